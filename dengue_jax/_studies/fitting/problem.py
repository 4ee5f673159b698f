"""What a fit minimises, and its quadratic model near a point.

That is the quasi-Poisson deviance, or minus twice a log likelihood, plus any penalty. The curvature
is that of Gauss-Newton: it leaves out the second derivatives of the model, but not those of the
likelihood. See Nocedal and Wright, Numerical Optimization (2006), chapter 10.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.dims import Packing
from ..._problem.job import Job
from ..likelihoods import Likelihood
from ..phases import offsets
from .likelihood import LEAST_EXPECTED, residuals
from .observing import Observations
from .reports import Reporting
from .smoothing import Roughness
from .unknowns import Unknown

_MOST_VALUES = 8_000_000  # in the slopes of one batch
_NUDGE = 1e-5  # of a range, for the slope of a parameter that a likelihood reads
_CLOSE = 1e-6  # a deviance below which its root is lost in cancellation


class Local(NamedTuple):
    """Near a point the objective is `objective + 2 gradient . step + step . curvature . step`."""

    objective: np.ndarray  # infinite if the model could not be solved
    gradient: np.ndarray
    curvature: np.ndarray
    scale: np.ndarray  # the dispersion, roughly, and at least 1

    def rows(self, which: np.ndarray) -> "Local":
        return Local(*(x[which] for x in self))


class Terms(NamedTuple):
    """By (point, report), and 0 where a report is not used."""

    objective: np.ndarray
    deviance: np.ndarray  # over that of a perfect fit, where the likelihood has one
    slope: np.ndarray  # half the derivative of `objective` by what is expected
    weight: np.ndarray  # half the second derivative, as suits the search
    information: np.ndarray  # the same, as suits an interval


class Direct(NamedTuple):
    """Half the derivatives by the unknowns that a likelihood reads itself."""

    gradient: np.ndarray  # (point, entry)
    curvature: np.ndarray  # (point, entry, entry)
    mixed: np.ndarray  # (point, entry, report): also by what is expected


class Pull(NamedTuple):
    """For each series, the objective of all the others, as a quadratic in the shared values."""

    centre: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True)
class FitProblem:
    """A checked request for fits. A point is a series, with a row `unit` of all its unknowns.

    Reports and what is expected of them are both multiplied by `weights` (series, column), which
    divides a column's dispersion by its weight. Only the first `horizon` of each series is fitted.
    """

    data: Observations
    free: tuple[Unknown, ...]
    reporting: Reporting
    shares: tuple[Unknown, ...]
    reproduction_jobs: Mapping[str, Job]
    weights: np.ndarray
    noises: tuple[Unknown, ...] = ()  # the likelihoods' own parameters
    shared: tuple[str, ...] = ()
    penalties: tuple[Roughness, ...] = ()
    smoothness: Mapping[str, np.ndarray] = field(default_factory=dict)  # their weights, by series
    joined: int = 1  # the series that share, each of which bears a part of a shared penalty
    metric: np.ndarray | None = None  # by which the length of a step is damped
    pull: Pull | None = None
    horizon: float = 1.0
    as_poisson: bool = False  # whatever its likelihoods are
    is_rough: bool = False  # a search only has to tell which optimum it is heading for

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        return *self.free, *self.shares, *self.noises

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each unknown lies in `unit`."""
        packing = Packing(tuple(x.shape for x in self.unknowns))
        return {x.name: where for x, where in zip(self.unknowns, packing.slices, strict=True)}

    def by_entry(self, each: list[Any]) -> np.ndarray:
        """From a last axis over the unknowns."""
        return np.repeat(each, [x.size for x in self.unknowns], axis=-1)

    @cached_property
    def wraps(self) -> np.ndarray:
        return self.by_entry([x.wraps for x in self.unknowns])

    @cached_property
    def is_shared(self) -> np.ndarray:
        return self.by_entry([x.name in self.shared for x in self.unknowns])

    @cached_property
    def is_noise(self) -> np.ndarray:
        return self.by_entry([x in self.noises for x in self.unknowns])

    @property
    def size(self) -> int:
        return len(self.wraps)

    @property
    def has_arrays(self) -> bool:
        return any(x.shape for x in self.free)

    @property
    def has_structure(self) -> bool:
        return self.has_arrays or bool(self.shared)

    @cached_property
    def used(self) -> np.ndarray:
        seasons = self.data.seasons
        used = seasons.by_column(seasons.used)
        so_far = used.cumsum(2)
        return (used & (so_far <= self.horizon * so_far[:, :, -1:])).reshape(len(used), -1)

    @cached_property
    def observed(self) -> np.ndarray:
        """Weighted, and 0 where not used."""
        seasons = self.data.seasons
        weighted = seasons.by_column(seasons.observed) * self.weights[:, :, None]
        return np.where(self.used, weighted.reshape(self.used.shape), 0)

    def values(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        return {
            x.name: x.value(unit[:, self.slices[x.name]]).reshape(len(unit), *x.shape)
            for x in self.unknowns
        }

    def inputs(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        values = self.values(unit)
        return {x.name: values[x.name] for x in self.free}

    def chain(self, unit: np.ndarray) -> np.ndarray:
        """The derivative of each value by its entry of `unit`."""
        return np.hstack([x.slope(unit[:, self.slices[x.name]]) for x in self.unknowns])

    def expected(self, series: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Weighted reports (point, report), NaN if the solve fails."""
        found = self.data.expected(series, self.inputs(unit)).values
        return np.maximum(found, self._floor) * self._factor(series, unit)

    def with_slopes(self, series: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and their derivatives by `unit` (point, entry, report)."""
        inputs, factor, values = self.inputs(unit), self._factor(series, unit), self.values(unit)
        counts, slopes, _ = self.data.expected(series, inputs, tuple(inputs))
        counts, parts = np.maximum(counts, self._floor) * factor, [slopes * factor[:, None]]
        for x in self.shares:
            applies = self._by_report(np.array(self.reporting.names) == x.name)
            parts.append((np.nan_to_num(counts) * applies / values[x.name][:, None])[:, None])
        parts.append(np.zeros((len(unit), len(self.noises), counts.shape[1])))
        return counts, np.concatenate(parts, axis=1) * self.chain(unit)[:, :, None]

    @cached_property
    def _floor(self) -> np.ndarray:
        least = LEAST_EXPECTED if self.data.likelihoods else 0
        return self._by_report(np.where(self.data.is_signed, -np.inf, least))

    def _factor(self, series: np.ndarray, unit: np.ndarray) -> np.ndarray:
        reported = self.reporting.shares(self.values(unit), len(unit))
        return self._by_report(reported[:, :, 0] * self.weights[series])

    def _by_report(self, by_column: np.ndarray) -> np.ndarray:
        return np.repeat(by_column, self.data.seasons.held_out.shape[1], axis=-1)

    def objective(self, series: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Without any penalty."""
        terms, _ = self.terms(series, unit, self.expected(series, unit))
        return _or_infinite(terms.objective.sum(1))

    def local(self, series: np.ndarray, unit: np.ndarray) -> Local:
        parts = -(-len(series) * self.size * self.used.shape[1] // _MOST_VALUES)
        if (parts := min(parts, len(series))) > 1:
            each = map(self.local, np.array_split(series, parts), np.array_split(unit, parts))
            return Local(*map(np.concatenate, zip(*each, strict=True)))
        expected, slopes = self.with_slopes(series, unit)
        terms, direct = self.terms(series, unit, expected)
        objective, gradient = terms.objective.sum(1), (slopes @ terms.slope[:, :, None])[:, :, 0]
        gradient[:, self.direct] += direct.gradient
        curvature = self.curvature(slopes, terms.weight, direct)
        if self.penalties or self.pull:
            added = self.penalty(series, unit)
            objective, gradient, curvature = (
                objective + added.objective,
                gradient + added.gradient,
                curvature + added.curvature,
            )
        is_sound = np.isfinite(gradient).all(1) & np.isfinite(curvature).all((1, 2))
        periods = np.maximum(self.used[series].sum(1), 1)
        scale = np.fmax(terms.deviance.sum(1) / periods, 1)
        return Local(
            _or_infinite(np.where(is_sound, objective, np.nan)), gradient, curvature, scale
        )

    def curvature(self, slopes: np.ndarray, weight: np.ndarray, direct: Direct) -> np.ndarray:
        """It is never negative in any direction."""
        found, i = slopes * weight[:, None] @ slopes.mT, self.direct
        if i.size:
            mixed = direct.mixed @ slopes.mT
            found[:, i] += mixed
            found[:, :, i] += mixed.mT
            found[:, i[:, None], i] += direct.curvature
        if not all(x.family for x in self.data.likelihoods.values()):
            sound = np.isfinite(found).all((1, 2))
            strengths, axes = np.linalg.eigh(found[sound])
            found[sound] = axes * np.abs(strengths)[:, None] @ axes.mT
        return found

    def penalty(self, series: np.ndarray, unit: np.ndarray) -> Local:
        count, values, chain = len(unit), self.values(unit), self.chain(unit)
        found = Local(
            np.zeros(count),
            np.zeros_like(unit),
            np.zeros((count, *[self.size] * 2)),
            np.ones(count),
        )
        for x in self.penalties:
            part, at = self.slices[x.name], values[x.name].reshape(count, -1)
            weight = self.smoothness[x.name][series] / (self.joined if x.name in self.shared else 1)
            half, entries = weight[:, None] * (at @ x.matrix), x.matrix.tocoo()
            row, column = entries.row + part.start, entries.col + part.start
            found.objective[:] += (half * at).sum(1)
            found.gradient[:, part] = half * chain[:, part]
            weights = weight[:, None] * entries.data
            found.curvature[:, row, column] = weights * chain[:, row] * chain[:, column]
        if self.pull:
            i, (centre, gradient, curvature) = np.flatnonzero(self.is_shared), self.pull
            away = offsets(unit[:, i], centre, self.wraps[i])
            bent = (curvature[series] @ away[:, :, None])[:, :, 0]
            found.objective[:] += ((2 * gradient[series] + bent) * away).sum(1)
            found.gradient[:, i] += gradient[series] + bent
            found.curvature[:, i[:, None], i] += curvature[series]
        return found

    def terms(
        self, series: np.ndarray, unit: np.ndarray, expected: np.ndarray
    ) -> tuple[Terms, Direct]:
        used, count, entries = self.used[series], len(series), len(self.direct)
        gradient, curvature = np.zeros((count, entries)), np.zeros((count, entries, entries))
        if self.as_poisson or not self.data.likelihoods:
            root, slope = (np.where(used, x, 0) for x in residuals(self.observed[series], expected))
            terms = Terms(
                root**2, root**2, root * slope, slope**2, used / (expected + LEAST_EXPECTED)
            )
            return terms, Direct(gradient, curvature, np.zeros((count, entries, used.shape[1])))
        data, values, columns, mixed = self.data, self.values(unit), [], []
        expected, used = map(data.seasons.by_column, (expected, used))
        for i, (column, likelihood) in enumerate(data.likelihoods.items()):
            changes = self._changes(column, series, unit, self.direct)
            each, first, second = data.on_reports(
                column, _derivatives, series, expected[:, i], values, changes, used=used[:, i]
            )
            columns.append(each)
            gradient += first[:, :, 1:].sum(1)
            bend = self.by_entry([x.bend for x in self.unknowns])[self.direct] * np.eye(entries)
            own = second[:, :, 1:, 1:].sum(1) + first[:, :, 1:].sum(1)[:, None] * bend
            # A named likelihood's own parameter is orthogonal to its mean.
            curvature += np.abs(own) if likelihood.family else own
            mixed.append(second[:, :, 0, 1:].mT * (not likelihood.family))
        terms = Terms(*map(np.hstack, zip(*columns, strict=True)))
        return terms, Direct(gradient, curvature, np.concatenate(mixed, axis=2))

    @cached_property
    def direct(self) -> np.ndarray:
        """The entries of `unit` that a likelihood reads, and not only through the model."""
        found, entries = self.is_noise.copy(), np.arange(self.size)
        # An arbitrary point, at which no slope vanishes by symmetry.
        unit, series = 0.3 + 0.1 * np.sin(entries[None] + 1), np.zeros(1, int)
        for column in (k for k, x in self.data.likelihoods.items() if x.params):
            for x in self._changes(column, series, unit, entries).values():
                found |= (np.abs(x[0, 0]) > 0).reshape(self.size, -1).any(1)
        return np.flatnonzero(found)

    def _changes(
        self, column: str, series: np.ndarray, unit: np.ndarray, entries: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The derivatives (point, 1, entry, ...) of the parameters that a likelihood reads."""
        if not entries.size:
            return {}
        likelihood, steps = self.data.likelihoods[column], _NUDGE * np.eye(self.size)[entries]
        centre, rows = np.clip(unit, _NUDGE, 1 - _NUDGE)[:, None], np.repeat(series, len(entries))
        above, below = (
            self.data.read_by(column, rows, self.values((centre + x).reshape(len(rows), -1)))
            for x in (steps, -steps)
        )
        return {
            name: (above[name] - below[name]).reshape(len(unit), 1, -1, *above[name].shape[2:])
            / (2 * _NUDGE)
            for name in (*likelihood.own, *likelihood.params)
        }


def _or_infinite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, np.inf)


def _derivatives(
    likelihood: Likelihood,
    reported: Array,
    expected: Array,
    values: Mapping[str, Array],
    changes: Mapping[str, Array],
) -> tuple[tuple[Array, ...], Array, Array]:
    """The `Terms` of one report. The derivatives of minus its log density are by what is
    expected, and then along the `changes`."""

    def cost(step: Array) -> Array:
        moved = {name: values[name] + jnp.tensordot(step[1:], x, 1) for name, x in changes.items()}
        return -likelihood.log_density(reported, expected + step[0], {**values, **moved})

    def slopes(step: Array) -> tuple[Array, tuple[Array, Array]]:
        """With the lower orders, so that the density is compiled once for all three."""
        first, here = jax.jacfwd(lambda x: (cost(x),) * 2, has_aux=True)(step)
        return first, (here, first)

    zero = jnp.zeros(1 + max(map(len, changes.values()), default=0))
    second, (here, first) = jax.jacfwd(slopes, has_aux=True)(zero)
    if likelihood.family:
        trials = likelihood.trials(values)
        perfect = reported / jnp.where(trials > 0, trials, 1)
        deviance = 2 * jnp.abs(here + likelihood.log_density(reported, perfect, values))
        information = 1 / likelihood.family.variance(expected, likelihood.extra(values))
        information = jnp.where(jnp.isfinite(information), information, 0)
        weight = jnp.where(deviance > _CLOSE, first[0] ** 2 / deviance, information)
    else:
        # By the log of what is expected, a count of zero still has some curvature.
        deviance = jnp.zeros(())
        weight = information = second[0, 0] + jnp.where(expected > 0, first[0] / expected, 0)
    return (2 * here, deviance, first[0], weight, information), first, second
