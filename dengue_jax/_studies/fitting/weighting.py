"""Weigh columns against each other, each by its own dispersion."""

from dataclasses import replace

import numpy as np

from .columns import CASES, are_whole
from .likelihood import residuals
from .observing import Observations
from .problem import Problem
from .search import Optimum, descend

# A measured column has no natural unit, so it is scaled to a mean, as if it were a count.
_FIRST_MEAN, _LARGEST_MEAN = 1e2, 1e8  # the largest stands for an error of 0.01%
_ROUNDS = 3


def _are_counts(data: Observations) -> np.ndarray:
    return np.array([k == CASES or are_whole(x.to_numpy()) for k, x in data.reports.values.items()])


def _means(data: Observations) -> np.ndarray:
    observed, used = map(data.seasons.by_column, (data.seasons.observed, data.seasons.used))
    means = observed.sum(2, where=used) / np.maximum(used.sum(2), 1)
    return np.where(means > 0, means, 1)


def first_weights(data: Observations) -> np.ndarray:
    return np.where(_are_counts(data), 1, _FIRST_MEAN / _means(data))


def reweighted(problem: Problem, series: np.ndarray, best: Optimum) -> tuple[Problem, Optimum]:
    """Estimate the dispersions and the unknowns in turn. One column of counts needs no weight."""
    are_counts, by_column = _are_counts(problem.data), problem.data.seasons.by_column
    if are_counts.tolist() == [True]:
        return problem, best
    # No count is taken to be less noisy than a Poisson one.
    most = np.where(are_counts, 1, _LARGEST_MEAN / _means(problem.data))[series]
    used = by_column(problem.used[series])
    spare = used.sum(2) * (1 - len(problem.unknowns) / used.sum((1, 2)))[:, None]
    for _ in range(_ROUNDS):
        root, _ = residuals(problem.observed[series], problem.expected(series, best.unit))
        deviance, weights = by_column(root**2).sum(2, where=used), problem.weights.copy()
        dispersion = np.divide(deviance, spare, out=np.ones_like(spare), where=deviance > 0)
        weights[series] = np.minimum(weights[series] / dispersion, most)
        problem = replace(problem, weights=weights)
        best = descend(problem, series, best.unit)
    return problem, best
