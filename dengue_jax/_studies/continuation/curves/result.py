"""Curves of bifurcations as a Dataset."""

import json

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ...._sweep.result import check_distinct, input_attrs
from ..result import first_states, padded
from .atlas import Atlas
from .guide import LocusGuide

_ALONG = ("curve", "step")
_MEANINGS = {
    "stable": "whether every mode but the neutral one decays",
    "period": "period of the oscillation born at a Hopf point",
    "lyapunov_coefficient": "first Lyapunov coefficient; negative where supercritical",
    "curve_kind": "kind of bifurcation",
    "curve_periods": "forcing periods in the orbit; 0 for an equilibrium",
    "curve_lost": "whether the curve could not be followed to its end",
    "curve_end": "where and why the curve stops",
    "event_kind": "kind of point of codimension two",
    "event_curve": "curve on which the event lies",
    "event_step": "step at which the event lies",
}
_OF_EQUILIBRIA = ("period", "lyapunov_coefficient")


def check_names(atlas: Atlas) -> None:
    own = [name for name in _MEANINGS if not (atlas.plane.forced and name in _OF_EQUILIBRIA)]
    varied = [prefix + x.name for x in atlas.ranges for prefix in ("", "event_")]
    check_distinct(*varied, *atlas.plane.names, *own, *_ALONG, "event")


def to_dataset(atlas: Atlas) -> xr.Dataset:
    plane, model = atlas.plane, atlas.plane.equations.model
    branches, guides = [x for x, _ in atlas.curves], [x for _, x in atlas.curves]
    variables = first_states(plane, branches, _ALONG)

    def add(
        name: str, dims: str | tuple[str, ...], values: ArrayLike, dtype: DTypeLike, **attrs: str
    ) -> None:
        variables[name] = (dims, np.asarray(values, dtype), {"long_name": _MEANINGS[name], **attrs})

    stable = [[not (x.spectrum.unstable or x.is_event) for x in b.points] for b in branches]
    add("stable", _ALONG, padded(stable) == 1, bool)
    if not plane.forced:
        hopf = [[_of_hopf(guide, x.u) for x in b.points] for b, guide in atlas.curves]
        periods, coefficients = (padded([[x[i] for x in row] for row in hopf]) for i in (0, 1))
        add("period", _ALONG, periods, float, units="day")
        add("lyapunov_coefficient", _ALONG, coefficients, float)

    text = object  # of the kinds of string, only this one goes to both zarr and NetCDF
    add("curve_kind", "curve", [guide.locus.kind for guide in guides], text)
    add("curve_periods", "curve", [b.curve.problem.periods(b.points[0].u) for b in branches], int)
    add("curve_lost", "curve", [branch.lost for branch in branches], bool)
    add("curve_end", "curve", ["; ".join(branch.ends) for branch in branches], text)

    events = [(i, event) for i, event, _ in atlas.events()]
    steps = [[x.u is event.point.u for x in branches[i].points].index(True) for i, event in events]
    add("event_kind", "event", [event.kind for _, event in events], text)
    coords: dict[str, object] = {"curve": np.arange(len(branches))}
    for place, (name, _) in zip((-1, -2), atlas.ranges[::-1], strict=True):
        attrs = input_attrs(model, name)
        coords[name] = (_ALONG, padded([[x.u[place] for x in b.points] for b in branches]), attrs)
        values = np.array([event.point.u[place] for _, event in events], float)
        variables[f"event_{name}"] = ("event", values, attrs)
    add("event_curve", "event", [i for i, _ in events], int)
    add("event_step", "event", steps, int)

    second, first = atlas.ranges
    described: dict[str, object] = {
        "model": model.name,
        "parameters": f"{first.name} {second.name}",
        "bounds": json.dumps(dict([first, second])),
        "params": json.dumps({k: v for k, v in plane.fixed.items() if k != second.name}),
    }
    if plane.forced:
        described["period_days"] = plane.equations.period
    return xr.Dataset(variables, coords, described)


def _of_hopf(guide: LocusGuide, u: np.ndarray) -> tuple[float, float]:
    if guide.locus.kind != "hopf":
        return np.nan, np.nan
    return np.divide(2 * np.pi, guide.locus.frequency(u).real), guide.coefficient(u).value
