"""Hosts and vectors in places that are linked by bites and by migration, with NumPy's answers."""

from functools import cache

import jax.numpy as jnp
import numpy as np

import dengue_jax as dj

RATES = {"mu": 4e-5, "gamma": 0.14, "mu_v": 0.07, "eip": 0.1, "move": 1e-3, "swing": 0.0}
NAMES = ("S", "I", "R", "U", "E", "V")


def values(count, seed=0):
    rng = np.random.default_rng(seed)
    near = rng.random((count, count)) ** 8
    return RATES | {
        "beta": rng.uniform(0.1, 0.3, count),
        "people": 10 ** rng.uniform(4, 6, count),
        "mix": 0.98 * np.eye(count) + 0.02 * near / near.sum(axis=1, keepdims=True),
    }


@cache
def regions(count, seasonal=False):
    """Hosts are counted in people and vectors in shares. Each place keeps its people."""
    ring = np.roll(np.eye(count), 1, axis=1) + np.roll(np.eye(count), -1, axis=1)

    def flows(t, y, p):
        people = y.S + y.I + y.R
        season = 1 + p.swing * jnp.cos(2 * jnp.pi * t / 365) if seasonal else 1
        ill = jnp.where(people > 0, y.I / jnp.where(people > 0, people, 1), 0)
        return [
            dj.birth("S", p.mu * people),
            *(dj.death(x, p.mu) for x in "SIR"),
            dj.infection("S", "I", p.beta * (p.mix @ y.V), name="cases"),
            dj.transition("I", "R", p.gamma),
            dj.birth("U", 2 * p.mu_v * season),
            *(dj.death(x, p.mu_v) for x in "UEV"),
            dj.infection("U", "E", p.beta * ill),
            dj.transition("E", "V", p.eip),
            *(dj.transfer(x, "place", p.move * ring) for x in "UEV"),
        ]

    starts = {"S": lambda p: 0.7 * p.people, "I": lambda p: 1e-4 * p.people}
    starts |= {"R": lambda p: 0.2999 * p.people, "U": 1.0, "E": 0.0, "V": 0.0}
    return dj.Model(
        "regions",
        flows,
        dims={"place": count},
        compartments={name: dj.Compartment(x, dims="place") for name, x in starts.items()},
        params={
            name: dj.Parameter(x, dims=("place",) * np.ndim(x)) for name, x in values(count).items()
        },
        infected=("I", "E", "V"),
        period=365 if seasonal else None,
    )


def migration(p):
    one = np.eye(len(p["beta"]))
    return p["move"] * (np.roll(one, 1, axis=1) + np.roll(one, -1, axis=1) - 2 * one)


def next_generation(p, susceptible=1.0, vectors=2.0):
    """F and V, with the infected hosts as shares of their places."""
    one = np.eye(len(p["beta"]))
    zero, dying = 0 * one, p["mu_v"] * one - migration(p)
    bites = (p["beta"] * susceptible * (p["people"] > 0))[:, None] * p["mix"]
    f = np.block([[zero, zero, bites], [np.diag(p["beta"] * vectors), zero, zero], [zero] * 3])
    v = [[(p["gamma"] + p["mu"]) * one, zero, zero], [zero, dying + p["eip"] * one, zero]]
    return f, np.block([*v, [zero, -p["eip"] * one, dying]])


def dense_r0(p, **state):
    f, v = next_generation(p, **state)
    return np.abs(np.linalg.eigvals(np.linalg.solve(v, f))).max()


def slopes(y, p):
    s, i, r, u, e, v = np.reshape(y, (6, -1))
    people, moves = s + i + r, migration(p)
    cases, bitten = p["beta"] * (p["mix"] @ v) * s, p["beta"] * i / people * u
    return np.concatenate(
        [
            p["mu"] * (i + r) - cases,
            cases - (p["gamma"] + p["mu"]) * i,
            p["gamma"] * i - p["mu"] * r,
            p["mu_v"] * (2 - u) - bitten + moves @ u,
            bitten - (p["mu_v"] + p["eip"]) * e + moves @ e,
            p["eip"] * e - p["mu_v"] * v + moves @ v,
        ]
    )


def jacobian(y, p):
    """By complex steps, so exact to rounding."""
    return np.stack([slopes(y + 1e-30j * x, p).imag * 1e30 for x in np.eye(len(y))], axis=1)
