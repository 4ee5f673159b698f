"""``dengue-jax bifurcation``."""

import argparse

from .._errors import InputError
from .._text import table
from . import options


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "bifurcation",
        help="draw an orbit diagram over one parameter, or a chaos map over two",
        description="Draw an orbit diagram with its Lyapunov exponent (one --vary), "
        "or a map of periods and chaos (two).",
        epilog="Example: dengue-jax bifurcation seasonal_eip --vary epsilon=0:1:1000 "
        "--plot out.png",
    )
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_HELP)
    options.add_vary_option(parser)
    options.add_value_options(parser)
    parser.add_argument(
        "--output",
        metavar="NAME",
        help="strobe_X or yearly_peak_X (default: yearly_peak of the first infected)",
    )
    parser.add_argument(
        "--days",
        type=float,
        default=300 * 365,
        help="the length of each run, burn-in included (default: 300 years)",
    )
    parser.add_argument(
        "--burn-in",
        type=float,
        metavar="DAYS",
        help="days left out (default: two thirds of --days)",
    )
    parser.add_argument("--plot", metavar="FILE", help="the figure to write")
    parser.add_argument("--store", metavar="PATH", help="also keep the result in a zarr store")
    parser.add_argument("--overwrite", action="store_true", help="replace the sweep in the store")
    options.add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from .. import plot
    from .._sweep.sweep import sweep

    model, axes = options.model_from(args.model), options.axes_from(args)
    if len(axes) not in (1, 2) or min(map(len, axes.values())) < 2:
        raise InputError("Give one or two ranges, such as --vary epsilon=0:1:1000.")
    shown = args.output or f"yearly_peak_{next(iter(model.infected or model.compartments))}"
    if not shown.startswith(("strobe_", "yearly_peak_")):
        raise InputError(
            f"--output must be strobe_X or yearly_peak_X for a compartment X, not {shown}."
        )
    figure = args.plot and options.figure_for(args.plot, (7.6, 5.4))
    result = sweep(
        model,
        axes,
        days=args.days,
        burn_in=args.days * 2 / 3 if args.burn_in is None else args.burn_in,
        outputs=["period", "lyapunov", *([shown] if len(axes) == 1 or args.output else [])],
        params=options.params_from(args, model, axes),
        store=args.store,
        overwrite=args.overwrite,
        **options.solver_options(args),
    ).load()
    periods, counts = np.unique(result.period.values[result.status.values == 0], return_counts=True)
    names = {-1: "dies out", 0: "no period found"}
    rows = [
        [names.get(x, f"period {x:.0f}"), f"{n:,}"] for x, n in zip(periods, counts, strict=True)
    ]
    rows.append(["positive exponent", f"{int((result.lyapunov > 0).sum()):,}"])
    print(table(["long-run behaviour", "points"], rows))
    if figure:
        if len(axes) == 2:
            plot.chaos_map(result, ax=figure.add_subplot())
        else:
            alive = result[shown].where(result.period >= 0)
            low, high = float(alive.min()), float(alive.max())
            spans_decades = 0 < 100 * low < high
            plot.orbit_diagram(
                result.assign({shown: alive}) if spans_decades else result,
                shown,
                log=spans_decades,
                ax=figure.add_subplot(),
            )
        figure.savefig(args.plot)
        print(f"Wrote {args.plot}")
    return int(result.status.any())
