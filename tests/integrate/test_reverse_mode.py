"""Gradients by many inputs, against closed forms, forward mode and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from backends.compiled import needs_opencl
from hypothesis import given, settings
from hypothesis import strategies as st
from reversing import gradient
from scipy import stats
from scipy.integrate import quad

import dengue_jax as dj
from dengue_jax._integrate.adjoint import replay

WEEKS = 7.0 * np.arange(12)
tank = dj.Model(
    "tank",
    lambda t, y, p: [dj.birth("X", p.rain), dj.death("X", p.k, name="spill")],
    compartments={"X": 10.0},
    params={"rain": 1.0, "k": 0.1},
)
weekly = tank.force(rain=dj.series(np.ones(12), WEEKS))


def left_on(day, k, starts=WEEKS, length=7):
    """What a unit of rain in each interval adds to the tank on that day."""
    since = np.maximum(np.subtract.outer(day, starts), 0)
    return (np.exp(-k * np.maximum(since - length, 0)) - np.exp(-k * since)) / k


def flows(t, y, p):
    careful = jnp.where(p.alarm < y.I, 0.9, 1)
    return [
        dj.infection("S", "I", p.beta * careful * y.I / 1e4, name="cases"),
        dj.transition("I", "R", p.gamma * jnp.where(t > p.day, 1.1, 1)),
        dj.transition("R", "S", 0.01 * jnp.minimum(y.R / 2000, 1)),
    ]


sir = dj.Model(
    "sir",
    flows,
    compartments={"S": 1e4, "I": 10, "R": 0},
    params={"beta": 0.5, "gamma": 0.2, "alarm": 200, "day": 33.3, "share": 0.2},
    observables={"force": lambda t, y, p: p.beta * y.I},
    infected="I",
)
eventful = sir.force(
    beta=dj.series(0.55 + 0.1 * np.sin(np.arange(13)), 10.0 * np.arange(13), interpolate=True),
    gamma=dj.pulse(15.5, 6, 0.3, every=41),
).with_events(
    dose=dj.event(lambda t, y, p: {"S": (1 - p.share) * y.S}, 12.5, 47, out_of={"spared": "S"}),
    fog=dj.event(
        lambda t, y, p: {"I": y.I * (1 - t / 200)},
        when=lambda t, y, p: y.R - 4 * p.alarm,
        out_of={"spared": "I"},
    ),
)


def assert_agree(found, expected, rtol):
    """Each entry, unless it is a thousandth of the largest."""
    scale = np.abs(expected) + 1e-3 * np.abs(expected).max(axis=-1, keepdims=True)
    np.testing.assert_array_less(np.abs(found - expected), rtol * scale)


@pytest.mark.parametrize("backend", ["simd", "vmap", pytest.param("opencl", marks=needs_opencl)])
def test_a_steady_state_whose_steps_are_huge_has_the_closed_form(backend):
    name = "final_X_gradient_rain_series"
    ds = dj.sweep(
        weekly, {"k": [0.1]}, days=84, outputs=[name, "steps"], backend=backend, rtol=1e-7
    )
    assert ds[name].dims == ("k", "rain_time") and ds.steps.item() < 20
    np.testing.assert_array_equal(ds.rain_time, WEEKS)
    np.testing.assert_allclose(ds[name][0], left_on(84, 0.1), rtol=1e-6)


def test_an_adjoint_that_is_stiff_where_the_run_is_not():
    name, rates = "final_X_gradient_rain_series", np.array([3, 1e5])
    points = dj.points({"k": rates, "initial_X": 1 / rates})
    ds = dj.sweep(weekly, points, days=84, outputs=[name, "steps"], rtol=1e-9)
    assert_agree(ds[name].values, np.array([left_on(84, k) for k in rates]), 1e-5)


def test_a_dated_series_has_its_gradient_along_dates_and_a_peak_that_ties_its_forward_one():
    dates = pd.date_range("2020-01-06", periods=12, freq="7D")
    model = tank.force(rain=dj.series(pd.Series(1.0, dates)))
    name = "peak_X_elasticity_rain_series"
    ds = dj.sweep(model, {"initial_X": [5, 10]}, start=dates[0], days=84, outputs=name)
    np.testing.assert_array_equal(ds.rain_time, dates)
    last = 10 - 5 * np.exp(-8.4)
    np.testing.assert_allclose(ds[name][0], left_on(84, 0.1) / last, rtol=1e-5)
    # At rest every moment ties, so more rain in any week makes that week's end the peak.
    np.testing.assert_allclose(ds[name][1], left_on(7, 0.1)[0] / 10, rtol=1e-5)


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_it_is_forward_modes_through_every_kind_of_jump(seed):
    rng = np.random.default_rng(seed)
    names = """beta_series beta_scale gamma gamma_start gamma_duration gamma_every gamma_level alarm
    day share dose_start dose_every initial_S initial_I""".split()
    defaults = {name: eventful.params[name].default for name in names[1:-2]}
    grid = {name: x * rng.uniform(0.85, 1.15, 5) for name, x in defaults.items()}
    outputs = ["total_cases", "cases", "force", "peak_force", "min_S", "mean_R", "final_I"]
    outputs += ["spared", "discounted_spared"]
    options = {"outputs": outputs, "days": 120, "burn_in": 9, "save_every": 7}
    found, status = gradient(eventful, grid, names, rtol=1e-8, **options)
    expected, _ = gradient(eventful, grid, names, forward=True, rtol=1e-11, **options)
    assert not status.any()
    assert_agree(found, expected, 1e-5)


def test_a_run_of_many_segments_through_a_deep_trough(monkeypatch):
    """With short tapes and few checkpoints it needs five levels of them."""
    monkeypatch.setattr(replay, "TAPE", 0)
    monkeypatch.setattr(replay, "CHECKPOINTS", 0)
    growth = dj.Model(
        "growth",
        lambda t, y, p: [dj.birth("I", p.b * y.I), dj.death("I", 1.0)],
        compartments={"I": 1.0},
        params={"b": 0.0},
        infected="I",
    ).force(b=dj.series(np.repeat([0.5, 1.5], 2000), np.arange(4000.0)))
    found, status = gradient(
        growth, {"b_scale": [1, 1.001]}, ["b_series"], days=4000, outputs="final_I", rtol=1e-9
    )
    assert not status.any()
    # The loss is 1.5 arcsinh(I), and I = exp(scale * sum(b) - days) falls to 1e-434 on the way.
    final = np.exp([[0], [4]])
    expected = 1.5 * final / np.hypot(1, final) * [[1], [1.001]] * np.ones(4000)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_arrays_a_spline_by_place_and_campaigns_match_finite_differences():
    mixing = np.array([[0.9, 0.1], [0.2, 0.8]])
    towns = dj.Model(
        "towns",
        lambda t, y, p: [
            dj.infection("S", "I", p.beta * (mixing @ y.I) / 1e4, name="cases"),
            dj.death("I", p.gamma),
        ],
        dims={"place": ["north", "south"]},
        compartments={k: dj.Compartment(x, dims="place") for k, x in {"S": 1e4, "I": 9}.items()},
        params={"beta": dj.Parameter(0.4, dims="place"), "gamma": 0.2},
    )
    values = np.array([[0.5, 0.4, 0.6, 0.5], [0.4, 0.45, 0.35, 0.5]])
    fog = dj.event(
        lambda t, y, p: {"I": 0.7 * y.I}, when=lambda t, y, p: y.I - 100, delay=2, every=5, count=2
    )
    model = towns.force(beta=dj.spline([0, 20, 40, 60], values)).with_events(fog=fog)
    name, options = "total_cases_gradient_beta_values", {"days": 60, "rtol": 1e-11}
    found = dj.simulate(model, outputs=name, **options)[name]
    assert found.dims == ("place", "place_2", "beta_time")
    steps = 1e-6 * np.eye(8).reshape(8, 2, 4)
    with jax.enable_x64(True):
        f = jax.vmap(dj.function(model, outputs="total_cases", **options))
        up, down = (f({"beta_values": values + x})["total_cases"] for x in (steps, -steps))
        assert_agree(found.values.reshape(2, 8), np.transpose(up - down) / 2e-6, 1e-4)


def test_one_series_for_all_places_and_a_chain_that_is_empty():
    """With a result of zero, nothing sets a scale for the adjoint's errors."""
    queues = dj.Model(
        "queues",
        lambda t, y, p: [dj.birth("X", p.rain), dj.transition("X", None, 0.05, name="spill")],
        dims={"place": 2},
        compartments={"X": dj.Compartment(0, dims="place", stages=9)},
        params={"rain": dj.Parameter(0, dims="place")},
    ).force(rain=dj.series(np.zeros(12), WEEKS))
    found, status = gradient(queues, {}, ["rain_series"], days=84, outputs="total_spill[sum]")
    stay = stats.gamma(9, scale=20 / 9)
    expected = [2 * 1.5 * quad(stay.cdf, 77 - x, 84 - x)[0] for x in WEEKS]
    assert not status.any()
    np.testing.assert_allclose(found[0], expected, rtol=1e-5)


def test_an_effect_far_below_the_results_tolerance_keeps_its_digits():
    options = {"outputs": "final_S_h", "params": {"I0": 1e-3, "beta": 0.1, "mu_h": 0}}
    both = (
        gradient(dj.models.sei_asei, {}, ["beta", "c_m", "c_a", "mu_m"], forward=x, **options)[0]
        for x in (False, True)
    )
    np.testing.assert_allclose(*both, rtol=1e-4)


def test_a_slope_that_only_forward_mode_can_take_is_taken_so():
    def guarded(t, y, p):
        return [dj.birth("X", p.rain * jnp.where(y.Z > 0, 1 / y.Z, 1)), dj.death("Z", p.k)]

    model = dj.Model("guarded", guarded, compartments={"X": 0, "Z": 0}, params={"rain": 1, "k": 0})
    model = model.force(rain=dj.series(np.ones(12), WEEKS), k=dj.seasonal(0.1))
    outputs = ["final_X_gradient_rain_series", "final_X_gradient_k"]
    ds = dj.sweep(model, {"initial_Z": [0, 2]}, days=84, outputs=outputs)
    np.testing.assert_allclose(ds[outputs[0]], [[7], [3.5]] * np.ones(12), rtol=1e-6)
    assert ds[outputs[1]][0] == 0 and not ds.status.any()


TIMES = 14.0 * np.arange(7)
SLOPES = left_on(TIMES, 0.1)
RAIN = 1 + np.sin(WEEKS) / 2


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def saved():
    with jax.enable_x64(True):
        f = dj.function(weekly, outputs=["X", "steps"], days=84, save_every=14, rtol=1e-9)
    np.testing.assert_array_equal(f.coords["rain_time"], WEEKS)
    return lambda rain: f({"rain_series": rain})["X"]


def test_a_loss_over_many_times_is_one_pass_and_has_second_derivatives(saved, float64):
    def loss(rain):
        return jnp.sum(saved(rain) ** 2) / 2

    rain, x = RAIN, 10 * np.exp(-0.1 * TIMES) + SLOPES @ RAIN
    slopes = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(slopes(rain), x @ SLOPES, rtol=1e-7)
    assert slopes.lower(rain).as_text().count("custom_call") == 2  # the values, and the pass
    bend = jax.jvp(jax.grad(loss), (rain,), (np.ones(12),))[1]
    np.testing.assert_allclose(bend, SLOPES.T @ SLOPES.sum(1), rtol=1e-5)


def test_jacobians_either_way(saved, float64):
    for jacobian in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jacobian(saved)(RAIN), SLOPES, atol=1e-7)


def test_a_failed_point_spoils_only_a_loss_that_counts_it(saved, float64):
    def loss(rain, add):
        return add(jax.vmap(saved)(rain + offsets)[:, -1])

    offsets = jnp.array([[0], [jnp.nan]])
    found = jax.grad(loss)(RAIN, jnp.nansum)
    np.testing.assert_allclose(found, SLOPES[-1], rtol=1e-7)
    assert np.isnan(jax.grad(loss)(RAIN, jnp.sum)).all()
