"""Run a function of one point on many: compile it once, and solve stiff points again."""

import threading
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._backends.mapping import Mapped
from .._backends.placement import Placement
from .._solve.methods import Method
from .._solve.rodas import Rodas5P
from .._status import STIFF

_COMPILING = threading.RLock()  # a worker's threads would otherwise each compile


@lru_cache(64)
def _compile(
    function: Any, structure: Any, shapes: Any, dtype: str, placement: Placement
) -> Mapped:
    example = jax.tree.unflatten(structure, [np.zeros(shape, dtype) for shape in shapes])
    return Mapped(function, example, placement.backend)


def compiled(function: Any, points: Any, placement: Placement, dtype: str = "float64") -> Mapped:
    leaves, structure = jax.tree.flatten(points)
    with _COMPILING:
        return _compile(function, structure, tuple(x.shape[1:] for x in leaves), dtype, placement)


def take(points: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column if len(column) == 1 else column[rows], points)


def run_points(
    function: Any,
    points: Any,
    count: int,
    placement: Placement,
    threads: int,
    dtype: str = "float64",
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The values, the status, and which points were stiff.

    `function` is a frozen dataclass with a `method`, which maps one point to (values, status).
    Each leaf of `points` is an array with a leading axis of `count`, or of 1 if it is shared.
    """
    first = compiled(function, points, placement, dtype)
    values, status = first(points, count, threads)
    stiff = status == STIFF
    if stiff.any():
        rows = np.flatnonzero(stiff)
        if first.kernel.name == "vmap":  # one warning is enough
            placement = Placement("vmap")
        again = compiled(replace(function, method=Method(Rodas5P())), points, placement, dtype)
        results = again(take(points, rows), len(rows), threads)
        for old, new in zip(*map(jax.tree.leaves, ((values, status), results)), strict=True):
            old[rows] = new
    return values, status, stiff
