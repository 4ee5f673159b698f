"""The quasi-Poisson likelihood of counts, and the intervals that follow from it.

The variance is the mean times a dispersion, which does not move the estimates. A negative binomial
whose variance grows as the square of the mean would trade the peak for the quiet months.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_LEAST_EXPECTED = 1e-30  # keeps the deviance finite where the model has no cases at all
_LEAST_VARIANCE = 0.1  # or one stray case in a quiet period would set the dispersion
_FLAT = 1e-9  # a singular value this far below the largest is rounding
_UPPER = 0.975
_CLOSE = 1e-5  # a relative residual below which the deviance is lost in cancellation
_TINY = 1e-100  # in place of a divisor of zero
_EXTRA_VARIANCE = 1e-9, 1e3  # the range searched, as a multiple of the squared mean


def residuals(observed: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Signed roots of the Poisson deviance, and their derivatives by `expected`."""
    expected = expected + _LEAST_EXPECTED
    excess = expected - observed
    half = excess + special.xlogy(observed, observed / expected)
    close = np.abs(excess) < _CLOSE * expected
    root = np.where(close, excess / np.sqrt(expected), np.sign(excess) * np.sqrt(2 * np.abs(half)))
    slope = np.where(close, 1 / np.sqrt(expected), excess / expected / np.where(close, 1, root))
    return root, slope


def pearson_residuals(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (observed - expected) / np.sqrt(np.maximum(expected, _LEAST_VARIANCE))


class Uncertainty(NamedTuple):
    spare: np.ndarray  # (series,): the degrees of freedom left
    margin: np.ndarray  # (series, unknown): half of the 95% interval
    band: np.ndarray  # (series, report): the same for the log of what is expected


def uncertainty(
    observed: np.ndarray, expected: np.ndarray, slopes: np.ndarray, used: np.ndarray
) -> Uncertainty:
    """Wald intervals with Student's t, never narrower than those of Poisson counts.

    The variance may be a multiple of the mean or grow as its square, and an interval from the
    wrong one misses too often. A dozen counts seldom settle which, so the two variances of each
    estimate are averaged by how well they explain the residuals.
    """
    of_logs = (slopes / (expected + _LEAST_EXPECTED)[:, None]).transpose(0, 2, 1)
    expected = np.where(used, expected, 0)
    weighted = slopes * (used / np.sqrt(expected + _LEAST_EXPECTED))[:, None]
    axes, strength, basis = np.linalg.svd(weighted, full_matrices=False)
    floor = _FLAT * strength[:, :1] + _TINY
    flat = strength <= floor
    basis, axes = basis * ~flat[:, :, None], axes / np.maximum(strength, floor)[:, None]
    spare = used.sum(1) - (~flat).sum(1)
    pearson = pearson_residuals(np.where(used, observed, 0), expected)
    dispersion = (pearson**2).sum(1) / spare

    def refit(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of squares and restricted log-likelihood if the variance is `noise` x mean."""
        scaled = basis / noise[:, None]
        information = scaled @ basis.transpose(0, 2, 1) + flat[:, None] * np.eye(flat.shape[1])
        score = scaled @ pearson[:, :, None]
        squares = (pearson**2 / noise).sum(1) - (score * np.linalg.solve(information, score)).sum(
            (1, 2)
        )
        volume = np.log(noise).sum(1, where=used) + np.linalg.slogdet(information)[1]
        return squares, -(squares + volume) / 2

    # Williams's method: the a in variance = mean + a mean^2 that leaves squares of the right size.
    low, high = (np.full((len(used), 1), end) for end in _EXTRA_VARIANCE)
    for _ in range(20):
        middle = np.sqrt(low * high)
        too_small = (refit(1 + middle * expected)[0] > spare)[:, None]
        low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
    linear = np.broadcast_to(np.maximum(dispersion, 1)[:, None], expected.shape)
    weight = special.expit(refit(1 + low * expected)[1] - refit(linear)[1])[:, None]

    unknowns = axes.shape[1]
    axes = np.concatenate([axes, of_logs @ axes], axis=1)
    poisson = (axes**2).sum(2)
    filling = (basis * expected[:, None]) @ basis.transpose(0, 2, 1)
    sandwich = poisson + low * np.abs((axes @ filling * axes).sum(2))
    scaled = dispersion[:, None] * poisson
    variance = np.where(dispersion[:, None] > 1, (1 - weight) * scaled + weight * sandwich, scaled)
    margin = np.maximum(
        special.ndtri(_UPPER) * np.sqrt(poisson),
        special.stdtrit(spare, _UPPER)[:, None] * np.sqrt(variance),
    )
    return Uncertainty(spare, margin[:, :unknowns], margin[:, unknowns:])
