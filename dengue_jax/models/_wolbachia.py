"""Releases of mosquito eggs that carry Wolbachia, until they replace the wild population.

The model behind Figure 1 of Tiley, Entwistle, Thomas, Yakob and Brady, whose code is at
github.com/katietiley/Wolbachia_TPP_PPC. Males and females stay equal, so adults are of one sex.
Their clock starts half a day earlier, and each release takes a day: see the preset "published".
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.events import event
from .._model.flows import Flow, birth, death, transition
from .._model.forcing import Pulses
from .._model.model import Model
from .._model.quantities import Compartment, Observable
from ._shorthand import amount, rate, share

_WILD = {"O": 15947.61, "L": 40271.71, "P": 32.67541, "A": 228.7275}  # at equilibrium
_STAGES = {"O": "eggs", "L": "larvae", "P": "pupae", "A": "adult females"}
_KINDS = {"": "wild {}", "w": "{} with Wolbachia", "r": "released {}, reared apart"}


def _young(kind: str, adults: str, crowd: Array, p: Any) -> list[Flow]:
    eggs, larvae, pupae = (stage + kind for stage in "OLP")
    survival = 1 / (1 + jnp.sqrt(crowd))
    return [
        transition(eggs, larvae, p.hatching),
        death(eggs, p.mu_O),
        transition(larvae, pupae, p.pupation * survival),
        death(larvae, p.mu_L + p.pupation * (1 - survival)),
        transition(pupae, adults, p.emergence / 2),
        death(pupae, p.mu_P + p.emergence / 2),  # with the males, who are not counted
    ]


def flows(t: Array, y: Any, p: Any) -> list[Flow]:
    compatible = (y.A + p.escape * y.Aw) / (1 + y.A + y.Aw)
    return [
        birth("O", p.f * y.A * compatible),
        birth("Ow", p.f * y.Aw),
        birth("Or", p.u),
        *_young("", "A", y.L + y.Lw, p),
        *_young("w", "Aw", y.L + y.Lw, p),
        *_young("r", "Aw", y.Lr, p),
        death("A", p.mu_A),
        death("Aw", p.fitness_cost * p.mu_A),
    ]


def _share(t: Array, y: Any, p: Any) -> Array:
    return y.Aw / (y.A + y.Aw)


def _release(t: Array, y: Any, p: Any) -> dict[str, Array]:
    return {"Or": y.Or + (1 - p.gradual) * p.release_size * p.wild_eggs}


_WITHOUT_RELEASES = Model(
    "wolbachia",
    flows,
    compartments={
        stage + kind: Compartment(0 if kind else _WILD[stage], "mosquitoes", text.format(name))
        for kind, text in _KINDS.items()
        for stage, name in _STAGES.items()
        if stage + kind != "Ar"
    },
    params={
        "release_size": amount(0.1098, "1", "eggs in a release, relative to the wild eggs"),
        "wild_eggs": amount(_WILD["O"], "mosquitoes", "wild eggs before any release"),
        "gradual": share(0, "share of a release that is spread over a day"),
        "u": amount(0, "mosquitoes/day", "steady supply of released eggs"),
        "target": share(0.95, "share of adults with Wolbachia that counts as a takeover"),
        "f": rate(500 / 14, "eggs laid by a female"),
        "escape": share(0.012, "share of incompatible matings that give viable eggs"),
        "fitness_cost": amount(1.2, "1", "death rate of adults with Wolbachia, relative to wild"),
        "hatching": rate(0.5, "hatching rate"),
        "pupation": rate(0.18, "rate of leaving the larval stage"),
        "emergence": rate(1, "rate at which adults of both sexes emerge"),
        "mu_O": rate(0.01, "death rate of eggs"),
        "mu_L": rate(0.018, "death rate of larvae, apart from crowding"),
        "mu_P": rate(0.1, "death rate of pupae"),
        "mu_A": rate(1 / 14, "death rate of wild adults"),
    },
    observables={
        "share": Observable(_share, unit="1", meaning="share of adults with Wolbachia"),
        "takeover": Observable(
            lambda t, y, p: _share(t, y, p) - p.target,
            unit="1",
            meaning="share of adults with Wolbachia, less the target",
        ),
    },
    presets={"published": {"gradual": 1}},
    description="releases of Wolbachia-carrying eggs (Tiley, Entwistle, Thomas, Yakob and Brady)",
)

# The gradual part of each release is a pulse of the supply, whose numbers follow the event's.
_GRADUAL: dict[str, Any] = {
    "start": lambda p: p.release_start,
    "level": lambda p: p.u + p.gradual * p.release_size * p.wild_eggs / p.u_duration,
    "every": lambda p: p.release_every,
    "count": lambda p: jnp.where(p.gradual > 0, p.release_count, 0),
}

wolbachia = _WITHOUT_RELEASES.with_events(
    release=event(_release, start=0, every=14, count=9)
).force(u=Pulses(duration=1.0, **_GRADUAL))
