"""Tell damage to a store's zarr metadata from changes that a user made on purpose.

A tool such as xarray writes valid metadata. So a file is damaged only if it is missing, is not
valid, or is the one file that differs by a single bit from what we wrote.
"""

from functools import cached_property

from .files import Files
from .layout import Json
from .manifest import BOOKKEEPING, METADATA, encoded, parse_json, read_json
from .store import Store

# What decides how an array's chunks are read, and its name in a message.
_STRUCTURE = {
    "shape": "shape",
    "dimension_names": "dimensions",
    "data_type": "type",
    "chunk_grid": "chunks",
    "chunk_key_encoding": "chunk names",
    "fill_value": "fill value",
    "codecs": "compression",
}


class Metadata:
    """The zarr.json files of a store, as they are at this moment."""

    def __init__(self, store: Store) -> None:
        self._store, self._ours = store, store.manifest.metadata
        contents = {key: store.files.read(key) or b"" for key in self._ours}
        found = {key: parse_json(content) for key, content in contents.items()}
        unlike = (key for key in found if found[key] != self._ours[key])  # encoding is slow
        flipped = [key for key in unlike if _one_bit_apart(contents[key], encoded(self._ours[key]))]
        if len(flipped) == 1:
            copy = _listed(found[METADATA]).get(flipped[0].partition("/")[0])
            if copy != found[flipped[0]]:  # xarray would have changed the group's copy too
                found[flipped[0]] = {}
        self.valid = {key: x for key, x in found.items() if _is_valid(x, self._ours[key])}

    @property
    def is_consolidated(self) -> bool:
        return bool(_listed(self.valid.get(METADATA, {})))

    @cached_property
    def changes(self) -> list[str]:
        """In words, what a user did that makes it no longer the sweep that was written."""
        if self._store.manifest.replacing is not None:
            return []
        changes, listed = [], _listed(self.valid.get(METADATA, {}))
        for name, ours in self._store.manifest.arrays.items():
            found = self.valid.get(f"{name}/{METADATA}")
            if found and (key := _first_difference(found, ours)):
                sizes = f", {found[key]} in place of {ours[key]}" if key == "shape" else ""
                changes.append(f"{name} has another {_STRUCTURE[key]}{sizes}")
            elif listed and name not in listed and not self._store.files.names(name):
                changes.append(f"{name} was removed")
        return changes

    @property
    def damaged(self) -> list[str]:
        keys = [key for key in self._ours if key not in self.valid]
        if listed := _listed(self.valid.get(METADATA, {})):
            arrays = self._store.manifest.arrays.items()
            if any(_first_difference(listed.get(name), ours) for name, ours in arrays):
                keys.append(METADATA)
        return keys

    @property
    def attributes(self) -> Json:
        """The group's, with those that a user has added or edited."""
        ours = self._store.manifest.attributes
        found = self.valid.get(METADATA, {}).get("attributes", {})
        return ours | found | {key: ours[key] for key in BOOKKEEPING if key in ours}

    def mended(self, key: str) -> Json:
        """What a file should hold: ours, with all of a user's that can still be read."""
        listed = _listed(self.valid.get(METADATA, {}))
        if key != METADATA:
            copy = listed.get(key.partition("/")[0], {})
            whole_copy = not _first_difference(copy, self._ours[key])
            return self.valid.get(key) or (copy if whole_copy else self._ours[key])
        files, group = self._store.files, self._ours[METADATA]
        if listed:
            added = {name: x for name, x in listed.items() if files.is_file(f"{name}/{METADATA}")}
        else:
            added = _fitting_arrays(files, self._store.manifest.arrays)
        ours = {name: self.mended(f"{name}/{METADATA}") for name in self._store.manifest.arrays}
        arrays = ours | {name: x for name, x in added.items() if name not in ours}
        inline = group["consolidated_metadata"] | {"metadata": arrays}
        return group | {"attributes": self.attributes, "consolidated_metadata": inline}


def _one_bit_apart(a: bytes, b: bytes) -> bool:
    return len(a) == len(b) and (int.from_bytes(a) ^ int.from_bytes(b)).bit_count() == 1


def _is_valid(found: Json, ours: Json) -> bool:
    needed = ours.keys() & _STRUCTURE.keys() - {"dimension_names"}
    return (
        all(found.get(key) == ours[key] for key in ("zarr_format", "node_type"))
        and isinstance(found.get("attributes", {}), dict)
        and found.keys() >= needed
    )


def _first_difference(found: object, ours: Json) -> str | None:
    found = found if isinstance(found, dict) else {}
    return next((key for key in _STRUCTURE if found.get(key) != ours[key]), None)


def _listed(group: Json) -> Json:
    """The group's consolidated copies of its members' metadata."""
    inline = group.get("consolidated_metadata")
    listed = inline.get("metadata") if isinstance(inline, dict) else None
    return listed if isinstance(listed, dict) else {}


def _fitting_arrays(files: Files, ours: Json) -> Json:
    """The arrays in the folder, but for any that a replaced sweep has left with other sizes."""

    def sizes(array: Json) -> dict[str, int]:
        return dict(zip(array.get("dimension_names") or (), array.get("shape", ()), strict=False))

    known = {dim: size for array in ours.values() for dim, size in sizes(array).items()}
    found = {name: read_json(files, f"{name}/{METADATA}") for name in sorted(files.names())}
    return {
        name: x for name, x in found.items() if sizes(x) and known | sizes(x) == sizes(x) | known
    }
