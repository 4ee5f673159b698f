"""Follow every branch that can be reached from the starts, each of them once."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from .curve import Curve, Point
from .events import Event, shifted
from .follow import LONGEST_STEP, Branch, follow
from .problem import Failure, Problem
from .switching import departures

_MOST_BRANCHES = 40
# Of the range: how near two events are the same, if both are exact and if one is rough.
_SAME_EVENT, _SAME_ROUGH_EVENT = 1e-7, 1e-4
_OFF_THE_TIP = 1e-3  # of the range; far enough from a pitchfork for its stem to be regular


@dataclass
class Diagram:
    problem: Problem
    longest: int  # doubled orbits are followed up to this many periods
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
        if start.value == last:
            branch = follow(curve, start.reversed())
        else:
            branch = follow(curve, start)
            if start.value != first and "closes" not in branch.ends[0]:
                branch = branch.joined(follow(curve, start.reversed()))
        self._keep(branch)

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
            close = (_SAME_ROUGH_EVENT if event.is_rough else _SAME_EVENT) * self.problem.width
            same = (x.point.value for _, x in kept if x.kind == event.kind)
            if all(abs(value - event.point.value) > close for value in same):
                kept.append((i, event))
        return sorted(kept, key=lambda pair: abs(pair[1].point.value - self.problem.ends[0]))

    def _keep(self, branch: Branch) -> None:
        self.branches.append(branch)
        self._unexplored.append(branch)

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
        for curve, origin, first in found:
            if (first.absent & ~origin.absent).any():
                self.add(first)  # a simpler branch, which runs through the event and pins it down
            elif not self._is_known(first):
                arm = follow(curve, first, curve.length(first.u, first.u - origin.u))
                # Close to a branch point, a branch that is known can be hard to recognise.
                ordinary = [x for x in arm.points if not x.is_event]
                if not self._is_known(ordinary[len(ordinary) // 2]):
                    arm.points.insert(0, origin._replace(is_event=True))
                    self._keep(arm)

    def _onto_stem(self, curve: Curve, point: Point) -> None:
        """From the tip of a pitchfork, onto the branch that runs through it."""
        for sign in (1, -1):
            guess = point.u.copy()
            guess[-1] += sign * _OFF_THE_TIP * self.problem.width
            if min(self.problem.ends) < guess[-1] < max(self.problem.ends):
                with suppress(Failure):
                    self.add(curve.correct(guess))

    def _is_known(self, point: Point) -> bool:
        periods = max(self.problem.periods(point.u), 1)
        copies = [shifted(self.problem, point.u, k) for k in range(periods)]
        for branch in self.branches:
            alike = [
                x
                for x in branch.points
                if len(x.u) == len(point.u) and (x.absent == point.absent).all() and not x.is_event
            ]
            for u in copies if alike else ():
                gaps = np.linalg.norm(branch.curve.weights(u) * [x.u - u for x in alike], axis=1)
                nearest, origin = alike[gaps.argmin()], branch.points[0]
                if origin.is_event and nearest is alike[0]:
                    # The arm on the other side of a branch point is a branch of its own.
                    outward = branch.curve.weights(u) ** 2 * (nearest.u - origin.u)
                    if outward @ (u - origin.u) < 0:
                        continue
                if gaps.min() < LONGEST_STEP and branch.curve.leads_to(nearest, u):
                    return True
        return False
