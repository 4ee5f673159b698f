"""Decide, without changing anything, whether a sweep may be written at a path."""

import json
import math
import shutil
from collections.abc import Iterator, Mapping
from typing import Any

from .._errors import InputError, listing
from .._text import size_text
from .files import LOCK, Files, is_partial
from .layout import STATUS, Blocks, Layout
from .manifest import MANIFESTS, read_manifest
from .store import Store

_MOST_BLOCKS = 2_000_000
_KINDS = {"grid": "grid axis ", "params": "parameter ", "forcings": "forcing "}


def check_destination(
    files: Files, layout: Layout, blocks: Blocks, overwrite: bool
) -> Store | None:
    """The store that is there, if any. Raises if the run cannot go on."""
    manifest = read_manifest(files)
    existing = Store(files, manifest) if manifest else None
    if existing is None:
        _check_is_empty(files)
    elif overwrite:
        _check_replaceable(existing, layout)
    else:
        _check_same_sweep(existing, layout)
    _check_room(files, layout, blocks, existing, overwrite)
    return existing


def _check_is_empty(files: Files) -> None:
    """But for what a run leaves if it is killed before its first write."""
    keys = files.names() | {f"{STATUS}/{name}" for name in files.names(STATUS)}
    others = [key for key in keys - {STATUS, LOCK} if not is_partial(key.rpartition("/")[2])]
    if others or files.is_file() or files.is_file(STATUS):
        problem = "has no readable manifest" if keys & {*MANIFESTS} else "is not a dengue_jax store"
        raise InputError(
            f"{files.name} exists and {problem}, so it is left alone, even with overwrite. "
            "Choose another path."
        )


def _check_replaceable(store: Store, layout: Layout) -> None:
    files = store.files
    ours = {*store.manifest.arrays, *(store.manifest.replacing or ())}
    taken = (files.names() - ours) & {*layout.variables, *layout.coords}
    # A link may lead into another store.
    taken |= {name for name in ours if files.local and (files.local / name).is_symlink()}
    if taken:
        raise InputError(
            f"{files.name} holds your own {listing(sorted(taken))}, which overwrite leaves alone. "
            "Move it away first, or choose another path."
        )


def _check_room(
    files: Files, layout: Layout, blocks: Blocks, existing: Store | None, overwrite: bool
) -> None:
    advice = "Use fewer points or outputs, a longer save_every, or another disk."
    if files.local:
        points = math.prod(blocks.shape)
        folder = next(path for path in (files.local, *files.local.parents) if path.exists())
        free = shutil.disk_usage(folder).free
        if existing and not overwrite:
            points -= sum(map(existing.blocks.points_in, existing.marked_blocks()))
        elif existing and points * layout.point_bytes > free:
            names = existing.manifest.variables
            free += sum(x.stat().st_size for name in names for x in (folder / name).glob("c.*"))
        if (needed := points * layout.point_bytes) > free:
            raise InputError(
                f"The result needs up to {size_text(needed)} of disk, but {size_text(free)} is "
                f"free at {files.name}. {advice}"
            )
    if math.prod(blocks.counts) > _MOST_BLOCKS:
        raise InputError(f"The result is too large: over {_MOST_BLOCKS:,} blocks. {advice}")


def _check_same_sweep(store: Store, layout: Layout) -> None:
    old, new = store.recipe, json.loads(layout.attrs["recipe"])
    # A higher limit is allowed, and the default limit follows the other two.
    if new["max_steps"] > old["max_steps"] or any(old[x] != new[x] for x in ("days", "dt")):
        new["max_steps"] = old["max_steps"]
    differences = list(_differences(old, new))
    if not differences and store.manifest.variables.keys() != layout.variables.keys():
        differences.append(f"its variables are {listing(store.manifest.variables)}")
    if differences:
        text = "; ".join(differences[:6])
        versions = store.manifest.attributes["versions"]
        if old["equations"] != new["equations"] and versions != layout.attrs["versions"]:
            text += f" (it was written with {versions}, which may trace equations differently)"
        raise InputError(
            f"{store.files.name} already holds a different sweep: {text}. "
            "Choose another path, or replace it with overwrite=True (--overwrite)."
        )


def _differences(old: Mapping[str, Any], new: Mapping[str, Any], kind: str = "") -> Iterator[str]:
    for key in dict.fromkeys([*old, *new]):
        there, here = old.get(key, "not given"), new.get(key, "not given")
        if isinstance(there, dict) and isinstance(here, dict):
            yield from _differences(there, here, f"{kind}{key}: " if kind else _KINDS[key])
        elif there != here and key == "equations" and not kind:
            yield "the model's equations differ"
        elif there != here:
            yield f"{kind}{key} is {_brief(there)} there and {_brief(here)} here"


def _brief(value: Any) -> str:
    text = "given" if isinstance(value, dict) else str(value)
    return text if len(text) <= 120 else f"{text[:120]}..."
