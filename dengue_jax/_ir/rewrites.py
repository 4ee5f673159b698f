"""Operations written in terms of a few others, for an evaluator that has no rule of its own.

A rewrite has the value of its operation, to rounding, wherever both are finite.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from .._errors import InputError
from .._tracing import float_type, plain_jaxpr
from .._types import Equation, Jaxpr
from .jaxprs import apply, substituted
from .primitives import CALLS, Atom, body_of, kind_of, operation, scan_groups, shape_in

_LONGEST_UNROLLED = 256
_LONGEST_SORTED = 32
Axes = Sequence[int]


def _truncated(x: Array) -> Array:
    return jnp.where(x < 0, -jnp.floor(-x), jnp.floor(x))


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def function(x: Array, *, axes: Axes, **_: object) -> Array:
        for axis in sorted(axes, reverse=True):
            x = reduce(combine, jnp.unstack(x, axis=axis))
        return x

    return function


def _running(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def function(x: Array, *, axis: int, reverse: bool) -> Array:
        step = -1 if reverse else 1
        return jnp.stack(list(accumulate(jnp.unstack(x, axis=axis)[::step], combine))[::step], axis)

    return function


def _position_of(beats: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def function(x: Array, *, axes: Axes, index_dtype: jnp.dtype) -> Array:
        best, *others = jnp.unstack(x, axis=axes[0])
        position = jnp.zeros(best.shape, index_dtype)
        for i, other in enumerate(others, 1):
            better = beats(other, best)
            best, position = jnp.where(better, other, best), jnp.where(better, i, position)
        return position

    return function


def _sorted(x: Array, *, dimension: int, **_: object) -> Array:
    """Odd-even transposition: as many rounds as elements, each ordering pairs of neighbours."""
    x, places = jnp.moveaxis(x, dimension, -1), np.arange(x.shape[dimension])
    for first in places % 2:
        partners = np.clip(((places + first) ^ 1) - first, 0, places[-1])
        other = x[..., partners]
        ordered = jnp.where(partners > places, jnp.minimum(x, other), jnp.maximum(x, other))
        x = jnp.where(partners == places, x, ordered)  # a tie with itself would always be due
    return jnp.moveaxis(x, -1, dimension)


def _dot(a: Array, b: Array, *, dimension_numbers: Sequence[Sequence[Axes]], **_: object) -> Array:
    stacks, shape = [], [a.shape[axis] for axis in dimension_numbers[1][0]]
    for x, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in (batch, free, summed)]
        stacks.append(x.transpose(*batch, *free, *summed).reshape(sizes))
        shape += [x.shape[axis] for axis in free]
    return (stacks[0][:, :, None] * stacks[1][:, None]).sum(axis=-1).reshape(shape)


def _transposed_first(x: Array, *, shape: Axes, broadcast_dimensions: Axes, **_: object) -> Array:
    order = sorted(range(x.ndim), key=broadcast_dimensions.__getitem__)
    return lax.broadcast_in_dim(x.transpose(order), shape, sorted(broadcast_dimensions))


def _filled_outside(table: Array, indices: Array, **params: Any) -> Array:
    """A plain gather is linear in its table, which one with a fill is not."""
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    found = lax.gather(table, indices, numbers, sizes, mode="clip")
    lasts = [table.shape[axis] - sizes[axis] for axis in numbers.start_index_map]
    lasts = [min(last, jnp.iinfo(indices.dtype).max) for last in lasts]
    inside = jnp.all((indices >= 0) & (indices <= np.array(lasts, indices.dtype)), axis=-1)
    fill = jnp.asarray(params["fill_value"], table.dtype)
    return jnp.where(jnp.expand_dims(inside, numbers.offset_dims), found, fill)


def _rounded(x: Array, *, rounding_method: lax.RoundingMethod) -> Array:
    up = jnp.floor(x + 0.5)
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return jnp.where((up == x + 0.5) & (2 * jnp.floor(up / 2) != up), up - 1, up)
    return jnp.where(x < 0, -jnp.floor(0.5 - x), up)


def _branches(which: Array, *args: Array, branches: Sequence[Jaxpr], **_: object) -> list[Array]:
    results = [jaxpr_as_fun(branch)(*args) for branch in branches]
    return [lax.select_n(which, *cases) for cases in zip(*results, strict=True)]


def _while_any(*args: Array, **params: Any) -> list[Array]:
    """The loop goes on until its last element is done, and the others keep what they ended on."""
    first_body = params["cond_nconsts"]
    first_carry = first_body + params["body_nconsts"]

    def wants_more(carry: list[Array]) -> Array:
        return jaxpr_as_fun(params["cond_jaxpr"])(*args[:first_body], *carry)[0]

    def step(carry: list[Array]) -> list[Array]:
        more = wants_more(carry)
        after = jaxpr_as_fun(params["body_jaxpr"])(*args[first_body:first_carry], *carry)
        return [
            lax.select(lax.broadcast_in_dim(more, old.shape, tuple(range(more.ndim))), new, old)
            for new, old in zip(after, carry, strict=True)
        ]

    return lax.while_loop(lambda x: wants_more(x).any(), step, list(args[first_carry:]))


def _angle(y: Array, x: Array) -> Array:
    steep = jnp.where(y < 0, -math.pi / 2, math.pi / 2) - jnp.arctan(x / y)
    flat = jnp.arctan(y / x) + jnp.where(x < 0, jnp.where(y < 0, -math.pi, math.pi), 0)
    return jnp.where(jnp.abs(y) > jnp.abs(x), steep, flat)


REWRITES: dict[str, Callable[..., object]] = {
    "max": lambda a, b: jnp.where(a > b, a, b),
    "min": lambda a, b: jnp.where(a < b, a, b),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "abs": lambda x: jnp.where(x < 0, -x, x),
    "sign": lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
    "ceil": lambda x: -jnp.floor(-x),
    "round": _rounded,
    "rem": lambda a, b: a - b * _truncated(a / b),
    "square": lambda x: lax.integer_pow(x, 2),
    "one_minus_square": lambda x: 1 - x**2,
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms, **_: reduce(lambda total, a: total * x + a, reversed(terms)),
    "rsqrt": lambda x, **_: x**-0.5,
    "cbrt": lambda x, **_: jnp.sign(x) * jnp.abs(x) ** (1 / 3),
    "exp2": lambda x, **_: jnp.exp(math.log(2) * x),
    "expm1": lambda x, **_: jnp.exp(x) - 1,
    "log2": lambda x, **_: jnp.log(x) / math.log(2),
    "exp2m1": lambda x, **_: jnp.expm1(math.log(2) * x),
    "log2p1": lambda x, **_: jnp.log1p(x) / math.log(2),
    "log1p": lambda x, **_: jnp.log(1 + x),
    "tan": lambda x, **_: jnp.sin(x) / jnp.cos(x),
    "sinh": lambda x: (jnp.exp(x) - jnp.exp(-x)) / 2,
    "cosh": lambda x: (jnp.exp(x) + jnp.exp(-x)) / 2,
    "acos": lambda x: math.pi / 2 - jnp.arcsin(x),
    "acosh": lambda x: jnp.log(x + jnp.sqrt(x**2 - 1)),
    "atanh": lambda x: (jnp.log(1 + x) - jnp.log(1 - x)) / 2,
    "atan2": _angle,
    "sinpi": lambda x, **_: jnp.sin(math.pi * x),
    "cospi": lambda x, **_: jnp.cos(math.pi * x),
    "tanpi": lambda x, **_: jnp.tan(math.pi * x),
    "asinpi": lambda x, **_: jnp.arcsin(x) / math.pi,
    "acospi": lambda x, **_: jnp.arccos(x) / math.pi,
    "atanpi": lambda x, **_: jnp.arctan(x) / math.pi,
    "atan2pi": lambda y, x, **_: jnp.arctan2(y, x) / math.pi,
    "reduce_max": _reduction(jnp.maximum),
    "reduce_min": _reduction(jnp.minimum),
    "reduce_prod": _reduction(jnp.multiply),
    "cummax": _running(jnp.maximum),
    "cummin": _running(jnp.minimum),
    "cumprod": _running(jnp.multiply),
    "xor": jnp.not_equal,
    "argmax": _position_of(jnp.greater),
    "argmin": _position_of(jnp.less),
    "sort": _sorted,
    "dot_general": _dot,
    "broadcast_in_dim that transposes": _transposed_first,
    "gather with a fill": _filled_outside,
    "cond": _branches,
    "while under vmap": _while_any,
    "unvmap_any under vmap": jnp.any,
    "unvmap_all under vmap": jnp.all,
    "unvmap_max under vmap": jnp.max,
}


def _unrolled(*args: Array, **params: Any) -> list[Array]:
    """A short `scan` without its loop, as in the search of `jnp.interp`."""
    fixed, carried = scan_groups(params)
    order = slice(None, None, -1 if params["reverse"] else 1)
    carry, rows = list(args[fixed : fixed + carried]), []
    for i in range(params["length"])[order]:
        xs = (lax.index_in_dim(x, i, keepdims=False) for x in args[fixed + carried :])
        results = jaxpr_as_fun(params["jaxpr"])(*args[:fixed], *carry, *xs)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *(jnp.stack(column) for column in zip(*rows[order], strict=True))]


def has_rewrite(equation: Equation) -> bool:
    name = operation(equation)
    if name == "scan":
        return 0 < equation.params["length"] <= _LONGEST_UNROLLED
    if name == "sort":
        return 0 < shape_in(equation.invars[0])[equation.params["dimension"]] <= _LONGEST_SORTED
    is_empty = name not in ("cond", "while under vmap") and any(
        0 in shape_in(x) for x in equation.invars
    )
    return name in (*REWRITES, "call_hi_primitive") and not is_empty


def rewritten(equation: Equation) -> Jaxpr | None:
    """What takes the same operands and gives the same results, if there is such a rewrite."""
    if not has_rewrite(equation):
        return None
    name, atoms = operation(equation), list[Atom]([*equation.invars, *equation.outvars])
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in atoms]
    operands, results = shapes[: len(equation.invars)], shapes[len(equation.invars) :]
    if name == "call_hi_primitive":  # newer JAX holds a search as one operation
        return plain_jaxpr(lambda *args: apply(equation, args), *operands)[0]
    function = _unrolled if name == "scan" else REWRITES[name]
    jaxpr = jax.make_jaxpr(partial(function, **equation.params))(*operands)
    # Some are written for floats, and would make a float of a whole number.
    return jaxpr if [x.dtype for x in jaxpr.out_avals] == [x.dtype for x in results] else None


def with_forward_derivatives(jaxpr: Jaxpr) -> Jaxpr:
    """Jacobians need forward mode, which a `custom_vjp` forbids, so its own code is put there.

    A callback has no derivative at all, and says so if it is asked for one.
    """

    def opened(call: Equation, operands: list[Array]) -> list[Array]:
        if call.primitive.name == "custom_vjp_call":
            return jaxpr_as_fun(with_forward_derivatives(body_of(call)))(*operands)
        function = jax.custom_jvp(lambda *args: apply(call, args))
        function.defjvp(_no_derivative)
        return function(*operands)

    names = "custom_vjp_call", "pure_callback"
    return substituted(jaxpr, lambda x: x.primitive.name in names, opened)


def _no_derivative(*_: object) -> NoReturn:
    raise InputError(
        "The model passes a value through jax.pure_callback, which has no derivative. Stiff "
        "points, R0, equilibria and gradients need one: give it a rule with jax.custom_jvp."
    )


@dataclass(frozen=True)
class _InHalves:
    """A callback whose 64-bit numbers come and go as pairs of 32-bit words."""

    callback: Callable[..., Sequence[Array]]
    operands: tuple[np.dtype, ...]
    results: tuple[np.dtype, ...]

    def __call__(self, *args: Array) -> list[np.ndarray]:
        whole = [
            np.ascontiguousarray(x).view(dtype)[..., 0] if dtype.itemsize == 8 else x
            for x, dtype in zip(args, self.operands, strict=True)
        ]
        with jax.enable_x64(True):
            found = list(map(np.asarray, self.callback(*whole), self.results))
        return [np.array(x[..., None]).view(np.uint32) if x.itemsize == 8 else x for x in found]


def with_exact_callbacks(jaxpr: Jaxpr) -> Jaxpr:
    """For running, not for derivatives.

    XLA calls back on a thread of its own. Float64 is off there, so JAX would cut the numbers short.
    """

    def halved(x: Array) -> Array:
        return lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x

    def is_special(equation: Equation) -> bool:
        atoms = [*equation.invars, *equation.outvars]
        return equation.primitive.name == "pure_callback" and "c" not in map(kind_of, atoms)

    def called(equation: Equation, operands: list[Array]) -> list[Array]:
        params, args = equation.params, list(map(jnp.asarray, operands))
        types = [tuple(x.dtype for x in group) for group in (args, params["result_avals"])]
        shapes = [jax.eval_shape(halved, x) for x in params["result_avals"]]
        found = jax.pure_callback(
            _InHalves(params["callback"], *types),
            shapes,
            *map(halved, args),
            vmap_method=params["vmap_method"] or "sequential",
        )
        pairs = zip(found, types[1], strict=True)
        return [lax.bitcast_convert_type(x, to) if to.itemsize == 8 else x for x, to in pairs]

    with jax.enable_x64(float_type(jaxpr) == "float64"):
        return substituted(jaxpr, is_special, called, CALLS)
