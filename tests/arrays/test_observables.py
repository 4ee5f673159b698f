"""Observables of a scalar model, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dengue_jax as dj

decay = dj.Model(
    "decay",
    lambda t, y, p: [dj.transition("X", "Y", p.k)],
    compartments={"X": 1, "Y": 0},
    params={"k": 0.1},
    observables={
        "product": dj.Observable(lambda t, y, p: y.X * y.Y, "1", "both at once"),
        "drift": lambda t, y, p: y.X + y.Y - 1,
        "over": lambda t, y, p: (y.Y > 0.5) * 1.0,
        "flash": lambda t, y, p: jnp.exp(-(((t - 31.3) / 0.05) ** 2)),
        "ratio": lambda t, y, p: (1 - y.X) / y.Y,
    },
)


@pytest.fixture(scope="module")
def run():
    outputs = ["peak_product", "peak_day_product", "mean_product", "product", "ratio", "steps"]
    outputs += ["mean_drift", "peak_over", "mean_over", "peak_flash", "mean_flash"]
    return dj.simulate(decay, days=50, outputs=outputs, rtol=1e-8)


def test_a_peak_between_steps(run):
    x = np.exp(-5)
    assert_allclose(run.peak_product, 0.25, rtol=1e-8)
    assert_allclose(run.peak_day_product, 10 * np.log(2), rtol=1e-6)
    assert_allclose(run.mean_product, ((1 - x) - (1 - x**2) / 2) / 5, rtol=1e-7)
    assert run["product"].attrs == {"long_name": "both at once", "units": "1"}


def test_one_that_jumps_or_is_brief_is_resolved(run):
    assert run.peak_over == 1
    assert_allclose(run.mean_over, 1 - 10 * np.log(2) / 50, rtol=1e-6)
    assert_allclose(run.peak_flash, 1, rtol=1e-6)
    assert_allclose(run.mean_flash, 0.05 * np.sqrt(np.pi) / 50, rtol=1e-6)


def test_rounding_noise_and_an_undefined_moment_do_not_fail_the_run(run):
    assert run.status == 0
    assert abs(run.mean_drift) < 1e-14
    assert np.isnan(run.ratio[0])
    assert_allclose(run.ratio[1:], 1, rtol=1e-9)


def test_an_observable_at_a_steady_state_and_its_gradient():
    model = dj.Model(
        "sis",
        lambda t, y, p: [dj.infection("S", "I", p.beta * y.I), dj.transition("I", "S", 0.1)],
        compartments={"S": 0.99, "I": 0.01},
        params={"beta": 0.4},
        infected=["I"],
        observables={"force": lambda t, y, p: p.beta * y.I},
    )
    outputs = ["endemic_force", "endemic_force_gradient_beta", "endemic_I_gradient_beta"]
    ds = dj.simulate(model, outputs=outputs)
    assert_allclose(ds.endemic_force, 0.3, rtol=1e-8)
    assert_allclose(ds[outputs[1]], 0.75 + 0.4 * ds[outputs[2]], rtol=1e-8)
