"""Maximum likelihood by iterated filtering: IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries parameters that take a random walk, so a pass through the reports selects
among them. The walk cools from pass to pass. Where it ends is still noisy, so plain filters then
sample the likelihood about the best search. That gives the intervals, which hold 95% of it, and
two more candidates for the estimate: its mean, and the top of a quadratic.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special, stats

from ..._backends.kernel import ignore
from ..._errors import InputError, listing, warn
from ..._estimates import FitStatus
from ..._model.declaration import INITIAL_PREFIX
from ..._model.model import Model
from ..._problem.settings import whole_number
from ..fitting.intervals import UNIDENTIFIED
from ..fitting.problem import FitProblem
from ..fitting.result import (
    by_name,
    by_series,
    named_estimates,
    no_estimates,
    r_squared,
    warn_of_failures,
)
from ..phases import circular_mean, offsets, unwrapped
from ..posterior.running import in_step, progress_bar
from ..posterior.sampler import Asking, Judged, Mixture, effective
from .batch import Wanted
from .importance import Proposal, joined
from .job import FilterJob, Filters
from .result import pooled

ITERATIONS, _MOST_ITERATIONS, _MOST_UNKNOWNS = 50, 10_000, 20
_SCREENED = 8  # points of the ranges for each search, of which the best are its starts
_FIRST_WALK, _LAST_WALK = 0.25, 0.01  # of a range: how far a pass goes if nothing selects
_REPLICATES = 5  # of a filter whose likelihood is compared or reported
_BAND = 0.025, 0.5, 0.975
_EFFECTIVE, _MOST_STAGES = 100, 4  # points for the intervals; and the stages spent on them
_LEFT_OUT = 0.25  # of the points, the lowest, to which a quadratic is not fitted
_NOISY = 2.0  # the standard deviation of one filter's log likelihood
_TRADES, _ON_BOUND = 0.8, 1e-3  # a correlation and a distance
_FAILURES = {
    FitStatus.SOLVER_FAILED: (
        "Every search lost all its particles for {}. dj.particle_filter tells in which period. "
        "Raise particles, narrow the ranges, or add noise or imported infections to the model."
    ),
    FitStatus.NOT_CONVERGED: (
        "The search did not settle for {}. Raise particles or iterations, free fewer parameters, "
        "or narrow the ranges."
    ),
}


class _Peak(NamedTuple):
    """The likelihood about a series' best search, in units of the ranges."""

    candidates: np.ndarray  # for the estimate
    points: np.ndarray
    weights: np.ndarray  # by which they stand for the likelihood
    is_settled: bool

    @classmethod
    def at(cls, end: np.ndarray, *, is_settled: bool) -> "_Peak":
        """With no intervals."""
        return cls(np.array([end] * 3), np.nan * end[None], np.ones(1), is_settled)


def _explored(
    end: np.ndarray, spread: np.ndarray, wraps: np.ndarray, rng: np.random.Generator
) -> Asking[_Peak]:
    proposal, mixture = Proposal(wraps, rng), Mixture(np.ones(1), end[None], np.diag(spread)[None])
    proposal.mixture, proposal.centre = mixture, end
    arrived = yield from proposal.led_on((yield from proposal.tried(proposal.count)))
    last = yield from proposal.tried(proposal.count)
    proposal.fit(last)
    while effective(last.logs) < _EFFECTIVE and len(last.logs) < _MOST_STAGES * proposal.count:
        last = joined(last, (yield from proposal.tried(proposal.count)))
    if not (is_possible := np.isfinite(last.logs)).any():
        return _Peak.at(end, is_settled=False)
    points, weights = last.points.position[is_possible], special.softmax(last.logs[is_possible])
    points = unwrapped(points, end, wraps)
    top = _top(points, last.points.likelihood[is_possible], wraps)
    is_settled = bool(arrived) and effective(last.logs) > _EFFECTIVE / _MOST_STAGES
    return _Peak(np.array([end, weights @ points, top]), points, weights, is_settled)


def _top(points: np.ndarray, logs: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """Within the ranges, that of a quadratic through the higher points."""
    is_high = logs >= np.quantile(logs, _LEFT_OUT)
    points, logs, size = points[is_high], logs[is_high], len(wraps)
    centre, scale, (i, j) = points.mean(0), points.std(0) + _ON_BOUND, np.triu_indices(size)

    def terms(x: np.ndarray) -> np.ndarray:
        return np.hstack([np.ones((len(x), 1)), x, x[:, i] * x[:, j]])

    z = (points - centre) / scale
    fitted, bounds = np.linalg.lstsq(terms(z), logs)[0], optimize.Bounds(z.min(0), z.max(0))
    found = optimize.minimize(
        lambda x: -terms(x[None])[0] @ fitted, z[logs.argmax()], bounds=bounds
    )
    return centre + scale * found.x


def _correlations(peak: _Peak) -> np.ndarray:
    away = peak.points - peak.weights @ peak.points
    away /= np.sqrt(peak.weights @ away**2) + np.finfo(float).tiny
    return away.T * peak.weights @ away


class FilterFit(NamedTuple):
    arrays: dict[str, np.ndarray]  # those that any fit has, with a row for each series
    added: dict[str, xr.Variable]
    attrs: dict[str, object]


class IteratedFiltering:
    """All the searches of all the series are one batch of filters."""

    def __init__(
        self,
        model: Model,
        problem: FitProblem,
        particles: object,
        iterations: object,
        options: Mapping[str, Any],
    ) -> None:
        if arrays := [x.name for x in problem.unknowns if x.shape]:
            raise InputError(
                f"With particles=, an estimate is one number, but {listing(arrays)} is an array. "
                f"Name the elements to estimate, as in '{arrays[0]}[label]'."
            )
        if problem.shared or len(problem.unknowns) > _MOST_UNKNOWNS:
            raise InputError(
                f"With particles=, each series has up to {_MOST_UNKNOWNS} estimates of its own. "
                "Leave out shared=, or hold more values fixed."
            )
        self._problem, data = problem, problem.data
        self._passes = whole_number("iterations", iterations, 1, _MOST_ITERATIONS)
        ends = {x.name: np.array([x.low, x.high]) for x in problem.unknowns}
        walks = [x.range for x in problem.unknowns]
        args = model, data, problem.reporting, ends, particles, options
        self._walking, self._plain = FilterJob(*args, walking=walks), FilterJob(*args)
        assert self._plain.settings.stochastic
        self._seed = self._plain.settings.stochastic.seed

    def _filtered(
        self, series: np.ndarray, units: np.ndarray, copies: int = 1, wanted: Wanted | None = None
    ) -> dict[str, np.ndarray]:
        """By point and copy."""
        columns = self._problem.values(np.repeat(units, copies, axis=0))
        labels = {"_replicate": np.tile(np.arange(copies), len(series))}
        found = self._plain.filtered(Filters(np.repeat(series, copies), columns, labels), wanted)
        return {name: x.reshape(len(series), copies, *x.shape[1:]) for name, x in found.items()}

    def _starts(
        self, series: np.ndarray, rngs: list[np.random.Generator], count: int
    ) -> np.ndarray:
        """(series, search, unknown). A filter that collapses later is the better for that."""
        unknowns, tried = self._problem.unknowns, []
        for i, rng in zip(series, rngs, strict=True):
            tried.append(stats.qmc.LatinHypercube(len(unknowns), rng=rng).random(_SCREENED * count))
            own = [x.default[i] if x.default.ndim else x.default for x in unknowns]
            tried[-1][0] = [x.unit(value) for x, value in zip(unknowns, own, strict=True)]
        found = self._filtered(np.repeat(series, _SCREENED * count), np.vstack(tried))
        logs, last = (found[x].reshape(len(series), -1) for x in ("log_likelihood", "last"))
        best = np.lexsort((-last, -logs))[:, :count]
        return np.take_along_axis(np.array(tried), best[:, :, None], axis=1)

    def _only_starts_a_run(self) -> Iterator[bool]:
        """For each unknown. After the first instant a walk in it would change nothing."""
        equations, data = self._plain.function.equations, self._problem.data
        model, read = equations.model, set(equations.read_by_rates)
        read = read.union(*map(equations.read_by, equations.observables.values()))
        read = read.union(*(x.reads for x in data.likelihoods.values()))
        for name in (model.inputs.base_of(x.name) for x in self._problem.unknowns):
            reached = {name, *equations.derived_from([name])}
            starts = [x.default for k, x in model.inputs.items() if k.startswith(INITIAL_PREFIX)]
            sets_a_start = any(reached.intersection(getattr(x, "reads", ())) for x in starts)
            yield read.isdisjoint(reached) and (name.startswith(INITIAL_PREFIX) or sets_a_start)

    def _searched(self, series: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last swarms (filter, particle, unknown), and the log likelihood of each pass."""
        series, labels = np.repeat(series, starts.shape[1]), np.indices(starts.shape[:2])[1].ravel()
        swarm = np.repeat(starts.reshape(len(series), 1, -1), self._walking.particles, axis=1)
        is_first = np.array(list(self._only_starts_a_run()))
        periods = self._problem.data.seasons.in_run[series].sum(1, keepdims=True)
        steps = np.stack([np.where(is_first, 1, periods**-0.5), ~is_first * periods**-0.5], axis=1)
        walks, trace = np.geomspace(_FIRST_WALK, _LAST_WALK, self._passes), []
        shown = progress_bar(walks, "iterated filtering")
        for number, walk in enumerate(shown):
            own = {"_search": labels, "_pass": np.full(len(series), number)}
            found = self._walking.filtered(Filters(series, {}, own, swarm, walk * steps))
            is_sound = np.isfinite(found["log_likelihood"])
            swarm[is_sound] = found["swarm"][is_sound]
            trace.append(found["log_likelihood"])
        return swarm, np.transpose(trace).reshape(*starts.shape[:2], -1)

    def _judge(self, series: np.ndarray, position: np.ndarray) -> Judged:
        """As a posterior's density does, for a prior that is flat over the ranges."""
        units = np.where(self._problem.wraps, position % 1, position)
        is_within, logs = ((units >= 0) & (units <= 1)).all(1), np.full(len(series), -np.inf)
        if is_within.any():
            logs[is_within] = self._log_likelihood(series[is_within], units[is_within], 1)
        return Judged(position, np.where(is_within, 0, -np.inf), logs, np.zeros(len(logs), bool))

    def _log_likelihood(self, series: np.ndarray, units: np.ndarray, copies: int) -> np.ndarray:
        """Up to a constant."""
        logs = self._filtered(series, units, copies)["log_likelihood"]
        return np.logaddexp.reduce(np.nan_to_num(logs, nan=-np.inf), 1)

    def fitted(self, status: np.ndarray, searches: int, *, with_intervals: bool) -> FilterFit:
        """It fits the series whose `status` is OK, and sets theirs."""
        problem, data, wraps = self._problem, self._problem.data, self._problem.wraps
        arrays, series = no_estimates(problem), np.flatnonzero(status == FitStatus.OK)
        trace, error = (
            np.full((len(status), searches, self._passes), np.nan),
            np.full(len(status), np.nan),
        )
        chains: dict[tuple[int, int], Asking[_Peak]] = {}
        ended: dict[tuple[int, int], _Peak] = {}
        if series.size:
            rngs = [np.random.default_rng([data.seasons.seeds[i], self._seed]) for i in series]
            swarms, trace[series] = self._searched(series, self._starts(series, rngs, searches))
            ends = np.where(wraps, circular_mean(swarms, 1), swarms.mean(1))
            logs = self._log_likelihood(np.repeat(series, searches), ends, _REPLICATES)
            logs, status[series] = logs.reshape(-1, searches), FitStatus.SOLVER_FAILED
            for k in np.flatnonzero(np.isfinite(logs).any(1)):
                best = k * searches + logs[k].argmax()
                away = offsets(swarms[best], ends[best], wraps)
                spread = np.maximum(away.std(0), _LAST_WALK)
                chains[int(series[k]), 0] = _explored(ends[best], spread, wraps, rngs[k])
                ended[int(series[k]), 0] = _Peak.at(ends[best], is_settled=True)
        if chains:
            ended |= in_step(self._judge, chains, ignore) if with_intervals else {}
            series, peaks = np.array([i for i, _ in chains]), [ended[key] for key in chains]
            found, is_settled = self._estimates(series, peaks), [x.is_settled for x in peaks]
            error[series] = found.pop("error")
            for name, values in found.items():
                arrays[name][series] = values
            status[series] = np.where(is_settled, FitStatus.OK, FitStatus.NOT_CONVERGED)
            status[series[np.isnan(found["log_likelihood"])]] = FitStatus.NOT_CONVERGED
        warn_of_failures(data, status, _FAILURES)
        if ((noise := error * math.sqrt(_REPLICATES)) > _NOISY).any():
            warn(
                f"The log likelihood of one filter varies by up to {np.nanmax(noise):.2g} for "
                f"{data.seasons.named(noise > _NOISY)}, which blurs the estimates and their "
                "intervals. Raise particles."
            )
        meanings = (
            "standard error of log_likelihood",
            "log likelihood of each pass, in which the values walk",
        )
        added = {
            "log_likelihood_se": by_series(data, error, {"long_name": meanings[0]}),
            "log_likelihood_trace": by_series(
                data, trace, {"long_name": meanings[1]}, ("search", "iteration")
            ),
        }
        return FilterFit(arrays, added, self._plain.attrs)

    def _estimates(self, series: np.ndarray, peaks: list[_Peak]) -> dict[str, np.ndarray]:
        problem, data = self._problem, self._problem.data
        tried = np.array([x.candidates for x in peaks])
        logs = self._log_likelihood(
            np.repeat(series, tried.shape[1]), np.concatenate(tried), 2 * _REPLICATES
        )
        units = tried[np.arange(len(series)), logs.reshape(len(series), -1).argmax(1)]
        low, high = np.stack(
            [
                np.quantile(x.points, _BAND[::2], 0, weights=x.weights, method="inverted_cdf")
                for x in peaks
            ],
            1,
        )
        turns = np.floor(units) * problem.wraps
        units, low, high = (
            units - turns,
            np.minimum(low, units) - turns,
            np.maximum(high, units) - turns,
        )
        is_loose, others = high - low > 2 * UNIDENTIFIED, ~np.eye(problem.size, dtype=bool)
        trades = np.array([np.abs(_correlations(x)) > _TRADES for x in peaks])
        trades &= is_loose[:, :, None] & others
        arrays = named_estimates(problem, series, units, (low, high), is_loose, trades, _ON_BOUND)
        found = self._filtered(series, units, _REPLICATES, Wanted(_BAND, predicted=True))
        arrays["log_likelihood"], arrays["error"] = pooled(found["log_likelihood"])
        low, middle, high = found["predicted"].mean(1).transpose(3, 0, 2, 1)
        for end, y in {"": middle, "_low": low, "_high": high}.items():
            arrays |= {f"fitted_{column}{end}": y[:, i] for i, column in enumerate(data.targets)}
        observed, used = (
            data.seasons.by_column(x[series]) for x in (problem.observed, problem.used)
        )
        return arrays | by_name({"r_squared": r_squared(observed, middle, used)}, data.targets)
