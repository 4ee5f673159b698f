"""dj.posterior against quadrature, published draws, simulated truths and ArviZ."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from studies.reports import DESIGN, PEOPLE, RATES, WEEKS, imports, sirs, sirs_reports

import dengue_jax as dj
from dengue_jax._cli.main import main
from dengue_jax._studies.posterior import sampler


def _rates(t, y, p):
    # With a wall, the rate has no value beyond it.
    return {"X": -jnp.where(p.k > p.wall, jnp.nan, jnp.abs(p.k) ** p.power) * y.X}


decay = dj.Model.from_vector_field(
    "decay",
    _rates,
    compartments={"X": 100},
    params={"k": dj.Parameter(0.2, bounds=(-2, 2)), "power": 1, "wall": 9},
)
TIMES = np.arange(1.0, 9)
COUNTS = pd.DataFrame({"time": TIMES, "x": [85, 61, 60, 38, 41, 27, 29, 17]})
RATE = {"k": stats.uniform(0.05, 0.45)}


def posterior(cases=COUNTS, priors=RATE, **options):
    return dj.posterior(
        decay, cases, priors, **{"observed": {"x": "X"}, "likelihood": "poisson"} | options
    )


@pytest.fixture(scope="module")
def draws():
    return posterior(priors=RATE | {"initial_X": stats.gamma(9, scale=11)}, params={"power": 1})


@pytest.mark.parametrize(
    ("likelihood", "noise", "prior", "of"),
    [
        ("poisson", None, stats.lognorm(1), lambda m, _: stats.poisson(m)),
        (
            "negative_binomial",
            "x_size",
            stats.lognorm(2, scale=10),
            lambda m, k: stats.nbinom(k, k / (k + m)),
        ),
        ("normal", "x_sd", stats.lognorm(2, scale=0.2 * COUNTS["x"].std(ddof=0)), stats.norm),
        (
            "lognormal",
            "x_sd",
            stats.lognorm(1, scale=np.exp(-1)),
            lambda m, s: stats.lognorm(s, scale=m),
        ),
    ],
)
def test_each_likelihood_against_quadrature(likelihood, noise, prior, of):
    # Midpoints in the priors' quantiles, so that each node has the same prior weight.
    shares = (np.arange(300) + 0.5) / 300
    k, spread = np.meshgrid(RATE["k"].ppf(shares), prior.ppf(shares))
    reports = of(100 * np.exp(-k[..., None] * TIMES), spread[..., None])
    log = getattr(reports, "logpmf", None) or reports.logpdf
    log = log(COUNTS["x"].values).sum(-1)
    weights = special.softmax(log)

    found = posterior(likelihood=likelihood)
    assert found["log_evidence"] == pytest.approx(
        special.logsumexp(log) - np.log(log.size), abs=0.15
    )
    for name, x in {"k": k, **({noise: spread} if noise else {})}.items():
        mean = (weights * np.log(x)).sum()
        sd = np.sqrt((weights * (np.log(x) - mean) ** 2).sum())
        assert np.log(found[name]).mean() == pytest.approx(mean, abs=0.08 * sd)
        assert np.log(found[name]).std() == pytest.approx(sd, rel=0.08)
    spread = found[noise].values[..., None] if noise else 0
    np.testing.assert_allclose(
        found["fitted_x"], 100 * np.exp(-found["k"].values[..., None] * TIMES), 1e-5
    )
    predictive, drawn = of(found["fitted_x"].values, spread), found["predicted_x"].values
    is_count = likelihood in ("poisson", "negative_binomial")
    levels = predictive.cdf(drawn)
    levels -= (
        predictive.pmf(drawn) * np.random.default_rng(0).random(drawn.shape) if is_count else 0
    )
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3


def test_a_function_of_ones_own_reads_the_model_the_table_and_its_own_parameter():
    def scattered(reported, expected, p):
        return jax.scipy.stats.norm.logpdf(reported, expected, p.size * p.error * p.power)

    prior = stats.lognorm(1, scale=4)
    named = posterior(priors=RATE | {"x_sd": prior}, likelihood="normal", draws=500)
    options = {"likelihood": scattered, "draws": 500}
    own = posterior(COUNTS.assign(error=1), RATE | {"size": prior}, **options)
    np.testing.assert_allclose(own["size"], named["x_sd"], rtol=1e-6)
    assert "predicted_x" not in own
    with pytest.raises(dj.InputError, match=r"reads p.error, which is no parameter"):
        posterior(priors=RATE | {"size": prior}, **options)


def test_the_binomial_against_quadrature():
    table = COUNTS.assign(trials=100 + 10 * TIMES)
    found = posterior(table, likelihood="binomial", params={"initial_X": 1})
    k = RATE["k"].ppf((np.arange(2000) + 0.5) / 2000)
    log = stats.binom.logpmf(table["x"], table["trials"], np.exp(-np.outer(k, TIMES))).sum(1)
    assert found["log_evidence"] == pytest.approx(special.logsumexp(log, b=1 / len(k)), abs=0.15)
    assert found["k"].mean() == pytest.approx(special.softmax(log) @ k, rel=2e-3)
    mean = table["trials"].values * np.exp(-found["k"].values[..., None] * TIMES)
    np.testing.assert_allclose(found["fitted_x"], mean, rtol=1e-5)
    np.testing.assert_allclose(
        found["predicted_x"].mean(["chain", "draw"]), mean.mean((0, 1)), 0.02
    )


def test_the_lynx_and_the_hare():
    """Hudson's Bay Company pelts and the reference posterior, from stan-dev/posteriordb (BSD-3)."""
    hare = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6"
    lynx = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
    pelts = pd.DataFrame({"hare": f"{hare} 16.2 24.7".split(), "lynx": lynx.split()}, dtype=float)
    model = dj.Model.from_vector_field(
        "lotka_volterra",
        lambda t, y, p: {"u": (p.alpha - p.beta * y.v) * y.u, "v": (p.delta * y.u - p.gamma) * y.v},
        compartments={"u": 1, "v": 1},
        params=dict.fromkeys(["alpha", "beta", "gamma", "delta"], 1),
    )
    rate, contact = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    priors = {"alpha": rate, "beta": contact, "gamma": rate, "delta": contact}
    priors |= dict.fromkeys(["initial_u", "initial_v"], stats.lognorm(1, scale=10))
    observed = {"hare": "u", "lynx": "v"}
    found = dj.posterior(
        model, pelts.assign(time=range(21)), priors, likelihood="lognormal", observed=observed
    )
    means = [0.54686, 0.027747, 0.80010, 0.024086, 34.035, 5.9359, 0.24806, 0.25102]
    sds = [0.0631, 0.00415, 0.0894, 0.00353, 2.917, 0.531, 0.0433, 0.0436]
    for name, mean, sd in zip([*priors, "hare_sd", "lynx_sd"], means, sds, strict=True):
        assert found[name].mean() == pytest.approx(mean, abs=0.1 * sd)
        assert found[name].std() == pytest.approx(sd, rel=0.1)


def test_nuts_on_a_curve_whose_posterior_is_normal(draws):
    counts = np.random.default_rng(0).normal(DESIGN @ RATES, 9)
    cases = pd.DataFrame({"time": WEEKS[1:], "cases": counts})
    options = {"likelihood": "normal", "params": {"cases_sd": 9}, "hold_out": cases.index > 45}
    priors = {"rate_values": stats.norm(10, 2)}
    found = dj.posterior(imports, cases, priors, method="nuts", draws=600, burn_in=10, **options)
    covariance = np.linalg.inv(DESIGN[:46].T @ DESIGN[:46] / 81 + np.eye(12) / 4)
    mean, sd = covariance @ (DESIGN[:46].T @ counts[:46] / 81 + 10 / 4), np.diag(covariance) ** 0.5
    curves = found["rate_values"].stack(point=["chain", "draw"])
    np.testing.assert_allclose((curves.mean("point") - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(curves.std("point"), sd, rtol=0.1)
    assert found["divergences"] == 0 and found["ess"].sizes["parameter"] == 12
    assert {x for x in draws.coords if "x" not in x and x != "power"} <= set(found.coords)
    with pytest.warns(dj.DengueJaxWarning, match="pass start=-10"):
        np.testing.assert_array_equal(dj.points(found).values["rate_values[0.0]"], curves[0])


def test_the_ranks_of_true_values_are_uniform():
    rng, count = np.random.default_rng(0), 100
    priors = RATE | {"initial_X": stats.lognorm(0.5, scale=100)}
    truth = {name: x.rvs(count, random_state=rng) for name, x in priors.items()}
    counts = rng.poisson(truth["initial_X"][:, None] * np.exp(-np.outer(truth["k"], TIMES)))
    cases = pd.concat(COUNTS.assign(region=f"r{i:03}", x=x) for i, x in enumerate(counts))
    with pytest.warns(dj.DengueJaxWarning, match="effective draws"):
        found = posterior(cases, priors, draws=100, chains=2)
    for name, x in truth.items():
        ranks = (found[name] < x).mean(["chain", "draw"])
        assert stats.kstest(ranks, "uniform").pvalue > 0.01
        assert ranks.var() == pytest.approx(1 / 12, rel=0.25)
    with pytest.warns(dj.DengueJaxWarning, match="effective draws"):
        alone = posterior(cases[cases["region"] == "r007"], priors, draws=100, chains=2)
    np.testing.assert_allclose(alone["k"], found["k"].sel(region="r007"), rtol=1e-9)
    with pytest.raises(dj.InputError, match=r"100 regions. Pick one"):
        dj.points(found)


def test_both_modes_are_found_with_their_weights():
    prior = stats.norm(0.1, 0.4)
    found = posterior(priors={"k": prior}, params={"power": 2})["k"]
    rate = abs(found).mean().item()
    assert abs(found).std() < 0.05 * rate
    weight = prior.pdf(rate) / (prior.pdf(rate) + prior.pdf(-rate))
    np.testing.assert_allclose((found > 0).mean("draw"), weight, atol=0.05)


def test_a_phase_at_the_new_year_and_a_sweep_of_the_draws():
    cases = sirs_reports("2010-07-01", 18, phase=0)
    cases["cases"] = (0.2 * cases["cases"]).round()
    priors = {"phase": stats.uniform(0, 365), "reporting": stats.beta(2, 5)}
    fixed = {"beta": 0.2, "I0": 50}
    late = cases.index >= 12
    found = dj.posterior(
        sirs,
        cases,
        priors,
        likelihood="poisson",
        params=fixed,
        population=PEOPLE,
        hold_out=late,
        draws=500,
    )
    low, high = found["phase"].quantile([0.025, 0.975]).values
    assert high - low < 10 and (low < 0 < high or low < 365 < high)
    handed_on = dj.points(found).values["phase"] + found["first_day"].item()
    assert 0.4 < (handed_on < 5).mean() < 0.6 and handed_on.min() >= 0 and handed_on.max() < 365
    np.testing.assert_allclose(
        found["fitted_cases"].median(["chain", "draw"]), cases["cases"], 0.02, 0.5
    )
    days = (cases["end"].max() - cases["start"].min()).days + 1
    swept = dj.sweep(
        sirs, dj.points(found), days=days, params={"N": PEOPLE}, outputs=["total_cases"]
    )
    expected = found["fitted_cases"].sum("period") / found["reporting"]
    np.testing.assert_allclose(swept["total_cases"], expected.values.ravel(), rtol=1e-4)


def test_arviz_reads_the_result_and_agrees(draws):
    with warnings.catch_warnings(action="ignore"):  # it announces its next version
        az = pytest.importorskip("arviz")
        summary = az.summary(draws.copy(), var_names=["k", "initial_X"], round_to="none")
    np.testing.assert_allclose(summary["mean"], [draws["k"].mean(), draws["initial_X"].mean()])
    np.testing.assert_allclose(summary["r_hat"], draws["r_hat"], rtol=1e-6)
    np.testing.assert_allclose(summary["ess_bulk"], draws["ess"], rtol=0.02)


def test_seeds(draws):
    priors = RATE | {"initial_X": stats.gamma(9, scale=11)}
    xr.testing.assert_identical(posterior(priors=priors, params={"power": 1}), draws)
    assert not np.isin(posterior(priors=priors, seed=1)["k"], draws["k"]).any()


def test_chains_that_do_not_mix_are_reported(monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_MOVES", 1)
    monkeypatch.setattr(sampler, "_MOST_LAST_MOVES", 1)
    monkeypatch.setattr(sampler, "_KEPT", 0.002)
    cases = COUNTS.assign(x=(1e7 * np.exp(-0.2 * TIMES)).round())
    with pytest.warns(dj.DengueJaxWarning, match="cannot be trusted.*R-hat of"):
        found = posterior(cases, RATE | {"initial_X": stats.loguniform(1, 1e9)})
    assert found["status"] == 1 and found["r_hat"].max() > 1.1
    with pytest.raises(dj.InputError, match=r"disagree.*drop_vars\('status'\)"):
        dj.points(found)
    assert dj.points(found.drop_vars("status")).size == 4000


def test_failed_solves_are_never_silent():
    with pytest.warns(dj.DengueJaxWarning, match=r"not be solved at 6\d.\d% of the prior.*NaN"):
        found = posterior(params={"wall": 0.21})
    assert found["status"] == 2 and found["k"].max() <= 0.21
    with pytest.raises(dj.InputError, match="Failed solves have shaped"):
        dj.points(found)
    with pytest.warns(dj.DengueJaxWarning, match="and 0.0% of the proposals"):
        assert posterior(params={"wall": 0.45})["status"] == 0
    with pytest.warns(dj.DengueJaxWarning, match="there is no posterior"):
        found = posterior(params={"initial_X": 0}, draws=10, chains=2)
    assert found["status"] == 2 and found["k"].isnull().all()
    with pytest.raises(dj.InputError, match="no draws"):
        dj.points(found)


def test_a_prior_is_cut_at_the_bounds_and_may_be_of_the_new_kind():
    with pytest.warns(dj.DengueJaxWarning, match="50% of the prior of k lies outside"):
        wide = posterior(priors={"k": stats.Uniform(a=0, b=4)}, backend="vmap", draws=500)
    gain = posterior(priors={"k": stats.uniform(0.1, 0.2)})["log_evidence"] - wide["log_evidence"]
    assert gain == pytest.approx(np.log(2 / 0.2), abs=0.2)


@pytest.mark.parametrize(
    "prior",
    [stats.beta(0.01, 0.01, 0.1, 0.11), stats.beta(1, 0.02, 0, 0.21), stats.gamma(0.002, scale=50)],
    ids=["both bounds", "the upper", "zero"],
)
def test_a_spike_at_a_bound_keeps_its_mass(prior):
    counts = COUNTS[:1].assign(x=90)  # so few that the spike and the rest both keep a share
    k = prior.ppf((np.arange(50_000) + 0.5) / 50_000)
    k = k[k <= 2]
    like = stats.poisson.pmf(90, 100 * np.exp(-k))
    found = posterior(counts, {"k": prior})
    assert found["log_evidence"].item() == pytest.approx(np.log(like.mean()), abs=0.05)
    for level in (1e-200, 0.1001, 0.2099):
        expected = like[k < level].sum() / like.sum()
        assert (found["k"] < level).mean().item() == pytest.approx(expected, abs=0.03)


def test_what_is_added_to_the_draws_reaches_the_sweep(draws):
    def final(draws):
        return dj.sweep(decay, dj.points(draws), days=1).final_X.values.reshape(4, -1)

    start = draws["initial_X"]
    np.testing.assert_allclose(
        final(draws.assign(power=2)), start * np.exp(-(draws["k"] ** 2)), 1e-5
    )
    walls = draws.assign_coords(wall=draws["k"] + 1)
    np.testing.assert_array_equal(dj.points(walls).values["wall"], draws["k"].values.ravel() + 1)
    with pytest.warns(dj.DengueJaxWarning, match="no parameter half_life"):
        found = final(draws.assign(half_life=np.log(2) / draws["k"]))
    np.testing.assert_allclose(found, start * np.exp(-draws["k"]), 1e-5)
    assert dj.points(draws).values.keys() == {"k", "initial_X", "power"}


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "--free I0 --prior beta=normal:0.2:0.02 --set epsilon=0.63 --set phase=20"
    flags += " --set cases_size=8 --draws 500 --chains 2 --store d.zarr --plot d.png"
    assert main(["fit", "--posterior", *flags.split()]) == 0
    assert "Chiang Mai: ok, log evidence" in capsys.readouterr().out
    stored = dj.open("d.zarr")
    assert stored["parameter"].values.tolist() == ["beta", "I0"] and (tmp_path / "d.png").exists()
    assert dj.points(stored).values["N_h"].tolist() == [1646144] * 1000
    for flags, message in {
        "--draws 5": "only with --posterior",
        "--posterior --season-start auto": "runs once through",
        "--posterior --prior beta=cauchy:0:1": "Unknown prior",
        "--posterior --prior beta=normal:1": "normal:MEAN:SD",
    }.items():
        assert main(["fit", *flags.split()]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {}}, "priors must give"),
        ({"priors": {"k": (0, 1)}}, "continuous distribution"),
        ({"priors": {"k": stats.norm}}, "with its numbers given"),
        ({"priors": {"k": stats.poisson(3)}}, "continuous distribution"),
        ({"priors": {"k": stats.norm(0, -1)}}, "scale must be above zero"),
        ({"priors": {"k": stats.norm([0, 1])}}, "one proper"),
        ({"priors": {"k": stats.uniform(3, 4)}}, r"100% of the prior.*a \+ b"),
        ({"priors": {"X": stats.norm()}}, "initial_X"),
        ({"priors": {"x_sdd": stats.expon()}, "likelihood": "normal"}, "Did you mean 'x_sd'"),
        ({"params": {"k": 0.1}}, "both fixed and free"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"likelihood": "binomial"}, "needs a column trials"),
        ({"likelihood": "binomial", "cases": COUNTS.assign(trials=90)}, "X counts them"),
        (
            {
                "likelihood": "binomial",
                "cases": COUNTS.assign(trials=70),
                "params": {"initial_X": 1},
            },
            "time 1 has more x than trials",
        ),
        ({"likelihood": lambda x, mean, p: stats.norm.logpdf(x, mean)}, "written with jax.numpy"),
        ({"likelihood": {"y": "normal"}}, "one for each observed column"),
        ({"cases": COUNTS.assign(x=0.5)}, "not whole"),
        ({"cases": COUNTS.assign(x=0), "likelihood": "lognormal"}, "zero or less"),
        ({"cases": COUNTS.assign(x=np.nan)}, "nothing to fit"),
        ({"method": "hmc"}, "smc, nuts"),
        ({"shared": ["k"]}, "posterior of its own"),
        ({"chains": 1}, "at least 2"),
        ({"draws": 1e9}, "the most is"),
        ({"seed": -1}, "at least 0"),
        ({"t_eval": [1]}, "The table sets the times"),
        ({"season_start": "auto"}, "is for dj.fit"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        posterior(**arguments)
