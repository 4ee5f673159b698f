"""The keywords of `read_cases`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...._errors import InputError, unknown_name


@dataclass(frozen=True)
class CaseOptions:
    """The keywords of `read_cases`, which documents them."""

    region: str | None
    time: str | Sequence[str] | None
    cases: str | Sequence[str] | None
    where: Mapping[str, object]
    year: int | None
    day_first: bool | None
    weeks: str | None
    missing: list[str]
    zero: list[str]
    repeats: str | None
    decimal: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must be like {{'Year': 2013}}, got {self.where!r}.")
        for name, choices in (("weeks", ("sunday", "iso")), ("repeats", ("sum", "last"))):
            if getattr(self, name) not in (None, *choices):
                raise unknown_name(f"choice of {name}", getattr(self, name), choices)
