"""When does seasonality make dengue chaotic?

Draws the seasonal paper's Figure 7, the yearly maxima against epsilon, and the whole
(beta_h, epsilon) plane under the curves on which the annual and the two-year orbit double.
Every run has the model's own start; other starts may end elsewhere.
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
plane = dj.sweep(model, grid, outputs=["period", "lyapunov", "yearly_peak_I_h"], **horizon)
bounds = {name: (values[0], values[-1]) for name, values in grid.items()}
# One scan each way meets all the curves that three do.
curves = dj.bifurcation_curves(model, bounds, doublings=1, scans=1)
ax = dj.plot.curves(curves, ax=dj.plot.chaos_map(plane))
ax.figure.savefig(args.out / "seasonal_map.png", dpi=110)


def in_cells(result):
    """Positions in the plane, counted in cells of the map."""
    return np.stack([(result[k] - x[0]) / (x[1] - x[0]) for k, x in grid.items()], axis=-1)


def borders(k):
    """Where neighbouring runs have periods k and 2k. Unlike peaks would mean another attractor."""
    period, peak = plane.period, plane.yearly_peak_I_h.max("cycle")
    height = np.log(peak.where(peak > 0))
    for name, half in zip(grid, np.eye(2) / 2, strict=True):
        doubled = (abs(period.diff(name)) == k) & (period.rolling({name: 2}).min() == k)
        alike = abs(height.diff(name)) < 0.1
        yield np.argwhere((doubled & alike).transpose(*grid).values) + half


for k in (1, 2):
    seen = np.vstack(list(borders(k)))
    doubles = (curves.curve_kind == "period_doubling") & (curves.curve_periods == k)
    steps = in_cells(curves.isel(curve=doubles.values))
    shares = np.linspace(0, 1, 20)[:, None, None, None]
    path = (shares * steps[:, 1:] + (1 - shares) * steps[:, :-1]).reshape(-1, 2)
    gaps = np.linalg.norm(seen[:, None] - path, axis=-1)
    near = (gaps < 1.5).any(axis=1).sum()
    print(f"{near} of {len(seen)} borders of periods {k} and {2 * k} lie on a doubling curve")

clearly = 3 / (horizon["days"] - horizon["burn_in"])  # an exponent that is more than scatter
onset = line.epsilon.where((line.period == 0) & (line.lyapunov > clearly)).min().item()
print(f"at beta_h = 0.5 the first chaotic run has epsilon = {onset:.3f}")
chaotic = (plane.period == 0) & (plane.lyapunov > clearly)
print(f"{float(chaotic.mean()):.0%} of the plane is chaotic")
print(f"figures: {args.out / 'seasonal_orbits.png'}, {args.out / 'seasonal_map.png'}")
