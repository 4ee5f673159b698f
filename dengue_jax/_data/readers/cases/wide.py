"""Which columns of a wide table hold the cases of each period."""

from collections import defaultdict
from typing import NamedTuple

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import is_numeric, loose_counts
from ...tables.stamps import Stamp
from ...tables.table import Table
from ...times.across import Periods, completed, matching_groups, period_groups, split_name
from ...times.columns import named_times, time_columns
from .columns import names_a_count, names_the_total, widest
from .options import CaseOptions


class Across(NamedTuple):
    periods: Periods  # the columns to read; those of one period are added up
    beside: dict[str, str]  # other columns of the same periods, and what they hold
    rest: str = ""  # what the names in `periods` say besides the period


def no_header(table: Table) -> InputError:
    return InputError(
        f"{table.origin} has no header: its first row is {listing(table.names, 6)}. "
        "Add a row that names the columns."
    )


def periods_across(table: Table, options: CaseOptions) -> Across:
    """No periods if the table is long."""
    long, wanted = Across({}, {}), [str(name) for name in as_list(options.cases)]
    if options.region == "columns" or options.counts_rows(table):
        return long
    unit = named_times(table, options.time)[1]
    if listed := [name for name in map(table.find, wanted) if name]:
        stamps = {name: stamp for name in listed if (stamp := split_name(name, unit)[0])}
        if len(stamps) == len(wanted) and _lacks_time(table, options, stamps):
            return Across(stamps, {})
        if len(listed) > 1 or not names_the_total(listed[0]):  # "Total" may end each period too
            return long
    groups = period_groups(table, unit, [*wanted, ""] if unit else wanted)
    every = {name: stamp for periods in groups.values() for name, stamp in periods.items()}
    several = [rest for rest, periods in groups.items() if len(periods) > 1]
    plain = [rest for rest in groups if not rest or names_a_count(rest)]
    if wanted:
        chosen = [_one_group(table, several, name) for name in wanted]
        if None in chosen:
            return long
    elif sum(len(groups[rest]) for rest in plain) > 1:
        chosen = [_count_group(table, groups, several, plain)]
    elif several and _lacks_time(table, options, every):
        counted = any(names_a_count(name) for name in table.names if name not in every)
        if counted and time_columns(table, options.time, every).units:
            return long
        chosen = [_count_group(table, groups, several, [])]
    else:
        return long
    if table.names[0] in every and not is_numeric(table.cells[table.names[0]]):
        raise no_header(table)
    parts = [completed(table, groups, str(rest)) for rest in dict.fromkeys(chosen)]
    for part in parts:
        _check_distinct(table, part, options)
    if any(set(part.values()) != set(parts[0].values()) for part in parts):
        raise InputError(
            f"{table.origin}: {listing(wanted)} are not given for the same periods, so they "
            "cannot be added up. Read them one at a time."
        )
    periods = {name: stamp for part in parts for name, stamp in part.items()}
    beside = {n: rest for rest, members in groups.items() for n in members if n not in periods}
    return Across(periods, beside, str(chosen[0]))


def _lacks_time(table: Table, options: CaseOptions, periods: Periods) -> bool:
    """Whether the rows' own time leaves room for these periods."""
    units = set(time_columns(table, options.time, periods).units.values())
    if any(stamp.year for stamp in periods.values()):
        yearly = all(stamp == Stamp(stamp.year) for stamp in periods.values())
        return not units or (yearly and units <= {"month", "week"})
    return units <= {"year"}


def _one_group(table: Table, groups: list[str], wanted: str) -> str | None:
    found = matching_groups(groups, wanted)
    if len(found) > 1:
        raise InputError(
            f"{table.origin}: {wanted!r} could mean {listing(found)}. Name one, as in "
            f"{option('cases', found[0])}."
        )
    return found[0] if found else None


def _count_group(
    table: Table, groups: dict[str, Periods], several: list[str], plain: list[str]
) -> str:
    """The group that holds the cases, where the user has not said."""
    plain = [rest for rest in plain if rest in several] or plain[:1]
    possible = [
        rest for rest in several if not (w.not_a_count(rest) or w.mentions(rest, w.RUNNING))
    ]
    if len(plain) > 1 and len(set(groups[plain[0]].values()) & set(groups[plain[1]].values())) == 0:
        first = groups[plain[0]]
        for rest in plain[1:]:  # the same thing, named in two ways
            first |= groups.pop(rest)
        several, possible = ([x for x in names if x in groups] for names in (several, possible))
        plain = plain[:1]
    sizes = {len(groups[rest]) for rest in possible}
    amounts = {rest: loose_counts(table.cells[list(groups[rest])]) for rest in possible}
    own = plain[0] if len(plain) == 1 else None
    if len(sizes) == 1 and len(plain) < 2 and (total := widest(table.origin, own, amounts)):
        return total
    if own is not None:
        rivals = [x for x in possible if x != own and not w.mentions(x, w.OTHER_DISEASE)]
        if rivals := [rest for rest in rivals if not w.is_total(rest)]:
            warn(
                f"{table.origin}: read the columns such as {next(iter(groups[own]))!r}, and left "
                f"out those of {listing(rivals, 6)}. To choose, or to add up, give cases (--cases)."
            )
        return own
    likely = plain or [rest for rest in possible if not w.mentions(rest, w.OTHER_DISEASE)]
    if len(likely) == 1:
        if len(likely[0]) > 1 and not w.mentions(likely[0], w.COUNT | w.DENGUE | w.AMOUNT):
            warn(f"{table.origin}: the columns of {likely[0]!r} are read as the cases.")
        return likely[0]
    example = max(
        likely or several, key=lambda x: (names_the_total(x), w.mentions(x, w.COUNT | w.DENGUE))
    )
    raise InputError(
        f"{table.origin}: each period has a column for {listing(map(repr, several))}. Name the "
        f"one that holds the cases, as in {option('cases', example)}, or several to add up."
    )


def _check_distinct(table: Table, periods: Periods, options: CaseOptions) -> None:
    """Two columns of one period may be two years, or cases and deaths, under a lost header."""
    columns = defaultdict(list)
    for name, stamp in periods.items():
        columns[stamp].append(name)
    same = next((names for names in columns.values() if len(names) > 1), None)
    if same is None:
        return
    fault = f"{table.origin}: the columns {listing(same, 4)} are of the same period"
    order = list(periods)
    if order.index(same[1]) - order.index(same[0]) > 1:
        raise InputError(f"{fault}. Put the year, or what they count, in each column's name.")
    if options.repeats is None:
        firsts = [names[0] for names in columns.values()]
        raise InputError(
            f"{fault}. Name those that hold the cases, as in {option('cases', firsts)}, or add "
            f"them all with {option('repeats', 'sum')}."
        )
    if options.repeats == "last":
        for names in columns.values():
            for name in names[:-1]:
                del periods[name]
