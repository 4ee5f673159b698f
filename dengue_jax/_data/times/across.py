"""Periods that run across a table, in the names of its columns."""

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ..._errors import InputError, listing, warn
from ..tables import words as w
from ..tables.advice import option
from ..tables.calendar import UNITS, months_like, unit_words
from ..tables.cells import is_missing, is_numeric, is_whole, loose_counts, sample_of
from ..tables.stamps import Stamp, is_filler, parse_stamp
from ..tables.table import Table
from .columns import ACROSS

Periods: TypeAlias = dict[str, Stamp]  # by column
COPY = re.compile(r" \(copy \d+\)$")  # how a table marks a repeated column name

BESIDE = "beside the periods, but not named as one"

_EDGE = 24  # columns beyond the known months that are looked at: a year of pairs
_MOST_MONTHS = 9  # known, for the columns after them to be taken for the rest
_SHORTEST_RUN = 3  # columns such as S1, S2, S3; a pair is as likely two of a kind


def split_name(name: str, unit: str = "") -> tuple[Stamp | None, str]:
    """The period in a column's name, and the rest: "Jan deaths" is January, and "deaths"."""
    label = COPY.sub("", name)
    if stamp := parse_stamp(label, unit):
        return stamp, ""
    units = frozenset().union(*map(unit_words, UNITS))
    for pieces in (label.replace("_", " ").split(), w.words(label)):
        for extra in (units, frozenset()):
            timely = [
                bool(parse_stamp(piece)) or piece.isdecimal() or is_filler(x) or x in extra
                for piece, x in zip(pieces, map(w.fold, pieces), strict=True)
            ]
            time, rest = (
                " ".join(
                    piece for piece, is_time in zip(pieces, timely, strict=True) if is_time == x
                )
                for x in (True, False)
            )
            if stamp := parse_stamp(time, unit):
                return stamp, " ".join(w.words(rest))
    return None, ""


def period_groups(table: Table, unit: str = "", wanted: Collection[str] = ()) -> dict[str, Periods]:
    """The columns that name periods, grouped by what else their names say.

    A bare number beside other words, as in "DENV 1", is a period only if the user gave its `unit`,
    or `wanted` those words, or they name a count.
    """
    groups: dict[str, Periods] = defaultdict(dict)
    for name in table.names:
        stamp, rest = split_name(name, unit)
        if stamp is None or name.startswith("unnamed "):
            continue
        asked = any(set(w.words(x)) <= set(rest.split()) for x in wanted)
        if stamp.year or not stamp.number or asked or w.COUNT.issuperset(rest.split()):
            groups[rest][name] = stamp
    # Beside finer periods, a year heads a yearly total.
    finer = {rest: {n: s for n, s in x.items() if not _is_year(s)} for rest, x in groups.items()}
    if sum(map(len, finer.values())) > 1:
        return {rest: periods for rest, periods in finer.items() if periods}
    years = {rest: {n: s for n, s in x.items() if _is_year(s)} for rest, x in groups.items()}
    return {rest: periods for rest, periods in years.items() if periods}


def matching_groups(groups: Collection[str], wanted: object) -> list[str]:
    """The group that is called `wanted`, or else those that have its words."""
    asked = w.words(str(wanted))
    same = [rest for rest in groups if tuple(rest.split()) == asked]
    return same or [rest for rest in groups if asked and set(asked) <= set(rest.split())]


def completed(table: Table, groups: dict[str, Periods], rest: str) -> Periods:
    """One group, with the columns whose names are unknown but whose place shows their period."""
    periods, position = dict(groups[rest]), {name: i for i, name in enumerate(table.names)}
    for other, members in groups.items():
        # "Dec (provisional)" stands in for December.
        lone = len(members) == 1 and not w.not_a_count(other) and not w.is_total(other)
        lone &= set(rest.split()) <= {*other.split(), *w.COUNT}
        for name, stamp in members.items() if lone else ():
            if stamp not in periods.values() and _holds_values(table, name):
                periods[name] = stamp
                if not w.COUNT.issuperset(other.split()):
                    warn(f"{table.origin}: {name!r} is read as one of the periods.")
    known = {name for members in groups.values() for name in members}
    foreign = {word for other, x in groups.items() if len(x) > 1 for word in other.split()}
    foreign -= set(rest.split())

    def strangers(names: list[str]) -> list[str]:
        return [
            name
            for name in names
            if name not in known and not (w.is_total(name) or w.not_a_count(name) or name == "ANN")
            if set(rest.split()) <= set(w.words(name)) and foreign.isdisjoint(w.words(name))
            if not table.unit(name) and _holds_values(table, name)
        ]

    names, run = table.names, sorted(periods, key=position.__getitem__)
    steps = [_ordinal(periods[b]) - _ordinal(periods[a]) for a, b in pairwise(run)]
    way = -1 if 2 * sum(step < 0 for step in steps) > len(steps) else 1
    for (left, right), step in zip(pairwise(run), steps, strict=True):
        between = strangers(names[position[left] + 1 : position[right]])
        step = way * step % 12 if periods[left].month and not periods[left].year else way * step
        if between and step > 1 and not periods[left].day:
            slots = [_moved(periods[left], way * k) for k in range(1, step)]
            periods |= _placed(table, between, slots, f"between {left!r} and {right!r}")
    for edge, side in ((run[0], -1), (run[-1], 1)):
        outer = names[position[edge] :: side][1:]
        periods |= _at_edge(table, periods, strangers(outer[:_EDGE]), periods[edge], side * way)
    return dict(sorted(periods.items(), key=lambda item: position[item[0]]))


def _at_edge(table: Table, periods: Periods, names: list[str], last: Stamp, way: int) -> Periods:
    """The months or weeks among the `names` that lead away from the `last` known one."""
    number, most = (last.month, 12) if last.month else (last.week, 52)
    room = 0 if last.day or not number else max(most - number, 0) if way > 0 else number - 1
    if not room or not names:
        return {}
    sums = loose_counts(table.cells[list(periods)]).sum(axis=1)
    found: Periods = {}
    sure = 0
    for k, name in enumerate(names, 1):
        counts = loose_counts(table.cells[[name]])[:, 0]
        if counts.any() and np.array_equal(counts, sums):  # a total, which vouches for the others
            return found
        if k > room or not is_whole(table.cells[name]):
            break
        found[name], sums = _moved(last, way * k), sums + counts
        sure = k if _resembles(name, found[name]) else sure
    doubtful = list(found)[sure:]
    if doubtful and last.month and way > 0 and len(found) == room and len(periods) >= _MOST_MONTHS:
        warn(f"{table.origin}: read {listing(doubtful)} as the last months of the year.")
        return found
    table.account.unused |= {name: BESIDE for name in doubtful if is_numeric(table.cells[name])}
    return dict(list(found.items())[:sure])


def _placed(table: Table, names: list[str], slots: list[Stamp], where: str) -> Periods:
    if len(names) != len(slots):
        alike = [name for name in names if any(_resembles(name, slot) for slot in slots)]
        if len(alike) != len(slots):
            raise InputError(
                f"{table.origin}: cannot tell the periods of {listing(names, 6)}, {where}. "
                "Name each like the other periods, or delete it."
            )
        names = alike
    placed = dict(zip(names, slots, strict=True))
    if unlike := [name for name, slot in placed.items() if not _resembles(name, slot)]:
        warn(f"{table.origin}: read {listing(unlike, 6)} as the periods that belong {where}.")
    return placed


def _resembles(name: str, stamp: Stamp) -> bool:
    if stamp.month:
        return any(stamp.month in months_like(word) for word in w.words(name))
    number = stamp.week or stamp.number or stamp.year
    return any(word.isdecimal() and int(word[:9]) == number for word in w.words(name))


def _holds_values(table: Table, name: str) -> bool:
    texts = table.cells[name]
    return is_numeric(texts) or all(map(is_missing, set(sample_of(texts))))


def _is_year(stamp: Stamp) -> bool:
    return stamp == Stamp(year=stamp.year)


def _ordinal(stamp: Stamp) -> int:
    if stamp.month:
        return 12 * stamp.year + stamp.month - 1
    return stamp.week or stamp.number or stamp.year


def _moved(stamp: Stamp, by: int) -> Stamp:
    if stamp.month:
        year, month = divmod(_ordinal(stamp) + by, 12)
        return stamp._replace(year=year if stamp.year else 0, month=month + 1)
    if stamp.week:
        return stamp._replace(week=stamp.week + by)
    return stamp._replace(number=stamp.number + by) if stamp.number else Stamp(stamp.year + by)


def numbered_run(table: Table) -> list[str]:
    """Columns such as S1, S2, S3, whose unit has no known name."""
    runs = defaultdict(list)
    for name in table.names:
        stamp, rest = split_name(name)
        if stamp and stamp.number and rest not in ("unnamed", "q", "t", "quarter", "denv"):
            runs[rest].append(name)
    longest = max(runs.values(), key=len, default=[])
    return longest if len(longest) >= _SHORTEST_RUN else []


def ask_unit(run: list[str]) -> str:
    return (
        f"If {listing(run, 3)} are weeks give {option('time', f'week={ACROSS}')}, or if months "
        f"{option('time', f'month={ACROSS}')}."
    )


def refuse_split_year(table: Table, stamps: list[Stamp]) -> None:
    """October to September under one year: a fiscal year, whose calendar years are not stated."""
    steps = [b - a for a, b in pairwise(max(s.month, s.week, s.number) for s in stamps)]
    wraps = sum(step < 0 for step in steps) == 1 and steps.count(1) >= len(steps) - 1
    if wraps and not any(stamp.year for stamp in stamps):
        raise InputError(
            f"{table.origin}: the columns run past the end of a year, so one year cannot date "
            "them all. Put the year in each column's name, as in 'Oct 2012'."
        )
