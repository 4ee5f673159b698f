"""Two serotypes, with temporary cross-immunity and second infections.

Aguiar, Kooi and Stollenwerk (2008). Its yearly rates are given here per day. The start is ours.
"""

from jax import Array

from .._model.flows import Flow, birth, death, infection, transition
from .._model.model import Model
from .._model.quantities import Namespace
from ._shorthand import amount, fraction, rate

_COMPARTMENTS = {
    "S": fraction(0.4997, "susceptible to both strains"),
    # Unequal, because a start with equal strains stays symmetric for ever.
    "I_1": fraction(2e-4, "first infection, strain 1"),
    "I_2": fraction(1e-4, "first infection, strain 2"),
    "R_1": fraction(0, "cross-immune after strain 1"),
    "R_2": fraction(0, "cross-immune after strain 2"),
    "S_1": fraction(0.15, "susceptible to strain 2 only"),
    "S_2": fraction(0.15, "susceptible to strain 1 only"),
    "I_12": fraction(0, "second infection, strain 2"),
    "I_21": fraction(0, "second infection, strain 1"),
    "R": fraction(0.2, "immune to both strains"),
}


def _strain(i: int, j: int, y: Namespace, p: Namespace) -> list[Flow]:
    force = p.beta * (y[f"I_{i}"] + p.phi * y[f"I_{j}{i}"])
    return [
        infection("S", f"I_{i}", force, name="cases"),
        infection(f"S_{j}", f"I_{j}{i}", force, name="cases"),
        transition(f"I_{i}", f"R_{i}", p.gamma),
        transition(f"R_{i}", f"S_{i}", p.alpha),
        transition(f"I_{j}{i}", "R", p.gamma),
    ]


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    deaths = [death(name, p.mu) for name in _COMPARTMENTS]
    return [birth("S", p.mu), *_strain(1, 2, y, p), *_strain(2, 1, y, p), *deaths]


two_strain = Model(
    "two_strain",
    flows,
    compartments=_COMPARTMENTS,
    params={
        "phi": amount(0.9, "1", "infectiousness of a second infection, relative to a first"),
        "beta": rate(104 / 365, "transmission rate"),
        "gamma": rate(52 / 365, "recovery rate"),
        "alpha": rate(2 / 365, "rate of losing cross-immunity"),
        "mu": rate(1 / (65 * 365), "birth and death rate"),
    },
    infected=("I_1", "I_2", "I_12", "I_21"),
    description="two serotypes with temporary cross-immunity (Aguiar, Kooi and Stollenwerk 2008)",
)
