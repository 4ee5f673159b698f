"""A diagram as a Dataset."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ..._sweep.result import check_distinct, input_attrs
from . import kernels
from .curve import Point
from .diagram import Diagram
from .follow import Branch
from .problem import Problem

_ALONG = ("branch", "step")
_MEANINGS = {
    "stable": "whether no disturbance grows",
    "eigenvalues": "eigenvalues, the largest real part first",
    "multipliers": "Floquet multipliers over the whole orbit, the largest first",
    "branch_kind": "disease_free or endemic, if the model has infected compartments",
    "branch_periods": "forcing periods in the orbit, or turns in the cycle; 0 for an equilibrium",
    "branch_lost": "whether the branch could not be followed to its end",
    "branch_end": "where and why the branch stops",
    "event_kind": "kind of bifurcation",
    "event_value": "value of the parameter at the bifurcation",
    "event_direction": "forward or backward, where something absent invades",
    "event_period": "period of the cycle, or of the oscillation born at a Hopf point",
    "event_branch": "branch on which the event lies",
    "event_step": "step at which the event lies",
}
_OF_CYCLES = {
    "period": "period of the cycle",
    "event_criticality": "supercritical, subcritical or degenerate, at a Hopf point",
    "event_lyapunov_coefficient": "first Lyapunov coefficient at a Hopf point",
}


def check_names(problem: Problem, cycles: bool) -> None:
    extremes = [f"{kind}_{name}" for kind in ("min", "peak") for name in problem.names]
    own = [*_MEANINGS, *_ALONG, "mode", "event", *(_OF_CYCLES if cycles else ())]
    own += extremes if problem.forced or cycles else []
    check_distinct(problem.name, *problem.names, *own)


def to_dataset(diagrams: Sequence[Diagram]) -> xr.Dataset:
    """Of equilibria or of forced orbits, or of equilibria and then cycles."""
    problem, has_cycles = diagrams[0].problem, len(diagrams) > 1
    branches = [branch for diagram in diagrams for branch in diagram.branches]
    problem.progress.stage("extremes")
    model, parameter = problem.equations.model, input_attrs(problem.equations.model, problem.name)
    variables = first_states(problem, branches, _ALONG)
    for prefix, sign in (("min_", -1), ("peak_", 1)) if problem.forced or has_cycles else ():
        extremes = padded([_extremes(branch, sign) for branch in branches])
        variables |= _by_compartment(problem, prefix, _ALONG, extremes)

    def add(
        name: str,
        dims: str | tuple[str, ...],
        values: ArrayLike,
        dtype: DTypeLike | None = None,
        **attrs: str,
    ) -> None:
        meaning = (_MEANINGS | _OF_CYCLES)[name]
        variables[name] = (dims, np.asarray(values, dtype), {"long_name": meaning, **attrs})

    stable = [[not (x.spectrum.unstable or x.is_event) for x in b.points] for b in branches]
    add("stable", _ALONG, padded(stable) == 1)
    exponents = padded([[_exponents(b, x) for x in b.points] for b in branches])
    shoots = np.array([branch.curve.problem.shoots for branch in branches])[:, None, None]
    if problem.forced or has_cycles:
        multipliers = np.exp(np.minimum(exponents.real, 700) + 1j * exponents.imag)
        multipliers.imag[np.abs(exponents.imag) == np.pi] = 0
        add("multipliers", (*_ALONG, "mode"), np.where(shoots, multipliers, np.nan))
    if not problem.forced:
        add("eigenvalues", (*_ALONG, "mode"), np.where(shoots, np.nan, exponents), units="1/day")
    if has_cycles:
        periods = padded([[x.u[-2] for x in b.points] for b in branches])
        add("period", _ALONG, np.where(shoots[..., 0], periods, np.nan), units="day")

    text = object  # of the kinds of string, only this one goes to both zarr and NetCDF
    add("branch_kind", "branch", [_kind(branch) for branch in branches], text)
    add("branch_periods", "branch", [b.curve.problem.periods(b.points[0].u) for b in branches])
    add("branch_lost", "branch", [branch.lost for branch in branches])
    add("branch_end", "branch", ["; ".join(branch.ends) for branch in branches], text)

    events = [
        (branches.index(diagram.branches[i]), event)
        for diagram in diagrams
        for i, event in diagram.events()
    ]
    events.sort(key=lambda pair: abs(pair[1].point.value - problem.ends[0]))
    steps = [[x is event.point for x in branches[i].points].index(True) for i, event in events]
    unit = {key: value for key, value in parameter.items() if key == "units"}
    add("event_kind", "event", [event.kind for _, event in events], text)
    add("event_value", "event", [event.point.value for _, event in events], float, **unit)
    add("event_direction", "event", [event.direction for _, event in events], text)
    add("event_period", "event", [event.period for _, event in events], float, units="day")
    add("event_branch", "event", [i for i, _ in events], int)
    add("event_step", "event", steps, int)
    if has_cycles:
        add("event_criticality", "event", [event.criticality for _, event in events], text)
        add("event_lyapunov_coefficient", "event", [event.lyapunov for _, event in events], float)

    coords = {
        "branch": np.arange(len(branches)),
        problem.name: (_ALONG, padded([[x.value for x in b.points] for b in branches]), parameter),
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


def padded(rows: Sequence[ArrayLike]) -> np.ndarray:
    arrays = [np.asarray(row) + 0.0 for row in rows]
    if not arrays:
        return np.zeros((0, 0))
    shape = (len(arrays), max(map(len, arrays)), *arrays[0].shape[1:])
    result = np.full(shape, np.nan, arrays[0].dtype)
    for target, array in zip(result, arrays, strict=True):
        target[: len(array)] = array
    return result


def first_states(
    problem: Problem, branches: Sequence[Branch], dims: tuple[str, str]
) -> dict[str, tuple[object, ...]]:
    states = padded([[x.u[: len(problem.names)] for x in b.points] for b in branches])
    return _by_compartment(problem, "", dims, states.reshape(*states.shape[:2], len(problem.names)))


def _by_compartment(
    problem: Problem, prefix: str, dims: tuple[str, str], values: np.ndarray
) -> dict[str, tuple[object, ...]]:
    variables: dict[str, tuple[object, ...]] = {}
    for i, name in enumerate(problem.names):
        compartment = problem.equations.model.compartments[name]
        meaning = prefix.replace("min_", "lowest ").replace("_", " ")
        attrs = {"long_name": meaning + (compartment.meaning or name), "units": compartment.unit}
        variables[prefix + name] = (dims, values[..., i], {k: v for k, v in attrs.items() if v})
    return variables


def _exponents(branch: Branch, point: Point) -> np.ndarray:
    """For a cycle, with that of a shift in time."""
    problem, exponents = branch.curve.problem, point.spectrum.exponents
    if problem.shoots and not problem.forced:
        return np.insert(exponents, np.sum(exponents.real > 0), 0)
    return exponents


def _kind(branch: Branch) -> str:
    problem = branch.curve.problem
    if not problem.infected.any():
        return ""
    present = any(problem.amplitudes(x.u)[problem.infected].any() for x in branch.points)
    return "endemic" if present else "disease_free"


def _extremes(branch: Branch, sign: int) -> np.ndarray:
    """Each compartment's highest (`sign` 1) or lowest value around each orbit."""
    problem = branch.curve.problem
    x = np.array([problem.nodes(point.u) for point in branch.points])
    if not problem.shoots:
        return x[:, 0]
    points, count, size = x.shape
    (_, heights), status = problem.run(
        kernels.Passage,
        np.repeat(x.reshape(-1, size), size, axis=0),
        np.repeat([point.value for point in branch.points], count * size),
        np.tile(sign * np.eye(size, size + 1), (points * count, 1)),
        np.repeat(np.vstack([problem.spans_of(point.u) for point in branch.points]), size, axis=0),
    )
    return sign * np.where(status == 0, heights, np.nan).reshape(x.shape).max(axis=1) + 0.0
