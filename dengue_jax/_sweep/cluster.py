"""Run blocks on a dask cluster. Workers write to the store themselves."""

import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

import cloudpickle

from .._backends.threads import available_cores
from .._errors import InputError, listing
from .._store.files import Files
from .._store.layout import STATUS, Block
from .._store.store import Store
from .blocks import Task, Values, compute
from .job import Job

_TASKS_PER_THREAD = 2  # one running and one waiting, so that no worker idles
_MOST_RESUBMITS = 3


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """A cluster on this machine that listens on loopback only."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    threads = max(1, available_cores() // workers)
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "run", "nthreads")):
        raise InputError(f"client must be a dask.distributed Client, not {client!r:.60}.")


def check_workers_see(client: Any, files: Files) -> None:
    key = f"{STATUS}/.probe-{uuid.uuid4().hex}"
    files.touch(key)
    try:
        answers = client.run(_can_see, files.address, key)
    finally:
        files.delete(key)
    if blind := [worker for worker, sees in answers.items() if not sees]:
        raise _invisible(files.address, f"the workers {listing(blind, 3)}")


def _can_see(address: str, key: str) -> bool:
    return Files(address).is_file(key)


def _invisible(address: str, who: str) -> InputError:
    return InputError(
        f"{address} cannot be seen by {who}. Put the store on a shared file system, or use a URL "
        "such as s3://bucket/run.zarr."
    )


def run_on_cluster(
    client: Any,
    job: Job,
    tasks: Iterable[Task],
    store: Store | None,
    keep: Callable[[Block, Values], None],
) -> Iterator[Task]:
    """Yields each task when it is done. Without a store, its values come back to `keep`."""
    from distributed import KilledWorker, wait

    packed, place = _packed(job), store and (store.files.address, store.identity)
    waiting = iter(tasks)
    running: dict[Any, tuple[Task, int]] = {}

    def submit(task: Task, tries: int = 0) -> None:
        running[client.submit(_work, packed, task, place, pure=False)] = task, tries

    try:
        while True:
            # Asked each time round, because workers come and go.
            room = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values())) - len(running)
            for task in islice(waiting, max(room, 0)):
                submit(task)
            if not running:
                return
            with client.as_current():
                finished = wait(list(running), return_when="FIRST_COMPLETED").done
            for future in finished:
                task, tries = running.pop(future)
                try:
                    values = future.result()
                except KilledWorker:  # dask blames every task that a dying worker held
                    if tries == _MOST_RESUBMITS:
                        raise
                    submit(task, tries + 1)
                    continue
                if store is None:
                    keep(task.block, values)
                yield task
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _packed(job: Job) -> bytes:
    """The job as bytes. A model in a module beside the script travels by value too."""
    module = sys.modules.get(getattr(job.model._function, "__module__", ""))
    installed = (sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"))
    path = getattr(module, "__file__", None)
    if (
        not module
        or not path
        or path.startswith(installed)
        or module.__name__.startswith("dengue_jax.")
    ):
        return cloudpickle.dumps(job)
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    finally:
        cloudpickle.unregister_pickle_by_value(module)


@lru_cache(8)
def _unpacked(packed: bytes) -> Job:
    return cloudpickle.loads(packed)


def _work(packed: bytes, task: Task, place: tuple[str, str] | None) -> Values | None:
    job = _unpacked(packed)
    if place is None:
        return compute(job, task, None, threads=1)
    store = _same_store(*place)
    values = compute(job, task, store, threads=1)
    _same_store(*place).write(task.block, values)  # a stopped run's store may have been replaced
    return None


def _same_store(address: str, identity: str) -> Store:
    try:
        store = Store(Files(address))
    except InputError as error:
        raise _invisible(address, "a worker") from error
    if store.identity != identity:
        raise _invisible(address, "a worker, which finds another store there")
    return store
