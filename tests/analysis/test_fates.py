"""Steady states where there are several, or none: against long runs of SciPy, and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import both_backends, central_difference
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dengue_jax as dj
from dengue_jax._analysis.disease_free import needs_a_run
from dengue_jax._analysis.populations import unregulated
from dengue_jax._model.model import equations_of


def long_run(field, start, days=1e5, atol=1e-20):
    run = solve_ivp(lambda t, y: field(*y), (0, days), start, "LSODA", rtol=1e-11, atol=atol)
    return run.y[:, -1]


def closed_flows(t, y, p):
    return [dj.infection("S", "I", p.beta * y.I / p.N), dj.transition("I", "R", p.gamma)]


def closed_field(t, y, p):
    new = p.beta * y.I * y.S / (y.S + y.I + y.R)
    return {"S": -new, "I": new - p.gamma * y.I, "R": p.gamma * y.I}


@pytest.mark.parametrize(
    ("declare", "function"), [(dj.Model, closed_flows), (dj.Model.from_vector_field, closed_field)]
)
def test_a_closed_epidemic_ends_at_its_final_size(declare, function):
    start = {"S": lambda p: p.N * (1 - p.seed), "I": lambda p: p.N * p.seed, "R": 0}
    params = {"beta": 1, "gamma": 1, "N": 1, "seed": 0.01}
    model = declare("m", function, compartments=start, params=params)
    rng = np.random.default_rng(0)
    gamma, r0, N, seed = 10 ** rng.uniform([-3, -0.3, 0, -10], [2, 1.2, 9, -1], (100, 4)).T
    ds = dj.sweep(
        model,
        dj.points({"beta": r0 * gamma, "gamma": gamma, "N": N, "seed": seed}),
        outputs=["endemic_S", "endemic_S_gradient_beta"],
    )
    s = np.array(
        [
            brentq(lambda s, r=r, i=i: np.log(s / (1 - i)) + r * (1 - s), 1e-12, 1 - i, xtol=1e-20)
            for r, i in zip(r0, seed, strict=True)
        ]
    )
    np.testing.assert_allclose(ds.endemic_S / N, s, rtol=1e-6)
    slopes = ds.endemic_S_gradient_beta * gamma / N
    np.testing.assert_allclose(slopes, -(1 - s) / (1 / s - r0), rtol=1e-4, atol=1e-12)


def test_a_seasonal_epidemic_ends_where_its_run_does():
    start, params = {"S": 1, "I": 1e-3, "R": 0}, {"beta": 0.15, "gamma": 0.1, "N": 1}
    model = dj.Model("m", closed_flows, compartments=start, params=params)
    run = dj.simulate(
        model.force(beta=dj.seasonal(0.5)), days=1e4, rtol=1e-10, outputs=["endemic_S", "final_S"]
    )
    assert run.endemic_S == pytest.approx(float(run.final_S), rel=1e-6)


@both_backends
def test_the_start_decides_the_basin(backend):
    def field(x, v):
        return [v, x - x**3 - 0.3 * v]

    model = dj.Model.from_vector_field(
        "m",
        lambda t, y, p: dict(zip("xv", field(y.x, y.v), strict=True)),
        compartments={"x": 0, "v": 0},
    )
    x, v = np.random.default_rng(0).uniform(-3, 3, (2, 12))
    ds = dj.sweep(
        model, dj.points({"initial_x": x, "initial_v": v}), outputs="endemic_x", backend=backend
    )
    np.testing.assert_allclose(
        ds.endemic_x, [long_run(field, y, 200, 1e-11)[0] for y in np.c_[x, v]]
    )


def test_a_trough_too_deep_for_the_run_is_not_taken_for_the_end():
    def flows(t, y, p):
        return [*closed_flows(t, y, p), dj.birth("S", p.mu), *(dj.death(x, p.mu) for x in "SI")]

    params = {"beta": 2, "gamma": 0.5, "N": 1, "mu": 1}
    model = dj.Model("m", flows, compartments={"S": 1, "I": 1e-3, "R": 0}, params=params)
    ds = dj.sweep(model, {"mu": [0.01, 4e-5, 1e-6]}, outputs="endemic_I")
    np.testing.assert_allclose(ds.endemic_I, ds.mu * (1 / (0.5 + ds.mu) - 0.5), rtol=1e-9)


def test_one_strain_burns_out_and_another_stays():
    def flows(t, y, p):
        return [
            dj.infection("S", "A", 0.4 * y.A),
            dj.transition("A", "S", 0.1),
            dj.infection("S", "B", 0.6 * y.B),
            dj.death("B", 0.25),
        ]

    def field(S, A, B):
        return [0.1 * A - 0.4 * S * A - 0.6 * S * B, (0.4 * S - 0.1) * A, (0.6 * S - 0.25) * B]

    start = {"S": 1, "A": 1e-3, "B": 1e-3}
    model = dj.Model("m", flows, compartments=start, infected=["A", "B"])
    run = dj.simulate(model, outputs=[f"endemic_{x}" for x in start])
    got = [run[f"endemic_{x}"] for x in start]
    np.testing.assert_allclose(got, long_run(field, [*start.values()]), rtol=1e-6, atol=1e-15)


def crowding(total, numpy=jnp):
    return numpy.exp(-0.75 * total**0.3)


def wolbachia_flows(t, y, p):
    wild = y.S_m + y.I_m
    eggs = 0.54 * crowding(wild + y.W)
    return [
        dj.birth("S_m", eggs * wild**2 / (wild + y.W)),
        dj.birth("W", eggs * p.fitness * y.W + p.release),
        *(dj.death(name, 0.12) for name in ("S_m", "I_m", "W")),
        dj.infection("S_m", "I_m", 0.3 * y.I),
        dj.infection("S", "I", 0.1 * (y.I_m + 1e-9 * y.I)),
        dj.transition("I", "S", 0.2),
    ]


wolbachia = dj.Model(
    "wolbachia",
    wolbachia_flows,
    compartments={"S_m": 10, "I_m": 0, "W": 0, "S": 1, "I": 0},
    params={"fitness": 0.85, "release": 0},
    infected=["I", "I_m"],
)


def test_r0_on_both_sides_of_a_wolbachia_threshold():
    threshold = 10 * 0.15 / 0.85
    W = np.append(threshold * (1 + np.array([-0.1, -1e-5, 1e-5, 0.02, 0.3])), np.zeros(4))
    release = np.append(np.zeros(5), [0.003, 0.006, 0.0065, 0.02])

    def wild(start, release):
        def field(wild, W):
            eggs = 0.54 * crowding(wild + W, np)
            return [eggs * wild**2 / (wild + W) - 0.12 * wild, (0.85 * eggs - 0.12) * W + release]

        return max(long_run(field, [10, start])[0], 0)

    expected = np.sqrt(0.03 * np.array([*map(wild, W, release)]) / 0.024)
    assert 0 < np.count_nonzero(expected > 1) < len(W)
    points = dj.points({"initial_W": W, "release": release})
    ds = dj.sweep(wolbachia, points, outputs=["r0", "endemic_I"])
    np.testing.assert_allclose(ds.r0, expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_array_equal(ds.endemic_I > 0, expected > 1)
    assert dj.critical(wolbachia, "initial_W", (0, 10)) == pytest.approx(threshold, rel=1e-6)
    slope = dj.simulate(wolbachia, params={"release": 0.003}, outputs="r0_gradient_release")
    assert slope.r0_gradient_release == pytest.approx(
        central_difference(lambda x: dj.r0(wolbachia, params={"release": x}), 0.003, 1e-5)
    )


def invasion(wild, W, fitness, passed, numpy=jnp):
    """The births of each kind, under complete cytoplasmic incompatibility."""
    eggs, leak = 0.54 * crowding(wild + W, numpy), (1 - passed) * fitness * W
    return eggs * (wild * (wild + leak) + W * leak) / (wild + W), eggs * passed * fitness * W


def invasion_flows(t, y, p):
    wild, carriers = invasion(y.U, y.W, p.fitness, p.passed)
    return [
        dj.birth("U", wild),
        dj.infection(None, "W", carriers),
        *(dj.death(x, 0.12) for x in "UW"),
    ]


def invasion_field(t, y, p):
    wild, carriers = invasion(y.U, y.W, p.fitness, p.passed)
    return {"U": wild - 0.12 * y.U, "W": carriers - 0.12 * y.W}


INVASION = {"compartments": {"U": 10, "W": 0.1}, "params": {"fitness": 0.85, "passed": 0.9}}


@pytest.mark.parametrize(
    ("declare", "function"),
    [(dj.Model, invasion_flows), (dj.Model.from_vector_field, invasion_field)],
)
def test_the_upper_state_of_an_invasion_that_needs_a_large_release(declare, function):
    model = declare("m", function, **INVASION, infected=["W"])
    ds = dj.sweep(
        model, {"fitness": [0.3, 0.6, 0.85], "passed": [0.7, 0.8, 0.95, 1]}, outputs="endemic_W"
    )
    for (fitness, passed), got in ds.endemic_W.to_series().items():

        def field(U, W, numbers=(fitness, passed)):
            return np.array(invasion(U, W, *numbers, np)) - 0.12 * np.array([U, W])

        assert got == pytest.approx(long_run(field, [1e-3, 10])[1], rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("infected", [["W"], []])
def test_continuation_finds_a_branch_that_meets_no_other(infected):
    model = dj.Model("m", invasion_flows, **INVASION, infected=infected)
    found = dj.continuation(model, "passed", (0.5, 1))
    assert found.sizes["branch"] == 2
    assert found.event_kind.values.tolist() == ["fold"]
    # The share of carriers solves a quadratic, whose roots meet here.
    assert found.event_value.item() == pytest.approx(1 - 0.85 / 4, abs=1e-8)


def test_an_upper_state_that_needs_most_to_be_infected():
    def flows(t, y, p):
        return [dj.infection("S", "I", p.beta * y.I**8), dj.transition("I", "S", 0.1)]

    start = {"S": 1, "I": 0}
    model = dj.Model("m", flows, compartments=start, params={"beta": 3}, infected=["I"])
    upper = brentq(lambda x: 3 * x**7 * (1 - x) - 0.1, 7 / 8, 1)
    assert dj.simulate(model, outputs="endemic_I").endemic_I == pytest.approx(upper)


@pytest.mark.parametrize("as_share", [True, False])
def test_an_upper_state_among_susceptibles_that_are_no_compartment(as_share):
    def flows(t, y, p):
        N = 1 if as_share else p.N
        return [
            dj.infection(None, "I", p.beta * y.I**2 / N * jnp.sqrt(1 - y.I / N)),
            dj.death("I", 0.1),
        ]

    params = {"beta": 1, "N": 1e6}
    model = dj.Model("m", flows, compartments={"I": 0.01}, params=params, infected=["I"])
    ds = dj.sweep(model, {"beta": [0.2, 0.3, 1]}, outputs="endemic_I")
    upper = [brentq(lambda x, b=b: b * x * np.sqrt(1 - x) - 0.1, 2 / 3, 1) for b in (0.3, 1)]
    np.testing.assert_allclose(ds.endemic_I / (1 if as_share else 1e6), [0, *upper])


def growing_flows(t, y, p):
    people, adults = y.S + y.V + y.I, y.S_m + y.I_m
    return [
        dj.birth("S", p.births * people + p.arrivals),
        dj.transition("S", "V", 1e-4),
        dj.infection("S", "I", 0.3 * y.I_m / people),
        dj.transition("I", "V", 0.2),
        *(dj.death(name, 4e-5) for name in "SVI"),
        dj.birth("S_m", p.emerging * people),
        dj.infection("S_m", "I_m", 0.3 * y.I / people + 0 * adults),
        *(dj.death(name, 0.1) for name in ("S_m", "I_m")),
    ]


growing = dj.Model(
    "growing",
    growing_flows,
    compartments={"S": 1e6, "V": 0, "I": 1, "S_m": 1, "I_m": 0},
    params={"births": 0, "arrivals": 0, "emerging": 0.2},
    infected=["I", "I_m"],
)


def growing_r0(births):
    return np.sqrt(0.09 * 2 * births / (births + 1e-4) / 0.20004 / 0.1)


def test_r0_is_continuous_from_a_shrinking_to_a_growing_population():
    grid = {"births": [1e-5, 3.9e-5, 4e-5, 4.001e-5, 8e-5, 1e-2]}
    ds = dj.sweep(growing, grid, outputs=["r0", "r0_elasticity_births"])
    np.testing.assert_allclose(ds.r0, growing_r0(ds.births), rtol=1e-9)
    expected = 0.5e-4 / (ds.births + 1e-4)
    np.testing.assert_allclose(ds.r0_elasticity_births, expected, rtol=1e-5)


def test_arrivals_into_a_growing_population():
    ds = dj.sweep(growing, {"births": [4e-5, 8e-5]}, params={"arrivals": 10}, outputs="r0")
    np.testing.assert_allclose(ds.r0, growing_r0(ds.births + 10 / (1e6 + 1)), rtol=1e-9)


def test_periodic_r0_of_a_growing_population():
    model = growing.force(emerging=dj.seasonal(1e-4))
    assert dj.r0_periodic(model, params={"births": 8e-5}) == pytest.approx(growing_r0(8e-5))


@pytest.mark.parametrize("name", [x for x in dj.models.__all__ if getattr(dj.models, x).infected])
def test_built_in_models_take_the_quick_way_to_r0(name):
    equations = equations_of(getattr(dj.models, name))
    assert not needs_a_run(equations)
    assert not unregulated(equations)
