"""The observation model of fits and posteriors: what a model expects each report to be."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..._data.readers.populations import Population
from ..._errors import InputError, listing, warn
from ..._integrate.horizon import Times
from ..._model.declaration import INITIAL_PREFIX, storable
from ..._model.dims import is_labelled, position_of, sweep_dims
from ..._model.forcing import Series
from ..._model.model import Model, declared, equations_of
from ..._model.quantities import one_number
from ..._problem.function import Inputs
from ..._problem.job import Job
from ..._problem.labelled import Labelled, shown_as
from ..._problem.settings import Settings, fixed_values, not_negative, positive
from ..._status import Status
from ..._sweep.identity.recipe import is_built_in
from ..._tracing import precision
from ..._types import Columns, Tree
from ..checks import NO_TIME
from ..likelihoods import TRIALS, Likelihood, impossible_reports, likelihoods_of
from .reports import Reported, Reports, checked_reports, targets_of
from .scaling import Scaling, resolved, scaling_of
from .seasons import (
    Cut,
    Seasons,
    calendar_series,
    check_series_cover,
    to_seasons,
    warn_of_series_dates,
)
from .solving import readings

_SET_BY_THE_DATA = ("days", "t_eval", "save_every")
SOLVER_OPTIONS = (*"solver rtol atol max_step max_steps dt backend devices client".split(),)
SERIES_DIMS = ("region", "year")
_SAME_RUN = 1e-3  # of the largest value: far above the solver's error, and below that of any data
_POINTS_CHECKED = 64
_MOST_COPIED = 10_000_000  # values of labelled inputs; beyond that each series is solved by itself


class Expected(NamedTuple):
    """By point. The last axis is as that of `Seasons.observed`, and is 0 outside the run."""

    values: np.ndarray  # NaN if the solve failed
    slopes: np.ndarray  # (point, entry of the free inputs, ...)
    status: np.ndarray


class Reader(NamedTuple):
    """A period's report is a weighted sum of a run's readings: of two, if a flow's is split."""

    at: np.ndarray  # (series, part, period), among the readings by time and element
    weights: np.ndarray

    def of(self, readings: Any) -> Any:
        """For one series."""
        return (readings[..., self.at] * self.weights).sum(-2)


@dataclass(frozen=True)
class Observations:
    """Checked data, tied to a model. `job` holds the model, its fixed values and the solver."""

    job: Job
    reports: Reports
    cut: Cut
    targets: Mapping[str, Reported]
    seasons: Seasons
    scaling: Scaling
    fixed: tuple[str, ...]  # the inputs that the user set
    varied: Columns  # the extremes of the others
    burn_in: float  # the days that each run takes before its first period
    likelihoods: Mapping[str, Likelihood]  # by column; empty for the quasi-Poisson of a fit
    fixed_noise: Mapping[str, float]  # those of their own parameters that the user set
    positions: Columns  # of each series, along the dims of the labelled inputs
    by_series: Columns  # the values of those there

    def with_population(self, series: np.ndarray, inputs: Columns) -> dict[str, np.ndarray]:
        name = self.scaling.parameter
        return {**inputs, **({name: self.seasons.people[series]} if name else {})}

    def columns(self, series: np.ndarray, inputs: Columns) -> dict[str, np.ndarray]:
        """All that varies among points, as a job of the same settings takes it."""
        return self.with_population(series, inputs) | {
            k: x[series] for k, x in self.positions.items()
        }

    @property
    def own_params(self) -> dict[str, np.ndarray]:
        """The labelled inputs that are no series in time."""
        cubes = self.job.labelled.cubes
        return {name: x for name, x in self.by_series.items() if cubes[name].series is None}

    def read_by(self, column: str, series: np.ndarray, values: Columns) -> dict[str, np.ndarray]:
        """All that a column's likelihood reads, by (point, period) or broadcasting to that.

        `values` has a row for each point, of the inputs and own parameters that are not fixed.
        """
        likelihood, equations = self.likelihoods[column], self.job.function.equations
        known: dict[str, Any] = {**self.fixed_noise, **values}
        found = {name: np.broadcast_to(known[name], len(series)) for name in likelihood.own}
        if likelihood.params:
            inputs = {k: x for k, x in values.items() if k in self.varied}
            inputs |= {name: x[series] for name, x in self.own_params.items()}

            def read(given: Any, _: object) -> dict[str, jax.Array]:
                p = equations.resolve({**self.job.fixed, **given})
                return {name: p[name] for name in likelihood.params}

            with precision():
                p = jax.vmap(read)(self.with_population(series, inputs), series)
            found |= {name: np.asarray(x) for name, x in p.items()}
        covariates = {name: self.seasons.covariates[name][series] for name in likelihood.covariates}
        return {name: x[:, None] for name, x in found.items()} | covariates

    def on_reports(
        self,
        column: str,
        method: Callable[..., Tree],
        series: np.ndarray,
        expected: np.ndarray,
        values: Columns,
        *more: Tree,
        used: np.ndarray | None = None,
    ) -> Tree:
        """`method(likelihood, reported, expected, values, *more)`, by (point, period).

        It is 0 where a report is not `used`: by default, where it is missing or held out.
        """
        seasons, i = self.seasons, list(self.targets).index(column)
        used = seasons.by_column(seasons.used)[series, i] if used is None else used
        args = seasons.by_column(seasons.observed)[series, i], expected
        args = jax.tree.map(
            lambda x: np.broadcast_to(x, used.shape + x.shape[2:])[used],
            (*args, self.read_by(column, series, values), *more),
        )

        def spread(x: np.ndarray) -> np.ndarray:
            whole = np.zeros(used.shape + x.shape[1:])
            whole[used] = x
            return whole

        return jax.tree.map(spread, self.likelihoods[column].on_reports(method, *args))

    def log_likelihood(
        self, series: np.ndarray, expected: np.ndarray, values: Columns
    ) -> np.ndarray:
        """For each point, given what it expects (point, column, period)."""
        each = [
            self.on_reports(column, Likelihood.log_density, series, expected[:, i], values).sum(1)
            for i, column in enumerate(self.targets)
        ]
        return np.sum(each, axis=0)

    def spread(self, column: str) -> np.ndarray:
        """The SD of each series' fitted reports; or their size, if they do not vary."""
        seasons = self.seasons
        reports = np.ma.array(seasons.observed, mask=~seasons.used)
        reports = np.ma.asarray(seasons.by_column(reports)[:, list(self.targets).index(column)])
        sd, size = np.ma.filled(reports.std(1), 0), np.ma.filled(abs(reports).max(1), 0)
        return np.select([sd > 0, size > 0], [sd, size], 1)

    def check_possible(self, *, whole: bool) -> None:
        """That the likelihoods can give the reports. Counts may have to be `whole`."""
        reports = self.reports
        for column, likelihood in self.likelihoods.items():
            table = reports.covariates.assign(
                **{column: reports.values[column].mask(reports.held_out)}
            )
            for rows in impossible_reports(likelihood, column, table, whole=whole):
                reports.refuse(*rows)

    def expected(
        self,
        series: np.ndarray,
        inputs: Columns,
        by: tuple[str, ...] = (),
        earlier: np.ndarray | None = None,
    ) -> Expected:
        """The reports if all were reported, for the series `series[i]` with row i of `inputs`.

        `by` names the inputs to differentiate by. Each run may start some days `earlier`.
        """
        job, count = self.job, len(series)
        is_large = sum(x[0].size for x in self.by_series.values()) * count > _MOST_COPIED
        if is_large and (edges := np.flatnonzero(np.diff(series)) + 1).size:
            each = [
                self.expected(
                    series[i],
                    jax.tree.map(lambda x, i=i: x[i], inputs),
                    by,
                    earlier if earlier is None else earlier[i],
                )
                for i in np.split(np.arange(count), edges)
            ]
            return Expected(*map(np.concatenate, zip(*each, strict=True)))
        fixed, limits = (shared := job.inputs({}, for_odes=True)).given, shared.limits
        listed = self.seasons.times
        if len(listed) > 1:
            # A single row would count as shared, which is another kernel to compile.
            listed = listed[np.resize(series, max(count, 2))]
        if earlier is not None:
            listed = listed - np.resize(earlier, len(listed))[:, None]
        unused: Any = np.zeros(1)
        times = Times(listed[:, -1], unused, unused, listed[:, 0] - self.burn_in, listed)  # type: ignore[arg-type]
        own = self.with_population(series, inputs)
        own |= {name: x[series[: 1 if is_large else None]] for name, x in self.by_series.items()}
        if len(listed) > count:
            own = {name: np.repeat(x, 2, axis=0) for name, x in own.items()}
        points = Inputs({**fixed, **own}, times, limits)
        found = readings(job, [*self.targets.values()], by, points, max(count, len(listed)))
        values = self._by_period(series, [x[:count, None] for x in found.values])[:, 0]
        slopes, status = self._by_period(series, [x[:count] for x in found.slopes]), found.status
        finite = np.isfinite(values).all(1) & np.isfinite(slopes).all((1, 2))
        status = np.where((status[:count] == 0) & ~finite, Status.NOT_FINITE, status[:count])
        values[status != 0], slopes[status != 0] = np.nan, 0
        return Expected(values, slopes, status)

    @property
    def lacks_people(self) -> np.ndarray:
        """For each series, whether it needs a population and has none."""
        return np.isnan(self.seasons.people) & self.scaling.needs_people

    @property
    def first_days(self) -> np.ndarray:
        """For each series, the model's day on which its run starts."""
        return self.seasons.times[:, 0] - self.burn_in

    @cached_property
    def readers(self) -> list[Reader]:
        """For each column."""
        seasons, scaling, found = self.seasons, self.scaling, []
        factor = seasons.growth
        if scaling.in_fractions and scaling.needs_people:
            factor = factor * seasons.people[:, None]
        for target, counts_people in zip(self.targets.values(), scaling.counts_people, strict=True):
            weight = np.where(seasons.in_run, factor if counts_people else 1.0, 0)
            parts = [(seasons.ends_at if target.is_flow else seasons.read_at, weight)]
            if target.is_flow and seasons.is_split.any():
                parts.append((seasons.read_at, weight * seasons.is_split))
            at, weights = (np.stack(x, axis=1) for x in zip(*parts, strict=True))
            if target.dims:
                at = at * math.prod(self.job.model.shape(target.dims)) + seasons.elements[:, None]
            found.append(Reader(at, weights))
        return found

    def _by_period(self, series: np.ndarray, found: list[np.ndarray]) -> np.ndarray:
        """From each column's (point, any, time x element)."""
        parts, is_one = [], (series == series[0]).all()
        for (at, weights), x in zip(self.readers, found, strict=True):
            if is_one:
                parts.append(Reader(at[series[0]], weights[series[0]]).of(x))
            else:
                read = np.take_along_axis(x[:, :, None], at[series, None], 3)
                parts.append((read * weights[series, None]).sum(2))
        return np.concatenate(parts, axis=2)

    @cached_property
    def is_signed(self) -> np.ndarray:
        """For each column, whether the model may expect less than zero."""
        signed = [
            x.name == "normal" or (not x.family and (self.reports.values[column] < 0).any())
            for column, x in self.likelihoods.items()
        ]
        return np.array(signed or [False] * len(self.targets))

    @property
    def timings(self) -> list[str]:
        """The parameters that are days of the calendar."""
        job = self.job
        names = job.model.timings("phase") | job.model.timings("start")
        names |= {"phase"} if job.function.equations.reads_time else set()
        return [x for x in (*job.swept, *job.fixed) if job.model.inputs.base_of(x) in names]

    def is_movable(self, series: np.ndarray, inputs: Columns) -> bool:
        """Whether runs from day 0, with the `timings` that much earlier, are the same runs."""
        first = self.first_days[series]
        if not (late := np.flatnonzero(first)[:_POINTS_CHECKED]).size:
            return True
        series, first, inputs = series[late], first[late], {k: x[late] for k, x in inputs.items()}
        if any(np.ndim(self.job.fixed.get(name, 0)) for name in self.timings):
            return False
        moved = {name: {**self.job.fixed, **inputs}[name] - first for name in self.timings}
        a, b = (
            self.seasons.by_column(x.values)
            for x in (
                self.expected(series, inputs),
                self.expected(series, inputs | moved, earlier=first),
            )
        )
        return bool((np.abs(a - b) <= _SAME_RUN * np.abs(a).max(2, keepdims=True)).all())


@dataclass(frozen=True)
class FitRequest:
    """The arguments that `fit` and `posterior` share."""

    model: Model
    cases: object
    observed: object
    params: Mapping[str, Any]
    population: Population | None
    hold_out: object
    options: Mapping[str, Any]
    burn_in: float
    likelihoods: Mapping[str, Likelihood]
    fixed_noise: Mapping[str, float]
    labelled: Mapping[str, xr.DataArray]  # the values in params= that go by region or year

    @property
    def free_noise(self) -> dict[str, str]:
        """The likelihoods' own parameters that are not fixed, each with a column that has it."""
        own = {name: column for column, x in self.likelihoods.items() for name in x.own}
        return {name: column for name, column in own.items() if name not in self.fixed_noise}

    @classmethod
    def of(
        cls,
        model: Model,
        cases: object,
        params: Any,
        options: Mapping[str, Any],
        likelihood: object = None,
        **rest: Any,
    ) -> "FitRequest":
        """With no `likelihood` it is the quasi-Poisson of a fit."""
        options, likelihoods, fixed_noise = dict(options), {}, dict[str, float]()
        if likelihood is not None:
            columns = list(targets_of(equations_of(model), rest["observed"], cases))
            table = list(cases.columns) if isinstance(cases, pd.DataFrame) else [TRIALS]
            likelihoods = likelihoods_of(likelihood, columns, declared(model), table)
        for x in likelihoods.values() if hasattr(params, "items") else ():
            check = positive if x.family else one_number
            fixed_noise |= {name: check(name, params[name]) for name in x.own if name in params}
        if fixed_noise:
            params = {name: x for name, x in params.items() if name not in fixed_noise}
        rest |= {"likelihoods": likelihoods, "fixed_noise": fixed_noise}
        initial, burn_in = options.pop("initial", None), options.pop("burn_in", 0)
        burn_in = not_negative("burn_in", burn_in)
        rest["labelled"] = labelled = dict[str, xr.DataArray]()
        if hasattr(params, "items") and (found := _labelled(model, params)):
            labelled |= found
            params = {name: x for name, x in params.items() if name not in found}
        if hasattr(initial, "items") and (found := _labelled(model, initial, INITIAL_PREFIX)):
            labelled |= found
            initial = {k: x for k, x in initial.items() if f"{INITIAL_PREFIX}{k}" not in found}
        _fixed(model, params, initial)
        for keyword in options.keys() & _SET_BY_THE_DATA:
            raise InputError(
                f"The table sets the times of the run, so leave out {keyword}=. For times of your "
                "own give it a column time, in days; a row of NaN is predicted."
            )
        Settings.of(**options)
        for keyword in options.keys() - SOLVER_OPTIONS:
            raise InputError(
                f"{keyword}= is not for fits. They take burn_in, {listing(SOLVER_OPTIONS)}."
            )
        params = {
            storable(prefix + name, spaces=False): value
            for prefix, values in (("", params), ("initial_", initial))
            for name, value in (() if values is None else values.items())
        }
        return cls(model, cases, params=params, options=options, burn_in=burn_in, **rest)


def _fixed(model: Model, params: object, initial: object = None) -> dict[str, Any]:
    """The dims of a series are checked later, against the table."""
    cubes = (x.cube for _, x in declared(model).forcings if isinstance(x, Series) and x.cube)
    axes = {position_of(dim): np.zeros(1) for cube in cubes for dim in cube.axes}
    return fixed_values(model, params, initial, axes)


def _labelled(model: Model, values: Mapping[str, Any], prefix: str = "") -> dict[str, xr.DataArray]:
    """Those with a dim that the model lacks. A Series or dict for one number goes by region."""
    known, found = declared(model), {}
    inputs = known.inputs
    for name, x in ((f"{prefix}{key}", x) for key, x in values.items()):
        if name not in inputs or not (is_labelled(x) or isinstance(x, Mapping)):
            continue
        if (
            not inputs[name].dims
            and isinstance(x, Mapping | pd.Series)
            and (table := pd.Series(x)).size
        ):
            if not set(table.index.names) <= set(SERIES_DIMS):
                table = table.rename_axis(SERIES_DIMS[: table.index.nlevels])
            x = table.to_xarray()
        if isinstance(x, xr.DataArray) and sweep_dims(name, x, inputs[name].dims, known.dims):
            found[name] = x
    return found


def _for_each_series(labelled: Labelled, seasons: Seasons) -> tuple[Columns, Columns]:
    """The position of each series along the dims of the labelled inputs, and their values there."""
    positions = {}
    for dim in labelled.sizes:
        what = next(shown_as(x) for x in labelled.cubes.values() if dim in x.axes)
        if dim not in SERIES_DIMS:
            raise InputError(
                f"{what} has the dim {dim}, but in a fit an input can go only by region and year. "
                f"Rename that dim, as in .rename({dim}='region'), or select from it."
            )
        positions[position_of(dim)] = seasons.positions_in(what, labelled.indexes.get(dim), dim)
    if not labelled:
        return {}, {}
    read = labelled.read(positions)
    if (lacks := (read.status != Status.OK) & seasons.in_run.any(1)).any():
        raise InputError(
            f"Values are missing from {listing(labelled.cubes)} for {seasons.named(lacks)}. Fill "
            "them in (max_gap= does so for a series), or leave those out of the table."
        )
    values = labelled.converted({**positions, **read.raw})
    return positions, {name: values[name] for name in labelled.cubes}


def observations_of(
    request: FitRequest,
    free: Collection[str],
    ranges_fn: Callable[[Columns, bool], Columns],
    by: object = "region",
    season_start: object = None,
    typical: Mapping[str, float] | None = None,
) -> Observations:
    """`ranges_fn(defaults, in_fractions)` gives the lowest and highest value of each of `free`.

    Where their `typical` values are known, those say whether the model is in fractions.
    """
    model, params, equations = request.model, request.params, equations_of(request.model)
    targets = targets_of(equations, request.observed, request.cases)
    likelihoods = request.likelihoods
    covariates = dict.fromkeys(name for x in likelihoods.values() for name in x.covariates)
    reports = checked_reports(request.cases, targets, request.hold_out, covariates, model.dims)
    cut = Cut.checked(by, season_start, reports.is_dated)
    means = {name: float(x.mean()) for name, x in request.labelled.items()}
    given = _fixed(model, params) | means | dict(typical or {})
    for name in means.keys() & set(free):
        raise fixed_and_free(name)
    values: Mapping[str, Any] = resolved(equations, given)
    defaults = {x: np.asarray(equations.model.inputs.read(values, x)) for x in free}
    of_shares = [column for column, x in likelihoods.items() if x.is_of_a_share]
    taken = [*params, *means, *free]
    scaling = scaling_of(equations, given, taken, reports, targets, request.population, of_shares)
    flows = [x.is_flow for x in targets.values()]
    dated = None if cut.from_new_year or not reports.is_dated else calendar_series(model)
    seasons = to_seasons(reports, cut, scaling.people, flows, dated)
    varied = dict(ranges_fn(defaults, scaling.in_fractions))
    if scaling.parameter:
        varied[scaling.parameter] = scaling.people.dropna().to_numpy()
    outputs, days = [f"final_{next(iter(equations.index))}"], max(seasons.times.max(), NO_TIME)
    check_series_cover(model, seasons, request.burn_in)
    whole_run = Settings.of(days=days + request.burn_in, **request.options)
    options = {**request.options, "max_steps": whole_run.limits.max_steps}
    settings = Settings.of(
        outputs=outputs, days=days, params={**params, **request.labelled}, **options
    )
    positions, own = _for_each_series(Labelled.of(declared(model), settings), seasons)
    job = Job(model, varied := varied | dict(positions), settings)
    asked = request.burn_in, likelihoods, request.fixed_noise, positions, own
    return Observations(job, reports, cut, targets, seasons, scaling, tuple(params), varied, *asked)


def fixed_and_free(name: str) -> InputError:
    return InputError(f"{name} is both fixed and free. Leave it out of one.")


def check_assumptions(model: Model, data: Observations) -> None:
    """Call it once the whole request has been checked."""
    if data.scaling.is_default:
        default = f"{data.scaling.parameter} = {data.scaling.people.iloc[0]:,.0f}"
        advice = "Give the region's own with population= (--population)."
        if is_built_in(data.job.model):
            raise InputError(
                f"No population is given, and {model.name}'s default, {default}, is that of its "
                f"paper. {advice}"
            )
        warn(f"No population is given, so {model.name}'s default is used: {default}. {advice}")
    if data.reports.is_dated:
        warn_of_series_dates(model, data.seasons)
