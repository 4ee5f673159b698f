"""The Taylor method: expand the solution at the start of a step, and then choose how far to go.

The step comes from the last terms, as in Jorba and Zou (2005), Experimental Mathematics 14:99.
That is a guess, since those terms can vanish while later ones do not. So a step is accepted only if
its end agrees with the equations, or if it is hardly longer than the step before, which was sound.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._ir.jaxprs import all_equations
from ..._ir.primitives import CALLS, PLAIN_CALLS, jax_function
from ..._linalg.lanes import if_any, where
from ..._model.roots import is_a_root_rule
from ..._status import SERIES_FAILED, STIFF, Status
from ..._tracing import for_each_compiler
from ..._types import Equation, Jaxpr, Number, Pieces, Scalar, State, Tree
from ..methods import Attempt, Method, StepStart, Trial
from ..system import System
from .damping import JUDGED, after_step, reach_of
from .recurrence import Start
from .rules import NotSmooth
from .series import Tape, degree

# The last terms of a polynomial of no higher degree show its error. Any other function may turn
# within a step where its terms give no sign, as a saturated tanh does.
_PLAIN_DEGREE = 5
# Past these the terms no longer stay in the nearest cache, and take long to compile.
_MOST_SERIES, _LARGEST_ARRAY = 400, 16
# A looser tolerance gains little, as stability then limits the steps. This one also keeps a
# trough from falling out of range between two pauses.
_LOOSEST_FOR_A_SERIES = 1e-2
# The last terms magnify the rounding of a state. In float32 that, and not the error, would set the
# step, although the error of a run is by then all rounding.
_FOR_ROUNDING = {"float64": 1, "float32": 8}
_MARGIN = 8  # for the check at the end of a series' step, so that it fails few good ones
# Times the step before. Where the last terms pass through zero, the step leaps by more than this
# before its true error matters.
_TRUSTED_GROWTH = 1.5


@dataclass(frozen=True)
class Expansion:
    """The solution is the sum of weighted `terms[k] * x**k`, at `x * unit` after the start."""

    terms: list[Array]
    unit: Scalar
    ratios: Sequence[Number] = ()  # of the weight of each of the last terms to the one before

    @property
    def _ratios(self) -> list[Number]:
        return [1.0] * (len(self.terms) - len(self.ratios)) + list(self.ratios)

    @property
    def _weights(self) -> list[Number]:
        return list(accumulate(self._ratios, operator.mul))

    def _sum(self, x: Number, start: int, factor: Callable[[int], float] = lambda k: 1) -> Array:
        """By Horner's rule from term `start`. A weight scales `x`, and not a whole vector."""
        total = self.terms[-1]
        for k in reversed(range(start, len(self.terms) - 1)):
            ratio = self._ratios[k + 1] * (factor(k + 1) / factor(k))
            total = total * (x * ratio) + self.terms[k]
        return total

    def only_linear(self, now: Array) -> "Expansion":
        """Euler's step, for a start at which the solution has no series."""
        later = (jnp.where(now, 0, x) for x in self.terms[2:])
        return replace(self, terms=[*self.terms[:2], *later])

    def at(self, x: Number) -> Array:
        return self._sum(x, 0)

    def dense(self, end: Scalar) -> Array:
        """The terms in the fraction of a step that goes as far as `end`."""
        return jnp.stack(
            [
                x * (w * end**k)
                for k, (x, w) in enumerate(zip(self.terms, self._weights, strict=True))
            ]
        )

    def change(self, x: Scalar) -> Array:
        return x * self._sum(x, 1)

    def last_term(self, x: Scalar) -> Array:
        return self.terms[-1] * (self._weights[-1] * x ** (len(self.terms) - 1))

    def error(self, x: Scalar, true_slope: Array) -> Array:
        """From how far the sum's slope at `x` is from that of the equations there."""
        slope = self._sum(x, 1, float)
        return (self.unit * true_slope - slope) * (x * (1 / len(self.terms)))


@dataclass(frozen=True)
class Taylor(Method):
    """Under `jax.jvp` the derivatives have series too, whose last terms also limit the step."""

    is_plain: bool = False  # whether the last terms can be trusted to show the error
    has_switches: bool = False

    stiff_beyond: ClassVar[float] = 6.0
    gives_way: ClassVar[bool] = True
    parts: ClassVar[int] = 3
    # Its tail is its true error, where Tsit5's estimate is far above the truth.
    error_share: ClassVar[float] = 1 / 64

    def start(self, system: System, t: Array, y: Array, pieces: Pieces) -> Tree:
        """Its memory is the length of the step before. After a pause, none vouches for the next."""
        return jnp.zeros_like(t)

    def interpolate(self, dense: Array, fraction: Number) -> Array:
        return reduce(lambda total, term: total * fraction + term, reversed(jnp.unstack(dense)))

    def attempt(self, system: System, s: StepStart, rtol: Number) -> Trial:
        """Where its last terms leave any doubt, the end of the step is checked as well."""
        series = self.expand(system, s.mode.time(s.t), s.dt, s.y, s.mode._replace(window=None))
        rtol = jnp.minimum(rtol, _LOOSEST_FOR_A_SERIES) * _FOR_ROUNDING[s.y.dtype.name]
        tail = s.error_norm(system, jnp.stack([series.terms[i] for i in JUDGED]), None, rtol)
        reach, is_sure, ratios = reach_of(tail * self.error_share**-2, self.terms, s.control)
        series = replace(series, ratios=ratios)
        if self.has_switches:  # a clipped root starts from zero
            series = series.only_linear(~is_sure)
        dt = s.limited(reach * s.dt)
        t1, lands = s.end(dt)
        x = (t1 - s.t) * (1 / s.dt)  # a division would make the step wait
        y1 = series.at(x)

        def checked() -> tuple[Array, Array]:
            error = series.error(x, system(t1, y1, s.mode))
            if self.has_switches:
                error *= jnp.where(is_sure, 1, self.terms + 1)
            return s.error_norm(system, error, y1, rtol) <= (_MARGIN * self.error_share) ** 2, error

        if self.is_plain:
            is_sure &= t1 - s.t <= _TRUSTED_GROWTH * s.memory
            doubts, trusted = s.running & ~is_sure, (is_sure, series.last_term(x))
            good, error = if_any(doubts, lambda old: where(doubts, checked(), old), trusted)
        else:
            good, error = checked()
        h = lax.stop_gradient(t1 - s.t)
        attempt = Attempt(y1, error, series.dense(x), h, series.change(x))
        if self.has_switches:
            h = jnp.where(is_sure, h, h / 2)  # Euler's error falls slowly with the step
        dt, control = after_step(good, dt, h)
        return Trial(attempt, t1, lands, good & s.running, dt, control)

    def halved(self, s: StepStart, h: Scalar) -> tuple[Scalar, Scalar]:
        return after_step(jnp.array(False), s.dt, h)

    def reported(self, status: Scalar) -> Scalar:
        """A series may fail where other steps do not, as at a root of zero, so they get a try."""
        return jnp.where((status == Status.OK) | (status == STIFF), status, SERIES_FAILED)

    def expand(
        self, system: System, t: Scalar, unit: Scalar, y: State, pieces: Pieces
    ) -> Expansion:
        """Of the states, followed by the integrals."""
        field, parts = _traced(system, t, y, pieces), _parts(system, y)
        start = Start(field, t, unit, parts)
        # JAX differentiates a branch twice over, but a call within it only once.
        unrolled = jax.jit(lambda: start.unrolled(self.terms))
        later = for_each_compiler(ours=unrolled, xla=lambda: start.rolled(self.terms))
        return Expansion([system.padded(y), *later], unit)


def quickest(method: Method, system: System, y: State, *, differentiated: bool = False) -> Method:
    """The Taylor method where `method` allows it and it suits `system`, or else `method`."""
    if method.after:
        before = quickest(method.after[0], system, y, differentiated=differentiated)
        return replace(method, after=(before, method.after[1]))
    if not method.terms:
        return method
    tape, t = Tape(), jnp.zeros((), y.dtype)
    field = _traced(system, t, y, system.schedule.pieces_at(t))
    try:
        slopes = Start(field, t, t, _parts(system, y)).recorded(tape).slopes
    except NotSmooth:
        return method
    if sum(tape.sizes) > _MOST_SERIES or max(tape.sizes) > _LARGEST_ARRAY:
        return method
    # A series has no use for a rule for derivatives. That of a clipped root is infinite at the
    # clip, where it could only creep.
    rules = [x for x in all_equations(field) if _has_own_rule(x)]
    if differentiated and rules and (tape.has_switches or not all(map(is_a_root_rule, rules))):
        return method
    if tape.has_switches and y.dtype != jnp.float64:  # its steps are too few to gain by
        return method
    is_plain = max(map(degree, slopes)) <= _PLAIN_DEGREE and not tape.has_switches
    return Taylor(
        reports_stiffness=method.reports_stiffness,
        terms=method.terms,
        is_plain=is_plain,
        has_switches=tape.has_switches,
    )


def _has_own_rule(x: Equation) -> bool:
    return x.primitive.name in CALLS.keys() - PLAIN_CALLS and not jax_function(x)


def _parts(system: System, y: State) -> list[Array]:
    return list(system.split(y) if system.has_arrays else jnp.unstack(y))


def _traced(system: System, t: Scalar, y: State, pieces: Pieces) -> Jaxpr:
    return jax.make_jaxpr(lambda t, *y: system.field(t, y, pieces))(t, *_parts(system, y))
