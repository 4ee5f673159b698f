"""The figure of a fit: reported and fitted cases through time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from .._errors import InputError
from .._studies.fitting.result import DIMS, check_is_fit
from ._common import axes, literal


def fitted_cases(fit: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the reported counts as dots, hollow if held out, and each year's fit as a line.

    Parameters
    ----------
    fit : xarray.Dataset
        A result of `dengue_jax.fit`, or a selection from one. Several regions are added up, over
        those that have both a count and a fit in each period.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Its scale is a square root, on which Poisson noise has the same size everywhere.
    """
    check_is_fit(fit)
    data = fit[["observed_cases", "fitted_cases", "held_out"]]
    rows = data.expand_dims([dim for dim in DIMS if dim not in data.dims]).to_dataframe()
    rows = rows.reset_index().dropna(subset="fitted_cases")
    if rows.empty:
        raise InputError("No series here was fitted, so there is nothing to draw. See its status.")
    regions = rows["region"].unique()
    if len(regions) > 1:
        rows = rows.dropna(subset="observed_cases")
    rows["middle"] = rows["start"] + (rows["end"] - rows["start"]) / 2
    periods = rows.groupby(["year", "period"])
    if (periods["middle"].nunique() > 1).any():
        raise InputError(
            "The regions report over different periods and cannot be added up. Draw one, as in "
            f"fit.sel(region={regions[0]!r})."
        )
    totals = periods[["observed_cases", "fitted_cases"]].sum(min_count=1)
    totals = totals.assign(middle=periods["middle"].first(), held_out=periods["held_out"].any())

    ax = axes(ax, (10, 4.4))
    for i, (_, year) in enumerate(totals.groupby("year")):
        ax.plot(year["middle"], year["fitted_cases"], "C0", label=None if i else "fitted")
    for held_out, part in totals.groupby("held_out"):
        name, fill = ("held out", "white") if held_out else ("reported", "black")
        ax.plot(part["middle"], part["observed_cases"], "ko", ms=3, mfc=fill, mew=0.7, label=name)
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    ax.set_ylim(bottom=0)
    locator = AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    ax.set(xlabel="date", ylabel="cases a period (square-root scale)")
    where = regions[0] if len(regions) == 1 else f"{len(regions)} regions, added up"
    ax.set_title(literal(f"{fit.attrs['model']} fitted to {where}"))
    ax.legend(frameon=False)
    return ax
