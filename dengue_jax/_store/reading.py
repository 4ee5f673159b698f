"""Open a store as a Dataset."""

import os

import numpy as np
import xarray as xr

from .._errors import InputError, listing
from .._status import Status
from .faults import find_faults
from .files import FIT_MARK, Files
from .layout import STATUS, Block, Variable
from .metadata import Metadata
from .store import Store


def open(path: str | os.PathLike[str], *, allow_incomplete: bool = False) -> xr.Dataset:
    """Open the store of a sweep, or of a fit, lazily.

    Parameters
    ----------
    path
        A folder, or an fsspec URL such as ``s3://bucket/run.zarr``.
    allow_incomplete
        Open it even if it is unfinished or has lost chunks. The points that are affected have
        status -1 and NaN outputs.
    """
    if (files := Files(path)).is_file(FIT_MARK):  # written whole, so never unfinished
        return xr.open_zarr(files.for_zarr, decode_timedelta=False).drop_encoding()
    store = Store.at(path)
    if changes := Metadata(store).changes:
        return _as_changed(store, changes, allow_incomplete)
    name, marked = store.files.name, store.marked_blocks()
    faults = list(find_faults(store, marked, thorough=False))
    undone = store.undone(marked)
    readable = store.manifest.replacing is None and all(x.block is not None for x in faults)
    if not (undone or faults):
        return as_dataset(store)
    if allow_incomplete and readable:
        return _masked(store, set(marked).difference(fault.block for fault in faults))
    option = ", or pass allow_incomplete=True" * readable
    if faults:
        lost = listing((f"{fault.key} is {fault.kind}" for fault in faults), 3)
        raise InputError(f"{name} is damaged: {lost}. Run the same sweep again to mend it{option}.")
    raise InputError(
        f"{name} is unfinished: {undone}. Run the same sweep again to finish it{option}."
    )


def as_dataset(store: Store) -> xr.Dataset:
    metadata = Metadata(store)
    return _opened(store, metadata.is_consolidated).assign_attrs(metadata.attributes)


def _opened(store: Store, consolidated: bool) -> xr.Dataset:
    dataset = xr.open_zarr(
        store.files.for_zarr, consolidated=consolidated, zarr_format=3, decode_timedelta=False
    )
    order = [name for name in store.manifest.variables if name in dataset]
    # Without our encoding, what a user derives can be saved in any chunks.
    return dataset[list(dict.fromkeys([*order, *dataset.variables]))].drop_encoding()


def _as_changed(store: Store, changes: list[str], allow_incomplete: bool) -> xr.Dataset:
    """It is the user's data now, and opens as it stands."""
    changed = f"{store.files.name} was changed after the sweep wrote it ({changes[0]})"
    try:
        dataset = _opened(store, consolidated=False)
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(f"{changed}, and xarray cannot read it: {error}") from error
    if not allow_incomplete and STATUS in dataset and (dataset[STATUS] == Status.NOT_RUN).any():
        raise InputError(
            f"{changed}, and has points that were not run. Pass allow_incomplete=True."
        )
    return dataset


def _masked(store: Store, done: set[Block]) -> xr.Dataset:
    """Only the blocks in `done`, so that values and status agree even while a run writes."""

    def in_done(status: np.ndarray, block_id: Block = ()) -> np.ndarray:
        return np.full(status.shape, block_id in done)

    dataset = as_dataset(store)
    status = dataset[STATUS].variable
    mask = status.copy(data=status.data.map_blocks(in_done, dtype=bool))
    for name in store.manifest.variables:
        variable = dataset[name].variable
        fill = variable.dtype.type(Variable(dtype=variable.dtype.name).fill)
        dataset[name] = variable.copy(data=variable.where(mask, fill).data)
    return dataset
