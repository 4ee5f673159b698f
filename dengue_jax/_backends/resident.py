"""Tables that stay where they are computed, while kernels take turns to read and write them.

A study such as a particle filter makes thousands of short launches, each of which reads what the
last ones wrote. All its tables are float64, and a table has slots: at each turn a stage uses the
slot that its plan names. So a launch changes only the addresses in its index rules.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.llvm import STOP
from .._types import Shape
from .device_kernel import DeviceKernel, Workspace, offsets_of
from .devices import Device
from .kernel import Abandoned, Kernel, Points
from .mapping import Mapped
from .simd.kernel import SimdKernel
from .vmap import VmapKernel

_ANY_LENGTH = 2**30  # our compiler reads a table where it lies, so one kernel serves every length
_SECONDS_A_THREAD = 1e-4  # of work, for which it pays to wake one
_ALIGNMENT = 32  # words


@dataclass(frozen=True, eq=False)
class Table:
    """Its axes are its slots, the two of the grid (which may broadcast), and a point's own."""

    shape: Shape
    content: np.ndarray | None = None

    @classmethod
    def of(cls, content: np.ndarray) -> "Table":
        return cls(content.shape, np.ascontiguousarray(content, float))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Use:
    """A table as an operand. One that is `whole` is read by rows, of which any point sees all."""

    table: Table
    slots: np.ndarray | int = 0  # by turn
    is_whole: bool = False
    is_shared: bool = False

    @property
    def grid(self) -> Shape:
        return (1, 1) if self.is_whole else self.table.shape[1:3]

    def example(self, *, sized: bool) -> np.ndarray:
        """To trace with. It has one row if it is shared, and two if not."""
        _, a, b, *own = self.table.shape
        rows = [a * b if sized else _ANY_LENGTH] * self.is_whole
        return np.broadcast_to(0.0, (1 if self.is_whole or self.is_shared else 2, 1, *rows, *own))


class Stage(NamedTuple):
    mapped: Mapped
    shape: Shape
    args: Sequence[Use]
    results: Sequence[Use]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def rules(self, starts: Mapping[Table, int], turns: int) -> np.ndarray:
        """For each turn, given the address of each table. The last operand is a null one."""
        uses = [*self.args, *self.results]
        grid = Points(self.shape, [np.broadcast_to(0, x.grid) for x in self.args])
        rules = np.tile(grid.rules([0] * (len(uses) + 1)), (turns, 1))
        for i, use in enumerate(uses):
            rules[:, 3 * i] = starts[use.table] + use.slots * 8 * math.prod(use.table.shape[1:])
        return rules


def tables_of(stages: Sequence[Stage]) -> list[Table]:
    return list(dict.fromkeys(x.table for stage in stages for x in (*stage.args, *stage.results)))


class Residence(ABC):
    is_stopped = False

    @abstractmethod
    def launch(self, stage: int, turn: int) -> None: ...

    @abstractmethod
    def read(self, table: Table) -> np.ndarray:
        """It may change with the next launch."""

    def stop(self) -> None:
        """From another thread. The launch in progress then raises `Abandoned`."""
        self.is_stopped = True

    def _check(self) -> None:
        if self.is_stopped:
            raise Abandoned


class Place(ABC):
    """A processor or a device."""

    needs_sizes = False  # it compiles for each length of a whole table
    room: float = 2**28  # bytes, for the tables
    filled_by = 2**14  # points

    @abstractmethod
    def kernel(self, mapped: Mapped) -> Kernel: ...

    @abstractmethod
    @contextmanager
    def holding(self, stages: Sequence[Stage], turns: int) -> Iterator[Residence]: ...


@dataclass
class Processor(Place):
    threads: int = 1

    def __post_init__(self) -> None:
        self.filled_by = Place.filled_by * self.threads

    def kernel(self, mapped: Mapped) -> SimdKernel:
        return mapped.simd()

    @contextmanager
    def holding(self, stages: Sequence[Stage], turns: int) -> Iterator[Residence]:
        with ThreadPoolExecutor(self.threads, thread_name_prefix="dengue-jax") as helpers:
            yield _OnProcessor(stages, turns, self.threads, helpers)


class _OnProcessor(Residence):
    def __init__(
        self, stages: Sequence[Stage], turns: int, threads: int, helpers: ThreadPoolExecutor
    ) -> None:
        tables = tables_of(stages)
        self._arrays = {x: np.zeros(x.shape) if x.content is None else x.content for x in tables}
        starts = {table: x.ctypes.data for table, x in self._arrays.items()}
        self._plans = [stage.rules(starts, turns) for stage in stages]
        self._rules = [x[0].copy() for x in self._plans]
        self._next, self._helpers = np.zeros(STOP + 1, np.int64), helpers
        self._callers = [
            [
                stage.mapped.simd().caller(rules, self._next, stage.size, threads, self._arrays)
                for _ in range(threads)
            ]
            for stage, rules in zip(stages, self._rules, strict=True)
        ]
        self._work = [0.0] * len(stages)  # seconds, in the last launch

    def launch(self, stage: int, turn: int) -> None:
        self._rules[stage][:], self._next[0] = self._plans[stage][turn], 0
        own, *others = self._callers[stage][: 1 + int(self._work[stage] / _SECONDS_A_THREAD)]
        helping = list(map(self._helpers.submit, others))
        began = time.perf_counter()
        own()
        # One that has not begun would find nothing left.
        helped = [x.result() for x in helping if not x.cancel()]
        self._work[stage] = (time.perf_counter() - began) * (1 + len(helped))
        self._check()

    def read(self, table: Table) -> np.ndarray:
        return self._arrays[table]

    def stop(self) -> None:
        super().stop()
        self._next.fill(2**62)


@dataclass
class Card(Place):
    """Or any other device that has a driver."""

    device: Device
    filled_by = 2**19

    def __post_init__(self) -> None:
        hardware = self.device.hardware
        self.room = min(hardware.largest_allocation, hardware.memory / 4)

    def kernel(self, mapped: Mapped) -> DeviceKernel:
        return mapped.on(self.device)

    @contextmanager
    def holding(self, stages: Sequence[Stage], turns: int) -> Iterator[Residence]:
        kernels = [self.kernel(stage.mapped) for stage in stages]
        with kernels[0].on.workspace() as workspace:
            yield _OnDevice(stages, turns, kernels, workspace)


class _OnDevice(Residence):
    """One buffer is both the kernels' inputs and their outputs. It opens with the rules."""

    def __init__(
        self,
        stages: Sequence[Stage],
        turns: int,
        kernels: Sequence[DeviceKernel],
        workspace: Workspace,
    ) -> None:
        self._stages, self._kernels, self._workspace = stages, kernels, workspace
        tables = sorted(tables_of(stages), key=lambda x: x.content is None)
        head = 1 + max(x.rules(dict.fromkeys(tables, 0), turns).shape[1] for x in stages)
        *starts, end = offsets_of([head, *(x.size for x in tables)], _ALIGNMENT)[1:]
        self._starts = {table: 8 * start for table, start in zip(tables, starts, strict=True)}
        # The first word holds the two counters.
        self._heads = [np.pad(x.rules(self._starts, turns), ((0, 0), (1, 0))) for x in stages]
        given = [
            (at, x.content) for at, x in zip(starts, tables, strict=True) if x.content is not None
        ]
        first = np.zeros(given[-1][0] + given[-1][1].size)
        for at, content in given:
            first[at : at + content.size] = content.ravel()
        self._buffer = workspace.buffer("resident", 8 * end)
        workspace.stream.upload(self._buffer, first)
        self._constants = [x.tables_in(workspace, f"tables {i}") for i, x in enumerate(kernels)]

    def launch(self, stage: int, turn: int) -> None:
        workspace, buffer = self._workspace, self._buffer
        workspace.stream.upload(buffer, self._heads[stage][turn])
        args = self._stages[stage].size, buffer, self._constants[stage], buffer
        for _ in self._kernels[stage].until_done(workspace, *args):
            self._check()

    def read(self, table: Table) -> np.ndarray:
        self._workspace.download(found := np.empty(table.shape), self._buffer, self._starts[table])
        return found


@dataclass
class ThroughXla(Place):
    on_processor: bool = False
    needs_sizes = True
    filled_by = 2**17

    def kernel(self, mapped: Mapped) -> Kernel:
        return mapped.vmap(on_processor=self.on_processor)

    @contextmanager
    def holding(self, stages: Sequence[Stage], turns: int) -> Iterator[Residence]:
        kernels = [self.kernel(stage.mapped) for stage in stages]
        device = jax.local_devices(backend="cpu" if kernels[0].on_processor else None)[0]
        with jax.enable_x64(True), jax.default_device(device):
            yield _InXla(stages, turns, kernels)


class _InXla(Residence):
    def __init__(self, stages: Sequence[Stage], turns: int, kernels: Sequence[Kernel]) -> None:
        self._stages, self._kernels = stages, kernels
        self._slots = {
            x: [jnp.zeros(x.shape[1:])] * x.shape[0]
            if x.content is None
            else jax.device_put(list(x.content))
            for x in tables_of(stages)
        }

    def launch(self, stage: int, turn: int) -> None:
        def slot(use: Use) -> int:
            return use.slots[turn] if isinstance(use.slots, np.ndarray) else use.slots

        _, shape, args, results = self._stages[stage]
        kinds = tuple((x.is_whole, x.is_shared) for x in args)
        arrays = [self._slots[x.table][slot(x)] for x in args]
        found = _mapped(self._kernels[stage], shape, kinds, arrays)
        for use, x in zip(results, jax.block_until_ready(found), strict=True):
            self._slots[use.table][slot(use)] = x
        self._check()

    def read(self, table: Table) -> np.ndarray:
        return np.stack(jax.device_get(self._slots[table]))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _mapped(
    kernel: VmapKernel, shape: Shape, kinds: Sequence[tuple[bool, bool]], args: Sequence[jax.Array]
) -> list[jax.Array]:
    def column(x: jax.Array, is_whole: bool, is_shared: bool) -> jax.Array:
        x = x if is_whole or is_shared else jnp.broadcast_to(x, shape + x.shape[2:])
        x = x.reshape(-1, *x.shape[2:])
        return x[0] if is_shared else x

    found = kernel.mapped(*(column(x, *kind) for x, kind in zip(args, kinds, strict=True)))
    return [x.reshape(shape + x.shape[1:]) for x in found]
