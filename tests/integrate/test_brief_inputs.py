"""Whatever `t` brings is resolved, however quiet the state: integrals against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import both_backends, decay
from scipy import special
from scipy.integrate import solve_ivp

import dengue_jax as dj

ROOT_PI = np.sqrt(np.pi)


def hat(u):
    return jnp.interp(u, jnp.array([-1.0, 0, 1]), jnp.array([0, 1.0, 0]))


def by_hand_logistic(u):
    return 1 / (1 + jnp.exp(-u))


# A bump about u = 0, and its integral over u. Tails beyond the run weigh less than 1e-5.
BUMPS = {
    "gaussian": (lambda u: jnp.exp(-(u**2)), ROOT_PI),
    "flat top": (lambda u: jnp.exp(-(u**8)), 2 * special.gamma(1.125)),
    "power of ten": (lambda u: 10.0 ** (-u * u), ROOT_PI / np.sqrt(np.log(10))),
    "tanh": (lambda u: jnp.tanh(4 * u) - jnp.tanh(4 * (u - 1)), 2),
    "logistic": (lambda u: jax.nn.sigmoid(9 * u) * jax.nn.sigmoid(-9 * u), 1 / 9),
    "logistic by hand": (lambda u: by_hand_logistic(u) - by_hand_logistic(u - 2), 2),
    "erf": (lambda u: lax.erf(u) - lax.erf(u - 1), 2),
    "rational": (lambda u: 1 / (1 + u**6), 2 * np.pi / 3),
    "negative power": (lambda u: (1 + u**2) ** -3.5, 16 / 15),
    "ramps": (lambda u: jnp.clip(u, 0, 1) - jnp.clip(u - 2, 0, 1), 2),
    "tent": (lambda u: jnp.maximum(1 - jnp.abs(u), 0), 1),
    "cap to a power": (lambda u: jnp.maximum(1 - u**2, 0) ** 200, special.beta(0.5, 201)),
    "half circle": (lambda u: jnp.sqrt(jnp.maximum(1 - u**2, 0)), np.pi / 2),
    "interp": (hat, 1),
    "where": (lambda u: jnp.where((u > 0) & (u < 1), 1.0, 0), 1),
    "far from zero": (lambda u: 1.0 * ((u + 1e7 > 1e7) & (u + 1e7 < 1e7 + 1)), 1),
    "heaviside": (lambda u: jnp.heaviside(u, 0) - jnp.heaviside(u - 1, 0), 1),
    "floor": (lambda u: 1.0 * (jnp.floor(jnp.clip(u, -1.5, 2.5)) == 0), 1),
    "table": (lambda u: jnp.array([0, 1.0, 2, 0])[jnp.clip(u, 0, 3).astype(int)], 3),
    "cond": (lambda u: lax.cond(u > 0, lambda: jnp.exp(-u), lambda: 0.0), 1),
    "vector": (
        lambda u: jnp.array([1, 2.0]) @ jnp.exp(-((u - jnp.array([0, 9])) ** 2)),
        3 * ROOT_PI,
    ),
    "softplus": (lambda u: jnp.diff(jax.nn.softplus(u + jnp.arange(3.0)), 2)[0], 1),
}
# Their points are solved again by other steppers, whose kernels would be huge with all the bumps.
DEFEAT_THE_SERIES = ["logistic by hand", "far from zero"]
PLACES = np.random.default_rng(0).uniform(1000, 2600, 12)


def one_of(options, which, *args):
    """One model holds them all, to be compiled once. Only the chosen one limits the steps."""
    return lax.select_n(which.astype(int), *(f(*args) + 0 * which for f, _ in options.values()))


def runs_of(names):
    def field(t, y, p):
        pulse = one_of({x: BUMPS[x] for x in names}, p.which, (t - p.place) / p.width) / p.width
        return {"full": -pulse * y.full, "empty": pulse}

    start, params = {"full": 1, "empty": 0}, {"which": 0, "place": 0, "width": 1}
    model = dj.Model.from_vector_field("bumps", field, compartments=start, params=params)
    grid = {"which": range(len(names)), "place": PLACES, "width": [1e-3, 0.3, 20]}
    ds = dj.sweep(model, grid, days=3650, outputs=["final_full", "final_empty", "steps"])
    return {name: ds.sel(which=i) for i, name in enumerate(names)}


@pytest.fixture(scope="module")
def bump_runs():
    return runs_of(DEFEAT_THE_SERIES) | runs_of([x for x in BUMPS if x not in DEFEAT_THE_SERIES])


@pytest.mark.parametrize("name", BUMPS)
def test_a_bump_is_found_wherever_it_is_and_however_narrow(name, bump_runs):
    ds, area = bump_runs[name], BUMPS[name][1]
    np.testing.assert_allclose(ds.final_full, np.exp(-area), rtol=1e-4)
    np.testing.assert_allclose(ds.final_empty, area, rtol=1e-4)
    assert ds.steps.max() < 5000


def _mean_power(k):
    return special.beta(0.5, (k + 1) / 2) / np.pi  # of |sin| ** k


# A function of the angle through the year and of k, and its mean.
SEASONS = {
    "high power": (lambda a, k: jnp.sin(a / 2) ** 2000, lambda k: _mean_power(2000)),
    "swept power": (lambda a, k: jnp.abs(jnp.sin(a)) ** k, _mean_power),
    "von Mises": (lambda a, k: jnp.exp(k * (jnp.cos(a) - 1)), special.i0e),
    "mod": (lambda a, k: 1.0 * (a % (2 * np.pi) < 1 / k), lambda k: 1 / (2 * np.pi * k)),
    "clipped sine": (lambda a, k: 1.0 * (jnp.cos(a) > jnp.cos(1 / k)), lambda k: 1 / (np.pi * k)),
}
HARMONICS = {"high harmonic": (lambda a, k: 1 + jnp.cos(17 * 12 * a), np.ones_like)}


@pytest.mark.parametrize(("seasons", "year"), [(SEASONS, 1), (HARMONICS, 365 * 24)])
def test_a_brief_season_counts_in_runs_and_in_r0_in_any_unit_of_time(seasons, year):
    def flows(t, y, p):
        rate = one_of(seasons, p.which, 2 * np.pi * (t / year - p.phase), p.k) / (p.mean * year)
        return [dj.infection("S", "I", rate * y.I), dj.transition("I", "S", 0.5 / year)]

    params = {"which": 0, "phase": 0, "k": 1, "mean": 1}
    model = dj.Model(
        "m", flows, compartments={"S": 1, "I": 1e-12}, params=params, infected="I", period=year
    )
    rows = [
        (which, phase, k, mean(k))
        for which, (_, mean) in enumerate(seasons.values())
        for phase in (0, 0.31, 0.93)
        for k in (1.5, 30, 3000)
    ]
    grid = dj.points(dict(zip(params, np.array(rows).T, strict=True)))
    ds = dj.sweep(model, grid, days=2 * year, outputs=["final_I", "r0", "r0_periodic"], rtol=1e-8)
    np.testing.assert_allclose(ds.final_I, 1e-12 * np.e, rtol=1e-5)
    np.testing.assert_allclose(ds.r0, 2, rtol=1e-6)
    np.testing.assert_allclose(ds.r0_periodic, 2, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "vmap"},
        {"solver": "rodas5p"},
        {"solver": "heun", "rtol": 1e-5},
        {"dtype": "float32"},
    ],
    ids=str,
)
def test_with_every_kind_of_solver(options):
    def flows(t, y, p):
        u = t - p.place
        return [
            dj.death("X", hat(u) + (jnp.abs(u - 20) < 0.5) + jnp.exp(-((u - 50) ** 2)) / ROOT_PI)
        ]

    model = dj.Model("m", flows, compartments={"X": 1}, params={"place": 0})
    ds = dj.sweep(model, {"place": PLACES / 10}, **options)
    np.testing.assert_allclose(ds.final_X, np.exp(-3), rtol=2e-3 if "dtype" in options else 1e-4)


def test_a_bump_of_no_height_has_a_gradient_and_a_moved_one_has_none():
    def flows(t, y, p):
        return [dj.death("X", p.height * (hat(t - p.place) + jnp.exp(-((t - 2 * p.place) ** 2))))]

    model = dj.Model("m", flows, compartments={"X": 1}, params={"place": 101.3, "height": 0})
    names = ["final_X_gradient_height", "final_X_gradient_place"]
    ds, area = dj.sweep(model, {"height": [0, 1]}, outputs=names), 1 + ROOT_PI
    np.testing.assert_allclose(ds[names[0]], -area * np.exp([0, -area]), rtol=1e-5)
    np.testing.assert_allclose(ds[names[1]], 0, atol=1e-4)


def test_a_narrow_response_to_a_forced_parameter():
    model = dj.Model(
        "m",
        lambda t, y, p: [dj.death("X", jnp.exp(-(((p.warmth - 23) / 0.01) ** 2)) / ROOT_PI)],
        compartments={"X": 1},
        params={"warmth": 0},
    ).force(warmth=dj.series([20, 30, 20], [0, 200, 400], interpolate=True))
    assert dj.simulate(model, outputs="final_X").final_X == pytest.approx(np.exp(-0.4), rel=1e-5)


def test_a_bump_that_the_state_places():
    def flows(t, y, p):
        return [dj.death("X", jnp.exp(-((t - y.T) ** 2)) / ROOT_PI + (jnp.abs(t - 2 * y.T) < 0.5))]

    model = dj.Model("m", flows, compartments={"X": 1, "T": 0})
    ds = dj.sweep(model, {"initial_T": PLACES / 20}, outputs="final_X")
    np.testing.assert_allclose(ds.final_X, np.exp(-2), rtol=1e-3)


def test_imports_by_a_smooth_switch_seed_an_empty_compartment():
    def imports(t, xp):
        return 5 * (xp.tanh(2 * (t - 100)) - xp.tanh(2 * (t - 101)))

    def flows(t, y, p):
        return [dj.birth("I", imports(t, jnp)), dj.infection("S", "I", 1e-7 * y.I)]

    def field(t, y):
        return imports(t, np) + 1e-7 * y[0] * y[1] * np.array([-1, 1]) - [imports(t, np), 0]

    model = dj.Model("m", flows, compartments={"S": 1e6, "I": 0}, infected="I")
    expected = solve_ivp(field, (80, 200), [1e6, 0], rtol=1e-10, atol=1e-12, max_step=0.5).y[1, -1]
    run = dj.simulate(model, days=200, outputs=["final_I", "steps"])
    assert run.final_I == pytest.approx(expected, rel=1e-5)
    assert run.steps < 500


def test_terms_that_cancel_do_not_hold_the_solver_up():
    def flows(t, y, p):
        return [dj.death("X", 1e-3 + jnp.abs(jnp.sin(t / 9) - jnp.sin(t / p.same)))]

    model = dj.Model("m", flows, compartments={"X": 1}, params={"same": 9})
    run = dj.simulate(model, outputs=["final_X", "steps"])
    assert run.final_X == pytest.approx(np.exp(-0.365))
    assert run.steps < 1000


def test_an_operation_that_cannot_be_followed_is_named():
    def flows(t, y, p):
        return [dj.death("X", jnp.exp(-lax.lgamma(1 + (t - 100) ** 2)))]

    model = dj.Model("m", flows, compartments={"X": 1})
    with pytest.warns(dj.DengueJaxWarning, match="through lgamma.*max_step="):
        run = dj.simulate(model, outputs="final_X")
    capped = dj.simulate(model, outputs="final_X", max_step=0.2)
    times = np.linspace(-9, 9, 2001)
    expected = np.exp(-np.trapezoid(special.rgamma(1 + times**2), times))
    assert [run.final_X, capped.final_X] == pytest.approx([expected] * 2, rel=1e-5)


@both_backends
def test_max_step_caps_every_step(backend):
    for max_step in (0.01, 2):
        run = dj.simulate(decay, days=100, outputs="steps", max_step=max_step, backend=backend)
        assert 100 / max_step <= run.steps <= 100 / max_step + 3


@pytest.mark.parametrize(
    "season", [lambda a: 1 + 0.3 * jnp.cos(a) * jnp.sin(2 * a), lambda a: jnp.exp(0.4 * jnp.sin(a))]
)
def test_a_smooth_season_costs_no_steps(season):
    def flows(t, y, p):
        return [dj.death("X", 1e-9 * season(2 * np.pi * t / 365))]

    model = dj.Model("m", flows, compartments={"X": 1}, period=365)
    assert dj.simulate(model, days=3650, outputs="steps").steps <= 12 * 10 + 4
