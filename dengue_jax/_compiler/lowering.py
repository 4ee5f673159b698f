"""From a jaxpr to a finished graph.

A kernel's operands are the jaxpr's arguments and then its results. Each is a table with a row for
each of its values, and the kernel is given an index rule for each: point `i` has the row

    sum(i // divisor % length * stride for divisor, length, stride in terms)

That covers a fixed value (no term), an axis of a grid, a table of points, and the place of a result
in any order of solving. The rules are an array of 64-bit words. For each operand it has the table's
address, and the words at which its terms begin and end; the terms follow.
"""

from collections.abc import Collection
from math import prod

import numpy as np

from .._tracing import IN_LOOPS, building, float_type, precision
from .._types import Aval, Jaxpr
from . import elementwise
from .cold import assign_in_place
from .control import equations_in
from .graph import INT, Graph, Node
from .interpreter import evaluate
from .optimise import optimise
from .values import (
    Index,
    Lazy,
    Value,
    array_of,
    as_lazy,
    checked_dtype,
    compact,
    each_index,
    flat_index,
    forced,
)

# Unrolled code keeps a small state in registers. Past this much arithmetic on arrays it spills
# them all anyway, and loops are as fast and compile in a fraction of the time.
_MOST_UNROLLED_WORK = 12_000
_LARGEST_UNCOUNTED = 16  # elements; small models have many arrays of this size


@building
def lower(
    jaxpr: Jaxpr,
    shared: Collection[int] = (),
    *,
    has_fma: bool,
    in_lanes: bool,
    prefers_loops: bool = False,
) -> Graph:
    """`shared` has the arguments that are the same for all points.

    Raises `Unsupported` if the jaxpr cannot be lowered.
    """
    prefers_loops = prefers_loops or is_large(jaxpr)
    graph = Graph(has_fma=has_fma, in_lanes=in_lanes, prefers_loops=prefers_loops)
    args = [_argument(graph, i, aval, i in shared) for i, aval in enumerate(jaxpr.in_avals)]
    with precision(float_type(jaxpr)):  # some primitives are traced as they are met
        results = evaluate(graph, jaxpr, args)
    position = graph.effect("position", INT, detail=len(args))
    for number, result in enumerate(results, len(args)):
        _result(graph, number, result, position * prod(result.shape))
    optimise(graph)
    if not in_lanes:
        assign_in_place(graph)
    return graph


def is_large(jaxpr: Jaxpr) -> bool:
    """Whether its arrays are walked by loops."""
    return _array_work(jaxpr) > _MOST_UNROLLED_WORK


def _result(graph: Graph, number: int, result: Value, start: Node) -> None:
    if isinstance(result, np.ndarray):
        for element, node in enumerate(result.flat):
            graph.effect("output", node.dtype, start + element, node, detail=number)
        return
    lazy = as_lazy(graph, result)
    with each_index(graph, lazy.shape) as index:
        place = start + flat_index(graph, index, lazy.shape)
        graph.effect("output", lazy.dtype, place, lazy.at(index), detail=number)


def _argument(graph: Graph, number: int, aval: Aval, is_shared: bool) -> Value:
    dtype = checked_dtype(aval.dtype)

    def element(position: Node) -> Node:
        if is_shared:
            return graph.pure("shared", dtype, position, detail=number)
        return graph.pure("input", dtype, position, detail=(number, aval.size))

    def at(index: Index) -> Node:
        return element(flat_index(graph, index, aval.shape))

    if len(aval.shape) > 1 and aval.shape[-1] == 1:  # a column, of which a few entries are read
        start = 0 if is_shared else graph.effect("position", INT, detail=number) * aval.size

        def entry(index: Index) -> Node:
            place = flat_index(graph, index, aval.shape) + start
            return graph.pure("shared", dtype, place, detail=number)

        return compact(graph, Lazy(aval.shape, dtype, entry, 0, is_shared, is_flat=True))
    if aval.size <= graph.largest_unrolled:
        return array_of([element(graph.constant(j, INT)) for j in range(aval.size)], aval.shape)
    # A point's own array lies far apart among those of the others, so it is read only once.
    return forced(
        graph, Lazy(aval.shape, dtype, at, 0, is_shared, cost=not is_shared, is_flat=True)
    )


def _array_work(jaxpr: Jaxpr) -> int:
    work = 0
    for equation in equations_in(jaxpr, unless_in=IN_LOOPS):
        name = equation.primitive.name
        shape = next((getattr(var.aval, "shape", ()) for var in equation.outvars), ())
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            work += prod(shape) * prod(equation.invars[0].aval.shape[axis] for axis in summed)
        # A column is a record of saved values, which is in memory in either case.
        elif name in elementwise.RULES and prod(shape) > _LARGEST_UNCOUNTED and shape[-1:] != (1,):
            work += prod(shape)
    return work
