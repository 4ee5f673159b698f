"""Rules for reading and writing at positions that may differ between lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .elementwise import add, maximum, minimum, multiply
from .graph import BOOL, INT, Graph, Node, select
from .values import LARGEST_IN_REGISTERS, Buffer, Value, array_of, load, store, writable

# A gather instruction costs about as much as this many compare-and-selects.
_LONGEST_SELECT_CHAIN = 24


@dataclass(frozen=True)
class Table:
    """Constants that the kernel looks up."""

    data: bytes


class Window:
    """A block of an array, at a start that is clamped so that the block lies inside it."""

    def __init__(
        self, graph: Graph, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Any]
    ) -> None:
        self.graph = graph
        self.strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.base = graph.constant(0, INT)
        self.was_inside = graph.constant(True, BOOL)
        self._choices: list[Sequence[int]] = []
        for axis, start in starts.items():
            wanted = start.astype(INT) if isinstance(start, Node) else graph.constant(start, INT)
            last = wanted.like(shape[axis] - sizes[axis])
            self.was_inside = self.was_inside & (wanted >= 0) & (wanted <= last)
            clamped = last if last.holds(0) else minimum(maximum(wanted, last.like(0)), last)
            self.base = self.base + clamped * self.strides[axis]
            choices = [clamped.detail] if clamped.is_constant else range(last.detail + 1)
            self._choices.append([int(choice) * self.strides[axis] for choice in choices])

    def possible_bases(self) -> list[int]:
        return [sum(choice) for choice in product(*self._choices)]

    def offset(self, within: dict[int, int]) -> int:
        return sum(self.strides[axis] * i for axis, i in within.items())

    def read(self, source: Value, within: dict[int, int]) -> Node:
        offset = self.offset(within)
        if isinstance(source, Buffer):
            return load(self.graph, source, self.base + offset)
        bases = self.possible_bases()
        options = [source.flat[base + offset] for base in bases]
        if len(options) > _LONGEST_SELECT_CHAIN and all(node.is_constant for node in options):
            numbers = np.zeros(max(bases) + 1, options[0].dtype)
            numbers[bases] = [node.detail for node in options]
            table = Table(numbers.tobytes())
            return self.graph.pure("lookup", numbers.dtype, self.base, detail=table)
        result = options[0]
        for base, option in zip(bases[1:], options[1:], strict=True):
            result = select(self.base.equals(base), option, result)
        return result

    def write(
        self,
        target: Value,
        within: dict[int, int],
        value: Node,
        where: Any = True,
        combine: Callable[[Node, Node], Node] | None = None,
    ) -> None:
        offset = self.offset(within)
        if isinstance(target, Buffer):
            new = combine(self.read(target, within), value) if combine else value
            store(self.graph, target, self.base + offset, new, where)
            return
        for base in self.possible_bases():
            old = target.flat[base + offset]
            new = combine(old, value) if combine else value
            target.flat[base + offset] = select(self.base.equals(base) & where, new, old)

    def read_all(self, source: Value, shape: tuple[int, ...]) -> np.ndarray:
        return array_of([self.read(source, dict(enumerate(i))) for i in np.ndindex(shape)], shape)

    def write_all(self, target: Value, update: np.ndarray, where: Any = True) -> None:
        for index in np.ndindex(update.shape):
            self.write(target, dict(enumerate(index)), update.item(index), where)


def _target(graph: Graph, operand: Value, positions: Sequence[Node]) -> Value:
    """A copy of `operand` to write to, or the operand itself if nothing else needs it."""
    if isinstance(operand, Buffer):
        return writable(graph, operand)
    if operand.size > LARGEST_IN_REGISTERS and not all(node.is_constant for node in positions):
        return writable(graph, operand)
    return operand.copy()


def _dynamic_slice(graph: Graph, out: Any, operand: Value, *starts: np.ndarray, **_: Any) -> Value:
    window = Window(graph, operand.shape, out.shape, dict(enumerate(x.item() for x in starts)))
    return window.read_all(operand, out.shape)


def _dynamic_update_slice(
    graph: Graph, out: Any, operand: Value, update: np.ndarray, *starts: np.ndarray
) -> Value:
    positions = [start.item() for start in starts]
    target = _target(graph, operand, positions)
    Window(graph, out.shape, update.shape, dict(enumerate(positions))).write_all(target, update)
    return target


def _locate(
    index: tuple[int, ...],
    indices: np.ndarray,
    window_dims: Sequence[int],
    window_axes: Sequence[int],
    start_axes: Sequence[int],
    batching: dict[int, int],
) -> tuple[dict[int, Any], dict[int, int]]:
    """XLA's addressing of one gathered or scattered element: a window's start, a place in it."""
    batch = tuple(i for dim, i in enumerate(index) if dim not in window_dims)
    starts = dict(zip(start_axes, indices[batch], strict=True))
    starts |= {axis: batch[dim] for axis, dim in batching.items()}
    return starts, {axis: index[dim] for axis, dim in zip(window_axes, window_dims, strict=True)}


def _gather(graph: Graph, out: Any, operand: Value, indices: np.ndarray, **params: Any) -> Value:
    dims = params["dimension_numbers"]
    batching = dict(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    dropped = (*dims.collapsed_slice_dims, *batching)
    axes = [axis for axis in range(len(operand.shape)) if axis not in dropped]
    nodes = []
    for index in np.ndindex(out.shape):
        starts, within = _locate(
            index, indices, dims.offset_dims, axes, dims.start_index_map, batching
        )
        window = Window(graph, operand.shape, params["slice_sizes"], starts)
        node = window.read(operand, within)
        if params["mode"] == GatherScatterMode.FILL_OR_DROP:
            node = select(window.was_inside, node, params["fill_value"])
        nodes.append(node)
    return array_of(nodes, out.shape)


def _scatter(combine: Callable[[Node, Node], Node] | None) -> Callable[..., Value]:
    def rule(
        graph: Graph, out: Any, operand: Value, indices: np.ndarray, new: np.ndarray, **params: Any
    ) -> Value:
        dims = params["dimension_numbers"]
        pairs = zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)
        batching = dict(pairs)
        dropped = (*dims.inserted_window_dims, *batching)
        axes = [axis for axis in range(out.ndim) if axis not in dropped]
        sizes = [1] * out.ndim
        for axis, dim in zip(axes, dims.update_window_dims, strict=True):
            sizes[axis] = new.shape[dim]
        target = _target(graph, operand, list(indices.flat))
        start_axes = dims.scatter_dims_to_operand_dims
        for index in np.ndindex(new.shape):
            starts, within = _locate(
                index, indices, dims.update_window_dims, axes, start_axes, batching
            )
            window = Window(graph, out.shape, sizes, starts)
            where = params["mode"] == GatherScatterMode.CLIP or window.was_inside
            window.write(target, within, new.item(index), where, combine)
        return target

    return rule


# The first operand of each may be a Buffer.
RULES: dict[str, Callable[..., Value]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(add),
    "scatter-sub": _scatter(Node.__sub__),
    "scatter-mul": _scatter(multiply),
    "scatter-min": _scatter(minimum),
    "scatter-max": _scatter(maximum),
}
