"""From Chiang Mai's counts to the cases that a campaign would avert, with a credible interval."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--year", type=int, default=2013, choices=range(2003, 2016), metavar="YEAR")
parser.add_argument("--size", type=int, default=1000, help="draws in each of the four chains")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()

START, DURATION, LEVEL = 120, 60, 0.03  # May and June, with mosquito deaths up by a half
ENDS = [0.025, 0.5, 0.975]

model, cases = dj.models.sei_asei, dj.chiang_mai_cases()
priors = {
    "beta": stats.uniform(0.1, 0.8),
    "epsilon": stats.uniform(0, 1),
    "phase": stats.uniform(-182.5, 365),
    "I0": stats.loguniform(0.1, 1e4),
}
draws = dj.posterior(model, cases[cases["start"].dt.year == args.year], priors, draws=args.size)
print(draws[list(priors)].reset_coords(drop=True).quantile(ENDS).to_pandas().T.round(3))
print(f"largest R-hat {draws.r_hat.max():.3f}, fewest effective draws {draws.ess.min():,.0f}")

# Each draw is run with and without the campaign, and the two runs are compared draw by draw.
points, sprayed = dj.points(draws), model.force(c_m=dj.pulse(START, DURATION, LEVEL))
without, campaign = (
    dj.sweep(sprayed, points, params={"c_m_level": level}, outputs=["cases"], save_every=5).cases
    for level in (0, LEVEL)
)
averted = (without - campaign).sum("time")
low, middle, high = averted.quantile(ENDS).values
share = (averted / without.sum("time")).quantile(ENDS).values
print(
    f"cases averted in {args.year}: {middle:,.0f} (95% credible interval {low:,.0f} to "
    f"{high:,.0f}), or {share[1]:.0%} ({share[0]:.0%} to {share[2]:.0%})"
)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
dj.plot.fitted_cases(draws, ax=panels[0]).set_title(f"Chiang Mai, {args.year}")
panels[0].legend(frameon=False, fontsize=8, loc="upper left")
panels[0].set_ylim(top=1.6 * panels[0].get_ylim()[1])
for name, run, colour in (("no campaign", without, "C0"), ("campaign", campaign, "C1")):
    daily = run.isel(time=slice(1, None)).quantile(ENDS, "point") / 5
    panels[1].plot(daily.time - 2.5, daily[1], colour, label=name)
    panels[1].fill_between(daily.time - 2.5, daily[0], daily[2], color=colour, alpha=0.25, lw=0)
panels[1].axvspan(START, START + DURATION, color="0.9", zorder=0)
panels[1].set(xlabel="day of the year", ylabel="cases a day", title="Median and 95% interval")
panels[1].legend(frameon=False, fontsize=8)
panels[2].hist(averted, np.linspace(*averted.quantile([0.001, 0.999]).values, 40), color="C2")
panels[2].axvspan(low, high, color="C2", alpha=0.15, lw=0)
panels[2].set(xlabel="cases averted in the year", ylabel="draws")
panels[2].set_title(f"{middle:,.0f} averted ({low:,.0f} to {high:,.0f})")
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "posterior_control.png", dpi=110)
print(f"figure: {args.out / 'posterior_control.png'}")
