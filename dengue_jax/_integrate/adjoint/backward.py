"""The gradient of one number that a run gives, by any number of inputs, in one pass backwards.

Each accepted step is undone in turn. Within it the adjoint follows `stepping`, and takes up what
the observers read, through their `Source`. Between two steps it passes back through any jump. The
moment at which two steps meet has a cotangent too: the change there in the Hamiltonian, the product
of the adjoint and the rates. It goes to whatever chose that moment, be it the start of a pulse, the
day of an event or the root of a switch (Corner, Sandu and Sandu 2020, "Adjoint sensitivity analysis
of hybrid multibody dynamical systems", Multibody System Dynamics 49:395).

Wherever the result might differ from forward mode's, the status asks for that instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.lanes import if_any, where, while_any
from ..._model.dims import join
from ..._status import Status
from ..._tracing import in_loops
from ..._types import Arrays, Number, Scalar, State, Tree
from ..discontinuities.location import MOST_TOGETHER, Locator, Mode
from ..error_control import smallest_kept
from ..event_handler import EventHandler
from ..events import any_of
from ..loop import Loop, Solution
from ..methods import Method
from ..step import Step
from ..system import System
from .pullback import Pullback, Sums
from .replay import replayed
from .stepping import Pace, Position, Stepper, for_many_reads

_APART = 1e-3  # a relative change between two steps that rounding does not explain


class Source:
    """The adjoint of an observer: what it adds, for the cotangent of its last record.

    Each method takes a carry of its own, and the `note` that it made of the step.
    """

    adds: bool = False  # at moments of its own

    def note(self, before: Tree, after: Tree, y: State) -> Tree:
        """From its records before and after a step to `y`, and any pause."""
        return ()

    def start(self, record: Tree, step: Step) -> Tree:
        """A carry. The arguments are only examples."""
        return ()

    def turned(self, carry: Tree, record: Tree, cotangent: Tree) -> Tree:
        return carry

    def factors(self, note: Tree) -> Array | None:
        """By which its pause multiplied the state."""
        return None

    def entered(self, carry: Tree, note: Tree, step: Step, now: Array, moves: Array) -> Tree:
        """Before the step is undone. `moves` is whether a nudge may move the stop at its end."""
        return carry

    def drift(self, carry: Tree, step: Step, side: int, slope: State) -> Number:
        """The rate of what it read at the step's start (`side` 0) or end (1), times its weight."""
        return 0.0

    def weights(self, carry: Tree, note: Tree) -> Array | float:
        """The cotangent of the step's integrals."""
        return 0.0

    def latest(self, carry: Tree, note: Tree, step: Step) -> Scalar:
        """The next moment of the step at which it adds to the adjoint, or minus infinity."""
        raise NotImplementedError

    def added(self, carry: Tree, step: Step, t: Scalar, now: Array) -> tuple[Tree, State]:
        raise NotImplementedError

    def finished(self, carry: Tree) -> tuple[Tree, Array | bool]:
        """Its own part of the gradient, if any, and whether that is in doubt."""
        return None, False


class _Ending(NamedTuple):
    """What chose the moment at which a step ended."""

    lands: Array
    fixed_stop: Scalar
    handling: Tree  # before the step
    rose: list[Array]  # the elements of each campaign that began then


class _Record(NamedTuple):
    """One pass of the loop. A step that was refused has no length."""

    t0: Scalar
    t1: Scalar
    accepted: Array
    coefficients: Tree
    share: Number | None
    blur: Scalar | None
    crossing: Tree
    mode: Mode
    fired: tuple[Array, ...]
    ending: _Ending | None  # if a nudge can move any such moment
    notes: list[Tree]


class _Carry(NamedTuple):
    adjoint: State
    clock: Scalar  # the cotangent of the moment that has been reached
    began: list[Array]  # and of the first day of each campaign
    later: State  # the state at the start of the step that was undone last
    size: Scalar
    scales: tuple[State, Array]  # of the errors, as a `Position` has them
    pace: Pace
    sums: dict[str, Sums]
    sources: list[Tree]


class Gradient(NamedTuple):
    solution: Solution
    by_start: State
    by_nudges: list[Tree]  # parts of a sum
    status: Scalar


@dataclass
class Backward:
    """`system_fn(nudges)` is the loop's system, nudged. The `sources` match its observers.

    `direction` is a natural change in the inputs, by which errors are judged.
    """

    loop: Loop
    method: Method  # for the adjoint
    system_fn: Callable[[Tree], System]
    nudges: Tree
    direction: Tree
    sources: Sequence[Source]

    def gradient(self, cotangents_fn: Callable[[Solution], tuple[State, Tree, Scalar]]) -> Gradient:
        """`cotangents_fn` gives those of the last state and the records, and the result's size."""
        loop, step = self.loop, jax.jit(partial(self._recorded, self._stops_move))
        record = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), step.eval_shape(self._first)[1]
        )
        self._pullbacks = self._pullbacks_for(record)
        self._changes = self._pullbacks["field"].changes_along(self.direction)
        pairs = zip(self.sources, self._first.records, strict=True)
        y, zero = jnp.zeros_like(loop.first.y), jnp.zeros(())
        blank = _Carry(
            adjoint=y,
            clock=zero,
            began=list(map(jnp.zeros_like, _began(loop.first.events))),
            later=y,
            size=zero,
            scales=(y, jnp.zeros(self._pullbacks["field"].packing.size)),
            pace=Pace.at_start(),
            sums={name: x.nothing for name, x in self._pullbacks.items()},
            sources=[x.start(own, self._step(record)) for x, own in pairs],
        )

        def turn(c: _Carry, last: Tree) -> _Carry:
            solution = loop.solution(last)
            adjoint, of_records, size = cotangents_fn(solution)
            each = zip(self.sources, c.sources, solution.records, of_records, strict=True)
            sources = [x.turned(*own) for x, *own in each]
            pace = c.pace._replace(status=solution.status).in_doubt(last.running)
            return c._replace(adjoint=adjoint, later=last.y, size=size, pace=pace, sources=sources)

        last, c = replayed(self._first, step, turn, self._undone, blank)
        parts = [x.gradient(c.sums[name]) for name, x in self._pullbacks.items() if x.is_nudged]
        pace = c.pace
        for source, carry in zip(self.sources, c.sources, strict=True):
            part, doubt = source.finished(carry)
            parts, pace = parts + [part] * (part is not None), pace.in_doubt(jnp.asarray(doubt))
        return Gradient(loop.solution(last), c.adjoint, parts, pace.status)

    @cached_property
    def _first(self) -> Tree:
        """With no weak types, so that each pass has the same."""
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.loop.start())

    def _locator(self, nudges: Tree) -> Locator:
        system, loop = self.system_fn(nudges), self.loop
        rules, span = system.event_rules(loop.first.y), (loop.first.t, loop.end)
        return Locator(system, rules, span, loop.first.y, loop.limits.rtol)

    @cached_property
    def _stop(self) -> Pullback:
        """Where a step lands, from the time at its start and the first days of the campaigns."""

        def stop(nudges: Tree, held: Tree, moving: Tree) -> Scalar:
            system, (pieces, fixed, handling), (t, began) = self.system_fn(nudges), held, moving
            if handling is None:
                jump = system.schedule.next_jump(t, pieces)[0]
                return jnp.where(jump < fixed, jump, fixed)
            rules, days = system.event_rules(self.loop.first.y), iter(began)
            campaigns = tuple(x and x._replace(began=next(days)) for x in handling.events.campaigns)
            day = rules.next_timed(handling.events._replace(campaigns=campaigns))[0]
            handler = EventHandler(system, rules, shows_jumps=False)
            return handler.next_stop(handling._replace(day=day), t, fixed, pieces)[0]

        s = self._first
        moving = s.t, _began(self.loop.first.events)
        return Pullback(stop, self.nudges, (s.pieces, s.t, s.handling), moving)

    @cached_property
    def _stops_move(self) -> bool:
        return self._stop.is_nudged or bool(_began(self.loop.first.events))

    def _pullbacks_for(self, r: _Record) -> dict[str, Pullback]:
        system, y = self.loop.system, self.loop.first.y

        def field(nudges: Tree, mode: Mode, moving: Tree) -> Arrays:
            return list(self._locator(nudges).system.field(moving[0], moving[1], mode))

        def jump(nudges: Tree, held: Tree, moving: Tree) -> tuple[State, Array]:
            (fired, pieces), (t, y), nudged = held, moving, self.system_fn(nudges)
            rules = nudged.event_rules(y)
            states = rules.fire(self.loop.first.events, fired, t, system.split(y), pieces)[1]
            gain = nudged.gained(t, states)
            return join(states[-1]), jnp.zeros(system.integrals) if gain is None else gain

        def roots(nudges: Tree, r: _Record, moving: Tree) -> Tree:
            locator, step = self.loop.locator, replace(self._step(r), t1=moving[0], y1=moving[1])
            step, lags = locator.with_jump_terms(step, r.mode, self._locator(nudges))
            rules = self.loop.handler.rules
            days = zip(rules.triggered, locator.by_event(step.t1 + lags), strict=False)
            return step.t1, step.y1, [x for i, x in days if rules.events[i].is_campaign]

        found = {"field": Pullback(field, self.nudges, r.mode, (r.t0, system.split(y)))}
        if r.fired:
            found["jump"] = Pullback(jump, self.nudges, (r.fired, r.mode.pieces), (r.t1, y))
        if r.crossing is not None:
            found["roots"] = Pullback(roots, self.nudges, r, (r.t1, system.padded(y)))
        return found if r.ending is None else found | {"stop": self._stop}

    def _recorded(self, stops_move: bool, before: Tree) -> tuple[Tree, _Record]:
        if before.handling is not None:
            none = tuple(map(jnp.zeros_like, before.handling.fired))
            before = before._replace(handling=before.handling._replace(fired=none))
        after, step, mode = self.loop.shown_step(before)
        self._dense, ending = step.dense, None
        if step.crossing is not None or stops_move:
            old, new = (_began(x.handling and x.handling.events) for x in (before, after))
            ending = _Ending(
                step.accepted & (step.t1 >= before.stop),
                self.loop.fixed_stop(before.records, before.bound),
                before.handling,
                [(a == jnp.inf) & (b < jnp.inf) for a, b in zip(old, new, strict=True)],
            )
        y = jnp.where(step.accepted, step.y1[: len(before.y)], before.y)
        each = zip(self.sources, before.records, after.records, strict=True)
        return after, _Record(
            before.t,
            after.t,
            step.accepted,
            step.dense.of(slice(len(y))),
            step.dense.share,
            step.blur,
            step.crossing,
            mode,
            after.handling.fired if after.handling else (),
            ending,
            [x.note(old, new, y) for x, old, new in each],
        )

    def _step(self, r: _Record) -> Step:
        """Without its integrals."""
        dense = replace(self._dense, coefficients=r.coefficients, share=r.share)
        dense = for_many_reads(dense, self.loop.method)
        y1, more = dense.at(1.0), {"window": r.mode.window, "blur": r.blur, "crossing": r.crossing}
        return Step(r.t0, r.t1, y1, None, r.accepted, dense, **more)

    def _weights(self, sources: list[Tree], r: _Record) -> Array:
        each = (x.weights(*own) for x, *own in zip(self.sources, sources, r.notes, strict=True))
        return reduce(jnp.add, each, jnp.zeros(self.loop.system.integrals))

    def _undone(self, c: _Carry, r: _Record, now: Array) -> _Carry:
        step, now = self._step(r), now & (c.pace.status == Status.OK)
        c = self._before_the_pause(c, r, step, now)
        now &= r.accepted
        moves = r.ending.lands & self._stops_move if r.ending else jnp.array(False)
        if r.ending and r.ending.handling:  # the step that shows a jump has no stop of its own
            moves &= ~r.ending.handling.unseen
        each = zip(self.sources, c.sources, r.notes, strict=True)
        c = c._replace(sources=[x.entered(own, note, step, now, moves) for x, own, note in each])
        if r.ending is None:
            return self._through(c, r, step, now)
        c = self._through(self._before_the_end(c, r, step, now), r, step, now)
        drift, hamiltonian = self._rates(c, r, step, 0)
        return c._replace(clock=jnp.where(now, c.clock + drift - hamiltonian(c), c.clock))

    def _before_the_pause(self, c: _Carry, r: _Record, step: Step, now: Array) -> _Carry:
        each = (x.factors(note) for x, note in zip(self.sources, r.notes, strict=True))
        factors = reduce(jnp.multiply, (x for x in each if x is not None), jnp.ones_like(step.y1))
        fires = now & any_of(r.fired)

        def before_the_jump(c: _Carry) -> _Carry:
            held, moving = (r.fired, r.mode.pieces), (r.t1, factors * step.y1)
            pulled, after = self._pullbacks["jump"].pulled, (c.adjoint, self._weights(c.sources, r))
            _, (clock, adjoint), sums = pulled(c.sums["jump"], held, moving, after, fires)
            # Forward mode takes the elements one at a time, if a nudge would part them.
            events = zip(self.loop.system.events, r.fired, strict=True)
            together = any_of([x.sum() > 1 for event, x in events if event.start is not None])
            pace = c.pace.in_doubt(fires & together & self._stop.is_nudged)
            adjoint, clock = where(fires, (adjoint, c.clock + clock), (c.adjoint, c.clock))
            return c._replace(adjoint=adjoint, clock=clock, pace=pace, sums=c.sums | {"jump": sums})

        c = if_any(fires, before_the_jump, c) if r.fired else c
        c = c._replace(adjoint=jnp.where(now, factors * c.adjoint, c.adjoint))
        if r.mode.window is None and r.mode.switching is None:
            return c
        # A step across a pole has no dense output, and derivatives cannot pass a spell of chatter.
        y0, later = step.at(0.0), jnp.where(fires | (now & (factors != 1)), jnp.nan, c.later)
        near = _APART * (abs(y0) + abs(later)) + 10 * smallest_kept(y0.dtype)
        doubt = r.accepted & jnp.any(abs(step.y1 - later) > near)
        doubt |= r.mode.switching is not None and r.mode.switching.chatter > 0
        later = jnp.where(now & r.accepted, y0, later)
        return c._replace(later=later, pace=c.pace.in_doubt(now & doubt))

    def _rates(
        self, c: _Carry, r: _Record, step: Step, side: int
    ) -> tuple[Number, Callable[[_Carry], Scalar]]:
        """At an end of the step: that of what was read there, and the Hamiltonian of a carry."""
        system, t, y = self.loop.system, (r.t0, r.t1)[side], step.at(float(side))
        slope, weights = system(t, system.padded(y), r.mode), self._weights(c.sources, r)
        pairs = zip(self.sources, c.sources, strict=True)
        drift = sum((x.drift(own, step, side, slope[: len(y)]) for x, own in pairs), jnp.zeros(()))
        return drift, lambda c: jnp.sum(jnp.concatenate([c.adjoint, weights]) * slope)

    def _before_the_end(self, c: _Carry, r: _Record, step: Step, now: Array) -> _Carry:
        """The moment at which the step ends gives up its cotangent, or leaves it to the start."""
        assert r.ending is not None
        (lands, fixed, handling, rose), system = r.ending, self.loop.system
        drift, hamiltonian = self._rates(c, r, step, 1)
        c = c._replace(clock=jnp.where(now, c.clock + drift, c.clock))

        def before_the_roots(c: _Carry) -> _Carry:
            days = [jnp.where(x, day, 0) for x, day in zip(rose, c.began, strict=True)]
            after = c.clock, jnp.concatenate([c.adjoint, self._weights(c.sources, r)]), days
            pulled, moving = self._pullbacks["roots"].pulled, (r.t1, system.padded(step.y1))
            _, (clock, adjoint), sums = pulled(c.sums["roots"], r, moving, after, crosses)
            began = list(map(jnp.subtract, c.began, days))
            new = c._replace(adjoint=adjoint[: len(step.y1)], clock=clock, began=began)
            # Campaigns that begin at one root have their rounds together, but for a nudge.
            doubt = any_of([x.sum() > 1 for x in rose]) & (r.t1 > r.t0)
            pace = c.pace.in_doubt(crosses & (doubt | (r.crossing.pending.sum() > MOST_TOGETHER)))
            c = where(crosses, new, c)
            return c._replace(pace=pace, sums=c.sums | {"roots": sums})

        if r.crossing is not None:
            crosses = now & any_of([r.crossing.pending, *rose])
            c = if_any(crosses, before_the_roots, c)
        clock, lands = jnp.where(now, c.clock + hamiltonian(c), c.clock), now & lands
        held, moving = (
            (r.mode.pieces, fixed, handling),
            (r.t0, _began(handling and handling.events)),
        )
        _, (inherited, days), sums = self._stop.pulled(c.sums["stop"], held, moving, clock, lands)
        began = [old + jnp.where(lands, x, 0) for old, x in zip(c.began, days, strict=True)]
        clock = jnp.where(lands, inherited, clock)
        return c._replace(clock=clock, began=began, sums=c.sums | {"stop": sums})

    def _through(self, c: _Carry, r: _Record, step: Step, now: Array) -> _Carry:
        field, limits = self._pullbacks["field"], self.loop.limits
        known = field.holding(r.mode)
        changes = abs(join(self._changes(known) or [jnp.zeros(0)]))
        stepper = Stepper(
            self.loop.system, field, known, step, self.method, limits, c.size, changes
        )
        adding = [i for i, x in enumerate(self.sources) if x.adds]

        def latest(sources: list[Tree]) -> list[Scalar]:
            return [self.sources[i].latest(sources[i], r.notes[i], step) - r.t0 for i in adding]

        def is_open(carry: tuple[Position, list[Tree]]) -> Array:
            has_more = any_of([carry[0].time > 0, *(x >= 0 for x in latest(carry[1]))])
            return now & has_more & (carry[0].pace.status == Status.OK)

        def stretch(carry: tuple[Position, list[Tree]]) -> tuple[Position, list[Tree]]:
            """Take up what was read at this moment, and go back to the next such."""
            at, sources, is_on = carry[0], list(carry[1]), is_open(carry)
            for i, time in zip(adding, latest(sources), strict=True):
                sources[i], adjoint = _added(
                    self.sources[i], sources[i], at.adjoint, step, time, is_on & (time >= at.time)
                )
                at = at._replace(adjoint=adjoint)
            goal = reduce(jnp.maximum, latest(sources), jnp.zeros(()))
            return stepper.back_to(at, goal, self._weights(sources, r), is_on), sources

        start = (
            Position(r.t1 - r.t0, c.adjoint, jnp.zeros_like(changes), *c.scales, c.pace),
            c.sources,
        )
        end, sources = while_any(is_open, stretch, start) if adding else stretch(start)
        gathered = field.packing.split(end.gathered) if len(changes) else []
        sums = c.sums | {"field": field.added(c.sums["field"], known, gathered, now)}
        c = c._replace(adjoint=end.adjoint, scales=(end.largest, end.effects))
        return c._replace(pace=end.pace, sums=sums, sources=sources)


def _added(
    source: Source, carry: Tree, adjoint: State, step: Step, time: Scalar, now: Array
) -> tuple[Tree, State]:
    def add(pair: tuple[Tree, State]) -> tuple[Tree, State]:
        carry, more = source.added(pair[0], step, time, now)
        return carry, jnp.where(now, pair[1] + more, pair[1])

    return if_any(now, add, (carry, adjoint))


def _began(events: Tree) -> list[Array]:
    return [x.began for x in events.campaigns if x is not None] if events else []


def summed(parts: Sequence[Tree]) -> Tree:
    return in_loops(lambda: jax.tree.map(lambda *each: reduce(jnp.add, each), *parts))
