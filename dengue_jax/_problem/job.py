"""A checked request for outputs of a model, and the stages that evaluate it on a grid.

A point is solved, solved again if it asks to be, and finished. Under a stochastic solver it is also
run once for each replicate, and the runs are gathered; what needs no run, such as `r0`, is solved.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._analysis.impulses import without_idle
from .._backends.kernel import Points, Tick, ignore, slab_of
from .._backends.mapping import Mapped
from .._backends.pool import DevicePool, Usage
from .._backends.threads import available_cores
from .._errors import InputError, unknown_name, warn
from .._integrate.stochastic.chain import ChainMethod
from .._model.declaration import DISCOUNT_RATE, Chosen, Declaration
from .._model.dims import check_swept, is_position
from .._model.equations import Equations, warn_of_idle_forcings
from .._model.model import Model, declared, equations_of
from .._model.switching import described
from .._status import Status
from .._types import Columns, Quantity, Shape, Values
from .._variables import CHECKSUM, EARLIER, REPLICATE, STATUS, Coordinate, Variable
from .continuing import carried
from .cubes import Cube
from .features import Case, Purpose, check_features
from .finishing import Finished, finish_on_host, needs_the_host
from .function import Inputs, PointFunction
from .labelled import Axes, Labelled, labelled_names, present_only, put_back
from .outputs import STATE, Output, describe, parse_requests
from .preparing import function_of
from .running import run_points, traced
from .scenarios import positions_of, stacks_of
from .settings import Settings, check_elements, fixed_values, values_taken
from .starting import DAY_ZERO, FIRST_DAY, Calendar
from .stochastic.individuals import check_individuals, unstated
from .stochastic.keys import REPEAT, keys_of, without_common
from .stochastic.replicates import STREAM, Replicates, StochasticFunction
from .stochastic.statistics import Request

STIFF_FLAG, STEP = "stiff", "dt"
STEPPING = ("trajectory", "periodic", "branching", "daily")  # the families that go through time
_DAYS = ("peak_day", "first_day", "extinction_day")
_MOST_BATCH_BYTES = 2**28  # a run holds a few batches in memory at once
_AGREEMENT_IN_RTOLS = 10  # a device that rounds otherwise takes other steps
_STATUS_ATTRS = {
    "long_name": "outcome of each point",
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


class Job:
    """`swept` gives the values that each varied name will take.

    `function` is that of a run, by ODE or stochastic, and takes the `inputs`. One that `resumes`
    starts from the end of another run, which has had the events of that instant.
    """

    levels: tuple[str, ...] = ()  # the compartments that a stochastic run does not round
    _state: np.ndarray | None = None  # from which every point goes on
    _replicates: Replicates | None = None
    _beside: PointFunction | None = None  # for a stochastic job's outputs that need no run
    _traced: tuple[PointFunction, Mapped] | None = None

    def __init__(
        self,
        model: Model | Declaration,
        swept: Columns,
        settings: Settings,
        purpose: Purpose = Purpose.ITERATION,
        *,
        resumes: bool = False,
    ) -> None:
        self.model, settings = settings.on_its_calendar(declared(model))
        settings = settings.going_on(self.model, swept)
        self._repeats = settings.after.repeats(swept) if settings.after else {}
        if settings.after:
            check_swept("after=", settings.after.cube.axes, swept)
            self._state = settings.after.cube.shared
        self.fixed = fixed_values(self.model, settings.params, settings.initial, swept)
        if purpose in (Purpose.SWEEP, Purpose.SUMMARY):
            self.model = self.model.between(settings.times.first, settings.times.days)
        self.labelled = Labelled.of(self.model, settings)
        swept = {name: x for name, x in swept.items() if not is_position(name)}
        swept |= self.labelled.taken()
        self.swept, self.settings = tuple(swept), settings
        self._swept_shapes = {name: np.shape(x)[1:] for name, x in swept.items()}
        self.dtype, self.times, self.limits = settings.dtype, settings.times, settings.limits
        equations = equations_of(self.model.with_series_as_inputs(), self.dtype)
        requests = parse_requests(equations, settings.outputs)
        self.scenarios = stacks_of(self.model, swept)
        check_elements(equations, [*self.fixed, *swept])
        values = values_taken(self.model, {**self.fixed, **swept, **self.scenarios})
        warn_of_idle_forcings(equations, {*self.fixed, *swept})
        is_periodic = any(x.needs_a_period for x in requests.values())
        active = without_idle(equations, values) if is_periodic else equations
        for request, output in requests.items():
            check_features(Case(active, values, settings, purpose, request, output))
        if settings.stochastic:
            self._set_up_runs(equations, active, requests, values, swept)
        else:
            self.outputs = tuple(requests.values())
            self.function, self.coords = function_of(
                active, self.outputs, settings, values, resumes, self._carried()
            )
            self.variables = {x.name: describe(active, x, self.dtype) for x in self.outputs}
            if settings.method.reports_stiffness and self.takes_steps:
                meaning = "whether the point was solved with the stiff solver"
                self.variables[STIFF_FLAG] = Variable((), "bool", {"long_name": meaning})
        if settings.calendar:
            self.variables = _with_calendar(self.variables, self.outputs, settings.calendar)
        self.variables[STATUS] = Variable((), "int8", _STATUS_ATTRS)
        if branching := [x.name for x in self.outputs if x.kind.family == "branching"]:
            check_individuals(active, self._first_and_last(swept), branching[0])

    def _set_up_runs(
        self,
        equations: Equations,
        active: Equations,
        requests: dict[Request, Output],
        values: Mapping[str, ArrayLike],
        swept: Columns,
    ) -> None:
        """`active` lacks the events that never happen."""
        stochastic = self.settings.stochastic
        assert stochastic
        user = f"solver={stochastic.solver!r}"
        if not any(x.kind.family == "trajectory" for x in requests.values()):
            raise InputError(
                f"These outputs need no stochastic run. Leave out {user}, replicates and seed, or "
                "add an output such as extinction_day."
            )
        for name in () if isinstance(stochastic.common, bool) else stochastic.common:
            if name not in self.model.inputs and name != REPEAT and not is_position(name):
                raise unknown_name("axis in common_random_numbers:", name, [*swept, *self.fixed])
        if stochastic.adapts and all(x.name != STEP for x in requests):
            requests[Request(STEP, STEP, "mean")] = Output(STEP, Quantity(STEP))
        of_runs = {
            x: output for x, output in requests.items() if output.kind.family == "trajectory"
        }
        drawn = list(dict.fromkeys(of_runs.values()))
        equations = active if any(x.needs_a_period for x in drawn) else equations
        function, self.coords = function_of(
            equations, drawn, self.settings, values, carried=self._carried()
        )
        self.levels = check_individuals(equations, self._first_and_last(swept), user, swept)
        is_fixed = stochastic.has_fixed_step
        method = ChainMethod(
            stochastic.solver, is_fixed, self.levels, unstated(equations), bool(stochastic.common)
        )
        self.function = StochasticFunction(**vars(function), chain_method=method)
        single = {x.name: describe(equations, x, self.dtype) for x in requests.values()}
        shapes = {x.name: self.shape_of(single[x.name]) for x in drawn}
        self._replicates = Replicates(stochastic, list(of_runs), shapes)
        if not all(x.statistic for x in of_runs):
            numbers = np.arange(stochastic.replicates)
            if (after := self.settings.after) and REPLICATE in after.state.dims:
                numbers = after.state[REPLICATE].to_numpy()
            self.coords[REPLICATE] = Coordinate(REPLICATE, numbers, {"long_name": "replicate"})
        if others := [output for x, output in requests.items() if x not in of_runs]:
            self._beside, coords = function_of(active, others, self.settings.for_odes, values)
            self.coords |= coords
        self.outputs = tuple(replace(output, name=x.name) for x, output in requests.items())
        self.variables = {
            x.name: x.described(single[x.of], REPLICATE) if x in of_runs else single[x.of]
            for x in requests
        }

    def _carried(self) -> tuple[str, ...]:
        """The inputs that are set or swept, which a run that goes on from this one keeps."""
        return carried(self.model, self.settings.given, self.swept)

    @property
    def runs_a_point(self) -> int:
        return self._replicates.settings.replicates if self._replicates else 1

    @property
    def in_recipe(self) -> dict[str, object]:
        """What decides its numbers beside its model and its settings."""
        return {}

    @property
    def takes_steps(self) -> bool:
        return any(output.kind.family in STEPPING for output in self.outputs)

    @property
    def tables(self) -> dict[str, np.ndarray]:
        """The series, as a point is given them. They are in no key of a stochastic run."""
        return {name: x[..., None] for name, x in self.model.with_series_as_inputs().tables.items()}

    def _first_and_last(self, swept: Columns) -> list[Values]:
        """What is given at two points that any grid or table of these columns has."""
        ends = ({name: np.asarray(x)[[i]] for name, x in swept.items()} for i in (0, -1))
        return [jax.tree.map(lambda x: x[0], self.inputs(end).given) for end in ends]

    def inputs(self, columns: Columns, rank: int = 1, *, for_odes: bool = False) -> Inputs:
        """The `columns` already have `rank` leading axes for the grid."""
        grid, limits = (None,) * rank, self.settings.for_odes.limits if for_odes else self.limits
        if any(map(is_position, columns)):
            if not self.labelled.cubes.keys() <= columns.keys():
                columns = self.labelled.converted({**columns, **self.labelled.read(columns).raw})
            columns = {name: x for name, x in columns.items() if not is_position(name)}
        shared = jax.tree.map(
            lambda x: np.asarray(x, float)[grid],
            Inputs(self.fixed | self.tables, self.times, limits),
        )
        chosen = {
            name: Chosen(stack[grid], positions_of(columns[name]))  # type: ignore[arg-type]
            for name, stack in self.scenarios.items()
        }
        is_a_run = self.settings.stochastic and not for_odes
        stream = dict.fromkeys(STREAM if is_a_run else (), np.zeros((1,) * rank))
        given = {**shared.given, **stream, **columns, **chosen}
        if (
            state := given.pop(EARLIER, None if self._state is None else self._state[grid])
        ) is None:
            return shared._replace(given=given)
        if self.settings.stochastic and state.ndim > rank + 1:  # an example, of any replicate
            state = state[..., 0, :]
        return shared._replace(given=given, state=state)

    @cached_property
    def usage(self) -> Usage:
        """The devices that this job uses, in this process."""
        return Usage(self.settings.placement, _AGREEMENT_IN_RTOLS * self.limits.rtol)

    def __getstate__(self) -> dict[str, object]:
        state = {name: x for name, x in vars(self).items() if name not in ("usage", "_traced")}
        return state | {"settings": replace(self.settings, client=None, after=None)}

    def with_cubes(self, cubes: Mapping[str, Cube]) -> "Job":
        """With those parts of its labelled inputs, and without the rest of them."""
        if not self.labelled:
            return self
        job, settings, model = (
            object.__new__(type(self)),
            self.settings,
            self.model.with_series_as_inputs(),
        )
        if labelled_names(model, settings):
            settings = replace(settings, params=None, initial=None)
        labelled = replace(self.labelled, cubes={**self.labelled.cubes, **cubes})
        vars(job).update(vars(self), labelled=labelled, model=model, settings=settings)
        return job

    def finished(self, function: PointFunction) -> Finished:
        return Finished(function, function.method, self.dtype)

    def _mapped(self, function: object, *, for_odes: bool = False) -> Mapped:
        shapes = self._swept_shapes | {name: x.shape for name, x in self.labelled.cubes.items()}
        # Two rows, since one would be taken for an array that all points share.
        columns = {name: np.zeros((2, *shape)) for name, shape in shapes.items()}
        return traced(function, self.inputs(columns, for_odes=for_odes), self.dtype).mapped

    def traced(self) -> Mapped:
        if self._traced is None or self._traced[0] is not self.function:  # each block asks
            whole = self.function if self._replicates else self.finished(self.function)
            self._traced = self.function, self._mapped(whole)
        return self._traced[1]

    def compile(self) -> DevicePool:
        if self._beside and self._traced is None:
            self.usage.pool(self._mapped(self.finished(self._beside), for_odes=True))
        return self.usage.pool(self.traced())

    def shape_of(self, variable: Variable) -> Shape:
        return tuple(len(self.coords[dim].values) for dim in variable.dims)

    @cached_property
    def point_bytes(self) -> int:
        variables = self.variables.values()
        return sum(np.dtype(x.dtype).itemsize * math.prod(self.shape_of(x)) for x in variables)

    def _most_runs(self) -> int:
        """At a time. What the host finishes, such as a Jacobian, it also copies."""
        copies = 4 if any(map(needs_the_host, self.outputs)) else 1
        return max(1, _MOST_BATCH_BYTES // (copies * self.compile().point_bytes))

    def _launch_runs(self) -> int:
        return min(self.compile().launch_points, self._most_runs())

    def batch_points(self) -> int:
        """How many points a call should have; 0 unless there is a device to fill."""
        return -(-self._launch_runs() // self.runs_a_point)

    def at_points(
        self, columns: Columns, threads: int | None = None, tick: Tick = ignore
    ) -> dict[str, np.ndarray]:
        """Every variable, with a leading axis over the rows of `columns`."""
        count = max(map(len, columns.values()), default=1)
        return self.on_grid((count,), {k: (0, x) for k, x in columns.items()}, threads, tick)

    def empty_values(self, shape: Shape) -> dict[str, np.ndarray]:
        return {k: np.empty(shape + self.shape_of(x), x.dtype) for k, x in self.variables.items()}

    def on_grid(
        self,
        shape: Shape,
        axes: Axes,
        threads: int | None = None,
        tick: Tick = ignore,
        parts: int = 1,
    ) -> dict[str, np.ndarray]:
        """Every variable, with the grid's axes first. It is solved in at least about `parts`."""
        rows = range(math.prod(shape))
        values = self.empty_values((len(rows),))
        part, later = -(-len(rows) // parts), self.usage.share_to_come * len(rows)
        readable = self.labelled.most_points(shape, axes, shares=not self._replicates)
        while rows:
            full = self.batch_points()
            fitting = self._replicates.runs_a_part if self._replicates else self._most_runs()
            most = min(max(part, 8 * full), max(fitting // self.runs_a_point, full, 1))
            region = slab_of(shape or (1,), rows, min(most, readable))
            sizes = tuple(x.stop - x.start for x in region)
            some = {k: (i, x if len(x) == 1 else x[region[i]]) for k, (i, x) in axes.items()}
            first, rows = rows.start, rows[math.prod(sizes) :]
            self.usage.share_to_come = (len(rows) + later) / math.prod(sizes)
            into = {name: x[first : rows.start] for name, x in values.items()}
            told = partial(lambda before, done: tick(before + done), first)
            self._fill(into, sizes, _columns(some, len(sizes)), threads, told)
            tick(rows.start)
        return {name: x.reshape(shape + x.shape[1:]) for name, x in values.items()}

    def kernel_seconds(self, shape: Shape, axes: Axes) -> float:
        points = Points(shape, jax.tree.leaves(self._inputs_on(shape, _columns(axes, len(shape)))))
        return self.compile().kernel_seconds(points, available_cores())

    def _inputs_on(self, shape: Shape, columns: Columns) -> Inputs:
        given = {name: positions_of(x) for name, x in columns.items() if name != REPEAT}
        return self.inputs(given, len(shape), for_odes=True)

    def _fill(
        self, values: Columns, shape: Shape, columns: Columns, threads: int | None, tick: Tick
    ) -> None:
        """`values` have a row for each point. One that lacks an input is not solved."""
        solve = self._simulate if self._replicates else self._solve
        if not self.labelled:
            return solve(values, shape, columns, threads, tick)
        sums = [name for name in values if name.startswith(CHECKSUM)]
        read = self.labelled.read(columns, checksums=bool(sums))
        columns, is_present = {**columns, **read.raw}, read.status == Status.OK
        solved = {name: x for name, x in values.items() if name not in sums}
        on_grid = {name: x.reshape(shape + x.shape[1:]) for name, x in values.items()}
        for name in sums:
            on_grid[name][...] = read.checksums[name]
        if is_present.all():
            return solve(solved, shape, self.labelled.converted(columns), threads, tick)
        for name in solved:
            on_grid[name][...] = read.status if name == STATUS else self.variables[name].fill
        if is_present.any():
            columns, fewer = present_only(columns, is_present, shape)
            found = {k: x for k, x in self.empty_values((math.prod(fewer),)).items() if k in solved}
            solve(found, fewer, self.labelled.converted(columns), threads, tick)
            for name, x in found.items():
                put_back(on_grid[name], x.reshape(fewer + x.shape[1:]), is_present)

    def _solve(
        self, values: Columns, shape: Shape, columns: Columns, threads: int | None, tick: Tick
    ) -> None:
        function, points = self._beside or self.function, self._inputs_on(shape, columns)
        later = {x.name for x in function.outputs if needs_the_host(x)}
        into = {name: values[name] for name in values.keys() - later}
        raw, status, stiff = run_points(
            self.finished(function), points, shape, self.usage, threads, self.dtype, tick, into
        )
        if later:
            finish_on_host(function, raw, values, status)
        if STIFF_FLAG in values.keys() - raw.keys():
            values[STIFF_FLAG][...] = stiff
        if status.any() and (status == Status.CHATTERING).any():
            warn(f"A run chattered. {described(function.equations)}")

    def _simulate(
        self, values: Columns, shape: Shape, on_grid: Columns, threads: int | None, tick: Tick
    ) -> None:
        assert self._replicates
        count, status, later = math.prod(shape), values[STATUS], self.usage.share_to_come
        left = (1 + later) * count * self.runs_a_point

        def run(tables: Columns, grid: Shape, told: Tick) -> tuple[Columns, np.ndarray]:
            nonlocal left
            left -= math.prod(grid)
            self.usage.share_to_come = left / math.prod(grid)
            points = self.inputs(tables, len(grid))
            return run_points(self.function, points, grid, self.usage, threads, tick=told)[:2]

        def by_rows(given: Columns) -> Columns:
            own = {name: x.shape[len(shape) :] for name, x in given.items()}
            return {k: np.broadcast_to(given[k], shape + x).reshape(-1, *x) for k, x in own.items()}

        stochastic, columns = self._replicates.settings, by_rows(on_grid)
        keyed = by_rows(self.labelled.in_keys(on_grid, self._repeats)) if self.labelled else columns
        # A rate of discount only values a run, so it does not choose one.
        idle = {DISCOUNT_RATE} - self.model.params.keys()
        fixed, varying = (
            without_common(without_common(x, idle), stochastic.common) for x in (self.fixed, keyed)
        )
        keys = keys_of(stochastic.seed, fixed, varying, self.scenarios)
        columns = {name: positions_of(x) for name, x in columns.items() if name != REPEAT}
        columns |= {} if self._state is None else {EARLIER: self._state[None]}
        columns |= dict(zip(STREAM, keys, strict=False))
        found = self._replicates.gathered(run, columns, count, self._launch_runs, tick)
        self.usage.share_to_come = later
        status[...] = Status.OK
        if self._beside:
            own = {name: values[name] for name in (STATUS, *values.keys() - found.keys())}
            self._solve(own, shape, on_grid, threads, lambda done: tick(count))
        np.maximum(status, found.pop(STATUS), out=status)
        for output in self.outputs:
            values[output.name][...] = found.get(output.name, values[output.name])
            values[output.name][status != Status.OK] = np.nan


def _with_calendar(
    variables: dict[str, Variable], outputs: Sequence[Output], calendar: Calendar
) -> dict[str, Variable]:
    """Each output that is one of the model's days says which date is day 0."""
    days = [x.name for x in outputs if x.quantity.kind in _DAYS]
    added: dict[str, dict[str, object]] = {name: {DAY_ZERO: calendar.day_zero} for name in days}
    for name in (x.name for x in outputs if x.quantity == STATE):
        added[name] = {DAY_ZERO: calendar.day_zero, FIRST_DAY: calendar.day}
    return {k: replace(x, attrs={**x.attrs, **added.get(k, {})}) for k, x in variables.items()}


def _columns(axes: Axes, rank: int) -> Columns:
    """Each with its first axis as its own one of a grid's."""
    return {
        name: np.expand_dims(x, [i for i in range(rank) if i != axis])
        for name, (axis, x) in axes.items()
    }
