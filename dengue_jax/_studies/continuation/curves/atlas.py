"""Scan a rectangle for bifurcations, and follow the curve through each of them once."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from .. import starts
from ..curve import Curve, Point
from ..diagram import Diagram
from ..events import Event
from ..follow import Branch, follow_both_ways
from ..problem import Failure, Problem, Range
from .guide import Junction, LocusGuide
from .locus import Locus, Seed

# Of the rectangle. The outer scans lie just inside it, since a rate of zero is often degenerate,
# and unevenly so, to keep the others off round values.
_INSETS = 0.0071, 0.0043
_MOST_CURVES = 60
# Of the rectangle, for equilibria and for orbits: how near two curves, or two points, are the same.
_SAME_CURVE, _SAME_POINT = (1e-7, 1e-5), (1e-5, 1e-4)
_BULGE = 0.3  # of a step: how far a curve may stray from the chord


@dataclass
class Atlas:
    plane: Problem  # along the first parameter
    curves: list[tuple[Branch, LocusGuide]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_solved: bool = False  # whether any scan found a solution

    @property
    def ranges(self) -> list[Range]:
        """In the order of a locus's unknowns."""
        assert self.plane.second is not None
        return [self.plane.second, Range(self.plane.name, self.plane.ends)]

    def scan(
        self, count: int, guess: Mapping[str, float] | None, periods: int, longest: int
    ) -> None:
        lines, diagrams = list(self._lines(count)), []
        for i, line in enumerate(lines):
            self.plane.progress.stage(f"scan {i + 1} of {len(lines)}")
            diagrams.append(_scanned(line, guess, periods, longest))
            self._from_scan(diagrams[-1])
        # A line may hold no solution at all, as beyond a fold. Those that cross it show if it does.
        for diagram in [x for x in diagrams if not x.branches]:
            diagram.add_all(_crossing(diagram.problem, diagrams))
            self._from_scan(diagram)
        self.is_solved = any(diagram.branches for diagram in diagrams)

    def branch_out(self) -> None:
        """Follow the curves that no scan met, but that run through a point on one that it did."""
        tried: list[Event] = []
        while waiting := [x for _, x, times in self.events() if times == 1 and x not in tried]:
            tried.append(event := waiting[0])
            if isinstance(event, Junction) and (seed := event.seed):
                others = [seed._replace(kind="branch_point")] * (seed.kind == "fold")
                if not any(self._follow(x, is_junction=True) for x in (seed, *others)):
                    self._note_no_curve(seed, event.kind)

    def events(self) -> list[tuple[int, Event, int]]:
        """Each point of codimension two once: its curve, and the times that curves pass it."""
        kept: list[tuple[int, Event, int]] = []
        met = [(i, x) for i, (branch, _) in enumerate(self.curves) for x in branch.events]
        for i, event in met:
            for j, (curve, other, times) in enumerate(kept):
                gap = np.linalg.norm(self._place(event.point.u) - self._place(other.point.u))
                if other.kind == event.kind and gap < _SAME_POINT[self.plane.forced]:
                    kept[j] = curve, other, times + 1
                    break
            else:
                kept.append((i, event, 1))
        return kept

    def _lines(self, count: int) -> Iterator[Problem]:
        shares = np.linspace(_INSETS[0], 1 - _INSETS[1], count if count > 1 else 3)
        fixed = {k: v for k, v in self.plane.fixed.items() if k != self.ranges[0].name}
        for share in shares if count > 1 else shares[1:2]:
            for held, along in (self.ranges, self.ranges[::-1]):
                value = held.ends[0] + share * (held.ends[1] - held.ends[0])
                given = {**fixed, held.name: float(value)}
                yield replace(
                    self.plane, name=along.name, ends=along.ends, second=held, fixed=given
                )

    def _place(self, u: np.ndarray) -> np.ndarray:
        return u[-2:] / [parameter.width for parameter in self.ranges]

    def _from_scan(self, diagram: Diagram) -> None:
        line = diagram.problem
        assert line.second is not None
        held = line.fixed[line.second.name]
        lost = [f"lost a branch: {'; '.join(x.ends)}" for x in diagram.branches if x.lost]
        for text in [*lost, *(f"is incomplete. {note}" for note in diagram.notes)][:1]:
            where = f"{line.second.name} = {held:.6g}"
            self.notes.append(f"Curves may be missing, as the scan at {where} {text}")
        for _, event in diagram.events():
            values = np.array([held, event.point.value])
            self._from_event(line, event, values if line.name == self.plane.name else values[::-1])

    def _from_event(self, line: Problem, event: Event, values: np.ndarray) -> None:
        point = event.point
        group = event.groups[0] if event.groups else ~point.absent
        seed = Seed(event.kind, line.nodes(point.u), values, point.absent, group, event.exponent)
        # The tip of a side arm is placed only roughly. The branch that it leaves has the event too.
        if (not event.groups and event.kind != "fold") or self._is_known(seed.kind, values):
            return
        if not (event.groups and self._follow(seed, is_junction=False)):
            self._note_no_curve(seed, seed.kind)

    def _note_no_curve(self, seed: Seed, origin: str) -> None:
        pairs = zip(self.ranges[::-1], seed.values[::-1], strict=True)
        where = ", ".join(f"{parameter.name} = {value:.8g}" for parameter, value in pairs)
        self.notes.append(
            f"No {seed.kind} curve could be followed from the {origin} at {where}, as when it is "
            "degenerate or lies on a corner in the equations"
        )

    def _follow(self, seed: Seed, is_junction: bool) -> bool:
        """Whether the curve through `seed` could be started."""
        if len(self.curves) >= _MOST_CURVES:
            self.notes.append(f"No more curves were followed after {_MOST_CURVES}")
            return True
        try:
            locus, u = Locus.through(self.plane, seed)
            start = _start(Curve.of(locus), u)
        except (Failure, np.linalg.LinAlgError):
            return False
        if np.linalg.norm(self._place(start.u) - self._place(u)) > 10 * _SAME_POINT[locus.forced]:
            return False
        self.plane.progress.stage(f"curve {len(self.curves) + 1}")
        branch = follow_both_ways(Curve.of(locus), start, guide := LocusGuide(locus))
        # A junction lies on other curves of the same kind, so it takes more to know one again.
        probes = branch.points[len(branch.points) // 4 :: len(branch.points) // 3 + 1]
        if len(branch.points) > 1 and not (
            is_junction and all(self._is_known(seed.kind, point.u) for point in probes)
        ):
            self.curves.append((branch, guide))
        return len(branch.points) > 1

    def _is_known(self, kind: str, u: np.ndarray) -> bool:
        """Twins in a symmetric model lie on one curve in the plane, which is listed once."""
        target = self._place(u)
        for branch in (branch for branch, guide in self.curves if guide.locus.kind == kind):
            places = np.array([self._place(point.u) for point in branch.points])
            chords, offsets = np.diff(places, axis=0), target - places[:-1]
            lengths = np.linalg.norm(chords, axis=1)
            shares = np.clip(np.nan_to_num((offsets * chords).sum(axis=1) / lengths**2), 0, 1)
            gaps = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
            near = _SAME_CURVE[self.plane.forced]
            for i in np.flatnonzero(gaps < _BULGE * lengths + near).tolist():
                if gaps[i] < near or self._gap(branch, i, shares[i], target) < near:
                    return True
        return False

    def _gap(self, branch: Branch, i: int, share: float, target: np.ndarray) -> float:
        """From the curve itself, near its step `i`."""
        curve, ends = branch.curve, branch.points[i : i + 2]
        forward = curve.weights(ends[0].u) ** 2 * (ends[1].u - ends[0].u)
        a, b = (x if forward @ x.tangent > 0 else x.reversed() for x in ends)
        for _ in range(4):
            place, slope = map(self._place, curve.between(a, b, share))
            share = np.clip(share + (target - place) @ slope / (slope @ slope), 0, 1)
        with suppress(Failure):
            point = curve.correct(*curve.between(a, b, share))
            offset, slope = target - self._place(point.u), self._place(point.tangent)
            along = offset @ slope / (slope @ slope) * slope
            return float(np.linalg.norm(offset - along) + along @ along * 10)
        return np.inf


def _start(curve: Curve, u: np.ndarray) -> Point:
    for limit in curve.problem.limits[2:]:
        if u[limit.place] in (limit.low, limit.high):
            return curve.correct(u, held=limit.place)
    # The curve's direction is not known yet, and any that is not at right angles to it will do.
    weights = curve.weights(u)
    across = np.random.default_rng(0).normal(size=len(u)) / np.where(weights > 0, weights, np.inf)
    return curve.correct(u, curve.correct(u, across).tangent)


def _scanned(
    line: Problem, guess: Mapping[str, float] | None, periods: int, longest: int
) -> Diagram:
    diagram, places = Diagram(line, longest), (*line.ends, sum(line.ends) / 2)
    if guess is not None or periods > 1:
        found = (starts.first_start(line, guess, periods, at) for at in places)
        diagram.add_all(x for x in found if x)
    if periods == 1:
        first = starts.first_start(line, None, 1) or starts.first_start(line, None, 1, places[-1])
        diagram.add_all(starts.with_others(line, first) if first else [])
    return diagram


def _crossing(line: Problem, diagrams: list[Diagram]) -> Iterator[Point]:
    """The solutions on `line` that scans at right angles to it pass through."""
    assert line.second is not None
    held = line.fixed[line.second.name]
    for diagram in (x for x in diagrams if x.problem.name != line.name):
        for a, b in (pair for branch in diagram.branches for pair in pairwise(branch.points)):
            if (a.value - held) * (b.value - held) < 0:
                x = (a.u + (b.u - a.u) * (held - a.value) / (b.value - a.value))[:-1]
                with suppress(Failure):
                    yield Curve.of(line).correct(np.append(x, diagram.problem.fixed[line.name]))
