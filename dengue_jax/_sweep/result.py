"""Describe a sweep's result, and hold it in memory as a Dataset."""

import hashlib
import inspect
import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from importlib.metadata import version
from typing import Any, cast

import numpy as np
import psutil
import xarray as xr

from .._errors import InputError
from .._model.declaration import Declaration
from .._model.model import Model, inputs_of
from .._point.job import Job
from .._store.layout import Coordinate, Layout
from .._text import size_text
from .grid import Grid

_SURELY_FITS = 2**28  # bytes


def input_attrs(model: Model | Declaration, name: str) -> dict[str, str]:
    parameter = inputs_of(model)[name]
    attrs = {"long_name": parameter.meaning, "units": parameter.unit}
    return {key: value for key, value in attrs.items() if value}


def grid_coords(model: Model | Declaration, grid: Grid) -> dict[str, Coordinate]:
    return {
        name: Coordinate(dim, values, input_attrs(model, name))
        for dim, columns in grid.axes.items()
        for name, values in columns.items()
    }


def layout_of(job: Job, grid: Grid) -> Layout:
    names = [
        *grid.labels,
        *(dim for dim in grid.axes if dim not in grid.labels),
        *job.coords,
        *job.variables,
    ]
    names += [output.name for output in job.outputs if output.name in ("stiff", "status")]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"The result would hold two things called {name}. Rename it in the model."
            )
    sizes = dict(zip(grid.axes, grid.shape, strict=True))
    sizes |= {dim: len(coordinate.values) for dim, coordinate in job.coords.items()}
    attrs = {
        "model": job.model.name,
        "recipe": json.dumps(_recipe(job, grid)),
        "model_source": _source(job.model),
        "versions": _versions(),
    }
    return Layout(
        tuple(grid.axes), sizes, grid_coords(job.model, grid) | job.coords, job.variables, attrs
    )


def _recipe(job: Job, grid: Grid) -> dict[str, Any]:
    """All that decides the numbers. Two runs may share a store only if this is the same."""

    def summary(values: np.ndarray) -> str:
        digest = hashlib.sha256((values + 0.0).astype("<f8").data).hexdigest()[:12]
        return f"{len(values)} values from {values[0]:g} to {values[-1]:g} (#{digest})"

    method = job.function.method
    return {
        "model": job.model.name,
        "equations": job.function.equations.fingerprint,
        "dims": list(grid.axes),
        "grid": {name: summary(values) for name, values in grid.values.items()},
        "outputs": sorted(output.name for output in job.outputs),
        "params": job.fixed,
        "forcings": _forcings(job.model),
        **job.times._asdict(),
        "solver": method.name,
        **job.limits._asdict(),
        "dt": None if method.adaptive else job.limits.dt,
        "dtype": job.dtype,
    }


def _forcings(model: Declaration) -> dict[str, dict[str, Any]]:
    """Each forcing as "<parameter> <kind>", with all of it that is not among the parameters."""
    described = {}
    for name, forcing in model.forcings:
        numbers = forcing.parameters(name, model.params[name])
        keys = [field.name for field in fields(cast(Any, forcing)) if field.name not in numbers]
        described[f"{name} {type(forcing).__name__.lower()}"] = {
            key: np.asarray(getattr(forcing, key)).tolist() for key in keys
        }
    return described


def _source(model: Declaration) -> str:
    try:
        return inspect.getsource(model.function)
    except (OSError, TypeError):
        return ""


@cache
def _versions() -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("dengue-jax", "jax", "diffrax"))


def check_fits_in_memory(size: int, advice: str) -> None:
    available = psutil.virtual_memory().available
    if size > _SURELY_FITS:
        from distributed.system import memory_limit  # knows a container's or a batch job's limit

        available = min(available, memory_limit())
    if size > 0.8 * available:
        raise InputError(
            f"The result needs {size_text(size)} of memory, but {size_text(available)} is "
            f"available. {advice}"
        )


def empty_arrays(layout: Layout) -> dict[str, np.ndarray]:
    size = math.prod(layout.grid_shape) * layout.point_bytes
    check_fits_in_memory(size, "Stream it to disk with store='run.zarr', or use fewer points.")
    return {
        name: np.empty(layout.grid_shape + layout.extra_shape(name), variable.dtype)
        for name, variable in layout.variables.items()
    }


def as_xarray(coords: Mapping[str, Coordinate]) -> dict[str, Any]:
    return {name: (c.dim, c.values, dict(c.attrs)) for name, c in coords.items()}


def to_dataset(layout: Layout, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    variables = {
        name: ((*layout.dims, *variable.dims), arrays[name], dict(variable.attrs))
        for name, variable in layout.variables.items()
    }
    return xr.Dataset(variables, as_xarray(layout.coords), dict(layout.attrs))
