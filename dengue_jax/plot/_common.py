"""What all figures share: picking variables out of a result, labels, legends and scales."""

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FixedLocator, StrMethodFormatter

from .._errors import InputError, listing, unknown_name
from .._variables import recipe_in

UPRIGHT = 40  # characters that fit beside a figure of the usual height
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
COLOURS, DASHES = 10, ("-", "--", ":")  # matplotlib's cycle, and what tells its rounds apart

# The thinnest cell over the mean one. Above the first a scale is even; below the second a row
# is too thin to read.
_EVEN, _READABLE = 0.5, 0.05
_NOISE, ROUNDING = 10, 1e-13  # a run's error in tolerances; the tolerance of what is no run
_LEAST = 1e-3  # an elasticity, or a share of the largest value, whose sign is worth showing
_DIVERGING = colormaps["RdBu_r"].resampled(255)  # an odd number, so that zero has its own
_MOST_TICKS = 12
_NORTHWARD = re.compile(
    r"r?lat|(grid_)?latitude|degrees?_?n(orth)?|northing|south_north|projection_y_coordinate|y",
    re.I,
)
_MOST_DECADES = 12  # on each side of zero; anything smaller is drawn as zero


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    return ax if ax is not None else plt.figure(figsize=size, layout="constrained").add_subplot()


def mark_dates(ax: Axes) -> None:
    """Along x. Whole dates would run into one another."""
    locator = AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def literal(text: object) -> str:
    """Users' text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def label(data: xr.DataArray, width: int = 56) -> str:
    """Such as "c_m: extra adult death rate from control (1/day)"."""
    name, meaning, unit = str(data.name or ""), data.attrs.get("long_name"), data.attrs.get("units")
    text = meaning or name
    if name in data.coords and meaning and name not in (meaning, "cycle"):
        text = f"{name}: {meaning}"
    return literal(textwrap.fill(text if unit in (None, "", "1") else f"{text} ({unit})", width))


def dataset(result: object) -> xr.Dataset:
    if not isinstance(result, xr.Dataset):
        advice = " Pass its .to_dataset(name=...)." * isinstance(result, xr.DataArray)
        raise InputError(
            f"Expected a Dataset from dengue_jax, but got a {type(result).__name__}.{advice}"
        )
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
    if runs_north(result[x]):
        x, y = y, x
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


def runs_north(coordinate: xr.DataArray) -> bool:
    """By the CF conventions, or by its name."""
    attrs = coordinate.attrs
    words = (coordinate.name, *map(attrs.get, ("standard_name", "units", "axis")))
    return any(_NORTHWARD.fullmatch(str(word)) for word in words)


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


def extend_legend(ax: Axes, keys: Sequence[Artist]) -> None:
    """Add to the legend, which goes beside the axes, or below them if a colour bar is there."""
    entries: dict[str, Any] = {}
    if old := ax.get_legend():
        entries = {x.get_text(): key for x, key in zip(old.texts, old.legend_handles, strict=True)}
    if not (entries := entries | {str(key.get_label()): key for key in keys}):
        return
    place = BESIDE
    if any(getattr(drawn, "colorbar", None) for drawn in ax.collections):
        place = BESIDE | {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 3}
    ax.legend(entries.values(), entries.keys(), **place)


def fixed_values(data: xr.DataArray) -> str:
    """The selected values of a slice, as a title."""
    return literal(", ".join(named_value(x) for x in data.coords.values() if x.size == 1))


def named_value(x: xr.DataArray) -> str:
    return f"{x.name} = {x.values.ravel()[0]:{'.4g' if x.dtype.kind == 'f' else ''}}"


class Cells(NamedTuple):
    centres: np.ndarray
    edges: np.ndarray


def _edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def _evenness(centres: np.ndarray) -> float:
    widths = np.diff(_edges(centres))
    return float(widths.min() / widths.mean())


def _piecewise_linear(xs: np.ndarray, ys: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Unlike `np.interp` it goes on past the ends, as a scale must."""

    def function(x: np.ndarray) -> np.ndarray:
        i = np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)
        return ys[i] + (x - xs[i]) * (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i])

    return function


def positions(ax: Axes, which: Literal["x", "y"], coordinate: xr.DataArray) -> np.ndarray:
    """Where each value lies on an axis. Text is laid out in order, with a tick for each."""
    if is_numeric(coordinate):
        return coordinate.values.astype(float)
    places, every = np.arange(coordinate.size), -(-coordinate.size // _MOST_TICKS)
    texts = [literal(text) for text in coordinate.values[::every]]
    getattr(ax, f"{which}axis").set_ticks(places[::every], texts)
    return places.astype(float)


def _cells(ax: Axes, which: Literal["x", "y"], coordinate: xr.DataArray) -> Cells:
    """Set up one axis of a map over sorted values: linear, logarithmic, or one step a value."""
    axis, set_scale = getattr(ax, f"{which}axis"), getattr(ax, f"set_{which}scale")
    axis.set_label_text(label(coordinate) if which == "x" else label(coordinate, UPRIGHT))
    centres = positions(ax, which, coordinate)
    linear = _evenness(centres)
    logarithmic = _evenness(np.log(centres)) if centres[0] > 0 else 0
    if logarithmic and (
        axis.get_scale() == "log" or (linear < _EVEN and logarithmic > max(2 * linear, _READABLE))
    ):
        set_scale("log")
        return Cells(centres, np.exp(_edges(np.log(centres))))
    if linear < _READABLE:  # such as zero and then powers of ten
        steps = np.arange(len(centres), dtype=float)
        there, back = _piecewise_linear(centres, steps), _piecewise_linear(steps, centres)
        set_scale("function", functions=(there, back))
        axis.set_major_locator(FixedLocator(centres.tolist(), nbins=_MOST_TICKS // 2 + 2))
        axis.set_major_formatter(StrMethodFormatter("{x:.4g}"))
    return Cells(centres, _edges(centres))


def map_axes(ax: Axes, data: xr.DataArray) -> tuple[Cells, Cells]:
    """Scale and label the axes for `data` over (y, x), and give the cells along x and y."""
    y, x = (along(data, str(dim)) for dim in data.dims)
    ax.set_title(fixed_values(data))
    return _cells(ax, "x", x), _cells(ax, "y", y)


def _linear_within(name: object, values: np.ndarray) -> float:
    """The size below which a logarithmic scale through zero is linear."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        raise InputError(f"{name} is zero or missing everywhere, so log=True cannot show it.")
    return float(10 ** np.floor(np.log10(max(sizes.min(), sizes.max() / 10**_MOST_DECADES))))


def constant_range(values: np.ndarray, rtol: float) -> tuple[float, float] | None:
    """A range in which values look alike if they differ only by the solver's error."""
    finite = values[np.isfinite(values)]
    if not finite.size or np.ptp(finite) > _NOISE * rtol * np.abs(finite).max():
        return None
    middle = float(np.median(finite))
    size = abs(middle) or 1
    return middle - 0.09 * size, middle + 0.11 * size  # the very middle is between two colours


def rtol_of(result: xr.Dataset) -> float:
    return float(recipe_in(result.attrs).get("rtol") or ROUNDING)


def colour_scale(
    data: xr.DataArray, rtol: float, log: bool, given: dict[str, Any]
) -> dict[str, Any]:
    """The user's options for colours, with a scale where they give none.

    It diverges from zero if the sign matters, as that of a derivative does.
    """
    values, options = data.values.astype(float), dict(given)
    finite, is_free = values[np.isfinite(values)], not {"vmin", "vmax", "norm"} & given.keys()
    low, high = finite.min(initial=0), finite.max(initial=0)
    is_elasticity = "_elasticity_" in str(data.name)
    is_signed = min(-low, high) > _LEAST * max(-low, high) or "_gradient_" in str(data.name)
    if is_free and (is_elasticity or is_signed):
        reach = max(-low, high, _LEAST * is_elasticity) or 1
        options = {"cmap": _DIVERGING, "vmin": -reach, "vmax": reach} | options
    elif is_free and (level := constant_range(values, rtol)):
        options |= {"vmin": level[0], "vmax": level[1]}
    if log:
        options["norm"] = _log_colours(data, options.pop("vmin", None), options.pop("vmax", None))
    return options


def _log_colours(data: xr.DataArray, low: float | None, high: float | None) -> Normalize:
    """Logarithmic colours, which pass through zero if the values or the limits do."""
    values = data.values.astype(float)
    within = _linear_within(data.name, values)
    if low is not None and low > 0:
        if (values < 0).any():
            raise InputError(
                f"{data.name} has negative values, which log=True with vmin={low:g} would paint "
                "like positive ones. Leave out vmin."
            )
    elif low is not None or (values <= 0).any():
        return SymLogNorm(within, vmin=low, vmax=high)
    return LogNorm(low, high, clip=True)


def scale_y(ax: Axes, name: object, values: np.ndarray, rtol: float, log: bool) -> None:
    """A logarithmic axis passes through zero if there are negative values."""
    if log:
        within = _linear_within(name, values)
        if (values < 0).any():
            ax.set_yscale("symlog", linthresh=within)
        else:
            ax.set_yscale("log")
    if level := constant_range(values, rtol):
        ax.update_datalim([(0, y) for y in level], updatex=False)
        ax.autoscale_view()
