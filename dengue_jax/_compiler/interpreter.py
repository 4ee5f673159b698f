"""Walk a jaxpr, turning each equation into nodes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._tracing import PROGRESS
from . import control, elementwise, indexing, shapes
from .graph import Graph, Storage, Unsupported
from .values import (
    Buffer,
    Value,
    array_of,
    checked_dtype,
    constants,
    in_registers,
    is_uniform,
    load,
    store,
    writable,
)

# Primitives whose implementation is itself a JAX function. Diffrax's stage loop uses this one.
_WRITTEN_IN_JAX = ("maybe_set",)


def evaluate(graph: Graph, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
    """The outputs of a jaxpr, open or closed, for `args`."""
    consts = getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    values: dict[Any, Value] = dict(zip(jaxpr.invars, args, strict=True))
    for var, const in zip(jaxpr.constvars, consts, strict=True):
        values[var] = constants(graph, const, var.aval.dtype)

    equations, remaining_uses = _needed(jaxpr)

    def take(atoms: Sequence[Any]) -> list[Value]:
        """Operands. A buffer is handed over at its last use, and only lent before that."""
        taken: list[Value] = []
        for atom in atoms:
            if isinstance(atom, Literal):
                taken.append(constants(graph, atom.val, getattr(atom.aval, "dtype", None)))
                continue
            value = values[atom]
            remaining_uses[atom] -= 1
            if isinstance(value, Buffer) and (remaining_uses[atom] or atoms.count(atom) > 1):
                value = value.lent()
            taken.append(value)
        return taken

    for equation in equations:
        for var, value in zip(
            equation.outvars, _apply(graph, equation, take(equation.invars)), strict=True
        ):
            # A lent buffer that is passed on would see its owner's later writes.
            values[var] = writable(graph, value) if isinstance(value, Buffer) else value
    return take(jaxpr.outvars)


def _needed(jaxpr: Any) -> tuple[list[Any], dict[Any, int]]:
    """The equations that matter, and how often each variable is used by them."""
    uses: dict[Any, int] = {}

    def count(atoms: Sequence[Any]) -> None:
        for atom in atoms:
            if not isinstance(atom, Literal):
                uses[atom] = uses.get(atom, 0) + 1

    count(jaxpr.outvars)
    equations = []
    for equation in reversed(jaxpr.eqns):
        is_mark = equation.params.get("name") == PROGRESS
        if equation.effects or is_mark or any(var in uses for var in equation.outvars):
            equations.append(equation)
            count(equation.invars)
    return equations[::-1], uses


def _apply(graph: Graph, equation: Any, args: list[Value]) -> Sequence[Value]:
    name, params = equation.primitive.name, equation.params
    if name in control.RULES:
        return control.RULES[name](graph, evaluate, *args, **params)
    if name in _WRITTEN_IN_JAX:
        shapes_in = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        return evaluate(
            graph, jax.make_jaxpr(partial(equation.primitive.impl, **params))(*shapes_in), args
        )
    if not any(name in rules.RULES for rules in (elementwise, shapes, indexing)):
        raise Unsupported(f"the operation '{name}'")
    out = equation.outvars[0].aval
    checked_dtype(out.dtype)
    if name in indexing.RULES:
        rest = (in_registers(graph, arg) for arg in args[1:])
        return [indexing.RULES[name](graph, out, args[0], *rest, **params)]
    if any(isinstance(arg, Buffer) for arg in args):
        result = _in_memory(graph, name, out, args, params)
        if result is not None:
            return [result]
    arrays = [in_registers(graph, arg) for arg in args]
    if name in shapes.RULES:
        result = shapes.RULES[name](graph, out, *arrays, **params)
        return result if equation.primitive.multiple_results else [result]
    rule = partial(elementwise.RULES[name], **params)
    if not out.shape:
        return [array_of(rule(*(array.item() for array in arrays)))]
    columns = (np.broadcast_to(array, out.shape).flat for array in arrays)
    return [array_of(list(map(rule, *columns)), out.shape)]


def _in_memory(graph: Graph, name: str, out: Any, args: list[Value], params: Any) -> Buffer | None:
    """The result of an operation on buffers, where that needs no unrolling."""
    first = args[0]
    keeps_order = name in ("reshape", "squeeze", "broadcast_in_dim") and (
        name == "squeeze" or params.get("dimensions") is None
    )
    if isinstance(first, Buffer) and (keeps_order or name == "convert_element_type"):
        unchanged = (first.storage.dtype, first.storage.size) == (out.dtype, out.size)
        if unchanged:
            return replace(first, shape=out.shape)
    fitting = (x.shape == out.shape if isinstance(x, Buffer) else is_uniform(x) for x in args)
    if name not in elementwise.RULES or not all(fitting):
        return None
    result = Buffer(Storage(np.dtype(out.dtype), out.size), out.shape)
    with graph.count(out.size) as index:
        nodes = (load(graph, x, index) if isinstance(x, Buffer) else x.flat[0] for x in args)
        store(graph, result, index, elementwise.RULES[name](*nodes, **params))
    return result
