"""Find the files of a store that are missing or corrupt."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import google_crc32c

from .layout import Block
from .manifest import MANIFESTS, parse_manifest, read_json
from .store import Store


class Fault(NamedTuple):
    key: str
    kind: str  # "missing" or "corrupt"
    block: Block | None = None  # None for metadata and coordinates


def find_faults(store: Store, marked: list[Block], *, thorough: bool) -> Iterator[Fault]:
    """`thorough` also reads every chunk, and looks at what does not affect the values."""
    files, manifest = store.files, store.manifest
    if manifest.replacing is not None:  # nothing has been promised yet
        return

    def bad(key: str) -> Fault:
        return Fault(key, "corrupt" if files.is_file(key) else "missing")

    if thorough:
        yield from (bad(key) for key in MANIFESTS if parse_manifest(files.read(key)) != manifest)
    for key, expected in manifest.metadata.items():
        if not _holds(read_json(files, key), expected, () if thorough else ("attributes",)):
            yield bad(key)
    for name in manifest.arrays:
        present = {f"{name}/{entry}" for entry in files.names(name)}
        is_variable = name in manifest.variables
        # xarray reads the axes as it opens a store, and would fail on a corrupt one.
        read = thorough or manifest.coords.get(name, {}).get("dimension_names") == [name]
        for block in marked if is_variable else store.chunks_of(name):
            key = store.chunk_key(name, block)
            if key not in present or (read and not _checksum_holds(files.read(key) or b"")):
                yield bad(key)._replace(block=block if is_variable else None)


def _holds(found: Any, expected: Any, ignored: tuple[str, ...]) -> bool:
    """`found` may have more, because users add attributes and arrays."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return all(
            key in ignored or (key in found and _holds(found[key], value, ignored))
            for key, value in expected.items()
        )
    return found == expected


def _checksum_holds(chunk: bytes) -> bool:
    stated = int.from_bytes(chunk[-4:], "little")
    return len(chunk) > 4 and google_crc32c.value(chunk[:-4]) == stated
