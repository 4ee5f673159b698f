"""The host's work for a card, on stand-ins, and NVIDIA's own compiler on the kernels."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from backends import stand_in
from backends.compiled import needs_opencl, trace
from backends.stand_in import Card
from backends.test_systems import library_calls
from problems import ROOT, decay, job_of
from release.sweeps_0_2 import school, towns
from store.helpers import (
    PATIENCE,
    assert_same_bits,
    command,
    preloaded_python,
    python,
    threads_as_workers,
)

import dengue_jax as dj
from dengue_jax._backends import cache, calibration, cuda, device_kernel, devices, opencl
from dengue_jax._backends.driver import BuildError
from dengue_jax._backends.kernel import DeviceError
from dengue_jax._backends.mapping import Mapped
from dengue_jax._backends.threads import in_a_child
from dengue_jax._compiler import c

GRID = {"k": np.linspace(0, 0.01, 100), "initial_X": np.arange(1.0, 201)}
MAIN = ["total_cases", "peak_I_h", "r0"]
SCAN = {"days": 300 * 365, "burn_in": 200 * 365, "outputs": ["lyapunov", "strobe_I_h"]}
needs_nvrtc = pytest.mark.skipif(not stand_in.HAS_BINDINGS, reason="needs the nvrtc extra")


@pytest.fixture
def idle(cards):
    """Plug in cards that compute nothing, and so are not compared."""

    def plug(*changes):
        found = [Card(computes=False, **x) for x in changes]
        cards(*found)
        return found

    with (
        mock.patch.object(calibration, "compare", lambda *args: 0.0),
        mock.patch("dengue_jax._backends.device_kernel._FIRST_OPERATIONS", 2**40),
    ):
        yield plug


def axes(size, *names):
    return {name: np.linspace(0.1, 0.2, size) for name in names}


@pytest.mark.parametrize(
    ("model", "grid", "options"),
    [
        ("sei_asei", axes(100, "beta", "c_m"), {"outputs": MAIN}),
        ("sei_asei", axes(100, "beta", "epsilon", "c_m"), {"outputs": MAIN}),
        ("seasonal_eip", axes(1000, "epsilon"), SCAN),
        ("seasonal_eip", axes(70, "epsilon", "b"), SCAN),
    ],
    ids=["README", "million", "scan", "map"],
)
def test_a_card_gets_all_the_points_or_100_000(model, grid, options, idle, tmp_path):
    (card,), path = idle({}), tmp_path / "run.zarr"
    size = dj.sweep(
        getattr(dj.models, model), grid, backend="cuda", store=path, **options
    ).status.size
    assert sum(card.launches) == size and min(card.launches) >= min(size, 100_000)
    assert len(list((path / "status").glob("c.*"))) >= min(20, size // 512)


def test_a_card_is_sent_the_axes_and_returns_only_what_is_kept(idle):
    (card,) = idle({})
    dj.sweep(dj.models.sei_asei, axes(150, "beta", "epsilon", "c_m"), outputs=MAIN, backend="cuda")
    assert card.uploaded < 100_000 and 25 <= card.downloaded / 150**3 < 25.001
    assert card.allocations < 10 * 3  # they last the run
    assert sum(map(len, card.held.values())) < 2**26


def test_replicates_fill_a_card(idle):
    (card,) = idle({})
    options = {"solver": "exact", "days": 30, "outputs": ["I_mean"], "backend": "cuda"}
    dj.sweep(school, {"beta": [0.3, 0.4]}, replicates=200_000, **options)
    assert sum(card.launches) == 400_000 and np.median(card.launches) > 60_000


def test_the_first_launch_of_binomial_runs_is_full_too(idle):
    (card,) = idle({})
    options = {"solver": "binomial", "days": 99, "outputs": ["I_mean"], "backend": "cuda"}
    dj.simulate(school, replicates=120_000, **options)
    assert card.launches == [120_000]


def test_a_dask_worker_takes_its_own_card_and_many_blocks(idle, monkeypatch):
    first, second = idle({}, {"name": "Second", "uuid": b"B" * 16})
    monkeypatch.setenv(devices.VARIABLE, "second")
    with threads_as_workers(1) as client:
        result = dj.sweep(decay, {"k": np.linspace(0, 1, 20_000)}, backend="cuda", client=client)
    assert re.fullmatch(r"cuda on device \d \(Second\)", result.computed_on)
    assert (first.launches, second.launches) == ([], [10_000, 10_000])  # one for each thread


def sweep(**options):
    return dj.sweep(decay, GRID, days=20, **{"backend": "cuda"} | options)


def test_two_cards_share_a_sweep(cards):
    cards(first := Card(), second := Card(uuid=b"B" * 16))
    assert_same_bits(sweep(), sweep(backend="simd"))
    assert min(sum(first.launches), sum(second.launches)) > 128


def devices_at_rest():
    """Without the small buffers that outlast a run."""
    with mock.patch.object(device_kernel, "_KEPT_BYTES", -1):
        device_kernel.free_memory()


def test_launches_are_halved_when_memory_is_short_but_only_in_that_run(cards):
    cards(card := Card())
    sweep()
    card.launches, card.room = [], 500_000
    devices_at_rest()
    assert_same_bits(sweep(), sweep(backend="simd"))
    assert sum(card.launches) == 20_000 and 500 < max(card.launches) <= 10_000
    card.room = 0
    devices_at_rest()
    with pytest.raises(MemoryError, match=r"\(Stand-in\) ran out of memory"):
        sweep()
    card.launches, card.room = [], np.inf
    sweep()
    assert card.launches == [20_000]


def test_the_watchdog_is_named_and_the_next_sweep_starts_afresh(cards):
    cards(card := Card(fails_at=2))
    with pytest.raises(DeviceError, match="ended by the system's watchdog") as caught:
        sweep()
    assert "memory" not in str(caught.value) and (card.users, card.resets) == (0, 1)
    assert_same_bits(sweep(), sweep(backend="simd"))


def test_a_context_that_another_library_keeps_dead_asks_for_a_restart(cards):
    cards(Card(fails_at=2, users=1))
    for message in ("watchdog", "Restart Python"):
        with pytest.raises(DeviceError, match=message):
            sweep()


def test_a_card_that_does_not_answer_hides_no_other(cards):
    cards(Card(memory=0), Card(name="Second", uuid=b"B" * 16))
    assert "Second" in sweep().computed_on


def test_a_lost_card_leaves_its_points_to_the_other(cards):
    cards(Card(fails_at=2), Card(uuid=b"B" * 16))
    with pytest.warns(dj.DengueJaxWarning, match="watchdog") as caught:
        assert_same_bits(sweep(), sweep(backend="simd"))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("found", "state", "message"),
    [
        ([], {}, "finds no card.*CUDA_VISIBLE_DEVICES"),
        ([Card()], {"version": 12_040}, r"too old: it has CUDA 12.4.*580 or later.*\[cuda12\]"),
        ([Card()], {"version": 11_080}, "too old: it has CUDA 11.8.*580 or later.$"),
        ([Card(memory=0)], {}, "failed .cuDeviceTotalMem gave UNKNOWN"),
        ([Card()], {"start": 803}, "does not start .*DRIVER_MISMATCH"),
        ([Card(architecture=61)], {}, r"does not know the Stand-in \(sm_61\).*\[cuda12\]"),
    ],
)
def test_what_is_missing_is_named(found, state, message, cards, tmp_path):
    with (
        mock.patch.dict(vars(cards(*found)), state),
        pytest.raises(dj.InputError, match=f"The cuda back end has no device: .*{message}"),
    ):
        sweep(store=tmp_path / "run.zarr")
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(not stand_in.AVAILABLE, reason="needs a machine with no NVIDIA driver")
def test_a_missing_driver_and_missing_bindings_are_named():
    script = """if True:
    import sys
    from dengue_jax._backends import cuda
    for _ in range(2):
        try:
            cuda.devices()
        except Exception as why:
            print(why)
        sys.modules["cuda.bindings"] = None
    """
    with python("-c", script) as process:
        first, second = process.communicate(timeout=PATIENCE)[0].splitlines()
    assert "no NVIDIA driver is installed" in first and 'pip install ".[cuda12]"' in second


@needs_opencl
def test_a_card_is_counted_once_and_cuda_is_preferred(cards):
    cards(Card())
    same = replace(opencl.devices()[0], uuid=(b"A" * 16).hex(), kind="gpu")
    with mock.patch.object(opencl, "devices", lambda: [same]):
        assert [(x.number, x.driver) for x in devices.survey()[0]] == [(0, "cuda"), (0, "opencl")]
    assert [x.driver for x in devices.cards(["cuda", "opencl"], "float64")] == ["cuda"]
    assert [x.driver for x in devices.chosen(["opencl"], (0,), "float64")] == ["opencl"]


@needs_opencl
def test_a_device_that_two_platforms_list_is_counted_once():
    cl, once = opencl._pyopencl(), opencl.devices()
    with mock.patch.object(cl, "get_platforms", lambda listed=cl.get_platforms: 2 * listed()):
        assert opencl.devices() == once


def test_opencl_says_what_to_install():
    cl = opencl._pyopencl()
    with mock.patch.object(cl, "get_platforms", list), pytest.raises(Exception, match="OCL_ICD_F"):
        opencl.devices()


@needs_opencl
@pytest.mark.parametrize("line", ["#warning only a remark", "#error the cause"])
def test_a_build_is_silent_or_shows_its_cause(line, capfd):
    preamble = c.OPENCL.preamble + "\n#warning a long remark comes first\n" * 40 + line
    mapped = Mapped(trace(lambda x: x + 1, np.ones(1)))
    device = devices.chosen(["opencl"], None, "float64")[0]
    with mock.patch.multiple(opencl, OPENCL=c.OPENCL._replace(preamble=preamble), _OPTIONS=()):
        if "warning" in line:
            mapped.on(device)  # a warning would be an error here
            return
        with pytest.raises(DeviceError, match=r"could not build.*the cause") as caught:
            mapped.on(device)
    log = Path(str(caught.value).partition("The whole log is in ")[2])
    assert log.read_text(encoding="utf-8").count("long remark") >= 40
    log.unlink()


@needs_nvrtc
def test_nvidias_compiler_takes_every_kind_of_kernel():
    stochastic = job_of(school, solver="binomial", dt=1, outputs="total_cases").traced()
    arrays = job_of(towns, outputs=["I", "r0"], days=60).traced()
    every_call = [Mapped(trace(library_calls, np.ones(1, x))) for x in ("f8", "f4")]
    sources = [x.source() for x in (stochastic, arrays, *every_call)]
    with ThreadPoolExecutor(2) as pool:
        needs = list(pool.map(cuda.resources, sources, ["sm_75", "sm_90", "sm_120", "sm_80"]))
    assert all(16 <= x.registers <= 255 for x in needs)
    with pytest.raises(BuildError, match="undefined"):
        cuda.resources(sources[2]._replace(body="KERNEL points() { nothing(); }"), "sm_89")


@needs_nvrtc
def test_machine_code_is_kept_on_disk(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    images, source = [], Mapped(trace(lambda x: x + 1, np.ones(1))).source()
    with (
        mock.patch.object(cuda, "_call"),
        mock.patch.object(cuda.CudaContext, "call"),
        mock.patch.object(np, "frombuffer") as loaded,
    ):
        for architecture in (89, 89, 90):
            if work := cuda.precompiler(mock.Mock(handle=(0, architecture)), source):
                in_a_child(work, lambda: None)
            with mock.patch.object(cuda, "_compiled", None):
                cuda.CudaContext(0, architecture).compile(source)
            images.append(loaded.call_args.args[0])
    assert images[0][:4] == b"\x7fELF" and images[0] == images[1] != images[2]
    assert len(os.listdir(tmp_path / "kernels")) == 2


@needs_nvrtc
def test_the_devices_command_gives_registers_with_no_card(capsys, monkeypatch):
    monkeypatch.setattr("dengue_jax._cli.devices._AGREEMENT", {"float32": 0})
    code, text = command(capsys, "devices", "--check", "--arch", "sm_89")
    assert code == 0 and re.search(r"sm_89 +float32 +\d+ +\d+", text)
    code, text = command(capsys, "devices", "--arch", "sm_1")
    assert code == 2 and "sm_89" in text


BROKEN_PLUGIN = """
import sys, warnings, jax
from jax._src import hardware_utils, xla_bridge

jax.config.update("jax_platforms", None)

def fail():
    raise RuntimeError("the driver is too old")

hardware_utils.has_visible_nvidia_gpu = lambda: True
if sys.argv[1] == "broken":
    xla_bridge.register_backend_factory("cuda", fail, priority=200, fail_quietly=False)
import dengue_jax as dj
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    from problems import sir
    print(round(dj.r0(sir)), dj.sweep(sir, {"beta": [0.2]}, outputs="r0").status.item())
print(*("too old" in str(x.message) for x in caught))
"""


@pytest.mark.parametrize(("plugin", "warned"), [("broken", "True"), ("absent", "")])
def test_jaxs_own_gpu_plugin_does_not_matter(plugin, warned):
    with preloaded_python("-c", BROKEN_PLUGIN, plugin, cwd=ROOT / "tests") as process:
        said, errors = process.communicate(timeout=PATIENCE)
    assert said == f"3 0\n{warned}\n" and "Falling back" not in errors


ENDS_DURING_A_BUILD = """
import functools, threading, time, numpy as np, dengue_jax as dj
from dengue_jax._backends import opencl, pool
from problems import decay
building = threading.Event()
opencl._OPTIONS, opencl._LARGEST_GROUP = ("-w", "-cl-opt-disable"), 1  # as in `quick_builds`
dj.sweep(decay, {"k": [1]}, days=1, outputs="min_X", backend="opencl")
opencl.precompiler = lambda *args: building.set() or functools.partial(time.sleep, 20)
pool._SECONDS_TO_LOOK = pool._SECONDS_TO_LOOK_AGAIN = 0
while not building.is_set():
    dj.sweep(decay, {"k": np.linspace(0, 1, 100_000)}, devices=0)
print(time.time())
"""


@needs_opencl
def test_a_build_does_not_hold_up_the_exit_nor_a_read_only_home_the_sweep(tmp_path):
    (home := tmp_path / "home").touch()  # nothing can be made in a file, even by root
    env = os.environ | {"XDG_CACHE_HOME": str(home), "POCL_CACHE_DIR": str(tmp_path)}
    with preloaded_python(
        "-W", "error", "-c", ENDS_DURING_A_BUILD, env=env, cwd=ROOT / "tests"
    ) as process:
        ended, errors = process.communicate(timeout=PATIENCE)
    assert (errors, process.returncode) == ("", 0) and time.time() - float(ended) < 15
