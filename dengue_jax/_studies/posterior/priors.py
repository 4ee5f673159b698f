"""Priors from SciPy's distributions, each mapped onto the whole line, where the sampler works."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.scipy import special as jax_special
from scipy import special, stats

from ..._errors import InputError, warn
from ..._types import Shape

_NOTICEABLE = 0.01  # of a prior, cut off by the bounds of its parameter
_EXTREMES = np.array([1e-6, 1 - 1e-6])  # quantiles
_NOTHING_LEFT = 1e-9
_WHOLE_PERIOD = 1e-2  # relative; so that 360 and 366 days are a year too
_FARTHEST = 700.0  # on a log scale, within the range of float64
_RESOLVED, _SMALLEST = 1e-10, 1e-300  # the nearest to a bound, and to 0, that a value is told apart
_NARROW = (
    1e-4  # of a prior's range or mass; a spike is in less of the one and has more of the other
)
_TIGHTER = 0.9  # of their spread; draws that go all round the circle are left as they are


class Distribution(Protocol):
    """A frozen continuous distribution of `scipy.stats`, of the old kind or the new."""

    def logpdf(self, x: np.ndarray) -> np.ndarray: ...
    def cdf(self, x: np.ndarray) -> np.ndarray: ...
    def support(self) -> tuple[float, float]: ...


class _Spike(NamedTuple):
    """A prior's mass so near a bound that float64 cannot tell its values apart, as a third of
    Beta(0.01, 0.01) is near 1. Its positions fall off exponentially, as under a power law."""

    side: int  # -1 at the low bound, and 1 at the high one
    edge: float  # the position at which it begins
    share: float  # of the prior
    height: float  # the log density at the edge
    rate: float


@dataclass(frozen=True)
class Prior:
    """Cut to lie from `low` to `high`. One that `wraps` is on a circle, counted in turns."""

    distribution: Distribution
    quantile_fn: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float
    below: float  # the share of the distribution that is under `low`
    mass: float
    period: float | None  # if it is a phase, and spans no more than that
    wraps: bool

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.clip(self.quantile_fn(self.below + self.mass * share), self.low, self.high)

    def extremes(self, shape: Shape) -> np.ndarray:
        """The lowest and highest arrays of that shape at which the model is checked."""
        return np.multiply.outer(self.quantile(_EXTREMES), np.ones(shape))

    def position_at(self, share: np.ndarray) -> np.ndarray:
        """That of a quantile."""
        position = self._position(self.quantile(share))
        for x in self._spikes:
            beyond = (share if x.side < 0 else 1 - share) / x.share
            position = np.where(beyond < 1, x.edge - x.side * np.log(beyond) / x.rate, position)
        return position

    def _position(self, value: np.ndarray) -> np.ndarray:
        if self.wraps:
            return (value - self.low) / (self.high - self.low)
        if math.isinf(self.low) and math.isinf(self.high):
            return value
        above = 0 if math.isinf(self.low) else np.log(value - self.low)
        under = 0 if math.isinf(self.high) else np.log(self.high - value)
        return np.clip(above - under, -_FARTHEST, _FARTHEST)

    @cached_property
    def _spikes(self) -> list[_Spike]:
        spikes, span = [], self.high - self.low
        for side, bound in ((-1, self.low), (1, self.high)):
            gap = max(_RESOLVED * abs(bound), _SMALLEST)
            if self.wraps or math.isinf(bound) or gap > _NARROW * span:
                continue
            ends = np.array([bound, bound - side * gap])
            mass, edge = float(np.ptp(self.distribution.cdf(ends))), self._position(ends[1:])
            height = self._log_density(edge).item()
            if mass > _NARROW * self.mass and math.isfinite(height):
                rate = math.exp(height) * (span if math.isfinite(span) else 1) / mass
                spikes.append(_Spike(side, edge.item(), mass / self.mass, height, rate))
        return spikes

    def in_one_piece(self, draws: np.ndarray) -> np.ndarray:
        """Draws (chain, draw, ...) of a phase at both ends of its period, the fewer moved round."""
        if self.period is None:
            return draws
        centre = stats.circmean(draws, self.low + self.period, self.low, axis=(0, 1))
        moved = draws - self.period * np.round((draws - centre) / self.period)
        return np.where(moved.std((0, 1)) < _TIGHTER * draws.std((0, 1)), moved, draws)

    def value(self, position: Any, xp: Any = np) -> Any:
        """`xp` is NumPy, or JAX's."""
        span = self.high - self.low
        if math.isfinite(span):
            share = (
                position % 1
                if self.wraps
                else (special if xp is np else jax_special).expit(position)
            )
            return xp.minimum(self.low + span * share, self.high)
        if math.isfinite(self.low):
            return self.low + xp.exp(position)
        return self.high - xp.exp(-position) if math.isfinite(self.high) else position

    def log_density(self, position: np.ndarray) -> np.ndarray:
        """Of the position, up to a constant."""
        density = self._log_density(position)
        for x in self._spikes:
            beyond = x.side * (position - x.edge)
            density = np.where(beyond > 0, x.height - x.rate * beyond, density)
        return density

    def _log_density(self, position: np.ndarray) -> np.ndarray:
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
    whole = next((x for x in turns if math.isclose(high - low, x, rel_tol=_WHOLE_PERIOD)), None)
    turn = whole or (period if period and high - low < period else None)
    return Prior(distribution, quantile_fn, low, high, below, mass, turn, whole is not None)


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
