"""The compiled functions of one point. A Jacobian's columns are points of their own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._analysis.averaging import average
from ..._analysis.compartments import off_zero, placed
from ..._analysis.disease_free import disease_free
from ..._analysis.endemic import endemic, whole_problem
from ..._analysis.invasion import above_guards, has_a_floor
from ..._analysis.spectra import NOTHING
from ..._integrate.loop import Solution, integrate
from ..._integrate.methods import Method
from ..._integrate.model_system import longest_step
from ..._integrate.system import Limits, System
from ..._integrate.watched import Reading
from ..._ir.jaxprs import dependence
from ..._linalg.flows import packing_of
from ..._model.dims import Packing, join
from ..._model.equations import Equations
from ..._model.event_schedule import Jump, carried_over, events_at
from ..._model.switching import jumps_on_state
from ..._outputs.peaks import Extreme
from ..._types import Arrays, Pieces, Shape, Tree, Values

_RTOL = 1e-10  # Newton's method amplifies this by the ratio of a lifetime to a segment
_MOST_STEPS = 100_000  # in one segment
_EMPTY = 1e-6  # of the largest compartment: the scale of the error in an empty one
_OF_A_FLOOR = 1e-3  # of a little infection, a day: what extrapolation leaves of a flow from none
_CANCELLING = 1e-4  # of what the terms of a derivative add over a period: the same for a signed one


class Row(NamedTuple):
    arrays: Array  # flat, in the order of `OfRow.arrays`
    numbers: Array  # in the order of `OfRow.numbers`
    at: Array  # the flat dynamic compartments, then the parameters in `OfRow.varied`
    direction: Array
    span: Array  # days


def observables_of(equations: Equations) -> list[str]:
    """Those that read no counter, which has no value on a branch."""
    counters = [int(i not in equations.dynamic) for i in range(len(equations.index))]
    marks = [0, *counters, *[0] * len(equations.model.params)]
    return [name for name, x in equations.observables.items() if not any(dependence(x, marks))]


@dataclass(frozen=True)
class OfRow:
    """One that takes no derivative has nothing `varied`, and so serves along any parameter."""

    differentiates: ClassVar[bool] = False

    equations: Equations
    arrays: tuple[tuple[str, Shape], ...]
    numbers: tuple[str, ...]
    varied: tuple[str, ...]
    method: Method
    max_step: float

    def split(self, x: Array) -> list[Array]:
        return packing_of(self.equations, self.equations.dynamic).split(x)

    def whole(self, p: Values, x: Arrays) -> list[Array]:
        return placed(x, self.equations.dynamic, self.equations.initial(p))

    def origin(self, p: Values) -> Array:
        """The day on which an orbit starts."""
        period = self.equations.period
        return self.equations.schedule(p).first_whole_period(period) if period else jnp.zeros(())

    def observed(self, p: Values, t: Array, x: Array, pieces: Pieces) -> Array:
        """The state, and then the observables."""
        y, names = self.whole(p, self.split(x)), observables_of(self.equations)
        return join([x, *(self.equations.observe(name, t, y, p, pieces) for name in names)])

    def state(self, at: Array) -> Array:
        return at[: len(at) - len(self.varied)]

    def inputs(self, row: Row, at: Array) -> Values:
        arrays = Packing(tuple(shape for _, shape in self.arrays)).split(row.arrays)
        names = *dict(self.arrays), *self.numbers, *self.varied
        values = *arrays, *row.numbers, *at[len(at) - len(self.varied) :]
        return self.equations.resolve(dict(zip(names, values, strict=True)))

    def mean_field(self, p: Values, x: Array) -> Array:
        """The vector field, averaged over the period if the equations have one."""
        slopes = average(
            self.equations,
            p,
            lambda t, pieces: self.field(p, t, self.split(x), pieces, at_rest=True),
        )
        return join(slopes)

    def dynamic(self, y: Arrays) -> list[Array]:
        return [y[i] for i in self.equations.dynamic]

    def field(
        self, p: Values, t: Array, x: Arrays, pieces: Pieces, *, at_rest: bool = False
    ) -> list[Array]:
        """As in R0, an absent infection is seen from above any floor, such as maximum(I, 1e-12).

        So is one `at_rest` beneath it. A trough of an orbit meets the floor, as a run does.
        """
        equations, y = self.equations, self.whole(p, x)
        if not has_a_floor(equations):
            return self._exactly_absent(x, self._slopes(p, t, y, pieces))
        infected = [y[i] for i in equations.infected]
        little = above_guards(equations, equations.initial(p))
        low = [abs(a) <= at_rest * level for a, level in zip(infected, little, strict=True)]

        def if_low(these: Arrays, others: Arrays) -> list[Array]:
            return list(map(jnp.where, low, these, others))

        def slopes(infected: Arrays) -> list[Array]:
            return self._slopes(p, t, placed(infected, equations.infected, y), pieces)

        none = list(map(jnp.zeros_like, infected))
        above, linear = jax.linearize(slopes, if_low(little, infected))
        without = list(map(jnp.subtract, above, linear(if_low(little, none))))
        least = _OF_A_FLOOR * join(little).max()
        for i, is_low in zip(map(equations.dynamic.index, equations.infected), low, strict=True):
            without[i] = jnp.where(is_low & (abs(without[i]) < least), 0, without[i])
        without = self._exactly_absent(x, without)
        return list(map(jnp.add, without, linear(if_low(infected, none))))

    def _slopes(self, p: Values, t: Array, y: Arrays, pieces: Pieces) -> list[Array]:
        equations = self.equations
        # Off zero, a corner such as maximum(I, 0) has the slope that an invasion meets.
        lifted = range(len(y)) if equations.edges is not None else equations.infected
        rates = equations.rates(t, placed(off_zero([y[i] for i in lifted]), lifted, y), p, pieces)
        return self.dynamic(equations.balance(equations.amounts(rates, y)))

    def _exactly_absent(self, x: Arrays, slopes: Arrays) -> list[Array]:
        """What is absent must stay so, since that is how branches are told apart."""
        if self.equations.edges is None and not self.equations.infected:
            return list(slopes)
        return [
            slope - jax.lax.stop_gradient(jnp.where((a == 0) & (abs(slope) < NOTHING), slope, 0))
            for a, slope in zip(x, slopes, strict=True)
        ]

    def solve(self, p: Values, row: Row, y: Array, *observers: Extreme) -> Solution:
        equations, schedule, field = (
            self.equations,
            self.equations.schedule(p),
            partial(self.field, p),
        )
        span = (self.origin(p) + row.span[0], self.origin(p) + row.span[1])

        def extra_scale(y: Array) -> Array:
            # The derivative of an empty compartment may switch on from zero in mid-step.
            scale = jnp.where(y == 0, _EMPTY * jnp.abs(y).max(), 0)
            if equations.edges is not None:
                return jax.lax.stop_gradient(scale)
            # A signed state may be the rounding error of larger terms, and is judged by those.
            t, uneven = span[0], 1 + jnp.arange(len(y)) ** 0.5
            slopes = jax.jvp(
                lambda y: join(field(t, self.split(y), schedule.pieces_at(t))), (y,), (uneven * y,)
            )[1]
            return jax.lax.stop_gradient(
                scale + _CANCELLING * (equations.period or 1) * jnp.abs(slopes)
            )

        def jump(own: Jump, t: Array, y: Arrays, pieces: Pieces) -> Arrays:
            return self.dynamic(own(t, self.whole(p, y), pieces))

        system = System(
            field,
            schedule,
            signed=equations.edges is None,
            shapes=packing_of(equations, equations.dynamic).shapes
            if equations.has_arrays
            else None,
            longest_step=longest_step(equations),
            extra_scale=extra_scale,
            events=carried_over(events_at(equations, p), jump),
            starts_after_events=True,
            jumps_on_state=jumps_on_state(equations.exact),
        )
        return integrate(
            system,
            y,
            span,
            self.method,
            Limits(_RTOL, 0.0, _MOST_STEPS, 1.0, self.max_step),
            observers,
        )


class Slopes(OfRow):
    """The vector field on day `span[0]`, and the initial state."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        p, t = self.inputs(row, row.at), row.span[0]
        slopes = self.field(
            p, t, self.split(self.state(row.at)), self.equations.schedule(p).pieces_at(t)
        )
        initial = self.dynamic(self.equations.initial(p))
        return (join(slopes), join(initial)), jnp.zeros((), int)


class Linearised(OfRow):
    """What `image` gives and the initial state, each with its derivative along `direction`."""

    differentiates = True

    def image(self, p: Values, row: Row, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        def both(at: Array) -> tuple[Array, Array]:
            p = self.inputs(row, at)
            image, status = self.image(p, row, self.state(at))
            return jnp.stack([image, join(self.dynamic(self.equations.initial(p)))]), status

        values, slopes, status = jax.jvp(both, (row.at,), (row.direction,), has_aux=True)
        return (values, slopes), status


class Field(Linearised):
    def image(self, p: Values, row: Row, x: Array) -> tuple[Array, Array]:
        return self.mean_field(p, x), jnp.zeros((), int)


class Curvature(OfRow):
    """The field's second derivative along the first two of three directions, and its third."""

    differentiates = True

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        def along(function: Callable[[Array], Array], i: int) -> Callable[[Array], Array]:
            return lambda at: jax.jvp(function, (at,), (row.direction[i],))[1]

        first = along(lambda at: self.mean_field(self.inputs(row, at), self.state(at)), 0)
        return jax.jvp(along(first, 1), (row.at,), (row.direction[2],)), jnp.zeros((), int)


class Segment(Linearised):
    """The state at the end of `span`."""

    def image(self, p: Values, row: Row, x: Array) -> tuple[Array, Array]:
        solution = self.solve(p, row, x)
        return solution.y, solution.status


class Passage(OfRow):
    """The state at the end of `span`."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        solution = self.solve(self.inputs(row, row.at), row, self.state(row.at))
        return solution.y, solution.status


class Extremes(OfRow):
    """The highest of what is `observed` over `span`, times the sign that fills `direction`."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        p, x = self.inputs(row, row.at), self.state(row.at)
        schedule = self.equations.schedule(p)

        def observed(t: Array, x: Array, pieces: Pieces) -> Array:
            return row.direction[0] * self.observed(p, t, x, pieces)

        size = len(observed(row.span[0], x, schedule.pieces_at(row.span[0])))
        reading = Reading(observed, slice(len(x)), size, schedule)
        solution = self.solve(p, row, x, Extreme(reading))
        return solution.records[0].value, solution.status


class AtOrigin(OfRow):
    """What is `observed` at the start of an orbit."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        p = self.inputs(row, row.at)
        t = self.origin(p)
        pieces = self.equations.schedule(p).pieces_at(t, "right")
        return self.observed(p, t, self.state(row.at), pieces), jnp.zeros((), int)


class OnAverage(OfRow):
    """The same at an equilibrium, averaged over the period if the equations have one."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        p, x = self.inputs(row, row.at), self.state(row.at)
        means = average(self.equations, p, lambda t, pieces: self.observed(p, t, x, pieces))
        return means, jnp.zeros((), int)


class SteadyState(OfRow):
    """A steady state near `at`. It is a guess, which is judged by Newton's method."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        problem = whole_problem(self.equations, self.inputs(row, row.at))
        y, found, reached = problem.solve(
            problem.packing.split(self.state(row.at)), jnp.array(True)
        )
        return jnp.where(found, join(y), join(reached)), jnp.zeros((), int)


class Endemic(OfRow):
    """The state that `equilibria` calls endemic, or NaN if there is none."""

    def __call__(self, row: Row) -> tuple[Tree, Array]:
        y, exists, status = endemic(self.equations, self.inputs(row, row.at), self.method)
        return jnp.where(exists & (status == 0), join(self.dynamic(y)), jnp.nan), status


class DiseaseFree(OfRow):
    def __call__(self, row: Row) -> tuple[Tree, Array]:
        y, _ = disease_free(self.equations, self.inputs(row, row.at))
        return join(self.dynamic(y)), jnp.zeros((), int)
