"""Event location: cut a step at the first root of any switching function, on its dense output.

A step is taken with the switches held. It counts only if three samples of each height, with their
slopes, resolve that height, so that no pair of roots can lie between them. It is then cut just past
the first root. So within an accepted step no switch changes, and no trigger rises.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._linalg.lanes import if_any, where
from ..._linalg.operators import Transport, uneven
from ..._linalg.root_finding import Bracket, illinois
from ..._model.dims import Packing, join
from ..._tracing import derivative_only, is_differentiated
from ..._types import Arrays, Number, Pieces, Scalar, State, Tree
from ..events import EventRules
from ..state import EventState
from ..step import Step, TimeWindow, held_time, precision
from ..system import System
from .switches import Root, SwitchingFunctions, SwitchKind

JUMP, CORNER, TIME, TURN, TRIGGER = SwitchKind

_ROUNDINGS = 4  # of a height's terms, by which it must pass zero
_GRAZING = 1e-2  # of the tolerance of those terms; a smaller excursion is within the solver's error
_ROUGH = 0.1  # of a height's range and distance from zero: how far it may be from a cubic
_ACROSS_A_TURN = 8.0  # how far the argument of a sigmoid may move in a step that passes its middle
_BRIEFEST = 1e-9  # of the run; a step is not halved below this
_AT_ITS_ROOT = 1e-8  # of the run; a height that is further off has jumped there
_FURTHEST_MOVE = 100  # runs; a root that a natural change would move further is a grazing one
# A switch chatters if it flips this often in a row, with no time between or with a swing of no more
# than so many tolerances.
_FLIPS_OF_CHATTER, _SLIDING = 4, 100
MOST_TOGETHER = 128  # roots at one moment, that reverse mode can part
_LEFT_FREE = 3  # the count of chatter at which the switches are left to error control


class Switching(NamedTuple):
    """What is carried from step to step."""

    held: Array
    is_locked: Array  # or else the switches follow the state, since a held branch was undefined
    last: Scalar  # the switch at which a step was last cut
    in_a_row: Scalar
    chatter: Scalar  # above zero if a switch lately has; it counts down at each regular pause


class Mode(NamedTuple):
    """What decides which smooth equations hold through a step."""

    pieces: Pieces
    window: TimeWindow
    switching: Switching | None

    def time(self, t: Scalar) -> Scalar:
        return held_time(t, self.window)


class Sampled(NamedTuple):
    value: Array
    slope: Array


class Search(NamedTuple):
    """What a step holds. The vectors run over the switching functions."""

    is_resolved: Array
    cuts: Array
    share: Scalar
    y1: Array
    ends: Array
    terms: Array  # the size of what makes up each height, or 0 if it is far from zero

    @property
    def noise(self) -> Array:
        return _ROUNDINGS * jnp.finfo(self.terms.dtype).eps * self.terms


class Crossing(NamedTuple):
    """The roots at the end of a step, which may have been cut there."""

    uncut: Scalar  # where the step ended at first
    before: Scalar  # the fraction of that step which is just short of them
    beyond: Scalar  # a time just past them
    pending: Array
    terms: Array


class Located(NamedTuple):
    step: Step
    is_resolved: Array
    switching: Switching
    events: EventState
    is_undefined: Array  # a trigger is NaN
    switched: Array  # so the step ends short of any stop, and a pause is due
    undecided: Array  # the heights that end within rounding of zero


class Locator:
    """`system` is the one given, but takes a `Mode` in place of its pieces."""

    def __init__(
        self, system: System, rules: EventRules, span: tuple[Scalar, Scalar], y: State, rtol: Number
    ) -> None:
        self._own, self._rules, self._rtol, self._size = system, rules, rtol, len(y)
        self._length = lax.stop_gradient(span[1] - span[0])
        self._functions = SwitchingFunctions(system, span[0], y, system.schedule.pieces_at(span[0]))
        self._locks = self._functions.are(JUMP, CORNER)
        self._triggers = Packing(tuple(rules.events[i].shape for i in rules.triggered))

    @cached_property
    def system(self) -> System:
        own = self._own

        def field(t: Scalar, y: Arrays, mode: Mode) -> Arrays:
            if mode.switching is None or not self._locks.any():
                return own.field(mode.time(t), y, mode.pieces)
            forced = self._locks & mode.switching.is_locked
            return self._functions.field(mode.time(t), y, mode.pieces, mode.switching.held, forced)

        def nonstandard_step(t: Scalar, h: Scalar, y: Arrays, mode: Mode) -> Arrays:
            assert own.nonstandard_step is not None
            return own.nonstandard_step(mode.time(t), h, y, mode.pieces)

        def transport(t: Scalar, y: Array, mode: Mode) -> Transport | None:
            return own.transport(mode.time(t), y, mode.pieces) if own.transport else None

        return replace(own, field=field, nonstandard_step=nonstandard_step, transport=transport)

    def start(self, t: Scalar, y: State, pieces: Pieces) -> Switching | None:
        if not len(self._functions):
            return None
        zero, none = jnp.zeros((), int), np.zeros_like(self._locks)
        held = self._functions.answers(t, self._own.split(y), pieces, none.astype(y.dtype), none)
        return Switching(held, jnp.array(True), zero - 1, zero, zero)

    def refreshed(
        self, mode: Mode, t: Scalar, y: State, kept: Array, *, is_regular: Array
    ) -> Switching:
        """At a pause, with the true answers but for those that are `kept`."""
        s = mode.switching
        assert s is not None
        held = self._functions.answers(mode.time(t), self._own.split(y), mode.pieces, s.held, kept)
        chatter = jnp.maximum(s.chatter - is_regular, 0)
        return s._replace(held=held, is_locked=chatter < _LEFT_FREE, chatter=chatter)

    def rearmed(self, events: EventState, mode: Mode, t: Scalar, y: State) -> EventState:
        """A jump usually takes its trigger down again."""
        for i in self._rules.triggered:
            trigger = self._rules.events[i].trigger
            assert trigger is not None
            is_low = events.armed[i] | (trigger(mode.time(t), self._own.split(y), mode.pieces) <= 0)
            events = self._rules.noted(events, i, t, rose=jnp.array(False), is_low=is_low)
        return events

    def locate(self, step: Step, mode: Mode, events: EventState, beyond: Scalar) -> Located:
        """`beyond` is the time at which the next step would take up the equations."""
        s, are, no = mode.switching, self._functions.are, jnp.array(False)
        assert s is not None
        length, tolerance = step.t1 - step.t0, precision(step.t0, step.t1)
        follows = s.chatter < _LEFT_FREE
        armed = self._of_triggers([events.armed[i] for i in self._rules.triggered], True)
        watched = self._of_triggers(
            [self._rules.may_rise(events, i) for i in self._rules.triggered], self._locks & follows
        )
        watched, turns = watched & step.accepted, step.accepted & are(TURN)

        def heights(t: Scalar, y: Array) -> Array:
            found = self._at(self._functions.heights, mode.time(t), y, mode, self._locks & follows)
            return jnp.where(armed, found, -found) if self._rules.triggered else found

        zeros = jnp.zeros_like(s.held)
        search = Search(~no, no, jnp.ones_like(length), step.y1, zeros, zeros)
        first = Sampled(zeros, zeros)
        if are(JUMP, CORNER, TURN, TRIGGER).any():
            search, first = self._search(step, heights, watched, turns, s.is_locked, search)
        accepted = step.accepted & search.is_resolved
        cuts, flipped = accepted & search.cuts, accepted & watched & (search.ends > search.noise)
        whole, step = step, replace(step, accepted=accepted)
        if are(JUMP, CORNER, TRIGGER).any():
            t1 = step.t0 + search.share * length
            t1 = jnp.where((search.share < 1) & (t1 < step.t1), t1, step.t1)
            step = step.cut(search.share, t1, search.y1)
        switched, pending = cuts, flipped & armed & are(JUMP, TRIGGER)

        differentiated = is_differentiated(step.y1, step.t1, self._functions.consts)
        differentiated |= self._own.is_reversed
        beyond = lax.stop_gradient(jnp.where(step.t1 < whole.t1, mode.time(step.t1), beyond))
        if are(TIME).any():
            passed = self._at(self._functions.heights, beyond, step.y1, mode, ~are()) > 0
            passed &= are(TIME) & accepted & differentiated
            switched, pending = switched | passed.any(), pending | passed
        if are(JUMP, TIME, TRIGGER).any():
            before = search.share - jnp.where(cuts, 3 * jnp.minimum(tolerance, 1e-2), 0)
            # A root that the state merely leaves, or grazes, is no moment that a nudge would move.
            terms = jnp.where(are(JUMP), jnp.where(first.value == 0, jnp.inf, search.terms), 0)
            pending &= differentiated | bool(self._own.tangent_of)
            crossing = Crossing(whole.t1, before, beyond, pending, terms)
            step, lags = self.with_jump_terms(replace(step, crossing=crossing), mode)
        if are(JUMP).any():
            step = replace(step, blur=jnp.where(cuts, 3 * tolerance * length, 0))

        if self._rules.triggered:
            each = map(self.by_event, (step.t1 + lags, flipped & armed, flipped | armed))
            for i, t, rose, is_low in zip(self._rules.triggered, *each, strict=True):
                events = self._rules.noted(events, i, t, rose=rose, is_low=is_low)
        is_undefined = jnp.any(are(TRIGGER) & watched & jnp.isnan(search.ends)) & (length > 0)
        if self._locks.any():
            swing = jnp.abs(first.value) + jnp.abs(first.slope) * search.share
            is_slight = swing < _SLIDING * self._rtol * search.terms
            s = self._after(s, step, flipped & self._locks, is_slight & are(JUMP))
        undecided = watched & accepted & self._locks & (jnp.abs(search.ends) < search.noise)
        return Located(step, search.is_resolved, s, events, is_undefined, switched, undecided)

    def _of_triggers(self, flags: list[Array], others: ArrayLike) -> Array:
        every = jnp.broadcast_to(others, self._locks.shape)
        own = list(map(jnp.broadcast_to, flags, self._triggers.shapes))
        return jnp.concatenate([every[: -self._triggers.size], join(own)]) if own else every

    def by_event(self, values: Array) -> list[Array]:
        """Those of the triggers, out of a vector over all the switching functions."""
        return self._triggers.split(values[-self._triggers.size :])

    def _at(
        self, function: Callable[..., Tree], t: Scalar, y: Array, mode: Mode, forced: ArrayLike
    ) -> Tree:
        assert mode.switching is not None
        states = self._own.split(y[: self._size])
        return function(t, states, mode.pieces, mode.switching.held, forced)

    def _after(self, s: Switching, step: Step, flipped: Array, is_slight: Array) -> Switching:
        cuts, which = flipped.any(), jnp.argmax(flipped)
        is_soon = step.t1 - step.t0 < self._rules.no_time
        slides = is_soon | jnp.any(is_slight & (jnp.arange(len(flipped)) == s.last))
        in_a_row = jnp.where(slides, s.in_a_row + (cuts & (which == s.last)), 0)
        in_a_row = jnp.where(step.accepted, in_a_row, s.in_a_row)
        chatters = in_a_row >= _FLIPS_OF_CHATTER
        is_defined = True if step.error is None else jnp.isfinite(step.error).all()
        return Switching(
            s.held,
            s.is_locked & is_defined,
            jnp.where(cuts, which, s.last),
            jnp.where(chatters, 0, in_a_row),
            jnp.where(chatters, jnp.where(is_soon, _LEFT_FREE, _LEFT_FREE - 1), s.chatter),
        )

    def _search(
        self,
        step: Step,
        heights: Callable[[Scalar, Array], Array],
        watched: Array,
        turns: Array,
        is_locked: Array,
        nothing: Search,
    ) -> tuple[Search, Sampled]:
        """Also the heights at the start."""
        length, tolerance = step.t1 - step.t0, precision(step.t0, step.t1)

        @jax.jit
        def along(fraction: Scalar) -> Array:
            return heights(step.t0 + fraction * length, step.at(fraction))

        def node(fraction: float) -> Sampled:
            at = jnp.full_like(length, fraction)
            return Sampled(*lax.stop_gradient(jax.jvp(along, (at,), (jnp.ones_like(at),))))

        parts = step.dense.parts
        first, *_, last = ends = [node(k / parts) for k in range(parts + 1)]
        is_near = jnp.zeros_like(watched)
        for a, b in pairwise(ends):
            reach = 2 * (jnp.abs(a.slope) + jnp.abs(b.slope))
            is_near |= watched & (jnp.maximum(a.value, b.value) + reach * (1 / parts) >= 0)
            is_near |= turns & (reach > _ACROSS_A_TURN)

        def closely(nothing: Search) -> Search:
            nodes = first, node(0.5), last
            t, y = lax.stop_gradient((step.t0, step.at(jnp.zeros_like(length))))
            weights = (1 + uneven(len(y)) / 2).astype(y.dtype)
            terms = jnp.abs(lax.stop_gradient(jax.jvp(heights, (t, y), (t / 3, y * weights))[1]))
            found = nothing._replace(terms=jnp.where(is_near & jnp.isfinite(terms), terms, 0))
            slight = 4 * found.noise + _GRAZING * self._rtol * found.terms
            is_unsure = is_near & jnp.where(turns, _leaps(*nodes), _may_hide_roots(*nodes, slight))
            over = [jnp.where(watched & is_near, x.value - found.noise, -1) for x in nodes]
            # Unless the switches are held, the stages past a root tell nothing of the part before.
            is_unsure |= ~is_locked & (over[0] <= 0) & (over[1] > 0)
            briefest = _BRIEFEST * self._length + 200 * jnp.finfo(t.dtype).eps * jnp.abs(step.t1)
            is_resolved = ~(is_unsure.any() & (length > briefest))
            found = found._replace(is_resolved=is_resolved)
            if not self._functions.are(JUMP, CORNER, TRIGGER).any():
                return found
            cuts = is_resolved & jnp.any(reduce(jnp.logical_or, (x > 0 for x in over)))

            def cut(found: Search) -> Search:
                share = _first_root(lambda x: along(x) - found.noise, over, cuts, tolerance)
                y1 = jnp.where(share < 1, step.at(share), step.y1)
                there = found._replace(share=share, y1=y1, ends=lax.stop_gradient(along(share)))
                return where(cuts, there, found)

            return if_any(cuts, cut, found._replace(cuts=cuts))

        return if_any(is_near.any(), closely, nothing._replace(ends=last.value)), first

    def with_jump_terms(
        self, step: Step, mode: Mode, nudged: "Locator | None" = None
    ) -> tuple[Step, Array]:
        """`step`, ending at its last root for any nudge, and each root's lag behind that.

        For reverse mode, the roots are those of a `nudged` system.
        """
        assert mode.switching is not None
        uncut, before, beyond, pending, terms = step.crossing
        whole = replace(step, t1=uncut, dense=replace(step.dense, share=None))
        length, held, own = whole.t1 - whole.t0, mode.switching.held, self._own
        t = beyond + derivative_only(step.t1)
        most = min(self._functions.are(JUMP, TIME, TRIGGER).sum(), MOST_TOGETHER)

        def shifted(nothing: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
            earlier, every = mode.time(whole.t0 + before * length), ~self._functions.are()
            slope = join(self._at(self._functions.field, earlier, whole.at(before), mode, every))
            slope = jnp.where(jnp.isfinite(slope), slope, 0)  # a branch may end on the first day
            blur = 100 * precision(whole.t0, whole.t1) * length + 2 * jnp.abs(t - step.t1)
            at = Root(t, step.y1[: self._size], mode.pieces, held, slope)
            roots = (nudged or self)._functions.delays(
                at, pending, _AT_ITS_ROOT * self._length + blur
            )
            is_sharp = terms < _FURTHEST_MOVE * self._length * jnp.abs(roots.rates)
            delays = [roots.delays, jnp.where(is_sharp, roots.delays, 0)]
            if own.tangent_of:
                first, of = self._size - own.tangents, np.array(own.tangent_of)
                tangent = jnp.zeros_like(at.y).at[of].set(at.y[first:])
                delays.append(self._functions.delays_along(at, roots, tangent))
            changes, after, lasts = self._functions.jump_terms(
                at, roots.passed, jnp.stack(delays), most if nudged else None
            )
            change = derivative_only(changes[0] + after * lasts[1])
            if own.tangent_of:
                change = change.at[first : self._size].add(changes[2][of])
            return where(
                roots.passed.any(), (derivative_only(lasts[1]), change, delays[1]), nothing
            )

        nothing = jnp.zeros_like(length), jnp.zeros_like(step.y1), jnp.zeros_like(held)
        delay, change, each = (
            shifted(nothing) if nudged else if_any(pending.any(), shifted, nothing)
        )
        left = lax.stop_gradient(step.t1 - step.t0)
        share = 1 + derivative_only(jnp.where(left > 0, delay / jnp.where(left > 0, left, 1), 0))
        return step.cut(share, step.t1 + delay, step.y1 + change), each - delay


def _may_hide_roots(a: Sampled, middle: Sampled, b: Sampled, slight: Array) -> Array:
    """Whether a height may pass zero and come back, between its samples."""

    def may_touch(a: Sampled, b: Sampled) -> Array:
        highest = jnp.maximum(a.value, b.value)
        summit = highest + jnp.maximum(a.slope, -b.slope) / 2
        return (highest <= slight) & (a.slope > 0) & (b.slope < 0) & (summit > slight)

    # Both are zero for a cubic: Simpson's rule on the slopes, and Hermite's at the middle.
    misfit = jnp.abs((a.slope + 4 * middle.slope + b.slope) / 6 - (b.value - a.value))
    misfit += jnp.abs((a.value + b.value) / 2 + (a.slope - b.slope) / 8 - middle.value)
    distance = reduce(jnp.minimum, (jnp.abs(x.value) for x in (a, middle, b)))
    size = jnp.abs(middle.value - a.value) + jnp.abs(b.value - middle.value) + distance
    # A high power of time looks alike however short the step.
    takes_off = jnp.abs(a.value) + jnp.abs(a.slope) <= 1e-3 * jnp.abs(b.value)
    takes_off &= (jnp.abs(middle.value) < jnp.abs(b.value) / 4) & (b.value * b.slope > 0)
    is_rough = (misfit > _ROUGH * size + slight) & ~takes_off
    return is_rough | may_touch(a, middle) | may_touch(middle, b)


def _leaps(*nodes: Sampled) -> Array:
    """Whether an argument passes zero, or turns back from it, too fast to be seen."""
    is_fast = reduce(jnp.maximum, (jnp.abs(x.slope) for x in nodes)) > _ACROSS_A_TURN
    meets = (
        (a.value * b.value <= 0) | ((a.value * a.slope < 0) & (b.value * b.slope > 0))
        for a, b in (nodes[:2], nodes[1:])
    )
    return is_fast & reduce(jnp.logical_or, meets)


def _first_root(
    heights: Callable[[Scalar], Array], samples: list[Array], wanted: Array, tolerance: Scalar
) -> Scalar:
    """A hair past it, so that rounding cannot undo it. `samples` are at 0, 1/2 and 1."""
    at_once, is_early = (jnp.any(x > 0) for x in samples[:2])
    low, high = where(is_early, samples[:2], samples[1:])

    def highest(values: Array) -> Scalar:
        """Of those that rise, each in units of its own rise."""
        scaled = values / jnp.where(high > low, high - low, 1)
        return jnp.max(jnp.where((high > 0) & ~jnp.isnan(scaled), scaled, -1))

    start = jnp.where(is_early, 0, jnp.full_like(tolerance, 0.5))
    bracket = Bracket(start, start + 0.5, highest(low), highest(high))
    root = illinois(
        lambda x: highest(lax.stop_gradient(heights(x))), bracket, wanted & ~at_once, tolerance
    )
    return jnp.where(at_once, 0, jnp.minimum(root + tolerance, 1))
