"""The choice among devices, with stand-ins for cards."""

import threading
import time
from functools import partial
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from backends.compiled import trace
from problems import decay, job_of
from release.sweeps_0_2 import school
from store.helpers import assert_same_bits, command

import dengue_jax as dj
from dengue_jax._backends import cache, calibration, devices, pool, sharing
from dengue_jax._backends.device_kernel import Pace
from dengue_jax._backends.driver import Hardware
from dengue_jax._backends.kernel import DeviceError, Points, ignore
from dengue_jax._backends.mapping import Mapped
from dengue_jax._backends.simd.kernel import SimdKernel

GRID = {"k": np.linspace(0, 0.01, 20_000)}


def card(number=0, **changes):
    facts = {"name": f"Stand-in {'AB'[number]}", "kind": "gpu", "driver": "none", "units": 80}
    facts |= {"has_float64": True, "memory": 2**34, "largest_allocation": 2**32}
    return devices.Device(number, "opencl", Hardware(str(number), **facts | changes))


@pytest.fixture
def plug_in(monkeypatch):
    monkeypatch.delenv(devices.VARIABLE, raising=False)

    def plug(*found):
        why_none = {"cuda": "no card", "opencl": "no OpenCL driver is installed"}
        monkeypatch.setattr(devices, "survey", lambda: devices.Survey(found, why_none))

    return plug


class Pretend:
    """Gives the right values at `rate` points a second, unless `fault` does something to them."""

    on_processor, launch_points, compiles_for_each_size = False, 2048, False

    def __init__(self, mapped, device, rate, fault):
        self.simd, self.rate, self.fault = mapped.simd(), rate, fault
        self.place, self.outputs, self.counts = device.place, self.simd.outputs, []

    def __call__(self, points, results, threads, tick):
        time.sleep(points.count / self.rate)
        self.counts.append(points.count)
        REAL_SIMD(self.simd, points, results, 1, ignore)
        self.fault(self, results)


REAL_SIMD = SimdKernel.__call__


@pytest.fixture
def pretend(plug_in, monkeypatch):
    """Plug in a card for each rate. The processor does 10,000 points a second."""
    remembered, started, skipped, in_background = {}, [], [], pool.in_background
    clock = SimpleNamespace(perf_counter=lambda: time.perf_counter() + sum(skipped))

    def noted(action):
        started.append(future := in_background(action))
        return future

    def may_bring_a_card(future):
        return not future.done() or (not future.exception() and future.result() is not None)

    def slow(self, points, results, threads, tick):
        """With nothing going on beside it, it moves the clock on instead of waiting."""
        (time.sleep if any(map(may_bring_a_card, started)) else skipped.append)(points.count / 1e4)
        REAL_SIMD(self, points, results, 1, tick)

    def plug(*rates, fault=lambda kernel, values: None):
        """As in a new process, but for what is remembered."""
        for future in started:  # or it would write to what the next plug remembers
            future.exception()
        started.clear()
        kernels, mapped = {}, job_of(decay, GRID).traced()
        mapped.source()  # now, since a busy machine might not write it before a sweep ends
        mapped.latencies.clear(), mapped.speedups.clear()

        def build(mapped, device):
            new = Pretend(mapped, device, rates[device.number], fault)
            return kernels.setdefault(device.number, new)

        plug_in(*map(card, range(len(rates))))
        mock.patch.stopall()
        mock.patch.object(Mapped, "on", build).start()
        mock.patch.object(pool, "in_a_child").start()
        mock.patch.object(pool, "in_background", noted).start()
        mock.patch.object(SimdKernel, "__call__", slow).start()
        mock.patch.object(pool, "time", clock).start()
        mock.patch.object(sharing, "time", clock).start()
        mock.patch.object(calibration, "recalled", lambda *x: remembered.get(x)).start()
        mock.patch.object(calibration, "remember", lambda y, *x: remembered.update({x: y})).start()
        return kernels

    yield plug
    plug()
    mock.patch.stopall()


@pytest.fixture(scope="module")
def expected():
    return dj.sweep(decay, GRID, backend="simd")


def test_auto_leaves_a_small_job_and_one_point_calls_on_the_processor(pretend, monkeypatch):
    pretend(1e6)
    monkeypatch.setattr(devices, "survey", None)
    assert dj.sweep(decay, {"k": GRID["k"][:500]}).computed_on.startswith("simd")
    assert dj.simulate(decay).computed_on.startswith("simd")
    assert not [x for x in threading.enumerate() if "background" in x.name]


@pytest.mark.parametrize(
    ("rate", "least", "most"), [(1e6, 0.6, 1), (1e4, 0.15, 0.7), (500, 0, 0.1)]
)
def test_auto_gives_a_card_work_by_its_speed(rate, least, most, pretend, expected):
    kernels = pretend(rate)
    result = dj.sweep(decay, GRID)
    assert_same_bits(result, expected)
    assert least <= sum(kernels[0].counts) / 20_000 <= most
    assert ("Stand-in A" in result.computed_on) == (least > 0)


def test_auto_takes_up_a_known_card_at_once_even_for_a_short_job(pretend):
    kernels = pretend(1e6)
    dj.sweep(decay, GRID)
    kernels[0].counts.clear()
    assert "Stand-in A" in dj.sweep(decay, {"k": GRID["k"][:2500]}).computed_on
    assert sum(kernels[0].counts) > 1500


def test_a_card_that_joins_midway_is_filled_with_the_replicates_of_one_point(pretend, monkeypatch):
    monkeypatch.setattr("dengue_jax._problem.stochastic.replicates._VALUES_A_PART", 900)
    kernels, options = pretend(1e6), {"solver": "exact", "days": 1, "outputs": "final_I_mean"}
    assert "Stand-in A" in dj.simulate(school, replicates=20_000, **options).computed_on
    filled = [x for x in kernels[0].counts if x >= Pretend.launch_points]
    assert len(filled) > 2  # a part has 100 runs


def test_auto_remembers_a_slow_card_and_a_machine_with_none(pretend, monkeypatch):
    kernels, short = pretend(1500), {"k": GRID["k"][:8000]}
    dj.sweep(decay, GRID)
    assert kernels
    kernels = pretend(1500)
    dj.sweep(decay, short)
    assert not kernels  # it was not even built
    pretend()
    dj.sweep(decay, short)
    monkeypatch.setattr(devices, "survey", None)
    dj.sweep(decay, short)


def test_what_is_remembered_outlives_the_process(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    calibration.remember(2.5, "kernel", "card")
    calibration.remember(False, "has a card")
    assert calibration.recalled("kernel", "card") == 2.5
    assert calibration.recalled("has a card") is False
    assert calibration.recalled("kernel", "another card") is None
    with mock.patch.object(time, "time", return_value=time.time() + 2 * 86_400):
        assert calibration.recalled("has a card") is None
        assert calibration.recalled("kernel", "card") == 2.5


def test_auto_uses_several_cards(pretend, expected):
    pretend(30_000, 30_000)
    result = dj.sweep(decay, GRID)
    assert_same_bits(result, expected)
    assert "Stand-in A" in result.computed_on and "Stand-in B" in result.computed_on


def test_cards_of_unequal_speeds_get_unequal_shares(pretend, expected):
    kernels = pretend(40_000, 4000)
    assert_same_bits(dj.sweep(decay, GRID, backend="opencl"), expected)
    assert sum(kernels[0].counts) > 3 * sum(kernels[1].counts) > 0


def slightly_wrong(kernel, values):
    values[0] *= 1.001


def dies_in_the_run(kernel, values):
    if len(kernel.counts) > 5:
        values[0][:] = -1
        raise DeviceError("ran out of memory")


@pytest.mark.parametrize(
    ("fault", "cause"), [(slightly_wrong, "disagrees"), (dies_in_the_run, "ran out of memory")]
)
def test_a_bad_card_is_dropped_with_one_warning(fault, cause, pretend, expected, tmp_path):
    pretend(1e5, fault=fault)
    with pytest.warns(dj.DengueJaxWarning, match=rf"Stand-in A\) {cause}") as caught:
        result = dj.sweep(decay, GRID, store=tmp_path / "run.zarr")
    assert len(caught) == 1
    assert_same_bits(result, expected)


def test_a_card_that_was_asked_for_is_compared_too(pretend):
    pretend(1e6, fault=slightly_wrong)
    with pytest.raises(DeviceError, match=r"Stand-in A\) disagrees with the processor, by 0.001"):
        dj.sweep(decay, GRID, backend="opencl")


@pytest.mark.parametrize("rounds", [1, 80])
def test_rounding_that_chaos_magnifies_is_no_disagreement(rounds):
    def logistic_map(x, error):
        return jax.lax.fori_loop(0, rounds, lambda _, x: 3.9 * x * (1 - x), x * (1 + error))

    sample = Points((50,), [np.linspace(0.1, 0.4, 50)])
    exact, rounded, wrong = (
        SimdKernel(trace(partial(logistic_map, error=x), *sample.args)) for x in (0, 3e-16, 1e-3)
    )
    calibration.compare(rounded, exact, sample, 1e-5, 1, ignore)
    if rounds == 1:
        with pytest.raises(DeviceError, match="disagrees"):
            calibration.compare(wrong, exact, sample, 1e-5, 1, ignore)


def test_with_no_driver_auto_works_and_opencl_says_what_to_install(pretend, expected, capsys):
    pretend()
    assert_same_bits(dj.sweep(decay, GRID), expected)
    with pytest.raises(dj.InputError, match=r"no OpenCL driver"):
        dj.sweep(decay, GRID, backend="opencl")
    code, text = command(capsys, "devices")
    assert code == 0 and "no OpenCL driver is installed" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 5}, "No device matches 5. There are: device 0"),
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
    assert devices.chosen(["opencl"], None, "float32") == [laptop]
    assert devices.chosen(["opencl"], None, "float64") == [processor] and not devices.cards(
        ["opencl"], "float64"
    )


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


@pytest.mark.parametrize("speed", [1e9, 1e13])
def test_a_launch_takes_fewer_points_where_one_step_of_each_would_be_too_long(speed):
    pace, times, left = Pace(0.1, least_cost=10**7), [], 2**18
    for _ in range(40):
        count = min(pace.most_points, left)
        times.append(count * 10**7 / speed)
        pace.next_budget(pace.first_budget(count), 0, times[-1], count * 10**7)
    assert max(times) < 0.3 and times[-1] > 0.05
