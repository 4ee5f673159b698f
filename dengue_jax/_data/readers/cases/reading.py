"""The steps from a file to its cases, with an account of all that the file holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables import rows
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.files import PathLike
from ...tables.table import Table, read_tables
from ...times.absent import fill_absent, warn_of_padding
from ...times.columns import NoTimeError
from ...times.periods import reporting_year, warn_of_seasons, with_periods
from . import running, subtotals
from .layout import Part, to_records
from .odd_years import warn_of_odd_years
from .opendengue import is_opendengue, opendengue_options
from .options import CaseOptions
from .places import BLANK_REGION
from .repeats import without_repeats
from .strata import refuse_mixed_diseases
from .totals import check_total_rows

_MOST_UNASKED_ZEROS = 2_000_000  # rows that a line list may grow to, about 100 MB


@dataclass(frozen=True)
class Reading:
    cases: pd.DataFrame
    tables: list[Table]  # whole, each with its account
    skipped: dict[str, str]  # sheets and tables that are not read, and why


def read(path: PathLike, options: CaseOptions) -> Reading:
    tables, skipped = read_tables(path, options.sheet, options.encoding)
    tables = [rows.fill_down(table, options.region) for table in tables]
    origin, by_rows = tables[0].origin, options.counts_rows(tables[0])
    if by_rows and options.cumulative:
        raise InputError("A line list has no running totals. Leave out cumulative (--cumulative).")
    on_result = {
        name: wanted
        for name, wanted in options.where.items()
        if w.fold(name) in ("region", "year") and not all(table.find(name) for table in tables)
    }
    records, parts = _records(tables, options, on_result, skipped)
    places = records.drop_duplicates(["origin", "line"])[["origin", "line", "region", "indented"]]

    heads = subtotals.headings(places)
    subtotals.report(heads)
    records = records[records["indented"] | ~records["region"].isin(heads)]
    records = with_periods(records, options.day_first, options.weeks, events=by_rows)
    if records.empty:
        raise InputError(f"Every count in {origin} is missing.")
    records = without_repeats(records, parts)
    if not by_rows:
        warn_of_seasons(records)
    sums = [] if by_rows else subtotals.subtotals(records)
    subtotals.report(sums)
    left_out = places["region"].isin(sums) | (places["region"].isin(heads) & ~places["indented"])
    _check_totals(
        parts, places[left_out], strict=not options.cumulative and options.repeats != "last"
    )

    cases = _tidy(records[~records["region"].isin(sums)], bool(options.cumulative))
    if options.cumulative:
        cases = running.differences(cases, origin)
    elif options.cumulative is None and not by_rows:
        named = any(w.mentions(name, w.RUNNING) for part in parts for name in part.counts)
        running.check_not_running(cases, origin, named)
    reported = _filtered(cases, on_result)
    filled = _with_absent(cases, options, by_rows)
    cases = reported if filled is cases else _filtered(filled, on_result)
    if cases["cases"].isna().all():
        raise InputError(f"Every count in {origin} is missing.")
    if (cases["region"] == BLANK_REGION).any():
        warn(f"Some rows of {origin} have no region, and are kept as {BLANK_REGION!r}.")
    warn_of_odd_years(reported)
    return Reading(cases, tables, skipped)


def _records(
    tables: list[Table], options: CaseOptions, on_result: dict[str, object], skipped: dict[str, str]
) -> tuple[pd.DataFrame, list[Part]]:
    """The records of every table that has times in it."""
    unfiltered = {table.origin: table for table in tables}
    on_table = {name: wanted for name, wanted in options.where.items() if name not in on_result}
    chosen = rows.select(tables, on_table)
    skipped |= dict.fromkeys(
        unfiltered.keys() - {x.origin for x in chosen}, "no row passes the filters"
    )
    pieces, parts, timeless = [], [], {}
    for table in chosen:
        rows.refuse_mixed_levels(table, options.where)
        settled = opendengue_options(table, options) if is_opendengue(table) else options
        try:
            records, part = to_records(table, unfiltered[table.origin], settled)
        except NoTimeError as error:
            timeless[table.origin] = error
            continue
        refuse_mixed_diseases(part)
        for name in map(table.column, on_table):
            if name in table.account.unused:
                table.account.unused[name] = "a filter"
        pieces.append(records)
        parts.append(part)
    if not parts:
        raise next(iter(timeless.values()))
    if timeless:
        warn(f"Left out for having no dates, months or weeks: {listing(timeless, 5)}.")
        skipped |= dict.fromkeys(timeless, "no dates, months or weeks")
    _check_count_columns(parts, options, tables)
    records = pd.concat(pieces, ignore_index=True)
    # "CHIANG MAI" in one year and "Chiang Mai" in the next are one region.
    spellings: dict[str, str] = {}
    same = {n: spellings.setdefault(_spelling(n), n) for n in records["region"].unique()}
    return records.assign(region=records["region"].map(same).astype(object)), parts


def _spelling(name: str) -> str:
    """Codes such as 1-12 and 11-2 stay apart."""
    numbers = [word for word in w.words(name) if word.isdecimal()]
    return " ".join([w.fold(name) or name, *numbers])


def _check_count_columns(parts: list[Part], options: CaseOptions, tables: list[Table]) -> None:
    """A misspelt or absent column must not quietly lower a sum."""
    if not any(part.counts for part in parts):
        return
    for name in as_list(options.cases):
        if not any(table.find(name) for table in tables):
            tables[0].column(name)
    fewest, most = (pick(parts, key=lambda part: len(part.counts)) for pick in (min, max))
    if len(fewest.counts) < len(most.counts):
        raise InputError(
            f"{most.table.origin} has the columns {listing(most.counts)}, but "
            f"{fewest.table.origin} has only {listing(fewest.counts)}. List its names for the "
            "others too, in cases (--cases)."
        )


def _check_totals(parts: list[Part], subtotal_rows: pd.DataFrame, strict: bool) -> None:
    for part in parts:
        table = part.table
        own = table.cells.index.isin(subtotal_rows["line"][subtotal_rows["origin"] == table.origin])
        if part.options.region == "columns" and not part.regions:
            own[:] = False
        rest = table.without(own, "a sum of other regions")
        keys = [*part.times.units, *part.regions]
        check_total_rows(rest, part.amounts[~own], part.stated, keys, strict)


def _tidy(records: pd.DataFrame, cumulative: bool) -> pd.DataFrame:
    """The four columns in order, with any week 53 that has no dates counted in week 52."""
    keys = ["region", "start", "end"]
    cases = records[[*keys, "cases"]].astype({"region": "str"})
    if records["spare"].any():
        weeks = cases.iloc[np.argsort(records["spare"], kind="stable")].groupby(keys)["cases"]
        cases = (weeks.last() if cumulative else weeks.sum(min_count=1)).reset_index()
    return cases.sort_values(keys[:2], ignore_index=True)


def _with_absent(cases: pd.DataFrame, options: CaseOptions, by_rows: bool) -> pd.DataFrame:
    if options.absent is not None:
        filled = fill_absent(cases, options.absent, whole_years=options.absent == "zero")
        if options.absent == "zero":
            warn_of_padding(cases, filled)
        return filled
    if not by_rows:
        return cases
    length = (cases["end"] - cases["start"]).dt.days.median() + 1
    days = min(
        (cases["end"].max() - cases["start"].min()).days, 366 * reporting_year(cases).nunique()
    )
    if cases["region"].nunique() * days / length > _MOST_UNASKED_ZEROS:
        warn(
            "Periods without a case have no row, as they are many. To add them, give "
            f"{option('absent', 'zero')}."
        )
        return cases
    return fill_absent(cases, "zero", whole_years=False)


def _filtered(cases: pd.DataFrame, where: dict[str, object]) -> pd.DataFrame:
    for name, wanted in where.items():
        is_year = w.fold(name) == "year"
        texts = reporting_year(cases).astype(str) if is_year else cases["region"]
        rows.check_wanted(texts, name, wanted)
        cases = cases[rows.matches(texts, wanted, is_year)]
    return cases.reset_index(drop=True)
