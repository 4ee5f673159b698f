"""Checking a reading against the totals that the file itself states."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import listing, warn
from ...tables import words as w
from ...tables.cells import is_numeric, loose_counts
from ...tables.stamps import years_in
from ...tables.table import Table
from ...times.across import BESIDE
from .columns import names_the_total, why_not
from .wide import Across

_MOST_TRIED = 100  # columns that might be totals


class Stated(NamedTuple):
    """Rows that were set aside, though they hold numbers."""

    cells: pd.DataFrame
    amounts: np.ndarray
    labelled: np.ndarray  # as totals; the others only lack a time


def check_total_columns(
    table: Table, columns: list[str], counts: np.ndarray, across: Across, strict: bool
) -> None:
    """Find the columns that add up others, and warn of numbers that nothing accounts for.

    `counts` has a column for each of `columns`. Unless `strict`, a total need not agree.
    """
    account, position = table.account, {name: i for i, name in enumerate(table.names)}
    places = np.array([position[name] for name in columns])
    order = np.argsort(places)
    places, years = (
        places[order],
        [getattr(across.periods.get(columns[i]), "year", 0) for i in order],
    )
    running = np.pad(np.nancumsum(counts[:, order], axis=1), ((0, 0), (1, 0)))
    spare = [n for n in table.names if n not in account.used and n not in across.beside]
    spare = [name for name in spare if is_numeric(table.cells[name])][:_MOST_TRIED]
    cuts = {0, len(places), *np.searchsorted(places, [position[name] for name in spare])}
    cuts |= set(np.flatnonzero(np.diff(years))[:_MOST_TRIED] + 1)
    # A total of classes that were not all chosen cannot agree.
    strict &= all(map(w.not_a_count, across.beside.values())) and not (counts % 1 > 0).any()
    strays = []
    for name in spare:
        stated, at = (
            loose_counts(table.cells[[name]])[:, 0],
            np.searchsorted(places, position[name]),
        )
        spans = {(0, len(places)), *((min(at, cut), max(at, cut)) for cut in cuts if cut != at)}
        for year in years_in(name).intersection(years):
            spans.add((years.index(year), len(years) - years[::-1].index(year)))
        is_total = names_the_total(name) and years_in(name) <= {*years, *years_in(table.title)}
        spans = {(a, b) for a, b in spans if is_total or b - a > 1}
        misfits = [(running[:, b] - running[:, a] != stated) & (stated > 0) for a, b in spans]
        wrong = min(misfits, key=np.sum, default=stated >= 0)
        if stated.any() and not wrong.any():
            account.unused[name] = "a total of columns that are read"
            account.checks.append(f"the columns add up to {name!r}")
        elif is_total:
            account.unused[name] = "a total, which differs from their sum"
            if strict and wrong.any():
                rest = (stated - running[:, -1])[:, None] == loose_counts(table.cells[spare])
                holders = listing(repr(spare[i]) for i in np.flatnonzero(rest.all(axis=0)))
                warn(
                    f"{table.origin}: the {'periods' if across.periods else 'regions'} do not add "
                    f"up to {name!r} on line {listing(table.cells.index[wrong], 5)}. Cases that "
                    f"are in {holders or 'none of them'} are left out."
                )
        elif across.periods and stated.any() and not (why_not(table, name) or w.is_total(name)):
            beside = 0 < at < len(places) or account.unused.get(name) == BESIDE
            strays += [name] if beside else []
    account.unused |= dict.fromkeys(strays, BESIDE)
    if strays:
        warn(
            f"{table.origin}: left out the numbers in {listing(strays, 6)}, {BESIDE}. If they are "
            "cases, name each column like the other periods."
        )


def check_total_rows(
    table: Table, amounts: np.ndarray, stated: Stated, keys: list[str], strict: bool
) -> None:
    """Warn of a row that was set aside, and is not the sum of rows that were read.

    `amounts` is what each row of `table` adds to the reading, and `keys` its time and region.
    """
    if not stated.amounts.any():
        return
    lines, labelled = stated.cells.index, stated.labelled
    running = np.r_[0, np.cumsum(amounts)]
    at = np.searchsorted(table.cells.index, lines)
    above, below = running[at] - stated.amounts, running[at] + stated.amounts
    # A total adds up the rows next to it. One without a label must reach back to another such row.
    ends = running[[0, -1, *at]]
    fits = np.where(
        labelled, np.isin(above, running) | np.isin(below, running), np.isin(above, ends)
    )
    fits &= labelled | (at - np.searchsorted(running, above, "right") > 0) | (len(amounts) == 1)
    fits |= (stated.amounts == running[-1]) | (stated.amounts == 0)
    texts = [name for name in table.names if name in keys or not is_numeric(table.cells[name])]
    for labels in (keys, texts):
        if labels and not fits.all():
            fits |= _sums_of_like_rows(table.cells[labels], amounts, stated) == stated.amounts
    if (fits & (stated.amounts > 0)).any():
        agreeing = lines[fits & (stated.amounts > 0)]
        table.account.checks.append(f"the rows add up to the total on line {listing(agreeing, 5)}")
    if (lost := ~fits & ~labelled).any():
        warn(
            f"{table.origin}: left out {stated.amounts[lost].sum():,.0f} cases that have no time, "
            f"on line {listing(lines[lost], 5)}."
        )
    if strict and (wrong := ~fits & labelled).any():
        warn(
            f"{table.origin}: the rows that are read do not add up to the total on line "
            f"{listing(lines[wrong], 5)} (the first is {stated.amounts[wrong][0]:,.0f}). Some "
            "cases may be in no row, or in two."
        )


def _sums_of_like_rows(cells: pd.DataFrame, amounts: np.ndarray, stated: Stated) -> np.ndarray:
    """For each stated row, the sum of the rows that have the labels which it gives."""
    labels = stated.cells[list(cells)]
    given = pd.DataFrame(
        {n: x.isin([t for t in x.unique() if t and not w.is_total(t)]) for n, x in labels.items()}
    )
    sums = np.full(len(labels), np.nan)
    patterns, pattern = np.unique(given.to_numpy(bool), axis=0, return_inverse=True)
    pattern = pattern.ravel()  # NumPy 2.0.0 gives it a second axis
    for number, mask in enumerate(patterns[:_MOST_TRIED]):
        if names := list(cells.columns[mask]):
            both = pd.concat([cells[names], labels[names][pattern == number]])
            group = both.groupby(names, sort=False).ngroup().to_numpy()
            totals = np.bincount(group[: len(cells)], amounts, minlength=group.max() + 1)
            sums[pattern == number] = totals[group[len(cells) :]]
    return sums
