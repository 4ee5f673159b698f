"""The stepping loop. Unlike `diffeqsolve` it can reduce over time, through observers.

Each pass takes one step and no more. Anything rarer (a jump in a forcing, the end of a cycle,
checks for failure and stiffness) waits for a pause.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._status import STIFF, Status
from .._types import Pieces
from . import controller
from .accuracy import Slack, all_finite, error_norm, smallest_kept
from .lanes import if_any, where, while_any
from .methods import Attempt, Method
from .system import Limits, System

_FIRST_STEP = 0.05  # days
_STEPS_BETWEEN_PAUSES = 64
# A stiff step costs about three explicit ones and is seldom under a day long.
_STIFF_BELOW, _STIFF_STEPS_LEFT = 0.1, 1000


@dataclass(frozen=True)
class Step:
    """A step as observers see it. Its vectors hold the states, then this step's integrals."""

    t0: Array
    t1: Array
    y1: Array
    accepted: Array
    method: Method
    dense: dict[str, Array]

    def at(self, fraction: Any, component: int | None = None) -> Array:
        dense = self.dense
        if component is not None:
            dense = jax.tree.map(lambda x: x[..., component], dense)
        return self.method.interpolate(dense, fraction)


class Observer:
    """Keeps a record during the solve. It must change nothing unless `accepted` or `now`."""

    def start(self, t: Array, y: Array) -> Any:
        return ()

    def next_stop(self, record: Any) -> Any:
        """The next time at which the solver must land and pause."""
        return jnp.inf

    def step(self, record: Any, step: Step) -> Any:
        return record

    def pause(self, record: Any, t: Array, y: Array, now: Array) -> tuple[Any, Array]:
        """Called at every pause, not only at this observer's stops. It may rescale `y`."""
        return record, y


class Solution(NamedTuple):
    y: Array
    records: tuple[Any, ...]
    status: Array
    steps: Array


class _State(NamedTuple):
    t: Array
    dt: Array
    y: Array
    totals: Array  # of the checked integrals, as a scale for their errors
    memory: Any
    control: Any
    slack: Slack
    pieces: Pieces
    stop: Array
    steps: Array
    next_pause: Array
    running: Array
    status: Array
    records: tuple[Any, ...]


def integrate(
    system: System,
    y0: Array,
    span: tuple[Any, Any],
    method: Method,
    limits: Limits,
    observers: Sequence[Observer] = (),
) -> Solution:
    """Solve from `span[0]` to `span[1]`. Differentiate it with `jax.jvp`."""
    t0, t1 = (jnp.asarray(t, y0.dtype) for t in span)
    loop = _Loop(system, y0, t1, method, limits, observers)
    end = while_any(lambda state: state.running, loop.step, loop.start(t0))
    return Solution(end.y, end.records, end.status, end.steps)


@dataclass
class _Loop:
    system: System
    y_start: Array
    end: Array
    method: Method
    limits: Limits
    observers: Sequence[Observer]

    def start(self, t: Array) -> _State:
        y, pieces = self.y_start, self.system.schedule.pieces_at(t)
        totals = jnp.zeros(self.system.checked_integrals, y.dtype)
        records = tuple(observer.start(t, y) for observer in self.observers)
        return _State(
            t=t,
            dt=jnp.asarray(_FIRST_STEP if self.method.adaptive else self.limits.dt, y.dtype),
            y=y,
            totals=totals,
            memory=self.method.start(self.system, t, self._padded(y), pieces),
            control=controller.start(),
            slack=self._slack_at_start(),
            pieces=pieces,
            stop=self._next_stop(t, pieces, records)[0],
            steps=jnp.zeros((), int),
            next_pause=jnp.minimum(_STEPS_BETWEEN_PAUSES, self.limits.max_steps).astype(int),
            running=jnp.array(True),
            status=jnp.zeros((), int),
            records=records,
        )

    def _slack_at_start(self) -> Slack:
        y = jnp.concatenate([self.y_start, jnp.zeros(self.system.checked_integrals)])
        return lax.stop_gradient(Slack.at_start(y, self.limits.rtol, self.limits.atol))

    def _padded(self, y: Array) -> Array:
        # Integrals restart from zero on each step, so a trough is not lost beside a large total.
        return jnp.concatenate([y, jnp.zeros(self.system.integrals, y.dtype)])

    def _next_stop(self, t: Array, pieces: Pieces, records: Any) -> tuple[Array, Pieces]:
        """When to land next, and the pieces that hold afterwards."""
        stops = (o.next_stop(record) for o, record in zip(self.observers, records, strict=True))
        stop = reduce(jnp.minimum, stops, self.end)
        if not self.system.schedule.has_jumps:
            return stop, pieces
        jump, following = self.system.schedule.next_jump(t, pieces)
        return where(jump < stop, (jump, following), (stop, pieces))

    def step(self, s: _State) -> _State:
        size = len(s.y)
        lands = s.t + s.dt * (1 + 1e-6) >= s.stop
        t1 = jnp.where(lands, s.stop, s.t + s.dt)
        attempt = self.method.step(self.system, s.t, t1, self._padded(s.y), s.pieces, s.memory)
        totals = s.totals + attempt.y[size : size + len(s.totals)]
        accepted, dt, control = s.running, s.dt, s.control
        if self.method.adaptive:
            good, dt, control = self._adapt(s, attempt, totals, lax.stop_gradient(t1 - s.t))
            accepted = good & s.running
            # A step cut short to land says little about the length of the next.
            dt, control = where(lands & good & (dt < s.dt), (s.dt, s.control), (dt, control))
        step = Step(s.t, t1, attempt.y, accepted, self.method, attempt.dense)
        moved = (t1, attempt.y[:size], totals, attempt.memory)
        t, y, totals, memory = where(accepted, moved, (s.t, s.y, s.totals, s.memory))
        new = s._replace(
            t=t,
            dt=dt,
            y=y,
            totals=totals,
            memory=memory,
            control=control,
            slack=s.slack.after_step(accepted),
            steps=s.steps + s.running,
            records=tuple(o.step(r, step) for o, r in zip(self.observers, s.records, strict=True)),
        )
        landed = accepted & lands
        underflowed = self._underflowed(s.y, y)
        now = s.running & (landed | underflowed | (new.steps >= s.next_pause) | self._stalls(new))
        return if_any(now, lambda s: self._pause(s, attempt, now, landed, underflowed), new)

    def _adapt(self, s: _State, attempt: Attempt, totals: Array, h: Array) -> tuple[Array, ...]:
        assert attempt.error is not None
        before = jnp.concatenate([s.y, s.totals])
        after = jnp.concatenate([attempt.y[: len(s.y)], totals])
        slack = s.slack.total()
        if self.system.extra_scale:
            extra = jnp.concatenate([self.system.extra_scale(s.y), jnp.zeros_like(totals)])
            slack = slack + self.limits.rtol * extra
        norm = error_norm(attempt.error[: len(before)], before, after, slack, self.limits.rtol)
        order = self.method.error_order(self.system)
        good, dt, control = controller.adapt(lax.stop_gradient(norm), h, order, s.control)
        return good, jnp.where(dt > self.system.longest_step, self.system.longest_step, dt), control

    def _stalls(self, s: _State) -> Array:
        """Whether the step is getting close to the rounding of the time."""
        return ~(s.dt > min(1e6 * jnp.finfo(s.dt.dtype).eps, 1e-5) * (jnp.abs(s.t) + 1))

    def _underflowed(self, before: Array, after: Array) -> Array:
        if before.dtype == jnp.float64:
            return jnp.array(False)
        least = smallest_kept(before.dtype)
        return jnp.any((jnp.abs(before) >= least) & (jnp.abs(after) < least))

    def _pause(
        self, s: _State, attempt: Attempt, now: Array, landed: Array, underflowed: Array
    ) -> _State:
        pieces = where(landed, self._next_stop(s.t, s.pieces, s.records)[1], s.pieces)
        y = jnp.where((jnp.abs(s.y) < smallest_kept(s.y.dtype)) & (s.y != 0), 0, s.y)
        records = []
        for observer, record in zip(self.observers, s.records, strict=True):
            record, y = observer.pause(record, s.t, y, now)
            records.append(record)
        finished = landed & (s.t >= self.end)
        status = self._diagnose(s, attempt, finished, underflowed)
        paused = s._replace(
            y=y,
            memory=self.method.start(self.system, s.t, self._padded(y), pieces),
            slack=self._renewed_slack(s, attempt),
            pieces=pieces,
            stop=self._next_stop(s.t, pieces, records)[0],
            next_pause=jnp.minimum(
                (s.steps // _STEPS_BETWEEN_PAUSES + 1) * _STEPS_BETWEEN_PAUSES,
                self.limits.max_steps,
            ).astype(int),
            running=~finished & (status == Status.OK),
            status=status,
        )
        return where(now, paused, s)._replace(records=tuple(records))

    def _renewed_slack(self, s: _State, attempt: Attempt) -> Slack:
        if not self.method.adaptive or attempt.error is None:
            return s.slack
        y = jnp.concatenate([s.y, s.totals])
        shortest = s.dt < min(1e4 * jnp.finfo(s.dt.dtype).eps, 1e-5) * jnp.abs(s.t)
        slack = s.slack.renewed(
            y, attempt.error[: len(y)], self.limits.rtol, short=self._stalls(s), shortest=shortest
        )
        if self.system.signed:
            began_at_zero = jnp.concatenate([self.y_start, 0 * s.totals]) == 0
            floor = self._slack_at_start().lasting
            slack = slack.for_signed(y, began_at_zero, self.limits.rtol, floor)
        return lax.stop_gradient(slack)

    def _diagnose(self, s: _State, attempt: Attempt, finished: Array, underflowed: Array) -> Array:
        stalled = ~(s.dt > 4 * jnp.finfo(s.dt.dtype).eps * (jnp.abs(s.t) + 1e-15)) & ~finished
        amounts = s.y[: len(s.y) - self.system.tangents]
        went_negative = jnp.min(amounts) < -1e-6 * jnp.max(jnp.abs(amounts))
        checks = [
            (
                ~jnp.isfinite(s.y).all() | (stalled & ~all_finite(attempt.y)),
                Status.NOT_FINITE,
            ),
            (underflowed, Status.UNDERFLOW),
            (finished & went_negative & (not self.system.signed), Status.NEGATIVE),
            (finished, Status.OK),
            (self._is_stiff(s, attempt), STIFF),
            (stalled, Status.STEP_TOO_SMALL),
            (s.steps >= self.limits.max_steps, Status.STEP_LIMIT),
        ]
        status = jnp.zeros((), int)
        for holds, code in reversed(checks):
            status = jnp.where(holds, int(code), status)
        return status

    def _is_stiff(self, s: _State, attempt: Attempt) -> Array:
        """At the stability limit, the error lies along the fastest mode and so reveals its rate."""
        if not self.method.reports_stiffness or attempt.error is None:
            return jnp.array(False)
        size, y = len(s.y), self._padded(s.y)
        slope = self.system(s.t, y, s.pieces)
        scale = self.limits.rtol * jnp.abs(s.y) + s.slack.total()[:size]
        change, sizes = attempt.error, []
        for _ in range(2):  # power iteration; once is fooled by a state that is crossing zero
            sizes.append(jnp.max(jnp.abs(change[:size]) / scale))
            change = (s.dt / 2) * (self.system(s.t, y + change, s.pieces) - slope)
        # That is, the step times the rate is above 2. Tsit5 is stable up to 3.5.
        grows = (sizes[1] > sizes[0]) & (jnp.max(jnp.abs(change[:size]) / scale) > sizes[1])
        slow = (s.dt < _STIFF_BELOW) & (self.end - s.t > _STIFF_STEPS_LEFT * s.dt)
        return (s.steps >= s.next_pause) & slow & grows
