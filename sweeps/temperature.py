"""At what temperature does dengue spread best, and what does warming do to a city's seasons?

Give it a NOAA daily station file with TMAX and TMIN, such as San Juan's (see docs/gallery.md).
Without one it uses a sine wave about 27 C.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dengue_jax as dj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("station", nargs="?", type=Path, help="daily temperatures, in degrees C")
parser.add_argument("--year", type=int, default=2005, help="the year of the record to repeat")
parser.add_argument("--size", type=int, default=61, help="warming offsets to try")
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
args = parser.parse_args()

model, params = dj.models.sei_asei_temperature, {"exposure": 0.4}
if args.station:
    year = {"start": f"{args.year}-01-01", "end": f"{args.year}-12-31"}
    try:
        climate = dj.series(args.station, value=["TMAX", "TMIN"], repeat=True, max_gap=7, **year)
    except dj.InputError as error:
        parser.exit(2, f"{error}\n")
    source = f"the station's {args.year} record"
else:
    climate, source = dj.seasonal(amplitude=2 / 27, phase=120), "a sine wave, 25 to 29 C"
city = model.force(temperature=climate)

constant = dj.sweep(
    model, {"temperature": np.arange(15, 37, 0.02)}, params=params, outputs=["r0"]
).r0
warming = np.linspace(-4, 8, args.size)
threshold = dj.sweep(city, {"warming": warming}, params=params, outputs=["r0_periodic"]).r0_periodic
# With nobody infected, r_effective shows the season's potential and not an epidemic's course.
options = {"days": 730, "burn_in": 365, "params": params | {"I0": 0}}
seasons = dj.sweep(city, {"warming": [0, 2, 4]}, outputs=["r_effective"], **options)
print(f"at a constant temperature R0 peaks at {float(constant.idxmax()):.1f} C")
print(
    f"under {source} the periodic R0 is {float(threshold.interp(warming=0)):.2f}, "
    f"and peaks at {float(threshold.max()):.2f} with {float(threshold.idxmax()):+.1f} C"
)

figure, panels = plt.subplot_mosaic([[0, 1], [2, 2]], figsize=(10, 6.6), layout="constrained")
panels[0].plot(constant.temperature, constant)
panels[0].set(title="Constant temperature", xlabel="temperature (°C)", ylabel="$R_0$")
panels[1].plot(warming, threshold)
panels[1].set(title=f"Warming of {source}", xlabel="warming (°C)", ylabel="periodic $R_0$")
in_year = seasons.rolling(time=15, center=True).mean().assign_coords(time=seasons.time - 365)
dj.plot.time_series(in_year, "r_effective", ax=panels[2]).set(
    title="Through the year (15-day mean)", xlabel="day of the year"
)
for ax in panels.values():
    ax.axhline(1, color="0.5", linestyle="--", linewidth=0.8)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "temperature.png", dpi=110)
print(f"figure: {args.out / 'temperature.png'}")
