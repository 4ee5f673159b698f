"""A table of reported cases, cut into one series for each region and year."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.times.periods import middle, reporting_year
from ..._errors import InputError, listing

_COLUMNS = ["region", "start", "end", "cases"]
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Seasons:
    """Each array has a row for every region and year, in that order, and a column a period."""

    regions: np.ndarray
    years: np.ndarray
    observed: np.ndarray  # NaN where missing
    held_out: np.ndarray
    start: np.ndarray  # NaT where the table has no such period
    end: np.ndarray
    day_zero: np.ndarray
    times: np.ndarray  # the days on which a period starts or ends; the last is repeated to fill
    ends_at: np.ndarray  # where in `times` each period ends
    people: np.ndarray

    @property
    def listed(self) -> np.ndarray:
        return ~np.isnat(self.start)

    @property
    def used(self) -> np.ndarray:
        return ~np.isnan(self.observed) & ~self.held_out


def checked_cases(cases: object, hold_out: object) -> pd.DataFrame:
    """The table in order of region and time, with a `held_out` column."""
    if not isinstance(cases, pd.DataFrame) or not set(_COLUMNS) <= set(cases.columns):
        raise InputError(
            f"cases must be a DataFrame with the columns {listing(_COLUMNS)}, as from read_cases."
        )
    if cases.empty:
        raise InputError("cases has no rows, so there is nothing to fit.")
    try:
        rows = cases.assign(
            start=pd.to_datetime(cases["start"]).dt.tz_localize(None).dt.normalize(),
            end=pd.to_datetime(cases["end"]).dt.tz_localize(None).dt.normalize(),
            cases=cases["cases"].astype(float),
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"start and end must be dates, and cases numbers: {error}") from None
    if rows[_COLUMNS[:3]].isna().any(axis=None):
        raise InputError("Every row of cases needs a region, a start and an end.")
    rows = rows.assign(region=rows["region"].astype(str), held_out=_mask(hold_out, cases))
    rows = rows.sort_values(["region", "start"], ignore_index=True)
    overlaps = rows["start"] <= rows.groupby("region")["end"].shift()
    for wrong, problem in (
        ((rows["cases"] < 0) | np.isinf(rows["cases"]), "has a negative or infinite count"),
        (rows["end"] < rows["start"], "ends before it starts"),
        (overlaps, "overlaps the one before (end is a period's last day, not the next's first)"),
    ):
        if wrong.any():
            row = rows[wrong].iloc[0]
            raise InputError(
                f"The period of {row['region']} from {row['start']:%Y-%m-%d} {problem}. "
                "Correct that row or leave it out."
            )
    return rows


def _mask(hold_out: object, cases: pd.DataFrame) -> np.ndarray:
    if hold_out is None:
        return np.zeros(len(cases), bool)
    if isinstance(hold_out, pd.Series) and not hold_out.index.equals(cases.index):
        hold_out = hold_out.reindex(cases.index) if hold_out.index.is_unique else None
    mask = np.asarray(hold_out)
    if mask.dtype != bool or mask.shape != (len(cases),):
        raise InputError(
            "hold_out must be True or False for each row of cases, as in "
            "hold_out=cases['start'].dt.month >= 9."
        )
    return mask


def to_seasons(rows: pd.DataFrame, people: pd.Series) -> Seasons:
    """`rows` is from `checked_cases`, and `people` is the population in each of them."""
    regions, region = np.unique(rows["region"].to_numpy(object), return_inverse=True)
    years, year = np.unique(reporting_year(rows).to_numpy(int), return_inverse=True)
    series, count = region * len(years) + year, len(regions) * len(years)
    period = _period_in_year(rows, series)

    def spread(column: str, fill: Any, dtype: Any) -> np.ndarray:
        array = np.full((count, period.max() + 1), fill, dtype)
        array[series, period] = rows[column].to_numpy(dtype)
        return array

    start, end = (spread(name, "NaT", "datetime64[s]") for name in ("start", "end"))
    new_year = np.tile(years - 1970, len(regions)).astype("datetime64[Y]").astype(start.dtype)
    day_zero = np.fmin(new_year, np.fmin.reduce(start, axis=1))  # week 1 may begin in December
    first, last = ((x - day_zero[:, None]) / _DAY for x in (start, end + _DAY))
    edges = [np.unique(np.nan_to_num(np.r_[0, a, b])) for a, b in zip(first, last, strict=True)]
    width = max(map(len, edges))
    return Seasons(
        regions,
        years,
        observed=spread("cases", np.nan, float),
        held_out=spread("held_out", False, bool),
        start=start,
        end=end,
        day_zero=day_zero,
        times=np.array([x[np.minimum(np.arange(width), len(x) - 1)] for x in edges]),
        ends_at=np.array(list(map(np.searchsorted, edges, np.nan_to_num(last)))),
        people=people.groupby(series).mean().reindex(range(count)).to_numpy(float),
    )


def _period_in_year(rows: pd.DataFrame, series: np.ndarray) -> np.ndarray:
    """From 0: the month or the week, so that a period left out leaves a gap."""
    days = ((rows["end"] - rows["start"]).dt.days + 1).groupby(series).transform("median")
    when = middle(rows).dt
    period = (when.month - 1).where(days.between(29, 31), (when.day_of_year - 1) // days)
    # Periods of uneven length may share a number; each then takes the next one free.
    position = period.groupby(series).cumcount()
    return ((period - position).groupby(series).cummax() + position).to_numpy(int)
