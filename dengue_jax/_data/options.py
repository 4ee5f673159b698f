"""How a message spells a reader option, for Python and the command line at once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, unknown_name


def option(name: str, value: object) -> str:
    """For example ``cases='DHF' (--cases DHF)``."""
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        flags = flag if value else "--month-first"
    elif isinstance(value, Mapping):
        flags = " ".join(f"{flag} {_quoted(f'{key}={item}')}" for key, item in value.items())
    else:
        flags = " ".join(f"{flag} {_quoted(str(item))}" for item in as_list(value))
    return f"{name}={value!r} ({flags})"


def as_list(value: object) -> list[Any]:
    """An option that takes nothing, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _quoted(text: str) -> str:
    return f'"{text}"' if not text or any(mark in text for mark in " ()&|;<>*'") else text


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
