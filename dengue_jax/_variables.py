"""What a result holds, described without its values."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

STATUS, REPLICATE = "status", "replicate"
EARLIER = "_state"  # among a point's inputs, the state that it goes on from
CHECKSUM = "_checksum_of_"  # begins the name of a variable that only a store has
DURATION = {"units": "seconds", "dtype": "timedelta64[s]"}  # as xarray marks one


def recipe_in(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The settings that a sweep recorded. Empty for a result that is not a sweep's."""
    return json.loads(attrs.get("recipe", "{}"))


@dataclass(frozen=True)
class Variable:
    """An output. `dims` are those it has beyond the grid's, such as time."""

    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def fill(self) -> Any:
        """What it holds where nothing has been computed."""
        return {"f": np.nan, "c": complex(np.nan, 0), "b": False}.get(np.dtype(self.dtype).kind, -1)


@dataclass(frozen=True)
class Coordinate:
    dim: str | tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.dim,) if isinstance(self.dim, str) else self.dim

    @property
    def encoded(self) -> "Coordinate":
        """As a store holds it: zarr has no dates, so they follow the CF conventions."""
        values, cf = self.values, {"units": "seconds since 1970-01-01"}
        if values.dtype.kind == "M":
            values, cf["calendar"] = values.astype("M8[s]").astype("i8"), "proleptic_gregorian"
        elif values.dtype.kind == "m":
            values, cf = values.astype("m8[s]").astype("i8"), DURATION
        elif values.dtype.kind == "O" and hasattr(first := values.flat[0], "calendar"):
            import cftime

            cf["calendar"] = first.calendar
            values = np.asarray(cftime.date2num(values, cf["units"], first.calendar), "i8")
        else:
            return replace(self, values=values.astype(str)) if values.dtype.kind == "O" else self
        return Coordinate(self.dim, values, {**self.attrs, **cf})
