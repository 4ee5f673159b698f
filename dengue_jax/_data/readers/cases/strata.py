"""What tells apart the rows of one region and period, and what to advise about it."""

import re
from collections.abc import Iterable
from enum import Enum

import numpy as np
import pandas as pd

from ...._errors import InputError, listing
from ...tables import words as w
from ...tables.advice import option
from ...tables.cells import is_missing, is_numeric, is_whole, loose_counts
from ...times.columns import hinted_unit
from ...times.dates import spelt
from .columns import is_sex
from .layout import Part
from .places import names_a_place

MOST_STRATA = 200  # values of a column that are searched for their own total
_REMARKS = w.vocabulary("note notes comment comments remarks source observaciones")
_AGE_GROUP = re.compile(r"[<>≤≥]=? ?\d+.*|\d+ ?(\+|(-|–|to|a) ?\d+).*")


class Kind(Enum):
    """What a column in which repeated rows differ is."""

    SUBJECT = "diseases or measures"
    PLACE = "places"
    PERIOD = "periods"
    STRATUM = "groups of cases"
    FIGURE = "other figures"
    UNKNOWN = "unknown"


def differences(part: Part, group: pd.Series) -> dict[str, Kind]:
    """The columns that differ within a `group`, which is given by line."""
    table = part.table
    cells = table.cells.loc[group.index]
    _, first, member = np.unique(group.to_numpy(), return_index=True, return_inverse=True)
    kinds = {}
    for name in table.names:
        if name not in table.account.used:
            values = cells[name].to_numpy(object)
            if (values != values[first][member]).any():
                kinds[name] = _kind(part, name)
    known = [name for name, kind in kinds.items() if kind not in (Kind.FIGURE, Kind.UNKNOWN)]
    if known and not cells[known].assign(**{"": member}).duplicated().any():
        # These tell the rows apart, so numbers that differ as well are their figures.
        for name, kind in kinds.items():
            if kind is Kind.UNKNOWN and is_numeric(table.cells[name]):
                kinds[name] = Kind.FIGURE
    return kinds


def _kind(part: Part, name: str) -> Kind:
    table = part.table
    texts, meaning = table.cells[name], table.meaning(name)
    numeric, values = is_numeric(texts), texts.unique()[:MOST_STRATA]
    coded = not numeric or w.mentions(meaning, w.CODE)
    if table.unit(name) not in ("", "date") or hinted_unit(table, name):
        return Kind.PERIOD
    if numeric and (not is_whole(texts) or w.mentions(meaning, w.MEASURE | w.RUNNING)):
        return Kind.FIGURE
    if numeric and not coded and w.mentions(meaning, w.COUNT | w.DENGUE | w.OTHER_DISEASE):
        return Kind.FIGURE
    if w.mentions(meaning, w.STRATUM) or is_sex(table, name):
        return Kind.STRATUM
    if names_a_place(table, name) or w.mentions(
        meaning, w.LOCALITY | (w.REGION if numeric else set())
    ):
        return Kind.PLACE
    if len(dengue_among(values)) == len(values):
        return Kind.STRATUM
    counted = [x for x in values if w.mentions(x, w.DENGUE | w.OTHER_DISEASE | w.MEASURE)]
    if w.mentions(meaning, w.SUBJECT) or (counted and not numeric):
        return Kind.SUBJECT
    if 2 * sum(bool(_AGE_GROUP.fullmatch(x)) for x in values) > len(values) and not table.unit(
        name
    ):
        return Kind.STRATUM
    if numeric and not coded and set(part.times.units.values()) == {"year"} and part.counts:
        numbers = loose_counts(table.cells[[name]])
        return Kind.PERIOD if numbers.min() >= 1 and numbers.max() <= 53 else Kind.UNKNOWN
    return Kind.UNKNOWN


def is_barred(part: Part, name: str, kind: Kind) -> bool:
    """Whether merging over a column needs the user's word, and lacks it."""
    table, options = part.table, part.options
    if name in map(table.find, options.where):
        return False
    if kind is Kind.SUBJECT:  # codes may be those of dengue's own forms, so they get a warning
        return not is_numeric(table.cells[name])
    if kind is Kind.PLACE:  # naming larger regions asks for the smaller ones to be added up
        if options.region is None or not part.regions:
            return options.region is None
        larger = len(table.cells[part.regions].drop_duplicates()) <= table.cells[name].nunique()
        return not larger and not is_numeric(table.cells[name])
    return kind is Kind.PERIOD and options.time is None


def is_doubtful(part: Part, name: str, kind: Kind) -> bool:
    asked = name in map(part.table.find, part.options.where)
    return kind in (Kind.UNKNOWN, Kind.SUBJECT) and not asked


def advice_on(part: Part, kinds: dict[str, Kind], barred: list[str]) -> str:
    table, steps = part.table, []
    of = {kind: [name for name in barred if kinds[name] is kind] for kind in Kind}
    if of[Kind.SUBJECT]:
        steps.append(_keep(part, of[Kind.SUBJECT][0]))
    if places := of[Kind.PLACE]:
        places = [name for name in places if not is_numeric(table.cells[name])] or places
        regions = [*places, *part.regions]
        steps.append(
            f"Name the regions with {option('region', regions if regions[1:] else regions[0])}."
        )
    if periods := of[Kind.PERIOD]:
        units = {name: table.unit(name) or hinted_unit(table, name) for name in periods}
        if all(units.values()):
            whole = spelt(table, part.times.units | units)
            steps.append(f"Name the whole time with {option('time', whole)}.")
        else:
            weekly, monthly = (
                option("time", spelt(table, part.times.units | {periods[0]: unit}))
                for unit in ("week", "month")
            )
            steps.append(f"If {periods[0]!r} holds weeks give {weekly}, or if months {monthly}.")
        if len(periods) == 1 and part.options.repeats:
            steps.append("To add those periods up, name only the longer ones in time (--time).")
    if part.options.repeats:
        return " ".join(steps)
    left = [name for name, kind in kinds.items() if name not in barred and kind is not Kind.FIGURE]
    unsure = [name for name in left if is_doubtful(part, name, kinds[name])]
    summing = option("repeats", "sum")
    if unsure and not steps:
        name = min(unsure, key=lambda name: is_numeric(table.cells[name]))
        naming = option("region", [*part.regions, name] if part.regions else name)
        add = f"To add up over {listing(left)}, give {summing}."
        if kinds[name] is Kind.SUBJECT:
            return f"{_keep(part, name)} {add}"
        keep = f"To keep one of its values, give {filter_on(part, name)}."
        return f"If {name!r} names places, give {naming}. {keep} {add}"
    if left:
        steps.append(f"Add up over {listing(left)} with {summing}.")
        name = min(left, key=lambda name: is_numeric(table.cells[name]))
        steps += [] if barred else [f"Or keep one series, as in {filter_on(part, name)}."]
    return " ".join(steps) or (
        f"If a later row corrects or copies an earlier one, give {option('repeats', 'last')}. If "
        f"they are further cases, give {summing}."
    )


def dengue_among(values: Iterable[str]) -> list[str]:
    return [
        x
        for x in values
        if w.mentions(x, w.DENGUE) and not w.mentions(x, w.OTHER_DISEASE | w.MEASURE)
    ]


def filter_on(part: Part, name: str, values: list[str] | None = None) -> str:
    values = values or [part.table.cells[name].iloc[0]]
    return option("where", {**part.options.where, name: values if values[1:] else values[0]})


def _keep(part: Part, name: str) -> str:
    values = [x for x in part.table.cells[name].unique()[:MOST_STRATA] if not is_missing(x)]
    counts = [x for x in values if w.mentions(x, w.COUNT) and not w.mentions(x, w.MEASURE)]
    chosen = dengue_among(values) or counts[:1] or [x for x in values if not w.not_a_count(x)][:1]
    return (
        f"{name!r} has {listing(values, 6)}: keep what you want, as in "
        f"{filter_on(part, name, chosen)}; values that you list may be added up."
    )


def refuse_mixed_diseases(part: Part) -> None:
    """Rows of two diseases need never share a period, and would pass for one series."""
    table = part.table
    for name in table.names:
        if name in table.account.used or name in map(table.find, part.options.where):
            continue
        values = table.cells[name].unique()
        if len(values) > MOST_STRATA or w.mentions(name, _REMARKS):
            continue
        others = [x for x in values if w.mentions(x, w.OTHER_DISEASE)]
        if others and dengue_among(values):
            raise InputError(
                f"{table.origin} holds several diseases. {_keep(part, name)}{_also(part, name)}"
            )


def _also(part: Part, name: str) -> str:
    """The advice for whatever else rows differ in, so that one message gives the whole call."""
    table = part.table
    rows = table.cells[table.cells[name].isin(dengue_among(table.cells[name].unique()))]
    keys = [*part.times.names, *part.regions]
    if part.options.counts_rows(table) or not rows.duplicated(keys).any():
        return ""
    kinds = differences(part, rows.groupby(keys).ngroup())
    strata = [other for other, kind in kinds.items() if kind is Kind.STRATUM]
    if part.options.repeats or not strata or Kind.UNKNOWN in kinds.values():
        return ""
    return f" Its rows also differ in {listing(kinds)}: add them with {option('repeats', 'sum')}."
