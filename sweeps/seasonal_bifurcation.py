"""When does seasonality make dengue chaotic?

Draws the seasonal paper's Figure 7, the yearly maxima against epsilon, and the whole
(beta_h, epsilon) plane. Every run has the model's own start; other starts may end elsewhere.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=120, help="values on each axis of the map")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

model = dj.models.seasonal_eip
horizon = {"days": 400 * 365, "burn_in": 300 * 365}

peaks = [f"yearly_peak_{name}" for name in model.compartments]
line = dj.sweep(
    model,
    {"epsilon": np.linspace(0, 1, 8 * args.size)},
    outputs=[*peaks, "lyapunov", "period"],
    **horizon,
)
figure, panels = plt.subplots(1, 3, figsize=(14, 5), layout="constrained")
for ax, name in zip(panels, peaks, strict=True):
    dj.plot.orbit_diagram(line, name, log=name != "yearly_peak_S_h", ax=ax)
figure.savefig(args.out / "seasonal_orbits.png", dpi=110)

grid = {"epsilon": np.linspace(0, 1, args.size), "beta_h": np.linspace(0.02, 1, args.size)}
plane = dj.sweep(model, grid, outputs=["period", "lyapunov"], **horizon)
dj.plot.chaos_map(plane).figure.savefig(args.out / "seasonal_map.png", dpi=110)

onset = line.epsilon.where((line.period == 0) & (line.lyapunov > 0)).min().item()
print(f"at beta_h = 0.5 the first chaotic run has epsilon = {onset:.3f}")
print(f"{float(((plane.period == 0) & (plane.lyapunov > 0)).mean()):.0%} of the plane is chaotic")
print(f"figures: {args.out / 'seasonal_orbits.png'}, {args.out / 'seasonal_map.png'}")
