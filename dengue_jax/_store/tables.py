"""Write tables as CSV, in which users' text stays text."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from .._errors import InputError

# What makes a spreadsheet run a cell as a formula. It may skip blanks, and read full-width signs.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# Spreadsheets in many countries split at semicolons, and would start a new cell there.
_FORMULA_WITHIN = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_MOST_CELLS = 50_000_000  # in one table, which is built in memory and takes about a gigabyte
_ROWS_AT_ONCE = 10_000


def to_csv(
    result: xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[str, float],
    folder: str | os.PathLike[str],
) -> list[Path]:
    """Write any result as CSV files, one for each set of dimensions, and return their paths.

    Variables by ``beta`` and ``time`` go into ``by_beta_time.csv``, with a row for each
    combination, and those with no dimension into ``values.csv``. A complex variable ``x`` becomes
    ``x_real`` and ``x_imag``. Text that a spreadsheet would run as a formula gets a leading
    apostrophe. Files of these names in `folder` are replaced.
    """
    if not isinstance(folder, str | os.PathLike) or Path(folder).suffix.lower() == ".csv":
        raise InputError(f"to_csv writes its files into a folder, so name one, not {folder!r:.60}.")
    if isinstance(result, xr.DataArray):
        taken = result.name is None or result.name in result.coords
        result = result.to_dataset(name="value" if taken else result.name)
    if isinstance(result, xr.Dataset):
        tables = _tables(result)
    elif isinstance(result, pd.DataFrame):
        tables = iter([("values", result.reset_index(drop=not any(result.index.names)))])
    elif isinstance(result, Mapping):
        tables = iter([("values", pd.DataFrame(result.items(), columns=["name", "value"]))])
    else:
        raise InputError(f"to_csv takes a Dataset, DataArray, table or dict, not {result!r:.60}.")
    paths = []
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, table in tables:
            paths.append(path := Path(folder, f"{name}.csv"))
            # Without the byte order mark, Excel takes the file for the local code page.
            with path.open("w", encoding="utf-8-sig", newline="") as file:
                file.writelines(_lines(table, digits=None))
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    return paths


def csv_text(table: pd.DataFrame | pd.Series, *, index: bool = True, digits: int = 6) -> str:
    """Headers, labels and cells that a spreadsheet would run get a leading apostrophe."""
    frame = pd.DataFrame(table)
    return "".join(_lines(frame.reset_index(allow_duplicates=True) if index else frame, digits))


def _tables(result: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """One table of everything would repeat its values, and be empty if any dimension is."""
    groups: dict[frozenset[object], list[str]] = {}
    for name, variable in result.items():
        groups.setdefault(frozenset(variable.dims), []).append(str(name))
    parts = [result[names] for names in groups.values()]
    for part in parts:
        if (cells := math.prod(part.sizes.values()) * len(part.variables)) > _MOST_CELLS:
            raise InputError(
                f"A table would have {cells:,} cells; the most is {_MOST_CELLS:,}. Select a part "
                "of the result, or write it as NetCDF."
            )
    names = ["_".join(["by", *map(str, x.sizes)]) if x.sizes else "values" for x in parts]
    names = [re.sub(r"[^\w\u0300-\u1fff]", "_", name) for name in names]
    folded = [name.casefold() for name in names]
    names = [f"{x}_{i}" if folded.count(x.casefold()) > 1 else x for i, x in enumerate(names, 1)]
    return zip(names, map(_flat, parts), strict=True)


def _flat(part: xr.Dataset) -> pd.DataFrame:
    if part.sizes:
        frame = part.to_dataframe().reset_index()
    else:
        frame = pd.DataFrame({name: x.values.reshape(1) for name, x in part.variables.items()})
    columns = []
    for name in dict.fromkeys([*part.sizes, *part.coords, *part]):
        if (values := frame[name]).dtype.kind == "c":
            real, imaginary = values.to_numpy().real, values.to_numpy().imag
            columns.append(pd.Series(real, name=f"{name}_real"))
            columns.append(pd.Series(imaginary, name=f"{name}_imag").where(values.notna()))
        else:
            columns.append(values)
    return pd.concat(columns, axis=1)


def _lines(frame: pd.DataFrame, digits: int | None) -> Iterator[str]:
    yield ",".join(_cell(name, digits) for name in frame.columns) + "\n"
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        rows = frame.iloc[first : first + _ROWS_AT_ONCE]
        for row in rows.astype(object).where(rows.notna(), "").to_numpy().tolist():
            yield (",".join([_cell(value, digits) for value in row]) or '""') + "\n"


def _cell(value: object, digits: int | None) -> str:
    if isinstance(value, float):  # whole numbers are counts, which must not be rounded
        exact = digits is None or value.is_integer()
        return repr(float(value)).removesuffix(".0") if exact else f"{value:.{digits}g}"
    text = str(value)
    if not isinstance(value, str):
        text = text.removesuffix(" 00:00:00")  # a date
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    text = _FORMULA_WITHIN.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
