"""Whole sweeps under each driver. With no card, OpenCL has PoCL and CUDA has a stand-in."""

import os
import signal
import time
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from backends import stand_in
from backends.compiled import DRIVERS, needs_opencl, quick_builds
from problems import ROOT, job_of, sir, sir_flows, usual_outputs
from release.sweeps_0_2 import school
from store.helpers import (
    PATIENCE,
    assert_same_bits,
    command,
    marks,
    preloaded_python,
    sweep,
    unbroken,
    wait_until,
    wait_until_busy,
)

import dengue_jax as dj
from dengue_jax._backends import calibration, device_kernel
from dengue_jax._backends.simd.kernel import SimdKernel
from dengue_jax._backends.vmap import VmapKernel
from dengue_jax._compiler.c import OPENCL
from dengue_jax._tracing import building

TESTS = ROOT / "tests"
BETAS = {"beta": np.linspace(0.15, 0.9, 70)}


@pytest.fixture(params=DRIVERS)
def backend(request, cards):
    if request.param == "cuda" and stand_in.AVAILABLE:
        cards(stand_in.Card())
    return request.param


def assert_agree(found, expected, rtol=1e-9):
    assert " on device" in found.computed_on and "simd" not in found.computed_on
    xr.testing.assert_allclose(found, expected, rtol=rtol, atol=0)


@pytest.fixture
def on_both(backend):
    return lambda *args, **options: (
        dj.sweep(*args, backend=x, **options) for x in (backend, "simd")
    )


@pytest.fixture
def launches():
    """A note of each launch, while points are stopped far more often than they need be."""
    budgets, after = [], device_kernel.Pace.next_budget
    for name, value in [
        ("_LARGEST_BUDGET", 7919),
        ("Pace.next_budget", lambda *args: budgets.append(args[1]) or after(*args)),
    ]:
        mock.patch(f"{device_kernel.__name__}.{name}", value).start()
    # It would make every launch twice, for a looser comparison than the tests' own.
    mock.patch.object(calibration, "compare", return_value=0.0).start()
    yield budgets
    mock.patch.stopall()


@pytest.mark.parametrize("name", sorted({*dir(dj.models)} - {"four_serotypes", "wolbachia"}))
def test_every_model_agrees_with_simd(name, on_both):
    model = getattr(dj.models, name)
    first, outputs = model.infected[0], usual_outputs(model)
    with quick_builds(name != "sei_asei"):
        assert_agree(*on_both(model, {f"initial_{first}": [1e-5, 1e-4]}, outputs=outputs))


@pytest.mark.parametrize("name", [x for x in dir(dj.models) if getattr(dj.models, x).infected])
def test_every_model_runs_on_simd_and_lowers_for_cuda_without_callbacks(name):
    model = getattr(dj.models, name)
    compiled = job_of(model, outputs=usual_outputs(model)).traced()
    assert isinstance(compiled.simd(), SimdKernel)
    assert_lowers_for_cuda(compiled.jaxpr)


def test_the_analyses_and_the_stiff_solver_lower_for_cuda():
    model = dj.Model(
        "m", sir_flows, compartments=sir.compartments, params=sir.params, infected=["I"]
    )
    outputs = ["r0_elasticity_beta", "r0_periodic", "endemic_stable", "lyapunov", "period"]
    job = job_of(
        model.force(beta=dj.pulse(0, 30, 0.1, every=365)),
        {},
        outputs=outputs,
        days=3650,
        solver="rodas5p",
    )
    assert_lowers_for_cuda(job.traced().jaxpr)


@building
def assert_lowers_for_cuda(jaxpr):
    with jax.enable_x64(True):
        args = [jax.ShapeDtypeStruct((64, *x.shape), x.dtype) for x in jaxpr.in_avals]
        text = VmapKernel(jaxpr).mapped.trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


@quick_builds()
def test_the_model_with_events_agrees_with_simd(on_both):
    """By Tsit5, whose kernel PoCL builds several times as fast as that of the series."""
    grid, outputs = {"release_count": [2, 9]}, ["first_day_takeover", "final_Aw"]
    assert_agree(*on_both(dj.models.wolbachia, grid, outputs=outputs, solver="tsit5"))


@quick_builds()
def test_the_model_with_arrays_agrees_with_simd(on_both):
    """With one age: PoCL takes minutes to build the kernel of `four_serotypes`."""
    assert_agree(*on_both(dj.serotype_model(4), {"phi": [0.5, 0.9]}, outputs=["total_cases"]))


@pytest.mark.parametrize(
    "options",
    [
        {"outputs": ["I", "r_effective", "peak_day_I", "min_S", "mean_I"], "save_every": 0.7},
        {"outputs": ["total_cases_gradient_beta", "peak_I_elasticity_gamma", "r0_gradient_mu"]},
        {"outputs": ["r0_periodic", "endemic_I", "endemic_stable"]},
        {"outputs": ["period", "lyapunov", "strobe_I", "yearly_peak_I"], "days": 3650},
        {"solver": "dopri8"},
        {"solver": "nsfd"},
    ],
    ids=["series", "gradients", "thresholds", "long run", "dopri8", "nsfd"],
)
def test_points_that_stop_and_go_on_agree_with_simd(options, launches, on_both):
    model = sir.force(beta=dj.seasonal(0.3), gamma=dj.pulse(20, 30, 0.3, every=365))
    with quick_builds("save_every" not in options):
        assert_agree(*on_both(model, BETAS, **options))
    assert len(launches) > 3


def test_the_result_does_not_depend_on_where_points_stop(request, backend):
    def run():
        return dj.sweep(sir, BETAS, outputs=["I", "total_cases"], backend=backend)

    whole = run()
    launches = request.getfixturevalue("launches")
    assert_same_bits(run(), whole)
    assert len(launches) > 3


def test_stiff_points_are_solved_again_on_the_device(on_both):
    found, expected = on_both(
        sir, {"mu": [0.01, 1e4]}, days=30, outputs=["final_S"], initial={"I": 0}
    )
    assert found.stiff.values.tolist() == [False, True]
    assert_agree(found, expected)


def test_float32_holds_no_float64_and_meets_its_stated_error(on_both):
    grid = {"beta": np.linspace(0.1, 0.9, 9), "epsilon": [0, 0.5, 0.9], "c_m": [0, 0.05, 0.2]}
    model, outputs = dj.models.sei_asei, ["total_cases", "peak_I_h"]
    job = job_of(
        model,
        {"beta": np.ones(1), "epsilon": np.ones(1), "c_m": np.ones(1)},
        outputs=outputs,
        dtype="float32",
    )
    assert "double" not in job.traced().source().text(OPENCL)
    exact = dj.sweep(model, grid, outputs=outputs, rtol=1e-10)
    for found in on_both(model, grid, outputs=outputs, dtype="float32"):
        assert found.total_cases.dtype == np.float32
        xr.testing.assert_allclose(found[outputs], exact[outputs], rtol=1e-3, atol=0)


def test_progress_moves_while_no_point_has_finished(launches, backend):
    job, shown = job_of(sir, BETAS, days=10_000, backend=backend), []
    after = device_kernel.Pace.next_budget
    with (
        mock.patch("dengue_jax._backends.threads.TICK_SECONDS", 0.001),
        mock.patch.object(
            device_kernel.Pace, "next_budget", lambda *x: time.sleep(0.005) or after(*x)
        ),
    ):
        job.at_points({"beta": np.full(10, 0.9)}, tick=shown.append)
    assert len({x for x in shown if 0 < x < 10}) > 3 and shown[-1] == 10


@pytest.mark.parametrize("order", [1, -1])
def test_a_store_is_begun_on_one_back_end_and_finished_on_the_other(order, backend, tmp_path):
    first, second = ["simd", backend][::order]
    path = tmp_path / "run.zarr"
    sweep(path, backend=first)
    for mark in marks(path)[::2]:
        mark.unlink()
    result = sweep(path, backend=second)
    xr.testing.assert_allclose(result, unbroken(), rtol=1e-9, atol=0)
    assert f"{backend} on" in result.computed_on and "simd on" in result.computed_on


ON_TWO_DEVICES = """
import numpy as np, dengue_jax as dj
from release.sweeps_0_2 import school
from store.helpers import sweep
from dengue_jax._backends.devices import survey
numbers = [x.number for x in survey().devices if not x.is_card][:2]
both, second = (sweep(backend="opencl", devices=x) for x in (numbers, numbers[1]))
on_simd = sweep(backend="simd")
np.testing.assert_allclose(both.I_h, on_simd.I_h, rtol=1e-9)
print([[f"device {i}" in x.computed_on for i in numbers] for x in (both, second)])
"""


@needs_opencl
def test_two_devices_share_a_sweep_unless_one_is_chosen():
    env = os.environ | {"POCL_DEVICES": "pthread pthread", "DENGUE_JAX_DEVICES": "cpu"}
    with preloaded_python("-W", "error", "-c", ON_TWO_DEVICES, env=env, cwd=TESTS) as process:
        assert process.communicate(timeout=PATIENCE) == ("[[True, True], [False, True]]\n", "")


SMALL_LAUNCHES = """
import sys
from dengue_jax._backends import device_kernel as kernel
from dengue_jax._cli.main import main
kernel.FULL_CARD, kernel._THREADS_A_UNIT = 512, 1
sys.exit(main())
"""


@needs_opencl
def test_a_killed_sweep_resumes(tmp_path, capsys):
    path = tmp_path / "run.zarr"
    line = ["sweep", "seasonal_eip", "--vary", "epsilon=0:0.5:12", "--vary", "b=0.2:0.4:500"]
    line += ["--days", "3650", "--output", "total_cases", "--store", path, "--backend", "opencl"]
    with preloaded_python("-c", SMALL_LAUNCHES, *line) as process:
        wait_until(lambda: marks(path), process)
        process.kill()
        process.wait()
    assert "unfinished" in command(capsys, "info", path)[1]
    code, text = command(capsys, *line)
    assert code == 0 and "were already there" in text
    grid = {"epsilon": np.linspace(0, 0.5, 12), "b": np.linspace(0.2, 0.4, 500)}
    expected = dj.sweep(dj.models.seasonal_eip, grid, days=3650, outputs=["total_cases"])
    xr.testing.assert_allclose(dj.open(path), expected, rtol=1e-9, atol=0)


ENDLESS = """
import signal, sys, dengue_jax as dj
from dengue_jax.models import sei_asei
signal.signal(signal.SIGINT, signal.default_int_handler)
dj.simulate(sei_asei, days=1, dt=0.5, outputs=["total_cases"], backend=sys.argv[1])
print(flush=True)
dj.simulate(sei_asei, days=4e8, dt=0.5, outputs=["total_cases"], backend=sys.argv[1])
"""


@pytest.mark.parametrize("backend", ["simd", pytest.param("opencl", marks=needs_opencl)])
def test_ctrl_c_ends_a_script_in_the_midst_of_a_point_that_takes_minutes(backend):
    with preloaded_python("-c", ENDLESS, backend, cwd=TESTS) as process:
        process.stdout.readline()
        wait_until_busy(process, 0.3)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30)[1].endswith("KeyboardInterrupt\n")


def test_a_stochastic_sweep_has_the_same_runs(on_both):
    options = {"solver": "exact", "replicates": 40, "days": 30, "outputs": ["I_mean", "final_S"]}
    with quick_builds():
        assert_same_bits(*on_both(school, {"beta": [0.3, 0.5], "gamma": [0.1, 0.2]}, **options))


def test_the_devices_command_lists_and_checks(backend, capsys, monkeypatch):
    monkeypatch.setattr("dengue_jax._cli.devices._TIMED_SECONDS", 0)
    monkeypatch.setattr("dengue_jax._cli.devices._AGREEMENT", {"float64": 1e-9})
    code, text = command(capsys, "devices", "--check")
    rows = [x.split() for x in text.splitlines() if x.startswith(f"{backend} on device")]
    assert code == 0 and rows and "into a store" in text
    for *_, kernel, memory, store, difference, verdict in rows:
        assert (float(difference), verdict) == (0, "agrees")
        assert min(float(x.replace(",", "")) for x in (kernel, memory, store)) > 0
