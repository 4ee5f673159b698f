"""A model at one parameter point, as a system for the stepping loop."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .._model.equations import Equations
from .._model.forcing import YEAR, Seasonal
from .._model.roots import with_true_slope
from .._model.switching import sides, state_switches
from .._types import Pieces, Scalars, Values
from .foresight.pacing import STEPS_PER_PERIOD
from .sparse import Factorised, Matrix
from .system import System


def model_system(
    equations: Equations, p: Values, flows: Sequence[str] = (), means: Sequence[int] = ()
) -> System:
    """Its integrals are the amounts of the named `flows`, then the compartments in `means`."""

    def counted(amounts: Scalars) -> list[Array]:
        return [equations.total(amounts, lambda e, name=name: e.name == name) for name in flows]  # type: ignore[misc]

    def field(t: Array, y: Scalars, pieces: Pieces) -> Scalars:
        amounts = equations.amounts(equations.rates(t, y, p, pieces), y)
        if equations.has_roots:
            amounts = list(map(with_true_slope, amounts))
        return [*equations.balance(amounts), *counted(amounts), *(y[i] for i in means)]

    def nonstandard_step(t: Array, h: Array, y: Scalars, pieces: Pieces) -> Scalars:
        old = y[: len(equations.index)]
        rates = equations.rates(t, old, p, pieces)
        new = _patankar_euler(equations, rates, old, h)
        moved = [h * amount for amount in counted(equations.amounts(rates, new))]
        return [*new, *moved, *(h * (old[i] + new[i]) / 2 for i in means)]

    def sides_of(t: Array, y: Scalars, pieces: Pieces) -> Array:
        return sides(equations, p, t, y[: len(equations.index)], pieces)

    return System(
        field,
        equations.schedule(p),
        signed=equations.edges is None,
        never_negative=equations.edges is not None,
        sides=sides_of if state_switches(equations) else None,
        integrals=len(flows) + len(means),
        checked_integrals=len(flows),
        longest_step=longest_step(equations),
        nonstandard_step=nonstandard_step,
    )


def longest_step(equations: Equations) -> float:
    """For `System.longest_step`: a share of the model's shortest season."""
    periods = [f.period for _, f in equations.forcings if isinstance(f, Seasonal)]
    if equations.reads_time:
        periods.append(equations.model.period or YEAR)
    return min(periods, default=math.inf) / STEPS_PER_PERIOD


def _patankar_euler(equations: Equations, rates: Scalars, y: Scalars, h: Array) -> list[Array]:
    """Rates and births at the old state, sources at the new one: positive for any step length."""
    matrix: Matrix = {}
    right_side = list(y)
    for edge, rate in zip(equations.edges or (), rates, strict=True):
        if edge.source is None:
            right_side[equations.index[str(edge.target)]] += h * rate
            continue
        j = equations.index[edge.source]
        matrix[j, j] = matrix.get((j, j), jnp.zeros(())) - rate
        if edge.target is not None:
            i = equations.index[edge.target]
            matrix[i, j] = matrix.get((i, j), jnp.zeros(())) + rate
    return Factorised(matrix, len(y), 1.0, h).solve(right_side)
