"""Figures of long-run behaviour."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import InputError
from .._outputs import cycles
from .._variables import recipe_in
from ._common import (
    BESIDE,
    UPRIGHT,
    along,
    as_map,
    axes,
    companion,
    dataset,
    free_dims,
    is_numeric,
    label,
    literal,
    map_axes,
    positions,
    rtol_of,
    scale_y,
    variable,
)

_CLASSES = {
    "dies out": "#ffffff",
    "period 1": "#c6dbef",
    "period 2": "#4292c6",
    "period 3": "#41ab5d",
    "period 4": "#08306b",
    "period 5": "#fee391",
    "period 6": "#9e9ac8",
    "period 7 or more": "#fd8d3c",
    "chaotic": "#a50f15",
    "cycle, torus or slow decay": "#fcc5e0",
    "not yet settled": "#8c6d31",
    "no period found": "#969696",
    "failed": "#000000",
}
_DECADES = 10  # that a logarithmic orbit diagram shows: from all of humanity to one person


def orbit_diagram(
    result: xr.Dataset, name: str | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """A dot for each cycle against one parameter, with the exponent below if the result has it.

    `name` is an output along ``cycle``, such as ``strobe_I``, by default the first. The directions
    of a `scan` get different colours. With `log`, values over ten decades below the highest are
    marked at the foot. Returns the upper axes.

    Examples
    --------
    >>> import xarray as xr
    >>> ds = xr.Dataset({"strobe_I": (("k", "cycle"), [[5, 5], [2, 9]])}, {"k": [0.1, 0.2]})
    >>> dj.plot.orbit_diagram(ds).lines[0].get_ydata().tolist()
    [5, 5, 2, 9]
    """
    cyclic = (str(key) for key, data in dataset(result).items() if "cycle" in data.dims)
    name = name or next(cyclic, None)
    if name is None or "cycle" not in variable(result, name).dims:
        raise InputError("An orbit diagram needs a strobe_*, yearly_peak_* or local_peak_* output.")
    parts = {"": result}
    if result[name].sizes.get("direction") == 2 and not is_numeric(result["direction"]):
        parts = {literal(result["direction"].values[i]): result.isel(direction=i) for i in (0, 1)}
    first = next(iter(parts.values()))
    (dim,) = free_dims(first[name], 1, beside=("cycle",))
    x = along(first[name], dim)
    ax = lowest = axes(ax, (7.2, 5.4))
    if companion(first, "lyapunov", x) is not None and (spec := ax.get_subplotspec()):
        panels = spec.subgridspec(2, 1, height_ratios=(3, 1))
        ax.set_subplotspec(panels[0])
        lowest = ax.figure.add_subplot(panels[1], sharex=ax)
        lowest.axhline(0, color="0.6", linewidth=0.8)
        lowest.set_ylabel("Lyapunov exponent\n(1/year)")
        ax.tick_params(labelbottom=False)
    places, size = positions(ax, "x", x), float(np.clip(400 / x.size, 0.9, 3))
    drawn = []
    for (way, part), colour in zip(parts.items(), ("#08306b", "#d94801"), strict=False):
        values = part[name].transpose(..., dim, "cycle").values.reshape(x.size, -1)
        dots: dict[str, Any] = {
            "color": colour,
            "linestyle": "",
            "marker": ".",
            "markeredgewidth": 0,
            "rasterized": True,
        }
        ax.plot(
            np.repeat(places, values.shape[1]),
            values.ravel(),
            markersize=2 * size,
            label=way,
            **dots,
        )
        if lowest is not ax:
            lowest.plot(places, 365 * part["lyapunov"].values.ravel(), markersize=3 * size, **dots)
        drawn.append(ax.lines[-1])
    if len(parts) > 1:
        ax.legend(title="scanning", markerscale=4)
    scale_y(ax, name, result[name].values, rtol_of(result), log)
    if ax.get_yscale() == "log":
        _cut_off_troughs(ax, drawn)
    ax.set_ylabel(label(result[name], UPRIGHT))
    lowest.set_xlabel(label(x))
    return ax


def _cut_off_troughs(ax: Axes, dots: list[Line2D]) -> None:
    """Far less than one individual is no prevalence, and would squeeze the rest into a line."""
    x, y = np.concatenate([np.asarray(line.get_xydata()) for line in dots]).T
    top = np.max(y, where=np.isfinite(y), initial=0)
    floor = 10 ** (np.ceil(np.log10(top)) - _DECADES)
    if len(below := np.unique(x[y < floor])):
        style: dict[str, Any] = {"color": "black", "markersize": 4, "clip_on": False}
        ax.plot(below, np.full_like(below, floor), "v", **style)
        ax.set_ylim(floor, 3 * top)
        ax.set_title(f"▼ some values are below {floor:g}", loc="right", fontsize="small")


def chaotic_above(result: xr.Dataset) -> float:
    """The least Lyapunov exponent that is clear of zero, in runs of this length."""
    recipe = recipe_in(result.attrs)
    days = recipe.get("days", np.inf) - recipe.get("burn_in", 0)
    return cycles.chaotic_above(days)


def chaos_map(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The ``period`` over two parameters.

    Where there is none, ``lyapunov`` tells chaos from a cycle or torus, whose exponent is zero, and
    from a run that is still settling.

    Examples
    --------
    >>> import xarray as xr
    >>> period = xr.DataArray([[1, 2], [2, -1]], {"a": [0, 1], "b": [0, 1]}, name="period")
    >>> [text.get_text() for text in dj.plot.chaos_map(period.to_dataset()).get_legend().texts]
    ['dies out', 'period 1', 'period 2']
    """
    result, data = as_map(result, "period")
    period, names = data.values, list(_CLASSES)
    exponent = companion(result, "lyapunov", data)
    clear = np.full(period.shape, np.nan) if exponent is None else exponent / chaotic_above(result)
    aperiodic = {
        "chaotic": clear > 1,
        "not yet settled": clear < -1,
        "cycle, torus or slow decay": clear <= 1,
    }
    classes = np.select(
        [np.isnan(period), period < 0, period > 0, *aperiodic.values()],
        [names.index("failed"), 0, np.minimum(period, 7), *map(names.index, aperiodic)],
        names.index("no period found"),
    ).astype(int)
    ax = axes(ax, (7.6, 4.6))
    x, y = map_axes(ax, data)
    colours = ListedColormap(list(_CLASSES.values()))
    ax.pcolormesh(
        x.edges,
        y.edges,
        classes,
        cmap=colours,
        vmin=-0.5,
        vmax=len(names) - 0.5,
        rasterized=True,
    )
    keys = [
        Patch(facecolor=_CLASSES[names[i]], edgecolor="0.4", label=names[i])
        for i in np.unique(classes)
    ]
    ax.legend(handles=keys, **BESIDE)
    return ax
