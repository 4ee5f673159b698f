import jax.numpy as jnp
import numpy as np
import pytest
from events.eventful import dose, dosed
from numpy.testing import assert_allclose
from problems import both_backends, decay, sir

import dengue_jax as dj
from dengue_jax._status import Status

K = 0.1


def level(t, shots, dose=2.0):
    """X at times `t`, just after any shot on that day."""
    since = np.subtract.outer(t, shots)
    return np.exp(-K * t) + dose * np.where(since >= 0, np.exp(-K * since), 0).sum(axis=-1)


@both_backends
def test_each_point_has_its_own_times_counts_and_sizes(backend):
    rng = np.random.default_rng(0)
    table = {
        # On day 0 and the last day, before day 0, on saved days, past the end, and none at all.
        "shot_start": [0, -10, 10, 41, 5, *rng.uniform(0, 30, 11)],
        "shot_every": [20, 7, 3, 1, 1, *rng.uniform(0.2, 9, 11)],
        "shot_count": [9, 4, 2, 3, 0, *rng.integers(1, 20, 11)],
        "dose": rng.uniform(0.5, 3, 16),
    }
    outputs = ["X", "final_X", "peak_X", "peak_day_X", "min_X", "total_lost"]
    outputs += ["given", "total_given", "discounted_given"]
    options = {"days": 40, "params": {"k": K}, "rtol": 1e-9, "backend": backend}
    ds = dj.sweep(dosed, dj.points(table), outputs=outputs, **options)
    for i, (start, every, count, size) in enumerate(zip(*table.values(), strict=True)):
        shots = start + every * np.arange(count)
        shots, run = shots[(shots >= 0) & (shots <= 40)], ds.isel(point=i)
        days = np.array([0, *shots, 40])
        after = level(days, shots, size)
        assert_allclose(run.X, level(ds.time.values, shots, size), 1e-7)
        assert_allclose(run.final_X, after[-1], 1e-7)
        assert_allclose([run.peak_X, run.peak_day_X], [after.max(), days[after.argmax()]], 1e-7)
        assert_allclose(run.min_X, min(1, after[-1], *(after[1:-1] - size)), 1e-6)
        assert_allclose(run.total_lost, 1 + size * len(shots) - after[-1], 1e-7)
        assert_allclose(run.total_given, size * len(shots))
        assert_allclose(run.discounted_given, size * sum(1.03 ** (-shots / 365)))
        by_day = np.bincount(np.ceil(shots[shots > 0]).astype(int), minlength=41)
        assert_allclose(run.given, size * by_day)


def test_a_time_that_rounding_moves_is_still_the_same_instant():
    params = {"shot_start": 0, "shot_every": 0.1, "shot_count": 99}  # 3 * 0.1 > 0.3
    run = dj.simulate(dosed, days=0.6, save_every=0.3, params=params, outputs=["X", "final_X"])
    assert_allclose([*run.X, run.final_X], [3, 9, 15, 15])


def test_two_at_once_go_in_the_order_declared_and_after_a_forcing():
    add, double = dj.event(dose, start=5), dj.event(lambda t, y, p: {"X": 2 * y.X}, start=5)
    for events, final in (({"a": add, "b": double}, 8), ({"b": double, "a": add}, 5)):
        model = decay.with_events({"dose": 0}, **events).force(dose=dj.pulse(5, 1, 3))
        assert dj.simulate(model, days=5, outputs="final_X").final_X == final


def test_an_event_that_overdraws_or_gives_nan_fails_that_point_alone():
    model = decay.with_events(
        {"take": 0}, cull=dj.event(lambda t, y, p: {"X": y.X - jnp.sqrt(p.take)}, start=10)
    )
    with pytest.warns(dj.DengueJaxWarning):
        ds = dj.sweep(model, {"take": [0.25, 1, 1.0001, -1]}, days=10, outputs="final_X")
    assert ds.status.values.tolist() == [0, 0, Status.NEGATIVE, Status.NOT_FINITE]
    assert_allclose(ds.final_X, [0.5, 0, np.nan, np.nan])


def test_gradients_by_the_times_of_events_and_at_their_peaks():
    names = ["shot_start", "shot_every", "dose"]
    results = "final_X", "peak_X", "peak_day_X", "discounted_given"
    outputs = [f"{x}_gradient_{name}" for x in results for name in names]
    starts = [0, 10.5]  # on day 0 it is the derivative from the right
    ds = dj.sweep(
        dosed, {"shot_start": starts}, days=40, params={"k": K}, outputs=outputs, rtol=1e-9
    )

    def exact(start, every, size):
        shots = start + every * np.arange(3)
        given = size * sum(1.03 ** (-shots / 365))
        return np.array([*level(np.array([40, shots[-1]]), shots, size), shots[-1], given])

    for i, start in enumerate(starts):
        at = np.array([start, 7, 2.0])
        slopes = np.array([(exact(*at + h) - exact(*at - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
        assert_allclose([ds[name][i] for name in outputs], slopes.T.ravel(), 1e-6, 1e-8)


def test_a_flow_sums_its_rate_and_its_events_by_place_and_stage_after_the_burn_in():
    model = dj.Model(
        "ponds",
        lambda t, y, p: [dj.transition("L", None, 0), dj.death("M", K, name="lost")],
        dims={"place": 2},
        compartments={
            x: dj.Compartment(8, dims="place", stages=n) for x, n in (("L", 2), ("M", 1))
        },
    )

    def spray(t, y, p):
        return {"L": y.L / 2, "M": y.M / 2}

    model = model.with_events(e=dj.event(spray, [5, 7], 10, out_of={"lost": ["L", "M"]}))
    run = dj.simulate(model, days=15, burn_in=5, outputs=["total_lost", "total_lost[1]"])
    on_day_5, on_day_15 = 1 + np.exp(-K * np.array([5, 15]))
    assert_allclose(run.total_lost, np.array([4, 8]) * (on_day_5 - on_day_15 / 2), 1e-6)
    assert run["total_lost[1]"] == run.total_lost[1]


def test_a_pulse_with_a_count():
    model = decay.force(k=dj.pulse(2, 3, 0.1, every=10, count=2))
    ds = dj.sweep(
        model, {"k_count": [0, 1, 3, 50], "k_start": [2, -21]}, days=60, outputs="final_X"
    )
    assert_allclose(-np.log(ds.final_X) / 0.1, [[0, 0], [3, 0], [9, 2], [18, 18]], atol=1e-5)


def test_a_store_knows_its_events(tmp_path):
    def run(model):
        options = {"days": 40, "outputs": "final_X", "store": tmp_path / "run.zarr"}
        return dj.sweep(model, {"dose": [1, 2]}, **options)

    assert_allclose(run(dosed).final_X, run(dosed).final_X)
    other = dj.event(lambda t, y, p: {"X": y.X * p.dose}, start=10, every=7, count=3)
    with pytest.raises(dj.InputError, match="events"):
        run(decay.with_events({"dose": 2.0}, shot=other))


def half(t, y, p):
    return {"S": y.S / 2}


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: dj.event(half), "Say when"),
        (lambda: dj.event({"S": 0}, start=1), "needs a function"),
        (lambda: dj.event(half, start=1, count=2), "needs every"),
        (lambda: dj.event(half, every=1, count=2.5), "whole number"),
        (lambda: dj.event(half, every=0), "e_every = 0 is out of range"),
        (lambda: dj.event(half, start=np.nan), "NaN"),
        (lambda: dj.event(half, start=1, when=half), "either when"),
        (lambda: dj.event(half, when=5), "use start"),
        (lambda: dj.event(half, when=lambda t, y, p: y.I > 0.1), "true or false"),
        (lambda: dj.event(half, when=lambda t, y, p: y.I * jnp.ones(2)), "one number"),
        (lambda: dj.event(lambda t, y, p: y.S, start=1), "must return a dict"),
        (lambda: dj.event(lambda y: {}, start=1), "three arguments"),
        (lambda: dj.event(lambda t, y, p: {"beta": 0}, start=1), "model.force"),
        (lambda: dj.event(lambda t, y, p: {"S": p.kill}, start=1), "Unknown parameter"),
        (lambda: dj.pulse(0, 1, 1, count=2), "needs every"),
        (lambda: dj.event(half, start=1, into="S"), "give each flow a compartment"),
        (lambda: dj.event(half, start=1, into={"x": "R"}), "changes only S"),
        (lambda: dj.event(half, start=1, out_of={"beta": "S"}), "nothing else has"),
        (lambda: dj.event(half, start=1, into={"x": "S"}, out_of={"x": "S"}), "a move twice"),
        (
            lambda: dj.event(half, when=lambda t, y, p: y.total_cases, out_of={"cases": "S"}),
            "cannot read the flow cases",
        ),
        (lambda: half, "made with dj.event"),
    ],
)
def test_mistakes_are_explained(make, says):
    with pytest.raises(dj.InputError, match=says):
        sir.with_events(e=make())


def test_names_and_counts_are_guarded():
    assert "shot" in repr(dosed).partition("Events")[2]
    assert "shot_start" not in decay.params
    with pytest.raises(dj.InputError, match="already has an event"):
        dosed.with_events(shot=dj.event(dose, when=lambda t, y, p: y.X))
    with pytest.raises(dj.InputError, match="already has a parameter k"):
        dosed.with_events({"k": 1})
    with pytest.raises(dj.InputError, match="cannot vary in time"):
        dosed.force(shot_start=dj.seasonal(0.1))
    with pytest.raises(dj.InputError, match="a count is whole"):
        dj.simulate(dosed, outputs="final_X_gradient_shot_count")
