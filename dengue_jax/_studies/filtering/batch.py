"""A batch of filters that have the same turns: their tables, their stages, and one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from ..._backends.resident import Residence, Stage, Table, Use
from ..._integrate.horizon import Times
from ..._problem.function import Inputs
from ..._problem.running import traced
from ..._problem.stochastic.replicates import STREAM
from ..._status import Status
from ..._types import Tree
from .particles import Advance, Filtered, Particle, ParticleFunction, Period, Predicted, Start
from .resampling import CHILDREN, LEVELS, Node, Weights, summing, widths
from .turns import NONE, SLOTS, Turns

MOST_SAMPLED = 2**14  # of a filter's particles, for quantiles
_VALUES_A_READ = 2**16  # of samples; those of several turns are read and sorted together
_LARGEST_COPIED = 8  # elements of an input that each particle reads for itself


class Wanted(NamedTuple):
    """Beside the likelihood."""

    levels: tuple[float, ...] = ()  # of quantiles
    filtered: bool = False
    predicted: bool = False
    path: bool = False  # what one line of ancestors expected


class Shape(NamedTuple):
    particles: int
    record: int  # the length of a particle's
    shown: int  # the elements of the compartments that have quantiles


class Given(NamedTuple):
    """The arrays are by turn and filter, and the last axis of the first four is as in `Period`."""

    reports: np.ndarray
    held_out: np.ndarray
    scales: np.ndarray
    covariates: np.ndarray
    inputs: Inputs  # by filter, and with an axis of 1
    varying: tuple[str, ...]  # those of them that filters may differ in
    swarm: np.ndarray | None = None  # (filter, particle, unknown), from 0 to 1
    steps: np.ndarray | None = None  # of their walk: (filter, at the start or in a period, unknown)


@dataclass
class _Samples:
    """A ring of slots, with the turns that it has yet to give up."""

    tables: Sequence[Table]
    turns: np.ndarray
    stage: int
    keep_fn: Callable[[np.ndarray, Sequence[Table], Residence], None]
    taken: int = 0

    def take(self, residence: Residence, turn: int) -> None:
        if self.taken == len(self.turns) or self.turns[self.taken] != turn:
            return
        residence.launch(self.stage, turn)
        self.taken += 1
        held = (self.taken - 1) % self.tables[0].shape[0] + 1
        if held == self.tables[0].shape[0] or self.taken == len(self.turns):
            self.keep_fn(self.turns[self.taken - held : self.taken], self.tables, residence)


class Batch:
    """`run` gives arrays by filter and then by turn."""

    def __init__(
        self,
        function: ParticleFunction,
        shape: Shape,
        turns: Turns,
        given: Given,
        count: int,
        wanted: Wanted,
        *,
        sized: bool,
    ) -> None:
        self._function, self._shape, self._turns, self._given = function, shape, turns, given
        self._count, self._wanted, self._sized = count, wanted, sized
        self.stages: list[Stage] = []
        self.turns = turns.size
        self._samples: list[_Samples] = []
        self._found: dict[str, np.ndarray] = {}
        self._each_turn = each = np.arange(turns.size)
        self._filters = Use(Table.of(np.arange(count).reshape(1, -1, 1)))
        inputs, own = jax.tree.map(_constant, given.inputs), given.inputs.given
        arrays = (name for name in given.varying if isinstance(own.get(name), np.ndarray))
        inputs.given.update({name: Use(Table.of(own[name][None])) for name in arrays})
        self._inputs = inputs._replace(times=self._times())

        size, columns = shape.particles, len(function.columns)
        self._records = self._table(SLOTS, size, shape.record)
        kept = each * wanted.path
        self._expected = Use(self._table(kept[-1] + 1, size, columns), kept)
        self._parents = Use(self._table(kept[-1] + 1, size), kept)
        weights = Weights(Use(self._table(1, size)), Use(self._table(1, size)))
        shares = self._add_sums(weights)
        self._sums = range(len(self.stages))

        walks: dict[str, Use] = {}
        if given.steps is not None:
            steps = np.pad(given.steps, ((0, 0), (0, 1), (0, 0))).swapaxes(0, 1)[:, :, None]
            slots = np.where(turns.period == NONE, 2, 1) * (each > 0)
            walks = {"steps": Use(Table.of(steps), slots)}
        swarm = {} if given.swarm is None else {"swarm": Use(Table.of(given.swarm[None]))}
        records = Use(self._records, turns.target)
        first = records, weights
        self._start = self._add(Start, np.arange(size), given.reports, walks | swarm, first)
        latest, before = np.zeros(SLOTS, int), np.zeros(turns.size, int)
        for turn in each:
            before[turn], latest[turns.target[turn]] = latest[turns.source[turn]], turn
        tables: dict[str, Tree] = {
            "shares": [Use(x, turns.source, is_whole=True) for x in shares],
            "records": Use(self._records, turns.source, is_whole=True),
            "log_weight": Use(self._root.log, before),
        }
        results = records, weights, self._expected, self._parents
        self._advance = self._add(Advance, np.arange(size), given.reports, walks | tables, results)
        self._add_samples(tables["records"])

    def _table(self, slots: int | np.integer, *own: int) -> Table:
        return Table((int(slots), self._count, *own))

    def _by_turn(self, values: np.ndarray, *own: int) -> Use:
        """The same for all filters."""
        return Use(Table.of(values.reshape(-1, 1, 1, *own)), self._each_turn, is_shared=True)

    def _times(self) -> Times:
        turns, use = self._turns, self._by_turn
        unused = use(np.ones(turns.size))
        return Times(use(turns.end), use(turns.since), unused, use(turns.begin), use(turns.read, 1))  # type: ignore[arg-type]

    def _example(self, args: Tree) -> Tree:
        return jax.tree.map(lambda x: x.example(sized=self._sized), args)

    def _add(
        self,
        kind: type[ParticleFunction],
        numbers: np.ndarray,
        reports: np.ndarray,
        tables: dict[str, Tree],
        results: Tree,
    ) -> int:
        given, particles = self._given, _number(self._shape.particles)
        arrays = reports, given.scales, given.covariates
        own = (Use(Table.of(x[:, :, None]), self._each_turn) for x in arrays)
        period = Period(self._by_turn(self._turns.number), *own)
        each = Use(Table.of(numbers[None, None]))
        args = Particle(self._inputs, period, self._filters, each, particles, tables)
        function = kind(**vars(self._function))
        mapped = traced(function, self._example(args), rank=2, largest_unshared=0).mapped
        grid = self._count, len(numbers)
        self.stages.append(Stage(mapped, grid, *map(jax.tree.leaves, (args, results))))
        return len(self.stages) - 1

    def _add_sums(self, children: Weights) -> list[Table]:
        """A stage for each level of the tree. It gives their shares, padded to `LEVELS`."""
        shares, below = [], self._shape.particles
        for width in widths(below):
            slots = self._each_turn * (width == 1)
            self._root = Weights(*(self._table(slots[-1] + 1, width) for _ in Weights._fields))
            shares.append(self._table(SLOTS, width, CHILDREN))
            whole = jax.tree.map(lambda x: Use(x.table, is_whole=True), children)
            numbers = Use(Table.of(np.arange(width)[None, None]))
            node = Node(whole, self._filters, numbers, _number(below))
            children, below = Weights(*(Use(x, slots) for x in self._root)), width
            results = [*children, Use(shares[-1], self._turns.target)]
            mapped = summing(self._example(node))
            self.stages.append(Stage(mapped, (self._count, width), jax.tree.leaves(node), results))
        return shares + shares[-1:] * (LEVELS - len(shares))

    def _add_samples(self, records: Use) -> None:
        turns, wanted, shape = self._turns, self._wanted, self._shape
        count = min(shape.particles, MOST_SAMPLED)
        numbers, columns = np.arange(count) * shape.particles // count, len(self._function.columns)

        def add(
            kind: type, when: np.ndarray, tables: Tree, sizes: list[int], keep_fn: Tree
        ) -> None:
            ring = max(min(_VALUES_A_READ // (self._count * count * sizes[0]), when.sum()), 1)
            rings = [self._table(ring, count, size) for size in sizes]
            results = [Use(x, np.maximum(np.cumsum(when) - 1, 0) % ring) for x in rings]
            stage = self._add(kind, numbers, self._given.held_out, tables, results)
            self._samples.append(_Samples(rings, np.flatnonzero(when), stage, keep_fn))

        def whole(use: Use) -> Use:
            return Use(use.table, use.slots, is_whole=True)

        def blank(name: str, *own: int) -> None:
            self._found[name] = np.full((self._count, turns.size, *own), np.nan)

        if wanted.filtered:
            tables = {"records": records, "parents": whole(self._parents)}
            blank("filtered", shape.shown, len(wanted.levels))
            add(Filtered, turns.resampled != NONE, tables, [shape.shown], self._keep_filtered)
        if wanted.predicted:
            tables = {"expected": whole(self._expected)}
            blank("predicted", columns, len(wanted.levels))
            blank("log_density", columns)
            add(Predicted, turns.period != NONE, tables, [columns] * 2, self._keep_predicted)

    def _keep_filtered(self, turns: np.ndarray, tables: Sequence[Table], at: Residence) -> None:
        values = at.read(tables[0])[: len(turns)]
        self._found["filtered"][:, turns] = quantiles_of(values, self._wanted.levels)

    def _keep_predicted(self, turns: np.ndarray, tables: Sequence[Table], at: Residence) -> None:
        values = at.read(tables[0])[: len(turns)]
        self._found["predicted"][:, turns] = quantiles_of(values, self._wanted.levels)
        is_held = ~np.isnan(self._given.held_out[turns])
        if (scored := is_held.any((1, 2))).any():
            logs = np.moveaxis(at.read(tables[1])[: len(turns)][scored], 2, -1).copy()
            logs[np.isnan(logs)] = -np.inf
            mean = special.logsumexp(logs, axis=-1) - np.log(logs.shape[-1])
            mean = np.where(is_held[scored], mean, np.nan)
            self._found["log_density"][:, turns[scored]] = mean.swapaxes(0, 1)

    def run(self, residence: Residence, tick: Callable[[float], None]) -> dict[str, np.ndarray]:
        """`tick` is told the share that is done."""
        turns = self._turns
        for turn in range(turns.size):
            residence.launch(self._advance if turn else self._start, turn)
            for stage in self._sums:
                residence.launch(stage, turn)
            for samples in self._samples:
                samples.take(residence, turn)
            tick((turn + 1) / turns.size)
        root = Weights(*(residence.read(x)[:, :, 0].T.copy() for x in self._root))
        found = self._found | {
            "log_mean": root.log - np.log(self._shape.particles),
            "ess": 1 / np.where(root.squares > 0, root.squares, np.nan),
            "failed": root.failed,
            "status": np.where(root.failed == self._shape.particles, root.worst, Status.COLLAPSED),
            "worst": root.worst,
        }
        if self._function.walking:
            last = residence.read(self._records)[turns.target[-1]]
            found["swarm"] = last[:, :, -len(self._function.walking) :].copy()
        if self._wanted.path:
            found["path"] = self._path(residence)
        return found

    def _path(self, residence: Residence) -> np.ndarray:
        """Back from one of the last particles, which the filter's key picks."""
        expected, parents = (residence.read(x.table) for x in (self._expected, self._parents))
        filters, path = np.arange(self._count), np.empty_like(expected[:, :, 0])
        particle = self._given.inputs.given[STREAM[0]].ravel().astype(int) % self._shape.particles
        for turn in range(self._turns.size - 1, 0, -1):
            path[turn] = expected[turn, filters, particle]
            particle = parents[turn, filters, particle].astype(int)
        return path.swapaxes(0, 1)


def _number(value: float) -> Use:
    return Use(Table.of(np.full((1, 1, 1), value)), is_shared=True)


def _constant(values: np.ndarray) -> Use:
    return Use(Table.of(values[None]), is_shared=len(values) == 1 and values.size > _LARGEST_COPIED)


def quantiles_of(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """From (turn, filter, particle, element) to (filter, turn, element, level), as `np.nanquantile`
    gives them, which takes ten times as long."""
    ordered = values.transpose(1, 0, 3, 2).copy()
    ordered.sort()
    counts = np.full((*ordered.shape[:-1], 1), ordered.shape[-1])
    if np.isnan(ordered[..., -1]).any():
        counts -= np.isnan(ordered).sum(-1, keepdims=True)
    places = np.maximum(counts - 1, 0) * np.array(levels)
    low, high = (
        np.take_along_axis(ordered, f(places).astype(int), -1) for f in (np.floor, np.ceil)
    )
    return low + places % 1 * (high - low)
