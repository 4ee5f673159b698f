"""Make a store ready for a run: create it, replace it, or mend it and find what is left to do.

Each change is announced in the manifest first, so that the next run can finish it after a kill.
"""

import json
import uuid
from dataclasses import replace
from typing import Any

from .._errors import InputError, listing
from .destination import check_destination
from .faults import find_faults
from .files import Files, is_partial
from .layout import STATUS, Block, Blocks, Layout
from .manifest import MANIFESTS, METADATA, Manifest, read_json
from .store import Store, is_chunk


def prepare(
    files: Files, layout: Layout, blocks: Blocks, overwrite: bool
) -> tuple[Store, set[Block]]:
    """The store, and its blocks that are done and whole. Call with the lock held."""
    store = check_destination(files, layout, blocks, overwrite)
    if store is None or overwrite:
        _check_names_differ(files, layout)
        old = [*store.manifest.arrays, *(store.manifest.replacing or ())] if store else []
        store = _recorded(files, Manifest.of(layout, blocks, list(dict.fromkeys(old))))
    if json.loads(layout.attrs["recipe"])["max_steps"] > store.recipe["max_steps"]:
        attributes = store.manifest.attributes | {"recipe": layout.attrs["recipe"]}
        changes: Any = {"attributes": attributes, "identity": uuid.uuid4().hex, "retrying": True}
        store = _recorded(files, replace(store.manifest, **changes))
    for folder in ["", *store.manifest.arrays]:
        files.delete(*(f"{folder}/{x}".lstrip("/") for x in files.names(folder) if is_partial(x)))
    if store.manifest.replacing is None:
        return store, _mend(store, layout)
    _clear(files, store.manifest.replacing)
    _write_frame(store, layout, {*store.manifest.metadata, *layout.coords})
    return _recorded(files, replace(store.manifest, replacing=None)), set()


def finish(store: Store) -> None:
    if store.manifest.retrying:
        _recorded(store.files, replace(store.manifest, retrying=False))


def _recorded(files: Files, manifest: Manifest) -> Store:
    manifest.write(files)
    return Store(files, manifest)


def _check_names_differ(files: Files, layout: Layout) -> None:
    names = [*layout.variables, *layout.coords]
    folded = [name.casefold() for name in names]
    alike = [name for name in names if folded.count(name.casefold()) > 1]
    if alike and files.local and (files.local / STATUS.upper()).exists():
        raise InputError(
            f"The disk at {files.name} ignores case, so it cannot hold {listing(alike)} together. "
            "Rename one in the model."
        )


def _clear(files: Files, arrays: list[str]) -> None:
    """Only the files that we write. The group goes first, so that nothing reads half a store."""
    files.delete(METADATA)
    for name in arrays:
        ours = (x for x in files.names(name) if x == METADATA or is_chunk(x) or is_partial(x))
        files.delete(*(f"{name}/{x}" for x in ours))
        files.delete_folder_if_empty(name)


def _mend(store: Store, layout: Layout) -> set[Block]:
    files, marked = store.files, store.marked_blocks()
    faults = list(find_faults(store, marked, thorough=True))
    damaged = {fault.block for fault in faults if fault.block is not None}
    # The mark goes first, so that a kill in between leaves the block to be done again.
    files.delete(*(store.chunk_key(STATUS, block) for block in damaged))
    keys = {fault.key for fault in faults if fault.block is None}
    if keys & {*MANIFESTS}:
        store.manifest.write(files)
    _write_frame(store, layout, keys | {key.partition("/")[0] for key in keys})
    # Chunks without a mark have no checked value, and a reader would trip over a corrupt one.
    done = set(marked) - damaged
    for name in store.manifest.variables:
        kept = {store.chunk_key(name, block) for block in done}
        chunks = {f"{name}/{x}" for x in files.names(name) if is_chunk(x)}
        files.delete(*(chunks - kept))
    return done


def _write_frame(store: Store, layout: Layout, wanted: set[str]) -> None:
    """Write the metadata files and the coordinates that are `wanted`."""
    files = store.files
    for key, metadata in store.manifest.metadata.items():
        if key in wanted:
            content = _with_additions(files, metadata) if key == METADATA else metadata
            files.write(key, json.dumps(content, indent=2).encode())
        if (name := key.partition("/")[0]) in wanted & layout.coords.keys():
            chunks = [store.chunk_key(name, block) for block in store.chunks_of(name)]
            files.delete(*chunks)
            store.array(name, "r+")[:] = layout.coords[name].values
            files.flush(*chunks)


def _with_additions(files: Files, group: dict[str, Any]) -> dict[str, Any]:
    """The group's metadata, with the attributes and arrays that a user has added to it."""
    old, inline = read_json(files, METADATA), group["consolidated_metadata"]
    try:
        listed = old["consolidated_metadata"]["metadata"].items()
        added = {name: x for name, x in listed if files.is_file(f"{name}/{METADATA}")}
        return group | {
            "attributes": old["attributes"] | group["attributes"],
            "consolidated_metadata": inline | {"metadata": added | inline["metadata"]},
        }
    except (KeyError, TypeError, AttributeError):
        return group
