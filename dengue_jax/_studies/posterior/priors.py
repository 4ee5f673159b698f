"""Priors from SciPy's distributions, each mapped onto the whole line, where the sampler works."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special, stats

from ..._errors import InputError, warn

_NOTICEABLE = 0.01  # of a prior, cut off by the bounds of its parameter
_NOTHING_LEFT = 1e-9
_WHOLE_PERIOD = 1e-2  # relative; so that 360 and 366 days are a year too
_FARTHEST = 700.0  # on a log scale, within the range of float64


class Distribution(Protocol):
    """A frozen continuous distribution of `scipy.stats`, of the old kind or the new."""

    def logpdf(self, x: np.ndarray) -> np.ndarray: ...
    def cdf(self, x: np.ndarray) -> np.ndarray: ...
    def support(self) -> tuple[float, float]: ...


@dataclass(frozen=True)
class Prior:
    """Cut to lie from `low` to `high`. One that `wraps` is on a circle, counted in turns."""

    distribution: Distribution
    quantile_fn: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float
    below: float  # the share of the distribution that is under `low`
    mass: float
    wraps: bool

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.clip(self.quantile_fn(self.below + self.mass * share), self.low, self.high)

    def position(self, value: np.ndarray) -> np.ndarray:
        if self.wraps:
            return (value - self.low) / (self.high - self.low)
        if math.isinf(self.low) and math.isinf(self.high):
            return value
        above = 0 if math.isinf(self.low) else np.log(value - self.low)
        under = 0 if math.isinf(self.high) else np.log(self.high - value)
        return np.clip(above - under, -_FARTHEST, _FARTHEST)

    def value(self, position: np.ndarray) -> np.ndarray:
        span = self.high - self.low
        if math.isfinite(span):
            share = position % 1 if self.wraps else special.expit(position)
            return np.minimum(self.low + span * share, self.high)
        if math.isfinite(self.low):
            return self.low + np.exp(position)
        return self.high - np.exp(-position) if math.isfinite(self.high) else position

    def log_density(self, position: np.ndarray) -> np.ndarray:
        """Of the position, up to a constant."""
        density = self.distribution.logpdf(self.value(position))
        if math.isfinite(self.low) and not self.wraps:
            density = density + (special.log_expit(position) if self.high < math.inf else position)
        if math.isfinite(self.high) and not self.wraps:
            density = density + (
                special.log_expit(-position) if self.low > -math.inf else -position
            )
        return np.where(np.isfinite(density), density, -np.inf)


def prior_of(
    name: str, given: object, bounds: tuple[float, float], period: float | None = None
) -> Prior:
    """`period` is that after which the parameter repeats, if it is a phase."""
    distribution, quantile_fn = _checked(name, given)
    low, high = map(float, np.clip(distribution.support(), *bounds))
    below, upto = map(float, distribution.cdf(np.array([low, high])))
    if (mass := upto - below) < 1 - _NOTICEABLE:
        problem = (
            f"{1 - mass:.0%} of the prior of {name} lies outside its bounds, {bounds[0]:g} to "
            f"{bounds[1]:g}"
        )
        is_uniform = getattr(getattr(given, "dist", None), "name", "") == "uniform"
        hint = " SciPy's uniform(a, b) runs from a to a + b." * is_uniform
        if mass < _NOTHING_LEFT:
            raise InputError(f"{problem}. Give it a prior within them.{hint}")
        warn(f"{problem}, and is cut off.{hint}")
    turns = (period, 2 * math.pi) if period else ()
    wraps = any(math.isclose(high - low, x, rel_tol=_WHOLE_PERIOD) for x in turns)
    return Prior(distribution, quantile_fn, low, high, below, mass, wraps)


def _checked(name: str, given: object) -> tuple[Distribution, Callable[[np.ndarray], np.ndarray]]:
    quantile_fn = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    is_frozen = not isinstance(given, type | stats.rv_continuous) or isinstance(
        given, stats.rv_histogram
    )
    if not (
        quantile_fn and is_frozen and all(hasattr(given, x) for x in ("logpdf", "cdf", "support"))
    ):
        raise InputError(
            f"The prior of {name} must be a continuous distribution of scipy.stats with its "
            f"numbers given, such as scipy.stats.uniform(low, high - low), but is {given!r:.60}. "
            "To hold a value fixed, give it in params=."
        )
    distribution: Distribution = given  # type: ignore[assignment]
    with np.errstate(all="ignore"):
        middle = np.asarray(quantile_fn(0.5))
        if middle.shape or not np.isfinite(middle) or np.isposinf(distribution.logpdf(middle)):
            raise InputError(
                f"The prior of {name} must be one proper, continuous distribution, but has the "
                f"median {middle!s:.60}. Check its numbers; a scale must be above zero."
            )
    return distribution, quantile_fn
