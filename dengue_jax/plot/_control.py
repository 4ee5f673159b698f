"""Figures of control: what effort buys, and the optimal schedule."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._errors import InputError
from .._model.forcing import HOLDS_UNTIL
from ._common import (
    along,
    axes,
    dataset,
    fixed_values,
    free_dims,
    label,
    literal,
    named_value,
    variable,
)

_NEEDED = ["budget", "effort", "total_cases", "baseline_cases", "cases_postponed"]

_MOST_LINES = 12


def frontier(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Cases against effort for the result of `best_campaign`, showing what is only postponed.

    Examples
    --------
    >>> import pandas as pd
    >>> table = {"budget": [1, 2], "effort": [1, 2], "total_cases": [80, 30]}
    >>> table |= {"baseline_cases": 100, "cases_postponed": 5}
    >>> plans = pd.DataFrame(table).set_index("budget").to_xarray()
    >>> dj.plot.frontier(plans).lines[-1].get_label()
    'best campaign'
    """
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


def schedule(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each control against time, for the result of `optimal_control` at a few points of its grid.

    A dotted line marks a search that did not converge.

    Examples
    --------
    >>> import xarray as xr
    >>> rate = xr.DataArray([0.1, 0.0], {"time": [0, 30]}, attrs={"holds_until": 60})
    >>> dj.plot.schedule(rate.to_dataset(name="nu")).patches[0].get_data().edges.tolist()
    [0, 30, 60]
    """
    names = [str(name) for name, x in dataset(result).items() if HOLDS_UNTIL in x.attrs]
    if not names or "time" not in result.dims:
        raise InputError("A schedule needs the Dataset that dj.optimal_control returns.")
    first = result[names[0]]
    dims = [str(dim) for dim in first.dims if dim != "time"]
    if (count := len(names) * first.size // first.sizes["time"]) > _MOST_LINES:
        raise InputError(
            f"That would be {count:,} lines; the most is {_MOST_LINES}. Pick points first, as in "
            f"ds.isel({dims[0] if dims else 'beta'}=0)."
        )
    if first.isnull().all():
        raise InputError("Every search failed, so there is nothing to draw. See its status.")
    ax = axes(ax)
    edges = np.append(result.time.values, first.attrs[HOLDS_UNTIL])
    for position in np.ndindex(*(first.sizes[dim] for dim in dims)):
        where = dict(zip(dims, position, strict=True))
        point = result.isel(where)
        marks = [along(first, dim)[i] for dim, i in where.items() if first.sizes[dim] > 1]
        text = list(map(named_value, marks))
        style = "-" if bool(point.get("converged", True)) else ":"
        for name in names:
            key = literal(", ".join([name] * (len(names) > 1) + text))
            ax.stairs(point[name].values, edges, baseline=None, lw=2, ls=style, label=key)
    ax.set(xlabel=label(result.time), ylabel=label(first) if len(names) == 1 else "level")
    ax.set(xlim=(edges[0], edges[-1]), title=fixed_values(first.drop_vars("time")))
    if count > 1:
        ax.legend()
    return ax
