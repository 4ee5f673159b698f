"""SEI humans and ASEI mosquitoes with larval and adult control.

Bekoe (2017), "Mathematical models for infectious disease dynamics: a case of dengue fever
transmission in Thailand", MSc thesis, Prince of Songkla University, after Pinho et al. (2010).
The defaults lie inside the ranges of its Table 3, and the seasonal factor is from `seasonal_eip`.
Mosquitoes start at equilibrium; the thesis's own start is in `sei_asei_thesis`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._model.flows import Flow, birth, death, infection, transition
from .._model.model import Model
from .._model.quantities import Compartment, Namespace, Parameter
from ._shorthand import amount, rate, season, share

Start = Callable[[Namespace], Array]

# Year: population, initial infections and bites a day, as the thesis tuned them.
CHIANG_MAI = {
    f"chiang_mai_{year}": {"N_h": people, "I0": infected, "b": bites}
    for year, people, infected, bites in [
        (2003, 1599538, 5, 0.507),
        (2004, 1616995, 11, 0.444),
        (2005, 1640390, 5, 0.477),
        (2006, 1654154, 7, 0.493),
        (2007, 1661349, 5, 0.49),
        (2008, 1667358, 6, 0.568),
        (2009, 1651433, 74, 0.385),
        (2010, 1636514, 17, 0.557),
        (2011, 1643312, 16, 0.406),
        (2012, 1650894, 9, 0.51),
        (2013, 1646144, 107, 0.5),
        (2014, 1672586, 37, 0.407),
        (2015, 1678284, 22, 0.527),
    ]
}


def life_cycle(y: Namespace, p: Namespace, to_humans: Array, to_mosquitoes: Array) -> list[Flow]:
    """The flows, given the infections a day for each pair of susceptible and infectious."""
    eggs = p.k * p.delta * (y.S_m + y.E_m + y.I_m)
    return [
        birth("S_h", p.mu_h * p.N_h),
        infection("S_h", "E_h", to_humans * y.I_m),
        transition("E_h", "I_h", p.theta_h, name="cases"),
        transition("I_h", None, p.alpha_h),
        *(death(name, p.mu_h) for name in ("S_h", "E_h", "I_h")),
        birth("A_m", eggs),
        # Crowding as a death rate keeps the nonstandard scheme positive.
        death("A_m", eggs * (1 / p.C) + (p.mu_a + p.c_a)),
        transition("A_m", "S_m", p.gamma_m),
        infection("S_m", "E_m", to_mosquitoes * y.I_h),
        transition("E_m", "I_m", p.theta_m),
        *(death(name, p.mu_m + p.c_m) for name in ("S_m", "E_m", "I_m")),
    ]


def flows(t: Array, y: Namespace, p: Namespace) -> list[Flow]:
    contact = p.b * p.beta / p.N_h * season(p.epsilon, t - p.phase)
    return life_cycle(y, p, contact, contact)


def larvae_at_equilibrium(p: Namespace, adult_death: Array, larval_death: Array) -> Array:
    """C (1 - 1/Q), or zero where the offspring number Q is below 1."""
    gain, loss = p.k * p.delta * p.gamma_m, adult_death * (p.gamma_m + larval_death)
    return jnp.where(gain > loss, p.C * (1 - loss / jnp.where(gain > loss, gain, 1)), 0)


def compartments(larvae: Start, adults: Start) -> dict[str, Compartment]:
    return {
        "S_h": Compartment(lambda p: p.N_h - p.I0, "people", "susceptible humans"),
        "E_h": Compartment(0, "people", "exposed humans"),
        "I_h": Compartment(lambda p: p.I0, "people", "infectious humans"),
        "A_m": Compartment(larvae, "mosquitoes", "eggs, larvae and pupae"),
        "S_m": Compartment(adults, "mosquitoes", "susceptible adult mosquitoes"),
        "E_m": Compartment(0, "mosquitoes", "exposed adult mosquitoes"),
        "I_m": Compartment(0, "mosquitoes", "infectious adult mosquitoes"),
    }


def uncontrolled_larvae(p: Namespace) -> Array:
    return larvae_at_equilibrium(p, p.mu_m, p.mu_a)


def uncontrolled_adults(p: Namespace) -> Array:
    return p.gamma_m * uncontrolled_larvae(p) / p.mu_m


sei_asei = Model(
    "sei_asei",
    flows,
    compartments=compartments(uncontrolled_larvae, uncontrolled_adults),
    params={
        "beta": share(0.4, "transmission probability per bite"),
        "epsilon": share(0, "seasonal swing of transmission"),
        "phase": Parameter(0, "day", "day on which transmission rises through its mean"),
        "c_m": rate(0, "extra adult death rate from control"),
        "c_a": rate(0, "extra larval death rate from control"),
        "b": rate(0.5, "bites per mosquito"),
        "N_h": amount(1646144, "people", "human population"),
        "I0": amount(107, "people", "infectious humans on day 0"),
        "C": amount(lambda p: p.N_h / 2, "mosquitoes", "larval carrying capacity"),
        "k": share(0.5, "share of eggs that hatch female"),
        "delta": rate(4, "eggs laid per mosquito"),
        "gamma_m": rate(0.12, "rate of maturing to adult"),
        "mu_a": rate(0.01, "larval death rate"),
        "mu_m": rate(0.06, "adult mosquito death rate"),
        "theta_m": rate(0.1, "extrinsic incubation rate"),
        "theta_h": rate(0.125, "intrinsic incubation rate"),
        "alpha_h": rate(0.125, "human recovery rate"),
        "mu_h": rate(0.0143 / 365, "human birth and death rate"),
    },
    infected=("E_h", "I_h", "E_m", "I_m"),
    period=365,
    presets=CHIANG_MAI,
    description="humans and the mosquito life cycle, with vector control (Bekoe 2017)",
)
