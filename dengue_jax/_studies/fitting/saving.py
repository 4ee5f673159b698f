"""Saving a fit as a zarr store, without ever replacing anything else."""

import os
import tempfile
import warnings
from pathlib import Path

import xarray as xr

from ..._errors import InputError, listing
from ..._store.files import FIT_MARK


def check_destination(path: str, overwrite: bool) -> None:
    """Raise unless `save` may write at `path`."""
    if not path or "://" in path:
        raise InputError(f"--store takes a local path such as fit.zarr, got {path!r}.")
    place = Path(path).resolve()
    if not place.parent.is_dir() or not os.access(place.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder does not exist or is read-only.")
    if not place.exists():
        return
    if not (place / FIT_MARK).is_file():
        raise InputError(
            f"{path} exists and was not written by 'dengue-jax fit', so it is left alone, even "
            "with --overwrite. Choose another path."
        )
    if not overwrite:
        raise InputError(f"{path} already holds a fit. Pass --overwrite, or choose another path.")
    written = (place / FIT_MARK).read_text(encoding="utf-8").splitlines()
    if foreign := sorted(set(os.listdir(place)) - set(written)):
        raise InputError(f"{path} holds your own {listing(foreign)}. Move it away first.")


def save(fit: xr.Dataset, path: str, overwrite: bool) -> None:
    """Write beside `path` and then swap, so that a failed write leaves an older fit whole."""
    place = Path(path).resolve()
    with tempfile.TemporaryDirectory(prefix=f".{place.name}.", dir=place.parent) as folder:
        new = Path(folder, "new")
        with warnings.catch_warnings():  # without it, plain xarray would warn on every opening
            warnings.filterwarnings("ignore", "Consolidated metadata")
            fit.to_zarr(new, consolidated=True)
        (new / FIT_MARK).write_text("\n".join(os.listdir(new)), encoding="utf-8")
        check_destination(path, overwrite)  # it may have changed during the fit
        if place.exists():
            place.rename(Path(folder, "old"))
        new.rename(place)
