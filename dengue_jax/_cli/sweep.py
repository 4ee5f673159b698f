"""``dengue-jax sweep``."""

import argparse
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .._text import table
from . import cluster, files, options

if TYPE_CHECKING:
    from .._model.model import Model


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "sweep",
        help="run a model over a grid of parameters",
        description="Run a model over a grid of parameters. Run it again to resume a store.",
        epilog="Example: dengue-jax sweep sei_asei --vary beta=0.1:0.9:100 --vary c_m=0,0.02 "
        "--set epsilon=0.5 --output total_cases --store x.zarr",
    )
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_HELP)
    parser.add_argument(
        "--output",
        action="append",
        metavar="NAME",
        help="such as total_cases, peak_I_h, I_h or r0; repeatable, or a list with commas",
    )
    parser.add_argument(
        "--save-every", type=float, metavar="DAYS", help="the spacing of time series (default: 1)"
    )
    parser.add_argument(
        "--t-eval",
        type=_times,
        metavar="DAYS",
        help="the times of time series instead, as a list with commas",
    )
    parser.add_argument("--extend", action="store_true", help="add the new points to the store")
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )
    add_run_options(parser)
    parser.set_defaults(run=run)


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Those of any command that runs a model over a grid."""
    options.add_vary_option(parser)
    parser.add_argument(
        "--points", metavar="FILE", help="a table with one point a row, crossed with any --vary"
    )
    options.add_value_options(parser)
    parser.add_argument(
        "--days",
        type=float,
        default=365,
        help="the length of each run, burn-in included (default: 365)",
    )
    parser.add_argument(
        "--start", type=_day, metavar="DAY", help="the first day, or its date, as 2024-05-01"
    )
    parser.add_argument(
        "--after", metavar="STORE", help="go on from each point of a sweep with --output state"
    )
    parser.add_argument(
        "--burn-in", type=float, default=0, metavar="DAYS", help="days that every output leaves out"
    )
    files.add_options(parser)
    parser.add_argument(
        "--dtype", default="float64", choices=["float64", "float32"], help="default: float64"
    )
    options.add_solver_options(parser)
    stochastic = parser.add_argument_group(
        "stochastic runs, with --solver exact or --solver binomial"
    )
    stochastic.add_argument(
        "--replicates", type=float, metavar="N", help="at each point (default: 1)"
    )
    stochastic.add_argument("--seed", type=int, metavar="N", help="default: 0")
    stochastic.add_argument(
        "--common-random-numbers",
        nargs="?",
        const=True,
        type=options.BETWEEN_NAMES.split,
        metavar="AXES",
        help="share them along these axes, a list with commas, or along all",
    )
    cluster.add_options(parser)


def _day(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _times(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected days such as 7,30,90, not {text!r}") from None


def runs_from(
    args: argparse.Namespace, solved_for: Sequence[str] = ()
) -> tuple["Model", list[Any], dict[str, Any]]:
    """The model, the grids and the keywords that `add_run_options` has asked for."""
    from .._sweep.grid import points

    model = options.forced_model(args)
    axes = options.axes_from(args, model)
    tables = [points(args.points, **options.opening_from(args))] if args.points else []
    swept = [*solved_for, *axes, *(name for x in tables for name in x.labels)]
    given = options.settings_from(args)
    given |= {"params": options.params_from(args, model, swept), "store": args.store}
    return model, [*tables, axes], given | {"overwrite": args.overwrite and args.store is not None}


def run(args: argparse.Namespace) -> int:
    from .._sweep.sweep import sweep

    if args.extend and args.store is None:
        raise InputError("--extend needs --store PATH.")
    exports = files.Exports.of(args)
    model, grid, given = runs_from(args)
    if not (args.vary or args.points or args.after or options.map_dims(model, given["params"])):
        raise InputError(
            "Give the grid with --vary, such as --vary beta=0.1:0.9:100, or --points, or both."
        )
    outputs = args.output and [
        x.strip() for text in args.output for x in options.BETWEEN_NAMES.split(text)
    ]
    given |= {"outputs": outputs, "extend": args.extend}
    began = time.perf_counter()
    with cluster.client_from(args) as client:
        result = sweep(model, grid, client=client, progress=args.progress, **given)
    where = f"in {args.store}" if args.store else "not stored (use --store PATH to keep them)"
    if kept := result.encoding["points_kept"]:
        where += f" ({kept:,} were already there)"
    count = result.status.size
    print(f"{model.name}: {count:,} points in {time.perf_counter() - began:.1f} s, {where}")
    names = [str(name) for name, x in result.items() if x.dtype.kind in "fc"]
    if args.store is None:
        print(ranges(result, names))
    exports.write(result, names if outputs else names[:1])
    return int(result.encoding["points_failed"] > 0)


def ranges(result: Any, names: list[str]) -> str:
    import numpy as np

    rows = []
    for name in names:
        values = result[name].values.real
        values = values[~np.isnan(values)]
        numbers = (values.min(), np.median(values), values.max()) if values.size else [np.nan] * 3
        rows.append([name, *(f"{x:.7g}" for x in numbers), result[name].attrs.get("units", "")])
    return table(["output", "lowest", "median", "highest", "unit"], rows)
