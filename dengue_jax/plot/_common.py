"""What all figures share: axes, labels, and picking variables out of a result."""

import textwrap

import matplotlib.pyplot as plt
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


def variable(result: xr.Dataset, name: str) -> xr.DataArray:
    if not isinstance(result, xr.Dataset):
        raise InputError(f"Expected a Dataset from dengue_jax, but got a {type(result).__name__}.")
    if name not in result.variables:
        raise unknown_name("variable", name, map(str, result.data_vars))
    return result[name]


def free_dims(data: xr.DataArray, count: int, beside: tuple[str, ...] = ()) -> list[str]:
    """The `count` dimensions along which `data` varies, apart from those in `beside`."""
    dims = [str(dim) for dim in data.dims if dim not in beside and data.sizes[dim] > 1]
    if len(dims) != count:
        advice = f" Pick values first, as in ds.isel({dims[0]}=0)." if len(dims) > count else ""
        raise InputError(
            f"This figure needs {data.name} over {count} swept dimension{'s' * (count != 1)}, but "
            f"it varies over {listing(dims) or 'none'}.{advice}"
        )
    return dims


def fixed_values(data: xr.DataArray) -> str:
    """The selected values of a slice, as a title."""
    scalars = ((name, c) for name, c in data.coords.items() if c.size == 1 and c.dtype.kind == "f")
    return literal(", ".join(f"{name} = {c.item():.4g}" for name, c in scalars))
