"""The OpenCL devices of this machine, and the user's choice among them."""

import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import TYPE_CHECKING

from ..._errors import InputError, listing

if TYPE_CHECKING:
    import pyopencl as cl

Choice = tuple[int | str, ...]
VARIABLE = "DENGUE_JAX_DEVICES"
WHAT_TO_INSTALL = (
    "Install your card's driver: those of NVIDIA, AMD and Intel include OpenCL. In a container, "
    "/etc/OpenCL/vendors must also hold the driver's .icd file. To try it without a card, "
    "PoCL runs it on the CPU: 'apt install pocl-opencl-icd', or conda-forge's pocl."
)


@dataclass(frozen=True, eq=False)
class Device:
    number: int
    name: str
    kind: str  # "gpu", "cpu" or "accelerator"
    driver: str
    has_float64: bool
    rounds_float32: bool  # whether it can divide and take roots with correct rounding
    units: int
    memory: int
    largest_allocation: int
    handle: "cl.Device" = field(repr=False)
    launching: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def __str__(self) -> str:
        return f"device {self.number} ({self.name})"

    @cached_property
    def context(self) -> "cl.Context":
        import pyopencl as cl

        return cl.Context([self.handle])

    def matches(self, wanted: int | str) -> bool:
        if isinstance(wanted, int):
            return wanted == self.number
        if wanted.lower() in ("gpu", "cpu", "accelerator"):
            return wanted.lower() == self.kind
        return wanted.lower() in f"{self.name} {self.driver}".lower()


@cache
def survey() -> tuple[tuple[Device, ...], str]:
    """Every device, and why there is none if so. Asking reserves nothing on them."""
    try:
        import pyopencl as cl
    except (ImportError, OSError) as error:
        return (), f"pyopencl cannot be loaded ({error})"
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        return (), "no OpenCL driver is installed"
    found: list[Device] = []
    for platform in platforms:
        with suppress(cl.Error):  # a driver whose card is absent
            for handle in platform.get_devices():
                if handle.available and handle.compiler_available:
                    found.append(_described(len(found), handle))
    names = listing(platform.name for platform in platforms) or "none"
    return tuple(found), "" if found else f"the OpenCL drivers ({names}) find no device"


def _described(number: int, handle: "cl.Device") -> Device:
    import pyopencl as cl

    kinds = {"gpu": cl.device_type.GPU, "cpu": cl.device_type.CPU}
    rounding = cl.device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT
    return Device(
        number,
        handle.name.strip(),
        next((kind for kind, bit in kinds.items() if handle.type & bit), "accelerator"),
        f"{handle.platform.name.strip()} {handle.driver_version.strip()}",
        has_float64="cl_khr_fp64" in handle.extensions.split(),
        rounds_float32=bool(handle.single_fp_config & rounding),
        units=handle.max_compute_units,
        memory=handle.global_mem_size,
        largest_allocation=handle.max_mem_alloc_size,
        handle=handle,
    )


def parsed_choice(given: object, source: str = "devices") -> Choice | None:
    """From a number, a part of a name, a list of these, or such a list as text with commas."""
    if given is None:
        return None
    items = given.split(",") if isinstance(given, str) else given
    choice: list[int | str] = []
    for item in items if hasattr(items, "__iter__") else [items]:
        text = str(item).strip()
        if not text or not (isinstance(item, str) or text.isdecimal()):
            choice = []
            break
        choice.append(int(text) if text.isdecimal() else text)
    if not choice:
        raise InputError(
            f"{source} must be numbers or parts of names from 'dengue-jax devices', such as "
            f"0,1 or NVIDIA, but is {given!r:.60}."
        )
    return tuple(choice)


def effective_choice(choice: Choice | None) -> Choice | None:
    """The environment speaks for this process, so that each dask worker can have its own card."""
    return choice or parsed_choice(os.environ.get(VARIABLE) or None, VARIABLE)


def chosen(choice: Choice | None, dtype: str) -> list[Device]:
    """Those asked for; by default every card that has `dtype`, or failing that the processor."""
    devices, why_none = survey()
    if not devices:
        raise InputError(f"The opencl back end has no device: {why_none}. {WHAT_TO_INSTALL}")
    choice = effective_choice(choice)
    for wanted in choice or ():
        if not any(device.matches(wanted) for device in devices):
            raise InputError(f"No OpenCL device matches {wanted!r}. There are: {listing(devices)}.")
    named = [x for x in devices if choice is None or any(map(x.matches, choice))]
    if not (able := _able(named, dtype)):
        raise InputError(
            f"There is no float64 on {listing(named)}. Use dtype='float32', or backend='simd'."
        )
    return able if choice else [x for x in able if x.kind != "cpu"] or able


def cards(dtype: str) -> list[Device]:
    """Without the processor, on which `simd` is faster."""
    return [x for x in _able(survey()[0], dtype) if x.kind != "cpu"]


def _able(devices: Sequence[Device], dtype: str) -> list[Device]:
    return [x for x in devices if x.has_float64 or dtype == "float32"]
