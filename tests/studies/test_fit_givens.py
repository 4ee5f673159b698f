"""Nothing that a user gives a fit is dropped or misplaced."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from studies.reports import PEOPLE, sirs, sirs_reports

import dengue_jax as dj

WEEKS = 7.0 * np.arange(27)


def flows(t, y, p):
    return [dj.infection("S", "I", p.beta * y.I / p.pop, name="cases"), dj.death("I", 0.2)]


def sir(susceptible=lambda p: p.pop - 10, infected=10):
    start = {"S": susceptible, "I": infected}
    return dj.Model("sir", flows, compartments=start, params={"beta": 0.3, "pop": 1e4})


def counts(times, beta=0.3, people=1e4, start=0):
    def field(t, y):
        return [-beta * y[0] * y[1] / people, (beta * y[0] / people - 0.2) * y[1]]

    run = solve_ivp(field, (0, 210), [people - 10, 10], dense_output=True, rtol=1e-9, atol=1e-9)
    return -np.diff(run.sol(np.maximum(times - start, 0))[0])


def weekly(**options):
    return pd.DataFrame({"time": WEEKS[1:], "cases": counts(WEEKS, **options)})


def beta(cases, model=None, **options):
    return dj.fit(model or sir(), cases, free={"beta": (0.1, 1)}, **options)["beta"].item()


@pytest.mark.parametrize("absent", [[4, 5, 9], [0, 1, 2], [23], [7, 8, 9, 10, 11]])
def test_rows_that_are_absent_are_told_from_a_long_period(absent):
    weeks = 7.0 * np.arange(25 + len(absent))  # as many rows are left of each, for the same kernels
    table = pd.DataFrame({"time": weeks[1:], "cases": counts(weeks)}).drop(index=absent)
    with pytest.warns(dj.DengueJaxWarning, match=r"\(absent\)"):
        assert beta(table) == pytest.approx(0.3, rel=1e-4)
    assert beta(table.assign(start=table["time"] - 7)) == pytest.approx(0.3, rel=1e-4)
    summed = table.assign(cases=counts(np.r_[0, table["time"]]))
    with pytest.warns(dj.DengueJaxWarning, match=r"\(one long period\)"):
        assert beta(summed) == pytest.approx(0.3, rel=1e-4)
    with pytest.raises(dj.InputError, match="start that is not between"):
        beta(table.assign(start=table["time"] - 8))


def test_uneven_times_are_each_counted_since_the_last():
    times = np.array([0, 3, 10, 12, 30, 41, 70, 75, 120.0])
    table = pd.DataFrame({"time": times[1:], "cases": counts(times)})
    assert beta(table) == pytest.approx(0.3, rel=1e-4)


def test_the_population_sets_the_parameter_that_the_start_adds_up_to():
    table = weekly(people=2e5)
    fit = dj.fit(sir(), table.assign(population=2e5), free={"beta": (0.1, 1)})
    assert dj.fitted_params(fit) == pytest.approx({"beta": 0.3, "pop": 2e5}, rel=1e-4)
    assert beta(table, population=2e5) == pytest.approx(0.3, rel=1e-4)


def test_a_population_that_cannot_reach_the_start_is_refused():
    named = dj.Model(
        "named",
        lambda t, y, p: [dj.infection("S", "I", p.beta * y.I / p.N, name="cases")],
        compartments={"S": 9990, "I": 10},
        params={"beta": 0.3, "N": 1e4},
    )
    table = weekly().assign(population=2e5)
    for model in (sir(9990), named):
        with pytest.raises(dj.InputError, match=r"200,000, but.*10,000 people.*population=10000"):
            beta(table, model)
    assert beta(table, sir(9990), population=10000) == pytest.approx(0.3, rel=1e-4)


def test_a_negative_start_fails_though_an_inflow_soon_hides_it():
    start = {"S": lambda p: 1 - 0.9 - p.seed, "I": lambda p: p.seed}
    model = dj.Model(
        "m", lambda t, y, p: [dj.birth("S", 5)], compartments=start, params={"seed": 0}
    )
    with pytest.warns(dj.DengueJaxWarning, match="negative"):
        assert dj.sweep(model, {"seed": [0.1, 0.11]}, days=30).status.values.tolist() == [0, 4]


def test_a_burn_in_is_run_before_the_reports_and_keeps_the_calendar():
    cases = sirs_reports("2007-01-01", 72).tail(24)
    days = (cases["start"].min() - pd.Timestamp("2007-01-01")).days
    options = {"params": {"I0": 50}, "population": PEOPLE, "by": "region", "burn_in": days}
    fit = dj.fit(sirs, cases, free={"beta": (0.19, 0.22), "phase": (15, 40)}, **options)
    # In those four years the 365-day season has gained a day on the calendar.
    assert (fit["beta"].item(), fit["phase"].item()) == pytest.approx((0.2, 29), rel=1e-3)
    run = {"days": days + 731, "burn_in": days, "outputs": ["total_cases"]}
    repeated = dj.simulate(sirs, params=dj.fitted_params(fit), **run)["total_cases"].item()
    assert repeated == pytest.approx(cases["cases"].sum(), rel=1e-3)
    measured = sirs.force(swing=dj.series([0.2, 0.2], [0, 800]))
    with pytest.raises(dj.InputError, match="1461 days before the series for swing"):
        dj.fit(measured, cases, free=["beta"], **options)


def test_an_interval_at_a_corner_is_that_of_the_profile_likelihood():
    model = sir(9990, 0).with_events(arrival=dj.event(lambda t, y, p: {"I": y.I + 10}, start=10))
    found = np.random.default_rng(1).poisson(counts(WEEKS, 0.35, start=42.1))
    table = pd.DataFrame({"time": WEEKS[1:], "cases": found})
    fit = dj.fit(model, table, free={"beta": (0.1, 1), "arrival_start": (0, 100)})
    best = fit["arrival_start"].item()
    assert best == pytest.approx(42, abs=0.01)

    def deviance(start):
        def of(beta):
            return -2 * stats.poisson.logpmf(found, counts(WEEKS, beta, start=start)).sum()

        return optimize.minimize_scalar(of, bounds=(0.33, 0.37)).fun

    rise = max(3.84, stats.t.ppf(0.975, 24) ** 2 * fit["dispersion"].item())
    for end in ("_low", "_high"):
        risen = deviance(fit[f"arrival_start{end}"].item()) - deviance(best)
        assert risen == pytest.approx(rise, rel=0.1)
