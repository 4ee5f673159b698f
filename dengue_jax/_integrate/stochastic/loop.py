"""The loop of a stochastic run.

The inner loop makes moves up to the next stop. The outer one does a single thing at each stop: it
passes a jump of a forcing, or applies an event, or, when none of those is left, keeps records.

A run depends on its stream alone: a stop that only looks at the state uses no random numbers.

With common random numbers, a leap and a jump draw by their time, and not by how many came before.
So two scenarios meet the same noise in the same step and flow, even after they have parted. An
exact run keeps its wait through any jump that leaves the total rate as it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.lanes import if_any, where, while_any
from ..._linalg.root_finding import bisection
from ..._model.event_schedule import events_at, instant
from ..._status import Status
from ..._types import Arrays, Number, Scalar, Tree
from ..events import EventRules, Flags, any_of
from ..saved_state import restored
from ..state import EventState, RunState
from ..system import Limits
from .adaptive import AdaptiveBinomial
from .chain import Chain, ChainState, anywhere, status_of
from .philox import Stream
from .rounding import rounded
from .steppers import LOOKS_A_DAY, Binomial, Exact, Span, Stepper

# By the name of the solver, and whether the length of its step is given.
STEPPERS: dict[tuple[str, bool], type[Stepper]] = {
    ("exact", False): Exact,
    ("binomial", False): AdaptiveBinomial,
    ("binomial", True): Binomial,
}
_ROUNDING_SLOT = 2**32 - 1
_HALVINGS = 40  # of the time in which a trigger rose
_HARDLY_ANYONE = 1e-9
_ROUNDING_OF_A_RATE = 1e-13

Summaries: TypeAlias = Tree  # which follow every move
Rows: TypeAlias = Tree  # which change only at stops


class Recorder(Protocol):
    """What keeps the outputs of a run."""

    def follows_time(self, at: ChainState) -> bool: ...
    def start(self, at: ChainState) -> Summaries: ...
    def seen(self, old: Summaries, at: ChainState, day: Scalar) -> Summaries: ...
    def moved(
        self, old: Summaries, start: ChainState, end: ChainState, amounts: Arrays
    ) -> Summaries: ...
    def jumped(self, old: Summaries, t: Scalar, states: Sequence[Arrays]) -> Summaries: ...
    def is_complete(self, summaries: Summaries, rows: Rows) -> Scalar: ...
    def no_rows(self) -> Rows: ...
    def next_stop(self, rows: Rows) -> Scalar: ...
    def pause(
        self, kept: Summaries, rows: Rows, at: ChainState, steps: Scalar, now: Scalar
    ) -> tuple[Summaries, Rows]: ...


class Path(NamedTuple):
    """What is left of a run."""

    state: RunState
    end: ChainState
    summaries: Summaries
    rows: Rows
    steps: Scalar
    status: Scalar


class _Walk(NamedTuple):
    at: ChainState
    since: Scalar  # when the present random numbers came into use
    stream: Stream
    summaries: Summaries
    events: EventState
    status: Scalar


class _Pass(NamedTuple):
    walk: _Walk
    memory: Tree
    is_spent: Scalar
    goes_on: Scalar


def first_state(
    chain: Chain, stream: Stream, t: Number = 0.0, vector: Array | None = None
) -> RunState:
    """On day `t`, in whole individuals: a new run, or one from the `vector` of a saved state."""
    equations = chain.equations
    state = restored(equations, chain.p, t, vector)
    # An ODE may have left a compartment just below zero.
    y = equations.split(state.y if vector is None else jnp.maximum(state.y, 0))
    whole = rounded(chain, y, stream.uniforms(_ROUNDING_SLOT)[0])
    # Rounding must not hide a value that fails the run.
    y = where(status_of(y) == Status.OK, whole, y)
    return state._replace(y=equations.join(y))


def advance_chain(
    chain: Chain,
    start: RunState,
    end: Number,
    limits: Limits,
    stream: Stream,
    records: Recorder,
    *,
    resumes: bool = False,
) -> Path:
    """Go on from `start` to day `end`. Only the key and the replicate of `stream` count.

    One that `resumes` draws just what the run that left `start` would have, if nothing has changed.
    """
    equations, rules, t = chain.equations, _rules(chain), start.t
    schedule, y = chain.schedule, equations.split(start.y)
    at, begun = (ChainState(t, y, schedule.pieces_at(t, side)) for side in ("left", "right"))
    at = begun if resumes else at
    kind = STEPPERS[chain.method.solver, chain.method.has_fixed_step]
    stepper = kind(chain, rules, at, jnp.asarray(limits.dt))
    follows_time = chain.drifts or any(x.trigger_reads_time for x in rules.events)
    searches = stepper.holds_state and follows_time and bool(rules.triggered)
    looks = searches or (stepper.holds_state and records.follows_time(at))
    stream, since = stream._replace(step=start.draws.astype(jnp.uint64)), t
    if resumes and stepper.holds_state:
        last = stream._replace(step=jnp.maximum(start.draws - 1, 0).astype(jnp.uint64))
        is_same = _is_same_wait(stepper.wait_rate(last, at), start.wait_rate)
        stream, since = where(is_same, (last, start.waits_since), (stream, since))
    limits = limits._replace(max_steps=limits.max_steps + start.draws)  # type: ignore[arg-type]
    loop = _ChainLoop(chain, stepper, records, rules, limits, jnp.asarray(end), looks, searches)
    walk = _Walk(at, since, stream, records.start(begun), start.events, status_of(y))
    first = loop.watched(walk, begun), records.no_rows(), walk.status == Status.OK
    walk, rows, _ = while_any(lambda state: state[2], lambda state: loop.leg(*state), first)
    # A wait that has outlasted the run is known to be long, so the next run draws another.
    draws = walk.stream.after(stepper.holds_state and not chain.drifts).step
    state = start._replace(
        t=walk.at.t,
        y=equations.join(walk.at.y),
        events=walk.events,
        draws=draws.astype(start.draws.dtype),
        waits_since=walk.since,
        wait_rate=stepper.wait_rate(walk.stream, walk.at),
    )
    return Path(state, walk.at, walk.summaries, rows, walk.stream.step - stream.step, walk.status)


def _is_same_wait(rate: Scalar, other: Scalar) -> Scalar:
    """It is if the stream and the total rate are, and that tells nothing of its length."""
    return jnp.abs(rate - other) <= _ROUNDING_OF_A_RATE * other


def _rules(chain: Chain) -> EventRules:
    return EventRules(events_at(chain.equations, chain.p), amounts=len(chain.equations.index))


@dataclass(frozen=True)
class _ChainLoop:
    chain: Chain
    stepper: Stepper
    records: Recorder
    rules: EventRules
    limits: Limits
    end: Scalar
    looks: bool  # stops often, for what changes between the events of an exact run
    searches: bool  # for a trigger that rises between them

    def leg(self, walk: _Walk, rows: Rows, running: Scalar) -> tuple[_Walk, Rows, Scalar]:
        (t, _, pieces), days = walk.at, self.end
        schedule = self.chain.schedule
        jump, following = schedule.next_jump(t, pieces)
        renewal, event = self.stepper.renewal(t), self._next_event(walk)
        look = (jnp.floor(t * LOOKS_A_DAY) + 1) / LOOKS_A_DAY if self.looks else days
        stop = reduce(jnp.minimum, [jump, renewal, event, look, self.records.next_stop(rows), days])
        walk = self._moved(walk, rows, stop, renewal, running & (t < stop))

        t, running = walk.at.t, running & (walk.status == Status.OK)
        before, jumps = walk, running & (jump <= t + instant(t))
        walk = walk._replace(at=walk.at._replace(pieces=where(jumps, following, pieces)))
        fires = running & ~jumps & (t >= self._next_event(walk))
        renews = jumps | fires | (running & (t >= renewal))
        walk = walk._replace(
            since=jnp.where(renews, t, walk.since), stream=walk.stream.after(renews)
        )
        if self.rules.events:
            walk = if_any(fires, lambda walk: where(fires, self._fired(walk), walk), walk)
        if self.chain.method.is_common and self.stepper.holds_state:
            walk = self._with_wait_kept(walk, before, (jumps | fires) & (t < renewal))
        # Between two jumps of forcings at one instant, the rates are in no state that ever holds.
        is_seen = running & (schedule.next_jump(t, walk.at.pieces)[0] > t + instant(t))
        seen = walk._replace(summaries=self.records.seen(walk.summaries, walk.at, t))
        walk = where(is_seen, self.watched(seen, walk.at), walk)
        settled = running & ~jumps & ~fires & ~self.rules.is_triggered(walk.events)
        summaries, rows = self.records.pause(
            walk.summaries, rows, walk.at, walk.stream.step, settled
        )
        is_over = settled & (t >= days) & (self.records.next_stop(rows) > days)
        running &= (
            (walk.status == Status.OK) & ~is_over & ~self.records.is_complete(summaries, rows)
        )
        exhausted = running & (t < days) & ~self._may_go_on(walk.stream)
        status = jnp.where(exhausted, Status.STEP_LIMIT.value, walk.status)
        return walk._replace(summaries=summaries, status=status), rows, running & ~exhausted

    def _with_wait_kept(self, walk: _Walk, before: _Walk, has_jumped: Scalar) -> _Walk:
        def is_kept(has_jumped: Scalar) -> Scalar:
            rates = (self.stepper.wait_rate(before.stream, x.at) for x in (walk, before))
            return has_jumped & (self.chain.drifts | _is_same_wait(*rates))

        kept = walk._replace(since=before.since, stream=before.stream)
        return where(if_any(has_jumped, is_kept, has_jumped), kept, walk)

    def _rounding(self, walk: _Walk, chosen: Flags) -> Scalar:
        """The uniform number with which the jump of the `chosen` event is rounded."""
        if not self.chain.method.is_common:
            return walk.stream.uniforms(_ROUNDING_SLOT)[0]
        which = sum(jnp.where(jnp.any(x), i, 0) for i, x in enumerate(chosen, 1))
        attempt = which + (walk.events.in_a_row.astype(int) << 16)
        return walk.stream.at(self.stepper.clock(walk.at.t)).uniforms(_ROUNDING_SLOT, attempt)[0]

    def watched(self, walk: _Walk, at: ChainState) -> _Walk:
        """After a look at the triggers. One may be 0 / 0 while compartments are empty."""
        triggers = [event.trigger for event in self.rules.events if event.trigger]
        if not triggers:
            return walk

        def is_nan(y: Arrays) -> Scalar:
            pairs = zip(triggers, self._may_rise(walk.events), strict=True)
            return anywhere(
                [may & jnp.isnan(trigger(at.t, y, at.pieces)) for trigger, may in pairs]
            )

        doubt = is_nan(at.y)
        fails = if_any(doubt, lambda x: x & is_nan([n + _HARDLY_ANYONE for n in at.y]), doubt)
        status = jnp.where(fails & (walk.status == Status.OK), Status.NOT_FINITE.value, walk.status)
        return walk._replace(events=self.rules.seen(walk.events, *at), status=status)

    def _may_rise(self, events: EventState) -> list[Scalar]:
        return [self.rules.may_rise(events, i) for i in self.rules.triggered]

    def _next_event(self, walk: _Walk) -> Scalar:
        """As far as can be known now."""
        t, (day, _) = walk.at.t, self.rules.next_timed(walk.events)
        return jnp.where(self.rules.is_triggered(walk.events) | (day <= t + instant(t)), t, day)

    def _may_go_on(self, stream: Stream) -> Scalar:
        return stream.step < jnp.asarray(self.limits.max_steps).astype(jnp.uint64)

    def _fired(self, walk: _Walk) -> _Walk:
        chosen = self.rules.next_to_fire(walk.events, walk.at.t)
        events, (old, *_, y), status = self.rules.fire(walk.events, chosen, *walk.at)
        whole = rounded(self.chain, y, self._rounding(walk, chosen), old)
        if any(event.flows for event in self.chain.equations.model.events.values()):
            # Flows count the whole individuals that moved.
            states = [where(any_of(chosen[:i]), whole, old) for i in range(len(chosen) + 1)]
            walk = walk._replace(summaries=self.records.jumped(walk.summaries, walk.at.t, states))
        status = jnp.where(status == Status.OK, status_of(y), status)
        return walk._replace(at=walk.at._replace(y=whole), events=events, status=status)

    def _first_rise(
        self, events: EventState, course: Callable[[Scalar], ChainState], start: Scalar, end: Scalar
    ) -> tuple[Scalar, Scalar]:
        """The moment at which a trigger rises with no move, or else `end`; and whether one does."""

        def has_risen(t: Scalar) -> Scalar:
            return self.rules.is_triggered(self.rules.seen(events, *course(t)))

        def found(end: Scalar) -> Scalar:
            return jnp.where(rises, bisection(has_risen, start, end, _HALVINGS), end)

        rises = has_risen(end)
        return if_any(rises, found, end), rises

    def _moved(
        self, walk: _Walk, rows: Rows, stop: Scalar, renewal: Scalar, wanted: Scalar
    ) -> _Walk:
        """On to `stop`, unless a trigger, a failure or the last answer comes first."""
        chain, records, stepper, pieces = self.chain, self.records, self.stepper, walk.at.pieces
        may_rise = self._may_rise(walk.events)

        def move(state: _Pass) -> _Pass:
            old = state.walk
            start = old.at._replace(pieces=pieces)
            # Not from the carry, so that the compiler sees what stays the same in the loop.
            stream = walk.stream._replace(step=old.stream.step)
            span = Span(old.since, stop, renewal, may_rise)
            is_timed = chain.method.is_common and not stepper.holds_state
            end, day, counts, is_spent, status, memory = stepper.move(
                stream.at(stepper.clock(start.t)) if is_timed else stream, state.memory, start, span
            )
            if self.searches:
                course = partial(chain.drifted, start)
                end, is_cut = self._first_rise(old.events, course, start.t, end)
                day, counts = end, [jnp.where(is_cut, 0, x) for x in counts]
                is_spent = jnp.where(is_cut, chain.drifts, is_spent)
            if stepper.holds_state and chain.drifts:
                counts = [a + b for a, b in zip(counts, chain.drift(start, end), strict=True)]
            at = ChainState(end, chain.after(start.y, counts), pieces)
            before = chain.drifted(start, end) if stepper.holds_state else at
            summaries = records.moved(old.summaries, start, before, chain.amounts(counts))
            summaries = records.seen(summaries, at, day)
            since = jnp.where(is_spent, end, old.since)
            new = self.watched(_Walk(at, since, stream.after(), summaries, old.events, status), at)
            goes_on = (end < stop) & (new.status == Status.OK) & self._may_go_on(new.stream)
            goes_on &= ~self.rules.is_triggered(new.events) & ~records.is_complete(summaries, rows)
            return _Pass(new, memory, is_spent, goes_on)

        first = _Pass(walk, stepper.memory(walk.stream, walk.at), jnp.array(True), wanted)
        end, _, is_spent, _ = lax.while_loop(lambda state: state.goes_on, move, first)
        # Counting every move, and taking the last back, lets the processor draw ahead of its work.
        step = end.stream.step - (~is_spent).astype(jnp.uint64)
        return end._replace(
            at=end.at._replace(pieces=pieces),
            stream=walk.stream._replace(step=step),
            status=jnp.maximum(end.status, status_of(end.at.y)),
        )
