"""The Taylor method, which solver="auto" chooses for small models."""

import math
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from backends.compiled import compiled_results, run
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import SEI_ASEI_POINTS, SEI_ASEI_TABLE, job_of, piece_by_piece, sir
from scipy import stats
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax._integrate.methods import Method
from dengue_jax._integrate.system import System
from dengue_jax._integrate.taylor.damping import DAMPINGS
from dengue_jax._integrate.taylor.method import Taylor, quickest
from dengue_jax._model.roots import with_true_slope
from dengue_jax._problem.settings import Settings

AUTO = Method(reports_stiffness=True, terms=10)


def expansion(field, y, t=0.0, unit=1.0):
    """The terms, on which our compiler's form and XLA's must agree."""

    def terms(t, unit, y):
        system = System(lambda t, y, _: field(t, y))
        return jnp.stack(Taylor(terms=10).expand(system, t, unit, y, ()).terms)

    point = [np.array([x], float) for x in (t, unit, y)]
    ((ours,),) = compiled_results(terms, *point)
    with jax.enable_x64(True):
        by_xla = np.asarray(jax.jit(terms)(*(x[0] for x in point)))
    np.testing.assert_allclose(ours, by_xla, 1e-11, 1e-13, strict=True)
    return ours


def steps(model, grid, **options):
    return job_of(model, grid, **options | {"outputs": "steps"}).at_points(grid)["steps"]


def gets_a_series(field, **options):
    """Asked while tracing, as a kernel asks."""
    system, chosen = System(lambda t, y, _: [field(t, y[0])]), []
    with jax.enable_x64(True):
        jax.eval_shape(lambda y: chosen.append(quickest(AUTO, system, y, **options)), np.ones(1))
    return isinstance(chosen[0], Taylor)


FUNCTIONS = {
    "products": lambda m, x: (3 - x) * x * x - x**5 / 4,
    "quotients": lambda m, x: x / (2 + x * x) + 1 / x + x**-3,
    "waves": lambda m, x: m.sin(2 * x + 1) * m.cos(x * x),
    "exp and log": lambda m, x: m.exp(-x * x) + m.log(1 + x) + m.expm1(x) * m.log1p(x * x),
    "steps": lambda m, x: m.tanh(2 * x - 1) + 2.0**x + x**3.0,
    "roots": lambda m, x: m.sqrt(2 - x * x) + m.cbrt(1 + x) + (x + m.sin(x)) ** 0.97 + x**x,
    "branches": lambda m, x: abs(m.sin(5 * x)) + (3 * x) % 1 * m.floor(4 * x) + m.sign(x - 1) * x,
    "arcs": lambda m, x: m.atan(3 * x * x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_terms_are_those_of_mpmath(name):
    found = expansion(lambda t, y: [FUNCTIONS[name](jnp, t)], [5.0], t=0.7, unit=0.5)
    with mpmath.workdps(40):
        slope = mpmath.taylor(lambda x: FUNCTIONS[name](mpmath, x), mpmath.mpf(0.7), 9)
    expected = [5, *(float(c) * 0.5 ** (k + 1) / (k + 1) for k, c in enumerate(slope))]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-11)


@settings(max_examples=2)
@given(st.integers(0, 2**32 - 1))
def test_a_linear_system_in_arrays_gives_the_powers_of_its_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix, start = rng.normal(size=(3, 3)), rng.normal(size=3)

    def field(t, y):
        x = jnp.stack(y)
        return list(matrix @ x + jnp.where(np.arange(3) == 1, x[::-1].sum(), 0))

    whole = matrix + np.outer([0, 1, 0], np.ones(3))
    expected = [np.linalg.matrix_power(whole, k) @ start / math.factorial(k) for k in range(11)]
    np.testing.assert_allclose(expansion(field, start), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("damping", "order"), [(DAMPINGS[10][1], 8), (DAMPINGS[10][2], 6)])
def test_each_weighted_term_costs_an_order(damping, order):
    found = np.ravel(expansion(lambda t, y: [jax.nn.sigmoid(t) * (1 - y[0])], [0.5], unit=1.0))

    def error(h):
        weights = [1] * 7 + list(damping.weights)
        return abs(np.dot(weights, found * h ** np.arange(11)) - 1 / (1 + np.exp(-h)))

    assert math.log2(error(0.4) / error(0.2)) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize(("terms", "damping"), [(n, x) for n in DAMPINGS for x in DAMPINGS[n]])
def test_the_weights_damp_fast_modes_as_far_as_is_claimed(terms, damping):
    weights = np.array([1] * (terms - 3) + list(damping.weights))
    factor = np.polynomial.Polynomial(weights / [math.factorial(k) for k in range(terms + 1)])
    assert abs(factor(-np.linspace(1, damping.limit, 500))).max() < 0.72


def test_a_looser_tolerance_lengthens_steps_that_stability_limits():
    grid = {"beta": [0.2, 0.5]}
    loose, tight = (steps(dj.models.sei_asei, grid, rtol=x) for x in (1e-3, 1e-7))
    larval_rate = 4.0  # a day: eggs over the carrying capacity, and maturing
    assert (loose < tight).all() and (loose < 1.2 * 365 * larval_rate / 17).all()


@pytest.mark.parametrize(
    ("field", "is_chosen"),
    [
        (lambda t, x: jnp.sin(t) * x / (1 + x), True),
        (lambda t, x: jnp.where(jnp.ones(()) > 0, x, -x) * jnp.sqrt(2.0), True),
        (lambda t, x: jnp.where(t > 3, jnp.maximum(x, 0), jnp.abs(x)), True),
        (lambda t, x: jax.scipy.special.gammaln(x), False),
        (lambda t, x: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x), False),
        (lambda t, x: x**0.5, True),
        (lambda t, x: x * (t % 365), True),
        (lambda t, x: jnp.interp(t, np.arange(3.0), np.ones(3)) * x, True),
        (lambda t, x: jnp.full(17, x).sum(), False),
    ],
)
def test_only_what_has_rules_and_is_small_gets_a_series(field, is_chosen):
    assert gets_a_series(field) == is_chosen


def test_the_main_job_meets_the_table_in_under_half_the_steps():
    model, outputs = dj.models.sei_asei, ["total_cases"]
    ds = dj.sweep(model, SEI_ASEI_POINTS, outputs=outputs)
    np.testing.assert_allclose(ds.total_cases, SEI_ASEI_TABLE["total_cases"], rtol=2e-7)
    grid = {name: ds[name].values for name in ("beta", "epsilon", "c_m")}
    plain = steps(model, grid, outputs=outputs, solver="tsit5")
    assert (steps(model, grid, outputs=outputs) < plain / 2).all()


def test_float32_takes_the_series_too():
    model, grid = dj.models.sei_asei, SEI_ASEI_POINTS
    options = {"outputs": ["total_cases", "steps"]}
    single, double = (dj.sweep(model, grid, dtype=x, **options) for x in ("float32", "float64"))
    np.testing.assert_allclose(single.total_cases, SEI_ASEI_TABLE["total_cases"], rtol=3e-5)
    assert single.steps.sum() < 1.05 * double.steps.sum()


def test_a_summit_is_found_where_it_shares_a_step_with_a_trough():
    """The series of a cubic is exact, so its steps are long. It ends rising, below its summit."""
    model = dj.Model.from_vector_field(
        "cubic",
        lambda t, y, p: {"x": (t - p.top) * (t - p.top - 8)},
        compartments={"x": 1},
        params={"top": 0},
    )
    top = np.linspace(17.1, 20.9, 8)
    ds = dj.sweep(model, {"top": top}, days=29, outputs=["peak_x", "peak_day_x", "steps"])
    assert ds.steps.max() <= 4
    np.testing.assert_allclose(ds.peak_x, 1 + top**3 / 3 + 4 * top**2, rtol=1e-9)
    np.testing.assert_allclose(ds.peak_day_x, top, rtol=1e-6)


def saturated_flows(t, y, p):
    closing = (1 + jnp.tanh((y.I - p.level) / p.width)) / 2
    return [
        dj.infection(
            "S", "I", p.beta * (1 - 0.8 * closing) * y.I / (y.S + y.I + y.R), name="cases"
        ),
        dj.transition("I", "R", 0.1),
    ]


@pytest.mark.parametrize("rtol", [1e-6, 1e-11])
def test_a_saturated_switch_on_the_state_is_not_stepped_over(rtol):
    start, params = {"S": 999, "I": 1, "R": 0}, {"beta": 0.3, "level": 100, "width": 1}
    model = dj.Model("closing", saturated_flows, compartments=start, params=params)
    grid = {"level": [30, 100, 250], "width": [0.3, 3]}
    ds = dj.sweep(model, grid, days=100, outputs=["I"], save_every=5, rtol=rtol)

    def by_hand(t, y, level, width):
        new = 0.3 * (0.6 - 0.4 * np.tanh((y[1] - level) / width)) * y[0] * y[1] / 1000
        return [-new, new - 0.1 * y[1]]

    for level in grid["level"]:
        for width in grid["width"]:
            options = {"args": (level, width), "rtol": 1e-13, "atol": 1e-13}
            expected = solve_ivp(by_hand, (0, 100), [999, 1], "DOP853", ds.time.values, **options)
            found = ds.I.sel(level=level, width=width)
            np.testing.assert_allclose(found, expected.y[1], rtol=max(3 * rtol, 1e-9))


INCIDENCES = [
    lambda i, xp: i**0.95,
    lambda i, xp: i * xp.exp(-100 * i),
    lambda i, xp: xp.log1p(50 * i) / 50,
    lambda i, xp: i / (1 + (100 * i) ** 4),
]
SEASONS = [
    lambda angle, xp: xp.exp(xp.sin(angle)),
    lambda angle, xp: xp.sqrt(1.001 + xp.sin(angle)),
    lambda angle, xp: 0.3 + 2 * xp.sin(angle / 2) ** 12,
    lambda angle, xp: 1 + 0.7 * xp.tanh(20 * xp.sin(angle)),
]


@pytest.mark.parametrize("seed", range(4))
def test_random_smooth_models_match_scipy(seed):
    rng = np.random.default_rng(seed)
    incidence, season = INCIDENCES[seed], SEASONS[rng.integers(4)]
    ranges = {"beta": (-1, 0), "sigma": (-1, 0.5), "waning": (-3, -2), "initial_I": (-7, -2)}
    columns = {name: 10 ** rng.uniform(*ends, 6) for name, ends in ranges.items()}

    def force(t, i, beta, xp):
        return beta * season(2 * np.pi * t / 365, xp) * incidence(i, xp)

    def flows(t, y, p):
        return [
            dj.infection("S", "E", force(t, y.I, p.beta, jnp), name="cases"),
            dj.transition("E", "I", p.sigma),
            dj.transition("I", "R", 0.15),
            dj.transition("R", "S", p.waning),
        ]

    def by_hand(t, y, beta, sigma, waning):
        new, onset, lost = force(t, y[2], beta, np) * y[0], sigma * y[1], waning * y[3]
        return [lost - new, new - onset, onset - 0.15 * y[2], 0.15 * y[2] - lost, new]

    start, params = {"S": 0.8, "E": 0, "I": 0, "R": 0.2}, {"beta": 0, "sigma": 0, "waning": 0}
    model = dj.Model("smooth", flows, compartments=start, params=params, period=365)
    ds = dj.sweep(model, dj.points(columns), days=730, outputs=["final_I", "total_cases"])
    for i, (*args, seeds) in enumerate(zip(*columns.values(), strict=True)):
        options = {"args": args, "rtol": 1e-11, "atol": 1e-40, "first_step": 1e-6, "max_step": 2}
        end = solve_ivp(by_hand, (0, 730), [0.8, 0, seeds, 0.2, 0], "DOP853", **options).y[:, -1]
        np.testing.assert_allclose([ds.final_I[i], ds.total_cases[i]], end[[2, 4]], rtol=1e-5)


def test_a_chain_longer_than_the_series_fills_as_a_poisson_law():
    names = [f"X{i}" for i in range(15)]
    model = dj.Model(
        "chain",
        lambda t, y, p: [*map(dj.transition, names, names[1:], [p.k] * 14), dj.death("X14", p.k)],
        compartments=dict.fromkeys(names, 0) | {"X0": 1},
        params={"k": 1},
    )
    ds = dj.sweep(model, {"k": [0.05, 1, 4]}, days=100, outputs=["X14"], save_every=10)
    expected = stats.poisson.pmf(14, np.outer(ds.k, ds.time))
    late = np.outer(ds.k, ds.time) > 3  # before that the allowance for an empty start holds
    np.testing.assert_allclose(ds.X14.values[late], expected[late], rtol=2e-4)


def test_an_import_late_in_a_run_seeds_an_empty_or_nearly_empty_chain():
    def flows(t, y, p):
        return [
            dj.birth("E", p.imports),
            dj.infection("S", "E", 0.4 * y.I, name="cases"),
            dj.transition("E", "I", 0.2),
            dj.death("I", 0.1),
        ]

    model = dj.Model("seeded", flows, compartments={"S": 1, "E": 0, "I": 0}, params={"imports": 0})
    model = model.force(imports=dj.pulse(300, 2, 1e-9))
    ds = dj.sweep(model, {"initial_I": [0, 1e-140]}, days=450, outputs=["final_I"])

    def by_hand(t, y, middle):
        new = 0.4 * y[0] * y[2]
        return [-new, new - 0.2 * y[1] + 1e-9 * (middle < 302), 0.2 * y[1] - 0.1 * y[2]]

    expected = piece_by_piece(by_hand, [1, 0, 0], [300, 302, 450], atol=1e-25)[2]
    np.testing.assert_allclose(ds.final_I, expected, rtol=1e-5)


def test_a_point_that_defeats_the_series_is_solved_without_it():
    """With a tiny `half` the series of x / (half + x) overflows at zero."""
    model = dj.Model.from_vector_field(
        "filling",
        lambda t, y, p: {"x": 1 + 0 * t, "z": 1 - y.x / (p.half + y.x)},
        compartments={"x": 0, "z": 1},
        params={"half": 1},
    )
    grid = {"half": np.array([1, 1e-200])}
    job = job_of(model, grid, outputs=["final_z"], days=10)
    inputs = list(map(np.asarray, jax.tree.leaves(job.inputs(grid))))
    assert run(job.traced().simd(), *inputs)[-1].astype(bool).tolist() == [0, 1]
    ds = dj.sweep(model, grid, outputs=["final_z"], days=10)
    plain = dj.sweep(model, grid, outputs=["final_z"], days=10, solver="tsit5")
    assert ds.final_z[0] == pytest.approx(1 + np.log(11), rel=1e-6)
    assert ds.final_z[1] == plain.final_z[1] == pytest.approx(1, abs=1e-3)
    assert not ds.stiff.any()


@pytest.mark.parametrize("backend", ["simd", "vmap"])
def test_roots_take_the_series_until_a_compartment_is_empty(backend):
    def flows(t, y, p):
        return [
            dj.birth("X", p.gain * y.X**p.power),
            dj.birth("Z", p.fill),
            dj.birth("W", y.Z**0.5),
        ]

    start, params = {"X": 1, "Z": 1, "W": 0}, {"gain": 1, "power": 0.5, "fill": 1}
    model = dj.Model("roots", flows, compartments=start, params=params)
    grid = {"power": [0.5, 0.9], "initial_Z": [1, 0]}
    options = {"outputs": ["final_X", "final_W", "steps"], "days": 100, "backend": backend}
    ds, plain = dj.sweep(model, grid, **options), dj.sweep(model, grid, solver="tsit5", **options)
    lack, z = 1 - ds.power, ds.initial_Z
    assert abs(ds.final_X / (1 + 100 * lack) ** (1 / lack) - 1).max() < 1e-6
    assert abs(1.5 * ds.final_W / ((100 + z) ** 1.5 - z**1.5) - 1).max() < 1e-6
    assert (ds.steps == plain.steps).values.tolist() == [[False, True]] * 2


def test_a_users_own_floor_is_not_taken_for_ours():
    @jax.jit
    def not_below_zero(x):
        return jnp.maximum(x, 0)

    model = dj.Model.from_vector_field(
        "floored",
        lambda t, y, p: {"x": -p.k, "z": not_below_zero(y.x)},
        compartments={"x": 1, "z": 1},
        params={"k": 1},
    )
    ds = dj.sweep(model, {"k": [1]}, days=3, outputs=["final_z"])
    assert ds.final_z.item() == pytest.approx(1.5, rel=1e-4)


def test_a_series_does_not_carry_a_root_through_zero():
    """The tank drains as (1 - t / 2)^2, a series that would go on to fill it again."""
    model = dj.Model(
        "tank",
        lambda t, y, p: [dj.birth("X", -p.k * jnp.sqrt(y.X))],
        compartments={"X": 1},
        params={"k": 1},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dj.DengueJaxWarning)
        ds = dj.sweep(model, {"k": [0.1, 1]}, days=10, outputs=["final_X"])
    assert ds.final_X[0] == pytest.approx(0.25) and ds.status[0] == 0
    assert ds.status[1] != 0 or abs(ds.final_X[1]) < 1e-9


def hot_flows(t, y, p, xp=jnp):
    """A Briere and a quadratic curve, both clipped, with control above a level of the state."""
    heat = p["mean"] + 8 * xp.sin(2 * np.pi * t / 365)
    laying = 2e-4 * heat * xp.maximum(heat - 14, 0) * xp.sqrt(xp.maximum(34 - heat, 0))
    death = 1 / xp.clip(0.15 * (heat - 9) * (38 - heat), 2, None)
    death += 1e-3 * xp.maximum(20.5 - heat, 0) ** 1.5
    return {
        "M": (laying + 1e-6) * (1 - y["M"]) - (death + 0.1 * xp.maximum(y["M"] - 0.5, 0)) * y["M"]
    }


def test_the_series_goes_through_clipped_thermal_responses():
    model = dj.Model.from_vector_field(
        "hot", hot_flows, compartments={"M": 0.1}, params={"mean": 0}
    )
    grid = {"mean": np.array([18, 24, 26, 26.01, 28, 32])}
    options = {"outputs": ["M", "steps"], "save_every": 5}
    job = job_of(model, grid, **options)
    inputs = list(map(np.asarray, jax.tree.leaves(job.inputs(grid))))
    handed_over = run(job.traced().simd(), *inputs)[-1] != 0
    assert set(grid["mean"][handed_over]) <= {26}  # which just touches its clip
    daily = dj.sweep(model, grid, **options)
    assert daily.steps.sum() < steps(model, grid, solver="tsit5").sum()
    for mean, ours in zip(grid["mean"], daily.M.values, strict=True):
        expected = solve_ivp(
            lambda t, y, mean=mean: [hot_flows(t, {"M": y[0]}, {"mean": mean}, np)["M"]],
            (0, 365),
            [0.1],
            t_eval=daily.time.values,
            rtol=1e-11,
            atol=1e-17,
        )
        np.testing.assert_allclose(ours, expected.y[0], rtol=1e-6)


def test_a_trigger_is_seen_between_the_ends_of_a_long_step():
    """x is a polynomial, so one step could span its hump, at whose feet it is level."""
    model = dj.Model.from_vector_field(
        "hump",
        lambda t, y, p: {"x": 4 * (t - p.top) * ((t - p.top) ** 2 - 25), "count": 0 * t},
        compartments={"x": lambda p: 1 + (p.top**2 - 25) ** 2, "count": 0},
        params={"top": 5},
    ).with_events(
        seen=dj.event(lambda t, y, p: {"count": t}, when=lambda t, y, p: y.x - 620 - p.top)
    )
    top = np.linspace(5, 5.9, 8)
    ds = dj.sweep(model, {"top": top}, days=10, outputs=["final_count", "steps"])
    assert ds.steps.max() < 20
    np.testing.assert_allclose(ds.final_count, top - np.sqrt(25 - np.sqrt(619 + top)), rtol=1e-8)


@pytest.mark.parametrize(("apart", "rtol", "terms"), [(1, 1e-6, 0), (7, 1e-6, 10), (1, 1e-8, 10)])
def test_daily_knots_leave_a_loose_tolerance_to_tsit5(apart, rtol, terms):
    model = dj.Model(
        "m", lambda t, y, p: [dj.death("X", p.k)], compartments={"X": 1}, params={"k": 1}
    ).force(k=dj.series(np.ones(9), apart * np.arange(9), interpolate=True))
    assert job_of(model, {}, outputs="final_X", days=8, rtol=rtol).function.method.terms == terms


def test_a_point_does_not_depend_on_its_neighbours():
    grid = {"beta": np.linspace(0.05, 3, 19), "mu": [4e-5, 1e4], "initial_I": [0, 1e-9]}
    whole = dj.sweep(sir, grid, outputs=["final_S"])
    assert whole.stiff.any() and not whole.stiff.all()
    part = dj.sweep(sir, grid | {"mu": [4e-5], "initial_I": [1e-9]}, outputs=["final_S"])
    assert (part.final_S == whole.final_S).all()


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({}, 10),
        ({"rtol": 1e-12}, 16),
        ({"solver": "tsit5"}, 0),
        ({"dt": 0.5}, 0),
        ({"dtype": "float32"}, 10),
    ],
)
def test_the_settings_choose_the_terms(options, terms):
    assert Settings(**options).method.terms == terms


def test_derivatives_ride_on_the_series_through_a_switch():
    """x grows until day `turn`, and then relaxes to 1."""
    model = dj.Model.from_vector_field(
        "turning",
        lambda t, y, p: {"x": jnp.where(t < p.turn, 0.1 * y.x, p.k * (1 - y.x))},
        compartments={"x": 1},
        params={"turn": 0, "k": 0},
    )
    grid = {"turn": np.array([10, 31.7]), "k": np.array([0.05, 0.02])}
    outputs = ["final_x_gradient_turn", "final_x_gradient_k"]
    job = job_of(model, grid, outputs=outputs, days=60)
    found, (turn, k) = job.at_points(grid), grid.values()
    top, left = np.exp(0.1 * turn), np.exp(-k * (60 - turn))
    np.testing.assert_allclose(found[outputs[0]], (0.1 * top + k * (top - 1)) * left, rtol=1e-6)
    np.testing.assert_allclose(found[outputs[1]], (1 - top) * (60 - turn) * left, rtol=1e-6)


@jax.custom_jvp
def steeper(x):
    return x


steeper.defjvp(lambda xs, dxs: (xs[0], 1.001 * dxs[0]))


@pytest.mark.parametrize(
    ("field", "is_chosen"),
    [
        (lambda t, x: jax.nn.softplus(x), True),
        (lambda t, x: with_true_slope(jnp.sqrt(x)), True),
        (lambda t, x: steeper(x), False),
        (lambda t, x: with_true_slope(jnp.sqrt(jnp.maximum(x - t, 0))), False),
    ],
)
def test_which_derivatives_get_a_series(field, is_chosen):
    assert gets_a_series(field, differentiated=True) == is_chosen
