"""How each output of a run is kept up to date, in an ODE solve and in a stochastic run.

An update says what is followed, and not when it is read. The dim of its entry in `kinds.py` does
that: at the end, at each saved time, or at the end of each cycle. The record starts afresh after
the burn-in and after each reading, so `Total` gives both `total_F` and the amounts along `time`.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._analysis.growth import Lyapunov
from .._analysis.reproduction import r_effective
from .._integrate.horizon import Times, cycle_length, whole_cycles
from .._integrate.model_system import DISCOUNTED, shapes_of, watched
from .._integrate.step import Observer
from .._integrate.stochastic.chain import ChainState, anywhere
from .._integrate.watched import Entry, Watched
from .._model.declaration import DISCOUNT_RATE
from .._model.dims import Packing, join
from .._model.equations import Equations
from .._model.forcing import YEAR
from .._types import Arrays, Quantity, Scalar, Shape, State, Tree, Values
from .cycles import TAIL, CycleEnds
from .onset import FirstDay
from .peaks import DatedExtreme, Extreme, LastSummit
from .troughs import follows_troughs


@dataclass(frozen=True)
class Subject:
    """What one output is about: a compartment, an observable or a named flow, at one point."""

    name: str  # empty for the run as a whole
    equations: Equations
    p: Values
    times: Times
    wanted: Sequence[Quantity]  # of the same run
    integrated: Sequence[str] = ()  # by an ODE solve, in the order of its integrals

    @property
    def shape(self) -> Shape:
        return self.equations.shape_of(self.name) if self.name else ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def watched(self) -> Watched:
        return watched(self.equations, self.p, self.name)

    def integral(self, integrand: str, integrals: Array) -> Array:
        packing = Packing(shapes_of(self.equations, self.integrated))
        return packing.part(integrals, self.integrated.index(integrand))

    def value(self, at: ChainState) -> Array:
        return self.equations.observe(self.name, at.t, at.y, self.p, at.pieces)

    def filled(self, value: float) -> Array:
        return jnp.full(self.shape, value, float)


class OdeSample(NamedTuple):
    """Of an ODE solve, when an output is read."""

    t: Scalar
    y: State
    integrals: Array | None = None  # since the burn-in, or the last saved time
    steps: Scalar | None = None  # at the end


class Update:
    """The first methods are for an ODE solve, and the rest for a stochastic run."""

    in_ode: ClassVar[bool] = True
    in_stochastic: ClassVar[bool] = True
    integrates: ClassVar[bool] = False  # it needs its subject's integral
    searches: ClassVar[bool] = False  # within steps, which must therefore resolve its subject
    restarts: ClassVar[bool] = True  # after the burn-in; if not, it sees to that itself
    needs_tangent: ClassVar[bool] = False
    sees_depth: ClassVar[bool] = False  # of a trough, after the state, where troughs are followed

    def integrand(self, name: str) -> str:
        return name

    def allows_series(self, x: Subject) -> bool:
        """Whether it can follow the long steps of a Taylor series."""
        return True

    def observer(self, x: Subject) -> Observer | None:
        return None

    def observer_key(self, x: Subject) -> Hashable:
        """Outputs with the same key share an observer."""
        return type(self).__name__

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        raise NotImplementedError

    def start(self, x: Subject) -> Tree:
        """The record before it has seen any state."""
        return ()

    def seen(self, x: Subject, record: Tree, at: ChainState, day: Scalar) -> Tree:
        """After a look at a state, which came about on `day`. A second look changes nothing."""
        return record

    def moved(
        self, x: Subject, record: Tree, start: ChainState, end: ChainState, amounts: Arrays
    ) -> Tree:
        """After the run has gone in a straight line to `end`, and the flows moved `amounts`."""
        return record

    def added(self, x: Subject, record: Tree, t: Scalar, amount: Array) -> Tree:
        """After its flow has moved `amount` on day `t`."""
        raise NotImplementedError

    def is_settled(self, record: Tree) -> Array | bool:
        """Whether it has no need of the rest of the run."""
        return False

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return record


class Value(Update):
    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return x.watched.value(sample.t, sample.y)

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return x.value(at)


class Total(Update):
    integrates = True

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        assert sample.integrals is not None
        return x.integral(self.integrand(x.name), sample.integrals)

    def start(self, x: Subject) -> Array:
        return x.filled(0)

    def moved(
        self, x: Subject, record: Tree, start: ChainState, end: ChainState, amounts: Arrays
    ) -> Array:
        return self.added(x, record, end.t, x.equations.moved_by(x.name, amounts))

    def added(self, x: Subject, record: Tree, t: Scalar, amount: Array) -> Array:
        return record + amount


def _decay(equations: Equations, p: Values) -> Scalar:
    """Of the worth of the future, a day."""
    return jnp.log1p(equations.model.inputs.read(p, DISCOUNT_RATE)) / YEAR


def discount(equations: Equations, times: Times, clips: bool, p: Values, t: Scalar) -> Scalar:
    """What a unit on day `t` is worth when the burn-in ends.

    If it `clips`, the burn-in has weight 1, lest a long one swamp the integral's error control.
    """
    since = t - times.burn_in
    return jnp.exp(-_decay(equations, p) * (jnp.maximum(since, 0) if clips else since))


class DiscountedTotal(Total):
    def integrand(self, name: str) -> str:
        return DISCOUNTED + name

    def added(self, x: Subject, record: Tree, t: Scalar, amount: Array) -> Array:
        return record + discount(x.equations, x.times, True, x.p, t) * amount


class DiscountedTime(DiscountedTotal):
    """The integral of a compartment or an observable."""

    def moved(
        self, x: Subject, record: Tree, start: ChainState, end: ChainState, amounts: Arrays
    ) -> Array:
        length, decay = end.t - start.t, _decay(x.equations, x.p)
        days = jnp.where(decay > 0, -jnp.expm1(-decay * length) / decay, length)
        worth = discount(x.equations, x.times, True, x.p, start.t)
        return record + (x.value(start) + x.value(end)) / 2 * worth * days


class Mean(Total):
    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return super().of_ode(x, record, sample) / (x.times.days - x.times.burn_in)

    def moved(
        self, x: Subject, record: Tree, start: ChainState, end: ChainState, amounts: Arrays
    ) -> Array:
        return record + (x.value(start) + x.value(end)) / 2 * (end.t - start.t)

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return record / (x.times.days - x.times.burn_in)


@dataclass(frozen=True)
class Highest(Update):
    """Or the lowest, with a `sign` of -1. A moment at which an observable is NaN is passed over."""

    sign: int = 1
    searches = True

    def allows_series(self, x: Subject) -> bool:
        return isinstance(x.watched, Entry)  # any other is searched by a few samples

    def observer(self, x: Subject) -> Observer:
        return Extreme(x.watched, self.sign)

    def observer_key(self, x: Subject) -> Hashable:
        return self.sign

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return self.sign * record.value

    def start(self, x: Subject) -> Tree:
        return x.filled(-self.sign * math.inf)

    def seen(self, x: Subject, record: Tree, at: ChainState, day: Scalar) -> Tree:
        value = x.value(at)
        return jnp.where(value > record if self.sign > 0 else value < record, value, record)

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return jnp.where(record == -self.sign * math.inf, jnp.nan, record)


class LocalPeak(Highest):
    in_stochastic = False

    def observer(self, x: Subject) -> Observer:
        return LastSummit(x.watched)

    def observer_key(self, x: Subject) -> Hashable:
        return type(self).__name__


class RunPeak(Highest):
    """Over the whole run. If its day is wanted too, one search finds both."""

    def _is_dated(self, x: Subject) -> bool:
        return Quantity("peak_day", x.name) in x.wanted

    def observer(self, x: Subject) -> Observer:
        return DatedExtreme(x.watched) if self._is_dated(x) else super().observer(x)

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return (DatedExtreme.peak(record, x.times.days) if self._is_dated(x) else record).value


class _Summit(NamedTuple):
    top: Array
    day: Array
    latest: Array
    is_start: Array  # nothing has surpassed the first value


class PeakDay(RunPeak):
    """Of equal summits it is the last, but a start that is never surpassed keeps the day."""

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return DatedExtreme.peak(record, x.times.days).day

    def start(self, x: Subject) -> _Summit:
        low = x.filled(-math.inf)
        return _Summit(low, x.filled(math.nan), low, jnp.ones(x.shape, bool))

    def seen(self, x: Subject, record: _Summit, at: ChainState, day: Scalar) -> _Summit:
        value = x.value(at)
        surpasses = value > record.top
        returns = (value == record.top) & (value > record.latest) & ~record.is_start
        return _Summit(
            jnp.where(surpasses, value, record.top),
            jnp.where(surpasses | returns, day, record.day),
            value,
            record.is_start & ~(surpasses & (record.top > -math.inf)),
        )

    def of_stochastic(self, x: Subject, record: _Summit, at: ChainState, steps: Scalar) -> Array:
        return record.day


class Onset(Update):
    searches = True

    def observer(self, x: Subject) -> Observer:
        return FirstDay(x.watched)

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return FirstDay.day(record)

    def start(self, x: Subject) -> Array:
        return x.filled(math.nan)

    def seen(self, x: Subject, record: Array, at: ChainState, day: Scalar) -> Array:
        return jnp.where((x.value(at) > 0) & jnp.isnan(record), day, record)

    def is_settled(self, record: Array) -> Array:
        return ~jnp.isnan(record).any()


class _Absence(NamedTuple):
    since: Scalar
    has_come: Scalar


class Extinction(Update):
    """The end of the first spell of infection. If there never is one, it is the first day."""

    in_ode = False

    def start(self, x: Subject) -> _Absence:
        return _Absence(x.filled(math.nan), jnp.array(False))

    def seen(self, x: Subject, record: _Absence, at: ChainState, day: Scalar) -> _Absence:
        is_there = anywhere([at.y[i] > 0 for i in x.equations.infected])
        since = jnp.where(~is_there & jnp.isnan(record.since), day, record.since)
        arrives = is_there & ~record.has_come
        return _Absence(jnp.where(arrives, jnp.nan, since), record.has_come | is_there)

    def is_settled(self, record: _Absence) -> Array:
        return record.has_come & ~jnp.isnan(record.since)

    def of_stochastic(self, x: Subject, record: _Absence, at: ChainState, steps: Scalar) -> Array:
        return record.since


class Steps(Update):
    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        assert sample.steps is not None
        return sample.steps

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return steps.astype(float)


class StepLength(Update):
    """The mean over the whole run, or over as much of it as other outputs need."""

    restarts = False

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        assert sample.steps is not None
        return (sample.t - x.times.first) / sample.steps

    def is_settled(self, record: Tree) -> bool:
        return True

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return (at.t - x.times.first) / jnp.maximum(steps.astype(float), 1)


class EffectiveNumber(Update):
    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        y = x.equations.split(sample.y[: x.equations.size])
        return r_effective(x.equations, x.p, sample.t, y)

    def of_stochastic(self, x: Subject, record: Tree, at: ChainState, steps: Scalar) -> Array:
        return r_effective(x.equations, x.p, at.t, at.y)


class Exponent(Update):
    in_stochastic = restarts = False
    needs_tangent = True

    def allows_series(self, x: Subject) -> bool:
        return False

    def observer(self, x: Subject) -> Observer:
        return Lyapunov(x.equations, jnp.asarray(x.times.burn_in), jnp.asarray(x.times.days))

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return Lyapunov.exponent(record)


class Tail(Update):
    """The state and the log of the infection at the ends of the last cycles, for `verdict_on`."""

    in_stochastic = restarts = False
    sees_depth = True

    def observer(self, x: Subject) -> Observer:
        equations, length, size = x.equations, cycle_length(x.equations), x.equations.size
        first, last = whole_cycles(x.times, length)

        def row(t: Scalar, y: State, _: Sequence[Tree]) -> list[Array]:
            if not follows_troughs(equations):
                return [jnp.append(y[:size], jnp.zeros_like(t))]
            infected = join([equations.packing.part(y, i) for i in equations.infected])
            return [jnp.append(y[:size], jnp.log(jnp.abs(infected).sum()) - y[-1])]

        return CycleEnds(length, first, last - TAIL + 1, TAIL, [size + 1], row)

    def of_ode(self, x: Subject, record: Tree, sample: OdeSample) -> Array:
        return record.columns[0]
