"""`dj.function` under JAX's transformations, against SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SEI_ASEI_START, decay, piece_by_piece, sei_asei_by_hand, sir
from scipy.integrate import solve_ivp

import dengue_jax as dj

POINT = {"beta": 0.4, "c_m": 0.0, "epsilon": 0.5}


@pytest.fixture(autouse=True)
def strict_float64():
    """Per thread, as a user may have it, so XLA's own threads lack it."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def differences(function, x, step=1e-4):
    """Central, of order four, with a leading axis over `x`."""
    x, weights = np.asarray(x, float), {-2: 1, -1: -8, 1: 8, 2: -1}
    rows = step * np.eye(len(x))
    return np.array([sum(w * function(x + k * h) for k, w in weights.items()) for h in rows]) / (
        12 * step
    )


def flat(tree):
    return np.array(jax.tree.leaves(tree))


def test_values_and_both_derivatives_match_scipy():
    def by_scipy(x):
        args = x[0], x[2], x[1]
        tight = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-10}
        return solve_ivp(sei_asei_by_hand, (0, 20), SEI_ASEI_START, args=args, **tight).y[-1, -1]

    f = dj.function(dj.models.sei_asei, outputs="total_cases", days=20)
    x = list(POINT.values())

    def cases(x):
        return f(x)["total_cases"]

    value, slopes = jax.jit(jax.value_and_grad(cases))(POINT)
    assert value == cases(POINT) == pytest.approx(by_scipy(x), rel=1e-5)
    np.testing.assert_allclose(flat(slopes), differences(by_scipy, x), rtol=1e-5)
    np.testing.assert_allclose(flat(jax.jacfwd(f)(POINT)["total_cases"]), flat(slopes), rtol=1e-12)
    expected = differences(lambda x: differences(by_scipy, x, 2e-3), x, 2e-3)
    np.testing.assert_allclose(flat(jax.hessian(cases)(POINT)).reshape(3, 3), expected, rtol=1e-5)


def test_it_is_what_a_sweep_maps_with_stiff_points_and_nested_maps():
    grid, settings = {"beta": [0.3, 0.5, 7e3], "mu": [0.01, 3e4]}, {"outputs": ["I", "peak_I"]}
    f = pickle.loads(pickle.dumps(dj.function(sir, save_every=73, **settings)))
    inner = jax.vmap(lambda a, b: f({"beta": a, "mu": b}), (None, 0))
    found = jax.vmap(inner, (0, None))(*map(jnp.array, grid.values()))
    swept = dj.sweep(sir, grid, save_every=73, **settings)
    assert swept.stiff.any()
    for name, x in found.items():
        np.testing.assert_array_equal(x, swept[name])
    np.testing.assert_array_equal(f.coords["time"], swept.time)


def test_through_a_pulse_an_event_and_an_array():
    model = dj.Model(
        "patches",
        lambda t, y, p: [dj.birth("X", p.inflow), dj.death("X", p.k * y.X, name="lost")],
        dims={"place": ["a", "b"]},
        compartments={"X": dj.Compartment([1.0, 2.0], dims="place")},
        params={"k": dj.Parameter([0.1, 0.2], dims="place"), "inflow": 0.0},
    )
    model = model.force(inflow=dj.pulse(2, 3, 0.5))
    model = model.with_events(cull=dj.event(lambda t, y, p: {"X": y.X / 2}, start=7))

    def by_scipy(x):
        cull, start, k = x[0], x[1], x[2:]

        def field(t, y, middle):
            return 0.5 * (start < middle < start + 3) - k * y**2

        before = piece_by_piece(field, [1.0, 2.0], [0, start, start + 3, cull])
        return piece_by_piece(field, before / 2, [cull, 10])

    f = dj.function(model, outputs="X", t_eval=[0, 10], days=10, rtol=1e-8)

    def last(x):
        return f({"cull_start": x[0], "inflow_start": x[1], "k": x[2:]})["X"][-1]

    x = np.array([7, 2, 0.1, 0.2])
    first, second = jax.jit(lambda x: (jax.jacrev(last)(x).T, jax.hessian(last)(x).T))(x)
    np.testing.assert_allclose(first, differences(by_scipy, x), 1e-6, 1e-10)
    expected = differences(lambda x: differences(by_scipy, x, 1e-3), x, 1e-3)
    np.testing.assert_allclose(second, expected, rtol=1e-5, atol=1e-7)


def test_r0_and_an_equilibrium_have_their_closed_forms():
    """The default of `mu` is zero here, so its conservation law must not be assumed."""
    f = dj.function(sir, outputs=["r0", "endemic_I"], params={"mu": 0})

    def ours(x):
        found = f({"beta": x[0], "mu": x[1]})
        return jnp.stack([found["r0"], found["endemic_I"]])

    def exact(x):
        r0 = x[0] / (0.1 + x[1])
        return jnp.stack([r0, x[1] * (r0 - 1) / x[0]])

    def orders(function):
        return jax.jit(lambda x: (function(x), jax.jacrev(function)(x), jax.hessian(function)(x)))

    x = jnp.array([0.3, 4e-5])
    for found, expected in zip(orders(ours)(x), orders(exact)(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


growth = dj.Model(
    "growth",
    lambda t, y, p: [dj.birth("X", p.a * y.X**2)],
    compartments={"X": 1.0},
    params={"a": dj.Parameter(0.1, bounds=(0, 5))},
)


@pytest.mark.parametrize("backend", ["auto", "vmap"])
def test_a_failed_point_spoils_no_other(backend):
    f = dj.function(growth, outputs="final_X", days=1, solver="tsit5", backend=backend)

    def runs(a, start):
        return jax.vmap(lambda a: f({"a": a, "initial_X": start}))(a)

    def loss(a, start):
        found = runs(a, start)
        squares = found["final_X"] ** 2
        return jnp.where(found["status"] == 0, squares, 0).sum(), found

    a = jnp.array([0.5, 2, jnp.nan, -1])  # X is start / (1 - a start), unless it blows up
    (by_a, by_start), found = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(a, 1.0)
    by_a, found = jax.device_get((by_a, found))
    assert found["status"][0] == 0 < found["status"][1] and list(found["status"][2:]) == [3, 4]
    np.testing.assert_allclose(found["final_X"], [2, np.nan, np.nan, np.nan], rtol=1e-5)
    np.testing.assert_allclose([*by_a, by_start], [16, 0, 0, 0, 16], rtol=1e-4)
    if backend == "auto":
        unmasked = jax.grad(lambda a: runs(a, 1.0)["final_X"].sum())(a)
        np.testing.assert_allclose(unmasked, [4, np.nan, np.nan, np.nan], rtol=1e-4)


def test_second_derivatives_through_a_scan():
    f = dj.function(decay, outputs="final_X", days=10)

    def thrice(k):
        def onward(x, _):
            return f({"k": k, "initial_X": x})["final_X"], None

        return jax.lax.scan(onward, 1.0, length=3)[0]

    assert jax.jit(jax.hessian(thrice))(0.1) == pytest.approx(900 * np.exp(-3), rel=1e-6)


def test_float32_and_what_is_refused():
    f = dj.function(decay, outputs="final_X", days=10)
    for call, message in [
        (lambda: f({"kk": 1.0}), "Did you mean 'k'"),
        (lambda: f({"X": 1.0}), "starting value is initial_X"),
        (lambda: f(0.3), "takes a dict"),
        (lambda: f({"k": jnp.ones(3)}), "must be one number"),
        (
            lambda: jax.grad(jax.hessian(lambda k: f({"k": k})["final_X"]))(0.1),
            "second derivatives",
        ),
    ]:
        with pytest.raises(dj.InputError, match=message):
            call()
    with jax.enable_x64(False):
        for call in (lambda: dj.function(decay), f):
            with pytest.raises(dj.InputError, match="float64 is off"):
                call()
        single = dj.function(decay, outputs="final_X", days=10, dtype="float32")
        slope = jax.grad(lambda k: single({"k": k})["final_X"])(0.1)
    assert slope.dtype == "float32" and slope == pytest.approx(-10 / np.e, rel=1e-3)
