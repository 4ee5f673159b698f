"""Elementary functions in float64 and float32, without branches and with IEEE special values.

Each reduces its argument and evaluates a polynomial. None needs a fused multiply-add to be
accurate. The error bounds are in docs/architecture.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from .graph import Node, select

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436026")


@dataclass(frozen=True)
class _Format:
    """A type of float, and what it takes to reach its precision."""

    integer: np.dtype
    fraction_bits: int
    bias: int
    part_bits: int  # of all but the last part of a split constant
    pi_parts: int
    largest_angle: float  # up to here, multiples of the parts of pi are exact
    exp_range: tuple[float, float]  # beyond it the result is zero or infinite
    exp2_limit: float
    largest_power: float  # times an exponent's range, it is still finite
    exp_terms: int
    log_terms: int
    sin_terms: int

    @property
    def rounder(self) -> float:
        """Adding it rounds to an integer, and leaves that in the low bits."""
        return 1.5 * 2.0**self.fraction_bits

    def parts(self, value: Fraction, count: int) -> list[float]:
        """`value` as a sum of floats (Cody and Waite's reduction), all positive to keep -0."""
        parts = []
        for _ in range(count - 1):
            mantissa, exponent = math.frexp(value)
            parts.append(
                math.ldexp(math.floor(mantissa * 2**self.part_bits), exponent - self.part_bits)
            )
            value -= Fraction(parts[-1])
        return [*parts, float(value)]


_FORMATS = {
    8: _Format(np.dtype(np.int64), 52, 1023, 32, 3, 2.0**20, (-750, 712), 1100, 1e300, 11, 7, 8),
    4: _Format(np.dtype(np.int32), 23, 127, 12, 4, 6000.0, (-106, 90), 160, 1e30, 5, 3, 4),
}


def format_of(x: Node) -> _Format:
    return _FORMATS[x.dtype.itemsize]


@cache
def economised(term: Callable[[int], Fraction], low: float, high: float, n: int) -> list[float]:
    """`n` coefficients close to the best on [low, high], by Chebyshev economisation of a series."""
    series = np.array([term(k) for k in range(n + 6)])
    centre, radius = Fraction(high + low) / 2, Fraction(high - low) / 2
    x = np.array([-centre / radius, 1 / radius])
    chebyshev = [np.array([Fraction(1)]), x]
    while len(chebyshev) < len(series):
        chebyshev.append(2 * np.convolve(x, chebyshev[-1]) - np.append(chebyshev[-2], [0, 0]))
    for polynomial in reversed(chebyshev[n:]):
        series = (series - polynomial * (series[-1] / polynomial[-1]))[:-1]
    return [float(coefficient) for coefficient in series]


def horner(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Its odd and even terms run side by side, which halves the wait for the result."""
    square = x * x
    return horner(square, coefficients[1::2]) * x + horner(square, coefficients[::2])


def clamp(x: Node, low: float, high: float) -> Node:
    """Clamp, keeping NaN."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


def _nearest_integer(x: Node) -> tuple[Node, Node]:
    """The nearest integer as a float, and an integer whose low bits hold it."""
    form = format_of(x)
    shifted = x + form.rounder
    return shifted - form.rounder, shifted.view(form.integer)


def _power_of_two(bits: Node) -> Node:
    form = format_of(bits)
    return (
        (bits + form.bias)
        .apply("shl", form.fraction_bits)
        .view(np.dtype(f"f{bits.dtype.itemsize}"))
    )


def _scaled(x: Node, exponent: Node) -> Node:
    """x 2**exponent, in two halves so that overflow and gradual underflow come out right."""
    half, half_bits = _nearest_integer(exponent * 0.5)
    return x * _power_of_two(half_bits) * _power_of_two(_nearest_integer(exponent - half)[1])


def _exp_term(k: int) -> Fraction:
    return Fraction(1, math.factorial(k + 2))


def _small_expm1(r: Node) -> Node:
    return r * r * polynomial(r, economised(_exp_term, -0.35, 0.35, format_of(r).exp_terms)) + r


def _split_exp(x: Node) -> tuple[Node, Node]:
    """(k, m) with exp(x) = 2**k (1 + m)."""
    k, _ = _nearest_integer(x * float(1 / _LN2))
    high, low = format_of(x).parts(_LN2, 2)
    return k, _small_expm1(x - k * high - k * low)


def exp(x: Node) -> Node:
    k, m = _split_exp(clamp(x, *format_of(x).exp_range))
    return _scaled(m + 1.0, k)


def _exp2_of_sum(large: Node, small: Node) -> Node:
    """2**(large + small), without rounding the sum."""
    total, limit = large + small, format_of(large).exp2_limit
    k, _ = _nearest_integer(clamp(total, -limit, limit))
    r = select(abs(total) > limit, 0.0, large - k + small)
    return _scaled(_small_expm1(r * float(_LN2)) + 1.0, k)


def exp2(x: Node) -> Node:
    return _exp2_of_sum(x, x.like(0.0))


def expm1(x: Node) -> Node:
    form = format_of(x)
    k, m = _split_exp(clamp(x, -40.0, form.exp_range[1]))
    # Halved, because the largest 2**k overflows where the result does not.
    too_large = k > form.bias + 1
    half = _power_of_two(_nearest_integer(select(too_large, form.bias, k - 1.0))[1])
    result = (half * m + (half - 0.5)) * select(too_large, x.like(4.0), 2.0)
    return select(abs(x) < 2.0**-60, x, result)


def _log_term(k: int) -> Fraction:
    return Fraction(2, 2 * k + 3)


def _split_log(x: Node) -> tuple[Node, Node]:
    """(k, log m) with x = 2**k m and m near 1, for positive finite x."""
    form = format_of(x)
    subnormal, lift = x < 2.0 ** (1 - form.bias), form.fraction_bits + 2
    bits = select(subnormal, x * 2.0**lift, x).view(form.integer)
    exponent = (bits - x.like(math.sqrt(0.5)).view(form.integer)).apply("shr", form.fraction_bits)
    f = (bits - exponent.apply("shl", form.fraction_bits)).view(x.dtype) - 1.0
    k = (exponent + x.like(form.rounder).view(form.integer)).view(x.dtype) - form.rounder
    s = f / (f + 2.0)  # log(1 + f) = 2 atanh(s), and 2 s = f - s f
    z = s * s
    tail = z * polynomial(z, economised(_log_term, 0.0, 0.0295, form.log_terms))
    return select(subnormal, k - lift, k), f - s * (f - tail)


def _with_log_limits(x: Node, result: Node) -> Node:
    special = select(x.equals(0.0), -math.inf, select(x > 0.0, x, math.nan))
    return select((x > 0.0) & (x < math.inf), result, special)


def log(x: Node) -> Node:
    k, log_m = _split_log(x)
    high, low = format_of(x).parts(_LN2, 2)
    return _with_log_limits(x, k * high + (k * low + log_m))


def log1p(x: Node) -> Node:
    u = x + 1.0
    lost_in_rounding = select((u > 0.0) & (u < math.inf), (x - (u - 1.0)) / u, 0.0)
    return select(x.equals(0.0), x, log(u) + lost_in_rounding)


def power(x: Node, y: Node) -> Node:
    if y.holds(2):
        return x * x
    size, form = abs(x), format_of(x)
    k, log_m = _split_log(size)
    bounded = clamp(y, -form.largest_power, form.largest_power)
    # With its low bits cleared, the exponent times k is exact.
    y_high = (bounded.view(form.integer) & -(2**12)).view(x.dtype)
    rest = (bounded - y_high) * k + bounded * (log_m * float(1 / _LN2))
    result = _exp2_of_sum(y_high * k, rest)
    at_limit = select(size.equals(0.0) ^ (y > 0.0), x.like(math.inf), 0.0)
    result = select(size.equals(0.0) | size.equals(math.inf), at_limit, result)
    whole = y.apply("floor").equals(y)
    odd = whole & ~(y * 0.5).apply("floor").equals(y * 0.5)
    result = select(odd, result.apply("copysign", x), result)
    undefined = ((x < 0.0) & (x > -math.inf) & ~whole) | x.is_nan() | y.is_nan()
    return select(y.equals(0.0) | x.equals(1.0), 1.0, select(undefined, math.nan, result))


def _sin_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))


def _sine_from(x: Node, half_turns: Node, parity: Node, name: str) -> Node:
    r, form = x, format_of(x)
    for part in form.parts(_PI, form.pi_parts):
        r = r - half_turns * part
    r = (r.view(form.integer) ^ parity.apply("shl", 8 * x.dtype.itemsize - 1)).view(x.dtype)
    z = r * r
    result = r * (z * polynomial(z, economised(_sin_term, 0.0, 2.47, form.sin_terms)) + 1.0)
    return x.graph.patched(result, abs(x) > form.largest_angle, name, x)


def sin(x: Node) -> Node:
    return _sine_from(x, *_nearest_integer(x * float(1 / _PI)), "sin")


def cos(x: Node) -> Node:
    k, parity = _nearest_integer(x * float(1 / _PI) + 0.5)
    return _sine_from(x, k - 0.5, parity, "cos")


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


def tanh(x: Node) -> Node:
    m = expm1(clamp(abs(x), 0.0, 20.0) * 2.0)
    return (m / (m + 2.0)).apply("copysign", x)


def logistic(x: Node) -> Node:
    e = exp(-abs(x))
    return select(x < 0.0, e, 1.0) / (e + 1.0)


def fmod(x: Node, y: Node) -> Node:
    graph = x.graph
    if x.is_constant and y.is_constant:
        return x.apply("rem", y)
    if not graph.has_fma:
        return graph.pure("libm", x.dtype, x, y, detail="fmod")
    size, divisor = abs(x), abs(y)
    quotient = graph.pure("div", x.dtype, size, divisor).apply("trunc")
    rest = graph.pure("fma", x.dtype, -quotient, divisor, size)
    rest = select(rest < 0.0, rest + divisor, rest)  # the quotient may have been rounded up
    ordinary = (quotient < 2.0 ** format_of(x).fraction_bits) & (divisor < math.inf)
    return graph.patched(rest.apply("copysign", x), ~ordinary, "fmod", x, y)
