"""A function built for one OpenCL device, and the launches that run it over arrays of points."""

import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import pyopencl as cl

from ..._compiler.c import TILE, Source
from ..._types import Jaxpr
from ..kernel import FULL_CARD, Arrays, DeviceError, OutOfMemory, Tick, rows_of
from .devices import Device
from .pacing import Pace

# Windows ends a kernel after two seconds on a card that drives a display, and the display is
# frozen meanwhile. On a processor only Ctrl-C waits, and each stop costs more.
_LAUNCH_SECONDS = {"cpu": 0.5, "gpu": 0.1, "accelerator": 0.1}
_THREADS_A_UNIT = 1024
_OPTIONS, _LARGEST_GROUP = ("-w",), TILE
_SHARE_OF_MEMORY = 0.35  # two calls may be in flight, and a display needs some
_OUT_OF_MEMORY = (
    cl.status_code.MEM_OBJECT_ALLOCATION_FAILURE,
    cl.status_code.OUT_OF_RESOURCES,
    cl.status_code.OUT_OF_HOST_MEMORY,
    cl.status_code.INVALID_BUFFER_SIZE,
)
_UNKNOWN_PROCESSOR = (
    "This PoCL's compiler is older than the processor. Install a newer PoCL (Debian's or Ubuntu's "
    "pocl-opencl-icd, or conda-forge's pocl) and remove pocl-binary-distribution, or use "
    "backend='simd', which is faster on a processor"
)


class OpenClKernel:
    """Raises `DeviceError` if the device cannot build or run it."""

    name = "opencl"

    def __init__(
        self, jaxpr: Jaxpr, shared: Collection[int], source: Source, device: Device
    ) -> None:
        self._inputs, self._outputs = jaxpr.in_avals, jaxpr.out_avals
        self._source, self._device = source, device
        self.place, self.on_processor = f"opencl on {device}", device.kind == "cpu"
        self._pace = Pace(_LAUNCH_SECONDS[device.kind])
        own = (x for i, x in enumerate(self._inputs) if i not in shared)
        sizes = [sum(x.size * x.dtype.itemsize for x in own), *source.sizes.values(), 4]
        fitting = min(
            device.largest_allocation // max(sizes),
            int(_SHARE_OF_MEMORY * device.memory / sum(sizes)),
        )
        wanted = max(FULL_CARD, _THREADS_A_UNIT * device.units)
        self.most_points = max(min(fitting, 2 * wanted, 2**21) // TILE * TILE, TILE)
        self.launch_points = min(wanted, self.most_points)
        with _failures("could not build the kernel"):
            self._build()

    def _build(self) -> None:
        device = self._device
        options = [*_OPTIONS, *["-cl-fp32-correctly-rounded-divide-sqrt"] * device.rounds_float32]
        program = cl.Program(device.context, self._source.text).build(options)
        self._kernel = cl.Kernel(program, "points")
        most = self._kernel.get_work_group_info(
            cl.kernel_work_group_info.WORK_GROUP_SIZE, device.handle
        )
        self._group = min(_LARGEST_GROUP, 1 << (most.bit_length() - 1))
        self._tables = self._buffer(np.frombuffer(self._source.tables + bytes(8), np.uint8))
        # Some drivers compile at the first launch, which must not pass for a slow one.
        unused = [self._buffer(np.zeros(2, np.int64)) for _ in range(7)]
        self._launch(cl.CommandQueue(device.context), unused, 0, 0)

    def __call__(self, args: Arrays, count: int, threads: int, tick: Tick) -> list[np.ndarray]:
        results = [np.empty((count + TILE, *aval.shape), aval.dtype) for aval in self._outputs]
        first = 0
        while left := count - first:
            size = -(-left // -(-left // self.most_points))
            with _failures("failed"):
                try:
                    part = rows_of(args, slice(first, first + size))
                    tiles = self._run(part, size, lambda done, first=first: tick(first + done))  # type: ignore[misc]
                except cl.Error as error:
                    # Allocation is lazy, so this can come from the launch as well.
                    if error.code not in _OUT_OF_MEMORY:
                        raise
                    if size <= TILE:
                        raise OutOfMemory(f"ran out of memory ({error})") from error
                    self.most_points = max(size // 2, TILE)
                    continue
            for result, offset in zip(results, self._source.offsets, strict=True):
                _untile(tiles, offset, result[first : first + len(tiles) * TILE])
            first += size
        return [result[:count] for result in results]

    def _run(self, args: Arrays, count: int, tick: Tick) -> np.ndarray:
        """The bytes of the outputs, with a row for each tile."""
        # With a queue of its own, this call's copies overlap another's launches.
        queue, tiles = cl.CommandQueue(self._device.context), -(-count // TILE)
        work, outputs = (tiles * TILE * max(x, 1) for x in self._source.sizes.values())
        with ExitStack() as stack:

            def held(content: np.ndarray | int) -> cl.Buffer:
                buffer = self._buffer(content)
                stack.callback(buffer.release)
                return buffer

            buffers = [*map(held, self._packed(args)), self._tables, held(work), held(outputs)]
            buffers += [held(np.zeros(count, np.int32)), held(8)]
            budget, unfinished = self._pace.first_budget(count), count
            while unfinished:
                unfinished, thousandths, took = self._launch(queue, buffers, count, budget)
                budget = self._pace.next_budget(budget, unfinished, took)
                tick(count - unfinished + thousandths / 1000)
            result = np.empty((tiles, outputs // tiles), np.uint8)
            cl.enqueue_copy(queue, result, buffers[4])
        return result

    def _launch(
        self, queue: cl.CommandQueue, buffers: list[cl.Buffer], count: int, budget: int
    ) -> tuple[int, int, float]:
        """The kernel's tally, and the seconds that it took."""
        tally = np.zeros(2, np.int32)
        cl.enqueue_copy(queue, buffers[-1], tally)
        with self._device.launching:  # or two launches would each be timed with the other
            self._kernel.set_args(*buffers, np.int32(count), np.int32(budget))
            began, items = time.perf_counter(), -(-max(count, 1) // TILE) * TILE
            cl.enqueue_nd_range_kernel(queue, self._kernel, (items,), (self._group,)).wait()
            took = time.perf_counter() - began
        cl.enqueue_copy(queue, tally, buffers[-1])
        return int(tally[0]), int(tally[1]), took

    def _buffer(self, content: np.ndarray | int) -> cl.Buffer:
        context, flags = self._device.context, cl.mem_flags
        if isinstance(content, int):
            return cl.Buffer(context, flags.READ_WRITE, content)
        return cl.Buffer(context, flags.READ_WRITE | flags.COPY_HOST_PTR, hostbuf=content)

    def _packed(self, args: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's `inputs`, each [element][point], and its `places`."""
        pairs = list(zip(args, self._inputs, strict=True))
        sizes = [len(arg) * aval.size * aval.dtype.itemsize for arg, aval in pairs]
        starts = np.cumsum([0, *(size + -size % 8 for size in sizes)])
        inputs = np.zeros(starts[-1] + 8, np.uint8)
        for (arg, aval), start, size in zip(pairs, starts, sizes, strict=False):
            column = inputs[start : start + size].view(aval.dtype).reshape(aval.size, len(arg))
            column[:] = arg.reshape(len(arg), aval.size).T
        places = [(start, len(arg), len(arg) > 1) for start, arg in zip(starts, args, strict=False)]
        return inputs, np.array([*places, (0, 0, 0)], np.int64)


def check_compiler(device: Device) -> None:
    with _failures("cannot build any kernel"):
        cl.Program(device.context, "__kernel void nothing(int unused) {}").build(["-w"])


def _untile(tiles: np.ndarray, offset: int, into: np.ndarray) -> None:
    size = into[0].size
    part = tiles[:, offset * TILE : (offset + size * into.itemsize) * TILE].view(into.dtype)
    into.reshape(len(tiles), TILE, size)[:] = part.reshape(len(tiles), size, TILE).swapaxes(1, 2)


@contextmanager
def _failures(what: str) -> Iterator[None]:
    try:
        yield
    except cl.Error as error:
        text = " ".join(str(error).split())
        advice = f". {_UNKNOWN_PROCESSOR}" * ("unknown target CPU" in text)
        raise DeviceError(f"{what} ({text:.300}){advice}") from error
