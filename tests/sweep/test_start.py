"""Runs that start on a later day, or on a date."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import dengue_jax as dj

tank = dj.Model(
    "tank",
    lambda t, y, p: [dj.birth("W", p.rain + p.tap, name="inflow")],
    compartments={"W": 0},
    params={"rain": 1.0, "tap": 0.0},
)
seasonal = tank.force(rain=dj.seasonal(0.5), tap=dj.pulse(-20, 130, 2.0))
OUTPUTS = ["W", "total_inflow", "mean_W"]


def filled(start, t):
    season = 0.5 * 365 / (2 * np.pi) * np.cos(2 * np.pi * np.array([start + 0 * t, t]) / 365)
    tap = 2 * (np.clip(t, -20, 110) - np.clip(start, -20, 110))
    return t - start + season[0] - season[1] + tap


@pytest.mark.parametrize(("start", "solver"), [(100.5, "auto"), (-30, "auto"), (-30, "kvaerno3")])
def test_a_run_begins_on_its_day(start, solver):
    run = dj.simulate(seasonal, start=start, days=30, burn_in=5, outputs=OUTPUTS, solver=solver)
    t = start + np.arange(5, 31)
    np.testing.assert_array_equal(run.time, t)
    np.testing.assert_allclose(run.W, filled(start, t), rtol=1e-5)
    assert run.total_inflow == pytest.approx(np.ptp(filled(start, t)), rel=1e-5)
    middles = t[0] + (np.arange(2500) + 0.5) / 100
    assert run.mean_W == pytest.approx(filled(start, middles).mean(), rel=1e-5)


@pytest.mark.parametrize(
    "date", ["2024-05-01", datetime.date(2024, 5, 1), pd.Timestamp("2024-05-01", tz="Asia/Bangkok")]
)
def test_a_date_counts_from_the_new_year(date):
    run = dj.simulate(seasonal, start=date, days=30, burn_in=5, outputs=OUTPUTS)
    assert list(run.indexes["time"]) == list(pd.date_range("2024-05-06", "2024-05-31"))
    np.testing.assert_allclose(run.W, filled(121, np.arange(126, 152)), rtol=1e-6)
    assert run.day_zero == "2024-01-01"


def test_dated_series_keep_to_their_dates(tmp_path):
    """One begins years before the other, which repeats, and has no 29 February."""
    rain = pd.Series(np.arange(900.0), pd.date_range("2022-03-10", periods=900))
    year = pd.date_range("2013-07-01", periods=365)
    tap = pd.Series(1000.0 * year.day, year)
    model = tank.force(tap=dj.series(tap, repeat=True), rain=dj.series(rain))
    dates = pd.date_range("2024-05-01", periods=4)
    options = {"start": dates[0], "days": 3, "t_eval": dates, "outputs": ["inflow", "peak_day_W"]}
    for _ in range(2):
        ds = dj.sweep(model, {"initial_W": [0]}, store=tmp_path / "dated.zarr", **options)
    assert list(ds.indexes["time"]) == list(dates)
    np.testing.assert_allclose(ds.inflow[0, 1:], rain[dates[:3]] + [1000, 2000, 3000])
    assert (
        pd.Timestamp(ds.peak_day_W.day_zero) + pd.Timedelta(days=ds.peak_day_W.values[0])
        == dates[3]
    )
    with pytest.raises(dj.InputError, match=r"start is 783\.0 there and 782\.0 here"):
        options["start"] = "2024-04-30"
        dj.sweep(
            model, {"initial_W": [0]}, store=tmp_path / "dated.zarr", **options | {"t_eval": None}
        )
    with pytest.raises(dj.InputError, match="covers days 0 to 900, but the run needs days -9 to"):
        dj.simulate(model, start="2022-03-01")


def test_a_function_takes_a_start():
    with jax.enable_x64(True):
        f = dj.function(seasonal, start="2023-04-11", days=30, outputs="final_W")
        value, slope = jax.value_and_grad(lambda x: f({"tap_level": x})["final_W"])(2.0)
    assert (value, slope) == pytest.approx((filled(100, 130), 10), rel=1e-6)


def test_an_outbreak_begins_on_the_first_day():
    flows = lambda t, y, p: [dj.infection("S", "I", p.beta * y.I / 1e4), dj.death("I", 0.2)]  # noqa: E731
    model = dj.Model(
        "school", flows, compartments={"S": 9999, "I": 1}, params={"beta": 0.4}, infected=["I"]
    ).force(beta=dj.seasonal(0.8))
    outputs = ["outbreak_probability", "outbreak_probability_by_day"]
    early, late = (
        dj.simulate(model, start=start, days=200, save_every=100, outputs=outputs)
        for start in (-100, 100)
    )
    np.testing.assert_allclose(late.outbreak_probability, early[outputs[1]][-1], rtol=1e-5)
    assert late.outbreak_probability > 2 * early.outbreak_probability


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "01/05/2024"}, "a date written as"),
        ({"start": "100"}, "a date written as"),
        ({"start": pd.NaT}, "start"),
        ({"start": np.nan}, "start"),
        ({"start": [1, 2]}, "start"),
        ({"start": ["2024-05-01", "2024-06-01"]}, "one date for all points"),
        ({"start": "2024-05-01", "t_eval": [0, 7]}, r"from day 121 to 486 \(2024-05-01"),
        ({"t_eval": pd.date_range("2024-05-01", periods=2)}, "needs a date as start"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(tank, **options)
