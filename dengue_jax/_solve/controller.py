"""Choose the next step from the error of the last, with diffrax's PID controller."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array

_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, norm=lambda error: error)


def start() -> Any:
    return jnp.ones(()), jnp.ones(()), jnp.array(False)


def adapt(square_error: Array, h: Array, order: float, memory: Any) -> tuple[Any, Any, Any]:
    zero = jnp.zeros(())
    error = jnp.where(square_error < jnp.inf, square_error, jnp.inf)
    keep, t0, t1, _, memory, _ = _CONTROLLER.adapt_step_size(
        -h, zero, zero, zero, None, error, 2 * order, memory
    )
    return keep, t1 - t0, memory
