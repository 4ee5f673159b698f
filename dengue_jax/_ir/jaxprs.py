"""The one walker of a jaxpr, and what it tells: what depends on what, and whether two are the same.

`walk` is abstract interpretation (Cousot and Cousot 1977) with the domain left open: its caller
says what stands for a value, and gives the rule for an equation.
"""

import hashlib
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend import core
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from .._tracing import ONLY_FOR_XLA
from .._types import Aval, Equation, Jaxpr, Scalars, Tree
from .primitives import (
    ELEMENTWISE,
    PLAIN_CALLS,
    SWITCHES,
    Atom,
    body_of,
    jax_function,
    kind_of,
    operation,
    shape_in,
)

Axes = Sequence[int]
V = TypeVar("V")
Visit = Callable[[Equation, list[int]], None]


def as_array(value: Any, aval: Aval) -> Any:
    """A literal may be a Python number, which has no dtype."""
    return value if isinstance(value, np.ndarray | Array) else np.asarray(value, aval.dtype)


def walk(
    program: Jaxpr | core.Jaxpr,
    args: Sequence[V],
    rule: Callable[[Equation, list[V]], Sequence[V]],
    constant: Callable[[Any, Any], V] = as_array,
) -> list[V]:
    """The outputs for `args`. `constant` gives what stands for each literal and constant."""
    jaxpr = getattr(program, "jaxpr", program)
    consts = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    values = {var: constant(value, var.aval) for var, value in consts}
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(atom: Atom) -> V:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def as_written(value: Any, aval: Aval) -> Any:
    """For `walk`, where a Python number is to stay weakly typed."""
    return value


def all_equations(
    jaxpr: Jaxpr | core.Jaxpr, skip: Callable[[Equation], bool] | None = None
) -> Iterator[Equation]:
    """Those inside calls, loops and branches too."""
    for equation in jaxpr.eqns:
        if skip is None or not skip(equation):
            yield equation
            if equation.primitive.name not in ELEMENTWISE:  # most are, and they hold no jaxpr
                for inner in jaxprs_in_params(equation.params):
                    yield from all_equations(inner, skip)


def is_only_for_xla(equation: Equation) -> bool:
    return equation.params.get("name") == ONLY_FOR_XLA


def apply(equation: Equation, operands: Sequence[Any]) -> list[Array]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def evaluate(
    jaxpr: Jaxpr,
    args: Scalars,
    is_special: Callable[[Equation], bool],
    rule: Callable[[Equation, list[Array]], list[Array]],
) -> list[Array]:
    """The outputs, with `rule` in place of the special equations, except inside loops."""
    if not any(map(is_special, all_equations(jaxpr))):
        return jaxpr_as_fun(jaxpr)(*args)

    def results(equation: Equation, operands: list[Array]) -> list[Array]:
        if is_special(equation):
            return rule(equation, operands)
        if equation.primitive.name in PLAIN_CALLS:
            return evaluate(body_of(equation), operands, is_special, rule)
        return apply(equation, operands)

    return walk(jaxpr, args, results, as_written)


def substituted(
    jaxpr: Jaxpr,
    is_special: Callable[[Equation], bool],
    rule: Callable[[Equation, list[Array]], list[Array]],
    calls: Collection[str] = PLAIN_CALLS,
) -> Jaxpr:
    """With `rule` in place of the special equations, also in loops, branches and these `calls`."""

    def within(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(within, value))
        is_jaxpr = isinstance(value, core.ClosedJaxpr)
        return substituted(value, is_special, rule, calls) if is_jaxpr else value

    def results(equation: Equation, operands: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if is_special(equation):
            return rule(equation, operands)
        if name in calls and any(map(is_special, all_equations(body_of(equation)))):
            return walk(body_of(equation), operands, results, as_written)
        if name in ("while", "scan", "cond"):
            equation = equation.replace(params={k: within(x) for k, x in equation.params.items()})
        return apply(equation, operands)

    if not any(map(is_special, all_equations(jaxpr))):
        return jaxpr
    return jax.make_jaxpr(lambda *args: walk(jaxpr, args, results, as_written))(*jaxpr.in_avals)


def pruned(jaxpr: Jaxpr, outputs: Iterable[int]) -> Callable[..., list[Array]]:
    """A function for just these outputs, which carries no other equation into a later trace."""
    wanted = np.isin(np.arange(len(jaxpr.out_avals)), list(outputs)).tolist()
    needed, _ = dce_jaxpr(jaxpr.jaxpr, wanted, instantiate=True)
    return jax.jit(jaxpr_as_fun(core.ClosedJaxpr(needed, jaxpr.consts)))


def hoisted(function: Callable[[Array], Tree], example: Array) -> Callable[[Array], Tree]:
    """`function`, with all that does not depend on its argument computed now, and so only once."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    known: dict[int, list[Array]] = {}

    def now(equation: Equation, operands: list[Any]) -> Sequence[Array | None]:
        if any(x is None for x in operands):
            return [None] * len(equation.outvars)
        return known.setdefault(id(equation), apply(equation, operands))

    def later(equation: Equation, operands: list[Array]) -> list[Array]:
        return known[id(equation)] if id(equation) in known else apply(equation, operands)

    walk(jaxpr, [None], now, as_written)
    structure = jax.tree.structure(shapes)
    return lambda x: jax.tree.unflatten(structure, walk(jaxpr, [x], later, as_written))


def broadcast_in_dim(
    x: np.ndarray, *, shape: Axes, broadcast_dimensions: Axes, **_: object
) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    ordered = x.transpose(np.argsort(broadcast_dimensions).tolist()) if x.ndim > 1 else x
    return np.broadcast_to(np.expand_dims(ordered, added), shape)


def _slice(x: np.ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Axes) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim)) or ...]


# For NumPy's arrays, which cost no compilation.
REARRANGING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": broadcast_in_dim,
    "slice": _slice,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}

# These compare inside, but are continuous or a plain sawtooth, so are taken as one operation.
_WITHOUT_SWITCHES = ("_interp", "remainder")

_LARGEST_FOLLOWED = 2000  # entries of an array; following each of more would slow every trace


def dependence(jaxpr: Jaxpr, marks: Sequence[int], visit: Visit | None = None) -> list[int]:
    """For each output, the union of the bit masks `marks` of the inputs that can affect it.

    It never misses a dependence. It follows single elements through the commonest operations,
    and takes any other to mix all of its operands. `visit` sees each equation and its operands.
    """
    inputs = [_filled(aval.shape, mark) for aval, mark in zip(jaxpr.in_avals, marks, strict=True)]
    return [_union(x) for x in _propagate(jaxpr, inputs, visit)]


def switches(
    jaxpr: Jaxpr, marks: Sequence[int], *, wraps: bool = False
) -> list[tuple[Equation, int]]:
    """Each place where a value may jump, with the marks of what decides it.

    With `wraps` a remainder counts too, though what is made of it often does not jump.
    """
    found = []

    def visit(equation: Equation, operands: list[int]) -> None:
        kinds = [kind_of(x) for x in (*equation.invars[:1], *equation.outvars[:1])]
        is_wrap = equation.primitive.name == "rem" or jax_function(equation) == "remainder"
        if equation.primitive.name in SWITCHES or kinds == ["f", "i"] or (wraps and is_wrap):
            found.append((equation, reduce(int.__or__, operands)))

    dependence(jaxpr, marks, visit)
    return found


def _filled(shape: tuple[int, ...], mark: int | np.ndarray) -> np.ndarray:
    marks = np.asarray(mark, object)
    return marks if marks.shape == shape else np.broadcast_to(marks, shape)


def _union(marks: np.ndarray) -> int:
    if marks.size and not any(marks.strides):
        return int(marks.flat[0])
    return int(np.bitwise_or.reduce(marks, axis=None, initial=0))


def _propagate(jaxpr: Jaxpr, inputs: list[np.ndarray], visit: Visit | None) -> list[np.ndarray]:
    def marks(equation: Equation, args: list[np.ndarray]) -> list[np.ndarray]:
        name = operation(equation)
        shapes = list(map(shape_in, [*equation.invars, *equation.outvars]))
        is_small = all(math.prod(shape) <= _LARGEST_FOLLOWED for shape in shapes)
        if name in PLAIN_CALLS and jax_function(equation) not in _WITHOUT_SWITCHES:
            return _propagate(body_of(equation), args, visit)
        if name in REARRANGING and is_small:
            result = REARRANGING[name](*args, **equation.params)
            results = result if equation.primitive.multiple_results else [result]
        else:
            if visit:
                visit(equation, [_union(arg) for arg in args])
            mark = _filled((), 0)
            for arg in args:
                mark = mark | (arg if name in ELEMENTWISE and is_small else _union(arg))
            results = [mark] * len(equation.outvars)
        return list(map(_filled, shapes[len(args) :], results))

    return walk(jaxpr, inputs, marks, lambda _, aval: _filled(aval.shape, 0))


def settled(program: Jaxpr | core.Jaxpr) -> Jaxpr:
    """With zeros for any constants that it lacks, so that it can be hashed.

    A library may keep a function as a setting, and pass its constants as operands.
    """
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    variables: list[Atom] = list(jaxpr.constvars)
    if len(consts) < len(variables) or any(isinstance(x, Tracer) for x in consts):
        consts = [np.zeros(x.aval.shape, x.aval.dtype) for x in variables]
    return core.ClosedJaxpr(jaxpr, consts)  # type: ignore[arg-type]


def digest(jaxpr: Jaxpr | core.Jaxpr) -> str:
    """A hash of what a jaxpr computes, the same in every process with the same JAX."""
    parts = [np.asarray(const).tobytes().hex() for const in settled(jaxpr).consts]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    assert isinstance(jaxpr, core.Jaxpr)
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def label(atom: Atom) -> str:
        if isinstance(atom, Literal):
            return f"={np.asarray(atom.val).tolist()!r}"
        return f"{numbers.setdefault(atom, len(numbers))}{atom.aval.shape}"

    for equation in jaxpr.eqns:
        parts += [equation.primitive.name, *map(label, [*equation.invars, *equation.outvars])]
        for key, value in sorted(equation.params.items()):
            if list(jaxprs_in_params({key: value})):
                held = value if isinstance(value, tuple) else [value]
                parts += (digest(x) for x in held if isinstance(x, core.Jaxpr | core.ClosedJaxpr))
            elif key != "name" and "sharding" not in key and "mesh" not in key:
                parts.append("" if callable(value) else re.sub(r"0x\w+", "", repr(value)))
    parts += map(label, jaxpr.outvars)
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()
