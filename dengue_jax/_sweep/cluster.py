"""Run blocks on a dask cluster. Workers write to the store themselves."""

import pickle
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import lru_cache, partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

import dask
import jax

from .._errors import InputError, listing
from .._point.job import Job
from .._store.layout import Block
from .blocks import Task, Values, compute
from .packing import pack, unpack

if TYPE_CHECKING:
    from .._store.files import Files
    from .._store.store import Store

_TASKS_PER_THREAD = 2  # one running and one waiting, so that no worker idles
_MOST_RESUBMITS = 3
_RECOUNT_SECONDS = 1  # workers come and go


class Cluster:
    """A job on the workers of a dask client."""

    def __init__(self, client: Any, job: Job) -> None:
        if not all(hasattr(client, name) for name in ("submit", "run", "nthreads")):
            raise InputError(f"client must be a dask.distributed Client, not {client!r:.60}.")
        if client.status != "running" or client.asynchronous:
            state = "asynchronous" if client.asynchronous else client.status
            raise InputError(f"client is {state}, but must be running and not asynchronous.")
        self._client, self._job, self._packed = client, job, pack(job)

    def check_workers_see(self, files: "Files") -> None:
        """A worker that joins later checks for itself."""
        from .._store.files import can_see, partial_name

        key, existed = partial_name(), files.local and files.local.exists()
        try:
            files.write(key, b"")
        except OSError as error:
            raise files.unwritable(error) from error
        try:
            answers = self._client.run(can_see, files.address, key, on_error="return")
        finally:
            files.delete(key)
            if not existed:
                files.delete_folder_if_empty("")
        if blind := [worker for worker, sees in answers.items() if sees is False]:
            raise _invisible(files.address, f"the workers {listing(blind, 3)}")

    def compile(self) -> None:
        """Set the workers compiling, and wait for the first, to learn whether the job can run."""
        calls = [partial(_compile, self._packed)] * max(1, len(self._client.nthreads()))
        with closing(self._results(enumerate(calls))) as results:
            _, fell_back = next(results)
        if fell_back:
            self._job.compile()  # for the warning, which a worker gives only in its log

    def run(
        self, tasks: Iterable[Task], store: "Store | None", keep: Callable[[Block, Values], None]
    ) -> Generator[Task, None, None]:
        """Yields each task when it is done. Without a store, its values come back to `keep`."""
        place = (store.files.address, store.manifest.identity) if store else None
        calls = ((task, partial(_work, self._packed, pickle.dumps(task), place)) for task in tasks)
        with closing(self._results(calls)) as results:
            for task, values in results:
                if store is None:
                    keep(task.block, values)
                yield task

    def _results(self, calls: Iterator[tuple[Any, Any]]) -> Generator[tuple[Any, Any], None, None]:
        """(label, result) for each (label, call), as they end, with only a few in flight."""
        from distributed import KilledWorker

        client = self._client
        running: dict[Any, tuple[Any, Any, int]] = {}
        ended: SimpleQueue[Any] = SimpleQueue()

        def submit(label: Any, call: Any, tries: int = 0) -> None:
            # A block of a table of points is large, but scattered data dies with its worker.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
                future = client.submit(call.func, *call.args, pure=False)
            running[future] = label, call, tries
            future.add_done_callback(ended.put)

        most, counted = 0, -float("inf")
        try:
            while True:
                if time.monotonic() > counted + _RECOUNT_SECONDS:
                    most = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
                    counted = time.monotonic()
                for label, call in islice(calls, max(most - len(running), 0)):
                    submit(label, call)
                if not running:
                    return
                try:
                    future = ended.get(timeout=_RECOUNT_SECONDS)
                except Empty:
                    continue
                label, call, tries = running.pop(future)
                try:
                    yield label, future.result()
                except KilledWorker as error:  # dask blames every task that a dying worker held
                    if tries == _MOST_RESUBMITS:
                        raise ChildProcessError(
                            "Workers keep dying. Look in their logs; they may need more memory."
                        ) from error
                    submit(label, call, tries + 1)
                finally:
                    future.release()
        except Exception as error:
            if client.status != "running":
                raise ConnectionError("The connection to the dask scheduler was lost.") from error
            raise
        finally:
            if running and client.status == "running":
                with suppress(OSError):
                    client.cancel(list(running))


def _invisible(address: str, who: str) -> InputError:
    return InputError(
        f"{address} cannot be seen by {who}. Put the store on a shared file system, or use a URL "
        "such as s3://bucket/run.zarr."
    )


def _compile(packed: bytes) -> bool:
    """Whether it fell back to the slower back end."""
    job = unpack(packed)
    used = job.compile().kernel.name
    return (job.settings.backend, used) == ("auto", "vmap") and jax.default_backend() == "cpu"


def _work(packed: bytes, pickled_task: bytes, place: tuple[str, str] | None) -> Values | None:
    job, task = unpack(packed), pickle.loads(pickled_task)
    if place is None:
        return compute(job, task, None, threads=1)
    store = _opened(*place)
    values = compute(job, task, store, threads=1)
    _same_store(*place)  # a stopped run's store may have been replaced in the meantime
    store.write(task.block, values)
    return None


@lru_cache(8)
def _opened(address: str, identity: str) -> "Store":
    return _same_store(address, identity)


def _same_store(address: str, identity: str) -> "Store":
    from .._store.store import Store

    try:
        store = Store.at(address)
    except InputError as error:
        raise _invisible(address, f"a worker ({error})") from error
    if store.manifest.identity != identity:
        raise _invisible(address, "a worker, which finds another sweep there")
    return store
