"""A filter's forecasts as a table in the layout of the forecast hubs, and their scores.

The weighted interval score is that of Bracher, Ray, Gneiting and Reich (2021). It is computed as
twice the mean quantile score, which is the same for a median with central intervals.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..._errors import InputError, listing, unknown_name
from ..._variables import REPLICATE
from ..fitting.reports import TIME
from .result import HELD_OUT, HORIZON, NOISELESS, ORIGIN, PERIOD, QUANTILE, REGION, TARGET

_TASK = ["reference_date", "target", HORIZON, "location", "target_end_date"]
_OUTPUT = ["output_type", "output_type_id", "value"]
_SAME_LEVEL = 9  # decimals


def column_of(result: object, column: str | None) -> str:
    """The column of reports that is meant, in a result of `particle_filter`."""
    names = map(str, result.data_vars) if isinstance(result, xr.Dataset) else ()
    columns = [x.removeprefix("observed_") for x in names if x.startswith("observed_")]
    if not columns or QUANTILE not in result.dims:  # type: ignore[attr-defined]
        raise InputError(
            "Expected the Dataset that dj.particle_filter returns, with its quantiles and the "
            f"reports, but got {result!r:.60}."
        )
    if column is not None and column not in columns:
        raise unknown_name("column", column, columns)
    return column or columns[0]


def over_replicates(quantiles: xr.DataArray) -> xr.DataArray:
    """Each replicate estimates the same quantiles. One that has collapsed has no part."""
    if REPLICATE not in quantiles.dims:
        return quantiles
    count = quantiles.count(REPLICATE)
    return quantiles.sum(REPLICATE) / count.where(count > 0)


def _flat(result: xr.Dataset, column: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each forecast, with `observed` and `log_score`; and its quantiles."""
    has_origins = f"forecast_{column}" in result
    name = f"{'forecast' if has_origins else 'predicted'}_{column}"
    if name not in result or (needed := TARGET if has_origins else HELD_OUT) not in result:
        raise InputError(f"The filter's outputs lack {needed if name in result else name}.")
    if NOISELESS in result[name].attrs:
        raise InputError(
            f"{name} is what the model expects, without the noise of reporting, so it is too "
            "narrow for a forecast. Give dj.particle_filter a draw= to go with its likelihood."
        )
    if PERIOD not in result.dims:
        raise InputError("Forecasts need the periods that they are of. Select rows of the table.")
    quantiles, observed = over_replicates(result[name].compute()), result[f"observed_{column}"]
    end = result["end" if "end" in result.coords else TIME].reset_coords(drop=True)
    density = result.get(f"{'forecast_' * has_origins}log_density_{column}")
    parts = {"observed": observed.compute(), "target_end_date": end}
    if has_origins:
        numbers = result[TARGET].compute()
        is_known = numbers.isin(result[PERIOD])
        numbers = numbers.where(is_known, result[PERIOD].values[0]).astype(int)
        parts = {k: x.sel({PERIOD: numbers}).where(is_known) for k, x in parts.items()}
        parts["reference_date"] = result[ORIGIN]
    else:
        is_own = quantiles.notnull().any(QUANTILE)
        is_used = observed.notnull() & ~result[HELD_OUT] & is_own
        places = xr.DataArray(np.arange(end.size), dims=PERIOD)
        last = _so_far(places.where(is_used, -1))
        passed = is_own.cumsum(PERIOD)
        parts[HORIZON] = passed - _so_far(passed.where(is_used, 0))
        parts["reference_date"] = last.copy(data=end.values[last.values])
        is_known = ~is_used & (last >= 0)
    if density is not None:
        parts["log_score"] = -_log_mean(density.compute())
    tasks = quantiles.isel({QUANTILE: 0}, drop=True)
    parts["is_forecast"] = tasks.notnull() & is_known
    labels = {
        k: x for k, x in tasks.coords.items() if k not in (PERIOD, "start", "end", TIME, ORIGIN)
    }
    every = labels | parts
    table = pd.DataFrame(
        {k: x.variable.set_dims(tasks.sizes).values.ravel() for k, x in every.items()}
    )
    table = table.rename(columns={REGION: "location"}).assign(target=column)
    table["location"] = table.get("location", observed.attrs.get(REGION))
    values = quantiles.transpose(*tasks.dims, QUANTILE).values.reshape(len(table), -1)
    if not (kept := table.pop("is_forecast").to_numpy(bool)).any():
        raise InputError(
            "This result has no forecast. Give dj.particle_filter origins= or horizon=, or hold "
            "out some reports."
        )
    others = [x for x in table if x not in _TASK]
    return table.loc[kept, _TASK + others].reset_index(drop=True), values[kept]


def _so_far(x: xr.DataArray) -> xr.DataArray:
    """The largest up to each period."""
    return x.copy(data=np.maximum.accumulate(x.values, axis=x.dims.index(PERIOD)))


def _log_mean(logs: xr.DataArray) -> xr.DataArray:
    if REPLICATE not in logs.dims:
        return logs
    return logs.reduce(special.logsumexp, REPLICATE) - np.log(logs.sizes[REPLICATE])


def forecast_table(result: xr.Dataset, column: str | None = None) -> pd.DataFrame:
    """The forecasts of a particle filter, in the table layout of the forecast hubs.

    Parameters
    ----------
    result : xarray.Dataset
        From `particle_filter`, or a selection of it. Its forecasts are those from `origins`, or
        else of the periods that are held out or NaN. Replicates are averaged, level by level.
    column : str, optional
        Which of the observed columns to take. By default the first.

    Returns
    -------
    pandas.DataFrame
        A row for each quantile: `reference_date` (the origin), `target` (the column), `horizon`
        (in periods), `location` (the region), `target_end_date`, `output_type`, `output_type_id`
        (the level) and `value`. Each axis of the grid has a column too.

    Examples
    --------
    >>> import pandas as pd
    >>> arrivals = lambda t, y, p: [dj.birth("X", p.rate, name="cases", noise=0.3)]
    >>> model = dj.Model("imports", arrivals, compartments={"X": 2}, params={"rate": 1})
    >>> cases = pd.DataFrame({"time": [7, 14, 21], "cases": [6, 8, 7]})
    >>> table = dj.forecast_table(dj.particle_filter(model, cases, horizon=2, dt=1))
    >>> table.query("output_type_id == 0.5")[["horizon", "target_end_date"]].values.tolist()
    [[1.0, 28.0], [2.0, 35.0]]
    """
    tasks, values = _flat(result, column_of(result, column))
    tasks = tasks.drop(columns=["observed", "log_score"], errors="ignore")
    table = tasks.loc[tasks.index.repeat(values.shape[1])].reset_index(drop=True)
    levels = np.tile(result[QUANTILE].values, len(tasks))
    return table.assign(output_type=QUANTILE, output_type_id=levels, value=values.ravel())


def forecast_scores(
    forecasts: xr.Dataset | pd.DataFrame,
    cases: pd.DataFrame | None = None,
    column: str | None = None,
) -> pd.DataFrame:
    """Score each forecast against what was reported. For every score, lower is better.

    Parameters
    ----------
    forecasts : xarray.Dataset or pandas.DataFrame
        A result of `particle_filter`, or any table in the layout of `forecast_table`.
    cases : pandas.DataFrame, optional
        For a table, the reports, as `fit` takes them. A filter's result has its own.
    column : str, optional
        Which column of reports is forecast. By default the first, or the table's `target`.

    Returns
    -------
    pandas.DataFrame
        A row for each forecast that has a report: `observed`, `median`, `wis` (the weighted
        interval score), and for each central interval whether it holds the report, as in
        `coverage_95`. A filter's also has `log_score`, minus the log of its predictive density.

    Examples
    --------
    >>> import pandas as pd
    >>> arrivals = lambda t, y, p: [dj.birth("X", p.rate, name="cases", noise=0.3)]
    >>> model = dj.Model("imports", arrivals, compartments={"X": 2}, params={"rate": 1})
    >>> cases = pd.DataFrame({"time": [7, 14, 21], "cases": [6, 8, 30]})
    >>> ds = dj.particle_filter(model, cases, hold_out=cases["time"] > 7, dt=1)
    >>> dj.forecast_scores(ds)["coverage_95"].tolist()
    [True, False]
    """
    import scoringrules  # it loads Numba, if that is there

    if isinstance(forecasts, pd.DataFrame):
        table, levels, values = _with_reports(forecasts, cases, column)
    elif cases is not None:
        raise InputError("For other reports than its own, score dj.forecast_table(result).")
    else:
        table, values = _flat(forecasts, column_of(forecasts, column))
        levels = forecasts[QUANTILE].values
    levels, is_reported = levels.round(_SAME_LEVEL), table["observed"].notna().to_numpy()
    if 0.5 not in levels or not np.array_equal(levels, (1 - levels[::-1]).round(_SAME_LEVEL)):
        raise InputError(
            "Scores need the median and both ends of each interval, such as the quantiles 0.05, "
            f"0.5 and 0.95, but these are {listing(levels, 8)}."
        )
    if not is_reported.any():
        raise InputError("No forecast is of a period that has a report, so none can be scored.")
    table, values = table[is_reported].reset_index(drop=True), values[is_reported]
    observed, middle = table["observed"].to_numpy(), len(levels) // 2
    inner = (levels > 0) & (levels < 1)
    losses = scoringrules.quantile_score(observed[:, None], values[:, inner], levels[inner])
    scores = {"median": values[:, middle], "wis": 2 * losses.mean(1)}
    for k in reversed(range(middle)):
        is_within = (values[:, k] <= observed) & (observed <= values[:, -1 - k])
        scores[f"coverage_{100 - 200 * levels[k]:g}"] = is_within
    return table.assign(**scores)


def _with_reports(
    table: pd.DataFrame, cases: pd.DataFrame | None, column: str | None
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A row for each forecast of a hub's table, the levels, and its quantiles."""
    if lacking := [x for x in ("target_end_date", *_OUTPUT) if x not in table]:
        raise InputError(
            f"The table lacks {listing(lacking)}; see dj.forecast_table for its layout."
        )
    if not isinstance(cases, pd.DataFrame) or not {"end", TIME} & {*cases}:
        raise InputError("To score a table, give cases: the reports, with a column end or time.")
    table = table[table["output_type"] == QUANTILE]
    targets = table["target"].unique() if "target" in table else ["cases"]
    if len(targets) != 1:
        raise InputError(f"Score the quantiles of one target, not of {listing(targets) or 'none'}.")
    if (column := column or targets[0]) not in cases:
        raise unknown_name("column of reports", column, map(str, cases), "Name it with column=.")
    keys = [x for x in table if x not in _OUTPUT]
    table = table.astype({"output_type_id": float, "value": float})
    if table.duplicated([*keys, "output_type_id"]).any():
        raise InputError("The table has a quantile of one forecast twice.")
    wide = table.pivot(index=keys, columns="output_type_id", values="value")
    if wide.isna().any(axis=None):
        raise InputError("Every forecast in the table must have a value at the same levels.")
    tasks, is_dated = wide.index.to_frame(index=False), "end" in cases

    def places(rows: pd.DataFrame, when: str, where: str) -> pd.MultiIndex:
        times = pd.to_datetime(rows[when]).dt.normalize() if is_dated else rows[when].astype(float)
        regions = [rows[where].astype(str)] if REGION in cases and "location" in tasks else []
        return pd.MultiIndex.from_arrays([times, *regions])

    reports = pd.Series(
        cases[column].to_numpy(float), places(cases, "end" if is_dated else TIME, REGION)
    )
    if not reports.index.is_unique:
        raise InputError(
            "cases has several reports of one period. Tell them apart by region and location."
        )
    tasks["observed"] = reports.reindex(places(tasks, "target_end_date", "location")).to_numpy()
    return tasks, wide.columns.to_numpy(float), wide.to_numpy()
