"""Follow the cycles that begin at a diagram's Hopf points, and those that runs settle on."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...._analysis.spectra import reaches
from ..curve import Curve, Point
from ..diagram import Diagram
from ..events import Event
from ..follow import Branch
from ..normal_form import lyapunov, modes
from ..problem import SEGMENTS, Failure
from ..switching import Departure, at_distance
from .guide import CLEAR, SHRINKS, CycleGuide, clearance, to_hopf
from .problem import Cycles
from .settled import settled_cycle

_FIRST_SWING = 1e-3  # of the state's size
_FARTHEST = 2e-3  # of the range, from a Hopf point to the first cycle
_SAME_HOPF = 1e-2  # in arclength, from the centre of the last cycle


@dataclass
class CycleSearch:
    equilibria: Diagram
    cycles: Diagram
    _done: list[Event] = field(default_factory=list)  # Hopf points
    _closed: int = 0  # branches whose ends have been looked at

    @classmethod
    def beside(cls, equilibria: Diagram) -> "CycleSearch":
        problem = Cycles.like(equilibria.problem)
        return cls(equilibria, Diagram(problem, equilibria.longest, CycleGuide()))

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

    def _hopf_points(self) -> list[tuple[Curve, Event]]:
        branches = self.equilibria.branches
        return [(b.curve, event) for b in branches for event in b.events if event.kind == "hopf"]

    def _explore(self) -> None:
        self.cycles.explore()
        for branch in self.cycles.branches[self._closed :]:
            for side, end in zip((0, -1)[-len(branch.ends) :], branch.ends, strict=True):
                if end.endswith(SHRINKS):
                    self._close(branch, side)
        self._closed = len(self.cycles.branches)

    def _classify(self, event: Event) -> None:
        self._done.append(event)
        found = lyapunov(self.equilibria.problem, event.point.u, 2 * np.pi / event.period)
        is_simple = len(event.groups) == 2  # one pair of eigenvalues
        event.lyapunov = found.value if is_simple else np.nan
        event.criticality = found.criticality if is_simple else "degenerate"
        if event.criticality == "degenerate":
            why = "its Lyapunov coefficient cannot be told from zero"
            why = why if is_simple else "several pairs cross, and may give more cycles than found"
            self._note(event, f"is not classified: {why}")

    def _note(self, event: Event, text: str) -> None:
        where = self.equilibria.problem.where(event.point.u)
        self.cycles.notes.append(f"The Hopf point at {where} {text}")

    def _leave(self, curve: Curve, event: Event) -> None:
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

        def gap(event: Event) -> float:
            return curve.length(centre, event.point.u - centre) + abs(event.period / last.u[-2] - 1)

        def nearest() -> Event | None:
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


def _as_cycle(event: Event, periods: int) -> Point:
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
