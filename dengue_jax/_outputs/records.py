"""Everything that one stochastic run can report: summaries that follow every move, and rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._integrate.horizon import Horizon, Times, cycle_length, save_time, whole_cycles
from .._integrate.observers import empty_columns, write_columns
from .._integrate.saved_state import saved
from .._integrate.stochastic.chain import Chain, ChainMethod, ChainState
from .._integrate.stochastic.loop import advance_chain, first_state
from .._integrate.stochastic.philox import Stream
from .._integrate.system import Limits
from .._ir.jaxprs import dependence
from .._linalg.lanes import if_any, where
from .._model.equations import Equations
from .._types import Arrays, Quantity, Scalar, Tree, Values
from .kinds import CYCLE, KINDS, STATE, TIME, update_of
from .updates import Subject

Summaries = dict[Quantity, Tree]


class Rows(NamedTuple):
    burn_in: Scalar  # infinite once it is over
    save: Scalar  # the number of the next
    boundary: Scalar  # of cycles: the next
    by_time: list[Array]
    by_cycle: list[Array]


def stochastic_run(
    equations: Equations,
    p: Values,
    wanted: Sequence[Quantity],
    horizon: Horizon,
    times: Times,
    method: ChainMethod,
    limits: Limits,
    stream: Stream,
    state: Array | None = None,
) -> tuple[dict[Quantity, Array], Scalar]:
    """The wanted quantities, and a status. It may go on from the vector of a saved `state`."""
    subjects = {q: Subject(q.target, equations, p, times, wanted) for q in wanted}
    records = Records(subjects, horizon, times, cycle_length(equations))
    chain = Chain(equations, p, method)
    first, resumes = first_state(chain, stream, times.first, state), state is not None
    path = advance_chain(chain, first, times.days, limits, stream, records, resumes=resumes)
    found = records.results(path.summaries, path.rows, path.end, path.steps)
    if STATE in wanted:
        found[STATE] = saved(equations, p, horizon.carried, path.state)
    return found, path.status


@dataclass(frozen=True)
class Records:
    subjects: Mapping[Quantity, Subject]
    horizon: Horizon
    times: Times
    cycle_days: float

    def _along(self, dim: str | None) -> list[Quantity]:
        return [q for q in self.subjects if KINDS[q.kind].dim == dim]

    def follows_time(self, at: ChainState) -> bool:
        """Whether a summary is of an observable that changes between moves."""
        followed = [
            x
            for q, x in self.subjects.items()
            if x.equations.is_observable(x.name) and jax.tree.leaves(update_of(q).start(x))
        ]
        values = jax.make_jaxpr(lambda t: [x.value(at._replace(t=t)) for x in followed])(at.t)
        return any(dependence(values, [1]))

    def start(self, at: ChainState) -> Summaries:
        return self.seen({q: update_of(q).start(x) for q, x in self.subjects.items()}, at, at.t)

    def seen(self, old: Summaries, at: ChainState, day: Scalar) -> Summaries:
        return {q: update_of(q).seen(x, old[q], at, day) for q, x in self.subjects.items()}

    def moved(
        self, old: Summaries, start: ChainState, end: ChainState, amounts: Arrays
    ) -> Summaries:
        return {
            q: update_of(q).moved(x, old[q], start, end, amounts) for q, x in self.subjects.items()
        }

    def jumped(self, old: Summaries, t: Scalar, states: Sequence[Arrays]) -> Summaries:
        return old | {
            q: update_of(q).added(x, old[q], t, x.equations.moved_by_events(x.name, states))
            for q, x in self.subjects.items()
            if x.equations.jumps_in(x.name)
        }

    def is_complete(self, summaries: Summaries, rows: Rows) -> Scalar:
        """Whether the rest of the run could change nothing."""
        settled = [update_of(q).is_settled(record) for q, record in summaries.items()]
        if any(x is False for x in settled):
            return jnp.array(False)
        return reduce(jnp.logical_and, settled, jnp.isinf(rows.burn_in))

    def no_rows(self) -> Rows:
        def columns(dim: str, length: int) -> list[Array]:
            return empty_columns([self.subjects[q].size for q in self._along(dim)], length)

        return Rows(
            jnp.asarray(self.times.burn_in),
            jnp.zeros((), int),
            self._boundaries[0],
            columns(TIME, self.horizon.saves),
            columns(CYCLE, self.horizon.cycles),
        )

    @property
    def _boundaries(self) -> tuple[Scalar, Scalar]:
        return whole_cycles(self.times, self.cycle_days)

    def _stops(self, rows: Rows) -> tuple[Scalar, Scalar]:
        """When the next row along time is due, and the next along cycles."""
        save = cycle = jnp.asarray(jnp.inf)
        if rows.by_time:
            due = save_time(self.horizon, self.times, rows.save)
            save = jnp.where(rows.save < self.horizon.saves, due, jnp.inf)
        if rows.by_cycle:
            due = jnp.clip(rows.boundary * self.cycle_days, self.times.burn_in, self.times.days)
            cycle = jnp.where(rows.boundary <= self._boundaries[1], due, jnp.inf)
        return save, cycle

    def next_stop(self, rows: Rows) -> Scalar:
        return jnp.minimum(rows.burn_in, jnp.minimum(*self._stops(rows)))

    def _read(self, dim: str | None, kept: Summaries, at: ChainState, steps: Scalar) -> list[Array]:
        return [
            update_of(q).of_stochastic(self.subjects[q], kept[q], at, steps)
            for q in self._along(dim)
        ]

    def pause(
        self, kept: Summaries, rows: Rows, at: ChainState, steps: Scalar, now: Scalar
    ) -> tuple[Summaries, Rows]:
        """Do all that is due, once everything that happens at this moment has happened."""
        fresh = self.start(at)

        def restarted(kept: Summaries, due: Scalar, chosen: Iterable[Quantity]) -> Summaries:
            return where(due, kept | {q: fresh[q] for q in chosen}, kept)

        begins = now & (at.t >= rows.burn_in)
        if self.horizon.has_burn_in:
            kept = restarted(kept, begins, (q for q in kept if update_of(q).restarts))
        saves, cycles = (now & (at.t >= due) for due in self._stops(rows))
        by_time, by_cycle = rows.by_time, rows.by_cycle
        if by_time:

            def written(columns: list[Array]) -> list[Array]:
                since = restarted(kept, rows.save == 0, self._along(TIME))
                return write_columns(columns, rows.save, self._read(TIME, since, at, steps), saves)

            by_time = if_any(saves, written, by_time)
        if by_cycle:
            number = (rows.boundary - self._boundaries[0] - 1).astype(int)
            values = self._read(CYCLE, kept, at, steps)
            by_cycle = write_columns(by_cycle, number, values, cycles & (number >= 0))
        kept = restarted(restarted(kept, saves, self._along(TIME)), cycles, self._along(CYCLE))
        burn_in = jnp.where(begins, jnp.inf, rows.burn_in)
        return kept, Rows(burn_in, rows.save + saves, rows.boundary + cycles, by_time, by_cycle)

    def results(
        self, kept: Summaries, rows: Rows, end: ChainState, steps: Scalar
    ) -> dict[Quantity, Array]:
        values = [*self._read(None, kept, end, steps), *rows.by_time, *rows.by_cycle]
        order = [q for dim in (None, TIME, CYCLE) for q in self._along(dim)]
        return dict(zip(order, values, strict=True))
