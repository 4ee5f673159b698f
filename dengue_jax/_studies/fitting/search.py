"""Levenberg-Marquardt within bounds, for every series and start at once.

The back end solves the model; the small linear algebra between solves is done here in NumPy, so a
start that has finished leaves the batch.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .likelihood import residuals
from .problem import Problem

_TRIED_PER_START = 8
# Over several seasons an epidemic a year out of step is a local optimum. So each start is also
# fitted to this share of a long series first, then to the next, and so on.
_HORIZONS = 1 / 8, 1 / 4, 1 / 2
_LONG_RUN = 500  # days
_MOST_STEPS = 200
_LONGEST_STEP = 0.25  # of a range
# A gain in deviance of this times the dispersion moves an estimate by 1% of its standard error.
_TOLERANCE = 1e-4
_MOST_VALUES = 4_000_000  # in the slopes of one batch
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-13  # of the curvature; the least keeps it invertible
_TINY = 1e-100  # in place of a divisor of zero


class Optimum(NamedTuple):
    unit: np.ndarray
    deviance: np.ndarray  # infinite if the model could not be solved
    converged: np.ndarray


class _Local(NamedTuple):
    """The deviance near a point is `deviance + 2 gradient . step + step . curvature . step`."""

    deviance: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def best_fits(problem: Problem, series: np.ndarray, starts: int) -> Optimum:
    """For each series, the best of the optima reached from its starts."""
    size = len(series) * starts * len(problem.unknowns) * problem.observed.shape[1]
    parts = []
    for part in np.array_split(series, min(size // _MOST_VALUES + 1, len(series))):
        rows = np.repeat(part, starts)
        found = descend(
            problem, rows, starting_points(problem, part, starts).reshape(len(rows), -1)
        )
        if (long := np.flatnonzero(np.repeat(_is_long(problem)[part], starts))).size:
            other = _by_growing_horizons(problem, rows[long][::starts], starts)
            better = other.deviance < found.deviance[long]
            for old, new in zip(found, other, strict=True):
                old[long[better]] = new[better]
        best = found.deviance.reshape(-1, starts).argmin(1) + starts * np.arange(len(part))
        parts.append([x[best] for x in found])
    return Optimum(*map(np.concatenate, zip(*parts, strict=True)))


def _is_long(problem: Problem) -> np.ndarray:
    data = problem.data
    is_long = np.ptp(data.seasons.times, axis=1) > _LONG_RUN
    return (is_long | (not data.reports.is_dated)) & (not data.cut.by_year)


def _by_growing_horizons(problem: Problem, series: np.ndarray, starts: int) -> Optimum:
    rows, counts = np.repeat(series, starts), problem.used[series].sum(1)
    unit = np.full((len(rows), len(problem.unknowns)), np.nan)
    for horizon in (*_HORIZONS, 1):
        early = replace(problem, horizon=horizon)
        joins = np.repeat((counts * horizon >= 2 * unit.shape[1]) | (horizon == 1), starts)
        if (new := joins & np.isnan(unit[:, 0])).any():
            unit[new] = starting_points(early, rows[new][::starts], starts).reshape(new.sum(), -1)
        if joins.any():
            found = descend(early, rows[joins], unit[joins])
            unit[joins] = found.unit
    return found


def starting_points(problem: Problem, series: np.ndarray, starts: int) -> np.ndarray:
    """(series, start, unknown): each is the best of a few points spread over the ranges.

    The points are the same for every series, so no fit depends on what else is in the batch.
    """
    design = qmc.Halton(len(problem.unknowns), rng=0).random(starts * _TRIED_PER_START)
    design = design.reshape(starts, _TRIED_PER_START, -1)
    rows, deviances = np.repeat(series, starts), []
    used, observed = problem.used[rows], problem.observed[rows]
    for unit in design.transpose(1, 0, 2):
        root, _ = residuals(observed, problem.expected(rows, np.tile(unit, (len(series), 1))))
        deviances.append(np.nan_to_num((root**2).sum(1, where=used), nan=np.inf, posinf=np.inf))
    return design[np.arange(starts), np.argmin(deviances, axis=0).reshape(-1, starts)]


def descend(problem: Problem, series: np.ndarray, start: np.ndarray) -> Optimum:
    """The local optimum from each start."""
    wraps = np.array([x.wraps for x in problem.unknowns])
    unit, local = start.copy(), _local(problem, series, start)
    periods = np.maximum(problem.used[series].sum(1), 1)
    damping = _FIRST_DAMPING * _size(local)
    converged = np.zeros(len(series), bool)
    active = np.flatnonzero(np.isfinite(local.deviance))
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        here, at = _Local(*(x[active] for x in local)), unit[active]
        tolerance = _TOLERANCE * np.maximum(here.deviance / periods[active], 1)
        pinned = ~wraps & np.where(here.gradient > 0, at <= 0, at >= 1)
        at_optimum = _gain(here, _step(here, pinned, np.zeros(len(at)))) < tolerance
        step = _step(here, pinned, damping[active])
        step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
        step = np.where(wraps, step, np.clip(at + step, 0, 1) - at)
        trial = np.where(wraps, (at + step) % 1, np.clip(at + step, 0, 1))
        there = _local(problem, series[active], trial)

        promised, gained = _gain(here, step), here.deviance - there.deviance
        better = gained > 0
        for old, new in zip((unit, *local), (trial, *there), strict=True):
            old[active[better]] = new[better]
        ratio = gained / np.maximum(promised, _TINY)
        damping[active] *= np.select([ratio > 0.75, ratio > 0.25, better], [0.2, 0.7, 2], 5)
        # On a curved ridge the undamped step promises gains that no step delivers.
        stuck = (ratio <= 0.75) & (promised >= 0) & (np.maximum(promised, gained) < tolerance / 10)
        converged[active] = at_optimum | stuck
        active = active[~converged[active]]
    return Optimum(unit, local.deviance, converged)


def _local(problem: Problem, series: np.ndarray, unit: np.ndarray) -> _Local:
    expected, slopes = problem.with_slopes(series, unit)
    used = problem.used[series]
    root, slope = residuals(problem.observed[series], expected)
    root, jacobian = root * used, slopes * (slope * used)[:, None]
    return _Local(
        np.nan_to_num((root**2).sum(1), nan=np.inf, posinf=np.inf),
        (jacobian @ root[:, :, None])[:, :, 0],
        jacobian @ jacobian.transpose(0, 2, 1),
    )


def _size(local: _Local) -> np.ndarray:
    return np.einsum("nii->n", local.curvature) + _TINY


def _step(local: _Local, pinned: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """The damped Gauss-Newton step in the unknowns that are not pressed against a bound."""
    moves = ~pinned
    ridge = (damping + _LEAST_DAMPING * _size(local))[:, None, None] * np.eye(pinned.shape[1])
    matrix = local.curvature * (moves[:, :, None] & moves[:, None]) + ridge
    return -np.linalg.solve(matrix, (local.gradient * moves)[:, :, None])[:, :, 0]


def _gain(local: _Local, step: np.ndarray) -> np.ndarray:
    return -((2 * local.gradient + (local.curvature @ step[:, :, None])[:, :, 0]) * step).sum(1)
