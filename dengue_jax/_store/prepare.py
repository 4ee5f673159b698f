"""Make a store ready for a run: create it, replace it, or check it and find what is left to do."""

import json
import math
import shutil
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from .._errors import InputError, listing
from .._text import size_text
from .files import Files
from .layout import STATUS, Block, Blocks, Layout
from .store import CONTENTS_KEY, FORMAT, FORMAT_KEY, METADATA, Store, read_attributes

_MOST_BLOCKS = 2_000_000


@dataclass(frozen=True)
class Work:
    store: Store
    done: frozenset[Block]
    has_higher_step_limit: bool


def check_destination(
    files: Files, layout: Layout, blocks: Blocks, overwrite: bool
) -> Store | None:
    """The store that is there, if any. Raises, having changed nothing, if the run cannot go on."""
    existing = Store(files) if read_attributes(files) else None
    if existing is None and _holds_anything(files):
        raise InputError(
            f"{files.name} exists and is not a dengue_jax store, so it is left alone, even with "
            "overwrite. Choose another path."
        )
    if existing and not overwrite:
        _check_same_sweep(existing, layout)
    elif existing:
        foreign = files.names() - {*existing.variables, *existing.coords}
        if taken := foreign & {*layout.variables, *layout.coords}:
            raise InputError(f"{files.name} holds your own {listing(taken)}. Move it away first.")
    _check_room(files, layout, blocks, existing)
    return existing


def _holds_anything(files: Files) -> bool:
    """Anything but what a run leaves if it is killed before its first write."""
    names = {name for name in files.names() if not _is_partial(name)} - {STATUS}
    inside = {name for name in files.names(STATUS) if not name.startswith(".")}
    return bool(names or inside) or files.is_file() or files.is_file(STATUS)


def _is_partial(name: str) -> bool:
    return name.startswith(("zarr.", "c.")) and name.endswith(".partial")


def _check_room(files: Files, layout: Layout, blocks: Blocks, existing: Store | None) -> None:
    needed = math.prod(blocks.shape) * layout.point_bytes
    advice = "Use fewer points or outputs, a longer save_every, or another disk."
    if files.local:
        folder = next(path for path in (files.local, *files.local.parents) if path.exists())
        free = shutil.disk_usage(folder).free
        if existing and needed > free:  # what is there already is either kept or freed
            paths = (path for name in existing.variables for path in (folder / name).glob("c.*"))
            free += sum(path.stat().st_size for path in paths)
            if len(existing.marked_blocks()) == len(existing.blocks) and existing.blocks == blocks:
                free = needed
        if needed > free:
            raise InputError(
                f"The result needs up to {size_text(needed)} of disk, but {size_text(free)} is "
                f"free at {files.name}. {advice}"
            )
    if math.prod(blocks.counts) > _MOST_BLOCKS:
        raise InputError(f"The result is too large: over {_MOST_BLOCKS:,} blocks. {advice}")


def _check_same_sweep(store: Store, layout: Layout) -> None:
    old, new = store.recipe, json.loads(layout.attrs["recipe"])
    if new["max_steps"] > old["max_steps"] and old["days"] == new["days"]:
        new["max_steps"] = old["max_steps"]
    if differences := list(_differences(old, new)):
        versions = store.attrs["versions"], layout.attrs["versions"]
        if old["equations"] != new["equations"] and versions[0] != versions[1]:
            differences.append(
                f"it was written with {versions[0]}, which may trace them differently"
            )
        raise InputError(
            f"{store.files.name} already holds a different sweep: {'; '.join(differences[:6])}. "
            "Choose another path, or replace it with overwrite=True (--overwrite)."
        )


def _differences(old: Mapping[str, Any], new: Mapping[str, Any], kind: str = "") -> Iterator[str]:
    for key in dict.fromkeys([*old, *new]):
        there, here = old.get(key, "not given"), new.get(key, "not given")
        if isinstance(there, dict) and isinstance(here, dict):
            yield from _differences(there, here, "grid axis " if key == "grid" else "parameter ")
        elif there != here and key == "equations":
            yield "the model's equations differ"
        elif there != here and not (key == "max_steps" and old.get("days") != new.get("days")):
            yield f"{kind}{key} is {there} there and {here} here"


def prepare(files: Files, layout: Layout, blocks: Blocks, overwrite: bool) -> Work:
    """Call with the lock held."""
    existing = check_destination(files, layout, blocks, overwrite)
    if existing and overwrite:
        _delete(existing)
    if not existing or overwrite:
        _write_attributes(files, _attributes(layout, blocks))
    store = Store(files)
    for folder in ["", *store.variables, *store.coords]:
        leftovers = filter(_is_partial, files.names(folder))
        files.delete(*(f"{folder}/{name}".lstrip("/") for name in leftovers))

    marked = store.marked_blocks()
    faults = list(store.faults(marked, read=True))
    # The mark goes first, so that a kill in between leaves the block to be done again.
    damaged = {block for block, _, _ in faults if block is not None}
    files.delete(*(store.chunk_key(STATUS, block) for block in damaged))
    files.delete(*(key for _, key, _ in faults))
    _create_arrays(
        store, layout, {key.partition("/")[0] for block, key, _ in faults if block is None}
    )
    higher = json.loads(layout.attrs["recipe"])["max_steps"] > store.recipe["max_steps"]
    return Work(store, frozenset(marked) - damaged, higher)


def record_step_limit(store: Store, layout: Layout) -> None:
    _write_attributes(store.files, store.attrs | {"recipe": layout.attrs["recipe"]})


def _attributes(layout: Layout, blocks: Blocks) -> dict[str, Any]:
    contents = {
        "identity": uuid.uuid4().hex,
        "dims": layout.dims,
        "shape": blocks.shape,
        "chunks": blocks.chunks,
        "variables": {name: len(variable.dims) for name, variable in layout.variables.items()},
        "coords": list(layout.coords),
    }
    return {**layout.attrs, FORMAT_KEY: FORMAT, CONTENTS_KEY: json.dumps(contents)}


def _write_attributes(files: Files, attrs: dict[str, Any]) -> None:
    if files.is_file(METADATA):
        zarr.open_group(files.address, mode="r+", use_consolidated=False).attrs.put(attrs)
    else:
        zarr.create_group(files.address, attributes=attrs, zarr_format=3)
    files.flush(METADATA)


def _create_arrays(store: Store, layout: Layout, names: set[str]) -> None:
    files = store.files

    def create(name: str, **options: Any) -> Any:
        codecs = [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]
        array = zarr.create_array(
            files.address,
            name=name,
            compressors=codecs,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
            **options,
        )
        files.flush(f"{name}/{METADATA}", name)
        return array

    for name, coordinate in layout.coords.items():
        if name in names:
            files.delete(f"{name}/{METADATA}")
            values = coordinate.values
            options = {"dimension_names": [coordinate.dim], "attributes": dict(coordinate.attrs)}
            create(name, shape=values.shape, chunks=values.shape, dtype=values.dtype, **options)[
                :
            ] = values
            files.flush(f"{name}/c.0")
    labels = " ".join(name for name, coordinate in layout.coords.items() if coordinate.dim != name)
    for name in sorted(names & layout.variables.keys(), key=STATUS.__eq__):
        variable, extra = layout.variables[name], layout.extra_shape(name)
        create(
            name,
            shape=(*store.blocks.shape, *extra),
            chunks=(*store.blocks.chunks, *extra),
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=[*layout.dims, *variable.dims],
            attributes={**variable.attrs, **({"coordinates": labels} if labels else {})},
        )


def _delete(store: Store) -> None:
    """Only the files that we write. The marks go first, so that a kill leaves a valid store."""
    for name in sorted([*store.variables, *store.coords], key=STATUS.__ne__):
        ours = (
            x for x in store.files.names(name) if x == METADATA or x.startswith(("c.", "zarr."))
        )
        store.files.delete(*(f"{name}/{x}" for x in ours))
        if name != STATUS:
            store.files.delete_folder_if_empty(name)
