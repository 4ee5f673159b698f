"""`jit(vmap(f))` over tiles of a fixed size, spread over every local device."""

import threading
from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .threads import run_together

# On a CPU a tile this small stays in cache, and few points wait for the slowest.
_CPU_TILE = 128
_SMALLEST_DEVICE_TILE = 1024  # an accelerator is no quicker on fewer, and each size is compiled
_LARGEST_DEVICE_TILE = 2**18
_SHARE_OF_DEVICE_MEMORY = 0.25  # two tiles are in flight, and XLA needs room of its own
_WORKING_BYTES_PER_POINT = 8192


class VmapKernel:
    """On a CPU every tile has one size, so it compiles once. On an accelerator it has a few."""

    name = "vmap"

    def __init__(self, jaxpr: Any, devices: Sequence[Any] | None = None) -> None:
        self._inputs, self._outputs = jaxpr.in_avals, jaxpr.out_avals
        self._devices = list(devices or jax.local_devices())
        self.mapped = jax.jit(jax.vmap(jaxpr_as_fun(jaxpr)))
        self._compiled: dict[tuple[Any, int], Any] = {}
        self._lock = threading.Lock()
        result_bytes = sum(aval.size * aval.dtype.itemsize for aval in self._outputs)
        point_bytes = _WORKING_BYTES_PER_POINT + 3 * result_bytes
        self.largest_tile = min(tile_size(device, point_bytes) for device in self._devices)

    def __call__(self, args: Sequence[np.ndarray], count: int, threads: int) -> list[np.ndarray]:
        results = [np.empty((count, *aval.shape), aval.dtype) for aval in self._outputs]
        devices = self._devices
        if devices[0].platform == "cpu":
            tile = self.largest_tile
            seats = [devices[i % len(devices)] for i in range(max(threads, len(devices)))]
        else:
            share = max(-(-count // len(devices)), _SMALLEST_DEVICE_TILE)
            tile = min(self.largest_tile, 1 << (share - 1).bit_length())
            seats = 2 * devices  # one tile is copied while the other is computed
        parts = _even_parts(count, tile, len(devices))
        # Each seat starts on a part of its own, or a quick device could take them all.
        firsts = deque((device, parts.popleft()) for device in seats[: len(parts)])

        def work() -> None:
            device, points = firsts.popleft()
            with jax.enable_x64(True):  # the setting is per thread
                while points:
                    self._fill(results, args, points, tile, device)
                    points = _take(parts)

        run_together(work, len(firsts), parts.clear)
        return results

    def _fill(
        self,
        results: list[np.ndarray],
        args: Sequence[np.ndarray],
        points: range,
        tile: int,
        device: Any,
    ) -> None:
        while points:
            tile = min(tile, self.largest_tile)
            now = points[:tile]
            # Padding repeats a real point: an invalid one could run to the step limit.
            rows = np.minimum(np.arange(now.start, now.start + tile), now[-1])
            columns = [
                arg[np.minimum(rows, len(arg) - 1)].astype(aval.dtype)
                for arg, aval in zip(args, self._inputs, strict=True)
            ]
            try:
                values = self.run_tile(columns, device)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if tile == 1:
                    raise MemoryError(
                        f"{device} has no memory for even one point. Ask for shorter time series, "
                        "or stop the other programs that use it."
                    ) from error
                self.largest_tile = min(self.largest_tile, tile // 2)
                continue
            for result, value in zip(results, values, strict=True):
                result[now.start : now.stop] = value[: len(now)]
            points = points[tile:]

    def run_tile(self, columns: list[np.ndarray], device: Any) -> list[np.ndarray]:
        on_device = jax.device_put(columns, device)
        key = (device, len(columns[0]))
        with self._lock:
            if key not in self._compiled:
                self._compiled[key] = self.mapped.lower(*on_device).compile()
        return jax.device_get(self._compiled[key](*on_device))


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


def tile_size(device: Any, point_bytes: int) -> int:
    """The largest power of two of points that fits the device."""
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(1, int(memory * _SHARE_OF_DEVICE_MEMORY / point_bytes))
    largest = _CPU_TILE if device.platform == "cpu" else _LARGEST_DEVICE_TILE
    return min(largest, 1 << (fitting.bit_length() - 1))
