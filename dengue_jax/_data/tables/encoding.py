"""Turning a text file's bytes into text."""

import codecs
import re

import charset_normalizer

from ..._errors import InputError
from .advice import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HEAD = 4000  # bytes that are searched for the zeros of UTF-16
_UTF16_ZEROS = 1 / 8  # of the bytes; digits and delimiters give that many in any script
_SAMPLE_LINES, _SAMPLE_WIDTH = 500, 2000
_STRAY_AMONG = 4  # sound characters for each broken one; other encodings make fewer by chance
_CODE_PAGES = ("cp874", "cp1250", "cp1251", "cp1252", "cp1256", "gbk", "big5", "cp932", "cp949")
_THAI_SLIPS = 0.01  # misspellings for each consonant, which typists make and other scripts exceed


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The text of the file `name`."""
    encoding = encoding or _detect(raw, name)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp874'.") from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not {encoding} text ({error}). Save it as UTF-8, or give "
            f"{option('encoding', 'NAME')}."
        ) from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name} is not a text table. Save it as CSV or xlsx.")
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\0\x1a")


def _detect(raw: bytes, name: str) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:_HEAD:2].count(0), raw[1:_HEAD:2].count(0)
    if max(even, odd) > min(len(raw), _HEAD) * _UTF16_ZEROS:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in raw[:_HEAD] or _decodes(raw, "utf-8"):
        return "utf-8"

    # Statistical detection is unreliable on a table with a handful of words, so the two expected
    # code pages are told apart by shape: accented letters sit among ASCII ones, Thai ones do not.
    sample = b"\n".join(
        [line[:_SAMPLE_WIDTH] for line in raw.splitlines() if not line.isascii()][:_SAMPLE_LINES]
    )
    _refuse_damaged_utf8(raw, sample, name)
    letters = len(re.findall(rb"[\xa1-\xaf\xb1-\xff]", sample))
    accents = len(re.findall(rb"(?<=[A-Za-z])[\xa1-\xff]|[\xa1-\xff](?=[A-Za-z])", sample))
    mixed = any(_decodes(line, "utf-8") for line in sample.split(b"\n"))
    if 2 * accents >= letters and not mixed:
        return "cp1252" if _decodes(raw, "cp1252") else "latin-1"
    if _decodes(raw, "cp874") and _spelt_as_thai(sample.decode("cp874")):
        return "cp874"
    # The guess is often wrong, so the user is shown what each choice makes of a word.
    guesses = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    fitting = [
        x for x in dict.fromkeys([*(g.encoding for g in guesses), *_CODE_PAGES]) if _decodes(raw, x)
    ]
    choices = [f"{option('encoding', x)} gives {_first_word(raw.decode(x))!r}" for x in fitting]
    raise InputError(
        f"Cannot tell the encoding of {name}. Save it as UTF-8, or name the encoding (--encoding) "
        f"that spells it rightly. {'; '.join(choices)}".rstrip()
    )


def _first_word(text: str) -> str:
    word = re.search(r"[A-Za-z]{0,12}[^\x00-\x7f][^,;\t\r\n]{0,12}", text)
    return word[0] if word else ""


def _refuse_damaged_utf8(raw: bytes, sample: bytes, name: str) -> None:
    """One stray byte must not turn all the other accents into nonsense."""
    text = sample.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if sum(not letter.isascii() for letter in text) - stray < _STRAY_AMONG * stray or not stray:
        return
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name} is UTF-8 but for a character on line {line}. Type that again, and save it."
        ) from None


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _spelt_as_thai(text: str) -> bool:
    """Other scripts read as cp874 put vowel signs on nothing, and digits inside words."""
    stray_sign = "(?<![ก-ฮ])[\u0e31\u0e34-\u0e3a]|(?<![ก-\u0e4e])[\u0e47-\u0e4eะา]"
    stray_letter = "[เ-ไ](?![ก-ฮเ])|[ก-ฮ][๐-๙]+[ก-ฮ]|[ฃฅฦ฿๏๚๛]"
    faults = len(re.findall(f"{stray_sign}|{stray_letter}", text))
    return faults <= len(re.findall("[ก-ฮ]", text)) * _THAI_SLIPS
