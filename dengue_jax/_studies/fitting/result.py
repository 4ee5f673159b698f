"""The Dataset that a fit returns, and the way from it back to a model's parameters."""

from collections.abc import Collection, Mapping
from enum import IntEnum
from importlib.metadata import version

import numpy as np
import xarray as xr

from ..._errors import InputError
from ..._sweep.result import input_attrs
from .counts import Problem
from .unknowns import REPORTED_SHARE, Unknown

FIT_KEY = "dengue_jax_fit"  # its value is the version of this layout
DIMS = ("region", "year", "period")


class FitStatus(IntEnum):
    """The numbers are part of the stored format."""

    NO_DATA = -1
    OK = 0
    NOT_CONVERGED = 1
    SOLVER_FAILED = 2
    NO_CASES = 3
    TOO_FEW_PERIODS = 4
    NO_POPULATION = 5


_MEANINGS = {
    "observed_cases": "reported cases",
    "fitted_cases": "fitted cases",
    "held_out": "whether the period was left out of the fit",
    "r_squared": "R-squared of the fitted periods",
    "deviance": "Poisson deviance of the fitted periods",
    "dispersion": "variance of the counts over their mean",
    "r0": "basic reproduction number, at mean transmission",
    "r0_periodic": "basic reproduction number under forcing",
    "population": "population",
    "status": "outcome of each fit",
    "start": "first day of the period",
    "end": "last day of the period",
    "day_zero": "date of the model's day 0",
}
_PARTS = {
    "_low": "low end of the 95% interval of {}",
    "_high": "high end of the 95% interval of {}",
    "_on_bound": "whether {} is at an end of its range",
    "_unidentified": "whether the counts fail to pin down {}",
}


def check_names_are_free(unknowns: Collection[Unknown], fixed: Collection[str]) -> None:
    names = [*DIMS, *_MEANINGS, *fixed]
    names += [x.name + suffix for x in unknowns for suffix in ("", *_PARTS)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"A fit's result has its own {name!r}. Rename that parameter.")


def to_dataset(
    problem: Problem, fixed: Collection[str], arrays: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """`arrays` have a row for each series. `fixed` names the values that the user set."""
    seasons, model, scaling = problem.seasons, problem.job.model, problem.scaling
    attrs: dict[str, dict[str, object]] = {k: {"long_name": text} for k, text in _MEANINGS.items()}
    attrs["status"]["flag_values"] = [status.value for status in FitStatus]
    attrs["status"]["flag_meanings"] = " ".join(status.name.lower() for status in FitStatus)
    for x in problem.unknowns:
        own = {"long_name": REPORTED_SHARE.meaning}
        own = input_attrs(model, x.name) if x in problem.free else own
        attrs[x.name] = own | {"search_range": [x.low, x.high]}
        attrs |= {x.name + end: {"long_name": text.format(x.name)} for end, text in _PARTS.items()}

    def variables(**arrays: np.ndarray) -> dict[str, tuple[object, ...]]:
        shape = (len(seasons.regions), len(seasons.years))
        return {
            name: (DIMS[: x.ndim + 1], x.reshape(shape + x.shape[1:]), attrs[name])
            for name, x in arrays.items()
        }

    data = variables(**arrays, observed_cases=seasons.observed, held_out=seasons.held_out)
    if scaling.needs_people:
        data |= variables(population=seasons.people)
    data |= {name: ((), problem.job.fixed[name], input_attrs(model, name)) for name in fixed}
    coords = {
        "region": seasons.regions,
        "year": seasons.years,
        "period": np.arange(seasons.observed.shape[1]) + 1,
        **variables(start=seasons.start, end=seasons.end, day_zero=seasons.day_zero),
    }
    about = {
        FIT_KEY: 1,
        "model": model.name,
        "estimated": " ".join(x.name for x in problem.unknowns),
        "params": " ".join([*(x.name for x in problem.free), *fixed]),
        "population_parameter": scaling.parameter or "",
        "solver": problem.job.function.method.name,
        "rtol": problem.job.limits.rtol,
        "version": version("dengue-jax"),
    }
    if not isinstance(problem.reporting, Unknown):
        about["reporting"] = problem.reporting
    return xr.Dataset(data, coords, about)


def check_is_fit(result: object) -> None:
    if not isinstance(result, xr.Dataset) or FIT_KEY not in result.attrs:
        raise InputError(f"Expected the Dataset that dj.fit returns, but got {result!r:.60}.")


def fitted_params(fit: xr.Dataset) -> dict[str, float]:
    """The parameters of one fitted series, to pass as ``params=`` to `sweep` or `simulate`.

    Parameters
    ----------
    fit : xarray.Dataset
        One region and year of a result of `fit`, such as ``result.sel(year=2013)``.

    Returns
    -------
    dict
        The estimates, the values that the fit held fixed, and the population if the model takes
        it. With these the model gives all cases, before any reporting fraction.
    """
    check_is_fit(fit)
    for dim in DIMS[:2]:
        if fit.sizes.get(dim, 1) != 1:
            example = f", as in fit.sel({dim}={fit[dim].values.tolist()[0]!r})" * bool(
                fit[dim].size
            )
            raise InputError(f"The fit holds {fit.sizes[dim]} {dim}s. Pick one{example}.")
    status = FitStatus(int(fit["status"].values.item()))
    if status not in (FitStatus.OK, FitStatus.NOT_CONVERGED):
        raise InputError(f"This series has no estimates: its status is {status.name.lower()}.")
    sources = {name: name for name in fit.attrs["params"].split()}
    if parameter := fit.attrs["population_parameter"]:
        sources[parameter] = "population"
    return {name: float(fit[source].values.item()) for name, source in sources.items()}
