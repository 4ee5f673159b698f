"""Write a graph as LLVM assembly.

The kernel is `void kernel(inputs, outputs, scratch, next, count)`. It claims `width` points at a
time by adding to the integer at `next`, until `count`, so any number of threads can share a call.
It returns from the midst of a point if the integer at `next + 8 * STOP` is set.
`inputs` holds (address, element stride, point stride) for each argument. An output is laid out
[element][point], or [point][element] if it was kept in scratch memory.
"""

import struct
from itertools import count
from typing import Any

import numpy as np

from .graph import BOOL, INT, Graph, Node, Region, Storage, Variable
from .pauses import long_loops

# For float, signed and unsigned operands.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {"abs": "fabs", "muladd": "fmuladd"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma")
}
_BYTE = np.dtype(np.uint8)
STOP = 16  # on another cache line than the counter, which every thread writes


def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _in_memory(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype


def _attributes(triple: str) -> str:
    attributes = ['nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"']
    # Without it x86 spills vectors unaligned, across cache lines. With it LLVM aborts for Windows
    # on ARM.
    if triple.startswith("x86"):
        attributes.append('"frame-pointer"="all"')
    # A large frame must touch each page of the stack in turn. For Windows LLVM calls the system's
    # __chkstk by itself, and would take this value for the name of a function.
    if "windows" not in triple:
        attributes.append('"probe-stack"="inline-asm"')
    return " ".join(attributes)


class Emitter:
    """`text` is the module, and `scratch_bytes` the memory that each thread must give it."""

    def __init__(self, graph: Graph, width: int, triple: str) -> None:
        self.width = width
        self._long_loops = set(long_loops(graph.root))
        self.scratch_bytes = 0
        self._numbers = count()
        self._names: dict[Any, str] = {}
        self._globals: dict[str, None] = {}
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._exits: list[str] = []
        self._region(graph.root)
        self.text = "\n".join(
            [
                *self._globals,
                "define void @kernel(ptr %inputs, ptr %outputs, ptr %scratch, ptr %next,"
                " i64 %count) #0 {",
                *self._entry,
                "br label %claim\nclaim:",
                f"%first = atomicrmw add ptr %next, i64 {width} monotonic",
                "%more = icmp slt i64 %first, %count",
                "br i1 %more, label %points, label %finished\npoints:",
                *self._lines,
                "br label %claim\nfinished:\nret void\n}",
                f"attributes #0 = {{ {_attributes(triple)} }}",
                '!0 = !{!"branch_weights", i32 1, i32 200}',
            ]
        )

    def _vector(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {_scalar(dtype)}>"

    def _tag(self, dtype: np.dtype) -> str:
        return f"v{self.width}" + (
            f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _scalar(dtype)
        )

    def _fresh(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def _let(self, expression: str) -> str:
        name = self._fresh()
        self._lines.append(f"{name} = {expression}")
        return name

    def _name(self, node: Node) -> str:
        if node.op != "constant":
            return self._names[node]
        if node.dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(node.detail)).hex()
        else:
            text = str(int(node.detail))
        return f"splat ({_scalar(node.dtype)} {text})"

    def _typed(self, node: Node) -> str:
        return f"{self._vector(node.dtype)} {self._name(node)}"

    def _call(self, result: str, function: str, *args: tuple[str, str]) -> str:
        self._globals[f"declare {result} @{function}({', '.join(kind for kind, _ in args)})"] = None
        call = f"call {result} @{function}({', '.join(map(' '.join, args))})"
        if result != "void":
            return self._let(call)
        self._lines.append(call)
        return ""

    def _any(self, mask: Node) -> str:
        bits = self._let(f"bitcast {self._typed(mask)} to i{self.width}")
        return self._let(f"icmp ne i{self.width} {bits}, 0")

    def _region(self, region: Region) -> None:
        start, end = self._fresh("start"), self._fresh("end")
        if region.guard is not None:
            weights = ", !prof !0" if region.rare else ""
            self._lines.append(
                f"br i1 {self._any(region.guard)}, label %{start}, label %{end}{weights}"
            )
        else:
            self._lines.append(f"br label %{start}")
        self._lines.append(f"{start}:")
        if region in self._long_loops:
            address = self._let(f"getelementptr i64, ptr %next, i64 {STOP}")
            stops = self._let(f"icmp ne i64 {self._let(f'load volatile i64, ptr {address}')}, 0")
            on = self._fresh("on")
            self._lines.append(f"br i1 {stops}, label %finished, label %{on}, !prof !0\n{on}:")
        self._exits.append(end)
        for statement in region.body:
            if isinstance(statement, Region):
                self._region(statement)
            else:
                self._names[statement] = self._node(statement)
        self._exits.pop()
        self._lines.append(f"br label %{start if region.kind == 'loop' else end}\n{end}:")

    def _node(self, node: Node) -> str:
        if node.op in _INSTRUCTIONS:
            a, b = node.args
            instruction = _INSTRUCTIONS[node.op][{"f": 0, "i": 1}.get(a.dtype.kind, 2)]
            return self._let(f"{instruction} {self._typed(a)}, {self._name(b)}")
        if node.op in _INTRINSICS:
            kind, names = self._vector(node.dtype), [self._name(arg) for arg in node.args]
            for position, negated in zip((0, 2), node.detail or (), strict=False):
                if negated:
                    names[position] = self._let(f"fneg {kind} {names[position]}")
            function = f"llvm.{_INTRINSICS[node.op]}.{self._tag(node.dtype)}"
            return self._call(kind, function, *((kind, name) for name in names))
        return getattr(self, f"_{node.op}")(node, *node.args) or ""

    def _neg(self, node: Node, x: Node) -> str:
        if node.dtype.kind == "f":
            return self._let(f"fneg {self._typed(x)}")
        return self._let(f"sub {self._vector(x.dtype)} zeroinitializer, {self._name(x)}")

    def _select(self, node: Node, *args: Node) -> str:
        return self._let("select " + ", ".join(map(self._typed, args)))

    def _bitcast(self, node: Node, x: Node) -> str:
        return self._let(f"bitcast {self._typed(x)} to {self._vector(node.dtype)}")

    def _convert(self, node: Node, x: Node) -> str:
        return self._converted(self._name(x), x.dtype, node.dtype)

    def _converted(self, name: str, old: np.dtype, new: np.dtype) -> str:
        if _scalar(old) == _scalar(new):
            return name
        source, target = self._vector(old), self._vector(new)
        wider = new.itemsize > old.itemsize or old == BOOL
        if old.kind == "f" and new.kind != "f":
            # Saturating, as in XLA: the plain instruction is undefined out of range.
            sign = "s" if new.kind == "i" else "u"
            function = f"llvm.fpto{sign}i.sat.{self._tag(new)}.{self._tag(old)}"
            return self._call(target, function, (source, name))
        if old.kind == "f":
            instruction = "fpext" if wider else "fptrunc"
        elif new.kind == "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        else:
            instruction = ("sext" if old.kind == "i" else "zext") if wider else "trunc"
        return self._let(f"{instruction} {source} {name} to {target}")

    def _libm(self, node: Node, *args: Node) -> str:
        """Through one helper for each function, which keeps the kernel small."""
        function = node.detail + "f" * (node.dtype.itemsize == 4)
        kind, vector, helper = _scalar(node.dtype), self._vector(node.dtype), f"@each_{function}"
        if helper not in self._names:
            self._names[helper] = helper
            names = [f"%x{i}" for i in range(len(args))]
            outer, self._lines, result = self._lines, [], "poison"
            for lane in range(self.width):
                lanes = [self._let(f"extractelement {vector} {x}, i32 {lane}") for x in names]
                value = self._call(kind, function, *((kind, name) for name in lanes))
                result = self._let(f"insertelement {vector} {result}, {kind} {value}, i32 {lane}")
            head = f"define internal {vector} {helper}({', '.join(f'{vector} {x}' for x in names)})"
            self._globals[
                "\n".join([f"{head} #0 {{", *self._lines, f"ret {vector} {result}\n}}"])
            ] = None
            self._lines = outer
        return self._let(f"call {vector} {helper}({', '.join(map(self._typed, args))})")

    def _leave_unless(self, node: Node, active: Node) -> None:
        stay, end = self._fresh("stay"), self._exits[-1]
        none = self._let(f"xor i1 {self._any(active)}, true")
        self._lines.append(f"br i1 {none}, label %{end}, label %{stay}, !prof !0\n{stay}:")

    def _address(self, place: Variable | Storage) -> str:
        if place not in self._names:
            name = self._names[place] = self._fresh()
            if isinstance(place, Variable):
                self._entry.append(f"{name} = alloca {self._vector(place.dtype)}")
            else:
                self._entry.append(
                    f"{name} = getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}"
                )
                self.scratch_bytes += -(-place.size * place.dtype.itemsize * self.width // 64) * 64
        return self._names[place]

    def _assign(self, node: Node, value: Node) -> None:
        self._lines.append(f"store {self._typed(value)}, ptr {self._address(node.detail)}")

    def _read(self, node: Node) -> str:
        return self._let(f"load {self._vector(node.dtype)}, ptr {self._address(node.detail)}")

    def _pointers(self, base: str, dtype: np.dtype, index: Node, lane_size: int) -> tuple[str, str]:
        lanes = ", ".join(f"i64 {lane * lane_size}" for lane in range(self.width))
        offsets = self._let(f"add {self._typed(index)}, <{lanes}>")
        address = f"getelementptr {_scalar(dtype)}, ptr {base}, {self._vector(INT)} {offsets}"
        return f"<{self.width} x ptr>", self._let(address)

    def _gather(self, base: str, dtype: np.dtype, index: Node, lane_size: int) -> str:
        stored = _in_memory(dtype)
        values = self._call(
            self._vector(stored),
            f"llvm.masked.gather.{self._tag(stored)}.v{self.width}p0",
            self._pointers(base, stored, index, lane_size),
            ("i32", "1"),
            (self._vector(BOOL), "splat (i1 1)"),
            (self._vector(stored), "poison"),
        )
        return self._converted(values, stored, dtype)

    def _load(self, node: Node, index: Node) -> str:
        return self._gather(self._address(node.detail), node.dtype, index, node.detail.size)

    def _lookup(self, node: Node, index: Node) -> str:
        table = node.detail
        if table not in self._names:
            name = self._names[table] = self._fresh("@table")
            escaped = "\\" + table.data.hex("\\")
            line = f'{name} = private constant [{len(table.data)} x i8] c"{escaped}", align 8'
            self._globals[line] = None
        return self._gather(self._names[table], node.dtype, index, 0)

    def _storable(self, value: Node) -> tuple[str, str]:
        stored = _in_memory(value.dtype)
        return self._vector(stored), self._converted(self._name(value), value.dtype, stored)

    def _store(self, node: Node, index: Node, value: Node, mask: Node) -> None:
        stored = _in_memory(node.dtype)
        self._call(
            "void",
            f"llvm.masked.scatter.{self._tag(stored)}.v{self.width}p0",
            self._storable(value),
            self._pointers(self._address(node.detail), stored, index, node.detail.size),
            ("i32", "1"),
            (self._vector(BOOL), self._name(mask)),
        )

    def _fill(self, node: Node, value: Node) -> None:
        kind, name = self._storable(value)
        before, loop, after, i, following = (self._fresh(x) for x in ("b", "l", "a", "%i", "%i"))
        self._lines.append(
            f"br label %{before}\n{before}:\nbr label %{loop}\n{loop}:\n"
            f"{i} = phi i64 [0, %{before}], [{following}, %{loop}]\n{following} = add i64 {i}, 1"
        )
        address = self._let(f"getelementptr {kind}, ptr {self._address(node.detail)}, i64 {i}")
        self._lines.append(f"store {kind} {name}, ptr {address}, align 1")
        more = self._let(f"icmp slt i64 {following}, {node.detail.size}")
        self._lines.append(f"br i1 {more}, label %{loop}, label %{after}\n{after}:")

    def _word(self, array: str, position: int, kind: str) -> str:
        address = self._let(f"getelementptr i64, ptr {array}, i64 {position}")
        return self._let(f"load {kind}, ptr {address}")

    def _element(self, base: str, dtype: np.dtype, *terms: tuple[Any, Any]) -> str:
        """The address of the element at the sum of the products in `terms`."""
        for a, b in terms:
            offset = self._let(f"mul i64 {a}, {b}")
            base = self._let(
                f"getelementptr {_scalar(_in_memory(dtype))}, ptr {base}, i64 {offset}"
            )
        return base

    def _input(self, node: Node) -> str:
        argument, element = node.detail
        base, element_stride, point_stride = (
            self._word("%inputs", 3 * argument + i, kind)
            for i, kind in enumerate(["ptr", "i64", "i64"])
        )
        terms = (element, element_stride), ("%first", point_stride)
        address, stored = self._element(base, node.dtype, *terms), _in_memory(node.dtype)
        values = self._let(f"load {self._vector(stored)}, ptr {address}, align 1")
        return self._converted(values, stored, node.dtype)

    def _output(self, node: Node, value: Node) -> None:
        result, element = node.detail
        base = self._word("%outputs", result, "ptr")
        address = self._element(base, node.dtype, (element, "%count"), ("%first", 1))
        self._lines.append(f"store {' '.join(self._storable(value))}, ptr {address}, align 1")

    def _output_buffer(self, node: Node, result: Node) -> None:
        storage = node.detail
        base = self._word("%outputs", int(result.detail), "ptr")
        self._call(
            "void",
            "llvm.memcpy.p0.p0.i64",
            ("ptr", self._element(base, node.dtype, ("%first", storage.size))),
            ("ptr", self._address(storage)),
            ("i64", str(storage.size * storage.dtype.itemsize * self.width)),
            ("i1", "false"),
        )
