"""A table of reports, cut into one series for each run of the model."""

import datetime
import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from ..._data.times.periods import DAY, middle, reporting_year
from ..._errors import InputError, listing, unknown_name, warn
from ..._model.dims import label_key
from ..._model.forcing import NO_DATE, Series
from ..._model.model import Model, declared
from ..._problem.starting import dated_series
from .reports import ELEMENT, SINCE, TIME, Reports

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
            regions = _counted(reports).groupby("region")
            cuts = rows["region"].map({name: _quietest(x) for name, x in regions})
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


def _counted(reports: Reports) -> pd.DataFrame:
    """The counts that may be looked at: those of the first column that are not held out."""
    return reports.rows.assign(count=reports.values.iloc[:, 0].mask(reports.held_out))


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


def _quietest(rows: pd.DataFrame) -> pd.Timestamp:
    if rows["end"].max() - rows["start"].min() < _ONE_SEASON:  # which any cut would only split
        first = rows["start"].min()
        return NEW_YEAR.replace(month=first.month, day=min(first.day, 28 + 3 * (first.month != 2)))
    # A part of the year that is never reported is the best of all places to cut.
    day = NEW_YEAR + pd.Timedelta(days=int(np.nan_to_num(_profile(rows), nan=-1).argmin()))
    return day.replace(day=1)  # early rather than late, so that the season has all of its rise


def warn_of_cut_seasons(reports: Reports) -> None:
    """For a fit by calendar year."""
    rows = _counted(reports).dropna(subset="count")
    regions, middles = rows.groupby("region"), middle(rows)
    is_short = regions["end"].max() - regions["start"].min() < _ONE_SEASON
    has_two_years = middles.dt.year.groupby(rows["region"]).nunique() > 1
    spans = regions["count"].any() & is_short & has_two_years
    december, january = (
        rows["count"].where(middles.dt.month == x).groupby(rows["region"]).mean() for x in (12, 1)
    )
    on_both_sides = np.minimum(december, january) > regions["count"].mean() / _SEASONAL
    for name in spans.index[on_both_sides & ~spans]:
        rate = _profile(regions.get_group(name)) ** 2
        spans[name] = rate[0] > max(np.nanmean(rate), _SEASONAL * np.nanmin(rate))
    if cut := spans.index[spans].tolist():
        warn(
            f"The season spans the new year in {listing(cut, 5)}, so a fit by calendar year cuts "
            "it in two. Pass season_start='auto' (--season-start auto) or a date in the quiet "
            "season, or season_start='01-01' to keep the calendar years."
        )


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
    covariates: dict[str, np.ndarray]  # each by period
    elements: np.ndarray  # by period: which one it reports, if the rows name them
    times: np.ndarray  # the run's first day, then those to save; the last is repeated to fill
    people: np.ndarray
    labels: dict[str, np.ndarray]  # the dates or times, as the result's coordinates

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.regions),) + (() if self.years is None else (len(self.years),))

    @cached_property
    def used(self) -> np.ndarray:
        known = ~np.isnan(self.by_column(self.observed)) & ~self.held_out[:, None]
        return known.reshape(self.observed.shape)

    def by_column(self, array: np.ndarray) -> np.ndarray:
        """With the last axis, which is as that of `observed`, split into (column, period)."""
        periods = self.held_out.shape[1]
        return array.reshape(*array.shape[:-1], array.shape[-1] // periods, periods)

    def positions_in(self, what: str, labels: pd.Index | None, dim: str) -> np.ndarray:
        """For each series, where its region or year lies among the `labels` along `dim`."""
        if dim == "year" and self.years is None:
            raise InputError(
                f"{what} goes by year, but one run goes through all the years. Make it a "
                "dj.series, or fit each year by itself."
            )
        own = np.array(self.regions if dim == "region" else self.years)
        known = pd.Index([label_key(x) for x in ([] if labels is None else labels.tolist())])
        if labels is None or not known.is_unique:
            raise InputError(f"{what} needs a label for each {dim}, and each label once.")
        found = known.get_indexer([label_key(x) for x in own.tolist()])
        if (found < 0).any():
            raise InputError(
                f"{what} has nothing for the {dim} {listing(map(repr, own[found < 0].tolist()), 5)}"
                f". It has {listing(known, 5)}."
            )
        return np.broadcast_to(
            found if dim == "year" else found.reshape(-1, *[1] * (len(self.shape) - 1)), self.shape
        ).ravel()

    @cached_property
    def names(self) -> np.ndarray:
        years = [""] if self.years is None else [f" {year}" for year in self.years]
        return np.array([f"{region}{year}" for region in self.regions for year in years], object)

    @cached_property
    def seeds(self) -> list[int]:
        """Of 64 bits. A series' random numbers follow its name, and not its place in a batch."""
        digests = (hashlib.sha256(x.encode(errors="replace")).digest() for x in self.names)
        return [int.from_bytes(x[:8]) for x in digests]

    def named(self, chosen: np.ndarray) -> str:
        """For a message: how many series are chosen, and the first few."""
        return f"{len(self.names[chosen]):,} series: {listing(self.names[chosen], 5)}"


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
    reports: Reports, cut: Cut, people: pd.Series, flows: list[bool], dated: Series | None
) -> Seasons:
    """`people` is the population in each row, and `flows` marks the columns that report one.

    A `dated` series sets the model's calendar.
    """
    rows, years, reads_flows, reads_levels = reports.rows, None, any(flows), not all(flows)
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
        start, end = (places.spread(rows[name], NO_DATE) for name in ("start", "end"))
        if years is None:
            year = places.spread(reporting_year(rows), 1970)[opening]
        else:
            year = np.tile(years, len(regions))
        day_zero = _day_zero(year, start[opening], cut, dated)
        first, last = ((x - day_zero[:, None]) / DAY for x in (start, end + DAY))
        read = last - 1 if reads_levels else first
        labels = {"start": start, "end": end, "day_zero": day_zero}
        if cut.start is not None:
            labels["season_start"] = np.fmin.reduce(places.spread(begins, NO_DATE), axis=1)
    else:
        read = last = places.spread(rows[TIME], np.nan)
        first, labels = places.spread(rows[SINCE], np.nan), {TIME: last}
    begin = np.where(in_run.any(1) & reports.is_dated & (not cut.from_new_year), first[opening], 0)
    first, read, last = (np.where(in_run, x, begin[:, None]) for x in (first, read, last))
    edges = [np.unique(np.r_[parts]) for parts in zip(begin, first, read, last, strict=True)]
    width = max(map(len, edges))
    ends_at, read_at, first_at = (
        np.array(list(map(np.searchsorted, edges, x))) for x in (last, read, first)
    )
    is_split = (first < read) & (read < last)
    if reads_flows and ELEMENT in rows:
        is_cut = (ends_at - first_at > 1 + is_split)[places.series, places.period]
        advice = "Give all elements the same periods, with NaN where one has no count."
        reports.refuse(pd.Series(is_cut), "is cut in two by that of another element", advice)
    for dim, x in reports.labels.items():
        is_text = not pd.api.types.is_numeric_dtype(x)
        labels[f"reported_{dim}"] = places.spread(x, np.array("", object) if is_text else np.nan)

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
        ends_at=ends_at,
        read_at=read_at,
        is_split=is_split,
        growth=growth,
        elements=places.spread(rows.get(ELEMENT, 0), 0),
        covariates={name: places.spread(x, np.nan) for name, x in reports.covariates.items()},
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


_MEAN_YEAR = 365.25
_NEAR = 7  # days; week 1 may begin this far from the new year
_ADVICE = "pass season_start= or by='region'"


def _series_of(model: Model) -> dict[str, Series]:
    return {name: x for name, x in declared(model).forcings if isinstance(x, Series)}


def _days_from(series: Series, date: np.datetime64) -> float:
    """From its day 0 to `date`, or to the nearest anniversary if it repeats."""
    days = float((date - series.origin) / DAY)
    return abs(days - series.repeats * _MEAN_YEAR * np.round(days / _MEAN_YEAR))


def calendar_series(model: Model) -> Series | None:
    """The series whose day 0 is the model's."""
    dated = dated_series(declared(model))
    first = next(iter(dated.values()), None)
    if first is not None and any(_days_from(x, first.origin) >= 1 for x in dated.values()):
        raise InputError(
            f"The series for {listing(dated)} have day 0 on different dates, so they cannot all "
            "keep to the calendar. Give each dj.series the same start=."
        )
    return first


def check_series_cover(model: Model, seasons: Seasons, burn_in: float) -> None:
    first = seasons.times[seasons.in_run.any(1), 0].min(initial=np.inf) - burn_in
    for name, series in _series_of(model).items():
        if burn_in and not series.repeats and first < series.days[0]:
            raise InputError(
                f"With burn_in, a run starts {series.days[0] - first:g} days before the series for "
                f"{name} does. Give a longer series, or one that repeats, or a shorter burn_in."
            )


def warn_of_series_dates(model: Model, seasons: Seasons) -> None:
    zeros = np.unique(seasons.labels["day_zero"][seasons.in_run.any(1)])
    for name, series in _series_of(model).items():
        if not series.repeats and len(zeros) > 1:
            warn(
                f"Every year is fitted from day 0 of the series for {name}. To give each year its "
                f"own values, index the series by date and {_ADVICE}."
            )
        elif len(zeros) and _days_from(series, zeros[0]) > _NEAR:
            warn(
                f"The series for {name} has day 0 on {series.origin.astype('M8[D]')}, but the fit "
                f"takes that for {zeros[0].astype('M8[D]')}. To keep to its dates, {_ADVICE}."
            )
