"""Compute one block, and run many on this machine."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._point.job import Job
from .._status import Status
from .._store.layout import STATUS, Block
from .grid import Grid
from .ordering import on_grid

if TYPE_CHECKING:
    from .._store.store import Store

Values = dict[str, np.ndarray]


class Task(NamedTuple):
    block: Block
    grid: Grid
    only_step_limit: bool = False  # the block is done but for points that reached the limit


def compute(job: Job, task: Task, store: "Store | None", threads: int | None) -> Values:
    if store is None or not task.only_step_limit:
        return on_grid(job, task.grid, threads)
    # Status is read first as it is written last: dask may run a task twice, even at once.
    values = {
        name: store.read(name, task.block) for name in sorted(job.variables, key=STATUS.__ne__)
    }
    again = values[STATUS] == Status.STEP_LIMIT
    if not again.any():
        return values
    columns = {name: column[again.ravel()] for name, column in task.grid.columns().items()}
    for name, new in job.at_points(columns, threads).items():
        values[name][again] = new
    return values


def run_here(
    job: Job, tasks: Iterable[Task], store: "Store | None", keep: Callable[[Block, Values], None]
) -> Generator[Task, None, None]:
    """Yields each task once it is solved. `keep` has its values while the next is being solved."""
    with ThreadPoolExecutor(1, thread_name_prefix="dengue-jax-writer") as writer:
        last: Future[None] | None = None
        for task in tasks:
            values = compute(job, task, store, None)
            if last:
                last.result()
            last = writer.submit(keep, task.block, values)
            yield task
        if last:
            last.result()
