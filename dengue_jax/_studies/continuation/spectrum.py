"""The eigenvalues of an equilibrium, or the Floquet multipliers of an orbit."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._analysis.spectra import block_eigenvalues, irreducible_blocks
from .problem import Linear, Problem

_ORBIT_NOISE = 1e-7  # in the log of a multiplier, from the solver's tolerance
_FIELD_NOISE = 1e-13  # of the largest eigenvalue, from rounding
_STILL = 1e-12  # per day; what is left where equal rates cancel
_SMALLEST = 1e-300
_SWAMPS = 5  # the log of a multiplier beside which the others lose digits
_SEPARATED = 1e-11  # what may still couple two groups of multipliers after orthogonal iteration
_LOST = 18  # in the log; below 1e-8 of the largest in every segment, only solver error is left


class Spectrum(NamedTuple):
    """Eigenvalues or logs of multipliers, the largest real part first, without conserved totals."""

    exponents: np.ndarray
    noise: np.ndarray  # a real part below this is not growth
    groups: np.ndarray  # for each, the compartments of the irreducible block that it belongs to

    @property
    def unstable(self) -> int:
        return int(np.sum(self.exponents.real > self.noise))

    @property
    def is_singular(self) -> bool:
        return bool(np.any(np.abs(self.exponents) <= self.noise))


def spectrum(problem: Problem, u: np.ndarray, linear: Linear, scales: np.ndarray) -> Spectrum:
    """Each irreducible block is solved alone, so that a fast one cannot swamp a slow one."""
    size, pivots, blocks = len(problem.names), problem.pivots(u), linear.blocks
    kept = np.delete(np.arange(size), pivots)
    if len(pivots):
        basis = np.eye(size)[:, kept]
        basis[pivots] = -np.linalg.solve(problem.laws[:, pivots], problem.laws[:, kept])
        blocks = blocks[:, kept] @ basis
    sizes = problem.nodes(scales)[:, kept]
    blocks = blocks * sizes[:, None, :] / np.roll(sizes, -1, axis=0)[:, :, None]
    exponents, noise = np.zeros(len(kept), complex), np.full(len(kept), _ORBIT_NOISE)
    groups = np.zeros((len(kept), size), bool)
    for members in irreducible_blocks(blocks.any(axis=0)):
        part = blocks[:, members[:, None], members]
        groups[members[:, None], kept[members]] = True
        if problem.forced:
            exponents[members] = log_multipliers(part)
        else:
            exponents[members] = block_eigenvalues(part)[0]
            noise[members] = _STILL + _FIELD_NOISE * np.abs(exponents[members]).max()
    order = np.argsort(exponents)[::-1]
    return Spectrum(exponents[order], noise[order], groups[order])


def log_multipliers(factors: np.ndarray) -> np.ndarray:
    """The logs of the eigenvalues of a product of matrices, the first of which acts first.

    Beside a huge eigenvalue, the product itself loses the rest. Orthogonal iteration then
    separates those of different sizes before anything is multiplied.
    """
    logs, size = _of_product(list(factors)), factors.shape[-1]
    if size == 1 or logs.real.max() < _SWAMPS:
        return logs
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    for _ in range(4):
        first, triangles = basis, []
        for factor in factors:
            basis, triangle = np.linalg.qr(factor @ basis)
            triangles.append(triangle)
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
