"""A traced function of one point, and its kernels, each built when it is first needed."""

import threading
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import TypeVar

import jax

from .._compiler.c import Source
from .._compiler.graph import Unsupported
from .._compiler.lowering import lower
from .._tracing import float_type, has_cpu_platform
from .._types import Jaxpr
from .kernel import Kernel
from .opencl.devices import Device
from .simd.kernel import Program, SimdKernel
from .vmap import VmapKernel

Built = TypeVar("Built")


class Mapped:
    """`simd` and `opencl` raise `Unsupported` if the compiler cannot lower the jaxpr.

    The arguments numbered in `shared` are the same for all points, which read one copy of them.
    `keep` is given the program for the processor, when that has been compiled.
    """

    def __init__(
        self,
        jaxpr: Jaxpr,
        shared: Collection[int] = (),
        keep: Callable[[Program], None] = lambda program: None,
    ) -> None:
        self._jaxpr, self._keep = jaxpr, keep
        self._begin(shared, float_type(jaxpr))

    def _begin(self, shared: Collection[int], dtype: str) -> None:
        self._shared, self.dtype = shared, dtype
        self._built: dict[object, object] = {}
        self._locks: defaultdict[object, threading.Lock] = defaultdict(threading.Lock)

    @property
    def jaxpr(self) -> Jaxpr:
        return self._jaxpr

    def simd(self) -> SimdKernel:
        def compiled() -> SimdKernel:
            kernel = SimdKernel(self.jaxpr, self._shared)
            self._keep(kernel.program)
            return kernel

        return self._once("simd", compiled)

    def source(self) -> Source:
        def written() -> Source:
            return Source(
                lower(self.jaxpr, self._shared, has_fma=True, in_lanes=False), self.jaxpr.out_avals
            )

        return self._once("source", written)

    def opencl(self, device: Device) -> Kernel:
        from .opencl.kernel import OpenClKernel  # pyopencl is slow to import

        return self._once(
            device, lambda: OpenClKernel(self.jaxpr, self._shared, self.source(), device)
        )

    def vmap(self, *, on_processor: bool = False) -> Kernel:
        """On JAX's default devices, unless `on_processor`."""
        platform = "cpu" if on_processor and has_cpu_platform() else None
        devices = tuple(jax.local_devices(backend=platform))
        return self._once(devices, lambda: VmapKernel(self.jaxpr, devices, self._shared))

    def _once(self, key: object, build: Callable[[], Built]) -> Built:
        with self._locks[key]:  # a worker's threads would otherwise each compile
            if key not in self._built:
                try:
                    self._built[key] = build()
                except Unsupported as refusal:
                    self._built[key] = Unsupported(*refusal.args)
        if isinstance(found := self._built[key], Unsupported):
            raise Unsupported(*found.args)
        return found  # type: ignore[return-value]


class Recalled(Mapped):
    """With a program from an earlier process, so it is traced only for another back end."""

    def __init__(self, program: Program, dtype: str, trace_fn: Callable[[], Jaxpr]) -> None:
        self._program, self._trace_fn = program, trace_fn
        self._begin(program.shared, dtype)

    @property
    def jaxpr(self) -> Jaxpr:
        return self._once("jaxpr", self._trace_fn)

    def simd(self) -> SimdKernel:
        return self._once("simd", lambda: SimdKernel(self._program))
