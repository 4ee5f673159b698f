"""Summaries kept during the solve, in memory that does not grow with the number of steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import Scalars
from .lanes import if_any, where, while_any
from .loop import Observer, Step


def write_row(rows: Array, row: Array, values: Array, now: Array) -> Array:
    """Set one row, if `now` and the row exists."""
    row = jnp.where(now & (row >= 0), row, len(rows))
    return rows.at[row].set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)


def empty_columns(count: int, length: int) -> list[Array]:
    """Each output has a record of its own, so that none is copied out of another. It has two
    axes, which tells the simd back end that it belongs in memory."""
    return [jnp.zeros((length, 1)) for _ in range(count)]


def write_columns(columns: list[Array], row: Array, values: Scalars, now: Array) -> list[Array]:
    return [write_row(c, row, x[None], now) for c, x in zip(columns, values, strict=True)]


@dataclass(frozen=True)
class AfterBurnIn(Observer):
    """Lands on day `begin` and starts `inner` afresh there."""

    inner: Observer
    begin: Array

    def start(self, t: Array, y: Array) -> Any:
        return t < self.begin, self.inner.start(t, y)

    def next_stop(self, record: Any) -> Array:
        return jnp.where(record[0], self.begin, jnp.inf)

    def step(self, record: Any, step: Step) -> Any:
        return record[0], self.inner.step(record[1], step)

    def pause(self, record: Any, t: Array, y: Array, now: Array) -> tuple[Any, Array]:
        return where(now & record[0] & (t >= self.begin), self.start(t, y), record), y


@dataclass(frozen=True)
class Totals(Observer):
    """The running integrals."""

    count: int

    def start(self, t: Array, y: Array) -> Array:
        return jnp.zeros(self.count, y.dtype)

    def step(self, record: Array, step: Step) -> Array:
        return jnp.where(step.accepted, record + step.y1[-self.count :], record)


class Peak(NamedTuple):
    value: Array
    day: Array


@dataclass(frozen=True)
class Extreme(Observer):
    """The highest value of `sign * y[component]`, found on the solver's interpolant."""

    component: int
    sign: int = 1

    def start(self, t: Array, y: Array) -> Peak:
        return Peak(self.sign * y[self.component], t)

    def step(self, record: Peak, step: Step) -> Peak:
        def height(fraction: Any) -> Array:
            return self.sign * step.at(fraction, self.component)

        @jax.jit
        def slope(fraction: Array) -> Array:
            return jax.jvp(height, (fraction,), (jnp.ones_like(fraction),))[1]

        def with_summit(record: Peak) -> Peak:
            fraction = _falling_root(slope, first, last)
            summit = Peak(height(fraction), step.t0 + fraction * (step.t1 - step.t0))
            return where(turns & (summit.value > record.value), summit, record)

        first, last = slope(jnp.zeros_like(step.t0)), slope(jnp.ones_like(step.t0))
        turns = step.accepted & (first > 0) & (last < 0)
        record = if_any(turns, with_summit, record)
        end = Peak(self.sign * step.y1[self.component], step.t1)
        return where(step.accepted & (end.value > record.value), end, record)


def _falling_root(slope: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Where in (0, 1) `slope` passes from `first` > 0 to `last` < 0, by bracketed Newton steps."""

    def improve(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, x = state
        value, curvature = jax.jvp(slope, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / curvature
        return low, high, jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)

    guess = first / (first - last)
    return lax.fori_loop(0, 4, improve, (jnp.zeros_like(guess), jnp.ones_like(guess), guess))[2]


class Saved(NamedTuple):
    columns: list[Array]
    row: Array
    due: Array
    pending: Array  # the integrals from the last saved time to the start of this step


@dataclass(frozen=True)
class Saves(Observer):
    """A row at each of `count` increasing times, from the interpolant.

    `row_fn(t, y, integrals)` makes the row; the integrals are those since the time before,
    and zero in the first row.
    """

    count: int
    time_fn: Callable[[Array], Array]
    row_fn: Callable[[Array, Array, Array], Scalars]
    width: int
    integrals: int

    def start(self, t: Array, y: Array) -> Saved:
        pending, row = jnp.zeros(self.integrals, y.dtype), jnp.zeros((), int)
        return Saved(empty_columns(self.width, self.count), row, self.time_fn(row), pending)

    def step(self, record: Saved, step: Step) -> Saved:
        size, length = len(step.y1) - self.integrals, step.t1 - step.t0
        per_day = 1 / jnp.where(length > 0, length, 1)

        def is_due(record: Saved) -> Array:
            return step.accepted & (record.due <= step.t1)

        def save(record: Saved) -> Saved:
            now, row = is_due(record), record.row + 1
            y = step.at((record.due - step.t0) * per_day)
            integrals = jnp.where(record.row > 0, record.pending + y[size:], 0)
            values = self.row_fn(record.due, y[:size], integrals)
            columns = write_columns(record.columns, record.row, values, now)
            due = jnp.where(row < self.count, self.time_fn(row), jnp.inf)
            return Saved(columns, *where(now, (row, due, -y[size:]), tuple(record[1:])))

        record = while_any(is_due, save, record)
        pending = jnp.where(step.accepted, record.pending + step.y1[size:], record.pending)
        return record._replace(pending=pending)
