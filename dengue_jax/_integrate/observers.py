"""Summaries kept during the solve, in memory that does not grow with the number of steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.lanes import where, while_any
from .._types import Number, Scalars, Tree
from .error_control import compensated_sum
from .step import Observer, Step


def write_row(rows: Array, row: Array, values: Array, now: Array) -> Array:
    """Set one row, if `now` and the row exists."""
    row = jnp.where(now & (row >= 0), row, len(rows))
    return rows.at[row].set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)


def empty_columns(widths: int | Sequence[int], length: int) -> list[Array]:
    """Each output has a record of its own, so that none is copied out of another. It has two
    axes, which tells the simd back end that it belongs in memory.

    `widths` has the size of each output, or is their number if all are scalars.
    """
    return [jnp.zeros((length, n)) for n in ([1] * widths if isinstance(widths, int) else widths)]


def write_columns(columns: list[Array], row: Array, values: Scalars, now: Array) -> list[Array]:
    return [
        write_row(c, row, x.reshape(-1) if x.ndim else x[None], now)
        for c, x in zip(columns, values, strict=True)
    ]


@dataclass(frozen=True)
class AfterBurnIn(Observer):
    """Lands on day `begin` and starts `inner` afresh there."""

    inner: Observer
    begin: Number

    @property
    def sees_jumps(self) -> bool:
        return self.inner.sees_jumps

    def start(self, t: Array, y: Array) -> Tree:
        return t < self.begin, self.inner.start(t, y)

    def next_stop(self, record: Tree) -> Array:
        return jnp.where(record[0], self.begin, jnp.inf)

    def step(self, record: Tree, step: Step) -> Tree:
        return record[0], self.inner.step(record[1], step)

    def jumped(self, record: Tree, gain: Array) -> Tree:
        return record[0], self.inner.jumped(record[1], gain)

    def pause(self, record: Tree, t: Array, y: Array, now: Array) -> tuple[Tree, Array]:
        return where(now & record[0] & (t >= self.begin), self.start(t, y), record), y


def _as_sum(x: Array) -> Array:
    """In float32 a running sum is followed by what rounding has dropped from it."""
    return x if x.dtype == jnp.float64 else jnp.concatenate([x, jnp.zeros_like(x)])


def _added(total: Array, x: Array) -> Array:
    if len(total) == len(x):
        return total + x
    return jnp.concatenate(compensated_sum(total[: len(x)], total[len(x) :], x))


@dataclass(frozen=True)
class Totals(Observer):
    """Its record begins with the running integrals."""

    count: int
    sees_jumps = False

    def start(self, t: Array, y: Array) -> Array:
        return _as_sum(jnp.zeros(self.count, y.dtype))

    def step(self, record: Array, step: Step) -> Array:
        return jnp.where(step.accepted, _added(record, step.y1[-self.count :]), record)

    def jumped(self, record: Array, gain: Array) -> Array:
        return _added(record, gain)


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
    widths: int | Sequence[int]
    integrals: int
    sees_jumps = False

    def start(self, t: Array, y: Array) -> Saved:
        pending, row = _as_sum(jnp.zeros(self.integrals, y.dtype)), jnp.zeros((), int)
        return Saved(empty_columns(self.widths, self.count), row, self.time_fn(row), pending)

    def step(self, record: Saved, step: Step) -> Saved:
        size, length = len(step.y1) - self.integrals, step.t1 - step.t0
        per_day = 1 / jnp.where(length > 0, length, 1)

        def is_due(record: Saved) -> Array:
            return step.accepted & (
                record.due <= (step.t1 if step.settled is None else step.settled)
            )

        def save(record: Saved) -> Saved:
            now, row = is_due(record), record.row + 1
            y = step.at((record.due - step.t0) * per_day)
            integrals = jnp.where(record.row > 0, record.pending[: self.integrals] + y[size:], 0)
            values = self.row_fn(record.due, y[:size], integrals)
            columns = write_columns(record.columns, record.row, values, now)
            due = jnp.where(row < self.count, self.time_fn(row), jnp.inf)
            return Saved(columns, *where(now, (row, due, _as_sum(-y[size:])), tuple(record[1:])))

        record = while_any(is_due, save, record)
        pending = jnp.where(step.accepted, _added(record.pending, step.y1[size:]), record.pending)
        return record._replace(pending=pending)

    def jumped(self, record: Saved, gain: Array) -> Saved:
        return record._replace(pending=_added(record.pending, gain))
