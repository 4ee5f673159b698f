"""Trace in the same way whatever the user's JAX settings and version."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


@contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """These settings hold for this thread only, and until the block ends."""
    with (
        jax.enable_x64(dtype == "float64"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def plain_jaxpr(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """A jaxpr with JAX's high-level primitives expanded, and the structure of its result."""
    traced = jax.jit(lambda *args: function(*args)).trace(*args)
    return traced.lojax.jaxpr, jax.tree.structure(traced.out_info)
