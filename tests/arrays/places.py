"""One model of places, ages and strains: with arrays, with scalar names, and for SciPy."""

from itertools import product

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import dengue_jax as dj

PLACES, AGES, STRAINS = ["north", "south", "east"], 2, ["a", "b"]
BETA = np.array([0.5, 0.35, 0.25])
TRAVEL = np.array([[0.8, 0.15, 0.05], [0.1, 0.9, 0.0], [0.3, 0.1, 0.6]])
AGEING = np.array([[0, 0.01], [0, 0]])
MOVES = np.array([[0, 0.02, 0.01], [0.005, 0, 0], [0, 0.03, 0]])
FITNESS = np.array([1.0, 0.8])
S0 = np.array([[0.4, 0.6], [0.3, 0.7], [0.5, 0.45]])
I0 = np.zeros((2, 3))  # by strain and then place, which is not the model's order
I0[0, 0], I0[1, 1] = 1e-3, 2e-3


def flows(t, y, p):
    force = p.beta[:, None] * (p.travel @ y.I.T) * FITNESS
    return [
        dj.infection("S", "I", force[:, None, :], name="cases"),
        dj.transition("I", "R", p.gamma),
        dj.transfer("S", "age", AGEING),
        dj.transfer("I", "place", MOVES, name="arrivals"),
        dj.birth("S", jnp.array([p.mu, 0])),
        *(dj.death(name, p.mu) for name in "SIR"),
    ]


model = dj.Model(
    "places",
    flows,
    dims={"place": PLACES, "age": AGES, "strain": STRAINS},
    compartments={
        "S": dj.Compartment(S0, dims=("place", "age")),
        "I": dj.Compartment(I0, dims=("strain", "place")),
        "R": 0.0,
    },
    params={
        "beta": dj.Parameter(BETA, bounds=(0, 5), dims="place"),
        "travel": dj.Parameter(TRAVEL, dims=("place", "place")),
        "gamma": 0.15,
        "mu": 0.002,
    },
    infected=["I"],
    observables={
        "ill": lambda t, y, p: y.I.sum(),
        "share": lambda t, y, p: y.I.sum(0) / (y.I.sum(0) + y.S.sum(1)),
    },
)


def scalar_flows(t, y, p):
    result = [dj.death("R", p.mu)]
    for i in range(3):
        result += [dj.birth(f"S{i}0", p.mu), dj.transition(f"S{i}0", f"S{i}1", AGEING[0, 1])]
        result += [dj.death(f"S{i}{a}", p.mu) for a in range(2)]
    for k, i in product(range(2), range(3)):
        force = p[f"beta{i}"] * FITNESS[k] * sum(TRAVEL[i, j] * y[f"I{k}{j}"] for j in range(3))
        result += [dj.infection(f"S{i}{a}", f"I{k}{i}", force, name=f"cases{i}") for a in range(2)]
        result += [dj.transition(f"I{k}{i}", "R", p.gamma), dj.death(f"I{k}{i}", p.mu)]
        result += [dj.transition(f"I{k}{i}", f"I{k}{j}", MOVES[i, j]) for j in range(3) if j != i]
    return result


written_out = dj.Model(
    "places_written_out",
    scalar_flows,
    compartments={f"S{i}{a}": x for (i, a), x in np.ndenumerate(S0)}
    | {f"I{k}{i}": x for (k, i), x in np.ndenumerate(I0)}
    | {"R": 0.0},
    params={f"beta{i}": x for i, x in enumerate(BETA)} | {"gamma": 0.15, "mu": 0.002},
    infected=[f"I{k}{i}" for k, i in np.ndindex(2, 3)],
)


def by_scipy(times, beta=BETA, travel=TRAVEL, gamma=0.15, mu=0.002, start=I0):
    """Each quantity with time as its first axis. Flows are cumulative. `beta` may be a function."""

    def field(t, x):
        S, ill, R = x[:6].reshape(3, 2), x[6:12].reshape(2, 3), x[12]
        rate = beta(t) if callable(beta) else beta
        cases = np.einsum("i,ij,kj,k,ia->iak", rate, travel, ill, FITNESS, S)
        dS = -cases.sum(2) + S @ AGEING - S * AGEING.sum(1) - mu * S + [mu, 0]
        dI = cases.sum(1).T + ill @ MOVES - ill * (MOVES.sum(1) + gamma + mu)
        dR = gamma * ill.sum() - mu * R
        return np.concatenate([x.ravel() for x in (dS, dI, dR, cases, ill @ MOVES)])

    first = np.concatenate([S0.ravel(), start.ravel(), np.zeros(19)])
    x = solve_ivp(field, (0, times[-1]), first, "DOP853", times, rtol=1e-11, atol=1e-15).y.T
    S, ill = x[:, :6].reshape(-1, 3, 2), x[:, 6:12].reshape(-1, 2, 3)
    return {
        "S": S,
        "I": ill,
        "R": x[:, 12],
        "cases": x[:, 13:25].reshape(-1, 3, 2, 2),
        "arrivals": x[:, 25:].reshape(-1, 2, 3),
        "ill": ill.sum((1, 2)),
        "share": ill.sum(1) / (ill.sum(1) + S.sum(2)),
    }
