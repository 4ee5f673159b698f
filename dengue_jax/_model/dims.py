"""Named axes: how a user's values are brought to them, and how arrays lie in one flat vector."""

import math
import re
import sys
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from numbers import Integral, Real
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._conventions import decoded
from .._errors import InputError, listing
from .._types import Dims, Shape
from .quantities import finite_numbers, one_number

if TYPE_CHECKING:
    import xarray as xr

Label: TypeAlias = str | int | float
Labels: TypeAlias = Mapping[str, tuple[Label, ...]]  # of each dim

MOST_STATES = 1_000_000  # a solve holds some 30 copies of them for each point in progress
_RESERVED = ("time", "cycle", "mode", "point", "replicate")  # dims that results have anyway
_POSITION = " position"  # no name of a user's has a space
_LONGEST_LABEL = 200  # characters; in a store every label takes the room of the longest
_AS_AN_ARRAY = (
    "To vary it, put it in the grid. To make a parameter or compartment of your own an array, "
    "declare it with dims=."
)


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


@dataclass(frozen=True, eq=False)
class ByElement:
    """A number of a forcing that is an array. Its dims are those of the parameter it will force."""

    value: object


def number_or_array(name: str, value: object) -> float | ByElement:
    if (is_labelled(value) and np.ndim(value)) or isinstance(value, Mapping):  # type: ignore[arg-type]
        return ByElement(value)
    numbers = finite_numbers(name, value)
    return ByElement(numbers) if numbers.size > 1 else one_number(name, value)


def aligned(what: str, value: object, dims: Dims, labels: Labels) -> np.ndarray | float:
    """Finite float64 numbers, in an array that nobody can change; a float if there are no dims."""
    if not dims:
        return one_number(what, value, _AS_AN_ARRAY)
    numbers = finite_numbers(what, by_label(what, value, dims, labels))
    _check_broadcasts(what, numbers.shape, dims, labels)
    numbers = np.array(np.broadcast_to(numbers, shape_of(dims, labels)), order="C")
    numbers.flags.writeable = False
    return numbers


def shaped(what: str, value: object, dims: Dims, labels: Labels) -> Array:
    """As `aligned`, for a value that is being traced."""
    array = as_array(what, by_label(f"The {what}", value, dims, labels) if dims else value)
    if dims:
        _check_broadcasts(f"The {what}", array.shape, dims, labels)
        return jnp.broadcast_to(array, shape_of(dims, labels))
    if array.size != 1:
        raise InputError(
            f"The {what} must be one number, with shape (), but has shape {array.shape}. "
            "Sum it, or declare the dims of the compartment or parameter with dims=."
        )
    return array.reshape(()) if array.ndim else array


def as_array(what: str, value: object) -> Array:
    try:
        array = jnp.asarray(np.asarray(value) if is_labelled(value) else value, float)
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be a number, but is {value!r:.60}.") from None
    return array if array.ndim else array.reshape(())  # the stored hash of a model counts this


def broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def _check_broadcasts(what: str, shape: Shape, dims: Dims, labels: Labels) -> None:
    target = shape_of(dims, labels)
    if not broadcasts(shape, target):
        leads = shape == target[: len(shape)]
        axes = ", ".join([":"] * len(shape) + ["None"] * (len(target) - len(shape)))
        hint = f" Axes are matched from the last, so write x[{axes}]." if leads else ""
        raise InputError(
            f"{what} has shape {shape}, which does not fit {in_words(dims, labels)}.{hint}"
        )


def is_labelled(value: object) -> bool:
    # Without importing either library, since a user who has such an object has done so.
    kinds = [("pandas", "Series"), ("pandas", "DataFrame"), ("xarray", "DataArray")]
    return any(isinstance(value, getattr(sys.modules.get(x), name, ())) for x, name in kinds)


def by_label(what: str, value: object, dims: Dims, labels: Labels) -> object:
    """A labelled object as an array with an axis for each of `dims`. Others are left as they are.

    Labels that the model does not have are left out.
    """
    if not is_labelled(value) and not isinstance(value, Mapping):
        return value
    array = _as_data_array(what, value)
    slots = _slots(what, array, dims, labels)
    numbers = array.to_numpy()
    for axis, (name, slot) in enumerate(zip(array.dims, slots, strict=True)):
        wanted = labels[dims[slot]]
        if name in array.indexes:
            numbers = numbers.take(_rows(what, dims[slot], list(array.indexes[name]), wanted), axis)
        elif array.shape[axis] != len(wanted):
            raise InputError(
                f"{what} has shape {array.shape}, which does not fit {in_words(dims, labels)}."
            )
    missing = tuple(slot for slot in range(len(dims)) if slot not in slots)
    return np.expand_dims(numbers.transpose(np.argsort(slots).tolist()), missing)


def position_of(dim: str) -> str:
    """The name of the column that says where a point is along a labelled dim of a sweep."""
    return dim + _POSITION


def is_position(name: object) -> bool:
    return isinstance(name, str) and name.endswith(_POSITION)


def is_bare(dim: Hashable) -> bool:
    """Whether xarray made up its name."""
    return bool(re.fullmatch(r"dim_\d+", str(dim)))


def is_data_array(value: object) -> "TypeGuard[xr.DataArray]":
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def sweep_dims(what: str, value: object, dims: Dims, labels: Labels) -> Dims:
    """Those of a DataArray that the model does not have, for an input with `dims`."""
    if not is_data_array(value):
        return ()
    if empty := [dim for dim, size in value.sizes.items() if not size]:
        raise InputError(
            f"{what} is empty along {empty[0]}. If it was cut with a slice, give the ends in the "
            "order of its labels, which may descend."
        )
    others = [str(x) for x in value.dims if x not in labels and x not in distinct(dims)]
    free = [dim for dim, name in zip(dims, distinct(dims), strict=True) if name not in value.dims]

    def could_be(name: str, dim: str) -> bool:
        """Numbers are labels of many things, so they count only if they are as many."""
        given = {label_key(x).casefold() for x in value.indexes.get(name, ())}
        is_shared = any(label_key(x).casefold() in given for x in labels[dim])
        if is_bare(name) or (is_shared and isinstance(labels[dim][0], str)):
            return True
        is_as_long = value.sizes[name] == len(labels[dim])
        return is_as_long and (is_shared or not given) and value.ndim <= len(dims)

    axes = tuple(name for name in others if not any(could_be(name, dim) for dim in free))
    axes = tuple(x for x in axes if value.sizes[x] > 1 or not (is_bare(x) or x == "time"))
    if bare := list(filter(is_bare, axes)):
        raise InputError(
            f"{what} has the dim {bare[0]}, which says nothing of what it is. To make it an axis "
            f"of the sweep, name it, as with .rename({bare[0]}='draw')."
        )
    if "time" in axes:
        raise InputError(
            f"{what} has the dim time. To have it vary in time, use model.force and dj.series; to "
            "run each of its values, rename the dim; or else pick one with .sel()."
        )
    return axes


def elements_of(
    what: str, array: "xr.DataArray", axes: Dims, dims: Dims, labels: Labels
) -> np.ndarray:
    """For each element of an input, its flat position among the dims of `array` but `axes`."""
    like = array.isel(dict.fromkeys(axes, 0), drop=True)
    if not dims and like.size > 1:
        raise InputError(
            f"{what} varies along {listing(like.dims)}, which is a dim of the model, but it is one "
            "number. Declare it with dims=, or rename the dim to make it an axis of the sweep."
        )
    numbers = type(like)(np.arange(like.size).reshape(like.shape), like.coords, like.dims)
    return np.asarray(aligned(what, numbers, dims, labels), int)


def check_swept(what: str, axes: Dims, swept: Collection[str]) -> None:
    if lacking := [dim for dim in axes if position_of(dim) not in swept]:
        raise InputError(
            f"{what} varies along {listing(lacking)}, which the model does not have. dj.sweep "
            "makes an axis of such a dim, but here there can be only one value. Pick one with "
            ".sel()."
        )


def _as_data_array(what: str, value: object) -> "xr.DataArray":
    import pandas as pd
    import xarray as xr

    if isinstance(value, xr.DataArray):
        return decoded(value)
    table = pd.Series(value) if isinstance(value, Mapping) else value
    assert isinstance(table, pd.Series | pd.DataFrame)
    if isinstance(table.index, pd.MultiIndex):
        if isinstance(table, pd.DataFrame) or table.index.has_duplicates:
            raise InputError(f"{what} must be a Series with each combination of labels once.")
        return table.to_xarray()
    names = [axis.name for axis in table.axes]
    if None in names or len(set(names)) < len(names):
        names = [
            name if names.count(name) == 1 and name else f"_{i}" for i, name in enumerate(names)
        ]
    return xr.DataArray(
        table.to_numpy(), dict(zip(names, map(list, table.axes), strict=True)), names
    )


def _slots(what: str, array: "xr.DataArray", dims: Dims, labels: Labels) -> list[int]:
    """Which of `dims` each axis of `array` is: by its name, or else by its labels and order."""
    names = distinct(dims)
    foreign = [str(name) for name in array.dims if name in labels and name not in names]
    slots: dict[Hashable, int] = {
        name: names.index(str(name)) for name in array.dims if name in names
    }
    others = [name for name in array.dims if name not in slots]
    for name in others:
        free = [slot for slot in range(len(dims)) if slot not in slots.values()]
        given = set(map(label_key, array.indexes[name])) if name in array.indexes else set()
        fitting = [slot for slot in free if given.issuperset(map(label_key, labels[dims[slot]]))]
        if array.ndim == len(dims):
            fitting = (fitting or free)[:1]
        elif not fitting:
            fitting = [slot for slot in free if given & set(map(label_key, labels[dims[slot]]))]
        # Another dim of the model may stand for a repeated one, if it has the same labels.
        is_wrong = name in foreign and not any(
            labels[str(name)] == labels[dims[x]] for x in fitting
        )
        if is_wrong or len(fitting) != 1:
            shown = ", ".join("unnamed" if str(x).startswith("_") else str(x) for x in array.dims)
            raise InputError(
                f"{what} has shape {array.shape} for ({shown}), which does not fit "
                f"{in_words(dims, labels)}. Name each of its axes after one of those dims."
            )
        slots[name] = fitting[0]
    # The axes of a repeated dim keep their order, whichever of them bears the dim's name.
    result = [slots[name] for name in array.dims]
    for dim in set(dims):
        axes = [axis for axis, slot in enumerate(result) if dims[slot] == dim]
        if any(array.dims[axis] in others for axis in axes):
            for axis, slot in zip(axes, sorted(result[axis] for axis in axes), strict=True):
                result[axis] = slot
    return result


def label_key(label: object) -> str:
    """The same for 1, 1.0 and "1", as the heading of a column is text even if it is a number."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _rows(what: str, dim: str, given: Sequence[object], wanted: Sequence[object]) -> list[int]:
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(given):
        rows.setdefault(label_key(label), []).append(row)
    if missing := [label for label in wanted if label_key(label) not in rows]:
        raise InputError(
            f"{what} has no value for the {dim} {listing(map(repr, missing), 5)}. It has "
            f"{len(given):,} labels ({listing(given, 5)}), and the model has {len(wanted):,}. "
            "To match by position, give a plain array, as by .to_numpy() (--by-position)."
        )
    if repeated := [label for label in wanted if len(rows[label_key(label)]) > 1]:
        raise InputError(f"{what} has more than one value for the {dim} {repeated[0]!r}.")
    return [rows[label_key(label)][0] for label in wanted]
