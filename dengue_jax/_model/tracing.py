"""Run a user's model function once, check what it returns, and keep it as a jaxpr."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from itertools import chain, filterfalse, permutations, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .._errors import InputError, listing, unknown_name
from .._ir.jaxprs import dependence, digest
from .._tracing import plain_jaxpr, precision
from .._types import Arrays, Dims, Jaxpr, Scalar, Tree, Values
from .axes import axis_names, check_indices, placed, places_for
from .declaration import Declaration, Deferred
from .dims import as_array, broadcasts, shaped
from .events import Event
from .flows import Edge, Flow
from .mistakes import check_arguments, explained_errors
from .noise import TracedNoise
from .quantities import Namespace, Observable, check_names
from .snapshots import Snapshot, forgetting, fresh_jaxpr, may_reach_a_jit, unseen_by_digest
from .stages import Named, at_first_stages, stage_values, through_stages, with_totals

_BUILT_IN = __name__.partition(".")[0] + ".models."
# Each is code of its own, and past these the compilers take many minutes and gigabytes.
MOST_COMPARTMENTS, MOST_FLOWS = 2_000, 10_000
_UNLIKE = 101  # from here up, sizes that a slice or a sum of two is unlikely to imitate


@dataclass(frozen=True)
class TracedEvent:
    """Its jaxprs take what the rates do. `jump` gives the new values of `changes`."""

    jump: Jaxpr
    changes: tuple[str, ...]
    trigger: Jaxpr | None
    of_totals: "TracedEvent | None" = None  # as it was written, if it sets any with stages

    @property
    def jaxprs(self) -> list[Jaxpr]:
        return [self.jump] if self.trigger is None else [self.jump, self.trigger]


@dataclass(frozen=True)
class TracedModel:
    """`rates` maps (t, *y, *p) to one rate for each edge, or to dy/dt if there are no flows.

    Each of `observables` takes the same. In `model`, each function of `p` is a `Snapshot`. Two
    are equal if they were traced alike.
    """

    model: Declaration = field(compare=False)
    rates: Jaxpr = field(compare=False)
    edges: tuple[Edge, ...] | None
    dtype: str
    contents: Hashable
    unseen: tuple[Hashable, ...]
    observables: Mapping[str, Jaxpr] = field(compare=False)
    events: Mapping[str, TracedEvent] = field(compare=False)
    noise: TracedNoise | None = field(compare=False)


def trace(model: Declaration, dtype: str) -> TracedModel:
    """Anew each time, unless its functions are all built in, and so read nothing that changes."""
    if is_wholly_built_in(model):
        return _traced_once(_AsDeclared(model), dtype)
    with forgetting() if may_reach_a_jit(_functions(model)) else nullcontext():
        return _traced(model, dtype)


def is_wholly_built_in(model: Declaration) -> bool:
    """Whether none of its functions is the user's."""
    return all(str(getattr(f, "__module__", "")).startswith(_BUILT_IN) for f in _functions(model))


def _functions(model: Declaration) -> list[object]:
    defaults = [entry.default for entry in model.inputs.values()]
    observed = [entry.function for entry in model.observables.values()]
    observed += [f for x in model.events.values() for f in (x.function, x.when) if f]
    given = filter(callable, [*model.functions, model.disease_free, *defaults, *observed])
    originals = (f.original if isinstance(f, Snapshot) else f for f in given)
    return [f for f in originals if not isinstance(f, Named)]


class _AsDeclared:
    """Equal for models that state the same."""

    def __init__(self, model: Declaration) -> None:
        self.model = model
        # The repr of an array is rounded and cut short.
        arrays = [x.default for x in model.inputs.values() if isinstance(x.default, np.ndarray)]
        contents = tuple(hashlib.sha256(array.tobytes()).digest() for array in arrays)
        self._key = repr(replace(model, forcings=())), model.forcings, contents

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AsDeclared) and self._key == other._key


@lru_cache(64)
def _traced_once(declared: _AsDeclared, dtype: str) -> TracedModel:
    return _traced(declared.model, dtype)


def arguments_of(model: Declaration, dtype: str) -> tuple[Tree, list[Tree], list[Tree]]:
    """The shapes of t, y and p."""
    y, p = (
        [jax.ShapeDtypeStruct(model.shape(entry.dims), dtype) for entry in entries.values()]
        for entries in (model.compartments, model.params)
    )
    return jax.ShapeDtypeStruct((), dtype), y, p


def _by_name(model: Declaration, function: Callable[..., object]) -> Callable[..., object]:
    """A user's function of (t, y, p), as one that takes lists."""

    def of_lists(t: Scalar, y: Arrays, p: Arrays) -> object:
        state = Namespace("compartment", with_totals(model, y))
        return function(t, state, Namespace("parameter", dict(zip(model.params, p, strict=True))))

    return of_lists


class _Results:
    """Brings each result of a user's function to the dims that it is for, by its axes' names.

    The names are known only from a finished trace. So the first takes each result as it stands,
    and there is a second only if one must be rearranged.
    """

    def __init__(
        self, model: Declaration, places: Sequence[list[int] | None] | None = None
    ) -> None:
        self._model, self._places = model, places
        self.arrays: list[Array] = []
        self.targets: list[tuple[str, Dims, Sequence[Dims]]] = []
        self.all_fit = True

    def matched(self, what: str, value: object, dims: Dims, own: Sequence[Dims] = ()) -> object:
        """`own` is as for `places_for`."""
        if len(self._model.dims) < 2 or not dims or not isinstance(value, Array) or not value.ndim:
            return value
        shape = self._model.shape(dims)
        self.arrays.append(value)
        self.targets.append((what, dims, own))
        if self._places is not None:
            places = self._places[len(self.arrays) - 1]
            return value if places is None else placed(value, places, len(dims))
        fits = broadcasts(value.shape, shape)
        self.all_fit &= fits
        return value if fits else jnp.zeros(shape)

    def shaped(self, what: str, value: object, dims: Dims) -> Array:
        return shaped(what, self.matched(what, value, dims), dims, self._model.dims)


def _jaxpr_of(model: Declaration, function: Callable[..., Tree], *args: Tree) -> tuple[Jaxpr, Tree]:
    """Of `function(results, *args)`, where `args` are the shapes of (t, y, p), or of p alone."""
    taken: list[_Results] = []

    def with_arrays(*args: Tree) -> tuple[Tree, list[Array]]:
        taken.append(_Results(model))
        return function(taken[-1], *args), taken[-1].arrays

    jaxpr, (shapes, arrays) = fresh_jaxpr(with_arrays, *args)
    check_indices(jaxpr)
    if len(model.dims) < 2:
        return jaxpr, shapes
    count = len(jaxpr.out_avals) - len(arrays)
    given = _argument_dims(model)
    names = axis_names(jaxpr, given[len(given) - len(jaxpr.in_avals) :], model.dims)
    places = [
        places_for(what, found, x.shape, dims, model.dims, own)
        for found, x, (what, dims, own) in zip(
            names[count:], arrays, taken[-1].targets, strict=True
        )
    ]
    if any(places) or not taken[-1].all_fit:
        return fresh_jaxpr(lambda *args: function(_Results(model, places), *args), *args)
    inner = jaxpr.jaxpr
    info = inner.debug_info._replace(result_paths=None)
    inner = inner.replace(outvars=inner.outvars[:count], debug_info=info)
    return ClosedJaxpr(inner, jaxpr.consts), shapes


def _argument_dims(model: Declaration) -> list[Dims]:
    """Of t, y and p."""
    return [(), *(model.dims_by_name[name] for name in (*model.compartments, *model.params))]


def _check_count(model: Declaration, what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"{model.name} has {count:,} {what}, too many to compile; the most is {most:,}. "
            "Put those that are alike in one array, with dims=."
        )


def _traced(model: Declaration, dtype: str) -> TracedModel:
    edges: list[Edge] = []
    noisy: list[bool] = []
    snapshots: list[Snapshot] = []
    _check_count(model, "separately named compartments", len(model.compartments), MOST_COMPARTMENTS)
    arguments = arguments_of(model, dtype)

    def rates(results: _Results, t: Scalar, y: Arrays, p: Arrays) -> list[Array]:
        parts = [_by_name(model, function)(t, y, p) for function in model.functions]
        if not model.has_flows:
            return _derivatives(model, results, parts)
        flows, whole, checked = _as_written(model, results, parts)
        noisy[:] = (flow.noise is not None for flow in flows)
        staged = list(through_stages(model, flows, whole, checked))
        _check_count(model, "flows", len(staged), MOST_FLOWS)
        edges[:] = (edge for edge, _ in staged)
        return [rate for _, rate in staged]

    def named(p: Arrays) -> Namespace:
        return Namespace("parameter", dict(zip(model.params, p, strict=True)))

    def held(function: Tree, checked: Callable[[_Results, object], Tree]) -> Tree:
        if not callable(function):
            return function
        original = function.original if isinstance(function, Snapshot) else function
        jaxpr, shapes = _jaxpr_of(
            model, lambda results, p: checked(results, original(named(p))), arguments[2]
        )
        snapshots.append(Snapshot(original, list(model.params), jaxpr, jax.tree.structure(shapes)))
        return snapshots[-1]

    def held_array(what: str, value: Tree, dims: Dims) -> Tree:
        return held(value, lambda results, x: results.shaped(what, x, dims))

    def healthy(results: _Results, state: object) -> dict[str, Array]:
        values = _by_compartment(model, results.shaped, state, "disease-free value")
        return dict(zip(model.compartments, values, strict=True))

    for function in model.functions:
        check_arguments(model.name, function)
    with precision(dtype), explained_errors(model.name, has_dims=bool(model.dims)):
        jaxpr, _ = _jaxpr_of(model, rates, *arguments)
        noise = _noise(model, arguments) if any(noisy) else None
        observed = {name: _observed(model, name, dtype) for name in model.observables}
        events = {name: _event(model, name, arguments) for name in model.events}
        as_now = replace(
            model,
            params={
                name: replace(entry, default=held_array(name, entry.default, entry.dims))
                for name, entry in model.params.items()
            },
            compartments={
                name: replace(x, initial=held_array(f"initial {name}", x.initial, x.dims))
                for name, x in model.compartments.items()
            },
            disease_free=held(model.disease_free, healthy),
            observables={name: entry for name, (entry, _) in observed.items()},
        )
        observables = {name: each for name, (_, each) in observed.items()}
        jaxprs = [jaxpr, *(snapshot.jaxpr for snapshot in snapshots), *observables.values()]
        jaxprs += [each for event in events.values() for each in event.jaxprs]
        jaxprs += [noise.jaxpr] if noise else []
        unseen = tuple(part for each in jaxprs for part in unseen_by_digest(each))
    contents = _names(as_now, edges, events), model.forcings, *noisy, *map(digest, jaxprs)
    found = tuple(edges) if model.has_flows else None
    return TracedModel(as_now, jaxpr, found, dtype, contents, unseen, observables, events, noise)


def _as_written(
    model: Declaration, results: _Results, parts: Sequence[object]
) -> tuple[list[Flow], list[Edge], list[Array]]:
    """The flows, their edges at the first stages, and their rates."""
    flows = _checked_flows(model, parts)
    edges = [Edge.of(at_first_stages(model, flow), model) for flow in flows]
    pairs = zip(edges, flows, strict=True)
    return flows, edges, [edge.checked_rate(x.rate, model, results.matched) for edge, x in pairs]


def _noise(model: Declaration, arguments: Tree) -> TracedNoise:
    found: list[tuple[Flow, Edge]] = []

    def rates_and_intensities(results: _Results, *args: Tree) -> list[Array]:
        parts = [_by_name(model, function)(*args) for function in model.functions]
        flows, edges, rates = _as_written(model, results, parts)
        found[:] = zip(flows, edges, strict=True)
        noisy = ((x.noise, edge) for x, edge in found if x.noise is not None)
        return rates + [edge.checked_noise(x, model, results.matched) for x, edge in noisy]

    jaxpr = _jaxpr_of(model, rates_and_intensities, *arguments)[0]
    flows = (replace(x, rate=0, noise=None if x.noise is None else 0) for x, _ in found)
    return TracedNoise(jaxpr, tuple(flows), tuple(edge for _, edge in found))


def _observed(model: Declaration, name: str, dtype: str) -> tuple[Observable, Jaxpr]:
    """The observable with its dims filled in, and its jaxpr."""
    entry, what = model.observables[name], f"observable {name}"
    check_arguments(f"the {what}", entry.function)

    def function(results: _Results, *args: Tree) -> Array:
        value = _by_name(model, entry.function)(*args)
        if entry.dims is None and model.dims:
            return as_array(what, value)
        return results.shaped(what, value, entry.dims or ())

    jaxpr = _jaxpr_of(model, function, *arguments_of(model, dtype))[0]
    if entry.dims is not None:
        return entry, jaxpr
    advice = "Declare them, as in dj.Observable(function, dims=...)."
    dims = _inferred_dims(model, what, jaxpr, partial(function, _Results(model)), advice)
    return replace(entry, dims=dims), jaxpr


def dims_of_result(
    model: Declaration, what: str, function: Callable[..., object], likely: Dims
) -> Dims:
    """Of a part of an event, which is a function of (t, y, p). A single value has none."""

    def of_lists(*args: Tree) -> Array:
        return as_array(what, _by_name(model, function)(*args))

    if not model.dims:
        return ()
    with precision(), explained_errors(model.name, has_dims=True):
        jaxpr, result = fresh_jaxpr(of_lists, *arguments_of(model, "float64"))
        if result.size == 1:
            return ()
        return _inferred_dims(model, what, jaxpr, of_lists, "Give the event dims=.", likely)


def _inferred_dims(
    model: Declaration,
    what: str,
    jaxpr: Jaxpr,
    function: Callable[..., Tree],
    advice: str,
    likely: Dims = (),
) -> Dims:
    """`function` takes (t, y, p) as lists, and `jaxpr` is its trace."""
    inputs, shape = _argument_dims(model), jaxpr.out_avals[0].shape
    (mark,) = dependence(jaxpr, [1 << i for i in range(len(inputs))])
    reads = {dim for i, dims in enumerate(inputs) if mark >> i & 1 for dim in dims}
    choices = [[dim for dim, labels in model.dims.items() if len(labels) == n] for n in shape]
    last = [x for x in permutations(likely, len(shape)) if model.shape(x) == shape]
    for candidates in chain(_narrowings(model, choices, function, reads), [last]):
        if len(candidates) == 1:
            return candidates[0]
    sizes = ", ".join(f"{dim} has {len(labels)}" for dim, labels in model.dims.items())
    problem = "fits more than one choice of" if all(choices) else "does not fit"
    raise InputError(
        f"The {what} has shape {shape}, which {problem} the model's dims "
        f"({sizes or 'it has none'}). {advice}"
    )


def _narrowings(
    model: Declaration, choices: list[list[str]], function: Callable[..., Tree], reads: set[str]
) -> Iterator[list[Dims]]:
    """Ever fewer candidates, by ever weaker evidence."""
    candidates = list(product(*choices))
    yield candidates
    # With sizes that all differ the shape tells, unless the function has sizes written into it.
    sizes = {dim: _UNLIKE + 10 * i for i, dim in enumerate(model.dims)}
    y, p = (
        [jax.ShapeDtypeStruct([sizes[dim] for dim in x.dims], float) for x in entries.values()]
        for entries in (model.compartments, model.params)
    )
    found = None
    with suppress(Exception):  # whatever the user's code makes of sizes that it does not expect
        found = jax.eval_shape(lambda *args: function(*args), 0.0, y, p).shape
    yield [dims for dims in candidates if tuple(sizes[dim] for dim in dims) == found]
    yield [dims for dims in permutations(reads, len(choices)) if dims in candidates]


def reading_flows(
    name: str, event: Event, function: Callable[..., object]
) -> Callable[..., object]:
    """A function of the event `name`, in whose `y` the flows that it reads have their names."""
    held = event.held_in(name)
    if not held:
        return function
    return lambda t, y, p: function(t, Deferred(lambda key: y[held.get(key, key)]), p)


def _event(model: Declaration, name: str, arguments: Tree) -> TracedEvent:
    event, changes = model.events[name], list[str]()

    def jump(results: _Results, *args: Tree) -> list[Array]:
        values = _by_name(model, reading_flows(name, event, event.function))(*args)
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                f"The event {name} must return a dict with the new value of each compartment that "
                f"changes, such as {{{next(iter(model.compartments))!r}: ...}}."
            )
        for key in filterfalse(model.is_compartment, values):
            hint = "An event changes compartments; to change a parameter, use model.force."
            raise unknown_name(
                f"compartment in the event {name}:",
                key,
                model.wholes,
                hint if key in model.params else "",
            )
        if both := [x for x in values if x in model.stages and values.keys() & model.stages[x]]:
            raise InputError(f"The event {name} sets both {both[0]} and a stage of it. Choose one.")
        changes[:] = (key for key in (*model.compartments, *model.stages) if key in values)
        _check_event_flows(model, name, changes)
        for key, dim in product(changes, event.dims):
            if dim not in model.dims_by_name[key]:
                raise InputError(
                    f"The event {name} happens to each {dim} on days of its own, but changes "
                    f"{key}, which is not by {dim}. Give {key} that dim, or let the whole act as "
                    "one: take the sum or the maximum of the trigger, and one number for each day."
                )
        return [
            results.shaped(f"value of {x} after {name}", values[x], model.dims_by_name[x])
            for x in changes
        ]

    def trigger(results: _Results, *args: Tree) -> Array:
        assert event.when is not None
        given = _by_name(model, reading_flows(name, event, event.when))(*args)
        value = as_array(f"trigger of {name}", given)
        if jnp.asarray(given).dtype == bool:
            raise InputError(
                f"The trigger of {name} is true or false, but must be a number that rises through "
                "zero: write y.I - p.alarm in place of y.I > p.alarm."
            )
        if event.dims:
            return results.shaped(f"trigger of {name}", value, event.dims)
        if value.size != 1:
            raise InputError(
                f"The trigger of {name} must be one number, or an array along dims of the model, "
                f"but has shape {value.shape}. Take its sum or its maximum."
            )
        return value.reshape(())

    check_arguments(f"the event {name}", event.function)
    jaxpr = _jaxpr_of(model, jump, *arguments)[0]
    if event.when is not None:
        check_arguments(f"the trigger of {name}", event.when)
    when = None if event.when is None else _jaxpr_of(model, trigger, *arguments)[0]
    written = TracedEvent(jaxpr, tuple(changes), when)
    if model.stages.keys().isdisjoint(changes):
        return written
    stages, values = stage_values(model, changes, jaxpr_as_fun(jaxpr))
    jaxpr = fresh_jaxpr(values, *jax.tree.leaves(arguments))[0]
    return TracedEvent(jaxpr, stages, when, written)


def _check_event_flows(model: Declaration, name: str, changes: Sequence[str]) -> None:
    changed = {stage for x in changes for stage in model.stages_of(x)}
    for flow, compartment, _ in model.events[name].flows:
        _check_flow_name(model, flow)
        if changed.isdisjoint(model.stages_of(compartment)):
            raise InputError(
                f"The flow {flow} counts a change in {compartment}, but the event {name} changes "
                f"only {listing(changes)}."
            )
        if flow in model.counters.values():
            raise InputError(
                f"An event cannot read the flow {flow}, because the event {name} adds to it. Let "
                "it read a compartment, or give the event's flow another name."
            )


def _names(model: Declaration, edges: Sequence[Edge], events: Mapping[str, TracedEvent]) -> str:
    names: list[object] = [list(model.compartments), list(model.params), model.infected]
    names += [model.period, list(edges)]
    names.append([name for name, entry in model.inputs.items() if callable(entry.default)])
    names.append([(name, type(forcing).__name__) for name, forcing in model.forcings])
    names += [dict(model.dims), model.dims_by_name]
    names += [
        (name, x.changes, list(model.events[name].parameters(name))) for name, x in events.items()
    ]
    names += [(name, x.dims, x.reads) for name, x in model.events.items() if x.dims or x.reads]
    names += [(name, x.flows) for name, x in model.events.items() if x.flows]
    return str(names)


@lru_cache(64)
def fingerprint(traced: TracedModel) -> str:
    """A hash of all that the model computes, the same in every process with the same JAX."""
    model = traced.model
    t, y, p = arguments_of(model, traced.dtype)

    def everything_else(t: Scalar, p: Arrays) -> Tree:
        values = dict(zip(model.params, p, strict=True))
        defaults = (entry.default for entry in model.inputs.values())
        derived = [f(Namespace("parameter", values)) for f in defaults if callable(f)]
        forced = []
        for name, forcing in model.forcings:
            numbers = {key.removeprefix(f"{name}_"): value for key, value in values.items()}
            numbers |= {key: jnp.zeros(x.shape) for key, x in forcing.tables.items()}
            piece = forcing.piece_at(t, numbers, "left")
            forced += [
                forcing.value(t, values[name], numbers, piece),
                forcing.piece_end(piece, numbers),
            ]
        return derived, forced, stated_disease_free(model, values)

    of_events = [jaxpr for event in traced.events.values() for jaxpr in event.jaxprs]
    of_noise = [traced.noise.jaxpr] if traced.noise else []
    with precision(traced.dtype):
        rest = plain_jaxpr(everything_else, t, p)[0]
        rates, *observed = (
            plain_jaxpr(jaxpr_as_fun(jaxpr), t, *y, *p)[0]
            for jaxpr in (traced.rates, *traced.observables.values(), *of_events, *of_noise)
        )
    text = " ".join(
        [_names(model, traced.edges or (), traced.events), *map(digest, [rates, rest, *observed])]
    )
    text += str(traced.noise.is_noisy) if traced.noise else ""
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stated_disease_free(model: Declaration, p: Values) -> list[Array] | None:
    if model.disease_free is None:
        return None
    state = model.disease_free(Namespace("parameter", p))
    fitted = partial(shaped, labels=model.dims)
    return _by_compartment(model, fitted, state, "disease-free value")


def _derivatives(model: Declaration, results: _Results, parts: Sequence[Any]) -> list[Array]:
    """Of a vector field: the sum of the terms that its function and its extensions return."""
    terms = [_by_compartment(model, results.shaped, part, "derivative") for part in parts]
    if missing := [name for name in model.compartments if not any(name in x for x in parts)]:
        raise InputError(f"{model.name} returns no derivative for {', '.join(missing)}.")
    return [reduce(jnp.add, each) for each in zip(*terms, strict=True)]


def _by_compartment(
    model: Declaration,
    fitted: Callable[[str, object, Dims], Array],
    values: object,
    what: str,
) -> list[Array]:
    """Those left out are zero, and a total is in the first stage."""
    if not isinstance(values, Mapping):
        raise InputError(
            f"{model.name} must return a dict with the {what} of each compartment, "
            f"such as {{{next(iter(model.compartments))!r}: ...}}, not a {type(values).__name__}."
        )
    for name in filterfalse(model.is_compartment, values):
        raise unknown_name("compartment", name, model.wholes)
    values = {model.stages_of(name)[0]: value for name, value in values.items()}
    return [
        fitted(f"{what} of {name}", values.get(name, 0.0), entry.dims)
        for name, entry in model.compartments.items()
    ]


def _checked_flows(model: Declaration, parts: Sequence[object]) -> list[Flow]:
    lists = (x if isinstance(x, Sequence | Iterator) else [None] for x in parts)
    flows: list[Any] = [flow for each in lists for flow in each]
    if not flows or not all(isinstance(flow, Flow) for flow in flows):
        raise InputError(
            f"{model.name} must return a flat list of dj.birth, dj.death, dj.transition and "
            "dj.infection. For a dict of derivatives, use Model.from_vector_field."
        )
    _check_count(model, "flows", len(flows), MOST_FLOWS)
    for flow in flows:
        optional = {"birth": "source", "infection": "source"}.get(flow.kind, "target")
        kind = "transfer" if flow.along else flow.kind
        for end, name in (("source", flow.source), ("target", flow.target)):
            if not (name is None and end == optional) and not model.is_compartment(name):
                raise unknown_name(f"{kind} {end}", name, model.wholes)
        target = at_first_stages(model, flow).target
        if flow.kind == "infection" and model.infected and target not in model.infected:
            raise InputError(f"An infection leads to {flow.target}, so add it to infected=.")
        if flow.name is not None:
            check_names("flow", [flow.name])
            _check_flow_name(model, flow.name)
    return flows


def _check_flow_name(model: Declaration, name: str) -> None:
    if name in model.dims_by_name:
        raise InputError(f"The flow {name} needs a name that nothing else has.")
