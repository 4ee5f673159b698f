"""From the cells of time columns to the first and last day of each period, and to those left out.

Week 1 holds 4 January, and weeks begin on Sunday (MMWR) or on Monday (ISO 8601).
"""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from epiweeks import Week, Year

from ..._errors import InputError, listing, warn
from ..tables import words as w
from ..tables.cells import Stamp, full_year, lone_year, parse_stamp, sample_of, years_in
from ..tables.files import MAX_CELLS
from ..tables.options import ReadOptions, option
from ..tables.table import Table
from .layout import ACROSS

_SYSTEMS = {"sunday": "cdc", "iso": "iso"}
_IN_ORDER = 0.75  # the share of a file's rows that follow on by one week, for their order to count

DAY = np.timedelta64(1, "D")
_STEPS = (1, 7, 14, 28)  # days between reports, other than a month
_SHORTEST_MONTH = 25  # days between dates that stand for months, such as their last working days
_WEEK_SLACK = 3  # days by which a week is cut or stretched to meet the new year, as in San Juan
_NEW_YEAR = 9  # days on either side of it, in which such a week may be of any length
_LONGEST_PERIOD = 366
_SPACED_EVENTS = 4  # dates of single cases that fall on one weekday, or firsts, not by chance
_NOON = 12  # in UTC it is a common stand-in for a whole day
_MONTH_DAYS = 365.25 / 12


def _read_stamps(texts: pd.Series, unit: str, place: Callable[[int], str]) -> pd.DataFrame:
    """The parts of each cell's time, a column for each field of `Stamp`."""
    codes, distinct = pd.factorize(texts.to_numpy(dtype=object))
    stamps = [parse_stamp(text, unit) for text in distinct]
    if None in stamps:
        code = stamps.index(None)
        raise InputError(
            f"{place(int(np.argmax(codes == code)))}: cannot read {distinct[code][:60]!r} as a "
            "time. Write it like 2013-07-31, 2013-07 or 2013-W31, with the year in full, or name "
            f"another column with {option('time', 'COLUMN')}."
        )
    return pd.DataFrame(np.array(stamps, dtype=np.int32)[codes], columns=list(Stamp._fields))


def refuse_shifted_midnights(table: Table, names: Iterable[str]) -> None:
    """Databases export a local date as its midnight in UTC, which in the east is the day before."""
    for name in names:
        distinct = pd.Series(table.cells[name].unique()).astype(str)
        hours = distinct.str.extract(r"[T ](\d\d):[03]0(?::00(?:\.0+)?)? ?(?:Z|UTC|\+00:?00)$")[0]
        if hours.notna().all() and hours.nunique() <= 2 and hours.astype(int).min() > _NOON:
            raise InputError(
                f"{table.origin}: the times in {name}, such as {distinct[0]}, look like local "
                "midnights written in UTC, so each may stand for the next day. Write the local "
                "dates, without a time."
            )


def cell_stamps(table: Table, times: Mapping[str, str], across: list[Stamp]) -> pd.DataFrame:
    """The time of each row; or of each cell, row after row, if periods also run `across`.

    `times` gives the unit of each time column. Where a month or week is a mere number, `numbered`
    has a line for each other time column and then one for its own, and it is `bare` of a year.
    """
    rows, width = len(table.cells), len(across) or 1
    parts = []
    for name, unit in times.items():
        part = _read_stamps(table.cells[name], unit, partial(table.flat_place, [name]))
        parts.append(part.take(np.repeat(np.arange(rows), width)))
    if across:
        header = pd.DataFrame(across).astype(np.int32)
        parts.append(header.take(np.tile(np.arange(width), rows)))
    parts = [part.reset_index(drop=True) for part in parts]
    stamps = _merge(parts, lambda at: table.place(table.cells.index[at // width]))
    at = next((i for i, part in enumerate(parts) if part["number"].any()), 0)
    names = [*times, ACROSS]
    others = spelt(table, {name: unit for name, unit in times.items() if name != names[at]})
    numbered = pd.Series("\n".join([*others, names[at]]), stamps.index, dtype=object)
    return stamps.assign(numbered=numbered, bare=not parts[at]["year"].any())


def stated_year(table: Table) -> int:
    """The year of a table whose periods have none: the user's, or its title's, or else 0."""
    year = table.options.year
    if year is not None and not (re.fullmatch(r"\d{4}", str(year)) and full_year(str(year))):
        raise InputError(f"year must be like 2013 or 2556, got {year!r}.")
    if w.mentions(f"{table.sheet} {table.title}", w.FISCAL):
        return 0 if year is None else full_year(str(year))
    # A table in a stack is dated by its own heading, as the title above all may span years.
    alone = [found for line in table.heading if (found := lone_year(line))]
    own = set(alone[-1:]) or years_in(" ".join(table.heading))
    if len(own) != 1 and year is not None:
        return full_year(str(year))
    years = own or years_in(table.sheet) or years_in(table.title)
    return years.pop() if len(years) == 1 else 0


def no_year(table: Table, times: Mapping[str, str], counts: list[str]) -> InputError:
    """For a table that neither has nor states a year."""
    fault = f"{table.origin} does not give one calendar year for its periods."
    for name in table.names:
        if name not in counts and all(map(lone_year, set(sample_of(table.cells[name])))):
            advice = option("time", [name, *spelt(table, times)])
            return InputError(f"{fault} If {name!r} holds the years, give {advice}.")
    return InputError(f"{fault} Give it, as year=YYYY (--year YYYY).")


def spelt(table: Table, times: Mapping[str, str]) -> list[str]:
    """The value of the option `time` that names these columns, with these units."""
    return [name if unit == table.unit(name) else f"{unit}={name}" for name, unit in times.items()]


def _merge(parts: list[pd.DataFrame], place: Callable[[int], str]) -> pd.DataFrame:
    """One time a row, from columns that each give part of it."""
    merged = parts[0]
    for part in parts[1:]:
        clash = ((merged != part) & (merged != 0) & (part != 0)).any(axis=1)
        if clash.any():
            raise InputError(
                f"{place(int(clash.argmax()))}: the time columns disagree. "
                f"Name the ones to use with {option('time', 'COLUMN')}."
            )
        merged = merged.where(merged != 0, part)
    return merged


def settle_order(stamps: pd.DataFrame, day_first: bool | None, origin: str) -> pd.DataFrame:
    """Put day and month the right way round in dates such as 01/02/2013."""
    short = stamps[stamps["short"] == 1]
    steps = (12 * short["year"] + short["month"]).drop_duplicates().diff().abs().dropna()
    if len(steps) and 2 * (steps == 1).sum() < len(steps):
        raise InputError(
            f"{origin}: times such as 'Jan 13' are not consecutive months, so the number may be a "
            "day rather than a year. Write the year in full."
        )
    unordered = stamps["unordered"] == 1
    first, second = stamps["month"][unordered], stamps["day"][unordered]
    if day_first is None:
        day_first = bool((first > 12).sum() > (second > 12).sum())
        if (first != second).any() and max(first.max(), second.max()) <= 12:
            row = stamps[unordered][first != second].iloc[0]
            raise InputError(
                f"{origin}: dates such as {row['month']}/{row['day']}/{row['year']} could have "
                f"the day or the month first. Give {option('day_first', True)} or "
                f"{option('day_first', False)}."
            )
    if day_first:
        stamps = stamps.copy()
        stamps.loc[unordered, "month"], stamps.loc[unordered, "day"] = second, first
    return stamps


def to_dates(stamps: pd.DataFrame, place: Callable[[int], str] | None) -> np.ndarray:
    """Days as datetime64. An impossible date is an error, or NaT if there is no `place`."""
    parts = stamps[["year", "month", "day"]].reset_index(drop=True)
    dates = pd.to_datetime(parts, errors="coerce").to_numpy("datetime64[D]")
    if place and np.isnat(dates).any():
        year, month, day = parts.iloc[at := int(np.isnat(dates).argmax())]
        raise InputError(
            f"{place(at)}: year {year}, month {month}, day {day} is not a date. "
            "Write every date in full and in the same order."
        )
    return dates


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
    fits = set(_lengths(long_years, other).values()) == {53}
    if chosen and (fits or (records["week"] == 53).all()):
        advice = f"Its weeks fit {option('weeks', other)}" if fits else "Add a column of dates"
        raise InputError(f"{place}: {row['year']} has no week 53 when weeks={system!r}. {advice}.")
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
    """The system that the file's names give, unless a week 53 rules it out."""
    names, origin = " ".join(records["time_name"].unique()), records["origin"].iloc[0]
    if "iso" in w.fold(names):
        return "iso"
    named = w.mentions(" ".join([names, *records["title"].unique()]), w.EPIDEMIOLOGICAL)
    long_years = records[(records["week"] == 53) & (records["cases"] > 0)]
    misfits = {weeks: list(_lengths(long_years, weeks).values()).count(52) for weeks in _SYSTEMS}
    system = min(misfits, key=misfits.__getitem__)
    if named and system == "iso":
        warn(
            f"{origin} calls its weeks epidemiological, but its week 53 fits only ISO weeks, so "
            f"they are read from Monday. Confirm with {option('weeks', 'iso')}."
        )
    elif not (named or any(misfits.values())):  # a misfit has its own warning
        warn(
            f"{origin} does not say which day its weeks begin on; they are read as "
            f"epidemiological weeks. Confirm with {option('weeks', 'sunday')}, or give "
            f"{option('weeks', 'iso')} for weeks from Monday."
        )
    return system


def reporting_year(cases: pd.DataFrame) -> pd.Series:
    """The year of each period's middle day, which for a week is its epidemiological year."""
    return middle(cases).dt.year


def middle(cases: pd.DataFrame) -> pd.Series:
    """The middle of each period."""
    return cases["start"] + (cases["end"] - cases["start"]) / 2


def with_periods(records: pd.DataFrame, options: ReadOptions, events: bool) -> pd.DataFrame:
    """The records, with dates in `start` and `end`, and `spare` for a week 53 that cannot be.

    An empty such week is left out. The dates of `events` need not be evenly spaced.
    """
    records = settle_numbers(records)
    codes, distinct = pd.factorize(records["end"])
    ends = pd.DataFrame([parse_stamp(text, "date") or Stamp() for text in distinct]).take(codes)
    # One order serves both columns, and either may be the one that shows it.
    both = pd.concat([records[list(Stamp._fields)], ends.astype(np.int32)], ignore_index=True)
    both = settle_order(both, options.day_first, records["origin"].iloc[0])
    stamps, ends = both[: len(records)], both[len(records) :]

    start = np.empty(len(records), "datetime64[D]")
    end, spare = start.copy(), np.zeros(len(records), bool)
    dated = (stamps["day"] > 0).to_numpy()
    weekly = ~dated & (stamps["week"] > 0).to_numpy()
    calendar = ~dated & ~weekly
    if dated.any():
        rows = records[dated]
        dates = to_dates(stamps[dated], lambda at: _place(rows, at))
        if (rows["end"] != "").any():
            start[dated], end[dated] = dates, _stated_ends(rows, dates, to_dates(ends[dated], None))
        elif events and not _stand_for_periods(dates):
            start[dated], end[dated] = dates, dates
        else:
            start[dated], end[dated] = _spans(rows.assign(region="") if events else rows, dates)
    if weekly.any():
        start[weekly], spare[weekly] = week_starts(records[weekly], options.weeks)
        end[weekly] = start[weekly] + 6 * DAY
    if calendar.any():
        months = stamps[calendar]
        first = to_dates(months.assign(month=months["month"].clip(lower=1), day=1), None)
        start[calendar], end[calendar] = _months(first, np.where(months["month"] > 0, 1, 12))
    records = records.assign(start=start.astype("datetime64[us]"), end=end.astype("datetime64[us]"))
    return records.assign(spare=spare)[records["start"].notna()]


def _stand_for_periods(dates: np.ndarray) -> bool:
    """Whether the dates of single cases were rounded to their weeks or months."""
    days = pd.DatetimeIndex(np.unique(dates))
    rounded = days.is_month_start.all() or days.day_of_week.nunique() == 1
    if rounded := len(days) >= _SPACED_EVENTS and bool(rounded):
        warn("Every case is dated on the same day of its week or month, so each stands for that.")
    return rounded


def warn_of_seasons(records: pd.DataFrame) -> None:
    """Weeks 27 to 52 and then 1 to 26 under one year, which cannot be the calendar year of all."""
    rows = records[records["day"] == 0].drop_duplicates(["region", "start"])
    step = rows.groupby("region")["start"].diff().dt.days
    number = np.maximum(rows["week"], rows["month"])
    # Back to the start of the year, from its last period, with a period in order on either side.
    wraps = (number == 1) & (number.shift() >= np.where(rows["week"] > 0, 52, 12))
    wraps &= (rows["year"] == rows["year"].shift()) & (step < 0)
    wraps &= (number.shift(2) == number.shift() - 1) & (number.shift(-1) == 2)
    wraps &= rows["line"] > rows["line"].shift()
    if wraps.any():
        warn(
            f"{_place(rows, int(wraps.argmax()))}: the periods start again at 1 under the same "
            "year. If that is a season or a fiscal year, some are dated a year wrong: write the "
            "calendar year on each row."
        )


def _place(records: pd.DataFrame, at: int) -> str:
    return f"{records['origin'].iloc[at]}, line {records['line'].iloc[at]}"


def settle_numbers(records: pd.DataFrame) -> pd.DataFrame:
    """Decide whether 2013-07, a 7 beside a year, or a column headed 7, is a month or a week."""
    number = records["number"]
    if not number.any():
        return records
    if records.loc[number > 0, ["day", "week"]].any(axis=None):
        raise InputError(
            f"{_place(records, 0)} has a time of its own, and also columns headed by numbers. "
            f"Give {option('cases', 'COLUMN')}, or {option('region', 'columns')}."
        )
    context = " ".join([*records["time_name"].unique(), *records["title"].unique()])
    weekly = w.mentions(context, w.unit_words("week") | {"weekly"})
    monthly = w.mentions(context, w.unit_words("month") | {"monthly"})
    row, kinds = records.iloc[int(number.argmax())], number[number > 0].nunique()
    past_months = number.max() > 12
    if kinds > 1 and not row["bare"] and (number == (records["year"] + 1) % 100).all():
        raise InputError(
            f"{row['origin']}: {row['year']}-{row['number']:02} and the rest look like seasons "
            "that span two years. Give the file columns called start and end, with their dates."
        )
    if (records["month"][number > 0] > 0).any():
        part = "day"
    elif weekly and (past_months or not monthly):
        part = "week"
    elif not past_months and (monthly or not row["bare"]):  # 2013-07 is how months are written
        part = "month"
    else:
        *others, name = row["numbered"].split("\n")
        ways = [option("time", [*others, f"{unit}={name}"]) for unit in ("week", "month")]
        fault = f"{row['origin']} does not say what its periods, up to {number.max()}, are."
        advice = f"If weeks, give {ways[0]}" + f"; if months, {ways[1]}" * (not past_months)
        # Only a whole year of them is evidence: quarters and fortnights are numbered too.
        if number.max() < 52 and not kinds == number.max() == 12:
            raise InputError(f"{fault} {advice}. Otherwise give the file a column of dates.")
        part = "week" if past_months else "month"
        if name != ACROSS:
            warn(f"{fault} They are read as {part}s. {advice}.")
    return records.assign(**{part: records[part].mask(number > 0, number)})


def _months(dates: np.ndarray, length: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    first = dates.astype("datetime64[M]")
    following = first + np.asarray(length).astype("timedelta64[M]")
    return first.astype("datetime64[D]"), following.astype("datetime64[D]") - DAY


def _gaps(records: pd.DataFrame, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Days since the region's previous date, and until its next; NaN at either end."""
    frame = pd.DataFrame({"region": records["region"].to_numpy(), "day": dates.astype(int)})
    distinct = frame.drop_duplicates().sort_values("day")
    days = distinct.groupby("region")["day"]
    frame = frame.merge(distinct.assign(since=days.diff(), until=-days.diff(-1)), how="left")
    return frame["since"].to_numpy(), frame["until"].to_numpy()


def _spans(records: pd.DataFrame, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Periods from one date each, by the spacing of the dates."""
    since, until = _gaps(records, dates)
    gaps = until[~np.isnan(until)]
    gaps = gaps if len(gaps) else np.diff(np.unique(dates)).astype(float)
    name = records["time_name"].iloc[0]
    index = pd.DatetimeIndex(dates)
    month_ends = index.is_month_end.all()
    same_day = month_ends or index.day.nunique() == 1
    if same_day and (len(gaps) or w.mentions(name, w.unit_words("month"))):
        steps = np.diff(np.unique(dates.astype("datetime64[M]")).astype(int))
        if (step := np.gcd.reduce(steps)) in (2, 4, 6) and len(steps) > 2 and step == steps.max():
            raise InputError(
                f"{records['origin'].iloc[0]}: the dates are {step} months apart, and each may "
                "stand for one month or for all. Give the file columns called start and end."
            )
        length = 12 if step and step % 12 == 0 else 3 if step == 3 and len(gaps) > 1 else 1
        back = np.timedelta64(length - 1 if month_ends else 0, "M")
        return _months(dates.astype("datetime64[M]") - back, length)

    step = int(pd.Series(gaps).mode().min()) if len(gaps) else 0
    step = 7 if len(gaps) and not (gaps % 7).any() and gaps.min() == 7 else step
    if 28 <= step <= 31 and gaps.min() >= _SHORTEST_MONTH and (gaps % 28).any():
        return _months(dates, 1)
    if step not in _STEPS and 2 * (np.diff(np.unique(dates)) == DAY).sum() > len(np.unique(dates)):
        return dates, dates  # daily, though each region has cases on few days
    slack = _WEEK_SLACK if step == 7 else 0
    at_new_year = (index.day_of_year >= 365 - _NEW_YEAR) | (index.day_of_year < _NEW_YEAR)
    closes = w.mentions(name, w.END) and not w.mentions(name, w.START)
    gap = since if closes else until
    uneven = (gap < step - slack) & ~(at_new_year & (step == 7))
    a_month_apart = (until >= 28) & (until <= 31) & ~(since < 28)
    uneven |= a_month_apart & (index.is_month_start | index.is_month_end) & (until % 7 > 0)
    if step not in _STEPS or uneven.any():
        raise InputError(
            f"{_place(records, int(uneven.argmax()))}: the dates are not evenly daily, weekly or "
            "monthly, so the length of each period is unknown. If each date stands for that day "
            f"alone, give {option('time', [name, name])}. Otherwise keep one series with where "
            "(--where), or name a start and an end column with time (--time)."
        )
    if step == 7 and (index.day_of_week == 5).all() and not w.mentions(name, w.START | w.END):
        warn(
            f"The dates in {name!r} are Saturdays, and are read as the first day of each week. "
            "If they are the last, call the column 'week ending'; if not, 'week starting'."
        )
    reach = (np.where(gap <= step + slack, gap, step) - 1).astype(int) * DAY
    return (dates - reach, dates) if closes else (dates, dates + reach)


def _stated_ends(records: pd.DataFrame, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    days = (ends - starts) / DAY
    _, until = _gaps(records, starts)
    if 2 * np.sum(days == until) >= len(days):  # each period ends on the day that the next begins
        ends = ends - DAY
    wrong = ~((days >= 0) & (days <= _LONGEST_PERIOD))
    if wrong.any():
        ends = np.where(wrong, _spans(records, starts)[1], ends)
        places = [_place(records, int(at)) for at in np.flatnonzero(wrong)]
        warn(
            f"{listing(places, 3)}: the end date is missing or impossible, so the period's "
            "length is taken from the spacing of the start dates."
        )
    return ends


def fill_absent(cases: pd.DataFrame, absent: str, *, whole_years: bool) -> pd.DataFrame:
    """Give every region every period from the table's first to its last, or of those years.

    A year in which the table has no row at all stays out, as it may have been filtered out.
    """
    periods = cases[["start", "end"]].drop_duplicates().sort_values("start")
    if (periods["start"] <= periods["end"].shift()).any():
        if cases["region"].nunique() == 1:
            raise InputError("The periods overlap, so those that are absent cannot be told.")
        # The regions keep different calendars.
        fill_fn = partial(fill_absent, absent=absent, whole_years=whole_years)
        return pd.concat([fill_fn(x) for _, x in cases.groupby("region")], ignore_index=True)
    calendar, regions = _calendar(periods, whole_years), cases["region"].unique()
    if len(calendar) * len(regions) > MAX_CELLS:
        raise InputError(
            f"{len(regions):,} regions by {len(calendar):,} periods is over the limit of "
            f"{MAX_CELLS:,} rows. Keep fewer with where (--where), or name larger regions with "
            "region (--region)."
        )
    full = pd.DataFrame({"region": regions}).merge(calendar, how="cross")
    full = full.merge(cases, how="left", on=["region", "start", "end"], indicator="listed")
    if absent == "zero":
        full.loc[full["listed"] == "left_only", "cases"] = 0.0
    return full.drop(columns="listed").sort_values(["region", "start"], ignore_index=True)


def warn_of_padding(cases: pd.DataFrame, filled: pd.DataFrame) -> None:
    """Say where zeros are in doubt: outside the file's own span, and in years that it lacks."""
    first, last = cases["start"].min(), cases["end"].max()
    years = set(reporting_year(cases))
    if skipped := sorted(set(range(min(years), max(years))) - years):
        warn(f"No region has a row in {listing(skipped, 6)}, so that is not filled with zeros.")
    if filled["start"].min() < first or filled["end"].max() > last:
        warn(
            f"The file runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, and the rest of its years "
            "is also taken to have had no case. Drop those rows if nobody was reporting then."
        )


def _calendar(periods: pd.DataFrame, whole_years: bool) -> pd.DataFrame:
    """The periods, and more of their usual length in the gaps between them."""
    starts, after = periods["start"], periods["end"] + DAY
    length = int((after - starts).dt.days.mode().min())
    usual = pd.Timedelta(days=length)
    by_month = starts.dt.is_month_start.all() and after.dt.is_month_start.all()
    step = pd.DateOffset(months=round(length / _MONTH_DAYS)) if by_month else usual
    half, years = usual / 2, reporting_year(periods).unique()
    added = []

    def fill(start: pd.Timestamp, stop: pd.Timestamp, closed: bool) -> None:
        while start + half < stop:
            # The last one is cut or stretched to meet the period that follows it.
            end = stop if closed and start + step + half >= stop else start + step
            added.append((start, end - DAY))
            start = end

    for start, stop in zip(after[:-1], starts[1:], strict=True):
        fill(start, stop, closed=True)
    if whole_years:
        first = starts.iloc[0]
        while (first - step + half).year >= years.min():
            first -= step
        fill(first, starts.iloc[0], closed=True)
        fill(after.iloc[-1], pd.Timestamp(years.max() + 1, 1, 1), closed=False)
    if not added:
        return periods
    extra = pd.DataFrame(added, columns=["start", "end"]).astype(periods.dtypes)
    return pd.concat([periods, extra[np.isin(reporting_year(extra), years)]])
