"""Keep a second run out of a store, on any file system, and never let a dead run do so.

The system's lock cannot do this alone. Some mounts have none, some keep it within one node, and
some hold it for a node that has died. So a run also keeps a lease: a file that says who it is, and
that it rewrites every few seconds.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .layout import STATUS, Json

if sys.platform != "win32":
    import fcntl

# Inside an array's folder, where zarr does not look for members and so does not warn.
LOCK, LEASE = f"{STATUS}/.lock", f"{STATUS}/.lease"

_RENEW_SECONDS = 2
_LAPSE_SECONDS = 20  # without a renewal, after which a run on another machine is taken for dead
_SKEW_SECONDS = 600  # by which this machine's clock may differ from the file server's
_POLL_SECONDS = 0.1
_BRIEF_SECONDS = 0.5  # long enough for another process's look at the lock


class InUse(Exception):
    """Another run holds the store."""


class Lease:
    def __init__(self, store: Path) -> None:
        self._store, self._path = store, store / LEASE
        self._token = uuid.uuid4().hex

    @contextmanager
    def held(self) -> Iterator[None]:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with (self._store / LOCK).open("ab") as file:
            is_free = _lock(file.fileno(), _BRIEF_SECONDS)
            if (holder := self._read()) is not None:
                # Only a lock from another machine can outlive its process.
                if (not is_free and self._is_local(holder)) or self._lives(holder):
                    raise InUse
                if self._read() == holder:  # or else a third run has just taken it
                    self._path.unlink(missing_ok=True)
            elif not is_free:
                raise InUse
            try:
                self._write("xb", 0)
            except FileExistsError:
                raise InUse from None
            done = threading.Event()
            renewer = threading.Thread(target=self._renew, args=[done], daemon=True)
            renewer.start()
            try:
                yield
            finally:
                done.set()
                renewer.join()
                with suppress(OSError):
                    if not self.is_lost():
                        self._path.unlink()

    def is_lost(self) -> bool:
        """Whether another run took over, as it may while this one is suspended."""
        holder = self._read()
        return holder is None or holder.get("token", self._token) != self._token

    def is_taken(self) -> bool:
        """Whether some run seems to hold the store. It neither waits nor writes."""
        if (holder := self._read()) is not None:
            return _runs(holder) if self._is_local(holder) else self._age() < _LAPSE_SECONDS
        with suppress(OSError), (self._store / LOCK).open("rb") as file:
            return not _lock(file.fileno(), 0)  # release 0.1.0 keeps no lease
        return False

    def _lives(self, holder: Json) -> bool:
        if self._is_local(holder):
            return _runs(holder)
        job, restarts = _slurm_job()
        if job and holder.get("job") == job and holder["restarts"] < restarts:
            return False  # it is this very job, before it was requeued
        deadline = time.monotonic() + _LAPSE_SECONDS
        while time.monotonic() < deadline and self._age() < _LAPSE_SECONDS + _SKEW_SECONDS:
            time.sleep(_POLL_SECONDS)
            if (latest := self._read()) != holder:
                return latest is not None
        return False

    def _is_local(self, holder: Json) -> bool:
        """A lease that was copied along with its store is not."""
        return holder.get("place") == self._place()

    def _place(self) -> list[str]:
        # Containers may share a host's name, and still not see each other's processes.
        processes = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
        return [socket.gethostname(), processes, str(self._store.resolve())]

    def _age(self) -> float:
        try:
            return time.time() - self._path.stat().st_mtime
        except FileNotFoundError:
            return 0

    def _read(self) -> Json | None:
        """None if there is no lease, and empty if it cannot be read."""
        try:
            holder = json.loads(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError):
            return {}
        whole = isinstance(holder, dict) and holder.keys() >= {"pid", "began", "restarts"}
        return holder if whole else {}

    def _write(self, mode: str, renewals: int) -> None:
        job, restarts = _slurm_job()
        holder = {
            "token": self._token,
            "place": self._place(),
            "pid": os.getpid(),
            "began": _began(os.getpid()),
            "job": job,
            "restarts": restarts,
            "renewals": f"{renewals:012}",  # of one length, so that it can be rewritten in place
        }
        with self._path.open(mode) as file:
            file.write(json.dumps(holder).encode())

    def _renew(self, done: threading.Event) -> None:
        renewals = 0
        while not done.wait(_RENEW_SECONDS) and not self.is_lost():
            with suppress(OSError):  # a run's own writes report a failing disk
                self._write("r+b", renewals := renewals + 1)


def _lock(descriptor: int, patience: float) -> bool:
    """Take the system's lock, if there is such a thing. False if another has it."""
    if sys.platform == "win32":  # where the lease has to do alone
        return True
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno != errno.EWOULDBLOCK:
                return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(_POLL_SECONDS)


def _slurm_job() -> tuple[str, int]:
    restarts = os.environ.get("SLURM_RESTART_COUNT", "")
    return os.environ.get("SLURM_JOB_ID", ""), int(restarts) if restarts.isdecimal() else 0


def _began(pid: int) -> float | None:
    """When a live process began, which tells it from a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None


def _runs(holder: Json) -> bool:
    began = _began(holder["pid"])
    # Linux works the moment out from the clock, which is corrected now and then.
    return began is not None and abs(began - (holder["began"] or began)) < _LAPSE_SECONDS
