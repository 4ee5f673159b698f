"""A parameter that follows a cubic spline through values at given days.

It is SciPy's `CubicSpline`, with not-a-knot or periodic ends, in Hermite form. Where that would
leave the parameter's bounds, the slopes at the knots are limited so that each cubic's Bernstein
coefficients stay inside them (Dougherty, Edelman and Hyman, Mathematics of Computation 52, 1989).
A curve that was clipped instead would have corners, on which the solver could not land.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._types import Number
from .dims import Labels, aligned, is_labelled
from .forcing import Forcing, Numbers, as_table, knots_dim
from .quantities import Parameter, Value, checked_period, finite_numbers

MOST_KNOTS = 5000
# A value's effect on the slopes at least halves from knot to knot, so this far off it is rounding.
_REACH = 56
_AT_ONCE = 256  # columns of the matrix of slopes


def _at(table: np.ndarray, row: Array) -> Array:
    return as_table(table)[row]


def _limited(x: Array, low: Array, high: Array) -> Array:
    """Unlike `jnp.clip`, it has the slope of `x` at a tie, as where all values are at a bound."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


class _Values(NamedTuple):
    numbers: Value
    bounds: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Spline(Forcing):
    """If it repeats, piece i starts at knot i. If not, it ends there, and the last never ends."""

    days: np.ndarray
    values: _Values
    period: float  # 0 if it does not repeat

    @property
    def labels(self) -> list[float]:
        """The knots; whole ones without a point, so that an element is beta_values[30]."""
        return (self.days if (self.days % 1).any() else self.days.astype(int)).tolist()

    def given_to(self, name: str, forced: Parameter, labels: Labels) -> "Spline":
        """With its values on their dims, which `labels` has, and its bounds settled."""
        (given, bounds), dims = self.values, (*forced.dims, knots_dim(name))
        values = aligned(f"The spline for {name}", given, dims, labels)
        low, high = bounds or forced.bounds
        if bounds is None and low == -math.inf and np.min(values) >= 0:
            low = 0.0
        bounds = max(low, forced.bounds[0]), min(high, forced.bounds[1])
        return replace(self, values=_Values(values, bounds))

    def parameters(self, name: str, forced: Parameter) -> dict[str, Parameter]:
        dims, bounds = (*forced.dims, knots_dim(name)), self.values.bounds or forced.bounds

        def slopes(p: Any) -> Array:
            return self._slopes(p[f"{name}_values"], *bounds)

        values, unit = self.values.numbers, forced.unit and f"({forced.unit})/day"
        return {
            "values": Parameter(values, forced.unit, f"{name} at each knot", bounds, dims),
            "slopes": Parameter(slopes, unit, f"slope of {name} at each knot", dims=dims),
        }

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.append(self.days, self.days[0] + self.period) if self.period else self.days

    @cached_property
    def _band(self) -> tuple[np.ndarray, np.ndarray]:
        """For the slope at each knot: the knots near it, and the weights of their values."""
        from scipy.interpolate import CubicSpline

        count = len(self.days)
        width, rows = min(2 * _REACH + 1, count), np.arange(count)
        first = rows - _REACH if self.period else np.clip(rows - _REACH, 0, count - width)
        near, weights = (first[:, None] + np.arange(width)) % count, np.zeros((count, width))
        for columns in np.split(rows, rows[_AT_ONCE::_AT_ONCE]):
            ones = np.arange(len(self._edges))[:, None] % count == columns
            ends = "periodic" if self.period else "not-a-knot"
            slopes = CubicSpline(self._edges, ones, bc_type=ends)(self.days, 1)
            i, j = np.nonzero((near >= columns[0]) & (near <= columns[-1]))
            weights[i, j] = slopes[i, near[i, j] - columns[0]]
        return near, weights

    def _slopes(self, values: Array, low: float, high: float) -> Array:
        near, weights = self._band
        slopes = (values[..., near] * weights.astype(values.dtype)).sum(-1)
        widths = np.diff(self._edges).astype(values.dtype)
        if self.period:
            before, after = np.roll(widths, 1), widths
        else:
            before, after = np.pad(widths, (1, 0)), np.pad(widths, (0, 1))

        def steepest(room: Array, width: np.ndarray) -> Array:
            """Beyond an end there is no cubic to mind, even if the value is at its bound."""
            return jnp.where(width > 0, 3 * room / np.where(width > 0, width, 1), jnp.inf)

        if low > -math.inf:
            room = values - low
            slopes = _limited(slopes, -steepest(room, after), steepest(room, before))
        if high < math.inf:
            room = high - values
            slopes = _limited(slopes, -steepest(room, before), steepest(room, after))
        return slopes

    def _locate(self, piece: Array) -> tuple[Array, Number]:
        """The row of a piece, and the days that earlier repeats add."""
        if not self.period:
            return jnp.minimum(piece, len(self.days)), 0.0
        turns = jnp.floor((piece + 0.5) / len(self.days))
        return piece - turns.astype(int) * len(self.days), turns * self.period

    def value(self, t: Array, own_value: Array, numbers: Numbers, piece: Array) -> Array:
        (row, shift), count = self._locate(piece), len(self.days)
        starts, widths = self.days, np.diff(self._edges)
        if self.period:
            left, right, rates = row, jnp.where(row + 1 < count, row + 1, 0), 1 / widths
        else:
            left, right = jnp.maximum(row - 1, 0), jnp.minimum(row, count - 1)
            starts, rates, widths = np.r_[0, starts], np.pad(1 / widths, 1), np.pad(widths, 1)
        done, width = (t - (_at(starts, row) + shift)) * _at(rates, row), _at(widths, row)
        (a, b), (da, db) = (
            (x[..., left], x[..., right]) for x in (numbers["values"], numbers["slopes"])
        )
        # In this form a curve that touches zero does not round to below it.
        rest = 1 - done
        return rest * rest * (a + done * (2 * a + width * da)) + done * done * (
            b + rest * (2 * b - width * db)
        )

    def in_latex(self, own_value: str, numbers: Mapping[str, str]) -> str:
        return rf"\operatorname{{spline}}\left(t; {numbers['values']}\right)"

    def periods(self, numbers: Numbers) -> list[float] | None:
        return [self.period] if self.period else None

    def piece_at(self, t: Array, numbers: Numbers, side: str) -> Array:
        days = jnp.asarray(self.days.astype(jnp.result_type(float)))
        if not self.period:
            return jnp.searchsorted(days, t, side="right").astype(int)
        turns = jnp.floor((t - days[0]) / self.period)
        row = jnp.searchsorted(days, t - turns * self.period, side="right") - 1
        return (row + turns.astype(int) * len(self.days)).astype(int)

    def piece_end(self, piece: Array, numbers: Numbers) -> Array:
        row, shift = self._locate(piece)
        return _at(self._edges[1:] if self.period else np.append(self.days, np.inf), row) + shift

    def most_pieces(self, days: float, numbers: Numbers) -> int:
        return len(self.days) * (math.ceil(days / self.period) + 1 if self.period else 1) + 1


def spline(
    knots: Value,
    values: Value,
    *,
    period: float | None = None,
    bounds: tuple[float, float] | None = None,
) -> Forcing:
    """Let a parameter follow a cubic spline through `values` on the days `knots`.

    Forcing `x` with it adds the array parameter `x_values`, along the dim `x_time`, which can be
    set, swept, differentiated by and fitted. The parameter `x_slopes` follows from it.

    Parameters
    ----------
    knots
        From 2 to 5,000 increasing days. Before the first and after the last, the curve stays level.
    values
        One for each knot, or one for all. If `x` is an array, the knots are the last axis.
    period
        The days after which the curve repeats, such as 365 for a seasonal curve. The knots then lie
        within one period, and the last joins smoothly to the first.
    bounds
        The curve never leaves them, even between knots. By default they are those of `x`, and
        at least 0 if no value is negative.

    Examples
    --------
    >>> curve = dj.spline([0, 90, 180, 270], [0.2, 0.3, 0.4, 0.25], period=365)
    >>> dj.models.sei_asei.force(beta=curve).params["beta_values"].dims
    ('beta_time',)
    """
    if np.asarray(knots).dtype.kind in "Mm":
        raise InputError("knots must be days, as numbers. For dates, use (dates - day_zero).days.")
    days = finite_numbers("knots", knots)
    if days.ndim != 1 or not 2 <= len(days) <= MOST_KNOTS:
        raise InputError(
            f"knots must be a list of 2 to {MOST_KNOTS:,} days, but has the shape {days.shape}."
        )
    if (back := np.flatnonzero(np.diff(days) <= 0)).size:
        raise InputError(
            f"knots must increase, but {days[back[0] + 1]:g} follows {days[back[0]]:g}."
        )
    if not is_labelled(values) or values.ndim < 2:  # a list of values goes by position
        values = finite_numbers("values", values)
        if values.ndim and values.shape[-1] not in (1, len(days)):
            raise InputError(
                f"The spline has {len(days):,} knots but {values.shape[-1]:,} values. Give one "
                "value for each knot."
            )
    period = 0.0 if period is None else checked_period(period)
    if period and (days[-1] - days[0] > period or math.isclose(days[-1] - days[0], period)):
        raise InputError(
            f"The knots must lie within one period, but run from {days[0]:g} to {days[-1]:g}. Day "
            f"{days[0] + period:g} is day {days[0]:g} again, so leave it out, as "
            "np.linspace(..., endpoint=False) does."
        )
    if bounds is not None:
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise InputError(f"bounds must be (low, high) with low < high, not {bounds!r:.60}.")
        bounds = low, high
    return Spline(days, _Values(values, bounds), period)
