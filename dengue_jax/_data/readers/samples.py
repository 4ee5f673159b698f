"""A measured series, from memory or a file, as checked values on numbered days."""

import datetime
import os
import re
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._conventions import decoded
from ..._errors import InputError
from ..tables.files import PathLike
from .parameters import is_netcdf, read_netcdf
from .series import FILL_VALUES, HUGE, read_series

Measurements: TypeAlias = pd.Series | ArrayLike | PathLike
Date: TypeAlias = str | datetime.date | np.datetime64

_YEAR = 365  # days, once 29 February is left out
_MONTHS = np.cumsum([0.0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])  # their first days
_MID_MONTH = (14, 15, 16)
_GAP = 1.5  # usual spacings: halfway to one value being absent
_JITTER = 0.15  # of the usual spacing, which lets months of 28 to 31 days count as even
_REGULAR_SHARE = 0.7  # of the spacings being usual, for a series to have a step


def longest_bridged(max_gap: float, spacings: np.ndarray) -> float:
    """The days between two known values that still count as no gap."""
    return max(max_gap, _GAP * np.median(spacings) if len(spacings) else 0)


class Samples(NamedTuple):
    days: np.ndarray
    values: np.ndarray
    end: float  # the day until which the last value holds
    origin: np.datetime64  # the date of day 0, or NaT


def to_samples(
    values: Any,
    days: ArrayLike | None,
    *,
    repeat: bool,
    start: Date | None,
    end: Date | None,
    max_gap: float | None,
) -> Samples:
    """The known values in order of time. `dj.series` documents the arguments."""
    table, leapless = _as_table(values, days)
    numbers, labels = table.to_numpy(float), table.index
    origin = np.datetime64("NaT", "s")
    if isinstance(labels, pd.DatetimeIndex):
        times, inside = _day_numbers(labels, start, end, repeat)
        origin = np.datetime64(labels.min() if start is None else pd.Timestamp(start), "s")
        times, numbers, labels = times[inside], numbers[inside], labels[inside]
        names = np.datetime_as_string(labels.to_numpy(), "D").tolist()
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
    if (
        repeat
        and times[0] < 0
        and times[-1] - times[0] >= _YEAR > times[-1] - times[1]
        and isinstance(labels, pd.DatetimeIndex)
        and numbers[-1] != numbers[0]
    ):
        # The year's own last value leads up to day 0, and not that of the year before.
        times, numbers, labels, names = times[1:], numbers[1:], labels[1:], names[1:]
    if repeat and times[-1] - times[0] == _YEAR and numbers[-1] == numbers[0]:
        times, numbers = times[:-1], numbers[:-1]  # the year was closed by hand
    if repeat and times[-1] - times[0] >= _YEAR:
        raise InputError(
            f"To repeat, a series must span less than a year, but this runs from {names[0]} to "
            f"{names[-1]}. Choose a year with start= and end=, or average the years first."
        )
    # In a calendar that has no 29 February, that day is no gap.
    own_times = _day_numbers(pd.DatetimeIndex(labels), None, None, True)[0] if leapless else times
    _check_gaps(own_times, numbers, names, repeat, max_gap)
    spacing = times[-1] - times[-2]
    if isinstance(labels, pd.DatetimeIndex) and 28 <= spacing <= 31:
        spacing = labels[-1].days_in_month
    elif np.array_equal(times, _MONTHS[:-1]):
        spacing = _YEAR - times[-1]
    known = ~np.isnan(numbers)
    return Samples(times[known], numbers[known], times[-1] + spacing, origin)


def measurements(values: Measurements, options: dict[str, Any]) -> Any:
    """A file's values, or an array's by its own conventions. A cube is left where it is."""
    if isinstance(values, str | os.PathLike):
        read = partial(read_netcdf, lazily=True) if is_netcdf(values) else read_series
        values = read(values, **options)
    elif options:
        raise InputError(f"{', '.join(options)} applies only when the series comes from a file.")
    array = values if isinstance(values, xr.DataArray) else decoded(values)
    if not isinstance(array, xr.DataArray) or not array.ndim:
        return decoded(array)
    others = [array[dim] for dim in array.dims if dim != time_dim(array)]
    if all(x.size == 1 and x.dtype.kind == "f" for x in others):  # one cell of a grid
        return decoded(array.squeeze([x.name for x in others]))
    return array


def likeness_to_time(array: xr.DataArray, dim: Hashable) -> tuple[bool, ...]:
    is_named = dim in ("time", "date", "day", "valid_time")
    return _is_dated(array[dim]), is_named, dim in ("t", "days", "dayofyear", "month", "band")


def time_dim(array: xr.DataArray) -> str:
    return str(max(array.dims, key=partial(likeness_to_time, array)))


def times_of(array: xr.DataArray, stepwise: bool) -> pd.Index:
    """Those of its values. A step begins with the period for which it stands."""
    time = time_dim(array)
    if time in ("month", "band") and array[time].values.tolist() == list(range(1, 13)):
        return pd.Index(_MONTHS[:-1] if stepwise else (_MONTHS[:-1] + _MONTHS[1:]) / 2)
    if time == "band" and not _is_dated(array[time]):
        raise InputError(
            "The series is along band, which is not the months 1 to 12. Give it a dim time with "
            "the date or the day of each."
        )
    times = _times(array["begins" if stepwise and "begins" in array.coords else time])
    if not stepwise or not hasattr(times, "day"):
        return times
    method = re.search(rf"{time}: *(\w+)", array.attrs.get("cell_methods", ""))
    is_mean, days = bool(method and method[1] in ("mean", "sum")), set(times.day)
    # CRU states no method, but only a month's middle is earlier in February than in the rest.
    is_monthly = len(set(12 * times.year + times.month)) == len(times)
    is_centred = not method and is_monthly and len(days) > 1
    if (is_mean or is_centred) and days <= set(_MID_MONTH):
        return pd.Index([x.replace(day=1, hour=0, minute=0, second=0) for x in times])
    if is_mean and set(times.hour) == {12}:
        return times.floor("D")
    return times


def _is_dated(coordinate: xr.DataArray) -> bool:
    dates = coordinate.dtype.kind in "Mm" or isinstance(coordinate.to_index(), xr.CFTimeIndex)
    return dates or " since " in str(coordinate.attrs.get("units"))


def _times(days: object) -> pd.Index:
    """Dates, spans of time or day numbers, by the CF conventions if they have units."""
    if not isinstance(times := decoded(days), xr.DataArray):
        return pd.Index(times)
    units = str(times.attrs.get("units", "days")) if times.dtype.kind in "fiu" else "days"
    if units.lower() in ("days", "day", "d", "1", ""):
        return times.variable.to_index()
    try:
        if " since " not in units:
            return pd.to_timedelta(times.values, unit=units)
        coder = xr.coders.CFDatetimeCoder(use_cftime=True)
        return xr.CFTimeIndex(coder.decode(times.variable).values)
    except (ValueError, OverflowError):
        raise InputError(
            f"Cannot read times in {units!r}. Give the dates, or the day numbers, with days=."
        ) from None


def _as_table(values: Any, days: ArrayLike | None) -> tuple[pd.Series, bool]:
    """By date or by day, in order; and whether its calendar has no leap years."""
    times = None if days is None else _times(days)
    try:
        table = pd.Series(
            values.to_series() if hasattr(values, "to_series") else values, dtype=float
        )
        index, leapless = table.index if times is None else times, False
        if len(index) and hasattr(index[0], "calendar"):
            leapless = index[0].calendar == "noleap"
            index, is_civil = _from_calendar(xr.CFTimeIndex(index))
            table = table.set_axis(index)[is_civil]
            index = _from_first_days(index[is_civil])
        elif isinstance(index, pd.TimedeltaIndex):
            index = index / pd.Timedelta(days=1)
        elif not pd.api.types.is_numeric_dtype(index):
            index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            index = _from_first_days(pd.to_datetime(index, format="ISO8601").tz_localize(None))
        table.index = index
    except (TypeError, ValueError) as error:
        raise InputError(
            "A series needs one number for each day number or date (written as 2013-01-31): "
            + str(error).splitlines()[0]
        ) from error
    table = pd.Series(without_fills(table.to_numpy()), table.index)
    return table.sort_index(kind="stable"), leapless


def without_fills(values: np.ndarray) -> np.ndarray:
    """With NaN for the numbers by which files mark a missing value without saying so."""
    low, high = (x.reduce(values, None, initial=0) for x in (np.fmin, np.fmax))
    if low > max(FILL_VALUES) and high <= HUGE:
        return values
    is_fill = np.isin(values, np.array(FILL_VALUES, values.dtype))
    return np.where(is_fill | ((abs(values) > HUGE) & np.isfinite(values)), np.nan, values)


def _from_calendar(dates: xr.CFTimeIndex) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """A climate model's dates as civil ones, and which of them exist. Each keeps its month."""
    months = (12 * (dates.year - 1970) + dates.month - 1).astype("datetime64[M]")
    lengths = ((months + np.timedelta64(1, "M")).astype("datetime64[D]") - months).astype(int)
    days = lengths if (dates.day == dates.days_in_month).all() else dates.day
    seconds = ((days - 1) * 24 + dates.hour) * 3600 + dates.minute * 60 + dates.second
    if dates.calendar == "360_day" and days is not lengths:
        seconds = seconds * lengths // 30
    return pd.DatetimeIndex(months + seconds.astype("timedelta64[s]")), seconds < lengths * 86400


def _from_first_days(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A month, quarter or year that is dated on its last day, as by pandas, begins earlier."""
    months = dates.to_numpy().astype("datetime64[M]")
    steps = np.diff(np.sort(months)).astype(int)
    if not dates.is_month_end.all() or not len(steps) or steps.min() not in (1, 3, 12):
        return dates
    return pd.DatetimeIndex((months - np.timedelta64(steps.min() - 1, "M")).astype("datetime64[s]"))


def _day_numbers(
    dates: pd.DatetimeIndex, start: Date | None, end: Date | None, leapless: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Days since `start`, and which rows are needed."""
    try:
        first = dates.min() if start is None else pd.Timestamp(start)
        last = dates.max() if end is None else pd.Timestamp(end)
    except ValueError as error:
        raise InputError(f"start and end must be dates such as '2013-01-31': {error}") from error
    if leapless and (on_last := dates[dates.normalize() == last]).size > 1:
        last = on_last.max()  # a year of hours needs all those of its last day
    times = np.asarray((dates - first) / pd.Timedelta(days=1))
    # The value in force on day 0 may be dated before it.
    inside = (times >= times[times <= 0].max(initial=-np.inf)) & (dates <= last)
    if leapless:
        every = pd.date_range(first.normalize(), last, unit="s")
        leap_days = every[(every.month == 2) & (every.day == 29)]
        times = times - leap_days.searchsorted(dates.normalize(), side="left")
        soonest_after = np.append(np.minimum.accumulate(times[:0:-1])[::-1], np.inf)
        inside &= ~(dates.normalize().isin(leap_days) & (times >= soonest_after))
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
        longest = longest_bridged(max_gap, spacings)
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
