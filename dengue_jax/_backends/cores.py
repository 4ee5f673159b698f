"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


def available_cores() -> int:
    """Given its affinity, and any quota from a container, SLURM or systemd."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, cpu_quota())))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The tightest limit, in cores, on this process's cgroup or on any above it."""
    limits = [math.inf]
    for folder in _cgroup_folders(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no limit is written "max" or -1
                quota, period = (int(x) for name in names for x in _text(folder / name).split())
                limits += [quota / period] * (quota > 0)
    return min(limits)


def _cgroup_folders(root: Path) -> Iterator[Path]:
    try:
        lines = _text(root / "proc/self/cgroup").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # In a container the top of the mount is its own group, and the deeper paths do not exist.
        path = PurePosixPath(group.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            yield from (root / "sys/fs/cgroup" / mount / part for part in (path, *path.parents))


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="surrogateescape")
