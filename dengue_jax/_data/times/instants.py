"""The date, or the day number, of each value of a measured series."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..tables import words as w
from ..tables.cells import is_numeric
from ..tables.stamps import Stamp
from ..tables.table import Table, numbers_in
from .across import Periods, refuse_split_year
from .columns import ACROSS, NoTimeError, Times, time_columns
from .dates import cell_stamps, no_year, settle_order, stated_year, to_dates
from .periods import settle_numbers
from .weeks import week_starts

_COUNTERS = ("t", "time", "day", "days", "doy")
_ORDINAL, _HOUR = "day of the year", "hour"  # units that only a series has
_NO_DAY = -999  # and below: a fill value
_PLAIN_YEAR = 2001  # one without a 29 February


def series_times(table: Table, time: object, values: Collection[str], across: Periods) -> Times:
    """The time columns. `values` are the columns that are known not to be."""
    units = dict(time_columns(table, time, values).units)
    if not units and not across:
        units = dict.fromkeys([n for n in table.names if w.fold(n) in _COUNTERS][:1], "")
    if not units and not across:
        raise NoTimeError(
            f"{table.origin}: name the column of dates or day numbers with time=. "
            f"The columns are: {listing(table.names)}."
        )
    if time is None and any(stamp.year for stamp in across.values()):
        units = {name: unit for name, unit in units.items() if unit != "year"}
    if any(stamp.month and not stamp.day for stamp in across.values()):  # days may run down
        units |= {name: "day" for name in table.names if table.unit(name) == "day"}
    ordinal = table.find("doy") or table.find("day of year")
    if ordinal and {units[name] for name in units if name != ordinal} in ({"year"}, {""}):
        units[ordinal] = _ORDINAL
    hour = table.find("hr") or table.find("hour")
    if hour and hour not in values and units and is_numeric(table.cells[hour]):
        repeats = table.cells.duplicated([name for name in units if name != hour] or [hour])
        units |= {hour: _HOUR} if repeats.any() else {}
    return Times(units)


def series_index(
    table: Table,
    times: Times,
    across: list[Stamp],
    filled: np.ndarray,
    year: int | None,
    day_first: bool | None,
    weeks: str | None,
    decimal: str | None,
) -> pd.Index:
    """For each row, or each cell of the periods `across`; NaT for a day that a month lacks.

    `filled` says which have a value.

    Months of no year, as in a table of normals, are days of a year of 365.
    """
    units = {name: unit for name, unit in times.units.items() if unit not in (_ORDINAL, _HOUR)}
    if not across and len(times.names) == 1 and _counts_days(table, times.names[0]):
        return pd.Index(_numbers(table, times.names[0], decimal), name="day")
    width = len(across) or 1
    lines = np.repeat(table.cells.index, width)

    def place(position: int) -> str:
        return table.place(lines[position])

    refuse_split_year(table, across)
    stamps = settle_order(cell_stamps(table, units, across), day_first, table.origin)
    stated = 0 if stamps["year"].all() else stated_year(table, year)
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
            numbered=ACROSS if across else list(units)[-1],
        )
    )
    seconds = stamps["second"].to_numpy(float)
    for name, unit in times.units.items():
        if unit == _HOUR:
            seconds = seconds + 3600 * np.repeat(_numbers(table, name, decimal), width)
        if unit == _ORDINAL and not stamps["month"].any():
            seconds = seconds + 86400 * (np.repeat(_numbers(table, name, decimal), width) - 1)
            stamps["month"] = 1
    if stamps["week"].all() and not stamps["day"].any() and not normals:
        dates, _ = week_starts(stamps.assign(region="", cases=filled), weeks, merges=False)
    elif stamps["month"].any():
        # Months across and days down make a 30 February, which is an empty cell and no mistake.
        grid = bool(across) and not any(stamp.day for stamp in across)
        days = stamps if stamps["day"].any() else stamps.assign(day=1)
        dates = to_dates(days, None if grid else place)
        to_dates(days[filled], lambda at: place(np.flatnonzero(filled)[at]))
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
    dated = table.unit(name) in ("year", "month", "week") or w.fold(name) in (
        "date",
        "data",
        "fecha",
    )
    return not dated and is_numeric(texts) and not texts.str.fullmatch(r"\d{8}").all()


def _numbers(table: Table, name: str, decimal: str | None) -> np.ndarray:
    numbers = numbers_in(table, [name], decimal)[:, 0]
    if (absent := np.isnan(numbers) | (numbers <= _NO_DAY)).any():
        raise InputError(f"{table.flat_place([name], int(absent.argmax()))}: the day is missing.")
    return numbers
