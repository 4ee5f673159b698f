"""Open a store as a Dataset."""

import os

import xarray as xr

from .._errors import InputError, listing
from .files import Files
from .layout import STATUS, Block
from .store import CONTENTS_KEY, Store
from .tally import Tally


def open(path: str | os.PathLike[str], *, allow_incomplete: bool = False) -> xr.Dataset:
    """Open a sweep's store lazily.

    Parameters
    ----------
    path
        A folder, or an fsspec URL such as ``s3://bucket/run.zarr``.
    allow_incomplete
        Open it even if it is unfinished. Points not yet run have status -1 and NaN outputs.
    """
    store = Store(Files(path))
    marked = store.marked_blocks()
    missing = [key for _, key, _ in store.faults(marked, read=False)]
    if not allow_incomplete and len(marked) < len(store.blocks):
        raise InputError(
            f"{store.files.name} is unfinished: {len(marked):,} of {len(store.blocks):,} blocks "
            "are done. Run the same sweep again to finish it, or pass allow_incomplete=True."
        )
    if not allow_incomplete and missing:
        raise InputError(
            f"{store.files.name} is incomplete: it has lost {listing(missing, 3)}. Run the same "
            "sweep again to mend it, or pass allow_incomplete=True."
        )
    return as_dataset(store)


def as_dataset(store: Store) -> xr.Dataset:
    dataset = xr.open_zarr(store.files.address, consolidated=False, decode_timedelta=False)
    # What a user derives and saves is no longer a sweep's store, and is free of its chunks.
    del dataset.attrs[CONTENTS_KEY]
    order = [name for name in store.variables if name in dataset]
    return dataset[
        [*order, *(name for name in dataset.data_vars if name not in order)]
    ].drop_encoding()


def tally_of(store: Store, blocks: list[Block]) -> Tally:
    tally = Tally()
    for block in blocks:
        tally.add(store.read(STATUS, block), store.blocks.region(block))
    return tally
