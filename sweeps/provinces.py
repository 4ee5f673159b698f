"""Where does mosquito control avert most cases, among provinces linked by travel?

    python sweeps/provinces.py provinces.csv thailand.geojson

The table has a row for each province, with its population and a code or name that the outlines
have too; docs/gallery.md says where to get Thailand's. The coupling is an assumption, not a
measurement: people spend a fixed share of their time away, divided by a gravity model. Every
province has the same mosquitoes for each resident, nobody is immune at first, and the outbreak
starts in the largest. So the result compares places; it is no forecast of cases.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dengue_jax as dj

EARTH_RADIUS = 6371  # km
NEAREST = 10  # km; the centre of one province can lie inside another that surrounds it
FIRST_CASES = 100
CONTROL = 0.03  # extra adult deaths a day, which shortens a mosquito's life by a third
DAYS = 5 * 365  # long enough for the outbreak to end, so no case is merely postponed
BASE = dj.models.sei_asei.params


def centre(geometry):
    """The longitude and latitude of the centroid of a polygon or multipolygon."""
    parts = geometry["coordinates"]
    rings = [part[0] for part in ([parts] if geometry["type"] == "Polygon" else parts)]
    areas, centres = [], []
    for ring in (np.array(ring, float)[:, :2] for ring in rings):
        after = np.roll(ring, -1, axis=0)
        cross = ring[:, 0] * after[:, 1] - after[:, 0] * ring[:, 1]
        if cross.sum():
            areas.append(abs(cross.sum()))
            centres.append((ring + after).T @ cross / (3 * cross.sum()))
    return np.average(centres, axis=0, weights=areas)


def read_provinces(table_path, outlines_path):
    """The population, longitude and latitude of each, by the label that both files share."""
    try:
        table = pd.read_csv(table_path)
        features = json.loads(Path(outlines_path).read_text("utf-8-sig"))["features"]
    except (OSError, ValueError, KeyError) as error:
        raise dj.InputError(f"Cannot read the CSV table and the GeoJSON: {error}") from None
    sizes = [name for name in table.select_dtypes("number") if "pop" in name.lower()]
    if len(sizes) != 1 or not (table[sizes[0]] > 0).all():
        raise dj.InputError(f"{table_path} needs one column of populations, all above zero.")
    properties = pd.DataFrame([feature["properties"] for feature in features]).astype(str)
    for key, labels in properties.items():
        for _, column in table.astype(str).items():
            if labels.is_unique and column.is_unique and labels.isin(column).all():
                people = table[sizes[0]].set_axis(column)[labels].to_numpy(float)
                lon, lat = np.transpose([centre(feature["geometry"]) for feature in features])
                return pd.DataFrame({"people": people, "lon": lon, "lat": lat}, labels.rename(key))
    raise dj.InputError(f"No column of {table_path} names every outline of {outlines_path} once.")


def gravity(provinces):
    """Row i divides the time that i's people spend away: by population over distance squared."""
    lon, lat = (np.radians(provinces[name].to_numpy()) for name in ("lon", "lat"))
    cosine = np.outer(np.sin(lat), np.sin(lat))
    cosine += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    km = np.maximum(EARTH_RADIUS * np.arccos(np.clip(cosine, -1, 1)), NEAREST)
    pull = provinces["people"].to_numpy() / km**2 * (1 - np.eye(len(km)))
    return pull / pull.sum(axis=1, keepdims=True)


def flows(t, y, p):
    def present(residents):
        return (1 - p.away) * residents + p.away * (residents @ p.trips)

    contact = p.b * p.beta / present(p.people)
    bites = contact * y.I_m
    return [
        dj.infection("S_h", "E_h", (1 - p.away) * bites + p.away * (p.trips @ bites)),
        dj.transition("E_h", "I_h", p.theta_h, name="cases"),
        dj.transition("I_h", None, p.alpha_h),
        dj.birth("S_m", p.mu_m * p.mosquitoes * p.people),
        dj.infection("S_m", "E_m", contact * present(y.I_h)),
        dj.transition("E_m", "I_m", p.theta_m),
        *(dj.death(name, p.mu_m + p.c_m) for name in ("S_m", "E_m", "I_m")),
    ]


def build(provinces):
    people = provinces["people"].to_numpy()
    seeded = FIRST_CASES * (np.arange(len(people)) == people.argmax())
    starts = {"S_h": people - seeded, "I_h": seeded, "S_m": lambda p: p.mosquitoes * p.people}
    return dj.Model(
        "provinces",
        flows,
        dims={"province": provinces.index},
        compartments={
            name: dj.Compartment(starts.get(name, 0), unit, dims="province")
            for kind, unit in (("h", "people"), ("m", "mosquitoes"))
            for name in (f"S_{kind}", f"E_{kind}", f"I_{kind}")
        },
        params={
            **{name: BASE[name] for name in ("b", "beta", "theta_h", "alpha_h", "theta_m", "mu_m")},
            "mosquitoes": dj.Parameter(1, "1", "adult mosquitoes for each resident"),
            "away": dj.Parameter(0.05, "1", "share of time spent in other provinces", (0, 1)),
            "people": dj.Parameter(people, "people", dims="province"),
            "trips": dj.Parameter(gravity(provinces), "1", dims=("province", "province")),
            "c_m": dj.Parameter(0, "1/day", "extra adult death rate", dims="province"),
        },
        infected=("E_h", "I_h", "E_m", "I_m"),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("population", help="a CSV table of codes or names, and populations")
    parser.add_argument("geojson", help="the provinces' outlines")
    parser.add_argument("--away", type=float, default=0.05, help="share of time spent elsewhere")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    args = parser.parse_args()
    provinces = read_provinces(args.population, args.geojson)
    if len(provinces) < 2:
        raise dj.InputError("Travel needs at least two provinces.")
    args.out.mkdir(parents=True, exist_ok=True)

    names, nowhere = list(provinces.index), "(no control)"
    plans = {nowhere: 0, **dict(zip(names, CONTROL * np.eye(len(names)), strict=True))}
    options = {"outputs": ["total_cases"], "params": {"away": args.away}, "rtol": 1e-8}
    cases = dj.sweep(build(provinces), {"c_m": plans}, days=DAYS, **options).total_cases
    averted = (cases.sel(c_m=nowhere) - cases.sel(c_m=names)).transpose("c_m", ...).to_pandas()
    table = provinces[["people"]].assign(
        averted=averted.sum(axis=1), averted_elsewhere=averted.sum(axis=1) - np.diag(averted)
    )
    table["averted_per_resident"] = table["averted"] / table["people"]

    baseline = float(cases.sel(c_m=nowhere).sum())
    print(f"{len(names)} provinces, and {baseline:,.0f} cases in the outbreak with no control.")
    print(f"The coupling is an assumption: {args.away:.0%} of time away, by a gravity model.")
    best = table.nlargest(5, "averted")
    print(
        best.to_string(
            float_format="{:,.0f}".format, formatters={table.columns[-1]: "{:.2f}".format}
        )
    )
    figure = Figure(figsize=(10, 7.5), dpi=130, layout="constrained")
    shown = {
        "cases averted in the whole country (thousands)": table["averted"] / 1000,
        "cases averted for each resident of the province": table["averted_per_resident"],
    }
    for ax, (label, values) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        dj.plot.region_map(values.rename(label), args.geojson, ax=ax)
    figure.suptitle(
        "Mosquito control in one province, throughout an outbreak\n"
        f"Assumed, not measured: {args.away:.0%} of time is spent away, by a gravity model"
    )
    figure.savefig(args.out / "provinces.png")
    print(f"Wrote provinces.png in {args.out}.")


if __name__ == "__main__":
    try:
        main()
    except dj.InputError as error:
        raise SystemExit(f"error: {error}") from None
