"""The values of an array parameter, with their labels, from a table."""

import pandas as pd

from ..._errors import InputError
from ..tables.files import PathLike
from ..tables.table import numbers_in, read_table

_VALUE = "value"


def read_array(path: PathLike) -> pd.Series | pd.DataFrame:
    """A matrix with labels down its side and along its top, or a list of labelled values.

    A list has two columns, or a column of labels for each dim and then one called "value".
    """
    table = read_table(path)
    first, *others = table.names
    if not others:
        raise InputError(f"{table.origin} needs a column of labels, and then the values.")
    if len(others) > 1 and table.find(_VALUE) != others[-1]:
        return pd.DataFrame(numbers_in(table, others, None), list(table.cells[first]), others)
    labels = table.cells.set_index(table.names[:-1]).index
    return pd.Series(numbers_in(table, others[-1:], None)[:, 0], labels)
