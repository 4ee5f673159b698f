"""How an array is held while a jaxpr is interpreted: as nodes in registers, or in memory."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from .graph import INT, Graph, Node, Storage, Unsupported

# Past this size, an array that is written at per-lane positions lives in memory.
LARGEST_IN_REGISTERS = 32
_ACCESS_COST = 100  # LLVM takes as long over a gather or scatter as over this many operations


@dataclass(frozen=True)
class Buffer:
    """An array in scratch memory. Only its one owner may write to it in place."""

    storage: Storage
    shape: tuple[int, ...]
    owned: bool = True

    def lent(self) -> "Buffer":
        return replace(self, owned=False)


Value = np.ndarray | Buffer  # the ndarray holds Node objects


def checked_dtype(dtype: Any) -> np.dtype:
    if dtype not in (np.float64, np.float32) and getattr(dtype, "kind", "?") not in "biu":
        raise Unsupported(f"the data type {dtype}")
    return np.dtype(dtype)


def array_of(nodes: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    """An object array of `shape`, from one node or a flat sequence of them."""
    array = np.empty(prod(shape), object)
    array[:] = nodes
    return array.reshape(shape)


def constants(graph: Graph, data: Any, dtype: Any) -> np.ndarray:
    dtype = checked_dtype(dtype)
    numbers = np.asarray(data)
    return array_of([graph.constant(x, dtype) for x in numbers.flat], numbers.shape)


def is_uniform(array: np.ndarray) -> bool:
    return bool((array == array.flat[0]).all())


def load(graph: Graph, buffer: Buffer, index: Node) -> Node:
    graph.charge(_ACCESS_COST)
    return graph.effect("load", buffer.storage.dtype, index, detail=buffer.storage)


def store(graph: Graph, buffer: Buffer, index: Node, value: Node, where: Any = True) -> None:
    graph.charge(_ACCESS_COST)
    graph.effect("store", value.dtype, index, value, graph.mask & where, detail=buffer.storage)


def in_registers(graph: Graph, value: Value) -> np.ndarray:
    if not isinstance(value, Buffer):
        return value
    positions = (graph.constant(i, INT) for i in range(value.storage.size))
    return array_of([load(graph, value, position) for position in positions], value.shape)


def copy_into(graph: Graph, target: Buffer, value: Value) -> None:
    """Overwrite `target` in the active lanes."""
    if not isinstance(value, Buffer):
        for i, node in enumerate(value.flat):
            store(graph, target, graph.constant(i, INT), node)
    elif value.storage is not target.storage:
        with graph.count(target.storage.size) as index:
            store(graph, target, index, load(graph, value, index))


def writable(graph: Graph, value: Value) -> Buffer:
    """`value` as a buffer that may be changed: itself if it is ours, else a copy."""
    if isinstance(value, Buffer) and value.owned:
        return value
    dtype = value.storage.dtype if isinstance(value, Buffer) else value.flat[0].dtype
    buffer = Buffer(Storage(dtype, prod(value.shape)), value.shape)
    if not isinstance(value, Buffer) and is_uniform(value) and value.flat[0].is_constant:
        graph.effect("fill", dtype, value.flat[0], detail=buffer.storage)
    else:
        copy_into(graph, buffer, value)
    return buffer
