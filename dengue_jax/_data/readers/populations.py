"""The population of each region."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, warn
from ..tables import words as w
from ..tables.cells import is_numeric, parse_numbers
from ..tables.files import PathLike
from ..tables.table import read_table
from .regions import locate, name_columns

Population: TypeAlias = float | Mapping[str, float] | pd.Series | PathLike


def region_populations(regions: Iterable[object], population: Population) -> pd.Series:
    """The population of each distinct region: NaN, with a warning, where it is not given.

    `population` is one number for all, a mapping or Series by region, or a table file with a row
    for each region, a population column, and any number of columns of names and codes.
    """
    names = list(dict.fromkeys(regions))
    if isinstance(population, Real):
        labels, sizes = pd.DataFrame({"name": names}), np.full(len(names), float(population))
        rows = {name: row for row, name in enumerate(names)}
    else:
        labels, sizes = _listed(population)
        rows = locate(names, labels)
    result = pd.Series(
        [sizes[rows[name]] if name in rows else np.nan for name in names],
        index=pd.Index(names, name="region"),
        name="population",
    )
    wrong = result[(result <= 0) | np.isinf(result)]
    if len(wrong):
        raise InputError(
            f"A population must be above zero, but {wrong.index[0]!r} has {wrong.iloc[0]:g}."
        )
    unknown = result.index[result.isna()]
    if len(unknown) == len(result):
        raise InputError(
            f"No population matches the regions ({listing(names, 5)}). Give population "
            "(--population) a number, or a table with one row for each of these names."
        )
    if len(unknown):
        warn(f"No population for {len(unknown)} of {len(result)} regions: {listing(unknown, 100)}.")
    return result


def _listed(population: Population) -> tuple[pd.DataFrame, np.ndarray]:
    if isinstance(population, Mapping | pd.Series):
        try:
            series = pd.Series(dict(population), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Each population must be a number: {error}.") from None
        return pd.DataFrame({"name": series.index}), series.to_numpy()
    table = read_table(population)  # type: ignore[arg-type]
    labels = name_columns(table)
    numeric = [n for n in table.names if n not in labels and is_numeric(table.cells[n])]
    columns = [name for name in numeric if w.mentions(name, w.POPULATION)] or numeric
    if len(columns) != 1 or labels.empty:
        raise InputError(
            f"{table.origin} needs a column of region names and one column of populations, but "
            f"has {listing(table.names)}. For a single region, give a number."
        )
    sizes = parse_numbers(
        table.flat(columns),
        lambda at: table.flat_place(columns, at),
        delimiter=table.delimiter,
        whole=True,
    )
    return labels, sizes
