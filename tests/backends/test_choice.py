"""The choice among devices, with stand-ins for cards."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pyopencl as cl
import pytest
from problems import decay
from store.helpers import assert_same_bits, command, threads_as_workers

import dengue_jax as dj
from dengue_jax._backends import crew, sharing
from dengue_jax._backends.kernel import DeviceError, ignore
from dengue_jax._backends.mapping import Mapped
from dengue_jax._backends.opencl import devices
from dengue_jax._backends.opencl import kernel as opencl
from dengue_jax._backends.opencl.pacing import Pace
from dengue_jax._backends.simd.kernel import SimdKernel

GRID = {"k": np.linspace(0, 0.01, 20_000)}


def card(number=0, memory=16e9, **changes):
    facts = {"name": f"Stand-in {'AB'[number]}", "kind": "gpu", "driver": "none", "handle": None}
    facts |= {"has_float64": True, "rounds_float32": True, "units": 80, "memory": int(memory)}
    return devices.Device(number, largest_allocation=int(memory / 4), **facts | changes)


@pytest.fixture
def plug_in(monkeypatch):
    monkeypatch.delenv(devices.VARIABLE, raising=False)

    def plug(*found):
        why_none = "" if found else "no OpenCL driver is installed"
        monkeypatch.setattr(devices, "survey", lambda: (found, why_none))

    return plug


def opencl_error(code, text="launch"):
    return cl.Error(cl._cl._ErrorRecord(routine="clFinish", code=code, msg=text))


@pytest.fixture
def launch_sizes(monkeypatch):
    """Cards get the real kernel's host code, but compute nothing and have `room` for points."""
    seen = SimpleNamespace(sizes=[], room=np.inf)

    def run(self, args, count, tick):
        if count > seen.room:
            raise opencl_error(cl.status_code.MEM_OBJECT_ALLOCATION_FAILURE)
        seen.sizes.append(count)
        return np.zeros((-(-count // 64), 64 * self._source.sizes["outputs"]), np.uint8)

    monkeypatch.setattr(opencl.OpenClKernel, "_build", lambda self: None)
    monkeypatch.setattr(opencl.OpenClKernel, "_run", run)
    return seen


def axes(size, *names):
    return {name: np.linspace(0.1, 0.2, size) for name in names}


SCAN = {"days": 300 * 365, "burn_in": 200 * 365, "outputs": ["period", "lyapunov", "strobe_I_h"]}


@pytest.mark.parametrize(
    ("model", "grid", "options"),
    [
        ("sei_asei", axes(100, "beta", "c_m"), {"outputs": ["total_cases", "peak_I_h", "r0"]}),
        ("sei_asei", axes(100, "beta", "epsilon", "c_m"), {"outputs": ["total_cases", "r0"]}),
        ("seasonal_eip", axes(1000, "epsilon"), SCAN),
        ("seasonal_eip", axes(150, "epsilon", "b"), SCAN),
    ],
    ids=["README", "million", "scan", "map"],
)
def test_a_card_gets_all_the_points_or_100_000(
    model, grid, options, plug_in, launch_sizes, tmp_path
):
    plug_in(card(memory=8e9))
    path = tmp_path / "run.zarr"
    size = dj.sweep(
        getattr(dj.models, model), grid, backend="opencl", store=path, **options
    ).status.size
    sizes = launch_sizes.sizes
    if size > 100_000:
        sizes.remove(128)  # the pilot that orders the points
    assert sum(sizes) == size and min(sizes) >= min(size, 100_000)
    assert len(list((path / "status").glob("c.*"))) >= min(20, size // 256)


def test_launches_are_halved_when_a_card_is_short_of_memory(plug_in, launch_sizes):
    plug_in(card())
    launch_sizes.room = 3000
    dj.sweep(decay, GRID, backend="opencl")
    assert sum(launch_sizes.sizes) == 20_000 and 1500 <= max(launch_sizes.sizes) <= 3000
    launch_sizes.room = 0
    with pytest.raises(MemoryError, match=r"Stand-in A\) ran out of memory"):
        dj.sweep(decay, GRID, backend="opencl")


def test_a_dask_worker_takes_its_own_card_and_many_blocks(plug_in, launch_sizes, monkeypatch):
    plug_in(card(0), card(1))
    monkeypatch.setenv(devices.VARIABLE, "1")
    with threads_as_workers(1) as client:
        result = dj.sweep(decay, GRID, backend="opencl", client=client)
    assert result.computed_on == "opencl on device 1 (Stand-in B)"
    assert launch_sizes.sizes == [10_000, 10_000]  # one for each of its threads


class Pretend:
    """Gives the right values at `rate` points a second, unless `fault` does something to them."""

    name, on_processor, launch_points = "opencl", False, 2048

    def __init__(self, mapped, device, rate, fault):
        self.simd, self.rate, self.fault = mapped.simd(), rate, fault
        self.place, self.counts = f"opencl on {device}", []

    def __call__(self, args, count, threads, tick):
        time.sleep(count / self.rate)
        self.counts.append(count)
        return self.fault(self, REAL_SIMD(self.simd, args, count, 1, ignore))


REAL_SIMD = SimdKernel.__call__


@pytest.fixture
def pretend(plug_in, monkeypatch):
    """Plug in a card for each rate. The processor does 10,000 points a second."""

    def slow(self, args, count, threads, tick):
        time.sleep(count / 10_000)
        return REAL_SIMD(self, args, count, 1, tick)

    def plug(*rates, fault=lambda kernel, values: values):
        kernels = {}

        def build(mapped, device):
            return kernels.setdefault(
                device.number, Pretend(mapped, device, rates[device.number], fault)
            )

        plug_in(*map(card, range(len(rates))))
        monkeypatch.setattr(Mapped, "opencl", build)
        monkeypatch.setattr(SimdKernel, "__call__", slow)
        monkeypatch.setattr(crew, "LARGE_JOB_SECONDS", 0.5)
        monkeypatch.setattr(sharing, "_PROCESSOR_SECONDS", 0.1)
        return kernels

    return plug


@pytest.fixture(scope="module")
def expected():
    return dj.sweep(decay, GRID, backend="simd")


def test_auto_leaves_a_small_job_and_one_point_calls_on_the_processor(pretend, monkeypatch):
    pretend(1e6)
    monkeypatch.setattr(devices, "survey", None)
    assert dj.sweep(decay, {"k": GRID["k"][:500]}).computed_on.startswith("simd")
    assert dj.simulate(decay).computed_on.startswith("simd")
    assert not [x for x in threading.enumerate() if x.name == "dengue-jax-trial"]


@pytest.mark.parametrize(
    ("rate", "least", "most"), [(1e6, 0.6, 1), (1e4, 0.15, 0.7), (500, 0, 0.1)]
)
def test_auto_gives_a_card_work_by_its_speed(rate, least, most, pretend, expected):
    kernels = pretend(rate)
    result = dj.sweep(decay, GRID)
    assert_same_bits(result, expected)
    assert least <= sum(kernels[0].counts) / 20_000 <= most
    assert ("Stand-in A" in result.computed_on) == (least > 0)


def test_cards_of_unequal_speeds_get_unequal_shares(pretend, expected):
    kernels = pretend(40_000, 4000)
    assert_same_bits(dj.sweep(decay, GRID, backend="opencl"), expected)
    assert sum(kernels[0].counts) > 3 * sum(kernels[1].counts) > 0


def slightly_wrong(kernel, values):
    return [x * 1.001 if x.dtype.kind == "f" else x for x in values]


def dies_in_the_run(kernel, values):
    if len(kernel.counts) > 3:
        raise DeviceError("ran out of memory")
    return values


@pytest.mark.parametrize(
    ("fault", "cause"), [(slightly_wrong, "disagrees"), (dies_in_the_run, "ran out of memory")]
)
def test_a_bad_card_is_dropped_with_one_warning(fault, cause, pretend, expected, tmp_path):
    pretend(1e5, fault=fault)
    with pytest.warns(dj.DengueJaxWarning, match=rf"Stand-in A\) {cause}") as caught:
        result = dj.sweep(decay, GRID, store=tmp_path / "run.zarr")
    assert len(caught) == 1
    assert_same_bits(result, expected)


def test_a_card_that_cannot_build_is_dropped_or_explained(pretend, plug_in, expected, monkeypatch):
    def build(self):
        raise opencl_error(cl.status_code.BUILD_PROGRAM_FAILURE, "unknown target CPU 'generic'")

    real = Mapped.opencl
    pretend(1e6)
    monkeypatch.setattr(Mapped, "opencl", real)
    monkeypatch.setattr(opencl.OpenClKernel, "_build", build)
    with pytest.warns(dj.DengueJaxWarning, match="could not build") as caught:
        assert_same_bits(dj.sweep(decay, GRID), expected)
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match=r"older than the processor\. Install a newer PoCL"):
        dj.sweep(decay, GRID, backend="opencl")


def test_with_no_driver_auto_works_and_opencl_says_what_to_install(pretend, expected, capsys):
    pretend()
    assert_same_bits(dj.sweep(decay, GRID), expected)
    with pytest.raises(dj.InputError, match=r"no OpenCL driver.*pocl"):
        dj.sweep(decay, GRID, backend="opencl")
    code, text = command(capsys, "devices")
    assert code == 0 and "no OpenCL driver is installed" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 5}, "No OpenCL device matches 5. There are: device 0"),
        ({"devices": "radeon", "backend": "auto"}, "matches 'radeon'"),
        ({"devices": "stand-in b"}, "no float64 on device 1"),
        ({"devices": [0.5]}, "numbers or parts of names"),
        ({"devices": []}, "numbers or parts of names"),
        ({"devices": 0, "backend": "simd"}, "does not use"),
    ],
)
def test_a_bad_choice_is_explained(options, message, plug_in):
    plug_in(card(0), card(1, has_float64=False))
    with pytest.raises(dj.InputError, match=message):
        dj.sweep(decay, GRID, **{"backend": "opencl"} | options)


def test_by_default_cards_are_preferred_if_they_have_the_dtype(plug_in):
    plug_in(processor := card(0, kind="cpu"), laptop := card(1, has_float64=False))
    assert devices.chosen(None, "float32") == [laptop]
    assert devices.chosen(None, "float64") == [processor] and not devices.cards("float64")


@pytest.mark.parametrize("speed", [1e9, 1e11, 1e13])
@pytest.mark.parametrize("count", [1, 1000, 2**18])
def test_launches_stay_short_on_any_card_and_soon_reach_their_length(speed, count):
    pace, rng = Pace(0.1), np.random.default_rng(0)
    for needs in (np.full(64, 1e3), rng.lognormal(np.log(speed / 1e5), 1, count)):
        budget, times = pace.first_budget(len(needs)), []
        while len(needs):
            spent = np.minimum(needs, budget)
            times.append(max(spent.sum() / speed, spent.max() / (speed / 1e4)) + 1e-4)
            needs = (needs - spent)[needs > spent]
            budget = pace.next_budget(budget, len(needs), times[-1])
        assert max(times) < 0.7 and len(times) < 6 + 3 * sum(times) / 0.1
