"""Grids of panels, drawn without a screen."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

import dengue_jax as dj

from .paper import Picture


class _Ticks(ScalarFormatter):
    """Only the power of ten is set as mathematics, which is slow."""

    def get_offset(self) -> str:
        return re.sub("1e(.+)", r"$\\times10^{\1}$", super().get_offset())


def panels(count: int, columns: int = 3) -> list[Axes]:
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(11, 0.3 + 2.7 * rows), dpi=120, layout="constrained")
    FigureCanvasAgg(figure)  # so that the labels are measured once, for layout and drawing
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def picture(axes: Sequence[Axes], caption: str) -> Picture:
    figure: Any = axes[0].figure
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_yscale() == "linear":
            ax.yaxis.set_major_formatter(_Ticks(useOffset=False))
            ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    # Laid out once here; savefig would draw everything twice to do it.
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi="figure", metadata={"Software": None})
    return Picture(caption, buffer.getvalue())


def course(model: dj.Model, days: float, params: Mapping[str, Any]) -> xr.Dataset:
    """A run to draw. Those of any length have as many times, and so share a kernel."""
    return dj.simulate(model, days=days, save_every=days / 1200, params=params)


def in_years(result: xr.Dataset) -> xr.Dataset:
    return result.assign_coords(time=("time", result.time.values / 365, {"units": "years"}))


def one_legend(axes: Sequence[Axes]) -> None:
    """Above the panels, where it hides no curve."""
    for ax in axes:
        if legend := ax.get_legend():
            legend.remove()
    lines, labels = axes[0].get_legend_handles_labels()
    if len(lines) > 1:
        axes[0].figure.legend(lines, labels, loc="outside upper center", ncols=6, frameon=False)


def series(
    result: xr.Dataset,
    names: Sequence[str],
    caption: str,
    columns: int = 3,
    longer: xr.Dataset | None = None,
) -> Picture:
    """A panel for each compartment. Those that `longer` holds are drawn from it."""
    axes = panels(len(names), columns)
    for ax, name in zip(axes, names, strict=True):
        dj.plot.time_series(longer if longer and name in longer else result, name, ax=ax)
        ax.set(title=name, ylabel=result[name].attrs["units"])
    one_legend(axes)
    return picture(axes, caption)


def dying_out(model: dj.Model, days: int, caption: str) -> Picture:
    """The disease-free preset. Infection goes in `days`, but S_h returns only through births."""
    params = model.presets["disease_free"]
    run, ages = course(model, days, params), in_years(course(model, 300 * 365, params)[["S_h"]])
    return series(run, list(model.compartments), f"{caption} S_h is drawn over years.", longer=ages)


def conditions(x: xr.DataArray, values: Mapping[str, Any], caption: str, columns: int) -> Picture:
    """Quantities that must stay above zero, against a parameter."""
    axes = panels(len(values), columns)
    for ax, (name, y) in zip(axes, values.items(), strict=True):
        ax.plot(x, y)
        ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
        ax.set(xlabel=str(x.name), ylabel=name)
    return picture(axes, caption)
