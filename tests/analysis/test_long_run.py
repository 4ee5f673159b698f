from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from problems import both_backends, sir

import dengue_jax as dj
from dengue_jax._outputs.cycles import TAIL, period_of

EIP = dj.models.seasonal_eip
LONG = {"days": 500 * 365, "burn_in": 200 * 365}


@both_backends
def test_the_seasonal_model_from_rest_to_chaos(backend):
    outputs = ["period", "lyapunov", "strobe_S_h", "strobe_I_h", "yearly_peak_I_h"]
    grid = dj.points({"epsilon": [0, 0.1, 0.2, 0.9, 0.5], "beta_h": [0.5, 0.5, 0.5, 0.5, 0.02]})
    with mock.patch("dengue_jax._backends.vmap._CPU_TILE", 8):  # the rest of a tile is padding
        ds = dj.sweep(EIP, grid, outputs=outputs, backend=backend, **LONG)
    assert ds.period.values.tolist() == [1, 1, 3, 0, -1]
    slowest = dj.equilibria(EIP).endemic_eigenvalues.real.max()
    # Yearly samples of a 2.9005-year spiral beat every 290 years, which is not averaged out.
    assert ds.lyapunov[0] == pytest.approx(float(slowest), rel=1e-3)
    assert ds.lyapunov[1] * 365 == pytest.approx(np.log(abs(-0.516744 + 0.737182j)), rel=1e-4)
    assert 0.1 < ds.lyapunov[3] * 365 < 0.4
    assert ds.lyapunov[4] == pytest.approx(-3.91e-5, rel=1e-4)
    np.testing.assert_allclose(ds.strobe_S_h[1], 0.0611142, rtol=1e-6)
    np.testing.assert_allclose(ds.strobe_I_h[1], 7.22655e-5, rtol=1e-5)
    assert ds.cycle.values.tolist() == list(range(201, 501))


def test_yearly_peaks_and_strobes_match_a_fine_time_series():
    outputs = ["I_h", "yearly_peak_I_h", "strobe_I_h"]
    options = {"days": 2000, "burn_in": 100, "save_every": 0.05, "params": {"epsilon": 0.9}}
    run = dj.simulate(EIP, outputs=outputs, **options)
    assert run.cycle.values.tolist() == [2, 3, 4, 5]
    for cycle in run.cycle.values:
        year = run.I_h.sel(time=slice(365 * (cycle - 1) - 0.01, 365 * cycle + 0.01))
        expected = [year.max(), year[-1]]
        np.testing.assert_allclose(
            run[outputs[1:]].sel(cycle=cycle).to_dataarray(), expected, rtol=1e-6
        )


def test_conserved_totals_and_counters_do_not_mask_a_negative_exponent():
    def flows(t, y, p):
        return [
            dj.infection("S", "I", 0.4 * y.I),
            dj.transition("I", "R", 0.1),
            dj.transition("R", "S", 0.01),
            dj.birth("count", 0.4 * y.S * y.I),
        ]

    start = {"S": 0.99, "I": 0.01, "R": 0, "count": 0}
    model = dj.Model("sirs", flows, compartments=start, infected=["I"])
    run = dj.simulate(model, days=40 * 365, burn_in=10 * 365, outputs=["lyapunov", "period"])
    assert run.lyapunov == pytest.approx(-(0.4 * 0.75 / 11 + 0.01) / 2, rel=1e-3)
    assert run.period == 1


def test_the_lorenz_exponent():
    def field(t, y, p):
        return {"x": 10 * (y.y - y.x), "y": y.x * (28 - y.z) - y.y, "z": y.x * y.y - 8 / 3 * y.z}

    lorenz = dj.Model.from_vector_field("lorenz", field, compartments={"x": 1, "y": 1, "z": 1})
    run = dj.simulate(lorenz, days=5000, burn_in=100, outputs=["lyapunov", "period"])
    assert run.lyapunov == pytest.approx(0.9056, abs=0.02)
    assert (run.period, run.stiff) == (0, False)


def test_the_duffing_oscillator_doubles_its_period():
    def field(t, y, p):
        return {"x": y.v, "v": y.x - y.x**3 - 0.3 * y.v + p.force * jnp.cos(1.2 * t)}

    period = 2 * np.pi / 1.2
    model = dj.Model.from_vector_field(
        "duffing", field, compartments={"x": 1, "v": 0}, params={"force": 0}, period=period
    )
    # Jordan and Smith's values, from Nonlinear Ordinary Differential Equations.
    grid = {"force": [0.2, 0.28, 0.29, 0.37, 0.5]}
    ds = dj.sweep(
        model,
        grid,
        days=600 * period,
        burn_in=400 * period,
        outputs=["period", "lyapunov", "strobe_x"],
    )
    assert ds.period.values.tolist() == [1, 2, 4, 5, 0]
    assert (ds.lyapunov > 0).values.tolist() == [False] * 4 + [True]
    assert ds.sizes["cycle"] == 200


def test_long_run_outputs_follow_a_repeated_pulse():
    model = sir.force(beta=dj.pulse(10, 20, 0.1, every=50))
    run = dj.simulate(
        model, days=1e4, burn_in=8e3, params={"mu": 0.02}, outputs=["period", "strobe_I"]
    )
    assert (run.period, run.cycle.cycle_days, run.sizes["cycle"]) == (1, 50, 40)


CYCLES = np.arange(TAIL)


@pytest.mark.parametrize(
    ("infected", "expected"),
    [
        (np.where(CYCLES % 2, 1e-25, 3e-25), 2),
        (1 + 2e-3 * 0.99**CYCLES * np.cos(2.1 * CYCLES), 1),
        (np.exp(-0.01 * CYCLES), -1),
        (0 * CYCLES, -1),
        (np.exp(-5 * CYCLES + 0.05 * CYCLES**2), 0),
        (2 + np.sin(CYCLES * 2.4), 0),
    ],
    ids=["deep troughs", "spiral", "slow decline", "gone", "long trough", "irregular"],
)
def test_periods_are_judged_relatively(infected, expected):
    tail = np.stack([np.ones(TAIL), infected], axis=-1)[None]
    assert period_of(tail, [1]) == expected


def test_a_growing_population_has_the_behaviour_of_its_shares():
    def flows(t, y, p):
        people = y.S + y.I + y.R
        return [
            dj.birth("S", 8e-5 * people),
            dj.infection("S", "I", p.beta * y.I / people),
            dj.transition("I", "R", 1 / 7),
            *(dj.death(name, p.deaths) for name in "SIR"),
        ]

    start, params = {"S": 0.1, "I": 1e-4, "R": 0.9}, {"beta": 1.5, "deaths": 0}
    model = dj.Model("m", flows, compartments=start, params=params, infected=["I"])
    model = model.force(beta=dj.seasonal(0))
    grid = {"beta_amplitude": [0, 0.01, 0.1, 0.3], "deaths": [8e-5, 4e-5]}
    ds = dj.sweep(model, grid, outputs=["period", "lyapunov"], **LONG)
    constant, growing = ds.isel(deaths=0, drop=True), ds.isel(deaths=1, drop=True)
    np.testing.assert_array_equal(growing.period, constant.period)
    assert set(growing.period.values) >= {0, 1}
    np.testing.assert_array_equal(growing.lyapunov > 0, growing.period == 0)


def seasonal_sir(period=365):
    def flows(t, y, p):
        beta = p.beta * (1 + p.epsilon * jnp.cos(2 * jnp.pi * t / period))
        return [
            dj.birth("S", 1 / 21900),
            dj.infection("S", "I", beta * y.I),
            dj.transition("I", "R", 1 / 6),
            *(dj.death(name, 1 / 21900) for name in "SIR"),
        ]

    start, params = {"S": 0.4, "I": 1e-4, "R": 0.6}, {"beta": 0.18, "epsilon": 0.01}
    return dj.Model("m", flows, compartments=start, params=params, infected=["I"], period=period)


def test_a_trough_is_no_extinction_and_a_settling_run_no_chaos():
    model, outputs = seasonal_sir(), ["period", "lyapunov"]
    grid = {"beta": [0.05, 0.16, 0.17, 0.18], "initial_S": [0.01, 0.4]}  # R0 is 6 beta
    ds = dj.sweep(model, grid, days=500 * 365, burn_in=400 * 365, outputs=outputs)
    assert (ds.period.T == [-1, -1, 0, 0]).all()
    early = dj.sweep(model, grid, days=60 * 365, outputs=outputs, burn_in=1)
    assert (early.period[2:] == 0).all()

    grid = {"beta": np.linspace(0.2, 1.5, 24), "initial_S": [0.03, 0.1, 0.3, 0.9]}
    settling = dj.sweep(model, grid, days=300 * 365, burn_in=1, outputs=outputs)
    assert (settling.lyapunov * 365 < 0.01).all()


def test_a_short_cycle_does_not_shorten_the_wait_for_a_return():
    ds = dj.sweep(seasonal_sir(7), {"beta": [0.01, 0.3]}, days=700, outputs="period")
    assert ds.period.values.tolist() == [-1, 0]


def test_local_maxima_are_those_of_the_cycle_whatever_the_year():
    def field(t, y, p):
        return {"x": jnp.cos(t / 100) / 100, "saw": 1e-3, "corner": jnp.sign(jnp.sin(t / 100))}

    model = dj.Model.from_vector_field(
        "m", field, compartments={"x": 0, "saw": 0, "corner": 0}, period=200 * np.pi
    )
    model = model.with_events(drop=dj.event(lambda t, y, p: {"saw": 0}, 50, 100 * np.pi))
    names = [f"local_peak_{name}" for name in model.compartments]
    run = dj.simulate(model, days=2000, rtol=1e-9, outputs=names)
    np.testing.assert_allclose(
        run[names].to_dataarray().T - [1, 0.1 * np.pi, 100 * np.pi], 0, atol=1e-5
    )

    def rotation(t, y, p):
        return {"x": y.v / 200, "v": -y.x / 200}

    circle = dj.Model.from_vector_field("circle", rotation, compartments={"x": 0, "v": 2})
    found = dj.simulate(circle, days=3650, rtol=1e-9, outputs="local_peak_x").local_peak_x
    years = np.ceil(100 * np.pi * np.array([1, 5, 9]) / 365)
    np.testing.assert_array_equal(found.dropna("cycle").cycle, years)
    np.testing.assert_allclose(found.dropna("cycle"), 2, rtol=1e-7)
