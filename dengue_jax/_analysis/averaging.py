"""Average something over one period of the forcing."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.equations import Equations
from .._model.forcing import YEAR, Seasonal
from .._model.jaxprs import dependence
from .._solve.lanes import if_any, where
from .._types import Pieces, Values

Tree = TypeVar("Tree")

# Equally spaced samples are exact for sines and cosines below this harmonic, and a prime number
# of them cannot be fooled by a monthly or weekly cycle.
_SAMPLES = 17
_MOST_JUMPS = 800  # in a year
_POLYNOMIAL = {"add", "sub", "mul", "neg", "square", "sin", "cos", "convert_element_type"}


def average(equations: Equations, p: Values, function: Callable[[Array, Pieces], Tree]) -> Tree:
    """The mean of `function(t, pieces)`. It can be differentiated in either mode."""
    schedule, period = equations.schedule(p), equations.period
    if period is None:
        return function(jnp.zeros(()), schedule.pieces_at(jnp.zeros(())))
    start = schedule.first_whole_period(period)
    pieces = schedule.pieces_at(start)
    function = jax.jit(function)
    total = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, start, pieces)
    )

    def added(total: Tree, weight: Any, t: Array, pieces: Pieces) -> Tree:
        return jax.tree.map(lambda a, b: a + weight * b, total, function(t, pieces))

    if _is_sum_of_sines(equations):
        times = np.arange(_SAMPLES) * period / _SAMPLES
        step = jax.checkpoint(lambda total, t: (added(total, 1 / _SAMPLES, t, pieces), None))
        return lax.scan(step, total, jnp.asarray(times))[0]

    # Otherwise two Gauss points in each panel. Panels are at most a day long and end at every
    # jump; they also end on whole days, where users' own `where(t < ...)` tends to switch.
    per_day = math.ceil(YEAR / period)
    end = start + period

    def panel(state: tuple[Array, Pieces, Tree]) -> tuple[Array, Pieces, Tree]:
        t, pieces, total = state
        edge = jnp.minimum((jnp.floor(t * per_day + 1e-6) + 1) / per_day, end)
        jump, following = schedule.next_jump(t, pieces)
        stop, after = where(jump < edge, (jump, following), (edge, pieces))
        for node in (0.5 - 3**-0.5 / 2, 0.5 + 3**-0.5 / 2):
            total = added(total, (stop - t) / (2 * period), t + node * (stop - t), pieces)
        return stop, after, total

    @jax.checkpoint
    def unless_done(state: Any, _: None) -> tuple[Any, None]:
        return if_any(state[0] < end, lambda s: where(s[0] < end, panel(s), s), state), None

    panels = math.ceil(period * per_day) + 1
    panels += _MOST_JUMPS * math.ceil(period / YEAR) * schedule.has_jumps
    (t, _, total), _ = lax.scan(unless_done, (start, pieces, total), length=panels)
    return jax.tree.map(lambda x: jnp.where(t < end, jnp.nan, x), total)


def _is_sum_of_sines(equations: Equations) -> bool:
    own_periods = {f.period if isinstance(f, Seasonal) else None for _, f in equations.forcings}
    if equations.reads_time:
        own_periods.add(equations.model.period)
    verdicts = [own_periods == {equations.period}]
    marks = equations.time_marks()
    marks[1:] = [2 * mark for mark in marks[1:]]

    def visit(equation: Any, operands: list[int]) -> None:
        name = equation.primitive.name
        if name in ("sin", "cos"):
            verdicts.append(operands[0] < 2)
        elif any(operands) and name not in _POLYNOMIAL:
            small_power = name == "integer_pow" and 0 <= equation.params["y"] <= 4
            verdicts.append(small_power or (name == "div" and not operands[1]))

    dependence(equations.jaxpr, marks, visit)
    return all(verdicts)
