"""A model at one parameter point, as a system for the stepping loop."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.flows import operator_of, transport_of
from .._linalg.operators import Transport
from .._model.dims import join
from .._model.equations import Equations, Schedule
from .._model.event_schedule import events_at
from .._model.forcing import YEAR, Seasonal
from .._model.roots import with_true_slope
from .._types import Arrays, Pieces, Scalars, Shape, Values
from .discontinuities.step_bounds import STEPS_PER_PERIOD
from .system import System
from .watched import Entry, Reading, Watched

DISCOUNTED = "discounted "  # before the name of an integrand


def model_system(
    equations: Equations,
    p: Values,
    flows: Sequence[str] = (),
    means: Sequence[str] = (),
    discount_fn: Callable[[Values, Array], Array] | None = None,
) -> System:
    """Its integrals are the amounts of the named `flows`, then the values of those in `means`.

    Observables come first in `means`. They are under error control, so the steps resolve them.
    """
    observables = [x for x in means if equations.is_observable(x.removeprefix(DISCOUNTED))]
    assert list(means[: len(observables)]) == observables

    def entries(names: Sequence[str]) -> int:
        return sum(map(math.prod, shapes_of(equations, names)))

    def weighted(names: Sequence[str], t: Array, value_fn: Callable[[str], Array]) -> list[Array]:
        return [
            discount_fn(p, t) * value_fn(name.removeprefix(DISCOUNTED))
            if discount_fn and name.startswith(DISCOUNTED)
            else value_fn(name)
            for name in names
        ]

    def counted(t: Array, amounts: Arrays) -> list[Array]:
        return weighted(flows, t, lambda name: equations.moved_by(name, amounts))

    def observed(t: Array, y: Arrays, pieces: Pieces) -> list[Array]:
        return weighted(means, t, lambda name: equations.observe(name, t, y, p, pieces))

    def gained(t: Array, states: Sequence[Arrays]) -> Array | None:
        if not any(equations.jumps_in(name.removeprefix(DISCOUNTED)) for name in flows):
            return None
        moved = weighted(flows, t, lambda name: equations.moved_by_events(name, states))
        return join([*moved, *map(jnp.zeros, shapes_of(equations, means))])

    def field(t: Array, y: Arrays, pieces: Pieces) -> Arrays:
        amounts = equations.amounts(equations.rates(t, y, p, pieces), y)
        if equations.has_roots:
            amounts = list(map(with_true_slope, amounts))
        return [*equations.balance(amounts), *counted(t, amounts), *observed(t, y, pieces)]

    def nonstandard_step(t: Array, h: Array, y: Scalars, pieces: Pieces) -> Scalars:
        old = y[: len(equations.index)]
        rates = equations.rates(t, old, p, pieces)
        new = _patankar_euler(equations, rates, old, h)
        amounts = equations.amounts(rates, new)
        for counter, gain in equations.counted(amounts).items():
            new[equations.index[counter]] += h * gain
        moved = [h * amount for amount in counted(t + h / 2, amounts)]
        changes = [h * x for x in equations.balance(amounts) if x.dtype == jnp.float32]
        ends = zip(observed(t, old, pieces), observed(t + h, new, pieces), strict=True)
        return [*new, *moved, *(h * (a + b) / 2 for a, b in ends), *changes]

    def integral_scale(t: Array, y: Array, pieces: Pieces) -> Array:
        """An observable such as S + I + R - 1 is mere rounding, so its terms set the scale."""
        y = y[: equations.size]
        uneven = 1 + np.sin(np.arange(len(y))).astype(y.dtype) / 2

        def values(y: Array) -> Array:
            return join(observed(t, equations.split(y), pieces)[: len(observables)])

        terms = jnp.abs(jax.jvp(values, (y,), (y * uneven,))[1])
        terms = lax.stop_gradient(jnp.where(jnp.isfinite(terms), terms, 0))
        return jnp.concatenate([jnp.zeros(entries(flows), y.dtype), terms])

    def transport(t: Array, y: Array, pieces: Pieces) -> Transport | None:
        rates = equations.rates(t, equations.split(y), p, pieces)
        return transport_of(equations, rates, range(len(equations.index)))

    shapes = shapes_of(equations, [*equations.index, *flows, *means])
    return System(
        field,
        equations.schedule(p),
        signed=equations.edges is None,
        never_negative=equations.edges is not None,
        integrals=entries([*flows, *means]),
        checked_integrals=entries([*flows, *observables]),
        longest_step=longest_step(equations),
        events=events_at(equations, p),
        gained=gained,
        nonstandard_step=nonstandard_step,
        shapes=shapes if any(shapes) else None,
        is_scenario=True,
        transport=transport,
        integral_scale=integral_scale if observables else None,
    )


def shapes_of(equations: Equations, integrands: Sequence[str]) -> tuple[Shape, ...]:
    return tuple(equations.shape_of(name.removeprefix(DISCOUNTED)) for name in integrands)


def watched(equations: Equations, p: Values, name: str) -> Watched:
    """A compartment or an observable, flattened, for observers to follow."""
    shape, schedule = equations.shape_of(name), equations.schedule(p)
    if name in equations.index:
        states = equations.packing.slices[equations.index[name]]
        if not shape:
            return Entry(states.start)
        return Reading(lambda t, y, pieces: y, states, math.prod(shape), Schedule())
    if (part := equations.part(name)) and part.base in equations.index:
        states, whole = (
            equations.packing.slices[equations.index[part.base]],
            equations.shape_of(part.base),
        )
        if all(isinstance(i, int) for i in part.index):
            return Entry(states.start + int(np.ravel_multi_index(np.array(part.index), whole)))

        def taken(t: Array, y: Array, pieces: Pieces) -> Array:
            return part.of(y.reshape(whole)).reshape(-1 if shape else ())

        return Reading(taken, states, math.prod(shape), Schedule())

    def function(t: Array, y: Array, pieces: Pieces) -> Array:
        value = with_true_slope(equations.observe(name, t, equations.split(y), p, pieces))
        return value.ravel() if shape else value

    return Reading(function, slice(equations.size), math.prod(shape), schedule, may_jump=True)


def longest_step(equations: Equations) -> float:
    """For `System.longest_step`: a share of the model's shortest season."""
    periods = [f.period for _, f in equations.forcings if isinstance(f, Seasonal)]
    if equations.reads_time:
        periods.append(equations.model.period or YEAR)
    return min(periods, default=math.inf) / STEPS_PER_PERIOD


def _patankar_euler(equations: Equations, rates: Arrays, y: Arrays, h: Array) -> list[Array]:
    """Rates and births at the old state, sources at the new one: positive for any step length."""
    right_side = list(y)
    for edge, rate in zip(equations.edges or (), rates, strict=True):
        if edge.source is None:
            right_side[equations.index[str(edge.target)]] += h * equations.arriving(edge, rate)
    solve = operator_of(equations, rates, join(y)).factorised(1.0, h).solve
    return equations.split(solve(join(right_side)))
