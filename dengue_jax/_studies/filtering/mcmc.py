"""A posterior by particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A filter's estimate of the likelihood is unbiased, so a chain that uses it has the exact posterior.
Here proposals do not depend on the chain's state, so all of them are filtered as one batch. They
come from a mixture that is first led from the prior to the posterior by importance sampling.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import special

from ..._model.model import Model
from ..._status import Status
from ..._types import Columns
from ..posterior.sampler import Asking, TemperedChain, effective
from ..posterior.target import Density
from .batch import Wanted
from .importance import Proposal, Weighed, joined
from .job import FilterJob, Filters

_FIRST_DRAWS = 2  # from the prior, for each point of a stage
_EFFECTIVE, _MOST_PROPOSALS = 1.0, 8  # for each draw
_NUDGE = 1e-4  # of a prior's mass


def run_chain(
    draw_fn: Callable[[int, np.random.Generator], np.ndarray],
    size: int,
    wraps: np.ndarray,
    log_mass: float,
    rng: np.random.Generator,
) -> Asking[TemperedChain]:
    """As the tempered `run_chain`. The priors' densities integrate to exp(`log_mass`)."""
    proposal = Proposal(wraps, rng)
    points = yield draw_fn(_FIRST_DRAWS * proposal.count, rng)
    proposal.solves, failed = len(points.prior), float(points.failed.mean())
    if (arrived := (yield from proposal.led_on(Weighed(points, points.likelihood)))) is None:
        return TemperedChain(None, math.nan, False, failed, failed, proposal.solves)
    # More points fit a better proposal, and then tell how many of its draws will be needed.
    proposal.fit((yield from proposal.tried(max(size // 2, proposal.count))))
    last = yield from proposal.tried(size)
    stride = min(math.ceil(_EFFECTIVE * size / max(effective(last.logs), 1)), _MOST_PROPOSALS)
    if stride > 1:
        last = joined(last, (yield from proposal.tried((stride - 1) * size)))
    if not np.isfinite(last.logs).any():
        return TemperedChain(None, math.nan, False, failed, failed, proposal.solves)

    # It starts from a draw by the weights, and so needs no burn-in.
    logs, thresholds = last.logs.tolist(), (-rng.exponential(size=len(last.logs))).tolist()
    state, states = int(rng.choice(len(logs), p=special.softmax(last.logs))), []
    for trial, threshold in enumerate(thresholds):
        states.append(state := trial if logs[trial] - logs[state] > threshold else state)
    evidence = special.logsumexp(last.logs) - math.log(len(logs)) - log_mass
    kept, at_end = last.points.rows(np.array(states[::stride])), float(last.points.failed.mean())
    return TemperedChain(kept, evidence, arrived, failed, at_end, proposal.solves)


@dataclass(frozen=True)
class FilterDensity(Density):
    """A filter's random numbers follow from its values, so a draw's filter can be run again."""

    job: FilterJob = field(kw_only=True)

    @classmethod
    def of(
        cls, model: Model, target: Density, particles: object, options: Mapping[str, Any]
    ) -> "FilterDensity":
        ends = {name: target.priors[name].extremes(x) for name, x in target.shapes.items()}
        job = FilterJob(model, target.data, target.reporting, ends, particles, options)
        return cls(**{x.name: getattr(target, x.name) for x in fields(target)}, job=job)

    def chain(self, size: int, rng: np.random.Generator) -> Asking[TemperedChain]:
        log_mass = 0.0
        for prior in self.by_entry(list(self.priors.values())):
            below, at, above = prior.position_at(0.5 + _NUDGE * np.array([-1, 0, 1]))
            log_mass += prior.log_density(at) + math.log((above - below) / (2 * _NUDGE))
        return run_chain(self.draw, size, self.wraps, float(log_mass), rng)

    def log_likelihood(self, series: np.ndarray, values: Columns) -> tuple[np.ndarray, np.ndarray]:
        """A filter that collapses has estimated the likelihood as zero, which is no failure."""
        found = self.job.filtered(Filters(series, values, {}))
        status = np.where(found["status"] == Status.COLLAPSED, Status.OK, found["status"])
        return np.nan_to_num(found["log_likelihood"], nan=-np.inf), status

    def expected(self, series: np.ndarray, values: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Along one particle's line of ancestors, which is a draw of the hidden course."""
        rows = np.column_stack([series, *(x.reshape(len(x), -1) for x in values.values())])
        _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        distinct = Filters(series[first], {name: x[first] for name, x in values.items()}, {})
        found = self.job.filtered(distinct, Wanted(path=True))
        return found["path"][which.ravel()].swapaxes(1, 2), found["status"][which.ravel()]
