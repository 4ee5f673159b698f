"""Dengue fever, haemorrhagic fever and shock syndrome as separate infectious classes.

Kongnuy, Naowanich and Pongsumpun, "Analysis of a dengue disease transmission model with
clinical diagnosis in Thailand". It gives no start. Its tables list 10,000 mosquitoes for 62
million people, but its values of R0 need `m` = 1.
"""

from jax import Array

from .._model.flows import Flow, birth, death, infection, transition
from .._model.model import Model
from .._model.quantities import Namespace
from ._shorthand import amount, fraction, rate, share

_FORMS = ("DF", "DHF", "DSS")


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    bites = p.b * p.m * y.I_v
    infectious = y.I_DF + y.I_DHF + y.I_DSS
    return [
        birth("S_h", p.mu_h),
        death("S_h", p.mu_h),
        *(infection("S_h", f"I_{j}", p[f"beta_{j}"] * bites, name="cases") for j in _FORMS),
        *(transition(f"I_{j}", None, p.r) for j in _FORMS),
        *(death(f"I_{j}", p[f"mu_{j}"]) for j in _FORMS),
        infection(None, "I_v", p.b * p.beta_hv * infectious * (1 - y.I_v)),
        death("I_v", p.mu_v),
    ]


clinical = Model(
    "clinical",
    flows,
    compartments={
        "S_h": fraction(0.9997, "susceptible humans"),
        "I_DF": fraction(1e-4, "humans with dengue fever"),
        "I_DHF": fraction(1e-4, "humans with haemorrhagic fever"),
        "I_DSS": fraction(1e-4, "humans with shock syndrome"),
        "I_v": fraction(1e-3, "infectious mosquitoes"),
    },
    params={
        "beta_hv": share(0.5, "probability that a bite infects a mosquito"),
        "beta_DF": share(0.3, "probability that a bite causes dengue fever"),
        "beta_DHF": share(0.5, "probability that a bite causes haemorrhagic fever"),
        "beta_DSS": share(0.1, "probability that a bite causes shock syndrome"),
        "mu_DF": rate(0.1, "death rate with dengue fever"),
        "mu_DHF": rate(0.2, "death rate with haemorrhagic fever"),
        "mu_DSS": rate(0.8, "death rate with shock syndrome"),
        "b": rate(1 / 3, "bites per mosquito"),
        "m": amount(1, "1", "mosquitoes per human"),
        "r": rate(1 / 3, "human recovery rate"),
        "mu_h": rate(1 / (365 * 70), "human birth and death rate"),
        "mu_v": rate(1 / 14, "mosquito death rate"),
    },
    infected=("I_DF", "I_DHF", "I_DSS", "I_v"),
    presets={
        "disease_free": {"beta_hv": 0.01},
        "endemic": {"beta_hv": 0.5},
        "endemic_high": {"beta_hv": 0.8},
    },
    description="three clinical forms of dengue (Kongnuy, Naowanich and Pongsumpun)",
)
