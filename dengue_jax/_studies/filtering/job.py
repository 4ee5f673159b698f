"""A model, its reports and a number of particles, as a job that runs any number of filters."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.kernel import Tick, ignore
from ..._backends.threads import available_cores
from ..._compiler.c import MOST_POINTS
from ..._errors import InputError, listing
from ..._integrate.horizon import Horizon
from ..._integrate.methods import BINOMIAL
from ..._integrate.saved_state import restored
from ..._model.dims import is_position
from ..._model.forcing import Forcing, Series, table_name
from ..._model.model import Model, declared, inputs_of
from ..._model.quantities import NON_NEGATIVE, Parameter
from ..._problem.features import Purpose
from ..._problem.job import Job
from ..._problem.scenarios import positions_of
from ..._problem.settings import Settings, whole_number
from ..._problem.stochastic.keys import REPEAT, keys_of, without_common
from ..._problem.stochastic.replicates import STREAM
from ..._status import Status
from ..._sweep.result import check_fits_in_memory
from ..._tracing import precision
from ..._types import Columns, Dims
from ..checks import NO_TIME
from ..fitting.observing import Observations
from ..fitting.reports import REPORTED_SHARE, Reporting
from ..fitting.unknowns import Range
from .batch import MOST_SAMPLED, Batch, Given, Shape, Wanted
from .particles import Column, Draw, ParticleFunction, shown
from .placing import Places
from .turns import NONE, SLOTS, Turns, turns_of

_SAMPLE, _TURNS_OF_A_SAMPLE = 64, 4  # particles, with which kernels are first built and compared


class Filters(NamedTuple):
    """Each array has a row for each filter."""

    series: np.ndarray
    columns: Columns  # the inputs that are not fixed
    labels: Columns  # numbers that tell equal filters apart, such as that of the replicate
    swarm: np.ndarray | None = None  # see `Given`
    steps: np.ndarray | None = None


class FilterJob(Job):
    """Its model also has the likelihoods' own parameters, and the shares reported that vary."""

    origins: np.ndarray | None = None  # by series: the last period that each forecast may use
    horizon = 0
    wanted = Wanted()

    def __init__(
        self,
        model: Model,
        data: Observations,
        reporting: Reporting,
        varied: Columns,
        particles: object,
        options: Mapping[str, Any],
        *,
        draws: Mapping[str, Draw] | None = None,
        cubes: Mapping[str, Any] | None = None,
        walking: Sequence[Range] = (),
    ) -> None:
        """`varied` has the values, or the extremes, of the inputs that will be given by filter.

        `cubes` are the labelled parameters that go by its axes, and not by the series of `data`.
        """
        if arrays := [x for x in data.targets.values() if x.dims]:
            raise InputError(
                f"A filter takes a column for each element of {arrays[0].name}, and not a row. "
                f"Pivot the table by {listing(arrays[0].dims)}, and tie each column to its element "
                f"with observed={{column: '{arrays[0].name}[label]'}}."
            )
        given = (data.job.settings.params or {}).items()
        params = {name: x for name, x in given if name not in data.by_series} | dict(cubes or {})
        self.data, self.reporting, self.walking = data, reporting, tuple(walking)
        self.particles = whole_number("particles", particles, 2, MOST_POINTS)
        self._draws, self._turns = dict(draws or {}), dict[bytes, Turns]()
        first = float(
            data.first_days[data.seasons.in_run.any(1)].min(initial=data.seasons.times.max())
        )
        settings = Settings.of(
            outputs=[f"final_{name}" for name in shown(data.job.model)],
            start=first,
            days=max(data.seasons.times.max() - first, NO_TIME),
            params=params,
            **({"solver": BINOMIAL} | dict(options)),
        )
        if not settings.stochastic:
            raise InputError(
                "A particle filter needs stochastic runs. Give solver='binomial' or 'exact', not "
                f"{settings.solver!r:.60}."
            )
        model = without_cubes(model, lambda name, _: table_name(name) in data.by_series)
        model = with_observation_inputs(model, data, reporting, [*varied, *params])
        own = {k: x for k, x in data.varied.items() if k not in data.positions} | data.own_params
        super().__init__(model, {**own, **varied}, settings, Purpose.SWEEP)
        tables = {k: x[None] for k, x in self.tables.items() if k in self.labelled.cubes}
        typical = {**own, **data.by_series, **varied, **self.labelled.taken(), **tables}
        self._example = {
            name: positions_of(x)[[len(x) // 2] * 2]
            for name, x in typical.items()
            if not is_position(name) and name not in (x.name for x in walking)
        }
        self.particle_function  # noqa: B018 - a mistake in it is told before any work

    def __getstate__(self) -> dict[str, object]:
        state = super().__getstate__()
        return {k: x for k, x in state.items() if k not in ("particle_function", "places")}

    @cached_property
    def particle_function(self) -> ParticleFunction:
        data, columns = self.data, []
        for (name, target), share in zip(data.targets.items(), self.reporting.names, strict=True):
            share = share if share in self.reporting.unknown else ""
            parts = target, share, data.likelihoods[name], self._draws.get(name)
            columns.append(Column.of(self.model, *parts, list(data.seasons.covariates)))
        horizon = Horizon(has_burn_in=True, saves=1)
        function = replace(self.function, outputs=(), horizon=horizon)
        return ParticleFunction(**vars(function), columns=tuple(columns), walking=self.walking)

    @cached_property
    def _shape(self) -> Shape:
        function, equations = self.particle_function, self.function.equations

        def record() -> jax.Array:
            state = restored(equations, equations.resolve({}), 0.0, None)
            return function.record(state.y, state.events, jnp.zeros(len(self.walking)))

        with precision():
            size = jax.eval_shape(record).size
        each = (math.prod(equations.shape_of(name)) for name in shown(self.model))
        return Shape(self.particles, size, sum(each))

    @cached_property
    def places(self) -> Places:
        series = np.full(2, self.data.seasons.in_run.sum(1).argmax())
        walks = np.full((2, _SAMPLE, len(self.walking)), 0.5), np.zeros((2, 2, len(self.walking)))
        keys = dict.fromkeys(STREAM[:2], np.arange(2.0))
        filters = Filters(series, self._example | keys, {}, *walks * bool(self.walking))
        shape = self._shape._replace(particles=_SAMPLE)
        sample = self._batch(filters, shape, self.wanted, np.arange(2), False, _TURNS_OF_A_SAMPLE)
        return Places(self.usage, sample)

    @property
    def attrs(self) -> dict[str, object]:
        """For the result of a fit or a posterior."""
        stochastic = self.settings.stochastic
        assert stochastic
        found = stochastic.recipe(self.limits.dt) | {"seed": str(stochastic.seed)}
        kept = {name: x for name, x in found.items() if x is not None and name != "replicates"}
        return kept | {"particles": self.particles}

    def compile(self) -> Any:
        return self.places

    @property
    def runs_a_point(self) -> int:
        return super().runs_a_point * self.particles * len(self.data.seasons.times)

    def batch_points(self) -> int:
        return -(-self.places.filled_by // self.runs_a_point)

    def _turns_of(self, series: int) -> Turns:
        """Series that have the same periods get one object."""
        seasons = self.data.seasons
        origins = np.zeros(0, int) if self.origins is None else self.origins[series]
        arrays = seasons.times, seasons.in_run, seasons.ends_at, seasons.read_at, seasons.is_split
        key = b"".join([*(x[series].tobytes() for x in arrays), origins.tobytes()])
        if key not in self._turns:
            self._turns[key] = turns_of(self.data, series, origins, self.horizon)
        return self._turns[key]

    def _keyed(self, filters: Filters) -> Filters:
        """With the keys among its columns."""
        stochastic = self.settings.stochastic
        assert stochastic
        numbers = np.array([x >> 16 for x in self.data.seasons.seeds], float)  # which stay exact
        columns = self.data.with_population(filters.series, filters.columns)
        keyed = self.labelled.in_keys(columns) if self.labelled else columns
        fixed, varying = (without_common(x, stochastic.common) for x in (self.fixed, keyed))
        labels = {**filters.labels, "_series": numbers[filters.series]}
        for name, x in varying.items():
            labels |= {f"{name}{i or ''}": x[:, *i] for i in np.ndindex(x.shape[1:])}
        keys = keys_of(stochastic.seed, fixed, labels, self.scenarios)
        columns = {name: positions_of(x) for name, x in columns.items() if name != REPEAT}
        columns |= {name: x[filters.series] for name, x in self.data.by_series.items()}
        return filters._replace(columns=columns | dict(zip(STREAM, keys, strict=False)))

    @cached_property
    def _by_period(self) -> list[np.ndarray]:
        """The first arrays of `Given`, by period and series. A last period has no reports."""
        seasons, known = self.data.seasons, self.reporting.known
        observed, is_held = seasons.by_column(seasons.observed), seasons.held_out[:, None]
        pairs = zip(self.data.scaling.counts_people, self.reporting.names, strict=True)
        scales = [seasons.growth**grows * known.get(name, 1) for grows, name in pairs]
        covariates = [*seasons.covariates.values(), seasons.growth]
        arrays = (
            np.where(is_held, np.nan, observed),
            observed,
            *(np.stack(x, 1) for x in (scales, covariates)),
        )
        ends = ((0, 1), (0, 0), (0, 0))
        return [np.pad(x.transpose(2, 0, 1), ends, constant_values=np.nan) for x in arrays]

    def _batch(
        self,
        filters: Filters,
        shape: Shape,
        wanted: Wanted,
        rows: np.ndarray,
        sized: bool,
        most_turns: int | None,
    ) -> Batch:
        series = filters.series[rows]
        turns = self._turns_of(series[0])
        if most_turns and turns.size > most_turns:
            turns = Turns(*(x[:most_turns] for x in turns))
        series = series[:1] if (series == series[0]).all() else series
        used, observed, *others = (x[np.ix_(turns.period, series)] for x in self._by_period)
        used[~turns.are_weighed] = np.nan
        held_out = np.where(np.isnan(used), observed, np.nan)
        scales, covariates = np.nan_to_num(others[0], nan=1), others[1]
        inputs = self.inputs({name: x[rows, None] for name, x in filters.columns.items()}, 2)
        swarm, steps = (None if x is None else x[rows] for x in (filters.swarm, filters.steps))
        given = Given(
            used, held_out, scales, covariates, inputs, tuple(filters.columns), swarm, steps
        )
        return Batch(self.particle_function, shape, turns, given, len(rows), wanted, sized=sized)

    def filtered(
        self,
        filters: Filters,
        wanted: Wanted | None = None,
        threads: int | None = None,
        tick: Tick = ignore,
    ) -> dict[str, np.ndarray]:
        """By filter, and then by the period of its series. `tick` is told the filters done."""
        wanted, filters, shape = wanted or self.wanted, self._keyed(filters), self._shape
        of_series = {i: self._turns_of(i) for i in np.unique(filters.series)}
        alike = {id(x): x for x in of_series.values()}
        kinds = np.array([id(of_series[i]) for i in filters.series])
        groups = [np.flatnonzero(kinds == kind) for kind in alike]
        turns, columns = max(x.size for x in alike.values()), len(self.data.targets)
        words = SLOTS * (shape.record + 1) + (turns if wanted.path else 1) * (columns + 1) + 3
        sampled = min(shape.particles, MOST_SAMPLED) * 2 * (shape.shown + 2 * columns)
        each = 8 * (shape.particles * words + sampled * bool(wanted.levels) + turns * 16 * columns)
        check_fits_in_memory(each, "Use fewer particles.")

        def batch(rows: np.ndarray, sized: bool, most_turns: int | None) -> Batch:
            return self._batch(filters, shape, wanted, rows, sized, most_turns)

        size, found = (shape.particles, turns, each), dict[str, np.ndarray]()
        for rows, raw in self.places.run(batch, groups, size, threads or available_cores(), tick):
            series = filters.series[rows]
            for name, x in self._in_periods(of_series[series[0]], series, raw).items():
                if name not in found:
                    found[name] = np.empty((len(filters.series), *x.shape[1:]), x.dtype)
                found[name][rows] = x
        return found

    def _in_periods(
        self, turns: Turns, series: np.ndarray, raw: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """From arrays by turn. After a filter has lost its particles, all of it is NaN."""
        periods, rows = self.data.seasons.in_run.shape[1], np.arange(len(series))
        own = np.flatnonzero(turns.are_weighed | (np.arange(turns.size) == 0))
        is_lost = raw["log_mean"] == -np.inf
        first = own[is_lost[:, own].argmax(1)]
        has_ended = is_lost[rows, first]

        def spread(x: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
            whole = np.full((len(x), size, *x.shape[2:]), np.nan)
            whole[:, places[places != NONE]] = x[:, places != NONE]
            return whole

        at = np.where(turns.are_weighed, turns.period, NONE)
        logs = np.where(is_lost, np.nan, raw["log_mean"])
        # Particles that fail before a report count against it, and none after the last report do.
        logs[:, 1] += logs[:, 0]
        logs = spread(logs, at, periods)
        is_used = ~np.isnan(self._by_period[0][:-1, series]).all(2).T
        is_before = np.logical_or.accumulate(is_used[:, ::-1], axis=1)[:, ::-1]
        logs = np.where(is_before, logs, 0 * logs)
        found = {
            "conditional": logs,
            "log_likelihood": np.where(has_ended, np.nan, np.nansum(logs, axis=1)),
            "ess": spread(raw["ess"], at, periods),
            "failed": raw["failed"][:, own].sum(1),
            "worst": raw["worst"][:, own].max(1),
            "status": np.where(has_ended, raw["status"][rows, first], Status.OK).astype(np.int8),
            "last": np.where(has_ended, turns.period[np.maximum(first, 1)], NONE),
        }
        if "swarm" in raw:
            found["swarm"] = raw["swarm"]
        if "filtered" in raw:
            lost = np.where(np.isnan(logs), np.nan, 0)[:, :, None, None]
            found["filtered"] = spread(raw["filtered"], turns.resampled, periods) + lost
        for name in raw.keys() & {"predicted", "log_density", "path"}:
            found[name] = spread(raw[name], at, periods)
            if self.origins is not None:
                ahead = np.where(
                    turns.origin == NONE, NONE, turns.origin * self.horizon + turns.ahead
                )
                found[f"forecast {name}"] = spread(
                    raw[name], ahead, self.origins.shape[1] * self.horizon
                )
        return found


def without_cubes(model: Model, is_chosen: Callable[[str, Dims], bool]) -> Model:
    """With a plain series in place of the cubes chosen by their parameters and their axes."""

    def plain(name: str, x: Forcing) -> Forcing:
        is_cut = isinstance(x, Series) and x.cube and is_chosen(name, x.cube.axes)
        return replace(x, cube=None) if is_cut else x  # type: ignore[type-var]

    found = copy.copy(model)
    found._forcings = tuple((name, plain(name, x)) for name, x in declared(model).forcings)
    return found


def filter_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take from the `options` of a fit or a posterior those that are for its filters."""
    taken = {name: options.pop(name, None) for name in ("dt", "max_steps", "solver", "seed")}
    if unused := [x for x in ("rtol", "atol", "max_step", "client") if options.get(x) is not None]:
        raise InputError(f"{listing(unused)} cannot be used with particles=. Leave it out.")
    taken |= {name: options.get(name) for name in ("backend", "devices")}
    return {name: x for name, x in taken.items() if x is not None}


def with_observation_inputs(
    model: Model, data: Observations, reporting: Reporting, varied: Collection[str]
) -> Model:
    added: dict[str, Parameter] = {}
    for column, likelihood in data.likelihoods.items():
        family = likelihood.family
        for name in likelihood.own:
            if name not in varied and name not in data.fixed_noise:
                reads = "has the parameter" if family else "reads p."
                raise InputError(
                    f"The likelihood of {column} {reads}{' ' * bool(family)}{name}, which has no "
                    f"value. Give it one, as in params={{{name!r}: 10}}, or vary it."
                )
            parameter = Parameter(data.fixed_noise.get(name, 1.0))
            if family:
                parameter = replace(
                    parameter, meaning=family.meaning.format(column), bounds=NON_NEGATIVE
                )
            added[name] = parameter
    if clash := [name for name in reporting.unknown if name in inputs_of(model)]:
        raise InputError(f"{listing(clash)} is both a parameter and the reported share. Rename it.")
    added |= dict.fromkeys(reporting.unknown, REPORTED_SHARE)
    return model.extend(params=added) if added else model
