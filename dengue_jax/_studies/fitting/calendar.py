"""Where the year is cut: at the new year, on a given date, or in each region's quiet season."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from ..._data.times.periods import middle, reporting_year
from ..._errors import InputError, listing, unknown_name, warn
from .table import Reports

AUTO = "auto"
NEW_YEAR = pd.Timestamp(2001, 1, 1)  # of a year with no leap day, in which cuts are dated
_DAYS = 365
_SMOOTHING = 30  # days; a quiet season lasts months, and a week's count is mostly noise
_ONE_SEASON = pd.Timedelta(weeks=53)
_SEASONAL = 2  # times the quietest rate; a flatter year has no season to cut


@dataclass(frozen=True)
class Cut:
    """How a region's reports are divided into runs."""

    by_year: bool
    start: pd.Timestamp | str | None = None  # of each season

    @property
    def from_new_year(self) -> bool:
        """Whether each run starts on 1 January, however late its first report."""
        return self.by_year and self.start is None

    @classmethod
    def checked(cls, by: object, season_start: object, is_dated: bool) -> "Cut":
        if by is not None and (not isinstance(by, str) or by not in ("year", "region")):
            raise unknown_name("value of by=", by, ["year", "region"])
        if not is_dated and (by == "year" or season_start is not None):
            raise InputError("Years and seasons need dates. Give cases a start and an end.")
        if by == "region" and season_start is not None:
            raise InputError(
                "by='region' fits one run through all the seasons, and season_start fits each by "
                "itself. Give one of the two."
            )
        return cls(is_dated and by != "region", _checked_start(season_start))

    def season_starts(self, reports: Reports) -> pd.Series:
        """For each row, the date on which its season begins."""
        rows = reports.rows
        if isinstance(self.start, str):
            cuts = rows["region"].map({name: _quietest(x) for name, x in _by_region(reports)})
        else:
            cuts = pd.Series(self.start or NEW_YEAR, rows.index)
        year, day = reporting_year(rows), {"month": cuts.dt.month, "day": cuts.dt.day}
        is_early = middle(rows) < pd.to_datetime({"year": year, **day})
        return pd.to_datetime({"year": year - is_early, **day})


def _checked_start(given: object) -> pd.Timestamp | str | None:
    if given is None:
        return None
    if isinstance(given, str) and given.strip().lower() == AUTO:
        return AUTO
    is_date = isinstance(given, datetime.date | np.datetime64) and not pd.isna(given)
    text = f"{pd.Timestamp(given):%m-%d}" if is_date else str(given).strip()
    if found := re.fullmatch(r"(?:\d{4}-)?(\d\d?)-(\d\d?)", text):
        try:
            return NEW_YEAR.replace(month=int(found[1]), day=int(found[2]))
        except ValueError:
            pass
    raise InputError(
        "season_start must be 'auto', or a month and a day that every year has, such as '07-01' "
        f"for 1 July, but is {given!r:.60}."
    )


def _by_region(reports: Reports) -> "pd.api.typing.DataFrameGroupBy":
    """The counts that may be looked at: those of the first column that are not held out."""
    count = reports.values.iloc[:, 0].mask(reports.held_out)
    return reports.rows.assign(count=count).groupby("region")


def _profile(rows: pd.DataFrame) -> np.ndarray:
    """The usual root of the daily rate on each day of the year; NaN if never reported.

    Roots keep one great epidemic from standing for all the years.
    """
    rows = rows.dropna(subset="count")
    days = (rows["end"] - rows["start"]).dt.days.to_numpy() + 1
    within = np.arange(days.sum()) - np.repeat(np.cumsum(days) - days, days)
    day = (np.repeat(rows["start"].dt.day_of_year.to_numpy() - 1, days) + within) % _DAYS
    roots = np.repeat(np.sqrt(rows["count"].to_numpy() / days), days)
    total, seen = (np.bincount(day, x, _DAYS).astype(float) for x in (roots, None))
    smooth = [
        gaussian_filter1d(x, _SMOOTHING, mode="wrap")
        for x in (total / np.maximum(seen, 1), np.minimum(seen, 1))
    ]
    return smooth[0] / np.where(seen > 0, smooth[1], np.nan)


def _is_one_season(rows: pd.DataFrame) -> bool:
    return rows["end"].max() - rows["start"].min() < _ONE_SEASON


def _quietest(rows: pd.DataFrame) -> pd.Timestamp:
    if _is_one_season(rows):  # which any cut would only split
        first = rows["start"].min()
        return NEW_YEAR.replace(month=first.month, day=min(first.day, 28 + 3 * (first.month != 2)))
    # A part of the year that is never reported is the best of all places to cut.
    day = NEW_YEAR + pd.Timedelta(days=int(np.nan_to_num(_profile(rows), nan=-1).argmin()))
    return day.replace(day=1)  # early rather than late, so that the season has all of its rise


def warn_of_cut_seasons(reports: Reports) -> None:
    """For a fit by calendar year."""
    if cut := [name for name, rows in _by_region(reports) if _spans_new_year(rows)]:
        warn(
            f"The season spans the new year in {listing(cut, 5)}, so a fit by calendar year cuts "
            "it in two. Pass season_start='auto' (--season-start auto) or a date in the quiet "
            "season, or season_start='01-01' to keep the calendar years."
        )


def _spans_new_year(rows: pd.DataFrame) -> bool:
    rows = rows.dropna(subset="count")
    if not rows["count"].any():
        return False
    if _is_one_season(rows) and reporting_year(rows).nunique() > 1:
        return True
    rate = _profile(rows) ** 2
    months = rows["count"].groupby(middle(rows).dt.month).mean().reindex([12, 1])
    on_both_sides = (months > rows["count"].mean() / _SEASONAL).all()
    return bool(on_both_sides and rate[0] > max(np.nanmean(rate), _SEASONAL * np.nanmin(rate)))
