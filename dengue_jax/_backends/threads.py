"""Run one job on several threads, and stay responsive to Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


def available_cores() -> int:
    """The cores this process may use, given its affinity and any container quota."""
    from dask.system import cpu_count

    return cpu_count()


def run_together(work: Callable[[], None], threads: int, stop: Callable[[], None]) -> None:
    """Call `work` once on each thread. On an error or interrupt, `stop` tells them to return."""
    # Even one thread is a worker, since Python handles no signal during native code.
    pool = ThreadPoolExecutor(threads, thread_name_prefix="dengue-jax")
    try:
        futures = [pool.submit(work) for _ in range(threads)]
        while pending := [f for f in futures if not f.done() or f.result()]:
            wait(pending, timeout=0.25, return_when="FIRST_EXCEPTION")
    finally:
        stop()
        pool.shutdown(wait=False)
