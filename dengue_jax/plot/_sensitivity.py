"""Sensitivities along time, or along one of a model's dims."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._errors import InputError, listing
from ._common import (
    BESIDE,
    COLOURS,
    DASHES,
    axes,
    dataset,
    fixed_values,
    is_numeric,
    label,
    literal,
    variable,
)

_STYLES = tuple(zip(DASHES, "os^", strict=True))
_MOST_UPRIGHT_LABELS = 8


def sensitivity(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The result of `prcc` or `sobol_indices` along time or another dim, with its 95% intervals.

    Each parameter has a line, with a gap where the output does not vary. `name` is ``"prcc"`` or
    ``"total_order"`` by default. The axis spans what the measure can be, so an estimate beyond it,
    which needs a larger sample, is cut off. For a scalar output use `tornado`.

    Examples
    --------
    >>> import xarray as xr
    >>> prcc = xr.DataArray([[0.9, 0.2], [-0.1, -0.8]], {"parameter": ["b", "c"], "time": [7, 14]})
    >>> ax = dj.plot.sensitivity(prcc.to_dataset(name="prcc"))
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['b', 'c']
    """
    if "parameter" not in dataset(result).coords:
        raise InputError("sensitivity draws the result of dj.prcc or dj.sobol_indices.")
    name = name or ("prcc" if "prcc" in result else "total_order")
    if "parameter" not in result.dims:
        result = result.expand_dims("parameter")
    dim = _only_dim(variable(result, name))
    if (count := result.sizes["parameter"]) > COLOURS * len(_STYLES):
        raise InputError(
            f"That is {count:,} lines; pick at most {COLOURS * len(_STYLES)} with "
            ".sel(parameter=[...])."
        )
    result = result.squeeze([x for x in result[name].dims if x not in ("parameter", dim)])
    x, ax = result[dim], axes(ax, (7.2, 4.4))
    for i, parameter in enumerate(result["parameter"].values):
        row, (line, marker) = result.isel(parameter=i), _STYLES[i // COLOURS]
        ends = [row[end].values for end in (f"{name}_low", f"{name}_high") if end in row]
        colour, text = f"C{i % COLOURS}", literal(parameter)
        if is_numeric(x):
            finite = np.pad(np.isfinite(row[name].values), 1)
            alone = (finite[1:-1] & ~finite[:-2] & ~finite[2:]).tolist()
            style = line + marker * any(alone)  # a value between two gaps makes no line
            ax.plot(x, row[name], style, markevery=alone, color=colour, label=text)
            if len(ends) == 2:
                ax.fill_between(x, ends[0], ends[1], color=colour, alpha=0.2, linewidth=0)
        else:
            at = np.arange(x.size) + 0.6 * ((i + 0.5) / count - 0.5)
            ax.plot(at, row[name], marker, color=colour, label=text)
            if len(ends) == 2:
                ax.vlines(at, ends[0], ends[1], color=colour)
    if not is_numeric(x):
        turn = 90 * (x.size > _MOST_UPRIGHT_LABELS)
        ax.set_xticks(np.arange(x.size), [literal(text) for text in x.values], rotation=turn)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(
        xlabel=label(x),
        ylabel=label(result[name]),
        ylim=(-1.05 if name.startswith("prcc") else -0.05, 1.05),
        title=fixed_values(result[name].drop_vars("parameter")),
    )
    ax.legend(ncols=1 + count // 16, **BESIDE)
    return ax


def _only_dim(data: xr.DataArray) -> str:
    dims = [str(dim) for dim in data.dims if dim != "parameter" and data.sizes[dim] > 1]
    if not dims:
        raise InputError(
            f"{data.name} has one value for each parameter. Draw it with "
            f"dj.plot.tornado(result.{data.name})."
        )
    if len(dims) > 1:
        raise InputError(
            f"{data.name} varies over {listing(dims)}. Keep one of them, as in "
            f"result.isel({dims[-1]}=0)."
        )
    return dims[0]
