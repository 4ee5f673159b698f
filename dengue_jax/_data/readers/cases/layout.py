"""From a long or wide table to records: a region, the parts of a time, and a count."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import is_missing, is_number, is_numeric
from ...tables.stamps import full_year, parse_stamp, unit_of, years_in
from ...tables.table import Table
from ...times.columns import NoTimeError, column_stamps, merge_stamps, time_columns
from .columns import count_columns, no_header, period_columns, region_column
from .counts import read_counts
from .options import CaseOptions

UNNAMED_REGION = "all"
BLANK_REGION = "(blank)"
_INDENT = re.compile(r"^(\.{2,}|…+|-{2,}|_{2,})\s*")


def to_records(table: Table, whole: Table, options: CaseOptions) -> tuple[pd.DataFrame, list[str]]:
    """A record for each count in `table`, and the columns that the counts came from.

    Besides `region`, `cases` and the fields of `Stamp`, a record has its `origin` and `line`,
    whether it is `indented`, the text of its `end` date, its `time_name` and its `title`.
    """
    periods = period_columns(table, options)
    named = [table.find(name) or "" for name in (*as_list(options.cases), options.region)]
    times, end = time_columns(table, options.time, skip=[*periods, *named])
    if periods and any(stamp.year for stamp in periods.values()) and options.time is None:
        times = [name for name in times if unit_of(name) != "year"]
    if not periods and not times:
        raise NoTimeError(
            f"{table.origin}: cannot find the time among {listing(table.names)}. Name the column "
            f"of dates, or those of year and month or week, with {option('time', 'COLUMN')}."
        )
    if any(getattr(parse_stamp(name), "year", 0) for name in times):
        raise no_header(table)
    if any(w.mentions(name, w.FISCAL) for name in times):
        warn(f"{table.origin}: fiscal years are read as calendar years, which may misdate months.")
    taken = [*times, *as_list(end), *periods]
    region = region_column(table, options, taken, wide=bool(periods))
    columns = list(periods) or count_columns(table, options, [*taken, *as_list(region)])
    if not columns:
        raise InputError(f"{table.origin} has no column of counts.")

    table = _without_totals(table, times, region, columns, options)
    table = _without_undated(table, times, columns)
    counts = read_counts(table, columns, options, whole)
    by_region = options.region == "columns" and region is None
    if periods:
        _check_row_totals(table, counts, columns)
    elif not by_region:
        counts = counts.sum(axis=1, keepdims=True)

    rows, width = counts.shape
    lines = np.repeat(table.cells.index.to_numpy(), width)
    parts = [part.take(np.repeat(np.arange(rows), width)) for part in column_stamps(table, times)]
    if periods:
        header = pd.DataFrame(list(periods.values())).astype(int)
        _refuse_split_year(table, header)
        parts.append(header.take(np.tile(np.arange(width), rows)))
    records = merge_stamps(
        [part.reset_index(drop=True) for part in parts], lambda at: table.place(lines[at])
    )
    if (records["year"] == 0).any():
        records["year"] = records["year"].replace(0, _stated_year(table, options))

    if by_region:
        labels = pd.Series(np.tile(columns, rows))
    elif region:
        labels = pd.Series(np.repeat(table.cells[region].to_numpy(), width))
    else:
        label = table.sheet if options.region == "sheets" else ""
        labels = pd.Series([label or UNNAMED_REGION] * len(records))
    tidy = {text: " ".join(_INDENT.sub("", text).split()) for text in labels.unique()}
    records = records.assign(
        region=labels.map(tidy).replace("", BLANK_REGION),
        indented=labels.isin([text for text in tidy if _INDENT.match(text)]),
        cases=counts.ravel(),
        origin=table.origin,
        line=lines,
        end=np.repeat(table.cells[end].to_numpy(), width) if end else "",
        time_name=" ".join(times or list(periods)[:1]),
        title=table.title,
    )
    return records, [] if periods or by_region else columns


def _without_totals(
    table: Table, times: list[str], region: str | None, columns: list[str], options: CaseOptions
) -> Table:
    cells = table.cells
    labels = [*times, *as_list(region)]
    if options.repeats == "sum":  # or the total of both sexes would be added to each
        labels += [n for n in table.names if n not in columns and not is_numeric(cells[n])]
    for name in labels:
        total = cells[name].isin([text for text in cells[name].unique() if w.is_total(text)])
        if not (total | (cells[name] == "")).all():
            cells = cells[~total]
    return replace(table, cells=cells)


def _without_undated(table: Table, times: list[str], columns: list[str]) -> Table:
    """Leave out notes and unlabelled totals, and say so if cases go with them."""
    cells = table.cells
    undated = cells[times].map(is_missing).any(axis=1).to_numpy(dtype=bool)
    if times:
        unreadable = cells[times[0]].map(lambda text: not parse_stamp(text, unit_of(times[0])))
        undated = undated | (unreadable & (cells[columns] == "").all(axis=1)).to_numpy(dtype=bool)
    if undated.all():
        raise InputError(f"{table.origin}: no row has a time in {listing(times)}.")
    if undated.any():
        amounts = _digits(cells[columns]).sum(axis=1)
        before = np.cumsum(np.where(undated, 0, amounts))
        sums = {before[-1], 0}
        lost = [
            cells.index[at]
            for at in np.flatnonzero(undated)
            if amounts[at] not in sums
            and before[at] - amounts[at] not in before[: at + 1]
            and amounts[at] != before[at]
            and not any(map(w.is_total, cells.iloc[at]))
        ]
        if lost:
            warn(f"{table.origin}: left out cases that have no time, on line {listing(lost, 5)}.")
    return replace(table, cells=cells[~undated])


def _digits(cells: pd.DataFrame) -> np.ndarray:
    """Whole numbers read loosely, only to recognise totals, which may be formatted apart."""

    def read(text: str) -> float:
        digits = re.sub(r"[.,]0{1,2}$|\D", "", text)
        return float(digits) if digits and is_number(text) else 0.0

    return cells.map(read).to_numpy(dtype=float)


def _check_row_totals(table: Table, counts: np.ndarray, columns: list[str]) -> None:
    totals = [n for n in table.names if w.fold(n) in ("total", "รวม") and n not in columns]
    if len(totals) != 1 or (counts % 1 > 0).any():
        return
    stated = _digits(table.cells[totals])[:, 0]
    wrong = (stated != np.nansum(counts, axis=1)) & (stated > 0)
    if wrong.any():
        warn(
            f"{table.origin}: the periods do not add up to {totals[0]!r} on line "
            f"{listing(table.cells.index[wrong], 5)}. Cases that are in no period are left out."
        )


def _refuse_split_year(table: Table, header: pd.DataFrame) -> None:
    """October to September under one year: a fiscal year, whose calendar years are not stated."""
    steps = np.diff(header[["month", "week", "number"]].max(axis=1))
    if not header["year"].any() and (steps < 0).sum() == 1 and (steps == 1).sum() >= len(steps) - 1:
        raise InputError(
            f"{table.origin}: the columns run past the end of a year, so one year cannot date "
            "them all. Put the year in each column's name, as in 'Oct 2012'."
        )


def _stated_year(table: Table, options: CaseOptions) -> int:
    if options.year is not None:
        if not re.fullmatch(r"\d{4}", str(options.year)) or not full_year(str(options.year)):
            raise InputError(f"year must be like 2013 or 2556, got {options.year!r}.")
        return full_year(str(options.year))
    years = years_in(table.sheet) or years_in(table.title)
    if len(years) == 1 and not w.mentions(f"{table.sheet} {table.title}", w.FISCAL):
        return years.pop()
    raise InputError(
        f"{table.origin} does not give one calendar year for its periods. Give "
        f"{option('year', 2013)}, or name the year column too, as in "
        f"{option('time', ['YEAR', 'MONTH'])}."
    )
