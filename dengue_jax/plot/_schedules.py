"""The figure of an optimal schedule."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._errors import InputError
from .._model.forcing import HOLDS_UNTIL
from ._common import along, axes, dataset, fixed_values, label, literal

_MOST_LINES = 12


def schedule(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each control against time, for the result of `optimal_control` at a few points of its grid.

    A dotted line marks a search that did not converge.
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
        text = [f"{x.name} = {x.item():{'.4g' if x.dtype.kind == 'f' else ''}}" for x in marks]
        style = "-" if bool(point.get("converged", True)) else ":"
        for name in names:
            key = literal(", ".join([name] * (len(names) > 1) + text))
            ax.stairs(point[name].values, edges, baseline=None, lw=2, ls=style, label=key)
    ax.set(xlabel=label(result.time), ylabel=label(first) if len(names) == 1 else "level")
    ax.set(xlim=(edges[0], edges[-1]), title=fixed_values(first.drop_vars("time")))
    if count > 1:
        ax.legend()
    return ax
