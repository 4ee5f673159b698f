"""When, and how hard, to spray mosquitoes: a sweep on a dask cluster. Copy it and edit it.

    python sweeps/cluster_sweep.py --workers 2
    python sweeps/cluster_sweep.py --scheduler tcp://HOST:8786 --size 300 --out /shared/results

If it is stopped, run it again and it goes on from where it was. docs/clusters.md shows how to put
a SLURM cluster in `connect`.
"""

import argparse
from contextlib import contextmanager
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from distributed import Client, LocalCluster

import dengue_jax as dj


def flows(t, y, p):
    """Humans and mosquitoes as shares. A model defined here reaches the workers by itself."""
    bites = p.beta * (1 + p.epsilon * jnp.sin(2 * np.pi * t / 365))
    return [
        dj.infection("S_h", "I_h", bites * y.I_m, name="cases"),
        dj.transition("I_h", None, p.gamma),
        dj.birth("S_m", p.mu_m),
        dj.infection("S_m", "I_m", bites * y.I_h),
        *(dj.death(mosquitoes, p.mu_m + p.c_m) for mosquitoes in ("S_m", "I_m")),
    ]


model = dj.Model(
    "host_vector",
    flows,
    compartments={"S_h": 0.9999, "I_h": 1e-4, "S_m": 1.0, "I_m": 0.0},
    params={"beta": 0.15, "epsilon": 0.5, "gamma": 0.125, "mu_m": 0.06, "c_m": 0.0},
    infected=("I_h", "I_m"),
    period=365,
).force(c_m=dj.pulse(start=120, duration=30, level=0.1))


@contextmanager
def connect(args):
    if args.scheduler:
        with Client(args.scheduler) as client:
            yield client
    else:
        # dask's default dashboard address is open to the whole network.
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=args.workers, **loopback) as cluster, Client(cluster) as client:
            yield client


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2, help="processes to start on this machine")
    parser.add_argument("--scheduler", help="the address of a running dask scheduler")
    parser.add_argument("--size", type=int, default=50, help="values on each of the three axes")
    parser.add_argument("--days", type=float, default=365)
    parser.add_argument("--out", type=Path, default="results", help="a folder that workers can see")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier sweep")
    args = parser.parse_args()

    grid = {
        "beta": np.linspace(0.1, 0.2, args.size),
        "c_m_start": np.linspace(0, 0.8 * args.days, args.size),
        "c_m_level": np.linspace(0, 0.2, args.size),
    }
    store = args.out / "cluster_sweep.zarr"
    with connect(args) as client:
        result = dj.sweep(
            model,
            grid,
            days=args.days,
            outputs=["total_cases", "peak_I_h"],
            store=store,
            overwrite=args.overwrite,
            client=client,
        )
        # The workers do this reduction too, a chunk at a time.
        cases = result.total_cases.mean("beta").compute()
    hardest = cases.isel(c_m_level=-1)
    print(f"{result.status.size:,} points in {store}")
    print(
        f"On average {cases[0, 0]:.1%} of people are infected without spraying, and "
        f"{hardest.min():.1%} with the hardest spraying from day {hardest.idxmin():.0f}."
    )
    cases.attrs["long_name"] = "share infected, as a mean over beta"
    dj.plot.heatmap(cases.to_dataset(), "total_cases").figure.savefig(store.with_suffix(".png"))


if __name__ == "__main__":  # workers import this file
    try:
        main()
    except dj.InputError as error:
        raise SystemExit(f"error: {error}") from None
