"""Flags that several subcommands share."""

import argparse
import math
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._backends.registry import BACKENDS
from .._errors import InputError, listing, unknown_name
from . import sources
from .case_options import TEXT_FLAGS, add_day_order, given_flags, where_from

if TYPE_CHECKING:
    from .._model.model import Model

MODEL_HELP = "a built-in model (see 'dengue-jax models'), or FILE.py:NAME for your own"
_SERIES_FLAGS = {  # for the keywords that a message may advise
    "start": "--series-start",
    "end": "--series-end",
    "max_gap": "--max-gap",
    "missing": "--missing",
    "time": "--time",
    "value": "NAME=FILE:COLUMN",
}
_SERIES_TABLES = ("time", "missing", "year", "weeks", "day_first")
_OPENING = {"sheet": ("NAME", "the sheet of a workbook, or the member of a zip"), **TEXT_FLAGS}
_LONGEST_AXIS = 100_000_000
BETWEEN_NAMES = re.compile(r",(?![^\[]*\])")  # and not the comma in travel[north,south]
_MOST_POINTS = 2 * 10**12  # about what a store can hold
_BYTES_A_VALUE = 32  # of an axis, with the copies that checking it takes


def add_value_options(parser: argparse.ArgumentParser, *, reads_cases: bool = False) -> None:
    """A command that `reads_cases` has some of the flags for reading files already."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a parameter, initial_<compartment> or an element such as beta[north]; an array "
        "may be a table's file, and a map a NetCDF or zarr FILE or FILE:VARIABLE; repeatable",
    )
    parser.add_argument(
        "--preset", metavar="NAME", help="start from one of the model's parameter sets"
    )
    if not reads_cases:
        _add_series_options(parser)
    group = parser.add_argument_group("reading files of values (needed only if ambiguous)")
    if not reads_cases:
        for name, (metavar, text) in _OPENING.items():
            choices = [".", ","] if name == "decimal" else None
            group.add_argument(f"--{name}", metavar=metavar, help=text, choices=choices)
        group.add_argument(
            "--where",
            action="append",
            metavar="COLUMN=VALUE",
            help="keep these rows of a table, or labels of a dim",
        )
        group.add_argument(
            "--time", action="append", metavar="COLUMN", help="a series' time column; repeatable"
        )
        group.add_argument(
            "--missing", action="append", metavar="TEXT", help="what marks a gap in a series"
        )
        group.add_argument("--year", type=int, help="that of a series, if its file does not say")
        group.add_argument("--weeks", metavar="sunday|iso", help="how a series numbers its weeks")
        add_day_order(group)
    group.add_argument("--value", metavar="COLUMN", help="the column or variable to read")
    group.add_argument(
        "--by-position", action="store_true", help="match arrays by their order, not their labels"
    )
    parser.set_defaults(reads_cases=reads_cases)


def _add_series_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("measured series")
    group.add_argument(
        "--series",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="let a parameter follow a NetCDF file, a zarr folder or a table, in every cell "
        "that it has; FILE:VARIABLE names one, and FILE:TMAX+TMIN averages columns; repeatable",
    )
    group.add_argument("--interpolate", action="store_true", help="join the values by lines")
    group.add_argument("--repeat", action="store_true", help="repeat the series every 365 days")
    group.add_argument(
        "--series-start", metavar="DATE", help="the date of day 0 (default: the first)"
    )
    group.add_argument("--series-end", metavar="DATE", help="the last date to use")
    group.add_argument("--max-gap", type=float, metavar="DAYS", help="bridge gaps up to this long")


def add_vary_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="an axis, as FIRST:LAST:COUNT (add :log for a log scale) or a list such as 0,0.02; "
        "for an array or a map, a list of files, each a scenario; repeatable",
    )


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument(
        "--solver",
        default="auto",
        metavar="NAME",
        help="auto (the default), tsit5, dopri8, rodas5p, nsfd, ...",
    )
    group.add_argument(
        "--rtol", type=float, help="relative error allowed in a step (default: 1e-6)"
    )
    group.add_argument(
        "--atol", type=float, default=0, help="absolute error allowed (default: none)"
    )
    group.add_argument("--max-steps", type=float, metavar="N", help="the step limit for one point")
    group.add_argument("--max-step", type=float, metavar="DAYS", help="the longest step")
    group.add_argument("--dt", type=float, metavar="DAYS", help="take fixed steps of this length")
    add_backend_options(parser)


def add_backend_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to compute")
    group.add_argument("--backend", default="auto", choices=BACKENDS, help="default: auto")
    group.add_argument(
        "--devices",
        metavar="LIST",
        help="devices by number or name, such as 0,1 (see 'dengue-jax devices')",
    )


def settings_from(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that are named after keywords of a sweep."""
    from .._problem.settings import Settings

    return given_flags(args, Settings.keywords())


def model_from(text: str) -> "Model":
    from .. import models
    from .._model.model import Model

    if text in dir(models):
        return getattr(models, text)
    path, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    if not path.endswith(".py"):
        raise unknown_name("model", text, dir(models))
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    sys.path.insert(0, str(Path(path).resolve().parent))  # as when Python runs a script
    try:
        names = runpy.run_path(path, run_name="<model file>")
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in frames if frame.f_code.co_filename == path]
        where = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error
    found = {key: value for key, value in names.items() if isinstance(value, Model)}
    if name and name not in found:
        raise unknown_name(f"model in {path}:", name, found)
    if not name and len(found) != 1:
        raise InputError(
            f"Name the model, as {path}:NAME. The file defines: {listing(found) or 'none'}."
        )
    return found[name] if name else found.popitem()[1]


def assignments(flag: str, texts: Sequence[str], example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, as in {flag} {example}; got {text!r}.")
        if name in pairs:
            raise InputError(f"{flag} is given twice for {name}. Give it once.")
        pairs[name] = value
    return pairs


def number(flag: str, name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} {name}: {text!r} is not a number.") from None


def params_from(args: argparse.Namespace, model: "Model", swept: Any = ()) -> dict[str, Any]:
    if args.preset is not None and args.preset not in model.presets:
        raise unknown_name("preset", args.preset, model.presets)
    preset = {k: v for k, v in model.presets.get(args.preset, {}).items() if k not in swept}
    texts = assignments("--set", args.set, "epsilon=0.5")
    return preset | {
        name: _array(args, model, name, text)
        if sources.is_file(text)
        else number("--set", name, text)
        for name, text in texts.items()
    }


def opening_from(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that say how to open a table."""
    return given_flags(args, _OPENING)


def _reading(
    args: argparse.Namespace, model: "Model", name: str, text: str, *, is_series: bool = False
) -> tuple[str, dict[str, Any]]:
    """The path that `text` names, and the keywords with which to read it for that input."""
    from .._data.readers.parameters import is_netcdf

    path, value = sources.parts_of(text)
    if is_netcdf(path):
        unit = model.params[name].unit if name in model.params else ""
        return path, sources.netcdf_keywords(args, text, name, unit, is_series=is_series)
    keywords = opening_from(args) | {"value": value or args.value}
    if args.reads_cases or not path.lower().endswith(sources.BOOKS):
        keywords.pop("sheet", None)
    if is_series:
        keywords |= given_flags(args, _SERIES_TABLES)
        keywords["value"] = keywords["value"] and keywords["value"].split("+")
    return path, keywords | {"where": {} if args.reads_cases else where_from(args)}


def _array(args: argparse.Namespace, model: "Model", name: str, text: str) -> Any:
    import numpy as np

    from .._data.readers.parameters import read_array

    path, keywords = _reading(args, model, name, text)
    try:
        array = read_array(path, **keywords)
    except InputError as error:
        if args.reads_cases and re.search("--(sheet|where)", str(error)):
            error.add_note("Here that flag is for the case file, so save the array by itself.")
        raise
    return np.asarray(array) if args.by_position else sources.named_alike(args, array)


def _scenarios(args: argparse.Namespace, model: "Model", name: str, texts: Sequence[str]) -> object:
    """Each is called after its file, or its variable. Maps are stacked along a dim of their own."""
    import pandas as pd
    import xarray as xr

    from .._model.dims import sweep_dims
    from .._model.model import declared

    labels = [value or Path(path).stem for path, value in map(sources.parts_of, texts)]
    if not all(map(sources.is_file, texts)) or len(set(labels)) < len(labels):
        raise InputError(
            f"--vary {name}: scenarios are files with different names, such as closed.csv,open.csv."
        )
    arrays, known = [_array(args, model, name, text) for text in texts], declared(model)
    if name not in known.inputs or not sweep_dims(
        name, arrays[0], known.inputs[name].dims, known.dims
    ):
        return dict(zip(labels, arrays, strict=True))
    try:
        if len({(x.dims, x.attrs.get("units")) for x in arrays}) > 1:
            raise ValueError
        dim = pd.Index(labels, name=f"{name}_file")
        return xr.concat(arrays, dim, join="exact", coords="minimal", compat="override")
    except (AttributeError, ValueError):
        raise InputError(f"--vary {name}: the maps must have one grid, and one unit.") from None


def forced_model(args: argparse.Namespace) -> "Model":
    """That of ``MODEL``, with each ``--series``."""
    from .._problem.series import series

    model = model_from(args.model)
    texts = assignments("--series", args.series, "temperature=tas.nc")
    shaping = {key: getattr(args, f"series_{key}") for key in ("start", "end")}
    shaping |= {key: getattr(args, key) for key in ("interpolate", "repeat", "max_gap")}
    if not texts and any(shaping.values()):
        raise InputError("The flags that shape a series need --series NAME=FILE.")
    for name, text in texts.items():
        if name not in model.params:
            raise unknown_name("parameter", name, model.params)
        path, keywords = _reading(args, model, name, text, is_series=True)
        try:
            model = model.force(**{name: series(path, **shaping, **keywords)})
        except InputError as error:
            if flags := [x for key, x in _SERIES_FLAGS.items() if f" {key}=" in str(error)]:
                error.add_note(f"In a command, use {listing(flags)}.")
            raise
    return model


def map_dims(
    model: "Model", params: dict[str, Any], axes: dict[str, Any] | None = None
) -> list[str]:
    """Those that files bring to a sweep."""
    from .._model.dims import position_of
    from .._problem.settings import Settings
    from .._sweep.crossing import with_labelled

    points = with_labelled(model, axes, Settings.of(params=params))[0]
    return [dim for dim in points.axes if position_of(dim) in points.labels]


def check_one_place(
    model: "Model", params: dict[str, Any], axes: dict[str, Any] | None = None
) -> None:
    if dims := map_dims(model, params, axes):
        raise InputError(
            f"This command is for one place, but its files are along {listing(dims)}. Pick one, as "
            f"with --where {dims[0]}=VALUE, or use 'dengue-jax sweep'."
        )


def axes_from(args: argparse.Namespace, model: "Model") -> dict[str, Any]:
    from .._sweep.result import check_fits_in_memory

    texts = assignments("--vary", args.vary, "beta=0.1:0.9:100")
    axes = {name: _axis(args, model, name, text) for name, text in texts.items()}
    counts = [count for count, _ in axes.values()]
    if math.prod(counts) > _MOST_POINTS:
        raise InputError(
            f"--vary gives {math.prod(counts):,} points; the most is {_MOST_POINTS:,}. Use shorter "
            "axes, or a sample of the points with --points."
        )
    check_fits_in_memory(_BYTES_A_VALUE * sum(counts), "Use shorter axes.")
    return {name: values_fn() for name, (_, values_fn) in axes.items()}


def _axis(
    args: argparse.Namespace, model: "Model", name: str, text: str
) -> tuple[int, Callable[[], object]]:
    """The number of its values, and a way to make them once it is clear that they fit."""
    import numpy as np

    if any(map(sources.is_file, paths := text.split(","))):
        return len(paths), partial(_scenarios, args, model, name, paths)
    if ":" not in text:
        values = [number("--vary", name, part) for part in text.split(",")]
        return len(values), partial(np.array, values)
    parts = text.removesuffix(":log").split(":")
    if len(parts) != 3:
        raise InputError(
            f"--vary {name}: a range is FIRST:LAST:COUNT, such as 0.1:0.9:100; got {text!r}."
        )
    first, last, count = (number("--vary", name, part) for part in parts)
    if not (count.is_integer() and 1 <= count <= _LONGEST_AXIS):
        raise InputError(
            f"--vary {name}: COUNT must be a whole number from 1 to {_LONGEST_AXIS:,}; "
            f"got {parts[2]}."
        )
    if not np.isfinite([first, last]).all():
        raise InputError(f"--vary {name}: both ends must be finite numbers; got {text!r}.")
    if text.endswith(":log") and first * last <= 0:
        raise InputError(f"--vary {name}: a log range cannot reach or cross zero.")
    if text.endswith(":log"):
        return int(count), partial(np.geomspace, first, last, int(count))
    return int(count), partial(np.linspace, first, last, int(count))
