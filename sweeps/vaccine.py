"""Whom to vaccinate against dengue, with what effect on hospital admissions, and at what cost.

Transmission is calibrated to seroprevalence. Each draw of the parameters settles in one burn-in
for each setting, from which twelve strategies branch. docs/vaccines.md explains each step, and
docs/models.md says which rates are published and which are assumptions.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import dengue_jax as dj

YEAR, BURN_IN, PEOPLE = 365, 50, 100_000  # results are for this many people
RTOL = 1e-4  # totals then err by about 1e-6
ENDS = [0.025, 0.975]

STRATEGIES = pd.DataFrame.from_dict(
    {
        "none": (9, 0, 0, 0),
        **{f"age {age}, {x:.0%}": (age, x, 0, 0) for age in (6, 9, 12, 15) for x in (0.4, 0.8)},
        "age 9, 80%, screened": (9, 0.8, 0, 1),
        "age 6, 80%, catch-up to 14": (6, 0.8, 8, 0),
        "age 9, 80%, catch-up to 17": (9, 0.8, 8, 0),
    },
    orient="index",
    columns=["routine_age", "coverage", "catch_up", "screening"],
).rename_axis("strategy")

# The TIDES trial of Qdenga, as tabulated in github.com/bnc19/qdenga_impact (efficacy/data): counts
# in the vaccine arm and then the placebo arm; to month 24 and then to month 54; seronegative and
# then seropositive at the start; by serotype.
TRIAL = {
    "efficacy": (
        [[[24, 3, 23, 3], [33, 14, 53, 5]], [[60, 9, 11, 8], [94, 31, 39, 5]]],
        [[[31, 27, 9, 1], [48, 64, 68, 7]], [[41, 19, 7, 1], [89, 43, 22, 7]]],
    ),
    "efficacy_admission": (
        [[[3, 0, 4, 0], [6, 3, 4, 0]], [[2, 0, 7, 0], [8, 2, 4, 0]]],
        [[[6, 20, 1, 0], [11, 43, 8, 2]], [[8, 3, 2, 0], [13, 15, 7, 1]]],
    ),
}
PLACEBO_PER_VACCINEE = np.array([[1726 / 3531], [4587 / 9165]])
BORROWED = 3  # placebo cases' worth of the efficacy over all serotypes, which steadies small counts


def trial_counts(name):
    vaccine, placebo = map(np.array, TRIAL[name])
    pooled = vaccine.sum(-1, keepdims=True) / placebo.sum(-1, keepdims=True)
    return vaccine + BORROWED * pooled, placebo + BORROWED


def calibrate(survey):
    """The yearly force of infection in each setting, by the binomial likelihood of its survey."""
    ages = np.unique(survey["age"])
    catalytic = dj.Model(
        "catalytic",  # in one unit of time, each cohort lives to the middle of its year of age
        lambda t, y, p: [dj.death("S", p.force * (ages + 0.5))],
        dims={"age": ages},
        compartments={"S": dj.Compartment(1, dims="age")},
        params={"force": 0.1},
        observables={"seroprevalence": lambda t, y, p: 1 - y.S},
    )
    table = survey.groupby(["setting", "age"], as_index=False)[["trials", "positive"]].sum()
    fit = dj.fit(
        catalytic,
        table.rename(columns={"setting": "region"}).assign(time=1),
        free={"force": (0.002, 2)},
        observed={"positive": "seroprevalence"},
        likelihood="binomial",
    )
    if unusable := fit.region[(fit.status != 0) | fit.force_on_bound].values.tolist():
        raise SystemExit(
            f"No constant force of infection fits the survey of {', '.join(unusable)}. It needs "
            "both positive and negative tests."
        )
    forces = fit[["force", "force_low", "force_high"]].rename(region="setting")
    for setting, rows in table[table.trials > 0].groupby("setting"):
        share = -np.expm1(-forces.force.sel(setting=setting).item() * (rows.age + 0.5))
        fitted, perfect = (
            stats.binom.logpmf(rows.positive, rows.trials, x).sum()
            for x in (share, rows.positive / rows.trials)
        )
        if stats.chi2.sf(deviance := 2 * (perfect - fitted), len(rows) - 1) < 0.001:
            print(
                f"Warning: a constant force of infection fits the survey of {setting} badly, with "
                f"a deviance of {deviance:.0f} for {len(rows)} ages. Its interval is too narrow. "
                "If transmission has changed, keep only the youngest ages.\n"
            )
    return forces


def draw_parameters(forces, count, rng, enhancement=0):
    """Each draw has its own efficacies, risks of disease and force, and its own history."""

    def by_draw(values, *dims):
        return xr.DataArray(values, dims=("draw", *dims))

    spread = np.log(forces.force_high / forces.force_low) / (2 * 1.96)
    normal = stats.norm.ppf((rng.permutation(count) + 0.5) / count)  # evenly, as draws are few
    lapsed = np.broadcast_to([[-enhancement], [0]], (count, 1, 2, 4))
    second = rng.beta(17, 21, count)  # 0.45, give or take 0.08
    params = {
        "force": forces.force * np.exp(spread * by_draw(normal)) / YEAR,
        "start_share": by_draw(rng.dirichlet([4] * 4, count), "serotype"),
        "symptomatic_second": by_draw(second),
        "symptomatic_first": by_draw(second / rng.lognormal(np.log(2.5), 0.1, count)),
        "lapsing": by_draw(1 / (YEAR * stats.loguniform(5, 20).rvs(count, rng))),
    }
    for name in TRIAL:
        vaccine, placebo = (rng.gamma(x, size=(count, *x.shape)) for x in trial_counts(name))
        in_trial = 1 - PLACEBO_PER_VACCINEE * vaccine / placebo
        params[name] = by_draw(np.hstack([in_trial, lapsed]), "stage", "serostatus", "serotype")
    return {name: x.drop_attrs() for name, x in params.items()}


TOTALS = [
    f"total_{who}{what}"
    for who in ("", "seronegative_", "control_")
    for what in ("cases", "admissions")
]
PRICED = {
    "course": "discounted_courses",
    "test": "discounted_tests",
    "case": "discounted_cases",
    "admission": "discounted_admissions",
}


def simulate(model, params, years, **options):
    """The burn-ins, and every strategy from each of them."""
    options = {"rtol": RTOL, **options}
    burn = dj.sweep(
        model,
        {},
        params=params,
        days=BURN_IN * YEAR,
        burn_in=(BURN_IN - 20) * YEAR,
        outputs=["state", "mean_seroprevalence"],
        **options,
    )
    strategies = dict(STRATEGIES.to_xarray())
    outputs = [*TOTALS, *PRICED.values(), "discounted_dalys"]
    return burn, dj.sweep(
        model, strategies, after=burn, days=years * YEAR, outputs=outputs, **options
    )


def averted(runs):
    """Each run against the same draw with no vaccine, and seronegatives against their controls."""
    found = xr.Dataset()
    for what in ("cases", "admissions"):
        without = runs[f"total_{what}"].sel(strategy="none", drop=True)
        found[f"{what} averted"] = PEOPLE * (without - runs[f"total_{what}"])
        found[f"{what} averted, %"] = 100 * (1 - runs[f"total_{what}"] / without)
        controls, own = runs[f"total_control_{what}"], runs[f"total_seronegative_{what}"]
        found[f"seronegative {what} averted"] = PEOPLE * (controls - own)
        found[f"seronegative {what} averted, %"] = 100 * (1 - own / controls.where(controls > 0))
    return found.reset_coords(drop=True)


def valued(runs, prices, rng):
    """The price of vaccination is known, and the costs of illness are drawn."""
    cost = 0
    for name, output in PRICED.items():
        factor = rng.gamma(16, 1 / 16, runs.sizes["draw"]) if name in ("case", "admission") else 1
        cost += prices[name] * runs[output] * xr.DataArray(factor, dims=["draw"] * np.ndim(factor))
    found = xr.Dataset({"cost": cost, "dalys": runs.discounted_dalys}) * PEOPLE
    found.cost.attrs["units"] = "US$"
    return found


def draw_impact(impact):
    names = ["cases averted, %", "admissions averted, %"]
    names += ["seronegative cases averted", "seronegative admissions averted"]
    figure, panels = plt.subplots(1, 4, figsize=(13.5, 5.2), sharey=True, layout="constrained")
    rows, count = np.arange(impact.sizes["strategy"]), impact.sizes["setting"]
    for name, ax in zip(names, panels, strict=True):
        for i, setting in enumerate(impact.setting.values):
            x, y = impact[name].sel(setting=setting), rows + 0.7 * ((i + 0.5) / count - 0.5)
            ax.hlines(y, *x.quantile(ENDS, "draw"), color=f"C{i}", lw=1.2)
            ax.plot(x.mean("draw"), y, "o", ms=4, color=f"C{i}", label=setting.replace("$", r"\$"))
        ax.axvline(0, color="0.5", lw=0.8)
        unit = "" if "%" in name else f", for {PEOPLE:,} people"
        ax.set_xlabel(name.removeprefix("seronegative ") + unit)
        ax.set_title("Vaccinated seronegatives" if "seronegative" in name else "Everyone")
    panels[0].set_yticks(rows, impact.strategy.values)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw_economics(economics):
    count = economics.sizes["setting"]
    figure = plt.figure(figsize=(13.5, 3.7 * count), layout="constrained")
    for i, panels in enumerate(figure.subplots(count, 2, squeeze=False)):
        dj.plot.cost_effectiveness(economics.isel(setting=i), ax=panels[0])
        dj.plot.acceptability(economics.isel(setting=i), ax=panels[1])
    return figure


def read_survey(path):
    counts = ["age", "trials", "positive"]
    table = dj.read_table(path, counts=counts).rename(columns=str.lower)
    survey = table[counts].assign(setting=table.get("setting", path.stem))
    names = survey.setting.str.split().str.join(" ")
    survey["setting"] = names.groupby(names.str.casefold()).transform("first")
    faults = {
        "a value is missing": survey.isna().any(axis=1) | (survey.setting == ""),
        "there are more positive tests than trials": survey.positive > survey.trials,
        "the age must be in years": survey.age > 120,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise dj.InputError(f"{path}, line {rows.idxmax()}: {fault}.")
    others = ", ".join(table.columns.difference(counts))
    if others and "setting" not in table and survey.age.duplicated().any():
        raise dj.InputError(
            f"{path} has several rows for one age. If one of the columns {others} names places, "
            "call it setting. To add the rows up, delete those columns."
        )
    return survey.astype(dict.fromkeys(counts, int))


def arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--size", type=int, default=20, help="draws; default 20, and a study takes 100 or more")
    add("--years", type=int, default=20, help="of vaccination; default 20")
    add("--ages", type=int, default=80, help="years of age in the model; default 80")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--survey", type=Path, help="a table of age, trials, positive and perhaps setting")
    either("--seroprevalence", type=float, nargs="+", default=[0.4, 0.6, 0.8], help="at age nine")
    add("--tested", type=int, default=500, help="nine-year-olds behind each such figure")
    add("--blocking", type=float, default=0, help="share of the efficacy that prevents infection")
    add("--enhancement", type=float, default=0, help="seronegatives' extra risk once it lapses")
    for name, price in {"course": 30, "test": 5, "case": 60, "admission": 600}.items():
        add(f"--{name}", type=float, default=price, help=f"its cost in US$; default {price}")
    add("--out", type=Path, default=Path("results"), help="default: results")
    args = parser.parse_args()
    if args.size < 2 or args.years < 1 or not 18 <= args.ages <= 120 or args.tested < 1:
        parser.error("it needs at least 2 draws, 1 year and 1 child tested, and 18 to 120 ages")
    for name in (*PRICED, "enhancement"):
        if not 0 <= vars(args)[name] < np.inf:
            parser.error(f"--{name} must be a number of 0 or more")
    if not 0 <= args.blocking <= 1:
        parser.error("--blocking must be a share from 0 to 1")
    if not all(0 < x < 1 for x in args.seroprevalence):
        parser.error("give each seroprevalence as a share between 0 and 1, such as 0.6")
    rows = [
        (f"{100 * x:g}% at age 9", 9, args.tested, round(x * args.tested))
        for x in set(args.seroprevalence)
    ]
    survey = pd.DataFrame(rows, columns=["setting", "age", "trials", "positive"])
    try:
        survey = read_survey(args.survey) if args.survey else survey
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, dj.InputError) as error:
        parser.error(str(error))
    return args, survey


def main():
    args, survey = arguments()
    rng = np.random.default_rng(0)
    forces = calibrate(survey)
    params = draw_parameters(forces, args.size, rng, args.enhancement) | {"blocking": args.blocking}
    burn, runs = simulate(dj.vaccine_model(args.ages), params, args.years)
    forces["asked at age 9"] = 1 - np.exp(-9.5 * forces.force)
    forces["in the burn-ins"] = burn.mean_seroprevalence.sel(age=9, drop=True).mean("draw")
    print("The force of infection a year, and the seroprevalence that it gives")
    print(forces.to_dataframe().round(3).to_string(), end="\n\n")

    impact = averted(runs).drop_sel(strategy="none")
    economics = dj.cost_effectiveness(valued(runs, vars(args), rng), dalys="dalys")
    table = economics.drop_dims(["draw", "threshold"]).rename(effect="dalys averted")
    table = table.rename({f"effect_{end}": f"dalys averted_{end}" for end in ("low", "high")})
    for name, x in impact.items():
        table[name] = x.mean("draw")
        low, high = x.quantile(ENDS, "draw").drop_vars("quantile")
        table[f"{name}_low"], table[f"{name}_high"] = low, high
    table = table.to_dataframe(["setting", "strategy"])
    shown = table[["dalys averted", "cost", "icer", "verdict"]].round(0)
    for name in ("seronegative admissions averted, %", "admissions averted, %"):
        ends = table[[name, f"{name}_low", f"{name}_high"]].dropna().to_numpy()
        texts = [f"{x:.1f} ({low:.1f} to {high:.1f})" for x, low, high in ends]
        shown.insert(0, name, pd.Series(texts, table[name].dropna().index))
    print(f"For {PEOPLE:,} people over {args.years} years: means and 95% of {args.size} draws")
    print(shown.to_string(na_rep="", float_format="{:,.0f}".format))

    with TemporaryDirectory(dir=args.out) as folder:
        dj.to_csv(table, folder)[0].replace(args.out / "vaccine.csv")
    draw_impact(impact).savefig(args.out / "vaccine_impact.png", dpi=110)
    draw_economics(economics).savefig(args.out / "vaccine_economics.png", dpi=110)
    print(f"\nvaccine.csv, vaccine_impact.png and vaccine_economics.png are in {args.out}")


if __name__ == "__main__":
    main()
