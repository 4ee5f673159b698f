"""Where the user wants points to be computed."""

from dataclasses import dataclass

from .._errors import unknown_name

BACKENDS = ("auto", "simd", "vmap")


@dataclass(frozen=True)
class Placement:
    backend: str = "auto"
    devices: tuple[int | str, ...] | None = None

    @classmethod
    def checked(cls, backend: str, devices: object = None) -> "Placement":
        if backend not in BACKENDS:
            raise unknown_name("backend", backend, BACKENDS)
        return cls(backend)
