"""Follow every branch that can be reached from the starts, each of them once."""

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from .curve import Curve, Point
from .events import Event
from .follow import LONGEST_STEP, Branch, Guide, follow, follow_both_ways
from .problem import Failure, Problem
from .switching import Departure, departures

_MOST_BRANCHES = 40
# Of the range: how near two events are the same, if both are exact and if one is rough.
# The second also serves for two cycles of one period, which are mirror images.
_SAME_EVENT, _SAME_ROUGH_EVENT = 1e-7, 1e-4
_OFF_THE_TIP = 1e-3  # of the range; far enough from a pitchfork for its stem to be regular


@dataclass
class Diagram:
    problem: Problem
    longest: int  # doubled orbits are followed up to this many periods
    guide: Guide = field(default_factory=Guide)
    branches: list[Branch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on what was not followed
    _unexplored: deque[Branch] = field(default_factory=deque)

    def add(self, start: Point) -> None:
        """Follow the branch through `start`, unless that is done."""
        if self._is_known(start):
            return
        first, last = self.problem.ends
        if start.tangent[-1] * (last - first) < 0:
            start = start.reversed()
        curve = Curve.of(self.problem)
        self._announce()
        if start.value in (first, last):
            self._keep(
                follow(curve, start if start.value == first else start.reversed(), self.guide)
            )
        else:
            self._keep(follow_both_ways(curve, start, self.guide))

    def add_all(self, starts: Iterable[Point]) -> None:
        for start in starts:
            self.add(start)
            self.explore()

    def add_arm(self, departure: Departure) -> None:
        """Follow a branch away from the event at which it begins, unless that is done."""
        curve, origin, first = departure
        if self._is_known(first):
            return
        self._announce()
        arm = follow(curve, first, self.guide, curve.length(first.u, first.u - origin.u))
        # Close to a branch point, a branch that is known can be hard to recognise.
        ordinary = [x for x in arm.points if not x.is_event]
        if not self._is_known(ordinary[len(ordinary) // 2]):
            arm.points.insert(0, origin._replace(is_event=True))
            self._keep(arm)

    def explore(self) -> None:
        """Switch onto the branches that meet those found so far, and so on."""
        while self._unexplored:
            if len(self.branches) >= _MOST_BRANCHES:
                self.notes.append(f"No more branches were followed after {len(self.branches)}")
                self._unexplored.clear()
                return
            branch = self._unexplored.popleft()
            for event in branch.events:
                self._switch(branch, event)
            for guess in branch.meets:
                with suppress(Failure):  # a compartment may also simply turn negative
                    self.add(Curve.of(self.problem).correct(guess))

    def events(self) -> list[tuple[int, Event]]:
        """Each event once, with the number of its branch, from the first end to the last."""
        met = [(i, event) for i, branch in enumerate(self.branches) for event in branch.events]
        kept: list[tuple[int, Event]] = []
        for i, event in sorted(met, key=lambda pair: pair[1].is_rough):
            if not any(x.kind == event.kind and self._coincide(x, event) for _, x in kept):
                kept.append((i, event))
        return sorted(kept, key=lambda pair: abs(pair[1].point.value - self.problem.ends[0]))

    def _coincide(self, kept: Event, event: Event) -> bool:
        gap = abs(kept.point.value - event.point.value) / self.problem.width
        is_twin = self.problem.shoots and abs(kept.period / event.period - 1) < _SAME_ROUGH_EVENT
        return gap <= (_SAME_ROUGH_EVENT if event.is_rough or is_twin else _SAME_EVENT)

    def _announce(self) -> None:
        if not self.problem.second:  # a scan of a plane has a name of its own
            kind = "orbits" if self.problem.shoots else "equilibria"
            self.problem.progress.stage(f"{kind}, branch {len(self.branches) + 1}")

    def _keep(self, branch: Branch) -> None:
        self.branches.append(branch)
        self._unexplored.append(branch)
        for event in branch.events:
            if event.doubt:
                where = self.problem.where(event.point.u)
                kind = event.kind.replace("_", " ")
                self.notes.append(f"The {kind} at {where} may be of another kind: {event.doubt}")

    def _switch(self, branch: Branch, event: Event) -> None:
        room = 2 * self.problem.periods(event.point.u) <= self.longest
        if event.kind != "branch_point" and not (event.kind == "period_doubling" and room):
            return
        if not event.groups:
            self._onto_stem(branch.curve, event.point)
            return
        found = departures(branch.curve, event)
        if not found:
            self.notes.append(
                f"No branch was found to leave the {event.kind.replace('_', ' ')} at "
                f"{self.problem.name} = {event.point.value:.8g}, as when solutions are not isolated"
            )
        for departure in found:
            if (departure.first.absent & ~departure.origin.absent).any():
                # A simpler branch, which runs through the event and pins it down.
                self.add(departure.first)
            else:
                self.add_arm(departure)

    def _onto_stem(self, curve: Curve, point: Point) -> None:
        """From the tip of a pitchfork, onto the branch that runs through it."""
        for sign in (1, -1):
            guess = point.u.copy()
            guess[-1] += sign * _OFF_THE_TIP * self.problem.width
            if min(self.problem.ends) < guess[-1] < max(self.problem.ends):
                with suppress(Failure):
                    self.add(curve.correct(guess))

    def _is_known(self, point: Point) -> bool:
        for branch in self.branches:
            alike = [
                x for x in branch.points if (x.absent == point.absent).all() and not x.is_event
            ]
            for u in self.problem.copies(point.u, [x.u for x in alike]) if alike else ():
                gaps = np.linalg.norm(branch.curve.weights(u) * [x.u - u for x in alike], axis=1)
                nearest, origin = alike[gaps.argmin()], branch.points[0]
                if origin.is_event and nearest is alike[0]:
                    # The arm on the other side of a branch point is a branch of its own.
                    outward = branch.curve.weights(u) ** 2 * (nearest.u - origin.u)
                    if outward @ (u - origin.u) < 0:
                        continue
                if gaps.min() < LONGEST_STEP and branch.curve.leads_to(nearest, u):
                    return True
        return any(self.guide.recognises(branch, point) for branch in self.branches)
