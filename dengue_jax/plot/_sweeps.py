"""Figures of sweeps, single runs and sensitivities."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D

from .._errors import InputError
from ._common import axes, fixed_values, free_dims, label, literal, variable

_MOST_LINES = 200


def heatmap(
    result: xr.Dataset, name: str, *, log: bool = False, ax: Axes | None = None, **options: Any
) -> Axes:
    """An output over two parameters, with the line where R0 is 1 if the result holds R0.

    The line is that of ``r0_periodic`` if present, else of ``r0``. Failed points are grey.
    `options` go to matplotlib's `pcolormesh`.
    """
    x, y = free_dims(variable(result, name), 2)
    result = result.sortby([x, y])
    data = result[name].squeeze().transpose(y, x)
    ax = axes(ax)
    ax.set_facecolor("0.85")
    if log:
        options["norm"] = LogNorm(options.pop("vmin", None), options.pop("vmax", None), clip=True)
    mesh = ax.pcolormesh(
        data[x], data[y], data.values, shading="nearest", rasterized=True, **options
    )
    ax.figure.colorbar(mesh, ax=ax, label=label(data))
    for key, text in (("r0_periodic", "periodic $R_0$ = 1"), ("r0", "$R_0$ = 1")):
        if key in result:
            r0 = result[key].squeeze().transpose(y, x).values
            if (r0 < 1).any() and (r0 > 1).any():
                outline: Any = [patheffects.withStroke(linewidth=3.5, foreground="black")]
                ax.contour(data[x], data[y], r0, [1], colors="white").set_path_effects(outline)
                ax.legend(
                    [Line2D([], [], color="white", path_effects=outline)], [text], loc="upper left"
                )
            break
    ax.set(xlabel=label(data[x]), ylabel=label(data[y]), title=fixed_values(data))
    return ax


def tornado(
    values: Mapping[str, float] | xr.DataArray, *, xlabel: str | None = None, ax: Axes | None = None
) -> Axes:
    """One bar a parameter, the most influential on top.

    `values` is the result of `r0_elasticities`, or one variable of `sobol_indices` or `prcc`.
    """
    if isinstance(values, xr.DataArray):
        xlabel, values = xlabel or label(values), values.to_series().to_dict()
    if not isinstance(values, Mapping) or isinstance(values, xr.Dataset):
        raise InputError(
            "tornado takes a dict by parameter, or one variable such as ds.total_order."
        )
    names = sorted(values, key=lambda name: abs(values[name]))
    sizes = [float(values[name]) for name in names]
    ax = axes(ax, (6.4, 1.2 + 0.28 * len(names)))
    bars = ax.barh(
        list(map(literal, names)), sizes, color=["#b2182b" if x > 0 else "#2166ac" for x in sizes]
    )
    ax.bar_label(bars, [f"{round(x, 3) + 0:.3g}" for x in sizes], padding=3, fontsize="small")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.18, y=0.02)
    ax.set_xlabel(xlabel or "elasticity of $R_0$ (% change for a 1% rise)")
    return ax


def _runs(data: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    """Each run along time, with the swept values that tell it from the others."""
    if "time" not in data.dims:
        raise InputError(
            f"{data.name} is not a time series. Ask for a compartment or a named flow."
        )
    others = [dim for dim in data.dims if dim != "time"]
    shape = [data.sizes[dim] for dim in others]
    if math.prod(shape) > _MOST_LINES:
        raise InputError(
            f"That is {math.prod(shape):,} lines; pick at most {_MOST_LINES} with .isel()."
        )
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
    """Variables against time (by default all), with a line for each run."""
    if names is None:
        names = [str(name) for name, data in result.items() if "time" in data.dims]
    chosen = [variable(result, name) for name in ([names] if isinstance(names, str) else names)]
    if not chosen:
        raise InputError("The result has no time series. Ask for a compartment or a named flow.")
    lines = [(data.name, which, run) for data in chosen for which, run in _runs(data)]
    ax = axes(ax)
    for name, which, run in lines:
        ax.plot(
            run.time, run, label=", ".join(filter(None, [str(name) * (len(chosen) > 1), which]))
        )
    units = ", ".join(dict.fromkeys(data.attrs.get("units", "value") for data in chosen))
    ax.set(
        xlabel=label(result.time), ylabel=label(chosen[0]) if len(chosen) == 1 else literal(units)
    )
    ax.set_yscale("log" if log else "linear")
    _legend(ax)
    return ax


def phase_portrait(
    result: xr.Dataset, x: str, y: str, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """One time series against another, with a dot at the start. `log` applies to `y`."""
    pairs = list(zip(_runs(variable(result, x)), _runs(variable(result, y)), strict=True))
    ax = axes(ax)
    for (which, across), (_, up) in pairs:
        ax.plot(across, up, linewidth=0.9, marker="o", markevery=[0], markersize=4, label=which)
    ax.set(xlabel=label(result[x]), ylabel=label(result[y]), yscale="log" if log else "linear")
    _legend(ax)
    return ax
