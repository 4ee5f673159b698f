"""Trace a function of one point and give it to a back end."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._compiler.graph import Unsupported
from .._errors import InputError, warn
from .._tracing import plain_jaxpr, precision
from .simd.kernel import SimdKernel
from .vmap import VmapKernel


class Mapped:
    """`function` compiled for many points. It maps a pytree shaped like `example` to a pytree."""

    def __init__(self, function: Callable[[Any], Any], example: Any, backend: str) -> None:
        is_single = any(x.dtype == np.float32 for x in jax.tree.leaves(example))
        with precision("float32" if is_single else "float64"):
            self.jaxpr, self._structure = plain_jaxpr(function, example)
            self.kernel = _kernel(self.jaxpr, backend)

    def __call__(self, points: Any, count: int, threads: int) -> Any:
        """Each leaf of `points` has a leading axis of `count`, or of 1 if all points share it."""
        args = [np.asarray(leaf) for leaf in jax.tree.leaves(points)]
        return jax.tree.unflatten(self._structure, self.kernel(args, count, threads))


def _kernel(jaxpr: Any, backend: str) -> SimdKernel | VmapKernel:
    if backend == "vmap" or (backend == "auto" and jax.default_backend() != "cpu"):
        return VmapKernel(jaxpr)
    try:
        return SimdKernel(jaxpr)
    except Unsupported as what:
        problem = f"The simd back end cannot compile {what}."
        if backend == "simd":
            raise InputError(f"{problem} Rewrite that part, or use backend='vmap'.") from None
        warn(f"{problem} Using the slower vmap back end; pass backend='vmap' to silence this.")
        return VmapKernel(jaxpr)
