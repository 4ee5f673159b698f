"""Which source code this process runs, so that compiled code is kept for that code alone."""

import hashlib
import os
from functools import cache

Stamps = dict[str, tuple[int, int, int]]


def stamps(folder: str) -> Stamps:
    """The size and times of each Python file under it. Any edit or replacement changes them."""
    found: Stamps = {}
    for parent, _, names in os.walk(folder):
        for path in (os.path.join(parent, name) for name in names if name.endswith(".py")):
            try:
                status = os.stat(path)
            except OSError:  # such as the dangling link by which an editor locks a file
                continue
            found[path] = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return found


_FOLDER = os.path.dirname(os.path.abspath(__file__))
_AT_IMPORT = stamps(_FOLDER)  # before any other module of the package is read


def source_hash() -> str | None:
    """None if there are no files to read, or they are no longer those that were imported."""
    try:
        contents = _contents()
    except OSError:
        return None
    return contents if _AT_IMPORT and stamps(_FOLDER) == _AT_IMPORT else None


@cache
def _contents() -> str:
    total = hashlib.sha256()
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            total.update(os.fsencode(path.removeprefix(_FOLDER)))
            total.update(hashlib.sha256(file.read()).digest())
    return total.hexdigest()
