"""Print a table as CSV."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def print_csv(table: "pd.DataFrame | pd.Series", *, index: bool = True, digits: int = 6) -> None:
    from .._store.tables import csv_text

    encoding = sys.stdout.encoding or "utf-8"  # a Western code page cannot hold Thai names
    text = csv_text(table, index=index, digits=digits)
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="")
