"""The day on which a run starts, and the calendar that a date gives it.

A model counts days. A date is turned into one of them, and nothing below `Job` knows of dates.
"""

import datetime
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.times.periods import DAY
from .._errors import InputError
from .._model.declaration import Declaration
from .._model.forcing import YEAR, Series
from .._model.quantities import one_number

DAY_ZERO = "day_zero"  # an attribute of a result: the date of the model's day 0
FIRST_DAY = "first_day"  # and of a state: the day that was given as a date
_FURTHEST = 1e9  # days from day 0


class Calendar(NamedTuple):
    """The date of one of the model's days. Series that repeat keep to their dates on that day."""

    day: float
    date: np.datetime64

    def dates(self, days: Any) -> Any:
        seconds = np.round((np.asarray(days) - self.day) * 86400).astype("int64")
        return self.date + seconds.astype("timedelta64[s]")

    def days(self, dates: Any) -> Any:
        return self.day + (dates - self.date) / DAY

    @property
    def day_zero(self) -> str:
        return str(np.datetime_as_string(self.dates(0.0), "auto"))


_PLAIN_YEAR = Calendar(0.0, np.datetime64("2001-01-01", "s"))


class Start(NamedTuple):
    day: float
    calendar: Calendar | None = None

    @property
    def in_recipe(self) -> dict[str, object]:
        """Nothing for day 0, so that it is the same sweep as one with no start."""
        found: dict[str, object] = {"start": self.day} if self.day else {}
        return found | ({DAY_ZERO: self.calendar.day_zero} if self.calendar else {})


def checked_start(start: object) -> Start | np.datetime64 | None:
    """A date still needs the model, to become a day."""
    if start is None or isinstance(start, Start):
        return start
    if (dates := as_dates("start", start)) is not None:
        if dates.size != 1:
            raise InputError(f"start is one date for all points, but {dates.size} are given.")
        return np.datetime64(dates.ravel()[0], "s")
    if abs(day := one_number("start", start)) > _FURTHEST:
        raise InputError(f"start is day {day:g}; the furthest from day 0 is {_FURTHEST:g}.")
    return Start(day)


def as_dates(name: str, values: Any) -> np.ndarray | None:
    """None unless they are dates, or text that should be."""
    if (
        isinstance(values, range)
        or not (given := np.asarray(values, getattr(values, "dtype", "O"))).size
    ):
        return None
    first = given.ravel()[0]
    if not (isinstance(first, str | datetime.date | np.datetime64) or hasattr(first, "calendar")):
        return None
    try:
        texts = [x.isoformat() if hasattr(x, "calendar") else x for x in given.ravel()]
        dates = np.array([_date(x) for x in texts])
    except (TypeError, ValueError):
        dates = np.array(["NaT"], "datetime64[s]")
    if np.isnat(dates).any():
        raise InputError(
            f"{name} takes a day's number, or a date written as '2024-05-01', not {values!r:.60}."
        )
    return dates


def _date(x: Any) -> np.datetime64:
    """A time zone is dropped, as it is from a series."""
    if isinstance(x, str):  # pandas would take "100" for a year, and guess at "01/05/2024"
        x = datetime.datetime.fromisoformat(f"{x}-01" if len(x) == len("2024-05") else x)
    return np.datetime64(x.replace(tzinfo=None) if getattr(x, "tzinfo", None) else x, "s")


def start_on(model: Declaration, date: np.datetime64) -> Start:
    """Day 0 is that of the model's dated series, or else 1 January, as it is in a fit."""
    series = next(iter(dated_series(model).values()), None)
    zero = np.datetime64(date.astype("datetime64[Y]"), "s") if series is None else series.origin
    if series is not None and series.repeats:
        first = pd.Timestamp(zero)
        years = pd.Timestamp(date).year - first.year
        yearly = (np.datetime64(first + pd.DateOffset(years=years - x), "s") for x in (0, 1))
        zero = next(x for x in yearly if x <= date)
    day = float((date - zero) / DAY)
    return Start(day, Calendar(day, date))


def lined_up(model: Declaration, calendar: Calendar) -> Declaration:
    """With each dated series moved to where its dates are."""
    moved = {}
    for name, series in dated_series(model).items():
        shift = float(calendar.days(series.origin))
        origin = calendar.dates(0.0)
        if series.repeats:
            phase = _day_of_year(calendar.date) - _day_of_year(series.origin)
            shift = (calendar.day - phase + YEAR / 2) % YEAR - YEAR / 2
            origin = _PLAIN_YEAR.dates((_day_of_year(series.origin) - shift) % YEAR)
        if shift:
            moved[name] = replace(series, days=series.days + shift, origin=origin)
    forcings = tuple((name, moved.get(name, x)) for name, x in model.forcings)
    return replace(model, forcings=forcings) if moved else model


def dated_series(model: Declaration) -> dict[str, Series]:
    """By parameter. The first sets day 0, and repeats only if they all do."""
    dated = (x for x in model.forcings if isinstance(x[1], Series) and not np.isnat(x[1].origin))
    return dict(sorted(dated, key=lambda x: x[1].repeats))  # type: ignore[arg-type,attr-defined]


def _day_of_year(date: np.datetime64) -> float:
    """From 0, with no 29 February."""
    stamp = pd.Timestamp(date)
    days = float((date - date.astype("datetime64[Y]")) / DAY)
    return days - (stamp.is_leap_year and stamp.month > 2)
