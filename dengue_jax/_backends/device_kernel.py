"""A function built for one device, under any driver, and the launches that run it over a grid.

A call is cut into slabs, whose results adjoin. Each stream takes one slab at a time: it uploads the
index rules and the axes, launches until every point has ended, and copies the finished results to
their place. Meanwhile the other streams keep the device busy.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._compiler.c import MOST_POINTS, Source
from .devices import Device
from .driver import Buffer, BuildError, ContextLost, DeviceStream, TimedOut
from .kernel import (
    FULL_CARD,
    Abandoned,
    Arrays,
    DeviceError,
    Operand,
    OutOfMemory,
    Points,
    Tick,
    ignore,
    rows_of,
)
from .registry import DRIVERS
from .threads import run_together

STREAMS = 3  # one computes, one copies from the device, and one copies into the result
_PINNED_BYTES = 2**23  # of each stream; enough for the bus's full speed
_THREADS_A_UNIT = 1024
_LARGEST_SLAB = 4  # times what fills the device, so that little of a launch is its tail
_SHARE_OF_MEMORY = 0.2  # for each stream; a display and other programs need some
_KEPT_BYTES = 2**24  # smaller buffers outlast a run, so that a small sweep allocates nothing
_ALIGNMENT = 256  # bytes
# Windows ends a kernel after two seconds on a card that drives a display, and the display is
# frozen meanwhile. On a processor only Ctrl-C waits, and each stop costs more.
_LAUNCH_SECONDS = {"cpu": 0.5, "gpu": 0.1, "accelerator": 0.1}
_FIRST_OPERATIONS = 2**27  # in all; a tenth of a second on one slow core
_FIRST_BUDGET = 2**16  # for one point; a card's thread is far slower than a core
_MOST_GROWTH = 16
_LARGEST_BUDGET = 2**30


@dataclass
class Pace:
    """Chooses the points of a launch and their budget of operations, so that it stays short.

    Both speeds are in operations a second. They are learnt only from work that is known to have
    been done, so they are never too high.
    """

    seconds: float  # that a launch should take
    least_cost: int = 1  # that a point may spend, whatever its budget
    of_device: float = 0
    of_point: float = 0

    @property
    def _in_all(self) -> float:
        return self.seconds * self.of_device or _FIRST_OPERATIONS

    @property
    def most_points(self) -> int:
        return max(int(self._in_all / self.least_cost), 1)

    def first_budget(self, count: int) -> int:
        return _bounded(min(self._in_all / count, self.seconds * self.of_point or _FIRST_BUDGET))

    def next_budget(self, budget: int, unfinished: int, took: float, other_work: int = 0) -> int:
        """No point joins later launches, so their time grows no faster than the budget."""
        took = max(took, self.seconds / _MOST_GROWTH)
        if took > 2 * self.seconds:  # it has slowed down, as when another program shares it
            self.of_device = self._in_all / took
            self.of_point *= self.seconds / took
        known = (budget * unfinished + other_work) / took
        if unfinished or known * self.seconds > self._in_all:
            self.of_device = max(self.of_device, known)
        if unfinished:
            self.of_point = max(self.of_point, budget / took)
        return _bounded(budget * self.seconds / took)


def _bounded(budget: float) -> int:
    return int(min(max(budget, 1), _LARGEST_BUDGET))


class Workspace:
    """A stream, with its memory on the host and on the device."""

    def __init__(self, stream: DeviceStream) -> None:
        self.stream, self._pinned = stream, stream.pinned(_PINNED_BYTES)
        self._buffers: dict[str, tuple[Buffer, int]] = {}

    def buffer(self, name: str, size: int) -> Buffer:
        if name in self._buffers and self._buffers[name][1] < size:
            self.stream.free(self._buffers.pop(name)[0])
        if name not in self._buffers:
            self._buffers[name] = self.stream.allocate(max(size, _ALIGNMENT)), size
        return self._buffers[name][0]

    def holding(self, name: str, content: np.ndarray) -> Buffer:
        buffer = self.buffer(name, content.nbytes)
        if content.nbytes:
            self.stream.upload(buffer, content)
        return buffer

    def download(self, into: np.ndarray, buffer: Buffer, offset: int) -> None:
        flat = into.reshape(-1).view(np.uint8)
        for start in range(0, len(flat), _PINNED_BYTES):
            part = flat[start : start + _PINNED_BYTES]
            self.stream.download(self._pinned[: len(part)], buffer, offset + start)
            part[:] = self._pinned[: len(part)]

    def free(self, above: int = -1) -> None:
        for name in [name for name, (_, size) in self._buffers.items() if size > above]:
            self.stream.free(self._buffers.pop(name)[0])


class OpenDevice:
    """A device's context and its streams, which all kernels share until the context is lost."""

    def __init__(self, device: Device, before: "OpenDevice | None") -> None:
        self.device, self._is_unproven = device, before is not None
        self.launch_seconds: float = (
            before.launch_seconds if before else _LAUNCH_SECONDS[device.hardware.kind]
        )
        self.context = DRIVERS[device.driver].open(device.hardware)
        self.room = _SHARE_OF_MEMORY * device.hardware.memory  # bytes, for each stream
        self.is_lost = False
        self._idle: list[Workspace] = []
        self._busy, self._change = 0, threading.Condition()

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        with self._change:
            self._change.wait_for(lambda: self._busy < STREAMS)
            if self.is_lost:
                raise ContextLost("was lost earlier in this run")
            self._busy += 1
            workspace = self._idle.pop() if self._idle else None
        try:
            yield (workspace := workspace or Workspace(self.context.stream()))
            self._is_unproven = False
        except ContextLost as error:
            was_lost, self.is_lost = self.is_lost, True
            if self._is_unproven:  # NVIDIA's driver may keep the error for the whole process
                raise ContextLost("has not recovered from a failure. Restart Python") from error
            if not isinstance(error, TimedOut):
                raise
            self.launch_seconds /= 1 if was_lost else 4
            raise ContextLost(
                f"had a kernel ended by the system's watchdog ({error}), as happens on a card that "
                "drives a display. The next sweep opens it afresh, with shorter launches"
            ) from error
        finally:
            with self._change:
                self._busy -= 1
                self._idle += [workspace] if workspace else []
                if self.is_lost and not self._busy:
                    self._idle.clear()
                    self.context.close()
                self._change.notify_all()

    def shrink(self, room: float) -> None:
        """After it has run out of memory."""
        with self._change:
            self.room = min(self.room, room)
            for workspace in self._idle:
                workspace.free()

    def rest(self) -> None:
        """Give back its large buffers, and forget any shortage, unless it is at work."""
        with self._change, suppress(DeviceError):
            if not self._busy:
                self.room = _SHARE_OF_MEMORY * self.device.hardware.memory
                for workspace in self._idle:
                    workspace.free(_KEPT_BYTES)


_OPEN: dict[Device, OpenDevice] = {}
_OPENING = threading.Lock()


def opened(device: Device) -> OpenDevice:
    with _OPENING:
        if (known := _OPEN.get(device)) is None or known.is_lost:
            _OPEN[device] = OpenDevice(device, known)
        return _OPEN[device]


def free_memory() -> None:
    """At the end of a run. The next starts with launches of full size."""
    for each in list(_OPEN.values()):
        each.rest()


class DeviceKernel:
    """Raises `DeviceError` if the device cannot build or run it."""

    compiles_for_each_size = False

    def __init__(
        self,
        source: Source,
        inputs: tuple[Operand, ...],
        outputs: tuple[Operand, ...],
        on: OpenDevice,
    ) -> None:
        self._source, self._inputs, self.outputs, self.on = source, inputs, outputs, on
        self.place, self.on_processor = on.device.place, not on.device.is_card
        self._seconds = 0.0
        self._pace = Pace(on.launch_seconds, source.least_cost)
        self._output_bytes = sum(x.nbytes for x in outputs)
        wanted = max(FULL_CARD, _THREADS_A_UNIT * on.device.hardware.units) // source.group
        self.launch_points = min(wanted, self._fitting(0))
        with on.workspace() as workspace:
            try:
                self._function = on.context.compile(source)
            except BuildError as error:
                raise DeviceError(f"could not build the kernel {_explained(error)}") from error
            # Some drivers compile at the first launch, which must not pass for a slow one.
            unused = workspace.buffer("stages", 0)
            workspace.stream.launch(self._function, source.tile, [unused] * 5, [0, 0, 0])

    def _fitting(self, input_bytes: int) -> int:
        sizes = input_bytes, self._source.work_bytes, self._output_bytes, 4
        largest = self.on.device.hardware.largest_allocation
        common, tile = self._source.common_bytes, self._source.tile
        most = min((largest - common) // max(sizes), (self.on.room - common) / sum(sizes))
        return max(int(min(most, MOST_POINTS)) // tile * tile, tile)

    def __call__(self, points: Points, results: Arrays, threads: int, tick: Tick) -> None:
        self._run(points, results, tick, STREAMS)

    def seconds_for(self, points: Points, results: Arrays, threads: int) -> float:
        """By the device's events, on one stream so that no two launches are timed together."""
        self._seconds = 0.0
        self._run(points, results, ignore, 1)
        return self._seconds

    def _run(self, points: Points, results: Arrays, tick: Tick, streams: int) -> None:
        todo, partly, lock = [range(points.count)], dict[int, float](), threading.Lock()
        is_over, rank = threading.Event(), len(points.shape)
        wanted = max(points.count // (2 * streams), self.launch_points)
        wanted = min(wanted, _LARGEST_SLAB * self.launch_points)
        pairs = zip(points.args, self._inputs, strict=True)
        input_bytes = sum(x.nbytes for arg, x in pairs if max(arg.shape[:rank]) > 1)

        def work() -> None:
            while True:
                with lock:
                    if not todo or is_over.is_set():
                        return
                    left = todo.pop()
                    most = len(left) if len(left) < 2 * wanted else wanted  # leaving no scrap
                    most = min(most, self._fitting(input_bytes), self._pace.most_points)
                    rows, slab = points.slab(left, most)
                    todo.extend([left[len(rows) :]] * (len(rows) < len(left)))
                with self.on.workspace() as workspace:
                    try:
                        for done in self._launches(workspace, slab, rows_of(results, rows)):
                            partly[rows.start] = done
                            if is_over.is_set():
                                raise Abandoned
                    except OutOfMemory:
                        workspace.free()
                        if len(rows) <= self._source.tile:
                            raise
                        each = input_bytes + self._source.work_bytes + self._output_bytes + 4
                        self.on.shrink(len(rows) * each / 2)
                        with lock:
                            todo.append(rows)

        def report() -> None:
            tick(sum(list(partly.values())))

        count = min(streams, -(-points.count // self.launch_points))
        run_together([work] * count, is_over.set, report)
        report()

    def _launches(self, workspace: Workspace, points: Points, results: Arrays) -> Iterator[float]:
        """Fill `results`, giving the points that are done after each launch."""
        *offsets, size = offsets_of([x.nbytes for x in results])
        inputs = workspace.holding("inputs", self._packed(points, offsets))
        tables, outputs = self.tables_in(workspace, "tables"), workspace.buffer("outputs", size)
        yield from self.until_done(workspace, points.count, inputs, tables, outputs)
        for result, offset in zip(results, offsets, strict=True):
            workspace.download(result, outputs, offset)

    def tables_in(self, workspace: Workspace, name: str) -> Buffer:
        return workspace.holding(name, np.frombuffer(self._source.tables, np.uint8))

    def until_done(
        self, workspace: Workspace, count: int, inputs: Buffer, tables: Buffer, outputs: Buffer
    ) -> Iterator[float]:
        """Launch until every point has ended. The counters in `inputs` must be zero."""
        source, pace = self._source, self._pace
        padded = count + -count % source.tile
        work = workspace.buffer("work", source.common_bytes + padded * source.work_bytes)
        buffers = [inputs, tables, work, outputs, workspace.buffer("stages", 4 * count)]
        if source.common_bytes:
            self._seconds += workspace.stream.launch(self._function, 1, buffers, [1, 0, -1])
        budget, unfinished, resumes = pace.first_budget(count), count, 0
        counters = np.zeros(2, np.uint32)
        while unfinished:
            took = workspace.stream.launch(
                self._function, padded, buffers, [count, budget, resumes]
            )
            workspace.download(now := np.empty_like(counters), inputs, 0)
            (unfinished, thousandths), counters = (now - counters).tolist(), now  # it may wrap
            started = 0 if resumes else count * source.start_cost
            budget, resumes = pace.next_budget(budget, unfinished, took, started), 1
            self._seconds += took
            yield count - unfinished + thousandths / 1000

    def _packed(self, points: Points, output_offsets: list[int]) -> np.ndarray:
        """The kernel's `inputs`."""
        pairs = zip(points.args, self._inputs, strict=True)
        tables = [np.ascontiguousarray(arg, x.dtype).reshape(-1).view(np.uint8) for arg, x in pairs]
        rules = points.rules([0] * len(tables) + output_offsets)
        _, *starts, size = offsets_of([8 + rules.nbytes, *map(len, tables)], 8)
        rules[: 3 * len(tables) : 3] = starts
        packed = np.zeros(size, np.uint8)
        for start, part in zip([8, *starts], [rules.view(np.uint8), *tables], strict=True):
            packed[start : start + len(part)] = part
        return packed


def offsets_of(sizes: list[int], alignment: int = _ALIGNMENT) -> list[int]:
    """Of each, and then of the end."""
    return [0, *accumulate(size + -size % alignment for size in sizes)]


def _explained(error: BuildError) -> str:
    """The log's first errors, which may come after many warnings, and where the rest is."""
    lines = [line.strip() for line in error.log.splitlines() if line.strip()]
    causes = [line for line in lines if "error" in line.lower()] or lines
    text = f"({'; '.join(line[:300] for line in causes[:3])})"
    with suppress(OSError):
        descriptor, path = tempfile.mkstemp(".log", "dengue-jax-build-")
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(error.log)
        text += f". The whole log is in {path}"
    return text + f". {error.advice}" * bool(error.advice)
