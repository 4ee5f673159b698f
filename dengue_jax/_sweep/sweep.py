"""The main verb."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import xarray as xr
from tqdm import tqdm

from .._errors import InputError, warn
from .._model.forcing import YEAR
from .._model.model import Model
from .._status import Status
from .._store.layout import STATUS, Block, Blocks, Layout
from .._store.tally import Tally
from . import cluster
from .blocks import Task, Values, run_here
from .grid import Grid, as_grid
from .job import Job
from .result import empty_arrays, layout_of, to_dataset

if TYPE_CHECKING:
    from .._store.store import Store


def sweep(
    model: Model,
    grid: Mapping[str, Any] | Grid,
    *,
    days: float = 365,
    outputs: Sequence[str] | None = None,
    params: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    save_every: float | None = None,
    burn_in: float = 0,
    solver: Any = "auto",
    rtol: float | None = None,
    atol: float = 0,
    max_steps: int | None = None,
    dt: float | None = None,
    dtype: str = "float64",
    backend: str = "auto",
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute outputs of a model at every point of a grid.

    Parameters
    ----------
    model
        A built-in model from `dengue_jax.models`, or your own `Model`.
    grid
        A dict of axes, for all their combinations, or `points`. An axis is a parameter or
        ``initial_<compartment>``.
    days
        The length of each run, `burn_in` included.
    outputs
        Names such as ``total_cases``, ``peak_I_h``, ``I_h`` or ``r0``; docs/outputs.md lists
        them. By default the total of each named flow and the final value of each compartment.
    params, initial
        Fixed values in place of the model's defaults.
    save_every
        The days between the entries of a time series; 1 by default.
    burn_in
        The days at the start that every output leaves out.
    solver
        ``"auto"`` is Tsit5, and Rodas5P for the points that turn out stiff. Otherwise
        ``"rodas5p"``, ``"nsfd"``, or an explicit diffrax solver or its name.
    rtol, atol
        The error allowed in a step. By default 1e-6 (1e-4 in float32) and purely relative, which
        keeps deep troughs right.
    max_steps
        The limit for one point; by default 100,000 plus 100 a day.
    dt
        Take fixed steps of this length. Solvers with no error estimate take one day by default.
    dtype
        ``"float32"`` is for GPUs with slow float64. It cannot follow deep troughs.
    backend
        ``"simd"`` (CPU), ``"vmap"`` (CPU or GPU), or ``"auto"`` for the faster.
    store
        A folder or fsspec URL to stream the result to. If it holds the same sweep, only what is
        missing is computed.
    overwrite
        Replace the sweep that `store` holds.
    client
        A `dask.distributed.Client` whose workers do the work.
    progress
        Show a progress bar; by default in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        The outputs and ``status``, lazily loaded if stored. A failed point has NaN outputs and a
        status above 0, and is reported in a warning.
    """
    points = as_grid(grid)
    if not points.axes:
        raise InputError("The grid is empty. Give it an axis, or use dj.simulate for one point.")
    job = Job(
        model,
        points.values,
        outputs=outputs,
        days=days,
        params=params,
        initial=initial,
        save_every=save_every,
        burn_in=burn_in,
        solver=solver,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        dt=dt,
        dtype=dtype,
        backend=backend,
    )
    run = Run(job, points, client, progress)
    return run.in_memory() if store is None else run.into_store(store, overwrite)


class Run:
    def __init__(
        self, job: Job, grid: Grid, client: Any = None, progress: bool | None = False
    ) -> None:
        if client is not None:
            cluster.check_client(client)
        self.job, self.grid, self.client = job, grid, client
        self.progress = (
            sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
        )
        self.layout: Layout = layout_of(job, grid)
        self.tally = Tally()
        years = job.times.days / YEAR if job.takes_steps else 1
        self.blocks = Blocks.cut(grid.shape, self.layout.point_bytes, max(years, 1))

    def in_memory(self) -> xr.Dataset:
        arrays, tally = empty_arrays(self.layout), Tally()
        blocks = self.blocks
        if not self.progress and self.client is None:  # nothing is gained by cutting finely
            blocks = Blocks.cut(self.grid.shape, self.layout.point_bytes, wanted=1)

        def keep(block: Block, values: Values) -> None:
            for name, array in values.items():
                arrays[name][blocks.region(block)] = array
            tally.add(values[STATUS], blocks.region(block))

        self._run((Task(b, self.grid.part(blocks.region(b))) for b in blocks), None, keep, 0)
        self._report(tally)
        return to_dataset(self.layout, arrays)

    def into_store(self, location: Any, overwrite: bool) -> xr.Dataset:
        from .._store import prepare, reading
        from .._store.files import Files

        files = Files(location)
        prepare.check_destination(files, self.layout, self.blocks, overwrite)
        if self.client is None:
            self.job.compile()  # so that a model that cannot run costs no stored result
        with files.locked():
            if self.client is not None:
                cluster.check_workers_see(self.client, files)
            work = prepare.prepare(files, self.layout, self.blocks, overwrite)
            store, blocks = work.store, work.store.blocks
            again = {
                block
                for block in (work.done if work.has_higher_step_limit else ())
                if (store.read(STATUS, block) == Status.STEP_LIMIT).any()
            }
            done = work.done - again
            tasks = (
                Task(b, self.grid.part(blocks.region(b)), b in again)
                for b in blocks
                if b not in done
            )
            try:
                self._run(tasks, store, store.write, sum(map(blocks.points_in, done)))
            except KeyboardInterrupt as interrupt:
                interrupt.add_note(
                    f"Stopped with {len(store.marked_blocks()):,} of {len(blocks):,} blocks safe "
                    f"in {files.name}. To resume, run the same sweep again, without overwrite."
                )
                raise
            if work.has_higher_step_limit:
                prepare.record_step_limit(store, self.layout)
        self._report(reading.tally_of(store, list(blocks)))
        return reading.as_dataset(store)

    def _run(
        self,
        tasks: Iterable[Task],
        store: "Store | None",
        keep: Callable[[Block, Values], None],
        done: int,
    ) -> None:
        finished: Any
        if self.client is None:
            self.job.compile()
            finished = run_here(self.job, tasks, store, keep)
        else:
            finished = cluster.run_on_cluster(self.client, self.job, tasks, store, keep)
        with (
            closing(finished),
            tqdm(
                desc=self.job.model.name,
                total=self.grid.size,
                initial=done,
                unit=" points",
                unit_scale=True,
                disable=not self.progress,
            ) as bar,
        ):
            for task in finished:
                bar.update(task.grid.size)

    def _report(self, tally: Tally) -> None:
        self.tally = tally
        if tally.failed:
            warn(tally.describe(self.grid.labels))
