"""The limit cycles of an unforced model: from Hopf points, and from runs that settle on them.

They are found by multiple shooting. The period is an unknown, just before the parameter, and a
phase condition forbids any step to shift the cycle in time.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ..._analysis.spectra import reaches
from . import kernels
from .branches import Bifurcation, Branch, Monitor, events_between, repeats_after, tip, turning
from .curve import Curve, Point
from .diagram import Departure, Diagram, at_distance
from .normal_form import lyapunov, modes
from .problem import SEGMENTS, STATE_WEIGHT, Failure, Linearisation, Problem

_SHIFTS = 16  # tried in each segment, before Newton's method aligns two cycles
_DIVISIONS = 4  # of a segment that is too long to show its multipliers
_ALIKE = 0.05  # in arclength; cycles whose period or parameter differ more are not compared
_COMPARED = 3  # points of a branch, since a symmetric one passes the same period twice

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

AT_REST = "comes to rest"
_LEGS, _SAMPLES = 32, 32  # a window is run in legs, which are then sampled side by side
_TURNS = 12  # that a window should hold; it is stretched until it does
_MOST_WINDOWS = 40
_TRIES = 8  # windows that hold enough turns
_SKIPPED = 2  # windows between tries, which are run without sampling
_STILL = 1e-5  # a relative swing
_RETURNS, _LOOPS = 0.05, 0.4  # of the swing: the gap at a return worth a guess, and at a loop
_CLOSER = 3  # times as near as an earlier return, a later one must be to be worth another guess
_DIED_OUT = 1e-12  # of a compartment's peak
_REPEATS = 1e-5  # the relative gap within which a cycle is a shorter one, gone round again

_FIRST_SWING = 1e-3  # of the state's size
_FARTHEST = 2e-3  # of the range, from a Hopf point to the first cycle
_SAME_HOPF = 1e-2  # in arclength, from the centre of the last cycle


class Cycles(Problem):
    @property
    def shoots(self) -> bool:
        return True

    @property
    def tail_size(self) -> int:
        return 2

    def tail_scales(self, u: np.ndarray) -> np.ndarray:
        return np.array([u[-2], self.width])

    def tail_weights(self, u: np.ndarray) -> np.ndarray:
        return np.array([STATE_WEIGHT, 1]) / self.tail_scales(u)

    def spans_of(self, u: np.ndarray) -> np.ndarray:
        if not u[-2] > 0:
            raise Failure("the period is not positive")
        count = len(self.nodes(u))
        return np.full((count, 2), [0, u[-2] / count])

    def flow(self, x: np.ndarray, value: float) -> np.ndarray:
        return self.run(kernels.Slopes, x, value)[0][0]

    def linearise(self, u: np.ndarray, logarithmic: bool = False) -> Linearisation:
        """A cycle may start at any time. The added equation forbids a step to shift it."""
        x, images = self.nodes(u), self.images(u)
        flow, at_ends = self.flow(np.concatenate([x, images.values]), u[-1]).reshape(2, *x.shape)
        by_period, slopes = at_ends[..., None] / len(x), images.slopes
        images = images._replace(
            slopes=np.concatenate([slopes[..., :-1], by_period, slopes[..., -1:]], axis=-1),
            initial_slopes=np.hstack([np.zeros((x.shape[1], 1)), images.initial_slopes]),
        )
        linear = self.assembled(u, images, logarithmic)
        phase = np.append(flow / self.sizes(u, self.floor) ** 2, [0, 0])
        return linear._replace(
            residual=np.append(linear.residual, 0),
            matrix=np.vstack([linear.matrix, phase]),
            flow=flow,
        )

    def later(self, x: np.ndarray, value: float, days: np.ndarray) -> np.ndarray:
        """Each row of states `x`, its own number of days later."""
        end, status = self.run(kernels.Passage, x, value, span=np.outer(days, [0, 1]))
        return np.where(status[:, None] == 0, end, np.nan)

    def sampled(self, u: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The state at each of some shares of the period."""
        x = self.nodes(u)
        nodes, rest = np.divmod(phases * len(x), 1)
        return self.later(x[nodes.astype(int) % len(x)], u[-1], rest * u[-2] / len(x))

    def aligned(self, u: np.ndarray, like: np.ndarray) -> np.ndarray:
        target, sizes = self.nodes(like), self.sizes(like, self.floor)
        count, fine = len(target), len(target) * _SHIFTS
        path = self.sampled(u, np.arange(fine) / fine)
        shifted = path[(np.arange(fine)[:, None] + _SHIFTS * np.arange(count)) % fine]
        # A node on a spike misleads until the rest are in step, so at first the fast count little.
        pace = ((self.flow(target, like[-1]) / sizes) ** 2).sum(axis=1, keepdims=True)
        calm = 1 / (1 + pace / (np.median(pace) or 1)) ** 2
        shift = np.argmin((calm * ((shifted - target) / sizes) ** 2).sum(axis=(1, 2))) / fine
        for weights in (calm,) * 3 + (np.ones(1),) * 5:
            x = self.sampled(u, np.arange(count) / count + shift)
            speed = self.flow(x, u[-1]) * u[-2] / sizes
            ahead = np.sum(weights * speed * (target - x) / sizes) / np.sum(weights * speed**2)
            shift += np.clip(np.nan_to_num(ahead), -1 / fine, 1 / fine)
        return self.with_nodes(u, x)

    def copies(self, u: np.ndarray, others: Sequence[np.ndarray]) -> list[np.ndarray]:
        gaps = np.linalg.norm([(x[-2:] - u[-2:]) * self.tail_weights(u) for x in others], axis=1)
        return [self.aligned(u, others[i]) for i in gaps.argsort()[:_COMPARED] if gaps[i] < _ALIKE]

    def refined(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = _DIVISIONS * len(self.nodes(u))
        x = self.sampled(u, np.arange(count) / count)
        u = self.with_nodes(u, x)
        return u, self.images(u).slopes[..., : len(self.names)], self.flow(x, u[-1])

    def doubled(self, u: np.ndarray) -> np.ndarray:
        return np.append(np.tile(u[:-2], 2), [2 * u[-2], u[-1]])

    def halved(self, u: np.ndarray) -> np.ndarray:
        count = SEGMENTS * max(self.periods(u) // 2, 1)
        return np.append(self.sampled(u, np.arange(count) / (2 * count)), [u[-2] / 2, u[-1]])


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


class CycleMonitor(Monitor):
    def events(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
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


def _passes_one(event: Bifurcation) -> bool:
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


def settled_cycle(cycles: Cycles, x: np.ndarray, value: float) -> Point | str:
    """The stable cycle that the run from `x` approaches, or else what the run does."""
    window, peaks, swings = _first_window(cycles, x, value), np.abs(x), []
    for _ in range(_MOST_WINDOWS):
        path = _path(cycles, x, value, window)
        if not np.isfinite(path).all():
            return "fails"
        x, late, sizes = path[-1], path[len(path) // 2 :], np.abs(path).max(axis=0)
        peaks = np.maximum(peaks, sizes)
        # A compartment that fades steadily is on its way to zero, unlike one in a trough.
        fading = (np.diff(np.abs(path), axis=0) <= 0).all(axis=0) | ~cycles.positive
        gone = fading & (sizes <= _DIED_OUT * peaks)
        path[:, gone] = 0
        moving = np.ptp(late, axis=0) > _STILL * np.maximum(sizes, cycles.floor)
        if not moving.any() and not _is_repelled(cycles, x, value):
            return AT_REST
        above = late[:, moving] > late[:, moving].mean(axis=0)
        if 2 * (above[1:] & ~above[:-1]).sum(axis=0).max(initial=0) < _TURNS:
            window *= 2.5
            continue
        for guess in _guesses(cycles, path, value, window):
            if point := _stable_cycle(cycles, guess):
                return point
        swings.append(np.ptp(late, axis=0))
        if len(swings) == _TRIES:
            if (np.diff(swings, axis=0) <= 0).all():  # a spiral, and no cycle inside it was found
                return AT_REST
            break
        for _ in range(_SKIPPED):
            x = cycles.later(x[None], value, np.array([window]))[0]
    return "keeps moving without settling on a cycle"


def _rates(cycles: Cycles, x: np.ndarray, value: float) -> np.ndarray:
    with suppress(Failure):
        return np.linalg.eigvals(Problem.like(cycles).linearise(np.append(x, value)).blocks[0])
    return np.ones(1)


def _first_window(cycles: Cycles, x: np.ndarray, value: float) -> float:
    return _TURNS / (np.abs(_rates(cycles, x, value)).max() or 1)


def _is_repelled(cycles: Cycles, x: np.ndarray, value: float) -> bool:
    """Whether a state that has barely moved may only be slow to leave."""
    rates = _rates(cycles, x, value)
    return bool(np.any((rates.real > 0) & (rates.imag != 0)) and cycles.flow(x[None], value).any())


def _path(cycles: Cycles, x: np.ndarray, value: float, days: float) -> np.ndarray:
    legs = [x]
    for _ in range(_LEGS - 1):
        legs.append(cycles.later(legs[-1][None], value, np.array([days / _LEGS]))[0])
    offsets = np.tile(np.arange(_SAMPLES), _LEGS) * days / (_LEGS * _SAMPLES)
    return cycles.later(np.repeat(legs, _SAMPLES, axis=0), value, offsets)


def _guesses(cycles: Cycles, path: np.ndarray, value: float, days: float) -> Iterator[np.ndarray]:
    """The end of the path, from each of the last times that it passed the same place."""
    late = path[len(path) // 2 :]
    shape = np.where((path > 0).all(axis=0) & cycles.positive, np.log(path), path)
    sizes = np.where((path > 0).all(axis=0) & cycles.positive, 1, np.abs(late).max(axis=0))
    shape /= np.maximum(np.where(sizes > 0, sizes, 1), cycles.floor)
    chords = np.diff(shape, axis=0)
    # At a middling speed the samples are neither far apart nor bunched.
    recent = np.linalg.norm(chords[-len(path) // _TURNS :], axis=1)
    end = len(chords) - len(recent) + np.argsort(recent)[len(recent) // 2]
    ahead = (shape[:end] - shape[end]) @ chords[end]
    swing, loops, within = np.linalg.norm(np.ptp(shape[-len(late) :], axis=0)), 0, _RETURNS
    for i in np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0))[::-1]:
        share = ahead[i] / (ahead[i] - ahead[i + 1])
        gap = np.linalg.norm(shape[i] + share * chords[i] - shape[end]) / swing
        loops += int(gap < _LOOPS)
        if gap < within:
            within = gap / _CLOSER
            length, count, apart = end - i - share, SEGMENTS * loops, days / len(path)
            rows, rest = np.divmod(i + share + length * np.arange(count) / count, 1)
            nodes = cycles.later(path[rows.astype(int)], value, rest * apart)
            yield np.append(nodes, [length * apart, value])


def _stable_cycle(cycles: Cycles, guess: np.ndarray) -> Point | None:
    curve = Curve.of(cycles)
    with suppress(Failure):
        u = curve.correct(guess, logarithmic=True).u
        if np.all(np.ptp(cycles.nodes(u), axis=0) < _STILL * curve.sizes(u)):
            return None
        periods = cycles.periods(u)
        for fewer in range(1, periods):
            if periods % fewer == 0 and repeats_after(curve, u, fewer, _REPEATS):
                u = np.append(cycles.nodes(u)[: fewer * SEGMENTS], [u[-2] * fewer / periods, u[-1]])
                break
        point = curve.without_traces(curve.correct(u))
        return None if point.spectrum.unstable or point.spectrum.is_singular else point
    return None


@dataclass
class CycleSearch:
    equilibria: Diagram
    cycles: Diagram
    _done: list[Bifurcation] = field(default_factory=list)  # Hopf points
    _closed: int = 0  # branches whose ends have been looked at

    @classmethod
    def beside(cls, equilibria: Diagram) -> "CycleSearch":
        problem = Cycles.like(equilibria.problem)
        return cls(equilibria, Diagram(problem, equilibria.longest, CycleMonitor()))

    def from_hopf_points(self) -> None:
        """A branch of cycles may end on equilibria that were not known, with more such points."""
        while waiting := [pair for pair in self._hopf_points() if pair[1] not in self._done]:
            self._leave(*waiting[0])
            self._explore()

    def from_run(self, x: np.ndarray, value: float) -> str | None:
        """What the run from `x` does, if it does not settle on a cycle."""
        assert isinstance(self.cycles.problem, Cycles)
        self.cycles.problem.progress.stage("settling")
        found = settled_cycle(self.cycles.problem, x, value)
        if isinstance(found, str):
            return found
        self.cycles.add(found)
        self._explore()
        self.from_hopf_points()
        return None

    def _hopf_points(self) -> list[tuple[Curve, Bifurcation]]:
        branches = self.equilibria.branches
        return [(b.curve, event) for b in branches for event in b.events if event.kind == "hopf"]

    def _explore(self) -> None:
        self.cycles.explore()
        for branch in self.cycles.branches[self._closed :]:
            for side, end in zip((0, -1)[-len(branch.ends) :], branch.ends, strict=True):
                if end.endswith(SHRINKS):
                    self._close(branch, side)
        self._closed = len(self.cycles.branches)

    def _classify(self, event: Bifurcation) -> None:
        self._done.append(event)
        found = lyapunov(self.equilibria.problem, event.point.u, 2 * np.pi / event.period)
        is_simple = len(event.groups) == 2  # one pair of eigenvalues
        event.lyapunov = found.value if is_simple else np.nan
        event.criticality = found.criticality if is_simple else "degenerate"
        if event.criticality == "degenerate":
            why = "its Lyapunov coefficient cannot be told from zero"
            why = why if is_simple else "several pairs cross, and may give more cycles than found"
            self._note(event, f"is not classified: {why}")

    def _note(self, event: Bifurcation, text: str) -> None:
        where = self.equilibria.problem.where(event.point.u)
        self.cycles.notes.append(f"The Hopf point at {where} {text}")

    def _leave(self, curve: Curve, event: Bifurcation) -> None:
        self._classify(event)
        problem, point, group = curve.problem, event.point, event.groups[0]
        if (point.absent & problem.positive)[group].any():
            return  # its cycles would be negative half of the time
        jacobian, sizes = problem.linearise(point.u).blocks[0], curve.sizes(point.u)
        mode = modes(jacobian, sizes, 2j * np.pi / event.period)[0]
        mode *= reaches(jacobian != 0)[:, group].any(axis=1) / np.max(np.abs(mode) / sizes)
        turns = np.exp(2j * np.pi * np.arange(SEGMENTS) / SEGMENTS)
        departure = _first_cycle(
            Curve(self.cycles.problem, curve.floor),
            _as_cycle(event, 1),
            np.append(np.outer(turns, mode).real, [0, 0]),
        )
        if departure is None:
            self._note(event, "gave no cycle to follow, as when cycles are not isolated")
            return
        side = (departure.first.value - point.value) * event.unstable_side
        if event.criticality != "degenerate" and (side > 0) != (event.lyapunov < 0):
            self._note(event, f"is {event.criticality} only for minute cycles, if at all")
        self.cycles.add_arm(departure)

    def _close(self, branch: Branch, side: int) -> None:
        """Find the Hopf point into which an end of the branch shrinks, and end it there."""
        last, problem = branch.points[side], self.equilibria.problem
        last = min(last, last.reversed(), key=lambda point: to_hopf(branch.curve, point))
        # The parameter moves as the square of the swing.
        value = last.value + branch.curve.unit(last)[-1] * to_hopf(branch.curve, last) / 2
        centre = np.append(branch.curve.problem.nodes(last.u).mean(axis=0), value)
        curve = Curve(problem, branch.curve.floor)

        def gap(event: Bifurcation) -> float:
            return curve.length(centre, event.point.u - centre) + abs(event.period / last.u[-2] - 1)

        def nearest() -> Bifurcation | None:
            near = [event for _, event in self._hopf_points() if gap(event) < _SAME_HOPF]
            return min(near, key=gap, default=None)

        if not nearest():
            with suppress(Failure):
                beside = curve.correct(np.append(centre[:-1], last.value))
                self.equilibria.add(curve.without_traces(beside))
                self.equilibria.explore()
        if event := nearest():
            if event not in self._done:
                self._classify(event)
            end = _as_cycle(event, branch.curve.problem.periods(last.u))
            branch.points.insert(len(branch.points) if side else 0, end)
            branch.ends[side] = f"at {problem.where(end.u)} {SHRINKS}"
        elif min(problem.ends) < value < max(problem.ends):
            branch.ends[side] += ", which was not found among the equilibria"
            branch.lost = True


def _as_cycle(event: Bifurcation, periods: int) -> Point:
    """A Hopf point as a cycle with no swing."""
    point, count = event.point, SEGMENTS * periods
    u, tangent = (
        np.append(np.tile(x[:-1], count), [period, x[-1]])
        for x, period in ((point.u, event.period), (point.tangent, 0))
    )
    logs = point.spectrum.exponents * event.period
    kept = np.arange(len(logs)) != np.abs(logs - 2j * np.pi).argmin()
    spectrum = point.spectrum._replace(
        exponents=(logs.real + 1j * np.angle(np.exp(1j * logs.imag)))[kept],
        noise=point.spectrum.noise[kept] * event.period,
        groups=point.spectrum.groups[kept],
    )
    return Point(u, tangent, spectrum, point.absent, is_event=True)


def _first_cycle(curve: Curve, origin: Point, mode: np.ndarray) -> Departure | None:
    """Near the Hopf point, but far enough for its stability to be clear."""
    (low, high), distance = sorted(curve.problem.ends), _FIRST_SWING
    too_near, too_far, best = 0.0, np.inf, None
    for _ in range(24):
        is_near = False
        with suppress(Failure):
            departure = at_distance(curve, origin, mode, distance)
            value, clear = departure.first.value, clearance(departure.first)
            is_near = low < value < high and abs(value - origin.value) < _FARTHEST * (high - low)
            if is_near and clear > 3 * CLEAR:
                return departure
            if is_near and clear > 2:
                best = departure
        too_near, too_far = (distance, too_far) if is_near else (too_near, distance)
        if too_far < 1.5 * too_near:
            break
        distance = min(4 * distance, np.sqrt(too_near * too_far)) if too_near else distance / 10
    return best
