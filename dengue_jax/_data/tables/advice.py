"""How a message spells a reader option, for Python and the command line at once."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any


def option(name: str, value: object) -> str:
    """For example ``cases='DHF' (--cases DHF)``."""
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        flags = flag if value else "--month-first" if name == "day_first" else f"--no-{name}"
    elif isinstance(value, Mapping):
        pairs = [f"{key}={item}" for key, items in value.items() for item in _spelt(items)]
        flags = " ".join(f"{flag} {_quoted(pair)}" for pair in pairs)
    else:
        flags = " ".join(f"{flag} {_quoted(str(item))}" for item in as_list(value))
    return f"{name}={value!r} ({flags})"


def as_list(value: object) -> list[Any]:
    """An option that takes nothing, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _spelt(values: object) -> list[object]:
    if isinstance(values, range) and values.step == 1:
        return [f"{values.start}..{values.stop - 1}"]
    return as_list(values)


def _quoted(text: str) -> str:
    if any(mark in text for mark in '"$`\\!'):  # which a shell acts on even in double quotes
        return shlex.quote(text)
    return f'"{text}"' if not text or any(mark in text for mark in " ()&|;<>*'#?[") else text
