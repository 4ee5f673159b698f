"""Adaptive importance sampling, for a density that filters give only with noise.

Each stage draws from a mixture, and fits the next to those draws. Their weights are first raised to
the power that leaves enough of them (Korba and Portier 2022). No draw depends on another of its
stage, so a stage is one batch of filters.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ..phases import circular_mean, is_past_the_cut, unwrapped
from ..posterior.sampler import Asking, Judged, Mixture, largest_power, resampled

_POINTS_A_DIMENSION, _FEWEST_POINTS = 50, 200
_KEPT = 0.25  # the effective share of a stage's points that its weights leave
_MOST_STAGES = 60
# A share of the draws is spread more widely, or a long tail would never be found (Hesterberg 1995).
_WIDE, _WIDER = 0.2, 5
_LEAST_RISE = 0.5  # of the log density in two stages, below which noise is all that is left


class Weighed(NamedTuple):
    points: Judged
    logs: np.ndarray  # of the posterior's density over the proposal's


@dataclass
class Proposal:
    wraps: np.ndarray
    rng: np.random.Generator
    solves: int = 0
    mixture: Mixture = field(init=False)
    centre: np.ndarray = field(init=False)

    @property
    def count(self) -> int:
        """The points of a stage."""
        return max(_POINTS_A_DIMENSION * len(self.wraps), _FEWEST_POINTS)

    def led_on(self, last: Weighed) -> Asking[bool | None]:
        """To the target, from points of any weights. It tells whether it arrived, or gives None if
        next to no point is possible."""
        heights: list[float] = []
        for _ in range(_MOST_STAGES):
            if np.isfinite(last.logs).sum() <= 2 * len(self.wraps):
                return None
            if self.fit(last) or (len(heights) > 3 and heights[-1] < heights[-3] + _LEAST_RISE):
                return True
            last = yield from self.tried(self.count)
            logs = last.points.prior + last.points.likelihood
            heights.append(
                np.quantile(logs[np.isfinite(logs)], 0.75) if np.isfinite(logs).any() else -np.inf
            )
        return False

    def fit(self, last: Weighed) -> bool:
        """It tells whether the weights needed no flattening."""
        if np.isfinite(last.logs).sum() <= 2 * len(self.wraps):
            return False
        is_possible = np.isfinite(last.logs)
        power = largest_power(last.logs, min(_KEPT * self.count, is_possible.sum() / 2))
        weights = special.softmax(np.where(is_possible, power * last.logs, -np.inf))
        count = max(round(1 / (weights**2).sum()), 4 * len(self.wraps))
        points = last.points.position[resampled(weights, count, self.rng)]
        self.centre = circular_mean(points)
        found = Mixture.of(unwrapped(points, self.centre, self.wraps), self.rng)
        self.mixture = Mixture(
            np.concatenate([found.weights * (1 - _WIDE), found.weights * _WIDE]),
            np.concatenate([found.means] * 2),
            np.concatenate([found.roots, found.roots * (1 + _WIDER / len(self.wraps))]),
        )
        return power == 1

    def tried(self, count: int) -> Asking[Weighed]:
        position = self.mixture.draw(count, self.rng)
        density = self.mixture.log_density(position) + self.mixture.log_constant
        position[is_past_the_cut(position, self.centre, self.wraps)] = np.nan
        points = yield position
        self.solves += int(np.isfinite(points.prior).sum())
        return Weighed(points, points.prior + points.likelihood - density)


def joined(first: Weighed, second: Weighed) -> Weighed:
    points = Judged(*map(np.concatenate, zip(first.points, second.points, strict=True)))
    return Weighed(points, np.append(first.logs, second.logs))
