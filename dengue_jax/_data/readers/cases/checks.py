"""Finding cases that are counted twice, and years that look wrong."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables.advice import option
from ...tables.cells import is_numeric
from ...tables.table import Table
from ...times.periods import reporting_year

# With fewer cases or periods than these, equal numbers are too often chance.
_ENOUGH_CASES = 20
_ENOUGH_PERIODS = 3


def without_headings(records: pd.DataFrame) -> pd.DataFrame:
    """Leave out rows that head an indented list, as they add up the rows in it."""
    if not records["indented"].any():
        return records
    rows = records.drop_duplicates(["origin", "line"])
    heads = rows[~rows["indented"] & rows["indented"].shift(-1, fill_value=False)]
    _report_subtotals(list(heads["region"].unique()))
    return records[records["indented"] | ~records["region"].isin(heads["region"])]


def without_subtotals(records: pd.DataFrame) -> pd.DataFrame:
    """Leave out regions that, in every period, equal the sum of their neighbours in the file."""
    if records["region"].nunique() < 3:
        return records
    table = records.pivot(index="region", columns="start", values="cases")
    table = table.loc[records["region"].unique()].fillna(0)
    dropped: list[str] = []
    while found := _subtotals(table.to_numpy()):  # again, for the totals of totals
        dropped += list(table.index[found])
        table = table.drop(table.index[found])
    _report_subtotals(dropped)
    largest = table.sum(axis=1).idxmax()
    own = table.loc[largest]
    excess = (table.sum() - 2 * own).abs().sum()
    if len(table) > 2 and (own > 0).sum() >= _ENOUGH_PERIODS and excess < 0.02 * own.sum():
        warn(
            f"{largest!r} is within 2% of the sum of all other regions, so it may be their total. "
            f"If so, keep the others with {option('where', {'region': 'NAME'})}."
        )
    return records[~records["region"].isin(dropped)]


def _subtotals(counts: np.ndarray) -> list[int]:
    running = np.vstack([np.zeros(counts.shape[1]), counts.cumsum(axis=0)])
    totals, reached = counts.sum(axis=1), running.sum(axis=1)
    found = []
    telling = (totals >= _ENOUGH_CASES) & ((counts > 0).sum(axis=1) >= _ENOUGH_PERIODS)
    for row in np.flatnonzero(telling):
        last = min(np.searchsorted(reached, reached[row + 1] + totals[row]), len(counts))
        first = np.searchsorted(reached, reached[row] - totals[row])
        # The rows below it, those above it, or all the others.
        for begin, stop, own in ((row + 1, last, 0), (first, row, 0), (0, len(counts), 1)):
            if np.array_equal(running[stop] - running[begin], (1 + own) * counts[row]) and (
                # One member, or several in fixed proportion, can match by a single coincidence.
                np.linalg.matrix_rank(counts[begin:stop]) > 1
            ):
                found.append(int(row))
                break
    return found


def _report_subtotals(names: list[str]) -> None:
    if names:
        warn(f"Left out as subtotals of other regions: {listing(names, 5)}.")


def without_repeats(
    records: pd.DataFrame, repeats: str | None, tables: list[Table]
) -> pd.DataFrame:
    """One record for each region and period, and no period inside another."""
    key = ["region", "start", "end"]
    if repeats == "sum":
        total = records.groupby(key)["cases"].transform("sum", skipna=False)
        records = records.assign(cases=total)
    if repeats:
        records = records.drop_duplicates(key, keep="last")
    ordered = records.sort_values(key, kind="stable")
    previous = ordered.groupby("region")["end"].shift()
    clash = (ordered["start"] <= previous).to_numpy()
    if clash.any():
        at = int(clash.argmax())
        raise _clash_error(ordered.iloc[at - 1], ordered.iloc[at], tables)
    return records


def _clash_error(first: pd.Series, second: pd.Series, tables: list[Table]) -> InputError:
    spans = [f"{row['start']:%Y-%m-%d} to {row['end']:%Y-%m-%d}" for row in (first, second)]
    repeated = spans[0] == spans[1]
    fault = f"the period {spans[0]} is repeated" if repeated else f"{' overlaps '.join(spans)}"
    if first["origin"] != second["origin"]:
        return InputError(
            f"{first['origin']} and {second['origin']}: {fault}. Choose one with "
            f"{option('sheet', 'NAME')} or, if each is a region, give {option('region', 'sheets')}."
        )
    cells = next(table.cells for table in tables if table.origin == first["origin"])
    rows = cells.loc[[first["line"], second["line"]]]
    differ = [n for n in cells if rows[n].nunique() > 1 and not is_numeric(cells[n])]
    keep = option("where", {differ[0]: rows[differ[0]].iloc[0]} if differ else {"COLUMN": "VALUE"})
    advice = f"The rows differ in {listing(differ)}. " if differ else ""
    advice += f"Keep one series with {keep}"
    if repeated:
        advice += (
            f", name the regions with {option('region', differ[0] if differ else 'COLUMN')}, or "
            f"combine the rows with {option('repeats', 'sum')} or {option('repeats', 'last')}"
        )
    return InputError(
        f"{first['origin']}, lines {first['line']} and {second['line']}: {fault} "
        f"for the region {first['region']!r}. {advice}."
    )


def warn_of_odd_years(cases: pd.DataFrame) -> None:
    """Warn of a year that is a copy of another, and of a year with nothing but zeros."""
    copies: dict[tuple[int, int], list[str]] = defaultdict(list)
    seen: dict[tuple[str, bytes], int] = {}
    empty = []
    counts = cases["cases"].to_numpy()
    days = ((cases["end"] - cases["start"]).dt.days.to_numpy() + 1) * ~np.isnan(counts)
    for (region, year), rows in cases.groupby(["region", reporting_year(cases)]).indices.items():
        values = counts[rows[:52]]  # a copy may lack its original's week 53
        if days[rows].sum() >= 300 and len(rows) > 1 and np.nansum(counts[rows]) == 0:
            empty.append(f"{region} {year}")
        elif np.nansum(values) >= _ENOUGH_CASES and (values > 0).sum() >= _ENOUGH_PERIODS:
            original = seen.setdefault((region, values.tobytes()), year)
            if original != year:
                copies[year, original].append(region)
    for (year, original), regions in copies.items():
        warn(
            f"The counts for {year} repeat those for {original} in {len(regions)} "
            f"region{'s' * (len(regions) > 1)}: {listing(regions, 5)}. One year may be a copy."
        )
    if empty:
        warn(f"These years are all zero, and may be missing: {listing(empty, 10)}.")
