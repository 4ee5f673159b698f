"""The problems that every solver is timed on.

Each has our model, and its equations written out again for the peers as `field(t, y, p, maths)`,
where `maths` supplies sin, exp, sqrt and maximum. The last state of each is the cumulative cases.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import own_models as own
import published
from own_models import OMEGA

PEOPLE, MU_H = 1646144, 0.0143 / 365


def life_cycle(mu_m, theta_m, theta_h, mu_h, capacity):
    def equations(t, y, p, maths):
        S_h, E_h, I_h, A, S_m, E_m, I_m, _ = y
        g = (0.5 / PEOPLE * p[0]) * (1 + p[1] * maths.sin(OMEGA * t))
        death, to_humans, to_mosquitoes = mu_m + p[2], g * S_h * I_m, g * S_m * I_h
        cases = theta_h * E_h
        return [
            mu_h * (PEOPLE - S_h) - to_humans,
            to_humans - (theta_h + mu_h) * E_h,
            cases - (theta_h + mu_h) * I_h,
            (2 - (2 / capacity) * A) * (S_m + E_m + I_m) - 0.13 * A,
            0.12 * A - to_mosquitoes - death * S_m,
            to_mosquitoes - (theta_m + death) * E_m,
            theta_m * E_m - death * I_m,
            cases,
        ]

    return equations


def control_start(p):
    return [PEOPLE - 107, 0, 107, 796322.16, 1592644.32, 0, 0, 0]


def thesis_start(p):
    death = 0.02 + p[2]
    adults = 0.5 * PEOPLE * 0.12 * 0.918455 * (1 - death * 0.13 / 0.24) / death
    return [PEOPLE - 107, 0, 107, 0.5 * PEOPLE, adults, 0, 0, 0]


def seasonal(t, y, p, maths):
    S, I_h, I_v = y
    new = (10 / 3 * p[1]) * (1 + p[0] * maths.sin(OMEGA * t)) * S * I_v
    return [
        3.91e-5 * (1 - S) - new,
        new - (3.91e-5 + 1 / 3) * I_h,
        0.7 / 3 * (1 - I_v) * I_h - 0.071 * I_v,
    ]


def seasonal_in_logs(t, y, p, maths):
    S, log_h, log_v = y
    g = (10 / 3 * p[1]) * (1 + p[0] * maths.sin(OMEGA * t)) * S
    I_v, ratio = maths.exp(log_v), maths.exp(log_v - log_h)
    return [
        3.91e-5 * (1 - S) - g * I_v,
        g * ratio - (3.91e-5 + 1 / 3),
        0.7 / 3 * (1 - I_v) / ratio - 0.071,
    ]


TOWNS = 10
DISTANCE = np.abs(np.subtract.outer(np.arange(TOWNS), np.arange(TOWNS)))
MIXING = 0.3**DISTANCE / (0.3**DISTANCE).sum(axis=1, keepdims=True)
TOWN_START = {"S": 0.9, "E": 0, "I": 1e-4, "R": 0.0999, "V": 0}


def town_changes(S, E, I_h, R, V, met, g, death):
    new, cases = g * S * met, 0.125 * E
    return [
        0.001 * R - new,
        new - cases,
        cases - 0.125 * I_h,
        0.125 * I_h - 0.001 * R,
        g * (1 - V) * I_h - death * V,
    ]


def towns(t, y, p, maths):
    g = p[0] * (1 + p[1] * maths.sin(OMEGA * t))
    S, E, I_h, R, V = (y[k * TOWNS : (k + 1) * TOWNS] for k in range(5))
    met = [sum(float(w) * v for w, v in zip(row, V, strict=True)) for row in MIXING]
    changes = [
        town_changes(*town, g, 0.1 + p[2]) for town in zip(S, E, I_h, R, V, met, strict=True)
    ]
    return [*(town[k] for k in range(5) for town in changes), 0.125 * sum(E)]


def towns_as_arrays(t, y, p, maths):
    S, E, I_h, R, V = y[:-1].reshape(5, TOWNS)
    g = p[0] * (1 + p[1] * maths.sin(OMEGA * t))
    changes = town_changes(S, E, I_h, R, V, MIXING @ V, g, 0.1 + p[2])
    return maths.concatenate([*changes, 0.125 * E.sum(keepdims=True)])


def towns_start(p):
    return [
        *(x * (name != "I" or i == 0) for name, x in TOWN_START.items() for i in range(TOWNS)),
        0,
    ]


def towns_model():
    """Ten towns with a contact matrix, as a user would write it."""
    import jax.numpy as jnp

    import dengue_jax as dj

    def flows(t, y, p):
        g = p.beta * (1 + p.epsilon * jnp.sin(OMEGA * t))
        met = MIXING @ jnp.stack([y[f"V{i}"] for i in range(TOWNS)])
        for i in range(TOWNS):
            yield dj.infection(f"S{i}", f"E{i}", g * met[i])
            yield dj.transition(f"E{i}", f"I{i}", 0.125, name="cases")
            yield dj.transition(f"I{i}", f"R{i}", 0.125)
            yield dj.transition(f"R{i}", f"S{i}", 0.001)
            yield dj.infection(None, f"V{i}", g * (1 - y[f"V{i}"]) * y[f"I{i}"])
            yield dj.death(f"V{i}", 0.1 + p.c_m)

    names = [f"{name}{i}" for name in TOWN_START for i in range(TOWNS)]
    compartments = dict(zip(names, towns_start(None), strict=False))
    return dj.Model(
        "towns", flows, compartments=compartments, params={"beta": 0, "epsilon": 0, "c_m": 0}
    )


PROVINCE_START = {"S": 0.9, "E": 0, "I": 1e-4, "R": 0.0999, "W": 0, "V": 0}
PROVINCES = 77


def gravity(places):
    """The share of each place's bites that is taken in each other, for an invented country."""
    rng = np.random.default_rng(0)
    where, people = rng.random((places, 2)), rng.lognormal(0, 0.7, places)
    pull = people / (0.02 + np.linalg.norm(where[:, None] - where, axis=2)) ** 2
    np.fill_diagonal(pull, 0)
    return 0.9 * np.eye(places) + 0.1 * pull / pull.sum(axis=1, keepdims=True)


TRAVEL = gravity(PROVINCES)


def provinces_as_arrays(t, y, p, maths):
    S, E, I_h, R, W, V = y[:-1].reshape(6, PROVINCES)
    g, death = p[0] * (1 + p[1] * maths.sin(OMEGA * t)), 0.1 + p[2]
    new, cases, bitten = g * S * (TRAVEL @ V), 0.125 * E, g * (1 - W - V) * I_h
    humans = [0.001 * R - new, new - cases, cases - 0.125 * I_h, 0.125 * I_h - 0.001 * R]
    mosquitoes = [bitten - (0.1 + death) * W, 0.1 * W - death * V]
    return maths.concatenate([*humans, *mosquitoes, cases.sum(keepdims=True)])


def provinces_with_loops(y, t, p, out):
    n = PROVINCES
    g, death, total = p[0] * (1 + p[1] * math.sin(OMEGA * t)), 0.1 + p[2], 0.0
    for i in range(n):
        met = 0.0
        for j in range(n):
            met += TRAVEL[i, j] * y[5 * n + j]
        out[i] = met
    for i in range(n):
        S, E, I_h, R, W, V = y[i], y[n + i], y[2 * n + i], y[3 * n + i], y[4 * n + i], y[5 * n + i]
        new, cases = g * S * out[i], 0.125 * E
        out[i], out[n + i] = 0.001 * R - new, new - cases
        out[2 * n + i], out[3 * n + i] = cases - 0.125 * I_h, 0.125 * I_h - 0.001 * R
        out[4 * n + i] = g * (1 - W - V) * I_h - (0.1 + death) * W
        out[5 * n + i] = 0.1 * W - death * V
        total += cases
    out[6 * n] = total


def seeded(name, places):
    """Infection begins in the first place."""
    return PROVINCE_START[name] * ((name != "I") | (np.arange(places) == 0))


def provinces_start(p):
    return [*(x for name in PROVINCE_START for x in seeded(name, PROVINCES)), 0]


def provinces_model(places=PROVINCES, ages=None):
    """With `ages`, the humans of each place are divided among that many."""
    import jax.numpy as jnp

    import dengue_jax as dj

    def flows(t, y, p):
        g = p.beta * (1 + p.epsilon * jnp.sin(OMEGA * t))
        met, infectious = g * (p.travel @ y.V), y.I.sum(axis=1) if ages else y.I
        return [
            dj.infection("S", "E", met[:, None] if ages else met),
            dj.transition("E", "I", 0.125, name="cases"),
            dj.transition("I", "R", 0.125),
            dj.transition("R", "S", 0.001),
            dj.infection(None, "W", g * (1 - y.W - y.V) * infectious),
            dj.transition("W", "V", 0.1),
            *(dj.death(name, 0.1 + p.c_m) for name in "WV"),
        ]

    def compartment(name):
        if ages and name in "SEIR":
            start = np.outer(seeded(name, places), np.full(ages, 1 / ages))
            return dj.Compartment(start, dims=("place", "age"))
        return dj.Compartment(seeded(name, places), dims="place")

    travel = dj.Parameter(gravity(places), dims=("place", "place"))
    return dj.Model(
        "provinces",
        flows,
        dims={"place": places} | ({"age": ages} if ages else {}),
        compartments={name: compartment(name) for name in PROVINCE_START},
        params={"beta": 0.3, "epsilon": 0, "c_m": 0, "travel": travel},
        infected=["E", "I", "W", "V"],
        period=365,
    )


AGES, SEROTYPES = 80, 4
AGEING, MU = np.append(np.full(AGES - 1, 1 / 365), 0), 1 / (65 * 365)


def serotypes_model(ages=AGES):
    import dengue_jax as dj

    return dj.serotype_model(SEROTYPES, range(ages))


def serotypes_as_arrays(t, y, p, maths):
    """Nobody is vaccinated, so those three classes are left out. The states run along age last."""
    beta, phi, alpha, gamma, states = *p[:3], 52 / 365, y[:-1].reshape(-1, AGES)
    S, (first, immune, again, second) = states[0], states[1:-1].reshape(4, SEROTYPES, AGES)
    force = beta * (first.sum(1) + phi * second.sum(1))[:, None]
    new, later = force * S, force * (again.sum(0) - again)
    changes = [
        (MU * (np.arange(AGES) == 0) - new.sum(0))[None],
        new - gamma * first,
        gamma * first - alpha * immune,
        alpha * immune - (force.sum() - force) * again,
        later - gamma * second,
        gamma * second.sum(0)[None],
    ]
    leaving = AGEING * states
    arriving = maths.concatenate([0 * leaving[:, :1], leaving[:, :-1]], 1)
    changes = maths.concatenate(changes) + arriving - leaving - MU * states
    return maths.concatenate([changes.ravel(), (new.sum() + later.sum())[None]])


def serotypes_start(p):
    falling, even = np.arange(SEROTYPES, 0, -1) / 10, np.full(SEROTYPES, 1 / SEROTYPES)
    classes = np.concatenate([[0.4997], 3e-4 * falling, 0 * even, 0.3 * even, 0 * even, [0.2]])
    return [*np.outer(classes, np.cumprod(np.append(MU, AGEING[:-1]) / (AGEING + MU))).ravel(), 0]


def built_in(name):
    def model():
        import dengue_jax as dj

        return getattr(dj.models, name)

    return model


@dataclass(frozen=True)
class Form:
    """Equations for a peer. `finish` turns state number `state` into the output."""

    field: Callable | None  # None if it is too large to write out
    start: Callable
    state: int = -1
    finish: Callable = np.asarray
    as_arrays: Callable | None = None
    in_logs: bool = False
    with_loops: Callable | None = None  # for Numba: f(y, t, p, out)

    @property
    def states(self):
        return len(self.start(np.ones(3)))


@dataclass(frozen=True)
class Work:
    title: str
    model: Callable
    ranges: dict
    output: str
    form: Form
    finest: int  # values along each axis of the finest grid that any solver is timed on
    days: int = 365
    log_form: Form | None = None
    stiff: bool = False
    daily: bool = False
    pieces: tuple = ()  # `p[2]` and `p[3]` in each of equal intervals; peers restart at each
    is_smooth: bool = True  # between those
    is_for_cards: bool = False  # it has no peer on a processor, so only gpu.py times it
    atol: float = 1e-6  # times rtol, for peers: what a careful user would give
    other_atol: float | None = None  # Numba is timed with both, where neither is always faster

    def grid(self, points):
        """About this many points, equally fine along each axis."""
        return self.with_axes_of(max(2, round(points ** (1 / len(self.ranges)))))

    def with_axes_of(self, count):
        return {name: np.linspace(*ends, count) for name, ends in self.ranges.items()}


def rows(grid):
    return np.stack([x.ravel() for x in np.meshgrid(*grid.values(), indexing="ij")], axis=1)


def straight_lines(daily):
    """The intercept and the slope of each day's line."""
    slopes = np.diff(daily)
    return tuple(zip(daily[:-1] - slopes * np.arange(len(slopes)), slopes, strict=True))


def thermal_start(p):
    return list(published.THERMAL_START.values())


CONTROL = {"beta": (0.1, 0.9), "epsilon": (0, 0.9), "c_m": (0, 0.2)}
MAIN_OUTPUTS = ["total_cases", "peak_I_h", "peak_day_I_h", "r0"]
SEI_ASEI = life_cycle(0.06, 0.1, 0.125, MU_H, PEOPLE / 2)
WORKS = {
    "a": Work(
        "control grid, one year",
        built_in("sei_asei"),
        CONTROL,
        "total_cases",
        Form(SEI_ASEI, control_start),
        finest=61,
        atol=1e-3,
    ),
    "b": Work(
        "deep troughs, ten years",
        built_in("seasonal_eip"),
        {"epsilon": (0, 0.9), "beta_h": (0.3, 0.9)},
        "final_I_h",
        Form(seasonal, lambda p: [0.1, 1e-4, 1e-3], 1),
        finest=433,
        days=3650,
        log_form=Form(
            seasonal_in_logs,
            lambda p: [0.1, math.log(1e-4), math.log(1e-3)],
            1,
            np.exp,
            in_logs=True,
        ),
        atol=1e-100,
    ),
    "c": Work(
        "stiff thesis ODE",
        built_in("sei_asei_thesis"),
        CONTROL | {"c_m": (0, 0.02)},
        "total_cases",
        Form(life_cycle(0.02, 0.02, 0.083, 0.0143, 0.918455), thesis_start),
        finest=17,
        stiff=True,
        atol=1e-3,
    ),
    "d": Work(
        "50 compartments",
        towns_model,
        CONTROL | {"beta": (0.1, 0.4)},
        "total_cases",
        Form(towns, towns_start, as_arrays=towns_as_arrays),
        finest=25,
    ),
    "e": Work(
        "daily series to zarr",
        built_in("sei_asei"),
        CONTROL,
        "I_h",
        Form(SEI_ASEI, control_start, 2),
        finest=37,
        daily=True,
        atol=1e-20,
    ),
    "f": Work(
        "77 provinces, 462 states",
        provinces_model,
        CONTROL | {"beta": (0.1, 0.4)},
        "total_cases",
        Form(None, provinces_start, as_arrays=provinces_as_arrays, with_loops=provinces_with_loops),
        finest=9,
    ),
    "g": Work(
        "seasonal SEIR, 30 years",
        own.seir_model,
        {"beta": (0.3, 0.9), "epsilon": (0, 0.2)},
        "total_cases",
        Form(own.seir, lambda p: own.SEIR_START),
        finest=433,
        days=30 * 365,
    ),
    "h": Work(
        "logistic vector, five years",
        own.host_and_vector_model,
        {"beta": (0.15, 0.5), "epsilon": (0, 0.6), "c_m": (0, 0.05)},
        "total_cases",
        Form(own.host_and_vector, lambda p: [*own.VECTOR_START.values(), 0]),
        finest=61,
        days=5 * 365,
        atol=1e-3,
    ),
    "i": Work(
        "Erlang stages, two years",
        own.erlang_model,
        {"beta": (0.3, 0.9), "epsilon": (0, 0.4)},
        "total_cases",
        Form(own.erlang, lambda p: own.ERLANG_START),
        finest=433,
        days=730,
    ),
    "j": Work(
        "weekly rainfall, three years",
        own.rain_fed_model,
        {"beta": (0.1, 0.4), "c_m": (0, 0.05)},
        "total_cases",
        Form(own.rain_fed, lambda p: [*own.RAIN_START.values(), 0]),
        finest=433,
        days=7 * own.WEEKS,
        pieces=tuple((rain, 0) for rain in own.RAIN),
    ),
    "k": Work(
        "temperature, five years",
        own.warmed_model,
        {"beta": (0.5, 1), "swing": (0, 6)},
        "total_cases",
        Form(own.warmed, lambda p: [*own.WARM_START.values(), 0]),
        finest=433,
        days=5 * 365,
    ),
    "l": Work(
        "two strains, 20 years",
        published.strains_model,
        {"beta": (0.25, 0.32), "phi": (0, 1.2)},
        "total_cases",
        Form(published.strains, lambda p: [*published.STRAINS_START.values(), 0]),
        finest=433,
        days=20 * 365,
    ),
    "m": Work(
        "limited bites, two years",
        published.aedes_model,
        {"sigma_v": (0.3, 1), "epsilon": (0, 0.6)},
        "total_cases",
        Form(published.aedes, lambda p: [*published.AEDES_START.values(), 0]),
        finest=433,
        days=730,
        atol=1e-3,
    ),
    "n": Work(
        "Huber et al., one year",
        published.thermal_model,
        {"mean": (15, 35), "amplitude": (0, 12)},
        "total_cases",
        Form(published.thermal, thermal_start),
        finest=49,
        is_smooth=False,
        atol=1e-100,  # or a trough goes negative, unless rtol is very tight
        other_atol=1e-6,
    ),
    "o": Work(
        "the same, between its clips",
        partial(published.thermal_model, clipped=False),
        {"mean": (23, 28), "amplitude": (0, 5)},
        "total_cases",
        Form(partial(published.thermal, clipped=False), thermal_start),
        finest=433,
        atol=1e-3,
    ),
    "p": Work(
        "malaria, five years",
        published.malaria_model,
        {"sigma_v": (0.2, 0.6), "c_m": (0, 0.05)},
        "total_cases",
        Form(published.malaria, lambda p: [*published.MALARIA_START.values(), 0]),
        finest=433,
        days=5 * 365,
        atol=1e-3,
    ),
    "q": Work(
        "three patches, three years",
        published.patches_model,
        {"beta": (0.08, 0.2), "epsilon": (0, 0.6)},
        "total_cases",
        Form(published.patches, lambda p: published.PATCHES_START),
        finest=433,
        days=3 * 365,
        atol=1e-3,
    ),
    "r": Work(
        "daily weather, two years",
        published.weather_model,
        {"warming": (0, 4), "exposure": (1, 4)},
        "total_cases",
        Form(published.weather, lambda p: [*published.THERMAL_START.values(), 0]),
        finest=49,
        days=published.DAYS,
        pieces=straight_lines(published.TEMPERATURE),
        is_smooth=False,
        atol=1e-3,
    ),
    "s": Work(
        "four serotypes by 80 ages",
        serotypes_model,
        {"beta": (0.25, 0.4), "phi": (0.6, 1.2), "alpha": (1 / 365, 4 / 365)},
        "total_cases",
        Form(None, serotypes_start, as_arrays=serotypes_as_arrays),
        finest=10,
        is_for_cards=True,
    ),
    # These three are held out: nothing is tuned on them.
    "t": Work(
        "three clinical forms, five years",
        built_in("clinical"),
        {"beta_hv": (0.3, 0.8), "mu_v": (0.05, 0.1)},
        "total_cases",
        Form(published.clinical, lambda p: [0.9997, 1e-4, 1e-4, 1e-4, 1e-3, 0]),
        finest=433,
        days=5 * 365,
    ),
    "u": Work(
        "saturating incidence, one year",
        built_in("saturated"),
        {"beta_vh": (0.1, 0.9), "beta_hv": (0.1, 0.9)},
        "total_cases",
        Form(published.saturated, lambda p: [0.999, 1e-3, 1e-3, 0]),
        finest=433,
    ),
    "v": Work(
        "men and women, two years",
        built_in("sex_structured"),
        {"b_men": (3e-7, 8e-7), "a": (2e-6, 1e-5)},
        "total_cases",
        Form(published.sexes, lambda p: [23_725_000, 10, 0, 2_372_500, 10, 0, 3000, 1, 0]),
        finest=433,
        days=730,
        atol=1e-3,
    ),
}
