"""Find the attractors that coexist at each point, from many starts.

Two runs share an attractor only on evidence. Those with a period must have the same orbit, those on
a cycle or torus the same extremes, and chaotic ones the same ranges and means. A run that shows
none of this, as it has not settled, is undecided.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import qmc

from .._analysis.laws import as_rows
from .._analysis.populations import positions_of, with_several_fates
from .._errors import InputError, warn
from .._model.declaration import INITIAL_PREFIX
from .._model.equations import Equations
from .._model.model import Model, declared, inputs_of
from .._outputs import cycles
from .._problem.features import Purpose
from .._problem.job import Job
from .._problem.settings import Settings, whole_number
from .._store.tally import Tally
from .._sweep.crossing import with_labelled
from .._sweep.grid import Grid, Grids, points
from .._sweep.result import as_xarray, check_distinct, check_fits_in_memory, grid_coords
from .._sweep.run import evaluate
from .._types import Columns
from .checks import NO_TIME, checked_seed, shown_columns, study_settings
from .storing import evaluate_design, resumable_study

_SAME_ATTRACTOR = 2e-2  # relative distance; looser than for periods, to allow for slow transients
_VALUES_AT_ONCE = 4_000_000
_PARTS = 8  # of the window, whose means give the error of a chaotic run's mean
_ERRORS_APART = 5  # standard errors, between the means of two chaotic attractors
_LEAST_SWING = 1e-5  # of a compartment's size; the solver's error makes less
_REGULAR = "cycle or torus"
_UNDECIDED = "undecided"
_ROUNDING = 1e-12  # of the largest compartment, which is all that is known of one that is zero
_OWN_NAMES = ("attractor", "start", "cycle", "share", "reached", "verdict")


@resumable_study
def attractors(
    model: Model,
    grid: Grids | None = None,
    *,
    starts: int | Mapping[str, ArrayLike] | Grid = 64,
    days: float = 400 * 365,
    burn_in: float = 300 * 365,
    params: Mapping[str, Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """Run many starts at each point of `grid`, and group them by where they end up.

    Parameters
    ----------
    starts
        How many starts to scatter about each point's steady state; or your own, as `points` or a
        table with a column for each compartment to set.
    days, burn_in, params, **options
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        Along ``attractor``, the commonest first: its ``share`` of the starts, its ``period`` and
        ``lyapunov``, and ``strobe_<compartment>`` over the last cycles of one run that reached it.
        The coordinate ``verdict`` is "periodic", "cycle or torus", "chaotic", "dies out" or, with
        a warning, "undecided" for the runs that have not settled. Unused places have share 0.
        ``reached`` gives each start's attractor (-1 if it failed), and ``initial_<compartment>``
        the starts.

    Examples
    --------
    >>> found = dj.attractors(dj.models.seasonal_eip, params={"epsilon": 0.05}, starts=4)
    >>> found.verdict.item(), found.period.item(), found.share.item()
    ('periodic', 1.0, 1.0)
    """
    states = declared(model).compartments  # stage by stage
    strobes = [f"strobe_{name}" for name in {**model.compartments, **states}]
    own_settings = {"days": days, "burn_in": burn_in, "params": params}
    settings = study_settings(options, outputs=["period", "lyapunov", *strobes], **own_settings)
    grid, settings = with_labelled(model, grid, settings)
    own = (
        None if np.isscalar(starts) and not isinstance(starts, str) else _own_starts(model, starts)
    )
    count = whole_number("starts", starts) if own is None else own.size
    names = [INITIAL_PREFIX + name for name in states] if own is None else list(own.values)
    totals = [INITIAL_PREFIX + name for name in model.compartments if own is None]
    if clash := {*names, *totals} & set(grid.labels):
        raise InputError(f"{clash.pop()} is set by the starts, so it cannot be in the grid.")
    swept = grid.values | (dict.fromkeys(names, np.ones(1)) if own is None else own.values)
    job = Job(model, swept, settings, Purpose.ATTRACTORS)
    grid.check_texts(job.model.inputs)
    check_distinct(
        *grid.labels, *grid.texts, *names, *settings.outputs or (), *_OWN_NAMES, *model.dims
    )
    check_fits_in_memory(
        8 * grid.size * count * (cycles.TAIL + 12) * (job.function.equations.size + 1),
        "Use fewer points or starts.",
    )

    if own is None:
        initial = _scattered(model, grid, count, seed, settings)
    else:
        initial = {name: np.tile(values, grid.size) for name, values in own.values.items()}
    columns = {name: np.repeat(column, count) for name, column in grid.columns().items()} | initial
    runs = _in_parts(job, columns, partial(_summary, job))
    shown = {name: np.repeat(x, count) for name, x in shown_columns(grid).items()} | initial
    Tally.of(runs["status"]).warn_of_failures({k: (0, x) for k, x in shown.items() if x.ndim == 1})
    clear = cycles.chaotic_above(job.times.days - job.times.burn_in)
    period, is_positive = runs["period"], runs["lyapunov"] > clear
    verdicts = np.select(
        [np.isnan(period), period == cycles.EXTINCT, period > 0, is_positive],
        ["", "dies out", "periodic", "chaotic"],
        _UNDECIDED,
    ).astype(object)
    runs["peaks"] = np.full_like(runs["low"], np.nan)
    if (rows := np.flatnonzero(verdicts == _UNDECIDED)).size:
        outputs = [f"yearly_peak_{name}" for name in states]
        peaks = Job(model, swept, replace(settings, outputs=outputs), Purpose.ATTRACTORS)
        found = _in_parts(peaks, {x: y[rows] for x, y in columns.items()}, partial(_halves, peaks))
        low, is_gone = runs["low"][rows], cycles.vanishing(runs["tail"][rows])
        keeps_its_peaks = _alike(found["earlier"], found["later"], low) | is_gone
        is_neutral = runs["lyapunov"][rows] > -clear
        verdicts[rows[keeps_its_peaks.all(axis=1) & is_neutral]] = _REGULAR
        runs["peaks"][rows] = np.where(is_gone, 0, np.maximum(found["earlier"], found["later"]))
    if undecided := np.count_nonzero(verdicts == _UNDECIDED):
        warn(
            f"{undecided:,} of {len(verdicts):,} runs have not settled, and are listed together as "
            "undecided. Raise days, and with it the part after burn_in."
        )
    groups = [
        _grouped(job.function.equations, {x: y[rows] for x, y in runs.items()}, verdicts[rows])
        for rows in np.arange(len(verdicts)).reshape(-1, count)
    ]
    return _as_dataset(job, grid, runs | {"verdict": verdicts}, initial, np.array(groups))


def _in_parts(
    job: Job, columns: Columns, kept_fn: Callable[[Columns], Columns]
) -> dict[str, np.ndarray]:
    """What is kept of each run, since the whole of many long ones would not fit in memory."""
    rows = max(
        1, _VALUES_AT_ONCE // (len(job.coords["cycle"].values) * job.function.equations.size)
    )
    parts = [
        kept_fn(
            evaluate_design(job, {name: x[first : first + rows] for name, x in columns.items()})
        )
        for first in range(0, max(map(len, columns.values())), rows)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _states(job: Job, values: Columns, prefix: str, axes: int) -> np.ndarray:
    """The outputs for every compartment, joined into flat states after their first `axes`."""
    parts = [values[prefix + name] for name in job.model.compartments]
    return np.concatenate([x.reshape(*x.shape[:axes], -1) for x in parts], axis=-1)


def _summary(job: Job, run: Columns) -> Columns:
    states = cycles.comparable(job.function.equations, _states(job, run, "strobe_", 2))
    parts = np.array_split(states, min(_PARTS, states.shape[1]), axis=1)
    means = np.array([x.mean(axis=1) for x in parts])
    return {name: x[:, -cycles.TAIL :].copy() if x.ndim > 1 else x for name, x in run.items()} | {
        "tail": states[:, -cycles.TAIL :].copy(),
        "low": states.min(axis=1),
        "high": states.max(axis=1),
        "mean": means.mean(axis=0),
        "variance": means.var(axis=0, ddof=1) / len(means),  # of that mean
    }


def _halves(job: Job, run: Columns) -> Columns:
    equations = job.function.equations
    peaks = _states(job, run, "yearly_peak_", 2)[..., equations.positions(equations.dynamic)]
    earlier, later = (x.max(axis=1) for x in np.array_split(peaks, 2, axis=1))
    return {"earlier": earlier, "later": later}


def _alike(peaks: np.ndarray, others: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Whether they differ little beside the swing from `low`, which may itself be small."""
    size = np.maximum(np.abs(peaks), np.abs(low))
    noise = _LEAST_SWING * size + _ROUNDING * size.max(axis=-1, keepdims=True)
    return np.abs(peaks - others) <= _SAME_ATTRACTOR * np.abs(peaks - low) + noise


def _own_starts(model: Model, table: object) -> Grid:
    starts = table if isinstance(table, Grid) else points(table)
    starts.check_texts([*model.compartments, *inputs_of(model)])
    columns = {
        INITIAL_PREFIX * declared(model).is_compartment(name.partition("[")[0]) + name: x
        for name, x in starts.columns().items()
    }
    if strays := [name for name in columns if name.partition("[")[0] in model.params]:
        raise InputError(
            f"starts sets compartments, but {strays[0]} is a parameter. Put it in the grid."
        )
    return points(columns)


def _scattered(
    model: Model, grid: Grid, count: int, seed: int, settings: Settings
) -> dict[str, np.ndarray]:
    """Starts about the steady state: infections over three decades, all else within 30%."""

    def state(kind: str) -> tuple[np.ndarray, Equations]:
        names = [f"{kind}_{name}" for name in declared(model).compartments]
        job = Job(
            replace(declared(model), events={}),
            grid.values,
            settings.placed_alike(outputs=names, params=settings.params, days=NO_TIME),
        )
        values = evaluate(job, grid.columns())
        return _states(job, values, f"{kind}_", 1)[:, None], job.function.equations

    (centre, equations), (first, _) = state("endemic"), state("final")  # of a run of no length
    centre = np.where(np.isnan(centre) | (centre == 0), first, centre)
    unit = 2 * qmc.Halton(equations.size, rng=checked_seed(seed)).random(count) - 1
    infected = np.isin(np.arange(equations.size), equations.positions(equations.infected))
    starts = centre * np.where(infected, 10 ** (1.5 * unit - 0.5), 1.3**unit)
    if equations.edges is None and not equations.infected:
        # What is positive both at the start and at rest may be a population, and must stay so.
        spread = 2 * np.maximum(np.abs(centre), np.abs(first)).max(axis=-1, keepdims=True)
        populations = ((centre > 0) & (first >= 0)).all(axis=-1, keepdims=True)
        starts = np.where(populations, centre * 3**unit, centre + unit * spread)
    for law in as_rows(equations.laws, equations.size):
        excess = (starts - first) @ law / (np.abs(starts) @ law**2)
        starts = starts - excess[..., None] * law * np.abs(starts)
    flat, packing = starts.reshape(-1, equations.size), equations.packing
    return {
        INITIAL_PREFIX + name: flat[:, where].reshape(-1, *shape)
        for name, where, shape in zip(equations.index, packing.slices, packing.shapes, strict=True)
    }


def _same(
    equations: Equations, runs: Columns, verdict: str, i: int, rest: np.ndarray
) -> np.ndarray:
    """Which of the `rest` have the attractor of run `i`. All have the same verdict and period."""
    tails, low, high = runs["tail"], runs["low"], runs["high"]
    if verdict == "periodic":  # the same orbit, entered at any phase
        orbit = tails[[i], -int(runs["period"][i]) :]
        return cycles.distance(tails[rest, -1:], orbit, tails[rest]).min(axis=1) < _SAME_ATTRACTOR
    if verdict == _REGULAR:
        peaks = runs["peaks"]
        return np.ravel(_alike(peaks[i], peaks[rest], np.minimum(low[i], peaks[i])).all(axis=1))
    # The others never match point for point.
    margin = _SAME_ATTRACTOR * np.abs(high[i]) + _ROUNDING * np.abs(high[i]).max()
    agree = (low[rest] <= high[i] + margin) & (high[rest] >= low[i] - margin)
    if verdict == "chaotic":
        error = np.sqrt(runs["variance"][rest] + runs["variance"][i])
        agree &= np.abs(runs["mean"][rest] - runs["mean"][i]) <= _ERRORS_APART * error + margin
    agree |= cycles.vanishing(tails[rest]) & cycles.vanishing(tails[[i]])
    if verdict == "dies out":  # what it leaves matters only where that has several fates
        chosen = equations.positions(positions_of(equations, with_several_fates(equations)))
        agree |= ~np.isin(equations.positions(equations.dynamic), chosen)
    return np.logical_or(agree.all(axis=1), verdict == _UNDECIDED)


def _grouped(equations: Equations, runs: Columns, verdicts: np.ndarray) -> np.ndarray:
    """For each run the number of its attractor, by falling share; -1 for a failed run."""
    groups, periods = np.full(len(verdicts), -1), runs["period"]
    while (rest := np.flatnonzero((groups < 0) & ~np.isnan(periods))).size:
        number, verdict, waiting = groups.max() + 1, verdicts[rest[0]], rest[:1].tolist()
        rest = rest[1:][(periods[rest[1:]] == periods[rest[0]]) & (verdicts[rest[1:]] == verdict)]
        groups[waiting] = number
        while waiting and rest.size:
            same = _same(equations, runs, verdict, waiting.pop(), rest)
            groups[rest[same]] = number
            # Chaotic runs scatter, so those that are like any of the group belong to it.
            waiting, rest = waiting + rest[same].tolist() * (verdict == "chaotic"), rest[~same]
    rank = np.argsort(np.argsort(-np.bincount(groups[groups >= 0]), kind="stable"))
    return np.append(rank, -1)[groups]


def _as_dataset(
    job: Job,
    grid: Grid,
    runs: dict[str, np.ndarray],
    initial: dict[str, np.ndarray],
    groups: np.ndarray,
) -> xr.Dataset:
    dims, count = tuple(grid.axes), groups.shape[1]
    members = groups[:, None, :] == np.arange(max(groups.max() + 1, 1))[:, None]
    example = members.argmax(axis=-1) + count * np.arange(len(groups))[:, None]

    def shaped(
        extra: tuple[str, ...], values: np.ndarray, attrs: Mapping[str, object]
    ) -> xr.Variable:
        return xr.Variable((*dims, *extra), values.reshape(grid.shape + values.shape[1:]), attrs)

    variables = {
        "share": shaped(("attractor",), members.mean(axis=-1), {"long_name": "share of the starts"})
    }
    for output in job.outputs:
        values, variable = runs[output.name][example], job.variables[output.name]
        values[~members.any(axis=-1)] = np.nan
        variables[output.name] = shaped(("attractor", *variable.dims), values, variable.attrs)
    variables["reached"] = shaped(("start",), groups, {"long_name": "attractor reached"})
    for name, x in initial.items():
        own = job.model.inputs[name].dims
        variables[name] = shaped(("start", *own), x.reshape(*groups.shape, *x.shape[1:]), {})
    verdicts = np.where(members.any(axis=-1), runs["verdict"][example], "")
    cycle = job.coords["cycle"]
    coords = as_xarray(grid_coords(job.model, grid) | job.coords) | {
        "verdict": shaped(("attractor",), verdicts, {"long_name": "long-run behaviour"}),
        "cycle": ("cycle", cycle.values[-cycles.TAIL :], dict(cycle.attrs)),
    }
    return xr.Dataset(variables, coords, {"model": job.model.name})
