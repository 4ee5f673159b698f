import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import both_backends, sei_asei_by_hand
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax._integrate.rodas import Rodas5P
from dengue_jax._linalg import lu, operators

tracker = dj.Model.from_vector_field(
    "tracker",  # Prothero and Robinson's problem: x = 2 + sin t, however stiff
    lambda t, y, p: {"x": -p.k * (y.x - 2 - jnp.sin(t)) + jnp.cos(t)},
    compartments={"x": 2},
    params={"k": 1},
)


@pytest.mark.parametrize(
    ("field", "exact"),
    [
        (lambda t, y, p: {"x": y.x * (1 - y.x)}, lambda t: 1 / (1 + np.exp(-t))),
        (lambda t, y, p: {"x": -2 * t * y.x**2}, lambda t: 1 / (2 + t**2)),
    ],
    ids=["autonomous", "time-dependent"],
)
def test_rodas_has_order_five_and_so_has_its_interpolant(field, exact):
    model = dj.Model.from_vector_field("m", field, compartments={"x": 0.5})
    runs = [
        dj.simulate(model, days=2, save_every=0.01, solver="rodas5p", dt=dt)
        for dt in (0.25, 0.125, 0.0625)
    ]
    errors = np.array([abs(run.x - exact(run.time)).max() for run in runs])
    assert np.log2(errors[:-1] / errors[1:]).min() > 4.7


def test_rodas_works_in_diffeqsolve_on_robertsons_problem():
    def field(t, y, _):
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([b - a, a - b - c, c])

    with jax.enable_x64(True):
        controller = diffrax.PIDController(rtol=1e-8, atol=1e-12)
        start = jnp.array([1.0, 0, 0])
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field), Rodas5P(), 0, 40, 1e-6, start, stepsize_controller=controller
        )
    # Hairer and Wanner's reference values.
    np.testing.assert_allclose(
        np.asarray(solution.ys)[0], [0.7158270687, 9.185534764e-6, 0.2841637457], rtol=1e-7
    )
    assert np.asarray(solution.stats["num_steps"]) < 200


@both_backends
def test_only_stiff_points_are_solved_again_and_are_marked(backend):
    ds = dj.sweep(
        tracker, {"k": [1, 1e3, 0.1, 1e9]}, days=50, outputs=["final_x", "steps"], backend=backend
    )
    np.testing.assert_allclose(ds.final_x, 2 + np.sin(50), rtol=1e-5)
    assert ds.stiff.values.tolist() == [False, True, False, True]
    assert ds.steps.max() < 1000


def test_the_thesis_ode_needs_no_special_care():
    adults = 0.5 * 1646144 * 0.12 * 0.918455 * (1 - 0.02 * 0.13 / 0.24) / 0.02
    start = [1646144 - 107, 0, 107, 0.5 * 1646144, adults, 0, 0, 0]
    reference = solve_ivp(
        lambda t, y: sei_asei_by_hand(t, y, thesis=True),
        (0, 365),
        start,
        "LSODA",
        rtol=1e-11,
        atol=1e-11,
    )
    run = dj.simulate(dj.models.sei_asei_thesis, outputs=["total_cases", "final_I_m"])
    np.testing.assert_allclose([run.total_cases, run.final_I_m], reference.y[[7, 6], -1], rtol=1e-5)
    assert run.stiff


@pytest.mark.parametrize("largest_unrolled", [6000, 0])
@pytest.mark.parametrize("seed", range(3))
def test_sparse_jacobian_and_solve_match_dense_ones(seed, largest_unrolled, monkeypatch):
    monkeypatch.setattr(lu, "_LARGEST_UNROLLED", largest_unrolled)
    rng = np.random.default_rng(seed)
    partners, y, right_side = rng.integers(7, size=(7, 2)), rng.random(7), rng.random(7)

    def function(y):
        return [y[i] * y[j] - y[k] for k, (i, j) in enumerate(partners)]

    @jax.jit
    def both(y, right_side):
        _, matrix = operators.jacobian(function, list(y))
        factors = operators.Sparse(matrix, 7).factorised(seed - 1.1)
        full = jax.jacfwd(lambda y: jnp.stack(function(y)))(y)
        return matrix, factors.solve(right_side), factors.determinant_is_positive(), full

    with jax.enable_x64(True):
        matrix, got, positive, full = jax.device_get(both(y, right_side))
    assert set(matrix) == set(zip(*np.nonzero(full), strict=True))
    shifted = (seed - 1.1) * np.eye(7) - full
    np.testing.assert_allclose(got, np.linalg.solve(shifted, right_side), rtol=1e-9)
    assert positive == (np.linalg.det(shifted) > 0)
