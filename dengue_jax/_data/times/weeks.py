"""From week numbers to dates. Week 1 holds 4 January; weeks begin on Sunday (MMWR) or Monday."""

import numpy as np
import pandas as pd
from epiweeks import Week, Year

from ..._errors import InputError, warn
from ..tables import words as w
from ..tables.advice import option

_SYSTEMS = {"sunday": "cdc", "iso": "iso"}


def week_starts(records: pd.DataFrame, weeks: str | None) -> np.ndarray:
    """The first day of each record's week; NaT for an empty week 53 in a year that has none."""
    weeks = weeks or _system(records)
    surplus = records["week"] > records["year"].map(_lengths(records, weeks))
    if (wrong := surplus & (records["cases"] > 0)).any():
        row = records[wrong].iloc[0]
        raise InputError(
            f"{row['origin']}, line {row['line']}: {row['year']} has no week 53 when weeks="
            f"{weeks!r}. Choose {option('weeks', 'sunday')} or {option('weeks', 'iso')}; if "
            "neither fits, give the file a column of start dates."
        )
    first = {y: Week(int(y), 1, _SYSTEMS[weeks]).startdate() for y in records["year"].unique()}
    starts = np.array(records["year"].map(first), dtype="datetime64[D]")
    starts += (7 * (records["week"].to_numpy() - 1)).astype("timedelta64[D]")
    return np.where(surplus, np.datetime64("NaT", "D"), starts)


def _lengths(records: pd.DataFrame, weeks: str) -> dict[int, int]:
    return {y: Year(int(y), _SYSTEMS[weeks]).totalweeks() for y in records["year"].unique()}


def _system(records: pd.DataFrame) -> str:
    """The system that the file's names, or else its 53-week years, point to."""
    names = " ".join(records["time_name"].unique())
    if "iso" in w.fold(names):
        return "iso"
    last = records[(records["week"] < 53) | (records["cases"] > 0)].groupby("year")["week"].max()
    known = {year: n for year, n in last.items() if n == 53 or (n == 52 and year + 1 in last)}
    faults = {}
    for weeks in _SYSTEMS:
        lengths = _lengths(records, weeks)
        # A week 53 rules a system out; the lack of one only counts against it.
        faults[weeks] = tuple(
            sum(n == seen and lengths[year] != n for year, n in known.items()) for seen in (53, 52)
        )
    if faults["sunday"] != faults["iso"]:
        return min(faults, key=faults.__getitem__)
    if not w.mentions(" ".join([names, *records["title"].unique()]), w.EPIDEMIOLOGICAL):
        warn(
            f"{records['origin'].iloc[0]} does not say which day its weeks begin on; they are read "
            f"as epidemiological weeks. Confirm with {option('weeks', 'sunday')}, or give "
            f"{option('weeks', 'iso')} for weeks from Monday."
        )
    return "sunday"
