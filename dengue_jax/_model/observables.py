"""Find the dims of an observable from the shape of what it returns."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import permutations, product

import jax

from .._errors import InputError
from .._types import Dims, Shape, Tree
from .declaration import Declaration

_UNLIKE = 101  # from here up, sizes that a slice or a sum of two is unlikely to imitate


def inferred_dims(
    model: Declaration, name: str, shape: Shape, function: Callable[..., Tree], reads: set[str]
) -> Dims:
    """`function` takes (t, y, p) as lists. `reads` has the dims of what it depends on."""
    choices = [[dim for dim, labels in model.dims.items() if len(labels) == n] for n in shape]
    for candidates in _narrowings(model, choices, function, reads):
        if len(candidates) == 1:
            return candidates[0]
    sizes = ", ".join(f"{dim} has {len(labels)}" for dim, labels in model.dims.items())
    problem = "fits more than one choice of" if all(choices) else "does not fit"
    raise InputError(
        f"The observable {name} has shape {shape}, which {problem} the model's dims "
        f"({sizes or 'it has none'}). Declare them, as in dj.Observable(function, dims=...)."
    )


def _narrowings(
    model: Declaration, choices: list[list[str]], function: Callable[..., Tree], reads: set[str]
) -> Iterator[list[Dims]]:
    """Ever fewer candidates, by ever weaker evidence."""
    candidates = list(product(*choices))
    yield candidates
    # With sizes that all differ the shape tells, unless the function has sizes written into it.
    sizes = {dim: _UNLIKE + 10 * i for i, dim in enumerate(model.dims)}
    y, p = (
        [jax.ShapeDtypeStruct([sizes[dim] for dim in x.dims], float) for x in entries.values()]
        for entries in (model.compartments, model.params)
    )
    found = None
    with suppress(Exception):  # whatever the user's code makes of sizes that it does not expect
        found = jax.eval_shape(lambda *args: function(*args), 0.0, y, p).shape
    yield [dims for dims in candidates if tuple(sizes[dim] for dim in dims) == found]
    yield [dims for dims in permutations(reads, len(choices)) if dims in candidates]
