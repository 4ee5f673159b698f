"""From a long or wide table to records: a region, the parts of a time, and a count."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import is_missing, is_number, is_numeric, loose_counts
from ...tables.stamps import parse_stamp
from ...tables.table import Table
from ...times.across import ask_unit, numbered_run, refuse_split_year
from ...times.columns import ACROSS, NoTimeError, Times, time_columns
from ...times.dates import cell_stamps, no_year, spelt, stated_year
from .columns import count_columns, why_not
from .counts import read_counts
from .options import CaseOptions
from .places import INDENT, region_columns, region_names, tidy_names
from .totals import Stated, check_total_columns
from .wide import Across, no_header, periods_across


@dataclass(frozen=True)
class Part:
    """One table, as it is read."""

    table: Table  # the rows that are
    options: CaseOptions
    times: Times
    regions: list[str]
    counts: list[str]  # the columns that are added up; none if they run across, or rows are cases
    amounts: np.ndarray  # the cases in each row
    stated: Stated


def to_records(table: Table, whole: Table, options: CaseOptions) -> tuple[pd.DataFrame, Part]:
    """A record for each count in `table`, which is what the filters leave of `whole`.

    Besides `region`, `cases` and the fields of `Stamp`, a record has its `origin` and `line`,
    whether it is `indented`, the text of its `end` date, its `time_name` and its `title`, and the
    column that is `numbered` with its month or week.
    """
    across = periods_across(table, options)
    times = _times(table, options, across)
    taken = {*times.names, *across.periods, *across.beside}
    regions = region_columns(table, options, taken, wide=bool(across.periods))
    keys = [*times.names, *regions]
    columns = list(across.periods) or count_columns(table, options, keys)
    by_rows, by_region = options.counts_rows(table), options.region == "columns" and not regions
    if by_rows and by_region:
        raise InputError("Rows cannot be cases if columns are regions. Leave out one option.")
    if not columns and not by_rows:
        raise InputError(f"{table.origin} has no column of counts.")
    table, stated = _without_totals(table, times, regions, columns, options)
    _account(table, times, regions, columns, across, by_region)

    counts = (
        read_counts(table, columns, options, whole) if columns else np.ones((len(table.cells), 1))
    )
    stamps = list(dict.fromkeys(across.periods.values()))
    if across.periods or by_region:
        check_total_columns(table, columns, counts, across, strict=not options.cumulative)
        refuse_split_year(table, stamps)
    if len(stamps) < len(across.periods):
        slot = {stamp: i for i, stamp in enumerate(stamps)}
        added = np.zeros((len(stamps), len(counts)))
        np.add.at(added, [slot[stamp] for stamp in across.periods.values()], counts.T)
        counts = added.T
    elif not (across.periods or by_region):
        counts = counts.sum(axis=1, keepdims=True)

    rows, width = counts.shape
    each = np.repeat(np.arange(rows), width)
    records = cell_stamps(table, times.units, stamps)
    if by_region:
        records = records.take(each).reset_index(drop=True)
    if (records["year"] == 0).any():
        if not (year := stated_year(table, options.year)):
            raise no_year(table, times.units, columns)
        records["year"] = records["year"].replace(0, year)
    _warn_of_bare_numbers(table, times, records)
    names = pd.Series(columns, dtype=object) if by_region else region_names(table, regions, options)
    own = np.tile(np.arange(width), rows) if by_region else each
    unnamed = [name for name, unit in times.units.items() if unit != "year"]
    records = records.assign(
        region=_text(tidy_names(names).to_numpy()[own]),
        indented=names.isin([x for x in names.unique() if INDENT.match(x)]).to_numpy()[own],
        cases=counts.ravel(),
        line=table.cells.index.to_numpy()[each],
        end=_text(table.cells[times.end].to_numpy()[each] if times.end else "", len(each)),
        origin=_text(table.origin, len(each)),
        time_name=_text(" ".join(times.units or columns[:1]), len(each)),
        numbered=_text(ACROSS if across.periods or not unnamed else unnamed[0], len(each)),
        title=_text(table.title, len(each)),
    )
    added_up = [] if across.periods or by_region else columns
    return records, Part(table, options, times, regions, added_up, np.nansum(counts, 1), stated)


def _text(values: np.ndarray | str, size: int = 0) -> pd.Series:
    """As shared objects, which pandas would otherwise check or copy one by one."""
    return pd.Series(values, range(size) if isinstance(values, str) else None, dtype=object)


def _times(table: Table, options: CaseOptions, across: Across) -> Times:
    named = map(table.find, (*as_list(options.cases), *as_list(options.region)))
    times = time_columns(table, options.time, [*across.periods, *across.beside, *named])
    if any(stamp.year for stamp in across.periods.values()) and options.time is None:
        times = times._replace(units={n: unit for n, unit in times.units.items() if unit != "year"})
    if not across.periods and not times.units:
        run = numbered_run(table)
        raise NoTimeError(
            f"{table.origin}: cannot find the time among {listing(table.names)}. "
            + (f"{ask_unit(run)} Otherwise name" if run else "Name")
            + " the column of dates, or those of year and month or week, with time (--time)."
        )
    if any(getattr(parse_stamp(name), "year", 0) for name in times.units):
        raise no_header(table)
    if any(w.mentions(name, w.FISCAL) for name in times.units):
        warn(f"{table.origin}: fiscal years are read as calendar years, which may misdate months.")
    return times._replace(end=None) if options.counts_rows(table) else times


def _warn_of_bare_numbers(table: Table, times: Times, records: pd.DataFrame) -> None:
    """A few small numbers, in a column whose name says nothing, could be weeks."""
    bare = [name for name, unit in times.units.items() if not unit]
    bare = [name for name in bare if is_numeric(table.cells[name]) and len(name) > 1]
    bare = [name for name in bare if 0 < loose_counts(table.cells[[name]]).max() < 12]
    if bare and records["number"].any() and not records["month"].any():
        weekly = spelt(table, times.units | {bare[0]: "week"})
        warn(
            f"{table.origin}: {bare[0]!r} is read as months. For weeks, give "
            f"{option('time', weekly)}."
        )


def _without_totals(
    table: Table, times: Times, regions: list[str], columns: list[str], options: CaseOptions
) -> tuple[Table, Stated]:
    """Set aside totals, notes and rows that have no time, and keep their numbers to check."""
    cells = table.cells
    texts = [name for name in table.names if name not in columns and not is_numeric(cells[name])]
    labels = [*times.units, *regions]
    # Or the total of both sexes would be added to each.
    labels += texts if options.repeats == "sum" and columns else []
    says_total = {name: _where(cells[name], w.is_total) for name in {*labels, *texts}}
    total = np.zeros(len(cells), bool)
    for name in labels:
        if not (says_total[name] | (cells[name] == "").to_numpy())[~total].all():
            total |= says_total[name]
    undated = np.zeros(len(cells), bool)
    for name in times.units:
        undated |= _where(cells[name], is_missing)
    note = np.zeros(len(cells), bool)
    for name, unit in list(times.units.items())[:1]:
        unreadable = _where(cells[name], partial(_is_no_time, unit))
        others = columns or [other for other in table.names if other != table.names[0]]
        note[unreadable] = (cells[others][unreadable] == "").all(axis=1) & bool(others)
        # The first row may give units, or the header in another language.
        note[0] |= unreadable[0] and bool(columns) and not any(map(is_number, cells.iloc[0]))
    nameless = (cells[regions[-1]] == "").to_numpy() if regions else undated
    if columns and regions and nameless.any():
        note[nameless] |= (cells[columns][nameless] == "").all(axis=1).to_numpy()
    if columns and says_total:
        # The word may stand in another column, such as that of the row numbers.
        elsewhere = [says for says in says_total.values() if not says.all()]
        total |= (undated | nameless) & np.any(elsewhere, axis=0)
    aside = total | undated | note
    if aside.all():
        raise InputError(f"{table.origin}: no row has a time in {listing(times.units)}.")
    numbered = cells[aside & ~note]
    amounts = loose_counts(numbered[columns]).sum(axis=1) if columns else np.zeros(len(numbered))
    for name in says_total if len(numbered) else ():
        amounts[_where(numbered[name], lambda text: w.mentions(text, w.AVERAGE))] = 0
    if not columns and (lost := cells.index[undated & ~note & ~total]).size:
        warn(
            f"{table.origin}: left out {len(lost):,} cases that have no time, on line "
            f"{listing(lost, 5)}."
        )
    for rows, reason in ((note, "a note"), (total, "a total"), (undated, "no time, or a total")):
        table = table.without(table.cells.index.isin(cells.index[rows]), reason)
    return table, Stated(numbered, amounts, total[aside & ~note])


def _is_no_time(unit: str, text: str) -> bool:
    return not parse_stamp(text, unit)


def _where(texts: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    return texts.isin([text for text in texts.unique() if test(text)]).to_numpy()


def _account(
    table: Table,
    times: Times,
    regions: list[str],
    columns: list[str],
    across: Across,
    by_region: bool,
) -> None:
    used, unused = table.account.used, table.account.unused
    used |= {name: f"time ({unit or 'date'})" for name, unit in times.units.items()}
    used |= dict.fromkeys(as_list(times.end), "time (end)") | dict.fromkeys(regions, "region")
    role = "cases of a period" if across.periods else "cases of a region" if by_region else "cases"
    used |= dict.fromkeys(columns, role)
    other = "not named as a period" if across.periods else "not the count"
    for name in table.names:
        if name in across.beside:
            unused[name] = f"the periods' {across.beside[name]!r}, not their cases"
        elif name not in used:
            unused.setdefault(name, why_not(table, name) or other)
