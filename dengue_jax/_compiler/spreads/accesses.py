"""Which elements of memory a statement may touch, from the linear form of its indices."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import prod
from typing import NamedTuple, TypeGuard

from ..graph import INT, Graph, Node, Region, Register, Storage
from ..optimise import nodes_in, regions_in

Statement = Node | Region
Linear = dict[Node | None, int]  # the multiple of each node, and of None for the constant

MEMORY_OPS = ("load", "store", "fill")


def linear(node: Node, *, loosely: bool = False) -> Linear:
    """`loosely` allows an index past the end, where the graph says that any element will do."""
    form: Linear = defaultdict(int, {None: 0})
    pending = [(node, 1)]
    while pending:
        x, times = pending.pop()
        if x.is_constant:
            form[None] += times * int(x.detail)
        elif x.op in ("add", "sub") and x.dtype == INT:
            pending += [(x.args[0], times), (x.args[1], times if x.op == "add" else -times)]
        elif x.op == "mul" and x.dtype == INT and any(arg.is_constant for arg in x.args):
            other, factor = sorted(x.args, key=lambda arg: arg.is_constant)
            pending.append((other, times * int(factor.detail)))
        elif x.op == "either" and loosely:
            pending.append((x.args[1], times))
        else:
            form[x] += times
    return {x: times for x, times in form.items() if times or x is None}


def strides_of(shape: tuple[int, ...]) -> list[int]:
    return [prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Access(NamedTuple):
    """To some of the elements `low` ... `high - 1`."""

    low: int
    high: int
    writes: bool
    is_own: bool = False  # pass number `i` of a spread touches the element `low + i` alone

    def clashes(self, other: "Access") -> bool:
        return (self.writes or other.writes) and self.low < other.high and other.low < self.high

    def is_in_step(self, other: "Access") -> bool:
        """Whether any element that both touch is touched in passes of the same number."""
        return self.is_own and other.is_own and self.low == other.low


def access_of(node: Node) -> Access:
    size, writes = node.detail.size, node.op != "load"
    if node.op == "fill":
        return Access(0, size, True, True)
    form = linear(node.args[0])
    low, high = extent(form) or (0, size)
    return Access(max(low, 0), min(high, size), writes, _is_flat_index(form))


def extent(form: Linear) -> tuple[int, int] | None:
    """Its least value and one past its greatest, if they are known."""
    low = high = form[None]
    for x, times in form.items():
        if (length := 1 if x is None else _length(x)) is None:
            return None
        low, high = low + min(times, 0) * (length - 1), high + max(times, 0) * (length - 1)
    return low, high + 1


def _length(index: Node) -> int | None:
    """Of the range from 0 that it stays in."""
    if index.op == "index":
        return index.region.shape[index.detail]
    if index.op == "either":
        return index.detail
    return index.region.trips if index.region.index is index else None


def _is_flat_index(form: Linear) -> bool:
    indices = [x for x in form if x is not None and x.op == "index"]
    if not indices or len(indices) < len(form) - 1:
        return False
    strides = strides_of(indices[0].region.shape)
    return {x.detail: form[x] for x in indices} == dict(enumerate(strides))


def move(node: Node, storage: Storage, shift: int) -> None:
    """Let a load or store touch `storage`, so many elements further on."""
    node.detail = storage
    if shift:
        index, *rest = node.args
        if index.is_constant:
            index = index.like(index.detail + shift)
        else:
            index = Node(node.graph, "add", INT, (index, index.like(shift)), None)
            index.region = node.region
            node.region.body.insert(node.region.body.index(node), index)
        node.args = (index, *rest)


def nodes_of(statement: Statement) -> Iterable[Node]:
    return [statement] if isinstance(statement, Node) else nodes_in(statement)


def path_to(statement: Statement) -> list[Statement]:
    """From the root down to it."""
    outer = statement.region if isinstance(statement, Node) else statement.parent
    return [*(path_to(outer) if outer else ()), statement]


def uses_of_memory(graph: Graph) -> defaultdict[Storage, list[Node]]:
    """In the order of the statements."""
    uses = defaultdict[Storage, list[Node]](list)
    for node in nodes_in(graph.root):
        if node.op in MEMORY_OPS:
            uses[node.detail].append(node)
    return uses


def is_spread(x: Statement) -> TypeGuard[Region]:
    return isinstance(x, Region) and x.kind == "spread"


class Effects:
    """What some statements need and change."""

    def __init__(self, statement: Statement | None = None) -> None:
        self.values: set[Node] = set()
        self.places: defaultdict[Storage | Register, set[Access]] = defaultdict(set)
        if isinstance(statement, Region):
            self.values |= {x.guard for x in regions_in(statement) if x.guard is not None}
        for node in nodes_of(statement) if statement is not None else ():
            self.values.update(node.args)
            if node.op in MEMORY_OPS:
                self.places[node.detail].add(access_of(node))
            elif node.op in ("read", "assign"):
                self.places[node.detail].add(Access(0, 1, node.op == "assign"))

    def add(self, other: "Effects") -> None:
        self.values |= other.values
        for place, accesses in other.places.items():
            self.places[place] |= accesses

    def clashes(self, other: "Effects") -> Iterator[tuple[Access, Access]]:
        for place in self.places.keys() & other.places.keys():
            for mine in self.places[place]:
                yield from ((mine, x) for x in other.places[place] if mine.clashes(x))
