"""Run a function of one point on the simd back end, and on JAX itself as the reference."""

import dataclasses

import jax
import numpy as np
from backends import emulated

from dengue_jax._backends.simd.kernel import SimdKernel
from dengue_jax._backends.simd.native import host
from dengue_jax._tracing import plain_jaxpr

TARGETS = {"host": host()}
if host().triple.startswith("x86_64"):
    TARGETS["sse2"] = dataclasses.replace(host(), cpu="x86-64", features="")
    if host().has("avx2"):
        TARGETS["avx2"] = dataclasses.replace(host(), cpu="x86-64-v3", features="+avx,+avx2,+fma")
if emulated.AVAILABLE:
    TARGETS["arm"] = emulated.ARM


def trace(function, *columns):
    with jax.enable_x64(True):
        return plain_jaxpr(function, *(column[0] for column in columns))[0]


def on_simd(function, *columns, target="host"):
    jaxpr = trace(function, *columns)
    kernel = (
        emulated.EmulatedKernel(jaxpr) if target == "arm" else SimdKernel(jaxpr, TARGETS[target])
    )
    return kernel(columns, len(columns[0]), 2)


def assert_matches_jax(function, *columns, target="host", rtol=1e-12, atol=1e-13):
    with jax.enable_x64(True):
        expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*columns))
    for got, want in zip(on_simd(function, *columns, target=target), expected, strict=True):
        assert (got.shape, got.dtype) == (want.shape, want.dtype)
        if got.dtype.kind == "f":
            np.testing.assert_allclose(got, np.asarray(want), rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(got, np.asarray(want))
