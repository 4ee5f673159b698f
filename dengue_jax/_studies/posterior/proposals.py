"""Proposals for some particles, made from where the others are."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

_MOST_PARTS, _POINTS_A_PART = 5, 20  # the second for each dimension
_HIGHEST = {1.0: 0.55, 0.25: 0.25, 0.06: 0.2}  # a share of the points, and its weight
_FEWEST_A_DIMENSION = 4
_ROUNDS = 6  # of expectation and maximisation; a proposal need not be the best mixture
_DEGREES = 7  # of Student's t: a particle in a tail that the proposal lacks would stick there
_RIDGE = 1e-9  # of the whole variance, which keeps a flat cloud's covariance invertible
_LEAST_SPREAD = 1e-12  # for a cloud that has collapsed onto one point
_LEAPS = 0.05  # the share of steps that go a whole difference, and so from one mode to another
_JITTER = 1e-3  # of a step; or a few distinct particles could only ever move on their own lattice


@dataclass(frozen=True)
class Mixture:
    """Of multivariate Student's t distributions."""

    weights: np.ndarray  # (part)
    means: np.ndarray  # (part, dimension)
    roots: np.ndarray  # (part, dimension, dimension), lower triangular

    @classmethod
    def leaning(cls, points: np.ndarray, heights: np.ndarray, rng: Generator) -> "Mixture":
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
    def of(cls, points: np.ndarray, rng: Generator) -> "Mixture":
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

    def _standardised(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.roots) @ (points.T - self.means[:, :, None])

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        squares = (self._standardised(points) ** 2).sum(1)
        heights = np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(1)
        return heights[:, None] - (_DEGREES + points.shape[1]) / 2 * np.log1p(squares / _DEGREES)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        parts = self._log_parts(points)
        highest = parts.max(0)
        return highest + np.log(np.exp(parts - highest).sum(0))

    def draw(self, count: int, rng: Generator) -> np.ndarray:
        part = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1]))
        noise *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.means[part] + np.einsum("nij,nj->ni", self.roots[part], noise)


def _clusters(points: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """The nearest of `count` centres, each drawn far from those before (k-means++)."""
    distances = [np.ones(len(points))]
    for i in range(count):
        chance = np.min(distances[min(i, 1) :], axis=0) + _LEAST_SPREAD
        centre = points[rng.choice(len(points), p=chance / chance.sum())]
        distances.append(((points - centre) ** 2).sum(1))
    return np.argmin(distances[1:], axis=0)


def differences(others: np.ndarray, count: int, scale: float, rng: Generator) -> np.ndarray:
    """Steps of differential evolution (ter Braak 2006), as likely either way."""
    size = others.shape[1]
    a, b = rng.integers(len(others), size=(2, count))
    lengths = scale * 2.38 / math.sqrt(2 * size) * np.exp(rng.uniform(-1, 0.5, count))
    lengths = np.where(rng.random(count) < _LEAPS, 1, lengths)[:, None]
    jitter = _JITTER * scale * (others.std(0) + _JITTER) * rng.standard_normal((count, size))
    return lengths * (others[a] - others[b]) + jitter
