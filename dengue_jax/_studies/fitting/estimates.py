"""All that is reported of the best fits: intervals, flags, goodness of fit and R0."""

from collections.abc import Collection, Mapping

import numpy as np

from .likelihood import pearson_residuals, residuals, uncertainty
from .problem import Problem
from .search import Optimum

_ON_BOUND = 1e-6  # of the range
_UNIDENTIFIED = 0.25  # a margin that makes the interval half as wide as the range
_WIDEST_BAND = 50.0  # as a log, which keeps it finite


def estimates(problem: Problem, series: np.ndarray, best: Optimum) -> dict[str, np.ndarray]:
    """Each variable of the result, with a row for each of `series`."""
    data, used, by_column = problem.data, problem.used[series], problem.data.seasons.by_column
    expected, slopes = problem.with_slopes(series, best.unit)
    spare, margins, band = uncertainty(problem.observed[series], expected, slopes, used)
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
    inputs = data.with_population(series, problem.inputs(best.unit))
    arrays |= {name: job.at_points(inputs)[name] for name, job in problem.reproduction_jobs.items()}

    weights, used = problem.weights[series, :, None], by_column(used)
    observed, expected = by_column(problem.observed[series]), by_column(expected)
    squares = (pearson_residuals(observed, expected) ** 2 / weights).sum(2, where=used)
    spare = used.sum(2) * (spare / used.sum((1, 2)))[:, None]
    observed, expected = observed / weights, expected / weights
    quality = {
        "r_squared": r_squared(observed, expected, used),
        "deviance": (residuals(observed, expected)[0] ** 2).sum(2, where=used),
        "dispersion": squares / np.where(spare > 0, spare, np.nan),
    }
    curve = np.where(data.seasons.in_run[series, None], expected, np.nan)
    reach = np.exp(np.minimum(by_column(band), _WIDEST_BAND))
    for i, column in enumerate(data.targets):
        for end, x in {"": curve, "_low": curve / reach, "_high": curve * reach}.items():
            arrays[f"fitted_{column}{end}"] = x[:, i]
    return arrays | by_name(quality, data.targets)


def r_squared(observed: np.ndarray, expected: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Along the last axis; NaN if the reports do not vary."""
    mean = observed.sum(-1, where=used) / np.maximum(used.sum(-1), 1)
    total = ((observed - mean[..., None]) ** 2).sum(-1, where=used)
    return 1 - ((observed - expected) ** 2).sum(-1, where=used) / np.where(total > 0, total, np.nan)


def by_name(quality: Mapping[str, np.ndarray], columns: Collection[str]) -> dict[str, np.ndarray]:
    """From arrays (series, column). Of several columns, `r_squared` itself is the lowest."""
    if len(columns) == 1:
        return {name: x[:, 0] for name, x in quality.items()}
    each = {
        f"{k}_{column}": x[:, i] for k, x in quality.items() for i, column in enumerate(columns)
    }
    return {"r_squared": np.fmin.reduce(quality["r_squared"], axis=1), **each}


def no_estimates(problem: Problem) -> dict[str, np.ndarray]:
    """The same variables for every series, blank."""
    shape, columns = problem.data.seasons.held_out.shape, problem.data.targets
    ends = ("", "_low", "_high")
    arrays: dict[str, np.ndarray] = {}
    for x in problem.unknowns:
        arrays |= {x.name + end: np.full(shape[0], np.nan) for end in ends}
        arrays |= {x.name + end: np.zeros(shape[0], bool) for end in ("_on_bound", "_unidentified")}
    arrays |= {name: np.full(shape[0], np.nan) for name in problem.reproduction_jobs}
    names = ("r_squared", "deviance", "dispersion")
    arrays |= by_name({name: np.full((shape[0], len(columns)), np.nan) for name in names}, columns)
    return arrays | {f"fitted_{x}{end}": np.full(shape, np.nan) for x in columns for end in ends}
