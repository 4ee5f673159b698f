"""`sei_asei` with the values that Bekoe (2017) ran. See docs/models.md before using it.

The thesis solves it with ``solver="nsfd"`` over days 0 to 364. As an ODE it is extremely stiff.
"""

from dataclasses import replace

from jax import Array

from .._model.model import Model
from .._model.quantities import Namespace
from ._sei_asei import CHIANG_MAI, compartments, flows, larvae_at_equilibrium, sei_asei

_AS_RUN = {
    "mu_m": 0.02,
    "theta_m": 0.02,
    "theta_h": 0.083,
    "alpha_h": 0.083,
    "mu_h": 0.0143,  # listed per year, but used per day
    "C": 0.918455,
}


def _initial_adults(p: Namespace) -> Array:
    death = p.mu_m + p.c_m
    return p.b * p.N_h * p.gamma_m * larvae_at_equilibrium(p, death, p.mu_a + p.c_a) / death


sei_asei_thesis = Model(
    "sei_asei_thesis",
    flows,
    compartments=compartments(lambda p: p.b * p.N_h, _initial_adults),
    params={
        name: replace(parameter, default=_AS_RUN.get(name, parameter.default))
        for name, parameter in sei_asei.params.items()
    },
    infected=sei_asei.infected,
    period=365,
    presets=CHIANG_MAI,
    description="sei_asei with the values and start that the thesis ran (Bekoe 2017)",
)
