"""From week numbers to dates. Week 1 holds 4 January; weeks begin on Sunday (MMWR) or Monday."""

import datetime

import numpy as np
import pandas as pd
from epiweeks import Week, Year

from ..._errors import InputError, listing, warn
from ..tables import words as w
from ..tables.advice import option

_SYSTEMS = {"sunday": "cdc", "iso": "iso"}
_IN_ORDER = 0.75  # the share of a file's rows that follow on by one week, for their order to count


def week_starts(
    records: pd.DataFrame, weeks: str | None, merges: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each record's week, and which are a week 53 that their year lacks.

    Such a week starts at NaT if it is empty. Otherwise it `merges` with week 52, or is left out.
    """
    records, shown = _with_week_years(records, weeks)
    system = weeks or shown or _system(records)
    surplus = records["week"] > records["year"].map(_lengths(records, system))
    if (spare := surplus & (records["cases"] > 0)).any():
        _report_week_53(records, spare, system, chosen=weeks is not None, merges=merges)
        spare &= merges
    first = {y: Week(int(y), 1, _SYSTEMS[system]).startdate() for y in records["year"].unique()}
    starts = np.array(records["year"].map(first), dtype="datetime64[D]")
    starts += (7 * (records["week"] - surplus - 1).to_numpy()).astype("timedelta64[D]")
    return np.where(surplus & ~spare, np.datetime64("NaT", "D"), starts), spare.to_numpy()


def _report_week_53(
    records: pd.DataFrame, spare: pd.Series, system: str, chosen: bool, merges: bool
) -> None:
    row, years = records[spare].iloc[0], sorted(records["year"][spare].unique())
    place = f"{row['origin']}, line {row['line']}"
    other = next(name for name in _SYSTEMS if name != system)
    long_years = records[(records["week"] == 53) & (records["cases"] > 0)]
    if chosen and set(_lengths(long_years, other).values()) == {53}:
        raise InputError(
            f"{place}: {row['year']} has no week 53 when weeks={system!r}. The file's weeks fit "
            f"{option('weeks', other)}."
        )
    if chosen and (records["week"] == 53).all():
        raise InputError(
            f"{place}: {row['year']} has no week 53 when weeks={system!r}. Give the file a column "
            "of start dates."
        )
    warn(
        f"{place}: neither ISO nor epidemiological weeks fit the file's years with a week 53. "
        f"Weeks are read as {system!r}, and week 53 of {listing(years, 6)} is "
        f"{'counted with week 52' if merges else 'left out'}. For exact dates, give the file a "
        "column of start dates."
    )


def _with_week_years(records: pd.DataFrame, weeks: str | None) -> tuple[pd.DataFrame, str | None]:
    """Mend a week that stands beside the calendar year of one of its days.

    1 January 2005 is in ISO week 53 of 2004, and a file may write "2005, 53" just before "2005, 1".
    Also gives the system of weeks, if only one explains such rows.
    """
    ordered = records[["region", "year", "week"]].reset_index(drop=True)
    ordered = ordered.iloc[np.argsort(pd.factorize(ordered["region"])[0], kind="stable")]
    fresh = (ordered != ordered.shift()).any(axis=1)
    steps = ordered[fresh]
    moves = steps.groupby("region")["week"].diff().dropna()
    way = -1 if (moves == -1).sum() > (moves == 1).sum() else 1
    wraps = way * moves <= -50
    if not wraps.any() or ((moves == way) | wraps).mean() < _IN_ORDER:
        return records, None
    before, after = (steps.groupby("region").shift(k) for k in (way, -way))
    year, week = steps["year"], steps["week"]
    follows = (before["year"] == year - 1) & (before["week"] == week - 1)
    opens = (before["year"] != year) & (after["year"] == year) & (after["week"] == 1)
    late = (week >= 52) & (opens | (follows & after["year"].isna()))
    early = (week == 1) & (before["year"] == year) & (before["week"] >= 52)
    early &= after["year"].isna() | ((after["year"] == year + 1) & (after["week"] == 2))
    shifts = {}
    for system in [weeks] if weeks else _SYSTEMS:
        shifts[system] = np.zeros(len(steps), int)
        for at in np.flatnonzero(late | early):
            y, by = int(year.iloc[at]), -1 if late.iloc[at] else 1
            day = datetime.date(y, 1, 1) if by < 0 else datetime.date(y, 12, 31)
            fits = Week.fromdate(day, _SYSTEMS[system]).weektuple() == (y + by, week.iloc[at])
            shifts[system][at] = by * fits
    mended = {system: np.count_nonzero(shift) for system, shift in shifts.items()}
    best = max(mended, key=mended.__getitem__)
    shift = pd.Series(shifts[best][fresh.cumsum() - 1], ordered.index).sort_index().to_numpy()
    records = records.assign(year=records["year"] + shift)
    return records, best if mended[best] > min(mended.values()) else None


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
    if faults["sunday"] != faults["iso"] or faults["iso"][0]:  # a misfit has its own warning
        return min(faults, key=faults.__getitem__)
    if not w.mentions(" ".join([names, *records["title"].unique()]), w.EPIDEMIOLOGICAL):
        warn(
            f"{records['origin'].iloc[0]} does not say which day its weeks begin on; they are read "
            f"as epidemiological weeks. Confirm with {option('weeks', 'sunday')}, or give "
            f"{option('weeks', 'iso')} for weeks from Monday."
        )
    return "sunday"
