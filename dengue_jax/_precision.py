"""JAX's settings for our own tracing, whatever the user has chosen for theirs."""

from collections.abc import Iterator
from contextlib import contextmanager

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
