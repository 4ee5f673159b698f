"""From cells to case counts, keeping missing apart from zero."""

from functools import partial

import numpy as np
import pandas as pd

from ...._errors import InputError, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import DASHES, parse_numbers
from ...tables.table import Table
from .options import CaseOptions

_FILL_VALUES = (-99, -999, -9999, -99999)


def read_counts(table: Table, columns: list[str], options: CaseOptions, whole: Table) -> np.ndarray:
    """The counts in `columns`, a row for each of the table's. `whole` is the unfiltered table."""
    texts = table.flat(columns)
    zero = {str(marker).lower() for marker in as_list(options.zero)}
    missing = [str(marker) for marker in as_list(options.missing)]
    dashes = DASHES.intersection(texts) - {*zero, *missing}
    if dashes and _dash_is_zero(whole, columns, min(dashes), options):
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
        missing=missing,
        advice=lambda text: (
            f"Correct it, or say what it means: {_adding('missing', missing, text)} or "
            f"{_adding('zero', options.zero, text)}."
        ),
    )
    counts[np.isin(counts, _FILL_VALUES)] = np.nan
    if (counts < 0).any():
        at = int((counts < 0).argmax())
        raise InputError(
            f"{place(at)}: a count cannot be {texts[at]}. "
            f"If that marks a gap, give {_adding('missing', missing, texts[at])}."
        )
    if (counts % 1 > 0).any():
        at = int((counts % 1 > 0).argmax())
        warn(f"{place(at)}: {texts[at]} is not a whole number. Is this a rate or an estimate?")
    return counts.reshape(-1, len(columns))


def _adding(name: str, given: object, marker: str) -> str:
    """Advice that keeps the markers which the user has already given."""
    return option(name, [*as_list(given), marker] if as_list(given) else marker)


def _dash_is_zero(table: Table, columns: list[str], dash: str, options: CaseOptions) -> bool:
    present = set(pd.unique(table.flat(columns)))
    as_zero, as_missing = (
        _adding("zero", options.zero, dash),
        _adding("missing", options.missing, dash),
    )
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
