"""The share of each column that is reported."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, listing, unknown_name, warn
from ..._model.quantities import UNIT_INTERVAL, Parameter, finite_numbers
from ..._types import Columns

REPORTING = "reporting"
REPORTED_SHARE = Parameter(1.0, "1", "share of cases that is reported", UNIT_INTERVAL)


@dataclass(frozen=True)
class Reporting:
    names: tuple[str, ...]  # of each column's share; columns may have one in common
    known: Mapping[str, float]
    unknown: Mapping[str, object]  # each with its range or its prior, as the user gave it

    @classmethod
    def of(cls, given: object, columns: Collection[str]) -> "Reporting":
        """`given` is a share, a range or a prior, or a dict of them by column."""
        if isinstance(given, Mapping):
            for column in given.keys() - set(columns):
                raise unknown_name("column in reporting:", column, columns)
            names = tuple(f"{column}_{REPORTING}" for column in columns)
            shares = {f"{column}_{REPORTING}": given.get(column, 1.0) for column in columns}
        else:
            names, shares = (REPORTING,) * len(columns), {REPORTING: given}
        known: dict[str, float] = {}
        for name, share in shares.items():
            if not hasattr(share, "logpdf"):
                numbers = finite_numbers(name, share)
                if ((numbers <= 0) | (numbers > 1)).any():
                    raise InputError(f"{name} must be above 0 and at most 1, but is {share!r:.60}.")
                known |= {} if numbers.ndim else {name: float(numbers)}
        if len(columns) > 1 and REPORTING in shares and known.get(REPORTING) != 1:
            warn(
                f"The one reporting share applies to all of {listing(columns)}. To give each its "
                f"own, pass a dict, as in reporting={{{next(iter(columns))!r}: ...}}."
            )
        return cls(names, known, {name: x for name, x in shares.items() if name not in known})

    def shares(self, estimates: Columns, count: int) -> np.ndarray:
        """(point, column, 1)"""
        each = [np.broadcast_to(self.known.get(x) or estimates[x], count) for x in self.names]
        return np.stack(each, axis=1)[:, :, None]
