"""The Routh-Hurwitz conditions, from eigenvalues along the last axis."""

from typing import Any

import numpy as np


def coefficients(eigenvalues: Any) -> np.ndarray:
    """c1 to cn of x^n + c1 x^(n-1) + ... + cn, along the first axis."""
    polynomials = np.apply_along_axis(lambda x: np.poly(x).real, -1, np.asarray(eigenvalues))
    return np.moveaxis(polynomials, -1, 0)[1:]


def without(eigenvalues: Any, root: float) -> np.ndarray:
    """All but the one nearest `root`, which a paper has factored out."""
    return np.apply_along_axis(
        lambda x: np.delete(x, np.abs(x - root).argmin()), -1, np.asarray(eigenvalues)
    )


def third_minor(c: np.ndarray) -> np.ndarray:
    """Positive for a stable polynomial of degree four or five."""
    return c[0] * c[1] * c[2] - c[2] ** 2 - c[0] ** 2 * c[3]


def quintic_minor(c: np.ndarray) -> np.ndarray:
    """Positive for a stable polynomial of degree five."""
    rest = c[4] * (c[0] * c[1] - c[2]) ** 2 + c[0] * c[4] ** 2
    return (c[0] * c[3] - c[4]) * third_minor(c) - rest
