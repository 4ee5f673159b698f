"""Curves of bifurcations in a plane of two parameters."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError
from ._branches import STYLES, pieces, spelt
from ._common import axes, label, literal

_COLOURS = {
    "branch_point": "#000000",
    "fold": "#e7298a",
    "hopf": "#d94801",
    "period_doubling": "#e6ab02",
    "torus": "#6a51a3",
}
_MARKERS = "o^sDv*PXph<>"


def curves(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The curves of `bifurcation_curves`, with the points of codimension two.

    A curve is solid where its other modes are stable, so that a run would notice it, and dashed
    elsewhere.

    Parameters
    ----------
    result
        What `bifurcation_curves` returned.
    ax
        Where to draw. By default a new figure. On the axes of a `heatmap` or a `chaos_map` of the
        same parameters, in either order, the curves are laid over the map and join its legend.
    """
    if not isinstance(result, xr.Dataset) or not {"curve_kind", "event_kind"} <= set(result):
        raise InputError("This figure needs the Dataset that dj.bifurcation_curves returns.")
    if not {"step", "event"} <= set(result.dims) or "bounds" not in result.attrs:
        raise InputError("This figure needs whole curves. Select by curve alone.")
    result, bounds = result.compute(), json.loads(result.attrs["bounds"])
    if "curve" not in result.dims:
        events = {key: data for key, data in result.items() if "event" in data.dims}
        result = result.expand_dims("curve").assign(events)
    ax = axes(ax, (7.6, 4.6))
    x, y = _orientation(ax, list(bounds))
    is_overlay, limits = ax.has_data(), [ax.get_xlim(), ax.get_ylim()]
    keys = _draw_curves(ax, result, x, y, is_overlay) + _mark_events(ax, result, x, y)
    if not is_overlay:
        limits = [(min(bounds[name]), max(bounds[name])) for name in (x, y)]
        ax.set(xlabel=label(result[x]), ylabel=label(result[y]))
    ax.set(xlim=limits[0], ylim=limits[1])
    _extend_legend(ax, keys)
    return ax


def _orientation(ax: Axes, names: list[str]) -> list[str]:
    """The parameters across and up, as the labels of a map have them."""
    shown = [text.replace(":", " ").split()[:1] for text in (ax.get_xlabel(), ax.get_ylabel())]
    own = [[literal(name)] for name in names]
    if shown == own[::-1]:
        return names[::-1]
    if shown != own and all(shown) and ax.has_data():
        raise InputError(
            f"The curves are in {names[0]} and {names[1]}, but the axes show {shown[0][0]} and "
            f"{shown[1][0]}. Lay them over a map of the same parameters, and relabel it afterwards."
        )
    return names


def _draw_curves(ax: Axes, result: xr.Dataset, x: str, y: str, outlined: bool) -> list[Artist]:
    keys: dict[str, Artist] = {}
    is_dashed = False
    for i, kind in enumerate(result.curve_kind.values):
        curve, colour = result.isel(curve=i), _COLOURS[kind]
        xs, ys = curve[x].values, curve[y].values
        for holds, part in pieces(curve.stable.values[np.isfinite(xs)]):
            (line,) = ax.plot(xs[part], ys[part], color=colour, **STYLES[holds])
            if outlined:
                edge = patheffects.withStroke(linewidth=line.get_linewidth() + 1.6, foreground="w")
                line.set_path_effects([edge])
            is_dashed |= not holds
        keys[kind] = Line2D([], [], color=colour, label=spelt(kind), **STYLES[True])
    if is_dashed:
        keys[""] = Line2D([], [], color="0.3", label="already unstable", **STYLES[False])
    return list(keys.values())


def _mark_events(ax: Axes, result: xr.Dataset, x: str, y: str) -> list[Artist]:
    kinds, keys = result.event_kind.values, list[Artist]()
    kept = result.event_curve.isin(result.curve.values).values
    for kind, marker in zip(dict.fromkeys(kinds[kept]), 2 * _MARKERS, strict=False):
        keys += ax.plot(
            *(result[f"event_{name}"].values[kept & (kinds == kind)] for name in (x, y)),
            linestyle="",
            marker=marker,
            markersize=7,
            markerfacecolor="white",
            markeredgecolor="black",
            label=spelt(kind),
            zorder=3,
        )
    return keys


def _extend_legend(ax: Axes, keys: list[Artist]) -> None:
    texts = [str(key.get_label()) for key in keys]
    if old := ax.get_legend():
        before = {x.get_text(): key for x, key in zip(old.texts, old.legend_handles, strict=True)}
        entries = before | dict(zip(texts, keys, strict=True))
        texts, keys = list(entries), [key for key in entries.values() if key]
    if not keys:
        return
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    if any(getattr(drawn, "colorbar", None) for drawn in ax.collections):  # which takes the side
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 3}
    ax.legend(keys, texts, frameon=False, **place)
