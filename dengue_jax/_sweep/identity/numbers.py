"""Exact arithmetic modulo a prime, in which a hash can stand for any other function."""

import hashlib
import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

PRIME = 2**130 - 5

_DIGITS = 12  # of a constant; the last few depend on the processor and the library that gave it
_ROUNDING = 1e-15  # the relative error of a few operations, such as 2 * pi / 365
_SIMPLE = 10**5  # the largest denominator that is looked for, which is seldom met by chance
_LARGE_TABLE = 1000  # entries; looking for fractions in more would be slow
_LOW_BITS = 12  # that are dropped from such entries, which leaves about as many digits


def symbol(*parts: object) -> int:
    """A number that is unrelated to any other."""
    return int.from_bytes(hashlib.sha256(" ".join(map(str, parts)).encode()).digest()) % PRIME


def divide(a: int, b: int) -> int:
    return a * pow(b, -1, PRIME) % PRIME if b else symbol("divided by zero", a)


def unsigned(x: int) -> int:
    """The same for x and -x."""
    return min(x % PRIME, -x % PRIME)


def constants(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.size > _LARGE_TABLE and array.dtype.kind != "c":
        bits = (array.astype(np.float64) + 0.0).view(np.uint64)
        rounded = (bits + np.uint64(2 ** (_LOW_BITS - 1))) >> np.uint64(_LOW_BITS)
        return rounded.astype(object) ** 5 % PRIME  # or changes could cancel in a sum of entries
    return np.array([_number(x) for x in array.ravel().tolist()], object).reshape(array.shape)


@lru_cache(4096)
def _number(x: complex) -> int:
    """0.1 is a tenth, so that it makes no difference whether a model multiplies or divides."""
    if isinstance(x, complex) or not math.isfinite(x):
        return symbol(f"{x:.{_DIGITS}g}")
    if x == round(x) and abs(x) < 10**_DIGITS:
        return round(x) % PRIME
    for unit, factor in ((1.0, 1), (math.pi, symbol("pi"))):
        simple = Fraction(x / unit).limit_denominator(_SIMPLE)
        if abs(x) < _SIMPLE and math.isclose(simple * unit, x, rel_tol=_ROUNDING):
            return divide(factor * simple.numerator, simple.denominator)
    return divide(*Fraction(f"{x:.{_DIGITS}g}").as_integer_ratio())
