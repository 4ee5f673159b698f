"""Filters over a grid: the variables of each point, and how they are gathered."""

import hashlib
import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._backends.kernel import Tick
from ..._data.tables.options import as_list
from ..._errors import InputError, listing, unknown_name
from ..._problem.outputs import Output, describe
from ..._store.recipes import table_hash
from ..._sweep.result import check_distinct
from ..._types import Columns, Quantity, Shape
from ..._variables import REPLICATE, STATUS, Coordinate, Variable
from ..fitting.observing import Observations
from ..fitting.reports import TIME
from .batch import Wanted
from .job import FilterJob, Filters
from .particles import shown
from .turns import NONE

REGION, PERIOD, QUANTILE, ORIGIN, HORIZON = "region", "period", "quantile", "origin", "horizon"
COLLAPSE, FAILED, HELD_OUT, TARGET = (
    "collapse_period",
    "failed_particles",
    "held_out",
    "target_period",
)
NOISELESS = "without_reporting_noise"  # an attribute of quantiles that come from no draws
_FORECASTS = {"predicted": "forecast", "log_density": "forecast_log_density"}
_LABELS = {
    "start": "first day of the period",
    "end": "last day of the period",
    TIME: "time of the report, in the model's days",
}


def all_periods(data: Observations) -> tuple[pd.DataFrame, np.ndarray]:
    """The periods of any region, in order; and the row of each (series, period), or NONE."""
    labels = data.seasons.labels
    table = pd.DataFrame({name: labels[name].ravel() for name in _LABELS if name in labels})
    rows = table.groupby(list(table)).ngroup().fillna(NONE).to_numpy(int)
    distinct = table.dropna().drop_duplicates().sort_values(list(table))
    return distinct, rows.reshape(data.seasons.in_run.shape)


class FilterSweep(FilterJob):
    """A point has a filter for each region and replicate. With one region there is no such dim."""

    def lay_out(
        self,
        outputs: Sequence[str] | None,
        levels: np.ndarray,
        origins: tuple[np.ndarray, np.ndarray] | None,
        horizon: int,
    ) -> None:
        """`origins` has their labels, and for each series the last period that each may use."""
        regions, (periods, self._rows) = self.data.seasons.regions, all_periods(self.data)
        coords = {
            REGION: Coordinate(REGION, regions.astype(str)),
            PERIOD: Coordinate(PERIOD, np.arange(len(periods)) + 1),
            **{
                k: Coordinate(PERIOD, x.to_numpy(), {"long_name": _LABELS[k]})
                for k, x in periods.items()
            },
            QUANTILE: Coordinate(QUANTILE, levels),
            **self.coords,
        }
        if origins:
            self.origins, self.horizon = origins[1], horizon
            meaning = {"long_name": "end of the reports that the forecast may use"}
            coords[ORIGIN] = Coordinate(ORIGIN, origins[0], meaning)
            coords[HORIZON] = Coordinate(
                HORIZON, np.arange(horizon) + 1, {"long_name": "periods ahead"}
            )
        pairs = list(self._described(bool(len(levels))))
        check_distinct(*(name for name, _ in pairs), REGION, PERIOD, QUANTILE, *self.model.dims)
        variables = dict(pairs)
        chosen = _chosen(outputs, variables)
        variables = {
            name: replace(x, dims=(REGION,) * (len(regions) > 1) + x.dims)
            for name, x in variables.items()
            if name in chosen
        }
        self.variables = variables | {STATUS: self.variables[STATUS]}
        dims = {PERIOD, *(dim for x in variables.values() for dim in x.dims)}
        self.coords = {name: x for name, x in coords.items() if x.dim in dims}
        self.outputs = tuple(Output(name, Quantity("final")) for name in variables)
        starts = ("filtered_",), ("predicted_", "forecast_", "log_density_")
        needs = [any(name.startswith(x) for name in chosen) for x in starts]
        self.wanted = Wanted(tuple(levels.tolist()), *needs)

    def _described(self, has_quantiles: bool) -> Iterator[tuple[str, Variable]]:
        def of(
            dims: tuple[str, ...], meaning: str, dtype: str = "float64", **attrs: Any
        ) -> Variable:
            return Variable(dims, dtype, {"long_name": meaning, **attrs})

        each, along, ahead = (REPLICATE,), (REPLICATE, PERIOD), (REPLICATE, ORIGIN, HORIZON)
        yield "log_likelihood", of(each, "log of the likelihood of the reports")
        yield "log_likelihood_pooled", of((), "log of the mean likelihood of the replicates")
        yield "log_likelihood_se", of((), "standard error of log_likelihood_pooled")
        meaning = "log likelihood of the period's reports, given the earlier ones"
        yield "conditional_log_likelihood", of(along, meaning)
        yield "ess", of(along, "effective number of particles")
        yield COLLAPSE, of(each, "period in which the filter lost all its particles")
        yield FAILED, of(each, "runs through a period that failed")
        yield HELD_OUT, of((PERIOD,), "whether the period was left out", "bool")
        if self.origins is not None:
            yield TARGET, of((ORIGIN, HORIZON), "period that is forecast")
        for name in shown(self.model) if has_quantiles else ():
            final = describe(
                self.function.equations, Output("", Quantity("final", name)), self.dtype
            )
            meaning = f"{name} at the end of the period, given the reports up to then"
            dims = *along, *final.dims, QUANTILE
            yield f"filtered_{name}", Variable(dims, attrs={**final.attrs, "long_name": meaning})
        regions = self.data.seasons.regions
        where: dict[str, Any] = {REGION: regions[0]} if len(regions) == 1 else {}
        for name, likelihood in self.data.likelihoods.items():
            yield f"observed_{name}", of((PERIOD,), f"reported {name}", **where)
            if not has_quantiles:
                continue
            attrs: dict[str, Any]
            is_drawn = likelihood.family or name in self._draws
            what, attrs = (
                (f"report of {name}", {}) if is_drawn else (f"expected {name}", {NOISELESS: 1})
            )
            density = f"log of the predictive density of the report of {name}"
            yield (
                f"predicted_{name}",
                of((*along, QUANTILE), f"{what}, given the earlier reports", **attrs),
            )
            yield f"log_density_{name}", of(along, f"{density}, if it is held out")
            if self.origins is not None:
                yield (
                    f"forecast_{name}",
                    of((*ahead, QUANTILE), f"{what}, as forecast from each origin", **attrs),
                )
                yield f"forecast_log_density_{name}", of(ahead, density)

    @property
    def in_recipe(self) -> dict[str, object]:
        data, columns = self.data, self.particle_function.columns
        seasons = data.seasons
        arrays = *self._by_period, seasons.times, seasons.ends_at, seasons.read_at, seasons.people
        arrays += tuple(data.by_series.values())
        hashes = [table_hash(np.nan_to_num(x, nan=-0.123)) for x in (*arrays, seasons.in_run)]
        labels = [x.values.astype(str).tolist() for x in self.coords.values() if x.dim != QUANTILE]
        likelihoods = []
        for (name, likelihood), x in zip(data.likelihoods.items(), columns, strict=True):
            own = [*x.digests[: not likelihood.family], *x.digests[1:] * (name in self._draws)]
            likelihoods.append(" ".join([likelihood.name, *(digest[:12] for digest in own)]))
        return {
            "particles": self.particles,
            "reports": _short_hash(hashes, seasons.regions.tolist(), labels),
            "observed": [
                f"{k}: {x.name} #{_short_hash(x.elements)}" for k, x in data.targets.items()
            ],
            "likelihood": likelihoods,
            "quantiles": list(self.wanted.levels),
            "burn_in": data.burn_in,
        }

    def _simulate(
        self, values: Columns, shape: Shape, on_grid: Columns, threads: int | None, tick: Tick
    ) -> None:
        grid = math.prod(shape), len(self._rows), len(self.replicates)
        points, series, replicates = np.indices(grid).reshape(3, -1)
        index = np.unravel_index(points, shape)
        columns = {
            k: np.broadcast_to(x, shape + x.shape[len(shape) :])[index] for k, x in on_grid.items()
        }
        filters = Filters(series, columns, {"_replicate": replicates})
        flat = self.filtered(filters, None, threads, lambda done: tick(done / grid[1] / grid[2]))
        found = {name: x.reshape(grid + x.shape[1:]) for name, x in flat.items()}
        values[STATUS][...] = found["status"].max((1, 2))
        for name, x in self._gathered(found):
            if name in values:
                values[name][...] = x if grid[1] > 1 else x[:, 0]

    @property
    def replicates(self) -> range:
        assert self.settings.stochastic
        return range(self.settings.stochastic.replicates)

    def _along_periods(self, x: np.ndarray, fill: object = np.nan) -> np.ndarray:
        """From (point, series, replicate, own period, ...) to the periods of all."""
        count = len(self.coords[PERIOD].values)
        if self._rows.shape[1] == count and (self._rows == np.arange(count)).all():
            return x
        whole = np.full((*x.shape[:3], count, *x.shape[4:]), fill, x.dtype)
        series, own = np.nonzero(self._rows != NONE)
        whole[:, series, :, self._rows[series, own]] = x[:, series, :, own]
        return whole

    def _numbered(self, own: np.ndarray) -> np.ndarray:
        """The numbers of periods, from (..., series, any) of their places in each series."""
        is_there = (own != NONE) & (own < self._rows.shape[1])
        rows = self._rows[np.arange(len(self._rows))[:, None], np.where(is_there, own, 0)]
        return np.where(is_there & (rows != NONE), rows + 1, np.nan)

    def _gathered(self, found: Columns) -> Iterator[tuple[str, np.ndarray]]:
        """Each by point and series, or so that it broadcasts to that."""
        seasons, spread = self.data.seasons, self._along_periods
        yield "log_likelihood", found["log_likelihood"]
        yield from zip(
            ("log_likelihood_pooled", "log_likelihood_se"),
            pooled(found["log_likelihood"]),
            strict=True,
        )
        yield "conditional_log_likelihood", spread(found["conditional"])
        yield "ess", spread(found["ess"])
        yield COLLAPSE, self._numbered(found["last"])
        yield FAILED, found["failed"]
        yield HELD_OUT, spread(seasons.held_out[None, :, None], False)[:, :, 0]
        if self.origins is not None:
            targets = self.origins[:, :, None] + 1 + np.arange(self.horizon)
            targets = np.where(self.origins[:, :, None] == NONE, NONE, targets)
            yield (
                TARGET,
                self._numbered(targets.reshape(len(targets), -1)).reshape(1, *targets.shape),
            )
        if "filtered" in found:
            names, first = shown(self.model), 0
            for name, shape in zip(
                names, map(self.function.equations.shape_of, names), strict=True
            ):
                x = found["filtered"][..., first : (first := first + math.prod(shape)), :]
                yield f"filtered_{name}", spread(x.reshape(*x.shape[:4], *shape, -1))
        for i, name in enumerate(self.data.targets):
            yield (
                f"observed_{name}",
                spread(seasons.by_column(seasons.observed)[None, :, None, i])[:, :, 0],
            )
            for key, ahead in _FORECASTS.items() if "predicted" in found else ():
                yield f"{key}_{name}", spread(found[key][:, :, :, :, i])
                if self.origins is not None:
                    x = found[f"forecast {key}"][:, :, :, :, i]
                    x = x.reshape(*x.shape[:3], -1, self.horizon, *x.shape[4:])
                    yield f"{ahead}_{name}", x


def pooled(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the mean along the last axis, and its standard error by the jackknife.

    A filter estimates the likelihood itself without bias, and not its log.
    """
    count, best = logs.shape[-1], logs.argmax(-1, keepdims=True)
    total = special.logsumexp(logs, axis=-1, keepdims=True)
    if count == 1:
        return total[..., 0], np.full(logs.shape[:-1], np.nan)
    # Taking the best from the total could leave nothing but rounding.
    is_best = np.arange(count) == best
    rest = special.logsumexp(np.where(is_best, -np.inf, logs), axis=-1, keepdims=True)
    without = np.where(
        is_best, rest - total, np.log1p(-np.exp(np.where(is_best, -1, logs - total)))
    )
    return total[..., 0] - math.log(count), without.std(-1) * math.sqrt(count - 1)


def _short_hash(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def _chosen(outputs: Sequence[str] | str | None, known: Collection[str]) -> Collection[str]:
    """With what says why a filter has no result."""
    if outputs is None:
        return known
    names = as_list(outputs)
    for name in names:
        if name not in list(known):
            raise unknown_name(
                "output of the filter", name, known, f"It has: {listing(known, 30)}."
            )
    if not names:
        raise InputError("outputs is empty. Leave it out, or ask for log_likelihood.")
    return [*names, COLLAPSE, FAILED]
