"""The shape of a result, and how it is cut into blocks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .._status import Status
from .._variables import STATUS as STATUS
from .._variables import Coordinate, Variable

Block = tuple[int, ...]  # a position in the grid of blocks
Region = tuple[slice, ...]
Json = dict[str, Any]  # an object, as read from or written to a JSON file

OUT_OF_STEPS = (Status.STEP_LIMIT, Status.CHATTERING)  # what a higher max_steps may change

# Of a block.
_FEWEST_POINTS = 256  # with fewer, writing it takes longer than computing it
_MOST_POINTS = 2**20  # of the cheapest kind; a kill loses the blocks in progress
_MOST_BYTES = 2**25  # a reader holds several at once
_MOST_PADDING = 1.5  # the grid's size with its short blocks filled out, over its true size


@dataclass(frozen=True)
class Blocks:
    """A grid of `shape` cut into pieces of `chunks`. Each block is one chunk of every output."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def cut(
        cls,
        shape: tuple[int, ...],
        point_bytes: int,
        relative_cost: float = 1,
        wanted: int = 20,
        runs: int = 1,
    ) -> "Blocks":
        """Near-cubic blocks, so that a slice along any axis reads few of them.

        `wanted` is enough to show progress and feed a few workers. Nothing here depends on the
        machine, so a run can be resumed on any other. Each point is `runs` solves.
        """
        fewest = _FEWEST_POINTS / runs
        points = max(math.prod(shape) / wanted, fewest)
        points = min(points, max(_MOST_POINTS / relative_cost / runs, fewest))
        points = max(min(points, _MOST_BYTES / point_bytes), 1)
        chunks = list(shape)

        def padded_size() -> int:
            return math.prod(-(-n // chunk) * chunk for n, chunk in zip(shape, chunks, strict=True))

        def shorten(axis: int) -> None:
            pieces = -(-shape[axis] // (chunks[axis] - 1 - chunks[axis] // 16))
            chunks[axis] = -(-shape[axis] // pieces)

        while math.prod(chunks) > points:
            shorten(longest := chunks.index(max(chunks)))
            # Uneven cuts of many short axes would compound into a host of tiny blocks.
            while padded_size() / math.prod(shape) > _MOST_PADDING:
                shorten(longest)
        for axis, size in enumerate(shape):  # take back what the last cuts overshot
            room = int(points) // (math.prod(chunks) // chunks[axis])
            chunks[axis] = -(-size // -(-size // room))
        return cls(shape, tuple(chunks))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Block]:
        return product(*map(range, self.counts))

    def region(self, block: Block) -> Region:
        sides = zip(block, self.chunks, self.shape, strict=True)
        return tuple(slice(i * chunk, min((i + 1) * chunk, size)) for i, chunk, size in sides)

    def points_in(self, block: Block) -> int:
        return math.prod(side.stop - side.start for side in self.region(block))


@dataclass(frozen=True)
class Layout:
    """All of a result but its values."""

    dims: tuple[str, ...]  # of the grid
    sizes: Mapping[str, int]
    coords: Mapping[str, Coordinate]
    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any]

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.dims)

    def extra_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variables[name].dims)

    @property
    def point_bytes(self) -> int:
        return sum(
            np.dtype(variable.dtype).itemsize * math.prod(self.extra_shape(name))
            for name, variable in self.variables.items()
        )
