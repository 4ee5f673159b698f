"""The points of codimension two along a curve of bifurcations."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from ..curve import Curve, Point
from ..events import Event, events_between, point_at
from ..follow import Branch, Guide
from ..normal_form import Lyapunov, lyapunov
from ..problem import Failure
from .locus import STOPS_TURNING, Locus, Seed

Test = Callable[[np.ndarray, np.ndarray], float]  # of a position and a direction

_HALVINGS = 5  # after which interpolation is as good as correcting
_VANISHES = 0.02  # of a test's size at the ends of the step; any more is a pole or a jump
_HALVES = 0.1  # the same for the gap between the two halves of an orbit
_STILL = 1e-7  # a speed through the rectangle whose direction is noise
_AT_EDGE = 1e-3  # of the rectangle
_FLIP, _REAL = "period_doubling", "branch_point"
# By the two kinds of mode that are neutral.
_MEETINGS = {
    (_REAL, "hopf"): "zero_hopf",
    ("hopf", "hopf"): "hopf_hopf",
    (_REAL, _FLIP): "fold_flip",
    (_REAL, "torus"): "fold_torus",
    (_FLIP, "torus"): "flip_torus",
    ("torus", "torus"): "torus_torus",
}


@dataclass(eq=False)
class Junction(Event):
    """A point of codimension two, with the other curve that runs through it."""

    seed: Seed | None = None


@dataclass
class LocusGuide(Guide):
    locus: Locus
    _coefficients: dict[bytes, Lyapunov] = field(default_factory=dict)

    def events(self, curve: Curve, a: Point, b: Point) -> list[Event]:
        found: list[Event] = [self._meeting(event) for event in events_between(curve, a, b)]
        if self.locus.kind == "fold":
            found += self._cusps(curve, a, b)
        if self.locus.kind == "hopf":
            found += self._generalised_hopf(curve, a, b)
        return sorted(found, key=lambda event: curve.length(a.u, event.point.u - a.u))

    def ends_on(self, branch: Branch) -> str | None:
        joins = branch.events[-1].kind == "generalised_flip"
        return "it joins the doublings of the orbit of half its period" if joins else None

    def concluded(self, branch: Branch) -> Branch:
        locus, last = self.locus, branch.points[-1]
        if branch.ends[-1].endswith(STOPS_TURNING):
            flips = locus.forced and last.u[-3] < 0
            seed = self._seed(_FLIP if flips else "fold", last, locus.support, 0j)
            branch.events.append(Junction(self._double(flips), last, seed=seed))
        elif branch.meets and locus.kind == "fold":
            # It runs into a branch point, where that turns from forward to backward.
            tangent, gone = branch.curve.unit(last), locus.amplitudes(branch.meets[-1]) == 0
            ahead = -1 / branch.curve.growth(last.u, tangent)[gone].min()
            u = last.u + ahead * tangent
            locus.nodes(u)[:, gone] = 0
            branch.points.append(last._replace(u=u, is_event=True))
            branch.events.append(Junction("cusp", branch.points[-1]))
        elif branch.lost and self._is_at_edge(branch):
            branch.ends.pop()
            branch.stop("it all but reaches the edge, where the equations are singular")
        return branch

    def coefficient(self, u: np.ndarray) -> Lyapunov:
        if (key := u.tobytes()) not in self._coefficients:
            frequency = self.locus.frequency(u).real
            unknown = Lyapunov(np.nan, np.nan)
            self._coefficients[key] = lyapunov(self.locus, u, frequency) if frequency else unknown
        return self._coefficients[key]

    def _is_at_edge(self, branch: Branch) -> bool:
        ends = np.array([parameter.ends for parameter in self.locus.free])
        first, last = (np.abs(ends.T - branch.points[i].u[-2:]) for i in (0, -1))
        return bool(np.any((last < _AT_EDGE * self.locus.widths) & (last < first / 2)))

    def _double(self, flips: bool) -> str:
        return f"resonance_1_{1 + flips}" if self.locus.forced else "bogdanov_takens"

    def _seed(self, kind: str, point: Point, group: np.ndarray, exponent: complex) -> Seed:
        if kind == "fold" and point.absent[group].all():
            kind = _REAL
        return Seed(kind, self.locus.nodes(point.u), point.u[-2:], point.absent, group, exponent)

    def _meeting(self, event: Event) -> Junction:
        locus, point, group = self.locus, event.point, event.groups[0]
        own = _REAL if locus.kind == "fold" else locus.kind
        if event.kind != own or locus.turns:
            kind = _MEETINGS[min(own, event.kind), max(own, event.kind)]
            other = "fold" if event.kind == _REAL else event.kind
            return Junction(kind, point, seed=self._seed(other, point, group, event.exponent))
        if not group[locus.support].any():
            return Junction("double_flip" if own == _FLIP else "double_zero", point)
        # An oscillation begins here. A real exponent gives the unit of its frequency.
        rates = np.abs(np.linalg.eigvals(locus.images(point.u).slopes[0, :, :-2]))
        start = np.pi * 1j * (own == _FLIP) if locus.forced else complex(_rate(rates))
        seed = self._seed("torus" if locus.forced else "hopf", point, group, start)
        return Junction(self._double(own == _FLIP), point, seed=seed)

    def _cusps(self, curve: Curve, a: Point, b: Point) -> list[Event]:
        """There the curve comes to a halt in the plane, and turns back."""

        def velocity(u: np.ndarray, tangent: np.ndarray) -> np.ndarray:
            return tangent[-2:] / self.locus.widths / curve.length(u, tangent)

        if point := _through_single_orbit(curve, a, b):
            return [Junction("generalised_flip", point)]
        first, last = velocity(a.u, a.tangent), velocity(b.u, b.tangent)
        speed = max(np.linalg.norm(first), np.linalg.norm(last))
        if first @ last >= 0 or speed < _STILL:
            return []
        point = _zero(curve, a, b, lambda u, tangent: velocity(u, tangent) @ (first - last))
        halts = np.linalg.norm(velocity(point.u, point.tangent)) <= _VANISHES * speed
        return [Junction("cusp", point)] if halts else []

    def _generalised_hopf(self, curve: Curve, a: Point, b: Point) -> list[Event]:
        ends = self.coefficient(a.u), self.coefficient(b.u)
        is_clear = any(x.criticality != "degenerate" for x in ends)
        if not (is_clear and np.isfinite(ends).all()):
            return []

        def plain(u: np.ndarray, _: np.ndarray) -> float:
            return self.coefficient(u).value

        def without_pole(u: np.ndarray, _: np.ndarray) -> float:
            # The coefficient passes through infinity with a zero eigenvalue, which can hide a zero.
            linear = self.locus.assembled(u, self.locus.images(u), False)
            return self.coefficient(u).value * np.linalg.slogdet(linear.matrix[:, :-2])[0]

        crossed = (a.spectrum.unstable - b.spectrum.unstable) % 2
        for test in (without_pole, plain) if crossed else (plain,):
            if test(a.u, a.tangent) * test(b.u, b.tangent) < 0:
                point = _zero(curve, a, b, test)
                if abs(plain(point.u, point.tangent)) < _VANISHES * max(abs(x.value) for x in ends):
                    return [Junction("generalised_hopf", point)]
        return []


def _through_single_orbit(curve: Curve, a: Point, b: Point) -> Point | None:
    """Where the folds of a doubled orbit pass through the single one, into their mirror image."""
    periods, weights = curve.problem.periods(a.u), curve.weights(a.u)

    def asymmetry(u: np.ndarray) -> np.ndarray:
        return weights * (curve.problem.shifted(u, periods / 2) - u)

    if not periods or periods % 2 or asymmetry(a.u) @ asymmetry(b.u) >= 0:
        return None
    change = asymmetry(b.u - a.u)
    # Only interpolated: any nearer, Newton's method is lost between this curve and the doublings.
    share = brentq(lambda s: asymmetry(curve.between(a, b, s)[0]) @ change, 0, 1)
    point = point_at(curve, a, b, share)
    return point if np.linalg.norm(asymmetry(point.u)) < _HALVES * np.linalg.norm(change) else None


def _rate(rates: np.ndarray) -> float:
    """The slowest beside the two that vanish."""
    return float(np.sort(rates)[2] or 1) if len(rates) > 2 else 1.0


def _zero(curve: Curve, a: Point, b: Point, test: Test) -> Point:
    """Where `test` changes sign."""
    sign = np.sign(test(a.u, a.tangent))
    for _ in range(_HALVINGS):
        try:
            middle = curve.correct(*curve.between(a, b, 0.47))
        except Failure:
            break
        a, b = (middle, b) if test(middle.u, middle.tangent) * sign > 0 else (a, middle)

    def at(fraction: float) -> float:
        if fraction in (0, 1):
            return np.nan_to_num(test(*(b if fraction else a)[:2]))
        return np.nan_to_num(test(*curve.between(a, b, fraction)))

    return point_at(curve, a, b, brentq(at, 0, 1, xtol=1e-9, disp=False))
