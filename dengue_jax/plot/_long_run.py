"""Figures of long-run behaviour."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from .._errors import InputError
from .._variables import recipe_in
from ._common import (
    along,
    as_map,
    axes,
    companion,
    dataset,
    free_dims,
    is_numeric,
    label,
    literal,
    variable,
)
from ._scales import map_axes, positions, set_log_scale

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
    "no period found": "#969696",
    "failed": "#000000",
}
# The exponent of a cycle or a torus scatters about zero, and more so in a short run.
_CHAOTIC_ABOVE, _FEWEST_E_FOLDS = 0.01 / 365, 3  # per day; over the run


def orbit_diagram(
    result: xr.Dataset, name: str | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """A dot for each cycle against one parameter, with the exponent below if the result has it.

    `name` is a ``strobe_*`` or ``yearly_peak_*`` output, by default the first. The two directions
    of a `scan` get different colours. Returns the upper axes.
    """
    cyclic = (str(key) for key, data in dataset(result).items() if "cycle" in data.dims)
    name = name or next(cyclic, None)
    if name is None or "cycle" not in variable(result, name).dims:
        raise InputError("An orbit diagram needs a strobe_* or yearly_peak_* output.")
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
    if len(parts) > 1:
        ax.legend(title="scanning", markerscale=4)
    if log:
        set_log_scale(ax, name, result[name].values)
    ax.set_ylabel(label(result[name]))
    lowest.set_xlabel(label(x))
    return ax


def chaotic_above(result: xr.Dataset) -> float:
    """The least Lyapunov exponent that is clear of zero, in runs of this length."""
    recipe = recipe_in(result.attrs)
    days = recipe.get("days", np.inf) - recipe.get("burn_in", 0)
    return max(_CHAOTIC_ABOVE, _FEWEST_E_FOLDS / days)


def chaos_map(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The ``period`` over two parameters. Chaos is marked if the result holds ``lyapunov``."""
    result, data = as_map(result, "period")
    period, names = data.values, list(_CLASSES)
    exponent = companion(result, "lyapunov", data)
    growing = False if exponent is None else exponent > chaotic_above(result)
    classes = np.select(
        [np.isnan(period), period < 0, period > 0, (period == 0) & growing],
        [names.index("failed"), 0, np.minimum(period, 7), names.index("chaotic")],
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
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax
