"""Figures of continuation: branches in one parameter, and curves of bifurcations in two."""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError
from ._common import BESIDE, axes, extend_legend, label, literal, variable

_COLOURS = ("#08306b", "#d94801", "#238b45", "#6a51a3", "#a50f15")
_BEHIND = "0.68"
_MARKERS = {"branch_point": "s", "fold": "o", "hopf": "^", "period_doubling": "D", "torus": "*"}
_STYLES: dict[bool, dict[str, Any]] = {
    True: {"linestyle": "-", "linewidth": 1.8},
    False: {"linestyle": "--", "linewidth": 1.1},
}
_SPELLINGS = {
    "hopf": "Hopf point",
    "bogdanov_takens": "Bogdanov-Takens",
    "generalised_hopf": "generalised Hopf",
    "zero_hopf": "zero-Hopf",
    "hopf_hopf": "Hopf-Hopf",
    "resonance_1_1": "1:1 resonance",
    "resonance_1_2": "1:2 resonance",
}

_CURVE_COLOURS = {
    "branch_point": "#000000",
    "fold": "#e7298a",
    "hopf": "#d94801",
    "period_doubling": "#e6ab02",
    "torus": "#6a51a3",
}
_POINT_MARKERS = "o^sDv*PXph<>"


def _spelt(kind: str) -> str:
    return _SPELLINGS.get(kind, kind.replace("_", " "))


def _along(result: xr.Dataset, dim: str) -> xr.Dataset:
    """In memory, and with `dim` again if one branch or curve was selected."""
    result = result.compute()
    events = {key: data for key, data in result.items() if "event" in data.dims}
    return result if dim in result.dims else result.expand_dims(dim).assign(events)


def _pieces(stable: np.ndarray) -> Iterator[tuple[bool, slice]]:
    """The stretches that are stable or not. One that ends on an event goes by its other end."""
    first = 0
    for holds, run in groupby((stable[1:] | stable[:-1]).tolist()):
        part = slice(first, first + len(list(run)) + 1)
        yield holds, part
        first = part.stop - 1


def branches(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The branches of a `continuation`: solid where stable, dashed where not, with events marked.

    Parameters
    ----------
    result
        What `continuation` returned.
    name
        The variable to draw. By default the first infected compartment, or else the first of
        all; for forced orbits, its peak. A cycle is drawn by a compartment's lowest and highest
        values, or by just one for a name such as ``peak_I``. ``period`` can be drawn too.
    ax
        Where to draw. By default a new figure. Over an `orbit_diagram`, its dots turn grey.

    Examples
    --------
    >>> def flows(t, y, p):
    ...     return [dj.infection("S", "I", p.beta * y.I), dj.transition("I", "S", p.gamma)]
    >>> start, rates = {"S": 0.99, "I": 0.01}, {"beta": 0.3, "gamma": 0.1}
    >>> sis = dj.Model("sis", flows, compartments=start, params=rates, infected=["I"])
    >>> ax = dj.plot.branches(dj.continuation(sis, "beta", (0.05, 0.3)))
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['stable', 'unstable', 'branch point (forward)']
    """
    if not isinstance(result, xr.Dataset) or "event_value" not in result:
        raise InputError("A branch diagram needs the Dataset that dj.continuation returns.")
    if (
        not result.sizes.get("step")
        or "event" not in result.dims
        or "parameter" not in result.attrs
    ):
        raise InputError("A branch diagram needs whole branches. Select by branch alone.")
    result = _along(result, "branch")
    has_cycles = "event_criticality" in result
    if name is None:
        name = [*result.attrs["infected"].split(), str(next(iter(result)))][0]
        name = f"peak_{name}" if "multipliers" in result and not has_cycles else name
    if str(name) in result and result[name].dims != ("branch", "step"):
        dims = result[name].dims
        pick = ", ".join(f"{dim}=0" for dim in dims[2:] if dim not in ("mode", "event"))
        advice = f"Pick an element, as in ds.isel({pick})" if pick else "Name a compartment"
        raise InputError(f"{name} is not one number along each branch. {advice}.")
    y = variable(result, name)
    x, ax = result[result.attrs["parameter"]].broadcast_like(y), axes(ax, (7.6, 4.4))
    is_overlay, periods = bool(ax.get_ylabel()) and ax.has_data(), result.branch_periods.values
    for line in ax.lines if is_overlay else ():
        if line.get_rasterized():  # the dots of an orbit diagram, which share the first colour
            line.set_color(_BEHIND)
    colours = {k: _COLOURS[i % len(_COLOURS)] for i, k in enumerate(np.unique(periods))}
    drawn = set()
    sides = [y]
    if has_cycles and f"peak_{name}" in result:
        sides = [result[f"peak_{name}"], result[f"min_{name}"]]
    for i, (xs, stable, k) in enumerate(zip(x.values, result.stable.values, periods, strict=True)):
        for ys in (side.values[i] for side in sides[: 2 if k else 1]):
            for holds, part in _pieces(stable[np.isfinite(xs)]) if np.isfinite(ys).any() else ():
                ax.plot(xs[part], ys[part], color=colours[k], **_STYLES[holds])
                drawn.add(holds)
    shade = _COLOURS[0] if len(colours) == 1 else "0.3"
    keys = [
        Line2D([], [], color=shade, label="stable" if holds else "unstable", **_STYLES[holds])
        for holds in sorted(drawn, reverse=True)
    ]
    if len(colours) > 1:
        keys += [Line2D([], [], color=c, label=_length(k, has_cycles)) for k, c in colours.items()]
    keys += _mark_events(ax, result, sides[0])
    ax.legend(handles=keys, **BESIDE)
    ax.set_ylabel(label(y))
    if len(ax.get_shared_x_axes().get_siblings(ax)) == 1 or not is_overlay:
        ax.set_xlabel(label(result[result.attrs["parameter"]]))
    return ax


def _length(periods: int, has_cycles: bool) -> str:
    if not has_cycles:
        return f"period {periods}"
    return {0: "equilibrium", 1: "cycle"}.get(periods, f"cycle of {periods} turns")


def _mark_events(ax: Axes, result: xr.Dataset, y: xr.DataArray) -> list[Line2D]:
    kept = result.event_branch.isin(result.branch.values) & (result.event_step < y.sizes["step"])
    shown = result.isel(event=kept.values)
    heights = y.sel(branch=shown.event_branch).isel(step=shown.event_step).values
    ways = shown.event_direction.values
    if "event_criticality" in shown:
        ways = [a or b for a, b in zip(ways, shown.event_criticality.values, strict=True)]
    if y.name == "period":  # which an equilibrium lacks, though its Hopf points have one
        heights = np.where(np.isnan(heights), shown.event_period.values, heights)
    kinds = list(zip(shown.event_kind.values, ways, strict=True))
    keys = []
    for kind, direction in dict.fromkeys(kinds):
        chosen = [pair == (kind, direction) for pair in kinds]
        text = _spelt(kind)
        keys += ax.plot(
            shown.event_value.values[chosen],
            heights[chosen],
            linestyle="",
            marker=_MARKERS[kind],
            markersize=11 if kind == "torus" else 7,
            markerfacecolor="black" if direction in ("backward", "subcritical") else "white",
            markeredgecolor="black",
            label=f"{text} ({direction})" if direction else text,
            zorder=3,
        )
    return keys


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

    Examples
    --------
    >>> def flows(t, y, p):
    ...     return [dj.infection("S", "I", p.beta * y.I), dj.transition("I", "S", p.gamma)]
    >>> start, rates = {"S": 0.99, "I": 0.01}, {"beta": 0.3, "gamma": 0.1}
    >>> sis = dj.Model("sis", flows, compartments=start, params=rates, infected=["I"])
    >>> found = dj.bifurcation_curves(sis, {"beta": (0.05, 0.3), "gamma": (0.05, 0.2)}, scans=1)
    >>> [text.get_text() for text in dj.plot.curves(found).get_legend().texts]
    ['branch point']
    """
    if not isinstance(result, xr.Dataset) or not {"curve_kind", "event_kind"} <= set(result):
        raise InputError("This figure needs the Dataset that dj.bifurcation_curves returns.")
    if not {"step", "event"} <= set(result.dims) or "bounds" not in result.attrs:
        raise InputError("This figure needs whole curves. Select by curve alone.")
    result, bounds = _along(result, "curve"), json.loads(result.attrs["bounds"])
    ax = axes(ax, (7.6, 4.6))
    x, y = _orientation(ax, list(bounds))
    is_overlay, limits = ax.has_data(), [ax.get_xlim(), ax.get_ylim()]
    keys = _draw_curves(ax, result, x, y, is_overlay) + _mark_points(ax, result, x, y)
    if not is_overlay:
        limits = [(min(bounds[name]), max(bounds[name])) for name in (x, y)]
        ax.set(xlabel=label(result[x]), ylabel=label(result[y]))
    ax.set(xlim=limits[0], ylim=limits[1])
    extend_legend(ax, keys)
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
        curve, colour = result.isel(curve=i), _CURVE_COLOURS[kind]
        xs, ys = curve[x].values, curve[y].values
        for holds, part in _pieces(curve.stable.values[np.isfinite(xs)]):
            (line,) = ax.plot(xs[part], ys[part], color=colour, **_STYLES[holds])
            if outlined:
                edge = patheffects.withStroke(linewidth=line.get_linewidth() + 1.6, foreground="w")
                line.set_path_effects([edge])
            is_dashed |= not holds
        keys[kind] = Line2D([], [], color=colour, label=_spelt(kind), **_STYLES[True])
    if is_dashed:
        keys[""] = Line2D([], [], color="0.3", label="already unstable", **_STYLES[False])
    return list(keys.values())


def _mark_points(ax: Axes, result: xr.Dataset, x: str, y: str) -> list[Artist]:
    kinds, keys = result.event_kind.values, list[Artist]()
    kept = result.event_curve.isin(result.curve.values).values
    for kind, marker in zip(dict.fromkeys(kinds[kept]), 2 * _POINT_MARKERS, strict=False):
        keys += ax.plot(
            *(result[f"event_{name}"].values[kept & (kinds == kind)] for name in (x, y)),
            linestyle="",
            marker=marker,
            markersize=7,
            markerfacecolor="white",
            markeredgecolor="black",
            label=_spelt(kind),
            zorder=3,
        )
    return keys
