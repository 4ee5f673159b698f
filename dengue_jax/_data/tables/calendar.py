"""The names of months and of units of time, from the Unicode CLDR by way of Babel."""

from collections import defaultdict
from functools import cache
from typing import TYPE_CHECKING

from . import words as w

if TYPE_CHECKING:
    from babel import Locale

UNITS = ("year", "month", "week", "day")

# The main languages of the countries that report dengue, caught at home or abroad. All of CLDR's
# would take seconds to load, and would make a month of many a short word.
_LANGUAGES = (
    "en th pt es fr id ms vi fil km lo my si ta hi bn ur ne zh zh_Hant ja ko ar sw "
    "te mr ml kn gu jv ceb am fa he de it nl ro el tr ru uk pl cs hu sv da fi"
)
# What files write and CLDR does not list.
_SHORTHAND = {
    "year": w.YEAR,
    "month": w.vocabulary("months mon mth mo mm thg 월"),
    "week": w.vocabulary("wk ww w ew se sem epiweek eweek isoweek weeknum weekno weekofyear"),
    "day": w.vocabulary("dd dy"),
}
_OTHER_SPELLINGS = {"sept": 9, "setiembre": 9, w.fold("กรกฏาคม"): 7}
_SHORTEST_ABBREVIATION = 3  # letters; two fit several months


@cache
def _locales() -> list["Locale"]:
    from babel import Locale

    return [Locale.parse(language) for language in _LANGUAGES.split()]


@cache
def unit_words(unit: str) -> frozenset[str]:
    """The words for a year, a month, a week or a day."""
    from babel.units import format_unit

    # Other plurals head ages and durations, as in "días".
    amounts = (1, 2) if unit == "week" else (1,)
    phrases = [
        w.words(format_unit(amount, f"duration-{unit}", "long", locale=locale))
        for locale in _locales()
        for amount in amounts
    ]
    named = [[word for word in phrase if not word.isdecimal()] for phrase in phrases]
    found = {words[0] for words in named if len(words) == 1}
    return _SHORTHAND[unit] | found | ({"月"} if unit == "month" else set())


@cache
def month_numbers() -> dict[str, int]:
    """By folded name. One that is two months in two languages is left out."""
    meanings = defaultdict(set)
    for locale in _locales():
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                for number, name in locale.months[context][width].items():
                    if not any(map(str.isdecimal, name)):  # "Tháng 3" is a unit and a number
                        meanings[w.fold(name)].add(number)
    return {name: min(n) for name, n in meanings.items() if len(n) == 1} | _OTHER_SPELLINGS


def months_like(word: str) -> set[int]:
    """The months that `word` could abbreviate, as "agt" does Agustus."""

    def abbreviates(name: str) -> bool:
        letters = iter(name)
        return name[0] == word[0] and all(letter in letters for letter in word)

    if len(word) < _SHORTEST_ABBREVIATION:
        return set()
    return {number for name, number in month_numbers().items() if abbreviates(name)}
