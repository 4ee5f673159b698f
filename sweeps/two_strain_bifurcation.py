"""How do two dengue strains come to oscillate, and then to behave chaotically?

Follows the equilibria and cycles of two_strain in phi, the relative infectiousness of a second
infection, and draws them over the epidemic peaks of long runs.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=240, help="runs in the scan")
parser.add_argument("--last", type=float, default=1.2, help="the largest phi (default: 1.2)")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

model, bounds = dj.models.two_strain, (0.05, args.last)
diagram = dj.continuation(model, "phi", bounds, cycles=True)
for i in diagram.event.values:
    event = diagram.isel(event=i)
    kind = f"{event.event_criticality.item()} {event.event_kind.item()}".strip()
    years = event.event_period.item() / 365
    print(f"phi = {event.event_value.item():.7f}: {kind}, period {years:.5f} years")

horizon = {"days": 2700 * 365, "burn_in": 2500 * 365}
runs = dj.sweep(
    model, {"phi": np.linspace(*bounds, args.size)}, outputs=["yearly_peak_I_1"], **horizon
)
# A cycle lasts many years, so only the years in which an epidemic peaks are drawn.
yearly = runs.yearly_peak_I_1
peaks = yearly.where((yearly >= yearly.shift(cycle=1)) & (yearly >= yearly.shift(cycle=-1)))

figure, (top, bottom) = plt.subplots(
    2, figsize=(10, 7), sharex=True, height_ratios=(5, 2), layout="constrained"
)
dj.plot.orbit_diagram(peaks.to_dataset(), log=True, ax=top)
dj.plot.branches(diagram, "peak_I_1", ax=top).set(xlabel="", ylim=(5e-5, None))
in_years = diagram.assign(period=diagram.period / 365, event_period=diagram.event_period / 365)
dj.plot.branches(in_years, "period", ax=bottom).get_legend().remove()
bottom.set(xlabel="phi: relative infectiousness of a second infection", ylabel="period (years)")
figure.savefig(args.out / "two_strain_branches.png", dpi=110)
print(f"figure: {args.out / 'two_strain_branches.png'}")
