"""Each evaluator of a jaxpr against JAX itself, on one list of operations, and what each lacks."""

import math
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends.compiled import assert_matches_jax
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
    """With seed 0, each operation alone. With others, random compositions of three."""
    names = [name for name in OPERATIONS if name not in GAPS[evaluator]]
    if not seed:
        return names, lambda t: [OPERATIONS[name](waves(t)) for name in names]
    rng = np.random.default_rng(seed)
    chosen = rng.choice(names, (4, 3)).tolist()
    weights = rng.normal(size=(4, 2))

    def composed(t, names, weights):
        f, g, h = (OPERATIONS[name] for name in names)
        inner = weights[0] * f(waves(t)) + weights[1] * g(waves(t)[::-1]) * waves(t)
        return h(0.5 + 0.4 * jnp.sin(inner))

    return chosen, lambda t: [composed(t, *each) for each in zip(chosen, weights, strict=True)]


SEEDS = range(int(os.environ.get("DENGUE_JAX_RANDOM_MODELS", "1")) + 1)
TIMES = np.random.default_rng(0).uniform(0, 40, 60)


@pytest.mark.parametrize("seed", SEEDS)
def test_compiled_code_gives_what_jax_gives(seed):
    assert_matches_jax(programs("compiler", seed)[1], TIMES, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_series_have_the_derivatives_that_jax_gives(seed):
    names, function = programs("series", seed)

    def stacked(t):
        return jnp.concatenate(function(t))

    def both(t):
        ours = Start(jax.make_jaxpr(stacked)(t), t, jnp.ones(()), []).unrolled(3)
        slope = jax.jacfwd(stacked)
        return jnp.stack(ours), jnp.stack([stacked(t), slope(t), jax.jacfwd(slope)(t)])

    with precision():
        ours, expected = (np.array(x).reshape(3, -1, 3) for x in jax.jit(both)(TIMES[seed % 60]))
    for k, i in np.ndindex(3, len(names)):
        if "extremes" in names[i] and np.isnan(expected[k, i]).any():
            continue  # XLA rounds a maximum and its operand apart, and so finds no slope
        found = ours[k, i] * math.factorial(k + 1)  # the terms are those of the integral
        np.testing.assert_allclose(found, expected[k, i], 1e-9, 1e-11, err_msg=str(names[i]))


@pytest.mark.parametrize("seed", SEEDS)
def test_rates_stay_within_their_bounds_which_close_in(seed):
    names, function = programs("rate bounds", seed)

    def either_sign(t):
        return [(x := jnp.stack(function(t))), -x]

    def excess(start, length):
        values = jax.vmap(either_sign)(start + length * jnp.linspace(0, 1, 101))
        bounds = rate_bounds(either_sign, start, start + length)
        return jnp.stack([bound - x.max(0) for bound, x in zip(bounds, values, strict=True)], 1)

    with precision():
        check = jax.jit(jax.vmap(excess, (0, None)))
        wide, near, narrow = (np.asarray(check(TIMES, length)) for length in (4.0, 0.2, 1e-9))
    for i, name in enumerate(names):
        assert min(wide[:, i].min(), near[:, i].min(), narrow[:, i].min()) > -1e-10, name
        if "narrow type" not in name and "unsigned index" not in name:  # which wrap round
            assert np.median(narrow[:, i]) < 1e-5, name


@pytest.mark.parametrize("seed", SEEDS)
def test_a_value_stays_in_its_enclosure_until_the_next_switch(seed):
    names, function = programs("discontinuities", seed)

    def outside(t, width=0.3):
        time = Enclosure(t, Interval(t, t + width), point(1.0), degree=1.0, traits=Trait.TIME)
        found = Window(width, 1.0).follow(jax.make_jaxpr(function)(t), [time], [True] * len(names))
        reach = jnp.stack([jnp.minimum(width, 0.999 * jnp.min(x.clear)) for x in found])
        steps = width * jnp.linspace(0, 1, 31)
        values = jnp.stack(jax.vmap(function)(t + steps), 1)
        low, high, fall, rise = (
            jnp.stack([jnp.broadcast_to(end, (3,)) for end in ends])
            for ends in zip(*((*x.range, *x.slope) for x in found), strict=True)
        )
        mean_slope = (values[1:] - values[0]) / steps[1:, None, None]
        beyond = [low - values[1:], values[1:] - high, fall - mean_slope, mean_slope - rise]
        return jnp.where((steps[1:, None] < reach)[..., None], jnp.stack(beyond), 0).max((0, 1, 3))

    with precision():
        worst = np.asarray(jax.jit(jax.vmap(outside))(TIMES)).max(0)
    assert [name for name, x in zip(names, worst, strict=True) if not x < 1e-9] == []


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
