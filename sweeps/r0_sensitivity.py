"""Which parameter matters most to R0: at the defaults, and over plausible ranges?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=16384, help="base samples, a power of two")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()

model = dj.models.sei_asei
ranges = {
    "beta": (0.2, 0.6),
    "b": (0.3, 0.7),
    "mu_m": (0.03, 0.09),
    "gamma_m": (0.06, 0.18),
    "theta_m": (0.05, 0.2),
    "alpha_h": (0.083, 0.25),
    "delta": (2, 8),
    "c_m": (0, 0.05),
    "c_a": (0, 0.5),
}

elasticities = {name: x for name, x in dj.r0_elasticities(model).items() if abs(x) > 1e-3}
sobol = dj.sobol_indices(model, ranges, "r0", n=args.size)
ranks = dj.prcc(dj.sweep(model, dj.sample(ranges, args.size), outputs=["r0"]), "r0")
summary = sobol.assign(prcc=ranks.prcc).sortby("total_order", ascending=False)
print(
    summary[["first_order", "total_order", "total_order_low", "total_order_high", "prcc"]]
    .to_dataframe()
    .round(3)
)

figure, panels = plt.subplots(1, 3, figsize=(11.5, 4.4), layout="constrained")
dj.plot.tornado(elasticities, ax=panels[0]).set_title("At the defaults")
dj.plot.tornado(sobol.total_order, ax=panels[1]).set_title("Share of the variance over the ranges")
dj.plot.tornado(ranks.prcc, ax=panels[2]).set_title("Direction over the ranges")
for ax in panels:
    ax.margins(x=0.3)  # for the numbers beside the bars
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "r0_sensitivity.png", dpi=110)
print(f"figure: {args.out / 'r0_sensitivity.png'}")
