"""What one particle does in a period of the bootstrap filter (Gordon, Salmond and Smith 1993).

It takes the state of an ancestor, runs to the period's end, and is weighed by the density of the
reports. Its random numbers follow from its filter's key, the period and its own number, so copies
of one ancestor part at once. In iterated filtering it also carries parameters, which walk.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ..._errors import InputError
from ..._integrate.horizon import cycle_length
from ..._integrate.saved_state import restored
from ..._integrate.state import EventState
from ..._integrate.stochastic import draws
from ..._integrate.stochastic.chain import Chain, status_of
from ..._integrate.stochastic.loop import advance_chain, first_state
from ..._integrate.stochastic.philox import Stream
from ..._ir.jaxprs import digest
from ..._linalg.lanes import at, if_any
from ..._model.declaration import Declaration, Deferred
from ..._model.dims import Packing, join
from ..._model.stages import with_totals
from ..._outputs.records import Records
from ..._outputs.updates import Subject
from ..._problem.function import Inputs
from ..._problem.stochastic.replicates import STREAM, StochasticFunction
from ..._status import Status
from ..._tracing import plain_jaxpr, precision
from ..._types import Jaxpr, Quantity, Scalar, Shape, Tree, Values
from ..fitting.reports import Reported
from ..fitting.unknowns import Range
from ..likelihoods import Likelihood
from .resampling import Weights, ancestor

_LAST_WORD = 2**32 - 1  # no run has this step, and no particle this number
_FIRST_SLOT_OF_REPORTS, _SLOTS_A_REPORT = 2**16, 2**8

Draw = Callable[[Any, Any, Any], Any]


@dataclass
class Generator:
    """Those of NumPy's methods that a likelihood draws with, for one number at a time."""

    stream: Stream
    slot: Scalar

    def _next(self) -> tuple[Stream, Scalar]:
        self.slot += 1
        return self.stream, self.slot

    def poisson(self, lam: Scalar) -> Scalar:
        return draws.poisson(jnp.asarray(lam, float), *self._next())

    def binomial(self, n: Scalar, p: Scalar) -> Scalar:
        drawn = draws.binomial(jnp.asarray(n, float), jnp.asarray(p, float), *self._next())
        return jnp.where(jnp.isnan(n), jnp.nan, drawn)

    def gamma(self, shape: Scalar, scale: Scalar | float = 1.0) -> Scalar:
        return shape * scale * draws.gamma_factor(1 / jnp.asarray(shape, float), *self._next())

    def normal(self, loc: Scalar | float = 0.0, scale: Scalar | float = 1.0) -> Scalar:
        return loc + scale * draws.normal(*self._next())

    def uniform(self, low: Scalar | float = 0.0, high: Scalar | float = 1.0) -> Scalar:
        stream, slot = self._next()
        return low + (high - low) * stream.uniforms(slot)[0]


@dataclass(frozen=True)
class Column:
    """How one column of reports comes about. Its functions are traced, so none can go stale."""

    target: Reported
    share: str  # the input that is the share reported, if one is
    covariates: tuple[int, ...]  # among the period's
    digests: tuple[str, str]
    # Both take a first argument, what is expected, the covariates and the parameters.
    log_density: Jaxpr = field(compare=False)  # of a report
    draw: Jaxpr = field(compare=False)  # from a stream and a slot

    @classmethod
    def of(
        cls,
        model: Declaration,
        target: Reported,
        share: str,
        likelihood: Likelihood,
        draw: Draw | None,
        covariates: list[str],
    ) -> "Column":
        def log_density(reported: Scalar, expected: Scalar, values: Values) -> Scalar:
            return jnp.asarray(likelihood.log_density(reported, expected, values), float)

        def drawn(source: tuple[Stream, Scalar], expected: Scalar, values: Values) -> Scalar:
            if draw:
                found = _users_draw(draw, Generator(*source), expected, values)
            elif family := likelihood.family:
                found = family.draw(Generator(*source), expected, likelihood.extra(values))
            else:
                found = expected
            return jnp.asarray(found, float).reshape(())

        def traced(function: Callable[..., Scalar], first: Tree) -> Jaxpr:
            def by_position(first: Tree, expected: Scalar, *rest: Array) -> Scalar:
                names = *likelihood.covariates, *model.inputs
                return function(first, expected, dict(zip(names, rest, strict=True)))

            shapes: list[Shape] = [()] * len(likelihood.covariates)
            shapes += [model.shape(x.dims) for x in model.inputs.values()]
            rest = (jax.ShapeDtypeStruct(x, "float64") for x in shapes)
            return plain_jaxpr(by_position, first, number, *rest)[0]

        number, word = (jax.ShapeDtypeStruct((), x) for x in ("float64", "uint64"))
        with precision():
            jaxprs = traced(log_density, number), traced(drawn, (Stream(*[word] * 4), word))  # type: ignore[arg-type]
        own = tuple(map(covariates.index, likelihood.covariates))
        return cls(target, share, own, (digest(jaxprs[0]), digest(jaxprs[1])), *jaxprs)

    @property
    def quantity(self) -> Quantity:
        return Quantity("total" if self.target.is_flow else "series", self.target.name)


class Period(NamedTuple):
    """Of one filter."""

    number: Tree  # from 1; the start of the run is 0
    reports: Tree  # by column; NaN if there is none to use
    scales: Tree  # by column: from what the model has, to what is expected
    covariates: Tree  # with one to spare


class Particle(NamedTuple):
    inputs: Inputs
    period: Period
    filter: Tree  # its number in the batch
    number: Tree
    particles: Tree
    tables: Mapping[str, Tree]  # what this stage reads besides


@dataclass(frozen=True)
class ParticleFunction(StochasticFunction):
    """A particle's record is one vector: its compartments, its events, and what is `walking`."""

    columns: tuple[Column, ...] = ()
    walking: tuple[Range, ...] = ()

    def _stream(self, x: Particle, number: Scalar | int, step: int = 0) -> Stream:
        keys = [x.inputs.given[name] for name in STREAM[:2]]
        words = keys[0], keys[1] + x.period.number, number, step
        return Stream(*(jnp.asarray(word).astype(jnp.uint64) for word in words))

    def _chain(self, x: Particle, units: Array | None = None) -> Chain:
        given = {name: value for name, value in x.inputs.given.items() if name not in STREAM}
        if units is not None:
            given |= {
                k.name: k.value(unit, jnp) for k, unit in zip(self.walking, units, strict=True)
            }
        return Chain(self.equations, self.equations.resolve(given), self.chain_method)

    def _walked(self, x: Particle, units: Array) -> Array:
        """After a normal step, reflected at the ends of each range unless it wraps."""
        stream, found = self._stream(x, x.number, _LAST_WORD), []
        for i, unknown in enumerate(self.walking):
            unit = units[i] + x.tables["steps"][i] * draws.normal(stream, i)
            nearest = jnp.floor(unit) if unknown.wraps else 2 * jnp.floor(unit / 2 + 0.5)
            found.append(jnp.abs(unit - nearest))
        return jnp.stack(found) if found else units

    def _events(self, events: EventState) -> list[Array]:
        return jax.tree.leaves(events) if self.equations.events else []

    def record(self, y: Array, events: EventState, units: Array) -> Array:
        return join([y, *(jnp.asarray(x, float) for x in self._events(events)), units])

    def _read_by(self, column: Column, x: Particle, p: Values) -> list[Array]:
        covariates = (x.period.covariates[i] for i in column.covariates)
        return [*covariates, *(p[name] for name in self.equations.model.inputs)]

    def _log_densities(self, x: Particle, expected: Array, p: Values) -> list[Scalar]:
        """NaN where there is no report."""
        return [
            jaxpr_as_fun(column.log_density)(reported, mean, *self._read_by(column, x, p))[0]
            for column, reported, mean in zip(self.columns, x.period.reports, expected, strict=True)
        ]


class Start(ParticleFunction):
    def __call__(self, x: Particle) -> Tree:  # type: ignore[override]
        units = self._walked(x, x.tables.get("swarm", jnp.zeros(0)))
        chain, stream = self._chain(x, units), self._stream(x, x.number)
        state = first_state(chain, stream, x.inputs.times.first)
        status = status_of([state.y])
        weights = Weights(jnp.where(status == Status.OK, 0, -jnp.inf), status.astype(float))
        return self.record(state.y, state.events, units), weights


class Advance(ParticleFunction):
    def __call__(self, x: Particle) -> Tree:  # type: ignore[override]
        times, whole = x.inputs.times, (x.filter.astype(int), x.particles.astype(int))
        share = (x.number + self._stream(x, _LAST_WORD).uniforms(0)[0]) / x.particles
        parent = ancestor(x.tables["shares"], *whole, share)
        record = at(x.tables["records"], whole[0] * whole[1] + parent)
        units = self._walked(x, record[len(record) - len(self.walking) :])
        chain = self._chain(x, units)
        start = restored(self.equations, chain.p, times.first, None)
        leaves = self._events(start.events)
        y, *parts = Packing(tuple(map(jnp.shape, (start.y, *leaves, units)))).split(record)
        if leaves:
            parts = [
                new.astype(jnp.result_type(old)) for new, old in zip(parts, leaves, strict=False)
            ]
            start = start._replace(
                events=jax.tree.unflatten(jax.tree.structure(start.events), parts)
            )

        wanted = list(dict.fromkeys(column.quantity for column in self.columns))
        subjects = {q: Subject(q.target, self.equations, chain.p, times, wanted) for q in wanted}
        records = Records(subjects, self.horizon, times, cycle_length(self.equations))
        # A filter that has collapsed goes no further, as its runs may be the slowest of all.
        is_alive = x.tables["log_weight"] > -jnp.inf
        start = start._replace(y=jnp.where(is_alive, y, jnp.nan))
        limits, stream = x.inputs.limits, self._stream(x, x.number)
        path = advance_chain(chain, start, times.days, limits, stream, records, resumes=True)
        found = records.results(path.summaries, path.rows, path.end, path.steps)

        expected = x.period.scales * jnp.stack([_reading(k, found, chain.p) for k in self.columns])
        pairs = zip(x.period.reports, self._log_densities(x, expected, chain.p), strict=True)
        log = reduce(jnp.add, (jnp.where(jnp.isnan(reported), 0, k) for reported, k in pairs))
        is_undefined = (path.status == Status.OK) & ~(log < jnp.inf)
        status = jnp.where(is_undefined, Status.NOT_FINITE.value, path.status)
        is_sound = status == Status.OK
        return (
            self.record(path.state.y, path.state.events, units),
            Weights(jnp.where(is_sound, log, -jnp.inf), jnp.where(is_alive, status, 0.0)),
            expected + jnp.where(is_sound, 0, jnp.nan),
            parent.astype(float),
        )


class Filtered(ParticleFunction):
    """The compartments of a particle that has been resampled."""

    def __call__(self, x: Particle) -> Tree:  # type: ignore[override]
        first, model = (x.filter * x.particles).astype(int), self.equations.model
        parent = at(x.tables["parents"], first + x.number.astype(int)).astype(int)
        y = at(x.tables["records"], first + parent)[: self.equations.size]
        state = with_totals(model, self.equations.split(y))
        return join([state[name] for name in shown(model)])


class Predicted(ParticleFunction):
    """For each column, a report drawn from a particle, and the log density of one held out."""

    def __call__(self, x: Particle) -> Tree:  # type: ignore[override]
        p, stream = self._chain(x).p, self._stream(x, x.number, _LAST_WORD)
        expected = at(x.tables["expected"], (x.filter * x.particles + x.number).astype(int))
        drawn = []
        for i, (column, mean) in enumerate(zip(self.columns, expected, strict=True)):
            slot = jnp.asarray(_FIRST_SLOT_OF_REPORTS + i * _SLOTS_A_REPORT, jnp.uint64)
            (report,) = jaxpr_as_fun(column.draw)(*stream, slot, mean, *self._read_by(column, x, p))
            drawn.append(jnp.where(jnp.isnan(mean), jnp.nan, report))
        is_scored, logs = ~jnp.isnan(x.period.reports).all(), jnp.zeros_like(expected)
        logs = if_any(is_scored, lambda _: jnp.stack(self._log_densities(x, expected, p)), logs)
        return jnp.stack(drawn), logs


def _users_draw(draw: Draw, rng: Generator, expected: Scalar, values: Values) -> Scalar:
    try:
        return jnp.asarray(draw(rng, expected, Deferred(values.__getitem__)), float).reshape(())
    except Exception as error:
        raise InputError(
            "draw must be a function (rng, expected, p) that gives one report, written with "
            "jax.numpy and rng.normal, poisson, gamma, binomial or uniform. Calling it failed: "
            f"{type(error).__name__}: {str(error).splitlines()[0]:.200}"
        ) from error


def shown(model: Declaration) -> list[str]:
    """The compartments as the user wrote them."""
    return list(model.wholes)


def _reading(column: Column, found: Mapping[Quantity, Array], p: Values) -> Scalar:
    elements = found[column.quantity].ravel()[jnp.array(column.target.elements)]
    return elements.sum() * (p[column.share] if column.share else 1)
