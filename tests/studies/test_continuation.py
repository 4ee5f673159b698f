"""Equilibria: against closed forms, SciPy and the computed values for the published models."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from studies.bifurcating import cubic, events, family, field, lorenz, planar, treated, treated_beta

import dengue_jax as dj

FOLD = 2 / 27**0.5  # of a + x - x^3
scalar = family(
    "x",
    crossing=lambda a, x: (x - jnp.sin(a)) * (a - 0.3 - x + jnp.sin(a)),
    loop=lambda a, x: x * (1 - x**2 - a**2),
    hyperbola=lambda a, x: 1 - a * x,
    root=lambda a, x: jnp.sqrt(a) - x,
    restless=lambda a, x: 1 + x**2,
)


@pytest.mark.parametrize(
    ("model", "name", "bounds", "threshold"),
    [
        # R0 squared is proportional to each of these parameters but the first.
        ("sei_asei", "c_m", (0, 0.2), 0.0362643),
        ("seasonal_eip", "beta_h", (0, 1), 0.5 / 16.429998),
        ("clinical", "beta_hv", (0.01, 0.8), 0.01 / 0.0267251),
        ("sex_structured", "A", (100, 0.01), 100 / 170.29246),
        ("saturated", "beta_hv", (0.001, 0.9), 0.9 / 76.251142),
    ],
)
def test_published_models_branch_forward_where_r0_is_one(model, name, bounds, threshold):
    params = {"beta_vh": 0.9} if model == "saturated" else None
    result = dj.continuation(getattr(dj.models, model), name, bounds, params=params)
    assert events(result) == [("branch_point", pytest.approx(threshold, rel=2e-6))]
    assert result.event_direction.item() == "forward"
    assert sorted(result.branch_kind.values) == ["disease_free", "endemic"]
    assert "eigenvalues" in result


def test_endemic_state_and_its_oscillation():
    start = dj.continuation(dj.models.seasonal_eip, "beta_h", (0.5, 0.4)).sel(branch=0, step=0)
    state = [start.S_h, start.I_h, start.I_v]
    np.testing.assert_allclose(state, [0.060886313, 1.101451e-4, 3.618483e-4], rtol=5e-7)
    assert 2 * np.pi / abs(start.eigenvalues[0].imag) / 365 == pytest.approx(2.9005, abs=5e-5)
    assert start.stable


def test_two_strain_hopf_point_from_an_end_where_equilibria_are_not_isolated():
    result = dj.continuation(dj.models.two_strain, "phi", (0, 0.5))
    assert events(result) == [("hopf", pytest.approx(0.113286, abs=5e-7))]
    assert result.event_period.item() / 365 == pytest.approx(25.18, abs=5e-3)


def test_two_strains_that_cross_the_threshold_together():
    result = dj.continuation(dj.models.two_strain, "beta", (0.1, 0.145))
    assert events(result, "branch_point") == [pytest.approx((52 + 1 / 65) / 365, rel=1e-12)]
    present = zip(
        (result.I_1 > 0).any("step").values, (result.I_2 > 0).any("step").values, strict=True
    )
    assert sorted(present) == [(False, False), (False, True), (True, False), (True, True)]


@pytest.mark.parametrize("bounds", [(0.1, 0.5), (0.5, 0.1)])
@pytest.mark.parametrize("crowding", [50, 2.45])  # it turns backward at 2.4
def test_backward_bifurcation_with_a_conserved_total_and_a_counter(bounds, crowding):
    result = dj.continuation(treated, "beta", bounds, params={"crowding": crowding})
    fold = minimize_scalar(
        treated_beta, bounds=(0, 0.5), args=(crowding,), options={"xatol": 1e-12}
    )
    expected = [("fold", pytest.approx(fold.fun, rel=1e-10)), ("branch_point", pytest.approx(0.3))]
    assert events(result) == (expected if bounds[0] < bounds[1] else expected[::-1])
    assert "backward" in result.event_direction
    assert "seen" not in result
    assert result.sizes["mode"] == 2
    endemic = result.isel(branch=result.branch_kind == "endemic").squeeze("branch").dropna("step")
    share = endemic.I / 1e9
    np.testing.assert_allclose(endemic.beta, treated_beta(share, crowding), rtol=1e-10)
    np.testing.assert_allclose(endemic.S + endemic.I + endemic.R, 1e9, rtol=1e-13)
    clear = abs(share / fold.x - 1) > 1e-3
    assert (endemic.stable == (share > fold.x))[clear].all()


def test_upper_branch_is_found_when_its_fold_is_out_of_range():
    result = dj.continuation(treated, "beta", (0.25, 0.5))
    assert sorted(result.branch_kind.values) == ["disease_free", "endemic", "endemic"]
    assert (result.stable & (result.I > 0) & (result.beta == 0.25)).sum() == 1


def test_backward_bifurcation_over_fifteen_orders_of_magnitude():
    def flows(t, y, p):
        people = y.S + y.I + y.R
        return [
            dj.birth("S", 1e3),
            dj.infection("S", "I", p.c * y.W / people),
            dj.transition("I", "R", 0.1),
            dj.death("I", 0.3),
            *(dj.death(name, 1e-3) for name in "SIR"),
            dj.birth("M", 1e11),
            dj.infection("M", "W", 0.3 * y.I / people),
            *(dj.death(name, 0.1) for name in "MW"),
        ]

    def c_at(infectious):
        people, cases = 1e6 - 300 * infectious, 0.401 * infectious
        carriers = 1e12 / (1 + people / (3 * infectious))
        return cases * people / (carriers * (1e3 - cases) / 1e-3)

    start = {"S": 1e6, "I": 1e-3, "R": 0, "M": 1e12, "W": 0}
    model = dj.Model("lethal", flows, compartments=start, params={"c": 0}, infected=("I", "W"))
    result = dj.continuation(model, "c", (1e-10, 1e-6))
    assert list(result.event_direction.values) == ["", "backward"]
    expected = [minimize_scalar(c_at, bounds=(1, 2490)).fun, 0.401 / 3e6]
    np.testing.assert_allclose(result.event_value, expected, rtol=1e-10)


def _sir(t, y, p):
    people = y.S + y.I + y.R
    return [
        dj.birth("S", p.births * people),
        dj.infection("S", "I", p.beta * y.I / 1e3),
        dj.transition("I", "R", 0.1 + p.cure * jnp.minimum(1, 5 / y.I)),
        *(dj.death(name, p.deaths) for name in "SIR"),
    ]


sir = dj.Model(
    "sir",
    _sir,
    compartments={"S": 990, "I": 10, "R": 0},
    params={"beta": 0.3, "births": 0.01, "deaths": 0.01, "cure": 0},
    infected=("I",),
)


def test_total_that_is_conserved_only_because_births_equal_deaths():
    result = dj.continuation(sir, "beta", (0.5, 0.05))
    assert events(result) == [("branch_point", pytest.approx(0.11, rel=1e-12))]
    assert abs(result.S + result.I + result.R - 1000).max() < 1e-9


def test_threshold_of_an_epidemic_that_burns_out():
    with pytest.warns(dj.DengueJaxWarning, match="not isolated"):
        result = dj.continuation(sir, "beta", (0.05, 0.5), params={"births": 0, "deaths": 0})
    assert events(result) == [("branch_point", pytest.approx(0.1, rel=1e-9))]


def test_branch_turns_at_a_corner():
    result = dj.continuation(sir, "beta", (0.05, 0.5), params={"cure": 0.2})
    # Treatment is at capacity from I = 5, where S = 1000 - 5 * 0.31 / 0.01.
    assert max(events(result, "fold")) == pytest.approx(310 / 845, rel=1e-8)
    assert result.sizes["branch"] == 2


def test_identical_strains_have_no_events_beyond_the_threshold():
    def flows(t, y, p):
        strains = [(dj.infection("S", x, p.beta * y[x]), dj.death(x, 0.1)) for x in "IJ"]
        return [dj.birth("S", 1e-3), dj.death("S", 1e-3), *strains[0], *strains[1]]

    start = {"S": 0.97, "I": 0.01, "J": 0.02}
    model = dj.Model("twins", flows, compartments=start, params={"beta": 0}, infected=("I", "J"))
    assert events(dj.continuation(model, "beta", (0.05, 0.5))) == [
        ("branch_point", pytest.approx(0.1))
    ]


def test_a_conserved_total_can_be_the_parameter():
    result = dj.continuation(treated, "initial_S", (1e3, 1e6), params={"beta": 0.4})
    gap = (result.S + result.I + result.R) / (result.initial_S + 10) - 1
    assert abs(gap).max() < 1e-13
    assert result.initial_S.max() == 1e6


@pytest.mark.parametrize(("unit", "bend"), [(1e-9, 1), (1e9, 1), (1, 1e-2)])
def test_folds_at_any_scale(unit, bend):
    result = dj.continuation(cubic, "a", (-1, 1), params={"unit": unit, "bend": bend})
    fold = FOLD * bend**1.5
    assert events(result) == [("fold", pytest.approx(x, rel=1e-10)) for x in (-fold, fold)]
    at = result.x.isel(branch=result.event_branch, step=result.event_step)
    np.testing.assert_allclose(at / unit, np.array([1, -1]) * (bend / 3) ** 0.5, rtol=1e-8)


def test_guess_starts_on_an_unstable_branch():
    result = dj.continuation(cubic, "a", (-0.2, 0.2), guess={"x": 0.2})
    assert not result.stable.any()
    np.testing.assert_allclose(result.a + result.x - result.x**3, 0, atol=1e-12)


def test_range_that_starts_on_a_bifurcation():
    result = dj.continuation(cubic, "bend", (0, 1))
    assert result.x.min() == pytest.approx(-1)


@pytest.mark.parametrize("bounds", [(0, 30), (30, 0.5)])
def test_lorenz_pitchfork_and_twin_hopf_points_are_each_listed_once(bounds):
    result = dj.continuation(lorenz, "a", bounds)
    assert sorted(events(result)) == [
        ("branch_point", pytest.approx(1, rel=1e-10)),
        ("hopf", pytest.approx(470 / 19, rel=1e-10)),
    ]
    ends = np.sort(result.x.values[result.a.values == 30])
    np.testing.assert_allclose(ends, np.array([-1, 0, 1]) * (8 / 3 * 29) ** 0.5)


def test_neutral_saddle_is_not_a_hopf_point():
    result = dj.continuation(**planar("saddle", x=0.1, y=0), bounds=(-1, 1))
    assert events(result) == []
    np.testing.assert_allclose(result.eigenvalues.sum("mode").real, result.a, atol=1e-12)


def test_two_hopf_points_closer_than_a_step():
    result = dj.continuation(**planar("briefly_unstable", x=0.1, y=0), bounds=(-1, 1))
    assert events(result) == [("hopf", pytest.approx(a, abs=1e-10)) for a in (0.299, 0.301)]


def test_curved_branches_that_cross():
    result = dj.continuation(**scalar("crossing", x=0.5), bounds=(-1, 1))
    assert events(result) == [("branch_point", pytest.approx(0.3, abs=1e-8))]
    assert (abs(result.a) == 1).sum() == 4


def test_endemic_start_of_a_vector_field_with_no_infected_compartments():
    result = dj.continuation(**planar("sir", x=1e7, y=1), bounds=(0.5, 0.01))
    assert events(result) == [("branch_point", pytest.approx(0.1, rel=1e-12))]
    assert result.event_direction.item() == "forward"
    assert result.sizes["branch"] == 2


def test_closed_loops_end():
    result = dj.continuation(**scalar("loop", x=0.1), bounds=(-2, 2))
    assert events(result) == [("branch_point", pytest.approx(a)) for a in (-1, 1)]
    assert result.sizes["branch"] == 2
    assert "closes on itself" in result.branch_end.values[1]


@pytest.mark.parametrize(("member", "why"), [("hyperbola", "grows without bound"), ("root", "NaN")])
def test_lost_branch_is_reported_and_kept(member, why):
    with pytest.warns(dj.DengueJaxWarning, match=rf"at a = \S+e-\d\d it was lost: .*{why}"):
        result = dj.continuation(**scalar(member, x=0.5), bounds=(1, -1))
    assert result.branch_lost.item()
    assert why in result.branch_end.item()
    assert result.a.max() == 1
    assert result.a.min() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "bet"}, "Did you mean 'beta'"),
        ({"name": ["beta"]}, "Name one parameter"),
        ({"bounds": (0.1, 0.1)}, "two different numbers"),
        ({"bounds": (0.1, 0.2, 0.3)}, "two different numbers"),
        ({"bounds": (0.1, np.inf)}, "finite"),
        ({"name": "initial_I", "bounds": (-1, 1)}, "out of range"),
        ({"params": {"beta": 0.2}}, "given twice"),
        ({"periods": 0}, "at least 1"),
        ({"periods": 2}, "taken as unforced"),
        ({"forced": True}, "needs a period"),
        ({"forced": "yes"}, "True, False or None"),
        ({"guess": {"Q": 1}}, "Unknown compartment"),
        ({"guess": {"I": -1}}, "out of range"),
        ({"guess": [1, 2]}, "must be a dict"),
        ({"model": "treated"}, "Expected a Model"),
        ({"model": treated.force(beta=dj.pulse(10, 5, 0.1))}, "does not repeat"),
        (
            {"model": treated.force(beta=dj.pulse(1, 5, 0.1, every=30)), "name": "beta_every"},
            "changes the period",
        ),
        ({"model": field(lambda t, y, p: {"x": t - y.x}, {"x": 0}), "name": "a"}, "no period"),
        ({"model": field(lambda t, y, p: {"step": -y.step}, {"step": 0}), "name": "a"}, "Rename"),
        (scalar("restless", x=0), "No equilibrium"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.continuation(**{"model": treated, "name": "beta", "bounds": (0.1, 0.5), **arguments})


def test_the_saddle_between_two_stable_states_that_it_never_meets():
    def flows(t, y, p):
        adults = y.U + y.W
        return [
            dj.birth("U", y.U * (1 - 0.9 * y.W / adults)),
            dj.birth("W", (1 - p.cost) * y.W),
            *(dj.death(name, 0.1 + adults / 1e5) for name in "UW"),
        ]

    model = dj.Model(
        "incompatible",
        flows,
        compartments={"U": 9e4, "W": 0},
        params={"cost": 0.1},
        observables={"share": lambda t, y, p: y.W / (y.U + y.W)},
    )
    result = dj.continuation(model, "cost", (0.01, 0.6))
    saddle = (result.share > 0) & (result.share < 1)
    assert result.cost.values[saddle].min() == 0.01
    assert result.cost.values[saddle].max() == 0.6
    assert not result.stable.values[saddle].any()
    np.testing.assert_allclose(result.share.values[saddle], result.cost.values[saddle] / 0.9)


def test_a_floor_leaves_the_threshold_and_the_branches_alone():
    def flows(t, y, p):
        ill = jnp.maximum(p.mixing @ y.I, 1e-12)
        return [
            dj.infection("S", "I", p.beta * ill / (1 + ill)),
            dj.transition("I", "R", 0.1),
            dj.transition("R", "S", 0.01),
        ]

    model = dj.Model(
        "floored",
        flows,
        dims={"place": 2},
        compartments={
            x: dj.Compartment(v, dims="place") for x, v in (("S", 0.99), ("I", 0.01), ("R", 0))
        },
        params={"beta": 0.3, "mixing": dj.Parameter([[0.8, 0.2], [0.2, 0.8]], dims=("place",) * 2)},
        infected="I",
    )
    # The second mode has opposite signs in the two places, so no branch leaves there.
    result = dj.continuation(model, "beta", (0.05, 0.3))
    assert events(result) == [("branch_point", pytest.approx(x)) for x in (0.1, 0.1 / 0.6)]
    assert sorted(result.branch_kind.values) == ["disease_free", "endemic"]


@pytest.mark.parametrize("floor", [0, 1e-10])
def test_a_guard_in_a_vector_field_leaves_its_threshold_alone(floor):
    def field(t, y, p):
        return {"I": p.beta * jnp.maximum(y.I, floor) * (1 - y.I) - 0.1 * y.I}

    model = dj.Model.from_vector_field(
        "sis", field, compartments={"I": 0.1}, params={"beta": 0.3}, infected="I"
    )
    assert events(dj.continuation(model, "beta", (0.05, 0.3))) == [
        ("branch_point", pytest.approx(0.1))
    ]
