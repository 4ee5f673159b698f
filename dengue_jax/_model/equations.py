"""A model as the numerics see it: functions of lists, with an array for each compartment."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._errors import InputError, listing, warn
from .._ir.jaxprs import all_equations, dependence
from .._ir.switches import hidden_jumps
from .._types import Arrays, Dims, Equation, Jaxpr, Law, Number, Pieces, Shape, Values
from .declaration import INITIAL_PREFIX, Declaration, Deferred, Part, Resolver
from .dims import Packing, join, summed
from .flows import Edge, birth, death
from .forcing import Forcing, as_table, table_name
from .noise import TracedNoise
from .roots import is_root, not_below_zero, with_finite_slopes
from .snapshots import Snapshot
from .tracing import TracedEvent, fingerprint, trace

# Among a point's values, this before a name marks a default that follows a forcing. The entry is
# what is added to it, which is zero but may have a derivative.
_FOLLOWS = "_follows_"
_HELD_DAY = "_held_day"  # among a point's values, it stands for the time
_CLOSE_KNOTS = 16  # days


@dataclass(frozen=True)
class Schedule:
    """The forcings of one point, each with its numbers."""

    forcings: Sequence[tuple[str, Forcing, Values]] = ()
    event_starts: Sequence[Array] = ()

    @property
    def has_jumps(self) -> bool:
        return any(forcing.has_jumps for _, forcing, _ in self.forcings)

    @property
    def has_knots(self) -> bool:
        """Whether a series has them so close that most pauses of a run are for them."""
        return any(forcing.spacing <= _CLOSE_KNOTS for _, forcing, _ in self.forcings)

    def pieces_at(self, t: Number, side: str = "left") -> Pieces:
        return tuple(
            forcing.piece_at(jnp.asarray(t), numbers, side) for _, forcing, numbers in self.forcings
        )

    def next_jump(self, t: Array, pieces: Pieces) -> tuple[Array, Pieces]:
        """When the first of `pieces` ends, and the pieces after that. Ties go one at a time."""
        when, which = jnp.asarray(jnp.inf), jnp.asarray(-1)
        for i, (_, forcing, numbers) in enumerate(self.forcings):
            end = forcing.piece_end(pieces[i], numbers)
            when, which = jnp.where(end < when, end, when), jnp.where(end < when, i, which)
        following = tuple(piece + (which == i) for i, piece in enumerate(pieces))
        return jnp.where(when < t, t, when), following

    def first_whole_period(self, period: float) -> Array:
        """A multiple of `period` from which every forcing and event repeats."""
        starts = [forcing.repeats_from(numbers) for _, forcing, numbers in self.forcings]
        starts += map(jnp.max, self.event_starts)
        return jnp.ceil(reduce(jnp.maximum, starts, jnp.zeros(())) / period) * period


@dataclass(frozen=True)
class Equations:
    """Equal if the equations are, so that it can key a cache of compiled code.

    `period` and `laws` (its conservation laws) depend on the values being swept,
    and are filled in by `_analysis.structure` where an output needs them.
    """

    model: Declaration = field(compare=False)
    jaxpr: Jaxpr = field(compare=False)
    edges: tuple[Edge, ...] | None
    fingerprint: str
    period: float | None = None
    laws: tuple[Law, ...] = ()
    observables: Mapping[str, Jaxpr] = field(default_factory=dict, compare=False)
    events: Mapping[str, TracedEvent] = field(default_factory=dict, compare=False)
    noise: TracedNoise | None = field(default=None, compare=False)
    _unseen: tuple[Hashable, ...] = ()  # by the fingerprint
    _in_float64: "Equations | None" = field(default=None, compare=False)

    @classmethod
    def traced(cls, model: Declaration, dtype: str = "float64") -> "Equations":
        found = trace(model, dtype)
        exact = None if dtype == "float64" else cls.traced(model)
        # An earlier trace serves for another series of the same form.
        has_tables = any(forcing.tables for _, forcing in model.forcings)
        return cls(
            replace(found.model, forcings=model.forcings) if has_tables else found.model,
            found.rates,
            found.edges,
            fingerprint(found),
            observables=found.observables,
            events=found.events,
            noise=found.noise,
            _unseen=found.unseen,
            _in_float64=exact,
        )

    @property
    def exact(self) -> "Equations":
        """In float64 and with nothing filled in, for questions about the model itself."""
        return self._in_float64 or replace(self, period=None, laws=())

    def __reduce__(self) -> tuple[object, ...]:
        """A jaxpr does not pickle, so a worker traces the model again."""
        dtype = self.jaxpr.in_avals[0].dtype.name
        return _retraced, (self.model, dtype, self.fingerprint, self.period, self.laws)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.model.compartments)}

    @property
    def has_arrays(self) -> bool:
        return self.model.has_arrays

    @cached_property
    def packing(self) -> Packing:
        return Packing(tuple(map(self.shape_of, self.index)))

    @property
    def size(self) -> int:
        return self.packing.size

    def split(self, flat: Array) -> list[Array]:
        return self.packing.split(flat)

    join = staticmethod(join)

    def positions(self, compartments: Iterable[int]) -> list[int]:
        return self.packing.positions(compartments)

    def part(self, name: str) -> Part | None:
        """If `name` is an element or a total, such as "I[north]" or "cases[sum]"."""
        return self.model.inputs.part(name, self.dims_of)

    def is_observable(self, name: str) -> bool:
        """Or a part of one."""
        return name.partition("[")[0] in self.observables

    def dims_of(self, name: str) -> Dims:
        """For a compartment, an observable, the flows of that name, or a part of any."""
        if part := self.part(name):
            return part.dims
        if name in self.model.dims_by_name:
            return self.model.dims_by_name[name]
        named = [edge.dims for edge in self.named_edges if edge.name == name]
        return tuple(dim for dim in named[0] if all(dim in dims for dims in named))

    def shape_of(self, name: str) -> Shape:
        return self.model.shape(self.dims_of(name))

    @property
    def infected(self) -> list[int]:
        return [i for name, i in self.index.items() if name in self.model.infected]

    @cached_property
    def named_edges(self) -> list[Edge]:
        """Those of the rates, and then what events move, as if by births and deaths."""
        of_events = (
            (birth if sign > 0 else death)(self.model.stages_of(compartment)[0], 0, name=name)
            for event in self.model.events.values()
            for name, compartment, sign in event.flows
        )
        edges = *(self.edges or ()), *(Edge.of(flow, self.model) for flow in of_events)
        return [edge for edge in edges if edge.name]

    @property
    def flow_names(self) -> list[str]:
        return list(dict.fromkeys(str(edge.name) for edge in self.named_edges))

    @property
    def forcings(self) -> tuple[tuple[str, Forcing], ...]:
        return self.model.forcings

    def resolve(self, given: Values, nudges: Values | None = None) -> dict[str, Array]:
        """Every input: as `given`, or else its default. `nudges` are added, to differentiate by.

        A table is given as a column, with a last axis of length 1, which a kernel leaves in memory.
        """
        resolver = Resolver(self.model, given, nudges or {})
        follows = {
            _FOLLOWS + name: resolver.nudged(name, jnp.zeros(self.shape_of(name)))
            for name in self.following(given)
        }
        tables = {
            name: resolver.nudged(name, given[name][..., 0] if name in given else as_table(own))
            for name, own in self.model.tables.items()
        }
        return resolver.all() | follows | tables

    def following(self, given: Collection[str]) -> list[str]:
        """The parameters whose defaults follow a forcing."""
        return self.derived_from(self._passed_on, given)

    def initial(self, p: Values) -> list[Array]:
        return [p[INITIAL_PREFIX + name] for name in self.index]

    def schedule(self, p: Mapping[str, Any]) -> Schedule:
        def numbers(name: str, forcing: Forcing) -> Values:
            suffixes = forcing.parameters(name, self.model.params[name])
            tables = {x: p[key] for x in forcing.tables if (key := table_name(name, x)) in p}
            return {suffix: p[f"{name}_{suffix}"] for suffix in suffixes} | tables

        starts = [p[f"{name}_start"] for name, x in self.model.events.items() if x.repeats]
        return Schedule([(name, f, numbers(name, f)) for name, f in self.forcings], starts)

    def rates(self, t: Number, y: Arrays, p: Values, pieces: Pieces) -> list[Array]:
        y = [not_below_zero(x) if self._under_a_root >> i & 1 else x for i, x in enumerate(y)]
        return with_finite_slopes(self.jaxpr, self.arguments(t, y, p, pieces))

    def observe(self, name: str, t: Number, y: Arrays, p: Values, pieces: Pieces) -> Array:
        """The value of a compartment or an observable, or of a part of one."""
        if part := self.part(name):
            return part.of(self.observe(part.base, t, y, p, pieces))
        if name in self.index:
            return y[self.index[name]]
        return self.run(self.observables[name], t, y, p, pieces)[0]

    def run(self, jaxpr: Jaxpr, t: Number, y: Arrays, p: Values, pieces: Pieces) -> list[Array]:
        """The results of a jaxpr that takes what the rates do."""
        if self.edges is not None and any(map(is_root, all_equations(jaxpr))):
            y = list(map(not_below_zero, y))
        return with_finite_slopes(jaxpr, self.arguments(t, y, p, pieces))

    def arguments(self, t: Number, y: Arrays, p: Values, pieces: Pieces) -> list[Array]:
        """Those of the jaxpr, with each parameter as it is at time `t`."""
        forcings = list(zip(self.schedule(p).forcings, pieces, strict=True))
        now: dict[str, Array] = {}

        def value(name: str) -> Array:
            if name not in now:
                x, default = p[name], self.model.params[name].default
                if _FOLLOWS + name in p and callable(default):
                    x = default(Deferred(passed_on)) + p[_FOLLOWS + name]
                for (forced, forcing, numbers), piece in forcings:
                    if forced == name:
                        x = forcing.value(jnp.asarray(t, float), x, numbers, piece)
                now[name] = jnp.broadcast_to(x, self.model.shape(self.model.params[name].dims))
            return now[name]

        def passed_on(name: str) -> Array:
            return value(name) if name in self._passed_on or _FOLLOWS + name in p else p[name]

        values = p.get(_HELD_DAY, t), *y, *map(value, self.model.params)
        return [jnp.asarray(x, float) for x in values]

    @cached_property
    def held(self) -> "Equations":
        """Without forcing or events. With the values of `held_at`, they never change."""
        model = replace(self.model, forcings=(), events={})
        return replace(self, model=model, events={}, period=None, _in_float64=self.exact)

    def held_at(self, t: Array, p: Values) -> dict[str, Array]:
        """Every input as it is on day `t`, for the equations `held`."""
        _, *now = self.arguments(t, [], p, self.schedule(p).pieces_at(t, "right"))
        values = {name: p[name] for name in self.model.inputs}
        return values | dict(zip(self.model.params, now, strict=True)) | {_HELD_DAY: t}

    @cached_property
    def read_by_rates(self) -> set[str]:
        """The parameters that the model's own function, or an event, uses."""
        of_events = (jaxpr for event in self.events.values() for jaxpr in event.jaxprs)
        return self.read_by(self.noise.jaxpr if self.noise else self.jaxpr).union(
            *map(self.read_by, of_events)
        )

    def read_by(self, jaxpr: Jaxpr) -> set[str]:
        names = list(self.model.params)
        marks = [0] * (1 + len(self.index)) + [1 << i for i in range(len(names))]
        used = reduce(int.__or__, dependence(jaxpr, marks))
        return {name for i, name in enumerate(names) if used >> i & 1}

    def derived_from(self, names: Iterable[str], given: Collection[str] = ()) -> list[str]:
        """The parameters whose defaults follow any of `names`, other than through those `given`."""
        found: list[str] = []
        unvisited = list(names)
        while unvisited:
            source = unvisited.pop()
            for name, parameter in self.model.params.items():
                default = parameter.default
                follows = isinstance(default, Snapshot) and source in default.reads
                if follows and name not in found and name not in given:
                    found.append(name)
                    unvisited.append(name)
        return found

    @cached_property
    def _passed_on(self) -> list[str]:
        """The forced parameters that act only through the defaults of others."""
        return [name for name, _ in self.forcings if name not in self.read_by_rates]

    @cached_property
    def changing(self) -> set[str]:
        """The parameters that may vary in time."""
        return {*(name for name, _ in self.forcings), *self.derived_from(self._passed_on)}

    @cached_property
    def has_roots(self) -> bool:
        return any(map(is_root, all_equations(self.jaxpr)))

    @cached_property
    def _under_a_root(self) -> int:
        """A bit for each compartment of a model of flows whose root may be taken."""
        found = [0]

        def visit(equation: Equation, operands: list[int]) -> None:
            found.append(operands[0] if is_root(equation) else 0)

        if self.has_roots and self.edges is not None:
            marks = [0, *(1 << i for i in range(len(self.index))), *[0] * len(self.model.params)]
            dependence(self.jaxpr, marks, visit)
        return reduce(int.__or__, found)

    def amounts(self, rates: Arrays, y: Arrays) -> list[Array]:
        """What each flow moves a day."""
        if self.edges is None:
            return list(rates)
        return [
            rate
            if edge.source is None
            else edge.amount(rate, y[self.index[edge.source]], self.dims_of(edge.source))
            for edge, rate in zip(self.edges, rates, strict=True)
        ]

    def leaving(self, edge: Edge, amount: Array) -> Array:
        return edge.leaving(amount, self.dims_of(str(edge.source)))

    def arriving(self, edge: Edge, amount: Array) -> Array:
        return edge.arriving(amount, self.dims_of(str(edge.target)))

    def balance(
        self, amounts: Arrays, arrives: Callable[[Edge], bool] = lambda edge: True
    ) -> list[Array]:
        """dy/dt. A flow for which `arrives` is false leaves its source but reaches no target."""
        if self.edges is None:
            return list(amounts)
        net: dict[str | None, Array] = {}
        flows = list(zip(self.edges, amounts, strict=True))
        for edge, amount in flows:
            if edge.target is not None and arrives(edge):
                gain = self.arriving(edge, amount)
                net[edge.target] = net[edge.target] + gain if edge.target in net else gain
        for edge, amount in flows:
            if edge.source is not None:
                loss = self.leaving(edge, amount)
                net[edge.source] = net[edge.source] - loss if edge.source in net else -loss
        net |= self.counted(amounts, arrives).items()
        return [net[name] if name in net else jnp.zeros(self.shape_of(name)) for name in self.index]

    def counted(
        self, amounts: Arrays, arrives: Callable[[Edge], bool] = lambda edge: True
    ) -> dict[str, Array]:
        """What each of the model's counters gains."""

        def gain(counter: str, flow: str) -> Array:
            return self.total(
                amounts, lambda x: x.name == flow and arrives(x), self.dims_of(counter)
            )

        return {counter: gain(counter, flow) for counter, flow in self.model.counters.items()}

    def derivative(self, t: Number, y: Arrays, p: Values, pieces: Pieces) -> list[Array]:
        return self.balance(self.amounts(self.rates(t, y, p, pieces), y))

    def total(self, amounts: Arrays, counts: Callable[[Edge], bool], dims: Dims = ()) -> Array:
        """The flows that `counts` chooses, summed over all but `dims`."""
        flows = zip(self.edges, amounts, strict=True) if self.edges else ()
        chosen = [edge.arriving(x, dims) for edge, x in flows if counts(edge)]
        return reduce(jnp.add, chosen) if chosen else jnp.zeros(self.model.shape(dims))

    def moved_by(self, name: str, amounts: Arrays) -> Array:
        """What the flows of that name, or a part of them, move."""
        if part := self.part(name):
            return part.of(self.moved_by(part.base, amounts))
        return self.total(amounts, lambda edge: edge.name == name, self.dims_of(name))

    def jumps_in(self, name: str) -> bool:
        """Whether an event adds to the flow of that name, or to the one that it is a part of."""
        flows = (flow for event in self.model.events.values() for flow in event.flows)
        return any(flow.name == name.partition("[")[0] for flow in flows)

    def moved_by_events(self, name: str, states: Sequence[Arrays]) -> Array:
        """The same of jumps. `states` are the one before them, and that after each event's turn."""
        if part := self.part(name):
            return part.of(self.moved_by_events(part.base, states))
        total = jnp.zeros(self.shape_of(name))
        for event, (old, new) in zip(self.model.events.values(), pairwise(states), strict=True):
            own = (flow for flow in event.flows if flow.name == name)
            signs = {x: flow.sign for flow in own for x in self.model.stages_of(flow.compartment)}
            for x, sign in signs.items():
                change = new[self.index[x]] - old[self.index[x]]
                total += sign * summed(change, self.dims_of(x), self.dims_of(name))
        return total

    def time_marks(self) -> list[int]:
        """For each input of the jaxpr, 1 if it changes with time."""
        return [
            1,
            *[0] * len(self.index),
            *(int(name in self.changing) for name in self.model.params),
        ]

    @cached_property
    def varies_in_time(self) -> list[bool]:
        """For each rate."""
        return [bool(mark) for mark in dependence(self.jaxpr, self.time_marks())]

    @cached_property
    def dynamic(self) -> list[int]:
        """The compartments other than mere counters, on which no derivative depends."""
        size = len(self.index)
        marks = [0, *(1 << i for i in range(size)), *[0] * len(self.model.params)]
        needs = dependence(self.jaxpr, marks)
        if self.edges is not None:
            rates, needs = needs, [0] * size
            for edge, mark in zip(self.edges, rates, strict=True):
                mark |= 1 << self.index[edge.source] if edge.source else 0
                counters = (x for x, flow in self.model.counters.items() if flow == edge.name)
                for name in filter(None, (edge.source, edge.target, *counters)):
                    needs[self.index[name]] |= mark
        for event in self.events.values():
            when = dependence(event.trigger, marks)[0] if event.trigger else 0
            for name, mark in zip(event.changes, dependence(event.jump, marks), strict=True):
                needs[self.index[name]] |= mark | when
        kept = list(range(size))
        while True:
            used = reduce(int.__or__, (needs[i] for i in kept))
            fewer = [i for i in kept if used >> i & 1 or i in self.infected]
            if fewer == kept or not fewer:
                return kept
            kept = fewer

    def moves_a_hidden_jump(self, name: str, *, through_state: bool, seen_in: str = "") -> bool:
        """Whether the input `name` can shift a jump that derivatives miss, as it is in a loop.

        Those of the observable `seen_in` count too.
        """
        name = self.model.inputs.base_of(name)
        time, state, wrt = 1, 2, 4
        marks = [time * mark for mark in self.time_marks()]
        marks[1 : 1 + len(self.index)] = [state * through_state] * len(self.index)
        for i, (key, parameter) in enumerate(self.model.params.items(), 1 + len(self.index)):
            marks[i] |= wrt * (key == name or callable(parameter.default))
        triggers = (event.trigger for event in self.events.values())
        jaxprs = filter(
            None, (self.jaxpr, self.observables.get(seen_in.partition("[")[0]), *triggers)
        )
        found = (x for jaxpr in jaxprs for x in hidden_jumps(jaxpr, marks))
        return any(x & state or x == time | wrt for x in found)

    @cached_property
    def reads_time(self) -> bool:
        """Whether the model's own function uses `t`."""
        return any(dependence(self.jaxpr, [1] + [0] * (len(self.jaxpr.in_avals) - 1)))


def _retraced(
    model: Declaration,
    dtype: str,
    expected: str,
    period: float | None,
    laws: tuple[Law, ...],
) -> Equations:
    equations = Equations.traced(model, dtype)
    if equations.fingerprint != expected:
        raise InputError(
            f"The equations of {model.name} differ on a worker. Give the workers the same model "
            "code, the same values of the constants that it reads, and the same versions of jax "
            "and dengue_jax."
        )
    return replace(equations, period=period, laws=laws)


def warn_of_idle_forcings(equations: Equations, given: Collection[str]) -> None:
    """`given` names the inputs that are set or swept, and so follow nothing."""
    model = equations.model
    observed = {x for jaxpr in equations.observables.values() for x in equations.read_by(jaxpr)}
    for name, _ in equations.forcings:
        derived = equations.derived_from([name], given)
        read = [x for x in derived if x in equations.read_by_rates]
        if name in equations.read_by_rates:
            if stay := [x for x in read if x not in equations.changing]:
                warn(
                    f"{name} is forced, but {listing(stay)}, whose default follows it, keeps its "
                    f"unforced value. To have it follow, compute it inside the function of "
                    f"{model.name}. To keep it fixed without this warning, set it in params=."
                )
        elif not read and observed.isdisjoint([name, *derived]):
            fixed = [x for x in equations.derived_from([name]) if x in given]
            reason = f"it acts only through {listing(fixed)}, which is set or swept"
            warn(
                f"Forcing {name} has no effect: "
                f"{reason if fixed else f'the equations of {model.name} do not read it'}. "
                "Force a parameter that they read."
            )
