"""`jit(vmap(f))` over tiles of a fixed size, spread over every local device."""

import re
import threading
from collections import deque
from collections.abc import Collection, Sequence

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .._compiler.control import largest_array
from .._ir.rewrites import with_exact_callbacks
from .._tracing import building
from .._types import Jaxpr
from .kernel import FULL_CARD, Arrays, DeviceError, Kernel, Operand, OutOfMemory, Points, Tick
from .threads import run_together

# On a CPU a tile this small stays in cache, and few points wait for the slowest.
_CPU_TILE = 128
_SMALLEST_DEVICE_TILE = 1024  # an accelerator is no quicker on fewer, and each size is compiled
_LARGEST_DEVICE_TILE = 2**18
_SHARE_OF_DEVICE_MEMORY = 0.25  # two tiles are in flight, and XLA needs room of its own
_WORKING_BYTES_PER_POINT = 8192
_LIVE_ARRAYS = 4  # of the largest; a guess, which running out of memory corrects
# XLA has no one type or text for it: these come from its allocators, the drivers and C++.
_OUT_OF_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|out.of.memory|(failed|unable) to allocate|bad_alloc|ALLOC_FAILED", re.I
)


class VmapKernel(Kernel):
    """On a CPU every tile has one size, so it compiles once. On an accelerator it has a few."""

    def __init__(
        self,
        jaxpr: Jaxpr,
        devices: Sequence[jax.Device] | None = None,
        shared: Collection[int] = (),
    ) -> None:
        self._inputs, self.outputs = jaxpr.in_avals, Operand.each_of(jaxpr.out_avals)
        self._devices = list(devices or jax.local_devices())
        self._axes = tuple(None if i in shared else 0 for i in range(len(self._inputs)))
        self.mapped = jax.jit(jax.vmap(jaxpr_as_fun(with_exact_callbacks(jaxpr)), self._axes))
        self._compiled: dict[tuple[jax.Device, int], jax.stages.Compiled] = {}
        self._lock = threading.Lock()
        result_bytes = sum(x.nbytes for x in self.outputs)
        point_bytes = max(_WORKING_BYTES_PER_POINT, _LIVE_ARRAYS * 8 * largest_array(jaxpr))
        point_bytes += 3 * result_bytes
        self.largest_tile = min(tile_size(device, point_bytes) for device in self._devices)
        self.on_processor = self._devices[0].platform == "cpu"
        self.compiles_for_each_size = not self.on_processor
        kinds = dict.fromkeys(device.device_kind for device in self._devices)
        self.place = f"vmap on {' and '.join(kinds)}"
        self.launch_points = 0
        if not self.on_processor:
            self.launch_points = len(self._devices) * min(self.largest_tile, FULL_CARD)

    def __call__(self, points: Points, results: Arrays, threads: int, tick: Tick) -> None:
        devices, count, order = self._devices, points.count, points.solving_order()
        if self.on_processor:
            tile = self.largest_tile
            seats = [devices[i % len(devices)] for i in range(max(threads, len(devices)))]
        else:
            share = max(-(-count // len(devices)), _SMALLEST_DEVICE_TILE)
            tile = min(self.largest_tile, 1 << (share - 1).bit_length())
            seats = 2 * devices  # one tile is copied while the other is computed
        parts = _even_parts(count, tile, len(devices))
        # Each seat starts on a part of its own, or a quick device could take them all.
        firsts = deque((device, parts.popleft()) for device in seats[: len(parts)])
        done: list[int] = []

        def work() -> None:
            device, part = firsts.popleft()
            with jax.enable_x64(True):  # the setting is per thread
                while part:
                    self._fill(results, points, order[part.start : part.stop], tile, device)
                    done.append(len(part))
                    part = _take(parts)

        run_together([work] * len(firsts), parts.clear, lambda: tick(sum(done)))

    def _fill(
        self, results: Arrays, points: Points, rows: np.ndarray, tile: int, device: jax.Device
    ) -> None:
        while len(rows):
            tile = min(tile, self.largest_tile)
            now = rows[:tile]
            # Padding repeats a real point: an invalid one could run to the step limit.
            args = points.take(np.pad(now, (0, tile - len(now)), "edge")).args
            columns = [
                np.broadcast_to(arg, (tile, *aval.shape)).astype(aval.dtype)
                if axis == 0
                else arg[0].astype(aval.dtype)
                for arg, aval, axis in zip(args, self._inputs, self._axes, strict=True)
            ]
            try:
                values = self.run_tile(columns, device)
            except (RuntimeError, ValueError, MemoryError) as error:
                if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
                    if self.on_processor:
                        raise
                    raise DeviceError(f"failed ({error!s:.300})") from error
                if tile == 1:
                    raise OutOfMemory(
                        "has no memory for even one point. Ask for shorter time series, "
                        "or stop the other programs that use it"
                    ) from error
                self.largest_tile = min(self.largest_tile, tile // 2)
                continue
            for result, value in zip(results, values, strict=True):
                result[now] = value[: len(now)]
            rows = rows[tile:]

    def run_tile(self, columns: list[np.ndarray], device: jax.Device) -> list[np.ndarray]:
        on_device = jax.device_put(columns, device)
        key = (device, len(columns[self._axes.index(0)]))
        with self._lock:
            if key not in self._compiled:
                self._compiled[key] = building(self.mapped.lower)(*on_device).compile()
        return jax.device_get(self._compiled[key](*on_device))


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _even_parts(count: int, tile: int, devices: int) -> deque[range]:
    """Ranges of at most `tile` points. If there are several, every device gets as many."""
    number = -(-count // tile)
    if number > 1:
        number = min(count, -(-number // devices) * devices)
    return deque(range(i * count // number, (i + 1) * count // number) for i in range(number))


def _take(parts: deque[range]) -> range:
    try:
        return parts.popleft()
    except IndexError:
        return range(0)


def tile_size(device: jax.Device, point_bytes: int) -> int:
    """The largest power of two of points that fits the device."""
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(1, int(memory * _SHARE_OF_DEVICE_MEMORY / point_bytes))
    largest = _CPU_TILE if device.platform == "cpu" else _LARGEST_DEVICE_TILE
    return min(largest, 1 << (fitting.bit_length() - 1))
