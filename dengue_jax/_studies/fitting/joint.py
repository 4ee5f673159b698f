"""One fit of many series that share some values, by variable projection.

SciPy's trust-region Newton method moves the shared values. At each of its points the batched search
fits every series' own values, and the Schur complements of their curvatures add up to the curvature
in the shared ones (Golub and Pereyra 2003, "Separable nonlinear least squares: the variable
projection method and its applications"). So the work grows only as the number of series.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..phases import circular_mean, offsets, within_range
from .problem import FitProblem, Local, Pull
from .search import (
    COLD,
    LEAST_DAMPING,
    TOLERANCE,
    WARM,
    Optimum,
    best_fits,
    descend,
    descent,
    pressed,
)

_MOST_STEPS = 100
_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 0.5  # in radians, of which pi span a range
_INSIDE = 1e-3  # radians; at a bound itself the map to the range is flat, so nothing would leave it
_AT_BOUND = 0.1  # radians
_ATTEMPTS = 3
_ANOTHER_OPTIMUM = 1.0  # a gain, in dispersions, that is more than the search settling further


class _Reduced(NamedTuple):
    """For each series, near an optimum of its own values, as the shared ones move."""

    gradient: np.ndarray  # (series, shared)
    curvature: np.ndarray  # (series, shared, shared)
    follows: np.ndarray  # (series, entry, shared): how its optimum moves


def _reduced(problem: FitProblem, unit: np.ndarray, local: Local) -> _Reduced:
    shared, eye = problem.is_shared, np.eye(problem.size)
    moves = ~(shared | pressed(problem, unit, local))
    ridge = LEAST_DAMPING * np.einsum("nii->n", local.curvature)[:, None, None] + WARM
    own = local.curvature * (moves[:, :, None] & moves[:, None]) + ridge * eye
    follows = eye[:, shared] - np.linalg.solve(
        own, local.curvature[:, :, shared] * moves[..., None]
    )
    gradient = (local.gradient[:, None] @ follows)[:, 0]
    return _Reduced(gradient, follows.mT @ local.curvature @ follows, follows)


def pull_on_each(problem: FitProblem, series: np.ndarray, unit: np.ndarray) -> Pull:
    """What the other series add to the objective of each, at the joint optimum `unit`."""
    parts = []
    for x in _reduced(problem, unit, problem.local(series, unit))[:2]:
        parts.append(np.zeros((len(problem.used), *x.shape[1:])))
        parts[-1][series] = x.sum(0) - x
    return Pull(unit[0, problem.is_shared], *parts)


def refitted(
    problem: FitProblem, series: np.ndarray, start: np.ndarray, held: np.ndarray | bool = False
) -> Optimum:
    """The optimum near `start`, which is a joint one if values are shared.

    Of the shared entries, those that are `held` do not move.
    """
    first = WARM if problem.has_structure else COLD
    best, local = descent(problem, series, start, problem.is_shared, first)
    free = ~np.broadcast_to(held, problem.size)[problem.is_shared]
    if not free.any() or not np.isfinite(best.objective).all():
        return best
    entries = np.flatnonzero(problem.is_shared)[free]
    wraps, reduced = problem.wraps[entries], _reduced(problem, best.unit, local)
    tolerance, settled = TOLERANCE * local.scale.sum(), False
    found: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def at(angle: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The sine maps an angle to a range, so that the method needs no bounds."""
        nonlocal best, reduced, settled
        if (key := angle.tobytes()) in found:
            return found[key]
        unit = np.where(wraps, angle / np.pi, (1 + np.sin(angle)) / 2)
        step = offsets(unit, best.unit[0, entries], wraps)
        start = best.unit + reduced.follows[:, :, free] @ step
        start[:, entries] = unit
        start = within_range(start, problem.wraps)
        there, local = descent(problem, series, start, problem.is_shared, WARM)
        if not np.isfinite(total := there.objective.sum()):
            return found.setdefault(key, (np.inf, np.zeros(len(unit)), np.eye(len(unit))))
        parts = _reduced(problem, there.unit, local)
        gradient, curvature = parts.gradient.sum(0)[free], parts.curvature.sum(0)[free][:, free]
        slope = np.where(wraps, 1 / np.pi, np.cos(angle) / 2)
        bend = np.abs(np.where(wraps, 0, np.sin(angle) / 2) * gradient)
        gradient, curvature = gradient * slope, curvature * np.outer(slope, slope) + np.diag(bend)
        gained = best.objective.sum() - total
        if gained > 0 or not found:
            best, reduced = there, parts
            settled = gradient @ np.linalg.lstsq(curvature, gradient)[0] < tolerance
        # On a curved ridge the model promises gains that no step delivers.
        settled |= bool(found) and abs(gained) < tolerance / 10
        return found.setdefault(key, (total, 2 * gradient, 2 * curvature))

    def stop_if_settled(_: np.ndarray) -> None:
        if settled:
            raise StopIteration

    unit, edge = best.unit[0, entries], np.pi / 2 - _INSIDE
    result = minimize(
        lambda x: at(x)[:2],
        np.where(wraps, np.pi * unit, np.clip(np.arcsin(2 * np.clip(unit, 0, 1) - 1), -edge, edge)),
        method="trust-exact",
        jac=True,
        hess=lambda x: at(x)[2],
        callback=stop_if_settled,
        options={
            "initial_trust_radius": _FIRST_RADIUS,
            "max_trust_radius": _LARGEST_RADIUS,
            "maxiter": _MOST_STEPS,
        },
    )
    # The sine only approaches a bound.
    is_near = ~wraps & (np.abs(np.cos(result.x)) < _AT_BOUND)
    if is_near.any():
        was_settled = settled
        at(np.where(is_near, np.pi / 2 * np.sign(np.sin(result.x)), result.x))
        settled = was_settled
    return best._replace(converged=best.converged & (settled or result.nit < _MOST_STEPS))


def best_joint_fit(problem: FitProblem, series: np.ndarray, starts: int) -> Optimum:
    """It starts at the median of separate fits. A series that cannot be solved is left out."""
    rough = replace(problem, is_rough=True)
    apart = best_fits(rough, series, starts)
    if not (is_solved := np.isfinite(apart.objective)).any():
        return apart
    solved = apart.unit[is_solved]
    middle = np.where(problem.wraps, circular_mean(solved), np.median(solved, axis=0))
    start = np.where(problem.is_shared, middle, apart.unit)
    best = descend(rough, series, start, problem.is_shared)
    for attempt in range(_ATTEMPTS):
        # As the shared values move, another optimum of a series' own may become its best.
        anew = best_fits(rough, series, starts, np.where(problem.is_shared, middle, np.nan))
        is_found = np.isfinite(anew.objective)
        scale = problem.local(series, best.unit).scale
        if (
            attempt
            and not (anew.objective + _ANOTHER_OPTIMUM * scale < best.objective)[is_found].any()
        ):
            break
        best = best.or_better(anew)
        if not (rows := np.flatnonzero(np.isfinite(best.objective))).size:
            break
        for old, new in zip(best, refitted(problem, series[rows], best.unit[rows]), strict=True):
            old[rows] = new
        middle = best.unit[rows[0]]
    return best
