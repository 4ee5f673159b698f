"""What the stepping loop is given: equations, and the accuracy wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._model.equations import Schedule
from .._types import Pieces, Scalars


class Limits(NamedTuple):
    """Arrays within a kernel, so that changing one compiles nothing."""

    rtol: float
    atol: float
    max_steps: int
    dt: float  # for fixed steps only
    max_step: float = math.inf


@dataclass(frozen=True)
class System:
    """An ODE for one point.

    `field(t, y, pieces)` gives the derivatives of the states, followed by the integrands of
    `integrals` running integrals. The first `checked_integrals` of them are under error control.
    """

    field: Callable[[Array, Scalars, Pieces], Scalars]
    schedule: Schedule = Schedule()
    signed: bool = False
    tangents: int = 0  # states at the end that are directions, and may be negative in any case
    integrals: int = 0
    checked_integrals: int = 0
    never_negative: bool = False  # check that at each step, and not only at the end
    # However quiet the state. The loop finds any shorter limit that `field`'s use of `t` calls for.
    longest_step: float = math.inf
    # Further sizes, beside their own, against which the errors of the states are judged.
    extra_scale: Callable[[Array], Array] | None = None
    # A vector that changes when the state passes a threshold of its own.
    sides: Callable[[Array, Scalars, Pieces], Array] | None = None
    nonstandard_step: Callable[[Array, Array, Scalars, Pieces], Scalars] | None = None

    def of_scalars(self, t: Array, y: Scalars, pieces: Pieces) -> Scalars:
        return self.field(t, y[: len(y) - self.integrals], pieces)

    @cached_property
    def _of_vector(self) -> Callable[..., Array]:
        # jit only so that the stages of a step share one trace.
        return jax.jit(lambda t, y, pieces: jnp.stack(self.of_scalars(t, jnp.unstack(y), pieces)))

    def __call__(self, t: ArrayLike, y: Array, pieces: Pieces) -> Array:
        """The vector field as diffrax calls it, on the states followed by the integrals."""
        return self._of_vector(t, y, pieces)
