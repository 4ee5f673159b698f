"""Points on a curve of solutions: measuring, moving, correcting and interpolating them.

The corrector is Newton's method on the bordered system (Keller 1977). Each compartment is measured
against its own size, and one that is absent stays exactly zero.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ..._analysis.laws import TINY
from ..._analysis.spectra import NOTHING
from .problem import STATE_WEIGHT, Failure, Linearisation, Problem, one_signed
from .spectrum import Spectrum, spectrum

# From this size LAPACK starts threads, which on a busy machine made a call ten times slower.
_SPARSE_FROM = 100
_SINGULAR = 1e-15  # a reciprocal condition number at which rounding is all that is left
# Newton's method ends at the first of: a relative residual that is exact; one within the noise that
# has stopped falling; a settled step with a residual that is at most _LOOSELY times the noise.
_FIELD_TOLERANCES, _ORBIT_TOLERANCES, _LOOSELY = (1e-15, 1e-12, 1e-12), (1e-12, 1e-9, 1e-8), 1e3
_CANCELLED = 1e-6  # what a step leaves of a compartment, or of its floor, when it aims at zero
_ROUNDING = 1e-13  # of a compartment's floor
_TROUGH = 1e-2  # of the amplitude
_SAME_POINT, _SAME_CURVE = 1e-6, 1e-3  # gaps in arclength: outright, and per unit of the way


class Point(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray  # of any length
    spectrum: Spectrum
    absent: np.ndarray
    iterations: int = 0
    is_event: bool = False

    @property
    def value(self) -> float:
        return float(self.u[-1])

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent)


def solve(matrix: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """The solution, or the shortest one where solutions are not isolated.

    With more equations than unknowns it is the best fit, and the rows must come scaled.
    """
    is_square = matrix.shape[0] == matrix.shape[1]
    rows = np.abs(matrix).max(axis=1) if is_square else np.ones(len(matrix))
    rows[rows == 0] = 1
    matrix, right_side = matrix / rows[:, None], right_side / rows
    columns = np.maximum(np.abs(matrix).max(axis=0), TINY)
    if not np.isfinite(columns).all() or not np.isfinite(right_side).all():
        raise Failure("Newton's method diverged")
    if is_square and len(matrix) < _SPARSE_FROM:
        factors, swaps, singular = lapack.dgetrf(matrix / columns)
        if not singular and lapack.dgecon(factors, 1.0)[0] > _SINGULAR:
            return lapack.dgetrs(factors, swaps, right_side)[0] / columns
    elif is_square:
        with suppress(RuntimeError):  # exactly singular
            sparse = splu(_sparse(matrix / columns))
            if np.abs(sparse.U.diagonal()).min() > _SINGULAR:
                return sparse.solve(right_side) / columns
    return np.linalg.lstsq(matrix, right_side, rcond=10 * _SINGULAR)[0]


def _sparse(matrix: np.ndarray) -> csc_array:
    """SciPy's own conversion takes about as long as the factoring."""
    columns, rows = np.divmod(np.flatnonzero(matrix.T != 0), len(matrix))
    starts = columns.searchsorted(np.arange(len(matrix) + 1))
    return csc_array((matrix[rows, columns], rows.astype(np.intc), starts.astype(np.intc)))


def _filled(first: np.ndarray, size: int, rest: bool) -> np.ndarray:
    return np.concatenate([first.ravel(), np.full(size - first.size, rest)])


def _bordered(
    linear: Linearisation, normal: np.ndarray, scales: np.ndarray, right_side: np.ndarray
) -> np.ndarray:
    """Absent compartments are left out, so their branch points are not singular."""
    matrix = np.concatenate([linear.matrix, normal[None]]) * scales
    if not linear.absent.any():
        return scales * solve(matrix, right_side)
    present, result = np.tile(~linear.absent, len(linear.blocks)), np.zeros(len(scales))
    rows, free = (_filled(present, size, True) for size in matrix.shape)
    result[free] = solve(matrix[np.ix_(rows, free)], right_side[rows])
    return scales * result


@dataclass(frozen=True)
class Curve:
    """Each compartment is measured against its own amplitude, or its `floor` if that is more."""

    problem: Problem
    floor: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Curve":
        return cls(problem, problem.floor)

    def with_floor(self, floor: np.ndarray) -> "Curve":
        return replace(self, floor=np.maximum(self.floor, floor))

    def sizes(self, u: np.ndarray) -> np.ndarray:
        return self.problem.sizes(u, self.floor)

    def scales(self, u: np.ndarray) -> np.ndarray:
        return self.problem.scales(u, self.floor)

    def weights(self, u: np.ndarray) -> np.ndarray:
        """The arclength of a change is the Euclidean length of its product with these."""
        x = self.problem.nodes(u)
        states = STATE_WEIGHT / self.sizes(u) / np.sqrt(x.size)
        return np.concatenate([*[states] * len(x), self.problem.tail_weights(u)])

    def length(self, u: np.ndarray, change: np.ndarray) -> float:
        return float(np.linalg.norm(self.weights(u) * change))

    def unit(self, point: Point) -> np.ndarray:
        return point.tangent / self.length(point.u, point.tangent)

    def growth(self, u: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The relative change of each compartment's amplitude."""
        sizes = self.problem.amplitudes(u)
        x, dx = self.problem.nodes(u) / sizes, self.problem.nodes(change) / sizes
        return np.where(sizes > 0, (x * dx).sum(axis=0) / (x * x).sum(axis=0), 0)

    def moved(self, u: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`u + change` to first order.

        An amplitude changes linearly, so that it can reach zero. The shape of an orbit changes by
        factors, so that a trough can deepen by many orders of magnitude and stay positive.
        """
        positive, growth = self.problem.positive, self.growth(u, change)
        x, dx = self.problem.nodes(u), self.problem.nodes(change)
        reshaping = dx / x - growth
        factor = np.where(positive, np.maximum(1 + growth, 0.05), 1 + growth)
        by_factors = one_signed(x) & (positive | (np.abs(reshaping) < 1.5))
        new = np.where(by_factors, x * factor * np.exp(reshaping.clip(-8, 8)), x + dx)
        residue = np.maximum(
            _CANCELLED * np.abs(x).max(axis=0), _ROUNDING * self.problem.floor + NOTHING
        )
        cancelled = np.abs(x + dx).max(axis=0) < residue
        new = np.where(cancelled | (positive & (new < 0)), 0, new)
        return self.problem.with_nodes(u + change, new)

    def point(self, u: np.ndarray, linear: Linearisation, normal: np.ndarray) -> Point:
        scales = self.scales(u)
        tangent = _bordered(linear, normal, scales, np.append(0 * linear.residual, 1))
        if not tangent.any():
            raise Failure("the branch has no direction")
        return Point(u, tangent, spectrum(self.problem, u, linear, scales), linear.absent)

    def correct(
        self,
        u: np.ndarray,
        across: np.ndarray | None = None,
        *,
        held: int = -1,
        distant: bool = False,
        logarithmic: bool = False,
    ) -> Point:
        """Newton's method, at right angles to `across` or else with `u[held]` fixed."""
        normal = np.eye(1, len(u), held % len(u))[0]
        if across is not None:
            normal = self.weights(u) ** 2 * across
        exact, noise, settled = _ORBIT_TOLERANCES if self.problem.shoots else _FIELD_TOLERANCES
        guess, before = u, np.inf
        for iteration in range(60 if distant else 10):
            linear, scales = self.problem.linearise(u, logarithmic), self.scales(u)
            turnover = (np.abs(linear.matrix[:, :-1]) * scales[:-1]).sum(axis=1)
            turnover += np.abs(linear.matrix[:, -1] * u[-1])
            if len(turnover) >= len(u):  # as in `solve`
                turnover[:] = 1
            error = (np.abs(linear.residual) / np.maximum(turnover, TINY)).max()
            if error < exact or before / 4 < error < noise:
                return self.point(u, linear, normal)._replace(iterations=iteration)
            if not distant and iteration > 2 and error > max(before, noise):
                break
            gap = normal @ (guess - u)
            step = _bordered(linear, normal, scales, np.append(-linear.residual, gap))
            step[held] *= across is not None
            size = (np.abs(step) / scales).max()
            if size < settled and error < _LOOSELY * noise:
                point = self.point(u, linear, normal)
                return point._replace(u=self.moved(u, step), iterations=iteration)
            if logarithmic and size > 2:
                step *= 2 / size
            u, before = self.moved(u, step), error
            if not np.isfinite(u).all():
                break
        raise Failure("Newton's method did not converge")

    def without_traces(self, point: Point, across: np.ndarray | None = None) -> Point:
        """With exact zeros where a signed compartment has only converged towards being absent."""
        amplitudes = self.problem.amplitudes(point.u)
        traces = (amplitudes > 0) & (amplitudes < _CANCELLED * self.problem.floor)
        if traces.any():
            u = self.problem.with_nodes(point.u, np.where(traces, 0, self.problem.nodes(point.u)))
            with suppress(Failure):
                if (exact := self.correct(u, across)).absent[traces].any():
                    return exact
        return point

    def between(self, a: Point, b: Point, fraction: float) -> tuple[np.ndarray, np.ndarray]:
        """The position and the direction, by cubic interpolation. Troughs go by their logs."""
        chord, s = self.length(a.u, b.u - a.u), fraction
        x = self.problem.nodes(a.u)
        troughs = one_signed(x) & (np.abs(x) < _TROUGH * self.problem.amplitudes(a.u))
        logs = _filled(troughs, len(a.u), False) & (b.u / a.u > 0)
        (y0, d0), (y1, d1) = (
            (
                np.where(logs, np.log(p.u / a.u), p.u),
                p.tangent * chord / self.length(a.u, p.tangent) / np.where(logs, p.u, 1),
            )
            for p in (a, b)
        )
        square, cube = 3 * (y1 - y0) - 2 * d0 - d1, d0 + d1 - 2 * (y1 - y0)
        y, slope = y0 + s * (d0 + s * (square + s * cube)), d0 + s * (2 * square + 3 * s * cube)
        u = np.where(logs, a.u * np.exp(y), y)
        return u, slope * np.where(logs, u, 1)

    def leads_to(self, point: Point, target: np.ndarray) -> bool:
        """Whether the curve through `point` goes on through the nearby solution `target`."""
        tangent, weights = self.unit(point), self.weights(point.u)
        ahead = (weights**2 * tangent) @ (target - point.u)
        guess = self.moved(point.u, ahead * tangent)
        if self.length(point.u, target - guess) > 0.5 * abs(ahead) + _SAME_POINT:
            return False
        try:
            reached = self.correct(guess, tangent)
        except Failure:
            return False
        offset = reached.u - self.problem.aligned(target, reached.u)
        offset -= self.unit(reached) * (
            (self.weights(reached.u) ** 2 * self.unit(reached)) @ offset
        )
        return self.length(reached.u, offset) < _SAME_POINT + _SAME_CURVE * abs(ahead)
