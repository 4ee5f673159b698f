"""Write a graph as C for a device, with one thread for each point.

A point runs until it ends or has spent `budget` operations. It then saves what it holds, and the
next launch takes it up at the same loop, so the result does not depend on where it stopped.

One text serves every dialect, behind a few definitions. The kernel's arguments:

inputs    two counters, then the index rules (see `lowering`), then the arguments' tables. The
          counters gain the points that stopped, and the thousandths of their runs that are done
tables    the constants that are looked up; they may be too large for constant memory
work      each `TILE` points have [element][point] arrays at fixed offsets, so neighbouring threads
          touch neighbouring addresses
outputs   the results' tables. The addresses in the rules are offsets in `inputs` or `outputs`
stages    for each point the number of the loop that it stopped in, or -1 once it has ended
resumes   0 in the first launch, when `stages` holds nothing yet
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from .cold import cold_values
from .graph import BOOL, Graph, LookupTable, Node, Region, Register, Storage, Subroutine
from .memory import allocated, bytes_of
from .pauses import Held, held_at_loops, long_loops, pass_cost

TILE = 64
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "shl": "<<", "shr": ">>"}
_OPERATORS |= {"and": "&", "or": "|", "xor": "^", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_WRAPPING = ("add", "sub", "mul", "shl")  # undefined in C where a signed integer overflows
_FUNCTIONS = {"abs": "fabs", "muladd": "fma"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma")
}
MOST_POINTS = 2**22  # in a launch; each adds up to 1,000 to a counter of 32 bits
ARGUMENTS = """GLOBAL char *inputs, GLOBAL const char *tables, GLOBAL char *work,
    GLOBAL char *outputs, GLOBAL i32 *stages, i32 count, i32 budget, i32 resumes"""
_ROW = """
#define ROLLED _Pragma("unroll 1")
OUT_OF_LINE i64 row(GLOBAL const i64 *rules, i32 operand, u32 point) {
i64 sum = 0;
for (i32 at = rules[3 * operand + 1]; at < rules[3 * operand + 2]; at += 3)
sum += point / (u32)rules[at] % (u32)rules[at + 1] * rules[at + 2];
return sum;
}"""
_HEAD = f"""
#define TILE {TILE}
#define AT(type, offset, i) ((GLOBAL type *)(work + (i64)(offset) * TILE))[(i) * TILE + lane]
KERNEL points({ARGUMENTS}) {{
const i32 point = THREAD, lane = point % TILE;
if (point >= count) return;
GLOBAL const i64 *rules = (GLOBAL const i64 *)inputs + 1;
i32 stage = resumes ? stages[point] : 0, progress = 0;
if (stage < 0) return;"""


class Dialect(NamedTuple):
    """What differs between the languages of devices."""

    preamble: str
    integers: tuple[str, ...]  # the signed types of 8, 16, 32 and 64 bits
    bit_cast: str  # the function that gives its argument's bits another type
    for_float64: str = ""

    def definitions(self, has_float64: bool) -> str:
        types = {"f32": "float"} | ({"f64": "double"} if has_float64 else {})
        for bits, name in zip((8, 16, 32, 64), self.integers, strict=True):
            types |= {f"i{bits}": name, f"u{bits}": f"unsigned {name.removeprefix('signed ')}"}
        lines = [self.preamble, self.for_float64 * has_float64]
        for ours, theirs in types.items():
            cast = self.bit_cast.format(name=ours, short=theirs.replace("unsigned ", "u"))
            lines += [f"typedef {theirs} {ours};", f"#define as_{ours} {cast}"]
        return "\n".join(lines)


# The graph says which products are fused, so no compiler may contract others. NVRTC is told so by
# an option.
OPENCL = Dialect(
    """#pragma OPENCL FP_CONTRACT OFF
#define KERNEL __kernel void
#define GLOBAL __global
#define OUT_OF_LINE __attribute__((noinline))
#define THREAD get_global_id(0)
#define GROUP_KERNEL __attribute__((reqd_work_group_size(GROUP, 1, 1))) KERNEL
#define GROUP_NUMBER get_group_id(0)
#define THREAD_IN_GROUP get_local_id(0)
#define SHARED __local
#define LOCAL __local
#define SYNCHRONISE barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
#define ATOMIC_ADD atomic_add""",
    ("char", "short", "int", "long"),
    "as_{short}",
    "#pragma OPENCL EXTENSION cl_khr_fp64 : enable",
)
CUDA = Dialect(
    """#define KERNEL extern "C" __global__ void
#define GLOBAL
#define OUT_OF_LINE __device__ __noinline__
#define THREAD (blockIdx.x * blockDim.x + threadIdx.x)
#define GROUP_KERNEL KERNEL __launch_bounds__(GROUP)
#define GROUP_NUMBER blockIdx.x
#define THREAD_IN_GROUP threadIdx.x
#define SHARED __shared__
#define LOCAL
#define SYNCHRONISE __syncthreads()
#define ATOMIC_ADD atomicAdd
template <class To, class From> __device__ inline To bits(From x) {
To y; memcpy(&y, &x, sizeof y); return y;
}""",
    ("signed char", "short", "int", "long long"),  # a `long` has 32 bits on Windows
    "bits<{name}>",
)


class Source(NamedTuple):
    """A kernel's text, and what it needs of a device. It is plain values, and can be kept."""

    body: str
    tables: bytes
    work_bytes: int  # for each point
    has_float64: bool
    start_cost: int  # a point's operations outside its long loops
    least_cost: int  # the most that it can spend before it is able to stop
    group: int = 1  # the threads that a point should have; see `c_groups` if there are several
    common_bytes: int = 0  # of `work`, before those of the points

    @property
    def tile(self) -> int:
        """A launch has a whole multiple of this many points."""
        return TILE if self.group == 1 else 1

    def text(self, dialect: Dialect, group: int | None = None) -> str:
        """`group` gives a point fewer threads than it should have."""
        group = group or self.group
        threads = f"#define GROUP {group}\n#define BARRIER {'SYNCHRONISE' * (group > 1)}"
        return f"{dialect.definitions(self.has_float64)}\n{threads}\n{self.body}"


def _type(dtype: np.dtype) -> str:
    return "bool" if dtype == BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


def stored_type(dtype: np.dtype) -> str:
    return "u8" if dtype == BOOL else _type(dtype)


def _literal(value: np.generic) -> str:
    dtype = value.dtype
    if dtype.kind == "f" and np.isfinite(number := float(value.item())):
        return f"({number.hex()}{'f' * (dtype.itemsize == 4)})"
    bits = f"{int(value.view(f'u{dtype.itemsize}')):#x}{'UL' if dtype.itemsize == 8 else 'U'}"
    if dtype.kind == "f":
        return f"as_{_type(dtype)}((u{8 * dtype.itemsize}){bits})"
    return f"(({_type(dtype)}){bits})"


def _saturated(x: str, old: np.dtype, new: np.dtype) -> str:
    """As in XLA. A plain cast is undefined out of range."""
    limits, zero = np.iinfo(new), _literal(new.type(0))
    low, high = (_literal(old.type(limit)) for limit in (limits.min, limits.max))
    least, most = (_literal(new.type(limit)) for limit in (limits.min, limits.max))
    inside = f"({_type(new)}){x}"
    return f"{x} != {x} ? {zero} : {x} <= {low} ? {least} : {x} >= {high} ? {most} : {inside}"


class Writer:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._table_bytes = bytearray()
        self._tables: dict[LookupTable, int] = {}
        self._helpers: dict[str, None] = {}
        self._written: set[Subroutine] = set()
        self._names: dict[Held, str] = {}
        self._numbers = count()
        self._lines: list[str] = []
        self._places: dict[Hashable, int] = {}  # in bytes a point
        self._cold: set[Held] = set()
        self._allocate(graph)
        self._held = held_at_loops(graph)
        self._stages = {loop: stage for stage, loop in enumerate(self._held, 1)}
        self._body(graph.root)

    def source(self) -> Source:
        root = self._graph.root
        text = "\n".join([*self._helpers, _ROW, self._head(), *self._lines, self._end(), "}\n"])
        least = (start := pass_cost(root)) + sum(map(pass_cost, long_loops(root)))
        sizes = self._work_bytes, self._graph.has_float64, start, least
        return Source(text, bytes(self._table_bytes), *sizes)

    def _allocate(self, graph: Graph) -> None:
        offsets, self._work_bytes = allocated(graph, bytes_of)
        self._places |= offsets.items()
        self._cold = cold_values(graph)

    def _head(self) -> str:
        return f"{_HEAD}\nwork += (i64)(point - lane) * {self._work_bytes};"

    def _end(self) -> str:
        return "stages[point] = -1;"

    def _place(self, key: Hashable, size: int) -> int:
        if key not in self._places:
            self._places[key] = self._work_bytes
            self._work_bytes += size
        return self._places[key]

    def _at(self, place: int, dtype: np.dtype, index: object = 0) -> str:
        return f"AT({stored_type(dtype)}, {place}, {index})"

    def _element(self, storage: Storage, index: str) -> str:
        return self._at(self._places[storage], storage.dtype, index)

    def _name(self, held: Held) -> str:
        if isinstance(held, Node) and held.is_constant:
            return _literal(held.detail)
        return self._names[held]

    def _declared(self, held: Held) -> str:
        if held in self._cold:
            place = self._place(held, held.dtype.itemsize)
            # Volatile, or the driver's compiler would put it back in a register.
            self._names[held] = self._at(place, held.dtype).replace("AT(", "AT(volatile ", 1)
            return self._names[held]
        self._names[held] = f"v{next(self._numbers)}"
        return f"{_type(held.dtype)} {self._names[held]}"

    def _body(self, region: Region) -> None:
        """A point that is being taken up passes over all that comes before its loop."""
        stops = [
            i for i, x in enumerate(region.body) if isinstance(x, Region) and self._stages_in(x)
        ]
        start = 0
        for stop in stops:
            passed = region.body[start:stop]
            for node in (x for x in passed if isinstance(x, Node)):
                held = node.detail if node.op == "assign" else node
                if held not in self._names and node.op not in _STATEMENTS - {"assign"}:
                    declared = self._declared(held)
                    self._lines += [] if held in self._cold else [f"{declared} = 0;"]
            self._lines.append("if (!stage) {")
            self._statements(passed)
            self._lines.append("}")
            self._statements(region.body[stop : stop + 1])
            start = stop + 1
        self._statements(region.body[start:])

    def _stages_in(self, region: Region) -> list[int]:
        """The loops of a subroutine have none."""
        return [self._stages[loop] for loop in long_loops(region) if loop in self._stages]

    def _statements(self, statements: Sequence[Node | Region]) -> None:
        for x in statements:
            self._statement(x)

    def _statement(self, x: Node | Region) -> None:
        if isinstance(x, Region):
            self._region(x)
        elif x.op in _STATEMENTS:
            self._lines.append(getattr(self, f"_{x.op}")(x, *map(self._name, x.args)))
        else:
            value = self._value(x, *map(self._name, x.args))
            self._lines.append(f"{self._names.get(x) or self._declared(x)} = {value};")

    def _region(self, region: Region) -> None:
        wanted = "1" if region.guard is None else self._name(region.guard)
        if stages := self._stages_in(region):
            wanted = f"stage ? stage >= {stages[0]} && stage <= {stages[-1]} : {wanted}"
        self._lines.append(f"if ({wanted}) {{")
        saved = self._saved(region)
        if region in self._stages:
            self._lines.append(f"if (stage == {stages[0]}) {{\nstage = 0;")
            self._lines += [*(f"{name} = {slot};" for name, slot in saved), "}"]
        loop = f"#pragma unroll {self._unrolling(region)}\nfor (;;) "
        self._lines.append(loop * (region.kind == "loop") + "{")
        self._body(region)
        if region in self._stages:
            self._lines.append(f"if ((budget -= {min(pass_cost(region), 2**30)}) <= 0) {{")
            saving = "".join(f"{slot} = {name};\n" for name, slot in saved) + (
                f"stages[point] = {stages[0]};\n"
                "ATOMIC_ADD((GLOBAL u32 *)inputs, 1U);\n"
                "ATOMIC_ADD((GLOBAL u32 *)inputs + 1, (u32)progress);"
            )
            self._lines += [self._stop(saving), "return;\n}"]
        self._lines.append("}}")

    def _unrolling(self, loop: Region) -> int:
        """What was worth unrolling has been. A driver that does the rest takes minutes over it."""
        return 1

    def _stop(self, saving: str) -> str:
        return saving

    def _index_of(self, node: Node) -> str:
        return self._name(node.args[0])

    def _saved(self, loop: Region) -> list[tuple[str, str]]:
        """Names and their slots. Loops share the slots, but only among values of one size: the
        points of a tile stop in different loops, and would otherwise write over each other."""
        pairs, used = [], Counter[int]()
        for held in (x for x in self._held.get(loop, ()) if x not in self._cold):
            size = held.dtype.itemsize
            used[size] += 1
            pairs.append(
                (self._name(held), self._at(self._place((size, used[size]), size), held.dtype))
            )
        return pairs

    def _value(self, node: Node, *args: str) -> str:
        kind = _type(node.dtype)
        if node.dtype.kind in "iu" and node.op in (*_WRAPPING, "neg"):
            args = tuple(f"({'u64' if node.dtype.itemsize == 8 else 'u32'}){x}" for x in args)
        if node.op in _OPERATORS:
            return f"({kind})({args[0]} {_OPERATORS[node.op]} {args[1]})"
        if node.op in _FUNCTIONS:
            signed = list(args)
            for position, negated in zip((0, 2), node.detail or (), strict=False):
                signed[position] = "-" * negated + signed[position]
            return f"{_FUNCTIONS[node.op]}({', '.join(signed)})"
        match node.op:
            case "neg":
                return f"({kind})(-{args[0]})"
            case "select":
                return "{} ? {} : {}".format(*args)
            case "bitcast":
                return f"as_{kind}({args[0]})"
            case "convert" if node.args[0].dtype.kind == "f" and node.dtype.kind in "iu":
                return _saturated(args[0], node.args[0].dtype, node.dtype)
            case "convert":
                return f"({kind}){args[0]}"
            case "either":
                return args[0]
            case "anchor":
                return "0"
            case "read":
                return self._name(node.detail)
            case "load":
                return self._element(node.detail, self._index_of(node))
        return getattr(self, f"_{node.op}")(node, *args)

    def _libm(self, node: Node, *args: str) -> str:
        """Out of line, or its rare slow path would take registers from the step."""
        kind, names = _type(node.dtype), [f"x{i}" for i in range(len(args))]
        helper = f"{node.detail}_of_{kind}"
        self._helpers[
            f"OUT_OF_LINE {kind} {helper}({', '.join(f'{kind} {x}' for x in names)})"
            f" {{ return {node.detail}({', '.join(names)}); }}"
        ] = None
        return f"{helper}({', '.join(args)})"

    def _invoke(self, node: Node, *args: str) -> str:
        subroutine: Subroutine = node.detail
        if subroutine not in self._written:
            self._written.add(subroutine)
            outer, self._lines = self._lines, []
            self._statements(subroutine.graph.root.body)
            own = ", ".join(f"{_type(x.dtype)} x{i}" for i, x in enumerate(node.args))
            head = f"OUT_OF_LINE {_type(node.dtype)} {subroutine.name}({own}) {{"
            self._helpers["\n".join([head, *self._lines, "}"])] = None
            self._lines = outer
        return f"{subroutine.name}({', '.join(args)})"

    def _argument(self, node: Node) -> str:
        return f"x{node.detail}"

    def _result(self, node: Node, value: str) -> str:
        return f"return {value};"

    def _lookup(self, node: Node, index: str) -> str:
        if node.detail not in self._tables:
            self._tables[node.detail] = len(self._table_bytes)
            self._table_bytes += node.detail.data + bytes(-len(node.detail.data) % 8)
        return f"{_table(node, 'tables', self._tables[node.detail], 'const ')}[{index}]"

    def _input(self, node: Node, element: str) -> str:
        number, size = node.detail
        table = _table(node, "inputs", f"rules[{3 * number}]")
        return f"{table}[row(rules, {number}, point) * {size} + {element}]"

    def _shared(self, node: Node, element: str) -> str:
        return f"{_table(node, 'inputs', f'rules[{3 * node.detail}]')}[{element}]"

    def _position(self, node: Node) -> str:
        return f"row(rules, {node.detail}, point)"

    def _assign(self, node: Node, value: str) -> str:
        variable: Register = node.detail
        return f"{self._names.get(variable) or self._declared(variable)} = {value};"

    def _leave_unless(self, node: Node, active: str) -> str:
        return f"if (!{active}) break;"

    def _store(self, node: Node, index: str, value: str, wanted: str) -> str:
        return f"if ({wanted}) {self._element(node.detail, self._index_of(node))} = {value};"

    def _fill(self, node: Node, value: str) -> str:
        element = self._element(node.detail, "i")
        return f"for (i64 i = 0; i < {node.detail.size}; i++) {element} = {value};"

    def _progress(self, node: Node, thousandths: str) -> str:
        return f"progress = {thousandths};"

    def _output(self, node: Node, place: str, value: str) -> str:
        return f"{_table(node, 'outputs', f'rules[{3 * node.detail}]')}[{place}] = {value};"


def _table(node: Node, buffer: str, offset: int | str, qualifier: str = "") -> str:
    return f"((GLOBAL {qualifier}{stored_type(node.dtype)} *)({buffer} + {offset}))"


_STATEMENTS = {
    "assign",
    "leave_unless",
    "store",
    "fill",
    "progress",
    "output",
    "prepared",
    "result",
}
