"""A table of text, with an account of what became of each of its rows and columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown_name
from .advice import option
from .blocks import Block, distinct_names, find_blocks, holds_data
from .cells import parse_numbers, sample_of
from .files import Grid, PathLike, Sheets, read_grids
from .stamps import parse_stamp, unit_of
from .words import YEAR, fold, mentions


@dataclass
class Account:
    """Filled in as a table is read, and shared by the selections made from it."""

    used: dict[str, str] = field(default_factory=dict)  # what each column was read as
    unused: dict[str, str] = field(default_factory=dict)  # why a column was not
    lines: dict[str, list[int]] = field(default_factory=dict)  # those set aside, by reason
    checks: list[str] = field(default_factory=list)  # the file's own evidence that agrees


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by line number, with whatever stood above the header."""

    cells: pd.DataFrame
    origin: str
    sheet: str
    title: str
    delimiter: str
    heading: tuple[str, ...]  # the lines of its own title, if it is one of a stack
    tags: dict[str, str]  # HXL's, by column
    account: Account

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, name: object) -> str | None:
        """The column called `name`, in any letter case."""
        if name is None:
            return None
        if isinstance(name, str) and name in self.cells.columns:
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

    def meaning(self, name: str) -> str:
        """A column's name, with its tag."""
        return f"{name} {self.tags[name]}" if name in self.tags else name

    def unit(self, name: str) -> str:
        """The unit of time that a column's name or tag promises, if any."""
        tag = self.tags.get(name, "")
        unit = unit_of(name) or unit_of(tag.removeprefix("#date")) or unit_of(tag)
        if unit == "year" and not mentions(self.meaning(name), YEAR):
            # Without its accent the Vietnamese for year is also male, so the cells must agree.
            long = (text for text in set(sample_of(self.cells[name])) if len(text) > 2)
            return unit if any(parse_stamp(text, unit) for text in long) else ""
        return unit

    def without(self, rows: np.ndarray | pd.Series, reason: str) -> "Table":
        """Set rows aside."""
        rows = np.asarray(rows, dtype=bool)
        if not rows.any():
            return self
        self.account.lines.setdefault(reason, []).extend(self.cells.index[rows].tolist())
        return replace(self, cells=self.cells[~rows])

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
    grids = [grid for grid in read_grids(path, sheet, encoding) if not grid.hidden]
    grids = [grid for grid in grids if holds_data(grid)] or grids
    if len(grids) > 1:
        raise InputError(
            f"{path} holds several tables: {listing(grid.sheet for grid in grids)}. "
            f"Save one by itself, or choose it with {option('sheet', grids[0].sheet)}."
        )
    return _to_table(grids[0], find_blocks(grids[0], stacked=False)[0])


def read_tables(
    path: PathLike, sheet: Sheets, encoding: str | None
) -> tuple[list[Table], dict[str, str]]:
    """Every table in a file, and the reason for each sheet that is not read."""
    grids = read_grids(path, sheet, encoding)
    chosen = [grid for grid in grids if holds_data(grid)] or [g for g in grids if g.rows][:1]
    skipped = {grid.origin: "hidden" if grid.hidden else "no numbers" for grid in grids}
    tables = []
    for grid in chosen:
        skipped.pop(grid.origin, None)
        blocks = find_blocks(grid, stacked=True)
        for number, block in enumerate(blocks, 1):
            table = _to_table(grid, block)
            if len(blocks) > 1:
                origin, title = f"{grid.origin} (table {number})", " ".join(blocks[0].title)
                table = replace(table, origin=origin, title=title, heading=tuple(block.title))
            tables.append(table)
    return tables, skipped


def numbers_in(
    table: Table,
    names: list[str],
    decimal: str | None,
    missing: Sequence[str] = (),
    advice: Callable[[str], str] | None = None,
) -> np.ndarray:
    return parse_numbers(
        table.flat(names),
        partial(table.flat_place, names),
        delimiter=table.delimiter,
        decimal=decimal,
        missing=missing,
        advice=advice,
    ).reshape(-1, len(names))


def _to_table(grid: Grid, block: Block) -> Table:
    header, body, width = block.header, block.body, len(block.header)
    for line, row in body:
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{grid.origin}, line {line}: {len(row)} cells, but the header (line "
                f"{block.header_line}) has {width}. Put quotes round a value that holds the "
                "delimiter."
            )
    array = np.empty((len(body), width), dtype=object)
    for i, (_, row) in enumerate(body):
        array[i] = row if len(row) == width else row[:width] + [""] * (width - len(row))
    names = distinct_names(header)
    used = [bool(name) or (array[:, i] != "").any() for i, name in enumerate(header)]
    lines, columns = [line for line, _ in body], pd.Index(names, dtype=object)
    cells = pd.DataFrame(array, lines, columns, dtype=object, copy=False).loc[:, used]
    tags = {name: tag for name, tag in zip(names, block.tags, strict=False) if tag}
    account = Account(lines={reason: x for reason, x in block.aside.items() if x})
    title = " ".join(block.title)
    return Table(cells, grid.origin, grid.sheet, title, grid.delimiter, (), tags, account)
