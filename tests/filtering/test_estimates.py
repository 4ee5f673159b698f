"""Iterated filtering and particle MCMC, against the exact likelihood of a small chain."""

import numpy as np
import pandas as pd
import pytest
from filtering.hidden import COUNTS, forward, household, reports
from scipy import special, stats

import dengue_jax as dj

BETAS = np.linspace(0.2, 2, 91)
FEW = {"particles": 64, "dt": 1, "likelihood": "poisson"}


def exact(counts=COUNTS):
    return np.array([forward(beta, counts)[0].sum() for beta in BETAS])


def quantiles(logs, levels):
    weights = special.softmax(logs)
    return np.interp(levels, weights.cumsum() - weights / 2, BETAS)


def test_iterated_filtering_finds_the_maximum_of_each_series():
    both = {"a": COUNTS, "b": [x + 2 for x in COUNTS]}
    cases = pd.concat(reports.assign(region=name, cases=x) for name, x in both.items())
    fit = dj.fit(
        household, cases, free={"beta": (0.2, 2)}, iterations=15, **FEW | {"particles": 200}
    )
    for name, counts in both.items():
        own, logs = fit.sel(region=name), exact(counts)
        low, high = quantiles(logs, [0.025, 0.975])
        assert np.interp(own["beta"], BETAS, logs) > logs.max() - 0.15
        assert own["log_likelihood"] == pytest.approx(logs.max(), abs=0.6)
        np.testing.assert_allclose(
            [own.beta_low, own.beta_high], [low, high], atol=0.15 * (high - low)
        )
        assert dj.fitted_params(own) == {"beta": own["beta"]}
    assert fit.log_likelihood_trace.shape == (2, 4, 15)


def test_the_walk_alone_recovers_a_parameter_from_a_simulation():
    run = dj.simulate(household, days=600, save_every=2, outputs="cases", solver="binomial", dt=1)
    counts = np.random.default_rng(0).poisson(run["cases"].values[0, 1:])
    cases = pd.DataFrame({"time": run["time"][1:], "cases": counts})
    options = FEW | {"particles": 400, "iterations": 10, "intervals": None}
    fit = dj.fit(household, cases, free={"beta": (0.2, 2)}, **options)
    logs = {beta: forward(beta, counts)[0].sum() for beta in BETAS[15:31]}  # from 0.5 to 0.8
    best = max(logs, key=logs.get)
    assert 2 * (logs[best] - forward(0.6, counts)[0].sum()) < stats.chi2.ppf(0.95, 1)
    assert fit["beta"].item() == pytest.approx(best, abs=0.08) and fit["beta_low"].isnull()


def test_particle_mcmc_has_the_exact_posterior_and_evidence():
    prior = stats.uniform(0.2, 1.8)
    draws, logs = dj.posterior(household, reports, {"beta": prior}, draws=500, **FEW), exact()
    levels = [0.05, 0.5, 0.95]
    np.testing.assert_allclose(draws["beta"].quantile(levels), quantiles(logs, levels), rtol=0.05)
    evidence = special.logsumexp(logs) + np.log(0.02 / 1.8)
    assert draws["log_evidence"] == pytest.approx(evidence, abs=0.06)
    # A draw's course is one that could give the reports, the last of which it has been weighed by.
    fitted = draws["fitted_cases"].values
    assert (fitted[..., np.array(COUNTS) > 0] > 0).all() and (fitted % 1 == 0).all()
    weights = special.softmax(logs)[:, None]
    last = np.array([forward(x)[2][-1] for x in BETAS]) * stats.poisson.pmf(COUNTS[-1], range(17))
    mean = (weights * last / last.sum(1, keepdims=True)).sum(0) @ np.arange(17)
    assert fitted[..., -1].mean() == pytest.approx(mean, abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 5}, "Give particles= too"),
        ({"particles": 50, "intervals": "profile"}, "For a profile"),
        ({"particles": 50, "shared": ["beta"]}, "Leave out shared"),
        ({"particles": 50, "rtol": 1e-3}, "rtol cannot be used"),
        ({"particles": 50, "solver": "tsit5"}, "needs stochastic runs"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.fit(household, reports, free=["beta"], **options)
