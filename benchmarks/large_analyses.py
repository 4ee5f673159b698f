"""The wait for a first R0 or equilibrium of a model with arrays, compiling included.

python benchmarks/large_analyses.py [PLACES ...]
"""

import sys

import jax.numpy as jnp
import numpy as np
from measuring import report, seconds

import dengue_jax as dj

AGES = 8


def provinces(count):
    """Hosts of several ages and their vectors: 27 states in each place."""
    rng = np.random.default_rng(0)
    near = rng.random((count, count)) ** 8
    older = np.eye(AGES, k=1) / 3650

    def flows(t, y, p):
        people = (y.S + y.I + y.R).sum(1)
        return [
            dj.birth("S", p.mu * people[:, None] * (jnp.arange(AGES) == 0)),
            *(dj.death(x, p.mu) for x in "SIR"),
            *(dj.transfer(x, "age", older) for x in "SIR"),
            dj.infection("S", "I", (p.beta * (p.mix @ y.V))[:, None]),
            dj.transition("I", "R", 0.14),
            dj.birth("U", 0.14),
            *(dj.death(x, 0.07) for x in "UEV"),
            dj.infection("U", "E", p.beta * y.I.sum(1) / people),
            dj.transition("E", "V", 0.1),
        ]

    hosts = {"S": 1 / AGES, "I": 1e-5, "R": 0.0}
    mix = 0.95 * np.eye(count) + 0.05 * near / near.sum(1, keepdims=True)
    return dj.Model(
        "provinces",
        flows,
        dims={"place": count, "age": AGES},
        compartments={k: dj.Compartment(x, dims=("place", "age")) for k, x in hosts.items()}
        | {k: dj.Compartment(2.0 * (k == "U"), dims="place") for k in "UEV"},
        params={
            "beta": dj.Parameter(rng.uniform(0.1, 0.3, count), dims="place"),
            "mix": dj.Parameter(mix, dims=("place", "place")),
            "mu": 4e-5,
        },
        infected=("I", "E", "V"),
    )


def main(places=(77,)):
    serotypes = dj.serotype_model(4)
    works = [("four serotypes, one age", serotypes, x) for x in (dj.r0, dj.equilibria)]
    works += [(f"{count} places", provinces(count), dj.r0) for count in places]
    works.append((f"{places[0]} places", provinces(places[0]), dj.r0_elasticities))
    rows = []
    for name, model, work in works:
        states = sum(
            np.prod([len(model.dims[d]) for d in x.dims]) for x in model.compartments.values()
        )
        times = [seconds(lambda work=work, model=model: work(model)) for _ in range(2)]
        rows.append([name, f"{states:,}", work.__name__, *(f"{x:.2f}" for x in times)])
    report("large_analyses", ["model", "states", "call", "first, s", "again, s"], rows)


if __name__ == "__main__":
    main(*([tuple(map(int, sys.argv[1:]))] if sys.argv[1:] else []))
