"""The figure of what effort buys."""

import xarray as xr
from matplotlib.axes import Axes

from ._common import axes, free_dims, label, variable


def frontier(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Cases against effort for the result of `best_campaign`, showing what is only postponed."""
    free_dims(variable(result, "effort"), 1)
    result = result.sortby("budget")
    cases, returning = result.total_cases, result.total_cases + result.cases_postponed
    ax = axes(ax)
    ax.axhline(float(result.baseline_cases[0]), color="0.4", linestyle="--", label="no campaign")
    ax.fill_between(
        result.effort, cases, returning, color="#fdae6b", label="only postponed past the horizon"
    )
    ax.plot(result.effort, cases, "o-", color="#08306b", label="best campaign")
    room_for_the_key = 1.35 * float(returning.max())
    ax.set(xlabel=label(result.effort), ylabel=label(cases), ylim=(0, room_for_the_key))
    ax.legend(loc="upper right")
    return ax
