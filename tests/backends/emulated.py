"""Run a kernel's ARM code under QEMU (Debian: qemu-user and gcc-aarch64-linux-gnu)."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from dengue_jax._backends.simd import kernel
from dengue_jax._backends.simd.native import Target

ARM = Target("aarch64-unknown-linux-gnu", "generic", "+neon")
COMPILER, EMULATOR = shutil.which("aarch64-linux-gnu-gcc"), shutil.which("qemu-aarch64")
AVAILABLE = bool(COMPILER and EMULATOR)

# Standard input is one block: a header, the kernel's two address tables as offsets, and the data.
LAUNCHER = """
#include <stdio.h>
#include <stdlib.h>
void kernel(long *inputs, long *outputs, void *scratch, long *next, long count);
int main(int argc, char **argv) {
    long size = atol(argv[1]), next[32] = {0}, *block = malloc(size);
    if (fread(block, 1, size, stdin) != size) return 1;
    long *inputs = block + 4, *outputs = inputs + 3 * block[0];
    for (long i = 0; i < block[0]; i++) inputs[3 * i] += (long) block;
    for (long i = 0; i < block[1]; i++) outputs[i] += (long) block;
    kernel(inputs, outputs, malloc(block[2]), next, block[3]);
    return fwrite(block, 1, size, stdout) != size;
}
"""


def words_at(address, count):
    return np.frombuffer(ctypes.string_at(address, 8 * count), np.int64).copy()


class EmulatedKernel(kernel.SimdKernel):
    def __init__(self, jaxpr):
        with mock.patch.object(kernel, "NativeFunction", lambda code, target: self):
            super().__init__(jaxpr, target=ARM)

    def __call__(self, args, count, threads, tick):
        return super().__call__(args, count, 1, tick)

    def call(self, inputs, outputs, scratch, next_point, count):
        inputs = words_at(inputs, 3 * len(self.program.inputs)).reshape(-1, 3)
        outputs = words_at(outputs, len(self.program.outputs))
        addresses = [*inputs[:, 0].tolist(), *outputs.tolist()]
        lengths = [*inputs[:, 1].tolist(), *[count] * len(outputs)]
        avals = [*self.program.inputs, *self.program.outputs]
        sizes = [
            n * x.size * np.dtype(x.dtype).itemsize for n, x in zip(lengths, avals, strict=True)
        ]
        starts = np.cumsum([8 * (4 + inputs.size + outputs.size), *sizes])
        inputs[:, 0], outputs[:] = np.split(starts[:-1], [len(inputs)])
        header = [len(inputs), len(outputs), self.program.scratch_bytes, count]
        tables = np.concatenate([header, inputs.ravel(), outputs]).tobytes()
        block = self._emulate(b"".join([tables, *map(ctypes.string_at, addresses, sizes)]))
        for i in range(len(inputs), len(avals)):
            ctypes.memmove(addresses[i], block[starts[i] : starts[i + 1]], sizes[i])

    def _emulate(self, block):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.o").write_bytes(self.program.code)
            Path(folder, "main.c").write_text(LAUNCHER)
            subprocess.run(
                [COMPILER, "-static", "main.c", "kernel.o", "-lm"], cwd=folder, check=True
            )
            command = [EMULATOR, "a.out", str(len(block))]
            done = subprocess.run(command, cwd=folder, input=block, capture_output=True, check=True)
        return done.stdout
