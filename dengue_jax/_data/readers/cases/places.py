"""The region of each row of a table of cases."""

import re

import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import is_missing, is_numeric
from ...tables.table import Table
from ..regions import ISO_SUBDIVISION
from .options import CaseOptions

UNNAMED_REGION = "all"
BLANK_REGION = "(blank)"
INDENT = re.compile(r"^(\.{2,}|…+|-{2,}|_{2,})\s*")

# Places for each name. Namesakes in two provinces stay below it; where people live, crossed with
# where they were treated, does not.
_MOST_NAMESAKES = 1.5


def names_a_place(table: Table, name: str) -> bool:
    meaning = table.meaning(name)
    if not w.mentions(meaning, w.REGION | {"loc", "geocode", "ubigeo"}) or w.mentions(
        name, w.LEVEL
    ):
        return False
    return not is_numeric(table.cells[name]) or w.says_only(
        name, w.REGION | {"geocode", "ubigeo"}, w.CODE | {"no", "number"}
    )


def region_columns(table: Table, options: CaseOptions, taken: set[str], wide: bool) -> list[str]:
    """The finest column of places, after any that are needed to tell its namesakes apart."""
    if options.region in ("columns", "sheets") and not table.find(options.region):
        return []
    if options.region is not None:
        named = [_named_column(table, name) for name in as_list(options.region)]
        named = sorted(dict.fromkeys(named), key=lambda name: table.cells[name].nunique())
        if len(named) == 1:
            _warn_of_namesakes(table, named[0])
        return named
    cells = table.cells
    free = [n for n in table.names if n not in taken and any(map(_is_label, cells[n].unique()))]
    text = [name for name in free if not is_numeric(cells[name])]
    named = [name for name in free if names_a_place(table, name)]
    if not named:
        others = [n for n in text if not w.mentions(n, w.STRATUM | w.SUBJECT) and not table.unit(n)]
        named = [n for n in others if wide or all(map(ISO_SUBDIVISION.fullmatch, set(cells[n])))]
        named = named or [name for name in others if w.fold(name) == "name"]
    if not named:
        return []
    level = {n: max(re.findall(r"#adm(\d)", table.tags.get(n, "")), default="") for n in named}
    finest = max(named, key=lambda name: (cells[name].nunique(), name in text, level[name]))
    places, names = len(cells[named].drop_duplicates()), cells[finest].nunique()
    if places == names:
        return [finest]
    # Of two with as many names, the later is the smaller, as tables run from large to small.
    finest = max(reversed(named), key=lambda name: (cells[name].nunique(), name in text))
    parents = sorted(set(named) - {finest}, key=lambda n: (n not in text, named.index(n)))
    enough = [n for n in parents if len(cells[[n, finest]].drop_duplicates()) == places]
    chosen = [*(enough[:1] or parents), finest]
    complete = not any(x == "" or w.is_total(x) for n in chosen for x in cells[n].unique())
    by_name = all(names_a_place(table, name) for name in chosen)
    if complete and by_name and places <= _MOST_NAMESAKES * names:
        return chosen
    raise InputError(
        f"{table.origin} has several columns that could be the region: {listing(named)}. If "
        f"together they name it, give {option('region', chosen)}. Or choose one, as in "
        f"{option('region', finest)}, and keep one level or parent region with where (--where)."
    )


def _warn_of_namesakes(table: Table, region: str) -> None:
    names = table.cells[region].nunique()
    for parent in table.names:
        if parent == region or not names_a_place(table, parent) or is_numeric(table.cells[parent]):
            continue
        pairs = table.cells[[parent, region]].drop_duplicates()
        pairs = pairs[pairs.map(lambda text: _is_label(text) and not w.is_total(text)).all(axis=1)]
        shared = pairs[region][pairs[region].duplicated()].unique()
        if (
            len(shared)
            and pairs[parent].nunique() <= names
            and len(pairs) <= _MOST_NAMESAKES * names
        ):
            warn(
                f"{table.origin}: {listing(shared, 5)} is in more than one {parent!r}, and is read "
                f"as one region. To keep them apart, give {option('region', [parent, region])}."
            )
            return


def _named_column(table: Table, region: object) -> str:
    for name in () if table.find(region) else table.names:
        if w.fold(region) in set(map(w.fold, table.cells[name].unique())):
            raise InputError(
                f"region names a column, and {region!r} is a value. To keep only its rows give "
                f"{option('where', {name: region})} in its place."
            )
    return table.column(region)


def _is_label(text: str) -> bool:
    return text in ("Nan", "NAN") or not is_missing(text)  # Nan is a Thai province


def region_names(table: Table, columns: list[str], options: CaseOptions) -> pd.Series:
    """For each row. A name that two places share is followed by its parent's: "Capital, Salta"."""
    cells = table.cells
    if not columns:
        own = table.heading[-1] if table.heading else table.sheet
        label = own if options.region == "sheets" else ""
        return pd.Series(label or UNNAMED_REGION, cells.index, dtype=object)
    *parents, finest = columns
    if not parents:
        return cells[finest]
    shared = cells[columns].drop_duplicates()[finest].loc[lambda names: names.duplicated()]
    full = cells[finest].str.cat(cells[parents[::-1]], sep=", ").str.strip(", ")
    return full.where(cells[finest].isin(shared), cells[finest])


def tidy_names(names: pd.Series) -> pd.Series:
    tidy = {text: " ".join(INDENT.sub("", text).split()) for text in names.unique()}
    return names.map({text: name or BLANK_REGION for text, name in tidy.items()}).astype(object)
