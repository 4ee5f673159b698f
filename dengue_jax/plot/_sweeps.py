"""Figures of sweeps, single runs and sensitivities."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError, listing
from ._common import (
    along,
    as_map,
    axes,
    companion,
    drawable,
    fixed_values,
    free_dims,
    label,
    literal,
    variable,
)
from ._replicates import PERCENTILE, draw_bands, series_names, with_percentiles
from ._scales import log_colours, map_axes, set_log_scale

_MOST_LINES = 200


def heatmap(
    result: xr.Dataset, name: str, *, log: bool = False, ax: Axes | None = None, **options: Any
) -> Axes:
    """An output over two parameters, with the line where R0 is 1 if the result holds R0.

    The line is that of ``r0_periodic`` if present, else of ``r0``. Failed points are grey. An axis
    of log-spaced values is drawn on a log scale. `log` is for the colours, whose scale passes
    through zero if the values do. `options` go to matplotlib's `pcolormesh`.
    """
    result, data = as_map(result, name)
    if log:
        options["norm"] = log_colours(data, options.pop("vmin", None), options.pop("vmax", None))
    ax = axes(ax)
    ax.set_facecolor("0.85")
    x, y = map_axes(ax, data)
    values = data.values.astype(float)
    mesh = ax.pcolormesh(x.edges, y.edges, values, **{"rasterized": True, **options})
    ax.figure.colorbar(mesh, ax=ax, label=label(data))
    for key, text in (("r0_periodic", "periodic $R_0$ = 1"), ("r0", "$R_0$ = 1")):
        if (r0 := companion(result, key, data)) is not None:
            if (r0 < 1).any() and (r0 > 1).any():
                outline: list[patheffects.AbstractPathEffect] = [
                    patheffects.withStroke(linewidth=3.5, foreground="black")
                ]
                ax.contour(x.centres, y.centres, r0, [1], colors="white").set_path_effects(outline)
                ax.legend(
                    [Line2D([], [], color="white", path_effects=outline)], [text], loc="upper left"
                )
            break
    # On a log scale the line would otherwise cut the lowest cells in half.
    ax.set(xlim=x.edges[[0, -1]], ylim=y.edges[[0, -1]])
    return ax


def tornado(
    values: Mapping[str, float] | xr.DataArray, *, xlabel: str | None = None, ax: Axes | None = None
) -> Axes:
    """One bar a parameter, the most influential on top.

    `values` is the result of `r0_elasticities`, or one variable of `sobol_indices` or `prcc`.
    The elasticities of a parameter with dims are summed, as for a change in all of it.
    """
    if isinstance(values, dict):
        values = {k: _summed(x) for k, x in values.items()}
    if isinstance(values, xr.DataArray):
        if values.ndim != 1:
            values = values.squeeze()
            free_dims(values, 1)
        names = along(drawable(values), str(values.dims[0])).values
        xlabel, pairs = xlabel or label(values), list(zip(names, values.values, strict=True))
    elif _is_dict_of_numbers(values):
        pairs = list(values.items())
    else:
        raise InputError(
            "tornado takes a dict of numbers by parameter, or one variable such as ds.total_order."
        )
    if not 0 < len(pairs) <= _MOST_LINES:
        raise InputError(f"tornado draws 1 to {_MOST_LINES} bars, not {len(pairs):,}.")
    sizes = np.array([float(size) for _, size in pairs])
    lengths = np.where(np.isfinite(sizes), sizes, 0)
    order = np.argsort(np.abs(lengths), kind="stable")
    ax = axes(ax, (6.4, 1.2 + 0.28 * len(pairs)))
    bars = ax.barh(
        np.arange(len(pairs)),
        lengths[order],
        tick_label=[literal(pairs[i][0]) for i in order],
        color=["#b2182b" if x > 0 else "#2166ac" for x in lengths[order]],
    )
    texts = ["undefined" if np.isnan(x) else f"{round(x, 3) + 0:.3g}" for x in sizes[order]]
    ax.bar_label(bars, texts, padding=3, fontsize="small")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.18, y=0.02)
    ax.set_xlabel(xlabel or "elasticity of $R_0$ (% change for a 1% rise)")
    return ax


def _summed(value: float | xr.DataArray) -> float:
    is_elasticity = isinstance(value, xr.DataArray) and "_elasticity_" in str(value.name)
    return np.asarray(value).sum() if is_elasticity else value  # type: ignore[return-value]


def _is_dict_of_numbers(values: object) -> bool:
    if not isinstance(values, Mapping) or isinstance(values, xr.Dataset):
        return False
    return all(np.ndim(x) == 0 and np.asarray(x).dtype.kind in "fiub" for x in values.values())


def _over_time(data: xr.DataArray) -> xr.DataArray:
    if "time" not in data.dims:
        raise InputError(
            f"{data.name} is not a time series. Ask for a compartment or a named flow."
        )
    return data


def _runs(data: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    """Each run along time, with the swept values that tell it from the others."""
    others = [dim for dim in _over_time(data).dims if dim not in ("time", PERCENTILE)]
    shape = [data.sizes[dim] for dim in others]
    if math.prod(shape) > _MOST_LINES:
        raise InputError(
            f"That is {math.prod(shape):,} lines; pick at most {_MOST_LINES} with .isel()."
        )
    data = data.compute()  # a store is read once, not once a line
    runs = [data.isel(dict(zip(others, index, strict=True))) for index in np.ndindex(*shape)]
    return [(fixed_values(run) if len(runs) > 1 else "", run) for run in runs]


def _legend(ax: Axes) -> None:
    if 1 < len(ax.get_legend_handles_labels()[0]) <= 12:
        ax.legend(fontsize="small")


def time_series(
    result: xr.Dataset,
    names: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Variables against time (by default all), with a line for each run.

    Replicates are drawn as their median, with bands over the middle 50% and 90% of them. So are
    percentiles kept in their place: the name ``I`` draws ``I_median``, ``I_q5`` and ``I_q95``.
    """
    names = series_names(result) if names is None else [names] if isinstance(names, str) else names
    chosen = [with_percentiles(result, name) for name in names]
    if not chosen:
        raise InputError("The result has no time series. Ask for a compartment or a named flow.")
    lines = [(data.name, which, run) for data in chosen for which, run in _runs(data)]
    ax = axes(ax)
    for name, which, run in lines:
        text = ", ".join(filter(None, [literal(name) * (len(chosen) > 1), which]))
        if PERCENTILE in run.dims:
            ax.set_title(draw_bands(ax, run, text), loc="right", fontsize="small")
        else:
            ax.plot(run["time"], run, label=text, marker="o" if run.size == 1 else None)
    units = ", ".join(dict.fromkeys(data.attrs.get("units", "value") for data in chosen))
    ax.set(
        xlabel=label(result.time), ylabel=label(chosen[0]) if len(chosen) == 1 else literal(units)
    )
    if log:
        shown = listing(data.name for data in chosen)
        set_log_scale(ax, shown, np.concatenate([run.values.ravel() for _, _, run in lines]))
    _legend(ax)
    return ax


def phase_portrait(
    result: xr.Dataset, x: str, y: str, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """One time series against another, with a dot at the start. `log` applies to `y`."""
    both = [_over_time(variable(result, name)) for name in (x, y)]
    pairs = list(zip(*map(_runs, xr.broadcast(*both)), strict=True))
    ax = axes(ax)
    for (which, across), (_, up) in pairs:
        ax.plot(across, up, linewidth=0.9, marker="o", markevery=[0], markersize=4, label=which)
    ax.set(xlabel=label(result[x]), ylabel=label(result[y]))
    if log:
        set_log_scale(ax, y, np.concatenate([up.values for _, (_, up) in pairs]))
    _legend(ax)
    return ax
