"""``dengue-jax fit --posterior``: its flags, its priors and its summary."""

import argparse
import re
from typing import TYPE_CHECKING, Any

from .._errors import InputError, listing, unknown_name
from .._text import table
from . import options
from .case_options import given_flags

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from .._model.model import Model

_LONG_DECIMAL = re.compile(r"(?<=[\[ ,])-?\d+\.\d{10,}(?=[\],])")  # a label such as a knot's day
_FLAGS = ("prior", "method", "draws", "chains", "seed")
_FORMS = {
    "uniform": "LOW:HIGH",
    "loguniform": "LOW:HIGH",
    "normal": "MEAN:SD",
    "lognormal": "MEDIAN:SD_OF_LOG",
    "beta": "A:B",
    "gamma": "SHAPE:SCALE",
}
_CHOICES = listing(f"{kind}:{form}" for kind, form in _FORMS.items())
_MOST_REGIONS = 8


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("posterior")
    group.add_argument(
        "--posterior",
        action="store_true",
        help="draw from each region's posterior, by one run through all of its data; with no "
        "file, that of Chiang Mai in 2013",
    )
    group.add_argument(
        "--prior",
        action="append",
        metavar="NAME=KIND:A:B",
        help=f"repeatable; one of {_CHOICES}. By default a prior is flat over the range of --free",
    )
    group.add_argument(
        "--method",
        choices=["smc", "nuts"],
        help="smc (the default), or nuts, which suits many values such as those of a --spline",
    )
    group.add_argument("--draws", type=int, metavar="N", help="in each chain (default: 1000)")
    group.add_argument("--chains", type=int, metavar="N", help="default: 4")
    group.add_argument("--seed", type=int, metavar="N", help="default: 0")


def check_flags(args: argparse.Namespace) -> None:
    if not args.posterior:
        if given := [f"--{name}" for name in given_flags(args, _FLAGS)]:
            raise InputError(f"{listing(given)} can be used only with --posterior.")
    elif args.season_start is not None or args.by == "year" or args.starts is not None:
        raise InputError(
            "--posterior runs once through all of a region's data, so it takes no --by year, "
            "--season-start or --starts. Choose the periods with --where."
        )
    elif given := [f"--{x}" for x in ("shared", "smoothness", "intervals") if getattr(args, x)]:
        raise InputError(f"{listing(given)} cannot be used with --posterior.")


def stated_priors(args: argparse.Namespace) -> dict[str, Any]:
    from scipy import stats

    priors = {}
    for name, text in options.assignments(
        "--prior", args.prior or [], "beta=normal:0.3:0.1"
    ).items():
        kind, *parts = (part.strip() for part in text.split(":"))
        if kind not in _FORMS:
            raise unknown_name("prior", kind, _FORMS, f"Choose from: {_CHOICES}.")
        if len(parts) != 2:
            raise InputError(f"Write the prior of {name} as {name}={kind}:{_FORMS[kind]}.")
        a, b = (options.number("--prior", name, part) for part in parts)
        priors[name] = {
            "uniform": stats.uniform(a, b - a),
            "loguniform": stats.loguniform(a, b),
            "normal": stats.norm(a, b),
            "lognormal": stats.lognorm(b, scale=a),
            "beta": stats.beta(a, b),
            "gamma": stats.gamma(a, scale=b),
        }[kind]
    return priors


def draw(
    args: argparse.Namespace,
    model: "Model",
    cases: "pd.DataFrame",
    free: dict[str, Any] | None,
    shared: dict[str, Any],
) -> "xr.Dataset":
    """`shared` has the keywords that `fit` takes too."""
    from scipy import stats

    from .._studies.fitting.fit import problem_of
    from .._studies.fitting.unknowns import USUAL, usual_names
    from .._studies.posterior.study import posterior

    priors = stated_priors(args)
    if twice := [name for name in priors if (free or {}).get(name) is not None]:
        raise InputError(f"{twice[0]} has both a range in --free and a --prior. Give one of them.")
    if free is None and set(USUAL) <= model.params.keys():
        free = {name: None for name in usual_names(model) if name not in shared["params"]}
    ranges = {name: ends for name, ends in (free or {}).items() if name not in priors}
    if ranges or not priors:
        params = {k: x for k, x in shared["params"].items() if k not in ("cases_size", "cases_sd")}
        # Only the ranges are wanted, so any report will do that fit takes.
        problem = problem_of(
            model,
            cases.assign(cases=cases["cases"].abs()),
            ranges or None,
            params,
            shared["population"],
            observed=shared["observed"] or "cases",
            by="region",
        )
        for x in problem.free:
            flat = stats.uniform(x.low, x.high - x.low)
            priors[x.name] = stats.loguniform(x.low + x.shift, x.high) if x.log else flat
    return posterior(model, cases, priors, **given_flags(args, _FLAGS[1:]), **shared)


def summary(draws: "xr.Dataset") -> str:
    import numpy as np

    from .._estimates import FitStatus

    regions = (
        [draws]
        if "region" not in draws.dims
        else [x.squeeze("region") for _, x in draws.groupby("region")]
    )
    rows, lines = [], []
    for one in regions[:_MOST_REGIONS]:
        region, status = one["region"].item(), FitStatus(one["status"].item()).name.lower()
        count = one.sizes["chain"] * one.sizes["draw"]
        entries = np.hstack(
            [one[x].values.reshape(count, -1) for x in one.attrs["estimated"].split()]
        )
        for values, name, r_hat, ess in zip(
            entries.T, *(one[x].values for x in ("parameter", "r_hat", "ess")), strict=True
        ):
            cells = [f"{x:.4g}" for x in np.quantile(values, [0.5, 0.025, 0.975])]
            name = _LONG_DECIMAL.sub(lambda x: f"{float(x[0]):.6g}", name)
            rows.append([region, name, *cells, f"{r_hat:.3f}", f"{ess:.0f}"])
        evidence, error = one["log_evidence"].item(), one["log_evidence_error"].item()
        if draws.attrs["method"] == "nuts":
            lines.append(f"{region}: {status}, {one['divergences'].item():.0f} divergences.")
        else:
            lines.append(f"{region}: {status}, log evidence {evidence:.2f} +/- {error:.2f}.")
    if len(regions) > _MOST_REGIONS:
        fine = int((draws["status"] == FitStatus.OK).sum())
        lines.append(
            f"These are {_MOST_REGIONS} of {len(regions):,} regions, of which {fine:,} are ok."
        )
    lines.append(
        f"{draws.attrs['model']}, {draws.attrs['likelihood']} likelihood: {draws.sizes['chain']} "
        f"chains of {draws.sizes['draw']:,} draws, from {draws['solves'].sum().item():,.0f} solves."
    )
    header = ["region", "parameter", "median", "2.5%", "97.5%", "r_hat", "ess"]
    return "\n".join([table(header, rows), *lines])
