"""Each evaluator of a jaxpr against JAX itself, on one list of operations, and what each lacks."""

import math
import os
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends.compiled import assert_matches_jax, compiled_results
from jax import lax
from jax.scipy import special

import dengue_jax as dj
from dengue_jax._compiler.graph import Unsupported
from dengue_jax._compiler.lowering import lower
from dengue_jax._integrate.discontinuities.enclosures import Enclosure, Trait, Window
from dengue_jax._integrate.stochastic.rate_bounds import exceeds, rate_bounds
from dengue_jax._integrate.taylor.recurrence import Start
from dengue_jax._integrate.taylor.rules import NotSmooth
from dengue_jax._integrate.taylor.series import Tape
from dengue_jax._ir.intervals import Interval, point
from dengue_jax._ir.jaxprs import dependence
from dengue_jax._ir.primitives import MONOTONE
from dengue_jax._tracing import plain_jaxpr, precision

TABLE = np.array([0.3, 1.7, 0.9, 2.2, 0.1])
NEWER = "sinpi cospi asinpi acospi atanpi exp2m1 log2p1".split()  # than the oldest JAX
MATRIX = np.array([[1.0, -2.0, 0.5], [0.0, 1.5, -1.0], [2.0, 0.3, 0.7]])


@jax.jit
def remainder(x, speed):
    """Named as one of JAX's own is."""
    return jnp.sin(speed * x)


def halvings(x):
    return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] / 2, c[1] + 0.1), (x, 0.0))[1]


def whole(x, dtype=int):
    return jnp.floor(9 * x).astype(dtype)


def monotone(name):
    return lambda x: getattr(lax, name)(x + (name == "acosh"))


# Each takes three numbers between 0 and 1, and gives three.
SMOOTH = {
    **{name: monotone(name) for name in MONOTONE if hasattr(lax, name)},
    **{name: getattr(lax, name) for name in NEWER if hasattr(lax, name)},
    "tan": jnp.tan,
    "cosh": lambda x: jnp.cosh(x - 0.5),
    "powers": lambda x: (x - 0.5) ** 3 + x**-2 + x ** x[::-1] + jnp.square(x - 0.3),
    "tile": lambda x: jnp.tile(x, 2)[2:5],
    "prod": lambda x: x * jnp.prod(x - 0.4),
    "cumprod": lambda x: jnp.cumprod(x - 0.4),
    "diagonal": lambda x: jnp.diag(MATRIX * x),
    "cumsum": lambda x: lax.cumsum(x, reverse=True),
    "dot": lambda x: MATRIX @ x * (x @ x),
    "pad": lambda x: jnp.pad(x, 1, constant_values=0.4)[:3] + jnp.roll(x, 1),
    "gather with a fill": lambda x: x.at[np.array([1, 7, 2])].get(mode="fill", fill_value=4.0),
    "scatters": lambda x: x.at[0].set(0.2).at[np.array([1, 1, 8])].add(x).at[2].add(3.0),
    "transposing broadcast": lambda x: lax.broadcast_in_dim(MATRIX * x, (3, 3, 2), (1, 0))[0, :, 1],
    "a name of JAX's": lambda x: remainder(x, 15.0),
    "short scan": lambda x: lax.scan(lambda c, a: (c * a + 1, c), 0.5, x)[1],
    "checkpoint": jax.checkpoint(lambda x: x * x[0]),
    "scatter with a function": lambda x: x.at[1].apply(jnp.exp),
    "scatter-mul": lambda x: x.at[1].multiply(x[0]),
    "lgamma": special.gammaln,
    "igamma": lambda x: special.gammainc(2.5, 4 * x),
    "convolution": lambda x: jnp.convolve(x, TABLE[:2])[:3],
}
SWITCHING = {
    "guards": lambda x: jnp.maximum(x, 0.4) - jnp.clip(x, 0.3, 0.6) + jnp.abs(x - 0.5),
    "atan2": lambda x: jnp.arctan2(x - 0.5, x[::-1] - 0.4),
    "roundings": lambda x: jnp.round(7 * x) - jnp.ceil(3 * x) + jnp.sign(x - 0.5),
    "remainders": lambda x: (7 * x - 3) % 2 - lax.rem(7 * x - 3, 1.5),
    "moving modulus": lambda x: 2 % (x + 0.3),
    "extremes": lambda x: x.max() - lax.cummin(x) + jnp.argmax(x) - jnp.argmin(x),
    "sort": jnp.sort,
    "argsort": lambda x: jnp.argsort(x) * 1.0,
    "interp": lambda x: jnp.interp(x, np.linspace(0.1, 0.9, 5), TABLE),
    "interp under vmap": lambda x: jax.vmap(jnp.interp, (0, None, 1))(
        x, TABLE[:3].cumsum() / 4, MATRIX
    ),
    "table with a fill": lambda x: jnp.take(TABLE, whole(x), fill_value=9.0),
    "unsigned index": lambda x: jnp.asarray(TABLE)[whole(x, jnp.uint64) - 3],
    "narrow type": lambda x: (whole(x) * 40).astype(jnp.int8) * 1.0,
    "bitwise": lambda x: 1.0 * (whole(x) & 1) - (whole(x) ^ 5) + (whole(x) | 2) - (whole(x) >> 1),
    "logic": lambda x: 1.0 * ((x > 0.3) ^ (x[::-1] < 0.6)) - (x > 0.7).any() + jnp.isfinite(x),
    "moving write": lambda x: x.at[whole(x[0]) // 3].set(2.0) - x.at[whole(x) // 3].add(x - 0.5),
    "cond": lambda x: lax.cond(x[0] > 0.5, jnp.sin, jnp.negative, x),
    "softplus": lambda x: jax.nn.softplus(4 * x - 2) + jax.nn.relu(x - 0.5),
    "while under vmap": lambda x: jax.vmap(halvings)(x * np.array([3.0, 40.0, 500.0])),
}
OPERATIONS = SMOOTH | SWITCHING

_RARE = {"scatter with a function", "convolution"}
GAPS = {
    "compiler": {*_RARE, "erf_inv", "igamma"},  # JAX's own compiler takes these
    # Tsit5 takes these.
    "series": {*_RARE, "scatter-mul", "lgamma", "igamma", "argsort", "while under vmap"},
    "rate bounds": {*_RARE, "scatter-mul", "lgamma", "argsort", "while under vmap"},  # refused
    # Steps are then no longer than a day.
    "discontinuities": {*_RARE, "scatter-mul", "lgamma", "igamma", "argsort"}
    | {"while under vmap"},
}


def waves(t):
    return 0.5 + 0.4 * jnp.sin(t * np.array([0.3, 0.7, 1.1]) + np.array([0.0, 2.0, 4.0]))


def enclosure(function, t, width):
    time = Enclosure(t, Interval(t, t + width), point(1.0), degree=1.0, traits=Trait.TIME)
    return Window(width, 1.0).follow(jax.make_jaxpr(function)(t), [time], [True])[0]


def follows(evaluator, operation):
    def function(t):
        return operation(waves(t))

    def traced(t):
        if evaluator == "compiler":
            lower(plain_jaxpr(function, t)[0], has_fma=True, in_lanes=True)
        elif evaluator == "series":
            Start(jax.make_jaxpr(function)(t), t, t, []).recorded(Tape())
        elif evaluator == "rate bounds":
            rate_bounds(lambda t: [function(t)], t, t + 1)
        elif enclosure(function, t, t).unknown:
            raise NotSmooth

    try:
        jax.eval_shape(traced, np.float64(0))
    except (Unsupported, NotSmooth, dj.InputError):
        return False
    return True


@pytest.mark.parametrize("evaluator", GAPS)
def test_the_gaps_of_each_evaluator(evaluator):
    with precision():
        found = {name for name, f in OPERATIONS.items() if not follows(evaluator, f)}
    assert found == GAPS[evaluator]


def programs(evaluator, seed):
    """Functions of the waves, by the names of their operations.

    With seed 0, each operation alone. With others, random compositions of three.
    """
    names = [name for name in OPERATIONS if name not in GAPS[evaluator]]
    if not seed:
        return {(name,): OPERATIONS[name] for name in names}
    rng = np.random.default_rng(seed)
    chosen = map(tuple, rng.choice(names, (4, 3)).tolist())
    weights = rng.normal(size=(4, 2))

    def composed(names, weights, x):
        f, g, h = (OPERATIONS[name] for name in names)
        inner = weights[0] * f(x) + weights[1] * g(x[::-1]) * x
        return h(0.5 + 0.4 * jnp.sin(inner))

    return {x: partial(composed, x, w) for x, w in zip(chosen, weights, strict=True)}


def each_of(functions, t):
    x = waves(t)
    return [f(x) for f in functions.values()]


def stacked(functions):
    return lambda t: jnp.stack(each_of(functions, t))


def by_xla(function, *columns):
    with precision():
        return [np.asarray(jax.jit(jax.vmap(function))(*columns))]


def values_at(times, functions):
    """JAX's own, by function, then as `times`, and then the three numbers."""
    (values,) = by_xla(stacked(functions), times.ravel())
    return np.moveaxis(values, 1, 0).reshape(len(functions), *times.shape, 3)


def evaluated(evaluator, functions, *columns):
    """What `evaluator(functions, *row)` gives for each function, by function and then by row.

    Our compiler builds it far sooner than XLA, which gets only what ours lacks.
    """
    ours = {x: f for x, f in functions.items() if GAPS["compiler"].isdisjoint(x)}
    others = {x: f for x, f in functions.items() if x not in ours}
    found = {}
    for some, run in ((ours, compiled_results), (others, by_xla)):
        if some:
            (results,) = run(partial(evaluator, some), *columns)
            found |= zip(some, np.moveaxis(results, 1, 0), strict=True)
    return [found[x] for x in functions]


SEEDS = range(int(os.environ.get("DENGUE_JAX_RANDOM_MODELS", "1")) + 1)
TIMES = np.random.default_rng(0).uniform(0, 40, 60)


@pytest.mark.parametrize("seed", SEEDS)
def test_compiled_code_gives_what_jax_gives(seed):
    function = partial(each_of, programs("compiler", seed))
    assert_matches_jax(function, TIMES, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_series_have_the_derivatives_that_jax_gives(seed):
    functions, time = programs("series", seed), TIMES[[seed % 60]]

    def terms(functions, t):
        field = jax.make_jaxpr(lambda t: stacked(functions)(t).ravel())(t)
        return jnp.stack(
            [x.reshape(-1, 3) for x in Start(field, t, jnp.ones(()), []).unrolled(3)], 1
        )

    def derivatives(t):
        slope = jax.jacfwd(function := stacked(functions))
        return jnp.stack([function(t), slope(t), jax.jacfwd(slope)(t)], 1)

    with precision():
        expected = np.asarray(jax.jit(derivatives)(time[0]))
    series = evaluated(terms, functions, time)
    for names, (ours,), theirs in zip(functions, series, expected, strict=True):
        for k in range(3):
            if "extremes" in names and np.isnan(theirs[k]).any():
                continue  # XLA rounds a maximum and its operand apart, and so finds no slope
            found = ours[k] * math.factorial(k + 1)  # the terms are those of the integral
            np.testing.assert_allclose(found, theirs[k], 1e-9, 1e-11, err_msg=str(names))


@pytest.mark.parametrize("seed", SEEDS)
def test_rates_stay_within_their_bounds_which_close_in(seed):
    functions = programs("rate bounds", seed)
    starts, lengths = np.tile(TIMES, 3), np.repeat([4.0, 0.2, 1e-9], len(TIMES))

    def of_either_sign(functions, start, end):
        return jnp.stack(rate_bounds(lambda t: [(x := stacked(functions)(t)), -x], start, end), 1)

    bounds = evaluated(of_either_sign, functions, starts, starts + lengths)
    values = values_at(np.linspace(starts, starts + lengths, 101), functions)
    for names, bound, x in zip(functions, bounds, values, strict=True):
        excess = bound - np.stack([x.max(0), -x.min(0)], 1)
        assert excess.min() > -1e-10, names
        if "narrow type" not in names and "unsigned index" not in names:  # which wrap round
            assert np.median(excess[lengths == 1e-9]) < 1e-5, names


@pytest.mark.parametrize("seed", SEEDS)
def test_a_value_stays_in_its_enclosure_until_the_next_switch(seed):
    functions, width = programs("discontinuities", seed), 0.3

    def enclosures(functions, t):
        time = Enclosure(t, Interval(t, t + width), point(1.0), degree=1.0, traits=Trait.TIME)
        jaxpr = jax.make_jaxpr(partial(each_of, functions))(t)
        found = Window(width, 1.0).follow(jaxpr, [time], [True] * len(functions))
        ends = ((*x.range, *x.slope, jnp.min(x.clear)) for x in found)
        return jnp.array([[jnp.broadcast_to(x, (3,)) for x in each] for each in ends])

    steps = np.linspace(0, width, 31)
    values, later = values_at(np.add.outer(steps, TIMES), functions), steps[1:, None, None]
    for names, ends, x in zip(
        functions, evaluated(enclosures, functions, TIMES), values, strict=True
    ):
        low, high, fall, rise, clear = np.moveaxis(ends, 1, 0)
        mean_slope = (x[1:] - x[0]) / later
        beyond = np.max([low - x[1:], x[1:] - high, fall - mean_slope, mean_slope - rise], 0)
        is_reached = later < np.minimum(width, 0.999 * clear)
        assert (beyond[is_reached] < 1e-9).all(), names
        assert is_reached.any(), names


def test_no_dependence_is_missed():
    with precision():
        for name, operation in OPERATIONS.items():
            if name in ("transposing broadcast", "pad", "tile", "checkpoint", "cumsum"):
                function = jax.jit(lambda *x, f=operation: list(f(jnp.stack(x))))
                marks = dependence(jax.make_jaxpr(function)(0.2, 0.5, 0.8), [1, 2, 4])
                slopes = np.array(jax.jit(jax.jacfwd(function, (0, 1, 2)))(0.2, 0.5, 0.8))
                assert not ((slopes != 0) @ [1, 2, 4] & ~np.array(marks)).any(), name


def test_a_rate_above_its_bound_is_seen():
    with precision():
        bounds = [jnp.array([1.0, 2.0]), jnp.zeros(())]
        assert not exceeds([jnp.array([1 + 1e-15, 0.0]), jnp.zeros(())], bounds)
        assert exceeds([jnp.array([0.0, 2.001]), jnp.zeros(())], bounds)


def test_a_parameter_that_no_rule_knows_is_not_ignored():
    with precision():
        jaxpr = jax.make_jaxpr(jnp.cumsum)(np.ones(3)).eqns[0].params["jaxpr"]
    (equation,) = jaxpr.eqns
    changed = equation.replace(params=equation.params | {"exclusive": True})
    with pytest.raises(Unsupported, match="cumsum with exclusive"):
        lower(jaxpr.replace(jaxpr=jaxpr.jaxpr.replace(eqns=[changed])), has_fma=True, in_lanes=True)


def test_a_check_under_an_inner_vmap_is_left_to_jax():
    def checked(x):
        return jax.vmap(lambda x: eqx.error_if(x, x < 0, "negative"))(x)

    with precision(), pytest.raises(Unsupported, match="callback"):
        lower(plain_jaxpr(checked, np.ones(3))[0], has_fma=True, in_lanes=True)
