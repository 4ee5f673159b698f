"""Numbers as people write them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from ..._errors import InputError
from .advice import option
from .words import plain

DASHES = frozenset({"-", "--", "–", "—", "−"})
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "nd", "n.d."}
    | {"nr", "no data", "?", ".", "..", "...", "…", "\\n", "ไม่มีข้อมูล"}
)

_SAMPLE = 2500  # cells from the top of a column, and as many from all along it
_LARGEST_EXACT = 2.0**53
_FRACTION = re.compile(r"[.,](?!0*$|\d{3}$)\d+$|^0[.,]0*[1-9]")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        # The middle group of two digits is the Indian 1,23,456.
        rf"[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})({point}\d*)?|{point}\d+)"
        r"([eE][+-]?\d+)?"
    )
    for mark, point, group in ((".", r"\.", ","), (",", ",", r"\."))
}


def _tidy(text: str) -> str:
    text = plain(text).replace("−", "-").removeprefix("'")
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text


@lru_cache(maxsize=65536)
def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    text = _tidy(text)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_missing(text: str) -> bool:
    """Whether `text` is blank, a dash, or a usual way to write "no value"."""
    return text.lower() in MISSING or text in DASHES


def is_value(text: str) -> bool:
    """Whether `text` belongs in the body of a table of numbers."""
    return bool(text) and (is_number(text) or is_missing(text))


def sample_of(texts: pd.Series) -> list[str]:
    """Enough of a column to tell what it holds."""
    cells = texts.to_numpy(dtype=object)
    return [*cells[:_SAMPLE], *cells[_SAMPLE :: len(cells) // _SAMPLE + 1]]


def loose_counts(cells: pd.DataFrame) -> np.ndarray:
    """Whole numbers, or 0. Only to compare with totals, which may be formatted apart."""

    def read(text: str) -> float:
        digits = re.sub(r"[.,]0{1,2}$|\D", "", text)
        return min(float(digits), _LARGEST_EXACT) if digits and is_number(text) else 0.0

    codes, distinct = pd.factorize(cells.to_numpy(dtype=object).ravel())
    return np.array([read(text) for text in distinct])[codes].reshape(cells.shape)


def is_whole(texts: pd.Series) -> bool:
    """Whether a column could hold counts: none of its numbers is sure to have a fraction."""
    return not any(map(_FRACTION.search, filter(is_number, set(sample_of(texts)))))


def is_numeric(texts: pd.Series) -> bool:
    """Whether a column is mostly numbers. A few bad cells must not hide it: they get reported."""
    shares = Counter(sample_of(texts))
    filled = {text: n for text, n in shares.items() if text in DASHES or not is_missing(text)}
    numbers = sum(n for text, n in filled.items() if is_value(text))
    return numbers > 0 and 2 * numbers >= sum(filled.values())


def parse_numbers(
    texts: np.ndarray,
    place: Callable[[int], str],
    *,
    delimiter: str,
    decimal: str | None = None,
    whole: bool = False,
    missing: Iterable[str] = (),
    advice: Callable[[str], str] | None = None,
) -> np.ndarray:
    """Floats for a flat array of cells, NaN where missing.

    `place` describes where a cell is, given its position. `whole` says that the values are counts,
    so that 1,234 is over a thousand. `advice` ends the message about a cell that is no number.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', got {decimal!r}.")
    codes, distinct = pd.factorize(texts)
    markers = {marker.lower() for marker in missing}
    cells = {
        code: _tidy(text)
        for code, text in enumerate(distinct)
        if not is_missing(text) and text.lower() not in markers
    }

    def describe(code: int) -> str:
        return f"{place(int(np.argmax(codes == code)))}: {distinct[code][:60]!r}"

    decimal = decimal or _decimal_mark(cells, delimiter, whole, describe)
    values = np.full(len(distinct), np.nan)
    for code, text in cells.items():
        if _NUMBER[decimal].fullmatch(text):
            values[code] = float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
        elif is_number(text):
            raise InputError(f"{describe(code)} does not fit the decimal mark {decimal!r}.")
        if not np.isfinite(values[code]):
            ending = f" {advice(distinct[code][:60])}" if advice else ""
            raise InputError(f"{describe(code)} is not a number.{ending}")
    return values[codes]


def _decimal_mark(
    cells: dict[int, str], delimiter: str, whole: bool, describe: Callable[[int], str]
) -> str:
    doubtful = []
    for code, text in cells.items():
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            return fits[0]
        if _EITHER_MARK.fullmatch(text):
            doubtful.append(code)
    if not doubtful:
        return "."
    marks = {cells[code][-4] for code in doubtful}
    # Counts printed to three decimals all end in 000; thousands hardly ever do.
    padded = all(cells[code].endswith("000") for code in doubtful) and len(doubtful) == len(cells)
    if marks == {","} and not padded and (whole or delimiter in (",", "")):
        return "."
    if marks == {"."} and whole and not padded and delimiter == ";":
        return ","
    if marks == {"."} and not whole and delimiter != ";":
        return "."
    raise InputError(
        f"{describe(doubtful[0])} could have a decimal mark or a thousands separator. "
        f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    )
