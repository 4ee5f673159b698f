"""Compare a model's compiled equations, and its series, with JAX's own evaluation at a few states.

The series are compared with central differences of JAX's values. A difference counts only if it is
well beyond what rounding, or the differences' own error, can explain.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate, compress
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .._backends.kernel import Points, empty_results, ignore
from .._backends.mapping import Mapped
from .._backends.simd.kernel import Program, SimdKernel
from .._backends.simd.native import host
from .._backends.threads import in_background
from .._compiler.control import largest_array
from .._compiler.graph import Unsupported
from .._integrate.taylor.rules import NotSmooth, carry
from .._integrate.taylor.series import Operand, Tape, first, term
from .._ir.jaxprs import all_equations, apply, substituted
from .._ir.primitives import CALLS
from .._model.equations import Equations
from .._model.forcing import YEAR
from .._model.snapshots import Snapshot
from .._model.tracing import is_wholly_built_in
from .._tracing import plain_jaxpr, precision
from .._types import Dims, Equation, Jaxpr, Shape, Tree

_STATES = 4
_STEP = 1e-3  # of the differences: in days, and as a share of each state
_NUDGE = 1e-9  # to see how much a value magnifies the rounding of its inputs
_RTOL = 1e-5  # a wrong rule is far beyond this, and a model's own use of float32 within it
_ROUNDING, _OF_THE_TOTAL = 1e-12, 1e-14
_MOST_PASSES = 200  # of a loop, which need not end at states that no run would reach
_LARGEST_UNROLLED = 64  # elements
_MOST_TERMS = 2000  # more than in any model that is solved by series
# XLA otherwise takes seven times as long to compile what runs only once.
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
# The stepping loop is itself made of these, so a model of no others can show nothing new.
_ARITHMETIC = frozenset("add sub mul div neg convert_element_type reshape".split())


class Verdict(NamedTuple):
    compiles: bool = True
    has_series: bool = True


@lru_cache(64)
def verdict(equations: Equations) -> Verdict:
    """For the equations in float64. The built-in models are left to the package's tests."""
    jaxprs = _jaxprs(equations)
    names = {equation.primitive.name for jaxpr in jaxprs for equation in all_equations(jaxpr)}
    if is_wholly_built_in(equations.model) or (names <= _ARITHMETIC and not equations.has_arrays):
        return Verdict()
    if "pure_callback" in names or any(jaxpr.effects for jaxpr in jaxprs):
        return Verdict()  # only JAX runs Python, which is not to see states that no run reaches
    with precision():
        return _compared(equations, list(map(_with_loops_that_end, jaxprs)))


def verified(function: Any) -> Any:
    """A function of a point, without the Taylor method if the model's series are wrong."""
    if verdict(function.equations.exact).has_series:
        return function
    return replace(function, method=function.method.without_series)


def _jaxprs(equations: Equations) -> list[Jaxpr]:
    """All of the user's functions. Each takes (t, *y, *p), or else p alone."""
    model = equations.model
    held = [*(entry.default for entry in model.inputs.values()), model.disease_free]
    return [
        equations.jaxpr,
        *equations.observables.values(),
        *(jaxpr for event in equations.events.values() for jaxpr in event.jaxprs),
        *([equations.noise.jaxpr] if equations.noise else []),
        *(x.jaxpr for x in held if isinstance(x, Snapshot)),
    ]


def _compared(equations: Equations, jaxprs: Sequence[Jaxpr]) -> Verdict:
    count, marks = 1 + len(equations.index), equations.time_marks()
    moving = [i < count or bool(mark) for i, mark in enumerate(marks)]
    states = _states(equations)

    def values(*args: Array) -> list[Array]:
        results = (jaxpr_as_fun(x)(*args[len(args) - len(x.in_avals) :]) for x in jaxprs)
        return [x for each in results for x in each]

    def with_series(*args: Array) -> tuple[list[Array], dict[int, list[Array]]]:
        return values(*args), _terms(jaxprs[: 1 + len(equations.observables)], args, moving)

    jaxpr, structure = plain_jaxpr(with_series, *(x[0] for x in states))
    has_series = bool(jax.tree.unflatten(structure, jaxpr.out_avals)[1])
    shifts = [0, _NUDGE, *([_STEP, -_STEP, 2 * _STEP, -2 * _STEP] if has_series else [])]
    shifted = [
        np.concatenate([x + shift * _speed(i, x, x.shape[1:]) for shift in shifts]) if moves else x
        for i, (x, moves) in enumerate(zip(states, moving, strict=True))
    ]
    # XLA compiles while we do.
    by_xla = in_background(partial(_by_xla, _mapped(values, shifted)))
    try:
        kernel = _compiled(jaxpr, states)
        kernel(Points((_STATES,), states), results := empty_results(kernel, _STATES), 1, ignore)
    except Unsupported:
        results = _by_xla(_mapped(jaxpr_as_fun(jaxpr), states))
    ours, terms = jax.tree.unflatten(structure, results)
    theirs = [x.reshape(len(shifts), _STATES, *x.shape[1:]) for x in by_xla.result()]
    # A result such as S + I - N is nothing but the rounding of the states' total.
    floor = _ROUNDING + _OF_THE_TOTAL * sum(np.abs(x[0]).sum() for x in states[1:count])
    with np.errstate(all="ignore"):
        if not all(_values_agree(x, y, floor) for x, y in zip(ours, theirs, strict=True)):
            return Verdict(compiles=False, has_series=False)  # which could not be judged
        return Verdict(has_series=all(_terms_agree(x, theirs[i], floor) for i, x in terms.items()))


def _states(equations: Equations) -> list[np.ndarray]:
    """Values of (t, *y, *p) near the defaults. Parameters are one row, which all states share."""
    rng, model = np.random.default_rng(0), equations.model

    def near(default: object, dims: Dims, rows: int) -> np.ndarray:
        usual = np.asarray(1.0 if callable(default) else default)
        return np.where(usual == 0, 1, usual) * rng.uniform(0.5, 1, (rows, *model.shape(dims)))

    return [
        rng.uniform(0, 2 * YEAR, _STATES),
        *(near(x.initial, x.dims, _STATES) for x in model.compartments.values()),
        *(
            near(x.default, x.dims, _STATES if name in equations.changing else 1)
            for name, x in model.params.items()
        ),
    ]


def _speed(i: int, x: Any, shape: Shape) -> Any:
    """Of argument `i`, along the path on which the series are taken. No two elements move alike."""
    shares = np.cos(i + np.arange(math.prod(shape))).reshape(shape)
    return x * shares if i else 0 * x + 1


def _terms(
    jaxprs: Sequence[Jaxpr], args: Sequence[Array], moving: Sequence[bool]
) -> dict[int, list[Array]]:
    """Terms 1 and 2 of each result that has a series, by its place among the results of all."""
    if sum(x.size for x in compress(args, moving)) > _MOST_TERMS:
        return {}
    tape = Tape()
    inputs: list[Operand] = [
        tape.add([x, _speed(i, x, x.shape)].__getitem__, 1, 2) if moves else x
        for i, (x, moves) in enumerate(zip(args, moving, strict=True))
    ]
    found: dict[int, Operand] = {}
    for jaxpr, start in zip(jaxprs, accumulate((len(x.out_avals) for x in jaxprs), initial=0)):  # noqa: B905
        with suppress(NotSmooth):
            found |= enumerate(carry(tape, jaxpr, inputs), start)
    if 0 not in found or sum(tape.sizes) > _MOST_TERMS:
        return {}
    tape.extend()
    tape.extend()
    return {
        i: [jnp.zeros_like(first(x)) if (y := term(x, k)) is None else y for k in (1, 2)]
        for i, x in found.items()
    }


def _compiled(jaxpr: Jaxpr, states: Sequence[np.ndarray]) -> SimdKernel:
    """Large arrays are walked by loops, as in a solver, whose step has many times this work."""
    is_large = max([largest_array(jaxpr), *(x[0].size for x in states)]) > _LARGEST_UNROLLED
    shared = [i for i, x in enumerate(states) if len(x) == 1]
    return SimdKernel(Program.of(jaxpr, shared, host(), prefers_loops=is_large))


def _mapped(function: Callable[..., Tree], args: Sequence[np.ndarray]) -> tuple[Any, list[Any]]:
    """Lowered for XLA, with its arguments."""
    axes = tuple(None if len(x) == 1 else 0 for x in args)
    args = [x[0] if len(x) == 1 else x for x in args]
    return jax.jit(jax.vmap(function, axes)).lower(*args), args


def _by_xla(mapped: tuple[Any, list[Any]]) -> list[np.ndarray]:
    lowered, args = mapped
    with precision():
        try:
            compiled = lowered.compile(_QUICKLY | {"xla_cpu_use_fusion_emitters": False})
        except jax.errors.JaxRuntimeError:  # newer XLA has no such option
            compiled = lowered.compile(_QUICKLY)
        return list(map(np.asarray, compiled(*args)))


def _values_agree(ours: np.ndarray, theirs: np.ndarray, floor: float) -> bool:
    value, nudged = theirs[:2]
    allowed = _RTOL * np.abs(value) + np.abs(nudged - value) + floor
    return bool(np.all((np.abs(ours - value) <= allowed) | ~np.isfinite(allowed)))


def _terms_agree(ours: Sequence[np.ndarray], theirs: np.ndarray, floor: float) -> bool:
    """A term that is not finite fails its step, so it can do no harm."""
    value, _, after, before, long_after, long_before = theirs
    noise = floor + _ROUNDING * np.abs(value)
    slopes = (after - before) / (2 * _STEP), (long_after - long_before) / (4 * _STEP)
    bends = after + before - 2 * value, (long_after + long_before - 2 * value) / 4
    expected = slopes, [x / (2 * _STEP**2) for x in bends]
    for k, (found, (near, far)) in enumerate(zip(ours, expected, strict=True), 1):
        # Where the two differences are far apart, the function turns within their reach.
        is_resolved = np.abs(near - far) <= 0.01 * np.abs(near)
        allowed = 0.02 * np.abs(near) + noise / _STEP**k
        if np.any(is_resolved & np.isfinite(found) & (np.abs(found - near) > allowed)):
            return False
    return True


def _with_loops_that_end(jaxpr: Jaxpr) -> Jaxpr:
    def counted(loop: Equation, operands: list[Array]) -> list[Array]:
        test, body = (_with_loops_that_end(loop.params[x]) for x in ("cond_jaxpr", "body_jaxpr"))
        passes = jnp.zeros(test.out_avals[0].shape, int)

        def wants_more(*args: Array) -> Array:
            return jaxpr_as_fun(test)(*args[:-1])[0] & (args[-1] < _MOST_PASSES)

        def step(*args: Array) -> list[Array]:
            return [*jaxpr_as_fun(body)(*args[:-1]), args[-1] + 1]

        params = loop.params | {
            "cond_jaxpr": jax.make_jaxpr(wants_more)(*test.in_avals, passes),
            "body_jaxpr": jax.make_jaxpr(step)(*body.in_avals, passes),
        }
        return apply(loop.replace(params=params), [*operands, passes])[:-1]

    return substituted(jaxpr, lambda x: x.primitive.name == "while", counted, CALLS)


class Miscompiled(Mapped):
    """A function of a model whose compiled equations are not JAX's, so that only XLA may run it."""

    def simd(self) -> NoReturn:
        raise Unsupported("this model's equations to the values that JAX gives them")

    source = simd
