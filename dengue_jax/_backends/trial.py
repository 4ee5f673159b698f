"""Try a device on a sample of a job, while the processor gets on with it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from .kernel import Arrays, DeviceError, Kernel, ignore, rows_of
from .sharing import Abandoned, Member

_CHECKED_POINTS = 128
_SAMPLE_SHARE = 4  # a quarter of a full launch is enough to time it
_COUNTS_DIFFER_BY = 0.05  # rounding can change the number of steps, but not a status
# A card with less than this share of the processor's speed is not worth a core to feed it.
WORTHWHILE = 0.2


def in_background(work: Callable[[], object]) -> Future:
    future: Future = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # whoever looks at the future deals with it
            future.set_exception(error)

    threading.Thread(target=run, name="dengue-jax-trial").start()
    return future


def sample_of(args: Arrays, count: int) -> list[np.ndarray]:
    return rows_of(args, np.linspace(0, count - 1, _CHECKED_POINTS).astype(int))


def tried(
    kernel: Kernel, base: Member, sample: Arrays, tolerance: float, is_wanted: Callable[[], bool]
) -> Member | None:
    """The kernel with its speed, or None if it is too slow. Raises if it disagrees with `base`."""
    count = max(kernel.launch_points // _SAMPLE_SHARE, _CHECKED_POINTS)
    # One that runs on the same cores must be faster outright.
    least_rate = base.rate * (1 if kernel.on_processor else WORTHWHILE)
    deadline = float("inf")

    def check(done: float) -> None:
        if time.perf_counter() > deadline or not is_wanted():
            raise Abandoned

    # Sorted, so that neighbours take as long as each other, as they do in an ordered grid.
    filling = rows_of(sample, np.arange(count) * _CHECKED_POINTS // count)
    try:
        found = kernel(sample, _CHECKED_POINTS, 1, check)
        compare(found, base.kernel(sample, _CHECKED_POINTS, 1, ignore), tolerance)
        if kernel.name == "vmap":  # it compiles each size of tile at its first call
            kernel(filling, count, 1, check)
        member, deadline = Member(kernel), time.perf_counter() + count / least_rate
        member.run(filling, count, 1, check)
    except Abandoned:
        return None
    member.least_seconds = count / member.rate
    return member if member.rate > least_rate else None


def compare(found: Arrays, expected: Arrays, tolerance: float) -> None:
    for got, want in zip(found, expected, strict=True):
        allowed = tolerance if want.dtype.kind == "f" else _COUNTS_DIFFER_BY
        if not (gap := difference(got, want)) <= allowed:
            raise DeviceError(f"disagrees with the processor, by {gap:.2g} of a result")


def difference(got: np.ndarray, want: np.ndarray) -> float:
    """The largest over the points, each against the largest of its own values."""
    got, want = (x.reshape(len(x), -1).astype(float) for x in (got, want))
    with np.errstate(all="ignore"):
        size = np.where(np.isfinite(want), np.abs(want), 0).max(axis=1, keepdims=True, initial=0)
        gaps = np.nan_to_num(np.abs(got - want) / size, nan=np.inf, posinf=np.inf)
    same = (got == want) | (np.isnan(got) & np.isnan(want))
    return float(np.where(same, 0, gaps).max(initial=0))
