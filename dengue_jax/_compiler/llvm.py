"""Write a graph as LLVM assembly.

The kernel is `void kernel(inputs, outputs, scratch, next, count)`. It claims `width` points at a
time by adding to the integer at `next`, until `count`, so any number of threads can share a call.
It returns from the midst of a point if the integer at `next + 8 * STOP` is set.
`inputs` holds (address, element stride, point stride) for each argument. An output is laid out
[element][point], or [point][element] if it is in `by_point`.

Scratch arrays are [element][lane], so that a loop in step for all lanes moves whole vectors. Only
a record that each lane writes at its own pace, and that is an output, is [lane][element].
"""

import struct
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np

from .graph import BOOL, INT, Graph, Node, Region, Storage, Variable
from .memory import allocated
from .optimise import nodes_in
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


def _literal(constant: Node) -> str:
    if constant.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(constant.detail)).hex()
    return str(int(constant.detail))


def _conversion(old: np.dtype, new: np.dtype) -> str:
    if _scalar(old) == _scalar(new):
        return "bitcast"
    wider = new.itemsize > old.itemsize or old == BOOL
    if old.kind == "f":
        return "fpext" if wider else "fptrunc"
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    return ("sext" if old.kind == "i" else "zext") if wider else "trunc"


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
        scattered = {
            x.detail for x in nodes_in(graph.root) if x.op == "store" and not x.args[0].is_uniform
        }
        self.by_point = {i for i, x in graph.stored_outputs.items() if x in scattered}
        self._by_lane = {graph.stored_outputs[i] for i in self.by_point}
        self._offsets, self.scratch_bytes = allocated(
            graph, lambda x: x.size * x.dtype.itemsize * (1 if x.is_uniform else width)
        )
        self._scalars: dict[Node, str] = {}  # of the integers that are the same in every lane
        self._numbers = count()
        self._names: dict[Hashable, str] = {}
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
        return f"splat ({_scalar(node.dtype)} {_literal(node)})"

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
        if mask in self._scalars:
            return self._scalars[mask]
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

    def _one(self, node: Node) -> str:
        """The value of a uniform node, as a scalar."""
        if node.is_constant:
            return _literal(node)
        return self._scalars.get(node) or self._let(f"extractelement {self._typed(node)}, i32 0")

    def _splat(self, node: Node, value: str) -> str:
        self._scalars[node], vector = value, self._vector(node.dtype)
        first = self._let(f"insertelement {vector} poison, {_scalar(node.dtype)} {value}, i32 0")
        return self._let(
            f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def _index_arithmetic(self, node: Node) -> str | None:
        """In scalar registers, where addresses are needed."""
        if not node.is_uniform or any(x.dtype.kind == "f" for x in (node, *node.args)):
            return None
        if node.op not in _INSTRUCTIONS and node.op not in ("select", "convert"):
            return None
        typed = [f"{_scalar(x.dtype)} {self._one(x)}" for x in node.args]
        old = node.args[0].dtype
        if node.op == "select":
            return self._let(f"select {', '.join(typed)}")
        if node.op != "convert":
            instruction = _INSTRUCTIONS[node.op][1 if old.kind == "i" else 2]
            return self._let(f"{instruction} {typed[0]}, {typed[1].partition(' ')[2]}")
        return self._let(f"{_conversion(old, node.dtype)} {typed[0]} to {_scalar(node.dtype)}")

    def _node(self, node: Node) -> str:
        if scalar := self._index_arithmetic(node):
            return self._splat(node, scalar)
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
        if old.kind == "f" and new.kind != "f":
            # Saturating, as in XLA: the plain instruction is undefined out of range.
            sign = "s" if new.kind == "i" else "u"
            function = f"llvm.fpto{sign}i.sat.{self._tag(new)}.{self._tag(old)}"
            return self._call(target, function, (source, name))
        return self._let(f"{_conversion(old, new)} {source} {name} to {target}")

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

    def _anchor(self, node: Node) -> None:
        pass

    def _address(self, place: Variable | Storage) -> str:
        if place not in self._names:
            name = self._names[place] = self._fresh()
            if isinstance(place, Storage):
                offset = self._offsets[place]
                self._entry.append(f"{name} = getelementptr i8, ptr %scratch, i64 {offset}")
            else:
                kind = _scalar if place.is_counter else self._vector
                self._entry.append(f"{name} = alloca {kind(place.dtype)}")
        return self._names[place]

    def _assign(self, node: Node, value: Node) -> None:
        typed = f"i64 {self._one(value)}" if node.detail.is_counter else self._typed(value)
        self._lines.append(f"store {typed}, ptr {self._address(node.detail)}")

    def _read(self, node: Node) -> str:
        if node.detail.is_counter:
            return self._splat(node, self._let(f"load i64, ptr {self._address(node.detail)}"))
        return self._let(f"load {self._vector(node.dtype)}, ptr {self._address(node.detail)}")

    def _strides(self, storage: Storage) -> tuple[int, int]:
        """From one element to the next, and from one lane to the next."""
        if storage.is_uniform:
            return 1, 0
        return (1, storage.size) if storage in self._by_lane else (self.width, 1)

    def _pointers(
        self, base: str, dtype: np.dtype, index: Node, strides: tuple[int, int]
    ) -> tuple[str, str]:
        lanes = ", ".join(f"i64 {lane * strides[1]}" for lane in range(self.width))
        elements = self._let(f"mul {self._typed(index)}, splat (i64 {strides[0]})")
        offsets = self._let(f"add {self._vector(INT)} {elements}, <{lanes}>")
        address = f"getelementptr {_scalar(dtype)}, ptr {base}, {self._vector(INT)} {offsets}"
        return f"<{self.width} x ptr>", self._let(address)

    def _fetch(self, node: Node, base: str, strides: tuple[int, int]) -> str:
        index, stored = node.args[0], _in_memory(node.dtype)
        if index.is_uniform and strides[1] <= 1:
            address = self._element(base, stored, (self._one(index), strides[0]))
            if strides[1]:
                values = self._let(f"load {self._vector(stored)}, ptr {address}, align 1")
                return self._converted(values, stored, node.dtype)
            value = self._let(f"load {_scalar(stored)}, ptr {address}, align 1")
            if node.dtype == BOOL:
                value = self._let(f"trunc i8 {value} to i1")
            return self._splat(node, value)
        values = self._call(
            self._vector(stored),
            f"llvm.masked.gather.{self._tag(stored)}.v{self.width}p0",
            self._pointers(base, stored, index, strides),
            ("i32", "1"),
            (self._vector(BOOL), "splat (i1 1)"),
            (self._vector(stored), "poison"),
        )
        return self._converted(values, stored, node.dtype)

    def _load(self, node: Node, *_: Node) -> str:
        return self._fetch(node, self._address(node.detail), self._strides(node.detail))

    def _lookup(self, node: Node, index: Node) -> str:
        table = node.detail
        if table not in self._names:
            name = self._names[table] = self._fresh("@table")
            escaped = "\\" + table.data.hex("\\")
            line = f'{name} = private constant [{len(table.data)} x i8] c"{escaped}", align 8'
            self._globals[line] = None
        return self._fetch(node, self._names[table], (1, 0))

    def _shared(self, node: Node, index: Node) -> str:
        if (key := ("shared", node.detail)) not in self._names:  # once, outside the loops
            body, self._lines = self._lines, self._entry
            self._names[key] = self._word("%inputs", 3 * node.detail, "ptr")
            self._lines = body
        return self._fetch(node, self._names[key], (1, 0))

    def _storable(self, value: Node) -> tuple[str, str]:
        stored = _in_memory(value.dtype)
        return self._vector(stored), self._converted(self._name(value), value.dtype, stored)

    def _store(self, node: Node, index: Node, value: Node, mask: Node) -> None:
        stored, base = _in_memory(node.dtype), self._address(node.detail)
        (kind, name), strides = self._storable(value), self._strides(node.detail)
        if not index.is_uniform or strides[1] > 1:
            self._call(
                "void",
                f"llvm.masked.scatter.{self._tag(stored)}.v{self.width}p0",
                (kind, name),
                self._pointers(base, stored, index, strides),
                ("i32", "1"),
                (self._vector(BOOL), self._name(mask)),
            )
            return
        address = self._element(base, stored, (self._one(index), strides[0]))
        if not mask.holds(True):  # a masked store is slow on some processors
            old = self._let(f"load {kind}, ptr {address}, align 1")
            name = self._let(f"select {self._typed(mask)}, {kind} {name}, {kind} {old}")
        if not strides[1]:
            kind, name = _scalar(stored), self._let(f"extractelement {kind} {name}, i32 0")
        self._lines.append(f"store {kind} {name}, ptr {address}, align 1")

    @contextmanager
    def _each_vector(self, storage: Storage) -> Iterator[tuple[str, str]]:
        """A loop that gives the number and the address of each."""
        before, loop, after, i, following = (self._fresh(x) for x in ("b", "l", "a", "%i", "%i"))
        self._lines.append(
            f"br label %{before}\n{before}:\nbr label %{loop}\n{loop}:\n"
            f"{i} = phi i64 [0, %{before}], [{following}, %{loop}]\n{following} = add i64 {i}, 1"
        )
        yield i, self._element(self._address(storage), storage.dtype, (i, self.width))
        more = self._let(f"icmp slt i64 {following}, {storage.size}")
        self._lines.append(f"br i1 {more}, label %{loop}, label %{after}\n{after}:")

    def _fill(self, node: Node, value: Node) -> None:
        typed = " ".join(self._storable(value))
        with self._each_vector(node.detail) as (_, address):
            self._lines.append(f"store {typed}, ptr {address}, align 1")

    def _word(self, array: str, position: int, kind: str) -> str:
        address = self._let(f"getelementptr i64, ptr {array}, i64 {position}")
        return self._let(f"load {kind}, ptr {address}")

    def _element(self, base: str, dtype: np.dtype, *terms: tuple[int | str, int | str]) -> str:
        """The address of the element at the sum of the products in `terms`."""
        for a, b in terms:
            offset = self._let(f"mul i64 {a}, {b}")
            base = self._let(
                f"getelementptr {_scalar(_in_memory(dtype))}, ptr {base}, i64 {offset}"
            )
        return base

    def _input(self, node: Node, position: Node) -> str:
        argument, element = node.detail, self._one(position)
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
        if storage not in self._by_lane:
            kind = self._vector(_in_memory(node.dtype))
            with self._each_vector(storage) as (i, address):
                values = self._let(f"load {kind}, ptr {address}, align 1")
                target = self._element(base, node.dtype, (i, "%count"), ("%first", 1))
                self._lines.append(f"store {kind} {values}, ptr {target}, align 1")
            return
        self._call(
            "void",
            "llvm.memcpy.p0.p0.i64",
            ("ptr", self._element(base, node.dtype, ("%first", storage.size))),
            ("ptr", self._address(storage)),
            ("i64", str(storage.size * storage.dtype.itemsize * self.width)),
            ("i1", "false"),
        )
