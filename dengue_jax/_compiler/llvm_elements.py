"""Write a graph as LLVM assembly for one point at a time, whose elements fill the lanes.

With a point to each lane, a large model needs eight times the cache, and eight points to fill a
vector. Here the lanes take a tile of each spread: whole rows of its last axes, and several of the
axis before. Indices are linear in the tile's, so each access has a pattern that is known while
compiling, and is a plain load or a shuffle of one. The last tile overlaps the one before it.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import prod

import numpy as np

from .graph import BOOL, INT, Graph, Node, Region, Register, Storage
from .llvm import Emitter
from .llvm_text import in_memory, scalar_type
from .optimise import nodes_in, regions_in
from .spreads.accesses import Linear, extent, linear

_MARGIN = 4096  # bytes on each side of the scratch memory, which loads may overrun and not use
_MOST_VECTORS = 4  # in a tile. A sum wants so many, to hide the wait for each addition
_WIDEST_WINDOW = 8  # vectors that are loaded to be shuffled into one


class ElementEmitter(Emitter):
    """`lanes` is the width of the processor's vectors."""

    def __init__(self, graph: Graph, operands: int, lanes: int, triple: str) -> None:
        self._vector_lanes = lanes
        self._varying: set[Node | Register] = set()  # between the lanes of the current tile
        self._firsts: dict[Node, str] = {}  # each index in the tile's first lane
        self._steps: dict[Node, np.ndarray] = {}  # and what each lane adds to that
        self._tile_lanes, self._unseen = 1, ""
        super().__init__(graph, operands, 1, triple, _MARGIN)

    @contextmanager
    def _with_width(self, width: int) -> Iterator[None]:
        before, self.width = self.width, width
        yield
        self.width = before

    def _is_uniform(self, node: Node) -> bool:
        return node not in self._varying

    def _name(self, node: Node) -> str:
        name = super()._name(node)
        if self.width == 1 or node.is_constant or node in self._varying:
            return name
        return self._shuffled(node.dtype, name, 1, [0] * self.width)

    def _node(self, node: Node) -> str:
        varies = node in self._varying or (node.op == "assign" and node.detail in self._varying)
        with self._with_width(self._tile_lanes if varies else 1):
            return super()._node(node)

    def _shuffled(
        self, dtype: np.dtype, name: str, width: int, order: Iterable[int], other: str = "poison"
    ) -> str:
        """A lane whose place in `order` is negative holds nothing."""
        kind, places = f"<{width} x {scalar_type(dtype)}>", list(order)
        mask = ", ".join(f"i32 {i if i >= 0 else 'poison'}" for i in places)
        return self._let(
            f"shufflevector {kind} {name}, {kind} {other}, <{len(places)} x i32> <{mask}>"
        )

    def _stepped(self, first: str, steps: Iterable[int]) -> str:
        one = self._let(f"insertelement <1 x i64> poison, i64 {first}, i32 0")
        firsts, added = self._shuffled(INT, one, 1, [0] * self.width), map("i64 {}".format, steps)
        return self._let(f"add {self._vector(INT)} {firsts}, <{', '.join(added)}>")

    def _spread(self, spread: Region) -> None:
        tile, self._varying = _tile_of(spread, self._vector_lanes)
        indices = [x for x in spread.body if isinstance(x, Node) and x.op == "index"]
        steps = np.indices(tile).reshape(len(tile), -1)
        nodes = list(nodes_in(spread))
        loaded, stored = ({x.detail for x in nodes if x.op == op} for op in ("load", "store"))
        self._tile_lanes = prod(tile)
        with ExitStack() as loops, self._with_width(self._tile_lanes):
            for index in indices:
                length, size = spread.shape[index.detail], tile[index.detail]
                first = "0" if size == length else loops.enter_context(self._counted(length, size))
                self._steps[index] = steps[index.detail]
                if length % size:
                    wanted, last = first, length - size
                    first = self._call("i64", "llvm.smin.i64", ("i64", wanted), ("i64", str(last)))
                    if loaded & stored:  # what the last tile has in common with the one before
                        own = self._stepped(first, self._steps[index])
                        least = self._stepped(wanted, [0] * self.width)
                        self._unseen = self._let(f"icmp sge {self._vector(INT)} {own}, {least}")
                self._firsts[index] = first
            self._statements(spread.body)
        self._varying, self._tile_lanes, self._unseen = set(), 1, ""

    def _index(self, node: Node) -> str:
        if node in self._varying:
            return self._stepped(self._firsts[node], self._steps[node])
        return self._splat(node, self._firsts[node])

    def _pattern(self, form: Linear) -> tuple[str, np.ndarray] | None:
        """An index as a scalar, and what each lane adds to it."""
        terms = [(x, times) for x, times in form.items() if x is not None]
        if any(x in self._varying and x.op != "index" for x, _ in terms):
            return None
        first, steps = str(form[None]), np.zeros(self.width, int)
        with self._with_width(1):
            for x, times in terms:
                value = self._firsts[x] if x.op == "index" else self._one(x)
                first = self._let(f"add i64 {first}, {self._let(f'mul i64 {value}, {times}')}")
                steps = steps + times * self._steps.get(x, 0)
        return first, steps

    def _fetch(self, node: Node, base: str, strides: tuple[int, int]) -> str:
        index, stored, is_scratch = node.args[0], in_memory(node.dtype), node.op == "load"
        form = linear(index)
        if is_scratch and (ends := extent(loose := linear(index, loosely=True))):
            overrun = max(-ends[0], ends[1] - node.detail.size) * stored.itemsize
            form = loose if overrun <= _MARGIN // 2 else form
        if self._is_uniform(index) or not (pattern := self._pattern(form)):
            return super()._fetch(node, base, (1, 0))
        (first, steps), lanes, values = pattern, self._vector_lanes, "poison"
        base, every = self._element(base, stored, (first, 1)), np.arange(self.width)
        if (np.diff(steps) == 1).all():
            runs = [every]
        else:
            runs = np.split(every, range(lanes, self.width, lanes))
            is_near = all(np.ptp(steps[x]) < _WIDEST_WINDOW * lanes for x in runs)
            runs = runs if is_near else list(every[:, None])
        for run in runs:
            low, size = steps[run].min(), int(np.ptp(steps[run])) + 1
            size += -size % lanes if is_scratch and size > 1 else 0
            address = self._element(base, stored, (int(low), 1))
            window = self._let(f"load <{size} x {scalar_type(stored)}>, ptr {address}, align 1")
            is_in = np.isin(every, run)
            part = self._shuffled(stored, window, size, np.where(is_in, steps - low, -1))
            values = self._shuffled(stored, values, self.width, every + self.width * is_in, part)
        return self._converted(values, stored, node.dtype)

    def _progress(self, node: Node, thousandths: Node) -> None:
        pass

    def _strides(self, storage: Storage) -> tuple[int, int]:
        return 1, 0

    def _store(self, node: Node, index: Node, value: Node, mask: Node) -> None:
        if self.width == 1:
            super()._store(node, index, value, mask)
        else:
            wanted = "" if mask.holds(True) else self._name(mask)
            self._write(self._address(node.detail), index, value, wanted)

    def _output(self, node: Node, place: Node, value: Node) -> None:
        if self.width == 1:
            super()._output(node, place, value)
        else:
            self._write(self._word(3 * node.detail, "ptr"), place, value, "")

    def _write(self, base: str, index: Node, value: Node, wanted: str) -> None:
        stored, (kind, name), masks = (
            in_memory(value.dtype),
            self._storable(value),
            self._vector(BOOL),
        )
        if wanted and self._unseen:
            wanted = self._let(f"and {masks} {wanted}, {self._unseen}")
        wanted, pattern = wanted or self._unseen, self._pattern(linear(index))
        if pattern is None or (np.diff(pattern[1]) != 1).any():
            self._scatter(base, stored, index, (1, 0), name, wanted or "splat (i1 1)")
            return
        address = self._element(base, stored, (pattern[0], 1))
        if wanted:
            old = self._let(f"load {kind}, ptr {address}, align 1")
            name = self._let(f"select {masks} {wanted}, {kind} {name}, {kind} {old}")
        self._lines.append(f"store {kind} {name}, ptr {address}, align 1")

    def _input(self, node: Node, element: Node) -> str:
        if self.width == 1:
            return super()._input(node, element)
        number, size = node.detail
        with self._with_width(1):
            (row,) = self._lanes(INT, self._row("%rules", self._operand(number)))
        table = self._word(3 * number, "ptr")
        return self._fetch(node, self._element(table, node.dtype, (row, size)), (1, 0))

    def _fill(self, node: Node, value: Node) -> None:
        width = 64 // node.dtype.itemsize  # an array's room is whole cache lines
        with self._with_width(width):
            typed = " ".join(self._storable(value))
        with self._counted(node.detail.size, width) as i:
            address = self._element(self._address(node.detail), node.dtype, (i, 1))
            self._lines.append(f"store {typed}, ptr {address}, align 1")


def _tile_of(spread: Region, lanes: int) -> tuple[tuple[int, ...], set[Node | Register]]:
    """The one that takes the fewest vectors, and what varies within it."""
    shape, nodes = spread.shape, list(nodes_in(spread))
    has_loops = any(x.kind == "loop" for x in regions_in(spread))
    options: list[tuple[tuple[float, ...], tuple[int, ...]]] = []
    for axis, length in enumerate(shape):
        row = prod(shape[axis + 1 :])
        for size in range(1, min(length, _MOST_VECTORS * lanes // row) + 1):
            tiles, vectors = prod(shape[:axis]) * -(-length // size), -(-size * row // lanes)
            cost = tiles * (vectors + _MOST_VECTORS * has_loops / 2 + (size * row % lanes > 0) / 4)
            options.append(((cost, vectors), (*[1] * axis, size, *shape[axis + 1 :])))
    for _, tile in sorted(options):
        varying = _varying(nodes, tile)
        if all(x.op != "leave_unless" or x not in varying for x in nodes):
            return tile, varying
    return (1,) * len(shape), set()


def _varying(nodes: list[Node], tile: tuple[int, ...]) -> set[Node | Register]:
    found: set[Node | Register] = {x for x in nodes if x.op == "index" and tile[x.detail] > 1}
    known = 0
    while known < len(found):
        known = len(found)
        for x in nodes:
            if not found.isdisjoint(x.args) or (x.op == "read" and x.detail in found):
                found |= {x, x.detail} if x.op == "assign" else {x}
    return found
