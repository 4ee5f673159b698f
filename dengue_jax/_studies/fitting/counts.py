"""The counts that a model expects in each reporting period, and their derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.equations import Equations
from ..._point.function import in_forward
from ..._point.job import Job
from ..._point.running import run_points
from ..._solve.loop import integrate
from ..._solve.methods import Method
from ..._solve.model_system import model_system
from ..._solve.observers import Saves
from ..._solve.system import Limits
from ..._status import Status
from ..._types import Tree
from .population import FLOW, Scaling
from .seasons import Seasons
from .unknowns import Unknown


class Inputs(NamedTuple):
    given: Mapping[str, Tree]
    times: Tree
    limits: Limits


@dataclass(frozen=True)
class Incidence:
    """For one point: the cases from each time to the next, and their derivatives by `free`."""

    equations: Equations
    free: tuple[str, ...]
    method: Method

    def __call__(self, inputs: Inputs) -> tuple[tuple[Array, Array], Array]:
        times = inputs.times

        def nudged(nudges: Array) -> tuple[Array, Array]:
            p = self.equations.resolve(inputs.given, dict(zip(self.free, nudges, strict=True)))
            system = model_system(self.equations, p, [FLOW])
            y0 = jnp.stack(self.equations.initial(p))
            saves = Saves(len(times), lambda row: times[row], lambda t, y, cases: [cases[0]], 1, 1)
            end = integrate(system, y0, (0.0, times[-1]), self.method, inputs.limits, [saves])
            # Such as more initial infections than people.
            status = jnp.where(y0.min() < 0, Status.NEGATIVE.value, end.status)
            return end.records[0].columns[0][:, 0], status

        if not self.free:
            cases, status = nudged(jnp.zeros(0))
            return (cases, jnp.zeros((1, len(times)))), status
        at = jnp.stack([inputs.given[name] for name in self.free])
        cases, slopes, status = in_forward(nudged, at)
        return (cases, slopes), status


@dataclass(frozen=True)
class Problem:
    """A checked request for fits. `job` holds the model, its fixed values and the solver."""

    job: Job
    seasons: Seasons
    scaling: Scaling
    free: tuple[Unknown, ...]
    reporting: float | Unknown
    reproduction_jobs: Mapping[str, Job]

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        return (*self.free, self.reporting) if isinstance(self.reporting, Unknown) else self.free

    def columns(self, series: np.ndarray, unit: np.ndarray) -> dict[str, np.ndarray]:
        """The model's inputs that differ between points."""
        columns = {x.name: x.value(unit[:, i]) for i, x in enumerate(self.free)}
        if self.scaling.parameter:
            columns[self.scaling.parameter] = self.seasons.people[series]
        return columns

    def expected(self, series: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Counts (point, period), NaN if the solve fails.

        Point i is the series `series[i]` with the unknowns at `unit[i]`.
        """
        return self._solve(series, unit, ())[0]

    def with_slopes(self, series: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and their derivatives by `unit` (point, unknown, period)."""
        cases, slopes = self._solve(series, unit, tuple(x.name for x in self.free))
        if isinstance(self.reporting, Unknown):
            by_share = np.nan_to_num(cases) / self.reporting.value(unit[:, -1:])
            slopes = np.concatenate([slopes, by_share[:, None]], axis=1)
        chain = np.stack([x.slope(unit[:, i]) for i, x in enumerate(self.unknowns)], axis=1)
        return cases, slopes * chain[:, :, None]

    def _solve(
        self, series: np.ndarray, unit: np.ndarray, by: tuple[str, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        job = self.job
        fixed, limits = jax.tree.map(lambda x: np.full(1, float(x)), (job.fixed, job.limits))
        inputs = Inputs(fixed | self.columns(series, unit), self.seasons.times[series], limits)
        function = Incidence(job.function.equations, by, job.function.method)
        (cases, slopes), status, _ = run_points(function, inputs, len(series), job.usage)
        ends_at = self.seasons.ends_at[series]
        cases = np.take_along_axis(cases, ends_at, 1)
        slopes = np.take_along_axis(slopes, ends_at[:, None], 2)
        failed = (status != 0) | ~np.isfinite(cases).all(1) | ~np.isfinite(slopes).all((1, 2))
        cases[failed], slopes[failed] = np.nan, 0
        share = self.reporting
        factor = (
            share.value(unit[:, -1]) if isinstance(share, Unknown) else np.full(len(unit), share)
        )
        if self.scaling.in_fractions:
            factor = factor * self.seasons.people[series]
        return np.maximum(cases, 0) * factor[:, None], slopes * factor[:, None, None]
