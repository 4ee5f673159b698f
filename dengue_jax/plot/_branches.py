"""The branch diagram of a continuation."""

from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError
from ._common import axes, label, variable

_COLOURS = ("#08306b", "#d94801", "#238b45", "#6a51a3", "#a50f15")
_MARKERS = {"branch_point": "s", "fold": "o", "hopf": "^", "period_doubling": "D", "torus": "*"}
_STYLES: dict[bool, dict[str, Any]] = {
    True: {"linestyle": "-", "linewidth": 1.8},
    False: {"linestyle": "--", "linewidth": 1.1},
}


def branches(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The branches of a `continuation`: solid where stable, dashed where not, with events marked.

    Parameters
    ----------
    result
        What `continuation` returned.
    name
        The variable to draw. By default the first infected compartment, or else the first of
        all; for orbits, its peak.
    ax
        Where to draw. By default a new figure.
    """
    if not isinstance(result, xr.Dataset) or "event_kind" not in result:
        raise InputError("A branch diagram needs the Dataset that dj.continuation returns.")
    if (
        not result.sizes.get("step")
        or "event" not in result.dims
        or "parameter" not in result.attrs
    ):
        raise InputError("A branch diagram needs whole branches. Select by branch alone.")
    result = result.compute()
    if "branch" not in result.dims:
        result = result.expand_dims("branch").assign(
            {key: data for key, data in result.items() if "event" in data.dims}
        )
    if name is None:
        name = [*result.attrs["infected"].split(), str(next(iter(result)))][0]
        name = f"peak_{name}" if "multipliers" in result else name
    if str(name) in result and result[name].dims != ("branch", "step"):
        raise InputError(f"{name} is not one number along each branch. Name a compartment.")
    y = variable(result, name)
    x, ax = result[result.attrs["parameter"]].broadcast_like(y), axes(ax, (7.6, 4.4))
    periods = result.branch_periods.values
    colours = {k: _COLOURS[i % len(_COLOURS)] for i, k in enumerate(np.unique(periods))}
    drawn = set()
    for xs, ys, stable, k in zip(x.values, y.values, result.stable.values, periods, strict=True):
        count, first = np.isfinite(xs).sum(), 0
        # An event is itself neutral, so a piece that ends on one is judged by its other end.
        for holds, run in groupby((stable[1:count] | stable[: count - 1]).tolist()):
            part = slice(first, first + len(list(run)) + 1)
            ax.plot(xs[part], ys[part], color=colours[k], **_STYLES[holds])
            first = part.stop - 1
            drawn.add(holds)
    shade = _COLOURS[0] if len(colours) == 1 else "0.3"
    keys = [
        Line2D([], [], color=shade, label="stable" if holds else "unstable", **_STYLES[holds])
        for holds in sorted(drawn, reverse=True)
    ]
    if len(colours) > 1:
        keys += [Line2D([], [], color=c, label=f"period {k}") for k, c in colours.items()]
    keys += _mark_events(ax, result, y)
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    ax.set(xlabel=label(result[result.attrs["parameter"]]), ylabel=label(y))
    return ax


def _mark_events(ax: Axes, result: xr.Dataset, y: xr.DataArray) -> list[Line2D]:
    kept = result.event_branch.isin(result.branch.values) & (result.event_step < y.sizes["step"])
    shown = result.isel(event=kept.values)
    heights = y.sel(branch=shown.event_branch).isel(step=shown.event_step).values
    kinds = list(zip(shown.event_kind.values, shown.event_direction.values, strict=True))
    keys = []
    for kind, direction in dict.fromkeys(kinds):
        chosen = [pair == (kind, direction) for pair in kinds]
        text = "Hopf point" if kind == "hopf" else kind.replace("_", " ")
        keys += ax.plot(
            shown.event_value.values[chosen],
            heights[chosen],
            linestyle="",
            marker=_MARKERS[kind],
            markersize=11 if kind == "torus" else 7,
            markerfacecolor="black" if direction == "backward" else "white",
            markeredgecolor="black",
            label=f"{text} ({direction})" if direction else text,
            zorder=3,
        )
    return keys
