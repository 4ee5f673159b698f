"""The vmap back end on several devices, and on stand-ins for accelerators."""

import os
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends.compiled import run
from problems import ROOT, decay, job_of
from store.helpers import PATIENCE, preloaded_python

import dengue_jax as dj
from dengue_jax._backends.kernel import DeviceError
from dengue_jax._backends.mapping import Mapped
from dengue_jax._backends.vmap import VmapKernel, tile_size

ON_FOUR_DEVICES = """
import jax, numpy as np, dengue_jax as dj
from dengue_jax._backends.vmap import VmapKernel

jax.config.update("jax_platforms", "cpu")
used, run_tile = set(), VmapKernel.run_tile
VmapKernel.run_tile = lambda self, x, device: used.add(device) or run_tile(self, x, device)
flows = lambda t, y, p: [dj.death("X", p.k)]
model = dj.Model("decay", flows, compartments={"X": 1.0}, params={"k": 0.1})
k = np.linspace(0, 1, 300)
result = dj.sweep(model, {"k": k}, days=1, solver="nsfd", backend="vmap")
expected = dj.sweep(model, {"k": k}, days=1, solver="nsfd", backend="simd")
np.testing.assert_allclose(result.final_X, expected.final_X, rtol=1e-14)
seen, options = set(used), {"days": 20, "outputs": ["X"], "save_every": 5}
pulsed = model.force(k=dj.pulse(3, 2, 0.5))
result = dj.sweep(pulsed, {"k": k[:9]}, backend="vmap", **options)
exponent = np.outer(k[:9], [0, 3, 8, 13, 18]) + [0, 1, 1, 1, 1]
np.testing.assert_allclose(result.X, np.exp(-exponent), rtol=1e-4)
print(len(seen), jax.device_count(), result.X.dtype)
"""


def test_a_block_is_spread_over_forced_host_devices():
    """Without the flags of conftest.py, so with XLA's optimisations, as users have them."""
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    with preloaded_python("-W", "error", "-c", ON_FOUR_DEVICES, env=env) as process:
        assert process.communicate(timeout=PATIENCE) == ("4 4 float64\n", "")


@dataclass(frozen=True)
class Accelerator:
    number: int = 0
    memory: int = 2**36
    platform = "gpu"
    device_kind = "stand-in"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


class Doubling(VmapKernel):
    """Notes each tile, and runs out of memory on one above `room` points."""

    def __init__(self, devices, room=np.inf, error=None):
        super().__init__(jax.make_jaxpr(lambda x: 2 * x)(np.float32(1)), devices)
        self.room, self.error, self.tiles = room, error, []

    def run_tile(self, columns, device):
        if len(columns[0]) > self.room:
            raise self.error
        self.tiles.append((device.number, len(columns[0])))
        return [2 * columns[0]]

    def check(self, count):
        (result,) = run(self, np.arange(count))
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


@pytest.mark.parametrize(
    "error",
    [
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"),
        ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 512000000 bytes."),
        jax.errors.JaxRuntimeError("INTERNAL: Failed to launch: CUDA_ERROR_OUT_OF_MEMORY"),
        RuntimeError("std::bad_alloc"),
        MemoryError(),
    ],
)
def test_tiles_are_halved_when_memory_runs_out(error):
    kernel = Doubling([Accelerator(0), Accelerator(1)], room=700, error=error)
    assert {size for _, size in kernel.check(10_001)} == {512}
    assert kernel.largest_tile == 512
    with pytest.raises(MemoryError, match="even one point"):
        Doubling([Accelerator()], room=0, error=error).check(3)


def test_another_error_is_not_taken_for_lack_of_memory():
    error = jax.errors.JaxRuntimeError("INTERNAL: not about memory")
    with pytest.raises(DeviceError, match="INTERNAL"):
        Doubling([Accelerator()], room=700, error=error).check(3)


def test_a_card_gets_many_blocks_at_once(monkeypatch, tmp_path):
    sizes = []

    def run_tile(self, columns, device):
        sizes.append(len(columns[0]))
        return [np.zeros((sizes[-1], *x.shape), x.dtype) for x in self.outputs]

    monkeypatch.setattr(Mapped, "vmap", lambda self: VmapKernel(self.jaxpr, [Accelerator()]))
    monkeypatch.setattr(VmapKernel, "run_tile", run_tile)
    grid = {"k": np.linspace(0, 1, 100), "initial_X": np.arange(100)}
    dj.sweep(decay, grid, backend="vmap", store=tmp_path / "run.zarr")
    assert sizes == [2**14]


def test_matrix_products_keep_their_full_precision():
    flows = lambda t, y, p: [dj.death("X", (np.eye(2) @ jnp.stack([p.k, y.X]))[0])]  # noqa: E731
    model = dj.Model("m", flows, compartments={"X": 1.0}, params={"k": 0.1})
    jaxpr = job_of(model, dtype="float32").traced().jaxpr
    args = [jax.ShapeDtypeStruct((8, *x.shape), x.dtype) for x in jaxpr.in_avals]
    text = VmapKernel(jaxpr).mapped.trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


# The second host device stands for a card: it is where JAX puts things unless told otherwise.
KEEPS_OFF_THE_CARD = """
import jax, jaxlib.xla_client, jax.numpy as jnp, dengue_jax as dj
from jax._src import compiler
from problems import sir

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_default_device", jax.devices()[1])
used, compile_ = set(), compiler.compile_or_get_cached
def noting(*args, **options):
    (devices,) = (x for x in args if isinstance(x, jaxlib.xla_client.DeviceList))
    used.update(device.id for device in devices)
    return compile_(*args, **options)
compiler.compile_or_get_cached = noting
model = sir.force(beta=dj.seasonal(0.2))
dj.r0(model), dj.r0_periodic(model), dj.equilibria(sir), dj.simulate(sir, days=3)
used.update(device.id for x in jax.live_arrays() for device in x.devices())
print(used - {0})
jnp.ones(3) + 1
print(used - {0})
"""


def test_one_point_calls_put_nothing_on_the_default_device():
    xla = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    env = os.environ | {"XLA_FLAGS": xla}
    with preloaded_python("-c", KEEPS_OFF_THE_CARD, env=env, cwd=ROOT / "tests") as process:
        assert process.communicate(timeout=PATIENCE) == ("set()\n{1}\n", "")
