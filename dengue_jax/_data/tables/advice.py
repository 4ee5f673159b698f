"""How a message spells a reader option, for Python and the command line at once."""

from collections.abc import Iterable, Mapping
from typing import Any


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
