import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import both_backends, sir

import dengue_jax as dj

models = dj.models


def state(result, model, kind="endemic"):
    return np.array([result[f"{kind}_{name}"] for name in model.compartments])


@pytest.mark.parametrize(
    ("name", "params", "expected", "rtol"),
    [
        ("seasonal_eip", {}, [0.060886313, 1.101451e-4, 3.618483e-4], 5e-7),
        ("clinical", {}, [0.7483926, 7.575113e-6, 1.025797e-5, 9.654556e-7, 4.386132e-5], 5e-7),
        (
            "clinical",
            {"beta_hv": 0.8},
            [0.4677943, 1.602305e-5, 2.169788e-5, 2.042154e-6, 1.484268e-4],
            5e-7,
        ),
        (
            "sex_structured",
            {},
            [20281900, 465022, 2978130, 2055300, 42839.9, 274359, 20.5845, 2979.42],
            3e-6,
        ),
        ("saturated", {}, [0.0132172389, 1.380204e-4, 3.8305094e-3], 5e-7),
    ],
)
def test_published_endemic_states(name, params, expected, rtol):
    model = getattr(models, name)
    result = dj.equilibria(model, params=params)
    np.testing.assert_allclose(state(result, model), expected, rtol=rtol)
    assert (result.has_endemic, result.endemic_stable, result.disease_free_stable) == (True, 1, 0)


def test_the_period_of_damped_oscillation():
    years = dj.equilibria(models.seasonal_eip).oscillation_period / 365
    assert years == pytest.approx(2.9005, abs=5e-5)


def test_no_endemic_state_is_a_result():
    model = models.sex_structured
    result = dj.equilibria(model, params={"B_men": 100, "B_women": 10, "A": 5})
    for kind in ("endemic", "disease_free"):
        np.testing.assert_allclose(
            state(result, model, kind), [2372500, 0, 0, 237250, 0, 0, 150, 0]
        )
    assert (result.status, result.has_endemic, result.disease_free_stable) == (0, False, 1)
    assert result.endemic_stable == 0
    assert np.isnan(result.oscillation_period)


@both_backends
def test_converges_on_both_sides_of_the_threshold(backend):
    excess = np.array([-0.5, -1e-3, -1e-7, 1e-7, 1e-4, 0.01, 1, 1e4])
    grid = {"beta": 0.10004 * (1 + excess)}
    ds = dj.sweep(sir, grid, outputs=["endemic_I", "endemic_stable"], backend=backend)
    np.testing.assert_allclose(ds.endemic_I, np.maximum(excess, 0) * 4e-5 / ds.beta, rtol=1e-6)
    np.testing.assert_array_equal(ds.endemic_stable, excess > 0)


def test_derivatives_and_eigenvalues_match_closed_forms():
    result = dj.simulate(sir, outputs=["endemic_I_gradient_beta", "endemic_eigenvalues"])
    assert result.endemic_I_gradient_beta == pytest.approx(4e-5 / 0.09)
    r0 = 0.3 / 0.10004
    pair = np.roots([1, 4e-5 * r0, 4e-5 * 0.10004 * (r0 - 1)])
    np.testing.assert_allclose(result.endemic_eigenvalues, [-4e-5, *np.sort(pair)[::-1]], rtol=1e-8)


@settings(max_examples=60)
@given(st.floats(-6, 2), st.floats(3, 13), st.floats(0.01, 0.5))
def test_states_that_span_many_orders_of_magnitude(log_excess, log_people, c_m):
    # The mosquitoes are set to give R0 just as far above 1 as is wanted.
    N, mu, d = 10**log_people, 0.0143 / 365, 0.06 + c_m
    human, mosquito = 0.125 / (0.125 + mu) ** 2, 0.1 / (0.1 + d) / d
    adults = (1 + 10**log_excess) * N / (0.04 * human * mosquito)
    params = {"N_h": N, "c_m": c_m, "C": adults * d / (0.12 * (1 - 0.13 * d / 0.24))}
    got = dj.simulate(models.sei_asei, params=params, outputs="endemic_I_h").endemic_I_h
    expected = N * 10**log_excess / (0.2 / d + (1 + 10**log_excess) / (mu * human))
    assert got == pytest.approx(expected, rel=1e-6)


def test_two_towns_have_an_endemic_state_wherever_r0_exceeds_one():
    # With two growing modes, the sign of a determinant no longer marks the wrong branch.
    def flows(t, y, p):
        for i, j in ("ab", "ba"):
            yield dj.infection(f"S{i}", f"E{i}", p.beta * (y[f"V{i}"] + p.mixing * y[f"V{j}"]))
            yield dj.transition(f"E{i}", f"I{i}", 0.125)
            yield dj.transition(f"I{i}", f"R{i}", 0.125)
            yield dj.transition(f"R{i}", f"S{i}", p.waning)
            yield dj.infection(None, f"V{i}", p.beta * (1 - y[f"V{i}"]) * y[f"I{i}"])
            yield dj.death(f"V{i}", 0.1)

    start = {f"{name}{i}": float(name == "S") for name in "SEIRV" for i in "ab"}
    params = dict.fromkeys(["beta", "mixing", "waning"], 0.1)
    model = dj.Model(
        "m", flows, compartments=start, params=params, infected=[x for x in start if x[0] in "EIV"]
    )
    grid = {
        "beta": np.geomspace(0.05, 20, 30),
        "mixing": [0, 0.01, 0.5],
        "waning": np.geomspace(1e-5, 1, 12),
    }
    ds = dj.sweep(model, grid, outputs="endemic_Ia")
    square = ds.beta**2 * (1 + ds.mixing) / 0.0125
    expected = np.maximum(square - 1, 0) / (10 * ds.beta + square * (2 + 0.125 / ds.waning))
    np.testing.assert_allclose(ds.endemic_Ia, expected, rtol=1e-8)


@pytest.mark.parametrize("as_vector_field", [False, True])
def test_births_that_balance_deaths(as_vector_field):
    def flows(t, y, p):
        return [
            dj.birth("S", p.mu * (y.S + y.I)),
            dj.infection("S", "I", p.beta * y.I / (y.S + y.I)),
            *(dj.death(name, p.mu) for name in "SI"),
        ]

    def field(t, y, p):
        new = p.beta * y.I * y.S / (y.S + y.I)
        return {"S": p.mu * (y.S + y.I) - new - p.mu * y.S, "I": new - p.mu * y.I}

    options = {
        "compartments": {"S": 1234566.7, "I": 0.3},
        "params": {"beta": 1, "mu": 1},
        "infected": ["I"],
    }
    model = (
        dj.Model.from_vector_field("m", field, **options)
        if as_vector_field
        else dj.Model("m", flows, **options)
    )
    mu, r0 = (x.ravel() for x in np.meshgrid(np.geomspace(1e-5, 1, 40), [0.5, 1.0001, 1.1, 30]))
    ds = dj.sweep(
        model, dj.points({"mu": mu, "beta": mu * r0}), outputs=["endemic_I", "disease_free_S"]
    )
    np.testing.assert_allclose(ds.endemic_I, 1234567 * np.maximum(1 - 1 / r0, 0), rtol=1e-6)
    np.testing.assert_allclose(ds.disease_free_S, 1234567, rtol=1e-6 if as_vector_field else 1e-12)


def test_an_epidemic_that_burns_out_reports_the_disease_free_state():
    result = dj.equilibria(sir, params={"mu": 0})
    assert not result.has_endemic
    np.testing.assert_allclose(state(result, sir), [1, 0, 0])


def test_an_unstable_endemic_state_is_found():
    ds = dj.sweep(
        models.two_strain,
        {"phi": [0.1132, 0.1134]},
        outputs=["endemic_stable", "oscillation_period"],
    )
    assert ds.endemic_stable.values.tolist() == [1, 0]
    np.testing.assert_allclose(ds.oscillation_period / 365, 25.18, atol=0.02)


def test_the_fitter_strain_excludes_the_other():
    def flows(t, y, p):
        infections = [dj.infection("S", "A", 0.3 * y.A), dj.infection("S", "B", p.beta * y.B)]
        return [*infections, dj.transition("A", "S", 0.1), dj.transition("B", "S", 0.1)]

    model = dj.Model(
        "m",
        flows,
        compartments={"S": 0.9, "A": 0.1, "B": 0},
        params={"beta": 1},
        infected=["A", "B"],
    )
    ds = dj.sweep(
        model, {"beta": [0.299, 0.4]}, outputs=["endemic_A", "endemic_B", "endemic_stable"]
    )
    np.testing.assert_allclose([ds.endemic_A, ds.endemic_B], [[2 / 3, 0], [0, 0.75]], rtol=1e-10)
    assert ds.endemic_stable.all()


def test_a_backward_bifurcation_has_an_endemic_state_below_the_threshold():
    def flows(t, y, p):
        return [dj.infection("S", "I", 0.09 * y.I * (1 + 4 * y.I)), dj.transition("I", "S", 0.1)]

    model = dj.Model("m", flows, compartments={"S": 0.999, "I": 0.001}, infected=["I"])
    result = dj.equilibria(model)
    assert result.endemic_I == pytest.approx(np.roots([-4, 3, 1 - 1 / 0.9]).max())
    assert result.endemic_stable == result.disease_free_stable == 1


def test_a_vector_field_with_a_conserved_total_and_a_counter():
    def field(t, y, p):
        new = p.beta * y.S * y.I / 1000
        return {"S": 0.01 * y.R - new, "I": new - 0.1 * y.I, "R": 0.1 * y.I - 0.01 * y.R, "C": new}

    start = {"S": 999, "I": 1, "R": 0, "C": 0}
    model = dj.Model.from_vector_field("m", field, compartments=start, params={"beta": 0.4})
    result = dj.equilibria(model)
    np.testing.assert_allclose(state(result, model), [250, 750 / 11, 7500 / 11, np.nan], rtol=1e-10)
    assert result.sizes["mode"] == 2
    assert result.endemic_stable == 1


@pytest.mark.parametrize("rest", [-2, 0])
def test_a_vector_field_with_negative_states(rest):
    def field(t, y, p):
        return {"x": y.v, "v": p.rest - y.x - 0.2 * y.v}

    model = dj.Model.from_vector_field(
        "m", field, compartments={"x": 1, "v": 0}, params={"rest": rest}
    )
    result = dj.equilibria(model)
    np.testing.assert_allclose(state(result, model), [rest, 0], atol=1e-12)
    assert result.oscillation_period == pytest.approx(2 * np.pi / np.sqrt(0.99))


def test_unlimited_growth_is_reported():
    model = dj.Model("m", lambda t, y, p: [dj.birth("X", 1 + y.X)], compartments={"X": 1})
    with pytest.warns(dj.DengueJaxWarning, match="found no steady state"):
        assert not dj.equilibria(model).has_endemic
