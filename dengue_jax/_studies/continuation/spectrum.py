"""The eigenvalues of an equilibrium, or the Floquet multipliers of an orbit.

They come from LAPACK, after orthogonal iteration where one multiplier would swamp the others. Modes
that a conservation law or a shift in time holds neutral are projected out first.
"""

from functools import cache, lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._analysis.spectra import block_eigenvalues, irreducible_blocks
from .problem import Failure, Linearisation, Problem

_ORBIT_NOISE = 1e-7  # in the log of a multiplier, from the solver's tolerance
_FIELD_NOISE = 1e-13  # of the largest eigenvalue, from rounding
_STILL = 1e-12  # per day; what is left where equal rates cancel
_CARRIED = 1e-2  # the relative error with which a cycle's segments may carry its own flow
_TWIN = 10  # times the error of a mode that is held neutral: that of its twin in a symmetric model
_SEGMENT_ERROR = 1e-8  # of a segment's largest derivative: a smaller one has few digits right
_MATTERS = -10  # the log of a multiplier below which its digits are of no interest
_REFINEMENTS = 3  # times that a cycle's segments are divided, to see what one of them hides
_SMALLEST = 1e-300
_SWAMPS = 5  # the log of a multiplier beside which the others lose digits
_SEPARATED = 1e-11  # what may still couple two groups of multipliers after orthogonal iteration
_LOST = 18  # in the log; below 1e-8 of the largest in every segment, only solver error is left


class Spectrum(NamedTuple):
    """Eigenvalues or logs of multipliers, the largest real part first.

    Those that are always neutral are left out: of conserved totals, of a cycle's shift in time, and
    of the mode that defines a curve of bifurcations.
    """

    exponents: np.ndarray
    noise: np.ndarray  # a real part below this is not growth
    groups: np.ndarray  # for each, the compartments of the irreducible block that it belongs to

    @property
    def unstable(self) -> int:
        return int(np.sum(self.exponents.real > self.noise))

    @property
    def parity(self) -> int:
        """Of the growing modes that do not turn. A fold changes it, and a doubling does not."""
        grows = self.exponents.real > self.noise
        return int(np.sum(grows & (np.abs(self.exponents.imag) < np.pi / 2)) % 2)

    @property
    def is_singular(self) -> bool:
        return bool(np.any(np.abs(self.exponents) <= self.noise))


def spectrum(
    problem: Problem, u: np.ndarray, linear: Linearisation, scales: np.ndarray
) -> Spectrum:
    """Each irreducible block is solved alone, so that a fast one cannot swamp a slow one."""
    return _spectrum(problem, u, linear.blocks, linear.flow, scales, _REFINEMENTS)


def _spectrum(
    problem: Problem,
    u: np.ndarray,
    blocks: np.ndarray,
    flow: np.ndarray | None,
    scales: np.ndarray,
    refinements: int,
) -> Spectrum:
    size, pivots = len(problem.names), problem.pivots(u)
    kept = np.delete(np.arange(size), pivots)
    if len(pivots):
        basis = np.eye(size)[:, kept]
        basis[pivots] = -np.linalg.solve(problem.laws[:, pivots], problem.laws[:, kept])
        blocks = blocks[:, kept] @ basis
    sizes = problem.nodes(scales)[:, kept]
    blocks = blocks * sizes[:, None, :] / np.roll(sizes, -1, axis=0)[:, :, None]
    exponents, noise = np.zeros(len(kept), complex), np.full(len(kept), _ORBIT_NOISE)
    groups, listed = np.zeros((len(kept), size), bool), np.ones(len(kept), bool)
    families = _families(blocks.any(axis=0).tobytes(), len(kept))
    parts = [blocks[:, members[:, None], members] for members in families]
    if flow is not None:
        flows = [(flow[:, kept] / sizes)[:, members] for members in families]
        source = _source_of_cycle(parts, flows)
        errors = _SEGMENT_ERROR * np.abs(parts[source]).max(axis=(1, 2))
        parts[source] = _across_flow(parts[source], flows[source])
        if refinements and _is_drowned(parts[source], errors):
            u, blocks, flow = problem.refined(u)
            scales = problem.scales(u, problem.floor)
            return _spectrum(problem, u, blocks, flow, scales, refinements - 1)
    for members, part in zip(families, parts, strict=True):
        groups[members[:, None], kept[members]] = True
        if problem.shoots:
            exponents[members[: part.shape[1]]] = log_multipliers(part)
            listed[members[part.shape[1] :]] = False
        else:
            exponents[members] = block_eigenvalues(part)[0] if len(members) > 1 else part[0, 0]
            noise[members] = _STILL + _FIELD_NOISE * np.abs(exponents[members]).max()
    neutral, support = problem.critical(u)
    for exponent in neutral:
        misses = np.expm1(exponents - exponent) if problem.shoots else exponents - exponent
        gaps = np.where(listed & groups[:, support].any(axis=1), np.abs(misses), np.inf)
        nearest, *others = np.argsort(gaps)[:2]
        listed[nearest] = False
        noise += _TWIN * gaps[nearest]
        # Where two meet, each has the square root of the error, but their sum is accurate.
        if others and gaps[others[0]] < _TWIN**2 * gaps[nearest] and len(neutral) == 1:
            exponents[others] = exponent + (misses[others] + misses[nearest]).real
    order = np.flatnonzero(listed)[np.argsort(exponents[listed])[::-1]]
    return Spectrum(exponents[order], noise[order], groups[order])


@lru_cache(16)
def _families(pattern: bytes, size: int) -> list[np.ndarray]:
    """A branch has one pattern nearly all along."""
    return irreducible_blocks(np.frombuffer(pattern, bool).reshape(size, size))


def _source_of_cycle(parts: list[np.ndarray], flows: list[np.ndarray]) -> int:
    """The block that oscillates by itself: its segments carry the flow from node to node."""
    misses = np.full(len(parts), np.inf)
    for i, (part, flow) in enumerate(zip(parts, flows, strict=True)):
        if flow.shape[1] > 1 and flow.any(axis=1).all():
            carried, there = np.einsum("kij,kj->ki", part, flow), np.roll(flow, -1, axis=0)
            misses[i] = np.median(
                np.linalg.norm(carried - there, axis=1) / np.linalg.norm(there, axis=1)
            )
    if not misses.min() < _CARRIED:
        raise Failure("the cycle cannot be told from an equilibrium")
    return int(misses.argmin())


def _across_flow(factors: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Without the multiplier 1 of a shift in time, which would blur any other that nears 1."""
    bases = np.linalg.qr(flow[..., None], mode="complete")[0][..., 1:]
    return np.roll(bases, -1, axis=0).transpose(0, 2, 1) @ factors @ bases


def _is_drowned(factors: np.ndarray, errors: np.ndarray) -> bool:
    """Whether a mode shrinks into the solver's error in one segment, and others blow that up."""
    gains = np.abs([x.diagonal() for x in _iterated(factors, _any_basis(factors.shape[-1]))[1]])
    bounds = np.log(np.maximum(gains, errors[:, None])).sum(axis=0)
    return bool(np.any((gains < errors[:, None]).any(axis=0) & (bounds > _MATTERS)))


@cache
def _any_basis(size: int) -> np.ndarray:
    """An orthogonal one that lies along no mode."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]


def _iterated(factors: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """An orthogonal basis carried once round, and the triangle that each factor leaves."""
    triangles = []
    for factor in factors:
        basis, triangle = np.linalg.qr(factor @ basis)
        triangles.append(triangle)
    return basis, triangles


def log_multipliers(factors: np.ndarray) -> np.ndarray:
    """The logs of the eigenvalues of a product of matrices, the first of which acts first.

    Beside a huge eigenvalue, the product itself loses the rest. Orthogonal iteration then
    separates those of different sizes before anything is multiplied.
    """
    logs, size = _of_product(list(factors)), factors.shape[-1]
    if size == 1 or logs.real.max() < _SWAMPS:
        return logs
    basis = _any_basis(size)
    for _ in range(4):
        first, (basis, triangles) = basis, _iterated(factors, basis)
    turn = first.T @ basis
    cuts = [i for i in range(1, size) if np.abs(turn[i:, :i]).max() < _SEPARATED]
    parts = (slice(*ends) for ends in pairwise([0, *cuts, size]))
    logs = np.concatenate([_of_product([x[i, i] for x in (*triangles, turn)]) for i in parts])
    return np.where(logs.real < logs.real.max() - _LOST * len(factors), np.log(_SMALLEST), logs)


def _of_product(factors: list[np.ndarray]) -> np.ndarray:
    norms = np.maximum(np.abs(factors).max(axis=(1, 2)), _SMALLEST)
    product = reduce(lambda a, b: b @ a, factors / norms[:, None, None])
    values = np.linalg.eigvals(product).astype(complex)
    return np.log(np.where(values == 0, _SMALLEST, values)) + np.log(norms).sum()
