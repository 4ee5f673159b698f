"""What every back end's compiled function offers."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

Arrays = Sequence[np.ndarray]
# Called every so often with the points done so far. It raises to abandon the call.
Tick = Callable[[float], None]

# A large card holds about 100,000 threads at once, and is idle in part with fewer.
FULL_CARD = 2**17


class DeviceError(RuntimeError):
    """A device failed to build or to run a kernel. The message follows the device's name."""


class OutOfMemory(DeviceError, MemoryError):
    pass


class Kernel(Protocol):
    name: str  # of the back end
    place: str  # the back end and the hardware, as a result records them
    on_processor: bool
    launch_points: int  # how many it should be given at a time; 0 if a few will do

    def __call__(self, args: Arrays, count: int, threads: int, tick: Tick) -> list[np.ndarray]:
        """Each argument has a leading axis of `count`, or of 1 if all points share it."""


def ignore(done: float) -> None:
    pass


def rows_of(args: Arrays, rows: slice | np.ndarray) -> list[np.ndarray]:
    return [arg if len(arg) == 1 else arg[rows] for arg in args]
