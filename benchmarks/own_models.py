"""Models of the kinds that users write, each as ours and as `field(t, y, p, maths)` for peers."""

import math
from itertools import pairwise

import numpy as np

OMEGA = 2 * math.pi / 365
BIRTH, WANING = 1 / (70 * 365), 1 / 730


SEIR_START = [0.4, 0, 1e-3, 0]


def seir(t, y, p, maths):
    S, E, I_h, _ = y
    new, cases = p[0] * (1 + p[1] * maths.sin(OMEGA * t)) * S * I_h, 0.125 * E
    return [
        BIRTH * (1 - S) + WANING * (1 - S - E - I_h) - new,
        new - BIRTH * E - cases,
        cases - (0.2 + BIRTH) * I_h,
        cases,
    ]


def seir_model():
    import jax.numpy as jnp

    import dengue_jax as dj

    def flows(t, y, p):
        return [
            dj.birth("S", BIRTH),
            dj.infection("S", "E", p.beta * (1 + p.epsilon * jnp.sin(OMEGA * t)) * y.I),
            dj.transition("E", "I", 0.125, name="cases"),
            dj.transition("I", "R", 0.2),
            dj.transition("R", "S", WANING),
            *(dj.death(name, BIRTH) for name in "SEIR"),
        ]

    start = dict(zip("SEIR", [*SEIR_START[:3], 1 - sum(SEIR_START)], strict=True))
    return dj.Model("seir", flows, compartments=start, params={"beta": 0, "epsilon": 0}, period=365)


VECTOR_START = {"S": 99_990, "I": 10, "R": 0, "U": 150_000, "W": 0, "V": 0}


def host_and_vector(t, y, p, maths):
    S, I_h, R, U, W, V, _ = y
    bites, mosquitoes = p[0] / (S + I_h + R), U + W + V
    capacity = 4e5 * (1 + p[1] * maths.sin(OMEGA * t))
    cases, bitten, death = bites * V * S, bites * I_h * U, 0.08 + p[2]
    return [
        BIRTH * (I_h + R) + WANING * R - cases,
        cases - (1 / 7 + BIRTH) * I_h,
        I_h / 7 - (WANING + BIRTH) * R,
        0.3 * mosquitoes - 0.2 * mosquitoes / capacity * U - bitten - death * U,
        bitten - (0.1 + death + 0.2 * mosquitoes / capacity) * W,
        0.1 * W - (death + 0.2 * mosquitoes / capacity) * V,
        cases,
    ]


def host_and_vector_model():
    import jax.numpy as jnp

    import dengue_jax as dj

    def flows(t, y, p):
        people, mosquitoes = y.S + y.I + y.R, y.U + y.W + y.V
        capacity = 4e5 * (1 + p.epsilon * jnp.sin(OMEGA * t))
        return [
            dj.birth("S", BIRTH * people),
            dj.infection("S", "I", p.beta * y.V / people, name="cases"),
            dj.transition("I", "R", 1 / 7),
            dj.transition("R", "S", WANING),
            *(dj.death(name, BIRTH) for name in "SIR"),
            dj.birth("U", 0.3 * mosquitoes),
            dj.infection("U", "W", p.beta * y.I / people),
            dj.transition("W", "V", 0.1),
            *(dj.death(name, 0.08 + p.c_m + 0.2 * mosquitoes / capacity) for name in "UWV"),
        ]

    params = {"beta": 0, "epsilon": 0, "c_m": 0}
    return dj.Model("vector", flows, compartments=VECTOR_START, params=params, period=365)


STAGES = 6
ERLANG_START = [0.6, 1e-4, *[0] * (2 * STAGES - 1), 0]
LEAVING = [STAGES / 8] * STAGES + [STAGES / 6] * STAGES  # 8 days latent, then 6 infectious


def erlang(t, y, p, maths):
    S, *stages, _ = y
    new = p[0] * (1 + p[1] * maths.sin(OMEGA * t)) * sum(stages[STAGES:]) * S
    moves = [new, *(rate * x for rate, x in zip(LEAVING, stages, strict=True))]
    return [
        WANING * (1 - S - sum(stages)) - new,
        *(gain - loss for gain, loss in pairwise(moves)),
        new,
    ]


def erlang_model():
    import jax.numpy as jnp

    import dengue_jax as dj

    stages = [f"{kind}{i}" for kind in "EI" for i in range(STAGES)]

    def flows(t, y, p):
        infectious = sum(y[name] for name in stages[STAGES:])
        force = p.beta * (1 + p.epsilon * jnp.sin(OMEGA * t)) * infectious
        return [
            dj.infection("S", "E0", force, name="cases"),
            *map(dj.transition, stages, [*stages[1:], "R"], LEAVING),
            dj.transition("R", "S", WANING),
        ]

    start = [*ERLANG_START[:-1], 1 - sum(ERLANG_START)]
    compartments = dict(zip(["S", *stages, "R"], start, strict=True))
    params = {"beta": 0, "epsilon": 0}
    return dj.Model("erlang", flows, compartments=compartments, params=params, period=365)


WARM_START = {"S": 0.7, "I": 1e-3, "R": 0.299, "U": 2, "V": 1e-4}


def biting_and_death(t, swing, maths):
    """A Briere curve and an exponential, of a temperature that swings about 26 C."""
    heat = 26 + swing * maths.sin(OMEGA * t)
    return 2e-4 * heat * (heat - 13.3) * maths.sqrt(40 - heat), 0.08 * maths.exp(heat / 20 - 1.3)


def warmed(t, y, p, maths):
    S, I_h, R, U, V, _ = y
    biting, death = biting_and_death(t, p[1], maths)
    cases, bitten = p[0] * biting * V * S, p[0] * biting * I_h * U
    return [
        WANING * R - cases,
        cases - I_h / 6,
        I_h / 6 - WANING * R,
        0.2 - bitten - death * U,
        bitten - death * V,
        cases,
    ]


def warmed_model():
    import jax.numpy as jnp

    import dengue_jax as dj

    def flows(t, y, p):
        biting, death = biting_and_death(t, p.swing, jnp)
        return [
            dj.infection("S", "I", p.beta * biting * y.V, name="cases"),
            dj.transition("I", "R", 1 / 6),
            dj.transition("R", "S", WANING),
            dj.birth("U", 0.2),
            dj.infection("U", "V", p.beta * biting * y.I),
            *(dj.death(name, death) for name in "UV"),
        ]

    params = {"beta": 0, "swing": 0}
    return dj.Model("warmed", flows, compartments=WARM_START, params=params, period=365)


WEEKS = 156
# Invented weekly rainfall, over its mean.
RAIN = np.random.default_rng(0).gamma(4, (1 + 0.6 * np.sin(OMEGA * 7 * np.arange(WEEKS))) / 4)
RAIN_START = {"S": 0.8, "I": 1e-4, "R": 0.1999, "U": 2, "V": 0}


def rain_fed(t, y, p, maths):
    """`p[2]` is this week's rain."""
    S, I_h, R, U, V, _ = y
    cases, bitten, death = p[0] * V * S, p[0] * I_h * U, 0.1 + p[1]
    return [
        WANING * R - cases,
        cases - I_h / 7,
        I_h / 7 - WANING * R,
        0.2 * p[2] - bitten - death * U,
        bitten - death * V,
        cases,
    ]


def rain_fed_model():
    import dengue_jax as dj

    def flows(t, y, p):
        return [
            dj.infection("S", "I", p.beta * y.V, name="cases"),
            dj.transition("I", "R", 1 / 7),
            dj.transition("R", "S", WANING),
            dj.birth("U", 0.2 * p.rain),
            dj.infection("U", "V", p.beta * y.I),
            *(dj.death(name, 0.1 + p.c_m) for name in "UV"),
        ]

    params = {"beta": 0, "c_m": 0, "rain": 1}
    model = dj.Model("rain", flows, compartments=RAIN_START, params=params)
    return model.force(rain=dj.series(RAIN, 7 * np.arange(WEEKS)))
