"""What all figures share: axes, labels, and picking variables out of a result."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._errors import InputError, listing, unknown_name


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    return ax if ax is not None else plt.figure(figsize=size, layout="constrained").add_subplot()


def literal(text: object) -> str:
    """Users' text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def label(data: xr.DataArray) -> str:
    """Such as "c_m: extra adult death rate from control (1/day)"."""
    name, meaning, unit = str(data.name or ""), data.attrs.get("long_name"), data.attrs.get("units")
    text = meaning or name
    if name in data.coords and meaning and name not in (meaning, "cycle"):
        text = f"{name}: {meaning}"
    return literal(textwrap.fill(text if unit in (None, "", "1") else f"{text} ({unit})", 56))


def dataset(result: object) -> xr.Dataset:
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Expected a Dataset from dengue_jax, but got a {type(result).__name__}.")
    return result


def is_numeric(data: xr.DataArray) -> bool:
    return data.dtype.kind in "fiub"


def drawable(data: xr.DataArray) -> xr.DataArray:
    if data.dtype.kind == "c":
        raise InputError(
            f"{data.name} is complex. Draw a part of it, as in ds.assign(x=ds.{data.name}.real)."
        )
    if not is_numeric(data):
        raise InputError(f"{data.name or 'The variable'} does not hold numbers.")
    if not data.size:
        raise InputError(f"{data.name or 'The variable'} is empty, so there is nothing to draw.")
    return data


def variable(result: xr.Dataset, name: str) -> xr.DataArray:
    if not isinstance(name, str) or name not in dataset(result).variables:
        raise unknown_name("variable", name, map(str, dataset(result).data_vars))
    return drawable(result[name])


def companion(result: xr.Dataset, name: str, data: xr.DataArray) -> np.ndarray | None:
    """The variable `name` in the shape of `data`, if the result has one for each of its values."""
    if name in result.data_vars and set((other := result[name].squeeze()).dims) <= set(data.dims):
        return other.variable.set_dims(dict(data.sizes)).values
    return None


def along(data: xr.DataArray, dim: str) -> xr.DataArray:
    """What tells positions on `dim` apart: its labels, a table's one varying column, or a count."""
    columns = [c for c in data.coords.values() if c.dims == (dim,) and len(set(c.values)) > 1]
    return columns[0] if dim not in data.coords and len(columns) == 1 else data[dim]


def as_map(result: xr.Dataset, name: str) -> tuple[xr.Dataset, xr.DataArray]:
    """The result with both axes in rising order, unless they are text, and `name` over (y, x)."""
    x, y = free_dims(variable(result, name), 2)
    for dim in (x, y):
        values = along(result[name], dim)
        if is_numeric(values):
            if len(np.unique(values.values)) < values.size or not np.isfinite(values.values).all():
                raise InputError(
                    f"A map needs each value of {values.name} once, but some are repeated or "
                    "missing. Select among them first, as with ds.drop_duplicates(...)."
                )
            result = result.isel({dim: np.argsort(values.values)})
    return result, result[name].squeeze().transpose(y, x).compute()


def free_dims(data: xr.DataArray, count: int, beside: tuple[str, ...] = ()) -> list[str]:
    """The `count` dimensions along which `data` varies, apart from those in `beside`."""
    dims = [str(dim) for dim in data.dims if dim not in beside and data.sizes[dim] > 1]
    if len(dims) != count:
        advice = f" Pick values first, as in ds.isel({dims[0]}=0)." if len(dims) > count else ""
        if len(dims) < count and "point" in dims:
            advice = " A table of points is no grid; draw it with ds.plot.scatter."
        raise InputError(
            f"This figure needs {data.name} over {count} swept dimension{'s' * (count != 1)}, but "
            f"it varies over {listing(dims) or 'none'}.{advice}"
        )
    return dims


def fixed_values(data: xr.DataArray) -> str:
    """The selected values of a slice, as a title."""
    texts = []
    for name, coordinate in data.coords.items():
        if coordinate.size == 1:
            value = coordinate.values.ravel()[0]
            texts.append(f"{name} = {value:{'.4g' if coordinate.dtype.kind == 'f' else ''}}")
    return literal(", ".join(texts))
