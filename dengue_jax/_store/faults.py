"""Find the files of a store that are missing or corrupt."""

from collections.abc import Iterator
from typing import NamedTuple

import google_crc32c

from .layout import Block
from .manifest import MANIFESTS, METADATA, parse_manifest
from .metadata import Metadata
from .store import Store, is_chunk

_CHECKSUM_BYTES = 4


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
    yield from map(bad, Metadata(store).damaged)
    for name in manifest.arrays:
        present = {f"{name}/{entry}" for entry in files.names(name)}
        is_variable = name in manifest.variables
        # xarray reads the axes as it opens a store, and would fail on a corrupt one.
        read = thorough or manifest.coords.get(name, {}).get("dimension_names") == [name]
        for block in marked if is_variable else store.chunks_of(name):
            key = store.chunk_key(name, block)
            if key not in present or (read and not is_whole(store, key)):
                yield bad(key)._replace(block=block if is_variable else None)


def corrupt_chunks(store: Store) -> Iterator[Fault]:
    """For a store that a user has changed, of which we no longer know which files it needs."""
    for key, metadata in Metadata(store).valid.items():
        if key != METADATA and metadata["codecs"][-1:] == [{"name": "crc32c"}]:
            name = key.partition("/")[0]
            chunks = (f"{name}/{x}" for x in sorted(store.files.names(name)) if is_chunk(x))
            yield from (Fault(chunk, "corrupt") for chunk in chunks if not is_whole(store, chunk))


def is_whole(store: Store, key: str) -> bool:
    chunk = store.files.read(key) or b""
    content, stated = chunk[:-_CHECKSUM_BYTES], int.from_bytes(chunk[-_CHECKSUM_BYTES:], "little")
    return bool(content) and google_crc32c.value(content) == stated
