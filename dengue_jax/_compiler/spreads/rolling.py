"""Roll unrolled code back into spreads, with a pass for each operation of a pack.

Every operation keeps its operands, so no result changes by a bit. A pack's results go to an array
of its own, and `fusing` then keeps in registers those that only the same pass reads.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import groupby, pairwise
from typing import Any, cast

import numpy as np

from ..graph import BOOL, INT, Graph, LookupTable, Node, Region, Register, Storage
from ..optimise import nodes_in
from .accesses import Statement
from .forming import form_spreads, is_within_a_spread, new_spread, placed
from .packing import NARROWEST, packs

Column = Sequence[Node]  # a value for each pass
Elements = tuple[Storage, Sequence[int]]  # an element for each pass


def roll(graph: Graph) -> None:
    form_spreads(graph)
    for node in nodes_in(graph.root):
        variable = node.detail
        if isinstance(variable, Register) and variable.array and variable.array.size >= NARROWEST:
            index, always = graph.constant(variable.element, INT), graph.constant(True, BOOL)
            node.args = (index, *node.args, always) if node.args else (index,)
            node.op, node.detail = "load" if node.op == "read" else "store", variable.array
    _Roller(graph).rewrite(graph.root)


class _Roller:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._places: dict[Node, tuple[Storage, int]] = {}
        self._gathered: dict[Hashable, Storage] = {}

    def rewrite(self, region: Region) -> None:
        statements, region.body = region.body, []
        for leaves, each in groupby(statements, lambda x: getattr(x, "op", "") == "leave_unless"):
            run, stays = list(each), leaves or is_within_a_spread(region)
            for pack in ([x] for x in run) if stays else packs(run, self._places):
                if len(pack) > 1:
                    self._pack(region, cast(Column, pack))
                else:
                    self._single(region, *pack)

    def _single(self, region: Region, x: Statement) -> None:
        if isinstance(x, Region):
            x.guard = x.guard and self._value(region, [x.guard])
            self.rewrite(x)
        else:
            x.args = tuple(self._value(region, [arg]) for arg in x.args)
        region.body.append(x)

    def _pack(self, region: Region, nodes: Column) -> None:
        first, columns = nodes[0], list(zip(*(x.args for x in nodes), strict=False))
        if first.op == "store":
            self._copy(region, first.detail, {int(x.args[0].detail): x.args[1] for x in nodes})
            return
        spread = self._spread(region, len(nodes))
        if first.op == "load":
            value = self._load(spread, (first.detail, [int(x.detail) for x in columns[0]]))
        else:
            args = [self._value(spread, x) for x in columns]
            value = self._add(spread, first.op, first.dtype, *args, detail=first.detail)
        results = Storage(first.dtype, len(nodes))
        self._store(spread, (results, range(len(nodes))), value)
        self._places |= {x: (results, i) for i, x in enumerate(nodes)}
        region.body.append(spread)

    def _source(self, node: Node) -> Hashable:
        """Values of the same source make a column with no copying."""
        return self._places[node][0] if node in self._places else node.is_constant or node

    def _value(self, region: Region, column: Column) -> Node:
        """In a spread with a pass for each of `column`, or anywhere if it has only one."""
        first = column[0]
        if len(set(map(self._source, column))) > 1:
            return self._load(region, (self._gather(region, column), range(len(column))))
        if first in self._places:
            elements = [self._places[x][1] for x in column]
            return self._load(region, (self._places[first][0], elements))
        if len(set(column)) == 1:
            return first
        return self._lookup(region, np.array([x.detail for x in column], first.dtype))

    def _gather(self, spread: Region, column: Column) -> Storage:
        """Before the spread, and outside the loops in which none of the values changes."""
        self._graph.region = cast(Region, spread.parent)
        home, self._graph.region = self._graph.home_of(*column), self._graph.root
        if (key := (home, *column)) not in self._gathered:
            self._gathered[key] = Storage(column[0].dtype, len(column))
            self._copy(home, self._gathered[key], dict(enumerate(column)))
        return self._gathered[key]

    def _copy(self, region: Region, array: Storage, values: dict[int, Node]) -> None:
        by_source = defaultdict[Hashable, list[int]](list)
        for element, value in values.items():
            by_source[self._source(value)].append(element)
        for elements in by_source.values():
            if len(elements) < NARROWEST:
                for i in elements:
                    self._store(region, (array, [i]), self._value(region, [values[i]]))
                continue
            spread = self._spread(region, len(elements))
            value = self._value(spread, [values[i] for i in elements])
            self._store(spread, (array, elements), value)
            region.body.append(spread)

    def _spread(self, parent: Region, passes: int) -> Region:
        spread = new_spread((passes,), [Node(self._graph, "index", INT, (), 0)])
        spread.parent = parent
        return spread

    def _load(self, region: Region, place: Elements) -> Node:
        array, elements = place
        return self._add(region, "load", array.dtype, self._index(region, elements), detail=array)

    def _store(self, region: Region, place: Elements, value: Node) -> None:
        (array, elements), always = place, self._graph.constant(True, BOOL)
        index = self._index(region, elements)
        self._add(region, "store", array.dtype, index, value, always, detail=array)

    def _index(self, region: Region, elements: Sequence[int]) -> Node:
        """Linear where it can be, since `accesses` then knows which thread touches what."""
        start = self._graph.constant(elements[0], INT)
        strides = {b - a for a, b in pairwise(elements)}
        if strides <= {0}:
            return start
        if len(strides) > 1:
            return self._lookup(region, np.array(elements, INT))
        index, (stride,) = cast(Node, region.body[0]), strides
        if stride != 1:
            index = self._add(region, "mul", INT, index, index.like(stride))
        return self._add(region, "add", INT, index, start) if elements[0] else index

    def _lookup(self, spread: Region, numbers: np.ndarray) -> Node:
        index, table = cast(Node, spread.body[0]), LookupTable(numbers.tobytes())
        return self._add(spread, "lookup", numbers.dtype, index, detail=table)

    def _add(
        self, region: Region, op: str, dtype: np.dtype, *args: Node, detail: Any = None
    ) -> Node:
        return placed(Node(self._graph, op, dtype, args, detail), region)
