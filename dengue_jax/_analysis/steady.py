"""Find a steady state from a distant start.

It follows the solutions of f(y) + sigma (start - y) = 0 as sigma falls to zero. That is a slow
inflow of the starting state, so populations stay positive, conserved totals keep their values,
and the end is a state that nothing absent can invade: the endemic one if there is one, however
close to the threshold, and an extinct one only where a population cannot persist.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._solve.lanes import larger, where, while_any
from .._solve.sparse import Factorised, Matrix, jacobian
from .._types import Pieces, Scalars
from .structure import Laws, conserving

Tree = TypeVar("Tree")
_MOST_ITERATIONS = 400
_NEWTON_TRIES = 6
_SLOW = 1e-7  # per day; below this the start moves along too, which makes it Newton's method


class _Search(NamedTuple):
    y: Array
    on_path: Array
    anchor: Array
    largest: Array
    sigma: Array  # at `on_path`
    ratio: Array
    tries: Array
    iterations: Array
    settled: Array


@dataclass(frozen=True)
class SteadyProblem:
    """Zeros of the `mean` over time of `field(y, t, pieces)`.

    `gross(y)` is roughly what flows through each component a day, in and out.
    """

    field: Callable[[Scalars, Array, Pieces], Scalars]
    mean: Callable[[Callable[[Array, Pieces], Tree]], Tree]
    gross: Callable[[Scalars], Scalars]
    laws: Laws
    positive: bool

    def linearised(self, y: Scalars) -> tuple[list[Array], Matrix]:
        return self.mean(lambda t, pieces: jacobian(lambda y: self.field(y, t, pieces), y))

    def solve(self, start: Scalars) -> tuple[list[Array], Array]:
        """The state, with first derivatives, and whether it was found."""
        first = lax.stop_gradient(jnp.stack(list(start)))
        one, zero = jnp.ones(()), jnp.zeros((), int)
        search = _Search(
            first, first, first, jnp.abs(first), 10 * one, one / 10, zero, zero, zero > 0
        )
        search = lax.stop_gradient(while_any(_is_open, self._iterate, search))
        y = self._with_derivatives(list(search.y), start, jnp.minimum(search.sigma, 1e-11))
        # Zeroed last, since a rate such as I / N is undefined once N is exactly zero.
        gone = jnp.where(self._matters(search.y, search.largest), 0, search.y)
        return [x - rest for x, rest in zip(y, gone, strict=True)], search.settled

    def _matters(self, y: Array, largest: Array) -> Array:
        """A state that can change sign settles at rounding noise rather than at zero."""
        return jnp.abs(y) > (1e-24 if self.positive else 1e-14) * largest

    def _turnover(self, matrix: Matrix, y: Scalars) -> list[Array]:
        """The size of the terms that cancel in each derivative, which sets its rounding error.

        The Jacobian alone misses births that balance deaths, and the flows alone miss 1 - I.
        """
        sizes = list(lax.stop_gradient(self.gross(y)))
        for (i, j), entry in matrix.items():
            sizes[i] = sizes[i] + jnp.abs(entry * y[j])
        return sizes

    def _iterate(self, s: _Search) -> _Search:
        y, sigma = list(s.y), s.sigma * s.ratio
        slopes, matrix = lax.stop_gradient(self.linearised(y))
        turnover = self._turnover(matrix, y)
        slope = jnp.stack(conserving(slopes, turnover, self.laws))
        if self.positive:  # what was never there cannot invade, however well it would grow
            absent = (s.largest == 0) & (s.y == 0) & (s.sigma <= 1)
            matrix = {(i, j): jnp.where(absent[j], 0, x) for (i, j), x in matrix.items()}
        factors = Factorised(matrix, len(y), sigma)
        moved = s.y + jnp.stack(factors.solve(list(slope + sigma * (s.anchor - s.y))))
        new = larger(moved, 1e-5 * s.y) if self.positive else moved
        new = jnp.stack(conserving(list(new), list(jnp.abs(new)), self.laws, list(s.anchor)))

        size = larger(jnp.abs(s.y), jnp.abs(new))
        # Only accepted steps may make a component negligible, not a run of clamped tries.
        matters = self._matters(larger(size, jnp.abs(s.on_path)), s.largest)
        # The second term is for a component whose only flows are with ones that are vanishing.
        at_rest = jnp.abs(jnp.stack(slopes)) <= 2e-14 * jnp.stack(turnover) + 1e-30 * jnp.abs(s.y)
        settled = jnp.all(at_rest | ~matters) & jnp.isfinite(slope).all()
        # The determinant changes sign between this branch and its neighbours.
        sound = jnp.isfinite(moved).all() & factors.determinant_is_positive()
        allowed = 0.2 * size if self.positive else 0.2 * size + 1e-6 * s.largest
        close = jnp.all((jnp.abs(moved - s.y) <= allowed) | ~matters)
        accepted = sound & (close | (s.sigma < _SLOW))
        abandoned = ~accepted & (~sound | (s.tries >= _NEWTON_TRIES))

        bolder = larger(
            jnp.where(s.tries < 3, s.ratio**2, s.ratio), jnp.where(sigma < _SLOW, 0.1, 1e-2)
        )
        forward = s._replace(
            y=new,
            on_path=new,
            anchor=jnp.where(sigma < _SLOW, new, s.anchor),
            largest=larger(jnp.abs(new), s.largest),
            sigma=larger(sigma, 1e-14),  # any less is lost beside the rates
            ratio=bolder,
            tries=0 * s.tries,
        )
        # With no point of the path behind it, only a stronger pull to the anchor can help.
        at_anchor = jnp.all(s.on_path == s.anchor)
        back = s._replace(
            y=s.on_path,
            sigma=jnp.where(at_anchor, 30 * s.sigma, s.sigma),
            ratio=jnp.where(at_anchor, s.ratio, jnp.sqrt(s.ratio)),
            tries=0 * s.tries,
        )
        result = where(
            accepted, forward, where(abandoned, back, s._replace(y=new, tries=s.tries + 1))
        )
        result = where(settled, s._replace(settled=settled), result)
        return where(_is_open(s), result._replace(iterations=s.iterations + 1), s)

    def _with_derivatives(self, y: list[Array], start: Scalars, sigma: Array) -> list[Array]:
        """The implicit function theorem, as implicit Euler steps that change no value.

        Unlike a plain solve, they let a conserved total take its derivative from `start`.
        """
        matrix = lax.stop_gradient(self.linearised(y)[1])
        factors, turnover = Factorised(matrix, len(y), sigma), self._turnover(matrix, y)
        y = [x + derivative_only(first) for x, first in zip(y, start, strict=True)]
        for _ in range(3):
            slopes = map(derivative_only, self.mean(partial(self.field, y)))
            step = factors.solve(conserving(list(slopes), turnover, self.laws))
            y = [x + change for x, change in zip(y, step, strict=True)]
        return y


def derivative_only(x: Array) -> Array:
    return x - lax.stop_gradient(x)


def _is_open(search: _Search) -> Array:
    return ~search.settled & (search.iterations < _MOST_ITERATIONS)
