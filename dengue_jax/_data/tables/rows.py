"""Choosing the rows of a case table."""

import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal

import pandas as pd

from ..._errors import InputError, listing, unknown_name
from . import words as w
from .advice import as_list, option
from .stamps import parse_stamp, unit_of
from .table import Table


def fill_down(table: Table, region: object) -> Table:
    """Repeat a year or region that is written once, at the top of its group of rows."""
    cells, named = table.cells.copy(deep=False), [table.find(name) for name in as_list(region)]
    for name in table.names:
        is_year = table.unit(name) == "year"
        if not (is_year or w.mentions(name, w.REGION) or name in named):
            continue
        blank = cells[name] == ""
        grouped = is_year or (blank.mean() >= 0.5 and cells[name][~blank].is_unique)
        if not (blank.any() and grouped):
            continue
        dated = pd.Series(False, index=cells.index)
        for other in table.names:
            if other != name and table.unit(other):
                dated |= cells[other] != ""
        cells[name] = cells[name].mask(blank & dated, cells[name].mask(blank).ffill().fillna(""))
    return replace(table, cells=cells)


def matches(texts: pd.Series, wanted: object, is_year: bool = False) -> pd.Series:
    """Which cells equal a wanted value, in any letter case and either era."""

    def key(value: object) -> object:
        text = str(value).removesuffix(".0")
        if is_year and (stamp := parse_stamp(text, "year")):
            return stamp
        if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", text):  # a latitude keeps its sign
            return Decimal(text)
        # "<5" and "5+" are different age groups.
        signs = re.findall("[<>+≤≥]", text)
        numbers = re.findall(r"\d+", w.plain(text).lstrip("0"))
        return w.fold(text.lstrip("0")), *numbers, *signs

    keys = {key(value) for value in as_list(wanted)}
    return texts.isin([text for text in texts.unique() if key(text) in keys])


def check_wanted(texts: pd.Series, name: str, wanted: object) -> None:
    """Refuse a filter value that matches nothing. Years need only overlap those present."""
    is_year, present = unit_of(name) == "year", pd.Series(texts.unique())
    absent = [value for value in as_list(wanted) if not matches(present, value, is_year).any()]
    if absent and (not is_year or len(absent) == len(as_list(wanted))):
        raise unknown_name(f"value of {name}", absent[0], sorted(map(str, present)))


def select(tables: list[Table], where: Mapping[str, object]) -> list[Table]:
    """The rows that pass every filter. A sheet with none is left out."""
    if not isinstance(where, Mapping):
        raise InputError(f"where must be like {{'Year': 2013}}, got {where!r}.")
    where = {str(name): wanted for name, wanted in where.items()}
    for name, wanted in where.items():
        check_wanted(pd.concat([t.cells[t.column(name)] for t in tables]), name, wanted)
    chosen = []
    for table in tables:
        for name, wanted in where.items():
            kept = matches(table.cells[table.column(name)], wanted, unit_of(name) == "year")
            table = table.without(~kept, f"not chosen by the filter on {name}")
        if len(table.cells):
            chosen.append(table)
    if not chosen:
        raise InputError(f"No row passes every filter of {option('where', dict(where))}.")
    return chosen


def refuse_mixed_levels(table: Table, where: Mapping[str, object]) -> None:
    """Stop if a column says that rows are of different levels, such as nation and province."""
    filler = frozenset({"admin", "adm", "geo", "spatial", "time", "temporal", "area"})
    levels = {
        name: table.cells[name].value_counts()
        for name in table.names
        if w.says_only(name, w.LEVEL, filler)
    }
    mixed = {name: counts for name, counts in levels.items() if len(counts) > 1}
    # A lone "level" of small numbers is as likely an alert level; true mixing then shows as sums.
    mixed = {name: c for name, c in mixed.items() if not all(map(str.isdecimal, c.index))}
    if not mixed:
        return
    found = "; ".join(f"{name} is {listing(sorted(c.index), 6)}" for name, c in mixed.items())
    keys = [name for name in ("adm_0_name",) if name in table.names] + list(mixed)
    example = dict(zip(keys, table.cells[keys].value_counts().index[0], strict=True))
    raise InputError(
        f"{table.origin} mixes levels ({found}), so cases would be counted twice. "
        f"Keep one, as in {option('where', {**where, **example})}."
    )
