"""Runs that go on from the state of earlier ones."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from release.sweeps_0_2 import towns
from scipy import stats
from store.helpers import threads_as_workers

import dengue_jax as dj


def flows(t, y, p):
    return [
        dj.birth("S", 2.0),
        dj.infection("S", "I", p.beta * (y.I + 0.5) / 200, name="cases"),
        dj.death("I", p.gamma),
    ]


def halved(t, y, p):
    return {"I": y.I / 2}


school = dj.Model(
    "school", flows, compartments={"S": 195, "I": 5}, params={"beta": 0.4, "gamma": 0.2}
)
# The halves meet on a dose and the end of a pulse, after an alarm, and amid a campaign.
busy = school.force(gamma=dj.pulse(7, 3, 0.3)).with_events(
    dose=dj.event(lambda t, y, p: {"S": 0.9 * y.S}, start=0, every=5),
    alarm=dj.event(halved, when=lambda t, y, p: y.I - 7.5, count=1),
    rounds=dj.event(halved, when=lambda t, y, p: t - 8, delay=1, every=3, count=3),
)
TABLE = dj.points({"beta": [0.5, 0.6, 0.5], "initial_I": [5, 6, 5], "name": list("abc")})
OUTPUTS = {"outputs": ["I", "total_cases", "state"], "days": 10}


def halves(model, grid, again, **options):
    """The first half has as many saves as the whole, and so its kernel."""
    first = dj.sweep(model, grid, **OUTPUTS, save_every=0.5, params={"gamma": 0.15}, **options)
    second = dj.sweep(model, {}, after=first, **OUTPUTS, **again)
    whole = dj.sweep(model, grid, **OUTPUTS | {"days": 20}, params={"gamma": 0.15}, **options)
    for name, x in whole.sel(time=slice(10, None)).coords.items():
        xr.testing.assert_identical(second[name], x)
    return first, second, whole


def test_two_halves_of_an_ode_are_the_whole():
    options = {"rtol": 1e-9}
    first, second, whole = halves(busy, TABLE, options, **options)
    np.testing.assert_allclose(second.I, whole.I[:, 10:], rtol=1e-7)
    np.testing.assert_allclose(first.total_cases + second.total_cases, whole.total_cases, 1e-7)
    np.testing.assert_allclose(second.state, whole.state, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "grid", "options"),
    [
        (busy, TABLE, {"solver": "binomial"}),
        (school, {"beta": [0.5, 0.6]}, {"solver": "binomial", "dt": 0.1}),
        (busy, {"beta": {"low": 0.5, "high": 0.6}}, {"solver": "exact"}),
        (school, {"beta": [0.5, 0.6]}, {"solver": "exact"}),
        (school.force(beta=dj.seasonal(0.9, period=30)), TABLE, {"solver": "exact"}),
    ],
)
def test_two_stochastic_halves_are_the_whole_bit_for_bit(model, grid, options):
    first, second, whole = halves(model, grid, {}, replicates=40, seed=3, **options)
    np.testing.assert_array_equal(second.I, whole.I[..., 10:])
    np.testing.assert_array_equal(first.total_cases + second.total_cases, whole.total_cases)
    np.testing.assert_array_equal(second.state, whole.state)


def test_a_wait_under_way_does_not_outlive_its_rates():
    """Arrivals are rare, and then common. The first must not be dated before the change."""
    model = dj.Model(
        "port", lambda t, y, p: [dj.birth("X", p.a)], compartments={"X": 0}, params={"a": 1e-6}
    )
    options = {"outputs": ["state", "first_day_X"], "days": 10}
    burn = dj.simulate(model, solver="exact", replicates=500, **options)
    days = dj.sweep(model, {"a": [2.0]}, after=burn, **options).first_day_X[0]
    assert stats.kstest(days, stats.expon(10, 0.5).cdf).pvalue > 0.01


def test_a_deep_trough_keeps_its_depth():
    """The infected fall to exp(-1000), and then rise as fast."""
    field = lambda t, y, p: {"I": p.r * y.I}  # noqa: E731
    model = dj.Model.from_vector_field(
        "trough", field, compartments={"I": 1.0}, params={"r": -1.0}, infected=["I"]
    )
    options = {"outputs": ["state", "final_I"], "days": 1000, "rtol": 1e-9}
    burn = dj.simulate(model, **options)
    later = dj.sweep(model, {"r": [1.0]}, after=burn, **options)
    assert burn.final_I == 0 and later.final_I.item() == pytest.approx(1, rel=1e-5)


tank = dj.Model(
    "tank",
    lambda t, y, p: [dj.birth("W", jnp.sqrt(p.rain) ** 2 * p.area, name="inflow")],
    compartments={"W": 0},
    params={"rain": 1.0, "area": 1.0},
)
STATE = {"outputs": ["state", "final_W"], "days": 10}


@pytest.fixture(scope="module")
def burn():
    return dj.sweep(tank, {"rain": [1, 2]}, params={"area": 3}, **STATE)


def test_a_changed_model_branches_from_one_burn_in(burn):
    drained = tank.extend(
        lambda t, y, p: [dj.birth("V", 1.0)], compartments={"V": 100}, params={"share": 0.0}
    ).with_events(
        drain=dj.event(
            lambda t, y, p: {"W": y.W * (1 - p.share), "V": y.V + y.W * p.share}, start=10
        )
    )
    options = {"after": burn, "days": 5, "outputs": ["final_W", "final_V"]}
    later = dj.sweep(drained, {"share": [0, 0.5]}, **options)
    assert later.final_W.dims == ("rain", "share")
    np.testing.assert_allclose(later.final_W, [[45, 30], [90, 60]])
    np.testing.assert_allclose(later.final_V, [[105, 120], [105, 135]])


def test_what_is_given_again_replaces_what_carries_over(burn):
    def final(grid, after=burn, **options):
        return dj.sweep(tank, grid, after=after, **STATE, **options).final_W

    np.testing.assert_allclose(final({"area": [0, 1]}), [[30, 40], [60, 80]])
    np.testing.assert_allclose(final({"rain": [2, 1]}, params={"area": 1}), [80, 40])
    np.testing.assert_allclose(final({"rain": [0, 5]}, burn.sel(rain=2)), [60, 210])
    np.testing.assert_allclose(final({}, initial={"W": 1}), [31, 61])
    draws = dj.sweep(tank, dj.points({"rain": [1, 2], "initial_W": [5, 0]}), **STATE)
    crossed = final(dj.points({"area": [0, 1, 2]}), draws)
    assert crossed.dims == ("point", "point_2")
    np.testing.assert_allclose(crossed, [[15, 25, 35], [20, 40, 60]])


def test_dates_carry_over():
    rain = pd.Series(np.arange(60.0), pd.date_range("2024-04-01", periods=60))
    model, options = tank.force(area=dj.series(rain)), {"outputs": ["W", "state"], "days": 10}
    first = dj.simulate(model, start="2024-05-01", **options)
    second = dj.simulate(model, after=first, **options)
    assert second.W.sel(time="2024-05-21") == pytest.approx(rain["2024-05-01":"2024-05-20"].sum())
    again = dj.simulate(model, after=first, start="2024-04-01", **options)
    assert again.W.sel(time="2024-04-11") == pytest.approx(first.W.values[-1] + 45)


def test_arrays_and_maps_carry_over():
    gamma = xr.DataArray([0.1, np.nan, 0.2], {"lat": [30.0, 20, 10]})
    grid = {"travel": {"apart": np.eye(2), "mixed": np.full((2, 2), 0.5)}}
    params = {"gamma": gamma, "initial_I[south]": 0.001}
    options = {"outputs": ["state", "final_I"], "rtol": 1e-9}
    first, whole = (dj.sweep(towns, grid, params=params, days=x, **options) for x in (20, 40))
    second = dj.sweep(towns, {}, after=first, days=20, **options)
    xr.testing.assert_allclose(second[["final_I", "status"]], whole[["final_I", "status"]])
    one = dj.simulate(towns, after=first.sel(travel="mixed"), days=20, **options)
    np.testing.assert_allclose(one.final_I, whole.final_I[1], rtol=1e-7)


def test_kinds_of_run_follow_one_another():
    ode = dj.simulate(school, days=10, outputs=["state", "final_I"])
    runs = dj.simulate(school, after=ode, solver="exact", replicates=400, **OUTPUTS)
    start = runs.I.sel(time=10)
    assert set(np.unique(start)) == {np.floor(ode.final_I.item()), np.ceil(ode.final_I.item())}
    assert start.mean() == pytest.approx(ode.final_I.item(), abs=0.1)
    later = dj.simulate(school, after=runs.isel(replicate=[3, 7]), solver="tsit5", **OUTPUTS)
    xr.testing.assert_equal(later.I.sel(time=20), runs.I.sel(time=20, replicate=[3, 7]))


def test_a_stored_burn_in_goes_on_on_dask_and_is_known_to_the_store(tmp_path):
    paths, grid = [tmp_path / f"{x}.zarr" for x in ("burn", "later")], {"area": [0, 1]}
    rain = np.linspace(-0.01, 6, 602)
    with pytest.warns(dj.DengueJaxWarning, match="1 of 602 points failed"):
        burn = dj.sweep(tank, {"rain": rain}, store=paths[0], **STATE).load()
    with pytest.warns(dj.DengueJaxWarning, match="1 of the 602 points of after= failed"):
        with threads_as_workers(1) as client:
            later = dj.sweep(tank, grid, after=paths[0], store=paths[1], client=client, **STATE)
        again = dj.sweep(tank, grid, after=burn, store=paths[1], **STATE)
        assert again.encoding["points_kept"] == 1204
        edited = burn.copy(deep=True)
        edited.state[300, 0] += 1
        with pytest.raises(dj.InputError, match="the state of after= had other values then"):
            dj.sweep(tank, grid, after=edited, store=paths[1], **STATE)
    assert (later.status[0] == 9).all() and not later.status[1:].any()
    np.testing.assert_allclose(later.final_W[1:], np.outer(rain[1:], [10, 20]), atol=1e-12)


def test_what_cannot_go_on_is_refused(burn):
    other = burn.copy(deep=True)
    other.state.loc[2, "run: t"] = 11
    runs = burn.expand_dims(replicate=3)
    for model, options, message in [
        (tank, {"after": burn[["final_W"]]}, "needs a result with the output 'state'"),
        (tank, {"after": 5}, "takes a result"),
        (tank, {"after": other}, "end on different days, from 10 to 11"),
        (tank, {"after": burn * np.nan}, "no point that succeeded"),
        (tank, {"after": burn, "params": {"rain": 1}}, "also an axis of after="),
        (tank, {"after": runs, "solver": "exact", "replicates": 5}, "has 3 replicates"),
        (school, {"after": burn}, "have W, which school lacks"),
    ]:
        with pytest.raises(dj.InputError, match=message):
            dj.simulate(model, **options)


def test_a_large_array_must_be_given_again():
    wide = tank.extend(
        lambda t, y, p: [dj.birth("W", 2000 * p.roofs[0])],
        dims={"roof": 2000},
        params={"roofs": dj.Parameter(0.0, dims="roof")},
    )
    params = {"roofs": np.full(2000, 1e-3)}
    burn = dj.simulate(wide, params=params, **STATE)
    with pytest.raises(dj.InputError, match=r"roofs was set .* too large"):
        dj.simulate(wide, after=burn, **STATE)
    assert dj.simulate(wide, after=burn, params=params, **STATE).final_W == pytest.approx(60)
