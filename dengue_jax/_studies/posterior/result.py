"""The Dataset of a posterior.

ArviZ takes every data variable for draws, so all else is a coordinate.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..._estimates import (
    CHAIN,
    DRAW,
    DRAW_DIMS,
    POSTERIOR_KEY,
    WRAPS_AFTER,
    WRAPS_FROM,
    element_names,
)
from ..._sweep.result import input_attrs
from ..fitting.reports import REPORTED_SHARE
from ..fitting.result import (
    STATUS_ATTRS,
    attributes,
    coordinates,
    described,
    labels_of,
    noise_meanings,
)
from .running import Plan, Sample
from .target import Density

PARAMETER = "parameter"
_BY_REGION = {
    "log_evidence": "log of the probability of the reports under the model and its priors",
    "log_evidence_error": "standard error of log_evidence, from the spread of the chains",
    "failed_in_prior": "share of the draws of the prior that could not be solved",
    "failed_at_end": "share of the proposals about the posterior that could not be solved",
    "solves": "solves of the model",
    "divergences": "draws of NUTS whose path diverged",
}
_BY_PARAMETER = {"r_hat": "rank-normalised split R-hat", "ess": "bulk effective sample size"}
_CURVES = {"fitted": "expected {}", "predicted": "posterior predictive draw of {}"}


def names_in_result(target: Density) -> list[str]:
    curves = [f"{kind}_{column}" for kind in _CURVES for column in target.data.targets]
    own = [*DRAW_DIMS, PARAMETER, "status", "log_likelihood", *_BY_REGION, *_BY_PARAMETER]
    return [*own, *curves, *target.priors]


def to_dataset(
    target: Density, plan: Plan, found: Mapping[int, Sample], status: np.ndarray
) -> xr.Dataset:
    data, dims = target.data, (*DRAW_DIMS, "region")
    shape = plan.chains, plan.draws, len(status)
    drawn = {i: x for i, x in found.items() if x.values}
    shapes = target.shapes | {"log_likelihood": ()}
    values = {name: np.full(shape + own, np.nan) for name, own in shapes.items()}
    labels = {name: labels_of(data, name) if own else {} for name, own in shapes.items()}
    curves = np.full(
        (len(_CURVES), len(data.targets), *shape, data.seasons.in_run.shape[1]), np.nan
    )
    for i, sample in drawn.items():
        values["log_likelihood"][:, :, i] = sample.log_likelihood
        for name, x in sample.values.items():
            values[name][:, :, i] = target.priors[name].in_one_piece(x)
        curves[:, :, :, :, i] = _curves(target, plan, i, sample)
    attrs = _attrs(target)
    variables = {
        name: xr.Variable((*dims, *labels[name]), x, attrs[name]) for name, x in values.items()
    }
    for (kind, text), of_kind in zip(_CURVES.items(), curves, strict=True):
        for (column, likelihood), x in zip(data.likelihoods.items(), of_kind, strict=True):
            if kind == "predicted" and not likelihood.family:  # a density alone gives no draws
                continue
            variables[f"{kind}_{column}"] = xr.Variable(
                (*dims, "period"), x, {"long_name": text.format(column)}
            )

    coords = {CHAIN: np.arange(plan.chains), DRAW: np.arange(plan.draws), **coordinates(data)}
    entries = [x for name in target.priors for x in element_names(name, labels[name].values())]
    coords |= {PARAMETER: np.array(entries, object), **described(data)}
    coords |= {dim: x for own in labels.values() for dim, x in own.items()}
    coords["status"] = ("region", status, STATUS_ATTRS)
    for name, text in (_BY_REGION | _BY_PARAMETER).items():
        array = np.full((len(status), len(entries))[: 1 + (name in _BY_PARAMETER)], np.nan)
        for i, sample in found.items():
            array[i] = getattr(sample, name)
        coords[name] = (("region", PARAMETER)[: array.ndim], array, {"long_name": text})
    series = np.array(list(drawn), int)
    is_movable = all(
        data.is_movable(series, {name: values[name][k, 0, series] for name in target.inputs})
        for k in range(plan.chains)
    )
    about = {
        POSTERIOR_KEY: 1,
        "estimated": " ".join(target.priors),
        "likelihood": " ".join(x.name for x in data.likelihoods.values()),
        "method": plan.method,
        "seed": str(plan.seed),
        **attributes(data, target.inputs, target.reporting, is_movable),
    }
    result = xr.Dataset(variables, coords, about)
    if len(status) > 1:
        return result
    # As an object, since zarr has no stable form for text of a fixed length.
    return result.squeeze("region").assign_coords(region=((), data.seasons.regions.reshape(())))


def _curves(target: Density, plan: Plan, series: int, sample: Sample) -> np.ndarray:
    """(kind, column, chain, draw, period)"""
    seasons, count = target.data.seasons, plan.chains * plan.draws
    values = {name: x.reshape(count, *x.shape[2:]) for name, x in sample.values.items()}
    fitted = target.expected(np.full(count, series), values)[0].transpose(1, 0, 2)
    rng = plan.generator(target, series)
    predicted = np.full_like(fitted, np.nan)
    for i, (column, likelihood) in enumerate(target.data.likelihoods.items()):
        if likelihood.family:
            read = target.data.read_by(column, np.full(count, series), values)
            predicted[i] = likelihood.draw(rng, np.nan_to_num(fitted[i]), read)
            fitted[i] *= likelihood.trials(read)
    both = np.where(
        seasons.in_run[series] & ~np.isnan(fitted), np.array([fitted, predicted]), np.nan
    )
    return both.reshape(*both.shape[:2], plan.chains, plan.draws, -1)


def _attrs(target: Density) -> dict[str, Mapping[str, object]]:
    meanings = {"log_likelihood": "log of the likelihood of all the fitted reports"}
    meanings |= dict.fromkeys(target.reporting.names, REPORTED_SHARE.meaning)
    meanings |= noise_meanings(target.data)
    attrs: dict[str, Mapping[str, object]] = {k: {"long_name": x} for k, x in meanings.items()}
    for name in target.inputs:
        prior = target.priors[name]
        wraps = {WRAPS_FROM: prior.low, WRAPS_AFTER: prior.period} if prior.period else {}
        attrs[name] = {**input_attrs(target.data.job.model, name), **wraps}
    return attrs
