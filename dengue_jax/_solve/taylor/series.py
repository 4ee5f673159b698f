"""Arithmetic on power series in time, one term at a time.

Term k of a result needs only the terms up to k of its operands. So term k of a derivative gives
term k + 1 of the state, and the whole expansion costs one pass over the equations for each order.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
from jax import Array, lax

Term = Array | None  # None is known to be zero, and costs nothing
Product = Callable[[Array, Array], Array]


class Series:
    """`rule(k)` gives term k. It may read its operands up to k, and any series before k.

    `degree` is that of a polynomial in the states, the time and its plain sines; for any other
    function it is infinite. `length` is the number of terms that may be other than zero.
    """

    def __init__(
        self, rule: Callable[[int], Term], degree: float, length: float = math.inf
    ) -> None:
        self._rule, self.degree, self.length = rule, degree, length
        self.terms: list[Term] = []

    def extend(self) -> None:
        k = len(self.terms)
        self.terms.append(self._rule(k) if k < self.length else None)


Operand = Series | Array  # an array is constant over the step


def term(x: Operand, k: int) -> Term:
    return x.terms[k] if isinstance(x, Series) else None if k else x


def first(x: Operand) -> Array:
    value = term(x, 0)
    assert value is not None
    return value


def degree(x: Operand) -> float:
    return x.degree if isinstance(x, Series) else 0


def length(x: Operand) -> float:
    return x.length if isinstance(x, Series) else 1


def total(terms: Iterable[Term]) -> Term:
    present = [x for x in terms if x is not None]
    return reduce(lax.add, present) if present else None


def times(a: Term, b: Term, product: Product = lax.mul) -> Term:
    return None if a is None or b is None else product(a, b)


def scaled(x: Term, factor: float) -> Term:
    return x if x is None or factor == 1 else lax.mul(x, np.asarray(factor, x.dtype))


def _newest_last(low: int, k: int) -> list[int]:
    """The order in which to sum the products of terms j and k - j, so that few wait for term k."""
    return sorted(range(low, k + 1), key=lambda j: max(j, k - j))


class Tape:
    """The series of one evaluation of the equations, each after those that it is made of."""

    def __init__(self) -> None:
        self._series: list[Series] = []

    def add(self, rule: Callable[[int], Term], degree: float, length: float = math.inf) -> Series:
        series = Series(rule, degree, length)
        series.extend()
        self._series.append(series)
        return series

    @property
    def sizes(self) -> list[int]:
        """The number of elements of each series."""
        return [np.size(x.terms[0]) for x in self._series if x.terms[0] is not None]

    def extend(self) -> None:
        for series in self._series:
            series.extend()

    def product(self, a: Operand, b: Operand, product: Product = lax.mul) -> Series:
        def rule(k: int) -> Term:
            if a is b and product is lax.mul:  # each product but the middle one comes twice
                twice = (times(term(a, j), term(a, k - j)) for j in reversed(range((k + 1) // 2)))
                middle = None if k % 2 else times(term(a, k // 2), term(a, k // 2))
                return total([middle, scaled(total(twice), 2)])
            return total(times(term(a, j), term(b, k - j), product) for j in _newest_last(0, k))

        return self.add(rule, degree(a) + degree(b), length(a) + length(b) - 1)

    def quotient(self, a: Operand, b: Series) -> Series:
        inverse = lax.div(np.ones((), first(b).dtype), first(b))

        def rule(k: int) -> Term:
            if k == 0:
                return lax.div(first(a), first(b))
            known = total(times(term(b, j), term(result, k - j)) for j in _newest_last(1, k))
            return times(total([term(a, k), known if known is None else lax.neg(known)]), inverse)

        result = self.add(rule, math.inf)
        return result

    def function(
        self, value: Array, x: Series, slope: Callable[[], Operand], degree: float = math.inf
    ) -> Series:
        """f(x), from its `value` now and the series of f'(x), which may be made from the result."""
        speed = self.add(lambda k: scaled(term(x, k), k) if k else None, x.degree, x.length)

        def rule(k: int) -> Term:
            if k == 0:
                return value
            parts = (times(term(speed, j), term(slope(), k - j)) for j in _newest_last(1, k))
            return scaled(total(parts), 1 / k)

        return self.add(rule, degree)
