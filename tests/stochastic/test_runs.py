"""Stochastic runs against closed forms, published values and the ODE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from chains import ARRIVING, assert_moments, assert_share, population, sir
from scipy import linalg, stats

import dengue_jax as dj
from dengue_jax._integrate.horizon import Horizon, Times
from dengue_jax._integrate.stochastic.chain import Chain, ChainMethod
from dengue_jax._integrate.stochastic.loop import advance_chain, first_state
from dengue_jax._integrate.stochastic.philox import Stream
from dengue_jax._integrate.system import Limits
from dengue_jax._model.model import declared, equations_of
from dengue_jax._outputs.records import Records
from dengue_jax._outputs.updates import Subject
from dengue_jax._tracing import precision
from dengue_jax._types import Quantity

DAYS = [1, 10, 25, 50]
MANY = {"replicates": 200_000, "seed": 1}  # a mean that is 1% off is over ten standard errors
both = pytest.mark.parametrize("solver", ["exact", "binomial"])


def counts(model, solver="exact", outputs=("X", "Sink"), **options):
    return dj.simulate(model, days=50, t_eval=DAYS, solver=solver, outputs=outputs, **options)


def test_births_and_deaths_of_the_published_suite():
    ds = counts(population, replicates=40_000, seed=1)
    assert ds.X.dims == ("replicate", "time")
    mean, sd = [99.00498, 90.48374, 77.88008, 60.65307], [4.54834, 13.44708, 19.02018, 22.38677]
    assert_moments(ds.X, mean, sd)
    mean, sd = [10.94518, 104.6788, 243.3191, 432.8163], [3.134817, 8.254027, 25.21830, 68.93673]
    assert_moments(ds.Sink, mean, sd)
    with pytest.raises(AssertionError):
        assert_moments(1.01 * ds.Sink, mean, sd)
    mean = 10 * (1 - np.exp(-0.1 * np.array(DAYS)))
    assert_moments(counts(population, **ARRIVING, **MANY).X, mean, np.sqrt(mean))


def test_dimers_of_the_published_suite():
    def flows(t, y, p):
        return [dj.birth("X", p.k * (100 - 2 * y.X) * (99 - 2 * y.X)), dj.death("X", 0.01)]

    model = dj.Model("dimers", flows, compartments={"X": 0}, params={"k": 0.0005})
    mean, sd = [4.484117, 23.892864, 32.556273, 35.728851], [1.931252, 2.75588, 2.482345, 2.394665]
    assert_moments(counts(model, outputs="X", **MANY).X, mean, sd)


@both
def test_rates_that_vary_in_time_smoothly_briefly_and_by_forcing(solver):
    def flows(t, y, p):
        spike = jnp.where((t > 20.25) & (t < 20.5), 12.0, 0)
        return [dj.birth("X", 0.2 * (1 + jnp.sin(t)) + spike), dj.death("Y", p.deaths)]

    model = dj.Model("varying", flows, compartments={"X": 0, "Y": 30}, params={"deaths": 0.02})
    model = model.force(deaths=dj.pulse(3.33, 1.11, 0.5))
    step = {"dt": 0.25} if solver == "binomial" else {}
    ds, t = counts(model, solver, ["X", "Y"], replicates=50_000, **step), np.array(DAYS)
    mean = 0.2 * (t + 1 - np.cos(t)) + 3 * (t > 21)
    assert_moments(ds.X, mean, np.sqrt(mean))
    alive = np.exp(-0.02 * t - 0.48 * 1.11 * (t > 5))
    assert_moments(ds.Y, 30 * alive, np.sqrt(30 * alive * (1 - alive)))


def test_competing_exits_are_multinomial_and_leave_nothing_negative():
    def flows(t, y, p):
        return [dj.transition("X", to, p.k * i) for i, to in enumerate("ABC", 1)]

    model = dj.Model(
        "exits", flows, compartments={"X": 500, "A": 0, "B": 0, "C": 0}, params={"k": 0.1}
    )
    ds = dj.sweep(model, {"k": [0.1, 1e3]}, days=2, dt=2, solver="binomial", **MANY)
    runs = np.stack([ds[f"final_{name}"] for name in "XABC"], axis=-1)
    assert (runs.sum(-1) == 500).all() and runs.min() == 0 and (runs[1, :, 0] == 0).all()
    probabilities = np.array([np.exp(-1.2), *(1 - np.exp(-1.2)) * np.arange(1, 4) / 6])
    law = stats.multinomial(500, probabilities)
    assert_moments(runs[0], law.mean(), np.sqrt(np.diag(law.cov())))
    np.testing.assert_allclose(np.cov(runs[0].T), law.cov(), atol=1.2)


def test_extinction_follows_kendalls_law():
    options = {"initial": {"X": 3}, "days": 30, "solver": "exact", "outputs": "extinction_day"}
    days = dj.simulate(population, **options, **MANY).extinction_day.values
    for t in (5, 15, 30):
        grown = np.exp(-0.01 * t)
        assert_share(days <= t, (0.11 * (grown - 1) / (0.1 * grown - 0.11)) ** 3)
    assert np.isnan(days).any() and np.nanmax(days) <= 30


def test_large_populations_approach_the_ode():
    options = {"days": 120, "outputs": ["total_cases", "final_S_m", "peak_I_h", "mean_I_m"]}
    options["params"] = {"N_h": 1e11, "I0": 1e7, "epsilon": 0.3, "c_m": 0.01}
    ode = dj.simulate(dj.models.sei_asei, **options)
    errors = []
    for dt in (0.4, 0.04):
        ds = dj.simulate(dj.models.sei_asei, solver="binomial", dt=dt, replicates=16, **options)
        errors.append(max(abs(ds[x].mean() / ode[x] - 1).item() for x in options["outputs"]))
    assert errors[0] < 0.02 and errors[1] < errors[0] / 5


@both
def test_summaries_agree_with_the_series_and_looking_changes_no_run(solver):
    options = {"days": 730, "initial": {"S": 300, "I": 5}, "solver": solver, "replicates": 40}
    options["params"] = {"beta": 0.02, "gamma": 0.01, "swing": 0.5}
    options |= {"dt": 0.1} if solver == "binomial" else {}
    summaries = ["total_cases", "peak_I", "peak_day_I", "min_S", "mean_I", "final_R", "steps"]
    names = ["S", "I", "cases", "r_effective", "strobe_I", "yearly_peak_I", "extinction_day"]
    ds = dj.simulate(sir, outputs=[*names, *summaries], burn_in=365, save_every=0.1, **options)
    assert (ds.total_cases == ds.cases.sum("time")).all() and ds.total_cases.max() > 0
    assert (ds.total_cases == ds.S[:, 0] - ds.S[:, -1]).all() and (ds.min_S == ds.S[:, -1]).all()
    assert (ds.final_R == 305 - ds.S[:, -1] - ds.I[:, -1]).all()
    assert (ds.strobe_I[:, 0] == ds.I[:, -1]).all() and (ds.yearly_peak_I[:, 0] == ds.peak_I).all()
    assert set(np.unique(ds.peak_I - ds.I.max("time"))) <= {0, 1}
    assert (ds.I.sel(time=ds.peak_day_I + 0.049, method="nearest") >= ds.peak_I - 1).all()
    np.testing.assert_allclose(ds.mean_I, ds.I.mean("time"), atol=0.03)
    np.testing.assert_allclose(ds.r_effective[:, 0], 3 * ds.S[:, 0] / 305, rtol=0.02)
    assert (ds.extinction_day.notnull() == (ds.I[:, -1] == 0)).all()
    alone = dj.simulate(sir, outputs=["final_R", "steps"], **options)
    assert (alone.final_R == ds.final_R).all() and (alone.steps == ds.steps).all()


def test_initial_values_are_rounded_keeping_means_and_totals():
    still = {"params": {"births": 0, "deaths": 0}, "initial": {"X": 10.3, "Sink": 4.7}}
    ds = counts(population, **still, **MANY).isel(time=0)
    assert set(np.unique(ds.X)) == {10, 11} and (ds.X + ds.Sink == 15).all()
    assert_share(ds.X == 11, 0.3)


@both
def test_arrays_transfers_and_observables(solver):
    travel = np.array([[0, 0.3, 0.1], [0.05, 0, 0], [0.2, 0.1, 0]])
    falling_ill = np.array([[0.1, 0.2], [0.0, 0.05], [0.3, 0.1]])

    def flows(t, y, p):
        return [
            dj.transfer("S", "place", p.k * travel),
            dj.infection("S", "I", falling_ill, name="cases"),
            dj.birth("B", jnp.array([1.0, 30.0])),
        ]

    compartments = {
        "S": dj.Compartment(np.array([40, 0, 0]), dims="place"),
        "I": dj.Compartment(0, dims=("strain", "place")),
        "B": dj.Compartment(0, dims="strain"),
    }
    model = dj.Model(
        "places",
        flows,
        dims={"place": 3, "strain": ["a", "b"]},
        compartments=compartments,
        params={"k": 1.0},
        observables={"all": lambda t, y, p: y.S.sum() + y.I.sum(), "clock": lambda t, y, p: t**2},
    )
    names = ["final_S", "final_I", "final_B", "total_cases", "all", "mean_clock"]
    step = {"dt": 3} if solver == "binomial" else {}
    ds = dj.simulate(
        model, days=3, t_eval=[0, 3], solver=solver, outputs=names, replicates=20_000, **step
    )
    rates = np.zeros((9, 9))
    rates[:3, :3], rates[:3, 3:] = travel, linalg.block_diag(*falling_ill)
    if solver == "exact":
        probabilities = linalg.expm(3 * (rates - np.diag(rates.sum(1))))[0]
        np.testing.assert_allclose(ds.mean_clock, 3, rtol=1e-3)
    else:
        probabilities = rates[0] / 0.7 * (1 - np.exp(-2.1)) + np.eye(9)[0] * np.exp(-2.1)
    ill = ds.final_I.transpose("replicate", "place", "strain")
    runs, used = np.hstack([ds.final_S, ill.values.reshape(-1, 6)]), probabilities > 1e-9
    assert_moments(
        runs[:, used],
        40 * probabilities[used],
        np.sqrt(40 * probabilities * (1 - probabilities))[used],
    )
    assert_moments(ds.final_B, [3, 90], np.sqrt([3, 90]))
    assert (ds.total_cases == ill).all() and (ds["all"] == 40).all()


def test_a_run_goes_on_from_the_record_of_its_state():
    cull = dj.event(lambda t, y, p: {"X": 0.7 * y.X}, when=lambda t, y, p: y.X - 95, count=2)
    equations = equations_of(declared(population.with_events(cull=cull)))
    given = {name: x.default for name, x in equations.model.inputs.items()} | {"births": 0.2}

    @jax.jit
    def compiled(state, end):
        chain = Chain(equations, equations.resolve(given), ChainMethod("binomial"))
        final = {Quantity("final", "X"): Subject("X", equations, chain.p, Times(end, 0.0, 1.0), [])}
        records = Records(final, Horizon(), Times(end, 0.0, 1.0), 365)
        return advance_chain(chain, state, end, Limits(0, 0, 10**6, 1.0), stream, records).state

    def advanced(state, end):  # a weak type would have it compiled again
        return compiled(jax.device_get(state), end)

    with precision():
        stream = Stream(*jnp.arange(4, dtype=jnp.uint64))
        start = jax.jit(lambda: first_state(Chain(equations, equations.resolve(given)), stream))()
        whole, half = advanced(start, 20.0), advanced(start, 1.0)
        assert half.events.counts[0] == 1 and whole.events.counts[0] == 2
        assert jax.tree.all(jax.tree.map(np.array_equal, advanced(half, 20.0), whole))
