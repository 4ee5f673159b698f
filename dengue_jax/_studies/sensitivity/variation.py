"""Tell an output's real variation from rounding and the solver's error."""

import numpy as np

from ..._errors import InputError

ROUNDING = 1e-12  # relative; what is left after a linear solve or a steady state


def only_noise(output: str) -> InputError:
    return InputError(
        f"{output} is the same at every point, to within rounding or the solver's error, so no "
        "parameter matters to it. If you expect a very small effect, lower rtol or dt."
    )


def check_varies(output: str, values: np.ndarray, noise: np.ndarray) -> None:
    """`noise` is the error to be expected in each of `values`."""
    if undefined := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"{output} is undefined at {undefined:,} of {values.size:,} points. Narrow the ranges."
        )
    if np.ptp(values) <= noise.max():
        raise only_noise(output)
