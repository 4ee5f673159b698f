"""SIR humans and SI mosquitoes with saturating incidence.

Changklang, Naowarat and Thongjaem (2016), "Mathematical model on the transmission of dengue
fever", Australian Journal of Basic and Applied Sciences 10(11), 104-111. It gives no start.
"""

from jax import Array

from .._model.flows import Flow, birth, death, infection, transition
from .._model.model import Model
from .._model.quantities import Namespace
from ._shorthand import fraction, rate


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    return [
        birth("S_h", p.mu_h),
        infection("S_h", "I_h", p.beta_vh * y.I_v / (1 + y.I_v), name="cases"),
        transition("I_h", None, p.gamma_h),
        death("S_h", p.mu_h),
        death("I_h", p.mu_h),
        infection(None, "I_v", p.beta_hv * y.I_h / (1 + y.I_h) * (1 - y.I_v)),
        death("I_v", p.mu_v),
    ]


saturated = Model(
    "saturated",
    flows,
    compartments={
        "S_h": fraction(0.999, "susceptible humans"),
        "I_h": fraction(1e-3, "infectious humans"),
        "I_v": fraction(1e-3, "infectious mosquitoes"),
    },
    params={
        "beta_vh": rate(0.9, "transmission from mosquito to human"),
        "beta_hv": rate(0.9, "transmission from human to mosquito"),
        "gamma_h": rate(0.328833, "human recovery rate"),
        "mu_h": rate(4.6e-5, "human birth and death rate"),
        "mu_v": rate(0.0323, "mosquito death rate"),
    },
    infected=("I_h", "I_v"),
    presets={
        "disease_free": {"beta_vh": 0.05, "beta_hv": 0.05},
        "endemic": {"beta_vh": 0.9, "beta_hv": 0.9},
    },
    description="SIR-SI with saturating incidence (Changklang, Naowarat and Thongjaem 2016)",
)
