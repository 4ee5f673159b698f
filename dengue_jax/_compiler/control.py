"""Rules for loops and branches, which lanes may take differently."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._ir.jaxprs import all_equations, is_only_for_xla
from .._ir.primitives import CALLS, COPIES, scan_groups
from .._tracing import IN_LOOPS, IN_OUR_COMPILER, OUT_OF_LINE, PROGRESS, UNSET
from .._types import Jaxpr
from .elementwise import COSTS, maximum, minimum
from .graph import BOOL, INT, Graph, Node, Region, Storage, select
from .indexing import Subarray
from .large.indexing import write_window
from .large.views import combined, reshaped, stacked
from .optimise import nodes_in
from .subroutines import Evaluate, invoked
from .values import (
    LARGEST_IN_REGISTERS,
    Buffer,
    Lazy,
    Value,
    array_of,
    as_lazy,
    checked_dtype,
    compact,
    copy_into,
    dtype_of,
    forced,
    in_registers,
    repeated,
    store,
    writable,
)

# A loop of known length is unrolled while it stays under this many operations.
_UNROLL_BUDGET = 1500
_LONGEST_STATE = 256  # elements of a vector that is still kept in registers when written into


class _Slot:
    """An array that outlives an iteration or a branch."""

    def __init__(self, graph: Graph, initial: Value, in_memory: bool = False) -> None:
        self.graph, self.shape = graph, initial.shape
        self.buffer = None
        if (
            in_memory
            or not isinstance(initial, np.ndarray)
            or initial.size > graph.largest_unrolled
        ):
            self.buffer = writable(graph, initial)
        else:
            self.variables = [graph.variable(node) for node in initial.flat]
            array = Storage(dtype_of(initial), initial.size) if initial.size > 1 else None
            for element, variable in enumerate(self.variables):
                variable.array, variable.element = array, element

    def get(self) -> Value:
        if self.buffer:
            return replace(self.buffer, depth=self.graph.region.depth)
        return array_of([self.graph.read(v) for v in self.variables], self.shape)

    def staged(self, value: Value, changing: set[Storage]) -> Value:
        """`value` in a form that stays right while the storages in `changing` are overwritten."""
        if not self.buffer:
            return in_registers(self.graph, value)
        if isinstance(value, np.ndarray):
            return value
        lazy = as_lazy(self.graph, value)
        in_place = {self.buffer.storage} - lazy.out_of_step
        return writable(self.graph, lazy) if (lazy.reads - in_place) & changing else value

    def set(self, value: Value, where: Node | None) -> None:
        if self.buffer:
            copy_into(self.graph, self.buffer, value)
            return
        for variable, node in zip(
            self.variables, in_registers(self.graph, value).flat, strict=True
        ):
            kept = node if where is None else select(where, node, self.graph.read(variable))
            self.graph.assign(variable, kept)


def _set_all(
    graph: Graph, slots: Sequence[_Slot], values: Sequence[Value], where: Node | None = None
) -> None:
    changing = {
        slot.buffer.storage
        for slot, value in zip(slots, values, strict=True)
        if slot.buffer and slot.buffer.storage is not getattr(value, "storage", None)
    }
    staged = [slot.staged(value, changing) for slot, value in zip(slots, values, strict=True)]
    for slot, value in zip(slots, staged, strict=True):
        slot.set(value, where)


def equations_in(jaxpr: Jaxpr, unless_in: str = "") -> Iterator[Any]:
    """All those that this compiler may reach, `unless_in` a call of that name."""
    return all_equations(jaxpr, lambda x: is_only_for_xla(x) or x.params.get("name") == unless_in)


def largest_array(jaxpr: Jaxpr) -> int:
    """The elements of the largest that it makes."""
    made = (var.aval for equation in equations_in(jaxpr) for var in equation.outvars)
    return max((getattr(aval, "size", 0) for aval in made), default=0)


def _carry_slots(graph: Graph, body: Jaxpr, carry: Sequence[Value]) -> list[_Slot]:
    """Slots for a loop's carry: in memory for large arrays that the body writes into."""
    written = {
        equation.outvars[0].aval.shape
        for equation in equations_in(body)
        if equation.primitive.name.startswith(("scatter", "dynamic_update_slice"))
    }
    # A short vector of the same shape is far more likely a state than a record.
    large = {
        s for s in written if prod(s) > (LARGEST_IN_REGISTERS if len(s) > 1 else _LONGEST_STATE)
    }
    return [_Slot(graph, value, value.shape in large) for value in carry]


def _lend(values: Sequence[Value]) -> list[Value]:
    return [value.lent() if isinstance(value, Buffer) else value for value in values]


def _constants(graph: Graph, values: Sequence[Value]) -> list[Value]:
    """What a loop reads in each pass is computed before it."""
    return _lend([forced(graph, x) if isinstance(x, Lazy) else x for x in values])


def _while(graph: Graph, evaluate: Evaluate, *args: Value, **params: Any) -> list[Value]:
    first_body, first_carry = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
    carry, consts = list(args[first_carry:]), _constants(graph, args[:first_carry])

    def wants_more(carry: Sequence[Value]) -> Node:
        (answer,) = evaluate(graph, params["cond_jaxpr"], _lend([*consts[:first_body], *carry]))
        return in_registers(graph, answer).item()

    def step(carry: Sequence[Value]) -> list[Value]:
        return evaluate(graph, params["body_jaxpr"], [*consts[first_body:], *carry])

    slots = _carry_slots(graph, params["body_jaxpr"], carry)
    if not graph.in_lanes:
        with graph.loop():
            carry = [slot.get() for slot in slots]
            graph.leave_unless(wants_more(carry))
            _set_all(graph, slots, step(carry))
        return [slot.get() for slot in slots]

    # A finished lane's carry is put aside and the lane runs on with values nobody reads,
    # which spares the body a select for every element.
    results = [slot if slot.buffer else _Slot(graph, slot.get()) for slot in slots]
    active = graph.variable(graph.mask)
    with graph.loop():
        graph.mask = graph.read(active)
        carry = [slot.get() for slot in slots]
        more = graph.mask & wants_more(carry)
        with graph.when(~more, rare=True):
            _set_all(graph, results, carry, where=graph.mask)
        graph.assign(active, more)
        graph.leave_unless(more)
        _set_all(graph, slots, step(carry))
    return [result.get() for result in results]


def _rough_size(jaxpr: Jaxpr) -> int:
    """The operations that it unrolls to. One that holds a loop is not worth repeating."""
    weights = dict.fromkeys(["while", "scan"], _UNROLL_BUDGET) | COSTS
    return sum(
        weights.get(equation.primitive.name, 1) * max(var.aval.size for var in equation.outvars)
        for equation in equations_in(jaxpr)
        if equation.outvars
    )


def _scan(graph: Graph, evaluate: Evaluate, *args: Value, **params: Any) -> list[Value]:
    body, length = params["jaxpr"], params["length"]
    first_carry, carried = scan_groups(params)
    consts = _constants(graph, args[:first_carry])
    carry, xs = list(args[first_carry : first_carry + carried]), list(args[first_carry + carried :])
    xs = [x if isinstance(x, np.ndarray) else forced(graph, x) for x in xs]
    shapes = [((length, *y.shape), checked_dtype(y.dtype)) for y in body.out_avals[carried:]]

    def step(carry: Sequence[Value], index: Node) -> list[Value]:
        return evaluate(graph, body, [*consts, *carry, *(_row(graph, x, index) for x in xs)])

    if length < 2 or length * _rough_size(body) <= _UNROLL_BUDGET:
        order, rows = range(length)[:: -1 if params["reverse"] else 1], {}
        for i in order:
            outputs = step(carry, graph.constant(i, INT))
            carry = outputs[:carried]
            rows[i] = [as_lazy(graph, y) if isinstance(y, Buffer) else y for y in outputs[carried:]]
        columns = ([rows[i][k] for i in range(length)] for k in range(len(shapes)))
        return [
            *carry,
            *(_stacked(graph, ys, shape) for ys, (shape, _) in zip(columns, shapes, strict=True)),
        ]
    records = [
        Buffer(Storage(dtype, prod(shape)), shape, graph.region.depth) for shape, dtype in shapes
    ]
    slots = _carry_slots(graph, body, carry)
    with graph.count(length) as count:
        index = length - 1 - count if params["reverse"] else count
        outputs = step([slot.get() for slot in slots], index)
        for record, y in zip(records, outputs[carried:], strict=True):
            if isinstance(y, np.ndarray):
                Subarray(graph, record.shape, (1, *y.shape), {0: index}).write_all(record, y[None])
            else:
                write_window(
                    graph, record, reshaped(graph, as_lazy(graph, y), (1, *y.shape)), {0: index}
                )
        _set_all(graph, slots, outputs[:carried])
        graph.region.is_parallel = not carried and _only_invokes(graph.region, records)
    return [*(slot.get() for slot in slots), *records]


def _only_invokes(loop: Region, records: Sequence[Buffer]) -> bool:
    """Whether its passes call subroutines, and write nothing but `records`, so can be shared."""
    nodes, kept = list(nodes_in(loop)), {x.storage for x in records}
    writes = (x for x in nodes if x.op in ("store", "fill"))
    return any(x.op == "invoke" for x in nodes) and all(x.detail in kept for x in writes)


def _row(graph: Graph, x: Value, index: Node) -> Value:
    shape = x.shape[1:]
    if isinstance(x, np.ndarray):
        return Subarray(graph, x.shape, (1, *shape), {0: index}).read_all(x, (1, *shape))[0, ...]
    source = as_lazy(graph, x)
    parts = [source, as_lazy(graph, array_of(index))]
    return compact(graph, combined(shape, source.dtype, parts, lambda i: source.at((index, *i)), 0))


def _stacked(graph: Graph, rows: Sequence[Value], shape: tuple[int, ...]) -> Value:
    if prod(shape) <= graph.largest_unrolled:
        return array_of([node for row in rows for node in in_registers(graph, row).flat], shape)
    return stacked(graph, rows)


def _cond(
    graph: Graph, evaluate: Evaluate, which: np.ndarray, *args: Value, **params: Any
) -> list[Value]:
    branches, index = params["branches"], which.item()
    if params.get("branches_platforms"):
        platforms = params["branches_platforms"]
        ours = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return evaluate(graph, branches[ours], args)
    if index.is_constant:
        return evaluate(graph, branches[int(index.detail)], args)

    def taken(i: int) -> Node:
        if index.op == "convert" and index.args[0].dtype == BOOL:
            return index.args[0] if i else ~index.args[0]
        return index.equals(i)

    # The usual branch often just passes values on, and then needs no guard and no select.
    # Buffers are shared between branches safely, because each writes only its own lanes.
    idle = next((i for i, branch in enumerate(branches) if not branch.eqns), None)
    if idle is None:
        defaults: list[Value] = [
            repeated(graph, graph.constant(0, checked_dtype(out.dtype)), out.shape)
            for out in branches[0].out_avals
        ]
    else:
        defaults = evaluate(graph, branches[idle], args)
    in_memory = {arg.shape for arg in args if isinstance(arg, Buffer)}
    slots = [_Slot(graph, value, value.shape in in_memory) for value in defaults]
    for i, branch in enumerate(branches):
        if i != idle:
            with graph.when(taken(i), rare=idle is not None):
                _set_all(
                    graph,
                    slots,
                    evaluate(graph, branch, args),
                    taken(i) if graph.in_lanes else None,
                )
    return [slot.get() for slot in slots]


def _call(key: str) -> Callable[..., list[Value]]:
    def call(graph: Graph, evaluate: Evaluate, *args: Value, **params: Any) -> list[Value]:
        if params.get("name") == OUT_OF_LINE:
            return invoked(graph, evaluate, params[key], args)
        usual = graph.largest_unrolled
        if params.get("name") == IN_LOOPS:
            graph.largest_unrolled = min(usual, _LONGEST_STATE)
        results = evaluate(graph, params[key], args)
        graph.largest_unrolled = usual
        return results

    return call


def _linear_solve(
    graph: Graph, evaluate: Evaluate, *args: Value, const_lengths: Any, jaxprs: Any
) -> list[Value]:
    first = const_lengths.matvec + const_lengths.vecmat
    consts = args[first : first + const_lengths.solve]
    return evaluate(graph, jaxprs.solve, [*consts, *args[sum(const_lengths) :]])


def _pass_on(graph: Graph, evaluate: Evaluate, *args: Value, **_: object) -> list[Value]:
    return list(args)


def _named(graph: Graph, evaluate: Evaluate, *args: Value, name: str, **_: object) -> list[Value]:
    if name == IN_OUR_COMPILER:
        return [array_of([graph.constant(True, BOOL)])]
    if name == UNSET:
        dtype, shape = dtype_of(args[0]), args[0].shape
        buffer = Buffer(Storage(dtype, prod(shape)), shape, graph.region.depth)
        store(graph, buffer, graph.constant(0, INT), graph.constant(0, dtype))  # its life starts
        return [buffer]
    if name == PROGRESS and not graph.in_lanes:
        share = in_registers(graph, args[0]).item()
        thousandths = minimum(maximum(share, share.like(0)), share.like(1)) * 1000
        graph.effect("progress", np.dtype(np.int32), thousandths.astype(np.dtype(np.int32)))
    return list(args)


def _highest(graph: Graph, evaluate: Evaluate, x: Value) -> list[Value]:
    """Among the active lanes. As an index, it moves whole vectors where each lane's would not."""
    if x.shape or not graph.in_lanes or dtype_of(x).kind != "i":
        return [x]
    node = in_registers(graph, x).item()
    found = graph.effect("highest", node.dtype, select(graph.mask, node, np.iinfo(node.dtype).min))
    found.is_uniform = True
    return [array_of(found)]


# Operands may be Buffers.
RULES: dict[str, Callable[..., list[Value]]] = {
    **dict.fromkeys(COPIES, _pass_on),
    **{name: _call(key) for name, key in CALLS.items()},
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "name": _named,
    # It only chooses the branch of a `cond`, whose rule makes that choice itself.
    "platform_index": lambda graph, evaluate, **_: [
        array_of(graph.constant(0, np.dtype(np.int32)))
    ],
    "custom_linear_solve": _linear_solve,
    "unvmap_max": _highest,
    # Equinox's markers for vmap and autodiff, which mean nothing for one point.
    **dict.fromkeys(["unvmap_any", "unvmap_all", "nonbatchable"], _pass_on),
    "nondifferentiable_backward": _pass_on,
}
