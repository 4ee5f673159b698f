"""What the stepping loop is given: equations, and the accuracy wanted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._linalg.operators import Transport
from .._model.dims import Packing, join
from .._model.equations import Schedule
from .._model.event_schedule import BoundEvent
from .._types import Arrays, Pieces, Scalars, Shape, Tree
from .events import EventRules

# Days. Triggers that keep firing at shorter intervals are taken to do so without end.
_NO_TIME_BETWEEN = {"float64": 1e-5, "float32": 1e-2}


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
    It takes and gives arrays of `shapes`, while the counts here are of their entries.
    """

    field: Callable[[Array, Arrays, Tree], Arrays]
    schedule: Schedule = Schedule()
    signed: bool = False
    tangents: int = 0  # states at the end that are directions, and may be negative in any case
    tangent_of: Sequence[int] = ()  # the state of each, if they are one direction of this system
    integrals: int = 0
    checked_integrals: int = 0
    never_negative: bool = False  # check that at each step, and not only at the end
    # However quiet the state. The loop finds any shorter limit that `field`'s use of `t` calls for.
    longest_step: float = math.inf
    # Further sizes, beside their own, against which the errors of the states are judged.
    extra_scale: Callable[[Array], Array] | None = None
    # The new states and what the integrals gain; in float32, then the states' changes as well.
    nonstandard_step: Callable[[Array, Array, Arrays, Tree], Arrays] | None = None
    shapes: tuple[Shape, ...] | None = None  # of the states, then the integrals; or all scalars
    # As `extra_scale`, for the checked integrals.
    integral_scale: Callable[[Array, Array, Pieces], Array] | None = None
    # Their jumps take and give the states as `field` takes them.
    events: tuple[BoundEvent, ...] = ()
    # What jumps add to the integrals, if they can, from the states that `EventRules.fire` gives.
    gained: Callable[[Array, Sequence[Arrays]], Array | None] = lambda t, states: None
    starts_after_events: bool = False  # the first state has had those that fall on its own day
    # It is a model's own run, and not an analysis of one. Its path must not depend on what comes
    # later, such as stiffness, and each comparison of its state is the model's own switch.
    is_scenario: bool = False
    # An analysis that asks the same of its comparisons, since a jump's term is part of its result.
    jumps_on_state: bool = False
    is_reversed: bool = False  # a pass backwards will follow, which needs the roots of its switches
    # For arrays, the flows among the flat states. It speeds up the stiff solver.
    transport: Callable[[Array, Array, Tree], Transport | None] | None = None

    @property
    def has_arrays(self) -> bool:
        return any(self.shapes or ())

    def event_rules(self, y: Array) -> EventRules:
        amounts = len(self.split(y[: len(y) - self.tangents])) if self.never_negative else 0
        return EventRules(self.events, amounts, _NO_TIME_BETWEEN[y.dtype.name])

    def with_triggers(self, t: Array, y: Arrays, pieces: Pieces) -> Arrays:
        """What `field` gives, followed by the value of each trigger."""
        triggers = (event.trigger(t, y, pieces) for event in self.events if event.trigger)
        return [*self.field(t, y, pieces), *triggers]

    def split(self, y: Array) -> list[Array]:
        """A vector of the states, with or without the integrals, as `field` has them."""
        return Packing(self.shapes or ()).split(y)

    def padded(self, y: Array) -> Array:
        """Integrals restart from zero on each step, lest a large total hide a trough."""
        return jnp.concatenate([y, jnp.zeros(self.integrals, y.dtype)])

    def of_scalars(self, t: Array, y: Scalars, pieces: Pieces) -> Scalars:
        return self.field(t, y[: len(y) - self.integrals], pieces)

    @cached_property
    def _of_vector(self) -> Callable[..., Array]:
        def of_vector(t: Array, y: Array, pieces: Pieces) -> Array:
            if self.has_arrays:
                return join(self.field(t, self.split(y[: len(y) - self.integrals]), pieces))
            return jnp.stack(self.of_scalars(t, jnp.unstack(y), pieces))

        return jax.jit(of_vector)  # only so that the stages of a step share one trace

    def __call__(self, t: ArrayLike, y: Array, pieces: Tree) -> Array:
        """The vector field as diffrax calls it, on the states followed by the integrals."""
        return self._of_vector(t, y, pieces)
