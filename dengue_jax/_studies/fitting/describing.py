"""What the Datasets of fits and posteriors have in common: the data, and the settings."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr

from ..._data.readers.estimates import FIRST_DAY, MOVABLE, TIMINGS
from ..._errors import InputError
from ..._model.dims import distinct
from ..._sweep.result import input_attrs
from .observing import Observations
from .reporting import Reporting

DIMS = ("region", "year", "period")
_MEANINGS = {
    "held_out": "whether the period was left out of the fit",
    "population": "population",
    "start": "first day of the period",
    "end": "last day of the period",
    "time": "time of the report, in the model's days",
    "day_zero": "date of the model's day 0",
    "season_start": "date on which the season begins",
    FIRST_DAY: "the model's day on which the run starts",
}


def check_names_are_free(data: Observations, names: Iterable[str]) -> None:
    """`names` are all that a result adds to what is described here."""
    own = [*DIMS, *described(data), *data.seasons.labels, *names]
    for name in own:
        if own.count(name) > 1:
            raise InputError(
                f"A fit's result has its own {name!r}. Rename that parameter or column."
            )


def by_series(data: Observations, array: np.ndarray, attrs: Mapping[str, object]) -> xr.Variable:
    """From an array (series) or (series, period)."""
    shape = data.seasons.shape
    dims = DIMS[: len(shape)] + DIMS[2:] * (array.ndim - 1)
    return xr.Variable(dims, array.reshape(shape + array.shape[1:]), attrs)


def held_fixed(data: Observations) -> list[str]:
    """What a sweep needs beside the estimates, in order to repeat the run."""
    moved = data.timings if data.seasons.times[:, 0].any() else []
    return [x for x in dict.fromkeys([*data.fixed, *moved]) if x in data.job.fixed]


def described(data: Observations) -> dict[str, xr.Variable]:
    seasons, model = data.seasons, data.job.model
    observed = seasons.by_column(seasons.observed)
    variables = {
        f"observed_{column}": by_series(data, observed[:, i], {"long_name": f"reported {column}"})
        for i, column in enumerate(data.targets)
    }
    arrays = {"held_out": seasons.held_out}
    arrays |= {"population": seasons.people} if data.scaling.needs_people else {}
    arrays |= {} if data.cut.from_new_year else {FIRST_DAY: seasons.times[:, 0]}
    variables |= {k: by_series(data, x, {"long_name": _MEANINGS[k]}) for k, x in arrays.items()}
    for name in held_fixed(data):
        if name in variables:
            raise InputError(f"A fit's result has its own {name!r}. Rename that parameter.")
        dims = [f"{name}_{dim}" for dim in distinct(model.inputs[name].dims)]
        variables[name] = xr.Variable(dims, data.job.fixed[name], input_attrs(model, name))
    return variables


def coordinates(data: Observations) -> dict[str, object]:
    seasons = data.seasons
    return {
        "region": seasons.regions,
        **({} if seasons.years is None else {"year": seasons.years}),
        "period": np.arange(seasons.held_out.shape[1]) + 1,
        **{k: by_series(data, x, {"long_name": _MEANINGS[k]}) for k, x in seasons.labels.items()},
    }


def attributes(
    data: Observations, free: Iterable[str], reporting: Reporting, is_movable: bool
) -> dict[str, object]:
    return {
        "model": data.job.model.name,
        "params": " ".join([*free, *held_fixed(data)]),
        "population_parameter": data.scaling.parameter or "",
        TIMINGS: " ".join(data.timings),
        MOVABLE: int(is_movable),
        "solver": data.job.function.method.name,
        "rtol": data.job.limits.rtol,
        "version": version("dengue-jax"),
        **reporting.known,
    }
