"""Choose scales on which every cell and every value can be seen."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import FixedLocator, StrMethodFormatter

from .._errors import InputError
from ._common import along, fixed_values, is_numeric, label, literal

# The thinnest cell over the mean one. Above the first a scale is even; below the second a row
# is too thin to read.
_EVEN, _READABLE = 0.5, 0.05
_MOST_TICKS = 12
_MOST_DECADES = 12  # on each side of zero; anything smaller is drawn as zero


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
    axis.set_label_text(label(coordinate))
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


def log_colours(data: xr.DataArray, low: float | None, high: float | None) -> Normalize:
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


def set_log_scale(ax: Axes, name: object, values: np.ndarray) -> None:
    """A logarithmic y axis, which passes through zero if there are negative values."""
    within = _linear_within(name, values)
    if (values < 0).any():
        ax.set_yscale("symlog", linthresh=within)
    else:
        ax.set_yscale("log")
