"""Rank-normalised split R-hat and bulk effective size (Vehtari and others 2021).

Each takes draws (chain, draw).
"""

import numpy as np
from scipy import fft, special, stats

# The thresholds that those authors advise.
LARGEST_R_HAT, LEAST_EFFECTIVE = 1.01, 400


def _scores(draws: np.ndarray) -> np.ndarray:
    """Normal scores of the ranks, with each chain cut in two."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))


def _variances(scores: np.ndarray) -> tuple[float, float]:
    """Within the chains, and over all of them."""
    within = scores.var(1, ddof=1).mean()
    return within, within * (1 - 1 / scores.shape[1]) + scores.mean(1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """The larger of that for location and that for spread."""
    pairs = (_variances(_scores(x)) for x in (draws, np.abs(draws - np.median(draws))))
    return max(float(np.sqrt(whole / within)) if within > 0 else np.inf for within, whole in pairs)


def effective_size(draws: np.ndarray) -> float:
    scores = _scores(draws)
    (within, whole), length = _variances(scores), scores.shape[1]
    if within == 0:
        return 1.0
    power = np.abs(fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)) ** 2
    covariance = fft.irfft(power)[:, : length - length % 2].mean(0) / length
    correlation = 1 - (within - covariance) / whole
    correlation[0] = 1
    # Geyer's rule: sums of pairs, for as long as they stay positive, and never rising.
    pairs = np.maximum(np.minimum.accumulate(correlation.reshape(-1, 2).sum(1)), 0)
    return float(scores.size / max(2 * pairs.sum() - 1, 1 / np.log10(scores.size)))
