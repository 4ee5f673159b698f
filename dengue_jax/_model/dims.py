"""Named axes, and how a list of arrays lies in one flat vector."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from numbers import Integral, Real
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from .._errors import InputError
from .._types import Dims, Shape

Label: TypeAlias = str | int | float
Labels: TypeAlias = Mapping[str, tuple[Label, ...]]  # of each dim

MOST_STATES = 1_000_000  # a solve holds some 30 copies of them for each point in progress
_RESERVED = ("time", "cycle", "mode", "point", "replicate")  # dims that results have anyway
_LONGEST_LABEL = 200  # characters; in a store every label takes the room of the longest


def checked_labels(dim: str, given: object) -> tuple[Label, ...]:
    """From a list of labels, or from a size, which stands for the labels 0, 1, ..."""
    if dim in _RESERVED:
        raise InputError(f"Results have a dim called {dim} of their own. Choose another name.")
    if isinstance(given, Integral) and not isinstance(given, bool):
        given = range(int(given))
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"The dim {dim} needs a list of labels or a size, not {given!r:.60}.")
    items = given if isinstance(given, range) else list(given)
    if not items or items[MOST_STATES:]:
        raise InputError(f"The dim {dim} must have from 1 to {MOST_STATES:,} labels.")
    labels = [x.item() if hasattr(x, "item") else x for x in items]
    if bad := [x for x in labels if not isinstance(x, str | Real) or x != x]:
        raise InputError(f"A label of {dim} must be text or a number, not {bad[0]!r:.60}.")
    if any(isinstance(x, str) for x in labels):
        labels = list(map(str, labels))
        if max(len(str(x)) for x in labels) > _LONGEST_LABEL:
            raise InputError(f"{dim} has a label of over {_LONGEST_LABEL} characters. Shorten it.")
    if repeated := [x for x, count in Counter(labels).items() if count > 1]:
        raise InputError(f"The dim {dim} repeats the label {repeated[0]!r}. Give each once.")
    return tuple(labels)


def shape_of(dims: Dims, labels: Labels) -> Shape:
    return tuple(len(labels[dim]) for dim in dims)


def in_words(dims: Dims, labels: Labels) -> str:
    """Such as "(77, 5) for (place, age)"."""
    return f"{shape_of(dims, labels)} for ({', '.join(dims)})"


def distinct(dims: Dims) -> Dims:
    """As a result names them: the second `place` is `place_2`."""
    counts = (dims[: i + 1].count(dim) for i, dim in enumerate(dims))
    return tuple(dim if n == 1 else f"{dim}_{n}" for dim, n in zip(dims, counts, strict=True))


def expanded(x: Array, have: Dims, want: Dims) -> Array:
    """With its axes in the order of `want`, and of length 1 for the dims that it lacks."""
    if have == want or not have:
        return x
    x = jnp.transpose(x, [have.index(dim) for dim in want if dim in have])
    return jnp.expand_dims(x, [i for i, dim in enumerate(want) if dim not in have])


def summed(x: Array, have: Dims, want: Dims) -> Array:
    """Summed over the dims that `want` lacks, and with the others in its order."""
    if extra := [i for i, dim in enumerate(have) if dim not in want]:
        x = jnp.sum(x, extra)
    return expanded(x, tuple(dim for dim in have if dim in want), want)


def join(arrays: Sequence[Array]) -> Array:
    if not any(map(jnp.ndim, arrays)):
        return jnp.stack(list(arrays))
    return jnp.concatenate([jnp.ravel(x) for x in arrays])


@dataclass(frozen=True)
class Packing:
    """Arrays of these shapes, one after another in a flat vector."""

    shapes: tuple[Shape, ...]

    @cached_property
    def slices(self) -> list[slice]:
        ends = accumulate(map(math.prod, self.shapes), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_scalar(self) -> bool:
        return not any(self.shapes)

    def part(self, flat: Array, i: int) -> Array:
        """Array `i`, out of the last axis of `flat`."""
        if not self.shapes[i]:
            return flat[..., self.slices[i].start]
        return flat[..., self.slices[i]].reshape(*flat.shape[:-1], *self.shapes[i])

    def split(self, flat: Array) -> list[Array]:
        """A shorter vector gives the leading arrays."""
        if self.is_scalar:
            return list(jnp.unstack(flat))
        return [self.part(flat, i) for i, s in enumerate(self.slices) if s.stop <= len(flat)]

    def positions(self, chosen: Iterable[int]) -> list[int]:
        """Those in the flat vector of the `chosen` arrays."""
        return [k for i in chosen for k in range(self.slices[i].start, self.slices[i].stop)]
