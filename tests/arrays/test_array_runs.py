"""Runs of a model with arrays, against SciPy and against the same model with scalar names."""

import numpy as np
import pytest
from arrays.places import BETA, I0, PLACES, TRAVEL, by_scipy, model, written_out
from numpy.testing import assert_allclose

import dengue_jax as dj


def test_series_keep_their_dims_and_match_scipy():
    ds = dj.simulate(model, days=120, save_every=10, rtol=1e-9)
    expected = by_scipy(ds.time.values)
    assert ds.I.dims == ("time", "strain", "place")
    assert ds.cases.dims == ("time", "place", "age", "strain")
    assert ds.share.dims == ("time", "place")
    assert ds.place.values.tolist() == PLACES
    assert ds.age.values.tolist() == [0, 1]
    for name in ("S", "I", "R", "ill", "share"):
        assert_allclose(ds[name], expected[name], rtol=1e-7, atol=1e-14)
    for name in ("cases", "arrivals"):
        assert_allclose(ds[name].cumsum("time"), expected[name], rtol=1e-7, atol=1e-14)


SUMMARISED = ["I", "share", "ill"]


@pytest.fixture(scope="module")
def summaries():
    kinds, times = ("final", "peak", "peak_day", "min", "mean"), np.linspace(5, 90, 85_001)
    outputs = [f"{kind}_{name}" for name in SUMMARISED for kind in kinds]
    ds = dj.simulate(model, days=90, burn_in=5, outputs=[*outputs, "total_cases"], rtol=1e-8)
    return ds, times, by_scipy(times)


@pytest.mark.parametrize("name", SUMMARISED)
def test_summaries_after_a_burn_in_match_scipy(name, summaries):
    ds, times, every = summaries
    x = every[name]
    assert_allclose(ds[f"final_{name}"], x[-1], rtol=1e-6)
    assert_allclose(ds[f"peak_{name}"], x.max(0), rtol=1e-6)
    assert_allclose(ds[f"peak_day_{name}"], times[x.argmax(0)], atol=2e-3)
    assert_allclose(ds[f"min_{name}"], x.min(0), rtol=1e-6)
    assert_allclose(ds[f"mean_{name}"], np.trapezoid(x, times, axis=0) / 85, rtol=1e-6)
    assert_allclose(ds.total_cases, every["cases"][-1] - every["cases"][0], rtol=1e-6)


def test_an_element_is_swept_like_a_scalar_of_the_written_out_model():
    rates, starts = [0.2, 0.6], [0.0, 0.01]
    grid = {"beta[south]": rates, "initial_I[b, east]": starts}
    ds = dj.sweep(model, grid, days=100, outputs=["total_cases"], rtol=1e-9)
    outputs = [f"total_cases{i}" for i in range(3)]
    grid = {"beta1": rates, "initial_I12": starts}
    plain = dj.sweep(written_out, grid, days=100, outputs=outputs, rtol=1e-9)
    assert ds["beta[south]"].values.tolist() == rates
    expected = np.stack([plain[name] for name in outputs], -1)
    assert_allclose(ds.total_cases.sum(["age", "strain"]), expected, rtol=1e-7)


def test_scenarios_are_whole_arrays_with_labels():
    scenarios = {"closed": np.eye(3), "open": TRAVEL}
    grid = {"travel": scenarios, "beta[north]": [0.3, 0.7]}
    ds = dj.sweep(model, grid, days=60, outputs=["final_I"], params={"beta": 0.4}, rtol=1e-9)
    for label, travel in scenarios.items():
        expected = by_scipy([60], np.array([0.7, 0.4, 0.4]), travel)["I"][0]
        assert_allclose(ds.final_I.sel(travel=label)[1], expected, rtol=1e-7)


def test_gradients_by_a_scalar_an_element_and_an_array():
    outputs = [
        "final_share_gradient_beta",
        "final_share_elasticity_beta",
        "final_share_gradient_gamma",
        "peak_ill_gradient_travel[north, south]",
        "final_R_gradient_initial_I",
    ]
    ds = dj.simulate(model, days=60, outputs=outputs, rtol=1e-9)
    times, h = np.linspace(0, 60, 30_001), 1e-6

    def slope(read, name, at, direction):
        up, down = (read(by_scipy(times, **{name: at + x * direction})) for x in (h, -h))
        return (up - down) / (2 * h)

    def share(run):
        return run["share"][-1]

    by_beta = np.stack([slope(share, "beta", BETA, row) for row in np.eye(3)], -1)
    assert ds.final_share_gradient_beta.dims == ("place", "place_2")
    assert_allclose(ds.final_share_gradient_beta, by_beta, rtol=1e-4)
    relative = by_beta * BETA / share(by_scipy(times))[:, None]
    assert_allclose(ds.final_share_elasticity_beta, relative, rtol=1e-4)
    assert_allclose(ds.final_share_gradient_gamma, slope(share, "gamma", 0.15, 1), rtol=1e-4)
    one = np.outer([1, 0, 0], [0, 1, 0])
    by_travel = slope(lambda run: run["ill"].max(), "travel", TRAVEL, one)
    assert_allclose(ds[outputs[3]], by_travel, rtol=1e-4)
    by_start = slope(lambda run: run["R"][-1], "start", I0, np.outer([0, 1], [0, 1, 0]))
    assert_allclose(ds[outputs[4]].sel(strain="b", place="south"), by_start, rtol=1e-4)


def test_long_run_outputs_under_forcing():
    forced = model.force(beta=dj.seasonal(0.3, period=50))
    outputs = ["strobe_I", "strobe_ill", "yearly_peak_share"]
    ds = dj.simulate(forced, days=150, outputs=outputs, rtol=1e-8)
    times = np.linspace(0, 150, 60_001)
    run = by_scipy(times, lambda t: BETA * (1 + 0.3 * np.sin(2 * np.pi * t / 50)))
    assert_allclose(ds.strobe_I, run["I"][20_000::20_000], rtol=1e-6)
    assert_allclose(ds.strobe_ill, run["ill"][20_000::20_000], rtol=1e-6)
    peaks = [run["share"][20_000 * i : 20_000 * (i + 1) + 1].max(0) for i in range(3)]
    assert_allclose(ds.yearly_peak_share, peaks, rtol=1e-6)
