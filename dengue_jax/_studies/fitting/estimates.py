"""All that is reported of the best fits: intervals, flags, goodness of fit and R0."""

import numpy as np

from .counts import Problem
from .likelihood import uncertainty
from .search import Optimum

_ON_BOUND = 1e-6  # of the range
_UNIDENTIFIED = 0.25  # a margin that makes the interval half as wide as the range


def estimates(problem: Problem, series: np.ndarray, best: Optimum) -> dict[str, np.ndarray]:
    """Each variable of the result, with a row for each of `series`."""
    seasons = problem.seasons
    observed, used = seasons.observed[series], seasons.used[series]
    expected, slopes = problem.with_slopes(series, best.unit)
    dispersion, margins = uncertainty(observed, expected, slopes, used)
    arrays: dict[str, np.ndarray] = {}
    for x, unit, margin in zip(problem.unknowns, best.unit.T, margins.T, strict=True):
        reach = np.minimum(margin, 0.5) if x.wraps else margin
        arrays |= {
            x.name: x.value(unit),
            f"{x.name}_low": x.value(unit - reach),
            f"{x.name}_high": x.value(unit + reach),
            f"{x.name}_on_bound": (np.minimum(unit, 1 - unit) < _ON_BOUND) & (not x.wraps),
            f"{x.name}_unidentified": margin > _UNIDENTIFIED,
        }
    total = observed.var(1, where=used) * used.sum(1)
    unexplained = ((observed - expected) ** 2).sum(1, where=used)
    columns = problem.columns(series, best.unit)
    return arrays | {
        **{name: job.at_points(columns)[name] for name, job in problem.reproduction_jobs.items()},
        "r_squared": 1 - unexplained / np.where(total > 0, total, np.nan),
        "deviance": best.deviance,
        "dispersion": dispersion,
        "fitted_cases": np.where(seasons.listed[series], expected, np.nan),
    }


def no_estimates(problem: Problem) -> dict[str, np.ndarray]:
    """The same variables for every series, blank."""
    shape = problem.seasons.observed.shape
    arrays: dict[str, np.ndarray] = {}
    for x in problem.unknowns:
        arrays |= {x.name + end: np.full(shape[0], np.nan) for end in ("", "_low", "_high")}
        arrays |= {x.name + end: np.zeros(shape[0], bool) for end in ("_on_bound", "_unidentified")}
    for name in (*problem.reproduction_jobs, "r_squared", "deviance", "dispersion"):
        arrays[name] = np.full(shape[0], np.nan)
    return arrays | {"fitted_cases": np.full(shape, np.nan)}
