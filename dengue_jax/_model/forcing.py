"""Ways for a parameter to vary in time.

A forcing with jumps is a run of numbered smooth pieces. The solver carries the number of the
current piece, so the value on either side of a jump never hangs on how a time was rounded, and
pieces of zero length still pass on their derivatives.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._types import Number
from .._units import Conversion, conversion
from .dims import ByElement, Labels, aligned, elements_of, number_or_array, sweep_dims
from .formulas import digits
from .quantities import (
    NON_NEGATIVE,
    UNIT_INTERVAL,
    Parameter,
    Value,
    checked_period,
    finite_numbers,
    one_number,
)

YEAR = 365.0
SHORTEST_REPEAT = 1e-3  # days; each pulse costs two steps
HOLDS_UNTIL = "holds_until"  # an attribute of an optimal schedule: the day on which it ends
_NEARLY_WHOLE = 1e-9  # a count this far short of a whole number is only rounded
_SAME_DAYS = (
    "A pulse has the same days for every element. For other days, use dj.series with a column for "
    "each."
)
_NEARLY_COVERS = 1 + 1e-12  # as when the end of a series is a sum of equal steps
Numbers = Mapping[str, Any]  # a forcing's own parameters and tables, by the suffix of their names
SAMPLES, KNOTS = "series", "series days"  # the suffixes of a series' tables
NO_DATE = np.datetime64("NaT", "s")
_EXACT_PARTS, _EXACT_DAYS = 8, 2**20  # eighths of a day add up without rounding, in float32 too


def table_name(name: str, suffix: str = SAMPLES) -> str:
    """Among a point's inputs, for the forcing of `name`. No name of a user's has a space."""
    return f"{name} {suffix}"


def knots_dim(name: str) -> str:
    """That of the values of a spline or a series, for the parameter `name`."""
    return f"{name}_time"


class Forcing(ABC):
    """Made by `seasonal`, `pulse` or `series`, and given to `Model.force`."""

    has_jumps: ClassVar[bool] = True

    @abstractmethod
    def parameters(self, name: str, forced: Parameter) -> dict[str, Parameter]:
        """The forcing's numbers, by suffix."""

    @abstractmethod
    def value(self, t: Array, own_value: Array, numbers: Numbers, piece: Array) -> Array: ...

    @abstractmethod
    def periods(self, numbers: Numbers) -> list[float] | None:
        """The periods that occur among arrays of `numbers`, or None if it does not repeat."""

    @property
    def tables(self) -> dict[str, np.ndarray]:
        """By suffix, the arrays that a kernel is given as it runs, and does not hold."""
        return {}

    def as_input(self) -> "Forcing":
        """With `tables` if it can have any, and equal to any other that needs the same kernel."""
        return self

    def recorded(self) -> dict[str, Any]:
        """What a store's recipe has of it, but for those that are `parameters`."""
        return {x.name: getattr(self, x.name) for x in fields(self)}  # type: ignore[arg-type]

    def in_latex(self, own_value: str, numbers: Mapping[str, str]) -> str:
        """Its `value`, from the symbols of these."""
        return rf"\operatorname{{{type(self).__name__.lower()}}}(t)"

    def piece_at(self, t: Array, numbers: Numbers, side: str) -> Array:
        """At a jump, the piece that ends there (`side` "left") or starts there ("right")."""
        return jnp.zeros((), int)

    def piece_end(self, piece: Array, numbers: Numbers) -> Array:
        return jnp.asarray(jnp.inf)

    def repeats_from(self, numbers: Numbers) -> Number:
        return 0.0

    def most_pieces(self, days: float, numbers: Numbers) -> int:
        """No run of `days` meets more."""
        return 1

    @property
    def spacing(self) -> float:
        """The usual days between its knots, if it has any."""
        return math.inf

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last day on which it is defined."""
        return -math.inf, math.inf

    def check_covers(self, name: str, days: float, start: float = 0) -> None:
        first, last = self.span
        if first > start or max(last, last * _NEARLY_COVERS) < days:
            raise InputError(
                f"The series for {name} covers days {first:g} to {last:g}, but the "
                f"run needs days {start:g} to {days:g}. Give a longer series, "
                f"{'start later' if first > start else 'shorten the run'}, or "
                "pass repeat=True to repeat one year."
            )


@dataclass(frozen=True)
class Seasonal(Forcing):
    amplitude: float | ByElement
    phase: float | ByElement
    period: float
    has_jumps: ClassVar[bool] = False

    def parameters(self, name: str, forced: Parameter) -> dict[str, Parameter]:
        return {
            "amplitude": Parameter(self.amplitude, "1", f"seasonal swing of {name}", UNIT_INTERVAL),
            "phase": Parameter(self.phase, "day", f"day on which {name} rises through its mean"),
        }

    def value(self, t: Array, own_value: Array, numbers: Numbers, piece: Array) -> Array:
        angle = (t - numbers["phase"]) * (2 * math.pi / self.period)
        return own_value * (1 + numbers["amplitude"] * jnp.sin(angle))

    def in_latex(self, own_value: str, numbers: Mapping[str, str]) -> str:
        angle = rf"\frac{{2 \pi \left(t - {numbers['phase']}\right)}}{{{digits(self.period)}}}"
        return rf"{own_value} \left(1 + {numbers['amplitude']} \sin {angle}\right)"

    def periods(self, numbers: Numbers) -> list[float]:
        return [self.period]


@dataclass(frozen=True)
class Pulse(Forcing):
    """Even pieces are off, odd pieces are on."""

    start: float
    duration: float
    level: float | ByElement
    every: float | None

    def parameters(self, name: str, forced: Parameter) -> dict[str, Parameter]:
        numbers = {
            "start": Parameter(self.start, "day", f"first day of the {name} pulse"),
            "duration": Parameter(
                self.duration, "day", f"length of the {name} pulse", NON_NEGATIVE
            ),
            "level": Parameter(self.level, forced.unit, f"{name} during the pulse", forced.bounds),
        }
        if self.every is not None:
            meaning = f"time between the starts of {name} pulses"
            numbers["every"] = Parameter(self.every, "day", meaning, (SHORTEST_REPEAT, math.inf))
        return numbers

    def value(self, t: Array, own_value: Array, numbers: Numbers, piece: Array) -> Array:
        return jnp.where(piece & 1, numbers["level"], own_value)

    def in_latex(self, own_value: str, numbers: Mapping[str, str]) -> str:
        return rf"{numbers['level']} \text{{ during a pulse, otherwise }} {own_value}"

    def periods(self, numbers: Numbers) -> list[float] | None:
        return None if self.every is None else np.unique(numbers["every"]).tolist()

    def piece_at(self, t: Array, numbers: Numbers, side: str) -> Array:
        piece = jnp.zeros((), int)
        if self.every is not None:
            pulses = jnp.floor((t - numbers["start"]) / numbers["every"]) - 1
            piece = 2 * jnp.maximum(pulses, 0).astype(int)
        ends = jnp.stack([self.piece_end(piece + i, numbers) for i in range(6)])
        return piece + jnp.sum(ends < t if side == "left" else ends <= t)

    def piece_end(self, piece: Array, numbers: Numbers) -> Array:
        if self.every is None:
            on_at = jnp.where(piece < 2, numbers["start"], jnp.inf)
            duration = numbers["duration"]
        else:
            on_at = numbers["start"] + (piece >> 1) * numbers["every"]
            duration = jnp.minimum(numbers["duration"], numbers["every"])
        return jnp.where(piece & 1, on_at + duration, on_at)

    def repeats_from(self, numbers: Numbers) -> Number:
        return numbers["start"]

    def most_pieces(self, days: float, numbers: Numbers) -> int:
        return 3 if self.every is None else 2 * math.ceil(days / float(numbers["every"])) + 3


@dataclass(frozen=True)
class Pulses(Pulse):
    """A pulse that comes `count` times."""

    count: float

    def parameters(self, name: str, forced: Parameter) -> dict[str, Parameter]:
        most = 1 if self.every is None else math.inf
        count = Parameter(self.count, "1", f"number of {name} pulses", (0, most))
        return super().parameters(name, forced) | {"count": count}

    def periods(self, numbers: Numbers) -> None:
        return None

    def piece_at(self, t: Array, numbers: Numbers, side: str) -> Array:
        after_the_last = 2 * jnp.floor(numbers["count"] + _NEARLY_WHOLE)
        return jnp.minimum(super().piece_at(t, numbers, side), after_the_last).astype(int)

    def piece_end(self, piece: Array, numbers: Numbers) -> Array:
        comes = is_within_count(piece >> 1, numbers["count"])
        return jnp.where(comes, super().piece_end(piece, numbers), jnp.inf)


def is_within_count(k: Array, count: Array) -> Array:
    """Whether occurrence `k`, from 0, happens. A count that is not whole is rounded down."""
    return k + 1 <= count + _NEARLY_WHOLE


def checked_count(count: object, *, can_repeat: bool, name: str = "count") -> float:
    number = one_number(name, count)
    if number < 0 or not number.is_integer():
        raise InputError(f"{name} must be a whole number of at least 0, but is {number:g}.")
    if number > 1 and not can_repeat:
        raise InputError(f"count={number:g} needs every=, the days from one to the next.")
    return number


def as_table(numbers: np.ndarray) -> Array:
    """JAX remembers its conversion of an array whatever the precision, so float32 gets a copy."""
    return jnp.asarray(numbers.astype(jnp.result_type(float), copy=False))


class Measured(NamedTuple):
    """A DataArray that has a series in each cell, and that has not been read."""

    array: Any
    time: str  # its dim
    rows: np.ndarray  # the position along it of each sample
    days: np.ndarray  # of each of those, before any shift
    max_gap: float | None
    used: slice = slice(None)  # of the samples. The others serve only to bridge gaps
    axes: tuple[str, ...] = ()  # the dims that the model does not have


@dataclass(frozen=True, eq=False)
class Series(Forcing):
    """Piece i runs from `days[i]` to `days[i + 1]`, starting at `values[i]`.

    If it `interpolates`, it ends at the next value, or else at the first if it `repeats`.
    With a `cube`, each point brings its own values, and these only stand in for them.
    """

    days: np.ndarray
    values: np.ndarray
    interpolates: bool
    repeats: bool
    origin: np.datetime64 = NO_DATE  # the date of day 0
    is_input: bool = False
    cube: Measured | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)  # until it is in its parameter's unit

    @property
    def sample_days(self) -> np.ndarray:
        """Those of the `values`."""
        return self.days[: len(self.values)]

    @property
    def _count(self) -> int:
        return len(self.days) - 1

    @cached_property
    def _is_even(self) -> bool:
        """Whether arithmetic finds each of its days exactly, so that none is looked up."""
        steps, parts = np.diff(self.days), self.days * _EXACT_PARTS
        is_exact = (parts == parts.round()).all() and abs(self.days).max() < _EXACT_DAYS
        return bool(is_exact and (steps == steps[0]).all())

    @cached_property
    def spacing(self) -> float:
        """The usual days of a piece, to the nearest power of two."""
        return float(2 ** np.log2(np.median(np.diff(self.days))).round())

    @property
    def form(self) -> tuple[object, ...]:
        """All that shapes a kernel which takes it as an input."""
        return self.values.shape, self.interpolates, self.repeats, self._is_even, self.spacing

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Series) and self.is_input and other.is_input:
            return self.form == other.form
        return self is other

    def __hash__(self) -> int:
        return hash(self.form)

    def as_input(self) -> "Series":
        return Series(self.days, self.values, self.interpolates, self.repeats, self.origin, True)

    @property
    def tables(self) -> dict[str, np.ndarray]:
        return self._arrays if self.is_input else {}

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        return {SAMPLES: self.values, KNOTS: self.days[:2] if self._is_even else self.days}

    def _read(self, suffix: str, numbers: Numbers) -> Array:
        return numbers[suffix] if suffix in numbers else as_table(self._arrays[suffix])

    @property
    def slopes(self) -> np.ndarray:
        """Of each piece."""
        if not self.interpolates:
            return np.zeros_like(self.values)
        ends = np.concatenate([self.values, self.values[:1]]) if self.repeats else self.values
        rises = np.diff(ends, axis=0)
        return np.divide(rises.T, np.diff(self.days), out=rises.T).T

    def recorded(self) -> dict[str, Any]:
        if self.cube:
            found = {"days": self.days, "interpolates": self.interpolates, "repeats": self.repeats}
            return found | {"max_gap": self.cube.max_gap or 0}
        starts = self.values[: self._count]
        return {"days": self.days, "values": starts, "slopes": self.slopes, "repeats": self.repeats}

    def parameters(self, name: str, forced: Parameter) -> dict[str, Parameter]:
        return {
            "scale": Parameter(1.0, "1", f"factor on the {name} series", NON_NEGATIVE),
            "offset": Parameter(0.0, forced.unit, f"added to the {name} series"),
        }

    def cut_to(self, first: float, last: float) -> "Series":
        """With no more of its cube than a run between these days reads."""
        if not self.cube or self.repeats or first < self.days[0] or last > self.days[-1]:
            return self
        low = min(int(np.searchsorted(self.days, first, "right")), self._count) - 1
        high = max(int(np.searchsorted(self.days, last)), low + 1)
        cube, values = self.cube, self.values[low : high + self.interpolates]
        skipped = (cube.used.start or 0) + low
        ends = cube.days[[skipped, skipped + len(values) - 1]]
        reach = cube.max_gap or 0
        start = int(np.searchsorted(cube.days, ends[0] - reach))
        read = slice(start, np.searchsorted(cube.days, ends[1] + reach, "right"))
        used = slice(skipped - start, skipped - start + len(values))
        cube = cube._replace(rows=cube.rows[read], days=cube.days[read], used=used)
        return replace(self, days=self.days[low : high + 1], values=values, cube=cube)

    def _locate(self, piece: Array) -> tuple[Array, Number]:
        """The row of a piece, and the days that earlier repeats add."""
        if not self.repeats:
            return jnp.clip(piece, 0, self._count - 1), 0.0
        years = jnp.floor((piece + 0.5) / self._count)
        return piece - years.astype(int) * self._count, years * YEAR

    def _day(self, row: Array, numbers: Numbers) -> Array:
        days = self._read(KNOTS, numbers)
        return days[0] + row * (days[1] - days[0]) if self._is_even else days[row]

    def value(self, t: Array, own_value: Array, numbers: Numbers, piece: Array) -> Array:
        (row, shift), values = self._locate(piece), self._read(SAMPLES, numbers)
        value = values[row]
        if self.interpolates:
            following = jnp.where(row + 1 < self._count, row + 1, 0) if self.repeats else row + 1
            start = self._day(row, numbers)
            slope = (values[following] - value) / (self._day(row + 1, numbers) - start)
            value += slope * (t - (start + shift))
        return numbers["scale"] * value + numbers["offset"]

    def in_latex(self, own_value: str, numbers: Mapping[str, str]) -> str:
        return rf"{numbers['scale']} \operatorname{{series}}(t) + {numbers['offset']}"

    def periods(self, numbers: Numbers) -> list[float] | None:
        return [YEAR] if self.repeats else None

    def piece_at(self, t: Array, numbers: Numbers, side: str) -> Array:
        days = self._read(KNOTS, numbers)
        years = jnp.floor((t - days[0]) / YEAR) if self.repeats else jnp.zeros(())
        t = t - years * YEAR
        if self._is_even:
            nearest = jnp.clip(jnp.floor((t - days[0]) / (days[1] - days[0]) + 0.5), 0, self._count)
            row = nearest.astype(int) - (t < self._day(nearest, numbers))
        else:
            row = jnp.searchsorted(days, t, side="right") - 1
        return (row + years.astype(int) * self._count).astype(int)

    def piece_end(self, piece: Array, numbers: Numbers) -> Array:
        row, shift = self._locate(piece)
        end = self._day(row + 1, numbers) + shift
        return end if self.repeats else jnp.where(row + 1 < self._count, end, jnp.inf)

    def most_pieces(self, days: float, numbers: Numbers) -> int:
        return self._count * (math.ceil(days / YEAR) + 1 if self.repeats else 1)

    @property
    def span(self) -> tuple[float, float]:
        return super().span if self.repeats else (float(self.days[0]), float(self.days[-1]))


def seasonal(amplitude: Value, phase: Value = 0.0, *, period: float = YEAR) -> Forcing:
    """Multiply a parameter by ``1 + amplitude * sin(2 pi (t - phase) / period)``.

    Forcing `x` with it adds the parameters `x_amplitude` and `x_phase`. If `x` is an array, they
    may be too.

    Examples
    --------
    >>> model = dj.models.sei_asei.force(gamma_m=dj.seasonal(0.3, phase=90))
    >>> model.params["gamma_m_amplitude"].default
    0.3
    """
    period = checked_period(period)
    return Seasonal(
        number_or_array("amplitude", amplitude), number_or_array("phase", phase), period
    )


def pulse(
    start: float,
    duration: float,
    level: Value,
    *,
    every: float | None = None,
    count: int | None = None,
) -> Forcing:
    """Hold a parameter at `level` for `duration` days from day `start`, once or `every` so often.

    It repeats `count` times in all, or else to the end. Forcing `x` with it adds the parameters
    `x_start`, `x_duration`, `x_level` and, if they are given, `x_every` and `x_count`. Outside the
    pulse `x` has its own value. If `x` is an array, `level` may be too.

    Examples
    --------
    >>> model = dj.models.sei_asei.force(c_m=dj.pulse(start=100, duration=30, level=0.1))
    >>> [name for name in model.params if name.startswith("c_m_")]
    ['c_m_start', 'c_m_duration', 'c_m_level']
    """
    numbers = (
        one_number("start", start, _SAME_DAYS),
        one_number("duration", duration, _SAME_DAYS),
        number_or_array("level", level),
        None if every is None else one_number("every", every, _SAME_DAYS),
    )
    if count is None:
        return Pulse(*numbers)
    return Pulses(*numbers, checked_count(count, can_repeat=every is not None))


def as_forcing(name: str, given: Any) -> Forcing:
    """`given`, or the series that a control from `optimal_control` stands for."""
    if isinstance(given, Forcing):
        return given
    if HOLDS_UNTIL not in getattr(given, "attrs", ()):
        raise InputError(
            f"{name} must be forced with dj.seasonal, dj.pulse or dj.series, not "
            f"{given!r:.60}. For a constant, use params=."
        )
    if "time" not in given.dims or given.size != given.sizes["time"]:
        raise InputError(
            f"The schedule for {name} must be that of one point, along time. Pick one with .sel()."
        )
    levels = finite_numbers(f"The schedule for {name}", given.values.ravel())
    days = np.append(given["time"].values, given.attrs[HOLDS_UNTIL]).astype(float)
    return Series(days, levels, interpolates=False, repeats=False)


@dataclass(frozen=True, eq=False)
class SeriesByElement(Series):
    """Until it is given to a model, its values have a column for each element.

    `columns` holds their numbers, with the shape and the labels that the user's values had.
    """

    columns: object = None
    read_fn: Callable[[], Series] | None = None  # of a cube, should its dims all be the model's

    @classmethod
    def of(cls, each: Sequence[Series], columns: object) -> Series:
        """All on the same days: those of any, over the time that all of them cover."""
        first, repeats = max(x.days[0] for x in each), each[0].repeats
        last = first + YEAR if repeats else min(x.days[-1] for x in each)
        if last <= first:
            raise InputError("The columns of the series have no time in common.")
        days = np.concatenate([x.days + shift for x in each for shift in (0, YEAR * repeats)])
        days = np.unique(days[(days >= first) & (days <= last)])
        like, values = each[0], []
        for x in each:
            starts = days if like.interpolates and not repeats else days[:-1]
            starts = starts - YEAR * (repeats & (starts >= x.days[-1]))
            rows = np.searchsorted(x.days, starts, side="right") - 1
            slopes = np.concatenate([x.slopes, np.zeros_like(x.values[:1])])[rows]
            values.append((x.values[rows].T + slopes.T * (starts - x.days[rows])).T)
        table = np.column_stack(values)
        return cls(days, table, like.interpolates, repeats, like.origin, columns=columns)


def fitted(
    forcing: Forcing, name: str, forced: Parameter, labels: Labels
) -> tuple[Forcing, dict[str, Parameter]]:
    """The forcing and its parameters, with the dims of the parameter that it forces."""
    if isinstance(forcing, Series):
        forcing = _fitted_series(forcing, name, forced, labels)
    return forcing, {
        suffix: replace(x, default=x.default.value, dims=forced.dims)
        if isinstance(x.default, ByElement)
        else x
        for suffix, x in forcing.parameters(name, forced).items()
    }


def _fitted_series(series: Series, name: str, forced: Parameter, labels: Labels) -> Series:
    what = f"The series for {name}"
    converted = conversion(what, series.attrs, forced.unit, forced.default, is_series=True)
    like = Series(series.days, series.values, series.interpolates, series.repeats, series.origin)
    if cube := series.cube:
        cell = cube.array.isel({cube.time: 0}, drop=True)
        if axes := sweep_dims(what, cell, forced.dims, labels):
            shape = elements_of(what, cell, axes, forced.dims, labels).shape
            usual = 1.0 if callable(forced.default) else forced.default
            values = np.broadcast_to(np.asarray(usual, float), (len(cube.rows), *shape))
            return replace(like, values=values, cube=cube._replace(axes=axes))
    if isinstance(series, SeriesByElement) and series.read_fn:
        series = series.read_fn()
    values = series.values
    if isinstance(series, SeriesByElement):
        if not forced.dims and values.shape[1] > 1:
            raise InputError(
                f"{what} has {values.shape[1]:,} columns, but {name} is one number. Give one "
                "column, or declare the parameter with dims=. To run each column, give a DataArray "
                "whose other dim has a name that the model does not have."
            )
        each = f"At each time, the series for {name}"
        columns = np.asarray(aligned(each, series.columns, forced.dims, labels), int)
        is_in_order = np.array_equal(columns, np.arange(values.shape[1]))
        values = values if is_in_order else values.take(columns, 1)
    values = values if converted == Conversion() else converted(values)
    forced.check(f"In the series, {name}", [values.min(), values.max()])
    return replace(like, days=series.days, values=values)
