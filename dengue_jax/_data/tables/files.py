"""From a file (CSV, TSV, xlsx, zip or gzip) to rows of text."""

import csv
import datetime
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..._errors import InputError, unknown_name
from .advice import as_list
from .cells import is_value
from .encoding import decode
from .words import fold

PathLike = str | os.PathLike[str]
Sheets = str | int | Sequence[str | int] | None
Row = tuple[int, list[str]]  # the line number, and the cells

# A table is held as Python strings, at most about 70 bytes a cell: these keep that under 1 GB.
MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx")
_END = "\0"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
# What is searched for the delimiter.
_SAMPLE_SIZE, _SAMPLE_LINES, _SAMPLE_WIDTH = 200_000, 200, 20_000


@dataclass(frozen=True)
class Grid:
    """The rows of one text file or sheet that are not blank."""

    origin: str
    sheet: str
    delimiter: str
    rows: list[Row]
    hidden: bool = False  # and so not read


def read_bytes(path: PathLike) -> bytes:
    """The contents of a local file no larger than the limit."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got a {type(path).__name__}.")
    try:
        file = Path(path).expanduser()
        _check_size(file.stat().st_size, file.name)
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        hint = " Download it first." if "://" in str(path) else ""
        raise InputError(f"Cannot read {path}: {error.strerror}.{hint}") from None
    _check_size(len(raw), file.name)
    return raw


def read_grids(path: PathLike, sheet: Sheets, encoding: str | None) -> list[Grid]:
    """The chosen sheets of a workbook or members of a zip, or else the file's one table."""
    raw, name = read_bytes(path), Path(path).name
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
            _check_size(len(raw), name)
        grids = _unpack(raw, name, sheet, encoding)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{name} is damaged or encrypted ({error}).") from None
    if not any(grid.rows for grid in grids):
        raise InputError(f"{name} is empty.")
    return [grid for grid in grids if grid.rows or grid.hidden]


def _unpack(raw: bytes, name: str, sheet: Sheets, encoding: str | None) -> list[Grid]:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old (.xls) or encrypted workbook. Save it as xlsx or CSV.")
    if not raw.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise InputError(f"{name} has no sheets: leave out sheet (--sheet).")
        return [_text_grid(decode(raw, name, encoding), name, "")]
    archive = _open_zip(raw, name)
    if "xl/workbook.xml" in archive.namelist():
        return _workbook_grids(raw, name, sheet)
    members = [
        member
        for member in archive.namelist()
        if member.lower().endswith(_TABLE_SUFFIXES)
        and not Path(member).name.lower().startswith((".", "readme", "licen"))
    ]
    if not members:
        raise InputError(f"{name} holds no CSV, TSV or xlsx table.")
    grids, unpacked = [], 0
    for member in _choose(members, sheet):
        with archive.open(member) as stream:
            content, origin = stream.read(MAX_BYTES), f"{member} in {name}"
        if member.lower().endswith(".xlsx"):
            unpacked += sum(item.file_size for item in _open_zip(content, origin).infolist())
            _check_size(unpacked, name)
            grids += _workbook_grids(content, origin, None)
        else:
            grids.append(_text_grid(decode(content, origin, encoding), origin, Path(member).stem))
    return grids


def _open_zip(raw: bytes, name: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    # zipfile never returns more than a member declares, so the declared sizes can be trusted.
    _check_size(sum(member.file_size for member in archive.infolist()), name)
    return archive


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} is over the limit of {MAX_BYTES // 10**6} MB (unpacked). "
            "Save the rows and columns you need as a smaller file."
        )


def _choose(names: list[str], sheet: Sheets) -> list[str]:
    chosen = []
    for wanted in as_list(sheet):
        same = [n for n in names if n == wanted] or [n for n in names if fold(n) == fold(wanted)]
        if not same and isinstance(wanted, int) and 0 <= wanted < len(names):
            same = [names[wanted]]
        if not same:
            raise unknown_name("sheet", wanted, names)
        chosen.append(same[0])
    return chosen or names


def _workbook_grids(raw: bytes, name: str, sheet: Sheets) -> list[Grid]:
    import openpyxl  # slow to import, and most files are text

    grids = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            for title in _choose(titles, sheet):
                page, origin = book[title], f"{name}, sheet {title.strip()!r}"
                if sheet is None and page.sheet_state != "visible":
                    grids.append(Grid(origin, title.strip(), "", [], hidden=True))
                    continue
                page.reset_dimensions()  # the declared size is often wrong
                rows = enumerate(([_cell_text(cell) for cell in row] for row in page.values), 1)
                grids.append(Grid(origin, title.strip(), "", _collect(rows, origin)))
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, SyntaxError) as error:
        raise InputError(f"{name} is a damaged workbook ({error}). Save it again.") from None
    return grids


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, float):
        # A fourth decimal keeps a true 1.234 from looking like a thousands separator.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value).removesuffix(".0"))
    return "" if value is None else str(value)


def _collect(rows: Iterable[Row], origin: str) -> list[Row]:
    kept, width = [], 0
    once: dict[str, str] = {}  # most cells repeat another, and can share its memory
    for line, cells in rows:
        cells = [once.setdefault(text, text) for text in map(str.strip, cells)]
        if any(cells):
            kept.append((line, cells))
            width = max(width, len(cells))
        if width * len(kept) > MAX_CELLS:
            raise InputError(f"{origin} is over the limit of {MAX_CELLS:,} cells. Split it.")
    return kept


def _text_grid(text: str, origin: str, sheet: str) -> Grid:
    if re.match(r"\s*(<[!?a-zA-Z]|[\[{]\s*[\[{\"]|%PDF)", text):
        raise InputError(f"{origin} is HTML, XML, JSON or PDF, not a table. Save it as CSV.")
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(text[:_SAMPLE_SIZE])
    try:
        rows = _collect(_split(f"{text}\n{_END}", delimiter), origin)
    except csv.Error as error:
        raise InputError(f"{origin} is not a table, or a quote is never closed: {error}.") from None
    line, last = rows.pop()
    if last != [_END]:
        raise InputError(f"{origin}, line {line}: a quote is opened and never closed.")
    return Grid(origin, sheet, delimiter, rows)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line[0] for line in _LINE.finditer(text))  # a StringIO takes 4 bytes a character
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _find_delimiter(sample: str) -> str:
    """The delimiter that gives the most rows of one width with a value in them."""
    lines = [line[:_SAMPLE_WIDTH] for line in sample.splitlines() if line.strip()][:_SAMPLE_LINES]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for line in lines for _, row in _split(line, delimiter) if len(row) > 1]
        valued = Counter(len(row) for row in rows if any(is_value(c.strip()) for c in row))
        width, count = valued.most_common(1)[0] if valued else (0, 0)
        return count, sum(len(row) == width or not valued for row in rows)

    best = max("\t;|,", key=score)
    if score(best)[0]:
        return best
    spaced = score(" ")
    if spaced[0] and spaced[1] == len(lines):
        return " "
    return best if 2 * score(best)[1] > len(lines) else ","
