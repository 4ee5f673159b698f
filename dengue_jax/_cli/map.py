"""``dengue-jax map``: incidence from a case file, or a fitted value, on the user's GeoJSON."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError, listing, unknown_name, warn
from .._status import Status
from .._text import printable
from . import files
from .case_options import (
    add_case_options,
    add_population_option,
    cases_from,
    given_case_options,
    population_from,
    where_from,
)

if TYPE_CHECKING:
    import xarray as xr


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the command to argparse's subparsers."""
    parser = commands.add_parser(
        "map",
        help="map incidence from a case file, or a variable of a store",
        description="Map incidence from a case file, or any variable by region in a zarr store. "
        "A variable that is also by year is averaged, unless --where year=2013 picks one.",
    )
    parser.add_argument(
        "file", metavar="FILE", help="a case file, or the store of a fit or a sweep"
    )
    parser.add_argument("--geojson", required=True, metavar="FILE", help="the regions' outlines")
    parser.add_argument("--plot", required=True, metavar="FILE", help="the figure to write")
    files.add_replacing(parser)
    parser.add_argument(
        "--value",
        metavar="NAME",
        help="what to map: a variable of the store; or, of a case file, region_incidence (the "
        "default), comparison (above, at or below the mean), relative_incidence or cases",
    )
    add_population_option(parser)
    parser.add_argument(
        "--names",
        metavar="FILE",
        help="a table of each region's other names and codes (default: the population table)",
    )
    parser.add_argument(
        "--allow-incomplete", action="store_true", help="map an unfinished sweep's finished points"
    )
    add_case_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Draw the map and print the values on it."""
    from .._store.tables import csv_text
    from ..plot._surveillance import region_map

    plot, figure = files.plot_target(args), files.new_figure((6.4, 6.4))
    assert plot
    figure.set_layout_engine("compressed")
    population = population_from(args.population)
    is_store = "://" in args.file or Path(args.file).is_dir()
    data = _stored(args) if is_store else _described(args, population)
    values, title = _reduce(data)
    names = args.names or (population if isinstance(population, str) else None)
    ax = region_map(values, args.geojson, names=names, ax=figure.add_subplot())
    ax.set_title(title, parse_math=False)
    plot.write_figure(figure, bbox_inches="tight")
    print(printable(csv_text(values.to_series(), digits=6)), end="")
    return 0


def _variable(dataset: "xr.Dataset", name: str | None) -> "xr.DataArray":
    choices = sorted(str(key) for key, variable in dataset.items() if "region" in variable.dims)
    if not choices:
        raise InputError("Nothing in the store has a region dimension, so it cannot be mapped.")
    if name is None and len(choices) > 1:
        raise InputError(f"Say what to map with --value. Choose from: {listing(choices)}.")
    if name is not None and name not in choices:
        raise unknown_name("--value", name, choices)
    variable = dataset[name or choices[0]]
    if "year" in dataset.coords:
        years = dataset["year"].values
        span = f"{years.min()} to {years.max()}" if years.size > 1 else str(years.min())
        variable = variable.assign_attrs(years=span)
    return variable


def _described(args: argparse.Namespace, population: float | str | None) -> "xr.DataArray":
    from .._studies.surveillance import describe_cases

    # Counts are the one thing that does not depend on the population.
    population = 1.0 if population is None and args.value in ("cases", "coverage") else population
    description = describe_cases(cases_from(args), population)
    return _variable(description, args.value or "region_incidence")


def _stored(args: argparse.Namespace) -> "xr.DataArray":
    from .._data.tables.table import check_wanted, matches
    from .._estimates import usable_values
    from .._store.reading import open_any

    if given := given_case_options(args):
        raise InputError(
            f"A store takes no flags for reading case files ({listing(given)}). "
            "Choose from it with --value and --where, as in --where year=2013."
        )
    dataset = open_any(args.file, args.allow_incomplete)
    for name, wanted in where_from(args).items():
        dimension = next((str(d) for d in dataset.dims if str(d).lower() == name.lower()), None)
        if dimension is None:
            raise unknown_name("dimension", name, map(str, dataset.dims))
        labels = dataset[dimension].to_series().astype(str)
        check_wanted(labels, dimension, wanted)
        dataset = dataset.isel({dimension: matches(labels, wanted, dimension == "year").to_numpy()})
    chosen = _variable(dataset, args.value)
    values = usable_values(dataset, str(chosen.name)).assign_attrs(chosen.attrs).load()
    if (
        "recipe" in dataset.attrs
        and "status" in dataset
        and (lacking := int((~dataset["status"].isin([Status.OK, Status.NO_INPUT])).sum()))
    ):
        warn(f"{lacking:,} points failed or were not run, and are left out.")
    return values


def _reduce(data: "xr.DataArray") -> tuple["xr.DataArray", str]:
    """One value a region, and a title that says how it was reached."""
    title = data.attrs.get("years", "")
    data = data.squeeze([d for d in data.dims if d != "region" and data.sizes[d] == 1], drop=True)
    others = [str(dimension) for dimension in data.dims if dimension != "region"]
    if "flag_meanings" in data.attrs and not others:
        meanings = zip(data.attrs["flag_values"], data.attrs["flag_meanings"].split(), strict=True)
        return data.copy(data=data.to_series().map(dict(meanings)).to_numpy(object)), title
    if not others:
        return data, title
    if data.dtype.kind not in "fiub" or "flag_meanings" in data.attrs:
        raise InputError(
            f"{data.name} cannot be averaged over {others[0]}. Pick one: --where {others[0]}=VALUE."
        )
    if data.name == "phase":
        warn("phase is a day of the year, so its mean misleads if it varies across the new year.")
    title = ", ".join(filter(None, [title, f"mean per {' and '.join(others)}"]))
    return data.mean(others, keep_attrs=True), title
