"""One chain: a population of particles, led from the prior to the posterior by tempering.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra 2006, "Sequential Monte Carlo
samplers"). Every move leaves the tempered posterior as it is: a particle's proposals are made from
the other half of the population, never from itself.

A chain is a generator. It yields the positions that it wants judged and is sent their densities,
so that any number of chains, each at its own pace, share one batch of solves.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize, special
from scipy.cluster.vq import kmeans2

from ..phases import circular_mean, is_past_the_cut, unwrapped

_MOST_PARTS, _POINTS_A_PART = 5, 20  # the second for each dimension
_HIGHEST = {1.0: 0.55, 0.25: 0.25, 0.06: 0.2}  # a share of the points, and its weight
_FEWEST_A_DIMENSION = 4
_ROUNDS = 6  # of expectation and maximisation; a proposal need not be the best mixture
_DEGREES = 7  # of Student's t: a particle in a tail that the proposal lacks would stick there
_RIDGE = 1e-9  # of the whole variance, which keeps a flat cloud's covariance invertible
_LEAST_SPREAD = 1e-12  # for a cloud that has collapsed onto one point
_LEAST_APART = 1e-6  # standard deviations
_LEAPS = 0.05  # the share of steps that go a whole difference, and so from one mode to another
_JITTER = 1e-3  # of a step; or a few distinct particles could only ever move on their own lattice


@dataclass(frozen=True)
class Mixture:
    """Of multivariate Student's t distributions."""

    weights: np.ndarray  # (part)
    means: np.ndarray  # (part, dimension)
    roots: np.ndarray  # (part, dimension, dimension), lower triangular

    @classmethod
    def leaning(
        cls, points: np.ndarray, heights: np.ndarray, rng: np.random.Generator
    ) -> "Mixture":
        """With extra parts for the highest points.

        A narrow peak holds few particles until, a little hotter, it holds them all. Its share is
        right only if particles have been going in and out of it before then.
        """
        order, fewest = np.argsort(-heights), _FEWEST_A_DIMENSION * points.shape[1]
        groups = {
            weight: points[order[: max(int(share * len(points)), fewest)]]
            for share, weight in _HIGHEST.items()
        }
        each = {weight: cls.of(x, rng) for weight, x in groups.items()}
        return cls(
            np.concatenate([weight * x.weights for weight, x in each.items()]),
            np.concatenate([x.means for x in each.values()]),
            np.concatenate([x.roots for x in each.values()]),
        )

    @classmethod
    def of(cls, points: np.ndarray, rng: np.random.Generator) -> "Mixture":
        count, size = points.shape
        spread = np.maximum(points.std(0), _LEAST_SPREAD * (1 + np.abs(points[0])))
        whole = cls._of_members(points, np.ones((1, count)), spread)
        parts = min(count // (_POINTS_A_PART * size), _MOST_PARTS)
        if parts < 2:
            return whole
        nearest = _clusters(whole._standardised(points)[0].T, parts, rng)
        members = (nearest == np.arange(parts)[:, None]).astype(float)
        for _ in range(_ROUNDS):
            members = members[members.sum(1) >= min(2 * size + 2, members.sum(1).max())]
            mixture = cls._of_members(points, members, spread)
            members = special.softmax(mixture._log_parts(points), axis=0)
        return mixture

    @classmethod
    def _of_members(cls, points: np.ndarray, members: np.ndarray, spread: np.ndarray) -> "Mixture":
        totals = members.sum(1, keepdims=True)
        means = members @ points / totals
        offsets = points.T - means[:, :, None]
        covariances = offsets * (members / totals)[:, None] @ offsets.transpose(0, 2, 1)
        roots = np.linalg.cholesky(covariances + np.diag(_RIDGE * spread**2))
        return cls(totals[:, 0] / totals.sum(), means, roots)

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def _standardised(self, points: np.ndarray) -> np.ndarray:
        return self._inverses @ (points.T - self.means[:, :, None])

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        squares = (self._standardised(points) ** 2).sum(1)
        heights = np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(1)
        return heights[:, None] - (_DEGREES + points.shape[1]) / 2 * np.log1p(squares / _DEGREES)

    @property
    def log_constant(self) -> float:
        half = self.means.shape[1] / 2
        return math.log(special.poch(_DEGREES / 2, half)) - half * math.log(_DEGREES * math.pi)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Without `log_constant`."""
        parts = self._log_parts(points)
        highest = parts.max(0)
        return highest + np.log(np.exp(parts - highest).sum(0))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        part = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1]))
        noise *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.means[part] + np.einsum("nij,nj->ni", self.roots[part], noise)


def _clusters(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The nearest of `count` centres, each drawn far from those before (k-means++)."""
    # Resampling repeats particles, and k-means++ needs as many distinct ones as centres.
    apart = points + _LEAST_APART * rng.standard_normal(points.shape)
    return kmeans2(apart, count, iter=1, minit="++", rng=rng)[1]


def differences(
    others: np.ndarray, count: int, scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Steps of differential evolution (ter Braak 2006), as likely either way."""
    size = others.shape[1]
    a, b = rng.integers(len(others), size=(2, count))
    lengths = scale * 2.38 / math.sqrt(2 * size) * np.exp(rng.uniform(-1, 0.5, count))
    lengths = np.where(rng.random(count) < _LEAPS, 1, lengths)
    jitter = _JITTER * scale * (others.std(0) + _JITTER) * rng.standard_normal((count, size))
    return lengths[:, None] * (others[a] - others[b]) + jitter


_FIRST_DRAWS = 4  # from the prior, for each particle: they are the only look at all of it
_MOST_ROUNDS = 10  # of those, if nearly all are impossible
# The effective share of the particles that each rise in temperature leaves. The usual half made the
# evidence of the lynx and hare six times as noisy, for a third fewer solves.
_KEPT = 0.75
_MOST_STAGES = 400
# A stage moves the particles until this is the most that they recall of where they began.
_RECALL, _LAST_RECALL = 0.3, 0.05
_MOST_MOVES, _MOST_LAST_MOVES = 30, 100
_RANKS = 20
_MOVES_A_FIT = 6  # of the proposals
_GOOD_ACCEPTANCE = 0.25  # for a random walk

Result = TypeVar("Result")


class Judged(NamedTuple):
    """Logs of densities. A failed solve has a likelihood of zero."""

    position: np.ndarray
    prior: np.ndarray
    likelihood: np.ndarray
    failed: np.ndarray

    def rows(self, which: np.ndarray | slice) -> "Judged":
        return Judged(*(x[which] for x in self))


Asking = Generator[np.ndarray, Judged, Result]


class TemperedChain(NamedTuple):
    particles: Judged | None  # relatives side by side; None if no draw of the prior was possible
    log_evidence: float
    arrived: bool  # at the posterior
    failed_in_prior: float  # shares of the solves
    failed_at_end: float
    solves: int


def run_chain(
    draw_fn: Callable[[int, np.random.Generator], np.ndarray],
    size: int,
    wraps: np.ndarray,
    rng: np.random.Generator,
) -> Asking[TemperedChain]:
    """`draw_fn` draws positions from the prior, and `wraps` marks the dimensions on a circle."""
    rounds: list[Judged] = []
    for _ in range(_MOST_ROUNDS):
        rounds.append((yield draw_fn(_FIRST_DRAWS * size, rng)))
        if sum(np.isfinite(x.likelihood).sum() for x in rounds) >= _KEPT * size:
            break
    particles = Judged(*map(np.concatenate, zip(*rounds, strict=True)))
    mover, failed = _Mover(wraps, rng, len(particles.prior)), float(particles.failed.mean())
    if not np.isfinite(particles.likelihood).any():
        return TemperedChain(None, math.nan, False, failed, failed, mover.solves)
    temperature = log_evidence = 0.0
    for _ in range(_MOST_STAGES):
        wanted = _KEPT * min(size, int(np.isfinite(particles.likelihood).sum()))
        rise = largest_power(particles.likelihood, wanted, 1 - temperature)
        temperature = 1.0 if rise == 1 - temperature else temperature + rise
        weights = rise * particles.likelihood
        log_evidence += special.logsumexp(weights) - math.log(len(weights))
        particles = particles.rows(resampled(special.softmax(weights), size, rng))
        yield from mover.move(particles, temperature)
        if temperature == 1:
            break
    return TemperedChain(
        particles, log_evidence, temperature == 1, failed, mover.failed, mover.solves
    )


def effective(logs: np.ndarray) -> float:
    """The effective number of points, from the logs of their weights."""
    if not np.isfinite(logs).any():
        return 0.0
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def largest_power(logs: np.ndarray, wanted: float, most: float = 1.0) -> float:
    """Up to `most`, that to which weights can be raised and leave the effective number `wanted`."""
    below_best = logs[np.isfinite(logs)] - logs[np.isfinite(logs)].max()

    def spare(log_power: float) -> float:
        return effective(np.exp(log_power) * below_best) - wanted

    ends = np.log([np.finfo(float).tiny, most])
    if spare(ends[1]) >= 0:
        return most
    return math.exp(optimize.brentq(spare, *ends, xtol=1e-3) if spare(ends[0]) > 0 else ends[0])


def resampled(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling. It keeps the order, so kinship shows as autocorrelation."""
    reach = np.cumsum(weights)
    return np.searchsorted(reach, (np.arange(size) + 1 - rng.random()) / size * reach[-1])


class _Mover:
    """Metropolis-Hastings moves. Each half of the particles takes its proposals from the other:
    a fresh draw from a mixture fitted to it, or a step along the difference of two of its own."""

    def __init__(self, wraps: np.ndarray, rng: np.random.Generator, solves: int) -> None:
        self._wraps, self._rng, self.solves = wraps, rng, solves
        self._scale, self._fresh_share, self.failed = 1.0, 0.7, 0.0

    def move(self, particles: Judged, temperature: float) -> Asking[None]:
        """In place."""
        position, rng, size = particles.position, self._rng, len(particles.prior)
        centre = circular_mean(position) if self._wraps.any() else position[0]
        position[:] = unwrapped(position, centre, self._wraps)
        halves = slice(size // 2), slice(size // 2, size)
        is_last, memory, failed = temperature == 1, _Memory(particles), []
        enough = (_LAST_RECALL if is_last else _RECALL) + 1 / math.sqrt(size)
        for move in range(_MOST_LAST_MOVES if is_last else _MOST_MOVES):
            if move % _MOVES_A_FIT == 0:
                others = [position[half].copy() for half in reversed(halves)]
                mixtures = [
                    Mixture.of(x, rng)
                    if is_last
                    else Mixture.leaning(x, particles.likelihood[half], rng)
                    for x, half in zip(others, reversed(halves), strict=True)
                ]
            is_fresh = rng.random(size) < self._fresh_share
            trial, odds = position.copy(), np.zeros(size)
            for half, other, mixture in zip(halves, others, mixtures, strict=True):
                here, fresh = trial[half], is_fresh[half]
                drawn = mixture.draw(int(fresh.sum()), rng)
                odds[half][fresh] = mixture.log_density(here[fresh]) - mixture.log_density(drawn)
                here[fresh] = drawn
                here[~fresh] += differences(other, int((~fresh).sum()), self._scale, rng)
            trial[is_past_the_cut(trial, centre, self._wraps)] = np.nan

            there = yield trial
            odds += there.prior - particles.prior
            odds += temperature * (there.likelihood - particles.likelihood)
            accepted = odds > -rng.exponential(size=size)
            for old, new in zip(particles, there, strict=True):
                old[accepted] = new[accepted]
            self._adapt(accepted[is_fresh].mean(), accepted[~is_fresh].mean())
            self.solves += int(np.isfinite(there.prior).sum())
            failed.append(there.failed.mean())
            if memory.recall(particles) < enough:
                break
        self.failed = float(np.mean(failed))

    def _adapt(self, fresh: float, stepped: float) -> None:
        """Given the share of each kind of move that was accepted."""
        self._scale = float(
            np.clip(self._scale * math.exp(2 * (stepped - _GOOD_ACCEPTANCE)), 1e-4, 2)
        )
        # A fresh draw forgets all at once, and is worth many steps.
        self._fresh_share = float(np.clip(4 * fresh, 0.3, 0.85))


class _Memory:
    """How much the particles recall of where they were: the largest correlation between then and
    now, in the rank of any coordinate or of the likelihood, or in being among the most likely."""

    def __init__(self, particles: Judged) -> None:
        ordered = np.sort([*particles.position.T, particles.likelihood], axis=1)
        self._edges = ordered[:, np.arange(1, _RANKS) * ordered.shape[1] // _RANKS]
        self._then = self._features(particles)

    def recall(self, particles: Judged) -> float:
        return float((self._then * self._features(particles)).mean(1).max())

    def _features(self, particles: Judged) -> np.ndarray:
        ranks = list(
            map(np.searchsorted, self._edges, [*particles.position.T, particles.likelihood])
        )
        features = np.array([*ranks, ranks[-1] == _RANKS - 1], float)
        features -= features.mean(1, keepdims=True)
        spread = features.std(1, keepdims=True)
        return features / np.where(spread > 0, spread, 1)
