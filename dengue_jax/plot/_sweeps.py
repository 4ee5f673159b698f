"""Figures of sweeps, and of single runs or the percentiles of stochastic ones."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import InputError, listing
from .._status import Status
from ._common import (
    BESIDE,
    COLOURS,
    DASHES,
    UPRIGHT,
    along,
    as_map,
    axes,
    colour_scale,
    companion,
    dataset,
    drawable,
    extend_legend,
    fixed_values,
    free_dims,
    is_numeric,
    label,
    literal,
    map_axes,
    mark_dates,
    rtol_of,
    scale_y,
    variable,
)

MOST_LINES = 200
_OUTCOMES = {
    "always_below": "always below the level",
    "always_above": "always above the level",
    "failed": "failed",
    "no_input": "no input",
}
# None of these is in the colours of values, whether viridis or red and blue.
_NO_VALUE = {
    "undefined": "#bdbdbd",
    "always below the level": "#ffffff",
    "always above the level": "#e7298a",
    "infinite": "#ff7f00",
    "no input": "#f0f0f0",
    "not run": "#8c6d31",
    "failed": "#000000",
}
_LEGEND_ROWS = 20

_PERCENTILE = "percentile"
_DRAWN = np.array([5, 25, 50, 75, 95])
_STORED = re.compile(r"(.+)_(?:median|q(\d+(?:\.\d+)?))")
_SHADE = 0.2


def heatmap(
    result: xr.Dataset, name: str, *, log: bool = False, ax: Axes | None = None, **options: Any
) -> Axes:
    """An output over two parameters, with the line where R0 is 1 if the result holds R0.

    The line is that of ``r0_periodic`` if present, else of ``r0``. Points with no value get a
    colour for each reason, and a legend. An axis of log-spaced values is drawn on a log scale,
    and latitude goes up the page.
    Derivatives, and outputs of both signs, get colours that diverge from zero. `log` is for the
    colours, and passes through zero if the values do. `options` go to matplotlib's `pcolormesh`.

    Examples
    --------
    >>> grid = {"beta": [0.1, 0.3, 0.5], "c_m": [0, 0.05, 0.1]}
    >>> ds = dj.sweep(dj.models.sei_asei, grid, outputs=["r0"])
    >>> dj.plot.heatmap(ds, "r0").get_xlabel()[:5]
    'beta:'
    """
    result, data = as_map(result, name)
    options = colour_scale(data, rtol_of(result), log, options)
    ax, keys = axes(ax), list[Artist]()
    x, y = map_axes(ax, data)
    values = data.values.astype(float)
    mesh = ax.pcolormesh(x.edges, y.edges, values, **{"rasterized": True, **options})
    ax.figure.colorbar(mesh, ax=ax, label=label(data, UPRIGHT))
    for key, text in (("r0_periodic", "periodic $R_0$ = 1"), ("r0", "$R_0$ = 1")):
        if (r0 := companion(result, key, data)) is not None:
            if (r0 < 1).any() and (r0 > 1).any():
                outline: list[patheffects.AbstractPathEffect] = [
                    patheffects.withStroke(linewidth=3.5, foreground="black")
                ]
                ax.contour(x.centres, y.centres, r0, [1], colors="white").set_path_effects(outline)
                keys.append(Line2D([], [], color="white", path_effects=outline, label=text))
                ax.legend(handles=keys, loc="upper left")
            break
    reasons, keys = _why_no_value(result, data), []
    for reason, colour in _NO_VALUE.items():
        if (cells := reasons == reason).any():
            shown, flat = np.ma.masked_equal(cells, False), ListedColormap([colour])
            ax.pcolormesh(x.edges, y.edges, shown, cmap=flat, rasterized=True)
            keys.append(Patch(facecolor=colour, edgecolor="0.4", label=reason))
    if keys:
        extend_legend(ax, keys)
    # On a log scale the line would otherwise cut the lowest cells in half.
    ax.set(xlim=x.edges[[0, -1]], ylim=y.edges[[0, -1]])
    return ax


def _why_no_value(result: xr.Dataset, data: xr.DataArray) -> np.ndarray:
    """A key of `_NO_VALUE` for each cell that is not finite."""
    reasons = np.where(np.isinf(data.values.astype(float)), "infinite", "undefined").astype(object)
    if (status := companion(result, "status", data)) is not None:
        reasons[status > Status.OK], reasons[status == Status.NOT_RUN] = "failed", "not run"
        reasons[status == Status.NO_INPUT] = "no input"
    if "outcome" in data.coords:  # of `critical`
        outcomes = data["outcome"].broadcast_like(data).values
        for outcome, reason in _OUTCOMES.items():
            reasons[outcomes == outcome] = reason
    return np.where(np.isfinite(data.values.astype(float)), "", reasons)


def tornado(
    values: Mapping[str, float] | xr.DataArray, *, xlabel: str | None = None, ax: Axes | None = None
) -> Axes:
    """One bar a parameter, the most influential on top.

    `values` is the result of `r0_elasticities`, or one variable of `sobol_indices` or `prcc`.
    The elasticities of a parameter with dims are summed, as for a change in all of it.

    Examples
    --------
    >>> ax = dj.plot.tornado({"beta": 1.0, "gamma": -0.5, "b": 2.0})
    >>> ax.get_yticklabels()[-1].get_text()
    'b'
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
    if not 0 < len(pairs) <= MOST_LINES:
        raise InputError(f"tornado draws 1 to {MOST_LINES} bars, not {len(pairs):,}.")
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
    others = [dim for dim in _over_time(data).dims if dim not in ("time", _PERCENTILE)]
    shape = [data.sizes[dim] for dim in others]
    if math.prod(shape) > MOST_LINES:
        raise InputError(
            f"That is {math.prod(shape):,} lines; pick at most {MOST_LINES} with .isel()."
        )
    data = data.compute()  # a store is read once, not once a line
    runs = [data.isel(dict(zip(others, index, strict=True))) for index in np.ndindex(*shape)]
    return [(fixed_values(run) if len(runs) > 1 else "", run) for run in runs]


def _tell_apart(ax: Axes, lines: list[Line2D], runs: list[xr.DataArray]) -> None:
    """By a legend; or if they are many, by a colour bar of what was swept, or the highest alone."""
    if len(ax.get_legend_handles_labels()[0]) < 2:
        return
    if len(lines) <= COLOURS:
        ax.legend(fontsize="small")
        return
    fixed = [x for x in runs[0].coords if all(x in run.coords and run[x].size == 1 for run in runs)]
    swept = [x for x in fixed if len({run[x].item() for run in runs}) > 1]
    if len(swept) == len({run.name for run in runs}) == 1 and is_numeric(runs[0][swept[0]]):
        values = np.array([run[swept[0]].item() for run in runs], float)
        is_log = values.min() > 0 and np.median(values) < values.max() / COLOURS
        scale = ScalarMappable((LogNorm if is_log else Normalize)(values.min(), values.max()))
        for line, colour in zip(lines, scale.to_rgba(values), strict=True):
            line.set_color(tuple(colour))
        ax.figure.colorbar(scale, ax=ax, label=label(runs[0][swept[0]], UPRIGHT))
        return
    named, title = lines, None
    if len(lines) > COLOURS * len(DASHES):
        peaks = [np.nan_to_num(line.get_ydata(), nan=-np.inf).max() for line in lines]
        named = [lines[i] for i in np.argsort(peaks)[::-1][:COLOURS]]
        title = f"the highest {COLOURS} of {len(lines)}"
        for line in lines:
            line.set(color="0.8", zorder=1.5)
    for i, line in enumerate(named):
        line.set(color=f"C{i % COLOURS}", linestyle=DASHES[i // COLOURS], zorder=2)
    size = "small" if len(named) <= _LEGEND_ROWS else "xx-small"
    ax.legend(handles=named, title=title, fontsize=size, labelspacing=0.25, **BESIDE)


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

    Over 10 lines are coloured by the swept number, or else dashed in turn; of over 30, only the
    highest are named.

    Examples
    --------
    >>> run = dj.simulate(dj.models.sei_asei, days=30)
    >>> len(dj.plot.time_series(run, ["E_h", "I_h"], log=True).lines)
    2
    """
    names = _series_names(result) if names is None else [names] if isinstance(names, str) else names
    chosen = [_with_percentiles(result, name) for name in names]
    if not chosen:
        raise InputError("The result has no time series. Ask for a compartment or a named flow.")
    lines = [(data.name, which, run) for data in chosen for which, run in _runs(data)]
    ax, bands = axes(ax), []
    for name, which, run in lines:
        text = ", ".join(filter(None, [literal(name) * (len(chosen) > 1), which]))
        if _PERCENTILE in run.dims:
            before = len(ax.collections)
            ax.set_title(_draw_bands(ax, run, text), loc="right", fontsize="small")
            bands += [(band, ax.lines[-1]) for band in ax.collections[before:]]
        else:
            ax.plot(run["time"], run, label=text, marker="o" if run.size == 1 else None)
    units = ", ".join(dict.fromkeys(data.attrs.get("units", "value") for data in chosen))
    ylabel = label(chosen[0], UPRIGHT) if len(chosen) == 1 else literal(units)
    ax.set(xlabel=label(result.time), ylabel=ylabel)
    if result.time.dtype.kind == "M":
        mark_dates(ax)
    runs = [run for _, _, run in lines]
    values = np.concatenate([run.values.ravel() for run in runs])
    scale_y(ax, listing(data.name for data in chosen), values, rtol_of(result), log)
    _tell_apart(ax, ax.lines[-len(runs) :], runs)
    for band, line in bands:
        band.set_color(line.get_color())
    return ax


def phase_portrait(
    result: xr.Dataset, x: str, y: str, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """One time series against another, with a dot at the start. `log` applies to `y`.

    Examples
    --------
    >>> run = dj.simulate(dj.models.sei_asei, days=30)
    >>> len(dj.plot.phase_portrait(run, "S_h", "I_h").lines)
    1
    """
    both = [_over_time(variable(result, name)) for name in (x, y)]
    pairs = list(zip(*map(_runs, xr.broadcast(*both)), strict=True))
    ax = axes(ax)
    for (which, across), (_, up) in pairs:
        ax.plot(across, up, linewidth=0.9, marker="o", markevery=[0], markersize=4, label=which)
    ax.set(xlabel=label(result[x]), ylabel=label(result[y], UPRIGHT))
    runs = [up for _, (_, up) in pairs]
    scale_y(ax, y, np.concatenate(runs), rtol_of(result), log)
    _tell_apart(ax, ax.lines[-len(runs) :], runs)
    return ax


def _stored(result: xr.Dataset) -> dict[str, dict[float, str]]:
    """For each output whose median was kept in place of its runs, its percentiles' names."""
    found: dict[str, dict[float, str]] = {}
    for name in map(str, dataset(result).data_vars):
        if (match := _STORED.fullmatch(name)) and match[1] not in result:
            found.setdefault(match[1], {})[float(match[2] or 50)] = name
    return {
        name: {level: x for level, x in levels.items() if 100 - level in levels}
        for name, levels in found.items()
        if 50 in levels
    }


def _series_names(result: xr.Dataset) -> list[str]:
    """Those along time, with the percentiles of one output as one."""
    owners = {x: name for name, levels in _stored(result).items() for x in levels.values()}
    names = (str(name) for name, data in result.items() if "time" in data.dims)
    return list(dict.fromkeys(owners.get(name, name) for name in names))


def _with_percentiles(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable, with the dim `_PERCENTILE` in place of any replicates."""
    if isinstance(name, str) and (levels := _stored(result).get(name)):
        parts = [variable(result, levels[level]) for level in sorted(levels)]
        data = xr.concat(parts, _PERCENTILE).assign_coords({_PERCENTILE: sorted(levels)})
        return data.rename(name).assign_attrs(long_name=name)
    data = variable(result, name)
    if data.sizes.get("replicate", 1) == 1:
        return data
    found = data.compute().quantile(_DRAWN / 100, "replicate", skipna=False, keep_attrs=True)
    return found.rename(quantile=_PERCENTILE).assign_coords({_PERCENTILE: _DRAWN})


def _draw_bands(ax: Axes, run: xr.DataArray, text: str) -> str:
    """It returns what the line and the bands are."""
    (line,) = ax.plot(run["time"], run.sel({_PERCENTILE: 50}), label=text)
    levels = run[_PERCENTILE].values
    for i in range(len(levels) // 2):
        low, high = (run.isel({_PERCENTILE: k}) for k in (i, -1 - i))
        ax.fill_between(run["time"], low, high, color=line.get_color(), alpha=_SHADE, linewidth=0)
    widths = " and ".join(f"{100 - 2 * level:g}%" for level in levels[levels < 50][::-1])
    return f"median, with the middle {widths} of runs" if widths else "median of runs"
