"""Which columns of a long table of cases hold the counts, and why the others do not."""

from collections.abc import Collection, Mapping

import numpy as np

from ...._errors import InputError, listing, warn
from ...tables import words as w
from ...tables.advice import as_list, option
from ...tables.cells import is_missing, is_numeric, is_whole, loose_counts, sample_of
from ...tables.table import Table
from ...times.across import COPY, ask_unit, numbered_run
from .options import ROWS, CaseOptions

AS_ROWS = f"If each row is one case, give {option('cases', ROWS)}."

_ADULT, _OLDEST = 15, 120  # years
_TELLING_ROWS = 4  # with fewer, counts rise by ones or stand still by chance
_SMALLEST_CODE = 100
_SEXES = w.vocabulary("m f w male female masculino femenino feminino l p h ชาย หญิง")
_PLURAL_COUNT = w.vocabulary("cases casos count counts patients dengue")
_SEVERE = w.vocabulary("severe grave warning alarma alarme haemorrhagic hemorrhagic")
_TOTAL_FILLER = w.COUNT | w.COUNT_FILLER | w.vocabulary("grand general geral annual all")


def names_a_count(name: str) -> bool:
    """True for "Total cases", false for "casos_est" or "DHF cases"."""
    return w.says_only(COPY.sub("", name), w.COUNT, w.COUNT_FILLER)


def names_the_total(name: str) -> bool:
    """True for "Grand total" or "Total 2013", false for "Total deaths" or "Mean"."""
    rest = [x for x in w.words(name) if not (x in _TOTAL_FILLER or w.is_total(x) or x.isdecimal())]
    return w.is_total(name) and not rest and not w.mentions(name, w.AVERAGE)


def is_sex(table: Table, name: str) -> bool:
    values = {w.fold(text) for text in sample_of(table.cells[name])} - {""}
    return w.mentions(table.meaning(name), w.SEX) or (len(values) > 1 and values <= _SEXES)


def could_be_ages(table: Table, name: str) -> bool:
    """Whether a column that is not called a count has numbers that ages could be."""
    if w.mentions(name, w.COUNT | w.DENGUE | w.AMOUNT) or w.is_total(name) or name in table.tags:
        return False
    aged = any(w.mentions(other, w.AGE) for other in table.names)
    return not aged and loose_counts(table.cells[[name]]).max() <= _OLDEST


def count_columns(table: Table, options: CaseOptions, keys: list[str]) -> list[str]:
    """The columns that add up to the count. `keys` are those of the time and the region."""
    free = [name for name in table.names if name not in keys]
    numeric = [name for name in free if is_numeric(table.cells[name])]
    plain = [name for name in free if names_a_count(name)]
    plain = [name for name in plain if name in numeric] or plain
    plain = plain or [name for name in numeric if table.tags.get(name, "").endswith("+infected")]
    if options.counts_rows(table):
        plain = [name for name in plain if name in numeric and not _looks_like(table, name, keys)]
        if plain and (loose_counts(table.cells[plain[:1]]) != 1).any():
            warn(f"{table.origin}: each row is counted as one case, whatever {plain[0]!r} says.")
        return []
    wanted = as_list(options.cases)
    if found := list(dict.fromkeys(name for name in map(table.find, wanted) if name)):
        name = found[0]
        odd = len(found) == 1 and w.mentions(name, w.AGE | w.CODE) and not _mentions_cases(name)
        if odd and table.cells.duplicated(keys).any():
            warn(f"{table.origin}: {name!r} looks like {w.not_a_count(name)}. {AS_ROWS}")
        return found
    if len(wanted) == len(plain) == 1 and table.sheet and names_a_count(str(wanted[0])):
        warn(f"{table.origin} has no column {wanted[0]!r}; reading {plain[0]!r} in its place.")
        return plain
    if wanted:
        return [table.column(wanted[0])]
    possible = [name for name in numeric if may_count(table, name)]
    if options.region == "columns":
        names = [name for name in free if not w.is_total(name) and may_count(table, name)]
        return [name for name in names if not w.mentions(name, w.RUNNING)]
    if table.cells.duplicated(keys).any():  # then a column named for a place holds its codes
        possible = [n for n in possible if _mentions_cases(n) or not w.mentions(n, w.REGION)]
    running = [name for name in possible if w.mentions(name, w.RUNNING)]
    if options.cumulative and running:
        plain = [name for name in running if w.mentions(name, w.COUNT)] or running
    possible = [name for name in possible if name not in running] or running
    whole = [name for name in possible if is_whole(table.cells[name])] or possible
    amounts = {name: loose_counts(table.cells[[name]]).ravel() for name in _rivals(numeric)}
    if len(plain) == 1:
        name = widest(table.origin, plain[0], amounts) or plain[0]
    elif not plain and (total := widest(table.origin, None, amounts)):
        name = total
    elif not plain and len(whole) == 1 and (len(numeric) == 1 or _mentions_cases(whole[0])):
        name = whole[0]
    else:
        raise _no_count(table, plain or whole, numeric, keys)
    _check_count(table, name, keys)
    return [name]


def _rivals(numeric: list[str]) -> list[str]:
    return numeric if any(map(names_the_total, numeric)) else []


def _mentions_cases(name: str) -> bool:
    counted = w.mentions(name, w.COUNT | w.DENGUE) or w.fold(name) in w.AMOUNT
    return counted and not w.mentions(name, w.OTHER_DISEASE)


def may_count(table: Table, name: str) -> bool:
    unnamed = name.startswith("unnamed ")
    return not (w.not_a_count(table.meaning(name)) or table.unit(name) or unnamed)


def widest(origin: str, plain: str | None, amounts: Mapping[str, np.ndarray]) -> str | None:
    """The total among `amounts`, if it adds up forms of dengue of which `plain` is only one."""
    counts = [n for n in amounts if not (w.not_a_count(n) or w.mentions(n, w.RUNNING))]
    totals = [name for name in counts if name != plain and names_the_total(name)]
    others = [name for name in counts if name not in (plain, *totals)]
    if len(totals) != 1 or not others or any(w.mentions(n, w.OTHER_DISEASE) for n in others):
        return None
    excess = amounts[totals[0]] - amounts.get(str(plain), 0)
    if not excess.any() or (excess < 0).any():
        return None
    forms = [name for name in others if w.mentions(name, w.DENGUE | _SEVERE)]
    if forms and np.array_equal(excess, sum(amounts[name] for name in forms)):
        return totals[0]
    if plain and (forms or np.array_equal(excess, sum(amounts[name] for name in others))):
        raise InputError(
            f"{origin}: {totals[0]!r} holds more than {plain!r}, beside {listing(others, 6)}. "
            f"Give {option('cases', totals[0])} if all are dengue, or {option('cases', plain)}."
        )
    return None


def _no_count(table: Table, likely: list[str], numeric: list[str], keys: list[str]) -> InputError:
    people = any(is_sex(table, n) or w.mentions(n, w.AGE) for n in table.names)
    named = [name for name in likely if _mentions_cases(name) or names_the_total(name)]
    repeated = table.cells.duplicated(keys).any()
    if not numeric:
        return InputError(
            f"{table.origin} has no column of counts among {listing(table.names)}. {AS_ROWS}"
        )
    fault = f"{table.origin}: cannot tell which column is the count"
    if not likely:
        reasons = listing(f"{name!r} is {why_not(table, name)}" for name in numeric)
        rows = f"{AS_ROWS} Otherwise name" if people or repeated else "Name"
        return InputError(f"{fault}: {reasons}. {rows} it with cases (--cases).")
    fault += f", among {listing(named or likely)}."
    ages = [name for name in numeric if w.mentions(name, w.AGE) and not w.mentions(name, w.CODE)]
    if repeated and not named and ages:
        return InputError(f"{fault} {AS_ROWS} Otherwise name it with cases (--cases).")
    if (run := numbered_run(table)) and not named:
        fault += f" {ask_unit(run)}"
    best = max(named or likely, key=names_the_total)
    return InputError(
        f"{fault} Name it, as in {option('cases', best)}, or several to add up. If each column "
        f"is a region, give {option('region', 'columns')}.{f' {AS_ROWS}' * bool(repeated)}"
    )


def _looks_like(table: Table, name: str, keys: Collection[str]) -> str:
    """What the cells of a column that was taken for the count suggest that it is instead."""
    if w.mentions(name, _PLURAL_COUNT) or len(table.cells) < _TELLING_ROWS:
        return ""
    cells, values = table.cells, loose_counts(table.cells[[name]]).ravel()
    repeated = cells.duplicated(list(keys)).any()
    if repeated and (np.diff(values) == 1).all():
        return "a row number"
    alike = cells[name].str.len().nunique() == 1 and values.min() >= _SMALLEST_CODE
    if repeated and alike and (np.diff(values) > 0).all() and values[-1] < 2 * values[0]:
        return "a serial number"
    if w.mentions(name, w.COUNT):
        return ""
    for key in keys if values.min() >= _SMALLEST_CODE else ():
        kinds = cells[key].nunique()
        if 2 * kinds <= len(cells) and len(cells[[key, name]].drop_duplicates()) == kinds:
            return f"a code for {key!r}"
    others = [other for other in table.names if other != name]
    if repeated and could_be_ages(table, name) and any(is_sex(table, x) for x in others):
        # Counts this large would give every period a row for each sex, and no more.
        uneven = cells.groupby(list(keys)).size().nunique() > 1 and np.median(values) >= _ADULT
        return "an age" if uneven or cells.duplicated(others).any() else ""
    return ""


def _check_count(table: Table, name: str, keys: list[str]) -> None:
    if what := _looks_like(table, name, keys):
        raise InputError(
            f"{table.origin}: {name!r} looks like {what}, not a count. {AS_ROWS} If it is the "
            f"count, give {option('cases', name)}."
        )


def why_not(table: Table, name: str) -> str:
    """Why a column is not read, as far as its own name and cells show."""
    texts, meaning = table.cells[name], table.meaning(name)
    if all(map(is_missing, texts.unique())):
        return "empty"
    if table.unit(name):
        return "another time"
    if not is_numeric(texts):
        return "text"
    if what := w.not_a_count(meaning):
        return what
    for known, what in (
        (w.RUNNING, "a running total"),
        (w.OTHER_DISEASE, "another disease"),
        (w.AVERAGE, "an average"),
        (w.REGION, "a code"),
    ):
        if w.mentions(meaning, known):
            return what
    if not is_whole(texts):
        return "not whole numbers"
    if len(texts) > 1 and (np.diff(loose_counts(table.cells[[name]]).ravel()) == 1).all():
        return "a row number"
    return ""
