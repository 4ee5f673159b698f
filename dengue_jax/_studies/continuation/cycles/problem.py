"""The equations of a cycle. Its period is an unknown, just before the parameter."""

from collections.abc import Sequence

import numpy as np

from .. import kernels
from ..problem import SEGMENTS, STATE_WEIGHT, Failure, Images, Linear, Problem

_SHIFTS = 16  # tried in each segment, before Newton's method aligns two cycles
_DIVISIONS = 4  # of a segment that is too long to show its multipliers
_ALIKE = 0.05  # in arclength; cycles whose period or parameter differ more are not compared
_COMPARED = 3  # points of a branch, since a symmetric one passes the same period twice


class Cycles(Problem):
    @property
    def shoots(self) -> bool:
        return True

    @property
    def tail_size(self) -> int:
        return 2

    def tail_scales(self, u: np.ndarray) -> np.ndarray:
        return np.array([u[-2], self.width])

    def tail_weights(self, u: np.ndarray) -> np.ndarray:
        return np.array([STATE_WEIGHT, 1]) / self.tail_scales(u)

    def spans_of(self, u: np.ndarray) -> np.ndarray:
        if not u[-2] > 0:
            raise Failure("the period is not positive")
        count = len(self.nodes(u))
        return np.tile([0, u[-2] / count], (count, 1))

    def flow(self, x: np.ndarray, value: float) -> np.ndarray:
        return self.run(kernels.Snapshot, x, value)[0][0]

    def images(self, u: np.ndarray) -> Images:
        images = super().images(u)
        by_period = self.flow(images.values, u[-1]) / len(images.values)
        return images._replace(
            slopes=np.insert(images.slopes, -1, by_period, axis=-1),
            initial_slopes=np.insert(images.initial_slopes, 0, 0, axis=-1),
        )

    def linearise(self, u: np.ndarray, logarithmic: bool = False) -> Linear:
        """A cycle may start at any time. The added equation forbids a step to shift it."""
        linear, flow = super().linearise(u, logarithmic), self.flow(self.nodes(u), u[-1])
        phase = np.append(flow / self.sizes(u, self.floor) ** 2, [0, 0])
        return linear._replace(
            residual=np.append(linear.residual, 0),
            matrix=np.vstack([linear.matrix, phase]),
            flow=flow,
        )

    def later(self, x: np.ndarray, value: float, days: np.ndarray) -> np.ndarray:
        """Each row of states `x`, its own number of days later."""
        (end, _), status = self.run(kernels.Passage, x, value, span=np.outer(days, [0, 1]))
        return np.where(status[:, None] == 0, end, np.nan)

    def sampled(self, u: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The state at each of some shares of the period."""
        x = self.nodes(u)
        nodes, rest = np.divmod(phases * len(x), 1)
        return self.later(x[nodes.astype(int) % len(x)], u[-1], rest * u[-2] / len(x))

    def aligned(self, u: np.ndarray, like: np.ndarray) -> np.ndarray:
        target, sizes = self.nodes(like), self.sizes(like, self.floor)
        count, fine = len(target), len(target) * _SHIFTS
        path = self.sampled(u, np.arange(fine) / fine)
        shifted = path[(np.arange(fine)[:, None] + _SHIFTS * np.arange(count)) % fine]
        # A node on a spike misleads until the rest are in step, so at first the fast count little.
        pace = ((self.flow(target, like[-1]) / sizes) ** 2).sum(axis=1, keepdims=True)
        calm = 1 / (1 + pace / (np.median(pace) or 1)) ** 2
        shift = np.argmin((calm * ((shifted - target) / sizes) ** 2).sum(axis=(1, 2))) / fine
        for weights in (calm,) * 3 + (np.ones(1),) * 5:
            x = self.sampled(u, np.arange(count) / count + shift)
            speed = self.flow(x, u[-1]) * u[-2] / sizes
            ahead = np.sum(weights * speed * (target - x) / sizes) / np.sum(weights * speed**2)
            shift += np.clip(np.nan_to_num(ahead), -1 / fine, 1 / fine)
        return self.with_nodes(u, x)

    def copies(self, u: np.ndarray, others: Sequence[np.ndarray]) -> list[np.ndarray]:
        gaps = np.linalg.norm([(x[-2:] - u[-2:]) * self.tail_weights(u) for x in others], axis=1)
        return [self.aligned(u, others[i]) for i in gaps.argsort()[:_COMPARED] if gaps[i] < _ALIKE]

    def refined(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = _DIVISIONS * len(self.nodes(u))
        x = self.sampled(u, np.arange(count) / count)
        u = self.with_nodes(u, x)
        return u, self.images(u).slopes[..., : len(self.names)], self.flow(x, u[-1])

    def doubled(self, u: np.ndarray) -> np.ndarray:
        return np.append(np.tile(u[:-2], 2), [2 * u[-2], u[-1]])

    def halved(self, u: np.ndarray) -> np.ndarray:
        count = SEGMENTS * max(self.periods(u) // 2, 1)
        return np.append(self.sampled(u, np.arange(count) / (2 * count)), [u[-2] / 2, u[-1]])
