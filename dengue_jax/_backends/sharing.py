"""Share the points of one call among kernels of unequal speeds."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .kernel import Arrays, DeviceError, Kernel, Tick, rows_of
from .threads import run_together

_SMALLEST_PIECE = 256  # for each thread; fewer would leave lanes idle
_WITH_SCRAP = 1.25  # a little more than was asked for is taken, rather than left as a tiny piece
_PROBE_SHARE = 1 / 16  # of a call, for a kernel whose speed is not yet known
# The processor takes this much at a time, so that a card can join in or take what is left.
_PROCESSOR_SECONDS = 1.0


class Abandoned(Exception):
    """Raised in a thread whose result is no longer wanted."""


@dataclass(eq=False)
class Member:
    kernel: Kernel
    rate: float = 0  # points a second; 0 until it is measured
    least_seconds: float = 0  # that a call takes, however few its points

    def run(self, args: Arrays, count: int, threads: int, tick: Tick) -> list[np.ndarray]:
        began = time.perf_counter()
        results = self.kernel(args, count, threads, tick)
        rate = count / (time.perf_counter() - began)
        # A card that is not full seems slower than it is.
        self.rate = rate if count >= self.kernel.launch_points else max(rate, self.rate)
        return results

    def piece(self, count: int, threads: int) -> int:
        """The most that it should take of a call of `count` points at once."""
        least = _SMALLEST_PIECE * (1 if self.kernel.launch_points else threads)
        if not self.kernel.launch_points:
            return max(least, int(self.rate * _PROCESSOR_SECONDS))
        if not self.rate:
            return max(least, min(int(count * _PROBE_SHARE), self.kernel.launch_points))
        return 2 * self.kernel.launch_points


class Call:
    """The arguments of a call, its results, and the rows that are still to do."""

    def __init__(self, args: Arrays, count: int, threads: int, tick: Tick) -> None:
        self.args, self.count, self.threads, self._tick = args, count, threads, tick
        self.results: list[np.ndarray] = []
        self.done = 0
        self.places: dict[str, None] = {}
        self._todo = [range(count)]
        self._partly: dict[Member, float] = {}
        self._lock = threading.Lock()

    def work(self, member: Member, most: int, tick: Callable[[], None] | None = None) -> bool:
        """Do up to `most` points, or give them back and raise. False if none was left."""
        with self._lock:
            if not self._todo:
                return False
            free = self._todo.pop()
            rows = free if len(free) < _WITH_SCRAP * most else free[:most]
            self._todo += [free[len(rows) :]] * (len(rows) < len(free))

        def advanced(done: float) -> None:
            self._partly[member] = done
            (tick or self.report)()

        part = slice(rows.start, rows.stop)
        try:
            values = member.run(rows_of(self.args, part), len(rows), self.threads, advanced)
        except DeviceError:
            with self._lock:
                self._todo.append(rows)
            raise
        finally:
            self._partly[member] = 0
        with self._lock:
            if len(rows) == self.count:
                self.results = values
            else:
                self.results = self.results or [
                    np.empty((self.count, *x.shape[1:]), x.dtype) for x in values
                ]
                for result, value in zip(self.results, values, strict=True):
                    result[part] = value
            self.done += len(rows)
            self.places[member.kernel.place] = None
        return True

    def report(self) -> None:
        self._tick(self.done + sum(list(self._partly.values())))

    def share(self, members: Sequence[Member]) -> dict[Member, DeviceError]:
        """Work until no point is left to take. Returns the members that failed."""
        failed: dict[Member, DeviceError] = {}
        over, began = threading.Event(), time.perf_counter()

        def check() -> None:
            if over.is_set():
                raise Abandoned

        def portion(member: Member) -> int:
            """What it can do in the time that all will need for all that is unfinished."""
            most = member.piece(self.count, self.threads)
            if not member.rate:
                return most
            # One that has yet to finish its probe is no faster than that.
            waited = time.perf_counter() - began + 1e-9
            rates = [x.rate or x.piece(self.count, self.threads) / waited for x in members]
            left = self.count - self.done - sum(list(self._partly.values()))
            return min(most, max(math.ceil(left * member.rate / sum(rates)), _SMALLEST_PIECE))

        def serve(member: Member) -> None:
            try:
                while self.work(member, portion(member), check):
                    check()
            except DeviceError as error:
                failed[member] = error

        run_together([partial(serve, member) for member in members], over.set, self.report)
        return failed
