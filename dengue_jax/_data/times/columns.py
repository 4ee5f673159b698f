"""Which columns of a table give the time, and the dates they spell."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..tables import words as w
from ..tables.advice import as_list, option
from ..tables.cells import is_missing, is_number
from ..tables.stamps import Stamp, parse_stamp, unit_of
from ..tables.table import Table


class NoTimeError(InputError):
    """A table has no time column, so it may be a page of notes."""


def _kind(name: str, texts: pd.Series, chosen: bool = False) -> str:
    """The finest thing that most of a column's cells give, such as "date" or "year week"."""
    unit = unit_of(name)
    sample = [t for t in texts.iloc[:5000].unique()[:300] if not (is_missing(t) or w.is_total(t))]
    if not (unit or chosen) and any(map(is_number, sample)):
        return ""  # counts and codes can look like years
    stamps = [stamp for text in sample if (stamp := parse_stamp(text, unit))]
    if not stamps or 2 * len(stamps) < len(sample):
        return ""
    if sum(bool(stamp.day and stamp.year) for stamp in stamps) * 2 > len(stamps):
        return "date"
    parts = ("year", "month", "week", "day", "number")
    return " ".join(p for p in parts if 2 * sum(bool(getattr(s, p)) for s in stamps) > len(stamps))


def time_columns(
    table: Table, time: object, skip: list[str] | None = None
) -> tuple[list[str], str | None]:
    """The columns that together give each row's time, and the column of end dates if any."""
    if time is not None:
        names = [table.column(name) for name in as_list(time)]
        dates = [name for name in names if _kind(name, table.cells[name], True) == "date"]
        if len(dates) == len(names) == 2:
            return names[:1], names[1]
        if len(names) > 1:
            return names, None
    kinds = {n: _kind(n, table.cells[n]) for n in table.names if n not in (skip or [])}
    dates = [name for name, kind in kinds.items() if kind == "date"]
    starts = [name for name in dates if w.mentions(name, w.START)]
    ends = [name for name in dates if w.mentions(name, w.END) and name not in starts]

    def only(found: list[str]) -> str:
        if len({tuple(table.cells[name]) for name in found}) > 1:
            raise InputError(
                f"{table.origin} has several columns that could be the time: {listing(found)}. "
                f"Choose one, as in {option('time', found[0])}."
            )
        return found[0]

    def having(*wanted: str) -> list[str]:
        return [name for name, kind in kinds.items() if kind in wanted]

    if time is not None:
        if names == starts and len(ends) == 1:
            return names, ends[0]
        needs_year = kinds.get(names[0]) in ("month", "week") and len(having("year")) == 1
        return (having("year") if needs_year else []) + names, None
    if starts:
        return [only(starts)], only(ends) if ends else None
    # A column such as "last updated" holds dates too, but the same one for many periods.
    parts = [name for name, kind in kinds.items() if kind and kind != "date"]
    periods = len(table.cells[parts].drop_duplicates()) if parts else 0
    if dates := [name for name in dates if table.cells[name].nunique() >= periods * 0.9]:
        return [only([name for name in dates if unit_of(name) or name in ends] or dates)], None
    if having("day") and having("year month"):
        return [only(having("year month")), only(having("day"))], None
    if having("day") and having("month"):
        return [only(having(part)) for part in ("year", "month", "day") if having(part)], None
    for part in ("week", "month", "number"):
        if having(f"year {part}"):
            return [only(having(f"year {part}"))], None
        if having(part):
            return [only(having(kind)) for kind in ("year", part) if having(kind)], None
    return [only(having("year"))] if having("year") else [], None


def _read_stamps(texts: pd.Series, unit: str, place: Callable[[int], str]) -> pd.DataFrame:
    """The parts of each cell's time, a column for each field of `Stamp`."""
    codes, distinct = pd.factorize(texts.to_numpy(dtype=object))
    stamps = [parse_stamp(text, unit) for text in distinct]
    if None in stamps:
        code = stamps.index(None)
        raise InputError(
            f"{place(int(np.argmax(codes == code)))}: cannot read {distinct[code][:60]!r} as a "
            "time. Write it like 2013-07-31, 2013-07 or 2013-W31, with the year in full, or name "
            f"another column with {option('time', 'COLUMN')}."
        )
    return pd.DataFrame(np.array(stamps, dtype=int)[codes], columns=list(Stamp._fields))


def column_stamps(table: Table, columns: list[str]) -> list[pd.DataFrame]:
    """The stamps of each time column. Three whose names say nothing are year, month and day."""
    fallback = ["year", "month", "day"] if len(columns) == 3 else [""] * len(columns)
    return [
        _read_stamps(table.cells[name], unit_of(name) or unit, partial(table.flat_place, [name]))
        for name, unit in zip(columns, fallback, strict=True)
    ]


def merge_stamps(parts: list[pd.DataFrame], place: Callable[[int], str]) -> pd.DataFrame:
    """One time a row, from columns that each give part of it."""
    merged = parts[0]
    for part in parts[1:]:
        clash = ((merged != part) & (merged != 0) & (part != 0)).any(axis=1)
        if clash.any():
            raise InputError(
                f"{place(int(clash.argmax()))}: the time columns disagree. "
                f"Name the ones to use with {option('time', 'COLUMN')}."
            )
        merged = merged.where(merged != 0, part)
    return merged


def settle_order(stamps: pd.DataFrame, day_first: bool | None, origin: str) -> pd.DataFrame:
    """Put day and month the right way round in dates such as 01/02/2013."""
    short = stamps[stamps["short"] == 1]
    steps = (12 * short["year"] + short["month"]).drop_duplicates().diff().abs().dropna()
    if len(steps) and (steps == 1).mean() < 0.5:
        raise InputError(
            f"{origin}: times such as 'Jan 13' are not consecutive months, so the number may be a "
            "day rather than a year. Write the year in full."
        )
    unordered = stamps["unordered"] == 1
    first, second = stamps["month"][unordered], stamps["day"][unordered]
    if day_first is None:
        day_first = bool((first > 12).sum() > (second > 12).sum())
        if (first != second).any() and max(first.max(), second.max()) <= 12:
            row = stamps[unordered][first != second].iloc[0]
            raise InputError(
                f"{origin}: dates such as {row['month']}/{row['day']}/{row['year']} could have "
                f"the day or the month first. Give {option('day_first', True)} or "
                f"{option('day_first', False)}."
            )
    if day_first:
        stamps = stamps.copy()
        stamps.loc[unordered, "month"], stamps.loc[unordered, "day"] = second, first
    return stamps


def to_dates(stamps: pd.DataFrame, place: Callable[[int], str] | None) -> np.ndarray:
    """Days as datetime64. An impossible date is an error, or NaT if there is no `place`."""
    year, month, day = (stamps[part].to_numpy() for part in ("year", "month", "day"))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    wrong = (dates.astype("datetime64[M]") != months) | (month < 1) | (month > 12) | (year == 0)
    if place and wrong.any():
        at = int(wrong.argmax())
        raise InputError(
            f"{place(at)}: year {year[at]}, month {month[at]}, day {day[at]} is not a date. "
            "Write every date in full and in the same order."
        )
    return np.where(wrong, np.datetime64("NaT", "D"), dates)
