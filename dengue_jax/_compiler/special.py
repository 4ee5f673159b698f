"""The log of the gamma function and the error functions, as likelihoods use them.

The C library's take one lane at a time, and differ from one driver to the next. These follow
`elementary`, whose accuracy is tabled in docs/architecture.md.
"""

import math
from fractions import Fraction
from functools import cache

from .elementary import clamp, economised, exp, format_of, horner, log, polynomial
from .graph import Node, select

_EULER = Fraction("0.577215664901532860606512090082402431")
_BERNOULLI = [Fraction(x) for x in "1/6 -1/30 1/42 -1/30 5/66 -691/2730 7/6 -3617/510".split()]
_STIRLING_FROM = 10.5  # where its eight terms are good to 1e-18
_SUMMED = 40  # terms of the zeta function, before the rest is taken by Euler and Maclaurin
_TWO_OVER_ROOT_PI = Fraction("1.128379167095512573896158903121545172")
_CENTRE = 4  # of the map from x to (x - 4) / (x + 4)
# Of (1 + 2 x) exp(x**2) erfc(x) in powers of that, the form of Shepherd and Laframboise (1981):
# the polynomial through its values at Chebyshev points, worked out to 50 digits.
_SCALED_ERFC = (
    1.2329951186255526, -0.139621116840563, 0.015379652102619512, 0.06809705425474666,
    -0.10103906603627971, 0.09373283499652771, -0.06633036581319794, 0.03716751556571174,
    -0.01619773403952656, 0.00503196973767563, -0.000757773473253444, -0.00019925546993862576,
    0.00015062277973082035, -2.4403079119243878e-05, -1.122611190011319e-05, 5.7172007073389786e-06,
    3.0324186618894764e-07, -8.335707797974609e-07, 6.139001016255127e-08, 1.1363818318583681e-07,
    -7.591060963704628e-09, -1.294881161729725e-08, -1.5902204583903627e-09,
)  # fmt: skip


@cache
def _lgamma_term(k: int) -> Fraction:
    """Of lgamma(2 + z) / z (Abramowitz and Stegun 6.1.33)."""
    if k == 0:
        return 1 - _EULER
    s, n = k + 1, Fraction(_SUMMED)
    zeta = sum(Fraction(1, i**s) for i in range(2, _SUMMED)) + n**-k / k + n**-s / 2
    for j, b in enumerate(_BERNOULLI, 1):
        zeta += b / math.factorial(2 * j) * math.perm(s + 2 * j - 2, 2 * j - 1) * n ** -(k + 2 * j)
    return ((-1) ** s * zeta / s).limit_denominator(10**30)


def lgamma(x: Node) -> Node:
    """Below Stirling's range, whole steps lead to within a half of 2, where a series holds."""
    is_large, whole = x >= _STIRLING_FROM, x.apply("rint")
    z, product = x - whole, x.like(1.0)
    for k in range(2, int(_STIRLING_FROM)):
        product = select(whole > k, product * (z + k), product)
    below = select(whole < 1, x * (x + 1.0), x)
    logarithm = log(select(is_large, x, select(whole < 2, below, product)))
    terms = 18 if x.dtype.itemsize == 8 else 8
    series = z * polynomial(z, economised(_lgamma_term, -0.5, 0.5, terms))
    small = series + select(whole < 2, -logarithm, logarithm)
    inverse = 1.0 / x
    rest = [float(b / (2 * j * (2 * j - 1))) for j, b in enumerate(_BERNOULLI, 1)]
    rest_of_x = inverse * polynomial(inverse * inverse, rest) + (math.log(2 * math.pi) - 1) / 2
    large = (x - 0.5) * (logarithm - 1.0) + rest_of_x
    return x.graph.patched(select(is_large, large, small), x < 0.0, "lgamma", x)


def _tail(size: Node) -> Node:
    """erfc, from 0 up."""
    x, form = clamp(size, 0.0, 30.0), format_of(size)
    scaled = horner((x - _CENTRE) / (x + _CENTRE), _SCALED_ERFC) / (x * 2.0 + 1.0)
    # With its low bits cleared, the square is exact. The rest is too small to need exp.
    high = (x.view(form.integer) & -(2 ** (form.fraction_bits // 2 + 1))).view(x.dtype)
    rest = (high - x) * (high + x)
    terms = [1 / math.factorial(k) for k in range(1, 5 if x.dtype.itemsize == 8 else 7)]
    return (scaled * (rest * horner(rest, terms)) + scaled) * exp(-high * high)


def erfc(x: Node) -> Node:
    tail = _tail(abs(x))
    return select(x < 0.0, 2.0 - tail, tail)


def _erf_term(k: int) -> Fraction:
    return _TWO_OVER_ROOT_PI * Fraction((-1) ** k, math.factorial(k) * (2 * k + 1))


def erf(x: Node) -> Node:
    near = x * horner(x * x, economised(_erf_term, 0.0, 1.0, 13 if x.dtype.itemsize == 8 else 7))
    return select(abs(x) < 1.0, near, (1.0 - _tail(abs(x))).apply("copysign", x))
