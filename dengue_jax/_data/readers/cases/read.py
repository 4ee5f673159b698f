"""Reading case counts from the files that surveillance systems publish."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ...._errors import InputError, listing, warn
from ...tables import rows
from ...tables.advice import as_list
from ...tables.files import PathLike, read_grids
from ...tables.table import Table, holds_numbers, to_table
from ...tables.words import fold
from ...times.columns import NoTimeError
from ...times.periods import reporting_year, with_periods
from . import checks
from .layout import BLANK_REGION, to_records
from .opendengue import is_opendengue, opendengue_options
from .options import CaseOptions


def read_cases(
    path: PathLike,
    *,
    region: str | None = None,
    time: str | Sequence[str] | None = None,
    cases: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | int | Sequence[str | int] | None = None,
    year: int | None = None,
    day_first: bool | None = None,
    weeks: str | None = None,
    missing: str | Sequence[str] | None = None,
    zero: str | Sequence[str] | None = None,
    repeats: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read reported cases from a CSV, TSV, xlsx or zip file, long or wide.

    Start with the path alone. Where the file could be read in two ways, the error names the
    keyword that settles it. Column names and filter values match in any letter case.

    Parameters
    ----------
    path : str or path
        A local file of at most 100 MB unpacked and 10 million cells a sheet.
    region : str, optional
        The column that names the regions; or ``"columns"`` or ``"sheets"`` if each is a region.
    time : str or list of str, optional
        The column of dates, months or weeks; or year and month, year and week, or start and end.
    cases : str or list of str, optional
        The column of counts, or several to add up. List both names of a column that is renamed
        between sheets.
    where : mapping, optional
        Keep the rows whose column has this value, or one of these. ``"region"`` and ``"year"``
        also work when the file has no such column.
    sheet : str, int or list, optional
        Sheets of a workbook or members of a zip, by name or position from 0. By default, all.
    year : int, optional
        The year, when neither the table, its title nor its sheet's name gives it.
    day_first : bool, optional
        Whether 01/02/2013 is 1 February. Needed only if no date in the file shows the order.
    weeks : {"sunday", "iso"}, optional
        Whether numbered weeks are epidemiological (MMWR) weeks from Sunday, or ISO weeks.
    missing, zero : str or list of str, optional
        Cell texts that mean no report, and no cases.
    repeats : {"sum", "last"}, optional
        Add up rows of the same region and period, such as age groups, or keep the last.
    decimal : {".", ","}, optional
        The decimal mark; the other one separates thousands.
    encoding : str, optional
        The encoding of a text file, if it is not Unicode, Latin-1 or cp874.

    Returns
    -------
    pandas.DataFrame
        Sorted, with a row for each region and period in the file: `region` (``"all"`` if the file
        names none), `start` and `end` (the first and the last day of the period, both included)
        and `cases` (float, NaN where missing).

    Raises
    ------
    InputError
        If the file is ambiguous or cannot be read.

    Warns
    -----
    DengueJaxWarning
        Of a year that repeats another, an all-zero year, and anything left out or repaired.
    """
    options = CaseOptions(
        region=region,
        time=time,
        cases=cases,
        where=where or {},
        year=year,
        day_first=day_first,
        weeks=weeks,
        missing=[str(marker) for marker in as_list(missing)],
        zero=[str(marker) for marker in as_list(zero)],
        repeats=repeats,
        decimal=decimal,
    )
    grids = read_grids(path, sheet, encoding)
    grids = [grid for grid in grids if holds_numbers(grid)] or grids[:1]
    tables = [rows.fill_down(to_table(grid), region) for grid in grids]
    on_result = {
        name: wanted
        for name, wanted in options.where.items()
        if fold(name) in ("region", "year") and not all(table.find(name) for table in tables)
    }
    on_table = {name: wanted for name, wanted in options.where.items() if name not in on_result}

    records = _records(tables, replace(options, where=on_table))
    records = with_periods(checks.without_headings(records), day_first, weeks)
    records = checks.without_repeats(records, repeats, tables)
    records = checks.without_subtotals(records)
    for name, wanted in on_result.items():
        is_year = fold(name) == "year"
        texts = reporting_year(records).astype(str) if is_year else records["region"]
        rows.check_wanted(texts, name, wanted)
        records = records[rows.matches(texts, wanted, is_year)]
    if records["cases"].isna().all():
        raise InputError(f"Every count in {tables[0].origin} is missing.")
    if (records["region"] == BLANK_REGION).any():
        warn(f"Some rows of {tables[0].origin} have no region, and are kept as {BLANK_REGION!r}.")

    result = records[["region", "start", "end", "cases"]].astype({"region": "str"})
    result = result.sort_values(["region", "start"], ignore_index=True)
    checks.warn_of_odd_years(result)
    return result


def _records(tables: list[Table], options: CaseOptions) -> pd.DataFrame:
    """The records of every sheet that has times in it."""
    unfiltered = {table.origin: table for table in tables}
    parts, used, timeless = [], {}, {}
    for table in rows.select(tables, options.where):
        rows.refuse_mixed_levels(table)
        settled = opendengue_options(table, options) if is_opendengue(table) else options
        try:
            records, used[table.origin] = to_records(table, unfiltered[table.origin], settled)
        except NoTimeError as error:
            timeless[table.origin] = error
        else:
            parts.append(records)
    if not parts:
        raise next(iter(timeless.values()))
    if timeless:
        warn(f"Left out for having no dates, months or weeks: {listing(timeless, 5)}.")
    if any(used.values()):
        _check_count_columns(used, options, tables)
    records = pd.concat(parts, ignore_index=True)
    # "CHIANG MAI" in one year and "Chiang Mai" in the next are one region.
    spellings: dict[str, str] = {}
    same = {n: spellings.setdefault(fold(n) or n, n) for n in records["region"].unique()}
    return records.assign(region=records["region"].map(same))


def _check_count_columns(
    used: dict[str, list[str]], options: CaseOptions, tables: list[Table]
) -> None:
    """A misspelt or absent column must not quietly lower a sum."""
    for name in as_list(options.cases):
        if not any(table.find(name) for table in tables):
            tables[0].column(name)
    fewest, most = (pick(used, key=lambda origin: len(used[origin])) for pick in (min, max))
    if len(used[fewest]) < len(used[most]):
        raise InputError(
            f"{most} has the columns {listing(used[most])}, but {fewest} has only "
            f"{listing(used[fewest])}. List its names for the others too, in cases (--cases)."
        )
