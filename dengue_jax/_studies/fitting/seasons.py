"""A table of reports, cut into one series for each run of the model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._data.times.periods import middle, reporting_year
from ..._errors import InputError, listing
from ..._model.forcing import Series
from .calendar import Cut
from .table import TIME, Reports

_DAY, _NO_DATE = np.timedelta64(1, "D"), np.datetime64("NaT", "s")
_MOST_CELLS = 20_000_000  # series times periods; the results hold several arrays of this size


@dataclass(frozen=True)
class Seasons:
    """Each array has a row for every region, or for every region and year in that order."""

    regions: np.ndarray
    years: np.ndarray | None
    observed: np.ndarray  # each column's periods in turn; NaN where missing
    held_out: np.ndarray  # by period, as are the next five
    in_run: np.ndarray  # whether the table has the period, at or after the run's start
    ends_at: np.ndarray  # where in `times` each period ends
    read_at: np.ndarray  # where its last day begins, if any level is read
    is_split: np.ndarray  # whether that cuts the period in two
    growth: np.ndarray  # the population over that of the run
    times: np.ndarray  # the run's first day, then those to save; the last is repeated to fill
    people: np.ndarray
    labels: dict[str, np.ndarray]  # the dates or times, as the result's coordinates

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.regions),) + (() if self.years is None else (len(self.years),))

    @property
    def used(self) -> np.ndarray:
        known = ~np.isnan(self.by_column(self.observed)) & ~self.held_out[:, None]
        return known.reshape(self.observed.shape)

    def by_column(self, array: np.ndarray) -> np.ndarray:
        """With the last axis, which is as that of `observed`, split into (column, period)."""
        periods = self.held_out.shape[1]
        return array.reshape(*array.shape[:-1], array.shape[-1] // periods, periods)

    def named(self, chosen: np.ndarray) -> str:
        """For a message: how many series are chosen, and the first few."""
        years = [""] if self.years is None else [f" {year}" for year in self.years]
        names = np.array([f"{region}{year}" for region in self.regions for year in years])[chosen]
        return f"{len(names):,} series: {listing(names, 5)}"


class _Places(NamedTuple):
    """Where each row of the table goes."""

    series: np.ndarray
    period: np.ndarray
    rows: int

    def spread(self, values: ArrayLike, fill: object) -> np.ndarray:
        array = np.full((self.rows, self.period.max() + 1), fill)
        array[self.series, self.period] = values
        return array


def to_seasons(
    reports: Reports, cut: Cut, people: pd.Series, reads_levels: bool, dated: Series | None
) -> Seasons:
    """`people` is the population in each row. A `dated` series sets the model's calendar."""
    rows, years = reports.rows, None
    regions, series = np.unique(rows["region"].to_numpy(object), return_inverse=True)
    if cut.by_year:
        begins = cut.season_starts(reports)
        years, year = np.unique(begins.dt.year.to_numpy(int), return_inverse=True)
        series = series * len(years) + year
        period = _period_in_year(rows, series, begins)
    else:
        period = rows.groupby("region").cumcount().to_numpy()
    places = _Places(series, period, len(regions) * (1 if years is None else len(years)))
    if (cells := places.rows * (period.max() + 1) * reports.values.shape[1]) > _MOST_CELLS:
        raise InputError(
            f"The series would hold {cells:,} values; the most is {_MOST_CELLS:,}. Fit fewer "
            "regions at a time."
        )
    observed = np.stack([places.spread(x, np.nan) for _, x in reports.values.items()], axis=1)
    in_run = places.spread(True, False)
    if reports.is_dated and not cut.from_new_year:
        in_run &= np.logical_or.accumulate(~np.isnan(observed).all(1), axis=1)
    opening = np.arange(places.rows), in_run.argmax(1)

    if reports.is_dated:
        start, end = (places.spread(rows[name], _NO_DATE) for name in ("start", "end"))
        if years is None:
            year = places.spread(reporting_year(rows), 1970)[opening]
        else:
            year = np.tile(years, len(regions))
        day_zero = _day_zero(year, start[opening], cut, dated)
        first, last = ((x - day_zero[:, None]) / _DAY for x in (start, end + _DAY))
        read = last - 1 if reads_levels else first
        labels = {"start": start, "end": end, "day_zero": day_zero}
        if cut.start is not None:
            labels["season_start"] = np.fmin.reduce(places.spread(begins, _NO_DATE), axis=1)
    else:
        read = last = places.spread(rows[TIME], np.nan)
        first, labels = np.pad(last[:, :-1], ((0, 0), (1, 0))), {TIME: last}
    begin = np.where(in_run.any(1) & (not cut.from_new_year), first[opening], 0)
    first, read, last = (np.where(in_run, x, begin[:, None]) for x in (first, read, last))
    edges = [np.unique(np.r_[parts]) for parts in zip(begin, first, read, last, strict=True)]
    width = max(map(len, edges))

    sizes = places.spread(people, np.nan)
    if cut.by_year:
        size = people.groupby(series).mean().reindex(range(places.rows)).to_numpy(float)
        growth = np.ones_like(sizes)
    else:
        sizes = pd.DataFrame(sizes).ffill(axis=1).bfill(axis=1).to_numpy()
        size = sizes[opening]
        growth = np.nan_to_num(sizes / size[:, None], nan=1)
    return Seasons(
        regions,
        years,
        observed=observed.reshape(places.rows, -1),
        held_out=places.spread(reports.held_out, False),
        in_run=in_run,
        ends_at=np.array(list(map(np.searchsorted, edges, last))),
        read_at=np.array(list(map(np.searchsorted, edges, read))),
        is_split=(first < read) & (read < last),
        growth=growth,
        times=np.array([x[np.minimum(np.arange(width), len(x) - 1)] for x in edges]),
        people=size,
        labels=labels,
    )


def _day_zero(year: np.ndarray, first: np.ndarray, cut: Cut, dated: Series | None) -> np.ndarray:
    """The date of the model's day 0, for runs in `year` whose reports begin on `first`."""
    new_year = (year - 1970).astype("datetime64[Y]").astype(first.dtype)
    if cut.from_new_year:
        return np.fmin(new_year, first)  # week 1 may begin in December
    if dated is None:
        return new_year
    if dated.repeats:
        origin = pd.Timestamp(dated.origin)
        return np.array([origin + pd.DateOffset(years=int(x) - origin.year) for x in year], "M8[s]")
    if (first < dated.origin).any():
        raise InputError(
            f"The reports begin on {pd.Timestamp(np.nanmin(first)):%Y-%m-%d}, but the series that "
            f"forces the model begins on {pd.Timestamp(dated.origin):%Y-%m-%d}. Give a longer "
            "series, or leave out the earlier reports."
        )
    return np.full_like(first, dated.origin)


def _period_in_year(rows: pd.DataFrame, series: np.ndarray, begins: pd.Series) -> np.ndarray:
    """From 0: the month or the week of the season, so that a period left out leaves a gap."""
    days = ((rows["end"] - rows["start"]).dt.days + 1).groupby(series).transform("median")
    when = middle(rows)
    month = (when.dt.month - begins.dt.month - (when.dt.day < begins.dt.day)) % 12
    period = month.where(days.between(29, 31), (when - begins).dt.days // days)
    # Periods of uneven length may share a number; each then takes the next one free.
    position = period.groupby(series).cumcount()
    return ((period - position).groupby(series).cummax() + position).to_numpy(int)
