"""``dengue-jax fit``."""

import argparse
import math
from datetime import date
from typing import TYPE_CHECKING, Any

from .._errors import InputError, listing, unknown_name
from .._text import table
from . import cluster, files, fit_posterior, options
from .case_options import (
    add_case_options,
    add_population_option,
    cases_from,
    given_case_options,
    given_flags,
    population_from,
    where_from,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from .._model.model import Model

_PASSED_ON = ("solver", "likelihood", "burn_in", "rtol", "max_step", "backend", "devices")
_MOST_ROWS = 40
_POSTERIOR_YEAR = 2013  # of the Chiang Mai series, whose years are separate epidemics


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="fit a model to reported cases, for each region and year",
        description="Fit a model to reported cases, for each region and year, season or whole "
        "series, or draw from its posterior. With no file, fit the monthly Chiang Mai series of "
        "Bekoe (2017).",
        epilog="Example: dengue-jax fit cases.csv --population 1200000 --store fit.zarr",
    )
    parser.add_argument("file", nargs="?", metavar="FILE", help="a case file")
    parser.add_argument("--model", default="sei_asei", help=f"{options.MODEL_HELP} (sei_asei)")
    parser.add_argument(
        "--free",
        action="append",
        metavar="NAME[=LOW:HIGH]",
        help="a value to estimate; repeatable (default: beta, epsilon, phase and I0)",
    )
    parser.add_argument(
        "--shared",
        action="append",
        metavar="NAME[=LOW:HIGH]",
        help="a value to estimate once, for all regions and seasons; repeatable",
    )
    parser.add_argument(
        "--spline",
        action="append",
        default=[],
        metavar="NAME=KNOTS",
        help="let a parameter follow a yearly curve with this many knots, whose values are "
        "NAME_values; repeatable",
    )
    parser.add_argument(
        "--smoothness", metavar="WEIGHT|auto", help="penalise the roughness of each fitted curve"
    )
    parser.add_argument(
        "--likelihood",
        metavar="NAME",
        help="negative_binomial, poisson, normal or lognormal (default: quasi_poisson, but the "
        "first for a posterior)",
    )
    parser.add_argument("--intervals", choices=["wald", "profile"], help="default: wald")
    options.add_value_options(parser, reads_cases=True)
    add_population_option(parser)
    parser.add_argument(
        "--reporting",
        default="1",
        metavar="SHARE|LOW:HIGH",
        help="the share of cases that is reported, or a range to estimate it in (default: 1)",
    )
    parser.add_argument(
        "--hold-out-from",
        type=int,
        choices=range(2, 13),
        metavar="MONTH",
        help="predict each year from this month (2 to 12) on, rather than fit it",
    )
    parser.add_argument(
        "--hold-out-after",
        type=date.fromisoformat,
        metavar="YYYY-MM-DD",
        help="predict the periods after this date, rather than fit them",
    )
    parser.add_argument(
        "--by", choices=["year", "region"], help="region: one run through all of a region's data"
    )
    parser.add_argument(
        "--season-start",
        metavar="MM-DD|auto",
        help="fit each season from this day, or from each region's quietest time",
    )
    parser.add_argument(
        "--observed",
        metavar="NAME",
        help="the flow, compartment or observable that the counts report (default: cases)",
    )
    parser.add_argument(
        "--burn-in", type=float, default=0, metavar="DAYS", help="start each run this much earlier"
    )
    parser.add_argument("--starts", type=int, metavar="N", help="searches for each series")
    parser.add_argument("--store", metavar="PATH", help="the zarr store to write, or its URL")
    files.add_replacing(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw the reported and fitted cases")
    parser.add_argument("--solver", metavar="NAME", help="as in sweep (default: auto)")
    parser.add_argument("--rtol", type=float, help="as in sweep")
    parser.add_argument("--max-step", type=float, metavar="DAYS", help="the longest solver step")
    options.add_backend_options(parser)
    cluster.add_options(parser)
    fit_posterior.add_options(parser)
    add_case_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._estimates import UNUSABLE, FitStatus
    from .._store import saving
    from .._studies.fitting.fit import fit
    from .._studies.fitting.unknowns import USUAL

    fit_posterior.check_flags(args)
    if args.store is not None:
        saving.check_can_save(args.store, args.overwrite)
    plot = files.plot_target(args)
    model = _with_splines(options.model_from(args.model), args.spline)
    free, common = _ranges("--free", args.free), _ranges("--shared", args.shared)
    cases = _chiang_mai(args) if args.file is None else cases_from(args)
    estimated = [*(free or USUAL), *(common or ()), *fit_posterior.stated_priors(args)]
    shared = {
        "params": options.params_from(args, model, estimated),
        "population": population_from(args.population),
        "reporting": _numbers("--reporting", "share", args.reporting),
        "hold_out": _held_out(args, cases),
        "observed": None if args.observed is None else {"cases": args.observed},
        **given_flags(args, _PASSED_ON),
    }
    smoothness = args.smoothness
    if smoothness not in (None, "auto"):
        smoothness = options.number("--smoothness", "weight", smoothness)
    with cluster.client_from(args) as shared["client"]:
        if args.posterior:
            result = fit_posterior.draw(args, model, cases, free, shared)
        else:
            result = fit(
                model,
                cases,
                free=free,
                shared=common,
                smoothness=smoothness,
                **given_flags(args, ("intervals", "by", "season_start", "starts")),
                **shared,
            )
    if args.store is not None:
        saving.save(result, args.store, overwrite=args.overwrite)
    if "citation" in cases.attrs:
        print(f"Data: {cases.attrs['citation']}")
    if args.posterior:
        print(f"Reports from {cases['start'].min():%Y-%m-%d} to {cases['end'].max():%Y-%m-%d}.")
    print((fit_posterior.summary if args.posterior else _summary)(result))
    kept = "draws" if args.posterior else "intervals"
    print(f"Stored in {args.store}." if args.store else f"Use --store PATH to keep the {kept}.")
    fitted = result["status"].isin([FitStatus.OK, *UNUSABLE]).any()
    if plot and fitted:
        from ..plot._fits import fitted_cases

        figure = files.new_figure((10, 4.4))
        fitted_cases(result, ax=figure.add_subplot())
        plot.write_figure(figure)
    failed = result["status"].isin([FitStatus.NOT_CONVERGED, FitStatus.SOLVER_FAILED]).any()
    return 1 if failed or not fitted else 0


def _held_out(args: argparse.Namespace, cases: "pd.DataFrame") -> "pd.Series":
    from .._data.times.periods import middle

    held_out = middle(cases).dt.month >= (args.hold_out_from or 13)
    if args.hold_out_after is not None:
        held_out |= middle(cases).dt.date > args.hold_out_after
    return held_out


def _chiang_mai(args: argparse.Namespace) -> "pd.DataFrame":
    from .._data.readers.chiang_mai import chiang_mai_cases
    from .._data.tables.table import check_wanted, matches

    cases, where = chiang_mai_cases(), where_from(args)
    if flags := [*given_case_options(args), *(name for name in where if name.lower() != "year")]:
        raise InputError(
            f"The options for {listing(flags)} need a case file. The Chiang Mai series takes only "
            "--where year=2013."
        )
    if args.posterior and not where:
        return cases[cases["start"].dt.year == _POSTERIOR_YEAR]
    for wanted in where.values():
        years = cases["start"].dt.year.astype(str)
        check_wanted(years, "year", wanted)
        cases = cases[matches(years, wanted, True)]
    return cases


def _ranges(flag: str, texts: list[str] | None) -> dict[str, Any] | None:
    ranges: dict[str, Any] = {}
    for text in options.BETWEEN_NAMES.split(",".join(texts)) if texts else ():
        name, equals, ends = (part.strip() for part in text.partition("="))
        if name in ranges:
            raise InputError(f"{flag} is given twice for {name}. Give it once.")
        ranges[name] = _numbers(flag, name, ends) if equals else None
    return ranges or None


def _with_splines(model: "Model", texts: list[str]) -> "Model":
    """Each starts level, at its parameter's default."""
    import numpy as np

    from .._model.forcing import YEAR
    from .._model.spline import MOST_KNOTS, spline
    from .._problem.settings import whole_number

    for name, text in options.assignments("--spline", texts, "beta=12").items():
        if name not in model.params:
            raise unknown_name("parameter", name, model.params)
        count = whole_number(
            f"--spline {name}", options.number("--spline", name, text), 2, MOST_KNOTS
        )
        level = np.asarray(model.parameters()[name], float)[..., None]
        model = model.force(**{name: spline(np.arange(count) * YEAR / count, level, period=YEAR)})
    return model


def _numbers(flag: str, name: str, text: str) -> Any:
    """A number, or a range from LOW:HIGH."""
    numbers = tuple(options.number(flag, name, part) for part in text.split(":"))
    return numbers if len(numbers) > 1 else numbers[0]


def _about(result: "xr.Dataset", name: str, *, is_shown: bool) -> list[str]:
    """What the table of series cannot say of an estimate."""
    values, lines = result[name], []
    if not values.ndim:
        low, high = (result[name + end].item() for end in ("_low", "_high"))
        lines.append(f"Shared: {name} {values.item():.4g} (95%: {low:.4g} to {high:.4g}).")
    elif not is_shown and values.notnull().any():
        count = math.prod(
            size for dim, size in values.sizes.items() if dim not in result["status"].dims
        )
        lines.append(f"{name}: {count:,} values, from {values.min():.4g} to {values.max():.4g}.")
    loose, named = result[f"{name}_unidentified"], result[f"{name}_trades_with"].values
    partners = dict.fromkeys(" ".join(named.ravel()).split())
    if partners or (loose.any() and not is_shown):
        lines.append(
            f"{name} is not identified"
            + f" in {int(loose.sum()):,} of {loose.size:,} estimates" * (loose.size > 1)
            + f", and trades against {listing(partners)}" * bool(partners)
            + "."
        )
    return lines


def _summary(result: "xr.Dataset") -> str:
    from .._estimates import FitStatus

    every, common = (result.attrs[key].split() for key in ("estimated", "shared"))
    estimated = [x for x in every if x not in common and result[x].dims == result["status"].dims]
    shown = [*estimated, *(x for x in ("r0", "r0_periodic", "r_squared") if x in result)]
    dims = list(result["status"].dims)
    by_series = [name for name, x in result.items() if list(x.dims) == dims]
    series = result[by_series].to_dataframe(dims).reset_index()
    series = series[series["status"] != FitStatus.NO_DATA]
    outcomes = series["status"].map(lambda code: FitStatus(code).name.lower())

    def cell(row: "pd.Series", name: str) -> str:
        marks = "*" * row.get(f"{name}_on_bound", 0) + "?" * row.get(f"{name}_unidentified", 0)
        return f"{row[name]:.4g}{marks}".replace("nan", "-")

    if len(series) <= _MOST_ROWS:
        header = [*map(str, dims), *shown, "status"]
        rows = [
            [*(str(row[dim]) for dim in dims), *(cell(row, name) for name in shown), outcomes[key]]
            for key, row in series.iterrows()
        ]
    else:
        header = ["of those ok", "5%", "median", "95%", "on a bound", "not identified"]
        usable = series[series["status"] == FitStatus.OK]
        rows = [
            [
                name,
                *(f"{x:.4g}" for x in usable[name].quantile([0.05, 0.5, 0.95])),
                *(
                    str(usable[name + flag].sum()) if name in estimated else ""
                    for flag in ("_on_bound", "_unidentified")
                ),
            ]
            for name in shown
        ]
    lines = [table(header, rows)]
    if any(text.endswith(("*", "?")) for row in rows for text in row[len(dims) :]):
        lines.append("* on a bound of its range; ? not identified by the counts")
    for name in every:
        lines += _about(result, name, is_shown=name in estimated)
    tally = ", ".join(f"{count:,} {name}" for name, count in outcomes.value_counts().items())
    lines.append(f"{result.attrs['model']}, {len(series):,} series: {tally}.")
    if series["r_squared"].notna().any():
        lines.append(f"Median R-squared: {series['r_squared'].median():.3f}.")
    if "population" in series and series["population"].nunique() == 1:
        lines.append(f"Population: {series['population'].max():,.0f} (set it with --population).")
    errors = abs(result["fitted_cases"] - result["observed_cases"]).where(result["held_out"])
    if errors.notnull().any():
        lines.append(f"Held out: mean absolute error {errors.mean().item():.4g} cases a period.")
    return "\n".join(lines)
