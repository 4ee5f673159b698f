"""Short ways to declare the kinds of quantity that recur in the built-in models."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._model.quantities import NON_NEGATIVE, UNIT_INTERVAL, Compartment, Namespace, Parameter


def rate(default: float, meaning: str) -> Parameter:
    return Parameter(default, "1/day", meaning, NON_NEGATIVE)


def share(default: float, meaning: str) -> Parameter:
    return Parameter(default, "1", meaning, UNIT_INTERVAL)


def amount(default: float | Callable[[Namespace], Array], unit: str, meaning: str) -> Parameter:
    return Parameter(default, unit, meaning, NON_NEGATIVE)


def fraction(initial: float, meaning: str) -> Compartment:
    return Compartment(initial, "fraction", meaning)


def season(epsilon: Array, day: Array) -> Array:
    return 1 + epsilon * jnp.sin(day * (2 * math.pi / 365))
