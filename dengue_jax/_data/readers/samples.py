"""A measured series, from memory or a file, as checked values on numbered days."""

import datetime
import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import InputError, unknown_name
from ..tables.files import PathLike
from .series import read_series

Measurements: TypeAlias = pd.Series | ArrayLike | PathLike
Date: TypeAlias = str | datetime.date | np.datetime64

_YEAR = 365  # days, once 29 February is left out
_GAP = 1.5  # usual spacings: halfway to one value being absent
_JITTER = 0.15  # of the usual spacing, which lets months of 28 to 31 days count as even
_REGULAR_SHARE = 0.7  # of the spacings being usual, for a series to have a step


class Samples(NamedTuple):
    days: np.ndarray
    values: np.ndarray
    end: float  # the day until which the last value holds
    origin: np.datetime64  # the date of day 0, or NaT


def to_samples(
    values: Measurements,
    days: ArrayLike | None,
    options: dict[str, Any],
    *,
    repeat: bool,
    start: Date | None,
    end: Date | None,
    max_gap: float | None,
) -> Samples:
    """The known values in order of time. `dj.series` documents the arguments."""
    table = _as_table(values, days, options)
    numbers, labels = table.to_numpy(float), table.index
    origin = np.datetime64("NaT", "s")
    if isinstance(labels, pd.DatetimeIndex):
        times, inside = _day_numbers(labels, start, end, repeat)
        origin = np.datetime64(labels.min() if start is None else pd.Timestamp(start), "s")
        times, numbers, labels = times[inside], numbers[inside], labels[inside]
        names = [f"{label:%Y-%m-%d}" for label in labels]
    elif start is not None or end is not None:
        raise InputError("start and end are dates, but this series is by day.")
    else:
        times, names = labels.to_numpy(float), [f"day {label:g}" for label in labels]
    if np.isinf(numbers).any():
        raise InputError(f"The series is infinite at {names[np.isinf(numbers).argmax()]}.")
    if np.count_nonzero(~np.isnan(numbers)) < 2:
        raise InputError("A series needs at least two values in the time it is used for.")
    if (disorder := np.flatnonzero(~(np.diff(times) > 0))).size:
        raise InputError(f"The series has two values, or no time, at {names[disorder[0] + 1]}.")
    if repeat and times[-1] - times[0] == _YEAR and numbers[-1] == numbers[0]:
        times, numbers = times[:-1], numbers[:-1]  # the year was closed by hand
    if repeat and times[-1] - times[0] >= _YEAR:
        raise InputError(
            f"To repeat, a series must span less than a year, but this runs from {names[0]} to "
            f"{names[-1]}. Choose a year with start= and end=, or average the years first."
        )
    _check_gaps(times, numbers, names, repeat, max_gap)
    spacing = times[-1] - times[-2]
    if isinstance(labels, pd.DatetimeIndex) and 28 <= spacing <= 31:
        spacing = labels[-1].days_in_month
    known = ~np.isnan(numbers)
    return Samples(times[known], numbers[known], times[-1] + spacing, origin)


def _as_table(values: Measurements, days: ArrayLike | None, options: dict[str, Any]) -> pd.Series:
    if isinstance(values, str | os.PathLike):
        known = read_series.__kwdefaults__ or {}
        for name in options.keys() - known.keys():
            raise unknown_name("keyword", name, known)
        return read_series(values, **options)
    if options:
        raise InputError(f"{', '.join(options)} applies only when the series comes from a file.")
    try:
        table = pd.Series(
            values.to_series() if hasattr(values, "to_series") else values, dtype=float
        )
        if days is not None:
            table.index = pd.Index(days)
        if not pd.api.types.is_numeric_dtype(table.index):
            index = (
                table.index.to_timestamp()
                if isinstance(table.index, pd.PeriodIndex)
                else table.index
            )
            table.index = pd.to_datetime(index, format="ISO8601").tz_localize(None)
    except (TypeError, ValueError) as error:
        raise InputError(
            "A series needs one number for each day number or date (written as 2013-01-31): "
            + str(error).splitlines()[0]
        ) from error
    return table.sort_index(kind="stable")


def _day_numbers(
    dates: pd.DatetimeIndex, start: Date | None, end: Date | None, repeat: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Days since `start`, and which rows are needed."""
    try:
        first = dates.min() if start is None else pd.Timestamp(start)
        last = dates.max() if end is None else pd.Timestamp(end)
    except ValueError as error:
        raise InputError(f"start and end must be dates such as '2013-01-31': {error}") from error
    times = np.asarray((dates - first) / pd.Timedelta(days=1))
    # The value in force on day 0 may be dated before it.
    inside = (times >= times[times <= 0].max(initial=-np.inf)) & (dates <= last)
    if repeat:
        calendar = pd.date_range(first.normalize(), last)
        leap_days = calendar[(calendar.month == 2) & (calendar.day == 29)]
        times = times - leap_days.searchsorted(dates.normalize(), side="left")
        inside &= ~(dates.normalize().isin(leap_days) & np.append(np.diff(times) <= 0, False))
    return times, inside


def _check_gaps(
    times: np.ndarray, numbers: np.ndarray, names: list[str], repeat: bool, max_gap: float | None
) -> None:
    advice = "Fill it in, leave it out with start= and end=, or bridge it with max_gap=."
    missing = np.isnan(numbers)
    if max_gap is None and missing.any():
        raise InputError(
            f"The series has a gap: no value at {names[missing.argmax()]} "
            f"({missing.sum():,} missing in all). {advice}"
        )
    known = np.flatnonzero(~missing)
    ends = np.append(times[known], [times[known[0]] + _YEAR] if repeat else [])
    spacings = np.diff(ends)
    usual = np.median(spacings)
    if max_gap is not None:
        longest = max(max_gap, _GAP * usual)
    else:
        # Days chosen freely, as for a few levels of control, have no usual spacing to break.
        regular = np.mean(np.abs(spacings - usual) <= _JITTER * usual) >= _REGULAR_SHARE
        longest = _GAP * usual if regular else np.inf
    if (gaps := np.flatnonzero(spacings > longest)).size:
        i = gaps[0]
        after = names[known[i + 1]] if i + 1 < len(known) else "the start of the next year"
        raise InputError(
            f"The series has a gap of {spacings[i]:g} days between {names[known[i]]} and "
            f"{after}. {advice}"
        )
