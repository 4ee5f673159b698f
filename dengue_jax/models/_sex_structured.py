"""Men and women as separate SIRS classes, in counts, with mass action.

Pongsumpun and Pongsumpun, "The simulation model of dengue transmission by gender of human in
Thailand", doi:10.15379/ijmst.v10i4.2246. It gives no start, so ours is the disease-free state
with a few infections added.
"""

from jax import Array

from .._model.flows import Flow, birth, death, infection, transition
from .._model.model import Model
from .._model.quantities import Compartment, Namespace
from ._shorthand import amount, rate


def _humans(sex: str, y: Namespace, p: Namespace) -> list[Flow]:
    susceptible, infectious, recovered = (f"{state}_{sex}" for state in "SIR")
    return [
        birth(susceptible, p[f"B_{sex}"]),
        infection(susceptible, infectious, p[f"b_{sex}"] * y.I_v, name="cases"),
        transition(infectious, recovered, p.r),
        transition(recovered, susceptible, p.rho),
        *(death(name, p.mu_h) for name in (susceptible, infectious, recovered)),
    ]


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    return [
        *_humans("men", y, p),
        *_humans("women", y, p),
        birth("S_v", p.A),
        infection("S_v", "I_v", p.a * (y.I_men + y.I_women)),
        death("S_v", p.mu_v),
        death("I_v", p.mu_v),
    ]


sex_structured = Model(
    "sex_structured",
    flows,
    compartments={
        "S_men": Compartment(lambda p: p.B_men / p.mu_h, "people", "susceptible men"),
        "I_men": Compartment(10, "people", "infectious men"),
        "R_men": Compartment(0, "people", "immune men"),
        "S_women": Compartment(lambda p: p.B_women / p.mu_h, "people", "susceptible women"),
        "I_women": Compartment(10, "people", "infectious women"),
        "R_women": Compartment(0, "people", "immune women"),
        "S_v": Compartment(lambda p: p.A / p.mu_v, "mosquitoes", "susceptible mosquitoes"),
        "I_v": Compartment(1, "mosquitoes", "infectious mosquitoes"),
    },
    params={
        "B_men": amount(1000, "people/day", "births of men"),
        "B_women": amount(100, "people/day", "births of women"),
        "A": amount(100, "mosquitoes/day", "mosquito recruitment"),
        "b_men": rate(5.5e-7, "infection rate of a man per infectious mosquito"),
        "b_women": rate(5e-7, "infection rate of a woman per infectious mosquito"),
        "a": rate(9.5e-6, "infection rate of a mosquito per infectious human"),
        "r": rate(1 / 14, "human recovery rate"),
        "rho": rate(1 / 90, "rate of losing immunity"),
        "mu_h": rate(1 / (365 * 65), "human death rate"),
        "mu_v": rate(1 / 30, "mosquito death rate"),
    },
    infected=("I_men", "I_women", "I_v"),
    presets={
        "disease_free": {"B_men": 100, "B_women": 10, "A": 5},
        "endemic": {"B_men": 1000, "B_women": 100, "A": 100},
    },
    description="men and women with waning immunity (Pongsumpun and Pongsumpun)",
)
