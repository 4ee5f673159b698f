"""Global sensitivity: space-filling designs, Sobol indices and partial rank correlations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.stats import qmc

from .._errors import InputError, unknown_name
from .._model.model import Model
from .._point.job import Job
from .._point.settings import Settings, whole_number
from .._store.tally import Tally
from .._sweep.grid import POINT, Grid, points
from .._sweep.result import check_fits_in_memory
from .ranges import checked_range

_DESIGNS = {"sobol": qmc.Sobol, "lhs": qmc.LatinHypercube}
_RESAMPLES = 300


def _distributions(ranges: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("ranges must be a dict such as {'beta': (0.1, 0.9)}.")
    distributions = dict(ranges)
    for name, given in ranges.items():
        if not hasattr(given, "ppf"):
            low, high = checked_range(name, given)
            distributions[name] = stats.uniform(low, high - low)
    return distributions


def _unit_design(method: str, n: int, width: int, seed: int) -> np.ndarray:
    if method not in _DESIGNS:
        raise unknown_name("method", method, _DESIGNS)
    if method == "sobol" and n & (n - 1):
        nearest = 2 ** round(np.log2(n))
        raise InputError(f"A Sobol design is balanced only if n is a power of two; try {nearest}.")
    check_fits_in_memory(32 * n * width, "Use a smaller n.")
    return _DESIGNS[method](width, rng=seed).random(n).T


def sample(ranges: Mapping[str, Any], n: int, *, method: str = "sobol", seed: int = 0) -> Grid:
    """`n` points that fill `ranges` evenly, to give to `sweep`.

    Each range is (low, high), or a frozen `scipy.stats` distribution. `method` is ``"sobol"``,
    for which `n` is a power of two, or ``"lhs"`` for a Latin hypercube.
    """
    distributions = _distributions(ranges)
    unit = _unit_design(method, whole_number("n", n), len(distributions), seed)
    return points(
        {name: d.ppf(u) for (name, d), u in zip(distributions.items(), unit, strict=True)}
    )


def sobol_indices(
    model: Model,
    ranges: Mapping[str, Any],
    output: str,
    *,
    n: int = 4096,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """The share of a scalar output's variance that each parameter explains.

    It runs ``n * (len(ranges) + 2)`` points. `ranges` is as in `sample`, and `options` are those
    of `sweep`. If any point fails it raises, since leaving points out would bias the indices.

    Returns
    -------
    xarray.Dataset
        Along ``parameter``: ``first_order`` (alone) and ``total_order`` (with all interactions),
        each with ``_low`` and ``_high`` ends of a 95% bootstrap interval.
    """
    distributions, n = _distributions(ranges), whole_number("n", n, least=4)
    count = len(distributions)
    a, b = np.split(_unit_design("sobol", n, 2 * count, seed), 2)
    check_fits_in_memory(32 * n * count * (count + 2), "Use a smaller n.")
    # Saltelli's design: A, B, and A with each column in turn taken from B.
    columns = {
        name: distribution.ppf(
            np.concatenate([a[i], b[i], *((b if i == j else a)[i] for j in range(count))])
        )
        for i, (name, distribution) in enumerate(distributions.items())
    }
    job = Job(model, columns, Settings.of(outputs=[output], **options))
    if job.variables[output].dims:
        raise InputError(
            f"{output} is not a scalar output. Use a summary, such as a peak or a total."
        )
    result = job.at_points(columns)
    tally = Tally.of(result["status"])
    if tally.failed:
        raise InputError(
            f"{tally.describe(points(columns).labels)}\nSobol indices need every point. Mend the "
            "cause, or narrow the ranges."
        )
    values = _varying(output, result[output]).reshape(count + 2, 1, n)

    def indices(rows: np.ndarray) -> np.ndarray:
        parts = values[..., rows]
        found = stats.sobol_indices(func={"f_A": parts[0], "f_B": parts[1], "f_AB": parts[2:]}, n=n)
        return np.reshape([found.first_order, found.total_order], (2, count))

    rng = np.random.default_rng(seed)
    resampled = [indices(rng.integers(n, size=n)) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    variables = {}
    for order, *estimates in zip(("first", "total"), indices(np.arange(n)), low, high, strict=True):
        meaning = f"{order}-order Sobol index of {output}"
        for suffix, numbers in zip(("", "_low", "_high"), estimates, strict=True):
            variables[f"{order}_order{suffix}"] = ("parameter", numbers, {"long_name": meaning})
    return xr.Dataset(variables, {"parameter": np.array(list(distributions), object)})


def _varying(output: str, values: np.ndarray) -> np.ndarray:
    if undefined := np.count_nonzero(np.isnan(values)):
        raise InputError(
            f"{output} is undefined at {undefined:,} of {values.size:,} points. Narrow the ranges."
        )
    if np.ptp(values) == 0:
        raise InputError(f"{output} is the same at every point, so no parameter matters to it.")
    return values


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
        interval, and ``p_value``.
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError(
            "prcc takes the Dataset of a sweep, such as dj.sweep(model, dj.sample(...))."
        )
    if output not in result.data_vars:
        raise unknown_name("output", output, map(str, result.data_vars))
    if set(result[output].dims) - set(result.status.dims):
        raise InputError(
            f"{output} is not a scalar output. Use a summary, such as a peak or a total."
        )
    names = [
        str(name)
        for name, values in result[output].coords.items()
        if name != POINT and np.unique(values).size > 1
    ]
    table = np.column_stack(
        [x.values.ravel() for x in xr.broadcast(*(result[x] for x in [*names, output]))]
    )
    failed = np.isnan(table[:, -1])
    if failed.any() and not drop_failed:
        raise InputError(
            f"{failed.sum():,} of {failed.size:,} points failed or have no {output}. Mend the "
            "cause, or pass drop_failed=True to leave them out."
        )
    freedom = np.count_nonzero(~failed) - len(names) - 1
    if not names or freedom < 3:
        raise InputError(
            "prcc needs a parameter that varies, and at least 4 more points than parameters."
        )
    _varying(output, table[~failed, -1])
    ranks = stats.zscore(stats.rankdata(table[~failed], axis=0))

    def partial(i: int) -> float:
        others, pair = np.delete(ranks, [i, -1], axis=1), ranks[:, [i, -1]]
        x, y = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        # Where the others explain all, what is left is rounding, and correlates with nothing.
        return 0.0 if min(x.std(), y.std()) < 1e-10 else np.corrcoef(x, y)[0, 1]

    r = np.clip([partial(i) for i in range(len(names))], -1 + 1e-16, 1 - 1e-16)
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
        {"dropped": int(failed.sum())},
    )
    dataset.prcc.attrs["long_name"] = f"partial rank correlation with {output}"
    return dataset
