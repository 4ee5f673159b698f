"""A figure of any result on a grid, for the command, where nobody can select from it first.

Each output is drawn along time, or else as a map or a line. A few values of other axes get a panel
each. All else is averaged, and the title says so.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from .._errors import InputError, listing, warn
from ._common import (
    UPRIGHT,
    along,
    colour_scale,
    fixed_values,
    is_numeric,
    label,
    literal,
    positions,
    rtol_of,
    runs_north,
    scale_y,
)
from ._sweeps import MOST_LINES, heatmap, time_series

Panel = Callable[[Axes], object]

_SAMPLES = re.compile(r"replicate|point(_\d+)?")  # dims whose order means nothing
_EASTWARD = re.compile(r"r?lon|(grid_)?longitude|easting|west_east|x", re.I)
_MOST_PANELS, _COLUMNS = 12, 3
_SIZE = 6.0, 4.4  # of a panel
_FEW = 30  # points of a line, which are marked
_MOST_DOTS = 100_000


def overview(result: xr.Dataset, names: Sequence[str], figure: Figure) -> Figure:
    """Complex outputs are drawn by their real parts."""
    result = result.drop_vars(
        [name for name, x in result.coords.items() if not x.ndim and name != "outcome"]
    )
    panels, most = list[Panel](), max(_MOST_PANELS // max(len(names), 1), _COLUMNS)
    for name in names:
        data = result[name].real if result[name].dtype.kind == "c" else result[name]
        own = list(_panels(result.assign({name: data}), name, most))
        if len(panels) + len(own) > _MOST_PANELS:
            warn(f"The figure has no room for {listing(names[names.index(name) :])}.")
            break
        panels += own
    if not panels:
        raise InputError("The result holds nothing to draw.")
    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(_SIZE[0] * columns, _SIZE[1] * rows)
    for i, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, i))
    return figure


def _panels(result: xr.Dataset, name: str, most: int) -> Iterator[Panel]:
    data = result[name]
    dims = [str(dim) for dim in data.dims if data.sizes[dim] > 1]
    if "time" in dims:
        yield partial(_over_time, result, name)
        return
    axes = [dim for dim in dims if not _SAMPLES.fullmatch(dim)]
    ranked = sorted(axes, key=lambda dim: (not _is_of_a_map(data[dim]), -data.sizes[dim]))
    shown, sliced = ranked[:2] or [x for x in dims if x != "replicate"][:1], list[str]()
    for dim in reversed(ranked[2:]):
        if math.prod(data.sizes[x] for x in (*sliced, dim)) <= most:
            sliced.append(dim)
    averaged = [dim for dim in dims if dim not in (*shown, *sliced)]
    if len(shown) < 2:
        yield partial(_line, data, shown[0] if shown else None, averaged, rtol_of(result))
        return
    if averaged:  # a point that failed leaves a hole, and does not bias the mean
        kept = {key: x for key, x in result.items() if key in (name, "status")}
        result = xr.Dataset(
            {
                key: (x.max if key == "status" else x.mean)(
                    [dim for dim in averaged if dim in x.dims], skipna=False, keep_attrs=True
                )
                for key, x in kept.items()
            },
            attrs=result.attrs,
        )
    result = result.assign({name: result[name].compute()})
    colours = colour_scale(result[name], rtol_of(result), False, {})
    finite = result[name].values[np.isfinite(result[name].values)]
    colours = ({"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}) | colours
    for index in np.ndindex(*(data.sizes[dim] for dim in sliced)):
        part = result.isel(dict(zip(sliced, index, strict=True)))
        yield partial(_map, part, name, averaged, colours)


def _is_of_a_map(coordinate: xr.DataArray) -> bool:
    return runs_north(coordinate) or bool(_EASTWARD.fullmatch(str(coordinate.name)))


def _title(ax: Axes, *parts: str) -> None:
    ax.set_title("\n".join(filter(None, parts)), fontsize="medium")


def _mean_over(dims: Sequence[str]) -> str:
    return literal(f"mean over {' and '.join(dims)}") if dims else ""


def _map(result: xr.Dataset, name: str, averaged: list[str], colours: dict, ax: Axes) -> None:
    heatmap(result, name, ax=ax, **colours)
    if ax.get_xscale() == "linear" and isinstance(ax.xaxis.get_major_locator(), AutoLocator):
        ax.locator_params("x", nbins=5)  # longitudes are long
    _title(ax, ax.get_title(), _mean_over(averaged))


def _line(data: xr.DataArray, dim: str | None, averaged: list[str], rtol: float, ax: Axes) -> None:
    """Along a table of points it is dots, against the column that it follows most closely."""
    title, name = [fixed_values(data), _mean_over(averaged)], data.name
    ax.set_ylabel(label(data, UPRIGHT))
    dim = dim or next((str(x) for x in data.dims if x not in averaged), "point")
    data = data if dim in data.dims else data.expand_dims(dim)
    data = data.squeeze([x for x in data.dims if x not in (dim, *averaged)]).compute()
    mean, x = data.mean(averaged, skipna=False).values, along(data, dim)
    if _SAMPLES.fullmatch(dim):
        columns = [c for c in data.coords.values() if c.dims == (dim,) and is_numeric(c)]
        x = max(columns, key=partial(_closeness, mean), default=x)
    order = np.argsort(places := positions(ax, "x", x))
    places, is_line = places[order], is_numeric(x) and x.size > 1 and not _SAMPLES.fullmatch(dim)
    if is_line:
        ax.plot(places, mean[order], marker="o" if x.size <= _FEW else None, markersize=4)
    else:
        ax.plot(places, mean[order], "o", markersize=4 if x.size <= _FEW else 1.5, rasterized=True)
    if averaged:
        low, high = data.quantile([0.05, 0.95], averaged, skipna=False).isel({dim: order})
        (ax.fill_between if is_line else ax.vlines)(places, low, high, color="C0", alpha=0.25)
        title[1] += ", with the middle 90%"
    if places[0] > 0 and np.median(places) < places[-1] / 10:
        ax.set_xscale("log")
    ax.set_xlabel(label(x))
    scale_y(ax, name, data.values.astype(float), rtol, False)
    _title(ax, *title)


def _closeness(values: np.ndarray, column: xr.DataArray) -> float:
    """The size of their rank correlation."""
    known = np.flatnonzero(np.isfinite(values))[:_MOST_DOTS]
    pairs = pd.DataFrame({"y": values[known], "x": column.values[known]})
    return np.nan_to_num(abs(pairs.corr("spearman").to_numpy()[0, 1]), nan=-1)


def _over_time(result: xr.Dataset, name: str, ax: Axes) -> None:
    """Too many runs for a line each are drawn as replicates are."""
    data = result[name]
    others = [dim for dim in data.dims if dim != "time"]
    if math.prod(data.sizes[dim] for dim in others if dim != "replicate") > MOST_LINES:
        runs = data.transpose(..., "time").values.reshape(-1, data.sizes["time"])
        is_solved = ~np.isnan(runs).all(axis=1)
        runs = runs[is_solved] if is_solved.any() else runs
        pooled = {name: (("replicate", "time"), runs, data.attrs)}
        result = xr.Dataset(pooled, {"time": data["time"].variable}, result.attrs)
    time_series(result, name, ax=ax)
