"""`particle_filter`: check the request, run the grid, and say what went wrong."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._data.readers.populations import Population
from ..._errors import InputError, listing, unknown_name, warn
from ..._model.declaration import INITIAL_PREFIX
from ..._model.dims import is_position, sweep_dims
from ..._model.model import Model, Preset, declared, inputs_of
from ..._model.quantities import finite_numbers
from ..._problem.settings import Settings, whole_number
from ..._sweep.crossing import with_labelled
from ..._sweep.grid import Grid, Grids
from ..._sweep.identity.recipe import is_built_in
from ..._sweep.run import Run
from ..._sweep.sweep import result_of
from ..fitting.observing import FitRequest, Observations, check_assumptions, observations_of
from ..fitting.reports import REPORTING, TIME, Reporting
from ..likelihoods import FAMILIES, Given
from .job import without_cubes
from .origins import checked_origins, last_periods, reaching, with_rows
from .particles import Draw
from .result import COLLAPSE, FAILED, PERIOD, REGION, FilterSweep

QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
# Those of the forecast hubs.
HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_HORIZON, _MOST_AHEAD = 4, 10_000


def particle_filter(
    model: Model,
    cases: pd.DataFrame,
    grid: Grids | None = None,
    *,
    particles: int = 1000,
    observed: Mapping[str, str] | None = None,
    likelihood: Given = "poisson",
    draw: Draw | Mapping[str, Draw] | None = None,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    population: Population | None = None,
    reporting: float | Mapping[str, float] = 1.0,
    hold_out: ArrayLike | None = None,
    burn_in: float = 0,
    origins: ArrayLike | None = None,
    horizon: int | None = None,
    outputs: Sequence[str] | None = None,
    quantiles: Sequence[float] | str = QUANTILES,
    solver: str = "binomial",
    dt: float | None = None,
    max_steps: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    common_random_numbers: bool | Sequence[str] | None = None,
    backend: str = "auto",
    devices: Sequence[int | str] | int | str | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    extend: bool = False,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The likelihood of reports under a stochastic model, its hidden states, and forecasts.

    A bootstrap particle filter runs through each region's reports, at every point of a grid. A
    period that is NaN or held out is forecast. See docs/particle-filter.md.

    Parameters
    ----------
    model, cases, observed, population, reporting, hold_out, burn_in
        As in `fit`. The model must count individuals. One run goes through all of a region's rows.
    grid
        As in `sweep`, labelled inputs included; by default one point.
        An axis may also be ``reporting``, or a parameter of
        the likelihood such as ``cases_size``.
    particles
        In each filter.
    likelihood
        A name or a JAX function ``(reported, expected, p)``, as in `posterior`. Its own parameter
        needs a value in `params`, or an axis.
    draw
        For a likelihood that is a function: ``draw(rng, expected, p)`` gives one report, with
        ``rng.normal``, ``poisson``, ``gamma``, ``binomial`` and ``uniform``. Without it,
        predictions are of what the model expects, and lack the noise of reporting.
    origins, horizon
        Also forecast `horizon` periods (4 by default) from each of these dates or times, with no
        later report. By default the origin is the last report. The table is extended as needed.
    outputs
        The variables to compute; by default all. ``["log_likelihood"]`` is the quickest.
    quantiles
        Their levels, or ``"hub"`` for the 23 of the forecast hubs.
    replicates
        Independent filters at each point, which give the log likelihood a standard error.
    params, initial, solver, dt, max_steps, seed, common_random_numbers
        As in `sweep`. `max_steps` is for one period.
    backend, devices, store, overwrite, extend, client, progress
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        Over the grid, `region` if there are several, and `replicate`: `log_likelihood`. Also along
        `period`: `conditional_log_likelihood`, `ess`, and by `quantile` ``filtered_<compartment>``
        and ``predicted_<column>``. With `origins` or `horizon`, ``forecast_<column>``. A filter
        that collapses has NaN from `collapse_period` on, and gives its point status 11.

    Examples
    --------
    >>> import pandas as pd
    >>> arrivals = lambda t, y, p: [dj.birth("X", p.rate, name="cases", noise=0.3)]
    >>> model = dj.Model("imports", arrivals, compartments={"X": 2}, params={"rate": 1})
    >>> cases = pd.DataFrame({"time": [7, 14, 21], "cases": [60, 81, 69]})
    >>> ds = dj.particle_filter(model, cases, {"rate": [7, 10, 14]}, dt=1, outputs="log_likelihood")
    >>> ds.log_likelihood.mean("replicate").idxmax().item()
    10.0
    """
    names = "solver dt max_steps replicates seed common_random_numbers backend devices client"
    arguments = locals()
    options = {name: arguments[name] for name in names.split()}
    if likelihood is None:
        raise unknown_name("likelihood", likelihood, FAMILIES)
    levels, inputs = _checked_levels(quantiles), inputs_of(model)
    regional = {REGION}.intersection(getattr(cases, "columns", ()))
    params, cubes = _split(model, params, "", regional)
    initial, first_cubes = _split(model, initial, INITIAL_PREFIX, regional)
    dated = without_cubes(model, lambda _, axes: {*axes} != regional)
    table = {"observed": observed, "population": population, "hold_out": hold_out}
    early = {"initial": initial, "burn_in": burn_in}
    request = FitRequest.of(dated, cases, params, early, likelihood, **table)
    columns = list(request.likelihoods)
    others = [name for x in request.likelihoods.values() for name in x.own]
    others += [x for x in (REPORTING, *(f"{x}_{REPORTING}" for x in columns)) if x.isidentifier()]
    widest = without_cubes(model, lambda _, axes: {*axes} == regional)
    widest = widest.extend(params=dict.fromkeys((x for x in others if x not in inputs), 1))
    points, settings = with_labelled(
        widest, grid, Settings.of(params=cubes | first_cubes, **options)
    )
    cubes, options["common_random_numbers"] = (
        dict(settings.params or {}),
        settings.common_random_numbers,
    )
    varied = [name for name in (*points.values, *cubes) if not is_position(name)]
    for name in varied:
        declared(widest).check_input(name)
        if name in request.fixed_noise or (name in request.params and name in cubes):
            raise InputError(f"{name} is given twice. Either sweep it or fix it, once.")
    if isinstance(params, Preset):  # which gives way
        request = replace(
            request, params={k: x for k, x in request.params.items() if k not in varied}
        )
    reported = _reporting(model, reporting, columns, varied)
    free = [name for name in varied if name in inputs]
    swept = {name: x for name, x in points.values.items() if name in inputs}
    data = observations_of(request, free, lambda *_: swept)

    found, ahead = None, 0
    if origins is not None or horizon is not None:
        ahead = whole_number("horizon", _HORIZON if horizon is None else horizon, 1, _MOST_AHEAD)
        dates = checked_origins(origins, data.reports)
        if len(added := reaching(data.reports, dates.max(), ahead)):
            longer, held_out = with_rows(data.reports, added)
            request = replace(request, cases=longer, hold_out=held_out)
            data = observations_of(request, free, lambda *_: swept)
        found = dates, last_periods(data, dates)
    data.check_possible(whole=True)
    _check_data(model, data)
    draws = _checked_draws(draw, columns)

    def run_on(points: Grid) -> Run:
        args = model, data, reported, points.values, particles, options
        job = FilterSweep(*args, draws=draws, cubes=cubes)
        job.lay_out(outputs, levels, found, ahead)
        return _FilterRun(job, points, progress)

    return result_of(run_on, widest, points, store, overwrite=overwrite, extend=extend)


def _split(
    model: Model, values: Any, prefix: str, regional: set[str]
) -> tuple[Any, dict[str, xr.DataArray]]:
    """The fixed values, and those that bring axes. One by `region` belongs with the reports."""
    inputs, cubes = inputs_of(model), {}
    for key, x in values.items() if hasattr(values, "items") else ():
        dims = inputs[name].dims if (name := f"{prefix}{key}") in inputs else ()
        if isinstance(x, xr.DataArray) and {*sweep_dims(name, x, dims, model.dims)} - regional:
            cubes[name] = x
    if not cubes:
        return values, cubes
    return {key: x for key, x in values.items() if f"{prefix}{key}" not in cubes}, cubes


def _checked_levels(quantiles: object) -> np.ndarray:
    if isinstance(quantiles, str) and quantiles == "hub":
        return np.array(HUB_QUANTILES)
    if quantiles is None or (np.iterable(quantiles) and not len(quantiles)):  # type: ignore[arg-type]
        return np.zeros(0)
    levels = np.unique(finite_numbers("quantiles", quantiles))
    if levels[0] < 0 or levels[-1] > 1:
        raise InputError(
            f"quantiles must be from 0 to 1, such as [0.05, 0.5, 0.95], but are {quantiles!r:.60}."
        )
    return levels


def _reporting(model: Model, given: object, columns: list[str], axes: Collection[str]) -> Reporting:
    """The shares that are `axes` count as unknown."""
    if not isinstance(given, Mapping) and any(f"{x}_{REPORTING}" in axes for x in columns):
        given = dict.fromkeys(columns, given)
    found = Reporting.of(given, columns)
    if found.unknown:
        raise InputError(
            "A filter needs one number for the share reported. To try several, give the grid an "
            f"axis {listing(found.unknown)}; to estimate it, use dj.fit with particles=."
        )
    swept = [name for name in found.known if name in axes and name not in inputs_of(model)]
    if twice := [name for name in swept if found.known[name] != 1]:
        raise InputError(f"{twice[0]} is given twice. Either sweep it or fix it, once.")
    known = {name: x for name, x in found.known.items() if name not in swept}
    return replace(found, known=known, unknown=dict.fromkeys(swept))


def _checked_draws(draw: Any, columns: list[str]) -> dict[str, Callable[..., Any]]:
    given = draw if isinstance(draw, Mapping) else dict.fromkeys(columns * (draw is not None), draw)
    for column, function in given.items():
        if column not in columns:
            raise unknown_name("column in draw:", column, columns)
        if not callable(function):
            raise InputError(f"draw must be a function (rng, expected, p), not {function!r:.60}.")
    return dict(given)


def _check_data(model: Model, data: Observations) -> None:
    seasons = data.seasons
    if not seasons.in_run.any():
        raise InputError("A run starts with the first report, but every one is missing.")
    if data.lacks_people.any():
        raise InputError(f"There is no population for {seasons.named(data.lacks_people)}.")
    if len(seasons.regions) == 1 and not is_built_in(data.job.model):  # its own is then meant
        data = replace(data, scaling=data.scaling._replace(is_default=False))
    check_assumptions(model, data)


class _FilterRun(Run):
    def warn_of_failures(self, result: xr.Dataset) -> None:
        if self.tally.failed:
            periods = result[COLLAPSE].load()
            first = periods.isel(periods.argmin(...))
            region = f" of {first[REGION].item()}" if REGION in first.coords else ""
            warn(
                f"{self.tally.describe(self.labels)}\nThe earliest filter to lose its particles "
                f"did so in {period_in_words(result.sel({PERIOD: int(first)}))}{region}."
            )
        elif failed := int(result[FAILED].sum()):
            warn(
                f"{failed:,} runs of particles failed, and were given no weight, which lowers the "
                f"likelihood; see {FAILED}. Look for a rate that turns negative or NaN, or a "
                "likelihood that does."
            )


def period_in_words(labels: xr.Dataset) -> str:
    if TIME in labels.coords:
        return f"period {int(labels[PERIOD])} (time {float(labels[TIME]):g})"
    start, end = (pd.Timestamp(labels[x].values) for x in ("start", "end"))
    return f"period {int(labels[PERIOD])} ({start:%Y-%m-%d} to {end:%Y-%m-%d})"
