"""Reading case counts from the files that surveillance systems publish."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ...tables.files import PathLike
from .options import CaseOptions
from .reading import read


def read_cases(
    path: PathLike,
    *,
    region: str | Sequence[str] | None = None,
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
    cumulative: bool | None = None,
    absent: str | None = None,
) -> pd.DataFrame:
    """Read reported cases from a CSV, TSV, xlsx or zip file, long or wide.

    Start with the path alone. Where the file could be read in two ways, the error names the
    keyword that settles it. Column names and filter values match in any letter case.
    ``dengue-jax cases FILE`` shows what became of each column and row.

    Parameters
    ----------
    path : str or path
        A local file of at most 100 MB unpacked and 10 million cells a sheet.
    region : str or list of str, optional
        The column that names the regions, or several that do so together; or ``"columns"`` or
        ``"sheets"`` if each is a region.
    time : str or list of str, optional
        The column of dates, months or weeks; or year and month, year and week, or start and end.
        ``"week=N"`` says what the column N holds, and ``"week=columns"`` what columns are.
    cases : str or list of str, optional
        The column of counts, or several to add up. List both names of a column that is renamed
        between sheets. In a wide table, the word that marks each period's cases. ``"rows"``
        counts the rows of a line list.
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
        Diseases, places and periods are merged only if `where`, `region` or `time` asks for it.
    decimal : {".", ","}, optional
        The decimal mark; the other one separates thousands.
    encoding : str, optional
        The encoding of a text file, if it is not Unicode, Latin-1 or cp874.
    cumulative : bool, optional
        Whether the counts are running totals, whose differences are the cases.
    absent : {"zero", "missing"}, optional
        Give each region a row for the periods that the file leaves out: zero through the whole
        of each year, or NaN from the file's first period to its last. By default a line list has
        zeros from its first period to its last, and other files have no such rows.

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
        Of a year that repeats another, an all-zero year, totals that disagree, and anything
        left out or repaired.
    """
    options = CaseOptions(
        region=region,
        time=time,
        cases=cases,
        where=where or {},
        sheet=sheet,
        year=year,
        day_first=day_first,
        weeks=weeks,
        missing=missing,
        zero=zero,
        repeats=repeats,
        decimal=decimal,
        encoding=encoding,
        cumulative=cumulative,
        absent=absent,
    )
    return read(path, options).cases
