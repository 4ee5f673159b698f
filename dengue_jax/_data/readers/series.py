"""Reading a measured series from a table: its values, and the date or day number of each."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown_name, warn
from ..tables import words as w
from ..tables.cells import (
    CLOCK,
    Stamp,
    is_number,
    is_numeric,
    parse_stamp,
    sample_of,
    second_of_day,
)
from ..tables.files import PathLike
from ..tables.options import OPENING, ReadOptions, as_list
from ..tables.table import Table, check_wanted, matches, read_tables, select
from ..times import layout
from ..times.layout import BESIDE, NoTimeError, Periods, TimeColumns
from ..times.periods import (
    cell_stamps,
    no_year,
    settle_numbers,
    settle_order,
    stated_year,
    to_dates,
    week_starts,
)

# The fill values of NOAA, NASA POWER, the Hadley Centre and NetCDF, and anything beyond HUGE.
FILL_VALUES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0, 1 - 2.0**31)
HUGE = 1e19
_SENTINELS = (-99.0, -99.9, -99.99, *FILL_VALUES)
_KEYWORDS = ("time", "value", "where", "missing", "year", "day_first", "weeks", *OPENING)
_POSITION = w.vocabulary("lat lon long latitude longitude elevation station")
# These are fill values too (NOAA's daily summaries), but could be real, so the user decides.
_SUSPECTS = (99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 32767.0)

_COUNTERS = ("t", "time", "day", "days", "doy")
_WITHIN = _ORDINAL, _HOUR, _CLOCK = "day of the year", "hour", "clock"  # only a series has these
_HOURS, _ZONES = w.vocabulary("hr hour hh hora"), w.vocabulary("utc local lst")
_NO_DAY = -999  # and below: a fill value
_PLAIN_YEAR = 2001  # one without a 29 February


class _Piece(NamedTuple):
    """The part of a series that one table holds."""

    table: Table
    values: pd.Series
    lines: np.ndarray
    used: list[str]  # the columns of times and of values


def read_series(path: PathLike, **keywords: Any) -> pd.Series:
    """Read a measured series, sorted, indexed by date or by day number, NaN where missing.

    `time` names a column of dates or day numbers, or the year, month and day columns. A month or a
    week is dated by its first day. `value` names a column, or the rows of a table with periods
    across, or several to average. `missing` adds to the usual markers and fill values; giving it,
    even empty, also accepts a value such as 999.9.
    """
    options = ReadOptions.of(keywords, _KEYWORDS)
    tables, where, years = read_tables(path, options)[0], options.where, {}
    if not all(table.find("year") for table in tables):
        years = {name: wanted for name, wanted in where.items() if w.fold(name) == "year"}
        where = {name: wanted for name, wanted in where.items() if name not in years}
    tables, each = select(tables, where), []
    for wanted in as_list(options.value) or [None]:
        pieces, timeless = [], []
        for whole in tables:
            table, names, periods = _values(whole, wanted)
            try:
                times = series_times(table, names, periods)
            except NoTimeError as error:
                timeless.append(error)
                continue
            names = names or [_only_column(table, times)]
            table = _without_totals(table, times)
            found = _measured(table, names).ravel()
            stamps, filled = list(periods.values()), ~np.isnan(found)
            index = series_index(table, times, stamps, filled)
            numbers = pd.Series(found, index, name=str(wanted or "value") if periods else names[0])
            lines = np.repeat(table.cells.index, len(names))
            pieces.append(_Piece(table, numbers, lines, [*times.names, *names]))
        if not pieces:
            raise timeless[0]
        each.append(_joined(pieces))
    # The mean of a maximum and a missing minimum is missing, not the maximum.
    series = pd.concat(each, axis=1, sort=True).mean(axis=1, skipna=False)
    series = series.rename(", ".join(str(x.name) for x in each))
    for name, wanted in years.items():
        if not isinstance(series.index, pd.DatetimeIndex):
            raise InputError(f"{tables[0].origin} is by day number, and has no {name}.")
        texts = pd.Series(series.index.year.astype(str))
        check_wanted(texts, name, wanted)
        series = series[matches(texts, wanted, True).to_numpy()]
    if series.isna().all():
        raise InputError(f"{tables[0].origin}: every value of {series.name} is missing.")
    return series


def _values(table: Table, wanted: object) -> tuple[Table, list[str], Periods]:
    """The rows and columns that hold the `wanted` values, and their periods if they run across."""
    if found := table.find(wanted):
        return table, [found], {}
    unit = layout.named_times(table)[1]
    groups = layout.period_groups(table, unit, [""] if unit else [])
    several = [rest for rest, periods in groups.items() if len(periods) > 1]
    named = [] if wanted is None else layout.matching_groups(several, wanted)
    if wanted is not None and not named:
        labels = [n for n in table.names if not table.is_numeric(n)]
        labels = [name for name in labels if matches(table.cells[name], wanted).any()]
        if not labels and several:
            texts = [table.cells[n] for n in table.names if not table.is_numeric(n)]
            choices = dict.fromkeys([*filter(None, several), *(x for y in texts for x in y)])
            raise unknown_name("value", wanted, choices)
        name = labels[0] if labels else table.column(wanted)
        table = table.without(~matches(table.cells[name], wanted), "another variable")
    chosen = named or ([""] if "" in several else several)
    if not chosen or (chosen != [""] and not named and _has_dates(table)):
        return table, [], {}
    if len(chosen) > 1:
        raise InputError(
            f"{table.origin}: each period has a column for {listing(chosen)}. Name one, as in "
            f"value={chosen[0]!r}."
        )
    periods = layout.completed(table, groups, chosen[0])
    numbers = any(is_number(name) or stamp.day for name, stamp in periods.items())
    if table.names[0] in periods and numbers and len(table.cells) > 1:
        raise layout.no_header(table)
    if strays := [name for name, why in table.account.unused.items() if why == BESIDE]:
        warn(f"{table.origin}: left out the numbers in {listing(strays)}, {BESIDE}.")
    return table, list(periods), periods


def _has_dates(table: Table) -> bool:
    return any(table.unit(name) not in ("", "year") for name in table.names)


def _only_column(table: Table, times: TimeColumns) -> str:
    names = [n for n in table.names if n not in times.names and table.is_numeric(n)]
    if len(names) > 1:  # a station's number or position
        varied = [name for name in names if table.cells[name].nunique() > 1]
        fixed = all(w.mentions(name, _POSITION | w.CODE) for name in names if name not in varied)
        names = varied if fixed and varied else names
    if len(names) != 1:
        raise InputError(
            f"{table.origin}: name the column to read, or several to average, with value=. "
            f"The columns are: {listing(table.names)}."
        )
    if is_number(names[0]):
        raise layout.no_header(table)
    return names[0]


def _without_totals(table: Table, times: TimeColumns) -> Table:
    """Set aside rows of totals or means, and a row of units under the header."""
    aside = np.zeros(len(table.cells), bool)
    for name in times.units:
        texts = table.cells[name]
        aside |= texts.isin([text for text in texts.unique() if w.is_total(text)]).to_numpy()
    first = table.cells.iloc[0]
    aside[0] |= not any(is_number(text) or parse_stamp(text) for text in first)
    return table if aside.all() else table.without(aside, "no time")


def _measured(table: Table, names: list[str]) -> np.ndarray:
    markers = [str(marker) for marker in as_list(table.options.missing)]
    values = table.numbers(names, missing=markers, advice=lambda _: "List it in missing= if a gap.")
    fills = [*_SENTINELS, *(float(m) for m in markers if re.fullmatch(r"-?\d+\.?\d*", m))]
    values[np.isin(values, fills) | (np.abs(values) > HUGE)] = np.nan
    if table.options.missing is None:
        _refuse_suspects(table, names, values)
    return values


def _joined(pieces: list[_Piece]) -> pd.Series:
    """One value for each time."""
    for table, values, lines, used in pieces:
        if (repeats := values.index.duplicated() & values.index.notna()).any():
            same = np.unique(lines[values.index == values.index[repeats][0]])
            cells = table.cells.loc[same]
            differ = [name for name in cells if name not in used and cells[name].nunique() > 1]
            labels = [
                n for n in differ if not is_numeric(cells[n]) or w.mentions(n, _POSITION | w.CODE)
            ]
            advice = "Keep one row for each time, or name the time columns with time=."
            if labels:
                keep = {**table.options.where, **cells[labels].iloc[0].to_dict()}
                advice = (
                    f"They differ in {listing(labels)} ({listing(cells[labels[0]].unique(), 12)}). "
                    f"Keep one series, as in where={keep!r}."
                )
            raise InputError(
                f"{table.origin}: lines {listing(same, 5)} have the same time. {advice}"
            )
    series = pd.concat([piece.values for piece in pieces])
    series = series[series.index.notna()]
    kinds = {(w.fold(piece.values.name), piece.values.index.name) for piece in pieces}
    if len(kinds) > 1 or series.index.has_duplicates:
        first = pieces[0].table
        advice = f", or choose it with sheet={first.sheet!r}" if first.sheet else ""
        raise InputError(
            f"The file holds several tables that are not parts of one series: "
            f"{listing((piece.table.origin for piece in pieces), 6)}. Save one by itself{advice}."
        )
    return series.rename(pieces[0].values.name).sort_index()


def _refuse_suspects(table: Table, names: list[str], values: np.ndarray) -> None:
    suspect = np.isin(values, _SUSPECTS)
    others = np.abs(values[~suspect & ~np.isnan(values)])
    suspect &= values > 2 * others.max(initial=0)
    if suspect.any():
        number = values[suspect][0]
        raise InputError(
            f"{table.flat_place(names, int(suspect.argmax()))}: {number:g} looks like a mark for "
            f"a missing value. Give missing={number:g} if it is, or missing=[] if it is real."
        )


def series_times(table: Table, values: Collection[str], across: Periods) -> TimeColumns:
    """The time columns. `values` are the columns that are known not to be."""
    units = dict(layout.time_columns(table, values).units)
    if not units and not across:
        units = dict.fromkeys([n for n in table.names if w.fold(n) in _COUNTERS][:1], "")
    if not units and not across:
        raise NoTimeError(
            f"{table.origin}: name the column of dates or day numbers with time=. "
            f"The columns are: {listing(table.names)}."
        )
    if table.options.time is None and any(stamp.year for stamp in across.values()):
        units = {name: unit for name, unit in units.items() if unit != "year"}
    if any(stamp.month and not stamp.day for stamp in across.values()):  # days may run down
        units |= {name: "day" for name in table.names if table.unit(name) == "day"}
    ordinal = table.find("doy") or table.find("day of year")
    if ordinal and {units[name] for name in units if name != ordinal} in ({"year"}, {""}):
        units[ordinal] = _ORDINAL
    for name in (name for name in table.names if units and name not in values):
        texts, days = table.cells[name], [other for other in units if other != name]
        is_hour = w.says_only(name, _HOURS, _ZONES) and is_numeric(texts)
        is_clock = all(map(CLOCK.fullmatch, set(sample_of(texts)[1:]) or [""]))  # below any unit
        if days and (is_hour or is_clock) and table.cells.duplicated(days).any():
            units[name] = _CLOCK if is_clock else _HOUR
    return TimeColumns(units)


def series_index(
    table: Table, times: TimeColumns, across: list[Stamp], filled: np.ndarray
) -> pd.Index:
    """For each row, or each cell of the periods `across`; NaT for a day that a month lacks.

    `filled` says which have a value. Months of no year, such as normals, are days of a year of 365.
    """
    units = {name: unit for name, unit in times.units.items() if unit not in _WITHIN}
    if not across and len(times.names) == 1 and _counts_days(table, times.names[0]):
        return pd.Index(_numbers(table, times.names[0]), name="day")
    width = len(across) or 1
    lines = np.repeat(table.cells.index, width)

    def place(position: int) -> str:
        return table.place(lines[position])

    layout.refuse_split_year(table, across)
    stamps = settle_order(cell_stamps(table, units, across), table.options.day_first, table.origin)
    stated = 0 if stamps["year"].all() else stated_year(table)
    normals = not stated and not stamps["year"].any()
    stamps["year"] = stamps["year"].replace(0, _PLAIN_YEAR if normals else stated)
    if not stamps["year"].all():
        raise no_year(table, units, [])
    stamps = settle_numbers(
        stamps.assign(
            origin=table.origin,
            line=lines,
            time_name=" ".join(units or table.names),
            title=table.title,
        )
    )
    seconds = stamps["second"].to_numpy(float)
    for name, unit in times.units.items():
        if unit == _HOUR:
            seconds = seconds + 3600 * np.repeat(_numbers(table, name), width)
        if unit == _CLOCK:
            clocks = np.repeat(table.cells[name].map(second_of_day).to_numpy(), width)
            if (clocks < 0).any():
                raise InputError(f"{place(int(clocks.argmin()))}: {name!r} is no time of day.")
            seconds = seconds + clocks
        if unit == _ORDINAL and not stamps["month"].any():
            seconds = seconds + 86400 * (np.repeat(_numbers(table, name), width) - 1)
            stamps["month"] = 1
    if stamps["week"].all() and not stamps["day"].any() and not normals:
        dates, _ = week_starts(
            stamps.assign(region="", cases=filled), table.options.weeks, merges=False
        )
    elif stamps["month"].any():
        # Months across and days down make a 30 February, which is an empty cell and no mistake.
        grid = bool(across) and not any(stamp.day for stamp in across)
        days = stamps if stamps["day"].any() else stamps.assign(day=1)
        dates = to_dates(days, None if grid else place)
        to_dates(days[filled], lambda at: place(int(np.flatnonzero(filled)[at])))
    else:
        raise InputError(
            f"{table.origin}: {listing(units or table.names)} gives neither dates nor day numbers. "
            "Name a column that does, or the year, month and day columns, with time=."
        )
    if normals:
        elapsed = (dates - np.datetime64(f"{_PLAIN_YEAR}-01-01")) / np.timedelta64(1, "D")
        return pd.Index(elapsed + seconds / 86400, name="day")
    return pd.DatetimeIndex(dates + seconds.astype("timedelta64[s]"), name="time").as_unit("us")


def _counts_days(table: Table, name: str) -> bool:
    texts = table.cells[name]
    dated = table.unit(name) in w.UNITS[:3] or w.fold(name) in ("date", "data", "fecha")
    return not dated and is_numeric(texts) and not texts.str.fullmatch(r"\d{8}").all()


def _numbers(table: Table, name: str) -> np.ndarray:
    numbers = table.numbers([name])[:, 0]
    if (absent := np.isnan(numbers) | (numbers <= _NO_DAY)).any():
        raise InputError(f"{table.flat_place([name], int(absent.argmax()))}: the day is missing.")
    return numbers
