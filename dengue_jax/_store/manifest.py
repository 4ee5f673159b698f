"""The checksummed record of what a store holds, from which all its zarr metadata can be rebuilt.

It is a file and not an attribute, because xarray copies attributes into whatever a user saves,
and such a copy must never be taken for a store that we may overwrite.
"""

import json
import uuid
from dataclasses import dataclass
from typing import Any

import google_crc32c
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from .._errors import InputError
from .files import Files
from .layout import STATUS, Blocks, Json, Layout

FORMAT = 1
FORMAT_KEY = "dengue_jax_format"
COMPUTED_ON = "computed_on"
# The group's attributes that a later run may update, and for which the manifest has the last word.
BOOKKEEPING = (FORMAT_KEY, "recipe", "model_source", COMPUTED_ON)
METADATA = "zarr.json"
MANIFESTS = (f"{STATUS}/manifest.json", f"{STATUS}/manifest-copy.json")

_COORDINATE_CHUNK = 2**20


@dataclass(frozen=True)
class Manifest:
    identity: str  # changes whenever work begun earlier must no longer be written
    attributes: Json
    dims: list[str]
    variables: Json  # the zarr metadata of each
    coords: Json
    replacing: list[str] | None  # until the store is set up, the arrays to clear away first
    retrying: bool  # the step limit was raised, and points that reached it are still to be rerun

    @classmethod
    def of(cls, layout: Layout, blocks: Blocks, replacing: list[str]) -> "Manifest":
        labels = " ".join(name for name, x in layout.coords.items() if x.dim != name)
        variables = {
            name: _array_metadata(
                shape=(*blocks.shape, *layout.extra_shape(name)),
                chunks=(*blocks.chunks, *layout.extra_shape(name)),
                dtype=variable.dtype,
                fill_value=variable.fill,
                dimension_names=[*layout.dims, *variable.dims],
                attributes={**variable.attrs, **({"coordinates": labels} if labels else {})},
            )
            for name, variable in layout.variables.items()
        }
        coords = {
            name: _array_metadata(
                shape=x.values.shape,
                chunks=(min(max(len(x.values), 1), _COORDINATE_CHUNK),),
                # Text of a fixed width is not in the zarr standard.
                dtype=str if x.values.dtype.kind == "U" else x.values.dtype,
                fill_value={"f": float("nan"), "U": ""}.get(x.values.dtype.kind, -1),
                dimension_names=[x.dim],
                attributes=dict(x.attrs),
            )
            for name, x in layout.coords.items()
        }
        attributes = {**layout.attrs, FORMAT_KEY: FORMAT}
        return cls(
            uuid.uuid4().hex, attributes, list(layout.dims), variables, coords, replacing, False
        )

    @property
    def arrays(self) -> Json:
        return self.coords | self.variables

    @property
    def metadata(self) -> Json:
        """What each zarr.json holds, by key. The group's is last: it makes the store readable."""
        # Progress is not kept in metadata, so the consolidated copy cannot go stale.
        inline = {"kind": "inline", "must_understand": False, "metadata": self.arrays}
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": self.attributes,
            "consolidated_metadata": inline,
        }
        return {f"{name}/{METADATA}": x for name, x in self.arrays.items()} | {METADATA: group}

    def write(self, files: Files) -> None:
        body = json.dumps(vars(self))
        content = f"[{google_crc32c.value(body.encode())},\n{body}\n]\n".encode()
        for key in MANIFESTS:
            files.write(key, content)


def _array_metadata(**options: Any) -> Json:
    written: Json = {}
    zarr.create_array(
        written,
        zarr_format=3,
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # one listing finds all chunks
        **options,
    )
    return json.loads(written[METADATA].to_bytes())


def parse_manifest(content: bytes | None) -> Manifest | None:
    """None unless it is whole."""
    try:
        checksum, _ = json.loads(content or b"")
        body = (content or b"").split(b"\n")[1]
        return Manifest(**json.loads(body)) if google_crc32c.value(body) == checksum else None
    except (ValueError, TypeError, IndexError):
        return None


def encoded(metadata: Json) -> bytes:
    return json.dumps(metadata, indent=2).encode()


def parse_json(content: bytes | None) -> Json:
    """Empty if the file is missing or is not a JSON object."""
    try:
        parsed = json.loads(content or b"")
    except ValueError:
        return {}
    return parsed if isinstance(parsed, dict) else {}


def read_json(files: Files, key: str) -> Json:
    return parse_json(files.read(key))


def read_manifest(files: Files) -> Manifest | None:
    """None if there is no store of ours at `files`."""
    attributes = read_json(files, METADATA).get("attributes")
    _check_format(files, attributes.get(FORMAT_KEY) if isinstance(attributes, dict) else None)
    for key in MANIFESTS:
        if manifest := parse_manifest(files.read(key)):
            _check_format(files, manifest.attributes[FORMAT_KEY])
            return manifest
    return None


def _check_format(files: Files, version: object) -> None:
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{files.name} has store format {version}, which is newer than this dengue_jax can "
            f"read (format {FORMAT}). Upgrade dengue_jax."
        )
