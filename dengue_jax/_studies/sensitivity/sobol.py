"""Sobol indices: the share of an output's variance that each parameter explains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ..._errors import InputError, warn
from ..._model.model import Model
from ..._point.job import Job
from ..._point.settings import whole_number
from ..._store.tally import Tally
from ..._sweep.grid import points
from ..._sweep.result import check_fits_in_memory
from ..._types import Columns
from ..checks import study_settings
from .designs import MOST_POINTS, quantile_functions, unit_design
from .variation import ROUNDING, check_varies, only_noise

_RESAMPLES = 300
_CHECKED_POINTS = 128
_NUDGE = 1e-9  # of a range: enough to change the rounding, and nothing else
# Shares of the variance that go away when the checked points are solved more exactly.
_MOSTLY_ERROR, _SOME_ERROR = 0.4, 0.01


def sobol_indices(
    model: Model,
    ranges: Mapping[str, object],
    output: str,
    *,
    n: int = 4096,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """The share of a scalar output's variance that each parameter explains.

    It runs ``n * (len(ranges) + 2)`` points. `ranges` is as in `sample`, and `options` are those
    of `sweep`. If any point fails it raises, since leaving points out would bias the indices.
    It also raises if the output varies only by rounding or the solver's error.

    Returns
    -------
    xarray.Dataset
        Along ``parameter``: ``first_order`` (alone) and ``total_order`` (with all interactions),
        each with ``_low`` and ``_high`` ends of a 95% bootstrap interval.
    """
    distributions, n = quantile_functions(ranges), whole_number("n", n, least=4, most=MOST_POINTS)
    count = len(distributions)
    a, b = np.split(unit_design("sobol", n, 2 * count, seed), 2)
    check_fits_in_memory(32 * n * count * (count + 2), "Use a smaller n.")
    # Saltelli's design: A, B, and A with each column in turn taken from B.
    columns = {
        name: quantiles(
            np.concatenate([a[i], b[i], *((b if i == j else a)[i] for j in range(count))])
        )
        for i, (name, quantiles) in enumerate(distributions.items())
    }
    job = Job(model, columns, study_settings(options, outputs=[str(output)]))
    if job.variables[output].dims:
        raise InputError(
            f"{output} is not a scalar output. Use a summary, such as a peak or a total."
        )
    result = job.at_points(columns)
    tally = Tally.of(result["status"])
    if tally.failed:
        raise InputError(
            f"{tally.describe(points(columns).labels)}\nSobol indices need every point. Mend the "
            "cause, or narrow the ranges."
        )
    values = result[output].astype(float)
    check_varies(output, values, ROUNDING * np.abs(values))
    if output != "steps":
        moved = (a + _NUDGE * (0.5 - a))[:, :_CHECKED_POINTS]
        nudged = {name: f(u) for (name, f), u in zip(distributions.items(), moved, strict=True)}
        _check_against_error(model, job, nudged, values)
    # SciPy fails on a single parameter, so it is given one more, which has no effect.
    values = np.append(values, values[:n]).reshape(count + 3, 1, n)

    def indices(rows: np.ndarray) -> np.ndarray:
        parts = values[..., rows]
        found = stats.sobol_indices(func={"f_A": parts[0], "f_B": parts[1], "f_AB": parts[2:]}, n=n)
        return np.array([found.first_order, found.total_order])[:, :count]

    rng = np.random.default_rng(seed)
    resampled = [indices(rng.integers(n, size=n)) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    variables = {}
    for order, *estimates in zip(("first", "total"), indices(np.arange(n)), low, high, strict=True):
        meaning = f"{order}-order Sobol index of {output}"
        for suffix, numbers in zip(("", "_low", "_high"), estimates, strict=True):
            variables[f"{order}_order{suffix}"] = ("parameter", numbers, {"long_name": meaning})
    return xr.Dataset(variables, {"parameter": np.array(list(distributions), object)})


def _check_against_error(model: Model, job: Job, nudged: Columns, values: np.ndarray) -> None:
    """Solve the first points again, more exactly, to see how much of the variance is error."""
    output, limits = job.outputs[0].name, job.limits
    finer = replace(
        job.settings,
        rtol=max(limits.rtol / 100, min(limits.rtol, 50 * float(np.finfo(job.dtype).eps))),
        atol=limits.atol / 100,
        dt=None if job.settings.method.adaptive else limits.dt / 4,
    )
    again = Job(model, nudged, finer).at_points(nudged)[output].astype(float)
    errors = (again - values[: len(again)])[np.isfinite(again)]
    share = errors.var() / values.var() if errors.size else 0
    if share > _MOSTLY_ERROR:
        raise only_noise(output)
    if share > _SOME_ERROR:
        warn(
            f"About {share:.0%} of the variance of {output} is the solver's error, which the "
            "indices count as an effect. Lower rtol or dt."
        )
