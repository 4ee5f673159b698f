"""Write a graph as OpenCL C, with one work-item for each point.

A point runs until it ends or has spent `budget` operations. It then saves what it holds, and the
next launch takes it up at the same loop, so the result does not depend on where it stopped.

The kernel's arguments:

inputs, places   for each argument, `places` has its offset in bytes, element stride, point stride
tables           the constants that are looked up; they may be too large for constant memory
work, outputs    each `TILE` points have [element][point] arrays at fixed offsets, so neighbouring
                 work-items touch neighbouring addresses
stages           for each point 0 at first, then the number of the loop that it stopped in, then -1
tally            counts the points that stopped, then the thousandths of their runs that are done
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from .._types import Aval
from .cold import cold_values
from .graph import BOOL, Graph, Node, Region, Storage, Table, Variable
from .memory import allocated
from .pauses import Held, held_at_loops, long_loops, pass_cost

TILE = 64
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "shl": "<<", "shr": ">>"}
_OPERATORS |= {"and": "&", "or": "|", "xor": "^", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_WRAPPING = ("add", "sub", "mul", "shl")  # undefined in C where a signed integer overflows
_FUNCTIONS = {"abs": "fabs", "muladd": "fma"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma")
}
_INTEGERS = {1: "char", 2: "short", 4: "int", 8: "long"}
_HEAD = """__kernel void points(
    __global const char *inputs, __global const long *places, __global const char *tables,
    __global char *work, __global char *outputs, __global int *stages, __global int *tally,
    int count, int budget) {
const int point = get_global_id(0), lane = point % TILE;
if (point >= count) return;
int stage = stages[point], progress = 0;
if (stage < 0) return;"""


class Place(NamedTuple):
    buffer: str
    offset: int  # in bytes a point


def _type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "bool" if dtype == BOOL else "u" * (dtype.kind == "u") + _INTEGERS[dtype.itemsize]


def _stored_type(dtype: np.dtype) -> str:
    return "uchar" if dtype == BOOL else _type(dtype)


def _bytes(storage: Storage) -> int:
    return storage.size * storage.dtype.itemsize


def _literal(value: np.generic) -> str:
    dtype = value.dtype
    if dtype.kind == "f" and np.isfinite(value):
        return f"({float(value.item()).hex()}{'f' * (dtype.itemsize == 4)})"
    bits = f"{int(value.view(f'u{dtype.itemsize}')):#x}{'UL' if dtype.itemsize == 8 else 'U'}"
    return f"as_{_type(dtype)}({bits})" if dtype.kind == "f" else f"(({_type(dtype)}){bits})"


class Source:
    """`text` is the program. `sizes` has the bytes that a point needs in `work` and `outputs`."""

    def __init__(self, graph: Graph, outputs: Sequence[Aval]) -> None:
        self.sizes = {"work": 0, "outputs": 0}
        self.tables = bytearray()
        self._places: dict[Hashable, Place] = {}
        self._tables: dict[Table, int] = {}
        self._helpers: dict[str, None] = {}
        self._names: dict[Held, str] = {}
        self._numbers = count()
        self._lines: list[str] = []
        self.offsets = [
            self._place(graph.stored_outputs.get(i, i), x.size * x.dtype.itemsize, "outputs").offset
            for i, x in enumerate(outputs)
        ]
        offsets, self.sizes["work"] = allocated(graph, _bytes, set(graph.stored_outputs.values()))
        self._places.update((storage, Place("work", at)) for storage, at in offsets.items())
        self._held, self._cold = held_at_loops(graph), cold_values(graph)
        self._stages = {loop: stage for stage, loop in enumerate(self._held, 1)}
        self._body(graph.root)
        self.needs_float64 = graph.has_float64
        self.text = "\n".join(
            [
                "#pragma OPENCL FP_CONTRACT OFF",  # the graph says what is fused
                "#pragma OPENCL EXTENSION cl_khr_fp64 : enable" * self.needs_float64,
                f"#define TILE {TILE}",
                "#define AT(type, buffer, offset, i) "
                "((__global type *)(buffer + (offset) * TILE))[(i) * TILE + lane]",
                *self._helpers,
                _HEAD,
                *(f"{x} += (long)(point - lane) * {size};" for x, size in self.sizes.items()),
                *self._lines,
                "stages[point] = -1;\n}\n",
            ]
        )

    def _place(self, key: Hashable, size: int, buffer: str = "work") -> Place:
        if key not in self._places:
            self._places[key] = Place(buffer, self.sizes[buffer])
            self.sizes[buffer] += size
        return self._places[key]

    def _at(self, place: Place, dtype: np.dtype, index: object = 0) -> str:
        return f"AT({_stored_type(dtype)}, {place.buffer}, {place.offset}L, {index})"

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
        stops = [i for i, x in enumerate(region.body) if isinstance(x, Region) and long_loops(x)]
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

    def _statements(self, statements: Sequence[Node | Region]) -> None:
        for x in statements:
            if isinstance(x, Region):
                self._region(x)
            elif x.op in _STATEMENTS:
                self._lines.append(getattr(self, f"_{x.op}")(x, *map(self._name, x.args)))
            else:
                value = self._value(x, *map(self._name, x.args))
                self._lines.append(f"{self._names.get(x) or self._declared(x)} = {value};")

    def _region(self, region: Region) -> None:
        wanted = "1" if region.guard is None else self._name(region.guard)
        if stages := [self._stages[loop] for loop in long_loops(region)]:
            wanted = f"stage ? stage >= {stages[0]} && stage <= {stages[-1]} : {wanted}"
        self._lines.append(f"if ({wanted}) {{")
        saved = self._saved(region)
        if region in self._stages:
            self._lines.append(f"if (stage == {stages[0]}) {{\nstage = 0;")
            self._lines += [*(f"{name} = {slot};" for name, slot in saved), "}"]
        # What was worth unrolling has been. A driver that does the rest takes minutes over it.
        self._lines.append("#pragma unroll 1\nfor (;;) {" if region.kind == "loop" else "{")
        self._body(region)
        if region in self._stages:
            self._lines.append(f"if ((budget -= {min(pass_cost(region), 2**30)}) <= 0) {{")
            self._lines += [f"{slot} = {name};" for name, slot in saved]
            self._lines.append(
                f"stages[point] = {stages[0]};\n"
                "atomic_add(tally, 1);\natomic_add(tally + 1, progress);\nreturn;\n}"
            )
        self._lines.append("}}")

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
            args = tuple(f"({'ulong' if node.dtype.itemsize == 8 else 'uint'}){x}" for x in args)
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
                return f"convert_{kind}_sat({args[0]})"
            case "convert":
                return f"({kind}){args[0]}"
            case "anchor":
                return "0"
            case "read":
                return self._name(node.detail)
            case "load":
                return self._element(node.detail, args[0])
        return getattr(self, f"_{node.op}")(node, *args)

    def _libm(self, node: Node, *args: str) -> str:
        """Out of line, or its rare slow path would take registers from the step."""
        kind, names = _type(node.dtype), [f"x{i}" for i in range(len(args))]
        helper = f"{node.detail}_of_{kind}"
        self._helpers[
            f"__attribute__((noinline)) {kind} {helper}({', '.join(f'{kind} {x}' for x in names)})"
            f" {{ return {node.detail}({', '.join(names)}); }}"
        ] = None
        return f"{helper}({', '.join(args)})"

    def _lookup(self, node: Node, index: str) -> str:
        if node.detail not in self._tables:
            self._tables[node.detail] = len(self.tables)
            self.tables += node.detail.data + bytes(-len(node.detail.data) % 8)
        pointer = f"(__global const {_stored_type(node.dtype)} *)"
        return f"({pointer}(tables + {self._tables[node.detail]}))[{index}]"

    def _input(self, node: Node, element: str) -> str:
        argument = node.detail
        start, by_element, by_point = (f"places[{3 * argument + i}]" for i in range(3))
        pointer = f"(__global const {_stored_type(node.dtype)} *)"
        return f"({pointer}(inputs + {start}))[{element} * {by_element} + point * {by_point}]"

    _shared = _input

    def _assign(self, node: Node, value: str) -> str:
        variable: Variable = node.detail
        return f"{self._names.get(variable) or self._declared(variable)} = {value};"

    def _leave_unless(self, node: Node, active: str) -> str:
        return f"if (!{active}) break;"

    def _store(self, node: Node, index: str, value: str, wanted: str) -> str:
        return f"if ({wanted}) {self._element(node.detail, index)} = {value};"

    def _fill(self, node: Node, value: str) -> str:
        element = self._element(node.detail, "i")
        return f"for (long i = 0; i < {node.detail.size}; i++) {element} = {value};"

    def _progress(self, node: Node, thousandths: str) -> str:
        return f"progress = {thousandths};"

    def _output(self, node: Node, value: str) -> str:
        result, element = node.detail
        return f"{self._at(self._places[result], node.dtype, element)} = {value};"

    def _output_buffer(self, node: Node, result: str) -> str:
        return ""  # it has been among the outputs all along


_STATEMENTS = {"assign", "leave_unless", "store", "fill", "progress", "output", "output_buffer"}
