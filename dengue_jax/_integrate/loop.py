"""The stepping loop. Unlike `diffeqsolve` it can reduce over time, through observers.

Each pass takes one step and no more. Anything rarer (a jump in a forcing, the end of a cycle,
a look at what time brings next, checks for failure and stiffness) waits for a pause. Between two
pauses the equations are smooth: a step lands on whatever is known ahead, and is cut at a root of
any other switch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.lanes import if_any, where, while_any
from .._status import SERIES_FAILED, STIFF, Status
from .._tracing import derivative_only, is_in_our_compiler, mark_progress
from .._types import Number, Pieces, Scalar, State, Tree
from .diagnosis import Diagnosis, Moment, Watch, is_blurred, underflowed
from .discontinuities.location import Locator, Mode, Switching
from .discontinuities.step_bounds import Bound, StepBounds
from .error_control import Slack, compensated_sum, smallest_kept
from .event_handler import EventHandler, Handling
from .methods import Attempt, Method, StepStart, Trial
from .poles import STRIDE, across_a_pole
from .state import RunState
from .step import Observer, Step
from .system import Limits, System

_FIRST_STEP = 0.05  # days
_STEPS_BETWEEN_PAUSES = 64
# Shares of the time: a step that is getting short, and one that can get little shorter. float32 has
# few roundings to spare.
_SHORT = {"float64": 2.2e-10, "float32": 1e-5}
_SHORTEST = {"float64": 2.2e-12, "float32": 3e-6}
# Late in a float32 run, even such a step is too long for the edge of a square root. So the few that
# are shorter still get a looser tolerance.
_LAST_RESORT, _LOOSENED = 1.5e-6, 10
_LONGEST_WAIT = 16  # steps, which is about what the search for a bound costs
_ONLY_AT_A_PAUSE = {"pieces", "bound", "watch", "stop", "next_pause", "running", "status"}


class Solution(NamedTuple):
    state: RunState
    records: tuple[Tree, ...]
    status: Scalar
    steps: Scalar

    @property
    def y(self) -> State:
        return self.state.y


class _State(NamedTuple):
    t: Scalar
    dt: Scalar
    y: State
    dropped: State | None  # from `y` by rounding, in float32
    totals: Array
    memory: Tree
    control: Scalar  # what the choice of a step remembers
    slack: Slack
    pieces: Pieces
    bound: Bound | None
    watch: Watch
    switching: Switching | None
    handling: Handling | None
    stop: Scalar
    steps: Scalar
    next_pause: Scalar
    running: Array
    status: Scalar
    records: tuple[Tree, ...]


def integrate(
    system: System,
    y0: State,
    span: tuple[Number, Number],
    method: Method,
    limits: Limits,
    observers: Sequence[Observer] = (),
) -> Solution:
    """A new run, from `span[0]` to `span[1]`. Differentiate it with `jax.jvp`."""
    t0 = jnp.asarray(span[0], y0.dtype)
    events = system.event_rules(y0).start(t0, after=system.starts_after_events)
    return advance(system, RunState.first(t0, y0, events), span[1], method, limits, observers)


def advance(
    system: System,
    start: RunState,
    end: Number,
    method: Method,
    limits: Limits,
    observers: Sequence[Observer] = (),
) -> Solution:
    """Go on from `start` to day `end`."""
    whole = Loop.of(system, start, end, method, limits, observers)

    def run(method: Method) -> _State:
        loop = replace(whole, method=method)
        if method.after and system.is_scenario:
            first = loop.taken_over(run(method.after[0]), *method.after)
        else:
            first = loop.start()
        return while_any(lambda state: state.running, loop.onward, first)

    return whole.solution(run(method))


class _Pause(NamedTuple):
    """What the step before a pause tells it."""

    now: Array  # whether this point is one of those that want it
    attempt: Attempt
    reached: Array  # the step went as far as the stop
    landed: Array  # and nothing comes before the stop's own business
    lost: Array
    undecided: Array | None  # the switches that keep their answers, unless the state jumps
    is_urgent: Array  # it would pause even if it had not reached the stop


class _Checked(NamedTuple):
    """What the observers, the diagnosis and the events make of a pause."""

    y: State
    dt: Scalar
    watch: Watch
    handling: Handling | None
    status: Scalar
    finished: Array
    fired: Array | None


@dataclass
class Loop:
    first: RunState
    end: Scalar
    method: Method
    limits: Limits
    observers: Sequence[Observer]
    bounds: StepBounds
    locator: Locator
    handler: EventHandler

    @classmethod
    def of(
        cls,
        system: System,
        start: RunState,
        end: Number,
        method: Method,
        limits: Limits,
        observers: Sequence[Observer],
    ) -> "Loop":
        span, y0 = (start.t, jnp.asarray(end, start.y.dtype)), start.y
        bounds = StepBounds(system, limits, span, y0, method.adaptive)
        rules = system.event_rules(y0)
        locator = Locator(system, rules, span, y0, limits.rtol)
        handler = EventHandler(system, rules, any(x.sees_jumps for x in observers))
        return cls(start, span[1], method, limits, observers, bounds, locator, handler)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(self.system, self.method, self.limits, self.end)

    def solution(self, last: _State) -> Solution:
        events = self.first.events if last.handling is None else last.handling.events
        state = self.first._replace(t=last.t, y=last.y, events=events)
        for observer, record in zip(self.observers, last.records, strict=True):
            state = observer.leave(record, state)
        return Solution(state, last.records, self.method.reported(last.status), last.steps)

    @property
    def system(self) -> System:
        return self.locator.system

    def start(self) -> _State:
        t, y = self.first.t, self.first.y
        pieces, bound = self.system.schedule.pieces_at(t), self.bounds.first_bound(t)
        # A switch that falls on the first day is yet to come, unless another run has had it.
        side = 1 if self.system.starts_after_events else -1
        switching = self.locator.start(t + side * self.bounds.clearance(t), y, pieces)
        mode = self._mode(pieces, bound, switching)
        records = tuple(observer.resume(self.first) for observer in self.observers)
        dt = _FIRST_STEP if self.method.adaptive else self.limits.dt
        # The first bound is found at a pause like the others, so that its code is there once.
        # That takes a step of no length, which is not counted.
        uncounted = int(bound is not None)
        slack = self._slack_at_start()
        if self.method.adaptive and not self.system.signed:
            inflow = self.system(t, self.system.padded(y), mode)
            slack = slack.for_inflow(
                lax.stop_gradient(inflow[: len(slack.fading)]), self.limits.rtol
            )
        handling = self.handler.start(self.first.events) if self.system.events else None
        return _State(
            t=t,
            dt=jnp.minimum(dt, self.bounds.longest(bound)).astype(y.dtype),
            y=y,
            dropped=None if y.dtype == jnp.float64 else jnp.zeros_like(y),
            totals=jnp.zeros(self.system.checked_integrals, y.dtype),
            memory=self._memory(t, y, mode),
            control=jnp.zeros(()),
            slack=slack._replace(fade=slack.fade / self.method.fading**uncounted),
            pieces=pieces,
            bound=bound,
            watch=self.diagnosis.start(y),
            switching=switching,
            handling=handling,
            stop=self._next_stop(t, pieces, records, bound, handling)[0],
            steps=jnp.asarray(-uncounted, int),
            next_pause=jnp.minimum(_STEPS_BETWEEN_PAUSES, self.limits.max_steps).astype(int),
            running=jnp.array(True),
            status=jnp.zeros((), int),
            records=records,
        )

    def taken_over(self, last: _State, before: Method, code: int) -> _State:
        """Where the stepper `before` has stopped. It goes on if that one reported `code`."""
        status = before.reported(last.status)
        mode = self._mode(last.pieces, last.bound, last.switching)
        s = last._replace(
            memory=self._memory(last.t, last.y, mode),
            control=jnp.zeros(()),
            running=status == code,
            status=jnp.where(status == code, Status.OK.value, status),
        )
        if code != SERIES_FAILED:
            return s
        # A series that could take no step has left a sound state. Any other failure starts afresh.
        is_stuck = (last.status == Status.STEP_TOO_SMALL) | (last.status == Status.NOT_FINITE)
        is_stuck |= last.status == Status.CHATTERING
        is_sound = is_stuck & jnp.isfinite(s.y).all() & (s.t > self.first.t)
        # Beside a blow-up a long step would overflow, and hide the cause.
        shortest = 16 * jnp.finfo(s.dt.dtype).eps * jnp.abs(s.t)
        dt = jnp.where(last.status == Status.STEP_TOO_SMALL, shortest, _FIRST_STEP)
        dt = jnp.minimum(dt, self.bounds.longest(s.bound)).astype(s.dt.dtype)
        return where(s.running & ~is_sound, self.start(), s._replace(dt=dt))

    def _slack_at_start(self) -> Slack:
        y = jnp.concatenate([self.first.y, jnp.zeros(self.system.checked_integrals)])
        return lax.stop_gradient(Slack.at_start(y, self.limits.rtol, self.limits.atol))

    def _mode(self, pieces: Pieces, bound: Bound | None, switching: Switching | None) -> Mode:
        return Mode(pieces, self.bounds.window(bound), switching)

    def _memory(self, t: Scalar, y: State, mode: Mode) -> Tree:
        return self.method.start(self.system, t, self.system.padded(y), mode)

    def fixed_stop(self, records: Sequence[Tree], bound: Bound | None) -> Scalar:
        """The next of those that no parameter moves."""
        stops = [o.next_stop(record) for o, record in zip(self.observers, records, strict=True)]
        return reduce(jnp.minimum, stops if bound is None else [*stops, bound.until], self.end)

    def _next_stop(
        self,
        t: Scalar,
        pieces: Pieces,
        records: Sequence[Tree],
        bound: Bound | None,
        handling: Handling | None,
    ) -> tuple[Scalar, Pieces]:
        """When to land next, and the pieces that hold afterwards."""
        stop = self.fixed_stop(records, bound)
        if handling is not None:
            return self.handler.next_stop(handling, t, stop, pieces)
        if not self.system.schedule.has_jumps:
            return stop, pieces
        jump, following = self.system.schedule.next_jump(t, pieces)
        return where(jump < stop, (jump, following), (stop, pieces))

    def onward(self, s: _State) -> _State:
        """One step or several, and any pause after them."""
        if s.bound is None or not self.method.adaptive:
            return self.shown_step(s)[0]
        s, why = self._steps(s)
        return if_any(why.now, lambda s: self._pause(s, why), s)

    def _steps(self, s: _State) -> tuple[_State, _Pause]:
        """Where a pause is costly, lanes that want one wait a little, so that it serves them all.

        All that only a pause changes, such as the row of a series, is then outside this loop.
        """
        no, y = jnp.array(False), self.system.padded(s.y)
        undecided = None if s.switching is None else jnp.zeros(s.switching.held.shape, bool)
        nothing = _Pause(no, Attempt(y, y, None, None), no, no, no, undecided, no)

        def moving(s: _State) -> dict[str, Tree]:
            return {name: x for name, x in s._asdict().items() if name not in _ONLY_AT_A_PAUSE}

        def goes_on(carry: tuple[Tree, _Pause, Scalar]) -> Array:
            return s.running & ~carry[1].now & (carry[2] < _LONGEST_WAIT)

        def step(carry: tuple[Tree, _Pause, Scalar]) -> tuple[Tree, _Pause, Scalar]:
            active = goes_on(carry) | is_in_our_compiler()  # which puts aside a lane that leaves
            new, why, *_ = self._step(s._replace(**carry[0], running=active))
            kept, why = where(active, (moving(new), why), carry[:2])
            return kept | {"records": new.records}, why, carry[2] + 1

        moved, why, _ = while_any(goes_on, step, (moving(s), nothing, jnp.zeros((), int)))
        return s._replace(**moved), why

    def shown_step(self, s: _State) -> tuple[_State, Step, Mode]:
        """One step and any pause after it; also what the observers saw, and its equations."""
        s, why, step, mode = self._step(s)
        return if_any(why.now, lambda s: self._pause(s, why), s), step, mode

    def _step(self, s: _State) -> tuple[_State, _Pause, Step, Mode]:
        mode = self._mode(s.pieces, s.bound, s.switching)
        start = StepStart(
            t=s.t,
            y=s.y,
            totals=s.totals,
            pieces=s.pieces,
            mode=mode,
            slack=s.slack.total(),
            dt=s.dt,
            longest=self.bounds.longest(s.bound),
            stop=s.stop,
            memory=s.memory,
            control=s.control,
            running=s.running,
        )
        trial, at_a_pole = self._attempt(s, start)
        attempt, t1, lands, accepted, dt, control = trial
        dropped = s.dropped
        if dropped is not None and attempt.change is not None:
            y, dropped = compensated_sum(s.y, dropped, attempt.change[: len(s.y)])
            if attempt.error is None:  # nothing bounds the change, and y + change may cancel
                is_small = jnp.abs(attempt.change[: len(y)]) < jnp.abs(s.y) / 2
                y, dropped = where(is_small, (y, dropped), (attempt.y[: len(y)], 0 * y))
            attempt = attempt._replace(y=jnp.concatenate([y, attempt.y[len(y) :]]))
        dense = self.method.dense_output(attempt)
        step = Step(s.t, t1, attempt.y, attempt.error, accepted, dense, self.method.error_share)
        step = replace(step, window=mode.window)
        switching, handling, switched, undecided = s.switching, s.handling, jnp.array(False), None
        if switching is not None:
            events = self.first.events if handling is None else handling.events
            beyond = jnp.where(lands, t1 + self.bounds.clearance(t1), mode.time(t1))
            # A step beside a pole has no dense output to be cut on.
            ordinary = replace(step, accepted=accepted & ~at_a_pole)
            found = self.locator.locate(ordinary, mode, events, beyond)
            halved = self.method.halved(start, lax.stop_gradient(t1 - s.t))
            dt, control = where(found.is_resolved, (dt, control), halved)
            switching, accepted = found.switching, found.step.accepted | at_a_pole
            step = replace(found.step, accepted=accepted)
            switched, undecided, lands = found.switched, found.undecided, lands & (step.t1 >= t1)
            if handling is not None:
                handling = handling._replace(events=found.events, is_undefined=found.is_undefined)
        if handling is not None:
            step = self.handler.settled(handling, step)
            handling = handling.after_step(accepted & ~trial.lands, dt)
        moved = (step.t1, step.y1[: len(s.y)], start.totals_after(step.y1), attempt.memory)
        t, y, totals, memory = where(accepted, moved, (s.t, s.y, s.totals, s.memory))
        new = s._replace(
            t=t,
            dt=jnp.where(s.running, dt, s.dt),
            y=y,
            dropped=where(accepted & (step.t1 >= t1), dropped, s.dropped),
            totals=totals,
            memory=memory,
            control=control,
            slack=s.slack.after_step(accepted, self.method.fading),
            switching=switching,
            handling=handling,
            steps=s.steps + s.running,
            records=tuple(o.step(r, step) for o, r in zip(self.observers, s.records, strict=True)),
        )
        lost, reached = underflowed(s.y, y), accepted & lands
        is_due = (new.steps >= s.next_pause) | self.diagnosis.is_alarmed(s.watch, y)
        if handling is not None:
            switched |= self.handler.is_triggered(handling)
        is_urgent = switched | lost | is_due | self._stalls(new)
        now, tried = (
            s.running & (reached | is_urgent),
            attempt._replace(dense=None, memory=None, change=None),
        )
        # A switch goes before a stop at the same moment, which then takes a step of no length.
        why = _Pause(now, tried, reached, reached & ~switched, lost, undecided, is_urgent)
        return new, why, step, mode

    def _attempt(self, s: _State, start: StepStart) -> tuple[Trial, Array]:
        """Also whether it is a step beside a pole.

        solver="auto" leaves those to its stiff stepper, so that other points pay nothing.
        """
        method, system, rtol = self.method, self.system, jnp.asarray(self.limits.rtol)
        if s.dropped is not None:
            rtol = jnp.where(s.dt < _LAST_RESORT * jnp.abs(s.t), _LOOSENED * rtol, rtol)
        has_guards = start.mode.window is not None or s.switching is not None
        may_cross = method.adaptive and not method.reports_stiffness and s.dropped is None
        if not (has_guards and may_cross and system.is_scenario and not system.tangents):
            return method.attempt(system, start, rtol), jnp.array(False)
        scale, y0 = lax.stop_gradient(jnp.abs(s.t)), system.padded(s.y)
        (t1, lands), stalls = start.end(STRIDE * scale), s.running & self._stalls(s)
        h = lax.stop_gradient(t1 - s.t)
        crosses, delay, y1 = if_any(
            stalls,
            lambda _: across_a_pole(system, s.t, h, y0, start.mode, stalls),
            (jnp.array(False), 0 * scale, y0),
        )
        t1 = lax.stop_gradient(t1) + derivative_only(s.t) + delay
        # A step of no length gives the dense output, and the short `dt` asks for a pause.
        trial = method.attempt(system, start._replace(stop=jnp.where(crosses, s.t, s.stop)), rtol)
        short = _SHORT[y0.dtype.name] * scale / 2
        crossed = Trial(trial.attempt._replace(y=y1), t1, lands, crosses, short, s.control)
        return where(crosses, crossed, trial), crosses

    def _stalls(self, s: _State) -> Array:
        """Whether the step is getting close to the rounding of the time."""
        return ~(s.dt > _SHORT[s.dt.dtype.name] * (jnp.abs(s.t) + 1))

    def _pause(self, s: _State, why: _Pause) -> _State:
        """A mere knot of a series needs none of the checks, which wait for a regular pause."""
        now, has_knots = why.now, self.system.schedule.has_knots
        following = self._next_stop(s.t, s.pieces, s.records, s.bound, s.handling)[1]
        pieces, is_full = where(why.landed, following, s.pieces), now
        if has_knots:
            is_full &= why.is_urgent | jnp.all(jnp.stack(pieces) == jnp.stack(s.pieces))

        def check(old: tuple[_Checked, Tree]) -> tuple[_Checked, Tree]:
            checked, records = self._checked(s._replace(records=old[1]), why._replace(now=is_full))
            return where(is_full, checked, old[0]) if has_knots else checked, records

        no = jnp.array(False)
        fired = None if s.handling is None else no
        idle = _Checked(s.y, s.dt, s.watch, s.handling, s.status, no, fired), s.records
        checked, records = if_any(is_full, check, idle) if has_knots else check(idle)
        y, dt, watch, handling, status, finished, fired = checked
        landed = why.landed if fired is None else why.landed | fired
        bound, noise = s.bound, None
        if bound is not None:
            span = s.t, self._next_stop(s.t, pieces, records, None, handling)[0]
            was_noisy = jnp.any(s.slack.lasting > self._slack_at_start().lasting)
            listens = was_noisy | self._stalls(s) | (s.steps % _STEPS_BETWEEN_PAUSES == 0)
            is_new, listens = landed | why.reached, listens & is_full
            bound, noise = self.bounds.next_bound(
                bound, span, y, pieces, dt, landed=is_new, now=now, listens=listens
            )
            dt = jnp.minimum(dt, bound.longest)
        mode = self._mode(pieces, bound, s.switching)
        if why.undecided is not None:
            kept = why.undecided if fired is None else why.undecided & ~fired
            is_regular = s.steps >= s.next_pause
            switching = self.locator.refreshed(mode, s.t, y, kept, is_regular=is_regular)
            mode = mode._replace(switching=switching)
        if handling is not None:
            handling = handling._replace(events=self.locator.rearmed(handling.events, mode, s.t, y))
        between = int(min(_STEPS_BETWEEN_PAUSES, self.bounds.steps_a_bound))
        next_pause = jnp.minimum((s.steps // between + 1) * between, self.limits.max_steps)
        stop, dropped = self._next_stop(s.t, pieces, records, bound, handling)[0], s.dropped
        if dropped is not None:
            dropped = jnp.where(y == s.y, dropped, 0)
            is_lost = self._is_blurred(s, mode, stop, now & (status == Status.OK) & ~finished)
            status = jnp.where(is_lost, Status.UNDERFLOW.value, status)

        def renewed(old: Slack) -> Slack:
            slack = self._renewed_slack(s, why.attempt, noise, landed)
            if fired is not None:
                afresh = slack.after_jump(jnp.concatenate([y, s.totals]), self.limits.rtol)
                slack = where(fired, lax.stop_gradient(afresh), slack)
            return where(is_full, slack, old) if has_knots else slack

        slack = s.slack.unless_empty(jnp.concatenate([s.y, s.totals]), s.steps > 0)
        paused = s._replace(
            dt=dt,
            y=y,
            dropped=dropped,
            memory=self._memory(s.t, y, mode),
            slack=if_any(is_full, renewed, slack) if has_knots else renewed(slack),
            pieces=pieces,
            bound=bound,
            watch=watch,
            switching=mode.switching,
            handling=handling,
            stop=stop,
            next_pause=next_pause.astype(int),
            running=~finished & (status == Status.OK),
            status=status,
        )
        return where(now, paused, s)._replace(records=records)

    def _checked(self, s: _State, why: _Pause) -> tuple[_Checked, tuple[Tree, ...]]:
        """Also the observers' records."""
        now, attempt, reached, landed, lost, *_ = why
        mark_progress((s.t - self.first.t) / (self.end - self.first.t))
        y = jnp.where((jnp.abs(s.y) < smallest_kept(s.y.dtype)) & (s.y != 0), 0, s.y)
        handling, arrived = s.handling, landed
        if handling is None:
            records, y = self._observed(s, y, now)
        else:
            waits = self.handler.comes_first(handling, s.t, self.fixed_stop(s.records, None))
            records, rescaled = self._observed(s, y, now & ~waits)
            y, arrived = jnp.where(waits, y, rescaled), landed & ~waits
        moment = Moment(
            t=s.t,
            dt=s.dt,
            y=s.y,
            mode=self._mode(s.pieces, s.bound, s.switching),
            slack=s.slack.total(),
            attempt=attempt,
            finished=arrived & (s.t >= self.end),
            reached=reached,
            underflowed=lost,
            is_regular=s.steps >= s.next_pause,
            is_out_of_steps=s.steps >= self.limits.max_steps,
            may_be_at_a_pole=self._stalls(s) & (s.dropped is None),
            chatters=jnp.array(False) if s.switching is None else s.switching.chatter > 0,
        )
        watch, status = self.diagnosis.verdict(s.watch, moment)
        fired, dt = None, s.dt
        if handling is not None:
            handling, y, gain, fired, outcome = self.handler.fire(
                handling, s.t, y, s.pieces, landed
            )
            if gain is not None:
                gain = jnp.where(now & fired, gain, 0)
                records = [o.jumped(r, gain) for o, r in zip(self.observers, records, strict=True)]
            is_sound = (status == Status.OK) | (status == STIFF)
            status = jnp.where(is_sound & (outcome != Status.OK), outcome, status)
            dt = jnp.where(fired, jnp.minimum(dt, handling.first_step), dt)
        return _Checked(y, dt, watch, handling, status, moment.finished, fired), tuple(records)

    def _is_blurred(self, s: _State, after: Mode, stop: Scalar, now: Array) -> Array:
        """Whether float32 cannot hold the moment of a jump in the rates closely enough."""
        before = self._mode(s.pieces, s.bound, s.switching)
        if not (self.system.schedule.has_jumps or before.window or before.switching):
            return jnp.array(False)

        def check(_: Array) -> Array:
            old, new = (self.system(s.t, self.system.padded(s.y), x) for x in (before, after))
            return now & is_blurred(s.t, s.y, old, new, stop - s.t, self.limits.rtol)

        now &= 4 * s.t != jnp.floor(4 * s.t)  # or it is a whole quarter of a day, and not rounded
        return if_any(now, check, jnp.array(False))

    def _observed(self, s: _State, y: State, now: Array) -> tuple[list[Tree], State]:
        records = []
        for observer, record in zip(self.observers, s.records, strict=True):
            record, y = observer.pause(record, s.t, y, now)
            records.append(record)
        return records, y

    def _renewed_slack(
        self, s: _State, attempt: Attempt, noise: Array | None, landed: Array
    ) -> Slack:
        if not self.method.adaptive or attempt.error is None:
            return s.slack
        y, rtol = jnp.concatenate([s.y, s.totals]), self.limits.rtol
        shortest = s.dt < _SHORTEST[s.dt.dtype.name] * jnp.abs(s.t)
        if self.system.never_negative:  # an inflow overdraws nothing, but an unstable step does
            amounts = attempt.y[: len(s.y) - self.system.tangents]
            shortest &= jnp.min(amounts) >= -jnp.max(jnp.abs(s.y))
        if s.dropped is not None:  # such a step may be long enough to matter to what is falling

            def rises(_: Array) -> Array:
                mode = self._mode(s.pieces, s.bound, s.switching)
                return self.system(s.t, self.system.padded(s.y), mode)[: len(y)] * jnp.sign(y) >= 0

            shortest &= if_any(shortest, rises, y == 0)
        slack = s.slack.unless_empty(y, landed & (s.steps > 0)).renewed(
            y, attempt.error[: len(y)], rtol, short=self._stalls(s), shortest=shortest
        )
        floor = self._slack_at_start().lasting
        if self.system.signed:
            began_at_zero = jnp.concatenate([self.first.y, 0 * s.totals]) == 0
            slack = slack.for_signed(y, began_at_zero, rtol, floor)
        elif noise is not None:
            slack = slack._replace(lasting=floor)
        if noise is not None:
            slack = slack.for_noise(y, noise[: len(y)], rtol)
        return lax.stop_gradient(slack)
