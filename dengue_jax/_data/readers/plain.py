"""Any table with a row for each record, such as a serological survey."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..._errors import InputError
from ..tables import table as tables
from ..tables.files import PathLike
from ..tables.options import OPENING, ReadOptions, as_list
from ..tables.words import is_total


def read_table(
    path: PathLike,
    *,
    counts: str | Sequence[str] = (),
    numbers: str | Sequence[str] = (),
    **options: Any,
) -> pd.DataFrame:
    """Read a table as a spreadsheet saved it, with the columns that you name as numbers.

    Titles, notes, empty rows and a last row of totals are left out. The other columns stay text,
    and the index has each row's line in the file.

    Parameters
    ----------
    path
        A file as for `read_cases`.
    counts, numbers
        The columns of whole numbers from 0 up, and those of any numbers. They match in any letter
        case, and take the names that you give. A missing value is NaN.
    **options
        `sheet`, `encoding`, `delimiter` and `decimal` are as in `read_cases`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("survey.csv").write_text("Our survey\\n\\nAge;Trials\\n9;1.250\\n15;980")
    >>> dj.read_table("survey.csv", counts=["age", "trials"]).trials.tolist()
    [1250.0, 980.0]
    """
    table = tables.read_table(path, ReadOptions.of(options, OPENING))
    *others, last = table.cells.iloc[:, 0]
    if len(others) > 1 and is_total(last) and last not in others:
        table = table.without(table.cells.index == table.cells.index[-1], "a total")
    found = table.cells.rename_axis("line")
    for given, whole in ((numbers, False), (counts, True)):
        names = {table.column(name): name for name in as_list(given)}
        if not (columns := list(names)):
            continue
        values = table.numbers(columns, whole=whole)
        if whole and (wrong := (values < 0) | (values % 1 > 0)).any():
            place = table.flat_place(columns, int(wrong.argmax()))
            raise InputError(f"{place}: {values[wrong][0]:g} is not a whole number of 0 or more.")
        found = found.assign(**dict(zip(columns, values.T, strict=True))).rename(columns=names)
    return found
