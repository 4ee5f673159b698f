"""What the periodic analyses must know of a model's events."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import jax
import numpy as np
import scipy  # which loads `linalg` when it is first used
from jax import Array
from jax.extend.core import jaxpr_as_fun
from numpy.typing import ArrayLike

from .._errors import InputError
from .._ir.jaxprs import dependence
from .._model.equations import Equations
from .._model.events import REPORT
from .._model.quantities import Namespace
from .._model.snapshots import Snapshot
from .._tracing import precision
from .._types import Arrays, Law
from .laws import as_laws, as_rows, default_values

_SAMPLES = 60
_ROUNDING = 1e-9  # of a total; its coefficients are themselves rounded to ten digits


def without_idle(equations: Equations, values: Mapping[str, ArrayLike]) -> Equations:
    """Without the events and pulses whose count is zero for all of the `values` being swept."""
    model = equations.model

    def value(name: str) -> np.ndarray:
        """NaN if it follows one that takes several values."""
        default = model.inputs[name].default
        if name in values or not isinstance(default, Snapshot):
            return np.asarray(values.get(name, default), float)
        read = {x: value(x) for x in default.reads}
        if any(x.size > 1 or np.isnan(x).any() for x in read.values()):
            return np.array(np.nan)
        with precision():
            return np.asarray(
                default(Namespace("parameter", {k: x.item() for k, x in read.items()}))
            )

    def is_idle(name: str) -> bool:
        keys = (f"{name}_{x}" for x in ("count", "campaigns") if f"{name}_{x}" in model.timings(x))
        return any(not value(key).any() for key in keys)

    idle = set(filter(is_idle, model.events))
    idle |= {REPORT.format(name) for name in idle if model.events[name].report_every}
    events = {name: x for name, x in model.events.items() if name not in idle}
    forcings = tuple((name, x) for name, x in model.forcings if not is_idle(name))
    if len(events) + len(forcings) == len(model.events) + len(model.forcings):
        return equations
    dtype = equations.jaxpr.in_avals[0].dtype.name
    return Equations.traced(replace(model, events=events, forcings=forcings), dtype)


def one_off_event(equations: Equations) -> str:
    """The first event that does not repeat for ever, and the remedy; empty if there is none."""
    only_time = [1] + [0] * (len(equations.jaxpr.in_avals) - 1)
    for name, event in equations.model.events.items():
        if any(any(dependence(x, only_time)) for x in equations.events[name].jaxprs):
            return f"{name} uses t. Let it read a forced parameter instead"
        if getattr(event, key := event.limit) is not None:
            return f"{name} stops after a count. Leave {key}= out, or set {name}_{key}=0"
        if event.when is None and event.every is None:
            return f"{name} happens once. Give it every="
    return ""


def event_periods(equations: Equations, values: Mapping[str, ArrayLike]) -> list[float]:
    """The periods of the timed events, for the `values` being swept."""
    repeating = (name for name, event in equations.model.events.items() if event.repeats)
    return [x for name in repeating for x in np.unique(values[f"{name}_every"]).tolist()]


def check_stays_healthy(equations: Equations, values: Mapping[str, ArrayLike], output: str) -> None:
    infected = equations.positions(equations.infected)
    for name, (_, after) in _sampled_jumps(equations, values, empty=infected).items():
        if np.nan_to_num(after[:, infected]).any():
            raise InputError(
                f"{output} needs a disease-free state, but the event {name} brings infection in. "
                "Ask it of the model without that event."
            )


def kept_by_events(
    equations: Equations, values: Mapping[str, ArrayLike], laws: tuple[Law, ...]
) -> tuple[Law, ...]:
    """Those of the flows' conserved totals, and their combinations, that no event changes."""
    if not laws or not equations.events:
        return laws
    rows = as_rows(laws, equations.size)
    before, after = np.concatenate(list(_sampled_jumps(equations, values).values()), axis=1)
    sizes = (np.abs(before) + np.abs(after)) @ np.abs(rows).T
    changes = np.nan_to_num((after - before) @ rows.T)
    changes[~(np.abs(changes) > _ROUNDING * sizes)] = 0
    broken = changes.any(axis=0)
    if not broken.any():
        return laws
    changes = changes[changes.any(axis=1)][:, broken]
    changes /= np.abs(changes).max(axis=1, keepdims=True)
    combined = scipy.linalg.null_space(changes, _ROUNDING**0.5).T @ rows[broken]
    return as_laws([*rows[~broken], *(row / row[np.abs(row).argmax()] for row in combined)])


def _sampled_jumps(
    equations: Equations, values: Mapping[str, ArrayLike], empty: Collection[int] = ()
) -> dict[str, np.ndarray]:
    """For each event, scattered states before and after it. A value fixed at zero stays so."""
    equations, rng = equations.exact, np.random.default_rng(0)

    def jumps(y: Array, params: Arrays) -> dict[str, Array]:
        old, found = dict(zip(equations.index, equations.split(y), strict=True)), {}
        for name, event in equations.events.items():
            new = jaxpr_as_fun(event.jump)(np.float64(0), *old.values(), *params)
            found[name] = equations.join(
                [*(old | dict(zip(event.changes, new, strict=True))).values()]
            )
        return found

    with precision():
        defaults, params = default_values(equations), []
        for name, parameter in equations.model.params.items():
            typical = np.where(defaults[name] == 0, 0.1, defaults[name])
            is_off = name in values and not np.any(values[name]) and name not in equations.changing
            scattered = typical * rng.uniform(0.5, 1.5, (_SAMPLES, *typical.shape))
            params.append(np.clip(scattered, *parameter.bounds) * (not is_off))
        size = max(np.abs(x).max() for x in equations.initial(defaults)) or 1.0
        states = size * 10 ** rng.uniform(-7, 1, (_SAMPLES, 1))
        states = states * rng.uniform(0.1, 1, (_SAMPLES, equations.size))
        states[:, list(empty)] = 0
        after = jax.device_get(jax.jit(jax.vmap(jumps))(states, params))
    return {name: np.stack([states, x]) for name, x in after.items()}
