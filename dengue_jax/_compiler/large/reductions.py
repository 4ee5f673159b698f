"""Rules that run along an axis: sums, products of matrices, running totals and positions."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from jax.lax import DotDimensionNumbers

from ..._types import Aval
from ..elementwise import add, minimum, multiply
from ..graph import INT, Graph, Node, select
from ..shapes import CUMULATIVE, POSITIONS, REDUCTIONS, Combine, displaces, pairwise
from ..values import Index, Lazy, as_lazy, each_index, flat_index, forced, fresh, store
from .views import combined, transposed

_LONGEST_UNROLLED = 8  # terms; so short a sum joins the loop of whatever uses it
# Sums that run side by side hide the wait for each addition, and share the loads of a vector.
_SUMS_AT_ONCE = 8
_CHEAP = 4  # operations a term; a dearer one is not waiting on the addition


def _last(x: Lazy, axes: Sequence[int]) -> Lazy:
    return transposed(x, [*(axis for axis in range(len(x.shape)) if axis not in axes), *axes])


def _reduced(graph: Graph, x: Lazy, out: Aval, combine: Combine, start: float) -> Lazy:
    """Over the axes of `x` that follow those of `out`."""
    inner = x.shape[out.ndim :]
    if prod(inner) <= _LONGEST_UNROLLED and x.cost <= _CHEAP:
        tails = [tuple(graph.constant(i, INT) for i in tail) for tail in np.ndindex(inner)]

        def at(index: Index) -> Node:
            return pairwise(combine, [x.at(index + tail) for tail in tails])

        return combined(out.shape, x.dtype, [x], at, len(tails) * (x.cost + 1))
    shape = out.shape or (1,)
    axis = int(np.argmax(shape))
    width = min(shape[axis], _SUMS_AT_ONCE if x.cost <= _CHEAP else 1)
    groups = (*shape[:axis], -(-shape[axis] // width), *shape[axis + 1 :])
    with (
        fresh(graph, out.shape, x.dtype, x.depth, x.is_uniform) as buffer,
        each_index(graph, groups) as group,
    ):
        # The last group overlaps the one before, so that none is short.
        first = minimum(group[axis] * width, graph.constant(shape[axis] - width, INT))
        rows = [(*group[:axis], first + k, *group[axis + 1 :])[: out.ndim] for k in range(width)]
        totals = [graph.variable(_neutral(graph, start, x.dtype)) for _ in rows]
        with each_index(graph, inner) as tail:
            for total, row in zip(totals, rows, strict=True):
                graph.assign(total, combine(graph.read(total), x.at(row + tail)))
        for total, row in zip(totals, rows, strict=True):
            store(graph, buffer, flat_index(graph, row, out.shape), graph.read(total))
    return as_lazy(graph, buffer)


def _neutral(graph: Graph, start: float, dtype: np.dtype) -> Node:
    if dtype.kind != "f" and np.isinf(start):
        ends = (False, True) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        start = ends[start > 0]
    return graph.constant(start, dtype)


def _reduction(combine: Combine, start: float) -> Callable[..., Lazy]:
    def rule(graph: Graph, out: Aval, x: Lazy, *, axes: Sequence[int], **_: object) -> Lazy:
        return _reduced(graph, _last(x, axes), out, combine, start)

    return rule


def _dot(
    graph: Graph,
    out: Aval,
    a: Lazy,
    b: Lazy,
    *,
    dimension_numbers: DotDimensionNumbers,
    **_: object,
) -> Lazy:
    (summed, batch), dtype = dimension_numbers, np.dtype(out.dtype)
    ordered = []
    for x, inner, outer in zip((a, b), summed, batch, strict=True):
        free = [axis for axis in range(len(x.shape)) if axis not in (*inner, *outer)]
        ordered.append(transposed(forced(graph, x), [*outer, *free, *inner]))
    left, right = ordered
    shared, split = len(batch[0]), len(a.shape) - len(summed[0])

    def term(index: Index) -> Node:
        x, y = left.at(index[:split] + index[out.ndim :]), right.at(index[:shared] + index[split:])
        return multiply(x.astype(dtype), y.astype(dtype))

    terms = combined((*out.shape, *left.shape[split:]), dtype, ordered, term, 1)
    return _reduced(graph, terms, out, add, 0)


def _cumulative(combine: Combine, start: float) -> Callable[..., Lazy]:
    def rule(graph: Graph, out: Aval, x: Lazy, *, axis: int, reverse: bool) -> Lazy:
        others, length = (*x.shape[:axis], *x.shape[axis + 1 :]), x.shape[axis]
        with (
            fresh(graph, x.shape, x.dtype, x.depth, x.is_uniform) as buffer,
            each_index(graph, others) as row,
        ):
            total = graph.variable(_neutral(graph, start, x.dtype))
            with graph.count(length) as i:
                index = (*row[:axis], length - 1 - i if reverse else i, *row[axis:])
                graph.assign(total, value := combine(graph.read(total), x.at(index)))
                store(graph, buffer, flat_index(graph, index, x.shape), value)
        return as_lazy(graph, buffer)

    return rule


def _position_of(beats: Combine) -> Callable[..., Lazy]:
    def rule(graph: Graph, out: Aval, x: Lazy, *, axes: Sequence[int], **_: object) -> Lazy:
        x, dtype = _last(x, axes), np.dtype(out.dtype)
        with (
            fresh(graph, out.shape, dtype, x.depth, x.is_uniform) as buffer,
            each_index(graph, out.shape) as row,
        ):
            best = graph.variable(x.at((*row, graph.constant(0, INT))))
            position = graph.variable(graph.constant(0, dtype))
            with graph.count(x.shape[-1]) as i:
                new, old = x.at((*row, i)), graph.read(best)
                better = displaces(beats, new, old)
                graph.assign(best, select(better, new, old))
                graph.assign(position, select(better, i.astype(dtype), graph.read(position)))
            store(graph, buffer, flat_index(graph, row, out.shape), graph.read(position))
        return as_lazy(graph, buffer)

    return rule


# Their operands are Lazy.
RULES: dict[str, Callable[..., Lazy]] = {
    "dot_general": _dot,
    **{name: _reduction(*how) for name, how in REDUCTIONS.items()},
    **{name: _cumulative(*REDUCTIONS[like]) for name, like in CUMULATIVE.items()},
    **{name: _position_of(beats) for name, beats in POSITIONS.items()},
}
