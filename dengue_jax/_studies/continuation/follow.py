"""Follow one branch in one direction, by pseudo-arclength steps."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from .curve import Curve, Point
from .events import Event, events_between
from .problem import Failure

LONGEST_STEP = 0.0193  # about 50 across the range; not round, so as not to land on round events
_SHORTEST_STEP = 1e-10
_CORNER = 1e-7  # a bend that is still sharp at this step is a corner in the equations
_STRAIGHT = 0.985  # the cosine of 10 degrees
_MOST_STEPS = 3000
_UNBOUNDED = 1e12  # times the size at the start
_AT_ZERO = 1e-5, 1e-4  # the arclength from zero at which an equilibrium, or an orbit, has met it
_PRESENT = 1e-6  # of a compartment's size; one that was larger cannot vanish within a step
_DRIFT = 0.3  # of a step: how far Newton's method may move a guess along the same branch
# Past a corner, 1 minus the cosine with the old direction is at least the first, and that with the
# new direction at most the second times as much.
_BENT, _ALIGNED = 1e-6, 1e-2


@dataclass(eq=False)
class Branch:
    curve: Curve
    points: list[Point]
    events: list[Event] = field(default_factory=list)  # their points are among `points`
    ends: list[str] = field(default_factory=list)
    lost: bool = False
    meets: list[np.ndarray] = field(default_factory=list)  # guesses on branches that it ran into

    def stop(self, reason: str, lost: bool = False) -> "Branch":
        self.ends.append(f"at {self.curve.problem.name} = {self.points[-1].value:.8g} {reason}")
        self.lost = lost
        return self

    def joined(self, other: "Branch") -> "Branch":
        """With the part that leaves the same first point the other way."""
        return Branch(
            self.curve.with_floor(other.curve.floor),
            [*other.points[:0:-1], *self.points],
            [*other.events[::-1], *self.events],
            other.ends + self.ends,
            self.lost or other.lost,
            self.meets + other.meets,
        )


def follow(curve: Curve, start: Point, step: float = LONGEST_STEP / 8) -> Branch:
    problem, here = curve.problem, start
    # A compartment that starts to fill has no size yet, but its slope suggests one.
    slopes = problem.amplitudes(start.tangent) * problem.width / abs(start.tangent[-1])
    filling = (problem.amplitudes(start.u) == 0) & np.isfinite(slopes)
    branch = Branch(curve.with_floor(np.where(filling, 0.02 * slopes, 0)), [start])
    largest = _UNBOUNDED * max(branch.curve.sizes(start.u).max(), problem.typical.max())
    for count in range(_MOST_STEPS):
        curve = branch.curve = branch.curve.with_floor(0.02 * problem.amplitudes(here.u))
        tangent = curve.unit(here)
        end = max(problem.ends) if tangent[-1] > 0 else min(problem.ends)
        to_end = (end - here.value) / tangent[-1] if tangent[-1] else np.inf
        if to_end <= 0:
            return branch.stop("the range ends")
        falling = (problem.nodes(here.u) == 0) & (problem.nodes(tangent) < 0)
        if (negative := problem.positive & falling.all(axis=0)).any():
            return branch.stop(f"it turns negative in {_names(curve, negative)}")
        growth = curve.growth(here.u, tangent)
        to_zero = np.where(problem.positive & (growth < 0), -1 / growth, np.inf)
        if to_zero.min() < 0.99 * to_end:
            if to_zero.min() < _AT_ZERO[problem.forced]:
                return _at_boundary(branch, to_zero < 10 * to_zero.min())
            step = min(step, 0.7 * to_zero.min())
        try:
            new, events, step = _advance(curve, here, step, to_end, end)
        except Failure as failure:
            if not (beyond := _round_corner(curve, here)):
                return branch.stop(f"it was lost: {failure}, however short the step", lost=True)
            corner = here._replace(is_event=True)
            events = [Event("fold", corner)] if beyond.tangent[-1] * tangent[-1] < 0 else []
            new, step = beyond, 10 * _CORNER
        for event in events:
            branch.events.append(event)
            branch.points.append(event.point)
            if event.kind == "period_doubling" and not event.groups:
                half = problem.nodes(event.point.u)
                branch.meets.append(np.append(half[: len(half) // 2], event.point.value))
                return branch.stop("it joins the orbit of half its period")
        if count > 3 and _passes(curve, here, new, start):
            branch.points.append(start._replace())
            return branch.stop("it closes on itself")
        branch.points.append(new)
        if problem.amplitudes(new.u).max() > largest:
            return branch.stop("it was lost: the state grows without bound", lost=True)
        if count > 100 and curve.length(new.u, new.u - branch.points[-100].u) < LONGEST_STEP / 2:
            return branch.stop("it was lost: only minute steps converge", lost=True)
        here, step = new, _next_step(here, new, step)
    return branch.stop(f"it was lost: it has not ended after {_MOST_STEPS} steps", lost=True)


def _advance(
    curve: Curve, here: Point, step: float, to_end: float, end: float
) -> tuple[Point, list[Event], float]:
    """The next point, the events on the way, and the step that reached it."""
    tangent, weights, (low, high) = (
        curve.unit(here),
        curve.weights(here.u),
        sorted(curve.problem.ends),
    )
    while True:
        step = min(step, to_end)
        guess = curve.moved(here.u, step * tangent)
        try:
            if step == to_end:
                guess[-1] = end
                new = curve.correct(guess)
                new = new if tangent[-1] > 0 else new.reversed()
            else:
                new = curve.correct(guess, tangent)
            if not low <= new.value <= high:
                raise Failure("it leaves the range")
            present = curve.problem.amplitudes(here.u) > _PRESENT * curve.sizes(here.u)
            emptied = (new.absent & present).any()
            if step == to_end and emptied:
                if curve.length(here.u, new.u - guess) < _DRIFT * step:
                    return new._replace(tangent=tangent), [], step  # it ends on a branch point
                raise Failure("Newton's method fell onto another branch")
            bend = (weights**2 * tangent) @ new.tangent / curve.length(here.u, new.tangent)
            drift = curve.length(here.u, new.u - guess) / step
            smooth = bend > _STRAIGHT and drift < _DRIFT
            if emptied or not (smooth or (step < _CORNER and drift < 100)):
                raise Failure("Newton's method fell onto another branch")
            return new, events_between(curve, here, new), step
        except Failure:
            step /= 2
            if step < _SHORTEST_STEP:
                raise


def _round_corner(curve: Curve, here: Point) -> Point | None:
    """A point past a sharp turn, such as a `minimum` in the equations makes."""
    tangent, weights = curve.unit(here), curve.weights(here.u) ** 2
    past = curve.moved(here.u, _CORNER * tangent)
    for sign in (1, -1):
        with suppress(Failure):
            far_side = curve.point(past, curve.problem.linearise(past), weights * tangent)
            onward = sign * curve.unit(far_side)
            new = curve.correct(curve.moved(past, 100 * _CORNER * onward), onward)
            old_way, new_way = (abs((weights * x) @ curve.unit(new)) for x in (tangent, onward))
            inside = min(curve.problem.ends) <= new.value <= max(curve.problem.ends)
            if inside and old_way < 1 - _BENT and 1 - new_way < _ALIGNED * (1 - old_way):
                return new
    return None


def _next_step(old: Point, new: Point, step: float) -> float:
    """Steps shorten as a mode nears neutrality, or one that crosses and returns would be missed."""
    before, now = old.spectrum.exponents.real, new.spectrum.exponents.real
    nearing = (before * now > 0) & (np.abs(now) < np.abs(before)) & (abs(now) > new.spectrum.noise)
    ahead = np.min(step * now / (before - now), where=nearing, initial=np.inf)
    factor = 2.0 if new.iterations <= 3 else 1.2 if new.iterations <= 5 else 0.7
    return min(factor * step, LONGEST_STEP, max(1.1 * ahead, LONGEST_STEP / 32))


def _passes(curve: Curve, a: Point, b: Point, target: Point) -> bool:
    chord = curve.length(a.u, b.u - a.u)
    near = max(curve.length(a.u, target.u - x.u) for x in (a, b)) <= chord
    return near and curve.leads_to(a, target.u)


def _at_boundary(branch: Branch, vanishing: np.ndarray) -> Branch:
    problem, last = branch.curve.problem, branch.points[-1]
    branch.meets.append(np.append(np.where(vanishing, 0, problem.nodes(last.u)), last.value))
    return branch.stop(f"it is about to reach zero in {_names(branch.curve, vanishing)}")


def _names(curve: Curve, chosen: np.ndarray) -> str:
    return ", ".join(np.array(curve.problem.names)[chosen])
