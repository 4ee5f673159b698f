"""A compiled function, and the call that runs it over arrays of points on several threads."""

from collections.abc import Collection

import numpy as np

from ..._compiler.llvm import STOP, Emitter
from ..._compiler.lowering import lower
from ..._compiler.optimise import step_cost
from ..._types import Aval, Jaxpr
from ..kernel import Arrays, Tick
from ..threads import interruptibly, run_together
from .native import NativeFunction, Target, host

# A second vector in flight hides the latency of a small step. A larger one measured slower
# doubled. With eight lanes it measured no faster, and more lanes wait for the slowest.
_LARGEST_STEP_FOR_TWO_VECTORS = 500
_CACHE_LINE = 64


class SimdKernel:
    """Raises `Unsupported` if the jaxpr cannot be lowered."""

    name = "simd"
    on_processor = True
    launch_points = 0

    def __init__(
        self, jaxpr: Jaxpr, shared: Collection[int] = (), target: Target | None = None
    ) -> None:
        target = target or host()
        self.place = f"simd on {target.cpu}"
        self._inputs, self._outputs = jaxpr.in_avals, jaxpr.out_avals
        graph = lower(jaxpr, shared, has_fma=target.has_fma, in_lanes=True)
        self._shared = shared
        operations, self.flops_per_step = step_cost(graph)
        is_small = operations <= _LARGEST_STEP_FOR_TWO_VECTORS and not graph.prefers_loops
        doubled = target.lanes < 8 and is_small
        self.width = target.lanes * (1 if graph.has_float64 else 2) * (2 if doubled else 1)
        module = Emitter(graph, self.width, target.triple)
        self._by_point = [i in module.by_point for i in range(len(self._outputs))]
        self._scratch_bytes = module.scratch_bytes
        self._native = interruptibly(lambda: NativeFunction(module.text, target))

    def __call__(self, args: Arrays, count: int, threads: int, tick: Tick) -> list[np.ndarray]:
        padded = -(-count // self.width) * self.width
        columns = [
            np.ascontiguousarray(arg.reshape(-1, 1), aval.dtype)
            if i in self._shared
            else self._column(arg, aval)
            for i, (arg, aval) in enumerate(zip(args, self._inputs, strict=True))
        ]
        inputs = np.array(
            [(c.ctypes.data, c.shape[1], c.shape[1] > self.width) for c in columns], np.uint64
        )
        results = [np.empty(padded * aval.size, aval.dtype) for aval in self._outputs]
        outputs = np.array([result.ctypes.data for result in results], np.uint64)
        next_point = np.zeros(STOP + 1, np.int64)

        def work() -> None:
            scratch = np.zeros(self._scratch_bytes + _CACHE_LINE, np.uint8)
            scratch = scratch[-scratch.ctypes.data % _CACHE_LINE :]
            # Named here so that they outlive an interrupted call.
            arrays: list = [inputs, outputs, scratch, next_point, columns, results]
            self._native.call(*(array.ctypes.data for array in arrays[:4]), padded)

        threads = min(threads, padded // self.width)
        run_together(
            [work] * threads,
            stop=lambda: next_point.fill(padded),
            tick=lambda: tick(min(max(int(next_point[0]) - threads * self.width, 0), count)),
        )
        return [
            (flat.reshape(padded, -1) if by_point else flat.reshape(-1, padded).T)[:count].reshape(
                count, *aval.shape
            )
            for flat, aval, by_point in zip(results, self._outputs, self._by_point, strict=True)
        ]

    def _column(self, arg: np.ndarray, aval: Aval) -> np.ndarray:
        """[element][point], with the last point repeated to fill the last vector."""
        rows = arg.reshape(len(arg), aval.size)
        column = np.empty((aval.size, -(-len(rows) // self.width) * self.width), aval.dtype)
        column[:, : len(rows)] = rows.T
        column[:, len(rows) :] = rows[-1][:, None]
        return column
