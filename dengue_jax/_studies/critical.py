"""The value of a parameter at which R0 is 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root

from .._errors import InputError, warn
from .._model.model import Model
from .._point.job import Job
from .._store.tally import Tally
from .._sweep.grid import Grid, as_grid
from .._sweep.result import (
    as_xarray,
    check_distinct,
    check_fits_in_memory,
    grid_coords,
    input_attrs,
)
from .checks import checked_range, study_settings

_INTERVALS = 16  # searched in order, so that the first crossing is found where there are several
_BYTES_A_POINT = 600
_RTOL = 1e-8  # as in `r0_periodic`
_DIGITS, _ROUNDING = 1e-12, 1e-14  # the search ends at this relative width, or this near to 1


def critical(
    model: Model,
    name: str,
    bounds: tuple[float, float],
    grid: Mapping[str, ArrayLike] | Grid | None = None,
    *,
    params: Mapping[str, float] | None = None,
    periodic: bool = False,
    **options: Any,
) -> xr.DataArray:
    """The lowest value of parameter `name` within `bounds` at which R0 crosses 1.

    Parameters
    ----------
    grid
        Other parameters to vary, as in `sweep`.
    periodic
        Use `r0_periodic`, which is the true threshold under forcing.
    **options
        Those of `sweep`, such as `backend`.

    Returns
    -------
    xarray.DataArray
        NaN where there is no crossing. The coordinate ``outcome`` says why: ``"found"``,
        ``"always_below"`` (no control is needed), ``"always_above"`` (no value in range suffices,
        which also gives a warning) or ``"failed"``.
    """
    if not isinstance(name, str):
        raise InputError(f"Name one parameter to solve for, such as 'c_m', not {name!r:.60}.")
    low, high = checked_range(name, bounds)
    points, output = as_grid({} if grid is None else grid), "r0_periodic" if periodic else "r0"
    if name in points.labels:
        raise InputError(f"{name} is being solved for, so it cannot be in the grid too.")
    options.setdefault("rtol", _RTOL)
    swept = {**points.values, name: np.array([low, high])}
    job = Job(model, swept, study_settings(options, outputs=output, params=params))
    points.check_texts(job.model.inputs)
    check_distinct(*points.labels, *points.texts, "outcome", f"critical_{name}")
    check_fits_in_memory(points.size * _BYTES_A_POINT, "Use a smaller grid.")
    columns, status = points.columns(), np.zeros(points.size, np.int8)

    def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(int)
        result = job.at_points({**{key: column[rows] for key, column in columns.items()}, name: x})
        status[rows] = np.maximum(status[rows], result["status"])
        return result[output] - 1

    edges = np.linspace(low, high, _INTERVALS + 1)
    rows = np.arange(points.size)
    side = np.sign(excess(np.full(points.size, low), rows))
    interval = np.where(side == 0, 0, -1)
    for i, edge in enumerate(edges[1:]):
        if (rows := np.flatnonzero((interval < 0) & (status == 0))).size:
            interval[rows[side[rows] * excess(np.full(rows.size, edge), rows) <= 0]] = i

    values = np.full(points.size, np.nan)
    if (rows := np.flatnonzero(interval >= 0)).size:
        ends = edges[interval[rows]], edges[interval[rows] + 1]
        tolerances = {"xrtol": _DIGITS, "fatol": job.limits.rtol / 10 if periodic else _ROUNDING}
        values[rows] = find_root(excess, ends, args=(rows,), tolerances=tolerances).x
    values[status > 0] = np.nan
    outcome = np.select(
        [status > 0, interval >= 0, side > 0], ["failed", "found", "always_above"], "always_below"
    )

    Tally.of(status.reshape(points.shape)).warn_of_failures(points.labels)
    if count := np.count_nonzero(outcome == "always_above"):
        where = f" at {count:,} of {points.size:,} points" if points.axes else ""
        warn(f"No value of {name} from {low:g} to {high:g} brings {output} down to 1{where}.")
    dims = tuple(points.axes)
    coords = as_xarray(grid_coords(model, points)) | {
        "outcome": (dims, outcome.astype(object).reshape(points.shape))
    }
    attrs = input_attrs(model, name) | {"long_name": f"{name} at which {output} is 1"}
    return xr.DataArray(values.reshape(points.shape), coords, dims, f"critical_{name}", attrs)
