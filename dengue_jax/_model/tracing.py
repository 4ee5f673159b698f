"""Run a user's model function once, check what it returns, and keep it as a jaxpr."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from .._errors import InputError, unknown_name
from .._tracing import plain_jaxpr, precision
from .._types import Jaxpr, Scalar, Scalars, Tree, Values
from .declaration import Declaration
from .flows import Flow
from .jaxprs import digest
from .mistakes import check_arguments, explained_errors
from .quantities import Namespace, check_names
from .snapshots import Snapshot, fresh_jaxpr, unseen_by_digest

_BUILT_IN = __name__.partition(".")[0] + ".models."


@dataclass(frozen=True)
class Edge:
    """A flow without its rate."""

    kind: str
    source: str | None
    target: str | None
    name: str | None


@dataclass(frozen=True)
class Traced:
    """`rates` maps (t, *y, *p) to one rate for each edge, or to dy/dt if there are no flows.

    In `model`, each function of `p` is a `Snapshot`. Two are equal if they were traced alike.
    """

    model: Declaration = field(compare=False)
    rates: Jaxpr = field(compare=False)
    edges: tuple[Edge, ...] | None
    dtype: str
    contents: Hashable
    unseen: tuple[Hashable, ...]


def trace(model: Declaration, dtype: str) -> Traced:
    """Anew each time, unless its functions are all built in, and so read nothing that changes."""
    defaults = [entry.default for entry in model.inputs.values()]
    functions = filter(callable, [model.function, model.disease_free, *defaults])
    if all(str(getattr(f, "__module__", "")).startswith(_BUILT_IN) for f in functions):
        return _traced_once(_AsDeclared(model), dtype)
    return _traced(model, dtype)


class _AsDeclared:
    """Equal for models that state the same."""

    def __init__(self, model: Declaration) -> None:
        self.model = model
        self._key = repr(replace(model, forcings=())), model.forcings

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AsDeclared) and self._key == other._key


@lru_cache(64)
def _traced_once(declared: _AsDeclared, dtype: str) -> Traced:
    return _traced(declared.model, dtype)


def _traced(model: Declaration, dtype: str) -> Traced:
    edges: list[Edge] = []
    x = jax.ShapeDtypeStruct((), dtype)
    snapshots: list[Snapshot] = []

    def rates(t: Scalar, y: Scalars, p: Scalars) -> list[Scalar]:
        state = Namespace("compartment", dict(zip(model.compartments, y, strict=True)))
        result = model.function(t, state, named(p))
        if not model.has_flows:
            return _by_compartment(model, result, "derivative", complete=True)
        flows = _checked_flows(model, result)
        edges[:] = (Edge(flow.kind, flow.source, flow.target, flow.name) for flow in flows)
        return [scalar(f"rate of {flow.source} -> {flow.target}", flow.rate) for flow in flows]

    def named(p: Scalars) -> Namespace:
        return Namespace("parameter", dict(zip(model.params, p, strict=True)))

    def held(function: Tree, checked: Callable[[object], Tree]) -> Tree:
        if not callable(function):
            return function
        original = function.original if isinstance(function, Snapshot) else function
        jaxpr, shapes = fresh_jaxpr(lambda p: checked(original(named(p))), [x] * len(model.params))
        snapshots.append(Snapshot(original, list(model.params), jaxpr, jax.tree.structure(shapes)))
        return snapshots[-1]

    def healthy(state: object) -> dict[str, Scalar]:
        values = _by_compartment(model, state, "disease-free value", complete=False)
        return dict(zip(model.compartments, values, strict=True))

    check_arguments(model.name, model.function)
    with precision(dtype), explained_errors(model.name):
        jaxpr, _ = fresh_jaxpr(rates, x, [x] * len(model.compartments), [x] * len(model.params))
        as_now = replace(
            model,
            params={
                name: replace(entry, default=held(entry.default, partial(scalar, name)))
                for name, entry in model.params.items()
            },
            compartments={
                name: replace(
                    entry, initial=held(entry.initial, partial(scalar, f"initial {name}"))
                )
                for name, entry in model.compartments.items()
            },
            disease_free=held(model.disease_free, healthy),
        )
        jaxprs = [jaxpr, *(snapshot.jaxpr for snapshot in snapshots)]
        unseen = tuple(part for each in jaxprs for part in unseen_by_digest(each))
    contents = _names(model, edges), model.forcings, tuple(map(digest, jaxprs))
    return Traced(as_now, jaxpr, tuple(edges) if model.has_flows else None, dtype, contents, unseen)


def _names(model: Declaration, edges: Sequence[Edge]) -> str:
    names: list[object] = [list(model.compartments), list(model.params), model.infected]
    names += [model.period, list(edges)]
    names.append([name for name, entry in model.inputs.items() if callable(entry.default)])
    names.append([(name, type(forcing).__name__) for name, forcing in model.forcings])
    return str(names)


@lru_cache(64)
def fingerprint(traced: Traced) -> str:
    """A hash of all that the model computes, the same in every process with the same JAX."""
    model, x = traced.model, jax.ShapeDtypeStruct((), traced.dtype)

    def everything_else(t: Scalar, p: Scalars) -> Tree:
        values = dict(zip(model.params, p, strict=True))
        defaults = (entry.default for entry in model.inputs.values())
        derived = [f(Namespace("parameter", values)) for f in defaults if callable(f)]
        forced = []
        for name, forcing in model.forcings:
            numbers = {key.removeprefix(f"{name}_"): value for key, value in values.items()}
            piece = forcing.piece_at(t, numbers, "left")
            forced += [
                forcing.value(t, values[name], numbers, piece),
                forcing.piece_end(piece, numbers),
            ]
        return derived, forced, stated_disease_free(model, values)

    with precision(traced.dtype):
        rest = plain_jaxpr(everything_else, x, [x] * len(model.params))[0]
        plain = plain_jaxpr(jaxpr_as_fun(traced.rates), *[x] * len(traced.rates.in_avals))[0]
    text = f"{_names(model, traced.edges or ())} {digest(plain)} {digest(rest)}"
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stated_disease_free(model: Declaration, p: Values) -> list[Scalar] | None:
    if model.disease_free is None:
        return None
    state = model.disease_free(Namespace("parameter", p))
    return _by_compartment(model, state, "disease-free value", complete=False)


def scalar(what: str, value: object) -> Scalar:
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


def _by_compartment(
    model: Declaration, values: object, what: str, *, complete: bool
) -> list[Scalar]:
    if not isinstance(values, Mapping):
        raise InputError(
            f"{model.name} must return a dict with the {what} of each compartment, "
            f"such as {{{next(iter(model.compartments))!r}: ...}}, not a {type(values).__name__}."
        )
    for name in values.keys() - model.compartments.keys():
        raise unknown_name("compartment", name, model.compartments)
    if complete and (missing := [name for name in model.compartments if name not in values]):
        raise InputError(f"{model.name} returns no {what} for {', '.join(missing)}.")
    return [scalar(f"{what} of {name}", values.get(name, 0.0)) for name in model.compartments]


def _checked_flows(model: Declaration, result: object) -> list[Flow]:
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
