"""A store's files, on a local disk or behind an fsspec URL."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import fsspec
from fsspec.implementations.local import LocalFileSystem

from .._errors import InputError
from .layout import STATUS

# Inside an array's folder, where zarr does not look for members and so does not warn.
LOCK = f"{STATUS}/.lock"


class Files:
    """Keys are paths relative to the store, with forward slashes."""

    def __init__(self, location: Any) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(
                f"A store is a path or a URL such as 'run.zarr', not {location!r:.60}."
            )
        self.name = os.fspath(location)
        try:
            self._fs, self._root = fsspec.url_to_fs(self.name, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot reach {self.name}: {error}") from error
        self.local = Path(self._root).absolute() if isinstance(self._fs, LocalFileSystem) else None

    @property
    def address(self) -> str:
        """What names this store in any process, whatever its working folder."""
        return str(self.local or self.name)

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/")

    def is_file(self, key: str = "") -> bool:
        return self._fs.isfile(self._path(key))

    def names(self, key: str = "") -> set[str]:
        """The entries of a folder; none if it does not exist."""
        try:
            if self.local:
                return set(os.listdir(self.local / key))
            paths = self._fs.ls(self._path(key), detail=False, refresh=True)
        except (FileNotFoundError, NotADirectoryError):
            return set()
        return {path.rstrip("/").rpartition("/")[2] for path in paths}

    def read(self, key: str) -> bytes | None:
        try:
            return self._fs.cat_file(self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def touch(self, key: str) -> None:
        self._fs.pipe_file(self._path(key), b"")

    def delete(self, *keys: str) -> None:
        for key in keys:
            with suppress(FileNotFoundError):
                self._fs.rm_file(self._path(key))

    def delete_folder_if_empty(self, key: str) -> None:
        if self.local and not self.names(key):
            with suppress(OSError):
                (self.local / key).rmdir()

    def flush(self, *keys: str) -> None:
        """Make files and their folder entries survive a power cut. An object store already does."""
        if self.local and os.name == "posix":
            paths = [self.local / key for key in keys]
            for path in [*paths, *{path.parent for path in paths}]:
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store for one run. The system drops the lock when its process dies."""
        if not self.local:
            yield
            return
        lock = filelock.FileLock(self.local / LOCK)
        try:
            (self.local / STATUS).mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0.5)  # long enough for another process's `in_use`
        except filelock.Timeout:
            raise InputError(
                f"{self.name} is in use by another run. Wait for it to finish, or stop it."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.name}: {error.strerror}.") from error
        try:
            yield
        finally:
            lock.release()

    def in_use(self) -> bool:
        if not self.local or not self.is_file(LOCK):
            return False
        try:
            with filelock.FileLock(self.local / LOCK, timeout=0):
                return False
        except OSError as error:
            return isinstance(error, filelock.Timeout)
