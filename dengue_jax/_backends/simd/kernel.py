"""A compiled function, and the call that runs it over arrays of points on several threads."""

import json
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._compiler.llvm import STOP, Emitter
from ..._compiler.lowering import lower
from ..._compiler.optimise import step_cost
from ..._compiler.pauses import long_loops, pass_cost
from ..._types import Jaxpr, Shape
from ..kernel import Arrays, Tick
from ..threads import interruptibly, run_together
from .native import NativeFunction, Target, host, object_code

# A second vector in flight hides the latency of a small step. A larger one measured slower
# doubled. With eight lanes it measured no faster, and more lanes wait for the slowest.
_LARGEST_STEP_FOR_TWO_VECTORS = 700
_CACHE_LINE = 64
_QUICKER_THAN_A_THREAD = 100_000  # operations; Newton's method makes thousands of such calls


class Operand(NamedTuple):
    shape: Shape
    dtype: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Program(NamedTuple):
    """Machine code, and how to call it. It is all plain values, so that it can be kept."""

    code: bytes
    inputs: tuple[Operand, ...]
    outputs: tuple[Operand, ...]
    shared: tuple[int, ...]
    by_point: tuple[bool, ...]  # for each output
    width: int
    scratch_bytes: int
    flops_per_step: int
    operations: int | None  # the most for one vector, if no loop makes that unknown or large

    @classmethod
    def of(cls, jaxpr: Jaxpr, shared: Collection[int], target: Target) -> "Program":
        """Raises `Unsupported` if the jaxpr cannot be lowered."""
        graph = lower(jaxpr, shared, has_fma=target.has_fma, in_lanes=True)
        operations, flops = step_cost(graph)
        is_small = operations <= _LARGEST_STEP_FOR_TWO_VECTORS and not graph.prefers_loops
        doubled = target.lanes < 8 and is_small
        width = target.lanes * (1 if graph.has_float64 else 2) * (2 if doubled else 1)
        module = Emitter(graph, width, target.triple)
        inputs, outputs = (
            tuple(Operand(x.shape, x.dtype.name) for x in avals)
            for avals in (jaxpr.in_avals, jaxpr.out_avals)
        )
        by_point = tuple(i in module.by_point for i in range(len(outputs)))
        code = interruptibly(lambda: object_code(module.text, target))
        whole = None if long_loops(graph.root) else pass_cost(graph.root)
        sizes = width, module.scratch_bytes, flops, whole
        return cls(code, inputs, outputs, tuple(shared), by_point, *sizes)

    def as_bytes(self) -> bytes:
        return json.dumps(self[1:]).encode() + b"\n" + self.code

    @classmethod
    def from_bytes(cls, content: bytes) -> "Program":
        head, _, code = content.partition(b"\n")
        inputs, outputs, shared, by_point, *sizes = json.loads(head)
        inputs, outputs = (tuple(Operand(tuple(x), y) for x, y in xs) for xs in (inputs, outputs))
        return cls(code, inputs, outputs, tuple(shared), tuple(by_point), *sizes)


class SimdKernel:
    """Raises `Unsupported` if it is given a jaxpr that cannot be lowered."""

    name = "simd"
    on_processor = True
    launch_points = 0

    def __init__(
        self, function: Jaxpr | Program, shared: Collection[int] = (), target: Target | None = None
    ) -> None:
        target = target or host()
        program = (
            function if isinstance(function, Program) else Program.of(function, shared, target)
        )
        self.program, self.place = program, f"simd on {target.cpu}"
        self.width, self.flops_per_step = program.width, program.flops_per_step
        self._native = interruptibly(lambda: NativeFunction(program.code, target))

    def __call__(self, args: Arrays, count: int, threads: int, tick: Tick) -> list[np.ndarray]:
        program, padded = self.program, -(-count // self.width) * self.width
        columns = [
            np.ascontiguousarray(arg.reshape(-1, 1), operand.dtype)
            if i in program.shared
            else self._column(arg, operand)
            for i, (arg, operand) in enumerate(zip(args, program.inputs, strict=True))
        ]
        inputs = np.array(
            [(c.ctypes.data, c.shape[1], c.shape[1] > self.width) for c in columns], np.uint64
        )
        results = [np.empty(padded * operand.size, operand.dtype) for operand in program.outputs]
        outputs = np.array([result.ctypes.data for result in results], np.uint64)
        next_point = np.zeros(STOP + 1, np.int64)

        def work() -> None:
            scratch = np.zeros(program.scratch_bytes + _CACHE_LINE, np.uint8)
            scratch = scratch[-scratch.ctypes.data % _CACHE_LINE :]
            # Named here so that they outlive an interrupted call.
            arrays: list = [inputs, outputs, scratch, next_point, columns, results]
            self._native.call(*(array.ctypes.data for array in arrays[:4]), padded)

        threads = min(threads, vectors := padded // self.width)
        if program.operations is not None and program.operations * vectors < _QUICKER_THAN_A_THREAD:
            work()
        else:
            run_together(
                [work] * threads,
                stop=lambda: next_point.fill(padded),
                tick=lambda: tick(min(max(int(next_point[0]) - threads * self.width, 0), count)),
            )
        return [
            (flat.reshape(padded, -1) if by_point else flat.reshape(-1, padded).T)[:count].reshape(
                count, *operand.shape
            )
            for flat, operand, by_point in zip(
                results, program.outputs, program.by_point, strict=True
            )
        ]

    def _column(self, arg: np.ndarray, operand: Operand) -> np.ndarray:
        """[element][point], with the last point repeated to fill the last vector."""
        rows = arg.reshape(len(arg), operand.size)
        column = np.empty((operand.size, -(-len(rows) // self.width) * self.width), operand.dtype)
        column[:, : len(rows)] = rows.T
        column[:, len(rows) :] = rows[-1][:, None]
        return column
