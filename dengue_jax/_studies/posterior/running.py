"""Run every chain of every region in step, and judge whether each region's chains agree."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from tqdm import tqdm

from ..._backends.kernel import Tick
from ..._model.forcing import YEAR
from .sampler import Asking, Judged, Result, TemperedChain
from .target import Density

# The thresholds that Vehtari and others (2021) advise, for their R-hat and effective size.
LARGEST_R_HAT, LEAST_EFFECTIVE = 1.01, 400
# Only a terminal is shown it, and only after five seconds.
progress_bar = partial(tqdm, delay=5, leave=False, disable=None)
_MOST_DIVERGENT = 1e-3  # of the draws
_FEWEST_PARTICLES = 500  # in a chain; fewer fit its proposals badly
_PARTICLES_AT_ONCE = 2**17  # enough to fill a large card
_LARGEST_EVIDENCE_ERROR = 0.5  # as a log; the chains have then not all found the same modes
# Chains that disagree run once more with this many times the particles, unless they have already
# taken this many years of solving.
_MORE_PARTICLES, _MOST_YEARS_TO_REPEAT = 4, 4e6


class Plan(NamedTuple):
    chains: int
    draws: int
    seed: int
    method: str = "smc"

    def generator(self, target: Density, series: int, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([target.data.seasons.seeds[series], *purpose, self.seed])


class Sample(NamedTuple):
    """One region's chains."""

    values: Mapping[str, np.ndarray]  # (chain, draw, ...); empty if nothing was found possible
    log_likelihood: np.ndarray
    r_hat: np.ndarray  # by entry
    ess: np.ndarray
    log_evidence: float
    log_evidence_error: float
    arrived: bool
    failed_in_prior: float
    failed_at_end: float
    solves: int
    divergences: int = 0

    def doubts(self) -> list[str]:
        """Each diagnostic that fails, in words."""
        names = np.repeat(list(self.values), [x[0, 0].size for x in self.values.values()])
        worst, fewest = self.r_hat.argmax(), self.ess.argmin()
        r_hat, ess, error = self.r_hat[worst], self.ess[fewest], self.log_evidence_error
        checks = [
            (not self.arrived, "the tempering did not reach the posterior"),
            (r_hat > LARGEST_R_HAT, f"R-hat of {names[worst]} is {r_hat:.3f}"),
            (ess < LEAST_EFFECTIVE, f"{names[fewest]} has only {ess:.0f} effective draws"),
            (error > _LARGEST_EVIDENCE_ERROR, f"the log evidence is uncertain by {error:.2g}"),
            (
                self.divergences > _MOST_DIVERGENT * self.log_likelihood.size,
                f"{self.divergences:,} of the paths diverged",
            ),
        ]
        return [text for fails, text in checks if fails]


def diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective size, of draws (unknown, chain, draw)."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        r_hat, ess = array_stats.rhat(draws), array_stats.ess(draws)
    is_stuck = np.isnan(r_hat)
    return np.where(is_stuck, np.inf, r_hat), np.where(is_stuck, 1, ess)


def samples(target: Density, series: np.ndarray, plan: Plan) -> dict[int, Sample]:
    size = max(plan.draws, _FEWEST_PARTICLES)
    found = dict(_attempt(target, series, plan, size))
    if plan.chains * plan.draws < 2 * LEAST_EFFECTIVE:  # too few draws to pass, however good
        return found
    years = np.maximum((target.data.seasons.times[:, -1] - target.data.first_days) / YEAR, 1)
    again = [
        i
        for i, x in found.items()
        if x.values and x.doubts() and x.solves * years[i] < _MOST_YEARS_TO_REPEAT
    ]
    for i, sample in _attempt(target, np.array(again, int), plan, size * _MORE_PARTICLES):
        found[i] = sample._replace(solves=sample.solves + found[i].solves)
    return found


def _attempt(
    target: Density, series: np.ndarray, plan: Plan, size: int
) -> Iterator[tuple[int, Sample]]:
    at_once = math.ceil(_PARTICLES_AT_ONCE / size / plan.chains)
    for part in (series[i : i + at_once].tolist() for i in range(0, len(series), at_once)):
        chains = {
            (i, k): target.chain(size, plan.generator(target, i, size, k))
            for i in part
            for k in range(plan.chains)
        }
        bar = progress_bar(desc="posterior", unit=" solves", unit_scale=True)
        with bar, np.errstate(all="ignore"):  # far out in a prior, densities overflow to impossible
            ended = in_step(target.judge, chains, bar.update)
        for i in part:
            yield i, _gathered(target, i, [ended[i, k] for k in range(plan.chains)], plan)


def in_step(
    judge_fn: Callable[[np.ndarray, np.ndarray], Judged],
    chains: Mapping[tuple[int, int], Asking[Result]],
    tick: Tick,
) -> dict[tuple[int, int], Result]:
    """`chains` are by series and number."""
    asked, ended = {key: next(chain) for key, chain in chains.items()}, {}
    while asked:
        sizes = list(map(len, asked.values()))
        series = np.repeat([i for i, _ in asked], sizes)
        judged = judge_fn(series, np.concatenate(list(asked.values())))
        tick(len(series))
        for key, end, size in zip(list(asked), np.cumsum(sizes), sizes, strict=True):
            try:
                asked[key] = chains[key].send(judged.rows(slice(end - size, end)))
            except StopIteration as stop:
                ended[key] = stop.value
                del asked[key]
    return ended


def _gathered(target: Density, series: int, chains: list[TemperedChain], plan: Plan) -> Sample:
    effort = (
        float(np.mean([x.failed_in_prior for x in chains])),
        float(np.mean([x.failed_at_end for x in chains])),
        sum(x.solves for x in chains),
    )
    populations = [x.particles for x in chains if x.particles is not None]
    if len(populations) < len(chains):
        return sample_of(target, series, None, plan, *effort)
    kept = np.arange(plan.draws) * len(populations[0].prior) // plan.draws
    joined = Judged(*map(np.concatenate, zip(*(x.rows(kept) for x in populations), strict=True)))
    evidence = np.array([x.log_evidence for x in chains])
    return sample_of(target, series, joined, plan, *effort)._replace(
        # The evidence is estimated without bias, and its log is not.
        log_evidence=special.logsumexp(evidence) - math.log(len(chains)),
        log_evidence_error=evidence.std(ddof=1) / math.sqrt(len(chains)),
        arrived=all(x.arrived for x in chains),
    )


def sample_of(
    target: Density, series: int, draws: Judged | None, plan: Plan, *effort: Any
) -> Sample:
    """From the draws of each chain in turn. `effort` is the failures and the solves."""
    shape = plan.chains, plan.draws
    if draws is None:
        blank = np.full(len(target.wraps), np.nan)
        return Sample({}, np.full(shape, np.nan), blank, blank, np.nan, np.nan, False, *effort)
    values = target.values(np.full(len(draws.prior), series), draws.position)
    values = {name: x.reshape(shape + x.shape[1:]) for name, x in values.items()}
    joined_up = [target.priors[k].in_one_piece(x).reshape(*shape, -1) for k, x in values.items()]
    r_hat, ess = diagnostics(np.concatenate(joined_up, axis=2).transpose(2, 0, 1))
    return Sample(
        values, draws.likelihood.reshape(shape), r_hat, ess, np.nan, np.nan, True, *effort
    )
