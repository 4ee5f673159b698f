"""The figure of a fit or a posterior: what was reported and what the model gives, through time."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from pandas.api.types import is_numeric_dtype

from .._errors import InputError, unknown_name
from .._estimates import DRAW_DIMS, POSTERIOR_KEY
from .._studies.fitting.result import DIMS, check_is_fit
from ._common import axes, literal, mark_dates

_REPORTED = "reported_"  # before a dim, for the element that each row reports
_HEADROOM = 2.5  # times the highest point; the band of a forecast may go far beyond


def fitted_cases(fit: xr.Dataset, *, column: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the reported counts as dots, hollow if held out, and each fit as a line in a band.

    Parameters
    ----------
    fit : xarray.Dataset
        A result of `dengue_jax.fit` or `dengue_jax.posterior`, or a selection from one. The band
        holds 95% for a fit's curve, and 95% of a posterior's predicted reports. Several regions
        are added up, with no band, over those that have both a count and a fit in each period.
        So are the elements that rows name, unless all are of one time, as in a survey by age.
    column : str, optional
        Which of the observed columns to draw. By default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Its scale is a square root, on which Poisson noise has the same size everywhere.

    Examples
    --------
    >>> cases = dj.chiang_mai_cases().query("start.dt.year == 2013")
    >>> dj.plot.fitted_cases(dj.fit(dj.models.sei_asei, cases)).get_title()
    'sei_asei fitted to Chiang Mai'
    """
    is_posterior = isinstance(fit, xr.Dataset) and POSTERIOR_KEY in fit.attrs
    if not is_posterior:
        check_is_fit(fit)
    names = [str(x) for x in fit.variables if "period" in fit[x].dims]
    columns = [x.removeprefix("observed_") for x in names if x.startswith("observed_")]
    if (column := column or next(iter(columns), "cases")) not in columns:
        raise unknown_name("column", column, columns)
    rows = _rows(fit, column, is_posterior)
    regions = rows["region"].unique()
    if len(regions) > 1:
        rows = rows.dropna(subset="observed").assign(low=np.nan, high=np.nan)
        _check_same_periods(rows)
    along = "date" if "start" in rows else "time"
    if elements := [x for x in rows if x.startswith(_REPORTED)]:
        if rows["middle"].nunique() == 1 and len(elements) == 1:  # a survey, as by age
            along, labels = elements[0].removeprefix(_REPORTED), rows[elements[0]]
            rows["middle"] = labels if is_numeric_dtype(labels) else labels.map(literal)
        else:
            rows = rows.assign(low=np.nan, high=np.nan)
    periods = rows.groupby("middle", sort=is_numeric_dtype(rows["middle"]) or along == "date")
    totals = periods[["observed", "fitted", "low", "high"]].sum(min_count=1)
    totals = totals.assign(year=periods["year"].min(), held_out=periods["held_out"].any())

    ax = axes(ax, (10, 4.4))
    is_predicted = f"predicted_{column}" in fit or "particles" in fit.attrs
    band = "95% of predicted reports" if is_predicted else "95% band of the curve"
    for i, (_, run) in enumerate(totals.groupby("year")):
        ax.plot(run.index, run["fitted"], "C0", label=None if i else "fitted")
        if run["low"].notna().any():
            ends, label = (run["low"], run["high"]), None if i else band
            ax.fill_between(run.index, *ends, color="C0", alpha=0.25, lw=0, label=label)
    for held_out, part in totals.groupby("held_out"):
        name, fill = ("held out", "white") if held_out else ("reported", "black")
        ax.plot(part.index, part["observed"], "ko", ms=3, mfc=fill, mew=0.7, label=name)
    drawn, label = totals[["observed", "fitted"]], column
    if not (drawn < 0).any(axis=None):
        ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
        top = min(_HEADROOM * drawn.max(axis=None), 1.1 * totals.iloc[:, :4].max(axis=None))
        ax.set_ylim(0, top or None)
        label = f"{'cases a period' if column == 'cases' else column} (square-root scale)"
    if along == "date":
        mark_dates(ax)
    ax.set(xlabel=literal(along), ylabel=literal(label))
    where = regions[0] if len(regions) == 1 else f"{len(regions)} regions, added up"
    where = "the reports" if where == "all" else where
    ax.set_title(literal(f"{fit.attrs['model']} fitted to {where}"))
    ax.legend(frameon=False)
    return ax


def _rows(fit: xr.Dataset, column: str, is_posterior: bool) -> pd.DataFrame:
    """One for each period that has a fit."""
    curves = {"observed": fit[f"observed_{column}"], "held_out": fit["held_out"]}
    if is_posterior:
        dims = [dim for dim in DRAW_DIMS if dim in fit.dims]
        for name, source, level in (
            ("fitted", "fitted", 0.5),
            ("low", "predicted", 0.025),
            ("high", "predicted", 0.975),
        ):
            draws = fit.get(f"{source}_{column}", fit[f"fitted_{column}"]).compute()
            curves[name] = draws.quantile(level, dims, skipna=False) if dims else draws
    else:
        curves["fitted"] = fit[f"fitted_{column}"]
        curves |= {
            x: fit.get(f"fitted_{column}_{x}", np.nan * curves["fitted"]) for x in ("low", "high")
        }
    named = *DIMS, "start", "end", "time", *(x for x in fit.coords if str(x).startswith(_REPORTED))
    labels = {x: fit[x].variable for x in named if x in fit.coords}
    data = xr.Dataset({name: x.variable for name, x in curves.items()}, labels)
    rows = data.expand_dims([dim for dim in DIMS if dim not in data.dims]).to_dataframe()
    rows = rows.reset_index().dropna(subset="fitted")
    if rows.empty:
        raise InputError("No series here was fitted, so there is nothing to draw. See its status.")
    if "start" not in rows:
        return rows.assign(middle=rows["time"])
    return rows.assign(middle=rows["start"] + (rows["end"] - rows["start"]) / 2)


def _check_same_periods(rows: pd.DataFrame) -> None:
    if "start" not in rows:
        return
    periods = rows[["start", "end"]].drop_duplicates().sort_values("start")
    if (periods["start"] <= periods["end"].shift()).any():
        raise InputError(
            "The regions report over different periods and cannot be added up. Draw one, as in "
            f"fit.sel(region={rows['region'].iloc[0]!r})."
        )
