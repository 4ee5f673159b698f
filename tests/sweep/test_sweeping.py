import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import both_backends, decay, job_of, sir

import dengue_jax as dj
from dengue_jax._backends.mapping import Mapped
from dengue_jax._problem import running
from dengue_jax._problem.job import Job
from dengue_jax._sweep.grid import as_grid


def test_each_value_lands_at_its_own_coordinates():
    grid = {"k": np.linspace(0, 0.5, 41), "initial_X": np.arange(30, 0, -1)}
    ds = dj.sweep(decay, grid, days=4, outputs=["final_X", "X"])
    assert ds.X.dims == ("k", "initial_X", "time")
    np.testing.assert_allclose(
        ds.X,
        np.exp(-ds.k * ds.time + 0 * ds.initial_X).transpose(*ds.X.dims) * ds.initial_X,
        rtol=1e-5,
    )
    assert ds.status.dtype == np.int8


@pytest.mark.parametrize("as_table", [False, True])
def test_points_that_are_reordered_for_speed_come_back_in_place(as_table):
    grid = {"initial_X": np.arange(1, 71), "k": np.random.default_rng(0).uniform(0, 3, 70)}
    ds = dj.sweep(decay, dj.points(as_grid(grid).columns()) if as_table else grid, days=4)
    assert abs(ds.final_X / (ds.initial_X * np.exp(-4 * ds.k)) - 1).max() < 1e-4


def test_points_from_a_frame_or_a_file(tmp_path):
    table = pd.DataFrame({"k": [0.1, 0.1, 0.3], "initial_X": [1, 2, 3]}, index=[7, 3, 5])
    table.to_csv(tmp_path / "points.csv", index=False, sep=";")
    for source in (table, tmp_path / "points.csv"):
        ds = dj.sweep(decay, dj.points(source), days=4)
        assert ds.final_X.dims == ds.k.dims == ("point",)
        np.testing.assert_allclose(ds.final_X, table.initial_X * np.exp(-4 * table.k), rtol=1e-5)


def test_a_preset_gives_way_to_an_axis():
    model = dj.models.saturated
    ds = dj.sweep(model, {"beta_vh": [0.2]}, params=model.presets["disease_free"], outputs="r0")
    assert ds.r0**2 == pytest.approx(4 * 0.2353430, rel=1e-6)


def test_a_users_strict_jax_settings_do_not_reach_the_engine():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        model = sir.force(gamma=dj.pulse(0, 1, 0.1, every=73))
        run = dj.simulate(model, outputs=["r0", "I"])
    assert run.r0 == pytest.approx(0.3 / 0.10004)


@pytest.mark.parametrize(
    ("keyword", "message"), [("param", "mean 'params'"), ("store", "is for sweeps and studies")]
)
def test_a_wrong_keyword_is_explained(keyword, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(sir, **{keyword: 1})


def test_results_carry_units():
    outputs = ["total_cases", "peak_I_h", "peak_day_I_h"]
    ds = dj.sweep(dj.models.sei_asei, {"c_m": [0]}, outputs=outputs)
    assert [ds[x].units for x in (*outputs, "c_m")] == ["people", "people", "day", "1/day"]
    assert ds.status.flag_meanings.split()[:3] == ["not_run", "ok", "step_limit"]


@both_backends
def test_a_point_does_not_depend_on_its_neighbours(backend):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"beta": rng.uniform(0.05, 3, 256), "gamma": rng.uniform(0.05, 1, 256)})

    def run(rows):
        ds = dj.sweep(
            sir,
            dj.points(table.iloc[rows]),
            outputs=["total_cases", "peak_day_I", "steps"],
            backend=backend,
        )
        return ds[["total_cases", "peak_day_I", "steps"]].to_dataarray().values

    whole = run(np.arange(256))
    for rows in ([5], np.arange(100, 107), rng.permutation(256)):
        np.testing.assert_array_equal(run(rows), whole[:, rows])


@both_backends
def test_a_blow_up_and_a_stiff_point_spoil_no_other(backend):
    model = dj.Model(
        "m",
        lambda t, y, p: [dj.birth("X", p.a * y.X**2 + p.k), dj.death("X", p.k)],
        compartments={"X": 2},
        params={"a": 0, "k": 0},
    )
    a, k = np.zeros(64), np.linspace(0.01, 0.5, 64)
    a[10], k[20] = 1, 1e8
    with pytest.warns(dj.DengueJaxWarning, match=r"1 of 64 points failed(.|\n)*a=1,(.|\n)*blow"):
        ds = dj.sweep(
            model, dj.points({"a": a, "k": k}), days=5, outputs=["final_X", "X"], backend=backend
        )
    assert ds.status.values.tolist() == np.where(a, 2, 0).tolist()
    assert ds.X[10].isnull().all()
    np.testing.assert_allclose(ds.final_X, np.where(a, np.nan, 1 + np.exp(-5 * k)), rtol=1e-5)


def test_the_step_limit_names_the_count_the_points_and_the_remedy():
    message = r"5 reached the step limit \(status 1\) at "
    message += r"\(k=1\), \(k=2\), \(k=3\) and 2 more. Raise max_steps"
    with pytest.warns(dj.DengueJaxWarning, match=message) as caught:
        dj.sweep(decay, {"k": range(6)}, max_steps=20)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("inflow", "status"), [(lambda y: jnp.sqrt(-y.X), 3), (lambda y: -1, 4)])
def test_nan_and_negative_states_are_failures(inflow, status):
    model = dj.Model("m", lambda t, y, p: [dj.birth("X", inflow(y))], compartments={"X": 1})
    with pytest.warns(dj.DengueJaxWarning):
        assert dj.simulate(model, days=5).status == status


@both_backends
def test_fifty_sweeps_compile_once(backend, monkeypatch):
    kernels = []
    monkeypatch.setattr(running, "Mapped", lambda *args: kernels.append(1) or Mapped(*args))

    def flows(t, y, p):
        return [dj.death("X", (1.2345 + len(backend) + ord(backend[0])) * p.k / 100 + p.extra)]

    model = dj.Model("m", flows, compartments={"X": 1}, params={"k": 0, "extra": 0})
    for i in range(1, 51):
        grid, fixed = {"k": np.linspace(0, 1, 7 * i)}, {"extra": i / 100}
        dj.sweep(model, grid, params=fixed, days=i / 10, rtol=1e-6 / i, backend=backend)
    assert len(kernels) == 1


def test_a_peak_needs_no_more_memory_for_a_century_than_for_a_year():
    year, century = (job_of(sir, outputs="peak_I", days=365 * years).traced() for years in (1, 100))
    assert century is year
    assert year.simd().program.scratch_bytes == 0


def test_auto_falls_back_with_one_warning_and_simd_refuses():
    def flows(t, y, p):
        return [dj.death("X", jnp.linalg.cholesky(jnp.eye(2) * p.k**2)[0, 0])]

    model = dj.Model("m", flows, compartments={"X": 1}, params={"k": 1})
    with pytest.raises(dj.InputError, match="'cholesky'"):
        dj.sweep(model, {"k": [1]}, backend="simd")
    with pytest.warns(dj.DengueJaxWarning, match="'cholesky'") as caught:
        ds = dj.sweep(model, {"k": np.linspace(0.1, 1, 600)}, days=1, progress=True)
    assert len(caught) == 1
    np.testing.assert_allclose(ds.final_X, np.exp(-ds.k), rtol=1e-5)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"betta": [0.1]}, {}, "Did you mean 'beta'"),
        ({"I_h": [1]}, {}, "initial_I_h"),
        ({"beta": [0.1, np.nan]}, {}, "beta is NaN at position 1"),
        ({"beta": [0.1, 1.5]}, {}, "beta = 1.5 is out of range: it must be between 0 and 1"),
        ({"beta": []}, {}, "is empty"),
        ({"beta": [0.2, 0.1, 0.2]}, {}, "repeats the value 0.2"),
        ({"beta": ["0.1"]}, {}, "must be numeric"),
        ({"beta": [[0.1, 0.2]]}, {}, "flat list"),
        ({}, {}, "dj.simulate"),
        (pd.DataFrame({"beta": [0.1]}), {}, "dj.points"),
        (None, {"params": {"beta": 0.1}}, "beta is given twice"),
        (None, {"params": {"c_m": [0, 1]}}, "put it in the grid"),
        (None, {"params": {"c_m": -1}}, "at least 0"),
        (None, {"initial": {"Ih": 1}}, "Did you mean 'I_h'"),
        (None, {"outputs": ["total_case"]}, "Did you mean 'total_cases'"),
        (None, {"outputs": ["r0_elasticty_beta"]}, "Did you mean 'r0_elasticity_beta'"),
        (None, {"outputs": ["r0_gradient_bet"]}, "Did you mean 'beta'"),
        (None, {"outputs": ["period_gradient_beta"]}, "not a smooth scalar"),
        (None, {"outputs": []}, "outputs is empty"),
        (None, {"outputs": ["period"]}, "at least 4 whole cycles"),
        (None, {"outputs": ["I_h"], "save_every": 1e-5}, "too many for memory"),
        (None, {"outputs": ["I_h"], "save_every": 1e-9}, "too many pieces"),
        (None, {"days": 0}, "days must be positive"),
        (None, {"burn_in": 365}, "less than days"),
        (None, {"rtol": 0}, "rtol is 0"),
        (None, {"solver": "tsit"}, "Did you mean 'tsit5'"),
        (None, {"backend": "gpu"}, "Unknown backend"),
        (None, {"max_steps": 0.5}, "whole number"),
        (dict.fromkeys(["beta", "epsilon", "c_m"], np.linspace(0, 1, 10**5)), {}, "store="),
    ],
)
def test_bad_input_is_refused_before_any_work(grid, options, message, monkeypatch):
    monkeypatch.setattr(Job, "traced", None)
    with pytest.raises(dj.InputError, match=message):
        dj.sweep(dj.models.sei_asei, {"beta": [0.1]} if grid is None else grid, **options)
