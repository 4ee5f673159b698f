"""Step from a branch point or a period doubling onto the branches that leave it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._analysis.spectra import reaches
from .curve import Curve, Point
from .events import Event
from .problem import Failure
from .spectrum import spectrum

# How far to step from an event: until the mode is no longer neutral to within the noise. At a
# pitchfork that takes longer, since its eigenvalue grows only as the square of the distance.
_TO_INVADE, _TO_FORK = 1e-4, 1e-3
_CLEARLY_MOVED = 1e-4  # of that reach, times the size of the parameter
_NEAR_ZERO = 1e-3  # of the range, which stands in for the size of a parameter that is smaller
_SHIFT = 1e-14  # keeps a singular matrix from giving an exact zero to divide by


class Departure(NamedTuple):
    curve: Curve
    origin: Point
    first: Point


def departures(curve: Curve, event: Event) -> list[Departure]:
    """The first point of each new branch. It also settles the `direction` of the event."""
    problem, origin = curve.problem, event.point
    if event.kind == "period_doubling":
        # Over two periods, the doubling is an ordinary pitchfork.
        u, tangent = problem.doubled(origin.u), problem.doubled(origin.tangent)
        twice = spectrum(problem, u, problem.linearise(u), curve.scales(u))
        origin = Point(u, tangent, twice, origin.absent)
    modes = list(_neutral_modes(curve, origin, event.groups))
    invades = event.kind == "branch_point" and not event.is_rough
    if len(modes) > 1:
        modes.append(np.sum(modes, axis=0))
    reach = (_TO_INVADE if invades else _TO_FORK) * (10 if problem.shoots else 1)
    found, sides = [], []
    for mode in modes:
        for sign in (1, -1):
            new = problem.nodes(sign * mode)[:, origin.absent]
            if (new[:, problem.positive[origin.absent]] < 0).any():
                continue
            if departure := _depart(curve, origin, sign * mode, reach):
                found.append(departure)
                if invades and (new >= 0).all():
                    sides.append(departure.first.tangent[-1] * event.unstable_side)
    if sides:
        event.direction = "forward" if min(sides) >= 0 else "backward"
    return found


def _neutral_modes(curve: Curve, origin: Point, groups: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Null vectors of the Jacobian by inverse iteration, each as large as the state it changes."""
    problem, scales = curve.problem, curve.scales(origin.u)[:-1]
    linear, rng = problem.linearise(origin.u), np.random.default_rng(0)
    count, reach = len(linear.blocks), reaches(np.abs(linear.blocks).max(axis=0) > 0)
    period = np.ones(problem.tail_size - 1, bool)  # which is an unknown of a cycle
    for group in groups:
        # One strain invades without the other, even if both reach their threshold together.
        involved = np.append(np.tile(~origin.absent | reach[:, group].any(axis=1), count), period)
        matrix = (linear.matrix[:, :-1] * scales)[np.ix_(involved, involved)]
        rows = np.abs(matrix).max(axis=1, keepdims=True)
        matrix = matrix / np.where(rows > 0, rows, 1) + _SHIFT * np.eye(len(matrix))
        factors, swaps, _ = lapack.dgetrf(matrix)
        vector = (np.append(np.tile(group, count), period) * rng.uniform(0.5, 1.5, len(scales)))[
            involved
        ]
        mode = np.zeros(len(origin.u))
        mode[:-1][involved] = scales[involved] * lapack.dgetrs(factors, swaps, vector)[0]
        own = problem.nodes(mode)[:, group]
        # What is absent has no size of its own. `_depart` makes up for a poor stand-in.
        sizes = curve.sizes(origin.u)
        sizes = np.where(origin.absent & problem.positive, sizes.max(), sizes)
        size = np.max(problem.amplitudes(mode) / sizes)
        yield mode * np.sign(own.flat[np.abs(own).argmax()]) / size


def _depart(curve: Curve, origin: Point, mode: np.ndarray, reach: float) -> Departure | None:
    """Adjusts the distance until the parameter has moved a little, but clearly."""
    problem, (low, high) = curve.problem, sorted(curve.problem.ends)
    least = (
        _CLEARLY_MOVED
        * reach
        * np.clip(abs(origin.value), _NEAR_ZERO * problem.width, problem.width)
    )
    distance, too_near, too_far = reach, False, False
    for _ in range(14):
        try:
            departure = at_distance(curve, origin, mode, distance)
            value = departure.first.value
            shift = abs(value - origin.value) if low <= value <= high else np.inf
        except Failure:
            shift = np.inf
        if least <= shift < 10 * reach * problem.width or (too_far and 0 < shift < least):
            return departure
        if shift < least:
            distance, too_near = 10 * distance, True
        else:
            distance, too_far = distance / (3 if too_near else 10), True
    return None


def at_distance(curve: Curve, origin: Point, mode: np.ndarray, distance: float) -> Departure:
    problem, guess = curve.problem, origin.u + distance * mode
    fresh = 100 * problem.amplitudes(guess)
    arm = Curve.of(problem).with_floor(np.where(origin.absent, fresh, curve.floor))
    if origin.absent[problem.amplitudes(mode) > 0].any():
        across = problem.with_nodes(0 * mode, problem.nodes(mode) * origin.absent)
    else:
        weights, old = arm.weights(guess) ** 2, origin.tangent
        across = mode - old * ((weights * old) @ mode) / ((weights * old) @ old)
        guess = arm.moved(origin.u, distance * across)
    return Departure(arm, origin, arm.without_traces(arm.correct(guess, across), across))
