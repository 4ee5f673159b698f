"""Turn a measured series, from memory or a file, into a forcing."""

import os
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._model.forcing import YEAR, Forcing, Series
from .settings import positive


def series(
    values: Any,
    days: Any = None,
    *,
    interpolate: bool = False,
    repeat: bool = False,
    start: Any = None,
    end: Any = None,
    max_gap: float | None = None,
    **options: Any,
) -> Forcing:
    """Make a parameter follow measured values.

    Forcing `x` with it adds the parameters `x_scale` and `x_offset`: `x` is the series times the
    scale plus the offset.

    Parameters
    ----------
    values
        A pandas Series indexed by date or by day, a list of numbers, or the path of a table.
    days
        For a list, the day or date of each value; one a day from day 0 by default.
    interpolate
        Join the values by straight lines. Otherwise each holds until the next, and the last for
        one more interval.
    repeat
        Repeat the series every 365 days. A dated series loses its 29 February.
    start, end
        For a dated series, the date of day 0 (the first date by default) and the last date to use.
    max_gap
        Bridge missing values, and uneven spacing, of up to this many days. By default a gap is
        an error.
    **options
        For a file: `time` and `value` name its columns (several value columns are averaged), and
        `missing`, `day_first`, `sheet`, `encoding` and `decimal` are as in `read_cases`.
    """
    table = _as_table(values, days, options)
    numbers, labels = table.to_numpy(float), table.index
    if isinstance(labels, pd.DatetimeIndex):
        times, inside = _day_numbers(labels, start, end, repeat)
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
    if repeat and times[-1] - times[0] == YEAR and numbers[-1] == numbers[0]:
        times, numbers = times[:-1], numbers[:-1]  # the year was closed by hand
    if repeat and times[-1] - times[0] >= YEAR:
        raise InputError(
            f"To repeat, a series must span less than a year, but this runs from {names[0]} to "
            f"{names[-1]}. Choose a year with start= and end=, or average the years first."
        )
    _check_gaps(times, numbers, names, repeat, max_gap)
    spacing = times[-1] - times[-2]
    if isinstance(labels, pd.DatetimeIndex) and 28 <= spacing <= 31:
        spacing = labels[-1].days_in_month
    known = ~np.isnan(numbers)
    return _pieces(times[known], numbers[known], interpolate, repeat, times[-1] + spacing)


def _as_table(values: Any, days: Any, options: dict[str, Any]) -> pd.Series:
    if isinstance(values, str | os.PathLike):
        from .._data.numbers import read_series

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
    dates: pd.DatetimeIndex, start: Any, end: Any, repeat: bool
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
    times: np.ndarray, numbers: np.ndarray, names: list[str], repeat: bool, max_gap: Any
) -> None:
    advice = "Fill it in, leave it out with start= and end=, or bridge it with max_gap=."
    missing = np.isnan(numbers)
    if max_gap is None and missing.any():
        raise InputError(
            f"The series has a gap: no value at {names[missing.argmax()]} "
            f"({missing.sum():,} missing in all). {advice}"
        )
    known = np.flatnonzero(~missing)
    ends = np.append(times[known], [times[known[0]] + YEAR] if repeat else [])
    spacings = np.diff(ends)
    usual = np.median(spacings)
    if max_gap is not None:
        longest = max(positive("max_gap", max_gap), 1.5 * usual)
    else:
        # Days chosen freely, as for a few levels of control, have no usual spacing to break.
        regular = np.mean(np.abs(spacings - usual) <= 0.15 * usual) >= 0.7
        longest = 1.5 * usual if regular else np.inf
    if (gaps := np.flatnonzero(spacings > longest)).size:
        i = gaps[0]
        after = names[known[i + 1]] if i + 1 < len(known) else "the start of the next year"
        raise InputError(
            f"The series has a gap of {spacings[i]:g} days between {names[known[i]]} and "
            f"{after}. {advice}"
        )


def _pieces(
    times: np.ndarray, numbers: np.ndarray, interpolate: bool, repeat: bool, end: float
) -> Series:
    if repeat:
        times, numbers = np.append(times, times[0] + YEAR), np.append(numbers, numbers[0])
    elif not interpolate:
        times, numbers = np.append(times, end), np.append(numbers, numbers[-1])
    slopes = np.diff(numbers) / np.diff(times) if interpolate else np.zeros(len(times) - 1)
    return Series(times, numbers[:-1], slopes, repeat)
