import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from backends.compiled import TARGETS, on_simd

RNG = np.random.default_rng(0)
SPECIAL = np.array(
    [0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, np.inf, -np.inf, np.nan, 5e-324, 1e308, -1e308]
)


def spread(largest, signed=True, smallest=1e-20):
    sizes = np.concatenate(
        [np.exp(RNG.uniform(np.log(smallest), np.log(largest), 400)), RNG.uniform(0, 3, 400)]
    )
    sizes = np.concatenate([sizes, RNG.uniform(0, largest, 200), [largest]])
    return sizes * RNG.choice([-1, 1], sizes.size) if signed else sizes


def ulps(got, exact_fn, *columns):
    with mpmath.workprec(120):
        exact = [exact_fn(*map(mpmath.mpf, row)) for row in zip(*columns, strict=True)]
        return np.array(
            [float(abs(g - e) / np.spacing(abs(float(e)))) for g, e in zip(got, exact, strict=True)]
        )


# function, exact value, arguments, the bound in units in the last place that the manual states
CASES = {
    "exp": (jnp.exp, mpmath.exp, np.append(spread(709.7), [-720, -744]), 2),
    "expm1": (jnp.expm1, mpmath.expm1, spread(709.7), 3),
    "exp2": (jax.lax.exp2, lambda x: 2**x, spread(1023), 2),
    "log": (jnp.log, mpmath.log, spread(1e308, False, 1e-322), 2),
    "log1p": (jnp.log1p, mpmath.log1p, np.append(spread(1e300, False), RNG.random(300) - 1), 2),
    "sin": (jnp.sin, mpmath.sin, np.concatenate([spread(1e6), spread(1e20)]), 4),
    "cos": (jnp.cos, mpmath.cos, np.concatenate([spread(1e6), spread(1e20)]), 4),
    "tan": (jnp.tan, mpmath.tan, spread(1e6), 6),
    "tanh": (jnp.tanh, mpmath.tanh, spread(30), 4),
    "logistic": (jax.nn.sigmoid, lambda x: 1 / (1 + mpmath.exp(-x)), spread(700), 4),
}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", CASES)
def test_error_bound(name, target):
    function, exact, x, bound = CASES[name]
    (got,) = on_simd(function, x, target=target)
    assert ulps(got, exact, x).max() <= bound


@pytest.mark.parametrize("target", TARGETS)
def test_power_error_grows_only_with_the_exponent(target):
    x = spread(1e300, False, 1e-300)
    y = RNG.uniform(-1, 1, x.size) * np.minimum(
        700 / np.abs(np.log(x)), RNG.choice([3, 200], x.size)
    )
    (got,) = on_simd(jnp.power, x, y, target=target)
    assert (ulps(got, mpmath.power, x, y) <= 3 + 1.5 * np.abs(y)).all()


@pytest.mark.parametrize("target", TARGETS)
def test_sine_beside_its_zeros(target):
    x = np.append(np.arange(1, 300), RNG.integers(300, 330_000, 700)) * np.pi
    with mpmath.workprec(120):
        exact = np.array([float(mpmath.sin(value)) for value in x])
    np.testing.assert_allclose(on_simd(jnp.sin, x, target=target)[0], exact, rtol=9e-16, atol=1e-29)


def assert_same_special_values(got, want):
    np.testing.assert_allclose(got, want, rtol=2e-15)
    number = ~np.isnan(want)
    np.testing.assert_array_equal(np.signbit(got[number]), np.signbit(want[number]))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", "exp expm1 log log1p sin cos tan tanh sqrt arctan floor".split())
def test_special_values(name, target):
    x = np.append(SPECIAL, [709.78, 709.79, 710.3, 711.0, -746.0])
    with np.errstate(all="ignore"):
        want = getattr(np, name)(x)
    assert_same_special_values(on_simd(getattr(jnp, name), x, target=target)[0], want)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", ["power", "fmod"])
def test_special_values_of_two_arguments(name, target):
    x, y = np.array(list(itertools.product(SPECIAL, repeat=2))).T
    with np.errstate(all="ignore"):
        want = getattr(np, name)(x, y)
    assert_same_special_values(on_simd(getattr(jnp, name), x, y, target=target)[0], want)


@pytest.mark.parametrize("target", TARGETS)
def test_remainder_is_exact(target):
    y = np.append(spread(1e3), np.full(200, 0.1))
    x = np.append(spread(1e18), 0.1 * np.arange(200))
    np.testing.assert_array_equal(on_simd(jnp.fmod, x, y, target=target)[0], np.fmod(x, y))


def test_nan_is_never_dropped():
    def function(x):
        return jnp.stack([0 * x, jnp.maximum(x, 1), jnp.minimum(1, x), jnp.clip(x, 0, 1), x - x])

    assert np.isnan(on_simd(function, np.array([np.nan]))[0]).all()
