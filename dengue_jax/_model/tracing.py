"""Run a user's model function once, check what it returns, and keep it as a jaxpr."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from .._errors import InputError, unknown_name
from .._tracing import plain_jaxpr, precision
from .._types import Jaxpr
from .declaration import Declaration
from .flows import Flow
from .jaxprs import digest
from .quantities import Namespace, check_names


@dataclass(frozen=True)
class Edge:
    """A flow without its rate."""

    kind: str
    source: str | None
    target: str | None
    name: str | None


@dataclass(frozen=True)
class Traced:
    """`rates` maps (t, *y, *p) to one rate for each edge, or to dy/dt if there are no flows."""

    rates: Jaxpr
    edges: tuple[Edge, ...] | None
    fingerprint: str


def trace(model: Declaration, dtype: str) -> Traced:
    defaults = {name: parameter.default for name, parameter in model.inputs.items()}
    edges: list[Edge] = []

    def rates(t: Any, y: Sequence[Any], p: Sequence[Any]) -> list[Any]:
        state = Namespace("compartment", dict(zip(model.compartments, y, strict=True)))
        result = model.function(t, state, named(p))
        if not model.has_flows:
            return _by_compartment(model, result, "derivative", complete=True)
        flows = _checked_flows(model, result)
        edges.extend(Edge(flow.kind, flow.source, flow.target, flow.name) for flow in flows)
        return [scalar(f"rate of {flow.source} -> {flow.target}", flow.rate) for flow in flows]

    def named(p: Sequence[Any]) -> Namespace:
        return Namespace("parameter", dict(zip(model.params, p, strict=True)))

    def everything_else(t: Any, p: Sequence[Any]) -> Any:
        values = dict(zip(model.params, p, strict=True))
        derived = [scalar(k, f(named(p))) for k, f in defaults.items() if callable(f)]
        forced = []
        for name, forcing in model.forcings:
            numbers = {key.removeprefix(f"{name}_"): value for key, value in values.items()}
            piece = forcing.piece_at(t, numbers, "left")
            forced += [
                forcing.value(t, values[name], numbers, piece),
                forcing.piece_end(piece, numbers),
            ]
        return derived, forced, stated_disease_free(model, values)

    x = jax.ShapeDtypeStruct((), dtype)
    with precision(dtype), _explained_errors(model.name):
        jaxpr = jax.make_jaxpr(rates)(x, [x] * len(model.compartments), [x] * len(model.params))
        rest = plain_jaxpr(everything_else, x, [x] * len(model.params))[0]
        plain = plain_jaxpr(jaxpr_as_fun(jaxpr), *[x] * len(jaxpr.in_avals))[0]
    names: list[object] = [list(model.compartments), list(model.params), model.infected]
    names += [model.period, edges]
    names.append([name for name, default in defaults.items() if callable(default)])
    names.append([(name, type(forcing).__name__) for name, forcing in model.forcings])
    text = f"{names} {digest(plain)} {digest(rest)}"
    fingerprint = hashlib.sha256(text.encode()).hexdigest()[:32]
    return Traced(jaxpr, tuple(edges) if model.has_flows else None, fingerprint)


def stated_disease_free(model: Declaration, p: Mapping[str, Any]) -> list[Any] | None:
    if model.disease_free is None:
        return None
    state = model.disease_free(Namespace("parameter", p))
    return _by_compartment(model, state, "disease-free value", complete=False)


def scalar(what: str, value: Any) -> Any:
    try:
        array = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be a number, but is {value!r:.60}.") from None
    if array.size != 1:
        raise InputError(
            f"The {what} must be one number, but has shape {array.shape}. "
            "Give each compartment its own entry."
        )
    return array.reshape(())


def _by_compartment(model: Declaration, values: Any, what: str, *, complete: bool) -> list[Any]:
    if not isinstance(values, Mapping):
        raise InputError(
            f"{model.name} must return a dict with the {what} of each compartment, "
            f"but returned a {type(values).__name__}."
        )
    for name in values.keys() - model.compartments.keys():
        raise unknown_name("compartment", name, model.compartments)
    if complete and (missing := [name for name in model.compartments if name not in values]):
        raise InputError(f"{model.name} returns no {what} for {', '.join(missing)}.")
    return [scalar(f"{what} of {name}", values.get(name, 0.0)) for name in model.compartments]


def _checked_flows(model: Declaration, result: Any) -> list[Flow]:
    flows = list(result) if isinstance(result, Sequence | Iterator) else []
    if not flows or not all(isinstance(flow, Flow) for flow in flows):
        raise InputError(
            f"{model.name} must return a flat list of dj.birth, dj.death, dj.transition and "
            "dj.infection. For a dict of derivatives, use Model.from_vector_field."
        )
    for flow in flows:
        optional = {"birth": "source", "infection": "source"}.get(flow.kind, "target")
        for end, name in (("source", flow.source), ("target", flow.target)):
            if not (name is None and end == optional) and (
                not isinstance(name, str) or name not in model.compartments
            ):
                raise unknown_name(f"{flow.kind} {end}", name, model.compartments)
        if flow.kind == "infection" and model.infected and flow.target not in model.infected:
            raise InputError(f"An infection leads to {flow.target}, so add it to infected=.")
        if flow.name is not None:
            check_names("flow", [flow.name])
            if flow.name in model.compartments or flow.name in model.params:
                raise InputError(f"The flow {flow.name} needs a name that nothing else has.")
    return flows


@contextmanager
def _explained_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy or math, and jnp.where, "
            "jnp.minimum or jnp.maximum in place of if, min or max."
        ) from error
