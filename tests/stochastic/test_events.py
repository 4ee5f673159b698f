"""Timed and triggered events in stochastic runs."""

import jax.numpy as jnp
import numpy as np
import pytest
from chains import ARRIVING, assert_moments, population, sir
from scipy import stats

import dengue_jax as dj

both = pytest.mark.parametrize("solver", ["exact", "binomial"])


def test_the_reset_of_the_published_suite():
    model = population.with_events(reset=dj.event(lambda t, y, p: {"X": 20.0}, start=22.5))
    options = {"days": 50, "t_eval": [22.5, 25, 50], "outputs": "X", "replicates": 100_000}
    runs = dj.simulate(model, solver="exact", **ARRIVING, **options).X.values
    assert (runs[:, 0] == 20).all()
    assert_moments(runs[:, 1:], [17.788008, 10.639279], [2.378528, 3.249237])


@both
def test_rounds_of_an_event_keep_heads_whole_and_may_bring_the_first_case(solver):
    def vaccinate(t, y, p):
        return {"S": 0.7 * y.S, "R": y.R + 0.3 * y.S}

    model = sir.with_events(
        vaccine=dj.event(vaccinate, start=0.1, every=0.1, count=3, out_of={"doses": "S"}),
        arrival=dj.event(lambda t, y, p: {"I": y.I + 1}, start=0),
    )
    names = ["S", "R", "I", "extinction_day", "min_S", "doses", "discounted_doses"]
    options = {"initial": {"S": 11, "I": 0}, "params": {"beta": 0}, "replicates": 20_000}
    ds = dj.simulate(model, days=1, t_eval=[0, 0.3, 1], solver=solver, outputs=names, **options)
    assert (ds.S + ds.I + ds.R == 12).all() and (ds.S % 1 == 0).all()
    assert (ds.S + ds.doses.cumsum("time") == 11).all()
    days = -365 * np.log(ds.discounted_doses / ds.doses.sum("time")) / np.log(1.03)
    assert days.min() > 0.1 and days.max() < 0.3
    assert (
        (ds.I[:, 0] == 1).all() and ds.extinction_day.min() > 0 and (ds.min_S == ds.S[:, 2]).all()
    )
    np.testing.assert_allclose(ds.S.mean("replicate"), 11 * 0.7 ** np.array([0, 3, 3]), atol=0.015)


@both
def test_a_trigger_fires_at_the_move_that_crosses_it(solver):
    def empty(t, y, p):
        return {"X": 0.0, "Sink": y.Sink + 1}

    model = population.with_events(clear=dj.event(empty, when=lambda t, y, p: y.X - 4.5))
    options = {"params": {"arrivals": 2, "births": 0, "deaths": 0}, "initial": {"X": 0}}
    options |= {"dt": 0.01} if solver == "binomial" else {}
    names = ["first_day_Sink", "final_Sink", "final_X", "total_gains"]
    ds = dj.simulate(model, days=15, solver=solver, outputs=names, replicates=10_000, **options)
    assert stats.kstest(ds.first_day_Sink, stats.gamma(5, scale=0.5).cdf).pvalue > 1e-3
    lost = ds.total_gains - 5 * ds.final_Sink - ds.final_X
    assert ds.final_X.max() == 4 and lost.min() == 0 and lost.mean() <= 0.1 * (solver == "binomial")


def test_a_trigger_that_reads_the_time_fires_between_moves():
    late = dj.event(lambda t, y, p: {"Sink": t * 1e9}, when=lambda t, y, p: t - np.pi)
    options = {"params": {"deaths": 0}, "outputs": "final_Sink", "replicates": 20}
    ds = dj.simulate(population.with_events(late=late), days=5, solver="exact", **options)
    np.testing.assert_allclose(ds.final_Sink, np.pi * 1e9, atol=1)


def test_events_that_go_wrong_and_the_branching_process():
    model = sir.with_events(
        off=dj.event(lambda t, y, p: {"R": 0.0}, when=lambda t, y, p: y.R - 0.5),
        on=dj.event(lambda t, y, p: {"R": 1.0}, when=lambda t, y, p: jnp.minimum(0.5 - y.R, t - 1)),
        take=dj.event(lambda t, y, p: {"S": y.S - 1e6}, start=500),
    )
    with pytest.warns(dj.DengueJaxWarning, match="2 of 2 points failed"):
        ds = dj.sweep(model, {"take_start": [0, 500]}, solver="exact", outputs="final_S")
    assert ds.status.values.tolist() == [4, 8]
    with pytest.raises(dj.InputError, match="cannot take the events"):
        dj.simulate(model, outputs="outbreak_probability")


@both
def test_triggers_keep_the_rules_of_the_ode(solver):
    def full(t, y, p):
        return y.waiting - 20.5

    def count(name):
        return lambda t, y, p: {name: y[name] + 1}

    compartments = {"waiting": 30, "moved": 0, "trips": 0, "late": 0}
    model = dj.Model(
        "queue",
        lambda t, y, p: [dj.birth("waiting", p.k)],
        compartments=compartments,
        params={"k": 1.0},
    )
    model = model.with_events(
        move=dj.event(lambda t, y, p: {"waiting": 0.0, "moved": y.moved + y.waiting}, when=full),
        tally=dj.event(count("trips"), when=full),
        late=dj.event(count("late"), when=lambda t, y, p: y.trips - 2.5, count=1),
    )
    names = ["moved", "trips", "late"]
    ds = dj.sweep(model, {"k": [2, 500]}, days=5, outputs=names, solver=solver, replicates=200)
    assert (ds.trips[..., 0] == 1).all() and (ds.moved[..., 0] == 30).all()
    assert (ds.late == (ds.trips >= 3)).all() and ds.trips[1, :, -1].min() > 100
    each = (ds.moved - 30).sum() / (ds.trips - 1).sum()
    np.testing.assert_allclose(each, 21, rtol=0.003 * (solver == "binomial"))


def test_a_trigger_may_be_undefined_only_for_want_of_individuals():
    def share(t, y, p):
        return jnp.sqrt(p.k) * y.Sink / y.Sink - 0.5

    model = population.with_events({"k": 1.0}, x=dj.event(lambda t, y, p: {"X": 0.0}, when=share))
    with pytest.warns(dj.DengueJaxWarning, match="1 of 2 points failed"):
        ds = dj.sweep(model, {"k": [1, -1]}, days=5, solver="exact", outputs="final_Sink")
    assert ds.status.values.tolist() == [0, 3] and ds.final_Sink[0] == 1


@both
def test_infection_dies_out_only_once_it_has_come(solver):
    model = population.with_events(arrival=dj.event(lambda t, y, p: {"X": y.X + 1}, start=0))
    options = {"params": {"births": 0, "deaths": 1}, "initial": {"X": 0}, "solver": solver}
    grid, names = {"arrival_start": [0, 3.3, 99]}, ["extinction_day"]
    days = dj.sweep(model, grid, days=30, outputs=names, replicates=20_000, **options)
    stays = days.extinction_day - days.arrival_start
    assert_moments(stays[:2].T, 1, 1)
    assert (days.extinction_day[2] == 0).all()


def test_of_equal_peaks_the_last_has_the_day_as_in_an_ode():
    def level(t, y, p):
        return {"X": jnp.array([5.0, 2, 5, 5, 1])[jnp.round(t).astype(int) - 1]}

    model = population.with_events(level=dj.event(level, start=1, every=1, count=5))
    options = {"params": {"births": 0, "deaths": 0}, "days": 50, "outputs": "peak_day_X"}
    for solver in ("auto", "exact"):
        ds = dj.sweep(model, {"initial_X": [0, 5]}, solver=solver, **options)
        assert ds.peak_day_X.values.ravel().tolist() == [3, 0]
