"""From a jaxpr to a finished graph."""

from collections.abc import Collection
from math import prod

import numpy as np

from .._tracing import building, float_type, precision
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
    checked_dtype,
    flat_index,
    forced,
    writable,
)

# Unrolled code keeps a small state in registers. Past this much arithmetic on arrays it spills
# them all anyway, and loops are as fast and compile in a fraction of the time.
_MOST_UNROLLED_WORK = 12_000
_LARGEST_UNCOUNTED = 16  # elements; small models have many arrays of this size


@building()
def lower(jaxpr: Jaxpr, shared: Collection[int] = (), *, has_fma: bool, in_lanes: bool) -> Graph:
    """`shared` has the arguments that are the same for all points.

    Raises `Unsupported` if the jaxpr cannot be lowered.
    """
    prefers_loops = _array_work(jaxpr) > _MOST_UNROLLED_WORK
    graph = Graph(has_fma=has_fma, in_lanes=in_lanes, prefers_loops=prefers_loops)
    args = [_argument(graph, i, aval, i in shared) for i, aval in enumerate(jaxpr.in_avals)]
    with precision(float_type(jaxpr)):  # some primitives are traced as they are met
        results = evaluate(graph, jaxpr, args)
    for i, result in enumerate(results):
        if isinstance(result, np.ndarray):
            for j, node in enumerate(result.flat):
                graph.effect("output", node.dtype, node, detail=(i, j))
        else:
            storage = graph.stored_outputs[i] = writable(graph, result).storage
            graph.effect("output_buffer", storage.dtype, graph.constant(i, INT), detail=storage)
    optimise(graph)
    if not in_lanes:
        assign_in_place(graph)
    return graph


def _argument(graph: Graph, number: int, aval: Aval, is_shared: bool) -> Value:
    dtype = checked_dtype(aval.dtype)

    def element(position: Node) -> Node:
        return graph.pure("shared" if is_shared else "input", dtype, position, detail=number)

    def at(index: Index) -> Node:
        return element(flat_index(graph, index, aval.shape))

    if aval.size <= graph.largest_unrolled:
        return array_of([element(graph.constant(j, INT)) for j in range(aval.size)], aval.shape)
    # A point's own array lies far apart among those of the others, so it is read only once.
    return forced(
        graph, Lazy(aval.shape, dtype, at, 0, is_shared, cost=not is_shared, is_flat=True)
    )


def _array_work(jaxpr: Jaxpr) -> int:
    work = 0
    for equation in equations_in(jaxpr):
        name = equation.primitive.name
        shape = next((getattr(var.aval, "shape", ()) for var in equation.outvars), ())
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            work += prod(shape) * prod(equation.invars[0].aval.shape[axis] for axis in summed)
        # A column is a record of saved values, which is in memory in either case.
        elif name in elementwise.RULES and prod(shape) > _LARGEST_UNCOUNTED and shape[-1:] != (1,):
            work += prod(shape)
    return work
