"""Write a graph as C for a device, with a group of threads for each point.

Every thread runs the point's scalar statements, so all take the same way through its loops and
branches. They share out the passes of each spread, and meet at a barrier wherever one may touch
what another has touched. No result depends on `GROUP`, the number of threads that it is built for.

An array lives in the first of these places that suits it and has room:

registers      if each element is used by one thread alone, and never across a stop
shared memory  if the steps use it. It is copied to `work` when the point stops
work           after the arrays that are common to all points, which a launch of one group with
               `resumes` at -1 has filled
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .c import ARGUMENTS, Source, Writer, stored_type
from .graph import Graph, Node, Region, Storage
from .memory import aligned, allocated, bytes_of, lifetimes, packed
from .optimise import nodes_in, regions_in
from .pauses import long_loops
from .spreads.accesses import (
    MEMORY_OPS,
    Access,
    Statement,
    access_of,
    is_spread,
    nodes_of,
    path_to,
    strides_of,
    uses_of_memory,
)
from .spreads.choice import heat, needs_rolling, threads_for, threads_when_rolled, work
from .spreads.common import fill_once
from .spreads.forming import form_spreads, is_within_a_spread
from .spreads.fusing import fuse
from .spreads.rolling import roll

_SHARED_BYTES = 2**15 - 64  # OpenCL promises 32 KiB, and drivers keep a few bytes
_MOST_IN_REGISTERS = 64  # elements of a thread at one time; float64 takes two registers for each
_SHORT_LOOP = 24  # statements. Unrolled, such a loop's loads wait for memory together
_HEAD = """
#define PASSES (({group} + GROUP - 1) / GROUP)
#define EACH(count) ROLLED for (i32 i = thread, pass = 0; i < (count); i += GROUP, pass++)
#define POOL(type, offset) ((LOCAL type *)((LOCAL char *)pool + (offset)))
#define ARRAY(type, base, offset) ((GLOBAL type *)(base + (offset)))
GROUP_KERNEL points({arguments}) {{
SHARED u64 pool[{words} + 1];
const i32 point = GROUP_NUMBER, thread = THREAD_IN_GROUP;
if (point >= count) return;
GLOBAL const i64 *rules = (GLOBAL const i64 *)inputs + 1;
i32 stage = resumes > 0 ? stages[point] : 0, progress = 0;
if (stage < 0) return;
GLOBAL char *own = work + {common} + (i64)point * {own};
EACH({words}) pool[i] = stage ? ARRAY(u64, own, 0)[i] : 0;
BARRIER;"""


def source_of(graph: Graph) -> Source:
    """With a thread or a group of them to a point, whichever suits the graph."""
    if needs_rolling(graph):
        alone, unrolled_work = Writer(graph).source(), work(graph, 1)
        roll(graph)
        if (group := threads_when_rolled(graph, unrolled_work)) == 1:
            return alone
    elif (group := threads_for(graph)) == 1:
        return Writer(graph).source()
    form_spreads(graph)
    common = fill_once(graph)
    fuse(graph, whole=common)
    return _GroupWriter(graph, group, common).source()


class _Touch(NamedTuple):
    """An access, in bytes of one kind of memory."""

    memory: str
    dtype: np.dtype
    access: Access

    def races(self, other: "_Touch") -> bool:
        is_one_thread = self.dtype == other.dtype and self.access.is_in_step(other.access)
        return self.memory == other.memory and self.access.clashes(other.access) > is_one_thread


class _GroupWriter(Writer):
    def __init__(self, graph: Graph, group: int, common: set[Storage]) -> None:
        self._group, self._common = group, common
        self._arrays: dict[Storage, tuple[str, int]] = {}  # the kind of memory, and the offset
        self._private: dict[Storage, str] = {}
        self._first_uses: defaultdict[Statement, list[Storage]] = defaultdict(list)
        self._touched: set[_Touch] = set()  # since the last barrier
        self._on_leaving: set[_Touch] = set()
        self._is_alone = False  # the statements being written are run by one thread
        self._reads = Counter(x.detail for x in nodes_in(graph.root) if x.op == "read")
        super().__init__(graph)

    def source(self) -> Source:
        own, common = aligned(self._work_bytes), self._common_bytes
        return super().source()._replace(work_bytes=own, group=self._group, common_bytes=common)

    def _allocate(self, graph: Graph) -> None:
        lives, uses = lifetimes(graph), uses_of_memory(graph)
        self._common_bytes = 0
        for storage in [x for x in uses if x in self._common]:
            self._arrays[storage] = "work", self._common_bytes
            self._common_bytes += aligned(bytes_of(storage))
            del uses[storage]
        accesses = heat(graph)
        hot = sorted((x for x in uses if accesses[x]), key=lambda x: -accesses[x] / x.size)
        firsts = {x: first for x in hot if (first := self._first_private_use(uses[x]))}
        for storage in packed(firsts, lives, lambda x: 1, _MOST_IN_REGISTERS):
            self._private[storage] = f"a{len(self._private)}"
            self._first_uses[firsts[storage]].append(storage)
        rest = (x for x in hot if x not in self._private)
        shared = packed(rest, lives, lambda x: aligned(bytes_of(x)), _SHARED_BYTES)
        self._words = max((at + aligned(bytes_of(x)) for x, at in shared.items()), default=0) // 8
        self._arrays |= {x: ("pool", at) for x, at in shared.items()}
        others = [x for x in uses if x not in shared and x not in self._private]
        offsets, size = allocated(graph, bytes_of, among=others)
        self._arrays |= {x: ("own", 8 * self._words + at) for x, at in offsets.items()}
        self._work_bytes = 8 * self._words + size

    def _first_private_use(self, uses: Sequence[Node]) -> Statement | None:
        """The statement before which it can be declared, if it can live in registers."""
        accesses = ((x.op, access_of(x)) for x in uses)
        if any(op == "fill" or x.low or not x.is_own or x.high > self._group for op, x in accesses):
            return None
        paths = zip(path_to(uses[0]), path_to(uses[-1]), strict=False)
        first, last = next((a, b) for a, b in paths if a is not b or is_spread(a))
        region = first.region if isinstance(first, Node) else first.parent
        assert region is not None
        span = region.body[region.body.index(first) : region.body.index(last) + 1]
        return None if any(isinstance(x, Region) and long_loops(x) for x in span) else first

    def _head(self) -> str:
        sizes = {"common": self._common_bytes, "own": aligned(self._work_bytes)}
        return _HEAD.format(group=self._group, arguments=ARGUMENTS, words=self._words, **sizes)

    def _end(self) -> str:
        return "if (!thread) stages[point] = -1;"

    def _place(self, key: Hashable, size: int) -> int:
        return super()._place(key, 8)  # so that each is aligned

    def _at(self, place: int, dtype: np.dtype, index: object = 0) -> str:
        return f"ARRAY({stored_type(dtype)}, own, {place})[{index}]"

    def _element(self, storage: Storage, index: str) -> str:
        if storage in self._private:
            return f"{self._private[storage]}[pass % PASSES]"
        (memory, offset), kind = self._arrays[storage], stored_type(storage.dtype)
        array = f"POOL({kind}, " if memory == "pool" else f"ARRAY({kind}, {memory}, "
        return f"{array}{offset})[{index}]"

    def _index_of(self, node: Node) -> str:
        access = access_of(node)
        return f"i + {access.low}" if access.is_own else super()._index_of(node)

    def _touches(self, statement: Statement) -> set[_Touch]:
        touches = set()
        for node in nodes_of(statement):
            if node.op in MEMORY_OPS and node.detail in self._arrays:
                (memory, offset), size = self._arrays[node.detail], node.dtype.itemsize
                low, high, *rest = access_of(node)
                access = Access(offset + low * size, offset + high * size, *map(bool, rest))
                touches.add(_Touch(memory, node.dtype, access))
        return touches

    def _meet(self) -> None:
        self._lines += ["BARRIER;"] * bool(self._touched)
        self._touched = set()

    def _statement(self, x: Statement) -> None:
        for storage in self._first_uses.get(x, ()):
            kind = stored_type(storage.dtype)
            self._lines.append(f"{kind} {self._private[storage]}[PASSES] = {{0}};")
        if self._is_alone:
            super()._statement(x)
            return
        writes = any(node.op in ("store", "fill", "output") for node in nodes_of(x))
        if isinstance(x, Region) and writes and not is_spread(x) and not self._suits_one(x):
            self._together(x)
            return
        touches = self._touches(x)
        if any(new.races(old) for new in touches for old in self._touched):
            self._meet()
        self._touched |= touches
        if isinstance(x, Node) and x.op == "leave_unless":
            self._on_leaving |= self._touched
        if is_spread(x) or (isinstance(x, Node) and x.op == "fill"):
            opening = f"EACH({x.trips if isinstance(x, Region) else x.detail.size}) {{"
        else:
            opening = "if (!thread) {" * writes
        self._lines += [opening] * bool(opening)
        self._is_alone = True  # or else it writes nothing, and needs no barrier
        if is_spread(x):
            self._statements(x.body)
        else:
            super()._statement(x)
        self._is_alone = False
        self._lines += ["}"] * bool(opening)

    def _suits_one(self, region: Region) -> bool:
        """Whether it has no work to share out, and its results all go to memory."""
        nodes = list(nodes_in(region))
        reads = Counter(x.detail for x in nodes if x.op == "read")
        return (
            not long_loops(region)
            and not any(map(is_spread, regions_in(region)))
            and all(x.op not in ("fill", "progress") for x in nodes)
            and all(reads[x.detail] == self._reads[x.detail] for x in nodes if x.op == "assign")
        )

    def _together(self, region: Region) -> None:
        if region.kind == "loop":
            self._meet()
        before, outer = set(self._touched), self._on_leaving
        self._on_leaving = set()
        self._region(region)
        self._touched = self._on_leaving if region.kind == "loop" else self._touched | before
        self._on_leaving = outer

    def _body(self, region: Region) -> None:
        super()._body(region)
        if region.kind == "loop" and not self._is_alone:
            self._meet()

    def _unrolling(self, loop: Region) -> int:
        is_short = len(loop.body) <= _SHORT_LOOP and loop.index is not None
        return 8 if is_short and is_within_a_spread(loop) else 1

    def _stop(self, saving: str) -> str:
        copy = "EACH(sizeof pool / 8 - 1) ARRAY(u64, own, 0)[i] = pool[i];"
        return f"BARRIER;\n{copy}\nif (!thread) {{\n{saving}\n}}"

    def _index(self, node: Node) -> str:
        shape = node.region.shape
        return f"(u32)i / {strides_of(shape)[node.detail]} % {shape[node.detail]}"

    def _fill(self, node: Node, value: str) -> str:
        return f"{self._element(node.detail, 'i')} = {value};"

    def _prepares(self, node: Node) -> str:
        return "resumes < 0"

    def _prepared(self, node: Node) -> str:
        return "if (resumes < 0) return;"
