"""Read and write the blocks of a store. docs/store-format.md describes the format.

A block's `status` chunk is written after its other chunks are safely on disk, so it is also the
mark that the block is done.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Literal

import google_crc32c
import numpy as np
import zarr

from .._errors import InputError
from .files import Files
from .layout import STATUS, Block, Blocks

FORMAT = 1
FORMAT_KEY = "dengue_jax_format"
CONTENTS_KEY = "dengue_jax_contents"
METADATA = "zarr.json"


def read_attributes(files: Files) -> dict[str, Any] | None:
    """The attributes of our store at `files`, or None if there is no such thing."""
    try:
        attrs = json.loads(files.read(METADATA) or "{}")["attributes"]
        version = attrs[FORMAT_KEY]
    except (ValueError, KeyError, TypeError):
        return None
    if not isinstance(version, int) or version > FORMAT:
        raise InputError(
            f"{files.name} has store format {version}, which is newer than this dengue_jax can "
            f"read (format {FORMAT}). Upgrade dengue_jax."
        )
    # xarray copies attributes into whatever a user saves, but not our naming of chunks.
    status = files.read(f"{STATUS}/{METADATA}")
    is_copy = status is not None and b'"separator": "/"' in status
    return None if is_copy or CONTENTS_KEY not in attrs else attrs


class Store:
    """An existing store."""

    def __init__(self, files: Files) -> None:
        attrs = read_attributes(files)
        if attrs is None:
            exists = files.names() or files.is_file()
            problem = "is not a store written by a dengue_jax sweep" if exists else "does not exist"
            advice = "Other zarr data opens with xarray.open_zarr." if exists else "Check the path."
            raise InputError(f"{files.name} {problem}. {advice}")
        self.files, self.attrs = files, attrs
        contents = json.loads(attrs[CONTENTS_KEY])
        self.identity: str = contents["identity"]
        self.dims: list[str] = contents["dims"]
        self.blocks = Blocks(tuple(contents["shape"]), tuple(contents["chunks"]))
        self.variables: dict[str, int] = contents["variables"]  # with their number of extra axes
        self.coords: list[str] = contents["coords"]
        self._arrays: dict[tuple[str, str], Any] = {}

    @cached_property
    def recipe(self) -> dict[str, Any]:
        return json.loads(self.attrs["recipe"])

    def array(self, name: str, mode: Literal["r", "r+"] = "r") -> Any:
        if (name, mode) not in self._arrays:
            array = zarr.open_array(self.files.address, path=name, mode=mode, zarr_format=3)
            # Or an all-NaN chunk would be left out, and look like a lost one.
            self._arrays[name, mode] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name, mode]

    def chunk_name(self, name: str, block: Block) -> str:
        return ".".join(["c", *map(str, block), *["0"] * self.variables[name]])

    def chunk_key(self, name: str, block: Block) -> str:
        return f"{name}/{self.chunk_name(name, block)}"

    def read(self, name: str, block: Block) -> np.ndarray:
        return self.array(name)[self.blocks.region(block)]

    def write(self, block: Block, values: Mapping[str, np.ndarray]) -> None:
        """Writing a block twice does no harm, as may happen on a cluster."""
        region = self.blocks.region(block)
        try:
            for names in ([name for name in values if name != STATUS], [STATUS]):
                for name in names:
                    self.array(name, "r+")[region] = values[name]
                self.files.flush(*(self.chunk_key(name, block) for name in names))
        except OSError as error:
            error.add_note(
                f"Block {block} of {self.files.name} could not be written. The finished blocks are "
                "safe: mend the cause and run the same sweep again to go on."
            )
            raise

    def marked_blocks(self) -> list[Block]:
        """The blocks marked done, found from file names alone."""
        names = self.files.names(STATUS)
        if METADATA not in names:
            return []
        chunks = (name.split(".")[1:] for name in names if name.startswith("c."))
        return sorted(tuple(map(int, parts)) for parts in chunks if "".join(parts).isdigit())

    def faults(self, blocks: list[Block], *, read: bool) -> Iterator[tuple[Block | None, str, str]]:
        """(block, key, "missing" or "corrupt") for each bad file. `read` tests checksums too."""
        for name in [*self.variables, *self.coords]:
            present = self.files.names(name)
            if METADATA not in present or not _is_json(self.files.read(f"{name}/{METADATA}")):
                yield None, f"{name}/{METADATA}", "corrupt" if METADATA in present else "missing"
            chunks: dict[Any, str] = {None: "c.0"}
            if name in self.variables:
                chunks = {block: self.chunk_name(name, block) for block in blocks}
            for block, chunk in chunks.items():
                key = f"{name}/{chunk}"
                if chunk not in present:
                    yield block, key, "missing"
                elif read and not _checksum_holds(self.files.read(key) or b""):
                    yield block, key, "corrupt"


def _checksum_holds(chunk: bytes) -> bool:
    return len(chunk) > 4 and google_crc32c.value(chunk[:-4]) == int.from_bytes(
        chunk[-4:], "little"
    )


def _is_json(text: bytes | None) -> bool:
    try:
        return bool(json.loads(text or ""))
    except ValueError:
        return False
