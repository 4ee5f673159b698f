"""Where the user wants points to be computed."""

from dataclasses import dataclass

from .._errors import InputError, unknown_name
from .opencl.devices import Choice, parsed_choice

BACKENDS = ("auto", "simd", "opencl", "vmap")


@dataclass(frozen=True)
class Placement:
    backend: str = "auto"
    devices: Choice | None = None

    @classmethod
    def checked(cls, backend: str, devices: object = None) -> "Placement":
        if backend not in BACKENDS:
            raise unknown_name("backend", backend, BACKENDS)
        if devices is not None and backend in ("simd", "vmap"):
            raise InputError(
                f"devices chooses among OpenCL devices, which backend={backend!r} does not use. "
                "Leave it out, or use backend='opencl'."
            )
        return cls(backend, parsed_choice(devices))
