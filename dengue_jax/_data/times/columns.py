"""Which columns of a table give each row's time."""

from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from ..._errors import InputError, listing
from ..tables import words as w
from ..tables.advice import as_list, option
from ..tables.calendar import UNITS, unit_words
from ..tables.cells import is_missing, is_number, is_numeric, sample_of
from ..tables.stamps import lone_year, parse_stamp
from ..tables.table import Table

ACROSS = "columns"  # as in time="week=columns"

_DISTINCT_CELLS = 300  # of a column, that are tried as times
_DATES_A_PERIOD = 0.9  # a column with fewer dates than the table has periods does not date them
_SHORTEST_HINT = 3  # letters of a word for a unit, inside a longer name
# With one of these, a name that mentions a week is not of the calendar.
_OTHER_CLOCKS = w.vocabulary("season lag gestation gestational gestacion gestacional peak")


class NoTimeError(InputError):
    """A table has no time column, so it may be a page of notes."""


class Times(NamedTuple):
    units: dict[str, str]  # the columns that together give the time, and what each promises
    end: str | None = None  # the column of end dates

    @property
    def names(self) -> list[str]:
        return [*self.units, *as_list(self.end)]


def named_times(table: Table, time: object) -> tuple[dict[str, str], str]:
    """The columns that the user named, and the unit of periods across if that was given.

    ``"week=N"`` says that the column N holds weeks, and ``"week=columns"`` that the names do.
    """
    units, across = {}, ""
    for item in as_list(time):
        unit, _, name = str(item).partition("=")
        if table.find(item) or unit not in UNITS:
            units[table.column(item)] = ""
        elif name == ACROSS and not table.find(name):
            across = unit
        else:
            units[table.column(name)] = unit
    # Three whose names say nothing are year, month and day.
    usual = ["year", "month", "day"] if len(units) == 3 else [""] * len(units)
    pairs = zip(units.items(), usual, strict=True)
    return {name: unit or table.unit(name) or default for (name, unit), default in pairs}, across


def time_columns(table: Table, time: object, skip: Collection[str | None] = ()) -> Times:
    """The columns that the user named in `time`, or else those whose names and cells agree."""
    named, _ = named_times(table, time)
    names = list(named)
    if len(names) == 1 and len(as_list(time)) == 2 and len(set(map(str, as_list(time)))) == 1:
        return Times(named, names[0])  # each period starts and ends on one day
    if len(names) > 1:
        dates = [n for n in names if _kind(table.cells[n], named[n], True) == "date"]
        if len(dates) == len(names) == 2:
            return Times({names[0]: named[names[0]]}, names[1])
        return Times(named)
    skip = set(skip)
    units = {name: table.unit(name) for name in table.names if name not in skip} | named
    kinds = {name: _kind(table.cells[name], unit) for name, unit in units.items()}
    for name, unit in _hinted(table, kinds).items():
        units[name], kinds[name] = unit, _kind(table.cells[name], unit)
    chosen, end = _choose(table, kinds, names)
    return Times({name: units[name] for name in chosen}, end)


def hinted_unit(table: Table, name: str) -> str:
    """The unit that a name such as "morbidity_week" mentions, if every cell could be one."""
    if w.not_a_count(name) or w.mentions(name, w.COUNT | _OTHER_CLOCKS):
        return ""
    for unit in ("week", "month", "year"):
        hints = frozenset(
            x for x in unit_words(unit) if len(x) >= _SHORTEST_HINT or not x.isascii()
        )
        if w.mentions(name, hints | ({"se"} if unit == "week" else set())) or (
            unit == "week" and any(x in w.fold(name) for x in ("week", "semana"))
        ):
            cells = _labels(table.cells[name])
            stamps = [parse_stamp(text, unit) for text in cells]
            fits = (
                map(lone_year, cells) if unit == "year" else (getattr(s, unit, 0) for s in stamps)
            )
            return unit if cells and all(fits) else ""
    return ""


def _hinted(table: Table, kinds: dict[str, str]) -> dict[str, str]:
    """Columns with a longer name that supply a part of the time which the table lacks."""
    found = {part for kind in kinds.values() for part in kind.split()}
    lacking = set() if found & {"year", "date"} else {"year"}
    if not found & {"date", "week", "month", "number"}:
        lacking |= {"week", "month"}
    hinted = {}
    for name in (name for name, kind in kinds.items() if lacking and not kind):
        if (unit := hinted_unit(table, name)) not in lacking:
            continue
        # In a table by year, a week that never divides a region's year is only a fact about it.
        keys = [
            other
            for other, kind in kinds.items()
            if other != name and (kind or not is_numeric(table.cells[other]))
            if not w.mentions(other, w.STRATUM)
        ]
        groups = len(table.cells[keys].drop_duplicates()) if "year" in found else 0
        if len(table.cells[[*keys, name]].drop_duplicates()) > groups:
            hinted[name] = unit
    return hinted


def _labels(texts: pd.Series) -> list[str]:
    distinct = list(dict.fromkeys(sample_of(texts)))[:_DISTINCT_CELLS]
    return [text for text in distinct if not (is_missing(text) or w.is_total(text))]


def _kind(texts: pd.Series, unit: str, chosen: bool = False) -> str:
    """The finest thing that most of a column's cells give, such as "date" or "year week"."""
    sample = _labels(texts)
    if not (unit or chosen) and any(map(is_number, sample)):
        return ""  # counts and codes can look like years
    stamps = [stamp for text in sample if (stamp := parse_stamp(text, unit))]
    if not stamps or 2 * len(stamps) < len(sample):
        return ""
    if sum(bool(stamp.day and stamp.year) for stamp in stamps) * 2 > len(stamps):
        return "date"
    parts = (*UNITS, "number")
    return " ".join(p for p in parts if 2 * sum(bool(getattr(s, p)) for s in stamps) > len(stamps))


def _choose(table: Table, kinds: dict[str, str], named: list[str]) -> tuple[list[str], str | None]:
    dates = [name for name, kind in kinds.items() if kind == "date"]
    starts = [name for name in dates if w.mentions(table.meaning(name), w.START)]
    ends = [n for n in dates if w.mentions(table.meaning(n), w.END) and n not in starts]

    def having(kind: str) -> list[str]:
        return [name for name in kinds if kinds[name] == kind]

    def only(found: list[str], rest: Collection[str] = ()) -> str:
        if any(not table.cells[name].equals(table.cells[found[0]]) for name in found[1:]):
            raise InputError(
                f"{table.origin} has several columns that could be the time: {listing(found)}. "
                f"Choose one, as in {option('time', [found[0], *rest] if rest else found[0])}."
            )
        return found[0]

    def together(*parts: str) -> tuple[list[str], None]:
        found = [having(part) for part in parts if having(part)]
        return [only(x, [y[0] for y in found if y is not x]) for x in found], None

    if named:
        if named == starts and len(ends) == 1:
            return named, ends[0]
        needs_year = kinds[named[0]] in ("month", "week") and len(having("year")) == 1
        return (having("year") if needs_year else []) + named, None
    if starts:
        return [only(starts)], only(ends) if ends else None
    # A column such as "last updated" holds dates too, but the same one for many periods.
    parts = [name for name, kind in kinds.items() if kind and kind != "date"]
    periods = len(table.cells[parts].drop_duplicates()) if parts and dates else 0
    if dates := [n for n in dates if table.cells[n].nunique() >= periods * _DATES_A_PERIOD]:
        return [only([name for name in dates if table.unit(name) or name in ends] or dates)], None
    if having("day") and having("year month"):
        return together("year month", "day")
    if having("day") and having("month"):
        return together("year", "month", "day")
    for part in ("week", "month", "number"):
        if having(f"year {part}"):
            return together(f"year {part}")
        if having(part):
            return together("year", part)
    return together("year")
