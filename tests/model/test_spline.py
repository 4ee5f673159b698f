"""dj.spline against SciPy's CubicSpline and its integrals."""

import jax
import numpy as np
import pytest
from problems import decay
from scipy.interpolate import CubicSpline

import dengue_jax as dj

KNOTS, VALUES = np.array([10.0, 25, 31, 60, 80]), np.array([0.02, 0.03, 0.028, 0.015, 0.02])
RING = CubicSpline([*KNOTS, 110], [*VALUES, VALUES[0]], bc_type="periodic")
seasonal = decay.force(k=dj.spline(KNOTS, VALUES, period=100))


def curve(model, days):
    def rate(t):
        return -model.vector_field(t, {"X": 1.0}, model.parameters())["X"]

    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(rate))(days))


@pytest.mark.parametrize("count", [2, 300])
@pytest.mark.parametrize("period", [None, 1000])
def test_it_is_scipys_spline(count, period):
    rng, days = np.random.default_rng(count), np.linspace(-1500, 2500, 4001)
    knots, values = np.sort(rng.uniform(0, 1000, count)), rng.normal(size=count)
    signed = dj.Model.from_vector_field(
        "signed", lambda t, y, p: {"X": -p.k * y.X}, compartments={"X": 1}, params={"k": 0}
    )
    found = curve(signed.force(k=dj.spline(knots, values, period=period, bounds=(-1e9, 1e9))), days)
    if period:
        exact = CubicSpline([*knots, knots[0] + period], [*values, values[0]], bc_type="periodic")
    else:
        exact, days = CubicSpline(knots, values), days.clip(knots[0], knots[-1])
    np.testing.assert_allclose(found, exact(days), atol=1e-8)


def test_it_stays_within_its_bounds_between_knots():
    spike, days = np.array([0, 0, 1, 0, 0.001]), np.arange(0, 100, 0.125)
    assert np.ptp(CubicSpline(KNOTS, spike)(days)) > 2
    for period in (None, 100):
        model = decay.force(k=dj.spline(KNOTS, spike, period=period, bounds=(0, 1)))
        found = curve(model, days)
        assert found.min() == 0 and found.max() == pytest.approx(1, abs=1e-15)
        np.testing.assert_allclose(found[(8 * KNOTS).astype(int)], spike, atol=1e-15)
    assert seasonal.params["k_values"].bounds[0] == 0


@pytest.mark.parametrize("values", [[0, 0.4, 0.5, 0.5, 0], [1, 0.6, 0.5, 0.5, 1]])
def test_an_end_may_lie_on_a_bound_and_keep_its_slope(values):
    model, days = decay.force(k=dj.spline(KNOTS, values, bounds=(0, 1))), np.arange(10.0, 81)
    np.testing.assert_allclose(curve(model, days), CubicSpline(KNOTS, values)(days), atol=1e-14)


def test_runs_thresholds_and_gradients():
    outputs = ["final_X", "final_X_gradient_k_values"]
    ds = dj.sweep(seasonal, {"k_values[31]": [0.028]}, days=230, outputs=outputs, rtol=1e-8)
    assert ds.final_X.item() == pytest.approx(np.exp(-RING.integrate(0, 230)), rel=1e-6)
    ones = np.vstack([np.eye(5), np.eye(5)[0]])
    effects = CubicSpline([*KNOTS, 110], ones, bc_type="periodic").integrate(0, 230)
    gradient = ds.final_X_gradient_k_values.squeeze()
    np.testing.assert_allclose(gradient, -effects * ds.final_X.item(), rtol=1e-5)
    np.testing.assert_array_equal(gradient["k_time"], KNOTS)


def test_an_array_has_a_curve_for_each_element_and_a_store_knows_the_knots(tmp_path):
    places = dj.Model(
        "places",
        lambda t, y, p: [dj.death("X", p.k)],
        compartments={"X": dj.Compartment(1, dims="place")},
        params={"k": dj.Parameter(0, dims="place")},
        dims={"place": ["north", "south"]},
    )

    def run(period):
        model = places.force(k=dj.spline(KNOTS, [VALUES, 2 * VALUES], period=period))
        options = {"days": 100, "outputs": "final_X", "store": tmp_path / "run.zarr"}
        return dj.sweep(model, {"initial_X[:]": [1]}, **options).final_X.values[0]

    np.testing.assert_allclose(run(100), np.exp(-RING.integrate(0, 100) * np.array([1, 2])), 1e-5)
    with pytest.raises(dj.InputError, match="k spline"):
        run(101)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"knots": [5], "values": [1]}, "2 to 5,000 days"),
        ({"knots": KNOTS[::-1]}, "60 follows 80"),
        ({"knots": KNOTS.astype(int).astype("M8[D]")}, "days, as numbers"),
        ({"values": VALUES[1:]}, "5 knots but 4 values"),
        ({"values": VALUES * np.nan}, "NaN"),
        ({"period": 70}, "Day 80 is day 10 again"),
        ({"bounds": (1, 0)}, "low < high"),
        ({"bounds": (0, 0.025)}, "k_values = 0.03 is out of range"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        decay.force(k=dj.spline(**{"knots": KNOTS, "values": VALUES} | arguments))
