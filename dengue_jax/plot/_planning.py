"""The figure of what effort buys."""

import xarray as xr
from matplotlib.axes import Axes

from .._errors import InputError
from ._common import axes, dataset, free_dims, label, variable

_NEEDED = ["budget", "effort", "total_cases", "baseline_cases", "cases_postponed"]


def frontier(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Cases against effort for the result of `best_campaign`, showing what is only postponed."""
    if not set(_NEEDED) <= set(dataset(result).variables):
        raise InputError("A frontier needs the Dataset that dj.best_campaign returns.")
    free_dims(variable(result, "effort"), 1)
    result = result[_NEEDED].squeeze().compute().sortby("budget")
    if result.total_cases.isnull().all():
        raise InputError("Every campaign failed, so there is nothing to draw. See its status.")
    cases, returning = result.total_cases, result.total_cases + result.cases_postponed
    ax = axes(ax)
    ax.axhline(float(result.baseline_cases.max()), color="0.4", linestyle="--", label="no campaign")
    ax.fill_between(
        result.effort, cases, returning, color="#fdae6b", label="only postponed past the horizon"
    )
    ax.plot(result.effort, cases, "o-", color="#08306b", label="best campaign")
    room_for_the_key = 1.35 * float(returning.max())
    ax.set(xlabel=label(result.effort), ylabel=label(cases), ylim=(0, room_for_the_key))
    ax.legend(loc="upper right")
    return ax
