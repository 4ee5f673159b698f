"""Trace in the same way whatever the user's JAX settings and version."""

import gc
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import PyTreeDef

from ._errors import warn
from ._types import Jaxpr, Scalar, Tree

PROGRESS = "dengue_jax_progress"
IN_OUR_COMPILER = "dengue_jax_in_our_compiler"
UNSET = "dengue_jax_unset"
IN_LOOPS = "dengue_jax_in_loops"  # the name of a call in which no long array is unrolled
OUT_OF_LINE = "dengue_jax_out_of_line"  # the name of a call that is compiled only once
ONLY_FOR_XLA = "only_for_xla"  # the name of a call that our compiler never reaches
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_WORDS_IN_A_LARGE_FRAME = 2**16
_COLLECTOR = threading.Lock()

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")


@contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """These settings hold for this thread only, and until the block ends."""
    _start_jax()
    with (
        jax.enable_x64(dtype == "float64"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        # Recent NVIDIA cards would otherwise multiply float32 matrices with 10 bits.
        jax.default_matmul_precision("highest"),
        # JAX reserves most of a card's memory as soon as one array is put there.
        jax.default_device("cpu" if has_cpu_platform() else None),
    ):
        yield


@cache
def _start_jax() -> None:
    """JAX starts all its plugins at once, but our own back ends need none of them."""
    problems = []

    def is_shown(record: logging.LogRecord) -> bool:
        if record.exc_info:
            problems.append(record.exc_info[1])
        # That JAX falls back to the CPU says nothing of where our kernels run.
        return not record.exc_info and "Falling back to" not in record.getMessage()

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(is_shown)
    try:
        jax.devices()
    except RuntimeError as error:
        if jax.config.values["jax_platforms"]:  # the user insists on it
            raise
        problems.append(error)  # the CPU has started by then
    finally:
        logger.removeFilter(is_shown)
    if problems:
        warn(
            f"JAX could not start its GPU plugin, so JAX itself stays on the CPU: {problems[0]} "
            "Set JAX_PLATFORMS=cpu to silence this."
        )


def building(function: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """For tracing and compiling, which make many objects and recurse deeply."""

    def with_room(*args: Arguments.args, **options: Arguments.kwargs) -> Built:
        return function(*args, **options)

    # CPython maps and unmaps memory each time that a call crosses the end of its stack's chunk,
    # which can be a third of a trace. A large frame gets a chunk with room for all those above it.
    with_room.__code__ = with_room.__code__.replace(co_stacksize=_WORDS_IN_A_LARGE_FRAME)

    @wraps(function)
    def seldom_collected(*args: Arguments.args, **options: Arguments.kwargs) -> Built:
        if not _COLLECTOR.acquire(blocking=False):  # an outer call, or another thread, has done it
            return with_room(*args, **options)
        before = gc.get_threshold()
        try:
            gc.set_threshold(before[0] and max(before[0], _OBJECTS_BETWEEN_COLLECTIONS))
            return with_room(*args, **options)
        finally:
            gc.set_threshold(*before)
            _COLLECTOR.release()

    return seldom_collected


def has_cpu_platform() -> bool:
    """False if the user has kept JAX to other platforms, as with JAX_PLATFORMS=cuda."""
    return "cpu" in (jax.config.values["jax_platforms"] or "cpu").split(",")


def float_type(jaxpr: Jaxpr) -> str:
    """The `precision` under which a function of one point was traced."""
    return "float32" if any(x.dtype == "float32" for x in jaxpr.in_avals) else "float64"


def unset(shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """An array whose entries are written before they are read. Our compiler does not fill it."""
    return checkpoint_name(jax.numpy.zeros(shape, dtype), UNSET)


def in_loops(function: Callable[..., Tree], *args: Tree) -> Tree:
    """For work on long arrays that is done once, so that a small model's step is still unrolled."""

    def call(*args: Tree) -> Tree:
        return function(*args)

    call.__name__ = IN_LOOPS
    return jax.jit(call)(*args)


def out_of_line(function: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Our compiler keeps one copy of it. It maps scalars to one, and must soon end for any."""

    def call(*args: Tree) -> Scalar:
        return function(*args)

    call.__name__ = OUT_OF_LINE
    traced = jax.jit(call)

    @wraps(function)
    def with_strong_types(*args: Tree) -> Scalar:  # a weak one would get a trace of its own
        return traced(*jax.tree.map(lambda x: jax.numpy.asarray(x, jax.numpy.result_type(x)), args))

    return with_strong_types


def mark_progress(share: Scalar) -> None:
    """Tell a back end that can show it how much of this point's run is done. It changes nothing."""
    checkpoint_name(share, PROGRESS)


@jax.custom_jvp
def derivative_only(x: Scalar) -> Scalar:
    """Zero, even where `x` is infinite, but with the derivative of `x`."""
    return jax.numpy.zeros_like(x)


derivative_only.defjvp(lambda xs, dxs: (derivative_only(xs[0]), dxs[0]))


@jax.custom_jvp
def is_differentiated(*values: Tree) -> Scalar:
    """Whether `jax.jvp` has reached any of them. It is a constant, so its branches cost nothing."""
    return jax.numpy.array(False)


@is_differentiated.defjvp
def _is_reached(*_: Tree) -> Tree:
    return jax.numpy.array(True), np.zeros((), jax.dtypes.float0)


@jax.custom_jvp
def is_nudged(x: Scalar) -> Scalar:
    """Which elements have a derivative other than zero, along the direction of `jax.jvp`."""
    return jax.numpy.zeros_like(x, bool)


@is_nudged.defjvp
def _has_a_slope(_: Tree, slopes: Tree) -> Tree:
    return abs(slopes[0]) > 0, np.zeros(slopes[0].shape, jax.dtypes.float0)


def is_in_our_compiler() -> Scalar:
    """It is a constant, so what it rules out costs nothing."""
    return checkpoint_name(jax.numpy.array(False), IN_OUR_COMPILER)


def for_each_compiler(*, ours: Callable[[], Tree], xla: Callable[[], Tree]) -> Tree:
    """Two ways to compute one thing. Each compiler drops the other's, as the choice is constant."""

    def only_for_xla() -> Tree:
        return xla()

    return jax.lax.cond(is_in_our_compiler(), ours, lambda: jax.jit(only_for_xla)())


@building
def plain_jaxpr(function: Callable[..., Tree], *args: Tree) -> tuple[Jaxpr, PyTreeDef]:
    """A jaxpr with JAX's high-level primitives expanded, and the structure of its result."""
    traced = jax.jit(lambda *args: function(*args)).trace(*args)
    return traced.lojax.jaxpr, jax.tree.structure(traced.out_info)
