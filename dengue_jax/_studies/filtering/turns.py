"""The order of a filter's work: a turn for each period, and side runs for forecasts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..fitting.observing import Observations

NONE = -1
SLOTS = 4  # the filter writes two in turn, and a forecast the other two


class Turns(NamedTuple):
    """Each has an entry for each turn. The first starts the particles, and the last of the filter's
    own only resamples them."""

    period: np.ndarray  # of the series; NONE in those two
    number: np.ndarray  # for the random numbers
    begin: np.ndarray
    since: np.ndarray  # from when flows count; infinite if from the beginning
    read: np.ndarray
    end: np.ndarray
    source: np.ndarray  # slots
    target: np.ndarray
    resampled: np.ndarray  # the period whose particles it resamples, if it is the filter's own
    origin: np.ndarray  # of a forecast, or NONE
    ahead: np.ndarray  # from 0

    @property
    def size(self) -> int:
        return len(self.period)

    @property
    def are_weighed(self) -> np.ndarray:
        return (self.period != NONE) & (self.origin == NONE)


def turns_of(data: Observations, series: int, origins: np.ndarray, horizon: int) -> Turns:
    """`origins` has the last period that each forecast may use, or NONE."""
    seasons, start = data.seasons, data.first_days[series]
    periods, times = np.flatnonzero(seasons.in_run[series]), seasons.times[series]
    ends_at, read_at = seasons.ends_at[series, periods], seasons.read_at[series, periods]
    since = times[np.maximum(np.where(seasons.is_split[series, periods], read_at, ends_at) - 1, 0)]
    ends, reads = times[ends_at], times[read_at]
    begins = np.append(start, ends)
    spans = np.stack([begins[:-1], np.where(since > begins[:-1], since, np.inf), reads, ends], 1)

    def instant(t: float) -> tuple[float, ...]:
        return t, np.inf, t, t

    def forecasts(last: int) -> Iterator[tuple[float, ...]]:
        for origin in np.flatnonzero(origins == periods[last]).tolist():
            source = (last + 1) % 2
            for ahead, k in enumerate(range(last + 1, min(last + 1 + horizon, len(periods)))):
                target = 2 + ahead % 2
                yield int(periods[k]), k + 1, *spans[k], source, target, NONE, origin, ahead
                source = target

    rows: list[tuple[float, ...]] = [(NONE, 0, *instant(start), 0, 0, NONE, NONE, 0)]
    for k, (period, before) in enumerate(zip([*periods, NONE], [NONE, *periods], strict=True)):
        span = instant(begins[k]) if period == NONE else spans[k]
        rows.append((period, k + 1, *span, k % 2, (k + 1) % 2, before, NONE, 0))
        rows += () if period == NONE else forecasts(k)
    columns = np.array(rows, float).T
    return Turns(*(x if 2 <= i < 6 else x.astype(int) for i, x in enumerate(columns)))
