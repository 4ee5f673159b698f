"""Sweeps through `diffeqsolve`, and our own loop against it."""

import copy

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import job_of, piece_by_piece, sir, usual_outputs

import dengue_jax as dj
from dengue_jax._problem.settings import Settings
from dengue_jax._store.recipes import compare_equations, differences
from dengue_jax._sweep.grid import as_grid
from dengue_jax._sweep.identity.recipe import recipe_of

PID = diffrax.PIDController(1e-9, 1e-12)
pulsed = dj.Model(
    "pulsed",
    lambda t, y, p: [dj.birth("X", p.u), dj.death("X", p.k * y.X, name="lost")],
    compartments={"X": 1.0},
    params={"k": 0.1, "u": 0.0},
).force(u=dj.pulse(3.3, 0.01, 100, every=4))


def by_scipy(day, k=0.1, start=3.3):
    """X, its loss and its integral."""

    def field(t, y, middle):
        u = 100 * (middle > start and (middle - start) % 4 < 0.01)
        return [u - k * y[0] ** 2, k * y[0] ** 2, y[0]]

    jumps = [x + d for x in np.arange(start, day, 4) for d in (0, 0.01)]
    return piece_by_piece(field, [1.0, 0, 0], [0, *jumps, day])


@pytest.mark.parametrize("name", dj.models.__all__)
def test_our_loop_agrees_with_diffeqsolve(name):
    model, days = getattr(dj.models, name), 100
    params, field = {f"{x}_count": 0 for x in model._events}, copy.copy(model)
    field._events = {}  # which `diffeqsolve` does not take
    with jax.enable_x64(True):
        args = field.parameters(params)
        theirs = diffrax.diffeqsolve(
            diffrax.ODETerm(field.vector_field),
            diffrax.Kvaerno5() if name == "sei_asei_thesis" else diffrax.Tsit5(),
            0,
            days,
            0.01,
            field.initial_state(args),
            args,
            stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
            adjoint=diffrax.ForwardMode(),
            max_steps=100_000,
        ).ys
    outputs = usual_outputs(model) if model.infected else None
    ours = dj.simulate(model, days=days, params=params, outputs=outputs, save_every=days / 365)
    for compartment, x in theirs.items():
        np.testing.assert_allclose(ours[f"final_{compartment}"], x[-1], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": diffrax.Kvaerno5, "rtol": 1e-8},
        {"solver": "kencarp4", "stepsize_controller": PID, "max_steps": 1000},
        {
            "solver": diffrax.HalfSolver(diffrax.Tsit5()),
            "stepsize_controller": diffrax.ConstantStepSize(),
            "dt": 0.25,
        },
    ],
    ids=["implicit", "imex", "fixed"],
)
def test_each_output_through_brief_pulses(settings):
    outputs, starts = ["X", "lost", "total_lost", "mean_X", "final_X"], [3.3, 2.0]
    found = dj.sweep(
        pulsed, {"u_start": starts}, days=9, burn_in=1, save_every=4, outputs=outputs, **settings
    )
    for start in starts:
        x, lost, integral = np.transpose([by_scipy(day, start=start) for day in (1, 5, 9)])
        expected = x, np.diff(lost, prepend=lost[0]), np.ptp(lost), np.ptp(integral) / 8, x[-1]
        for name, value in zip(outputs, expected, strict=True):
            np.testing.assert_allclose(found[name].sel(u_start=start), value, rtol=1e-5)


@pytest.mark.parametrize("adjoint", [None, diffrax.BacksolveAdjoint()])
def test_derivatives_under_each_adjoint(adjoint):
    outputs = ["final_X_gradient_k", "total_lost_gradient_k"]
    found = dj.simulate(pulsed, days=9, outputs=outputs, stepsize_controller=PID, adjoint=adjoint)
    expected = (by_scipy(9, 0.1 + 1e-5) - by_scipy(9, 0.1 - 1e-5)) / 2e-5
    np.testing.assert_allclose([found[x] for x in outputs], expected[:2], rtol=1e-6)


def test_brief_inputs_that_are_written_in_t_are_foreseen():
    def flows(t, y, p):
        bump = jnp.exp(-(((t - p.day) / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi))
        return [dj.death("X", p.k * (bump + jnp.where(t % p.every > 99.99, 10, 0)))]

    params = {"k": 1, "day": 0, "every": 100}
    model = dj.Model("brief", flows, compartments={"X": 1}, params=params)
    grid, settings = {"day": [100.3, 222]}, {"stepsize_controller": PID, "max_steps": 1000}
    found = dj.sweep(model, grid, outputs="final_X_gradient_k", **settings)
    np.testing.assert_allclose(found.final_X_gradient_k, -1.3 * np.exp(-1.3), rtol=1e-6)
    with pytest.raises(dj.InputError, match="may rest on when a rate of brief jumps"):
        dj.sweep(model, grid, outputs="final_X_gradient_every", **settings)


def test_a_multistep_method_starts_again_after_a_jump():
    settings = {"solver": diffrax.LeapfrogMidpoint(), "dt": 0.01, "adjoint": diffrax.ForwardMode()}
    found = dj.simulate(pulsed, days=9, outputs="final_X", **settings)
    assert found.final_X.item() == pytest.approx(by_scipy(9)[0], rel=2e-3)


def test_the_function_takes_an_adjoint():
    with jax.enable_x64(True):
        f = dj.function(
            pulsed, days=9, outputs="final_X", adjoint=diffrax.RecursiveCheckpointAdjoint()
        )
        slope = jax.grad(lambda k: f({"k": k})["final_X"])(0.1)
    assert slope == pytest.approx((by_scipy(9, 0.10001) - by_scipy(9, 0.09999))[0] / 2e-5, rel=1e-4)


def test_statuses_a_deep_trough_and_a_store(tmp_path):
    def flows(t, y, p):
        yield dj.birth("X", p.a * y.X**2 + p.b)
        yield dj.transition("Y", "Z", p.c**0.5)

    model = dj.Model(
        "m", flows, compartments={"X": 1, "Y": 1, "Z": 0}, params=dict.fromkeys("abc", 0)
    )
    grid = dj.points({"a": [0, 2, 0, 0, 0], "b": [0, 0, -3, 0, 0], "c": [1e4, 0, 0, -1, 1e12]})
    settings = {"days": 1, "outputs": "final_Y", "max_steps": 2000, "store": tmp_path / "a.zarr"}
    with pytest.warns(dj.DengueJaxWarning, match="4 of 5 points failed"):
        found = dj.sweep(model, grid, adjoint=diffrax.ForwardMode(), **settings)
    assert list(found.status) == [0, 2, 4, 3, 1]
    assert found.final_Y[0] == pytest.approx(np.exp(-100), rel=1e-3, abs=0)
    with pytest.raises(dj.InputError, match="solver is diffeqsolve"):
        dj.sweep(model, grid, stepsize_controller=diffrax.PIDController(1e-6, 1e-9), **settings)


def test_recipes_tell_integrators_apart():
    def with_norm(power):
        return diffrax.PIDController(1e-6, 1e-9, norm=lambda x: (x**power).sum())

    different = [
        *({"solver": diffrax.HalfSolver(x())} for x in (diffrax.Euler, diffrax.Heun)),
        {"solver": diffrax.HalfSolver(diffrax.ImplicitEuler())},
        *({"solver": diffrax.Kvaerno5(root_find_max_steps=x)} for x in (5, 10)),
        *({"stepsize_controller": diffrax.StepTo([0, x, 365])} for x in (1, 2)),
        *({"stepsize_controller": with_norm(x)} for x in (2, 4)),
        *({"stepsize_controller": diffrax.PIDController(1e-6, 1e-9, pcoeff=x)} for x in (0, 0.3)),
        *({"adjoint": diffrax.RecursiveCheckpointAdjoint(x)} for x in (None, 3)),
    ]
    methods = [Settings(**x).method for x in different]
    assert len({x.name for x in methods}) == len(set(methods)) == len(different)
    on_a_worker = cloudpickle.loads(cloudpickle.dumps(different))
    assert [Settings(**x).method for x in on_a_worker] == methods
    plain = diffrax.Tsit5(), diffrax.ReversibleHeun, "ReversibleHeun", "rodas5p"
    names = ["tsit5", "reversibleheun", "reversibleheun", "rodas5p"]
    assert [Settings(solver=x).method.name for x in plain] == names


def test_a_store_that_names_only_a_class_is_checked_by_its_points():
    grid = as_grid({"beta": [0.3]})
    new = recipe_of(job_of(sir, grid.values, solver=diffrax.HalfSolver(diffrax.Euler())), grid)
    old = new | {"solver": "halfsolver"}
    assert differences(old, new) == [] and compare_equations(old, new) == ([], True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": diffrax.EulerHeun()}, "not a solver for a plain ODE"),
        ({"solver": diffrax.HalfSolver}, "needs a solver to wrap"),
        ({"adjoint": "reverse"}, "adjoint must be an instance"),
        ({"solver": "euler", "stepsize_controller": PID}, "error estimate"),
        ({"stepsize_controller": PID, "rtol": 1e-3}, "its own rtol"),
        ({"stepsize_controller": diffrax.PIDController(1e-6, 0)}, "above zero"),
        ({"stepsize_controller": diffrax.StepTo([0, 1])}, "from 0 to the last day"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(sir, **settings)
