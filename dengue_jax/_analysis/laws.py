"""Conservation laws: weighted sums of the states that no flow changes.

They are the left null space of the derivatives, sampled at scattered states. A model with arrays
may have one or more for each place. Whatever corrects a state here leaves its zeros at zero.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.equations import Equations
from .._model.network import populations
from .._tracing import precision
from .._types import Law, State
from .populations import Population, positions_of

_CANCELS = 1e-12  # of its terms, or of the largest singular value: a sum that is only rounding
_NO_PART = 1e-9  # a coefficient of a conserved total that is only the rounding of the others
TINY = 1e-300  # in place of a divisor of zero


def default_values(equations: Equations) -> dict[str, Any]:
    """Of every input, to scatter samples about. Only those that follow others need compiling."""
    model = equations.model
    if any(callable(x.default) for x in model.inputs.values()):
        with precision():
            return jax.device_get(jax.jit(lambda: equations.resolve({}))())
    return {
        name: np.full(model.shape(x.dims), x.default, float) for name, x in model.inputs.items()
    }


def as_laws(rows: Iterable[np.ndarray]) -> tuple[Law, ...]:
    """With exact ones, where they are meant, so that a total does not drift."""
    return tuple(
        Law(tuple(np.flatnonzero(row).tolist()), tuple(float(f"{c:.10g}") for c in row if c))
        for row in rows
    )


def as_rows(laws: Sequence[Law], size: int) -> np.ndarray:
    rows = np.zeros((len(laws), size))
    for row, (positions, weights) in zip(rows, laws, strict=True):
        row[list(positions)] = weights
    return rows


def moving_rows(equations: Equations) -> np.ndarray:
    """The model's laws as a matrix, over all states but the counters."""
    return as_rows(equations.laws, equations.size)[:, equations.positions(equations.dynamic)]


def population_laws(equations: Equations, slopes: np.ndarray) -> list[Law]:
    """The populations, place by place, whose size changes at none of the sampled `slopes`."""
    found = []
    for names in populations(equations) if equations.edges else ():
        if members := positions_of(equations, names):
            for cell in Population(equations, members).cells():
                terms = slopes[:, cell]
                if (np.abs(terms.sum(axis=1)) <= _CANCELS * np.abs(terms).sum(axis=1)).all():
                    found.append(Law(tuple(cell.tolist()), (1.0,) * len(cell)))
    return found


def laws_in(equations: Equations, slopes: np.ndarray) -> tuple[Law, ...]:
    """The combinations of derivatives that vanish at every sample, in reduced echelon form."""
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    moving = equations.positions(equations.dynamic)
    if len(slopes) < 2 * len(moving):
        return ()
    slopes = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), TINY)
    sizes = np.abs(slopes).max(axis=0)
    sizes[sizes == 0] = 1
    _, singular, directions = np.linalg.svd(slopes / sizes, full_matrices=False)
    basis = directions[singular < _CANCELS * max(singular[0], 1)]
    for row in range(len(basis)):
        pivot = np.abs(basis[row]).argmax()
        basis[row] /= basis[row, pivot]
        basis -= np.outer(basis[:, pivot] * (np.arange(len(basis)) != row), basis[row])
    laws = np.zeros((len(basis), equations.size))
    laws[:, moving] = np.where(np.abs(basis) < _NO_PART, 0, basis) / sizes
    laws /= np.abs(laws).max(axis=1, keepdims=True, initial=0)
    return as_laws(laws)


def without_laws(jacobians: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Jacobians on the surface where the totals are fixed, so without their zero eigenvalues."""
    while len(rows):
        law, pivot = rows[0], np.abs(rows[0]).argmax()
        others = np.delete(-law / law[pivot], pivot)  # the pivot's state, in terms of them
        jacobians, rows = (
            np.delete(x, pivot, axis=-1) + x[..., pivot, None] * others
            for x in (np.delete(jacobians, pivot, axis=-2), rows[1:])
        )
    return jacobians


class _Layer(NamedTuple):
    """Laws that share no state, and so can be applied together."""

    owners: np.ndarray  # for each state, its law
    weights: np.ndarray

    def totals(self, terms: Array) -> Array:
        """For each state, the sum of `terms` over its law."""
        sums = jnp.zeros(self.owners.max() + 1, terms.dtype).at[self.owners].add(terms, mode="clip")
        return sums.at[self.owners].get(mode="clip")


class Conservation:
    """A model's laws, over the flat state of some of its compartments."""

    def __init__(self, equations: Equations, compartments: Sequence[int]) -> None:
        kept, layers = equations.positions(compartments), list[_Layer]()
        for number, law in enumerate(equations.laws, 1):
            positions, weights = map(np.array, law)
            layer = next((x for x in layers if not x.owners[positions].any()), None)
            if layer is None:
                layers.append(
                    layer := _Layer(np.zeros(equations.size, int), np.zeros(equations.size))
                )
            layer.owners[positions], layer.weights[positions] = number, weights
        self._layers = [
            _Layer(x.owners[kept], x.weights[kept]) for x in layers if x.owners[kept].any()
        ]

    def restored(self, x: State, sizes: State, like: State | None = None) -> State:
        """`x`, corrected so that every total is zero, or is that of `like`.

        Large components take most of the correction, so one in a deep trough keeps its accuracy.
        """
        for layer in self._layers:
            c = layer.weights
            excess = layer.totals(jnp.where(c == 0, 0, c * (x if like is None else x - like)))
            weight = layer.totals(jnp.where(c == 0, 0, c * c * sizes))
            x = jnp.where(c == 0, x, x - c * sizes * (excess / jnp.where(weight > 0, weight, 1)))
        return x

    def with_totals_of(self, x: State, like: State) -> State:
        return self.restored(x, lax.stop_gradient(jnp.abs(x)), like)

    def moved_onto(self, x: State, like: State) -> State:
        """The same from far away, where totals that share a state upset each other."""
        for _ in self._layers:
            x = self.with_totals_of(x, like)
        return x

    def agree(self, x: State, like: State, tolerance: float) -> Array:
        """Whether the totals of both are the same, relative to the sizes of their terms."""
        same = jnp.array(True)
        for layer in self._layers:
            change, size = layer.weights * (x - like), jnp.abs(layer.weights * like)
            same &= jnp.all(jnp.abs(layer.totals(change)) <= tolerance * layer.totals(size))
        return same
