"""Keep the measured series that force a model in step with the dates of the reports."""

import numpy as np

from ..._errors import InputError, listing, warn
from ..._model.forcing import Series
from ..._model.model import Model, declared
from .seasons import Seasons

_MEAN_YEAR = 365.25
_NEAR = 7  # days; week 1 may begin this far from the new year
_ADVICE = "pass season_start= or by='region'"


def _series_of(model: Model) -> dict[str, Series]:
    return {name: x for name, x in declared(model).forcings if isinstance(x, Series)}


def _days_from(series: Series, date: np.datetime64) -> float:
    """From its day 0 to `date`, or to the nearest anniversary if it repeats."""
    days = float((date - series.origin) / np.timedelta64(1, "D"))
    return abs(days - series.repeats * _MEAN_YEAR * np.round(days / _MEAN_YEAR))


def dated_series(model: Model) -> Series | None:
    """The series whose day 0 is the model's."""
    dated = {name: x for name, x in _series_of(model).items() if not np.isnat(x.origin)}
    first = min(dated.values(), key=lambda x: x.repeats, default=None)
    if first is not None and any(_days_from(x, first.origin) >= 1 for x in dated.values()):
        raise InputError(
            f"The series for {listing(dated)} have day 0 on different dates, so they cannot all "
            "keep to the calendar. Give each dj.series the same start=."
        )
    return first


def warn_of_series_dates(model: Model, seasons: Seasons) -> None:
    zeros = np.unique(seasons.labels["day_zero"][seasons.in_run.any(1)])
    for name, series in _series_of(model).items():
        if not series.repeats and len(zeros) > 1:
            warn(
                f"Every year is fitted from day 0 of the series for {name}. To give each year its "
                f"own values, index the series by date and {_ADVICE}."
            )
        elif len(zeros) and _days_from(series, zeros[0]) > _NEAR:
            warn(
                f"The series for {name} has day 0 on {series.origin.astype('M8[D]')}, but the fit "
                f"takes that for {zeros[0].astype('M8[D]')}. To keep to its dates, {_ADVICE}."
            )
