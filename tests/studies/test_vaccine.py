"""The vaccine model, on one small kernel, and the parts of its study."""

import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import dengue_jax as dj

AGES, YEARS = 6, 3
MODEL = dj.vaccine_model(AGES)
PEOPLE = ["S", "C", "S_second", "R"]
FLOWS = [
    f"{who}{what}" for who in ("", "seronegative_", "control_") for what in ("cases", "admissions")
]
OUTPUTS = [
    *(f"total_{name}" for name in FLOWS),
    *(f"final_{name}" for name in PEOPLE),
    *("total_courses", "discounted_courses", "discounted_tests"),
    *("discounted_dalys", "final_seroprevalence"),
]
BASE = {
    "force": 1e-3,
    "epsilon": 0.15,
    "imported": 1e-6,
    "phi": 0.8,
    "sigma": 0.1,
    "blocking": 0.5,
    "coverage": 0.7,
    "routine_age": 1,
    "catch_up": 2,
    "screening": 0.4,
    "start_share": [4, 3, 2, 1],
    "survivors": [1, 0.95, 0.9, 0.8, 0.6, 0.3],
    "efficacy": np.random.default_rng(0).uniform(-0.5, 1, (3, 2, 4)),
    "efficacy_admission": np.random.default_rng(1).uniform(-0.5, 1, (3, 2, 4)),
}


def run(days=365 * YEARS, **params):
    return dj.simulate(MODEL, params=BASE | params, days=days, outputs=OUTPUTS, rtol=1e-8)


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(Path(__file__).parents[2] / "sweeps" / "vaccine.py"))


def by_scipy():
    """Written apart: one array by group, history and age, in which the controls are group 7."""
    p = {name: x.default for name, x in MODEL.params.items()} | BASE
    alive = np.array(p["survivors"])
    people, years = alive / alive.sum(), np.arange(AGES)
    to_live = [0.5 + sum(alive[a + 1 :] / 1.03 ** years[1 : AGES - a]) / alive[a] for a in years]

    def moves(force):  # never infected; cross-immune and then open to others, by serotype; immune
        rates = np.zeros((10, 10))
        rates[0, 1:5], rates[range(1, 5), range(5, 9)] = force[0], p["alpha"]
        rates[5:9, 9] = force[1].sum() - force[1]
        return rates - np.diag(rates.sum(1))

    def steady(past):
        rates = moves(np.full((2, 4), p["force"] / 4))
        times = 365 * (years + past)
        options = {"t_eval": times, "rtol": 1e-11, "atol": 1e-14}
        return people * solve_ivp(lambda t, x: x @ rates, (0, 2200), np.eye(10)[0], **options).y

    open_to_one = steady(0.5)[0].sum() + p["phi"] * steady(0.5)[5:8].sum()
    efficacies = np.zeros((2, 8, 2, 4))
    efficacies[:, 1:4] = efficacies[:, 4:7] = p["efficacy"], p["efficacy_admission"]
    risk = np.array([p["symptomatic_first"], p["symptomatic_second"]])

    def field(t, state):
        x, (e, i) = state[:-15].reshape(8, 10, AGES), state[-15:-7].reshape(2, 4)
        force = p["gamma"] / open_to_one * (1 + 0.15 * np.sin(2 * np.pi * t / 365)) * i + 1e-6
        felt = force * (1 - p["blocking"] * efficacies[0].clip(0))
        change = np.stack([moves(felt[g]).T @ x[g] for g in range(8)])
        for g, rate in zip((1, 2, 4, 5), [p["waning"], p["lapsing"]] * 2, strict=True):
            change[g] -= rate * x[g]
            change[g + 1] += rate * x[g]
        at_risk = np.zeros((8, 2, 4, AGES))
        at_risk[:, 0], at_risk[:, 1] = x[:, :1], x[:, 5:9].sum(1, keepdims=True) - x[:, 5:9]
        new = np.einsum("gska,gsk,s->k", at_risk[:7], felt[:7], [1, p["phi"]])
        ill = np.einsum("gska,k,s,ogsk,o->oga", at_risk, force, risk, 1 - efficacies, [1, 0.089])
        dalys = 0.006 * ill[0, :7] + ill[1, :7] * (0.014 + 0.005 * np.array(to_live))
        totals = [ill[o, g].sum() for g, o in product((slice(7), slice(1, 4), 7), (0, 1))]
        infections = [new - p["sigma"] * e, p["sigma"] * e - p["gamma"] * i]
        return np.hstack([change.ravel(), *infections, totals, dalys.sum() / 1.03 ** (t / 365)])

    first = p["force"] * open_to_one * np.array([0.4, 0.3, 0.2, 0.1])
    state = np.hstack([np.zeros(80 * AGES), first / p["sigma"], first / p["gamma"], np.zeros(7)])
    state[: 10 * AGES] = steady(0).ravel()
    courses = tests = 0
    for year in range(YEARS):
        for span in (0, 1), (1, 365):
            state = solve_ivp(field, np.add(span, 365 * year), state, rtol=1e-9, atol=1e-15).y[
                :, -1
            ]
            x = state[:-15].reshape(8, 10, AGES)
            if span == (1, 365):
                x[..., 1:], x[..., 0] = x[..., :-1] * alive[1:] / alive[:-1], 0
                x[0, 0, 0] = people[0]
                continue
            for age in [1] if year else [1, 2, 3]:
                come = 0.7 * x[0, :, age]
                given = come * (0.6 + 0.4 * np.array([1 - 0.947, *[0.896] * 9]))
                x[0, :, age] -= given
                x[[1, 7], 0, age] += given[0]
                x[4, 1:, age] += given[1:]
                courses += given.sum() / 1.03 ** (year + 1 / 365)
                tests += 0.4 * come.sum() / 1.03 ** (year + 1 / 365)
    return [*state[-7:], courses, tests], x[:7, 9]


def test_it_agrees_with_scipy():
    ours, (totals, immune) = run(), by_scipy()
    names = [*OUTPUTS[:6], "discounted_dalys", "discounted_courses", "discounted_tests"]
    np.testing.assert_allclose([ours[name] for name in names], totals, rtol=1e-6)
    np.testing.assert_allclose(ours.final_R, immune, rtol=1e-6, atol=1e-13)


def test_people_are_conserved_at_every_age():
    ours = run(days=900)
    total = sum(ours[f"final_{x}"].values.reshape(-1, AGES).sum(0) for x in PEOPLE)
    np.testing.assert_allclose(total, np.divide(BASE["survivors"], 4.55), rtol=1e-12)


def test_a_vaccine_with_no_efficacy_averts_nothing():
    none = np.zeros((3, 2, 4))
    placebo, without = run(efficacy=none, efficacy_admission=none), run(coverage=0)
    assert placebo.total_courses > 0.3 and without.total_courses == 0
    for name in ("cases", "admissions"):
        np.testing.assert_allclose(placebo[f"total_{name}"], without[f"total_{name}"], rtol=1e-8)
        own, controls = (placebo[f"total_{x}_{name}"] for x in ("seronegative", "control"))
        np.testing.assert_allclose(own, controls, rtol=1e-13)


def test_the_force_that_is_asked_for_is_kept():
    """With no season and even serotypes, only the yearly births disturb the steady state."""
    even = {"epsilon": 0, "coverage": 0, "start_share": [1, 1, 1, 1], "imported": 0}
    expected = -np.expm1(-1e-3 * (365 * np.arange(AGES) + 200))
    ours = run(days=365 * 30 + 200, **even).final_seroprevalence
    np.testing.assert_allclose(ours[2:], expected[2:], atol=0.02)
    # Infections that pass on so slowly have no effect, and the first force stays.
    ours = run(days=365 * 2 + 200, sigma=1e-14, **even)
    np.testing.assert_allclose(ours.final_seroprevalence, expected, rtol=1e-7)


@pytest.mark.parametrize("ages", [1, 121, 9.5, "80", (0, 9), True])
def test_bad_ages(ages):
    with pytest.raises(dj.InputError, match="whole number of years"):
        dj.vaccine_model(ages)


def test_the_default_efficacies_follow_from_the_trials_counts(study):
    for name in study["TRIAL"]:
        vaccine, placebo = study["trial_counts"](name)
        expected = 1 - study["PLACEBO_PER_VACCINEE"] * vaccine / placebo
        np.testing.assert_allclose(np.asarray(MODEL.params[name].default)[:2], expected, atol=0.005)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("age,trials,positive\n4,60,20\n5-9,50,30", "line 3, column 'age'"),
        ("age,trials,positive\n4,60,0.33", "0.33 is not a whole number"),
        ("age,trials,positive\n4,60,20\n9,50,", "line 3: a value is missing"),
        ("age,trials,positive\n4,60,61", "more positive tests"),
        ("age,tested,positive\n4,60,20", "Unknown column 'trials'"),
        ("town,age,trials,positive\nA,9,60,20\nB,9,60,50", "call it setting"),
    ],
)
def test_bad_surveys(study, tmp_path, text, says):
    (path := tmp_path / "survey.csv").write_text(text)
    with pytest.raises(dj.InputError, match=says):
        study["read_survey"](path)


def test_a_setting_is_one_however_it_is_typed(study, tmp_path):
    text = (
        "Setting,age,trials,positive\nSan Juan,4,9,2\nsan\xa0juan,9,9,5\nTotal,4,9,2\nTotal,9,9,5"
    )
    (path := tmp_path / "survey.csv").write_text(text, "utf-8")
    assert study["read_survey"](path).setting.tolist() == ["San Juan"] * 2 + ["Total"] * 2


def test_a_table_keeps_its_text_and_reads_the_numbers_that_are_named(tmp_path):
    (path := tmp_path / "table.csv").write_text("Code;Share\nNA;0,5\n007;\n")
    found = dj.read_table(path, numbers="share")
    assert found.Code.to_dict() == {2: "NA", 3: "007"}
    np.testing.assert_array_equal(found.share, [0.5, np.nan])


def test_a_survey_as_it_is_saved_gives_the_binomial_maximum(study, tmp_path, capsys):
    text = "\ufeffA survey\r\n\r\nAge; Trials;Positive\r\n4;60;20\r\n9;1.100;681\r\n9;20;14\r\n"
    text += "15;80;66\r\n;;\r\nTotal;1.260;781\r\n"
    (path := tmp_path / "town.csv").write_text(text, "utf-8")
    survey = study["read_survey"](path)
    assert survey.trials.tolist() == [60, 1100, 20, 80]
    other = pd.DataFrame({"setting": ["city"], "age": 9, "trials": 500, "positive": 400})
    found = study["calibrate"](pd.concat([survey, other]))

    def cost(force):
        share = -np.expm1(-force * (survey.age + 0.5))
        return -stats.binom.logpmf(survey.positive, survey.trials, share).sum()

    best = optimize.minimize_scalar(cost, bounds=(0.01, 1)).x
    expected = xr.DataArray([np.log(5) / 9.5, best], {"setting": ["city", "town"]})
    np.testing.assert_allclose(found.force.sel(setting=expected.setting), expected, rtol=1e-3)
    assert "Warning" not in capsys.readouterr().out
    study["calibrate"](pd.concat([survey.assign(age=[15, 9, 9, 4]), other]))
    assert "fits the survey of town badly" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="fits the survey of city"):
        study["calibrate"](pd.concat([survey, other.assign(positive=500)]))
