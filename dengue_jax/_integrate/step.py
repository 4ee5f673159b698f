"""A step with its dense output, and the observers that are shown each one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import Number, Scalar, State, Tree
from .state import RunState

TimeWindow = tuple[Scalar, Scalar] | None

# A root is found to this share of the step, or of a day if that is longer.
_PRECISION = {"float64": 1e-11, "float32": 1e-4}


def precision(t0: Scalar, t1: Scalar) -> Scalar:
    """As a fraction of the step. It is more than 1 for a step too short to look into."""
    length, kind = t1 - t0, jnp.finfo(t0.dtype)
    days = _PRECISION[t0.dtype.name] * jnp.maximum(length, 1) + 4 * kind.eps * jnp.abs(t1)
    return lax.stop_gradient(days / jnp.maximum(length, days / 2))


def held_time(t: Scalar, window: TimeWindow) -> Scalar:
    """`t`, kept within `window` so that it passes no switch, but with its own derivative."""
    if window is None:
        return t
    held = jnp.where(t < window[0], window[0], jnp.where(t > window[1], window[1], t))
    return lax.stop_gradient(held) + (t - lax.stop_gradient(t))


@dataclass(frozen=True)
class DenseOutput:
    """The solution within a step, as a function of the fraction of that step."""

    coefficients: Tree  # the last axis of each leaf runs over the states, then the integrals
    formula: Callable[[Tree, Number], Array]
    share: Number | None = None  # that is left of the step, if it has been cut
    parts: int = 1  # in each of which a state turns at most once

    def at(self, fraction: Number) -> Array:
        return self.read(self.coefficients, fraction)

    def read(self, coefficients: Tree, fraction: Number) -> Array:
        return self.formula(coefficients, fraction if self.share is None else self.share * fraction)

    def of(self, states: int | slice) -> Tree:
        """The coefficients of some states, for `read`."""
        return jax.tree.map(lambda x: x[..., states], self.coefficients)

    def cut(self, share: Number) -> "DenseOutput":
        return replace(self, share=share if self.share is None else self.share * share)


@dataclass(frozen=True)
class Step:
    """Its vectors hold the states, then this step's integrals."""

    t0: Scalar
    t1: Scalar
    y1: Array
    error: Array | None
    accepted: Array
    dense: DenseOutput
    error_share: float = 1.0  # of the tolerance, to which `error` is held
    settled: Scalar | None = None  # in place of `t1`, if an event may yet change the state there
    window: TimeWindow = None  # of time, outside which a switch may have changed
    blur: Scalar | None = None  # the time by which it may end past a switch on the state
    crossing: Tree = None  # the roots at its end, if there are any switches that have them

    def inside(self, fraction: Number) -> Number:
        """`fraction`, moved in by a hair from a switch on the state at the end."""
        if self.blur is None:
            return fraction
        length = self.t1 - self.t0
        kept = jnp.where((self.blur > 0) & (length > 0), jnp.maximum(1 - self.blur / length, 0), 1)
        return fraction * lax.stop_gradient(kept)

    def at(self, fraction: Number) -> Array:
        return self.dense.at(fraction)

    def cut(self, share: Scalar, t1: Scalar, y1: Array) -> "Step":
        """Its first `share`, which ends at `t1` in `y1`."""
        return replace(self, t1=t1, y1=y1, dense=self.dense.cut(share))


class Observer:
    """Keeps a record during the solve. It must change nothing unless `accepted` or `now`."""

    @property
    def sees_jumps(self) -> bool:
        """Whether it needs a step of no length after an event, to be shown the new state."""
        return True

    def start(self, t: Scalar, y: State) -> Tree:
        return ()

    def resume(self, state: RunState) -> Tree:
        """Its first record. One that keeps a part of the run's state needs more than `start`."""
        return self.start(state.t, state.y)

    def leave(self, record: Tree, state: RunState) -> RunState:
        """The run's last state, with any such part."""
        return state

    def next_stop(self, record: Tree) -> Number:
        """The next time at which the solver must land and pause."""
        return jnp.inf

    def step(self, record: Tree, step: Step) -> Tree:
        return record

    def jumped(self, record: Tree, gain: Array) -> Tree:
        """After events have added `gain`, which may be zero, to the integrals."""
        return record

    def pause(self, record: Tree, t: Scalar, y: State, now: Array) -> tuple[Tree, State]:
        """Called at every pause, not only at this observer's stops. It may rescale `y`."""
        return record, y
