"""A hash of what a jaxpr computes, whatever the order, grouping and naming of its operations.

The jaxpr is run once, on arbitrary numbers modulo a large prime. Arithmetic is exact there, so
formulas that are equal by algebra give one number. Any other operation gives a hash of its
operands. No comparison is then true or false, no exponential vanishes and no entry of a table goes
unread, so a change shows however brief the time, or however remote the state, in which it acts.
Evaluating the real function at sample points would miss those.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from ..._ir.jaxprs import broadcast_in_dim, settled, walk
from ..._ir.primitives import body_of
from ..._types import Equation
from .numbers import PRIME, constants, divide, symbol, unsigned

Numbers = np.ndarray  # of Python integers

_HALF = divide(1, 2)
_LARGEST_POWER = 1000  # a residue below this is a small whole number, and not one by chance
# These lists define stored hashes, so they are not those of `_ir`, which may grow.
_CALLS = frozenset(
    "jit pjit remat2 checkpoint closed_call eval_jaxpr custom_jvp_call custom_vjp_call".split()
)
_FUNCTIONS = frozenset(
    "log log1p sqrt cbrt sin cos tan tanh sinh cosh asin acos atan atan2 erf erfc lgamma sign "
    "floor ceil rem is_finite".split()
)
_NOT_OF_THE_VALUE = re.compile("name|.*sharding.*|.*mesh.*|unroll|linear|weak_type|accuracy")


def _abs(x: int) -> int:
    return symbol("abs", unsigned(x))


def _max(a: int, b: int) -> int:
    return (a + b + _abs(a - b)) * _HALF % PRIME


def _min(a: int, b: int) -> int:
    return (a + b - _max(a, b)) % PRIME


def _exp(x: int) -> int:
    value = symbol("exp", unsigned(x))
    return value if x == unsigned(x) else divide(1, value)


def _pow(x: int, y: int) -> int:
    if unsigned(y) < _LARGEST_POWER:
        power = pow(x, unsigned(y), PRIME)
        return power if y % PRIME == unsigned(y) else divide(1, power)
    return symbol("sqrt", x) if y == _HALF else symbol("pow", x, y)


def _above(a: int, b: int) -> int:
    return symbol("positive", (a - b) % PRIME)


def _equal(a: int, b: int) -> int:
    return symbol("zero", unsigned(a - b))


_ON_ANY: dict[str, Callable[..., int]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda x: -x,
    "square": lambda x: x * x,
    "abs": _abs,
    "max": _max,
    "min": _min,
    "clamp": lambda low, x, high: _min(_max(x, low), high),
    "pow": _pow,
    "exp": _exp,
    "expm1": lambda x: _exp(x) - 1,
    "logistic": lambda x: divide(_exp(x), 1 + _exp(x)),
    "gt": _above,
    "lt": lambda a, b: _above(b, a),
    "ge": lambda a, b: 1 - _above(b, a),
    "le": lambda a, b: 1 - _above(a, b),
    "eq": _equal,
    "ne": lambda a, b: 1 - _equal(a, b),
    **{name: partial(symbol, name) for name in _FUNCTIONS},
}
# By the kind of the result.
_ELEMENTWISE: dict[str, dict[str, Callable[..., int]]] = {
    "f": _ON_ANY | {"div": divide},
    "i": _ON_ANY,
    "b": _ON_ANY
    | {"and": _ON_ANY["mul"], "or": lambda a, b: a + b - a * b, "not": lambda x: 1 - x},
}


def _slice(p: Mapping[str, Any], x: Numbers) -> Numbers:
    return x[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
    ]


# Each takes the equation's parameters and then its operands.
_MOVES: dict[str, Callable[..., Any]] = {
    "copy": lambda p, x: x,
    "broadcast_in_dim": lambda p, x: broadcast_in_dim(x, **p),
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "iota": lambda p: broadcast_in_dim(
        np.arange(p["shape"][p["dimension"]]).astype(object),
        shape=p["shape"],
        broadcast_dimensions=[p["dimension"]],
    ),
}


class Algebra:
    """Runs jaxprs, and notes the `operations` that they compute with."""

    def __init__(self) -> None:
        self.operations: list[str] = []
        self.calls_python = False  # through a callback, into which no trace can see
        self.has_custom_rules = False  # of differentiation, which the values do not show

    def run(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Numbers | int]) -> list[Numbers]:
        avals = [x.aval for x in getattr(program, "jaxpr", program).invars]
        return walk(program, list(map(self._held, inputs, avals)), self._results, self._constant)

    def _held(self, value: Numbers | int, aval: Any) -> Numbers:
        return np.broadcast_to(np.asarray(value, object), getattr(aval, "shape", ()))

    def _constant(self, value: Any, aval: Any) -> Numbers:
        return self._held(constants(value), aval)

    def _results(self, equation: Equation, args: list[Numbers]) -> list[Numbers]:
        results = self._apply(equation, args)
        pairs = zip(
            results if isinstance(results, list) else [results], equation.outvars, strict=True
        )
        return [self._held(x % PRIME, var.aval) for x, var in pairs]

    def _apply(self, equation: Equation, args: list[Numbers]) -> Numbers | list[Numbers]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            self.has_custom_rules |= name.startswith("custom_")
            return self.run(body_of(equation), args)
        if name in _MOVES:
            return _MOVES[name](params, *args)
        if name == "convert_element_type" and _keeps_its_value(equation):
            return args[0]
        self.operations.append(name)
        if rule := _ELEMENTWISE.get(_kind(equation.outvars), {}).get(name):
            return np.frompyfunc(rule, len(args), 1)(*args)
        if name == "integer_pow" and abs(params["y"]) < _LARGEST_POWER:
            return np.frompyfunc(_pow, 2, 1)(args[0], params["y"])
        if name == "select_n" and _kind(equation.invars) == "b":
            return np.frompyfunc(_select, 3, 1)(*args)
        if name == "reduce_sum":
            return args[0].sum(tuple(params["axes"]))
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            return np.tensordot(args[0], args[1], params["dimension_numbers"][0])
        return self._unknown(equation, args)

    def _operation(self, equation: Equation) -> tuple[str, list[object]]:
        """Its name and the settings that decide its value. A call into Python is noted."""
        name = equation.primitive.name
        self.calls_python |= "callback" in name and bool(equation.outvars)
        settings = [
            self._described(key, value)
            for key, value in sorted(equation.params.items())
            if value is not None and not _NOT_OF_THE_VALUE.fullmatch(key)
        ]
        return name, settings

    def _unknown(self, equation: Equation, args: list[Numbers]) -> list[Numbers]:
        """Each entry of each result is a hash of all the operands and settings."""
        whole = symbol(*self._operation(equation), [x.tolist() for x in args])
        return [_arbitrary((whole, i), x.aval) for i, x in enumerate(equation.outvars)]

    def _described(self, key: str, value: object) -> object:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            value = settled(value)
            variables = getattr(value, "jaxpr", value).invars
            inputs = [_arbitrary(("operand", i), x.aval) for i, x in enumerate(variables)]
            return key, [x.tolist() for x in self.run(value, inputs)]
        if isinstance(value, tuple | list):
            return [self._described(key, x) for x in value]
        text = "" if callable(value) else re.sub(r"0x\w+", "", f"{key}={value}")
        self.operations.append(text)
        return text


def _select(condition: int, otherwise: int, then: int) -> int:
    """Choosing the larger or the smaller is the same as max or min."""
    if condition in (_above(then, otherwise), (1 - _above(otherwise, then)) % PRIME):
        return _max(then, otherwise)
    if condition in (_above(otherwise, then), (1 - _above(then, otherwise)) % PRIME):
        return _min(then, otherwise)
    return otherwise + condition * (then - otherwise)


def _kind(atoms: Sequence[Any]) -> str:
    return getattr(getattr(atoms[0].aval, "dtype", None), "kind", "") if atoms else ""


def _keeps_its_value(conversion: Equation) -> bool:
    old, new = cast(Any, conversion.invars[0].aval).dtype, conversion.params["new_dtype"]
    return np.can_cast(old, new) or _kind(conversion.invars) == _kind(conversion.outvars) == "i"


def _arbitrary(seed: object, aval: Any) -> Numbers:
    shape = getattr(aval, "shape", ())
    return np.array([symbol(seed, at) for at in np.ndindex(shape)], object).reshape(shape)
