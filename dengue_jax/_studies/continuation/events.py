"""Find and name the bifurcations within one step.

An event is where the number of growing modes changes, or the branch turns. Counting sees two
eigenvalues that cross together, which a determinant misses, and is blind to neutral saddles.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from .curve import Curve, Point
from .problem import Failure, Problem
from .spectrum import Spectrum, spectrum

_HALVINGS = 8  # after which interpolation is as good as correcting, which is singular at the end
_HALVINGS_TO_PART = 24  # two events that leave as many modes growing as before
_HALVINGS_AT_A_PITCHFORK = 3  # its eigenvalue only touches zero, and soon drowns in rounding
# Each for equilibria, then for orbits, which carry the solver's error.
_UPRIGHT = 1e-11, 1e-7  # a slope of the parameter, over the range, whose sign is noise
_LOCATED = 1e-11, 1e-6  # of a step
_TOGETHER = 1e-3  # of a step; crossings of one kind that are nearer are one event
_TURNS = 1e-3  # of an eigenvalue's change over the step: a smaller imaginary part is rounding
_REAL = 1e-5  # radians; a multiplier this near the real axis is on it
_HALVED = 1e-3  # the relative gap within which an orbit at a pitchfork repeats halfway


@dataclass(eq=False)
class Event:
    kind: str
    point: Point
    groups: list[np.ndarray] = field(default_factory=list)  # the compartments of each neutral mode
    unstable_side: float = 0.0  # 1 if those modes grow at higher values, -1 if at lower
    period: float = np.nan
    direction: str = ""
    exponent: complex = 0j  # of the mode that is neutral
    doubt: str = ""  # why its kind is not sure
    criticality: str = ""
    lyapunov: float = np.nan

    @property
    def is_rough(self) -> bool:
        """Whether it was met where the equations are singular, not from a simpler branch."""
        if self.kind == "branch_point":
            return not any(self.point.absent[group].all() for group in self.groups)
        return not self.groups


def turning(curve: Curve, a: Point, b: Point) -> tuple[bool, bool]:
    """Whether the parameter turns back, and whether it moves too little for that to be sure."""
    if len(curve.problem.free) > 1:
        return False, True  # in a plane, a turn of one parameter means nothing
    slopes = curve.unit(a)[-1], curve.unit(b)[-1]
    upright = max(np.abs(slopes)) < _UPRIGHT[curve.problem.shoots] * curve.problem.width
    return slopes[0] * slopes[1] < 0, upright


def events_between(curve: Curve, a: Point, b: Point, depth: int = 0) -> list[Event]:
    crosses = a.spectrum.unstable != b.spectrum.unstable
    turns, upright = turning(curve, a, b)
    if not crosses and (upright or not turns):
        return []
    # Beside a fold, another multiplier may pass -1 the opposite way, which hides both.
    hides = curve.problem.shoots and a.spectrum.parity != b.spectrum.parity
    if depth < (_HALVINGS if crosses else _HALVINGS_TO_PART if hides else _HALVINGS_AT_A_PITCHFORK):
        for fraction in (0.5, 0.3):
            with suppress(Failure):
                middle = curve.correct(*curve.between(a, b, fraction))
                # Right on an event, a turn and a crossing could fall on different sides.
                if not middle.spectrum.is_singular or a.spectrum.is_singular:
                    halves = ((a, middle), (middle, b))
                    return [x for half in halves for x in events_between(curve, *half, depth + 1)]
    if crosses:
        return crossings(curve, a, b, turns)
    if hides:
        point, doubt = point_at(curve, a, b, 0.5), "a period doubling is too near to tell apart"
        return [Event("fold", point, [point.spectrum.groups[0]], doubt=doubt)]
    return [_pitchfork(curve, a, b)]


def _spectrum_at(curve: Curve, u: np.ndarray) -> Spectrum:
    return spectrum(curve.problem, u, curve.problem.linearise(u), curve.scales(u))


def point_at(curve: Curve, a: Point, b: Point, fraction: float) -> Point:
    u, tangent = curve.between(a, b, fraction)
    return Point(u, tangent, _spectrum_at(curve, u), a.absent & b.absent, is_event=True)


def crossings(curve: Curve, a: Point, b: Point, turns: bool) -> list[Event]:
    def growth(fraction: float, rank: int, level: float = 0) -> float:
        if fraction in (0, 1):
            return (b if fraction else a).spectrum.exponents[rank].real - level
        u = curve.between(a, b, fraction)[0]
        return _spectrum_at(curve, u).exponents[rank].real - level

    counts = a.spectrum.unstable, b.spectrum.unstable
    side = float(np.sign((counts[1] - counts[0]) * (b.value - a.value)))
    ranks, found = range(min(counts), max(counts)), list[tuple[float, Event]]()
    for rank in ranks:
        first, last = growth(0, rank), growth(1, rank)
        # A mode that is neutral all along hides the crossing of zero, but not that of the noise.
        noise = a.spectrum.noise[rank]
        level = noise if min(first, last) > -noise else 0
        fraction = float(abs(last) < abs(first))
        if (first - level) * (last - level) < 0:
            tolerance = _LOCATED[curve.problem.shoots]
            fraction = brentq(growth, 0, 1, (rank, level), xtol=tolerance, disp=False)
        point = point_at(curve, a, b, fraction)
        exponent = point.spectrum.exponents[rank]
        kind = _kind(curve.problem, exponent, max(abs(first), abs(last)), turns)
        twins = [x for at, x in found if x.kind == kind and abs(at - fraction) < _TOGETHER]
        if twins:
            # Ties come in any order, so the modes are all read from one spectrum.
            twins[0].groups.append(twins[0].point.spectrum.groups[rank])
        else:
            period = 2 * np.pi / abs(exponent.imag) if kind == "hopf" else np.nan
            groups = [point.spectrum.groups[rank]]
            found.append((fraction, Event(kind, point, groups, side, period, exponent=exponent)))
    return [event for _, event in sorted(found, key=lambda pair: pair[0])]


def _kind(problem: Problem, exponent: complex, change: float, turns: bool) -> str:
    # Rounding splits a double real eigenvalue into a pair, though by little beside its `change`.
    angle, real = abs(exponent.imag), "fold" if turns else "branch_point"
    if not problem.shoots:
        return "hopf" if angle > _TURNS * change else real
    if angle < _REAL:
        return real
    return "period_doubling" if angle > np.pi - _REAL else "torus"


def _pitchfork(curve: Curve, a: Point, b: Point) -> Event:
    """A turn with no change of stability: the branch is the side arm of another."""
    fraction = brentq(lambda s: curve.between(a, b, s)[1][-1], 0, 1)
    return tip(curve, point_at(curve, a, b, fraction))


def tip(curve: Curve, point: Point) -> Event:
    """The event at which a side arm meets the branch that it leaves."""
    problem = curve.problem
    periods = problem.periods(point.u)
    divides = periods % 2 == 0 if problem.forced else problem.shoots
    halves = divides and repeats_after(curve, point.u, periods / 2, _HALVED)
    return Event("period_doubling" if halves else "branch_point", point)


def repeats_after(curve: Curve, u: np.ndarray, periods: float, tolerance: float) -> bool:
    gaps = curve.problem.amplitudes(curve.problem.shifted(u, periods) - u)
    return bool(np.all(gaps < tolerance * curve.sizes(u)))
