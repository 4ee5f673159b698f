"""Reading a measured series from a file."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..tables import words as w
from ..tables.advice import as_list
from ..tables.cells import is_number, is_numeric
from ..tables.files import PathLike, Sheets
from ..tables.stamps import unit_of
from ..tables.table import Table, numbers_in, read_table
from ..times.columns import column_stamps, merge_stamps, settle_order, time_columns, to_dates

# The fill values of NOAA, NASA POWER, the Hadley Centre and NetCDF.
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0)
_HUGE = 1e19
# These are fill values too (NOAA's daily summaries), but could be real, so the user decides.
_SUSPECTS = (99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 32767.0)


def read_series(
    path: PathLike,
    *,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    day_first: bool | None = None,
    sheet: Sheets = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """Read a measured series, sorted, indexed by date or by day number, NaN where missing.

    `time` names a column of dates or day numbers, or the year, month and day columns. A month is
    dated by its first day. `value` names a column, or several to average. `missing` adds to the
    usual markers and fill values; giving it, even empty, also accepts a value such as 999.9.
    """
    table = read_table(path, sheet, encoding)
    chosen = [table.column(name) for name in as_list(value)]
    columns, index = _series_index(table, time, chosen, day_first, decimal)
    if index.has_duplicates:
        lines = table.cells.index[index == index[index.duplicated()][0]]
        raise InputError(
            f"{table.origin}: lines {listing(lines, 5)} have the same time. "
            "Keep one row for each time, or name the time columns with time=."
        )
    names = chosen or [n for n in table.names if n not in columns and is_numeric(table.cells[n])]
    if not names or (not chosen and len(names) > 1):
        raise InputError(
            f"{table.origin}: name the column to read, or several to average, with value=. "
            f"The columns are: {listing(table.names)}."
        )
    if is_number(names[0]) and not chosen:
        raise InputError(f"{table.origin} has no header. Add a first row that names the columns.")
    markers = [str(marker) for marker in as_list(missing)]
    values = numbers_in(table, names, decimal, markers, "If it marks a gap, list it in missing=.")
    fills = [*_SENTINELS, *(float(m) for m in markers if re.fullmatch(r"-?\d+\.?\d*", m))]
    values[np.isin(values, fills) | (np.abs(values) > _HUGE)] = np.nan
    if missing is None:
        _refuse_suspects(table, names, values)
    if np.isnan(values).any(axis=1).all():
        raise InputError(f"{table.origin}: every value of {listing(names)} is missing.")
    # The mean of a maximum and a missing minimum is missing, not the maximum.
    return pd.Series(values.mean(axis=1), index=index, name=", ".join(names)).sort_index()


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


def _day_numbers(table: Table, name: str, decimal: str | None) -> np.ndarray:
    days = numbers_in(table, [name], decimal)[:, 0]
    if (absent := np.isnan(days) | (days <= -999)).any():
        raise InputError(f"{table.flat_place([name], int(absent.argmax()))}: the day is missing.")
    return days


def _series_index(
    table: Table, time: object, values: list[str], day_first: bool | None, decimal: str | None
) -> tuple[list[str], pd.Index]:
    columns, _ = time_columns(table, time, skip=values)
    if not columns:
        counters = [n for n in table.names if w.fold(n) in ("t", "time", "day", "days", "doy")]
        columns = counters[:1]
    if not columns:
        raise InputError(
            f"{table.origin}: name the column of dates or day numbers with time=. "
            f"The columns are: {listing(table.names)}."
        )
    name, texts = columns[0], table.cells[columns[0]]
    dated = unit_of(name) in ("year", "month", "week") or w.fold(name) in ("date", "data", "fecha")
    if (
        len(columns) == 1
        and not dated
        and is_numeric(texts)
        and not texts.str.fullmatch(r"\d{8}").all()
    ):
        return columns, pd.Index(_day_numbers(table, name, decimal), name="day")

    def place_of(position: int) -> str:
        return table.place(table.cells.index[position])

    ordinal = table.find("doy") or table.find("day of year")
    columns = [column for column in columns if column != ordinal] or columns
    stamps = merge_stamps(column_stamps(table, columns), place_of)
    stamps = settle_order(stamps, day_first, table.origin)
    if ordinal and not stamps["month"].any():
        first = to_dates(stamps.assign(month=1, day=1), place_of)
        elapsed = pd.to_timedelta(_day_numbers(table, ordinal, decimal) - 1, unit="D")
        return [*columns, ordinal], pd.DatetimeIndex(first + elapsed, name="time").as_unit("us")
    if stamps["number"].between(1, 12).all():
        stamps["month"] = stamps["number"]
    if not stamps["month"].any() or not stamps["year"].any():
        raise InputError(
            f"{table.origin}: {listing(columns)} gives neither dates nor day numbers. Name a "
            "column that does, or the year, month and day columns, with time=."
        )
    if not stamps["day"].any():
        stamps["day"] = 1
    dates = to_dates(stamps, place_of) + stamps["second"].to_numpy().astype("timedelta64[s]")
    return columns, pd.DatetimeIndex(dates, name="time").as_unit("us")
