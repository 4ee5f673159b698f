"""The threshold under periodic forcing (Wang and Zhao 2008).

It is the divisor of new infections at which the linearised infected system neither grows nor
decays over a period, along the periodic disease-free orbit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.equations import Equations
from .._model.timetable import Happening, Jump, carried_over, events_at
from .._solve.lanes import larger, where, while_any
from .._solve.loop import Observer, Solution, integrate
from .._solve.methods import Method
from .._solve.model_system import longest_step
from .._solve.sparse import Factorised
from .._solve.system import Limits, System
from .._status import Status
from .._types import Pieces, Scalars, Tree, Values
from .compartments import Field, placed, uninfected
from .disease_free import WithoutInfection, invaded, is_forced
from .growth import Renormalised
from .immunity import before_infection
from .perron import spectral_radius
from .reproduction import infection_terms, r0_at
from .steady import derivative_only, status_of

_MOST_ITERATIONS = 80
_LOWEST_LOG = -30.0  # a threshold below exp(-30) is zero: nothing is transmitted
_FIRST_REACH = 0.02  # in the log of the threshold, which is seldom far from that of the mean rates
_SHIFT = 1e-5  # well below 1 minus the multiplier of a human lifetime
_DEEPEST_CUT = 1e-4  # what one Newton step may leave of a population, in place of a negative value
_EXTINCT = 1e-30  # of its start, for a population that is still falling
_SAME_SIZE = 1e-12  # relative; the rounding of an event that only moves heads about
_ORBIT_ERROR = 100  # the error of a whole period, in units of rtol


def r0_periodic(
    equations: Equations, p: Values, method: Method, limits: Limits, *, differentiable: bool
) -> tuple[Array, Array]:
    """The threshold and a status. With `differentiable`, it can be passed to `jax.jvp`."""
    drift, found = invaded(equations, p)
    healthy = list(drift.start)
    if (
        equations.events
    ):  # that state ignores them, and is only where the search for an orbit starts
        healthy = where(found, healthy, before_infection(equations, p))
        drift, found = _released_by_events(replace(drift, start=healthy)), jnp.array(True)
    status = status_of(found)
    if equations.period is None:
        return r0_at(equations, p, healthy), status
    guess = lax.stop_gradient(r0_at(equations, p, healthy))
    year = _Period(equations, p, healthy, drift, method, limits)
    nothing_spreads = guess == 0
    if year.moving:
        year, orbit_status = year.on_disease_free_orbit(differentiable)
        status, nothing_spreads = jnp.maximum(status, orbit_status), jnp.array(False)
    fixed = year.without_derivatives()
    log_r0, search_status = _falling_root(
        fixed, jnp.log(jnp.where(guess > 0, guess, 1)), nothing_spreads
    )
    nothing_spreads |= log_r0 < _LOWEST_LOG
    log_r0 = jnp.where(nothing_spreads, 0, log_r0)
    if differentiable:
        slope = jax.jvp(lambda x: fixed.log_growth(x)[0], (log_r0,), (jnp.ones(()),))[1]
        log_r0 -= derivative_only(year.log_growth(log_r0)[0]) / jnp.where(nothing_spreads, 1, slope)
    return jnp.where(nothing_spreads, 0, jnp.exp(log_r0)), jnp.maximum(status, search_status)


def _released_by_events(drift: WithoutInfection) -> WithoutInfection:
    """A population whose size an event changes cannot be held at its initial size."""
    equations, y, held, t = drift.equations, drift.start, list(drift.held), jnp.zeros(())
    for event in events_at(equations, drift.p):
        after = event.jump(t, y, equations.schedule(drift.p).pieces_at(t))
        for k, group in enumerate(drift.groups):
            old, new = (sum(x[i] for i in group) for x in (y, after))
            held[k] &= jnp.abs(new - old) <= _SAME_SIZE * old
    return replace(drift, held=held)


@dataclass(frozen=True)
class _Period:
    """Solves over one period, from the disease-free state `healthy`."""

    equations: Equations
    p: Values
    healthy: list[Array]
    drift: WithoutInfection
    method: Method
    limits: Limits

    @property
    def moving(self) -> list[int]:
        """The uninfected compartments, if they change through the period."""
        moves = is_forced(self.equations) or self.equations.events
        return uninfected(self.equations) if moves else []

    def without_derivatives(self) -> "_Period":
        return replace(self, p=lax.stop_gradient(self.p), healthy=lax.stop_gradient(self.healthy))

    def _events(self) -> tuple[Happening, ...]:
        """On the moving compartments, and linearised on any infected ones that follow them."""
        first, infected = len(self.moving), self.equations.infected

        def jump(own: Jump, t: Array, y: Scalars, pieces: Pieces) -> Scalars:
            healthy, zeros = (
                placed(y[:first], self.moving, self.healthy),
                [jnp.zeros(())] * len(infected),
            )
            after, linear = jax.jvp(
                lambda x: list(own(t, placed(x, infected, healthy), pieces)),
                (zeros,),
                (list(y[first:]) or zeros,),
            )
            return [*(after[i] for i in self.moving), *(linear[i] for i in infected)][: len(y)]

        return carried_over(events_at(self.equations, self.p), jump)

    def _solve(self, field: Field, y: Array, *observers: Observer) -> Solution:
        schedule, period = self.equations.schedule(self.p), self.equations.period or 0.0
        system = System(field, schedule, longest_step=longest_step(self.equations))
        system = replace(system, events=self._events(), starts_after_events=True)
        start = schedule.first_whole_period(period)
        return integrate(system, y, (start, start + period), self.method, self.limits, observers)

    def _drift(self, t: Array, x: Scalars, pieces: Pieces) -> list[Array]:
        return replace(self.drift, p=self.p, start=self.healthy).field(t, x, pieces)

    def _a_period_later(self, x: Array) -> tuple[Array, Array]:
        solution = self._solve(self._drift, x)
        return solution.y, solution.status

    def log_growth(self, log_divisor: Array) -> tuple[Array, Array]:
        """The log of the largest Floquet multiplier with new infections divided, and a status."""
        first, size, share = len(self.moving), len(self.equations.infected), jnp.exp(-log_divisor)

        def field(t: Array, y: Scalars, pieces: Pieces) -> Scalars:
            healthy = placed(y[:first], self.moving, self.healthy)
            terms = partial(infection_terms, self.equations, self.p, healthy, t, pieces)
            linear = jax.jvp(terms, ([jnp.zeros(())] * size,), (list(y[first:]),))[1]
            infected = [share * linear[i] + linear[size + i] for i in range(size)]
            return [*(self._drift(t, y[:first], pieces) if first else ()), *infected]

        def column(i: Array) -> tuple[Array, Array, Array]:
            y = jnp.stack(
                [*(self.healthy[k] for k in self.moving), *(1.0 * (i == k) for k in range(size))]
            )
            solution = self._solve(field, y, Renormalised(first))
            return solution.y[first:], solution.records[0], solution.status

        columns, logs, statuses = lax.map(column, jnp.arange(size))
        top = lax.stop_gradient(logs.max())
        return top + jnp.log(
            spectral_radius(columns * jnp.exp(logs - top)[:, None])
        ), statuses.max()

    def _newton_factors(self, x: Array) -> tuple[Array, Factorised, Array]:
        """The state a period later, the factors of I - monodromy, and a status."""

        def column(j: Array) -> tuple[Array, Array, Array]:
            size = jnp.sum(jnp.where(jnp.arange(len(x)) == j, jnp.where(x > 0, x, 1), 0))
            direction = size * (jnp.arange(len(x)) == j)
            end, slope, status = jax.jvp(self._a_period_later, (x,), (direction,), has_aux=True)
            return end, slope / size, status

        ends, slopes, statuses = lax.map(column, jnp.arange(len(x)))
        matrix = {(i, j): slopes[j, i] for i in range(len(x)) for j in range(len(x))}
        # The shift leaves a conserved total, whose multiplier is 1, where it is.
        return ends[0], Factorised(matrix, len(x), 1 + _SHIFT), statuses.max()

    def on_disease_free_orbit(self, differentiable: bool) -> tuple["_Period", Array]:
        """The same, started on the periodic disease-free orbit, which shooting finds."""
        initial = before_infection(self.equations, self.p)
        # What dies out on average may still persist through the seasons.
        start = jnp.stack(
            [jnp.where(self.healthy[i] > 0, self.healthy[i], initial[i]) for i in self.moving]
        )
        fixed, first = self.without_derivatives(), lax.stop_gradient(start)

        def improve(s: _Search) -> _Search:
            end, factors, status = fixed._newton_factors(s.x)
            newton = s.x + jnp.stack(factors.solve(list(end - s.x)))
            # Newton's method would also close in on an orbit that repels.
            trusted = factors.determinant_is_positive() & (s.iterations > 0)
            x = jnp.where(trusted, larger(newton, _DEEPEST_CUT * end), end)
            x = jnp.where((x < _EXTINCT * first) & (end < s.x), 0, x)
            done = jnp.all(jnp.abs(x - s.x) <= _ORBIT_ERROR * self.limits.rtol * x) & trusted
            return s.advanced(x, done | jnp.all(x == s.x), status)

        search = while_any(_Search.is_open, improve, _Search.at(first, jnp.array(False)))
        x = search.x
        if differentiable:
            factors = fixed._newton_factors(x)[1]

            def refine(_: Array, x: Array) -> Array:
                return x + jnp.stack(
                    factors.solve(list(derivative_only(self._a_period_later(x)[0] - x)))
                )

            x = lax.fori_loop(0, 3, refine, x + derivative_only(start))
        return replace(self, healthy=placed(list(x), self.moving, self.healthy)), search.outcome()


class _Search(NamedTuple):
    x: Tree
    done: Array
    status: Array
    iterations: Array

    @classmethod
    def at(cls, x: Tree, done: Array) -> "_Search":
        return cls(x, done, jnp.zeros((), int), jnp.zeros((), int))

    def is_open(self) -> Array:
        return ~self.done & (self.status == Status.OK) & (self.iterations < _MOST_ITERATIONS)

    def advanced(self, x: Tree, done: Array, status: Array) -> "_Search":
        return where(self.is_open(), _Search(x, done, status, self.iterations + 1), self)

    def outcome(self) -> Array:
        stuck = ~self.done & (self.status == Status.OK)
        return jnp.where(stuck, Status.NOT_CONVERGED.value, self.status)


def _falling_root(year: _Period, guess: Array, skip: Array) -> tuple[Array, Array]:
    """Where growth is zero, by secant steps that are kept inside what is known of the root."""

    def improve(s: _Search) -> _Search:
        x, before, growth_before, low, high, reach = s.x
        growth, status = year.log_growth(x)
        low, high = jnp.where(growth > 0, x, low), jnp.where(growth > 0, high, x)
        secant = x - growth * (x - before) / (growth - growth_before)
        bracketed = jnp.isfinite(high - low)
        # Where growth is flat a secant leaps far, to divisors that make the system very fast.
        usable = (secant >= low) & (secant <= high) & (bracketed | (jnp.abs(secant - x) < 1))
        fallback = jnp.where(bracketed, (low + high) / 2, x + jnp.where(growth > 0, reach, -reach))
        new = jnp.where(usable, secant, fallback)
        # The error after a secant step is about the product of the last two steps.
        small = jnp.abs(new - x) * jnp.where(usable, jnp.minimum(100 * jnp.abs(x - before), 1), 1)
        done = (small < year.limits.rtol) | (new < _LOWEST_LOG)
        return s.advanced((new, x, growth, low, high, jnp.minimum(10 * reach, 1)), done, status)

    unknown = jnp.full((), jnp.nan)
    first = (
        guess,
        guess,
        unknown,
        jnp.full((), -jnp.inf),
        jnp.full((), jnp.inf),
        jnp.full((), _FIRST_REACH),
    )
    search = while_any(_Search.is_open, improve, _Search.at(first, skip))
    return search.x[0], search.outcome()
