"""The words that mark a column or a row, in English, Thai, Portuguese and Spanish."""

import re
import unicodedata
from functools import lru_cache

_THAI_DIGITS = str.maketrans("๐๑๒๓๔๕๖๗๘๙", "0123456789")
_WORD = re.compile(r"\d+|[\u0e01-\u0e4e]+|[^\W\d_]+")


def plain(text: str) -> str:
    """`text` without Latin accents, full-width forms or Thai digits."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKD", text).translate(_THAI_DIGITS)
    return re.sub("[\u0300-\u036f]", "", text)


@lru_cache(maxsize=65536)
def words(text: str) -> tuple[str, ...]:
    """The lower-case words and numbers in `text`; ``weekStart`` is two words."""
    return tuple(_WORD.findall(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain(text)).casefold()))


def fold(text: object) -> str:
    """A form in which spellings that differ by case, accent, spacing or punctuation are equal."""
    return "".join(words(str(text)))


def _set(text: str) -> frozenset[str]:
    return frozenset(plain(text).split())


def mentions(text: str, vocabulary: frozenset[str]) -> bool:
    """Whether a word of `text` is in `vocabulary`. Thai has no spaces, so it matches inside."""
    found = words(text)
    if vocabulary.intersection(found) or "".join(found) in vocabulary:
        return True
    return not text.isascii() and any(
        not word.isascii() and word in "".join(found) for word in vocabulary
    )


def says_only(text: str, vocabulary: frozenset[str], filler: frozenset[str]) -> bool:
    """Whether `text` has a word of `vocabulary`, and otherwise only `filler`."""
    known = sorted(vocabulary | filler, key=len, reverse=True)
    whole = re.fullmatch(f"(?:{'|'.join(known)})+", fold(text)[:60])
    return bool(whole) and mentions(text, vocabulary)


YEAR = _set("year years yr yyyy ano anio epiyear isoyear ปี พศ คศ")
MONTH = _set("month months mon mth mo mm mes เดือน")
WEEK = _set(
    "week weeks wk ww w ew se sem semana epiweek eweek isoweek weeknum weekno weekofyear สัปดาห์"
)
DAY = _set("day dd dy dia วัน")
DATE = _set("date time period data fecha periodo datetime timestamp วันที่")
START = _set("start starting begin beginning from commencing ini inicio เริ่ม")
END = _set("end ending ended to until fim fin final สิ้นสุด")
EPIDEMIOLOGICAL = _set("epi epiweek eweek ew se epidemiological epidemiology epidemiologica mmwr")
FISCAL = _set("fiscal fy งบประมาณ")
TIME_FILLER = EPIDEMIOLOGICAL | _set(
    "of the no num number name iso calendar report reporting onset be ce ad de do ที่ year"
)

COUNT = _set("cases case casos count counts patient patients dengue ผู้ป่วย ป่วย ไข้เลือดออก จำนวน")
COUNT_FILLER = _set(
    "total number num no n of de fever reported notified notificados new weekly monthly "
    "ราย คน โรค รวม ทั้งหมด"
)
NOT_COUNT = _set(
    "death deaths obitos muertes rate incidence percent population pop id code temp temperature "
    "rain rainfall humidity age cumulative ตาย เสียชีวิต อัตรา ประชากร ลำดับ รหัส อายุ สะสม"
)
POPULATION = _set("population pop populacao poblacion inhabitants nh ประชากร")

REGION = _set(
    "region province prov state district county city area areas country location place adm "
    "iso changwat amphoe municipality municipio municip uf estado provincia departamento "
    "regiao จังหวัด อำเภอ ตำบล พื้นที่ เขต ภาค"
)
STRATUM = _set("disease diagnosis sex gender age serotype indicator measure โรค เพศ อายุ")
LEVEL = _set("level sres tres resolution ระดับ")

_TOTAL = _set("total totals subtotal totais sum")
_WHOLE = _set(
    "all overall national nationwide wholecountry allregions allprovinces average mean "
    "ทั้งหมด ทั้งประเทศ ยอดรวม ผลรวม"
)


def is_total(text: str) -> bool:
    """Whether `text` labels a row or column that summarises others."""
    folded = fold(text)
    return bool(_TOTAL.intersection(words(text))) or folded in _WHOLE or folded.startswith("รวม")


_MONTH_NAMES = (
    "january jan janeiro enero ene มกราคม มค",
    "february feb fevereiro fev febrero กุมภาพันธ์ กพ",
    "march mar marco marzo มีนาคม มีค",
    "april apr abril abr เมษายน เมย",
    "may maio mai mayo พฤษภาคม พค",
    "june jun junho junio มิถุนายน มิย",
    "july jul julho julio กรกฎาคม กรกฏาคม กค",
    "august aug agosto ago สิงหาคม สค",
    "september sep sept setembro set septiembre กันยายน กย",
    "october oct outubro out octubre ตุลาคม ตค",
    "november nov novembro noviembre พฤศจิกายน พย",
    "december dec dezembro dez diciembre dic ธันวาคม ธค",
)
MONTH_NUMBERS = {name: n for n, names in enumerate(_MONTH_NAMES, 1) for name in _set(names)}
