"""The scripts that wrote the stores in this folder, under release 0.1.0."""

import jax.numpy as jnp
import numpy as np

import dengue_jax as dj

RAIN = (1.0, 1.2, 1.5, 1.1, 0.8, 0.9, 1.0)


def village(*, factor=1.0, fair=20.0, rain=RAIN, alarm=0.2, waning=0.1):
    """A model with a window in time, a table, a threshold, a derived default and each forcing."""

    def flows(t, y, p):
        wet = jnp.interp(t, jnp.arange(7) * 10.0, jnp.asarray(rain))
        crowd = jnp.where((t > fair) & (t < fair + 2), 2.0, 1.0)
        care = jnp.maximum(y.I - alarm, 0)
        return [
            dj.infection("S", "I", factor * p.beta * wet * crowd * y.I, name="cases"),
            dj.transition("I", "R", p.gamma + care),
            dj.transition("R", "S", p.omega),
            dj.transition("S", "R", p.vaccination + p.outreach),
        ]

    model = dj.Model(
        "village",
        flows,
        compartments={"S": 0.99, "I": 0.01, "R": 0.0},
        params={
            "beta": 0.3,
            "gamma": 0.1,
            "omega": lambda p: waning * p.gamma,
            "vaccination": 0.0,
            "outreach": 0.0,
        },
        infected=["I"],
    )
    return model.force(
        beta=dj.seasonal(0.2, period=30),
        vaccination=dj.pulse(10, 3, 0.02, every=25),
        outreach=dj.series([0.0, 0.002, 0.001], [0, 30, 60]),
    )


def finished(store):
    grid = {"beta": [0.2, 0.4, 0.6], "c_m": [0, 0.02]}
    outputs = ["total_cases", "peak_I_h", "peak_day_I_h", "I_h", "r0"]
    return dj.sweep(dj.models.sei_asei, grid, days=120, save_every=30, outputs=outputs, store=store)


def unfinished(store, **changes):
    """It was killed after two of its four blocks."""
    grid = {"beta": np.linspace(0.1, 0.4, 30), "gamma": np.linspace(0.1, 0.2, 20)}
    return dj.sweep(village(**changes), grid, days=60, outputs=["total_cases"], store=store)


FIT = "fit --where year=2013 --starts 2 --store".split()
