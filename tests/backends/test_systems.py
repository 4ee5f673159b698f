"""The processor's kernels on other systems, under the collector, and at each width."""

import re

import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from backends.compiled import PROCESSORS, trace
from problems import job_of
from store.helpers import PATIENCE, preloaded_python

import dengue_jax as dj
from dengue_jax._backends.simd import kernel
from dengue_jax._backends.simd.native import Target, host, prepare

AVX2 = "+avx,+avx2,+fma"
MATHS = """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc floor fma fmod lgamma
log2 nextafter rint sin sinh trunc""".split()
# ISO C, which each system's C library exports.
STANDARD = {"memcpy", "memmove", "memset", *MATHS, *(f"{name}f" for name in MATHS)}
# llvmlite's JIT writes ELF on Windows too. There, ntdll exports __chkstk.
SYSTEMS = {
    Target("x86_64-pc-windows-msvc-elf", "haswell", AVX2): {"__chkstk"},
    Target("x86_64-pc-windows-msvc-elf", "x86-64", ""): {"__chkstk"},
    Target("aarch64-pc-windows-msvc-elf", "generic", "+neon"): {"__chkstk"},
    Target("x86_64-apple-darwin23.0.0", "haswell", AVX2): {"__bzero"},
    Target("arm64-apple-darwin23.0.0", "apple-m1", ""): {"bzero"},
    Target("x86_64-unknown-linux-gnu", "haswell", AVX2): set(),
    Target("aarch64-unknown-linux-gnu", "generic", "+neon"): set(),
}


def library_calls(x):
    names = "arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh floor rint sin sinh"
    many = jnp.sin(x + jnp.arange(40.0)).cumsum()[::-1].cumsum()
    written = jnp.zeros((100, 8)).at[x.astype(int)].set(x)
    return [getattr(jnp, name)(x) for name in names.split()], x % 0.3, many, written


@pytest.fixture(scope="module")
def jaxprs():
    readme = {"outputs": ["total_cases", "peak_I_h", "r0"]}
    job = job_of(dj.models.sei_asei, **readme)
    return [job.traced().jaxpr, *(trace(library_calls, np.ones(1, x)) for x in ("f8", "f4"))]


@pytest.mark.parametrize("target", SYSTEMS, ids=lambda x: f"{x.triple} {x.cpu}")
def test_kernels_call_only_what_the_system_has(target, jaxprs, monkeypatch):
    called = set()

    def assemble(text, target):
        with llvm.create_context() as context:
            module, machine = prepare(text, target, context)
            with module:
                code = machine.emit_assembly(module)
        defined = set(re.findall(r"^([\w.$]+):", code, re.M))
        # A call, or an address taken for one: x86-64, then ARM in each system's way.
        before = r"movabsq\s+\$|\b(?:callq|jmp|bl|b)\s+|:abs_g0_nc:|adrp\s+x\d+, (?::got:)?"
        names = set(re.findall(rf'(?:{before})("[^"]+"|[A-Za-z_.][\w.$]*)', code)) - defined
        called.update(x.removeprefix("_") if "darwin" in target.triple else x for x in names)

    monkeypatch.setattr(kernel, "object_code", assemble)
    for jaxpr in jaxprs:
        kernel.Program.of(jaxpr, (), target)
    assert {"sin", "acosf"} <= called <= STANDARD | SYSTEMS[target]


COLLECTED = """
import gc, jax
from dengue_jax._backends.simd.kernel import SimdKernel
for i in range(10):
    cycle = [SimdKernel(jax.make_jaxpr(lambda x: x * i + 1)(1.0))]
    cycle.append(cycle)
    del cycle
    gc.collect()
print("survived")
"""


def test_a_kernel_can_be_freed_by_the_cycle_collector():
    with preloaded_python("-c", COLLECTED) as process:
        assert process.communicate(timeout=PATIENCE) == ("survived\n", "")


@pytest.mark.parametrize("processor", [x for x in PROCESSORS.values() if x.triple == host().triple])
@pytest.mark.parametrize("operations", [1, 1000])
def test_float32_has_twice_the_lanes(processor, operations):
    """Of one function in both types: only a small one may have two vectors in flight."""

    def chain(x):
        for _ in range(operations):
            x = x * x + 0.125
        return x

    single, double = (
        kernel.Program.of(trace(chain, np.ones(1, x)), (), processor).width for x in ("f4", "f8")
    )
    in_flight = 2 if operations == 1 else 1
    assert (single, double) == (2 * in_flight * processor.lanes, in_flight * processor.lanes)
