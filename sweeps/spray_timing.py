"""When should we spray, for how long, and against larvae or adults?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=60, help="start days and durations to try")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()

model, params = dj.models.sei_asei, {"beta": 0.3, "epsilon": 0.7}
campaigns = {
    "start": np.linspace(0, 300, args.size),
    "duration": np.linspace(5, 150, args.size),
    "c_m": [0, 0.1],
    "c_a": [0, 0.5],
}
ds = dj.cases_averted(model, campaigns, params=params)

budgets = np.linspace(0, 6, 2 + args.size // 6)
best = dj.best_campaign(model, budgets, {"c_m": 0.1, "c_a": 0.5}, costs={"c_a": 0.2}, params=params)
print(f"with no campaign: {float(ds.baseline_cases.max()):,.0f} cases in the year")
print(
    best[["start", "duration", "c_m", "c_a", "cases_averted", "cases_postponed"]]
    .to_dataframe()
    .round(3)
)

figure, panels = plt.subplot_mosaic([[0, 1], [2, 2]], figsize=(10.5, 7.4), layout="constrained")
scale = {"vmin": 0, "vmax": float(ds.baseline_cases.max())}
dj.plot.heatmap(ds.sel(c_m=0.1, c_a=0), "cases_averted", ax=panels[0], **scale).set_title(
    "Adults: c_m = 0.1"
)
dj.plot.heatmap(ds.sel(c_m=0, c_a=0.5), "cases_averted", ax=panels[1], **scale).set_title(
    "Larvae: c_a = 0.5"
)
dj.plot.frontier(best, ax=panels[2]).set_title("The best mix for each budget")
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "spray_timing.png", dpi=110)
print(f"figure: {args.out / 'spray_timing.png'}")
