"""What can happen along a branch of cycles, beside what happens to forced orbits."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..curve import Curve, Point
from ..events import Event, events_between, tip, turning
from ..follow import Branch, Guide
from ..problem import Failure

SHRINKS = "it shrinks into a Hopf point"
_ENDLESS = "its period grows without bound"
# The arclength from a Hopf point at which a cycle has met it: outright, and if the multiplier that
# tends to 1 there is within `CLEAR` times the noise.
_AT_HOPF, _NEAR_HOPF, CLEAR = 3e-4, 1e-2, 30
_TOUCHES = 1e-6  # of the range
_NEUTRAL = 1e-2  # the log of a multiplier, which at the tip of a pitchfork must be smaller
# The period is unbounded if it is over the first number times its least, and the parameter has
# moved by less than the second, of the range, while the period grew by `_LATELY`. Beside a saddle
# the parameter settles exponentially, and beside a fold as the inverse square.
_UNBOUNDED = (1.5, 1e-6), (30, 1e-4), (1e4, np.inf)
_UNBOUNDED_IF_LOST = ((1.5, 1e-4),)
_LIKE_PERIOD, _SAME_CYCLE = 0.05, 1e-6  # a relative gap that is worth a look; one in arclength
_LATELY = 1.2
_LINGERS = 0.1  # of the swing in a period: a slower cycle is passing an equilibrium


def swing(curve: Curve, u: np.ndarray) -> np.ndarray:
    """Each node's departure from their mean."""
    x = curve.problem.nodes(u)
    return (x - x.mean(axis=0)).ravel()


def to_hopf(curve: Curve, point: Point) -> float:
    """The arclength after which the cycle would have shrunk to a point."""
    now, change = (swing(curve, u) for u in (point.u, curve.unit(point)))
    weighted = now * curve.weights(point.u)[: len(now)] ** 2
    return -(weighted @ now) / (weighted @ change) if weighted @ change < 0 else np.inf


def clearance(point: Point) -> float:
    """How far the nearest multiplier is from 1, in units of the noise."""
    return float(np.min(np.abs(point.spectrum.exponents) / point.spectrum.noise))


class CycleGuide(Guide):
    def events(self, curve: Curve, a: Point, b: Point) -> list[Event]:
        found, (turns, upright) = events_between(curve, a, b), turning(curve, a, b)
        if len(real := [event for event in found if _passes_one(event)]) == 1:
            # On a branch that is almost upright, as in a canard, the turn is too faint to place.
            found = [event for event in found if event.groups]
            real[0].kind = "fold" if turns or upright else real[0].kind
            if upright:
                real[0].doubt = "the parameter hardly moves there"
            elif _is_murky(a) or _is_murky(b):
                real[0].doubt = "a multiplier stays within the solver's error of 1"
        return [
            replace(event, period=event.point.u[-2])
            for event in found
            if event.groups or np.abs(event.point.spectrum.exponents).min() < _NEUTRAL
        ]

    def room(self, branch: Branch) -> float:
        return 0.6 * to_hopf(branch.curve, branch.points[-1])

    def ending(self, branch: Branch) -> str | None:
        here = branch.points[-1]
        if to_hopf(branch.curve, here) < (_NEAR_HOPF if _is_murky(here) else _AT_HOPF):
            return SHRINKS
        return _endless(branch, _UNBOUNDED)

    def ends_on(self, branch: Branch) -> str | None:
        _join_at_tip(branch)
        if branch.events[-1].kind == "branch_point" and not branch.events[-1].groups:
            return "it joins the cycle from which it forks"
        return super().ends_on(branch)

    def concluded(self, branch: Branch) -> Branch:
        if branch.lost and (reason := _endless(branch, _UNBOUNDED_IF_LOST)):
            branch.ends.pop()
            branch.stop(reason)
        return branch

    def recognises(self, branch: Branch, point: Point) -> bool:
        """A spike makes neighbouring cycles look unlike, so compare the one at the same value."""
        curve, period = branch.curve, point.u[-2]
        for a, b in pairwise(x for x in branch.points if not x.is_event):
            share = (point.value - a.value) / (b.value - a.value or np.nan)
            guess = a.u + share * (b.u - a.u)
            if 0 <= share <= 1 and abs(guess[-2] / period - 1) < _LIKE_PERIOD:
                with suppress(Failure):
                    u = curve.correct(np.append(guess[:-1], point.value)).u
                    if curve.length(u, curve.problem.aligned(point.u, u) - u) < _SAME_CYCLE:
                        return True
        return False


def _is_murky(point: Point) -> bool:
    return clearance(point) < CLEAR


def _passes_one(event: Event) -> bool:
    """Whether a multiplier crosses 1 there, other than by an invasion."""
    is_real = event.kind in ("fold", "branch_point")
    return is_real and bool(event.groups) and not event.point.absent[event.groups[0]].all()


def _join_at_tip(branch: Branch) -> None:
    """At the tip of a pitchfork a multiplier touches 1, and the noise can make that two crossings.

    They are the tip if one is a turn, and the multiplier is not clear of 1 between them.
    """
    if len(branch.events) < 2 or not _passes_one(first := branch.events[-2]):
        return
    last, curve = branch.events[-1], branch.curve
    since = [point is first.point for point in branch.points].index(True)
    gap = abs(first.point.value - last.point.value) / curve.problem.width
    if gap > _TOUCHES or not all(map(_is_murky, branch.points[since:])):
        return
    if not last.groups or (_passes_one(last) and last.kind != first.kind):
        point = first.point if first.kind == "fold" else last.point
        branch.points[since:] = [point]
        branch.events[-2:] = [replace(tip(curve, point), period=point.u[-2])]


def _endless(branch: Branch, rules: tuple[tuple[float, float], ...]) -> str | None:
    problem, u = branch.curve.problem, branch.points[-1].u
    periods, values = np.array([point.u[-2:] for point in branch.points]).T
    shorter = np.flatnonzero(periods < u[-2] / _LATELY)
    moved = np.ptp(values[shorter[-1] :]) / problem.width if len(shorter) else np.inf
    if not any(u[-2] > grown * periods.min() and moved < most for grown, most in rules):
        return None
    # In a canard, too, the period grows at one value of the parameter, but it stays finite.
    x, sizes = problem.nodes(u), branch.curve.sizes(u)
    flow = problem.linearise(u).flow
    assert flow is not None
    slowest = np.abs(flow / sizes).max(axis=1).min() * u[-2]
    if slowest > _LINGERS * np.max(np.ptp(x, axis=0) / sizes) and u[-2] < 30 * periods.min():
        return None
    return f"{_ENDLESS}, and has reached {u[-2]:.6g} days"
