"""Find the values that a point's loops carry along but only their rare branches touch.

A card has 255 registers for a thread. Kept in memory, such values leave them to the step.
"""

from collections import defaultdict
from collections.abc import Iterator

from .graph import Graph, Node, Region, Register
from .optimise import nodes_in, regions_in
from .pauses import Held, held_at_loops, long_loops

Uses = defaultdict[Held, list[Node]]


def cold_values(graph: Graph) -> set[Held]:
    hot: set[Held] = set()
    for loop in long_loops(graph.root):
        if loop.trips is None or long_loops(loop) == [loop]:  # not one that just repeats a solve
            hot.update(_touched(loop))
    return {x for held in held_at_loops(graph).values() for x in held} - hot


def _touched(region: Region) -> Iterator[Held]:
    for x in region.body:
        if isinstance(x, Node):
            yield from (x, *_operands(x))
        else:
            yield from [x.guard] if x.guard else ()
            yield from () if x.rare else _touched(x)


def assign_in_place(graph: Graph) -> None:
    """Let a branch set a loop's own variable, where each pass would copy it there and back.

    It is for graphs without lanes, in which nothing else keeps a finished point's values.
    """
    uses: Uses = defaultdict(list)
    for node in nodes_in(graph.root):
        for held in _operands(node):
            uses[held].append(node)
    guards = {region.guard for region in regions_in(graph.root)}
    for loop in long_loops(graph.root):
        dropped: set[Node] = set()
        for back in [x for x in loop.body if isinstance(x, Node) and x.op == "assign"]:
            dropped |= _merge(loop, back, uses, guards)
        loop.body = [x for x in loop.body if x not in dropped]


def _merge(loop: Region, back: Node, uses: Uses, guards: set[Node | None]) -> set[Node]:
    """For `own = read carried; set branch's = own; ...; set carried = read branch's`.

    Returns the statements of `loop` that are no longer needed there.
    """
    carried, (result,) = back.detail, back.args
    if result.op != "read" or result.region is not loop or result.detail is carried:
        return set()
    there, *others = uses[result.detail]
    if there.region is not loop or [x for x in uses[carried] if x.region is loop] != [
        *there.args,
        back,
    ]:
        return set()
    for node in others:
        node.detail = carried
    (own,), dropped = there.args, {there, back}
    if uses[result] == [back] and result not in guards:
        dropped.add(result)
    writers = [x for x in others if x.op == "assign"]
    places = {_statement_of(loop, x) for x in [*uses[own], *writers] if x is not there}
    if len(places) == 1 and own not in guards:
        (branch,) = places
        if isinstance(branch, Region) and branch.kind == "when":
            own.region, branch.body = branch, [own, *branch.body]
            dropped.add(own)
    return dropped


def _statement_of(loop: Region, node: Node) -> Node | Region:
    """The statement of `loop` that is `node`, or holds it."""
    statement: Node | Region = node
    region: Region | None = node.region
    while region is not None and region is not loop:
        statement, region = region, region.parent
    return statement


def _operands(node: Node) -> tuple[Held, ...]:
    return (*node.args, node.detail) if isinstance(node.detail, Register) else node.args
