"""From cells to case counts, keeping missing apart from zero."""

from functools import partial

import numpy as np
import pandas as pd

from ...._errors import InputError, warn
from ...tables import words as w
from ...tables.advice import option
from ...tables.cells import DASHES, parse_numbers
from ...tables.table import Table
from .options import CaseOptions

_FILL_VALUES = (-99, -999, -9999, -99999)


def read_counts(table: Table, columns: list[str], options: CaseOptions, whole: Table) -> np.ndarray:
    """The counts in `columns`, a row for each of the table's. `whole` is the unfiltered table."""
    texts = table.flat(columns)
    zero = {marker.lower() for marker in options.zero}
    dashes = DASHES.intersection(texts) - {*zero, *options.missing}
    if dashes and _dash_is_zero(whole, columns, min(dashes)):
        zero |= dashes
    if zero:
        texts = np.array(["0" if text.lower() in zero else text for text in texts], dtype=object)
    place = partial(table.flat_place, columns)
    counts = parse_numbers(
        texts,
        place,
        delimiter=table.delimiter,
        decimal=options.decimal,
        whole=True,
        missing=options.missing,
        advice=f"Correct it, or say what it means: {option('missing', 'TEXT')} or "
        f"{option('zero', 'TEXT')}.",
    )
    counts[np.isin(counts, _FILL_VALUES)] = np.nan
    if (counts < 0).any():
        at = int((counts < 0).argmax())
        raise InputError(
            f"{place(at)}: a count cannot be {texts[at]}. "
            f"If that marks a gap, give {option('missing', texts[at])}."
        )
    if (counts % 1 > 0).any():
        at = int((counts % 1 > 0).argmax())
        warn(f"{place(at)}: {texts[at]} is not a whole number. Is this a rate or an estimate?")
    return counts.reshape(-1, len(columns))


def _dash_is_zero(table: Table, columns: list[str], dash: str) -> bool:
    present = set(pd.unique(table.flat(columns)))
    as_zero, as_missing = option("zero", dash), option("missing", dash)
    if "0" in present:
        warn(
            f"{table.origin} has zeros as well as {dash!r}, so {dash!r} is read as missing. "
            f"Confirm with {as_missing}, or give {as_zero}."
        )
        return False
    # The convention of statistical tables, such as TabNet's: they have totals, and never write 0.
    if "1" in present and any(map(w.is_total, table.names)):
        warn(
            f"{table.origin} has ones and totals but no zeros, so {dash!r} is read as zero. "
            f"Confirm with {as_zero}, or give {as_missing}."
        )
        return True
    raise InputError(
        f"{table.origin}: {dash!r} could mean no cases or no report. "
        f"Give {as_zero} or {as_missing}."
    )
