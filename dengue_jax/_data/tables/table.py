"""Finding the header and the body among a file's rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown_name
from .advice import option
from .cells import is_number, is_value, parse_numbers
from .files import Grid, PathLike, Row, Sheets, read_grids
from .stamps import parse_stamp
from .words import fold

_HEADER_WITHIN = 100  # rows


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by line number, with whatever stood above the header."""

    cells: pd.DataFrame
    origin: str
    sheet: str
    title: str
    delimiter: str

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, name: object) -> str | None:
        """The column called `name`, in any letter case."""
        if name in self.names:
            return str(name)
        same = [column for column in self.names if fold(column) == fold(name)]
        return same[0] if len(same) == 1 else None

    def column(self, name: object) -> str:
        """The same, for a name that the user gave."""
        found = self.find(name)
        if found is None:
            hint = f"The columns of {self.origin} are: {listing(self.names, 60)}."
            raise unknown_name("column", name, self.names, hint)
        return found

    def place(self, line: object, column: str = "") -> str:
        """Where a row or cell is, for a message."""
        return f"{self.origin}, line {line}" + (f", column {column!r}" if column else "")

    def flat(self, columns: list[str]) -> np.ndarray:
        """The cells of `columns`, row after row."""
        return self.cells[columns].to_numpy(dtype=object).ravel()

    def flat_place(self, columns: list[str], position: int) -> str:
        """Where a cell of `flat` came from."""
        row, column = divmod(position, len(columns))
        return self.place(self.cells.index[row], columns[column])


def read_table(path: PathLike, sheet: Sheets = None, encoding: str | None = None) -> Table:
    """The one table in a file. Sheets of notes do not count."""
    grids = read_grids(path, sheet, encoding)
    grids = [grid for grid in grids if holds_numbers(grid)] or grids
    if len(grids) > 1:
        raise InputError(
            f"{path} holds several tables: {listing(grid.sheet for grid in grids)}. "
            f"Save one by itself, or choose it with {option('sheet', grids[0].sheet)}."
        )
    return to_table(grids[0])


def numbers_in(
    table: Table,
    names: list[str],
    decimal: str | None,
    missing: Sequence[str] = (),
    advice: str = "",
) -> np.ndarray:
    return parse_numbers(
        table.flat(names),
        partial(table.flat_place, names),
        delimiter=table.delimiter,
        decimal=decimal,
        missing=missing,
        advice=advice,
    ).reshape(-1, len(names))


def holds_numbers(grid: Grid) -> bool:
    """False for a cover sheet or a page of notes."""
    return any(is_number(cell) for _, row in grid.rows[1 : 2 * _HEADER_WITHIN] for cell in row)


def to_table(grid: Grid) -> Table:
    """Split rows into title, header and body, and drop the notes below."""
    rows = grid.rows
    top = _header_position(rows)
    header_line, header = rows[top]
    body = [(n, row) for n, row in rows[top + 1 :] if row != header and not _is_comment(row)]
    while body and _is_note(body[-1][1], _filled(header)):
        body.pop()
    if not body:
        raise InputError(f"{grid.origin} has no rows below its header (line {header_line}).")

    above = rows[top - 1][1] if top else []
    if sum(parse_stamp(cell) is not None for cell in above[1:] if cell) > 1 or (
        _filled(above) > 1 and not header[0] and rows[top - 1][0] == header_line - 1
    ):
        header, top = _stack(above, header), top - 1
    width = len(header)
    for line, row in body:
        if any(row[width:]):
            raise InputError(
                f"{grid.origin}, line {line}: {len(row)} cells, but the header (line "
                f"{header_line}) has {width}. Put quotes round a value that holds the delimiter."
            )
    cells = pd.DataFrame(
        [row[:width] + [""] * (width - len(row)) for _, row in body],
        index=[line for line, _ in body],
        columns=pd.Index(_distinct(header), dtype=object),
        dtype=object,
    )
    used = [bool(name) or cells.iloc[:, i].ne("").any() for i, name in enumerate(header)]
    title = " ".join(cell for _, row in rows[:top] for cell in row if cell)
    return Table(cells.loc[:, used], grid.origin, grid.sheet, title, grid.delimiter)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("# ") or (row[0] == "#" and _filled(row) == 1)


def _has_data(row: list[str]) -> bool:
    return any(is_value(cell) or getattr(parse_stamp(cell), "year", 0) for cell in row if cell)


def _is_note(row: list[str], width: int) -> bool:
    # A lone short word may be a mistyped value, which must be reported rather than dropped.
    prose = any(" " in cell or ":" in cell for cell in row)
    sparse = _filled(row) <= max(width / 2, 1)
    return prose and sparse and not _has_data(row) and not any(map(parse_stamp, row))


def _header_position(rows: list[Row]) -> int:
    """The first row about as wide as the table, unless the next is more like a header."""
    head = [i for i, (_, row) in enumerate(rows[:_HEADER_WITHIN]) if not _is_comment(row)] or [0]
    counts = sorted(_filled(rows[i][1]) for i in head if _has_data(rows[i][1]))
    width = counts[len(counts) // 2] if counts else max(_filled(rows[i][1]) for i in head)

    def wide(i: int) -> bool:
        row = rows[i][1]
        unnamed_corner = not row[0] and width == 2 and len(row) == 2
        return (_filled(row) > width / 2 or unnamed_corner) and not row[0].endswith(":")

    candidates = [i for i in head if wide(i)] or head
    top = candidates[0]
    for following in candidates[1:]:
        (line, row), (next_line, next_row) = rows[top], rows[following]
        title_like = (
            _filled(row) < max(width, _filled(next_row))
            or _has_data(row)
            or next_line > line + 1
            or (width == 1 and " " in row[0])
        )
        if not title_like or any(map(is_value, next_row)) or not counts:
            break
        if _has_data(next_row) and _filled(next_row) <= _filled(row):
            break
        top = following
    return top


def _stack(upper: list[str], lower: list[str]) -> list[str]:
    """Join two header rows. A merged upper cell is stored once, in its first column."""
    names, spanning = [], ""
    for i in range(max(len(upper), len(lower))):
        over, under = (row[i] if i < len(row) else "" for row in (upper, lower))
        spanning = over or spanning
        names.append(f"{spanning} {under}".strip() if under else over)
    return names


def _distinct(header: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for position, cell in enumerate(header, 1):
        name = " ".join(cell.split()) or f"unnamed {position}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} (copy {seen[name]})")
    return names
