"""A model's vector field, parameters, initial state and jump times, in `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dengue_jax as dj


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        yield


DECAY = dj.Model(
    "decay",
    lambda t, y, p: [dj.death("X", p.mu)],
    dims={"place": ["north", "south"]},
    compartments={"X": dj.Compartment(lambda p: p.size, dims="place")},
    params={"mu": dj.Parameter([0.01, 0.02], dims="place", bounds=(0, 1)), "size": 100},
)


def test_derivatives_by_a_pulses_days_match_the_closed_form():
    model = DECAY.force(mu=dj.pulse(10, 5, 0.1, every=20))

    def final(x):
        args = model.parameters(x)
        controller = diffrax.ClipStepSizeController(
            diffrax.PIDController(1e-10, 1e-12), jump_ts=model.jump_times(args, days=52)
        )
        term, y0 = diffrax.ODETerm(model.vector_field), model.initial_state(args)
        solver = diffrax.Tsit5()
        end = diffrax.diffeqsolve(
            term, solver, 0, 52, 0.1, y0, args, stepsize_controller=controller
        )
        return end.ys["X"].sum()

    def closed(x):
        on = 2 * x["mu_duration"] + 52 - (x["mu_start"] + 2 * x["mu_every"])
        return jnp.sum(x["size"] * jnp.exp(-0.1 * on - x["mu"] * (52 - on)))

    x = {"mu": jnp.array([0.03, 0.01]), "size": 50.0}
    x |= {"mu_start": 9.0, "mu_duration": 4.0, "mu_every": 20.5}
    found, wanted = (jax.jit(jax.value_and_grad(f))(x) for f in (final, closed))
    assert found[0] == pytest.approx(wanted[0].item(), rel=1e-8)
    for name in x:  # diffrax does not control the error of a derivative by the ends of its steps
        rtol = 1e-4 if name.startswith("mu_") else 1e-7
        np.testing.assert_allclose(found[1][name], wanted[1][name], rtol=rtol)


def test_scipy_on_the_field_of_a_forced_built_in_model_agrees_with_a_run():
    model = dj.models.sei_asei.force(gamma_m=dj.seasonal(0.3, phase=90))
    args, field = model.parameters(beta=0.3, initial_E_h=5), jax.jit(model.vector_field)
    y0 = model.initial_state(args)

    def slopes(t, y):
        found = field(t, dict(zip(y0, y, strict=True)), args)
        return [found[name] for name in y0]

    end = solve_ivp(slopes, (0, 100), list(y0.values()), "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    run = dj.simulate(
        model, days=100, params={"beta": 0.3}, initial={"E_h": 5}, outputs="final_I_h", rtol=1e-9
    )
    assert end[2] == pytest.approx(run.final_I_h.item(), rel=1e-6)


def test_a_series_gives_its_days_and_nothing_beyond_its_end():
    one = dj.Model(
        "one",
        lambda t, y, p: [dj.death("X", p.mu)],
        compartments={"X": 1},
        params={"mu": lambda p: p.heat / 10, "heat": 1},
    )
    model = one.force(heat=dj.series([1, 2, 3], days=[0, 10, 20]))
    args, field = model.parameters(), model.vector_field
    assert model.jump_times(args, days=25).tolist() == [10, 20]
    slopes = jax.jit(jax.vmap(lambda t: field(t, {"X": 1.0}, args)["X"]))(np.array([9.9, 10, 40]))
    np.testing.assert_allclose(slopes, [-0.1, -0.2, np.nan])
    with pytest.raises(dj.InputError, match="covers days 0 to 30"):
        model.jump_times(args, days=40)
    yearly = one.force(heat=dj.series([1, 2], days=[30, 200], repeat=True))
    assert yearly.jump_times(days=800).tolist() == [30, 200, 395, 565, 760]
    assert one.jump_times(days=10) is None


def test_jump_times_have_the_switches_of_the_models_own_function():
    def flows(t, y, p):
        brief = jnp.where((t > p.day) & (t < p.day + 1e-3), 1, 0) + (t < y.X)
        return [dj.death("X", brief + jnp.floor(t / p.every) + (jnp.sin(t / 10) > p.level))]

    params = {"day": 3.0, "every": 15.0, "level": 0.5}
    model = dj.Model("own", flows, compartments={"X": 1}, params=params)

    def ours(x):
        return (model.jump_times(model.parameters(x), days=31)[:6],) * 2

    def closed(x):
        day, every, rise = x["day"], x["every"], 10 * jnp.arcsin(x["level"])
        return (jnp.stack([day, day + 1e-3, rise, every, 10 * np.pi - rise, 2 * every]),) * 2

    found, wanted = (jax.jit(jax.jacrev(f, has_aux=True))(params) for f in (ours, closed))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-12)
    with pytest.raises(dj.InputError, match="too often"):
        model.jump_times(model.parameters(every=0.01), days=31)


def test_it_follows_the_callers_precision_and_a_changed_constant():
    rate = [0.1]
    model = dj.Model("m", lambda t, y, p: [dj.death("X", rate[0])], compartments={"X": 1})
    field = model.vector_field
    assert field == model.vector_field
    with jax.enable_x64(False):
        assert field(0, model.initial_state(), model.parameters())["X"].dtype == np.float32
    rate[0] = 0.2
    assert field != model.vector_field


def test_too_few_jump_times_are_an_error():
    model = DECAY.force(mu=dj.pulse(10, 1, 0.1, every=20))
    times = jax.jit(jax.vmap(lambda x: model.jump_times(model.parameters(mu_every=x), days=99)))
    with pytest.raises(Exception, match="shortest every"):
        times(np.ones(1)).block_until_ready()


WITH_EVENT = DECAY.with_events(fog=dj.event(lambda t, y, p: {"X": y.X / 2}, start=5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WITH_EVENT.vector_field, r"leave out the events of decay \(fog\)"),
        (lambda: WITH_EVENT.jump_times(days=9), "leave out the events"),
        (lambda: DECAY.parameters(sise=1), "size"),
        (lambda: DECAY.parameters(mu=2), "out of range"),
        (lambda: DECAY.parameters(mu=[1, 1, 1]), "does not fit"),
        (lambda: DECAY.parameters(X=1), "initial_X"),
        (lambda: DECAY.initial_state({"size": 1}), "args lacks mu"),
        (lambda: DECAY.initial_state(DECAY.parameters() | {"sise": 1}), "size"),
        (lambda: DECAY.vector_field(0, np.ones(2), DECAY.parameters()), "y must be a dict of X"),
        (lambda: DECAY.vector_field(0, {"X": np.ones(2)}, None), "args must be the dict"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
