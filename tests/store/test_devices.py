"""The vmap back end on several devices, and on stand-ins for accelerators."""

import os
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from store.helpers import PATIENCE, python

from dengue_jax._backends.vmap import VmapKernel, tile_size

ON_FOUR_DEVICES = """
import jax, numpy as np, dengue_jax as dj
from dengue_jax._backends.vmap import VmapKernel

used, run_tile = set(), VmapKernel.run_tile
VmapKernel.run_tile = lambda self, x, device: used.add(device) or run_tile(self, x, device)
flows = lambda t, y, p: [dj.death("X", p.k)]
model = dj.Model("decay", flows, compartments={"X": 1.0}, params={"k": 0.1})
k = np.linspace(0, 1, 300)
result = dj.sweep(model, {"k": k}, days=1, solver="nsfd", backend="vmap")
expected = dj.sweep(model, {"k": k}, days=1, solver="nsfd", backend="simd")
np.testing.assert_allclose(result.final_X, expected.final_X, rtol=1e-14)
print(len(used), jax.device_count(), result.final_X.dtype)
"""


def test_a_block_is_spread_over_forced_host_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    with python("-W", "error", "-c", ON_FOUR_DEVICES, env=os.environ | flags) as process:
        assert process.communicate(timeout=PATIENCE) == ("4 4 float64\n", "")


@dataclass(frozen=True)
class Accelerator:
    number: int = 0
    memory: int = 2**36
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


class Doubling(VmapKernel):
    """Notes each tile, and runs out of memory on one above `room` points."""

    def __init__(self, devices, room=np.inf, error="RESOURCE_EXHAUSTED: Out of memory"):
        super().__init__(jax.make_jaxpr(lambda x: 2 * x)(np.float32(1)), devices)
        self.room, self.error, self.tiles = room, error, []

    def run_tile(self, columns, device):
        if len(columns[0]) > self.room:
            raise jax.errors.JaxRuntimeError(self.error)
        self.tiles.append((device.number, len(columns[0])))
        return [2 * columns[0]]

    def check(self, count):
        (result,) = self([np.arange(count)], count, 1)
        np.testing.assert_array_equal(result, 2 * np.arange(count))
        return sorted(self.tiles)


def test_tiles_are_sized_from_device_memory():
    assert tile_size(Accelerator(memory=2**30), 2**14) == 2**14
    assert tile_size(Accelerator(memory=2**30), 2**40) == 1
    tiles = Doubling([Accelerator(0), Accelerator(1, 2**26)]).check(10_000)
    assert {size for _, size in tiles} == {1024}


def test_a_few_points_get_a_small_tile():
    assert Doubling([Accelerator(i) for i in range(4)]).check(5) == [(0, 1024)]


@pytest.mark.parametrize(("count", "size"), [(4100, 2048), (46_656, 2**14), (2**20, 2**18)])
def test_one_block_feeds_every_device(count, size):
    assert Doubling([Accelerator(i) for i in range(4)]).check(count) == [
        (i, size) for i in range(4)
    ]


def test_tiles_are_halved_when_memory_runs_out():
    kernel = Doubling([Accelerator(0), Accelerator(1)], room=700)
    assert {size for _, size in kernel.check(10_001)} == {512}
    assert kernel.largest_tile == 512
    with pytest.raises(MemoryError, match="even one point"):
        Doubling([Accelerator()], room=0).check(3)
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        Doubling([Accelerator()], room=700, error="INTERNAL: not about memory").check(3)
