"""From a jaxpr to a finished graph."""

from .._types import Jaxpr
from .graph import INT, Graph
from .interpreter import evaluate
from .optimise import optimise
from .values import Buffer, array_of, checked_dtype


def lower(jaxpr: Jaxpr, *, has_fma: bool, in_lanes: bool) -> Graph:
    """Raises `Unsupported` if the jaxpr cannot be lowered."""
    graph = Graph(has_fma=has_fma, in_lanes=in_lanes)
    args = []
    for i, aval in enumerate(jaxpr.in_avals):
        dtype = checked_dtype(aval.dtype)
        nodes = [graph.pure("input", dtype, detail=(i, j)) for j in range(aval.size)]
        args.append(array_of(nodes, aval.shape))
    for i, result in enumerate(evaluate(graph, jaxpr, args)):
        if isinstance(result, Buffer):
            storage = graph.stored_outputs[i] = result.storage
            graph.effect("output_buffer", storage.dtype, graph.constant(i, INT), detail=storage)
        else:
            for j, node in enumerate(result.flat):
                graph.effect("output", node.dtype, node, detail=(i, j))
    optimise(graph)
    return graph
