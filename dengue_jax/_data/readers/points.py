"""Tables of parameter points."""

import re

import numpy as np

from ..._errors import InputError, listing
from ..tables.cells import is_number
from ..tables.files import PathLike, Sheets
from ..tables.table import numbers_in, read_table


def read_points(
    path: PathLike, *, sheet: Sheets = None, encoding: str | None = None, decimal: str | None = None
) -> dict[str, np.ndarray]:
    """Read a table of numbers with one point a row, as an array for each column name."""
    table = read_table(path, sheet, encoding)
    names = table.names
    if names[0] == "unnamed 1" and len(names) > 1 and table.cells[names[0]].str.isdecimal().all():
        names = names[1:]  # the row numbers that pandas and R write
    for name in names:
        if is_number(name) or re.fullmatch(r"unnamed \d+|.* \(copy \d+\)", name):
            raise InputError(
                f"{table.origin}: each column needs a name of its own in the first row, "
                f"but the header reads {listing(names)}."
            )
    values = numbers_in(table, names, decimal)
    if np.isnan(values).any():
        place = table.flat_place(names, int(np.isnan(values).argmax()))
        raise InputError(f"{place}: the value is missing. Every point needs every column.")
    return {name: values[:, i].copy() for i, name in enumerate(names)}
