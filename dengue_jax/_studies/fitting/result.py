"""The Dataset that a fit returns, and the way from it back to a model's parameters."""

from collections.abc import Collection, Iterable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, warn
from ..._estimates import (
    DRAW_DIMS,
    FIRST_DAY,
    FIT_KEY,
    FIT_LAYOUT,
    MOVABLE,
    TIMINGS,
    UNUSABLE,
    FitStatus,
    added_values,
    check_is_one,
    model_values,
    unusable,
    with_whole_arrays,
)
from ..._model.dims import distinct
from ..._sweep.result import input_attrs
from ..._types import Dims
from .intervals import uncertainty
from .likelihood import LEAST_EXPECTED, pearson_residuals, residuals
from .observing import Observations
from .problem import FitProblem
from .reports import REPORTED_SHARE, Reporting
from .search import Optimum
from .unknowns import Unknown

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


def by_series(
    data: Observations, array: np.ndarray, attrs: Mapping[str, object], dims: Dims = ()
) -> xr.Variable:
    """From an array (series, ...), whose other axes are the `dims`, or else the period."""
    shape = data.seasons.shape
    dims = DIMS[: len(shape)] + (dims or DIMS[2:] * (array.ndim - 1))
    return xr.Variable(dims, array.reshape(shape + array.shape[1:]), attrs)


def labels_of(data: Observations, name: str) -> dict[str, np.ndarray]:
    """Along each dim of an input, by the name that a result gives the dim."""
    model = data.job.model
    dims = model.inputs[name].dims if name in model.inputs else ()
    taken = (*DIMS, *DRAW_DIMS, *data.seasons.labels)
    labels = [
        np.array(model.dims[x], object if isinstance(model.dims[x][0], str) else None) for x in dims
    ]
    names = [f"{name}_{dim}" if dim in taken else dim for dim in distinct(dims)]
    return dict(zip(names, labels, strict=True))


def noise_meanings(data: Observations) -> dict[str, str]:
    """Of the likelihoods' own parameters."""
    return {
        name: (x.family.meaning if x.family else "parameter of the likelihood of {}").format(column)
        for column, x in data.likelihoods.items()
        for name in x.own
    }


def held_fixed(data: Observations) -> list[str]:
    """What a sweep needs beside the estimates, in order to repeat the run."""
    moved = data.timings if data.first_days.any() else []
    return [x for x in dict.fromkeys([*data.fixed, *moved]) if x in data.job.fixed] + [
        *data.own_params
    ]


def described(data: Observations) -> dict[str, xr.Variable]:
    seasons, model = data.seasons, data.job.model
    observed = seasons.by_column(seasons.observed)
    variables = {
        f"observed_{column}": by_series(data, observed[:, i], {"long_name": f"reported {column}"})
        for i, column in enumerate(data.targets)
    }
    arrays = {"held_out": seasons.held_out}
    arrays |= {"population": seasons.people} if data.scaling.needs_people else {}
    arrays |= {} if data.cut.from_new_year and not data.burn_in else {FIRST_DAY: data.first_days}
    variables |= {k: by_series(data, x, {"long_name": _MEANINGS[k]}) for k, x in arrays.items()}
    for name in held_fixed(data):
        if name in variables:
            raise InputError(f"A fit's result has its own {name!r}. Rename that parameter.")
        dims = tuple(f"{name}_{dim}" for dim in distinct(model.inputs[name].dims))
        if name in data.by_series:
            variables[name] = by_series(data, data.by_series[name], input_attrs(model, name), dims)
        else:
            variables[name] = xr.Variable(dims, data.job.fixed[name], input_attrs(model, name))
    meanings = noise_meanings(data)
    variables |= {
        k: xr.Variable((), x, {"long_name": meanings[k]}) for k, x in data.fixed_noise.items()
    }
    return variables


def coordinates(data: Observations) -> dict[str, object]:
    seasons = data.seasons
    return {
        "region": seasons.regions,
        **({} if seasons.years is None else {"year": seasons.years}),
        "period": np.arange(seasons.held_out.shape[1]) + 1,
        **{
            k: by_series(data, x, {"long_name": _MEANINGS.get(k, k.replace("_", " ", 1))})
            for k, x in seasons.labels.items()
        },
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
        "noises": " ".join(noise_meanings(data)),
        "burn_in": data.burn_in,
        "rtol": data.job.limits.rtol,
        "version": version("dengue-jax"),
        **reporting.known,
    }


_ON_BOUND = 1e-6  # of the range
_WIDEST_BAND = 50.0  # as a log, which keeps it finite


def named_estimates(
    problem: FitProblem,
    series: np.ndarray,
    unit: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    unidentified: np.ndarray,
    trades: np.ndarray,
    on_bound: float = _ON_BOUND,
) -> dict[str, np.ndarray]:
    """The variables of each unknown, from arrays by series and entry; and the R0 that they give."""
    arrays: dict[str, np.ndarray] = {}
    for x in problem.unknowns:
        i = problem.slices[x.name]
        each = {
            "": x.value(unit[:, i]),
            "_low": x.value(ends[0][:, i]),
            "_high": x.value(ends[1][:, i]),
            "_on_bound": (np.minimum(unit, 1 - unit)[:, i] < on_bound) & (not x.wraps),
            "_unidentified": unidentified[:, i],
        }
        arrays |= {x.name + end: y.reshape(len(series), *x.shape) for end, y in each.items()}
        arrays[f"{x.name}_trades_with"] = _partners(problem, x, trades[:, i])
    inputs = problem.data.columns(series, problem.inputs(unit))
    return arrays | {k: job.at_points(inputs)[k] for k, job in problem.reproduction_jobs.items()}


def estimates(
    problem: FitProblem, series: np.ndarray, best: Optimum, by_profile: bool
) -> dict[str, np.ndarray]:
    """Each variable of the result, with a row for each of `series`."""
    data, used, by_column = problem.data, problem.used[series], problem.data.seasons.by_column
    expected, terms, found = uncertainty(problem, series, best, by_profile=by_profile)
    reach = np.where(problem.wraps, np.minimum(found.reach, 0.5), found.reach)
    ends = best.unit - reach[:, 0], best.unit + reach[:, 1]
    arrays = named_estimates(problem, series, best.unit, ends, found.unidentified, found.trades)
    arrays |= {f"{name}_smoothness": x[series] for name, x in problem.smoothness.items()}
    weights, used = problem.weights[series, :, None], by_column(used)
    observed, expected, band = map(by_column, (problem.observed[series], expected, found.band))
    spare = used.sum(2) * (found.spare / used.sum((1, 2)))[:, None]
    low, high = _band(problem, expected, band)
    if data.likelihoods:
        values = problem.values(best.unit)
        each_trials = (
            x.trials(data.read_by(k, series, values)) for k, x in data.likelihoods.items()
        )
        weights = 1 / np.stack([np.broadcast_to(x, used[:, 0].shape) for x in each_trials], axis=1)
        with np.errstate(all="ignore"):  # a row may have no trials
            errors = np.nan_to_num(observed * weights - expected, posinf=0)
        squares = (errors**2 * by_column(terms.information)).sum(2, where=used)
        deviance = by_column(terms.deviance).sum(2)
        is_named = [bool(x.family) for x in data.likelihoods.values()]
        squares, deviance = (np.where(is_named, x, np.nan) for x in (squares, deviance))
        arrays["log_likelihood"] = -terms.objective.sum(1) / 2
    else:
        squares = (pearson_residuals(observed, expected) ** 2 / weights).sum(2, where=used)
        observed = observed / weights
        deviance = (residuals(observed, expected / weights)[0] ** 2).sum(2, where=used)
    quality = {
        "r_squared": r_squared(observed, expected / weights, used),
        "deviance": deviance,
        "dispersion": squares / np.where(spare > 0, spare, np.nan),
    }
    for end, y in {"": expected, "_low": low, "_high": high}.items():
        curve = np.where(data.seasons.in_run[series, None], y / weights, np.nan)
        arrays |= {f"fitted_{column}{end}": curve[:, i] for i, column in enumerate(data.targets)}
    return arrays | by_name(quality, data.targets)


def _band(problem: FitProblem, expected: np.ndarray, band: np.ndarray) -> list[np.ndarray]:
    """Its ends (series, column, period): on a log scale, or one of log odds for a share."""
    likelihoods, is_signed = problem.data.likelihoods.values(), problem.data.is_signed[:, None]
    is_share = np.array([x.is_of_a_share for x in likelihoods] or [False])[:, None]
    rest = np.where(is_share, np.maximum(1 - expected, LEAST_EXPECTED), 1)
    reach = np.minimum(band / ((np.abs(expected) + LEAST_EXPECTED) * rest), _WIDEST_BAND)
    ends = []
    for side in (-1, 1):
        odds = expected / rest * np.exp(side * reach)
        ends.append(np.where(is_signed, expected + side * band, odds / (1 + is_share * odds)))
    return ends


def _partners(problem: FitProblem, x: Unknown, trades: np.ndarray) -> np.ndarray:
    """For each series, the names of the unknowns that have an entry marked in `trades`."""
    names = np.array(list(problem.slices))
    marked = np.stack([trades[:, :, i].any((1, 2)) for i in problem.slices.values()], axis=1)
    if x.name in problem.shared:
        marked[:] = marked.any(0)
    return np.array([" ".join(names[row]) for row in marked], object)


def r_squared(observed: np.ndarray, expected: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Along the last axis; NaN if the reports do not vary."""
    mean = observed.sum(-1, where=used) / np.maximum(used.sum(-1), 1)
    total = ((observed - mean[..., None]) ** 2).sum(-1, where=used)
    return 1 - ((observed - expected) ** 2).sum(-1, where=used) / np.where(total > 0, total, np.nan)


def by_name(quality: Mapping[str, np.ndarray], columns: Collection[str]) -> dict[str, np.ndarray]:
    """From arrays (series, column). Of several columns, `r_squared` itself is the lowest."""
    if len(columns) == 1:
        return {name: x[:, 0] for name, x in quality.items()}
    each = {
        f"{k}_{column}": x[:, i] for k, x in quality.items() for i, column in enumerate(columns)
    }
    return {"r_squared": np.fmin.reduce(quality["r_squared"], axis=1), **each}


def no_estimates(problem: FitProblem) -> dict[str, np.ndarray]:
    """The same variables for every series, blank."""
    shape, columns = problem.data.seasons.held_out.shape, problem.data.targets
    ends = ("", "_low", "_high")
    arrays: dict[str, np.ndarray] = {}
    for x in problem.unknowns:
        own = shape[0], *x.shape
        arrays |= {x.name + end: np.full(own, np.nan) for end in ends}
        arrays |= {x.name + end: np.zeros(own, bool) for end in ("_on_bound", "_unidentified")}
        arrays[f"{x.name}_trades_with"] = np.full(shape[0], "", object)
    others = [*(f"{name}_smoothness" for name in problem.smoothness), *problem.reproduction_jobs]
    others += ["log_likelihood"] * bool(problem.data.likelihoods)
    arrays |= {name: np.full(shape[0], np.nan) for name in others}
    names = ("r_squared", "deviance", "dispersion")
    arrays |= by_name({name: np.full((shape[0], len(columns)), np.nan) for name in names}, columns)
    return arrays | {f"fitted_{x}{end}": np.full(shape, np.nan) for x in columns for end in ends}


STATUS_ATTRS = {
    "long_name": "outcome of each fit",
    "flag_values": [status.value for status in FitStatus],
    "flag_meanings": " ".join(status.name.lower() for status in FitStatus),
}
_QUALITY = {
    "r_squared": "R-squared of the fitted periods",
    "deviance": "deviance of the fitted periods",
    "dispersion": "variance of the reports over that of their likelihood, by default the Poisson",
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
    "_trades_with": "the values whose changes can make up for one in {}, if it is unidentified",
    "_smoothness": "weight of the penalty on the roughness of {}",
}


def variables_of(problem: FitProblem) -> list[tuple[str, Mapping[str, object]]]:
    """Each name that a fit may add to the description of its data, with its attributes."""
    meanings = list((_QUALITY | _THRESHOLDS).items())
    meanings.append(("log_likelihood", "log of the likelihood of all the fitted reports"))
    for column in problem.data.targets:
        name, text = f"fitted_{column}", f"fitted {column}"
        meanings += [(name, text), *((name + end, x.format(text)) for end, x in _INTERVAL.items())]
        meanings += [(f"{key}_{column}", f"{x}, for {column}") for key, x in _QUALITY.items()]
    variables: list[tuple[str, Mapping[str, object]]] = [("status", STATUS_ATTRS)]
    for x in problem.unknowns:
        own = {"long_name": noise_meanings(problem.data).get(x.name, REPORTED_SHARE.meaning)}
        own = input_attrs(problem.data.job.model, x.name) if x in problem.free else own
        variables.append((x.name, own | {"search_range": [x.low, x.high]}))
        meanings += [
            (x.name + end, text.format(x.name)) for end, text in (_INTERVAL | _FLAGS).items()
        ]
    return variables + [(name, {"long_name": text}) for name, text in meanings]


def to_dataset(
    problem: FitProblem, arrays: Mapping[str, np.ndarray], is_movable: bool, intervals: str
) -> xr.Dataset:
    """`arrays` have a row for each series."""
    data, attrs = problem.data, dict(variables_of(problem))
    about = {
        FIT_KEY: FIT_LAYOUT,
        "inputs": " ".join(data.job.model.inputs),
        "estimated": " ".join(x.name for x in problem.unknowns),
        "shared": " ".join(problem.shared),
        "likelihood": " ".join(x.name for x in data.likelihoods.values()) or "quasi_poisson",
        "intervals": intervals,
        **attributes(data, [x.name for x in problem.free], problem.reporting, is_movable),
    }
    owners = {x.name + end: x for x in problem.unknowns for end in ("", *_INTERVAL, *_FLAGS)}
    variables, coords = {}, coordinates(data)
    first = np.isin(arrays["status"], [FitStatus.OK, *UNUSABLE]).argmax()
    for name, x in arrays.items():
        owner = owners.get(name)
        labels = labels_of(data, owner.name) if owner and x.ndim > 1 else {}
        if owner and owner.name in problem.shared:
            variables[name] = xr.Variable(tuple(labels), x[first, ...], attrs[name])
        else:
            variables[name] = by_series(data, x, attrs[name], tuple(labels))
        coords |= labels
    bases = {data.job.model.inputs.base_of(x.name) for x in problem.free}
    result = xr.Dataset(variables | described(data), coords, about)
    return with_whole_arrays(result, {name: labels_of(data, name) for name in bases})


def warn_of_failures(
    data: Observations, status: np.ndarray, messages: Mapping[FitStatus, str]
) -> None:
    """`messages` are by status, and have a place for the series."""
    for code, text in messages.items():
        if (status == code).any():
            warn(text.format(data.seasons.named(status == code)))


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
        much earlier here than in `fit`. A fit that is poor, or did not settle, is refused.

    Examples
    --------
    >>> fit = dj.fit(dj.models.sei_asei, dj.chiang_mai_cases().tail(12))
    >>> list(dj.fitted_params(fit))
    ['beta', 'epsilon', 'phase', 'I0', 'N_h']
    """
    check_is_fit(fit)
    check_is_one(fit, "fit", *DIMS[:2])
    fit = fit.squeeze([dim for dim in DIMS[:2] if dim in fit.dims])
    status = FitStatus(int(fit.get("status", FitStatus.OK)))
    if status in UNUSABLE:
        raise unusable(f"The status of these estimates is {status.name.lower()}", "fit")
    if status != FitStatus.OK:
        raise InputError(f"This series has no estimates: its status is {status.name.lower()}.")
    inputs = fit.attrs.get("inputs", "").split()
    added = {k: x for k, x in added_values(fit).items() if k.partition("[")[0] in inputs}
    values = model_values(fit) | added
    return {name: x.values if x.ndim else float(x) for name, x in values.items()}
