"""Check the ranges that studies take."""

from typing import Any

from .._errors import InputError
from .._model.quantities import finite_numbers


def checked_range(name: str, ends: Any) -> tuple[float, float]:
    numbers = finite_numbers(f"The range of {name}", ends)
    if numbers.shape != (2,) or numbers[0] >= numbers[1]:
        raise InputError(
            f"The range of {name} must be (low, high) with low < high, not {ends!r:.60}."
        )
    return float(numbers[0]), float(numbers[1])
