"""Rules for loops and branches, which lanes may take differently."""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from jax.extend.core import jaxprs_in_params

from .._tracing import PROGRESS
from .elementwise import EXPENSIVE, maximum, minimum
from .graph import BOOL, INT, Graph, Node, Storage, select
from .indexing import Window
from .values import (
    LARGEST_IN_REGISTERS,
    Buffer,
    Value,
    array_of,
    checked_dtype,
    constants,
    copy_into,
    in_registers,
    writable,
)

Evaluate = Callable[[Graph, Any, Sequence[Value]], list[Value]]

# A loop of known length is unrolled while it stays under this many operations.
_UNROLL_BUDGET = 1500


class _Slot:
    """An array that outlives an iteration or a branch."""

    def __init__(self, graph: Graph, initial: Value, in_memory: bool = False) -> None:
        self.graph, self.shape = graph, initial.shape
        self.buffer = None
        if in_memory or isinstance(initial, Buffer):
            self.buffer = writable(graph, initial)
        else:
            self.variables = [graph.variable(node) for node in initial.flat]

    def get(self) -> Value:
        return self.buffer or array_of([self.graph.read(v) for v in self.variables], self.shape)

    def set(self, value: Value, where: Node | None = None) -> None:
        if self.buffer:
            copy_into(self.graph, self.buffer, value)
            return
        nodes = in_registers(self.graph, value).flat
        for variable, node in zip(self.variables, nodes, strict=True):
            kept = node if where is None else select(where, node, self.graph.read(variable))
            self.graph.assign(variable, kept)


def _set_all(
    graph: Graph, slots: Sequence[_Slot], values: Sequence[Value], where: Node | None = None
) -> None:
    # A buffer that moves to another slot is copied first, or a swap would overwrite it.
    staged = [
        writable(graph, value.lent())
        if isinstance(value, Buffer) and not (slot.buffer and slot.buffer.storage is value.storage)
        else value
        for slot, value in zip(slots, values, strict=True)
    ]
    for slot, value in zip(slots, staged, strict=True):
        slot.set(value, where)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _carry_slots(graph: Graph, body: Any, carry: Sequence[Value]) -> list[_Slot]:
    """Slots for a loop's carry: in memory for large arrays that the body writes into."""
    written = {
        equation.outvars[0].aval.shape
        for equation in _equations(body)
        if equation.primitive.name.startswith(("scatter", "dynamic_update_slice"))
    }
    # A short vector of the same shape is far more likely a state than a record.
    large = {s for s in written if prod(s) > LARGEST_IN_REGISTERS * (1 if len(s) > 1 else 8)}
    return [_Slot(graph, value, value.shape in large) for value in carry]


def _lend(values: Sequence[Value]) -> list[Value]:
    return [value.lent() if isinstance(value, Buffer) else value for value in values]


def _while(graph: Graph, evaluate: Evaluate, *args: Value, **params: Any) -> list[Value]:
    first_body, first_carry = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
    carry = list(args[first_carry:])

    def wants_more(carry: Sequence[Value]) -> Node:
        (answer,) = evaluate(graph, params["cond_jaxpr"], _lend([*args[:first_body], *carry]))
        return in_registers(graph, answer).reshape(-1)[0]

    def step(carry: Sequence[Value]) -> list[Value]:
        return evaluate(graph, params["body_jaxpr"], [*_lend(args[first_body:first_carry]), *carry])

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


def _scan_groups(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


def _rough_size(jaxpr: Any) -> int:
    """The operations that it unrolls to. One that holds a loop is not worth repeating."""
    weights = dict.fromkeys(["while", "scan"], _UNROLL_BUDGET) | dict.fromkeys(EXPENSIVE, 25)
    return sum(
        weights.get(equation.primitive.name, 1) * max(var.aval.size for var in equation.outvars)
        for equation in _equations(jaxpr)
        if equation.outvars
    )


def _scan(graph: Graph, evaluate: Evaluate, *args: Value, **params: Any) -> list[Value]:
    body, length = params["jaxpr"], params["length"]
    first_carry, carried = _scan_groups(params)
    consts = _lend(args[:first_carry])
    carry, xs = list(args[first_carry : first_carry + carried]), args[first_carry + carried :]
    records: list[Value] = []

    def step(carry: Sequence[Value], count: Node) -> list[Value]:
        index = length - 1 - count if params["reverse"] else count

        def row(x: Value) -> Window:
            return Window(graph, x.shape, (1, *x.shape[1:]), {0: index})

        rows = [row(x).read_all(x, (1, *x.shape[1:]))[0, ...] for x in xs]
        outputs = evaluate(graph, body, [*consts, *carry, *rows])
        for record, y in zip(records, outputs[carried:], strict=True):
            row(record).write_all(record, in_registers(graph, y)[None])
        return outputs[:carried]

    shapes = [((length, *y.shape), checked_dtype(y.dtype)) for y in body.out_avals[carried:]]
    if length < 2 or length * _rough_size(body) <= _UNROLL_BUDGET:
        records += [constants(graph, np.zeros(shape), dtype) for shape, dtype in shapes]
        for count in range(length):
            carry = step(carry, graph.constant(count, INT))
        return [*carry, *records]
    records += [Buffer(Storage(dtype, prod(shape)), shape) for shape, dtype in shapes]
    slots = _carry_slots(graph, body, carry)
    with graph.count(length) as index:
        _set_all(graph, slots, step([slot.get() for slot in slots], index))
    return [*(slot.get() for slot in slots), *records]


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
            array_of(graph.constant(0, checked_dtype(out.dtype)), out.shape)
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
    return lambda graph, evaluate, *args, **params: evaluate(graph, params[key], args)


def _pass_on(graph: Graph, evaluate: Evaluate, *args: Value, **_: Any) -> list[Value]:
    return list(args)


def _named(graph: Graph, evaluate: Evaluate, *args: Value, name: str, **_: Any) -> list[Value]:
    if name == PROGRESS and not graph.in_lanes:
        share = in_registers(graph, args[0]).item()
        thousandths = minimum(maximum(share, share.like(0)), share.like(1)) * 1000
        graph.effect("progress", np.dtype(np.int32), thousandths.astype(np.dtype(np.int32)))
    return list(args)


# Operands may be Buffers.
RULES: dict[str, Callable[..., list[Value]]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "name": _named,
    **dict.fromkeys(["jit", "remat2", "checkpoint"], _call("jaxpr")),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], _call("call_jaxpr")),
    **dict.fromkeys(
        ["copy", "stop_gradient", "optimization_barrier", "stage", "device_put"], _pass_on
    ),
    # Equinox's markers for vmap and autodiff, which mean nothing for one point.
    **dict.fromkeys(["unvmap_any", "unvmap_all", "unvmap_max", "nonbatchable"], _pass_on),
    "nondifferentiable_backward": _pass_on,
}
