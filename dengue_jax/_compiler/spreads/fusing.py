"""Join spreads over the same elements, so that values pass in registers and not through memory.

A solver works on one flat vector and a model on its compartments. So a spread over the vector is
first cut where compartments end, each piece then joins the compartment's own arithmetic, and at
last the vector itself falls apart into an array for each.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

from ..graph import INT, Graph, Node, Region, Register, Storage
from ..optimise import nodes_in, prune, regions_in
from .accesses import (
    MEMORY_OPS,
    Effects,
    Statement,
    access_of,
    is_spread,
    linear,
    move,
    strides_of,
    uses_of_memory,
)
from .copies import drop_copies
from .forming import adopt, hot_regions, is_within_a_spread, new_spread, placed

_SHORTEST_PIECE = 8
_MOST_PIECES = 64
_LARGEST_JOINED = 500  # operations in a pass; more would spill what joining has saved
_FURTHEST_MOVE = 500  # statements, which keeps the search linear
_IN_PLACE = ("store", "fill", "output", "read", "assign", "leave_unless")


def fuse(graph: Graph, whole: Collection[Storage] = ()) -> None:
    """The arrays in `whole` stay in one piece."""
    hot, ends = list(hot_regions(graph.root)), defaultdict[Storage, set[int]](set)
    for region in hot * 2:  # a loop's start reads what its end has written
        adopt(region, [y for x in region.body for y in _cut(graph, x, ends)])
    for region in list(regions_in(graph.root)):
        if not is_within_a_spread(region):
            _join_all(graph, region)
    _take_apart(graph, whole)
    prune(graph)
    drop_copies(graph, whole)
    prune(graph)


def _is_plain(x: Statement) -> bool:
    """A spread with no loop inside."""
    return is_spread(x) and all(y.kind != "loop" for y in regions_in(x))


def _cut(graph: Graph, x: Statement, ends: defaultdict[Storage, set[int]]) -> Sequence[Statement]:
    """`ends` has the places in each array at which spreads have begun or ended writing."""
    if isinstance(x, Node) or not _is_plain(x):
        return [x]
    own = [(y.detail, access_of(y)) for y in nodes_in(x) if y.op in MEMORY_OPS]
    own = [(storage, access) for storage, access in own if access.is_own]
    length, cuts = x.trips or 0, [0]
    wanted = {end - access.low for storage, access in own for end in ends[storage]}
    for cut in sorted(wanted) if len(x.shape) == 1 else ():
        cuts += [cut] * (cuts[-1] + _SHORTEST_PIECE <= cut <= length - _SHORTEST_PIECE)
    cuts = [*(cuts if len(cuts) <= _MOST_PIECES else [0]), length]
    for storage, access in own:
        if access.writes and length >= _SHORTEST_PIECE:
            ends[storage].update(access.low + cut for cut in cuts)
    if len(cuts) == 2:
        return [x]
    return [_Copy(graph, (stop - start,)).of(x, start) for start, stop in pairwise(cuts)]


def _join_all(graph: Graph, region: Region) -> None:
    """From the end back, so that a spread joins the one that uses its results."""
    later: list[Statement] = []  # last first
    effects: dict[Statement, Effects] = {}
    members: dict[Statement, list[Region]] = {}
    for x in reversed(region.body):
        effects[x] = Effects(x)
        if isinstance(x, Region) and _is_plain(x):
            if found := _place_for(x, later, effects, members):
                place, waiting = found
                host, between = later[place], later[place + 1 :]
                later[place:] = [*waiting, host, *(y for y in between if y not in waiting)]
                members[host].insert(0, x)
                effects[host].add(effects[x])
                continue
            members[x] = [x]
        later.append(x)
    adopt(region, [_joined(graph, members[x]) if x in members else x for x in reversed(later)])


def _place_for(
    spread: Region,
    later: list[Statement],
    effects: dict[Statement, Effects],
    members: dict[Statement, list[Region]],
) -> tuple[int, dict[Statement, None]] | None:
    """A spread that it can join, and what must then be moved after that one.

    That is the first that shares its writes, or else the nearest.
    """
    own, others, nearest = effects[spread], Effects(), None
    waiting: dict[Statement, None] = {}
    for place in range(len(later) - 1, max(len(later) - _FURTHEST_MOVE, 0) - 1, -1):
        x = later[place]
        if isinstance(x, Node) and x.op == "leave_unless":
            break
        clashes = list(effects[x].clashes(own))
        waits = not waiting.keys().isdisjoint(effects[x].values) or any(effects[x].clashes(others))
        if x in members and not waits and _fit([*members[x], spread]):
            if clashes and all(a.is_in_step(b) for a, b in clashes):
                return place, dict.fromkeys(reversed(waiting))
            if not clashes and not nearest:
                nearest = place, dict.fromkeys(reversed(waiting))
        if waits or clashes:
            waiting[x] = None
            others.add(effects[x])
    return nearest


def _fit(spreads: Sequence[Region]) -> bool:
    shapes = {x.shape for x in spreads if len(x.shape) > 1}
    is_short = sum(len(x.body) for x in spreads) <= 2 * _LARGEST_JOINED  # half of it is shared
    return len({x.trips for x in spreads}) == 1 and len(shapes) <= 1 and is_short


def _joined(graph: Graph, spreads: Sequence[Region]) -> Region:
    if len(spreads) == 1:
        return spreads[0]
    copy = _Copy(graph, max((x.shape for x in spreads), key=len))
    for x in spreads:
        copy.of(x)
    return copy.spread


class _Copy:
    """A new spread, in which nothing is computed twice, nor loaded if it has just been stored."""

    def __init__(self, graph: Graph, shape: tuple[int, ...]) -> None:
        self._graph = graph
        self._indices = [Node(graph, "index", INT, (), axis) for axis in range(len(shape))]
        self.spread = new_spread(shape, list(self._indices))
        self._known: dict[Hashable, Node] = {}
        self._held: defaultdict[Storage, dict[Hashable, Node]] = defaultdict(dict)
        self._new: dict[Node | Register, Node | Register] = {}

    def of(self, source: Region, start: int = 0) -> Region:
        """Add the passes of `source` from number `start` on."""
        indices = self._indices
        if len(source.shape) == 1:
            flat = self._graph.constant(start, INT)
            for index, stride in zip(indices, strides_of(self.spread.shape), strict=True):
                term = self._shared("mul", index, index.like(stride)) if stride > 1 else index
                flat = term if flat.holds(0) else self._shared("add", flat, term)
            indices = [flat]
        self._new = {x: indices[x.detail] for x in nodes_in(source) if x.op == "index"}
        self._add(source, self.spread)
        return self.spread

    def _shared(self, op: str, *args: Node) -> Node:
        return self._once(Node(self._graph, op, INT, args, None))

    def _once(self, node: Node) -> Node:
        key = node.op, node.dtype, node.detail, *node.args
        if key not in self._known:
            self._known[key] = placed(node, self.spread)
        return self._known[key]

    def _mapped(self, node: Node) -> Node:
        return self._new.get(node, node)  # type: ignore[return-value]

    def _add(self, source: Region, target: Region) -> None:
        for x in source.body:
            if isinstance(x, Region):
                guard = x.guard and self._mapped(x.guard)
                target.body.append(inner := replace(x, parent=target, guard=guard, body=[]))
                self._add(x, inner)
            elif x not in self._new:
                self._new[x] = self._node(x, target)

    def _node(self, old: Node, target: Region) -> Node:
        detail = old.detail
        if isinstance(detail, Register):
            detail = self._new.setdefault(detail, replace(detail))
        node = Node(self._graph, old.op, old.dtype, tuple(map(self._mapped, old.args)), detail)
        is_always = target is self.spread
        if node.op not in ("load", "store"):
            is_pure = is_always and node.op not in _IN_PLACE
            return self._once(node) if is_pure else placed(node, target)
        held, place = self._held[detail], frozenset(linear(node.args[0]).items())
        if node.op == "store":
            if not access_of(node).is_own:
                held.clear()
            held.pop(place, None)
            held.update({place: node.args[1]} if is_always and node.args[2].holds(True) else {})
        elif place in held:
            return held[place]
        elif is_always:
            held[place] = node
        return placed(node, target)


def _take_apart(graph: Graph, whole: Collection[Storage]) -> None:
    """Give each range of an array that is always touched by itself an array of its own."""
    for storage, nodes in uses_of_memory(graph).items():
        accesses = [] if storage in whole else [(access_of(x), x) for x in nodes]
        parts: list[tuple[int, Storage]] = []
        for access, node in sorted(accesses, key=lambda x: x[0].low):
            if not parts or access.low >= parts[-1][0] + parts[-1][1].size:
                part = Storage(storage.dtype, 0, storage.is_uniform, home=storage.home)
                parts.append((access.low, part))
            start, part = parts[-1]
            part.size = max(part.size, access.high - start, 1)
            move(node, part, -start)
