"""Levenberg-Marquardt within bounds, for every series and start at once.

The back end solves the model; the small linear algebra between solves is done here in NumPy, so a
start that has finished leaves the batch. See Nocedal and Wright, Numerical Optimization (2006),
chapter 10. A step is taken only if it lowers the objective, and no series depends on the others.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.stats import qmc

from ..phases import within_range
from .problem import FitProblem, Local

_TRIED_PER_START = 8
# Over several seasons an epidemic a year out of step is a local optimum. So each start is also
# fitted to this share of a long series first, then to the next, and so on.
_HORIZONS = 1 / 8, 1 / 4, 1 / 2
_LONG_RUN = 500  # days
_MOST_STEPS = 200
_ROUGH_STEPS, _ROUGH_TOLERANCE = 15, 0.05
# An array that gains under this many tolerances in this many steps only creeps along a level floor.
_CREEPING, _WINDOW = 50, 4
_BOUND_ROUNDS = 3
_LONGEST_STEP = 0.25  # of a range
# A gain in deviance of this times the dispersion moves an estimate by 1% of its standard error.
TOLERANCE = 1e-4
_MOST_VALUES = 4_000_000  # in the slopes of one batch
# Of the curvature: far from an optimum, and beside one. The least keeps it invertible.
COLD, WARM, LEAST_DAMPING = 1e-3, 1e-8, 1e-13
_FIRST_REACH = 1e-6, 0.05  # of a range: the limits of a profile's first step, which then doubles
_FAR_BEYOND = 100.0  # times the rise that is sought; it keeps a failed solve finite
_ROUGHLY = 0.02  # the relative error in the reach of a profile's interval
_TINY = 1e-100  # in place of a divisor of zero


class Optimum(NamedTuple):
    unit: np.ndarray
    objective: np.ndarray  # infinite if the model could not be solved
    converged: np.ndarray

    def rows(self, which: np.ndarray) -> "Optimum":
        return Optimum(*(x[which] for x in self))

    def or_better(self, other: "Optimum") -> "Optimum":
        better = other.objective < self.objective
        return Optimum(*(np.where(better, b.T, a.T).T for a, b in zip(self, other, strict=True)))


def best_fits(
    problem: FitProblem, series: np.ndarray, starts: int, given: np.ndarray | None = None
) -> Optimum:
    """For each series, the best of the optima reached from its starts.

    The entries of `given` that are not NaN are held at that.
    """
    given = np.full(problem.size, np.nan) if given is None else given
    if problem.has_arrays and not problem.is_rough:
        rough = best_fits(replace(problem, is_rough=True), series, starts, given)
        return descend(problem, series, rough.unit, ~np.isnan(given), WARM)
    size = len(series) * starts * problem.size * max(problem.observed.shape[1], problem.size)
    # A likelihood of relative errors forgives too high a curve, and so has optima far from any
    # good fit. Its search begins as a Poisson one.
    names = {x.name for x in problem.data.likelihoods.values()} - {"poisson"}
    is_relative = bool(names) and names <= {"negative_binomial", "lognormal"}
    early, parts = replace(problem, as_poisson=True) if is_relative else problem, []
    for part in np.array_split(series, min(size // _MOST_VALUES + 1, len(series))):
        rows, known = np.repeat(part, starts), ~np.isnan(given)
        # A noise that is free from the start explains a bad fit away.
        held = known | problem.is_noise
        first = starting_points(early, part, starts, given).reshape(len(rows), -1)
        found = descend(early, rows, first, held)
        if (long := np.flatnonzero(np.repeat(_is_long(problem)[part], starts))).size:
            other = _by_growing_horizons(early, rows[long][::starts], starts, given)
            for old, new in zip(found, found.rows(long).or_better(other), strict=True):
                old[long] = new
        if is_relative:
            found = descend(problem, rows, found.unit, held)
        if (held != known).any():
            found = descend(problem, rows, found.unit, known)
        best = found.objective.reshape(-1, starts).argmin(1) + starts * np.arange(len(part))
        parts.append(found.rows(best))
    return Optimum(*map(np.concatenate, zip(*parts, strict=True)))


def _is_long(problem: FitProblem) -> np.ndarray:
    data = problem.data
    is_long = np.ptp(data.seasons.times, axis=1) > _LONG_RUN
    has_a_course = data.seasons.times.shape[1] > 2
    return (is_long | (not data.reports.is_dated)) & (has_a_course and not data.cut.by_year)


def _by_growing_horizons(
    problem: FitProblem, series: np.ndarray, starts: int, given: np.ndarray
) -> Optimum:
    rows, counts = np.repeat(series, starts), problem.used[series].sum(1)
    unit, held = np.full((len(rows), problem.size), np.nan), ~np.isnan(given) | problem.is_noise
    for horizon in (*_HORIZONS, 1):
        early = replace(problem, horizon=horizon)
        joins = np.repeat((counts * horizon >= 2 * len(problem.unknowns)) | (horizon == 1), starts)
        if (new := joins & np.isnan(unit[:, 0])).any():
            first = starting_points(early, rows[new][::starts], starts, given)
            unit[new] = first.reshape(new.sum(), -1)
        if joins.any():
            found = descend(early, rows[joins], unit[joins], held)
            unit[joins] = found.unit
    return found


def starting_points(
    problem: FitProblem, series: np.ndarray, starts: int, given: np.ndarray | None = None
) -> np.ndarray:
    """(series, start, entry): each is the best of a few points spread over the ranges.

    The points are the same for every series, so no fit depends on what else is in the batch. An
    array is level in each, but for the first start, which takes its values in the model.
    """
    spread = [x for x in problem.unknowns if x not in problem.noises]
    design = qmc.Halton(max(len(spread), 1), rng=0).random(starts * _TRIED_PER_START)
    design = np.c_[design[:, : len(spread)], np.zeros((len(design), len(problem.noises)))]
    design = problem.by_entry(list(design)).reshape(starts, _TRIED_PER_START, -1)
    for x in (x for x in problem.free if x.shape):
        design[0, :, problem.slices[x.name]] = x.unit(x.default).ravel()
    rows = np.repeat(series, starts)
    tried = np.tile(design.transpose(1, 0, 2), (1, len(series), 1))
    for x in problem.noises:
        tried[:, :, problem.slices[x.name].start] = x.unit(x.default[rows])
    tried = tried if given is None else np.where(np.isnan(given), tried, given)
    each = [problem.objective(rows, unit) for unit in tried]
    return tried[np.argmin(each, axis=0), np.arange(len(rows))].reshape(len(series), starts, -1)


def descend(
    problem: FitProblem,
    series: np.ndarray,
    start: np.ndarray,
    held: np.ndarray | bool = False,
    damping: float = COLD,
) -> Optimum:
    """The local optimum from each start. `held` (start, entry) marks what may not move."""
    return descent(problem, series, start, held, damping)[0]


def descent(
    problem: FitProblem,
    series: np.ndarray,
    start: np.ndarray,
    held: np.ndarray | bool,
    first: float,
) -> tuple[Optimum, Local]:
    """With the objective's model at each optimum.

    The valleys of an array are long and bent. So there a step that climbs the valley's side is
    followed by one more, and the two are judged together: the watchdog technique.
    """
    wraps, held = problem.wraps, np.broadcast_to(held, start.shape)
    unit, local = start.copy(), problem.local(series, start)
    damping, earlier = first * _size(local), local.objective.copy()
    is_sound = np.isfinite(local.objective)
    converged, active = is_sound & held.all(1), np.flatnonzero(is_sound & ~held.all(1))

    def stepped(rows: np.ndarray, at: np.ndarray, here: Local) -> tuple[np.ndarray, np.ndarray]:
        step = _step_within(
            problem, here, at, pressed(problem, at, here) | held[rows], damping[rows]
        )
        return within_range(at + step, wraps), _gain(here, step)

    for done in range(1, 1 + (_ROUGH_STEPS if problem.is_rough else _MOST_STEPS)):
        if not active.size:
            break
        here, at = local.rows(active), unit[active]
        tolerance = (_ROUGH_TOLERANCE if problem.is_rough else TOLERANCE) * here.scale
        trial, promised = stepped(active, at, here)
        there = problem.local(series[active], trial)
        falls_short = here.objective - there.objective < promised / 4
        again = falls_short & np.isfinite(there.objective) & (promised > tolerance)
        if problem.has_arrays and (i := np.flatnonzero(again)).size:
            second = stepped(active[i], trial[i], there.rows(i))[0]
            beyond = problem.local(series[active[i]], second)
            better = beyond.objective < there.objective[i]
            for old, new in zip((trial, *there), (second, *beyond), strict=True):
                old[i[better]] = new[better]

        gained = here.objective - there.objective
        # No step promises more than the undamped one, which costs as much again to find.
        if (at_optimum := promised < tolerance).any():
            near, rows = here.rows(at_optimum), active[at_optimum]
            whole = _step(near, pressed(problem, unit[rows], near) | held[rows], 0)
            at_optimum[at_optimum] = _gain(near, whole) < tolerance[at_optimum]
        better = gained > 0
        for old, new in zip((unit, *local), (trial, *there), strict=True):
            old[active[better]] = new[better]
        ratio = gained / np.maximum(promised, _TINY)
        damping[active] *= np.select([ratio > 0.75, ratio > 0.25, better], [0.2, 0.7, 2], 5)
        # On a curved ridge the undamped step promises gains that no step delivers.
        stuck = (ratio <= 0.75) & (promised >= 0) & (np.maximum(promised, gained) < tolerance / 10)
        if problem.has_arrays and done % _WINDOW == 0:
            progress = (earlier - local.objective)[active]
            stuck |= (progress > 0) & (progress < _CREEPING * tolerance)
            earlier = local.objective.copy()
        converged[active] = at_optimum | stuck
        active = active[~converged[active]]
    return Optimum(unit, local.objective, converged), local


def pressed(problem: FitProblem, unit: np.ndarray, local: Local) -> np.ndarray:
    """Which entries lie at a bound, and would go beyond."""
    return ~problem.wraps & np.where(local.gradient > 0, unit <= 0, unit >= 1)


Refit = Callable[[np.ndarray, np.ndarray, np.ndarray], Optimum]


def profiled(
    refit: Refit,
    best: Optimum,
    wraps: np.ndarray,
    entries: np.ndarray,
    guess: np.ndarray,
    rise: np.ndarray,
) -> np.ndarray:
    """(side, row, entry): how far below and above each of the `entries` of an optimum the
    objective has risen by `rise`, when the others are fitted again by `refit(rows, start, held)`.
    Infinite if it never does within the range."""
    side, row, k = (x.ravel() for x in np.indices((2, *guess.shape)))
    held, sign = entries[k, None] == np.arange(len(wraps)), 2 * side - 1
    at, rise = best.unit[row, entries[k]], rise[row, k]
    room = np.where(wraps[entries[k]], 0.5, np.abs(side - at))
    inside = best.unit[row]  # the last optimum within the interval, from which the next is sought

    def excess(reach: np.ndarray, i: np.ndarray) -> np.ndarray:
        """In roots of the objective, which are nearly linear in the reach."""
        start = np.where(held[i], (at[i] + sign[i] * reach)[:, None], inside[i])
        found = refit(row[i], start, held[i])
        risen = np.clip((found.objective - best.objective[row[i]]) / rise[i], 0, _FAR_BEYOND)
        inside[i[risen < 1]] = found.unit[risen < 1]
        return np.where(reach > 0, np.sqrt(risen), 0) - 1

    near, far = np.zeros(len(row)), np.minimum(np.clip(guess[row, k], *_FIRST_REACH), room)
    open_ended = np.arange(len(row))
    while open_ended.size:
        short = open_ended[excess(far[open_ended], open_ended) < 0]
        near[short], far[short] = far[short], np.minimum(2 * far[short], room[short])
        open_ended = short[near[short] < room[short]]
    reach = np.full(len(row), np.inf)
    if (i := np.flatnonzero(near < room)).size:
        close = {"xrtol": _ROUGHLY, "fatol": _ROUGHLY / 4}
        root = find_root(excess, (near[i], far[i]), args=(i,), tolerances=close)
        reach[i] = np.where(root.success, root.x, far[i])
    return reach.reshape(2, *guess.shape)


def _size(local: Local) -> np.ndarray:
    return np.einsum("nii->n", local.curvature) + _TINY


def _step_within(
    problem: FitProblem, local: Local, at: np.ndarray, pinned: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    metric = np.eye(problem.size) if problem.metric is None else problem.metric
    ridge = damping[:, None, None] * metric
    step = _step(local, pinned, ridge)
    best = _cut(problem, at, _shortened(step))
    for _ in range(_BOUND_ROUNDS if problem.has_arrays else 0):
        # Cutting a step off at many bounds spoils it, so the rest is found again with those held.
        within = _cut(problem, at, step)
        if not (rows := np.flatnonzero((within != step).any(1))).size:
            break
        pinned = pinned | (within != step)
        fixed, near = (within * pinned)[rows], local.rows(rows)
        pushed = near.gradient + ((near.curvature + ridge[rows]) @ fixed[:, :, None])[:, :, 0]
        step[rows] = fixed + _step(near._replace(gradient=pushed), pinned[rows], ridge[rows])
        other = _cut(problem, at, _shortened(step))
        best = np.where((_gain(local, other) > _gain(local, best))[:, None], other, best)
    return best


def _shortened(step: np.ndarray) -> np.ndarray:
    return step / np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)


def _cut(problem: FitProblem, at: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.where(problem.wraps, step, np.clip(step, -at, 1 - at))


def _step(local: Local, pinned: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
    """The damped Gauss-Newton step in the entries that are not `pinned`."""
    moves, least = ~pinned, LEAST_DAMPING * _size(local)[:, None, None] * np.eye(pinned.shape[1])
    matrix = (local.curvature + ridge) * (moves[:, :, None] & moves[:, None]) + least
    return -np.linalg.solve(matrix, (local.gradient * moves)[:, :, None])[:, :, 0]


def _gain(local: Local, step: np.ndarray) -> np.ndarray:
    return -((2 * local.gradient + (local.curvature @ step[:, :, None])[:, :, 0]) * step).sum(1)
