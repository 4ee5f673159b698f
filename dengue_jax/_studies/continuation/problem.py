"""The equations that a branch satisfies, for equilibria and for periodic orbits alike.

The unknowns `u` are the state at each of some nodes, then the parameter. An equilibrium has one
node. An orbit has `SEGMENTS` in each period, and the solution from each must arrive at the next.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..._analysis.spectra import NOTHING
from ..._analysis.structure import restricted
from ..._backends.crew import Usage
from ..._model.equations import Equations
from ..._point.running import run_points
from ..._solve.methods import Method
from ..._status import EXPLANATIONS, Status
from ..._types import Tree
from . import kernels

SEGMENTS = 16  # growth over a whole year can exceed what float64 resolves
_SIGNED_FLOOR = 1e-3  # of its typical size: the least against which a signed state is measured
_LAST_RESORT = 1e-30  # the weight of an empty compartment as the one to solve a total for
_NUDGE = 1e-3  # of the range: the size of the direction along the parameter


def one_signed(x: np.ndarray) -> np.ndarray:
    """For each compartment, whether it stays on one side of zero at every node."""
    return np.all(x > 0, axis=0) | np.all(x < 0, axis=0)


class Failure(Exception):
    """No solution was found. The message says why."""


class Linear(NamedTuple):
    residual: np.ndarray
    matrix: np.ndarray  # its derivatives with respect to `u`
    blocks: np.ndarray  # at each node, the Jacobian of the field or of the segment
    absent: np.ndarray  # the compartments that are zero, and that nothing present can fill


@dataclass(frozen=True, eq=False)
class Problem:
    equations: Equations
    name: str
    fixed: Mapping[str, float]
    ends: tuple[float, float]
    usage: Usage
    max_step: float
    forced: bool = False

    @property
    def width(self) -> float:
        return abs(self.ends[1] - self.ends[0])

    @cached_property
    def names(self) -> list[str]:
        return [name for name, i in self.equations.index.items() if i in self.equations.dynamic]

    @cached_property
    def infected(self) -> np.ndarray:
        return np.isin(self.equations.dynamic, self.equations.infected)

    @cached_property
    def positive(self) -> np.ndarray:
        return self.infected | (self.equations.edges is not None)

    @cached_property
    def laws(self) -> np.ndarray:
        laws = restricted(self.equations.laws, self.equations.dynamic)
        return np.reshape(laws, (-1, len(self.names)))

    @cached_property
    def typical(self) -> np.ndarray:
        """A size for each compartment, for use where it is zero."""
        sizes = np.abs(self.initial(self.ends[0]))
        known = sizes > 0
        return np.where(known, sizes, sizes[known].min() if known.any() else 1.0)

    @cached_property
    def floor(self) -> np.ndarray:
        """A signed state passes through zero, where it cannot be measured against itself."""
        return np.where(self.positive, 0, _SIGNED_FLOOR * self.typical)

    def scales(self, u: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """For each unknown, the size against which it is accurate. It dips with a trough."""
        x = self.nodes(u)
        shape = np.where(one_signed(x), np.abs(x) / self.amplitudes(u), 1)
        return np.append(shape * self.sizes(u, floor), self.width)

    def sizes(self, u: np.ndarray, floor: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self.amplitudes(u), floor)
        return np.where(sizes > 0, sizes, self.typical)

    def nodes(self, u: np.ndarray) -> np.ndarray:
        return u[:-1].reshape(-1, len(self.names))

    def amplitudes(self, u: np.ndarray) -> np.ndarray:
        return np.abs(self.nodes(u)).max(axis=0)

    def periods(self, u: np.ndarray) -> int:
        return len(self.nodes(u)) // SEGMENTS

    def spans(self, count: int) -> np.ndarray:
        """The first and last day of `count` segments in a row."""
        first = np.arange(count)[:, None] % SEGMENTS
        return (first + np.arange(2)) * ((self.equations.period or 0.0) / SEGMENTS)

    def run(
        self,
        kind: type[kernels.Kernel],
        x: np.ndarray,
        value: ArrayLike,
        direction: ArrayLike = 0.0,
        span: ArrayLike = 0.0,
    ) -> tuple[Tree, np.ndarray]:
        """A kernel's values and status for each row of states `x`."""
        at = np.column_stack([x, np.broadcast_to(value, len(x))])
        columns: list[Tree] = [
            np.array([list(self.fixed.values())], float),
            at,
            np.broadcast_to(direction, at.shape),
            np.broadcast_to(span, (len(x), 2)),
        ]
        method = Method(reports_stiffness=True)
        kernel = kind(self.equations, self.name, tuple(self.fixed), method, self.max_step)
        return run_points(kernel, kernels.Row(*columns), len(x), self.usage, 1)[:2]

    def initial(self, value: float) -> np.ndarray:
        zeros = np.zeros((1, len(self.names)))
        return self.run(kernels.Snapshot, zeros, value)[0][1][0]

    def pivots(self, u: np.ndarray) -> np.ndarray:
        """For each conserved total, a large compartment that it can be solved for."""
        if not len(self.laws):
            return np.zeros(0, int)
        sizes = self.amplitudes(u)
        weighted = self.laws * (sizes + _LAST_RESORT * (sizes.max() or 1))
        weighted /= np.abs(weighted).max(axis=1, keepdims=True)
        return scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: len(self.laws)]

    def linearise(self, u: np.ndarray, logarithmic: bool = False) -> Linear:
        """With `logarithmic`, gaps in an orbit count as ratios, which suits a distant guess."""
        x = self.nodes(u)
        count, size = x.shape
        image, slopes, initial, initial_slope = self._images(u)
        empty = self.amplitudes(u) == 0
        deep = (x != 0) & (np.abs(x) < NOTHING**0.5)  # where minute values are real
        slopes[~deep[..., None] & (np.abs(slopes) < NOTHING)] = 0
        image[~deep & (np.abs(image) < NOTHING)] = 0
        absent = empty & ~image.any(axis=0)
        feeds = np.abs(slopes).max(axis=0) > 0
        while (filled := absent & feeds[:, np.append(~absent, True)].any(axis=1)).any():
            absent &= ~filled

        residual, gain = image, np.ones_like(x)
        links, here = np.zeros((count, size, count, size)), np.arange(count)
        if self.forced:
            target = np.roll(x, -1, axis=0)
            ratio = (image > 0) & (target > 0) & logarithmic
            gain = np.where(ratio, target / image, 1)
            residual = np.where(ratio, -target * np.log(gain), image - target)
            links[here, :, np.roll(here, -1)] = -np.eye(size)
        links[here, :, here] = gain[..., None] * slopes[..., :-1]
        matrix = np.column_stack([links.reshape(x.size, -1), (gain * slopes[..., -1]).ravel()])
        residual = residual.flatten()
        # A conserved total makes one equation redundant. In its place, the total is fixed.
        rows = x.size - size + self.pivots(u)
        residual[rows], matrix[rows] = self.laws @ (x[0] - initial), 0
        matrix[rows, :size], matrix[rows, -1] = self.laws, -self.laws @ initial_slope
        return Linear(residual, matrix, slopes[..., :-1], absent)

    def _images(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        x = self.nodes(u)
        count, size = x.shape
        # The solver judges a derivative against its state, so each direction has a natural size.
        # Where a state is zero, it allows an error in proportion to the other states.
        lengths = self.nodes(self.scales(u, self.floor))
        lengths = np.where(self.amplitudes(u) > 0, lengths, lengths.max())
        # A kink in the equations is a jump in this derivative, too sharp for full accuracy.
        nudge = _NUDGE * self.width
        lengths = np.column_stack([lengths, np.full(count, nudge)])
        (values, slopes), status = self.run(
            kernels.Segment if self.forced else kernels.Field,
            np.repeat(x, size + 1, axis=0),
            u[-1],
            (lengths[..., None] * np.eye(size + 1)).reshape(-1, size + 1),
            np.repeat(self.spans(count), size + 1, axis=0),
        )
        if status.any():
            raise Failure(f"the solver {EXPLANATIONS[Status(status.max())][0]}")
        if not (np.isfinite(values).all() and np.isfinite(slopes[:, 0]).all()):
            raise Failure("the equations or their derivatives gave NaN or infinity")
        columns = slopes[:, 0].reshape(count, size + 1, size) / lengths[..., None]
        return (
            values[size :: size + 1, 0],
            columns.transpose(0, 2, 1),
            values[0, 1],
            np.nan_to_num(slopes[size, 1]) / nudge,
        )
