"""SIR humans and SI mosquitoes, with a season standing in for the extrinsic incubation period.

Pongsumpun, "Transmission model for dengue disease with and without the effect of extrinsic
incubation period". The paper gives neither the forcing period nor the start; both are ours.
"""

from jax import Array

from .._model.flows import Flow, birth, death, infection, transition
from .._model.model import Model
from .._model.quantities import Namespace
from ._shorthand import amount, fraction, rate, season, share


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    transmission = p.b * p.beta_h * p.n * season(p.epsilon, t)
    return [
        birth("S_h", p.mu_h),
        infection("S_h", "I_h", transmission * y.I_v, name="cases"),
        transition("I_h", None, p.r),
        death("S_h", p.mu_h),
        death("I_h", p.mu_h),
        infection(None, "I_v", p.b * p.beta_v * (1 - y.I_v) * y.I_h),
        death("I_v", p.mu_v),
    ]


seasonal_eip = Model(
    "seasonal_eip",
    flows,
    compartments={
        "S_h": fraction(0.1, "susceptible humans"),
        "I_h": fraction(1e-4, "infectious humans"),
        "I_v": fraction(1e-3, "infectious mosquitoes"),
    },
    params={
        "epsilon": share(0, "seasonal swing of transmission"),
        "beta_h": share(0.5, "probability that a bite infects a human"),
        "beta_v": share(0.7, "probability that a bite infects a mosquito"),
        "b": rate(1 / 3, "bites per mosquito"),
        "n": amount(10, "1", "mosquitoes per human"),
        "r": rate(1 / 3, "human recovery rate"),
        "mu_h": rate(3.91e-5, "human birth and death rate"),
        "mu_v": rate(0.071, "mosquito death rate"),
    },
    infected=("I_h", "I_v"),
    period=365,
    presets={
        "unforced": {"epsilon": 0},
        "limit_cycle": {"epsilon": 0.1},
        "chaos": {"epsilon": 0.9},
    },
    description="SIR-SI with seasonal transmission (Pongsumpun)",
)
