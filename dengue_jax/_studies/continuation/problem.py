"""The equations that a branch satisfies, for equilibria and for periodic orbits alike.

The unknowns `u` are the state at each of some nodes, then a tail that ends with the parameter. An
equilibrium has one node. An orbit has `SEGMENTS` in each period, and the solution from each must
arrive at the next, which is multiple shooting. `Cycles` and `DefiningSystem` add unknowns to the
tail, and an equation for each. With arrays, each element counts as a compartment of its own.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import diffrax
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from tqdm import tqdm

from ..._analysis.laws import moving_rows
from ..._analysis.spectra import NOTHING
from ..._backends.pool import Usage
from ..._backends.threads import brief
from ..._integrate.methods import Method
from ..._model.equations import Equations
from ..._problem.running import run_points
from ..._status import EXPLANATIONS, Status
from ..._types import Shape, Tree
from . import kernels

SEGMENTS = 16  # growth over a whole year can exceed what float64 resolves
_SIGNED_FLOOR = 1e-3  # of its typical size: the least against which a signed state is measured
_LAST_RESORT = 1e-30  # the weight of an empty compartment as the one to solve a total for
_NUDGE = 1e-3  # of the range: the size of the direction along the parameter
# In arclength, a state changing by its own size counts as a tenth of the parameter's range.
STATE_WEIGHT = 0.1
_BRIEF = 1e-2  # seconds; a call that took less is next made without starting a thread
_METHOD = Method(diffrax.Tsit5(), reports_stiffness=True)


def one_signed(x: np.ndarray) -> np.ndarray:
    """For each compartment, whether it stays on one side of zero at every node."""
    return (x.min(axis=0) > 0) | (x.max(axis=0) < 0)


@dataclass
class Progress:
    """The bar fills once for each branch or curve, with the share of the range that it covers."""

    bar: tqdm | None = None
    steps: int = 0

    def stage(self, text: str) -> None:
        if self.bar is not None:
            self.bar.n = 0
            self.bar.set_description_str(text)

    def step(self, covered: float) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.set_postfix_str(f"{self.steps:,} steps", refresh=False)
            self.bar.update(min(covered, 1) - self.bar.n)


class Failure(Exception):
    """No solution was found. The message says why."""


class Linearisation(NamedTuple):
    residual: np.ndarray
    matrix: np.ndarray  # its derivatives with respect to `u`
    blocks: np.ndarray  # at each node, the Jacobian of the field or of the segment
    absent: np.ndarray  # the compartments that are zero, and that nothing present can fill
    flow: np.ndarray | None = None  # on a cycle, the vector field at each node


class Images(NamedTuple):
    """Derivatives are by the state, then by each number in the tail that the equations read."""

    values: np.ndarray  # at each node, the field or the end of the segment
    slopes: np.ndarray
    initial: np.ndarray
    initial_slopes: np.ndarray  # by those numbers alone


class Limit(NamedTuple):
    """The range of one unknown. A branch ends where it reaches either side."""

    place: int
    low: float
    high: float
    reason: str = "the range ends"


class Range(NamedTuple):
    name: str
    ends: tuple[float, float]

    @property
    def width(self) -> float:
        return abs(self.ends[1] - self.ends[0])


@dataclass(frozen=True, eq=False)
class Problem:
    equations: Equations
    name: str
    fixed: Mapping[str, Any]  # numbers and arrays
    ends: tuple[float, float]
    usage: Usage
    max_step: float
    forced: bool = False
    # A parameter in `fixed` that the kernels can vary too, so that a whole plane shares them.
    second: Range | None = None
    progress: Progress = field(default_factory=Progress)
    seconds: dict[object, float] = field(default_factory=dict)  # of the last call of each kind

    @classmethod
    def like(cls, problem: "Problem", **own: Any) -> Self:
        return cls(**{x.name: getattr(problem, x.name) for x in fields(Problem)}, **own)

    @property
    def shoots(self) -> bool:
        """Whether its solutions are orbits, which carry the solver's error."""
        return self.forced

    @property
    def tail_size(self) -> int:
        return 1

    @property
    def limits(self) -> list[Limit]:
        return [Limit(-1, min(self.ends), max(self.ends))]

    @property
    def free(self) -> list[Range]:
        """The parameters with which `u` ends."""
        return [Range(self.name, self.ends)]

    @property
    def width(self) -> float:
        return abs(self.ends[1] - self.ends[0])

    @cached_property
    def compartments(self) -> list[str]:
        return [name for name, i in self.equations.index.items() if i in self.equations.dynamic]

    def elements(self, name: str) -> list[str]:
        dims, labels = self.equations.dims_of(name), self.equations.model.dims
        each = product(*(map(str, labels[dim]) for dim in dims))
        return [f"{name}[{', '.join(x)}]" for x in each] if dims else [name]

    @cached_property
    def names(self) -> list[str]:
        """One for each number in a state."""
        return [element for name in self.compartments for element in self.elements(name)]

    @cached_property
    def infected(self) -> np.ndarray:
        equations = self.equations
        return np.isin(
            equations.positions(equations.dynamic), equations.positions(equations.infected)
        )

    @cached_property
    def positive(self) -> np.ndarray:
        return self.infected | (self.equations.edges is not None)

    @cached_property
    def laws(self) -> np.ndarray:
        return moving_rows(self.equations)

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
        x, sizes = self.nodes(u), self.sizes(u, floor)
        if len(x) == 1:
            return np.concatenate([sizes, self.tail_scales(u)])
        shape = np.where(one_signed(x), np.abs(x) / self.amplitudes(u), 1)
        return np.concatenate([(shape * sizes).ravel(), self.tail_scales(u)])

    def tail_scales(self, u: np.ndarray) -> np.ndarray:
        return np.array([self.width])

    def tail_weights(self, u: np.ndarray) -> np.ndarray:
        return 1 / self.tail_scales(u)

    def sizes(self, u: np.ndarray, floor: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self.amplitudes(u), floor)
        return np.where(sizes > 0, sizes, self.typical)

    def nodes(self, u: np.ndarray) -> np.ndarray:
        return u[: -self.tail_size].reshape(-1, len(self.names))

    def with_nodes(self, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x.ravel(), u[-self.tail_size :]])

    def where(self, u: np.ndarray) -> str:
        pairs = zip(self.free, u[-len(self.free) :], strict=True)
        return ", ".join(f"{x.name} = {value:.8g}" for x, value in pairs)

    def amplitudes(self, u: np.ndarray) -> np.ndarray:
        return np.abs(self.nodes(u)).max(axis=0)

    def periods(self, u: np.ndarray) -> int:
        return len(self.nodes(u)) // SEGMENTS

    def shifted(self, u: np.ndarray, periods: float) -> np.ndarray:
        """The same orbit, starting some periods later."""
        return self.with_nodes(u, np.roll(self.nodes(u), -round(SEGMENTS * periods), axis=0))

    def copies(self, u: np.ndarray, others: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The ways of writing the solution `u` that could match one of the points of a branch."""
        shifts = range(max(self.periods(u), 1) if len(u) == len(others[0]) else 0)
        return [self.shifted(u, k) for k in shifts]

    def aligned(self, u: np.ndarray, like: np.ndarray) -> np.ndarray:
        """`u` in step with `like`, if an orbit may start at any time."""
        return u

    def refined(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A cycle in shorter segments, with their Jacobians and the flow at their nodes."""
        raise NotImplementedError

    def doubled(self, u: np.ndarray) -> np.ndarray:
        return self.with_nodes(u, np.tile(self.nodes(u), (2, 1)))

    def halved(self, u: np.ndarray) -> np.ndarray:
        return self.with_nodes(u, np.split(self.nodes(u), 2)[0])

    def critical(self, u: np.ndarray) -> tuple[list[complex], np.ndarray]:
        """The exponents that the equations hold neutral, and the compartments of their modes."""
        return [], np.zeros(len(self.names), bool)

    def spans_of(self, u: np.ndarray) -> np.ndarray:
        return self.spans(len(self.nodes(u)))

    def spans(self, count: int) -> np.ndarray:
        """The first and last day of `count` segments in a row."""
        first = np.arange(count)[:, None] % SEGMENTS
        return (first + np.arange(2)) * ((self.equations.period or 0.0) / SEGMENTS)

    @cached_property
    def _arrays(self) -> tuple[tuple[str, Shape], ...]:
        return tuple((name, np.shape(x)) for name, x in self.fixed.items() if np.ndim(x))

    @cached_property
    def _arrays_row(self) -> np.ndarray:
        return np.concatenate([[], *(np.ravel(self.fixed[x]) for x, _ in self._arrays)])[None]

    @cached_property
    def _numbers(self) -> list[str]:
        return sorted({self.name, *self.fixed} - dict(self._arrays).keys())

    def run(
        self,
        kind: type[kernels.OfRow],
        x: np.ndarray,
        value: ArrayLike,
        direction: ArrayLike = 0.0,
        span: ArrayLike = 0.0,
        other: ArrayLike | None = None,
    ) -> tuple[Tree, np.ndarray]:
        """A kernel's values and status for each row of states `x`.

        `other` is the value of `second`. A direction may have an entry for it, before the last.
        """
        (count, size), values = x.shape, {**self.fixed, self.name: value}
        free = (self.name, self.second and self.second.name) if kind.differentiates else ()
        held, varied = (tuple(k for k in self._numbers if (k in free) == i) for i in (False, True))
        kernel = kind(self.equations, self._arrays, held, varied, _METHOD, self.max_step)
        direction = np.asarray(direction) if np.ndim(direction) else np.zeros((count, size + 1))
        if self.second and other is not None:
            values[self.second.name] = other
        if self.second and kind.differentiates:
            if direction.shape[-1] == size + 1:
                direction = np.insert(direction, size, 0, axis=-1)
            if self.name < self.second.name:
                direction = direction[..., [*range(size), size + 1, size]]
        numbers, at, days = (np.empty((count, n)) for n in (len(held), size + len(varied), 2))
        at[:, :size], days[:] = x, span
        for table, names in (numbers, held), (at[:, size:], varied):
            for i, name in enumerate(names):
                table[:, i] = values[name]
        row: list[Tree] = [self._arrays_row, numbers, at, direction, days]
        began = time.perf_counter()
        with brief(self.seconds.get((kind, count), np.inf) < _BRIEF):
            found = run_points(kernel, kernels.Row(*row), count, self.usage, 1)[:2]
        self.seconds[kind, count] = time.perf_counter() - began
        return found

    def initial(self, value: float) -> np.ndarray:
        zeros = np.zeros((1, len(self.names)))
        return self.run(kernels.Slopes, zeros, value)[0][1][0]

    def pivots(self, u: np.ndarray) -> np.ndarray:
        """For each conserved total, a large compartment that it can be solved for."""
        if not len(self.laws):
            return np.zeros(0, int)
        sizes = self.amplitudes(u)
        weighted = self.laws * (sizes + _LAST_RESORT * (sizes.max() or 1))
        weighted /= np.abs(weighted).max(axis=1, keepdims=True)
        return lapack.dgeqp3(weighted)[1][: len(self.laws)] - 1  # QR with pivoting, counting from 1

    def linearise(self, u: np.ndarray, logarithmic: bool = False) -> Linearisation:
        """With `logarithmic`, gaps in an orbit count as ratios, which suits a distant guess."""
        return self.assembled(u, self.images(u), logarithmic)

    def assembled(self, u: np.ndarray, images: Images, logarithmic: bool) -> Linearisation:
        x = self.nodes(u)
        count, size = x.shape
        image, slopes, initial, initial_slopes = images
        empty = self.amplitudes(u) == 0
        deep = (x != 0) & (np.abs(x) < NOTHING**0.5)  # where minute values are real
        slopes[~deep[..., None] & (np.abs(slopes) < NOTHING)] = 0
        image[~deep & (np.abs(image) < NOTHING)] = 0
        if (absent := empty & ~image.any(axis=0)).any():
            feeds = np.abs(slopes).max(axis=0) > 0
            absent &= ~feeds[:, size:].any(axis=1)
            while (filled := absent & feeds[:, :size][:, ~absent].any(axis=1)).any():
                absent &= ~filled

        residual, gained = image, slopes
        matrix, here = np.zeros((x.size, x.size + slopes.shape[-1] - size)), np.arange(count)
        links = matrix[:, : x.size].reshape(count, size, count, size)  # a view
        if self.shoots:
            target = x[following := (here + 1) % count]
            residual, links[here, :, following] = image - target, -np.eye(size)
            if logarithmic:
                ratio = (image > 0) & (target > 0)
                gain = np.where(ratio, target / image, 1)
                residual = np.where(ratio, -target * np.log(gain), residual)
                gained = gain[..., None] * slopes
        links[here, :, here] = gained[..., :size]
        matrix[:, x.size :], residual = gained[..., size:].reshape(x.size, -1), residual.flatten()
        if len(self.laws):  # each total makes one equation redundant, and is fixed in its place
            rows = x.size - size + self.pivots(u)
            residual[rows], matrix[rows] = self.laws @ (x[0] - initial), 0
            matrix[rows, :size], matrix[rows, x.size :] = self.laws, -self.laws @ initial_slopes
        return Linearisation(residual, matrix, slopes[..., :size], absent)

    def images(self, u: np.ndarray) -> Images:
        x = self.nodes(u)
        count, size = x.shape
        # The solver judges a derivative against its state, so each direction has a natural size.
        # Where a state is zero, it allows an error in proportion to the other states.
        scales = self.nodes(self.scales(u, self.floor))
        # A kink in the equations is a jump in this derivative, too sharp for full accuracy.
        nudges = _NUDGE * np.array([parameter.width for parameter in self.free])
        lengths = np.empty((count, each := size + len(nudges)))
        lengths[:, :size] = np.where(x.any(axis=0), scales, scales.max())
        lengths[:, size:] = nudges
        (values, slopes), status = self.run(
            kernels.Segment if self.shoots else kernels.Field,
            x.repeat(each, axis=0),
            u[-1],
            (lengths[..., None] * np.eye(each)).reshape(-1, each),
            self.spans_of(u).repeat(each, axis=0) if self.shoots else 0.0,
            u[-2] if len(nudges) > 1 else None,
        )
        if status.any():
            raise Failure(f"the solver {EXPLANATIONS[Status(status.max())][0]}")
        if not (np.isfinite(values).all() and np.isfinite(slopes[:, 0]).all()):
            raise Failure("the equations or their derivatives gave NaN or infinity")
        columns = slopes[:, 0].reshape(count, each, size) / lengths[..., None]
        return Images(
            values[each - 1 :: each, 0],
            columns.transpose(0, 2, 1),
            values[0, 1],
            np.nan_to_num(slopes[size:each, 1]).T / nudges,
        )
