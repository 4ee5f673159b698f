"""A diagram as a Dataset."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ..._sweep.result import check_distinct, input_attrs
from . import kernels
from .diagram import Diagram
from .follow import Branch
from .problem import Problem

_ALONG = ("branch", "step")
_MEANINGS = {
    "stable": "whether no disturbance grows",
    "eigenvalues": "eigenvalues, the largest real part first",
    "multipliers": "Floquet multipliers over the whole orbit, the largest first",
    "branch_kind": "disease_free or endemic, if the model has infected compartments",
    "branch_periods": "forcing periods in the orbit; 0 for an equilibrium",
    "branch_lost": "whether the branch could not be followed to its end",
    "branch_end": "where and why the branch stops",
    "event_kind": "kind of bifurcation",
    "event_value": "value of the parameter at the bifurcation",
    "event_direction": "forward or backward, where something absent invades",
    "event_period": "period of the oscillation born at a Hopf point",
    "event_branch": "branch on which the event lies",
    "event_step": "step at which the event lies",
}


def check_names(problem: Problem) -> None:
    extremes = [f"{kind}_{name}" for kind in ("min", "peak") for name in problem.names]
    own = [*_MEANINGS, *_ALONG, "mode", "event", *(extremes if problem.forced else ())]
    check_distinct(problem.name, *problem.names, *own)


def to_dataset(diagram: Diagram) -> xr.Dataset:
    problem, branches = diagram.problem, diagram.branches
    model, parameter = problem.equations.model, input_attrs(problem.equations.model, problem.name)
    variables: dict[str, tuple[object, ...]] = {}

    states = {"": _padded([[problem.nodes(x.u)[0] for x in b.points] for b in branches])}
    if problem.forced:
        states["min_"], states["peak_"] = (
            _padded([_extremes(problem, branch, sign) for branch in branches]) for sign in (-1, 1)
        )
    for prefix, values in states.items():
        for i, name in enumerate(problem.names):
            compartment = model.compartments[name]
            meaning = prefix.replace("min_", "lowest ").replace("_", " ")
            attrs = {
                "long_name": meaning + (compartment.meaning or name),
                "units": compartment.unit,
            }
            variables[prefix + name] = (
                _ALONG,
                values[..., i],
                {k: v for k, v in attrs.items() if v},
            )

    def add(
        name: str,
        dims: str | tuple[str, ...],
        values: ArrayLike,
        dtype: DTypeLike | None = None,
        **attrs: str,
    ) -> None:
        variables[name] = (dims, np.asarray(values, dtype), {"long_name": _MEANINGS[name], **attrs})

    stable = [[not (x.spectrum.unstable or x.is_event) for x in b.points] for b in branches]
    add("stable", _ALONG, _padded(stable) == 1)
    exponents = _padded([[x.spectrum.exponents for x in b.points] for b in branches])
    if problem.forced:
        multipliers = np.exp(np.minimum(exponents.real, 700) + 1j * exponents.imag)
        multipliers.imag[np.abs(exponents.imag) == np.pi] = 0
        add("multipliers", (*_ALONG, "mode"), multipliers)
    else:
        add("eigenvalues", (*_ALONG, "mode"), exponents, units="1/day")

    text = object  # of the kinds of string, only this one goes to both zarr and NetCDF
    add("branch_kind", "branch", [_kind(problem, branch) for branch in branches], text)
    add("branch_periods", "branch", [problem.periods(b.points[0].u) for b in branches])
    add("branch_lost", "branch", [branch.lost for branch in branches])
    add("branch_end", "branch", ["; ".join(branch.ends) for branch in branches], text)

    events = diagram.events()
    steps = [[x is event.point for x in branches[i].points].index(True) for i, event in events]
    unit = {key: value for key, value in parameter.items() if key == "units"}
    add("event_kind", "event", [event.kind for _, event in events], text)
    add("event_value", "event", [event.point.value for _, event in events], float, **unit)
    add("event_direction", "event", [event.direction for _, event in events], text)
    add("event_period", "event", [event.period for _, event in events], float, units="day")
    add("event_branch", "event", [i for i, _ in events], int)
    add("event_step", "event", steps, int)

    coords = {
        "branch": np.arange(len(branches)),
        problem.name: (_ALONG, _padded([[x.value for x in b.points] for b in branches]), parameter),
    }
    described: dict[str, object] = {
        "model": model.name,
        "parameter": problem.name,
        "params": json.dumps(dict(problem.fixed)),
        "infected": " ".join(model.infected),
    }
    if problem.forced:
        described["period_days"] = problem.equations.period
    return xr.Dataset(variables, coords, described)


def _padded(rows: Sequence[ArrayLike]) -> np.ndarray:
    arrays = [np.asarray(row) + 0.0 for row in rows]
    shape = (len(arrays), max(map(len, arrays)), *arrays[0].shape[1:])
    result = np.full(shape, np.nan, arrays[0].dtype)
    for target, array in zip(result, arrays, strict=True):
        target[: len(array)] = array
    return result


def _kind(problem: Problem, branch: Branch) -> str:
    if not problem.infected.any():
        return ""
    present = any(problem.amplitudes(x.u)[problem.infected].any() for x in branch.points)
    return "endemic" if present else "disease_free"


def _extremes(problem: Problem, branch: Branch, sign: int) -> np.ndarray:
    """Each compartment's highest (`sign` 1) or lowest value around each orbit."""
    x = np.array([problem.nodes(point.u) for point in branch.points])
    points, count, size = x.shape
    (_, heights), status = problem.run(
        kernels.Passage,
        np.repeat(x.reshape(-1, size), size, axis=0),
        np.repeat([point.value for point in branch.points], count * size),
        np.tile(sign * np.eye(size, size + 1), (points * count, 1)),
        np.tile(np.repeat(problem.spans(count), size, axis=0), (points, 1)),
    )
    return sign * np.where(status == 0, heights, np.nan).reshape(x.shape).max(axis=1) + 0.0
