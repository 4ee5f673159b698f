"""How large must releases of Wolbachia be, and how many, to take over within a year?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="sizes of release to try")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()

model, counts = dj.models.wolbachia, {"release_count": np.arange(1, 21)}
ds = dj.sweep(
    model,
    counts | {"release_size": np.geomspace(0.005, 1, args.size)},
    outputs="first_day_takeover",
)
smallest = dj.critical(
    model, "release_size", (0, 1), counts, output="first_day_takeover", level=365
)
print("the smallest release that takes over within a year, relative to the wild eggs")
print(smallest.to_series().round(5).to_string())

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
days = ds.first_day_takeover.T
mesh = left.pcolormesh(ds.release_count, ds.release_size, days, cmap="viridis_r", vmax=365)
figure.colorbar(mesh, label="day on which 95% of adults carry Wolbachia")
left.step(smallest.release_count, smallest, "k", where="mid", label="smallest that takes over")
left.set(yscale="log", ylabel="eggs in a release, relative to the wild eggs", title="Takeover")
left.legend(loc="lower left")
right.plot(smallest.release_count, smallest * smallest.release_count, "o-", color="#08306b")
right.set(ylim=0, ylabel="all eggs released, relative to the wild eggs", title="The least needed")
for ax in (left, right):
    ax.set(xlabel="releases, 14 days apart", xticks=[1, 5, 10, 15, 20])
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "wolbachia.png", dpi=110)
print(f"figure: {args.out / 'wolbachia.png'}")
