"""The equations of a curve of bifurcations: a solution, and a mode of it that stays neutral.

The unknowns are the nodes, the mode, a number for how fast it turns if it does, and both
parameters. The mode has one column if it is real. If it turns it has two, which span its plane:
the linearised equations take the columns `V` to `V @ companion`. Unlike an eigenvalue, that stays
smooth where the turning stops, at a Bogdanov-Takens point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._analysis.laws import TINY
from .normal_form import curvature
from .problem import Images, Limit, Linearisation, Problem, Range

STOPS_TURNING = "its oscillation stops"
_DIFFERENCE = 1e-5  # of the state; balances the solver's error against that of the difference
_SLOWEST = 1e-3  # the least size against which the turning is measured


def _block_diagonal(blocks: np.ndarray) -> np.ndarray:
    count, rows, _ = blocks.shape
    return np.einsum("kl,kij->kilj", np.eye(count), blocks).reshape(count * rows, -1)


class Seed(NamedTuple):
    """A bifurcation from which to follow a curve."""

    kind: str
    x: np.ndarray  # the nodes
    values: np.ndarray  # the second parameter, then the first
    absent: np.ndarray
    group: np.ndarray  # the compartments whose mode is neutral
    exponent: complex


@dataclass(frozen=True, eq=False, kw_only=True)
class DefiningSystem(Problem):
    kind: str
    count: int  # of nodes
    support: np.ndarray  # the compartments of the mode
    # Those in which the mode is a share of the state, so that it follows a trough down.
    relative: np.ndarray
    units: np.ndarray  # of the mode in the others
    # Two sheets of solutions cross, with nothing absent to tell them apart. That lasts only in a
    # special model, so it takes more equations than unknowns: two more columns of the mode ask that
    # the solution goes on along each parameter.
    is_crossing: bool
    rate: float  # the unit of a Hopf point's frequency

    @classmethod
    def through(cls, plane: Problem, seed: Seed) -> tuple["DefiningSystem", np.ndarray]:
        """The equations of the curve through `seed`, and a guess at their solution there."""
        invades, sizes = seed.absent[seed.group].all(), np.abs(seed.x).max(axis=0)
        speed = abs(seed.exponent.imag)
        system = cls.like(
            plane,
            kind=seed.kind,
            count=len(seed.x),
            support=seed.group if invades else ~seed.absent,
            relative=plane.positive & (seed.x > 0).all(axis=0),
            units=np.maximum(sizes, plane.typical),
            is_crossing=seed.kind == "branch_point" and not invades,
            rate=speed or seed.exponent.real or 1.0,
        )
        turning = {"hopf": [float(speed > 0)], "torus": [np.cos(speed)]}.get(seed.kind, [])
        mode = np.zeros(system._mode_size)
        u = np.concatenate([seed.x.ravel(), mode, np.array(turning), seed.values])
        u[seed.x.size :][: system._mode_size] = system._first_mode(u)
        return system, u

    @property
    def turns(self) -> bool:
        return self.kind in ("hopf", "torus")

    @property
    def _columns(self) -> int:
        return 3 if self.is_crossing else 1 + self.turns

    @cached_property
    def _mode_size(self) -> int:
        return self._columns * self.count * int(self.support.sum())

    @cached_property
    def tail_size(self) -> int:
        return self._mode_size + self.turns + 2

    @property
    def free(self) -> list[Range]:
        assert self.second is not None
        return [self.second, Range(self.name, self.ends)]

    @cached_property
    def widths(self) -> np.ndarray:
        return np.array([parameter.width for parameter in self.free])

    @property
    def limits(self) -> list[Limit]:
        limits = [Limit(i - 2, min(x.ends), max(x.ends)) for i, x in enumerate(self.free)]
        low, high = (-1, 1) if self.forced else (0, np.inf)
        return limits + [Limit(-3, low, high, STOPS_TURNING)] * self.turns

    def tail_scales(self, u: np.ndarray) -> np.ndarray:
        mode = np.full(self._mode_size, np.abs(self._mode(u)).max())
        turning = [1 if self.forced else max(abs(u[-3]), _SLOWEST)] * self.turns
        return np.concatenate([mode, turning, self.widths])

    def tail_weights(self, u: np.ndarray) -> np.ndarray:
        return np.append(np.zeros(self.tail_size - 2), 1 / self.widths)

    def frequency(self, u: np.ndarray) -> complex:
        """In radians a day, or an orbit. It is imaginary past the end of the curve."""
        return np.arccos(u[-3] + 0j) if self.forced else self.rate * np.sqrt(u[-3] + 0j)

    def critical(self, u: np.ndarray) -> tuple[list[complex], np.ndarray]:
        if self.turns:
            return [1j * self.frequency(u), -1j * self.frequency(u)], self.support
        return [1j * np.pi * (self.kind == "period_doubling")], self.support

    def _mode(self, u: np.ndarray) -> np.ndarray:
        """By column, node and compartment of the support."""
        return u[-self.tail_size :][: self._mode_size].reshape(self._columns, self.count, -1)

    def _units(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.relative, self.nodes(u), self.units)[:, self.support]

    def _companion(self, turning: float) -> np.ndarray:
        if self.kind == "hopf":
            return self.rate * np.array([[0, -turning], [1, 0]])
        if self.kind == "torus":
            return np.array([[0, -1], [1, 2 * turning]])
        return np.eye(self._columns) * (-1 if self.kind == "period_doubling" else self.forced)

    def _drifts(self) -> np.ndarray:
        """For each column, the change in the parameters that goes with it."""
        return np.eye(self._columns, 2, -1) * self.widths * self.is_crossing

    def _operator(self, u: np.ndarray, images: Images) -> tuple[np.ndarray, ...]:
        """The mode's equations are `matrix @ V + offset`. Also the rows that fix totals."""
        size, own = int(self.support.sum()), np.flatnonzero(self.support)
        blocks = images.slopes[:, own][:, :, own]
        chain = _block_diagonal(blocks) - np.eye(self.count * size, k=size)
        wrap = np.eye(self.count * size, k=size - self.count * size)
        matrix = np.kron(np.eye(self._columns), chain) - np.kron(self._companion(u[-3]).T, wrap)
        offset = np.einsum("kip,cp->cki", images.slopes[:, own, -2:], self._drifts()).ravel()
        is_total = np.zeros(len(offset), bool)
        for law, pivot in zip(self.laws, self.pivots(u), strict=True):
            for column, drift in enumerate(self._drifts() if self.support[pivot] else ()):
                first = column * len(chain)
                row = first + len(chain) - size + np.searchsorted(own, pivot)
                matrix[row], offset[row], is_total[row] = 0, -law @ images.initial_slopes @ drift, 1
                matrix[row, first : first + size] = law[own]
        return matrix, offset, is_total

    def _first_mode(self, u: np.ndarray) -> np.ndarray:
        matrix, offset, _ = self._operator(u, self.images(u))
        matrix = matrix * np.tile(self._units(u).ravel(), self._columns)
        rows = np.abs(matrix).max(axis=1)
        # A row may be nothing but the error of the seed, and must not be blown up.
        rows = np.maximum(rows, np.tile(self._least_rows(u), self._columns))
        matrix, offset, size = matrix / rows[:, None], offset / rows, len(rows) // self._columns
        if self.turns:
            # Where the turning stops, some of the solutions have no second column.
            plane = np.linalg.svd(matrix)[2][-2:]
            return np.linalg.svd(plane[:, size:], full_matrices=False)[0][:, 0] @ plane
        left, values, right = np.linalg.svd(matrix[:size, :size])
        others = -(offset.reshape(-1, size)[1:] @ left[:, :-1] / values[:-1]) @ right[:-1]
        return np.append(right[-1] * np.sign(right[-1].sum() or 1), others)

    def _least_rows(self, u: np.ndarray) -> np.ndarray:
        """Roughly the terms of each of the mode's equations, however they cancel."""
        if self.forced:
            return np.roll(self._units(u), -1, axis=0).ravel()
        size = len(self.names)
        spread = np.append(np.where(self.relative, self.nodes(u)[0], self.units), self.widths)
        along = np.append(spread[:size] * self.support, [0, 0]) * np.sqrt(np.arange(size + 2) + 1)
        directions = np.stack(np.broadcast_arrays(along, np.diag(spread), 0), axis=1)
        bends = np.abs(curvature(self, u, directions)[0]).max(axis=0)
        return _SLOWEST * bends[self.support] + TINY

    def _bends(self, u: np.ndarray, images: Images, modes: np.ndarray) -> np.ndarray:
        """How the slopes change along each column, by column, node, row and slope."""
        x, size = self.nodes(u), len(self.names)
        whole = np.zeros((self._columns, self.count, size))
        whole[..., self.support] = modes
        if not self.forced:
            along = np.hstack([whole[:, 0], self._drifts()])[:, None]
            directions = np.stack(np.broadcast_arrays(along, np.eye(size + 2), 0), axis=2)
            second = curvature(self, u, directions.reshape(-1, 3, size + 2))[0]
            return second.reshape(self._columns, 1, size + 2, size).swapaxes(2, 3)
        # The solver controls the error of first derivatives only. Newton's method needs no more.
        bends = []
        for change, drift, shares in zip(whole, self._drifts(), self._mode(u), strict=True):
            step = _DIFFERENCE / max(np.abs(shares).max(), drift.any())
            moved = self.with_nodes(u, x + step * change)
            moved[-2:] += step * drift
            bends.append((self.images(moved).slopes - images.slopes) / step)
        return np.array(bends)

    def linearise(self, u: np.ndarray, logarithmic: bool = False) -> Linearisation:
        images, shares, units = self.images(u), self._mode(u), self._units(u)
        base, states = self.assembled(u, images, False), self.count * len(self.names)
        operator, offset, is_total = self._operator(u, images)
        modes, own = shares * units, np.tile(self.support, self.count)
        bends = self._bends(u, images, modes)[:, :, self.support]

        middle = np.zeros((len(operator), len(u)))
        middle[:, :states] = np.vstack([_block_diagonal(x[..., :-2]) for x in bends])
        middle[:, -2:] = bends[..., -2:].reshape(-1, 2)
        if self.turns:
            by_turning = np.zeros_like(modes)
            by_turning[:, -1] = (self._companion(0) - self._companion(1)).T @ modes[:, 0]
            middle[:, -3] = by_turning.ravel()
        middle[is_total] = 0
        through_units = operator * (shares * self.relative[self.support]).ravel()
        middle[:, np.flatnonzero(own)] += sum(np.hsplit(through_units, self._columns))
        middle[:, states : states + shares.size] = operator * np.tile(units.ravel(), self._columns)

        gauges = self._gauges(u)
        matrix = np.zeros((states + len(middle) + len(gauges), len(u)))
        matrix[:states, :states], matrix[:states, -2:] = base.matrix[:, :-2], base.matrix[:, -2:]
        matrix[states : -len(gauges)] = middle
        matrix[-len(gauges) :, states : states + shares.size] = gauges
        residual = np.concatenate(
            [base.residual, operator @ modes.ravel() + offset, 0 * gauges[:, 0]]
        )
        if self.is_crossing:
            # Every slope of an equation may vanish here. It is then judged by those of its mode.
            rows = np.abs(matrix * self.scales(u, self.floor)).max(axis=1) + TINY
            of_modes = rows[states : -len(gauges)].reshape(self._columns, -1)
            rows[:states][own] = of_modes[:] = np.maximum(rows[:states][own], of_modes.max(axis=0))
            matrix, residual = matrix / rows[:, None], residual / rows
        return base._replace(residual=residual, matrix=matrix)

    def _gauges(self, u: np.ndarray) -> np.ndarray:
        """The changes of the mode that leave it a solution. No step may make them."""
        shares = self._mode(u).reshape(self._columns, -1)
        if self.is_crossing:
            return np.kron(np.eye(self._columns), shares[0])
        turned = [self._companion(u[-3]).T @ shares] if self.turns else []
        return np.array([shares, *turned]).reshape(-1, shares.size)
