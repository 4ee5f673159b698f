"""Write tables as CSV, in which users' text stays text."""

import re
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# What makes a spreadsheet run a cell as a formula. It may skip blanks, and read full-width signs.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def csv_text(table: "pd.DataFrame | pd.Series", *, index: bool = True, digits: int = 6) -> str:
    """Headers, labels and cells that a spreadsheet would run get a leading apostrophe."""
    import pandas as pd

    frame = pd.DataFrame(table)
    frame = frame.reset_index(allow_duplicates=True) if index else frame
    rows = [[_cell(name, digits) for name in frame.columns]]
    for row in frame.astype(object).where(frame.notna(), "").itertuples(index=False):
        rows.append([_cell(value, digits) for value in row])
    return "".join((",".join(row) or '""') + "\n" for row in rows)


def print_csv(table: "pd.DataFrame | pd.Series", *, index: bool = True, digits: int = 6) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a Western code page cannot hold Thai names
    text = csv_text(table, index=index, digits=digits)
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="")


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):  # whole numbers are counts, which must not be rounded
        return f"{value:.15g}" if value.is_integer() else f"{value:.{digits}g}"
    text = str(value)
    if not isinstance(value, str):
        text = text.removesuffix(" 00:00:00")  # a date
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    # Spreadsheets in many countries split at semicolons, and would start a new cell there.
    text = re.sub(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])", "'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
