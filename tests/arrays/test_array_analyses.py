"""R0, equilibria and stiff runs of models with arrays, against dense algebra and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from arrays import places
from arrays.regions import NAMES, dense_r0, jacobian, next_generation, regions, slopes, values
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dengue_jax as dj
from dengue_jax._cli.main import main

MANY = 36  # places: enough for every solve to be by products


def by_differences(function, p, name, direction=1.0):
    step = 1e-6 * np.max(p[name])
    ahead, behind = (function(p | {name: p[name] + x * direction}) for x in (step, -step))
    return (ahead - behind) / (2 * step)


def flat(result, prefix=""):
    return np.concatenate([result[prefix + name] for name in NAMES], axis=-1)


ALIKE = {"beta": np.full(MANY, 0.2), "mix": np.eye(MANY), "move": 0.0}
SCENARIOS = {
    "coupled": {},
    "apart": {"mix": np.eye(MANY), "move": 0.0},
    "identical": ALIKE | {"people": np.full(MANY, 1e5)},
    "all but identical": ALIKE | {"beta": 0.2 + 1e-6 * np.sin(np.arange(MANY)), "move": 1e-7},
    "one way": {"mix": 0.9 * np.eye(MANY) + 0.1 * np.eye(MANY, k=1), "move": 0.0},
    "some empty": {"people": np.where(np.arange(MANY) % 3, 1e5, 0)},
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_r0_and_its_elasticities_match_dense_eigenvalues(scenario):
    p = values(MANY) | SCENARIOS[scenario]
    outputs = ["r0_gradient_beta", "r0_elasticity_mix", "r0_gradient_mu_v"]
    found = dj.simulate(regions(MANY), params=p, outputs=outputs)
    assert found.status == 0
    assert found.r0_elasticity_mix.dims == ("place", "place_2")
    # R0 is in proportion to beta, and to the root of the mixing.
    assert_allclose(found.r0_gradient_beta.values @ p["beta"], dense_r0(p), rtol=1e-9)
    assert_allclose(found.r0_elasticity_mix.sum(), 0.5, rtol=1e-8)
    assert_allclose(found.r0_gradient_mu_v, by_differences(dense_r0, p, "mu_v"), rtol=1e-6)
    if scenario == "identical":
        assert_allclose(found.r0_gradient_beta, dense_r0(p) / 0.2 / MANY, rtol=1e-6)
    elif scenario != "all but identical":
        direction = np.cos(np.arange(MANY))
        expected = by_differences(dense_r0, p, "beta", direction)
        assert_allclose(found.r0_gradient_beta.values @ direction, expected, rtol=1e-5)


@pytest.mark.parametrize("scenario", ["coupled", "apart", "identical"])
def test_equilibria_keep_each_place_and_have_the_dense_eigenvalues(scenario):
    p = values(MANY) | SCENARIOS[scenario]
    if scenario == "apart":  # so that some places are below their threshold
        p["beta"] = np.linspace(0.03, 0.3, MANY)
    found = dj.equilibria(regions(MANY), params=p)
    assert found.status == 0 and found.has_endemic
    assert_allclose(found.disease_free_S, p["people"], rtol=1e-10)
    assert_allclose(found.endemic_S + found.endemic_I + found.endemic_R, p["people"], rtol=1e-10)
    y = flat(found, "endemic_")
    assert (np.abs(slopes(y, p)) <= 1e-12 * y).all()
    if scenario == "apart":
        own = [dense_r0(values(1) | {"beta": np.array([x]), "move": 0}) for x in p["beta"]]
        assert ((found.endemic_I > 0) == (np.array(own) > 1)).all()
    expected = np.linalg.eigvals(jacobian(y, p))
    expected = expected[np.abs(expected) > 1e-11]
    got = found.endemic_eigenvalues.values
    assert len(got) == len(expected) == 5 * MANY
    assert_allclose(np.abs(got[:, None] - expected).min(axis=0) / np.abs(expected), 0, atol=1e-6)
    assert found.endemic_stable == 1 and found.disease_free_stable == 0
    turning = expected[expected.imag > 1e-4 * np.abs(expected)]
    period = 2 * np.pi / turning[turning.real.argmax()].imag
    assert_allclose(found.oscillation_period, period, rtol=1e-6)


def test_a_large_stiff_model_is_solved_again_and_reports_r_effective():
    p = values(MANY) | {"eip": 1e4, "move": 50.0}
    outputs = [*NAMES, "r_effective"]
    found = dj.simulate(regions(MANY), days=60, save_every=30, params=p, outputs=outputs)
    assert found.status == 0 and found.stiff
    y = flat(found)
    exact = solve_ivp(
        lambda t, y: slopes(y, p), (0, 60), y[0], "LSODA", t_eval=[30, 60], rtol=1e-9, atol=1e-14
    )
    assert_allclose(y[1:], exact.y.T, rtol=2e-5)
    shares = found.S.values / p["people"]
    expected = [dense_r0(p, susceptible=shares[i], vectors=found.U.values[i]) for i in range(3)]
    assert_allclose(found.r_effective, expected, rtol=1e-8)


def test_arrays_give_the_answers_of_scalar_names():
    outputs = ["r0", "r0_gradient_mu"]
    names = ["S", "I", "R"]
    spelled = list(places.written_out.compartments)
    arrays, scalars = (
        dj.simulate(
            model, outputs=[*outputs, "endemic_eigenvalues", *(f"endemic_{x}" for x in own)]
        )
        for model, own in ((places.model, names), (places.written_out, spelled))
    )
    for name in [*outputs, "endemic_eigenvalues"]:
        assert_allclose(arrays[name], scalars[name], rtol=1e-8)
    assert_allclose(
        np.concatenate([np.ravel(arrays[f"endemic_{x}"]) for x in names]),
        [scalars[f"endemic_{x}"] for x in spelled],
        rtol=1e-8,
    )


def test_each_place_may_grow_shrink_or_stay_and_starts_without_immunity():
    def flows(t, y, p):
        return [
            dj.birth("S", p.births * (y.S + y.I + y.R)),
            *(dj.death(x, p.deaths) for x in "SIR"),
            dj.infection("S", "I", p.beta * y.I),
            dj.transition("I", "R", 0.1),
        ]

    births, deaths = np.array([2e-4, 1e-5, 5e-5, 0]), np.array([1e-4, 1e-4, 5e-5, 0])
    people = np.array([1.0, 2, 3, 4])
    starts = {"S": 0.5 * people, "I": 0.1 * people, "R": 0.4 * people}
    params = {"births": births, "deaths": deaths, "beta": np.ones(4)}
    model = dj.Model(
        "growing",
        flows,
        dims={"place": 4},
        compartments={k: dj.Compartment(x, dims="place") for k, x in starts.items()},
        params={k: dj.Parameter(x, dims="place") for k, x in params.items()},
        infected=["I"],
    )
    found = [dj.r0(model, params={"beta": only}) for only in np.eye(4)]
    assert_allclose(found, people / (0.1 + deaths), rtol=1e-9)


def test_a_closed_epidemic_ends_where_its_start_leads():
    beta = np.array([0.15, 0.3])
    model = dj.Model(
        "closed",
        lambda t, y, p: [dj.transition("S", "I", p.beta * y.I), dj.transition("I", None, 0.1)],
        dims={"place": 2},
        compartments={
            "S": dj.Compartment(0.99, dims="place"),
            "I": dj.Compartment(0.01, dims="place"),
        },
        params={"beta": dj.Parameter(beta, dims="place")},
    )
    left = [brentq(lambda s, b=b: s - 0.99 * np.exp(10 * b * (s - 1)), 0, 0.9) for b in beta]
    assert_allclose(dj.simulate(model, outputs="endemic_S").endemic_S, left, rtol=1e-6)


def test_kinds_that_compete_along_a_dim_settle_where_their_start_leads():
    def flows(t, y, p):
        return [
            dj.birth("M", y.M),
            dj.death("M", (y.M + 2 * y.M[::-1]) / p.room),
            dj.infection(None, "I", 0.3 * y.M[0] * y.I),
            dj.death("I", 0.1),
        ]

    model = dj.Model(
        "rivals",
        flows,
        dims={"kind": 2},
        compartments={"M": dj.Compartment([0.1, 0.2], dims="kind"), "I": 0.0},
        params={"room": 1.5},
        infected=["I"],
    )
    for start, slope in (([0.21, 0.2], 3), ([0.2, 0.21], 0)):
        found = dj.simulate(model, initial={"M": start}, outputs="r0_gradient_room")
        assert_allclose(found.r0_gradient_room, slope, atol=1e-8)


def periodic_r0(p):
    """Every place has the same vectors, whose orbit has a closed form."""
    rate, size = 2 * np.pi / 365, 3 * len(p["beta"])
    (without, v), (with_one, _) = (next_generation(p, vectors=x) for x in (0, 1))

    def growth(divisor):
        def field(t, x):
            wave = (p["mu_v"] * np.exp(1j * rate * t) / (p["mu_v"] + 1j * rate)).real
            f = without + (2 + 2 * p["swing"] * wave) * (with_one - without)
            return ((f / divisor - v) @ x.reshape(size, size)).ravel()

        end = solve_ivp(field, (0, 365), np.eye(size).ravel(), "DOP853", rtol=1e-11, atol=1e-14)
        return np.log(np.abs(np.linalg.eigvals(end.y[:, -1].reshape(size, size))).max())

    return brentq(growth, 0.8 * dense_r0(p), 1.05 * dense_r0(p), xtol=1e-11)


def test_the_periodic_threshold_matches_scipy():
    p = values(6) | {"swing": 0.8}
    assert_allclose(dj.r0_periodic(regions(6, seasonal=True), params=p), periodic_r0(p), rtol=1e-7)


def test_with_one_infected_class_the_periodic_gradient_is_that_of_the_mean():
    def flows(t, y, p):
        rate = p.beta * (1 + 0.5 * jnp.cos(2 * jnp.pi * t / 365))
        return [dj.infection(None, "I", rate * y.I), dj.death("I", 0.1)]

    model = dj.Model(
        "apart",
        flows,
        dims={"place": 3},
        compartments={"I": dj.Compartment(0.01, dims="place")},
        params={"beta": dj.Parameter([0.11, 0.13, 0.12], dims="place")},
        infected=["I"],
        period=365,
    )
    found = dj.r0_elasticities(model, periodic=True)["beta"]
    assert found.dims == ("place",)
    assert_allclose(found, [0, 1, 0], atol=1e-5)


def sis(t, y, p):
    return [dj.infection("S", "I", p.beta * y.I), dj.transition("I", "S", p.gamma)]


TOWNS = dj.Model(
    "towns",
    sis,
    dims={"place": ["a", "b"]},
    compartments={
        "S": dj.Compartment([0.9, 1.9], dims="place"),
        "I": dj.Compartment(0.1, dims="place"),
    },
    params={"beta": dj.Parameter([0.4, 0.1], dims="place"), "gamma": 0.1},
    infected=["I"],
)


def test_an_endemic_state_has_a_gradient_by_each_element():
    found = dj.simulate(TOWNS, outputs="endemic_I_gradient_beta").endemic_I_gradient_beta
    assert_allclose(found, np.diag([0.1 / 0.4**2, 0.1 / 0.1**2]), rtol=1e-9, atol=1e-12)


def test_a_pulse_is_averaged():
    model = TOWNS.force(gamma=dj.pulse(10, 73, 0.3, every=365))
    mean = 0.8 * 0.1 + 0.2 * 0.3
    assert_allclose(dj.r0(model), 0.4 / mean, rtol=1e-9)


def test_the_command_shows_sums_over_elements(monkeypatch, capsys):
    monkeypatch.setattr("dengue_jax._cli.options.model_from", lambda name: TOWNS)
    assert main(["r0", "towns"]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"R0 4", "beta (sum of 2) +1.000000", "I (sum of 2) 0 1.75"} <= set(rows)


def test_what_needs_a_dense_matrix_is_refused_past_its_limit():
    with pytest.raises(dj.InputError, match=r"dense matrix of the 1,200 states.*most is 1,000"):
        dj.simulate(regions(200), outputs="endemic_stable")
