"""`after=`: the result of earlier runs, as the inputs of runs that go on from them.

Its state is one more labelled input, so its dims become axes as any others do. The inputs that it
holds become ordinary `params`, and its last day the `start`.
"""

import hashlib
import json
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listing, warn
from .._integrate.methods import STOCHASTIC_SOLVERS
from .._integrate.saved_state import (
    AT,
    DAY,
    INPUT,
    LEFT_OUT,
    TIMELESS,
    entries_of_input,
    labels_of,
)
from .._model.declaration import INITIAL_PREFIX, Declaration
from .._model.dims import distinct
from .._model.equations import Equations
from .._outputs.kinds import ENTRY, STATE
from .._status import Status
from .._types import Shape
from .._variables import EARLIER, REPLICATE, STATUS, recipe_in
from .cubes import Cube
from .starting import DAY_ZERO, FIRST_DAY, Calendar, Start

_TABLE = "point"
_MOST_KEPT = 1024  # entries of a fixed array, since every state repeats it
# What of a recipe does not tell one burn-in from another. Its grid may have grown.
_NO_IDENTITY = ("grid", "labelled", "coordinates", "hashes", "outputs", "max_steps", "after")


@dataclass(frozen=True, eq=False)
class Earlier:
    """What is known of earlier runs. It has a `cube` once the model that goes on is known."""

    state: xr.DataArray
    start: Start  # where they ended
    recipe: Mapping[str, Any]
    uniform: Mapping[str, float]  # by label, the entries of inputs that all points share
    along: Mapping[str, pd.DataFrame]  # by the dim that an input was the axis of, its entries
    cube: "StateCube | None" = None

    @classmethod
    def of(cls, after: Any) -> "Earlier":
        """It reads a lazy state once, a chunk at a time."""
        if isinstance(after, Earlier):
            return after
        result = _as_result(after)
        state = result[STATE.kind].transpose(..., ENTRY)
        labels = [x for x in state.indexes[ENTRY] if x == DAY or x.startswith(INPUT)]
        held, dims = state.sel({ENTRY: labels}).variable, state.dims[:-1]
        found = {"low": _extreme(np.fmin, held, dims), "high": _extreme(np.fmax, held, dims)}
        owners = np.array(list(map(_input_of, labels)))
        axes = {str(dim): owners == dim for dim in dims if dim in owners}
        for dim, is_own in axes.items():
            own = held[..., is_own]
            extreme = _extreme(np.fmax, own, [x for x in dims if x != dim])
            found[f"of {dim}"] = xr.Variable((dim, f"entry of {dim}"), extreme.data)
        if STATUS in result:
            found[STATUS] = (~result[STATUS].isin([Status.OK, Status.NO_INPUT])).variable.sum()
        ends = xr.Dataset(found).compute()
        ranges = dict(zip(labels, zip(ends.low.values, ends.high.values, strict=True), strict=True))
        _check_days(*ranges[DAY])
        if failed := int(ends.get(STATUS, 0)):
            warn(
                f"{failed:,} of the {result[STATUS].size:,} points of after= failed or were not "
                "run, so nothing goes on from them. They have status 9, no_input."
            )
        # The shortest decimal, so that what was 0.3 before float32 held it is 0.3 again.
        uniform = {x: float(str(low)) for x, (low, high) in ranges.items() if low == high}
        along = {
            dim: pd.DataFrame(ends[f"of {dim}"].values, state[dim].values, np.array(labels)[is_own])
            for dim, is_own in axes.items()
        }
        start = Start(uniform.pop(DAY), _calendar_of(state))
        return cls(state, start, recipe_in(result.attrs), uniform, along)

    @property
    def identity(self) -> str:
        """For a recipe. If it has axes, each point's own state is in the store's checksums."""
        kept = {key: x for key, x in self.recipe.items() if key not in _NO_IDENTITY}
        digest = hashlib.sha256(json.dumps(kept, sort_keys=True).encode())
        if self.cube and self.cube.shared is not None:
            digest.update(np.nan_to_num(self.cube.shared).tobytes())
        name = kept.get("model", "a run")
        return f"{name} up to day {self.start.day:g} (#{digest.hexdigest()[:12]})"

    @cached_property
    def inputs(self) -> list[str]:
        """Those that were set or swept."""
        labels = self.state.indexes[ENTRY]
        return list(dict.fromkeys(_input_of(x) for x in labels if x.startswith(INPUT)))

    @cached_property
    def columns(self) -> dict[str, str]:
        """For each input that was an axis, or a column of a table of points, its dim."""
        coords = {k: self.state.coords[k].dims for k in self.inputs if k in self.state.coords}
        dims = {name: str(x[0]) for name, x in coords.items() if len(x) == 1}
        return {name: dim for name, dim in dims.items() if dim == name or dim.startswith(_TABLE)}

    def settings(self, solver: object, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those of stochastic runs that carry over, where the `given` ones are None."""
        own, recipe, found = self.state.sizes.get(REPLICATE), self.recipe, dict[str, Any]()
        if isinstance(solver, str) and solver == "auto" and "seed" in recipe:
            solver, step = recipe["solver"], recipe["dt"]
            found = {"solver": solver, "dt": None if isinstance(step, str) else step}
        if not (isinstance(solver, str) and solver.lower() in STOCHASTIC_SOLVERS):
            return {}
        if own and given["replicates"] not in (None, own):
            raise InputError(
                f"after= has {own:,} replicates, and each goes on as one, so replicates cannot be "
                f"{given['replicates']!r}. To run several from each, rename that dim first, as in "
                "after.rename(replicate='history')."
            )
        found |= {"seed": recipe.get("seed"), "replicates": own}
        return {key: x for key, x in found.items() if key == "solver" or given[key] is None}

    def axis(self, model: Declaration, name: str) -> Any:
        """One of the `columns` as a grid has it: its values, or its scenarios by label."""
        labels = self.state[name].values
        if name not in self.along:
            return labels
        held = self.along[name][self._entries(model, name)]
        # Where every point failed nothing is solved, and any value will do.
        numbers = labels.astype(self.state.dtype) if labels.dtype.kind in "fiu" else np.nan
        if (held.isna() | held.eq(numbers, axis=0)).all(axis=None):
            return labels
        rows = held.fillna(held.max()).to_numpy(float)
        rows = rows.reshape(-1, *model.shape(model.inputs[name].dims))
        return dict(zip(labels.tolist(), rows, strict=True))

    def params(self, model: Declaration, given: Collection[str]) -> dict[str, Any]:
        """The inputs that `model` has too, but for its `columns` and those `given` anew."""
        inputs, found = model.inputs, dict[str, Any]()
        elements = [inputs.element(name) for name in given]
        for name in self.inputs:
            base = name.removesuffix(LEFT_OUT).partition("[")[0]
            if base in given or base not in inputs or name in self.columns:
                continue
            if name.endswith(LEFT_OUT):
                raise InputError(
                    f"{base} was set for the runs of after=, but is too large to be kept in their "
                    "state. Give it again in params=."
                )
            if not (element := inputs.element(name)) or element not in elements:
                found[name] = self._value(model, name)
        return found

    def _entries(self, model: Declaration, name: str) -> list[str]:
        entries = entries_of_input(model, name)
        if self.state.indexes[ENTRY].get_indexer(entries).min() < 0:
            raise InputError(
                f"{name} was set for the runs of after=, but has other elements in {model.name}. "
                "Give it again."
            )
        return entries

    def _value(self, model: Declaration, name: str) -> Any:
        dims, entries = model.inputs[name].dims or (), self._entries(model, name)
        if all(x in self.uniform for x in entries):
            return np.reshape([self.uniform[x] for x in entries], model.shape(dims))[()]
        # Replicates of one point have the same inputs.
        held = self.state.sel({ENTRY: entries}).isel({REPLICATE: 0}, missing_dims="ignore")
        values = held.data.reshape(*held.shape[:-1], *model.shape(dims))
        coords = {dim: held[dim].values for dim in held.dims[:-1] if dim in held.indexes}
        return xr.DataArray(values, coords, (*held.dims[:-1], *distinct(dims)))

    def for_runs(
        self, equations: Equations, given: Collection[str], day: float, *, is_stochastic: bool
    ) -> "Earlier":
        """From that `day`. What is `given` anew, as ``initial_I``, replaces what was held."""
        model, labels, wanted = equations.model, self.state.indexes[ENTRY], labels_of(equations)
        compartments = labels[[": " not in x.partition("[")[0] for x in labels]]
        if len(lost := compartments.difference(wanted.tolist(), sort=False)):
            raise InputError(
                f"The runs of after= have {listing(lost, 6)}, which {model.name} lacks. Go on with "
                f"a model that has it, or leave it out with after.drop_sel({ENTRY}=[...])."
            )
        positions = labels.get_indexer(wanted)
        if day != self.start.day:
            positions[~np.isin(wanted, [*compartments, *TIMELESS])] = -1
        for name in (x for x in given if x.startswith(INITIAL_PREFIX) and x not in self.columns):
            element = model.inputs.element(name)
            for stage in model.stages_of(model.inputs.base_of(name).removeprefix(INITIAL_PREFIX)):
                if stage in equations.index:
                    own = np.array(equations.positions([equations.index[stage]]))
                    positions[own[element.positions] if element else own] = -1
        # The state has the values of these, whatever a coordinate says.
        said = [x for x in self.inputs if x in self.state.coords and x not in self.columns]
        array = self.state.drop_vars([x for x in said if x in model.inputs])
        if is_stochastic and REPLICATE not in array.dims:
            array = array.drop_vars(REPLICATE, errors="ignore").expand_dims(REPLICATE)
        own_dims = (REPLICATE, ENTRY) if is_stochastic else (ENTRY,)
        axes = tuple(str(x) for x in array.dims if x not in own_dims)
        array = array.transpose(*axes, *own_dims)
        array.attrs, array.encoding = {}, {}
        cube = StateCube(EARLIER, array, axes, elements=positions, day=labels.get_loc(DAY))
        return replace(self, cube=cube)

    def repeats(self, swept: Collection[str]) -> dict[str, np.ndarray]:
        """For each dim along which its runs' keys had values and no labels, and so have these: how
        many equal points come earlier."""
        by_dim: dict[str, dict[str, np.ndarray]] = {}
        for name, dim in self.columns.items():
            if name in swept:
                by_dim.setdefault(dim, {})[name] = self.state[name].values
        tables = {dim: pd.DataFrame(columns) for dim, columns in by_dim.items()}
        found = {
            k: x.groupby(list(x), sort=False).cumcount().to_numpy(float) for k, x in tables.items()
        }
        return {dim: x for dim, x in found.items() if dim == _TABLE or not x.any()}


@dataclass(frozen=True, eq=False)
class StateCube(Cube):
    """`elements` gives the place of each entry that a kernel takes, or -1 for one that is new."""

    day: int = 0  # the place of an entry that every state has

    @property
    def shape(self) -> Shape:
        assert self.elements is not None
        return *(self.array.sizes[dim] for dim in self.own_dims[:-1]), len(self.elements)

    @cached_property
    def shared(self) -> np.ndarray | None:
        """What every point takes, if it has no axes."""
        return None if self.axes else self.mended(self.array.to_numpy())[0].astype(float)

    def mended(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.elements is not None
        is_absent = np.isnan(raw[..., self.day]).any(tuple(range(1 - len(self.own_dims), 0)))
        values = np.where(self.elements < 0, np.nan, raw[..., self.elements])
        return values, np.where(is_absent, Status.NO_INPUT, Status.OK).astype(np.int8)

    def outside(self, values: np.ndarray) -> None:
        return None


def carried(model: Declaration, chosen: Collection[str], swept: Collection[str]) -> tuple[str, ...]:
    """What a state holds of the inputs that are `chosen` for all points, or `swept`."""
    found = []
    for name in sorted({*chosen, *swept}):
        if name in swept or math.prod(model.shape(model.inputs[name].dims)) <= _MOST_KEPT:
            found.append(name)
        elif not name.startswith(INITIAL_PREFIX):
            found.append(name + LEFT_OUT)
    return tuple(found)


def _input_of(label: str) -> str:
    """The name of the input that an entry belongs to."""
    name = label.removeprefix(INPUT)
    return name if "[" in (whole := name.partition(AT)[0]) else whole


def _extreme(pick: np.ufunc, values: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    """Passing over NaN. xarray's own would warn of each chunk in which every point failed."""
    blank = np.inf if pick is np.fmin else -np.inf
    filled = values.fillna(blank)
    found = (filled.min if pick is np.fmin else filled.max)(dims, skipna=False) if dims else filled
    return found.where(found != blank)


def _check_days(first: float, last: float) -> None:
    if np.isnan(first):
        raise InputError("after= has no point that succeeded. Look at its status.")
    if first != last:
        raise InputError(
            f"The runs of after= end on different days, from {first:g} to {last:g}. Go on from "
            "those of one day at a time."
        )


def _as_result(after: Any) -> xr.Dataset:
    if isinstance(after, xr.DataArray):
        after = after.to_dataset(name=STATE.kind)
    if not isinstance(after, xr.Dataset):
        raise InputError(f"after= takes a result, such as one from dj.open, not {after!r:.60}.")
    state = after.get(STATE.kind)
    if state is None or DAY not in state.indexes.get(ENTRY, ()):
        raise InputError(
            "after= needs a result with the output 'state', as in "
            "dj.sweep(model, grid, days=3650, outputs=['state']). Final values leave out what "
            "events and random numbers remember; to start from those alone, give them as initial=."
        )
    if not state.size:
        raise InputError("after= is empty. If it was cut with a slice, check the ends of that.")
    return after


def _calendar_of(state: xr.DataArray) -> Calendar | None:
    if DAY_ZERO not in state.attrs:
        return None
    zero, day = Calendar(0.0, np.datetime64(state.attrs[DAY_ZERO], "s")), state.attrs[FIRST_DAY]
    return Calendar(float(day), zero.dates(day))
