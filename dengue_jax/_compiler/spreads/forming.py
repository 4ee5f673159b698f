"""Turn nests of parallel loops into spreads."""

from collections.abc import Iterator
from math import prod

from ..graph import Graph, Node, Region
from ..optimise import regions_in
from ..pauses import long_loops
from .accesses import Statement


def form_spreads(graph: Graph) -> None:
    for region in regions_in(graph.root):
        if not is_within_a_spread(region):
            adopt(region, [_spread(x) if _is_parallel(x) else x for x in region.body])


def is_within_a_spread(region: Region | None) -> bool:
    while region is not None and region.kind != "spread":
        region = region.parent
    return region is not None


def adopt(region: Region, statements: list[Statement]) -> Region:
    region.body = statements
    for x in statements:
        if isinstance(x, Node):
            x.region = region
        else:
            x.parent = region
    return region


def placed(node: Node, region: Region) -> Node:
    node.region = region
    region.body.append(node)
    return node


def new_spread(shape: tuple[int, ...], statements: list[Statement]) -> Region:
    return adopt(Region("spread", trips=prod(shape), shape=shape), statements)


def nest_of(loop: Region) -> list[Region]:
    """Loops that hold one parallel loop and otherwise only compute values, and the last of them."""
    inner = [x for x in loop.body if isinstance(x, Region)]
    writes = any(isinstance(x, Node) and x.op in ("store", "output") for x in loop.body)
    if len(inner) == 1 and inner[0].is_parallel and not writes:
        return [loop, *nest_of(inner[0])]
    return [loop]


def _is_parallel(x: Statement) -> bool:
    """One that must be able to stop within a pass stays a plain loop."""
    if isinstance(x, Node) or not x.is_parallel:
        return False
    return not any(long_loops(y) for y in nest_of(x)[-1].body if isinstance(y, Region))


def _spread(loop: Statement) -> Region:
    assert isinstance(loop, Region)
    nest, statements = nest_of(loop), []
    indices = [x.index for x in nest if x.index]
    counters = {x.detail for x in indices}
    for axis, index in enumerate(indices):
        index.op, index.detail = "index", axis
    for x in (x for each in nest for x in each.body if x not in nest and x not in indices):
        if isinstance(x, Region) or not (
            x.op == "leave_unless" or (x.op == "assign" and x.detail in counters)
        ):
            statements.append(x)
    return new_spread(tuple(x.trips or 0 for x in nest), [*indices, *statements])


def hot_regions(region: Region, in_a_long_loop: bool = False) -> Iterator[Region]:
    """The regions in which a point spends its time: long loops, without their rare branches."""
    in_a_long_loop |= region.kind == "loop" and long_loops(region)[:1] == [region]
    yield from [region] * in_a_long_loop
    for x in region.body:
        if isinstance(x, Node) or x.is_parallel or x.kind == "spread":
            continue
        if not (x.rare and in_a_long_loop):
            yield from hot_regions(x, in_a_long_loop)
