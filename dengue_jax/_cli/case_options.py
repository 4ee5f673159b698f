"""The flags that say how to read a case file, for every command that reads one."""

import argparse
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from .._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

TEXT_FLAGS = {
    "encoding": ("NAME", "the encoding, if not Unicode"),
    "delimiter": ("MARK", "what divides the cells, or 'tab'"),
    "decimal": ("MARK", "the decimal mark, '.' or ','"),
}
_SINGLE = TEXT_FLAGS | {
    "weeks": ("sunday|iso", "numbered weeks begin on Sunday (epidemiological) or are ISO weeks"),
    "repeats": ("sum|last", "what to do with rows of the same region and period"),
    "absent": ("zero|missing", "whether periods that have no row had no case, or no report"),
}
_REPEATABLE = {
    "region": (
        "COLUMN",
        "the column of regions, or several; or 'columns' or 'sheets' if each is one",
    ),
    "time": ("COLUMN", "the time column; repeat for year and month or week, or start and end"),
    "cases": ("COLUMN", "the column of counts; repeat to add columns up; 'rows' for a line list"),
    "sheet": ("NAME", "a sheet, or a member of a zip; may be repeated (default: all)"),
    "totals": ("REGION", "a region that contains others; may be repeated; or 'none'"),
    "missing": ("TEXT", "a cell text that means no report; may be repeated"),
    "zero": ("TEXT", "a cell text that means no cases; may be repeated"),
}


def add_case_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of `read_cases`. The caller adds the positional ``file``."""
    group = parser.add_argument_group("reading the case file (needed only where it is ambiguous)")
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep these rows; repeat for more columns or values; 2003..2015 is a range",
    )
    for name, (metavar, text) in _REPEATABLE.items():
        group.add_argument(f"--{name}", action="append", metavar=metavar, help=text)
    for name, (metavar, text) in _SINGLE.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text)
    group.add_argument("--year", type=int, help="the year, if the file does not give it")
    group.add_argument(
        "--cumulative",
        action=argparse.BooleanOptionalAction,
        help="the counts are running totals, or are not",
    )
    add_day_order(group)


def add_day_order(group: argparse._ArgumentGroup) -> None:
    order = group.add_mutually_exclusive_group()
    for flag, first, date in (("day", True, "1 February"), ("month", False, "2 January")):
        order.add_argument(
            f"--{flag}-first",
            dest="day_first",
            action="store_const",
            const=first,
            help=f"01/02/2013 is {date}",
        )


def given_flags(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those that were used."""
    return {name: x for name in names if (x := getattr(args, name, None)) is not None}


def given_case_options(args: argparse.Namespace) -> dict[str, Any]:
    """The reader's flags that were used, other than ``--where``."""
    given = given_flags(args, [*_SINGLE, *_REPEATABLE, "year", "day_first", "cumulative"])
    if len(given.get("region", ())) == 1:
        given["region"] = given["region"][0]
    return given


def where_from(args: argparse.Namespace) -> dict[str, list[str]]:
    """The values that ``--where`` keeps, by column."""
    where: dict[str, list[str]] = {}
    for condition in args.where or []:
        column, equals, value = (part.strip() for part in condition.partition("="))
        if not equals or not column:
            raise InputError(f"--where takes COLUMN=VALUE, got {condition!r}.")
        values = [value]
        if span := re.fullmatch(r"(\d{1,4})\.\.(\d{1,4})", value):
            low, high = sorted(map(int, span.groups()))
            values = [str(number) for number in range(low, high + 1)]
        where.setdefault(column, []).extend(values)
    return where


def cases_from(args: argparse.Namespace) -> "pd.DataFrame":
    """Read ``args.file`` as the flags say."""
    from .._data.readers.cases.read import read_cases

    return read_cases(args.file, where=where_from(args), **given_case_options(args))


def add_population_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--population", metavar="N|FILE", help="a number, or a table of regions and populations"
    )


def population_from(text: str | None) -> float | str | None:
    """The value of a ``--population`` flag: a number, or else the path of a table."""
    if text is not None and re.fullmatch(r"-?\d{1,3}(,\d{3})+|-?\d+(\.\d*)?([eE]\+?\d+)?", text):
        return float(text.replace(",", ""))
    return text
