"""Periods for which a table of cases has no row."""

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown_name, warn
from ..tables.files import MAX_CELLS
from .periods import reporting_year

CHOICES = ("zero", "missing")

_DAY = pd.Timedelta(days=1)
_MONTH_DAYS = 365.25 / 12


def check_absent(absent: object) -> None:
    if absent is not None and absent not in CHOICES:
        raise unknown_name("choice of absent", absent, CHOICES)


def fill_absent(cases: pd.DataFrame, absent: str, *, whole_years: bool) -> pd.DataFrame:
    """Give every region every period from the table's first to its last, or of those years.

    A year in which the table has no row at all stays out, as it may have been filtered out.
    """
    periods = cases[["start", "end"]].drop_duplicates().sort_values("start")
    if (periods["start"] <= periods["end"].shift()).any():
        if cases["region"].nunique() == 1:
            raise InputError("The periods overlap, so those that are absent cannot be told.")
        # The regions keep different calendars.
        parts = (
            fill_absent(x, absent, whole_years=whole_years) for _, x in cases.groupby("region")
        )
        return pd.concat(parts, ignore_index=True)
    calendar, regions = _calendar(periods, whole_years), cases["region"].unique()
    if len(calendar) * len(regions) > MAX_CELLS:
        raise InputError(
            f"{len(regions):,} regions by {len(calendar):,} periods is over the limit of "
            f"{MAX_CELLS:,} rows. Keep fewer with where (--where), or name larger regions with "
            "region (--region)."
        )
    full = pd.DataFrame({"region": regions}).merge(calendar, how="cross")
    full = full.merge(cases, how="left", on=["region", "start", "end"], indicator="listed")
    if absent == "zero":
        full.loc[full["listed"] == "left_only", "cases"] = 0.0
    return full.drop(columns="listed").sort_values(["region", "start"], ignore_index=True)


def warn_of_padding(cases: pd.DataFrame, filled: pd.DataFrame) -> None:
    """Say where zeros are in doubt: outside the file's own span, and in years that it lacks."""
    first, last = cases["start"].min(), cases["end"].max()
    years = set(reporting_year(cases))
    if skipped := sorted(set(range(min(years), max(years))) - years):
        warn(f"No region has a row in {listing(skipped, 6)}, so that is not filled with zeros.")
    if filled["start"].min() < first or filled["end"].max() > last:
        warn(
            f"The file runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, and the rest of its years "
            "is also taken to have had no case. Drop those rows if nobody was reporting then."
        )


def absent_periods(cases: pd.DataFrame) -> pd.DataFrame:
    """The `region`, `start` and `end` of each stretch with no row, within the table's span."""
    regions = cases["region"].unique()
    closing = pd.DataFrame({"region": regions, "start": cases["end"].max() + _DAY})
    rows = pd.concat([cases, closing], ignore_index=True).sort_values(["region", "start"])
    since = (rows.groupby("region")["end"].shift() + _DAY).fillna(cases["start"].min())
    gaps = pd.DataFrame({"region": rows["region"], "start": since, "end": rows["start"] - _DAY})
    return gaps[gaps["start"] <= gaps["end"]]


def absent_days(cases: pd.DataFrame) -> pd.Series:
    """For each region, the days that have no row, in the years for which any region has one."""
    years = reporting_year(cases)
    days = (cases["end"] - cases["start"]).dt.days + 1
    listed = days.groupby([cases["region"], years]).sum().unstack(fill_value=0)
    lacking = 365 - listed
    # 52 weeks are a whole year, and a series of whole months lacks 28 days or none.
    return lacking.where(lacking > 1 + (days.median() > 1), 0).sum(axis=1)


def _calendar(periods: pd.DataFrame, whole_years: bool) -> pd.DataFrame:
    """The periods, and more of their usual length in the gaps between them."""
    starts, after = periods["start"], periods["end"] + _DAY
    length = int((after - starts).dt.days.mode().min())
    by_month = starts.dt.is_month_start.all() and after.dt.is_month_start.all()
    step = pd.DateOffset(months=round(length / _MONTH_DAYS)) if by_month else length * _DAY
    half, years = length * _DAY / 2, reporting_year(periods).unique()
    added = []

    def fill(start: pd.Timestamp, stop: pd.Timestamp, closed: bool) -> None:
        while start + half < stop:
            # The last one is cut or stretched to meet the period that follows it.
            end = stop if closed and start + step + half >= stop else start + step
            added.append((start, end - _DAY))
            start = end

    for start, stop in zip(after[:-1], starts[1:], strict=True):
        fill(start, stop, closed=True)
    if whole_years:
        first = starts.iloc[0]
        while (first - step + half).year >= years.min():
            first -= step
        fill(first, starts.iloc[0], closed=True)
        fill(after.iloc[-1], pd.Timestamp(years.max() + 1, 1, 1), closed=False)
    if not added:
        return periods
    extra = pd.DataFrame(added, columns=["start", "end"]).astype(periods.dtypes)
    return pd.concat([periods, extra[np.isin(reporting_year(extra), years)]])
