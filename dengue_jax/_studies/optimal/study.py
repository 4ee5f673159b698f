"""The function that users call."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, unknown_name, warn
from ..._model.declaration import Declaration
from ..._model.forcing import HOLDS_UNTIL, table_name
from ..._model.model import Model, declared
from ..._model.switching import HIDDEN_JUMP
from ..._problem.cubes import Cube
from ..._problem.job import Job
from ..._problem.outputs import TIME, Output, describe
from ..._problem.settings import Settings, not_negative, whole_number
from ..._status import Status
from ..._store.tally import Tally
from ..._sweep.cluster import cluster_of
from ..._sweep.crossing import with_labelled
from ..._sweep.grid import Grid, Grids
from ..._sweep.result import (
    as_xarray,
    check_distinct,
    check_fits_in_memory,
    grid_coords,
    input_attrs,
)
from ..._types import Columns, Quantity
from ..cells import each_task, input_status
from ..checks import checked_range, study_settings
from ..planning import OUTCOMES, Described, against_none, mostly_postponed
from ..storing import storable_study
from .costing import CASES, COST, Schedules, planned
from .descent import MEMORY, Minimum, minimise

_RTOL = 1e-8  # or the solver's error hides the last of the gain
_STARTS = (
    0.5,
    0.0,
    1.0,
)  # constant schedules, as shares of each range; a cost may have several minima
# In forward mode, the work of a gradient grows with the square of their number.
_MOST_LEVELS, _MOST_IN_FORWARD_MODE = 50_000, 2000
_SAME_COST = 1e-5  # relative; among such minima, one that converged is preferred


@storable_study
def optimal_control(
    model: Model,
    controls: Mapping[str, tuple[float, float]],
    cost: Callable[[Any, Any, Any], Any],
    grid: Grids | None = None,
    *,
    days: float = 365,
    intervals: int = 52,
    follow_up: float = 730,
    **options: Any,
) -> xr.Dataset:
    """The schedule of `controls` that minimises the integral of ``cost(t, y, p)`` over `days`.

    It is the best of three local minima, found from the lowest, middle and highest levels. It
    warns if a search does not converge, or if most of the cases averted are only postponed.

    Parameters
    ----------
    controls
        The lowest and highest level of each, such as ``{"c_m": (0, 0.2)}``.
    cost
        The cost of a day. In `p`, each control has its level of the moment.
    grid
        Other parameters to vary, as in `sweep`. Each point, and each cell of any labelled input,
        gets its own schedule.
    intervals
        Each control is constant within this many equal parts of the run.
    follow_up
        As in `cases_averted`. Meanwhile each control has its own value.
    **options
        Those of `sweep`, such as `params` and `backend`.

    Returns
    -------
    xarray.Dataset
        Each control along ``time``, the first day of each interval, as `Model.force` takes it;
        ``cost``, ``baseline_cost`` (with each control at its own value), ``converged`` and
        ``status``. For a model with a ``cases`` flow, also the variables of `cases_averted`.

    Examples
    --------
    >>> flows = lambda t, y, p: [dj.birth("X", 10 * (1 - p.u), name="cases")]
    >>> model = dj.Model("imports", flows, compartments={"X": 0}, params={"u": 0})
    >>> cost = lambda t, y, p: 10 * (1 - p.u) + 20 * p.u**2
    >>> dj.optimal_control(model, {"u": (0, 1)}, cost, intervals=2)["u"].round(2).values.tolist()
    [0.25, 0.25]
    """
    intervals, follow_up = (
        whole_number("intervals", intervals),
        not_negative("follow_up", follow_up),
    )
    options.setdefault("rtol", _RTOL)
    own = {"outputs": f"mean_{COST}", "days": days, "burn_in": 0, "dtype": "float64"}
    points, settings = with_labelled(model, grid, study_settings(options, **own))
    schedules = _checked(declared(model), controls, cost, points, intervals, settings)
    found = _at_every_point(schedules, follow_up)
    status = found["status"]
    described: Described = {
        "cost": (found["cost"], {"long_name": "cost of the best schedule"}),
        "baseline_cost": (found["baseline"], {"long_name": "cost with no schedule"}),
        "converged": (found["converged"], {"long_name": "whether the search reached a minimum"}),
        "status": (status, dict(schedules.job.variables["status"].attrs)),
    }
    if CASES in found:
        described |= _averted(schedules.job, found[CASES], status, follow_up)
    Tally.of(status.reshape(points.shape)).warn_of_failures(points.shown)
    if count := np.count_nonzero(~found["converged"] & (status == Status.OK)):
        warn(
            f"The search did not converge at {count:,} of {points.size:,} points; see converged. "
            "The cost may not be smooth in the controls. Try fewer intervals or a smaller rtol."
        )

    dims, days = tuple(points.axes), schedules.job.times.days
    levels = np.where(status[:, None] == Status.OK, schedules.levels(found["shares"]), np.nan)
    levels = np.moveaxis(levels.reshape(*points.shape, len(controls), intervals), -2, 0)
    variables: dict[str, object] = {
        name: ((*dims, TIME), x, input_attrs(model, name) | {HOLDS_UNTIL: days})
        for name, x in zip(controls, levels, strict=True)
    }
    variables |= {k: (dims, x.reshape(points.shape), attrs) for k, (x, attrs) in described.items()}
    time = TIME, np.arange(intervals) * days / intervals, {"long_name": "time", "units": "day"}
    coords = as_xarray(grid_coords(model, points)) | {TIME: time}
    return xr.Dataset(variables, coords, {"model": model.name})


def _checked(
    model: Declaration,
    controls: Mapping[str, tuple[float, float]],
    cost: Callable[[Any, Any, Any], Any],
    points: Grid,
    intervals: int,
    settings: Settings,
) -> Schedules:
    if not isinstance(controls, Mapping) or not controls:
        raise InputError("controls must give each control's range, such as {'c_m': (0, 0.2)}.")
    if not callable(cost):
        raise InputError("cost must be a function such as lambda t, y, p: y.I + 10 * p.u**2.")
    for name, ends in controls.items():
        if name not in model.params:
            raise unknown_name("control", name, model.params)
        if name in points.labels:
            raise InputError(f"{name} is a control, so it cannot be in the grid too.")
        model.check_can_be_forced(name)
        model.params[name].check(name, checked_range(name, ends))
    if (count := len(controls) * intervals) > _MOST_LEVELS:
        raise InputError(f"That is {count:,} levels to choose; the most is {_MOST_LEVELS:,}.")
    check_distinct(
        *controls,
        *points.labels,
        *points.texts,
        TIME,
        "cost",
        "baseline_cost",
        "converged",
        *OUTCOMES,
    )
    check_fits_in_memory(8 * 6 * MEMORY * count * len(_STARTS) * points.size, "Use a smaller grid.")
    job = Job(planned(model, controls, intervals, cost), points.values, settings)
    points.check_texts(job.model.inputs)
    goes_backwards = job.function.goes_backwards(
        [Quantity("mean", COST)], [table_name(x) for x in controls], 1
    )
    if count > _MOST_IN_FORWARD_MODE and not goes_backwards:
        raise InputError(
            f"That is {count:,} levels to choose. With this solver, or a while loop in the model, "
            f"each needs a run of its own, and the most is {_MOST_IN_FORWARD_MODE:,}."
        )
    moves_a_hidden_jump = job.function.equations.moves_a_hidden_jump
    if any(moves_a_hidden_jump(name, through_state=True, seen_in=COST) for name in controls):
        warn(f"The schedule may not be the best: {model.name} or the cost {HIDDEN_JUMP}")
    low, high = np.repeat(np.array(list(controls.values()), float), intervals, axis=0).T
    return Schedules(job, points.columns(), low, high, intervals)


def _at_every_point(schedules: Schedules, follow_up: float) -> dict[str, np.ndarray]:
    """A cluster's threads each search some of the points."""
    job, columns = schedules.job, schedules.columns
    status = input_status(job, columns)
    if not (rows := np.flatnonzero(status == Status.OK)).size:
        raise InputError("The labelled inputs have no values in any cell.")
    cluster, numbers = cluster_of(job), {k: x for k, x in vars(schedules).items() if k != "job"}
    count = max(
        cluster.threads if cluster else 1, len(rows) * len(schedules.low) // job.labelled.most_cells
    )
    parts = (
        {k: x[some] for k, x in columns.items()}
        for some in np.array_split(rows, min(count, len(rows)))
    )
    tasks = ((numbers | {"columns": x}, job.labelled.narrowed(x), follow_up) for x in parts)
    each, found = each_task(job, _searched, tasks), {}
    for name, like in each[0].items():
        found[name] = np.full(
            (len(status), *like.shape[1:]), np.nan if like.dtype == float else 0, like.dtype
        )
        found[name][rows] = np.concatenate([x[name] for x in each])
    return found | {"status": np.maximum(status, found["status"])}


def _searched(
    job: Job, fields: dict[str, Any], cubes: Mapping[str, Cube], follow_up: float
) -> Columns:
    """The cases are by horizon, and then with the schedule and without."""
    schedules = Schedules(job.with_cubes(cubes), **fields)
    rows = np.arange(max(map(len, schedules.columns.values()), default=1))
    best, status = _best(schedules, len(rows))
    found = {"shares": best.x, "cost": best.value, "converged": best.converged, "status": status}
    found["baseline"] = schedules.run(best.x, rows, is_on=False).cost
    if CASES in job.function.equations.flow_names:
        cases = [
            [schedules.run(best.x, rows, is_on=x, follow_up=more).cases for x in (True, False)]
            for more in (0, follow_up)
        ]
        found[CASES] = np.moveaxis(np.where(status == Status.OK, cases, np.nan), -1, 0)
    return found


def _best(schedules: Schedules, count: int) -> tuple[Minimum, np.ndarray]:
    """For each point the best of the searches from `_STARTS`, and a status."""
    status = np.zeros(count, np.int8)

    def objective(shares: np.ndarray, searches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = searches // len(_STARTS)
        cost, gradient, _, outcome = schedules.run(shares, rows)
        np.maximum.at(status, rows, outcome)
        return cost, gradient

    starts = np.outer(np.tile(_STARTS, count), np.ones_like(schedules.low))
    found = minimise(objective, starts)
    merit = found.value - _SAME_COST * np.abs(found.value) * found.converged
    winners = np.nan_to_num(merit, nan=np.inf).reshape(count, -1).argmin(axis=1)
    best = Minimum(*(x[len(_STARTS) * np.arange(count) + winners] for x in found))
    status[np.isfinite(best.value)] = Status.OK
    return best, status


def _averted(job: Job, cases: np.ndarray, status: np.ndarray, follow_up: float) -> Described:
    days, model = job.times.days, job.model
    soon, later = ((x[0], x[1]) for x in np.moveaxis(cases, 0, -1))
    try:
        for name, forcing in model.forcings:
            forcing.check_covers(name, days + follow_up)
    except InputError:
        later = np.full_like(soon[0], np.nan), np.full_like(soon[0], np.nan)
    if (np.isnan(later[0] + later[1]) & (status == Status.OK)).any():
        warn(
            f"{model.name} could not be run on to day {days + follow_up:g}, to see whether cases "
            "are only postponed. Give it longer series, or shorten follow_up."
        )
    total = describe(job.function.equations, Output("", Quantity("total", CASES)), job.dtype)
    unit = {key: x for key, x in total.attrs.items() if key == "units"}
    described = against_none(soon, later, days=days, follow_up=follow_up, unit=unit)
    if count := mostly_postponed(described):
        where = f"At {count:,} of {len(cases):,} points, most" if len(cases) > 1 else "Most"
        warn(
            f"{where} of the cases averted by day {days:g} are only postponed. See "
            "cases_averted_lasting, or plan over more days."
        )
    return described
