"""Arithmetic on values of which some are phases. Those `wrap`, and are counted in whole turns."""

import numpy as np
from scipy import stats


def offsets(values: np.ndarray, centre: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """From `centre`, the short way round."""
    return np.where(wraps, (values - centre + 0.5) % 1 - 0.5, values - centre)


def unwrapped(values: np.ndarray, centre: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """With each circle cut open opposite to `centre`."""
    return np.where(wraps, centre + offsets(values, centre, wraps), values)


def is_past_the_cut(values: np.ndarray, centre: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """For each row."""
    return (np.abs(values - centre)[:, wraps] > 0.5).any(1)


def circular_mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return stats.circmean(values, 1, axis=axis)


def within_range(unit: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """From 0 to 1."""
    return np.where(wraps, unit % 1, np.clip(unit, 0, 1))
