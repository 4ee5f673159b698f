"""``dengue-jax bifurcation``."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from .._errors import InputError, unknown_name
from .._text import table
from . import files, options
from .case_options import given_flags

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from .._model.model import Model

_DAYS = 300 * 365
_LONGER = 5  # times; a transient can pass for chaos for many centuries
_CYCLIC = ("strobe_", "yearly_peak_", "local_peak_")


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "bifurcation",
        help="draw an orbit diagram over one parameter, or a chaos map over two",
        description="Draw an orbit diagram with its Lyapunov exponent (one --vary), "
        "or a map of periods and chaos (two). Continuation can be laid over either.",
        epilog="Example: dengue-jax bifurcation seasonal_eip --vary epsilon=0:1:1000 "
        "--plot out.png",
    )
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_HELP)
    options.add_vary_option(parser)
    options.add_value_options(parser)
    parser.add_argument(
        "--output",
        metavar="NAME",
        help="strobe_X, yearly_peak_X or local_peak_X (default: the yearly peaks of the first "
        "infected, or without forcing its local maxima)",
    )
    parser.add_argument(
        "--days",
        type=float,
        help="the length of each run, burn-in included (default: 300 years, and 1,500 for "
        "a point that then looks chaotic)",
    )
    parser.add_argument(
        "--burn-in",
        type=float,
        metavar="DAYS",
        help="days left out (default: two thirds of --days)",
    )
    parser.add_argument("--plot", metavar="FILE", help="the figure to write")
    parser.add_argument(
        "--store",
        metavar="PATH",
        help="also keep the runs, or if there are none the branches, in a zarr store",
    )
    files.add_replacing(parser)
    group = parser.add_argument_group(
        "continuation", "With ranges given as FIRST:LAST, with no COUNT, no runs are made."
    )
    for flag, text in (
        ("--branches", "follow equilibria or forced orbits along one parameter"),
        ("--cycles", "as --branches, with the cycles born at Hopf points"),
        ("--curves", "follow bifurcations in two parameters"),
    ):
        group.add_argument(flag, action="store_true", help=text)
    group.add_argument("--periods", type=int, metavar="N", help="forcing periods in the orbit")
    group.add_argument("--doublings", type=int, metavar="N", help="period doublings to switch at")
    group.add_argument("--scans", type=int, metavar="N", help="lines each way that find the curves")
    options.add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._store.saving import check_can_save

    follows = args.branches or args.cycles or args.curves
    bare = [follows and text.count(":") == 1 for text in args.vary]
    if any(bare) and not all(bare):
        raise InputError("Runs need every range as FIRST:LAST:COUNT.")
    if any(bare):
        args.vary = [f"{text}:2" for text in args.vary]
    plot, model = files.plot_target(args), options.forced_model(args)
    axes = options.axes_from(args, model)
    if len(axes) not in (1, 2) or min(map(len, axes.values())) < 2:
        raise InputError("Give one or two ranges, such as --vary epsilon=0:1:1000.")
    _check_continuation(args, len(axes))
    shown = args.output or f"yearly_peak_{next(iter(model.infected or model.compartments))}"
    if not shown.startswith(_CYCLIC):
        raise InputError(
            "--output must be strobe_X, yearly_peak_X or local_peak_X for a compartment X, not "
            f"{shown}."
        )
    compartment = shown.removeprefix(next(filter(shown.startswith, _CYCLIC)))
    known: dict[str, Any] = {**model.compartments, **model.observables}
    if follows and compartment not in known:
        raise unknown_name("compartment", compartment, known)
    if args.plot and len(axes) == 1 and compartment in known and known[compartment].dims:
        raise InputError(
            f"{compartment} is an array, so it cannot be drawn. Give --output yearly_peak_X for an "
            "observable X that is one number, such as its sum."
        )
    params = options.params_from(args, model, axes)
    options.check_one_place(model, params, axes)
    if follows and not any(bare):  # one run, so that a mistake is refused before the long work
        _sweep(args, model, {name: x[:1] for name, x in _numeric(axes).items()}, shown, params)
        if args.store:
            check_can_save(args.store, overwrite=True)
    followed = _followed(args, model, _numeric(axes), params, any(bare)) if follows else None
    runs = None if any(bare) else _runs(args, model, axes, shown, params)
    if plot:
        figure = files.new_figure((8.6 if follows else 7.6, 5.4))
        ax = figure.add_subplot()
        if runs is not None:
            _draw_runs(runs, shown if len(axes) == 1 else None, ax)
        if followed is not None:
            _draw_followed(followed, compartment, shown.startswith("strobe_"), ax)
        plot.write_figure(figure)
        print(f"Wrote {args.plot}")
    is_lost = (
        followed is not None and followed["curve_lost" if args.curves else "branch_lost"].any()
    )
    return int(bool(is_lost) or (runs is not None and bool(runs.status.any())))


def _check_continuation(args: argparse.Namespace, ranges: int) -> None:
    if (args.branches or args.cycles) and (ranges == 2 or args.curves):
        raise InputError("--branches and --cycles take one --vary. For two, use --curves alone.")
    if args.curves and ranges == 1:
        raise InputError("--curves takes two --vary. For one, use --branches or --cycles.")
    if args.scans is not None and not args.curves:
        raise InputError("--scans needs --curves.")
    lengths = args.periods is not None or args.doublings is not None
    if lengths and not (args.branches or args.cycles or args.curves):
        raise InputError("--periods and --doublings need --branches, --cycles or --curves.")


def _numeric(axes: dict[str, Any]) -> dict[str, Any]:
    if any(isinstance(values, dict) for values in axes.values()):
        raise InputError("Continuation needs ranges of numbers, not scenarios.")
    return axes


def _followed(
    args: argparse.Namespace, model: "Model", axes: dict[str, Any], params: Any, is_all: bool
) -> "xr.Dataset":
    from .._studies.continuation.study import bifurcation_curves, continuation

    bounds = {
        name: sorted((min(x), max(x)), reverse=bool(x[0] > x[-1])) for name, x in axes.items()
    }
    names = ("periods", "doublings", "scans", "max_step", "backend", "devices")
    given = given_flags(args, names) | {"params": params}
    if is_all:  # otherwise the store is for the runs
        given |= {"store": args.store, "overwrite": args.overwrite}
    if args.curves:
        result = bifurcation_curves(model, bounds, **given)
        pairs = zip(result.curve_kind.values, result.curve_end.values, strict=True)
        print(table(["curve", "ends"], [list(pair) for pair in pairs]), end="\n\n")
        columns = {name: result[f"event_{name}"] for name in bounds}
    else:
        ((name, along),) = bounds.items()
        result = continuation(model, name, along, cycles=args.cycles, **given)
        columns = {name: result.event_value, "period (days)": result.event_period}
        columns["direction"] = result.event_direction + result.get("event_criticality", "")
    cells = zip(result.event_kind.values, *(x.values for x in columns.values()), strict=True)
    rows = [
        [x if isinstance(x, str) else f"{x:.8g}".replace("nan", "") for x in row] for row in cells
    ]
    print(table(["event", *columns], rows) if rows else "No event was found.", end="\n\n")
    return result


def _sweep(
    args: argparse.Namespace,
    model: "Model",
    axes: Any,
    shown: str,
    params: Any,
    longer: int = 1,
    **storing: Any,
) -> "xr.Dataset":
    from .._sweep.sweep import sweep

    days = longer * _DAYS if args.days is None else args.days
    outputs = [shown] if len(args.vary) == 1 or args.output else []
    outputs = ["period", "lyapunov", *outputs, *_maxima(args, model, outputs)]
    given: dict[str, Any] = {"days": days, "burn_in": days * 2 / 3} | options.settings_from(args)
    return sweep(model, axes, outputs=outputs, params=params, **given, **storing).load()


def _maxima(args: argparse.Namespace, model: "Model", outputs: list[str]) -> list[str]:
    """A year is no period of an unforced cycle, so its yearly peaks would smear."""
    from .._model.model import equations_of

    equations = equations_of(model)
    is_forced = equations.events or any(equations.varies_in_time)
    return [] if args.output or is_forced else [x.replace("yearly", "local", 1) for x in outputs]


def _looks_chaotic(result: "xr.Dataset") -> "xr.DataArray":
    from ..plot._long_run import chaotic_above

    return (result.period == 0) & (result.lyapunov > chaotic_above(result))


def _confirmed(
    args: argparse.Namespace,
    model: "Model",
    axes: dict[str, Any],
    shown: str,
    params: Any,
    result: "xr.Dataset",
) -> "xr.Dataset":
    """With a longer run in place of each that looks chaotic."""
    import numpy as np

    from .._sweep.grid import points

    where = np.nonzero(_looks_chaotic(result).transpose(*axes).values)
    if not where[0].size or any(isinstance(x, dict) for x in axes.values()):
        return result
    doubtful = points(
        {name: np.asarray(x)[i] for (name, x), i in zip(axes.items(), where, strict=True)}
    )
    longer, result = _sweep(args, model, doubtful, shown, params, _LONGER), result.copy(deep=True)
    longer = longer.isel(cycle=slice(-result.sizes.get("cycle", 0), None), missing_dims="ignore")
    for name, values in result.items():
        values.values[where] = longer[name].values
    print(
        f"{where[0].size:,} points looked chaotic after {_DAYS // 365} years, and were run for "
        f"{_LONGER * _DAYS // 365:,}." + " The store holds the first runs." * bool(args.store),
        file=sys.stderr,
    )
    return result


def _runs(
    args: argparse.Namespace, model: "Model", axes: dict[str, Any], shown: str, params: Any
) -> "xr.Dataset":
    import numpy as np

    result = _sweep(args, model, axes, shown, params, store=args.store, overwrite=args.overwrite)
    if args.days is None and args.burn_in is None:
        result = _confirmed(args, model, axes, shown, params, result)
    periods, counts = np.unique(result.period.values[result.status.values == 0], return_counts=True)
    names = {-1: "dies out", 0: "no period found"}
    rows = [
        [names.get(x, f"period {x:.0f}"), f"{n:,}"] for x, n in zip(periods, counts, strict=True)
    ]
    rows.append(["positive exponent", f"{int(_looks_chaotic(result).sum()):,}"])
    print(table(["long-run behaviour", "points"], rows))
    return result


def _draw_runs(result: "xr.Dataset", shown: str | None, ax: "Axes") -> None:
    from .. import plot

    if shown is None:
        plot.chaos_map(result, ax=ax)
        return
    if (maxima := shown.replace("yearly", "local", 1)) in result and maxima != shown:
        result = result.assign({maxima: result[maxima].where(result.period == 0, result[shown])})
        shown = maxima
    alive = result[shown].where(result.period >= 0)
    spans_decades = 0 < 100 * float(alive.min()) < float(alive.max())
    result = result.assign({shown: alive}) if spans_decades else result
    plot.orbit_diagram(result, shown, log=spans_decades, ax=ax)


def _draw_followed(result: "xr.Dataset", compartment: str, is_strobe: bool, ax: "Axes") -> None:
    from .. import plot

    if "curve" in result.dims:
        plot.curves(result, ax=ax)
        return
    is_forced = "period_days" in result.attrs
    plot.branches(
        result, f"peak_{compartment}" if is_forced and not is_strobe else compartment, ax=ax
    )
