"""The keywords of `read_cases`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...._errors import InputError, unknown_name
from ...tables.advice import as_list
from ...tables.files import Sheets
from ...tables.table import Table
from ...times.absent import check_absent

ROWS = "rows"


@dataclass(frozen=True)
class CaseOptions:
    """The keywords of `read_cases`, which documents them."""

    region: str | Sequence[str] | None = None
    time: str | Sequence[str] | None = None
    cases: str | Sequence[str] | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    sheet: Sheets = None
    year: int | None = None
    day_first: bool | None = None
    weeks: str | None = None
    missing: str | Sequence[str] | None = None
    zero: str | Sequence[str] | None = None
    repeats: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    cumulative: bool | None = None
    absent: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must be like {{'Year': 2013}}, got {self.where!r}.")
        for name, choices in (("weeks", ("sunday", "iso")), ("repeats", ("sum", "last"))):
            if getattr(self, name) not in (None, *choices):
                raise unknown_name(f"choice of {name}", getattr(self, name), choices)
        check_absent(self.absent)
        if self.cumulative not in (None, True, False):
            raise InputError(f"cumulative must be True or False, got {self.cumulative!r}.")

    def counts_rows(self, table: Table) -> bool:
        """Whether the table is a line list."""
        return as_list(self.cases) == [ROWS] and not table.find(ROWS)
