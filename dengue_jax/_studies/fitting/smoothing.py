"""A penalty on the roughness of an estimated curve: the sum of its squared second differences.

See Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties". Its weight may be
estimated by the update of Wood and Fasiolo (2017), "A generalized Fellner-Schall method for
smoothing parameter optimization".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._errors import InputError, unknown_name
from ..._model.model import Model
from ..._model.spline import Spline
from ..._problem.settings import not_negative
from .unknowns import Unknown, spline_of

AUTO = "auto"
_FIRST_ROUGHNESS = 0.05  # of a curve's level: the second differences that "auto" first allows
_FARTHEST = 1e8  # from the first weight; the curve is by then straight, or free


@dataclass(frozen=True)
class Roughness:
    """Of the unknown `name`, along its last dim."""

    name: str
    matrix: sparse.csr_array  # the penalty is weight x values . matrix . values
    rank: int
    weight: float
    is_estimated: bool

    def updated(self, weights: np.ndarray, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The next weights (series), given the estimates and their covariance."""
        entries = self.matrix.tocoo()
        left = self.rank - weights * (spread[:, entries.row, entries.col] @ entries.data)
        rough = (values @ self.matrix * values).sum(1)
        found = np.maximum(left, 0) / np.maximum(rough, np.finfo(float).tiny ** 0.5)
        return np.clip(found, self.weight / _FARTHEST, self.weight * _FARTHEST)


def differences(x: Unknown, spline: Spline | None, order: int) -> sparse.csr_array:
    """Along its last dim. Those of uneven knots are scaled to the mean spacing."""
    count, wraps = x.shape[-1], bool(spline and spline.period)
    days = spline.days if spline else np.arange(count, dtype=float)
    rows = np.arange(count + order * wraps)
    days = days[rows % count] + rows // count * (spline.period if spline else 0)
    matrix = sparse.eye_array(count, format="csr")[rows % count]
    spacing = np.diff(days[: count + 1]).mean()
    for k in range(1, order + 1):
        widths = (days[k:] - days[:-k]) / (k * spacing)
        matrix = sparse.diags_array(1 / widths) @ (matrix[1:] - matrix[:-1])
    matrix = sparse.diags_array(np.sqrt(widths)) @ matrix  # so that the sum is an integral
    return sparse.csr_array(sparse.kron(sparse.eye_array(x.size // count), matrix))


def metric_of(model: Model, unknowns: Sequence[Unknown]) -> np.ndarray:
    """A step counts as longer the rougher it is, so a search settles a curve's outline first."""
    blocks = []
    for x in unknowns:
        blocks.append(np.eye(x.size))
        if spline := spline_of(model, x.name):
            first = differences(x, spline, 1) * x.shape[-1] / (2 * np.pi)
            blocks[-1] += first.T @ first
    return linalg.block_diag(*blocks)


def penalties_of(model: Model, given: object, free: Sequence[Unknown]) -> tuple[Roughness, ...]:
    """`given` is a weight or "auto" for every spline, or a dict of them by name."""
    if given is None:
        return ()
    known = {x.name: x for x in free}
    if not isinstance(given, Mapping):
        given = {name: given for name in known if spline_of(model, name)}
        if not given:
            raise InputError(
                "smoothness= is for the values of a dj.spline, and none are free. To smooth an "
                "array along its last dim, name it: smoothness={name: weight}."
            )
    found = []
    for name, weight in given.items():
        if name not in known:
            raise unknown_name("free array in smoothness:", name, known)
        x, spline = known[name], spline_of(model, name)
        if not x.shape or x.shape[-1] < 3:
            raise InputError(f"{name} needs at least 3 values along its last dim to be smoothed.")
        if is_auto := isinstance(weight, str):
            if weight != AUTO:
                raise InputError(f"smoothness must be a number or 'auto', not {weight!r:.60}.")
            level = np.abs(x.default).mean() or (x.high - x.low) / 2
            weight = (_FIRST_ROUGHNESS * level) ** -2
        weight = not_negative("smoothness", weight)
        second = differences(x, spline, 2)
        rank = second.shape[0] - x.size // x.shape[-1] * bool(spline and spline.period)
        found.append(Roughness(name, sparse.csr_array(second.T @ second), rank, weight, is_auto))
    return tuple(found)
