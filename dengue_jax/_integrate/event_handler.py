"""What the ODE loop does about events, whose rules are in `events.py`.

It lands on a timed event as on any stop, and a step is cut where a trigger rises through zero. The
jump is made in the pause that follows. All that falls on one instant is taken one at a time, with
steps of no length between: a forcing's jump, the events, and last the observers' stops and the end.
Those steps carry the derivatives by each time.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.lanes import where
from .._model.dims import join
from .._model.event_schedule import instant
from .._status import Status
from .._types import Pieces, Scalar, State
from .events import EventRules, any_of
from .state import EventState
from .step import Step
from .system import System


class Handling(NamedTuple):
    """What is carried from step to step."""

    events: EventState
    day: Scalar  # of the next timed event
    which: Scalar
    unseen: Array  # the observers have yet to see the state after a jump
    is_undefined: Array  # a trigger was NaN
    fired: tuple[Array, ...]  # the elements of each event that jumped in the last pause
    has_stepped: Array  # since the last jump
    first_step: Scalar  # the length that suited the state just after it

    def after_step(self, is_whole: Array, next_length: Scalar) -> "Handling":
        """One jump is usually like the last, so its first steps need not be rejected again."""
        first_step = jnp.where(is_whole & ~self.has_stepped, next_length, self.first_step)
        return self._replace(has_stepped=self.has_stepped | is_whole, first_step=first_step)


@dataclass(frozen=True)
class EventHandler:
    system: System
    rules: EventRules
    shows_jumps: bool  # whether any observer needs the state just after one

    def start(self, events: EventState) -> Handling:
        no, far = jnp.array(False), jnp.full_like(events.last_fired, jnp.inf)
        none = tuple(map(jnp.zeros_like, events.due))
        return Handling(events, *self.rules.next_timed(events), no, no, none, ~no, far)

    def _forcing_jump(self, t: Scalar, pieces: Pieces) -> tuple[Scalar, Pieces]:
        schedule = self.system.schedule
        return schedule.next_jump(t, pieces) if schedule.has_jumps else (t + jnp.inf, pieces)

    def next_stop(
        self, s: Handling, t: Scalar, stop: Scalar, pieces: Pieces
    ) -> tuple[Scalar, Pieces]:
        """When to land next, given the `stop` that others want, and the pieces after that."""
        jump, following = self._forcing_jump(t, pieces)
        has_event = s.day <= stop + instant(stop)
        first = jnp.where(has_event, _kept_within(s.day, t, stop), stop)
        forcing_leads = jnp.where(has_event, jump <= first + instant(first), jump < first)
        chosen = where(forcing_leads, (_kept_within(jump, t, first), following), (first, pieces))
        return where(s.unseen, (t, pieces), chosen)

    def is_triggered(self, s: Handling) -> Array:
        if not self.rules.triggered:
            return jnp.array(False)
        return self.rules.is_triggered(s.events) | s.is_undefined

    def is_due(self, s: Handling, t: Scalar) -> Array:
        return self.is_triggered(s) | (s.day <= t + instant(t))

    def comes_first(self, s: Handling, t: Scalar, stop: Scalar) -> Array:
        """Whether others who want to `stop` now must wait for the events of this instant."""
        return (self.is_due(s, t) | s.unseen) & (stop <= t + instant(t))

    def settled(self, s: Handling, step: Step) -> Step:
        """With what observers must know of its end."""
        before_it = step.t1 - 2 * instant(step.t1)
        return replace(step, settled=jnp.where(self.is_due(s, step.t1), before_it, step.t1))

    def fire(
        self, s: Handling, t: Scalar, y: State, pieces: Pieces, landed: Array
    ) -> tuple[Handling, State, Array | None, Array, Scalar]:
        """Make the jumps that are due.

        It also gives what they add to the integrals, whether there were any, and a status.
        """
        soon = t + instant(t)
        is_timed = landed & ~s.unseen & (s.day <= soon)
        is_timed &= self._forcing_jump(t, pieces)[0] > soon
        chosen = [
            due if event.start is None else is_timed & (s.which == i)
            for i, (event, due) in enumerate(zip(self.rules.events, s.events.due, strict=True))
        ]
        chosen = self.rules.flags(s.events, chosen)
        events, states, status = self.rules.fire(s.events, chosen, t, self.system.split(y), pieces)
        fired = any_of(chosen)
        pace = s.has_stepped & ~fired, s.first_step
        unseen = fired & self.shows_jumps
        s = Handling(
            events, *self.rules.next_timed(events), unseen, s.is_undefined, tuple(chosen), *pace
        )
        status = jnp.where(s.is_undefined, Status.NOT_FINITE.value, status)
        return s, join(states[-1]), self.system.gained(t, states), fired, status


def _kept_within(t: Scalar, low: Scalar, high: Scalar) -> Scalar:
    """`t` clipped, but with its own derivative."""
    value = lax.stop_gradient(t)
    return lax.stop_gradient(jnp.clip(t, low, high)) + jnp.where(value < jnp.inf, t - value, 0)
