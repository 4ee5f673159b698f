"""Run work on threads, and stay responsive to Ctrl-C."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")
TICK_SECONDS = 0.1


def run_together(
    works: Sequence[Callable[[], Result]],
    stop: Callable[[], object] = lambda: None,
    tick: Callable[[], object] = lambda: None,
) -> list[Result]:
    """Call each on a thread of its own. On an error or interrupt, `stop` tells them to return."""
    # Even one thread is a worker, since Python handles no signal during native code.
    pool = ThreadPoolExecutor(len(works), thread_name_prefix="dengue-jax")
    try:
        futures = [pool.submit(work) for work in works]
        while True:
            done, pending = wait(futures, timeout=TICK_SECONDS, return_when="FIRST_EXCEPTION")
            if not pending or any(future.exception() for future in done):
                return [future.result() for future in futures if future in done]
            tick()
    finally:
        stop()
        pool.shutdown(wait=False)


def interruptibly(work: Callable[[], Result]) -> Result:
    """For a long call into a compiler, which Ctrl-C must neither wait for nor cut in half."""
    return run_together([work])[0]
