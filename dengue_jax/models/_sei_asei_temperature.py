"""`sei_asei` with mosquito traits that follow temperature.

The curves are those of Mordecai et al. (2017) for Aedes aegypti. docs/models.md says how each
trait becomes a rate.
"""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.flows import Flow
from .._model.model import Model
from .._model.quantities import Namespace, Parameter
from ._sei_asei import compartments, life_cycle, sei_asei, uncontrolled_adults, uncontrolled_larvae
from ._shorthand import share

_KEPT = ("c_m", "c_a", "N_h", "I0", "C", "k", "theta_h", "alpha_h", "mu_h")
# The curves reach zero, where a death rate would be infinite.
_SHORTEST_LIFESPAN, _LOWEST_SURVIVAL = 1.0, 0.01


def briere(celsius: Array, c: float, low: float, high: float) -> Array:
    above, below = jnp.maximum(celsius - low, 0), jnp.maximum(high - celsius, 0)
    # The root of `below`, written so that its derivative is finite at and beyond the limit.
    return c * celsius * above * below / jnp.sqrt(jnp.maximum(below, 1e-9))


def quadratic(celsius: Array, c: float, low: float, high: float) -> Array:
    return jnp.maximum(c * (celsius - low) * (high - celsius), 0)


def _rates(p: Namespace) -> Any:
    """The parameters of `sei_asei` at the current temperature."""
    celsius = p.temperature + p.warming
    development = briere(celsius, 7.86e-5, 11.36, 39.17)
    survival = jnp.maximum(quadratic(celsius, 5.99e-3, 13.56, 38.29), _LOWEST_SURVIVAL)
    contact = p.exposure * briere(celsius, 2.02e-4, 13.35, 40.08) / p.N_h
    return SimpleNamespace(
        **{name: p[name] for name in _KEPT},
        delta=briere(celsius, 8.56e-3, 14.58, 34.61),
        gamma_m=development,
        mu_a=development * (1 / survival - 1),
        mu_m=1 / jnp.maximum(quadratic(celsius, 0.148, 9.16, 37.73), _SHORTEST_LIFESPAN),
        theta_m=briere(celsius, 6.65e-5, 10.68, 45.90),
        to_humans=contact * briere(celsius, 8.49e-4, 17.05, 35.83),
        to_mosquitoes=contact * briere(celsius, 4.91e-4, 12.22, 37.46),
    )


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    rates = _rates(p)
    return life_cycle(y, rates, rates.to_humans, rates.to_mosquitoes)


sei_asei_temperature = Model(
    "sei_asei_temperature",
    flows,
    compartments=compartments(
        lambda p: uncontrolled_larvae(_rates(p)), lambda p: uncontrolled_adults(_rates(p))
    ),
    params={
        "temperature": Parameter(27, "degC", "daily mean air temperature", (-90, 60)),
        "warming": Parameter(0, "degC", "added to the temperature", (-50, 50)),
        "exposure": share(1, "share of bites that are on humans"),
        **{name: sei_asei.params[name] for name in _KEPT},
    },
    infected=sei_asei.infected,
    description="sei_asei with traits that follow temperature (Mordecai et al. 2017)",
)
