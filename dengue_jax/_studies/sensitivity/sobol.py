"""Sobol indices: the share of an output's variance that each parameter explains.

The design and estimators are those of Saltelli and others (2010), "Variance based sensitivity
analysis of model output". Every point of the design is used, or none: no failure is left out.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, warn
from ..._model.model import Model
from ..._problem.features import Purpose
from ..._problem.job import Job
from ..._problem.settings import whole_number
from ..._store.tally import Tally
from ..._sweep.crossing import with_labelled
from ..._sweep.grid import Grid
from ..._sweep.result import as_xarray, check_fits_in_memory, grid_coords
from ..._sweep.run import evaluate
from ..._types import Columns
from ..checks import at_each, study_settings
from ..storing import evaluate_design, resumable_study
from .designs import MOST_POINTS, quantile_functions, unit_design
from .variation import (
    ROUNDING,
    by_parameter,
    check_is_real,
    in_elements,
    only_noise,
    varying_elements,
)

_RESAMPLES = 300
_MOST_WEIGHTS = 2**22  # of resamples, held at once
_NO_VARIANCE = 1e-12  # in a resample, as a share of the whole sample's
_CHECKED_POINTS = 128
_NUDGE = 1e-9  # of a range: enough to change the rounding, and nothing else
# Shares of the variance that go away when the checked points are solved more exactly.
_MOSTLY_ERROR, _SOME_ERROR = 0.4, 0.01


@resumable_study
def sobol_indices(
    model: Model,
    ranges: Mapping[str, object],
    output: str,
    *,
    n: int = 4096,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """The share of an output's variance that each parameter explains.

    It runs ``n * (len(ranges) + 2)`` points. `ranges` is as in `sample`, and `options` are those
    of `sweep`. If any point fails it raises, since leaving points out would bias the indices.
    It also raises if the output varies only by rounding or the solver's error.

    An output along ``time``, or along a model's dims, has indices for each of its elements, and
    labelled inputs give indices for each of their cells. They are NaN for an element that does not
    vary, such as day 0.

    Returns
    -------
    xarray.Dataset
        Along ``parameter`` and the output's own dims: ``first_order`` (alone) and ``total_order``
        (with all interactions), each with ``_low`` and ``_high`` ends of a 95% bootstrap
        interval.

    Examples
    --------
    >>> found = dj.sobol_indices(dj.models.sei_asei, {"beta": (0.1, 0.5), "I0": (1, 9)}, "r0")
    >>> abs(found["total_order"]).round(1).values.tolist()
    [1.0, 0.0]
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
    cells, settings = with_labelled(model, None, study_settings(options, outputs=[str(output)]))
    job = Job(model, cells.values | columns, settings, Purpose.SUMMARY)
    output = job.outputs[0].name
    check_is_real(output, job.variables[output].dtype)
    dims = job.variables[output].dims
    shape = [*cells.shape, *job.shape_of(job.variables[output])]
    # The values, the terms of the estimates and their copies; then the resamples' indices.
    size = 8 * math.prod(shape) * (10 * n * (count + 2) + 10 * _RESAMPLES * count)
    check_fits_in_memory(size, "Use a smaller n, or fewer times with save_every.")
    result = evaluate_design(job, at_each(cells, columns))
    tally = Tally.of(result["status"].reshape(*cells.shape, -1))
    if tally.failed:
        labels = cells.shown | {name: (len(cells.shape), x) for name, x in columns.items()}
        raise InputError(
            f"{tally.describe(labels)}\nSobol indices need every point. Mend the cause, or narrow "
            "the ranges."
        )
    values = _by_row(result[output], cells)
    varies = varying_elements(output, values, ROUNDING * np.abs(values))
    varies[varies] = np.ptp(values[: 2 * n, varies], axis=0) > 0  # A and B give the variance
    if output != "steps":
        moved = (a + _NUDGE * (0.5 - a))[:, :_CHECKED_POINTS]
        nudged = {name: f(u) for (name, f), u in zip(distributions.items(), moved, strict=True)}
        varies[varies] = _above_error(model, job, cells, nudged, values, varies)
    if not varies.any():
        raise only_noise(output)

    sampled = _indices(values[:, varies].reshape(count + 2, n, -1), seed)
    ends: np.ndarray = np.quantile(sampled[1:], [0.025, 0.975], axis=0)
    found = {
        f"{order}_order{suffix}": numbers[i]
        for i, order in enumerate(("first", "total"))
        for suffix, numbers in (("", sampled[0]), ("_low", ends[0]), ("_high", ends[1]))
    }
    coords = as_xarray(grid_coords(model, cells) | {dim: job.coords[dim] for dim in dims})
    like = xr.DataArray(np.empty(shape), coords, (*cells.axes, *dims))
    indices = by_parameter(found, list(distributions), varies, like)
    for name in found:
        indices[name].attrs["long_name"] = f"{name.partition('_')[0]}-order Sobol index of {output}"
    return indices


def _by_row(values: np.ndarray, cells: Grid) -> np.ndarray:
    """A row for each of the design's, and a column for each element in each of `cells`."""
    by_cell = values.astype(float).reshape(cells.size, len(values) // cells.size, -1)
    return by_cell.swapaxes(0, 1).reshape(by_cell.shape[1], -1)


def _indices(values: np.ndarray, seed: int) -> np.ndarray:
    """First and total order, by parameter and element: of the sample, then of each resample.

    These are the estimates of Saltelli et al. (2010), as in SciPy. They are made of means over the
    rows, so all the resamples of all the elements are one product of matrices.
    """
    n, rng = values.shape[1], np.random.default_rng(seed)
    values = (values - values[:2].mean(axis=(0, 1))) / np.ptp(values[:2], axis=(0, 1))
    values /= values[:2].std(axis=(0, 1))
    a, b, change = values[0], values[1], values[2:] - values[0]
    terms = np.concatenate([[(a + b) / 2, (a**2 + b**2) / 2], change, b * change, change**2 / 2])
    means, batch = [terms.mean(axis=1, keepdims=True)], max(1, _MOST_WEIGHTS // n)
    for done in range(0, _RESAMPLES, batch):
        draws = (rng.integers(n, size=n) for _ in range(min(batch, _RESAMPLES - done)))
        means.append(np.array([np.bincount(rows, minlength=n) / n for rows in draws]) @ terms)
    (mean, square), rest = np.split(np.concatenate(means, axis=1), [2])
    shift, product, total = np.split(rest, 3)
    variance = square - mean**2
    variance[variance < _NO_VARIANCE] = np.inf
    return np.moveaxis(np.array([product - mean * shift, total]) / variance, 2, 0)


def _above_error(
    model: Model, job: Job, cells: Grid, nudged: Columns, values: np.ndarray, varies: np.ndarray
) -> np.ndarray:
    """Solve the first points again, more exactly, to see whose variance is not mostly error."""
    output, limits = job.outputs[0].name, job.limits
    finer = replace(
        job.settings,
        stepsize_controller=None,
        rtol=max(limits.rtol / 100, min(limits.rtol, 50 * float(np.finfo(job.dtype).eps))),
        atol=limits.atol / 100,
        dt=None if job.settings.method.adaptive else limits.dt / 4,
    )
    advice = "the solver's error, which the indices count as an effect. Lower rtol or dt."
    if job.settings.stochastic:  # nudged points have other runs
        finer = replace(job.settings, common_random_numbers=None)
        advice = "Monte Carlo error, which the indices count as an effect. Raise replicates."
    checking = Job(model, cells.values | dict(nudged), finer, Purpose.SUMMARY)
    again = _by_row(evaluate(checking, at_each(cells, nudged))[output], cells)
    again, values = again[:, varies], values[:, varies]
    scale = np.ptp(values, axis=0)  # the square of a deep trough would underflow
    errors = np.ma.masked_invalid((again - values[: len(again)]) / scale)
    share = np.ma.filled(errors.var(axis=0), 0) / (values / scale).var(axis=0)
    real = share <= _MOSTLY_ERROR
    if (doubtful := share[real & (share > _SOME_ERROR)]).size:
        warn(
            f"{'About' if doubtful.size == 1 else 'Up to'} {doubtful.max():.0%} of the variance of "
            f"{output}{in_elements(doubtful.size, varies.size)} is {advice}"
        )
    return real
