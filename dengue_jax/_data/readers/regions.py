"""Joining regions by code or name."""

import re
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from ..tables import words as w
from ..tables.cells import is_numeric
from ..tables.table import Table

ISO_SUBDIVISION = re.compile(r"[A-Z]{2}-[A-Z0-9]{1,3}")
_TITLE = re.compile(r"^\s*(จังหวัด|จ\.|changwat\b|province of\b)|\b(province|metropolis)\s*$", re.I)


def _key(name: object) -> str:
    return w.fold(_TITLE.sub("", str(name)))


def _is_iso(name: object) -> bool:
    return bool(ISO_SUBDIVISION.fullmatch(str(name).upper()))


def locate(regions: Iterable[object], labels: pd.DataFrame) -> dict[object, int]:
    """The position in `labels` of each region that one row, and only one, names.

    Every column is a way to name the rows, and a cell may list several names with ``|``. Names
    match whatever their case, accents and spacing, but never approximately: neighbours such as
    Nakhon Pathom and Nakhon Phanom are spelt too alike.
    """
    regions = list(regions)
    columns = []
    for _, column in labels.items():
        found = defaultdict(set)
        for row, cell in enumerate(column):
            for name in str(cell).split("|"):
                # An ISO code is never sought among other codes: TH-40 is not FIPS TH40.
                for iso in {False, _is_iso(name)}:
                    found[_key(name), iso].add(row)
        matched = {r: found[_key(r), _is_iso(r)] for r in regions if _key(r)}
        columns.append({r: min(rows) for r, rows in matched.items() if len(rows) == 1})
    # Where columns disagree, the one that knows most of the regions is the one they are named by.
    located: dict[object, int] = {}
    for column in sorted(columns, key=len, reverse=True):
        located = column | located
    return located


def name_columns(table: Table) -> pd.DataFrame:
    """The columns of a table that hold names or codes."""
    return table.cells[
        [
            name
            for name in table.names
            if not w.mentions(name, w.POPULATION)
            and (not is_numeric(table.cells[name]) or w.mentions(name, w.REGION | {"code", "id"}))
        ]
    ]
