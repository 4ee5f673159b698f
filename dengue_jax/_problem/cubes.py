"""One labelled input: a DataArray, lazy or not, of which each point reads its own cell."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._conventions import decoded
from .._data.readers.samples import longest_bridged, without_fills
from .._errors import InputError
from .._model.forcing import YEAR, Series
from .._model.quantities import Parameter
from .._status import Status
from .._types import Dims, Shape
from .._units import Conversion

MOST_READ = 2**24  # values at a time: 128 MiB of float64, of which a few copies exist at once
_TILE = 2**15  # values that are transposed together, and so stay in the cache
_WIDEST_WASTE = 4  # cells read for each that is wanted, before scattered ones are read apart


@dataclass(frozen=True, eq=False)
class Cube:
    """`array` is as the user gave it. Its `axes` are the sweep's, and its other dims its own."""

    name: str  # among a point's inputs
    array: xr.DataArray
    axes: Dims
    entry: Parameter = field(default_factory=lambda: Parameter(0.0))
    converted: Conversion = field(default_factory=Conversion)
    # For each element of the input, its flat position among the own dims but time.
    elements: np.ndarray | None = None
    series: Series | None = None
    # For a dim, the position in `array` of each of the sweep's labels, or of each sample.
    orders: Mapping[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def own_dims(self) -> Dims:
        time = (self.series.cube.time,) if self.series and self.series.cube else ()
        return *time, *(str(x) for x in self.array.dims if x not in (*self.axes, *time))

    @property
    def shape(self) -> Shape:
        """Of what a point is given."""
        if self.series:
            return *self.series.values.shape, 1
        own = tuple(self.array.sizes[dim] for dim in self.own_dims)
        return own if self.elements is None else self.elements.shape

    @property
    def cell_size(self) -> int:
        return max(math.prod(self.shape), math.prod(len(self.order(x)) for x in self.own_dims))

    @property
    def is_lazy(self) -> bool:
        return not self.array.variable._in_memory

    def chunk(self, dim: str) -> int:
        """How many along `dim` are read at the cost of one."""
        stored = self.array.encoding.get("preferred_chunks", {}).get(dim, 1)
        if not self.is_lazy or self.array.chunks is None:
            return min(stored if self.is_lazy else 1, self.array.sizes[dim])
        sizes = self.array.variable.chunksizes[dim]
        return 1 if len(sizes) == 1 and self.array.encoding.get("contiguous") else max(sizes)

    def order(self, dim: str) -> np.ndarray:
        return self.orders[dim] if dim in self.orders else np.arange(self.array.sizes[dim])

    def narrowed(self, positions: Mapping[str, np.ndarray]) -> "Cube":
        """With no more of its array than holds those of the sweep's `positions`."""
        spans = {dim: _span(self.order(dim)[positions[dim]]) for dim in self.axes}
        orders = {dim: self.order(dim) - span.start for dim, span in spans.items()}
        return replace(self, array=self.array.isel(spans), orders={**self.orders, **orders})

    def raw(self, positions: Mapping[str, np.ndarray]) -> np.ndarray:
        """The cells at `positions`, which broadcast together, with NaN for what is missing."""
        places = np.broadcast_arrays(*(self.order(dim)[positions[dim]] for dim in self.axes))
        cells = self._cells([x.ravel() for x in places])
        return cells.reshape(*places[0].shape, *cells.shape[1:])

    def _cells(self, places: list[np.ndarray]) -> np.ndarray:
        spans, count = list(map(_span, places)), len(places[0])
        box = [x.stop - x.start for x in spans]
        if math.prod(box) > max(_WIDEST_WASTE * count, MOST_READ // self.cell_size):
            axis = int(np.argmax(box))
            is_low = places[axis] < spans[axis].start + box[axis] // 2
            halves = [self._cells([x[half] for x in places]) for half in (is_low, ~is_low)]
            return np.concatenate(halves)[np.argsort(np.argsort(~is_low, stable=True))]
        own = {dim: self.order(dim) for dim in self.own_dims}
        region = dict(zip(self.axes, spans, strict=True)) | {k: _span(x) for k, x in own.items()}
        part = self.array.variable.isel(region)
        part = part.compute(**_scheduler(part))
        array = xr.DataArray(part)
        array.encoding = part.encoding
        numbers = decoded(array).variable.transpose(*region).to_numpy()
        numbers = _in_c_order(numbers, len(box)).reshape(-1, *numbers.shape[len(box) :])
        rows = np.ravel_multi_index([x - s.start for x, s in zip(places, spans, strict=True)], box)
        for axis, wanted in enumerate([rows, *(x - x.min() for x in own.values())]):
            if not np.array_equal(wanted, np.arange(numbers.shape[axis])):
                numbers = numbers.take(wanted, axis)
        return numbers

    def checksums(self, raw: np.ndarray) -> np.ndarray:
        """Of each cell."""
        grid = raw.shape[: raw.ndim - len(self.own_dims)]
        rows: Any = np.ascontiguousarray(raw).reshape(math.prod(grid), -1)
        return np.fromiter(map(zlib.crc32, rows), np.uint32, len(rows)).reshape(grid)

    def mended(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the model's elements and with gaps bridged, and the status of each cell."""
        grid = raw.shape[: raw.ndim - len(self.own_dims)]
        if self.elements is not None:
            leading = raw.shape[: len(grid) + bool(self.series)]
            flat = raw.reshape(*leading, -1)
            raw = flat[..., self.elements] if self.elements.ndim else flat[..., 0]
        cells = raw.reshape(math.prod(grid), *raw.shape[len(grid) :])
        if self.series and self.series.cube:
            cells = _bridged(without_fills(cells), self.series)[:, self.series.cube.used]
        rows = cells.reshape(len(cells), -1)
        status = np.where(np.isnan(rows.min(1)), Status.INPUT_GAP, Status.OK).astype(np.int8)
        if status.any():
            status[np.isnan(np.fmax.reduce(rows, 1))] = Status.NO_INPUT
        return cells.reshape(*grid, *self.shape), status.reshape(grid)

    def outside(self, values: np.ndarray) -> tuple[int, str] | None:
        """A flat position of converted `values` at which the model allows no such, and why."""
        for extreme in (np.fmin, np.fmax):
            if not np.isnan(value := extreme.reduce(values, None, initial=np.nan)):
                try:
                    self.entry.check(self.name.removesuffix(" series"), value)
                except InputError as error:
                    return int(np.argmax(values == value)), str(error)
        return None


def _span(positions: np.ndarray) -> slice:
    return slice(int(positions.min()), int(positions.max()) + 1)


def _scheduler(part: xr.Variable) -> dict[str, Any]:
    """It is read where it is needed, unless it is already in the memory of a cluster."""
    if part.chunks is None:
        return {}
    import dask

    layers = part.data.dask.layers.values()
    tasks = (next(iter(x.values()), None) for x in layers if x.is_materialized())
    is_held = any(type(x).__name__ == "Future" for x in tasks)
    return {} if is_held else {"scheduler": dask.get}  # an older dask warns of one given by name


def _in_c_order(numbers: np.ndarray, rank: int) -> np.ndarray:
    """As floats. Files put time first, and NumPy would transpose it a cache line to a value."""
    dtype = numbers.dtype if numbers.dtype.kind == "f" else float
    if numbers.ndim == rank or numbers.flags.c_contiguous:
        return np.ascontiguousarray(numbers, dtype)
    found, cells = np.empty(numbers.shape, dtype), math.prod(numbers.shape[:rank])
    step = max(_TILE // cells, 32)
    for first in range(0, numbers.shape[rank], step):
        tile = (*[slice(None)] * rank, slice(first, first + step))
        found[tile] = numbers[tile]
    return found


def _bridged(cells: np.ndarray, series: Series) -> np.ndarray:
    """As `dj.series` bridges the gaps of one series. `cells` has time on its second axis."""
    assert series.cube
    if series.cube.max_gap is None:
        return cells
    days, missing = series.cube.days, np.moveaxis(np.isnan(cells), 1, -1)
    longest = longest_bridged(series.cube.max_gap, np.diff(days))
    bridged = cells.astype(float)
    for cell in map(tuple, np.argwhere(missing.any(-1) & ~missing.all(-1))):
        row, gaps = np.moveaxis(bridged, 1, -1)[cell], missing[cell]
        known, values = days[~gaps], row[~gaps]
        if series.repeats:
            known, values = np.r_[known - YEAR, known, known + YEAR], np.tile(values, 3)
        elif not series.interpolates:  # the last one holds on
            known, values = np.append(known, 2 * days[-1] - days[-2]), np.append(values, np.nan)
        after = np.searchsorted(known, days[gaps])
        widths = np.diff(known, prepend=-np.inf, append=np.inf)[after]
        filled = np.interp(days[gaps], known, values) if series.interpolates else values[after - 1]
        row[gaps] = np.where(widths <= longest, filled, np.nan)
    return bridged
