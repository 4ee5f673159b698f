"""Compute one block, and run many on this machine."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .._status import Status
from .._store.layout import STATUS, Block
from .._store.store import Store
from .grid import Grid
from .job import Job

Values = dict[str, np.ndarray]


class Task(NamedTuple):
    block: Block
    grid: Grid
    only_step_limit: bool = False  # the block is done but for points that reached the limit


def compute(job: Job, task: Task, store: Store | None, threads: int | None) -> Values:
    if store is None or not task.only_step_limit:
        return job.on_grid(task.grid, threads)
    values = {name: store.read(name, task.block) for name in job.variables}
    again = values[STATUS] == Status.STEP_LIMIT
    columns = {name: column[again.ravel()] for name, column in task.grid.columns().items()}
    for name, new in job.at_points(columns, threads).items():
        values[name][again] = new
    return values


def run_here(
    job: Job, tasks: Iterable[Task], store: Store | None, keep: Callable[[Block, Values], None]
) -> Iterator[Task]:
    """Yields each task once `keep` has had its values, which overlaps with solving the next."""
    with ThreadPoolExecutor(1, thread_name_prefix="dengue-jax-writer") as writer:
        last: tuple[Task, Future[None]] | None = None
        for task in tasks:
            values = compute(job, task, store, None)
            if last:
                last[1].result()
                yield last[0]
            last = task, writer.submit(keep, task.block, values)
        if last:
            last[1].result()
            yield last[0]
