"""The rules of events, which the ODE loop and the stochastic loop both keep.

Each loop finds in its own way when a trigger rises. What follows from that is here:

- A trigger starts armed, so one that is above zero on the first day fires then. Once it has risen
  it is due, and fires even if another jump undoes its condition first. It is armed again when it
  has been at or below zero.
- The trigger of a campaign makes no jump, but sets the days of its rounds. It is neither watched
  nor armed until the last of them.
- At one instant the triggers that are due go first, and then one round or else one timed event,
  each kind in the order declared. So whatever a timed event sets off comes before the next.
- Each element of an event by place keeps these rules for itself. Those that fall on one instant
  jump together.
- A jump may not take more than a compartment holds, and triggers may not fire without end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.lanes import where
from .._model.event_schedule import BoundEvent, instant
from .._model.forcing import is_within_count
from .._status import Status
from .._tracing import is_nudged
from .._types import Arrays, Pieces, Scalar
from .state import Campaign, EventState

Flags = Sequence[Array]  # an array for each event, with its shape
Entry = TypeVar("Entry")

_SPARE_FIRINGS = 2  # in a row, beyond one for each element, which a chain of triggers may need
# Of a compartment: what taking all of it may overdraw, when a trigger chose the moment.
_OVERDRAWN = {"float64": 1e-9, "float32": 3e-4}


def any_of(flags: Flags) -> Array:
    return reduce(jnp.logical_or, map(jnp.any, flags), jnp.array(False))


@dataclass(frozen=True)
class EventRules:
    events: Sequence[BoundEvent]
    amounts: int = 0  # how many of the state's arrays, from the first, may not be negative
    no_time: float = 0.0  # days; triggers that keep firing no further apart do so without end

    @property
    def triggered(self) -> list[int]:
        return [i for i, event in enumerate(self.events) if event.trigger is not None]

    def start(self, t: Scalar, *, after: bool = False) -> EventState:
        """On day `t`, or else just `after` all that falls on it."""
        events, zero = self.events, jnp.zeros_like(t)
        counts = tuple(event.first(t, after=after) for event in events)
        armed = tuple(jnp.full(x.shape, x.trigger is not None and not after) for x in events)
        due = tuple(jnp.zeros(x.shape, bool) for x in events)
        campaigns = tuple(
            Campaign(k + jnp.inf, k) if x.is_campaign else None
            for x, k in zip(events, counts, strict=True)
        )
        return EventState(counts, armed, due, zero - jnp.inf, zero, campaigns)

    def _days(self, state: EventState, i: int) -> Array:
        """Of the next timed jump of each element of event `i`."""
        if (campaign := state.campaigns[i]) is None:
            return self.events[i].time(state.counts[i])
        return campaign.began + self.events[i].time(campaign.rounds)

    def _is_under_way(self, state: EventState, i: int) -> Array:
        return self._days(state, i) < jnp.inf

    def may_rise(self, state: EventState, i: int) -> Array:
        """Whether the trigger of event `i` has firings left, and no rounds to come."""
        event = self.events[i]
        may = True if event.rises is None else is_within_count(state.counts[i], event.rises)
        return may & ~self._is_under_way(state, i) if event.is_campaign else jnp.asarray(may)

    def noted(
        self, state: EventState, i: int, t: Array, *, rose: Array, is_low: Array
    ) -> EventState:
        """After the trigger of event `i` has been looked at. What `rose` did so at `t`."""
        rose &= self.may_rise(state, i)
        due = state.due[i] | rose
        if (campaign := state.campaigns[i]) is not None:
            is_low &= ~self._is_under_way(state, i)
            campaign = Campaign(jnp.where(rose, t, campaign.began), campaign.rounds)
        return state._replace(
            armed=_with(state.armed, i, is_low & ~due),
            due=_with(state.due, i, due),
            campaigns=_with(state.campaigns, i, campaign),
        )

    def seen(self, state: EventState, t: Scalar, y: Arrays, pieces: Pieces) -> EventState:
        """After every trigger has been looked at in this one state."""
        for i, event in enumerate(self.events):
            if event.trigger is not None:
                is_high = event.trigger(t, y, pieces) > 0
                state = self.noted(state, i, t, rose=state.armed[i] & is_high, is_low=~is_high)
        return state

    def is_triggered(self, state: EventState) -> Array:
        return any_of([state.due[i] for i in self.triggered])

    def next_timed(self, state: EventState) -> tuple[Scalar, Scalar]:
        """The day of the next timed jump, and which event's it is."""
        day, which = jnp.full((), jnp.inf, float), jnp.full((), -1, int)
        timed = [i for i, event in enumerate(self.events) if event.start is not None]
        for i in sorted(timed, key=lambda i: not self.events[i].is_campaign):
            own = _earliest(self._days(state, i))
            sooner = own + instant(own) < day
            day, which = jnp.where(sooner, own, day), jnp.where(sooner, i, which)
        return day, which

    def flags(self, state: EventState, is_chosen: Flags) -> list[Array]:
        """For each event, the elements that jump if it `is_chosen` to."""

        def elements(i: int) -> Array:
            if not self.events[i].shape:
                return is_chosen[i]
            days = self._days(state, i)
            first = _earliest(days)
            # Those that a nudge would part go one at a time, each with its own derivative.
            return is_chosen[i] & (days <= first + instant(first)) & ~is_nudged(days - first)

        return list(map(elements, range(len(self.events))))

    def next_to_fire(self, state: EventState, t: Scalar) -> list[Array]:
        """At most one event has flags set. It is for a loop that makes one jump at a time."""
        day, which = self.next_timed(state)
        which = jnp.where(day <= t + instant(t), which, -1)
        for i in reversed(self.triggered):
            if not self.events[i].is_campaign:
                which = jnp.where(state.due[i], i, which)
        return self.flags(state, [which == i for i in range(len(self.events))])

    def fire(
        self, state: EventState, chosen: Flags, t: Scalar, y: Arrays, pieces: Pieces
    ) -> tuple[EventState, list[list[Array]], Scalar]:
        """Make the `chosen` jumps, each on the result of the last.

        It gives `y` followed by the state after each event's turn, and a status.
        """
        states, overdrawn = [y := list(y)], jnp.array(False)
        for event, fires in zip(self.events, chosen, strict=True):
            y, too_much = self._without_negatives(
                y, where(jnp.any(fires), list(event.jump(t, y, pieces, fires)), y)
            )
            states, overdrawn = [*states, y], overdrawn | too_much
        # A campaign is counted when its trigger rises, and not at each round.
        counted = [state.due[i] if x.is_campaign else chosen[i] for i, x in enumerate(self.events)]
        state = state._replace(
            counts=tuple(k + x for k, x in zip(state.counts, counted, strict=True)),
            campaigns=tuple(map(_after_round, self.events, state.campaigns, chosen)),
        )
        status = jnp.where(overdrawn, Status.NEGATIVE.value, Status.OK.value)
        if self.triggered:
            state = self._after_triggers(state, counted, lax.stop_gradient(t))
            most = _SPARE_FIRINGS + sum(math.prod(event.shape) for event in self.events)
            status = jnp.where(state.in_a_row > most, Status.ENDLESS_EVENT.value, status)
        is_undefined = any_of([~jnp.isfinite(x).all() for x in y])
        return state, states, jnp.where(is_undefined, Status.NOT_FINITE.value, status)

    def _after_triggers(self, state: EventState, chosen: Flags, t: Scalar) -> EventState:
        fired = any_of([chosen[i] for i in self.triggered])
        is_soon = t - state.last_fired <= self.no_time + 10 * instant(t)
        return state._replace(
            due=tuple(due & ~fires for due, fires in zip(state.due, chosen, strict=True)),
            last_fired=jnp.where(fired, t, state.last_fired),
            in_a_row=jnp.where(fired, jnp.where(is_soon, state.in_a_row + 1, 0), state.in_a_row),
        )

    def _without_negatives(self, old: list[Array], new: list[Array]) -> tuple[list[Array], Array]:
        """`new` without what rounding made negative, and whether there is more than that."""
        # A step may have left a compartment just below zero, and a jump may pass that on.
        passed_on = -2 * sum(jnp.minimum(x, 0).sum() for x in old[: self.amounts])
        new, too_much = list(new), []
        for i, (before, after) in enumerate(zip(old[: self.amounts], new, strict=False)):
            if after is not before:
                allowed = _OVERDRAWN[before.dtype.name] * jnp.abs(before) + passed_on
                fell = (after < 0) & (after < before)
                new[i] = after - lax.stop_gradient(jnp.where(fell, after, 0))
                too_much.append(jnp.any(fell & (after < -allowed)))
        return new, any_of(too_much)


def _with(entries: tuple[Entry, ...], i: int, entry: Entry) -> tuple[Entry, ...]:
    return *entries[:i], entry, *entries[i + 1 :]


def _earliest(days: Array) -> Scalar:
    """Unlike `min`, it has the derivative of one of those that tie."""
    if not days.ndim:
        return days
    days = days.ravel()
    return jnp.sum(jnp.where(jnp.arange(len(days)) == jnp.argmin(days), days, 0))


def _after_round(event: BoundEvent, campaign: Campaign | None, fired: Array) -> Campaign | None:
    if campaign is None:
        return None
    rounds = campaign.rounds + fired
    goes_on = event.time(rounds) < jnp.inf
    return Campaign(jnp.where(goes_on, campaign.began, jnp.inf), jnp.where(goes_on, rounds, 0))
