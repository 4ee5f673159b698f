"""Rows of one region and period: whether they may be merged, and merging them."""

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import option
from ...tables.cells import is_numeric
from .columns import AS_ROWS, could_be_ages
from .layout import Part
from .strata import (
    MOST_STRATA,
    Kind,
    advice_on,
    dengue_among,
    differences,
    filter_on,
    is_barred,
    is_doubtful,
)
from .subtotals import ENOUGH_CASES, ENOUGH_PERIODS

_KEY = ["region", "start", "end", "spare"]


def without_repeats(records: pd.DataFrame, parts: list[Part]) -> pd.DataFrame:
    """One record for each region and period, and no period inside another."""
    options = parts[0].options
    by_rows = options.counts_rows(parts[0].table)
    repeats = "sum" if by_rows else options.repeats
    group = records.groupby(_KEY, sort=False).ngroup()
    repeated = group.duplicated(keep=False)
    if repeated.any() and not by_rows:
        rows = records[repeated].assign(group=group)
        _check_sheets(rows, parts)
        by_origin = dict(list(rows.groupby("origin", sort=False)))
        for part in parts:
            own = by_origin.get(part.table.origin, rows[:0])
            if len(own := own[own["group"].duplicated(keep=False)]):
                _check_columns(part, own)
    if repeated.any():
        if repeats == "sum":
            sums = np.bincount(group, records["cases"])  # missing if any part is
            records = records.assign(cases=sums[group])
        kept = ~group.duplicated(keep="last")
        if repeats == "last":
            _note_superseded(records, kept, parts)
        records = records[kept]
    _refuse_overlaps(records[~records["spare"]], parts)
    return records


def _note_superseded(records: pd.DataFrame, kept: pd.Series, parts: list[Part]) -> None:
    survives = kept.groupby([records["origin"], records["line"]]).any()
    accounts = {part.table.origin: part.table.account for part in parts}
    for origin, line in survives.index[~survives]:
        accounts[origin].lines.setdefault("repeated by a later row", []).append(line)


def _span(row: pd.Series) -> str:
    return f"{row['start']:%Y-%m-%d} to {row['end']:%Y-%m-%d}"


def _check_sheets(rows: pd.DataFrame, parts: list[Part]) -> None:
    firsts = rows.drop_duplicates(["group", "origin"])
    shared = firsts[firsts["group"].duplicated(keep=False)]
    if shared.empty:
        return
    origins, options = set(shared["origin"]), parts[0].options
    tables = [part.table for part in parts if part.table.origin in origins]
    names = [table.heading[-1] if table.heading else table.sheet for table in tables]
    diseases = any(w.mentions(name, w.OTHER_DISEASE) for name in names)
    if options.repeats == "last" and not diseases:
        return
    if options.repeats and (options.sheet is not None or not diseases):
        if options.sheet is None and dengue_among(names) != names:
            warn(
                f"Added up {listing(origins, 5)}. If each is a region, give "
                f"{option('region', 'sheets')}."
            )
        return
    first, second = (
        row for _, row in shared[shared["group"] == shared["group"].iloc[0]][:2].iterrows()
    )
    fault = f"{first['origin']} and {second['origin']}: the period {_span(first)} is repeated."
    each = f"If each is a region, give {option('region', 'sheets')}."
    if any(table.heading for table in tables):
        each = "" if diseases or parts[0].regions else f" {each}"
        raise InputError(f"{fault}{each} Put each table's year above it, or keep one in the file.")
    choose = f"Choose one, as in {option('sheet', (dengue_among(names) or names)[0])}."
    raise InputError(
        f"{fault} {choose}" if diseases or parts[0].regions else f"{fault} {each} {choose}"
    )


def _check_columns(part: Part, rows: pd.DataFrame) -> None:
    """Refuse, or warn of, what the user's `repeats` would do to these repeated rows of a table."""
    table, repeats = part.table, part.options.repeats
    kinds = differences(part, rows.drop_duplicates("line").set_index("line")["group"])
    barred = [name for name, kind in kinds.items() if is_barred(part, name, kind)]
    doubt = not barred and len(part.counts) == 1 and part.options.cases is None
    doubt = doubt and could_be_ages(table, part.counts[0])
    people = f" {part.counts[0]!r} could be an age. {AS_ROWS}" if doubt else ""
    if repeats and not barred:
        merged = [name for name, kind in kinds.items() if kind is not Kind.FIGURE]
        for name in merged:
            table.account.unused[name] = (
                "added up over" if repeats == "sum" else "only the last kept"
            )
        unsure = [name for name in merged if is_doubtful(part, name, kinds[name])]
        differ = f"rows that differ in {listing(merged) or 'nothing else'}."
        if repeats == "last":  # a later date of reporting is what a correction looks like
            if any(not (table.unit(name) or is_numeric(table.cells[name])) for name in merged):
                warn(f"{table.origin}: kept only the last of {differ}")
            return
        _refuse_hidden_totals(part, rows, merged)
        if unsure:
            differ += (
                f" If {listing(unsure)} tells diseases or places apart, give where (--where) or "
                "region (--region)."
            )
        if unsure or doubt:
            warn(f"{table.origin}: added up {differ}{people}")
        return
    pair = rows[rows["group"] == rows["group"].iloc[0]]
    first = pair.iloc[0]
    fault = (
        f"{table.origin}, lines {first['line']} and {pair['line'].iloc[1]}: the period "
        f"{_span(first)} is repeated for the region {first['region']!r}."
    )
    fault += f" Repeated rows differ in {listing(kinds)}." if kinds else ""
    if repeats:
        what = listing(dict.fromkeys(kinds[name].value for name in barred))
        fault += f" repeats does not merge {what} unasked."
    advice = advice_on(part, kinds, barred)
    raise InputError(f"{fault} {advice}{people}" if kinds else f"{fault}{people} {advice}")


def _refuse_hidden_totals(part: Part, rows: pd.DataFrame, merged: list[str]) -> None:
    """A group such as "Ambos" may be the total of the others, under a name that we do not know."""
    for name in merged:
        value, names = pd.factorize(part.table.cells[name].loc[rows["line"]].to_numpy(object))
        if not 2 < len(names) <= MOST_STRATA:
            continue
        counts = rows["cases"].fillna(0).to_numpy()
        group = pd.factorize(rows["group"])[0]
        largest = int(np.bincount(value, counts).argmax())
        own, every = np.bincount(group, counts * (value == largest)), np.bincount(group, counts)
        telling = own.sum() >= ENOUGH_CASES and (own > 0).sum() >= ENOUGH_PERIODS - 1
        if telling and np.array_equal(2 * own, every):
            raise InputError(
                f"{part.table.origin}: {names[largest]!r} in {name!r} equals the sum of the other "
                f"rows, so adding all would count each case twice. Keep it alone with "
                f"{filter_on(part, name, [names[largest]])}."
            )


def _refuse_overlaps(records: pd.DataFrame, parts: list[Part]) -> None:
    ordered = records[[*_KEY, "origin", "line"]].sort_values(_KEY, kind="stable")
    clash = (ordered["start"] <= ordered.groupby("region")["end"].shift()).to_numpy()
    if not clash.any():
        return
    first, second = (ordered.iloc[int(clash.argmax()) + k] for k in (-1, 0))
    fault = f"{_span(first)} overlaps {_span(second)}"
    if first["origin"] != second["origin"]:
        raise InputError(
            f"{first['origin']} and {second['origin']}: {fault}. Choose one with sheet (--sheet) "
            f"or, if each is a region, give {option('region', 'sheets')}."
        )
    part = next(part for part in parts if part.table.origin == first["origin"])
    shorter = min(first, second, key=lambda row: row["end"] - row["start"])
    cells = part.table.cells
    differ = [
        name
        for name in cells
        if name not in part.table.account.used
        if not is_numeric(cells[name]) or set(cells[name]) == {"0", "1"}
        if cells.at[first["line"], name] != cells.at[second["line"], name]
    ]
    advice = "Delete one of them."
    if differ:
        keep = filter_on(part, differ[0], [cells.at[shorter["line"], differ[0]]])
        advice = f"The rows differ in {listing(differ)}. Keep one series, as in {keep}."
    raise InputError(
        f"{first['origin']}, lines {first['line']} and {second['line']}: {fault} "
        f"for the region {first['region']!r}. {advice}"
    )
