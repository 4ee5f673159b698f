"""The main verb."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import xarray as xr
from tqdm import tqdm

from .._errors import InputError
from .._model.forcing import YEAR
from .._model.model import Model
from .._status import Status
from .._store.layout import STATUS, Block, Blocks, Layout
from .._store.tally import Tally
from .blocks import Task, Values, run_here
from .cluster import Cluster
from .grid import Grid, as_grid
from .job import Job
from .result import empty_arrays, layout_of, to_dataset

if TYPE_CHECKING:
    from .._store.store import Store

_COST_OF_A_YEAR = 4  # keeps a block of solves to a few seconds of one core, which a kill can lose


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
        self.job, self.grid = job, grid
        self.cluster = None if client is None else Cluster(client, job)
        self.progress = (
            sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
        )
        self.layout: Layout = layout_of(job, grid)
        self.tally = Tally()
        self.points_kept = 0  # from an earlier run on the store
        cost = _COST_OF_A_YEAR * max(job.times.days / YEAR, 1) if job.takes_steps else 1
        self.blocks = Blocks.cut(grid.shape, self.layout.point_bytes, cost)

    def in_memory(self) -> xr.Dataset:
        arrays = empty_arrays(self.layout)
        blocks = self.blocks
        if not self.progress and not self.cluster:  # nothing is gained by cutting finely
            blocks = Blocks.cut(self.grid.shape, self.layout.point_bytes, wanted=1)

        def keep(block: Block, values: Values) -> None:
            for name, array in values.items():
                arrays[name][blocks.region(block)] = array
            self.tally.add(values[STATUS], blocks.region(block))

        self._compile()
        self._run((Task(b, self.grid.part(blocks.region(b))) for b in blocks), None, keep)
        self.tally.warn_of_failures(self.grid.labels)
        return to_dataset(self.layout, arrays)

    def into_store(self, location: Any, overwrite: bool) -> xr.Dataset:
        from .._store import prepare, reading
        from .._store.destination import check_destination
        from .._store.files import Files

        files = Files(location)
        check_destination(files, self.layout, self.blocks, overwrite)
        if self.cluster:
            self.cluster.check_workers_see(files)
        self._compile()  # first, so that a model that cannot run costs no stored result
        with files.locked():
            store, done = prepare.prepare(files, self.layout, self.blocks, overwrite)
            try:
                self._fill(store, done)
            except (KeyboardInterrupt, Exception) as error:
                error.add_note(
                    f"The finished blocks are safe in {files.name}. To resume, run the same sweep "
                    "again, without overwrite."
                )
                raise
            prepare.finish(store)
            self.tally = Tally.of_store(store, store.blocks)
            result = reading.as_dataset(store)
        self.tally.warn_of_failures(self.grid.labels)
        return result

    def _fill(self, store: "Store", done: set[Block]) -> None:
        blocks, again = store.blocks, set()
        if store.manifest.retrying:
            again = {b for b in done if (store.read(STATUS, b) == Status.STEP_LIMIT).any()}
        kept = done - again
        self.points_kept = sum(map(blocks.points_in, kept))
        todo = (block for block in blocks if block not in kept)
        tasks = (Task(b, self.grid.part(blocks.region(b)), b in again) for b in todo)
        self._run(tasks, store, store.write)

    def _compile(self) -> None:
        (self.cluster or self.job).compile()

    def _run(
        self, tasks: Iterable[Task], store: "Store | None", keep: Callable[[Block, Values], None]
    ) -> None:
        if self.cluster:
            finished = self.cluster.run(tasks, store, keep)
        else:
            finished = run_here(self.job, tasks, store, keep)
        with (
            closing(finished),
            tqdm(
                desc=self.job.model.name,
                total=self.grid.size,
                initial=self.points_kept,
                unit=" points",
                unit_scale=True,
                smoothing=0.1,  # blocks differ in cost, and on a cluster they end in bursts
                disable=not self.progress,
            ) as bar,
        ):
            for task in finished:
                bar.update(task.grid.size)
