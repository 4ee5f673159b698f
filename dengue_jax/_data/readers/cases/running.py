"""Running totals: telling them from counts, and taking their differences."""

import numpy as np
import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables.advice import option
from ...times.periods import middle, reporting_year

# Rises without a fall. The start of an outbreak has some; a few more, and it is worth a word.
_SUSPECT_RISES = 5
_TELLING_RISES = 8  # with a drop at the new year, or kept up for most of a year
_MOST_OF_A_YEAR = 270  # days
_CERTAIN_RISES = 20  # in one series
_CORRECTIONS = 0.1  # the share of a running total's moves that may be falls
_CORRECTED = 0.02  # the share of its rise that they may take back
_MOST_FALLS = 0.3  # of the moves; counts fall about as often as they rise
_RESTART = 0.5  # a total that drops below this share of itself has begun again, or is a slip
_ONE_PERIOD = 2  # times the largest later count; a first total above it holds earlier periods too
_DAY = pd.Timedelta(days=1)


def _steps(cases: pd.DataFrame) -> pd.DataFrame:
    """The known counts, each with the one `before` it in its region."""
    rows = cases.dropna(subset="cases").assign(year=reporting_year)
    previous = rows.groupby("region")[["cases", "year", "end"]].shift()
    return rows.assign(
        before=previous["cases"],
        last_end=previous["end"],
        same_year=previous["year"] == rows["year"],
        step=rows["cases"] - previous["cases"],
    )


def check_not_running(cases: pd.DataFrame, origin: str, named: bool) -> None:
    """Ask about counts that only ever rise within a year. A column may be `named` as doing so."""
    rows = _steps(cases)
    within = rows[rows["same_year"]]
    step = within["step"]
    series = within.assign(rise=step > 0, fall=step < 0).groupby(["region", "year"])
    each = series.agg(
        rises=("rise", "sum"),
        falls=("fall", "sum"),
        sizes=("step", "nunique"),
        latest=("step", "last"),
        most=("step", "max"),
        first=("last_end", "min"),
        last=("end", "max"),
    )
    each = each[each["sizes"] > 1]  # even steps are no sign: cases do not come so
    long = ((each["last"] - each["first"]).dt.days >= _MOST_OF_A_YEAR) & (
        each["rises"] >= _TELLING_RISES
    )
    certain = long | (each["rises"] >= _CERTAIN_RISES)
    rises, falls = each["rises"].sum(), (step < 0).sum()
    # A total that starts again each season falls once a year, and almost all the way.
    restarts = (within["cases"] < _RESTART * within["before"]) & (falls <= _CORRECTIONS * rises)
    taken_back = -step[(step < 0) & ~(restarts & (each["rises"].max() >= _CERTAIN_RISES))].sum()
    rising = falls <= _CORRECTIONS * rises and taken_back <= _CORRECTED * step[step > 0].sum()
    drops = (rows["step"][~rows["same_year"]] < 0).any() and (each["rises"] > 1).sum() > 1
    advice = (
        f"If they are, give {option('cumulative', True)} to take differences; if not, "
        f"{option('cumulative', False)}."
    )
    fault = f"The counts in {origin} only ever rise within a year, so they may be running totals."
    if named and falls <= _MOST_FALLS * (step != 0).sum():
        raise InputError(f"The counts in {origin} are named as running totals. {advice}")
    # Counts that rise to the end of a file are mostly still gathering pace.
    level = falls == 0 and rises > _SUSPECT_RISES and (2 * each["latest"] < each["most"]).all()
    level &= each["rises"].max() >= _SUSPECT_RISES
    if rising and (certain.any() or level or (drops and rises >= _TELLING_RISES)):
        raise InputError(f"{fault} {advice}")
    if rising and rises >= _SUSPECT_RISES and each["rises"].max() >= _SUSPECT_RISES - 1:
        warn(f"{fault} {advice}")
    elif len(odd := each[(each["falls"] == 0) & (each["rises"] >= _CERTAIN_RISES)]):
        years = listing((f"{region} {year}" for region, year in odd.index), 5)
        warn(f"The counts only ever rise in {years}, which may be running totals among counts.")


def differences(cases: pd.DataFrame, origin: str) -> pd.DataFrame:
    """The new cases of each period. One that follows a gap is stretched back over it."""
    rows = _steps(cases)
    moves = rows["step"][rows["same_year"] & (rows["step"] != 0)]
    if (moves < 0).sum() > max(_MOST_FALLS * len(moves), 1):
        raise InputError(
            f"The counts in {origin} fall {(moves < 0).sum():,} times within a year, so they are "
            f"not running totals. Name another column, or give {option('cumulative', False)}."
        )
    following = rows.groupby("region")["cases"].shift(-1)
    dips = (
        rows["same_year"]
        & (rows["cases"] < _RESTART * rows["before"])
        & (following >= rows["before"])
    )
    _report(rows[dips], "The running total dips and recovers, and is read as missing")
    rows = _steps(rows[~dips][list(cases)])

    turns = rows["step"][~rows["same_year"] & (rows["before"] > 0)]
    yearly = 2 * (turns < 0).sum() >= len(turns) or (
        (rows["step"][rows["same_year"]] >= 0).all() and (turns < 0).any()
    )
    collapses = rows["cases"] < _RESTART * rows["before"]
    _report(rows[collapses & rows["same_year"]], "The running total is taken to start again")
    starts = rows["before"].isna() | collapses | (~rows["same_year"] & yearly)
    run = starts.cumsum()
    # A fall corrects earlier reports, so it comes off the latest of them, and the last total holds.
    totals = rows["cases"][::-1].groupby(run[::-1]).cummin()[::-1]
    _report(
        rows[~starts & (rows["step"] < 0)],
        "The running total falls, which is taken off the periods before",
    )
    new = totals - totals.shift().mask(starts, 0)

    length = (rows["end"] - rows["start"] + _DAY).dt.days
    after_gap = rows["start"] > rows["last_end"] + _DAY
    opens = starts & (new > 0) & (middle(rows).dt.day_of_year > length + 1)
    opens &= rows["before"].isna() | after_gap
    backlog = opens & (new > _ONE_PERIOD * new.mask(starts).groupby(run).transform("max"))
    _report(rows[backlog], "The first total holds earlier periods too, and is read as missing")
    _report(
        rows[opens & ~backlog], "The first total may hold earlier periods too, but is read as one"
    )
    stretched = after_gap & ~starts & (new > 0)
    _report(rows[stretched], "A total follows a gap, so its period is stretched back over the gap")

    result = cases.assign(cases=new.mask(backlog))
    result.loc[rows.index[stretched], "start"] = rows["last_end"][stretched] + _DAY
    # The step across a gap also tells what its blank periods held: nothing, or part of the next.
    known = pd.Series(np.select([stretched, after_gap & ~starts], [2, 1], 0), rows.index)
    gap = (
        known.reindex(cases.index)
        .groupby(cases["region"])
        .bfill()
        .mask(cases.index.isin(rows.index))
    )
    result.loc[gap == 1, "cases"] = 0.0
    return result[gap != 2].reset_index(drop=True)


def _report(rows: pd.DataFrame, what: str) -> None:
    if len(rows):
        places = (f"{x.region} {x.start:%Y-%m-%d} ({x.cases:,.0f})" for x in rows.itertuples())
        warn(f"{what}: {listing(places, 3)}.")
