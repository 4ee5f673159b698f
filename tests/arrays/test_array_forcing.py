"""A forcing for each place, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dengue_jax as dj

rain = dj.Model(
    "rain",
    lambda t, y, p: [dj.birth("W", p.r)],
    dims={"place": ["a", "b"], "age": 3},
    compartments={"W": dj.Compartment(0, dims=("place", "age"))},
    params={"r": dj.Parameter(1, bounds=(0, 50), dims=("place", "age")), "k": 1},
    observables={"now": lambda t, y, p: p.r[:, 0]},
)
# Out of order, with a place that the model lacks.
TABLE = pd.DataFrame(
    {"b": [1.0, 2, 3, 4], "z": 9.0, "a": [10.0, 0, 20, 5]}, pd.date_range("2020-01-01", periods=4)
)


def test_each_place_follows_its_own_series():
    array = xr.DataArray(TABLE, dims=("time", "place")).T
    forms = [TABLE, array, TABLE[["a", "b"]].to_numpy()[:, :, None]]
    first, *others = (rain.force(r=dj.series(values)) for values in forms)
    ds = dj.simulate(first, days=4, t_eval=[0.5, 2.5, 4], outputs=["W", "peak_now", "min_now"])
    assert_allclose(ds.W.sel(age=2), [[5, 0.5], [20, 4.5], [35, 10]], rtol=1e-12)
    assert ds.peak_now.values.tolist() == [20, 4]
    assert ds.min_now.values.tolist() == [0, 1]
    for other in others:
        assert (other._forcings[0][1].values == first._forcings[0][1].values).all()


def test_places_with_unlike_gaps_keep_their_own_lines():
    days = np.array([0, 100, 200, 300])
    table = pd.DataFrame({"a": [np.nan, 2, 6, 4], "b": [1, np.nan, 3, 8]}, days)
    forced = rain.force(r=dj.series(table, interpolate=True, repeat=True, max_gap=365))
    ds = dj.simulate(forced, days=800, save_every=7, outputs=["now"])
    for place, column in table.items():
        expected = np.interp(ds.time, column.dropna().index, column.dropna(), period=365)
        assert_allclose(ds.now.sel(place=place), expected, rtol=1e-12)


def test_a_season_and_a_pulse_may_differ_by_place():
    swing = pd.Series({"b": 0.5, "a": 0.1})
    forced = rain.force(r=dj.seasonal(swing, period=40)).force(r=dj.pulse(20, 5, {"a": 0, "b": 3}))
    ds = dj.sweep(forced, {"r_level[a]": [0, 2]}, days=25, outputs=["final_W"], rtol=1e-9)
    expected = 20 + np.array([0.1, 0.5]) * 40 / np.pi + 5 * np.array([[0, 3], [2, 3]])
    assert_allclose(ds.final_W.sel(age=1), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rain.force(r=dj.series(TABLE[["b", "z"]])), "no value for the place 'a'"),
        (lambda: rain.force(r=dj.series(np.ones((9, 5)))), r"\(5,\).*\(2, 3\) for \(place, age\)"),
        (lambda: rain.force(k=dj.series(TABLE)), "3 columns, but k is one number"),
        (lambda: rain.force(r=dj.series(TABLE * 10)), "out of range"),
        (lambda: dj.series(TABLE.replace(2, np.nan)), "column 'b'.*gap"),
        (lambda: rain.force(k=dj.seasonal([0.1, 0.2])), "k_amplitude must be one number"),
        (lambda: dj.pulse([1, 2], 3, 4), "start must be one number"),
    ],
)
def test_a_forcing_that_does_not_fit_is_refused(make, message):
    with pytest.raises(dj.InputError, match=message):
        make()
