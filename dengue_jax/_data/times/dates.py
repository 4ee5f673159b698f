"""From the cells of time columns to the parts of a time, and from those to dates."""

import re
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..tables import words as w
from ..tables.advice import option
from ..tables.cells import sample_of
from ..tables.stamps import Stamp, full_year, lone_year, parse_stamp, years_in
from ..tables.table import Table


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
    return pd.DataFrame(np.array(stamps, dtype=np.int32)[codes], columns=list(Stamp._fields))


def cell_stamps(table: Table, times: Mapping[str, str], across: list[Stamp]) -> pd.DataFrame:
    """The time of each row; or of each cell, row after row, if periods also run `across`.

    `times` gives the unit of each time column.
    """
    rows, width = len(table.cells), len(across) or 1
    parts = []
    for name, unit in times.items():
        part = _read_stamps(table.cells[name], unit, partial(table.flat_place, [name]))
        parts.append(part.take(np.repeat(np.arange(rows), width)))
    if across:
        header = pd.DataFrame(across).astype(np.int32)
        parts.append(header.take(np.tile(np.arange(width), rows)))
    parts = [part.reset_index(drop=True) for part in parts]
    return _merge(parts, lambda at: table.place(table.cells.index[at // width]))


def stated_year(table: Table, year: int | None) -> int:
    """The year of a table whose periods have none: the user's, or its title's, or else 0."""
    if year is not None and not (re.fullmatch(r"\d{4}", str(year)) and full_year(str(year))):
        raise InputError(f"year must be like 2013 or 2556, got {year!r}.")
    if w.mentions(f"{table.sheet} {table.title}", w.FISCAL):
        return 0 if year is None else full_year(str(year))
    # A table in a stack is dated by its own heading, as the title above all may span years.
    alone = [found for line in table.heading if (found := lone_year(line))]
    own = set(alone[-1:]) or years_in(" ".join(table.heading))
    if len(own) != 1 and year is not None:
        return full_year(str(year))
    years = own or years_in(table.sheet) or years_in(table.title)
    return years.pop() if len(years) == 1 else 0


def no_year(table: Table, times: Mapping[str, str], counts: list[str]) -> InputError:
    """For a table that neither has nor states a year."""
    fault = f"{table.origin} does not give one calendar year for its periods."
    for name in table.names:
        if name not in counts and all(map(lone_year, set(sample_of(table.cells[name])))):
            advice = option("time", [name, *spelt(table, times)])
            return InputError(f"{fault} If {name!r} holds the years, give {advice}.")
    return InputError(f"{fault} Give it, as year=YYYY (--year YYYY).")


def spelt(table: Table, times: Mapping[str, str]) -> list[str]:
    """The value of the option `time` that names these columns, with these units."""
    return [name if unit == table.unit(name) else f"{unit}={name}" for name, unit in times.items()]


def _merge(parts: list[pd.DataFrame], place: Callable[[int], str]) -> pd.DataFrame:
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
    if len(steps) and 2 * (steps == 1).sum() < len(steps):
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
