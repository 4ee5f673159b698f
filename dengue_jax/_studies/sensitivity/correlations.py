"""Partial rank correlations of an output with the parameters of a sweep."""

import json
import re

import numpy as np
import xarray as xr
from scipy import stats

from ..._errors import InputError, listing, unknown_name, warn
from ..._point.settings import Settings
from ..._sweep.grid import POINT
from .variation import ROUNDING, check_varies

# The error of a whole run, in units of the rtol that each step is held to.
_RUN_ERROR = 20
_NEEDS_NO_RUN = re.compile(r"(r0|oscillation_period)($|_gradient_|_elasticity_)|disease_free_")
_EXPLAINED = 1e-10  # the spread of standardised ranks that is left by rounding alone
_ENTANGLED = 0.1  # of their spread; the other parameters then explain 99% of this one
_NOTICEABLE = 0.05  # a change in a coefficient that a reader would care about


def prcc(result: xr.Dataset, output: str, *, drop_failed: bool = False) -> xr.Dataset:
    """Partial rank correlations of a scalar output with each parameter of a sweep.

    Parameters
    ----------
    result
        A sweep, usually over the points of `sample`.
    drop_failed
        Leave out points whose output is NaN, and count them in ``attrs["dropped"]``. That can
        bias the result, so by default they are an error.

    Returns
    -------
    xarray.Dataset
        Along ``parameter``: ``prcc``, the ends ``prcc_low`` and ``prcc_high`` of its 95%
        interval, and ``p_value``. They are NaN, with a warning, for parameters that rise or fall
        together, whose effects cannot be told apart.
    """
    data = _scalar_output(result, output)
    names = _parameters(data)
    arrays = xr.broadcast(*(data[name] for name in names), data, _noise(result, data))
    table = np.column_stack([x.values.ravel() for x in arrays]).astype(float)
    failed = np.isnan(table[:, -2])
    if failed.any() and not drop_failed:
        raise InputError(
            f"{failed.sum():,} of {failed.size:,} points failed or have no {output}. Mend the "
            "cause, or pass drop_failed=True to leave them out."
        )
    inputs, values, noise = table[~failed, :-2], table[~failed, -2], table[~failed, -1]
    if not names or len(values) < len(names) + 4:
        raise InputError(
            "prcc needs a parameter that varies, and at least 4 more points than parameters."
        )
    for name, column in zip(names, inputs.T, strict=True):
        if not np.ptp(column) > 0:
            raise InputError(f"{name} is missing, or does not vary, among the points that count.")
    check_varies(output, values, noise)

    ranks = stats.zscore(stats.rankdata(inputs, axis=0))
    r, own_spread = _partial(ranks, values)
    # Ranks turn the least error into a trend, where the output does not depend on a parameter.
    tied, _ = _partial(ranks, _with_ties(values, noise))
    if (moved := np.abs(tied - r) > _NOTICEABLE).any():
        warn(
            f"Values of {output} that differ only by rounding or the solver's error were taken as "
            f"equal, which changes the PRCC of {listing(np.array(names)[moved])}."
        )
        r = tied
    _warn_of_entangled(np.array(names), own_spread)
    freedom = len(values) - int(np.linalg.matrix_rank(ranks)) - 1
    return _as_dataset(output, names, r, freedom).assign_attrs(dropped=int(failed.sum()))


def _scalar_output(result: object, output: str) -> xr.DataArray:
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError(
            "prcc takes the Dataset of a sweep, such as dj.sweep(model, dj.sample(...))."
        )
    if not isinstance(output, str) or output not in result.data_vars:
        raise unknown_name("output", output, map(str, result.data_vars))
    data = result[output]
    if set(data.dims) - set(result["status"].dims) or data.dtype.kind not in "fiub":
        raise InputError(
            f"{output} is not a scalar output. Use a summary, such as a peak or a total."
        )
    return data.compute()


def _parameters(data: xr.DataArray) -> list[str]:
    """The numbers that vary among the points. A text label beside them is no parameter."""
    varying = {str(k): c for k, c in data.coords.items() if len(set(c.values.ravel())) > 1}
    names = [
        name
        for name, c in varying.items()
        if c.dtype.kind in ("f" if name == POINT else "fiub")  # whole numbers only count points
    ]
    covered = {dim for name in names for dim in varying[name].dims}
    for name, coordinate in varying.items():
        if name != POINT and not set(coordinate.dims) <= covered:
            raise InputError(
                f"{name} is not a number, so it has no ranks. Take one value at a time, as in "
                f"ds.isel({coordinate.dims[0]}=0)."
            )
    return names


def _noise(result: xr.Dataset, data: xr.DataArray) -> xr.DataArray:
    """The error to be expected in each value, from the tolerances that the sweep recorded."""
    name, single = str(data.name), data.dtype == np.float32
    recipe = json.loads(result.attrs.get("recipe", "{}"))
    size = abs(data.astype(float))
    # A derivative that should be zero has an error in proportion to what was differentiated.
    base, _, parameter = name.partition("_gradient_")
    if "_elasticity_" in name:
        size = size.clip(min=1)
    elif parameter and base in result:
        at = result.coords.get(parameter, recipe.get("params", {}).get(parameter, 0))
        if (reach := float(np.abs(at).max())) > 0:
            size = size.clip(min=abs(result[base].compute()) / reach)
    if _NEEDS_NO_RUN.match(name) and not single:
        return ROUNDING * size
    usual = Settings(dtype="float32" if single else "float64").limits.rtol
    return _RUN_ERROR * recipe.get("rtol", usual) * size + recipe.get("atol", 0)


def _with_ties(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`values`, with each cluster that is no wider than its noise made one number."""
    order = np.argsort(values)
    rising, noise = values[order], noise[order]
    opens = np.append(True, np.diff(rising) > noise[1:])
    cluster = np.cumsum(opens) - 1
    lowest, highest = rising[opens][cluster], rising[np.append(opens[1:], True)][cluster]
    return np.where(highest - lowest <= noise, lowest, rising)[np.argsort(order)]


def _partial(ranks: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, its coefficient and the spread that the others leave it."""
    response, found = stats.zscore(stats.rankdata(values)), []
    for i, own in enumerate(ranks.T):
        others, pair = np.delete(ranks, i, axis=1), np.column_stack([own, response])
        x, y = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        if x.std() < _EXPLAINED:
            found.append((np.nan, 0.0))
        else:  # where the others explain all of the output, this one adds nothing
            found.append((0.0 if y.std() < _EXPLAINED else np.corrcoef(x, y)[0, 1], x.std()))
    r, spread = np.array(found).T
    return r, spread


def _warn_of_entangled(names: np.ndarray, own_spread: np.ndarray) -> None:
    advice = "Vary them independently, as dj.sample does, or keep one with ds.drop_vars."
    if (tied := own_spread == 0).any():
        warn(
            f"{listing(names[tied])} rise or fall together, so their effects cannot be told apart "
            f"and their PRCC is NaN. {advice}"
        )
    if (close := ~tied & (own_spread < _ENTANGLED)).any():
        warn(
            f"{listing(names[close])} rise or fall almost together with other parameters, so a "
            f"small PRCC does not show a small effect. {advice}"
        )


def _as_dataset(output: str, names: list[str], r: np.ndarray, freedom: int) -> xr.Dataset:
    r = np.clip(r, np.nextafter(-1, 0), np.nextafter(1, 0))
    margin = stats.norm.ppf(0.975) / np.sqrt(freedom - 1)
    variables = {
        "prcc": r,
        "prcc_low": np.tanh(np.arctanh(r) - margin),
        "prcc_high": np.tanh(np.arctanh(r) + margin),
        "p_value": 2 * stats.t.sf(np.abs(r) * np.sqrt(freedom / (1 - r**2)), freedom),
    }
    dataset = xr.Dataset(
        {name: ("parameter", x) for name, x in variables.items()},
        {"parameter": np.array(names, object)},
    )
    dataset.prcc.attrs["long_name"] = f"partial rank correlation with {output}"
    return dataset
