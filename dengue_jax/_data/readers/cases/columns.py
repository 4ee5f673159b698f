"""Which columns of a case table hold the region and the counts."""

import re

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import is_missing, is_numeric
from ...tables.stamps import Stamp, parse_stamp, unit_of
from ...tables.table import Table
from ..regions import ISO_SUBDIVISION
from .options import CaseOptions

_COPY = re.compile(r" \(copy \d+\)$")  # how a table marks a repeated column name


def names_a_count(name: str) -> bool:
    """True for "Total cases", false for "casos_est" or "DHF cases"."""
    return w.says_only(_COPY.sub("", name), w.COUNT, w.COUNT_FILLER)


def period_columns(table: Table, options: CaseOptions) -> dict[str, Stamp]:
    """The columns of a wide table, each with the period that its name gives."""
    listed = [table.find(name) for name in as_list(options.cases)]
    if options.region == "columns" or any(listed):
        return {}
    qualifiers = {word for name in as_list(options.cases) for word in w.words(str(name))}
    found = {}
    for name in table.names:
        label = _COPY.sub("", name)
        if qualifiers and not qualifiers <= set(w.words(label)):
            continue
        # "Jan cases" and "cases_2013" are periods; "Jan deaths" is not.
        rest = [word for word in w.words(label) if word not in qualifiers | w.COUNT]
        stamp = None if qualifiers else parse_stamp(label)
        if stamp is None and len(rest) < len(w.words(label)):
            stamp = parse_stamp(" ".join(rest))
        if stamp:
            found[name] = stamp
    if len(found) < 2:
        return {}
    if table.names[0] in found and not is_numeric(table.cells[table.names[0]]):
        raise no_header(table)
    # Beside named periods, a year heads a yearly total.
    finer = {name: stamp for name, stamp in found.items() if stamp != Stamp(year=stamp.year)}
    return finer or found


def no_header(table: Table) -> InputError:
    return InputError(
        f"{table.origin} has no header: its first row is {listing(table.names, 6)}. "
        "Add a row that names the columns."
    )


def region_column(table: Table, options: CaseOptions, taken: list[str], wide: bool) -> str | None:
    """The column that names the regions, or the finest of several that nest."""
    if options.region in ("columns", "sheets") and not table.find(options.region):
        return None
    if options.region is not None:
        if not table.find(options.region):
            for name in table.names:
                if w.fold(options.region) in set(map(w.fold, table.cells[name].unique())):
                    raise InputError(
                        f"region names a column, and {options.region!r} is a value. To keep only "
                        f"its rows give {option('where', {name: options.region})}."
                    )
        return table.column(options.region)
    cells = table.cells
    free = [n for n in table.names if n not in taken and any(map(_is_label, cells[n]))]
    text = [name for name in free if not is_numeric(cells[name])]
    named = [
        name
        for name in free
        if w.mentions(name, w.REGION)
        and not w.mentions(name, w.LEVEL)
        and (name in text or w.says_only(name, w.REGION, frozenset({"id", "code", "รหัส"})))
    ]
    if not named:
        others = [n for n in text if not w.mentions(n, w.STRATUM) and not unit_of(n)]
        named = [n for n in others if wide or cells[n].str.fullmatch(ISO_SUBDIVISION).all()]
        named = named or [name for name in others if w.fold(name) == "name"]
    if not named:
        return None
    finest = max(named, key=lambda name: (cells[name].nunique(), name in text))
    if len(cells[named].drop_duplicates()) > cells[finest].nunique():
        raise InputError(
            f"{table.origin} has several columns that could be the region: {listing(named)}. "
            f"Choose one, as in {option('region', finest)}, and keep one level or one parent "
            f"region with {option('where', {'COLUMN': 'VALUE'})}."
        )
    return finest


def _is_label(text: str) -> bool:
    return text in ("Nan", "NAN") or not is_missing(text)  # Nan is a Thai province


def count_columns(table: Table, options: CaseOptions, taken: list[str]) -> list[str]:
    """The columns of a long table that add up to the count."""
    free = [name for name in table.names if name not in taken]
    numeric = [name for name in free if is_numeric(table.cells[name])]
    plain = [name for name in free if names_a_count(name)]
    plain = [name for name in plain if name in numeric] or plain
    wanted = as_list(options.cases)
    if found := [name for name in map(table.find, wanted) if name]:
        return list(dict.fromkeys(found))
    if len(wanted) == len(plain) == 1 and table.sheet and names_a_count(str(wanted[0])):
        warn(f"{table.origin} has no column {wanted[0]!r}; reading {plain[0]!r} in its place.")
        return plain
    if wanted:
        return [table.column(wanted[0])]
    if options.region == "columns":
        return [name for name in free if not w.is_total(name) and _may_count(name)]
    candidates = plain or [name for name in numeric if _may_count(name)]
    if len(candidates) == 1 and (plain or len(numeric) == 1):
        return candidates
    if not numeric:
        raise InputError(
            f"{table.origin} has no column of counts. Its columns are: {listing(table.names)}."
        )
    likely = plain or [name for name in numeric if w.mentions(name, w.COUNT)] or numeric
    raise InputError(
        f"{table.origin}: cannot tell which column is the count, among {listing(likely)}. Name "
        f"it, as in {option('cases', likely[0])}, or several to add up. If each column is a "
        f"region, give {option('region', 'columns')}."
    )


def _may_count(name: str) -> bool:
    return not (w.mentions(name, w.NOT_COUNT) or unit_of(name) or name.startswith("unnamed "))
