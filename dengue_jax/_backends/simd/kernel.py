"""A compiled function, and the call that runs it over arrays of points on several threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._compiler.graph import INT, Graph
from ..._compiler.interpreter import evaluate
from ..._compiler.llvm import Emitter
from ..._compiler.optimise import optimise, step_cost
from ..._compiler.values import Buffer, array_of, checked_dtype
from ..threads import run_together
from .native import NativeFunction, Target, host

# A second vector in flight hides the latency of a small step. A larger one measured slower
# doubled. With eight lanes it measured no faster, and more lanes wait for the slowest.
_LARGEST_STEP_FOR_TWO_VECTORS = 500


def lower(jaxpr: Any, target: Target) -> tuple[Graph, list[bool]]:
    """The graph of a closed jaxpr, and for each output whether it is kept in scratch memory."""
    graph = Graph(target.has_fma)
    args = []
    for i, aval in enumerate(jaxpr.in_avals):
        dtype = checked_dtype(aval.dtype)
        nodes = [graph.pure("input", dtype, detail=(i, j)) for j in range(aval.size)]
        args.append(array_of(nodes, aval.shape))
    results = evaluate(graph, jaxpr, args)
    for i, result in enumerate(results):
        if isinstance(result, Buffer):
            storage = result.storage
            graph.effect("output_buffer", storage.dtype, graph.constant(i, INT), detail=storage)
        else:
            for j, node in enumerate(result.flat):
                graph.effect("output", node.dtype, node, detail=(i, j))
    optimise(graph)
    return graph, [isinstance(result, Buffer) for result in results]


class SimdKernel:
    """Raises `Unsupported` if the jaxpr cannot be lowered."""

    name = "simd"

    def __init__(self, jaxpr: Any, target: Target | None = None) -> None:
        target = target or host()
        self._inputs, self._outputs = jaxpr.in_avals, jaxpr.out_avals
        graph, self._by_point = lower(jaxpr, target)
        operations, self.flops_per_step = step_cost(graph)
        doubled = target.lanes < 8 and operations <= _LARGEST_STEP_FOR_TWO_VECTORS
        self.width = target.lanes * (2 if doubled else 1)
        module = Emitter(graph, self.width)
        self._scratch_bytes = module.scratch_bytes
        self._native = NativeFunction(module.text, target)

    def __call__(self, args: Sequence[np.ndarray], count: int, threads: int) -> list[np.ndarray]:
        padded = -(-count // self.width) * self.width
        columns = [self._column(arg, aval) for arg, aval in zip(args, self._inputs, strict=True)]
        inputs = np.array(
            [(c.ctypes.data, c.shape[1], c.shape[1] > self.width) for c in columns], np.uint64
        )
        results = [np.empty(padded * aval.size, aval.dtype) for aval in self._outputs]
        outputs = np.array([result.ctypes.data for result in results], np.uint64)
        next_point = np.zeros(1, np.int64)

        def work() -> None:
            scratch = np.empty(self._scratch_bytes, np.uint8)
            # Named here so that they outlive an interrupted call.
            arrays: list[Any] = [inputs, outputs, scratch, next_point, columns, results]
            self._native.call(*(array.ctypes.data for array in arrays[:4]), padded)

        run_together(work, min(threads, padded // self.width), lambda: next_point.fill(padded))
        return [
            (flat.reshape(padded, -1) if by_point else flat.reshape(-1, padded).T)[:count].reshape(
                count, *aval.shape
            )
            for flat, aval, by_point in zip(results, self._outputs, self._by_point, strict=True)
        ]

    def _column(self, arg: np.ndarray, aval: Any) -> np.ndarray:
        """[element][point], with the last point repeated to fill the last vector."""
        rows = arg.reshape(len(arg), aval.size)
        column = np.empty((aval.size, -(-len(rows) // self.width) * self.width), aval.dtype)
        column[:, : len(rows)] = rows.T
        column[:, len(rows) :] = rows[-1][:, None]
        return column
