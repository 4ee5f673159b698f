import itertools
from functools import cache

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from backends.compiled import TARGETS, compiled_results, kernel_for, run, trace

each_target = pytest.mark.parametrize("target", TARGETS)
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])

# function, exact value, the bound in units in the last place that the manual states
BOUNDED = {
    "exp": (jnp.exp, mpmath.exp, 2),
    "expm1": (jnp.expm1, mpmath.expm1, 3),
    "exp2": (jax.lax.exp2, lambda x: 2**x, 2),
    "log": (jnp.log, mpmath.log, 2),
    "log1p": (jnp.log1p, mpmath.log1p, 2),
    "sin": (jnp.sin, mpmath.sin, 4),
    "cos": (jnp.cos, mpmath.cos, 4),
    "tan": (jnp.tan, mpmath.tan, 6),
    "tanh": (jnp.tanh, mpmath.tanh, 4),
    "logistic": (jax.nn.sigmoid, lambda x: 1 / (1 + mpmath.exp(-x)), 4),
    "erf": (jax.lax.erf, mpmath.erf, 3),
    "erfc": (jax.lax.erfc, mpmath.erfc, 6),
    "lgamma": (jax.lax.lgamma, lambda x: mpmath.loggamma(x).real, 8),
}


def everything(x, y):
    values = {name: function(x) for name, (function, _, _) in BOUNDED.items()}
    values |= {name: getattr(jnp, name)(x) for name in ("sqrt", "arctan", "floor")}
    return values | {"power": jnp.power(x, y), "fmod": jnp.fmod(x, y)}


@cache
def shared_kernel(target, dtype):
    x = np.ones(1, dtype)
    return kernel_for(trace(everything, x, x), target), sorted(jax.eval_shape(everything, 1.0, 1.0))


def computed(name, target, x, y=None):
    kernel, names = shared_kernel(target, x.dtype.type)
    result = run(kernel, x, x if y is None else y)[names.index(name)]
    assert result.dtype == x.dtype
    return result


def special(dtype):
    info = np.finfo(dtype)
    edges = [np.inf, -np.inf, np.nan, info.smallest_subnormal, 0.55 * info.max, -0.55 * info.max]
    return np.array([0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, *edges], dtype)


def spread(rng, largest, signed=True, smallest=1e-20):
    sizes = [np.exp(rng.uniform(np.log(smallest), np.log(largest), 400)), rng.uniform(0, 3, 400)]
    sizes = np.concatenate([*sizes, rng.uniform(0, largest, 200), [largest]])
    return sizes * rng.choice([-1, 1], sizes.size) if signed else sizes


def arguments(name, dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    largest, tiniest = 0.55 * float(info.max), 20 * float(info.smallest_subnormal)
    top, reduced = np.log(float(info.max)) - 0.08, 1e6 if dtype == np.float64 else 6e3
    parts = {
        "exp": [spread(rng, top), np.log(tiniest) + np.array([21, -2.5 * (dtype == np.float64)])],
        "expm1": [spread(rng, top)],
        "exp2": [spread(rng, info.maxexp - 1)],
        "log": [spread(rng, largest, False, tiniest)],
        "log1p": [spread(rng, largest, False), rng.uniform(-0.999999, 0, 300)],
        "sin": [spread(rng, reduced), spread(rng, 1e20)],
        "cos": [spread(rng, reduced), spread(rng, 1e20)],
        "tan": [spread(rng, reduced)],
        "tanh": [spread(rng, 30)],
        "logistic": [spread(rng, top - 9)],
        "erf": [spread(rng, 30)],
        "erfc": [spread(rng, np.sqrt(top) - 0.5)],
        "lgamma": [spread(rng, 1e30, False), spread(rng, 12, False), [-0.5, -7.3, 1, 2, 10.5]],
    }
    return np.concatenate(parts[name]).astype(dtype)


@cache
def exactly(exact_fn, dtype, *columns):
    """The nearest numbers, their last places, and what is left over in those units."""
    with mpmath.workprec(120):
        exact = np.array([exact_fn(*map(mpmath.mpf, row)) for row in zip(*columns, strict=True)])
        nearest = exact.astype(dtype)
        nearest, unit = nearest.astype(float), np.spacing(np.abs(nearest)).astype(float)
        return nearest, unit, ((exact - nearest) / unit).astype(float)


def ulps(got, exact_fn, *columns):
    nearest, unit, rest = exactly(exact_fn, got.dtype, *(tuple(x.tolist()) for x in columns))
    return np.abs((got - nearest) / unit - rest)


@each_target
@each_dtype
@pytest.mark.parametrize("name", BOUNDED)
def test_error_bound(name, dtype, target):
    (_, exact, bound), x = BOUNDED[name], arguments(name, dtype)
    assert ulps(computed(name, target, x), exact, x).max() <= bound


@each_target
@pytest.mark.parametrize(("dtype", "largest"), [(np.float64, 1e300), (np.float32, 1e36)])
def test_power_error_grows_only_with_the_exponent(dtype, largest, target):
    rng = np.random.default_rng(0)
    x = spread(rng, largest, False, 1 / largest).astype(dtype)
    reach = np.minimum((np.log(largest) + 4) / np.abs(np.log(x)), rng.choice([3, 200], x.size))
    y = (rng.uniform(-1, 1, x.size) * reach).astype(dtype)
    assert (ulps(computed("power", target, x, y), mpmath.power, x, y) <= 3 + 1.5 * abs(y)).all()


@each_target
@pytest.mark.parametrize(
    ("dtype", "turns", "floor"), [(np.float64, 330_000, 1e-29), (np.float32, 1900, 1e-14)]
)
def test_sine_beside_its_zeros(dtype, turns, floor, target):
    multiples = np.append(np.arange(1, 300), np.random.default_rng(0).integers(300, turns, 700))
    x = (multiples * np.pi).astype(dtype)
    with mpmath.workprec(120):
        exact = np.array([float(mpmath.sin(value)) for value in x.tolist()])
    np.testing.assert_allclose(computed("sin", target, x), exact, 4 * np.finfo(dtype).eps, floor)


def assert_same_special_values(got, want):
    np.testing.assert_allclose(got, want, rtol=9 * np.finfo(got.dtype).eps)
    number = ~np.isnan(want)
    np.testing.assert_array_equal(np.signbit(got[number]), np.signbit(want[number]))


@each_target
@each_dtype
@pytest.mark.parametrize("name", "exp expm1 log log1p sin cos tan tanh sqrt arctan floor".split())
def test_special_values(name, dtype, target):
    ends = {np.float64: [709.78, 709.79, 710.3, 711, -746], np.float32: [88.72, 88.73, 89.3, -105]}
    x = np.append(special(dtype), np.array(ends[dtype], dtype))
    with np.errstate(all="ignore"):
        want = getattr(np, name)(x)
    assert_same_special_values(computed(name, target, x), want)


@each_target
@each_dtype
@pytest.mark.parametrize("name", ["power", "fmod"])
def test_special_values_of_two_arguments(name, dtype, target):
    x, y = np.array(list(itertools.product(special(dtype), repeat=2))).T
    with np.errstate(all="ignore"):
        want = getattr(np, name)(x, y)
    assert_same_special_values(computed(name, target, x, y), want)


@each_target
@each_dtype
def test_remainder_is_exact(dtype, target):
    rng = np.random.default_rng(0)
    y = np.append(spread(rng, 1e3), np.full(200, 0.1)).astype(dtype)
    x = np.append(spread(rng, 1e18), 0.1 * np.arange(200)).astype(dtype)
    np.testing.assert_array_equal(computed("fmod", target, x, y), np.fmod(x, y))


@each_target
def test_nan_is_never_dropped(target):
    def function(x):
        return jnp.stack([0 * x, jnp.maximum(x, 1), jnp.minimum(1, x), jnp.clip(x, 0, 1), x - x])

    assert np.isnan(compiled_results(function, np.array([np.nan]), target=target)[0]).all()
