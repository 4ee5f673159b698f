"""The state of a model while nobody is infected, and the one that an infection invades."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._model.equations import Equations
from .._model.tracing import stated_disease_free
from .._solve.lanes import where
from .._types import Pieces, Scalar, Scalars, Tree, Values
from . import populations
from .averaging import average
from .compartments import gross_flows, placed, uninfected
from .immunity import before_infection
from .settling import Settling
from .steady import Steady, SteadyProblem
from .structure import restricted

_VAST = 1e12  # times its initial size: a population that still grows there has no limit
_BALANCED = 1e-13  # per day; a smaller growth is the rounding of births and deaths
_PULL = 1e-4  # per day, back to its size; as slow as a lifetime, so as to add no rounding
# Holding a population couples all its compartments, and past this many that is slow to compile.
_MOST_HELD = 24


def is_forced(equations: Equations) -> bool:
    if equations.edges is None:
        return equations.period is not None
    pairs = zip(equations.edges, equations.varies_in_time, strict=True)
    return any(x and populations.goes_on_without_infection(equations, edge) for edge, x in pairs)


def needs_a_run(equations: Equations) -> bool:
    """Whether the state is found by following the solution, which has no reverse derivatives."""
    stated = equations.model.disease_free is not None
    return not stated and bool(populations.with_several_fates(equations))


@dataclass(frozen=True)
class WithoutInfection:
    """The equations of the uninfected compartments. The others keep their values in `start`.

    Each of `groups` for which `held` is true keeps its size, while its make-up changes as it would.
    """

    equations: Equations
    p: Values
    start: Scalars
    groups: Sequence[Sequence[int]] = ()
    held: Sequence[Scalar] = ()

    def _slopes(self, t: Scalar, y: Scalars, pieces: Pieces) -> list[Scalar]:
        equations = self.equations
        amounts = equations.amounts(equations.rates(t, y, self.p, pieces), y)
        for i, edge in enumerate(equations.edges or ()):
            if not populations.goes_on_without_infection(equations, edge):
                amounts[i] = jnp.zeros(())
        return equations.balance(amounts)

    def field(self, t: Scalar, x: Scalars, pieces: Pieces) -> list[Scalar]:
        positions = uninfected(self.equations)
        y = placed(x, positions, self.start)
        slopes = self._slopes(t, y, pieces)
        for group, held in zip(self.groups, self.held, strict=True):
            size, first = (jnp.where(held, _total(x, group), 1) for x in (y, self.start))
            growth = jnp.where(held, _total(slopes, group) / size + _PULL * (size / first - 1), 0)
            for i in group:
                slopes[i] = slopes[i] - growth * y[i]
        return [slopes[i] for i in positions]

    def _mean(self, function: Callable[[Scalar, Pieces], Tree]) -> Tree:
        if is_forced(self.equations):
            return average(self.equations, self.p, function)
        return function(jnp.zeros(()), self.equations.schedule(self.p).pieces_at(jnp.zeros(())))

    def steady(self, wanted: Scalar) -> Steady:
        """With every compartment, from `start`."""
        equations, positions = self.equations, uninfected(self.equations)
        problem = SteadyProblem(
            self.field,
            self._mean,
            partial(gross_flows, equations, self.p, self.start, positions),
            restricted(equations.laws, positions),
            positive=equations.edges is not None,
        )
        solver: SteadyProblem | Settling = problem
        if needs_a_run(equations):
            watched = populations.positions_of(equations, populations.with_several_fates(equations))
            watched = [positions.index(i) for i in watched]
            solver = Settling.of(equations, self.p, problem, watched, forced=is_forced(equations))
        x, found, reached = solver.solve([self.start[i] for i in positions], wanted)
        return Steady(
            placed(x, positions, self.start), found, placed(reached, positions, self.start)
        )

    def must_be_held(self, group: Sequence[int], steady: Steady, is_host: bool) -> Scalar:
        """Whether nothing gives `group` a size, judging by a search in which it was not held."""
        first, like = _total(self.start, group), steady.reached
        vast = [like[i] * (_VAST * first / _total(like, group)) for i in group]
        y = placed(vast, group, self.start)
        growth = self._mean(lambda t, pieces: _total(self._slopes(t, y, pieces), group))
        growth, change = growth / (_VAST * first), _total(steady.y, group) / first
        # If births equal deaths the size stays, or rises until an inflow is lost in rounding. And
        # the least change in a rate moves it without end, which would spoil the derivatives.
        is_free = (jnp.abs(change - 1) < _VAST**-0.5) | (change > _VAST**0.5)
        if_found = (is_host & (change == 0)) | (is_free & (jnp.abs(growth) < _BALANCED))
        return (first > 0) & jnp.where(steady.found, if_found, growth > -_BALANCED)


def _total(y: Scalars, group: Sequence[int]) -> Scalar:
    return reduce(jnp.add, (y[i] for i in group))


def disease_free(equations: Equations, p: Values) -> tuple[list[Scalar], Scalar]:
    """The disease-free state of the model averaged over time, and whether it was found."""
    stated = stated_disease_free(equations.model, p)
    if stated is not None:
        return stated, jnp.array(True)
    start = before_infection(equations, p)
    if not uninfected(equations):
        return start, jnp.array(True)
    return WithoutInfection(equations, p, start).steady(jnp.array(True))[:2]


def invaded(equations: Equations, p: Values) -> tuple[WithoutInfection, Scalar]:
    """The equations started at the state whose R0 is meant, and whether that was found.

    It is the disease-free state, except that a population that would grow without limit, or hosts
    who would die out, keep their initial number.
    """
    start, names = before_infection(equations, p), populations.unregulated(equations)
    names = [group for group in names if len(group) <= _MOST_HELD]
    if names and equations.model.disease_free is None:
        result, found = _with_sizes_held(WithoutInfection(equations, p, start), names)
    else:
        healthy, found = disease_free(equations, p)
        result = WithoutInfection(equations, p, healthy)
    healthy = list(result.start)
    # Hosts with no births at all, which leave no make-up to settle on.
    mortal = [populations.positions_of(equations, group) for group in populations.hosts(equations)]
    if all(edge.source for edge in populations.infections(equations)):
        nobody = jnp.all(jnp.stack(healthy) == 0)
        healthy = where(nobody, start, healthy)
    for group in mortal if equations.model.disease_free is None else ():
        gone = _total(healthy, group) == 0
        healthy = placed([jnp.where(gone, start[i], healthy[i]) for i in group], group, healthy)
    return replace(result, start=healthy), found


class _Attempt(NamedTuple):
    y: list[Scalar]
    found: Scalar
    held: list[Scalar]


def _with_sizes_held(
    free: WithoutInfection, names: Sequence[populations.Names]
) -> tuple[WithoutInfection, Scalar]:
    """Solve once, and again with each population held that turned out to need it."""
    equations, start = free.equations, free.start
    groups = [populations.positions_of(equations, group) for group in names]
    are_hosts = [any(group <= x for x in populations.hosts(equations)) for group in names]

    def attempt(before: _Attempt, is_first: Array) -> tuple[_Attempt, None]:
        wanted = is_first | jnp.stack(before.held).any()
        steady = replace(free, groups=groups, held=before.held).steady(wanted)
        needs = [
            free.must_be_held(x, steady, host) for x, host in zip(groups, are_hosts, strict=True)
        ]
        after = _Attempt(steady.y, steady.found, where(is_first, needs, before.held))
        return where(wanted, after, before), None

    first = _Attempt(list(start), jnp.array(False), [jnp.array(False)] * len(groups))
    y, found, held = lax.scan(attempt, first, jnp.array([True, False]))[0]
    return replace(free, start=y, groups=groups, held=held), found
