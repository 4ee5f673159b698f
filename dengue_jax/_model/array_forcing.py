"""Forcings that differ from one element of an array parameter to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError
from .alignment import ByElement, aligned, by_label
from .dims import Labels
from .forcing import YEAR, Forcing, Series
from .quantities import Parameter


@dataclass(frozen=True, eq=False)
class SeriesByElement(Series):
    """Until it is given to a model, its values have a column for each element.

    `columns` holds their numbers, with the shape and the labels that the user's values had.
    """

    columns: object

    @classmethod
    def of(cls, each: Sequence[Series], columns: object) -> Series:
        """All on the same days: those of any, over the time that all of them cover."""
        first, repeats = max(x.days[0] for x in each), each[0].repeats
        last = first + YEAR if repeats else min(x.days[-1] for x in each)
        if last <= first:
            raise InputError("The columns of the series have no time in common.")
        days = np.concatenate([x.days + shift for x in each for shift in (0, YEAR * repeats)])
        days = np.unique(days[(days >= first) & (days <= last)])
        values, slopes = [], []
        for x in each:
            starts = days[:-1] - YEAR * (days[:-1] >= x.days[-1])
            rows = np.searchsorted(x.days, starts, side="right") - 1
            values.append(x.values[rows] + x.slopes[rows] * (starts - x.days[rows]))
            slopes.append(x.slopes[rows])
        joined = cls(days, np.stack(values, -1), np.stack(slopes, -1), repeats, columns)
        return joined.dated(each[0].origin)


def fitted(
    forcing: Forcing, name: str, forced: Parameter, labels: Labels
) -> tuple[Forcing, dict[str, Parameter]]:
    """The forcing and its parameters, with the dims of the parameter that it forces."""
    if isinstance(forcing, SeriesByElement):
        what = f"At each time, the series for {name}"
        if not forced.dims:
            raise InputError(
                f"The series for {name} has {forcing.values.shape[1]:,} columns, but {name} is one "
                "number. Give one column, or declare the parameter with dims=."
            )
        aligned(what, forcing.columns, forced.dims, labels)
        columns = np.asarray(by_label(what, forcing.columns, forced.dims, labels), int)
        values, slopes = forcing.values[:, columns], forcing.slopes[:, columns]
        forcing = Series(forcing.days, values, slopes, forcing.repeats).dated(forcing.origin)
    return forcing, {
        suffix: replace(x, default=x.default.value, dims=forced.dims)
        if isinstance(x.default, ByElement)
        else x
        for suffix, x in forcing.parameters(name, forced).items()
    }
