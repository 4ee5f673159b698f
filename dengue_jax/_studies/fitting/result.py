"""The Dataset that a fit returns, and the way from it back to a model's parameters."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from ..._data.readers.estimates import check_is_one, model_values
from ..._errors import InputError
from ..._sweep.result import input_attrs
from .describing import DIMS, attributes, by_series, coordinates, described
from .problem import Problem
from .reporting import REPORTED_SHARE

FIT_KEY = "dengue_jax_fit"  # its value is the version of this layout


class FitStatus(IntEnum):
    """The numbers are part of the stored format."""

    NO_DATA = -1
    OK = 0
    NOT_CONVERGED = 1
    SOLVER_FAILED = 2
    NO_CASES = 3
    TOO_FEW_PERIODS = 4
    NO_POPULATION = 5
    POOR_FIT = 6


HAS_ESTIMATES = (FitStatus.OK, FitStatus.NOT_CONVERGED, FitStatus.POOR_FIT)
STATUS_ATTRS = {
    "long_name": "outcome of each fit",
    "flag_values": [status.value for status in FitStatus],
    "flag_meanings": " ".join(status.name.lower() for status in FitStatus),
}
_QUALITY = {
    "r_squared": "R-squared of the fitted periods",
    "deviance": "Poisson deviance of the fitted periods",
    "dispersion": "variance of the counts over their mean",
}
_THRESHOLDS = {
    "r0": "basic reproduction number, at mean transmission",
    "r0_periodic": "basic reproduction number under forcing",
}
_INTERVAL = {
    "_low": "low end of the 95% interval of {}",
    "_high": "high end of the 95% interval of {}",
}
_FLAGS = {
    "_on_bound": "whether {} is at an end of its range",
    "_unidentified": "whether the counts fail to pin down {}",
}


def variables_of(problem: Problem) -> list[tuple[str, Mapping[str, object]]]:
    """Each name that a fit may add to the description of its data, with its attributes."""
    meanings = list((_QUALITY | _THRESHOLDS).items())
    for column in problem.data.targets:
        name, text = f"fitted_{column}", f"fitted {column}"
        meanings += [(name, text), *((name + end, x.format(text)) for end, x in _INTERVAL.items())]
        meanings += [(f"{key}_{column}", f"{x}, for {column}") for key, x in _QUALITY.items()]
    variables: list[tuple[str, Mapping[str, object]]] = [("status", STATUS_ATTRS)]
    for x in problem.unknowns:
        own = {"long_name": REPORTED_SHARE.meaning}
        own = input_attrs(problem.data.job.model, x.name) if x in problem.free else own
        variables.append((x.name, own | {"search_range": [x.low, x.high]}))
        meanings += [
            (x.name + end, text.format(x.name)) for end, text in (_INTERVAL | _FLAGS).items()
        ]
    return variables + [(name, {"long_name": text}) for name, text in meanings]


def to_dataset(problem: Problem, arrays: Mapping[str, np.ndarray], is_movable: bool) -> xr.Dataset:
    """`arrays` have a row for each series."""
    data, attrs = problem.data, dict(variables_of(problem))
    about = {
        FIT_KEY: 1,
        "estimated": " ".join(x.name for x in problem.unknowns),
        **attributes(data, [x.name for x in problem.free], problem.reporting, is_movable),
    }
    variables = {name: by_series(data, x, attrs[name]) for name, x in arrays.items()}
    return xr.Dataset(variables | described(data), coordinates(data), about)


def check_is_fit(result: object) -> None:
    if not isinstance(result, xr.Dataset) or FIT_KEY not in result.attrs:
        raise InputError(f"Expected the Dataset that dj.fit returns, but got {result!r:.60}.")


def fitted_params(fit: xr.Dataset) -> dict[str, Any]:
    """The parameters of one fitted series, to pass as ``params=`` to `sweep` or `simulate`.

    Parameters
    ----------
    fit : xarray.Dataset
        One region and year of a result of `fit`, such as ``result.sel(year=2013)``.

    Returns
    -------
    dict
        The estimates, the values that the fit held fixed, and the population if the model takes
        it. With these the model gives all cases, before any reporting fraction. A sweep starts on
        day 0, so if the fitted run starts on a later `first_day`, phases and start days come that
        much earlier here than in `fit`.
    """
    check_is_fit(fit)
    check_is_one(fit, "fit", *DIMS[:2])
    status = FitStatus(int(fit["status"].values.item()))
    if status not in HAS_ESTIMATES:
        raise InputError(f"This series has no estimates: its status is {status.name.lower()}.")
    values = model_values(fit.squeeze([dim for dim in DIMS[:2] if dim in fit.dims]))
    return {name: x.values if x.ndim else float(x) for name, x in values.items()}
