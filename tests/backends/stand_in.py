"""A small, strict stand-in for NVIDIA's driver, beneath the real `cuda.bindings`.

Its cards run the kernels' CUDA text as plain C++, built by g++. It notes as a fault what a real
driver would refuse or silently get wrong, and can play lack of memory, a watchdog and two cards.
"""

import ctypes
import itertools
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from ctypes import POINTER, c_char_p, c_float, c_int, c_size_t, c_uint, c_void_p
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np

from dengue_jax._backends import cuda
from dengue_jax._backends.devices import Device
from dengue_jax._compiler.c import CUDA

INVALID, NO_MEMORY, NO_DEVICE, WATCHDOG, UNKNOWN = 1, 2, 100, 702, 999
_GUARD = 64  # bytes after each allocation, which nothing may write
_MATHS = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc fabs floor
fma fmod lgamma log2 nextafter rint sin sinh sqrt tan trunc""".split()

THREADS = """#include <ucontext.h>
#define SYNCHRONISE pass_on(turns[running % GROUP], launcher)
static __thread int running;
static __thread void *turns[256][5], *launcher[5];
static void go_to(void **there) { __builtin_longjmp(there, 1); }
static void pass_on(void **here, void **there) { if (!__builtin_setjmp(here)) go_to(there); }
"""
CPP = CUDA._replace(
    preamble=THREADS
    + """#define KERNEL static void
#define GLOBAL
#define OUT_OF_LINE static
#define THREAD running
#define ATOMIC_ADD(address, x) (*(address) += (x))
#define GROUP_KERNEL KERNEL
#define GROUP_NUMBER (running / GROUP)
#define THREAD_IN_GROUP (running % GROUP)
#define SHARED static __thread
#define LOCAL
template <class To, class From> To bits(From x) {
To y; static_assert(sizeof x == sizeof y); __builtin_memcpy(&y, &x, sizeof y); return y;
}
"""
    + "".join(
        f"template <class... X> {kind} {name}({kind} x, X... y) "
        f"{{ return __builtin_{name}{suffix}(x, y...); }}\n"
        for name in _MATHS
        for kind, suffix in (("double", ""), ("float", "f"))
    )
)
# The threads of a group take turns, each as far as its next barrier. They all end in the same turn.
LAUNCHER = """
static __thread void **p;
static __thread int ended;
static void run() {
((void (*)(void *, void *, void *, void *, void *, int, int, int))points)(
*(void **)p[0], *(void **)p[1], *(void **)p[2], *(void **)p[3], *(void **)p[4],
*(int *)p[5], *(int *)p[6], *(int *)p[7]);
ended++;
}
static void begin() { run(); go_to(launcher); }
static void start(char *stack, size_t size) {
ucontext_t fresh;
getcontext(&fresh);
fresh.uc_stack = {stack, 0, size};
makecontext(&fresh, begin, 0);
if (!__builtin_setjmp(launcher)) setcontext(&fresh);
}
extern "C" int launch(void **arguments, int threads, int block) {
p = arguments;
if (GROUP == 1) { for (running = 0; running < threads; running++) run(); return 0; }
const int STACK = 1 << 19;
char *stacks = (char *)__builtin_malloc(GROUP * STACK);
for (int first = 0; first < threads; first += GROUP) {
for (ended = 0, running = first; running < first + GROUP; running++)
start(stacks + running % GROUP * STACK, STACK);
while (!ended)
for (running = first; running < first + GROUP; running++) pass_on(launcher, turns[running % GROUP]);
if (ended != GROUP) break;
}
__builtin_free(stacks);
return block != GROUP || ended != GROUP;
}"""
_LIBRARY = """
extern "C" {
void *(*resolve)(const char *);
int cuGetProcAddress_v2(const char *name, void **found, int, long, int *) {
*found = resolve(name); return 0;
}}"""


def _has_real_driver():
    try:
        return not hasattr(ctypes.CDLL("libcuda.so.1"), "resolve")
    except OSError:
        return False


HAS_BINDINGS = bool(find_spec("cuda") and find_spec("cuda.bindings"))
AVAILABLE = sys.platform == "linux" and HAS_BINDINGS and bool(shutil.which("g++"))
AVAILABLE = AVAILABLE and not _has_real_driver()


@dataclass(eq=False)
class Card:
    name: str = "Stand-in"
    uuid: bytes = b"A" * 16
    architecture: int = 89
    memory: int = 2**34  # 0 for a card that does not answer
    room: float = np.inf  # the bytes that can really be had
    computes: bool = True  # or else a launch ends at once, with results of zero
    fails_at: int = 0  # the launch of points that the watchdog ends
    users: int = 0
    resets: int = 0
    error: int = 0
    held: dict = field(default_factory=dict)  # by address
    allocations: int = 0
    launches: list = field(default_factory=list)  # the points of each first launch
    uploaded: int = 0
    downloaded: int = 0


class Driver:
    """A method is the C function of its name, with the argument types in `_SIGNATURES`."""

    def __init__(self):
        self.cards, self.listed, self.faults = [], [], []
        self.version, self.start = 13_050, 0
        self._objects, self._numbers, self._local = {}, itertools.count(4096), threading.local()

    def _new(self, out, value):
        out[0] = handle = next(self._numbers)
        self._objects[handle] = self._card, self._card.resets, value

    def _get(self, handle):
        card, resets, value = self._objects[handle]
        assert (card, resets) == (self._card, self._card.resets), "of another context"
        return value

    @property
    def _stack(self):
        return vars(self._local).setdefault("stack", [])

    @property
    def _card(self):
        assert self._stack and self._stack[-1].users, "no context is current"
        return self._stack[-1]

    def _within(self, address, size):
        fits = (x <= address <= x + len(y) - _GUARD - size for x, y in [*self._card.held.items()])
        assert any(fits), "not within an allocation"

    def cuInit(self, flags):
        return self.start or NO_DEVICE * (not self.listed)

    def cuDriverGetVersion(self, out):
        out[0] = self.version

    def cuDeviceGetCount(self, out):
        out[0] = len(self.listed)

    def cuDeviceGet(self, out, number):
        out[0] = self.cards.index(self.listed[number])

    def cuDeviceGetAttribute(self, out, which, device):
        major, minor = divmod(self.cards[device].architecture, 10)
        out[0] = {16: 80, 75: major, 76: minor}[which]

    def cuDeviceTotalMem(self, out, device):
        out[0] = self.cards[device].memory
        return UNKNOWN * (not out[0])

    def cuDeviceGetUuid(self, out, device):
        ctypes.memmove(out, self.cards[device].uuid, 16)

    def cuDeviceGetName(self, out, size, device):
        ctypes.memmove(out, name := self.cards[device].name.encode() + b"\0", len(name))

    def cuDevicePrimaryCtxRetain(self, out, device):
        self.cards[device].users += 1
        out[0] = device + 1

    def cuDevicePrimaryCtxRelease(self, device):
        card = self.cards[device]
        assert card.users
        card.users -= 1
        if not card.users:
            card.error, card.held, card.resets = 0, {}, card.resets + 1

    def cuCtxPushCurrent(self, context):
        self._stack.append(self.cards[context - 1])

    def cuCtxPopCurrent(self, out):
        self._stack.pop()

    def cuModuleLoadData(self, out, image):
        self._new(out, ctypes.CDLL(image.decode()))
        return self._card.error

    def cuModuleGetFunction(self, out, module, name):
        assert name == b"points"
        self._new(out, self._get(module).launch)

    def cuModuleUnload(self, module):
        self._get(module)

    def cuStreamCreate(self, out, flags):
        self._new(out, "stream")

    def cuEventCreate(self, out, flags):
        self._new(out, [])

    def cuEventRecord(self, event, stream):
        self._get(stream)
        self._get(event)[:] = [time.perf_counter()]

    def cuEventSynchronize(self, event):
        self._get(event)
        return self._card.error

    def cuEventElapsedTime(self, out, start, end):
        out[0] = 1000 * (self._get(end)[0] - self._get(start)[0])

    def cuMemHostAlloc(self, out, size, flags):
        self._new([0], memory := np.empty(size, np.uint8))
        out[0] = memory.ctypes.data

    def cuMemAlloc(self, out, size):
        card = self._card
        assert size > 0
        if size + sum(map(len, [*card.held.values()])) > card.room:
            return NO_MEMORY
        memory = (np.full if card.computes else lambda n, *_: np.zeros(n, "u1"))(
            size + _GUARD, 0xA5, np.uint8
        )
        memory[-_GUARD:], card.allocations = 0xA5, card.allocations + 1
        card.held[memory.ctypes.data], out[0] = memory, memory.ctypes.data

    def cuMemFree(self, address):
        del self._card.held[address]

    def cuMemcpyHtoDAsync(self, target, source, size, stream):
        self._get(stream), self._within(target, size)
        ctypes.memmove(target, source, size)
        self._card.uploaded += size

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        self._get(stream), self._within(source, size)
        ctypes.memmove(target, source, size)
        self._card.downloaded += size

    def cuLaunchKernel(self, function, x, y, z, width, height, depth, shared, stream, args, extra):
        card, _ = self._card, self._get(stream)
        assert x > 0 and 0 < width <= 256 and {y, z, height, depth} == {1} and not extra
        for i in range(5):
            self._within(c_void_p.from_address(args[i]).value, 1)
        count, _, resumes = (c_int.from_address(args[i]).value for i in (5, 6, 7))
        assert count <= x * width
        if count and not resumes:
            card.launches.append(count)
            card.error = card.error or WATCHDOG * (len(card.launches) == card.fails_at)
        if card.computes and not card.error:
            assert not self._get(function)(args, x * width, width), "a group is out of step"
        assert all((memory[-_GUARD:] == 0xA5).all() for memory in [*card.held.values()])


_INT, _HANDLE, _P = POINTER(c_int), POINTER(c_void_p), c_void_p
_SIGNATURES = {
    "cuInit": [c_uint],
    "cuDriverGetVersion": [_INT],
    "cuDeviceGetCount": [_INT],
    "cuDeviceGet": [_INT, c_int],
    "cuDeviceGetAttribute": [_INT, c_int, c_int],
    "cuDeviceTotalMem": [POINTER(c_size_t), c_int],
    "cuDeviceGetUuid": [_P, c_int],
    "cuDeviceGetName": [_P, c_int, c_int],
    "cuDevicePrimaryCtxRetain": [_HANDLE, c_int],
    "cuDevicePrimaryCtxRelease": [c_int],
    "cuCtxPushCurrent": [_P],
    "cuCtxPopCurrent": [_HANDLE],
    "cuModuleLoadData": [_HANDLE, c_char_p],
    "cuModuleGetFunction": [_HANDLE, _P, c_char_p],
    "cuModuleUnload": [_P],
    "cuStreamCreate": [_HANDLE, c_uint],
    "cuEventCreate": [_HANDLE, c_uint],
    "cuEventRecord": [_P, _P],
    "cuEventSynchronize": [_P],
    "cuEventElapsedTime": [POINTER(c_float), _P, _P],
    "cuMemHostAlloc": [_HANDLE, c_size_t, c_uint],
    "cuMemAlloc": [_HANDLE, c_size_t],
    "cuMemFree": [_P],
    "cuMemcpyHtoDAsync": [_P, _P, c_size_t, _P],
    "cuMemcpyDtoHAsync": [_P, _P, c_size_t, _P],
    "cuLaunchKernel": [_P, *[c_uint] * 7, _P, _HANDLE, _P],
}


@cache
def _folder():
    return tempfile.TemporaryDirectory(prefix="dengue-jax-stand-in-")


@cache
def _built(text, *options):
    path = Path(tempfile.mkdtemp(dir=_folder().name), "library.so")
    command = ["g++", "-xc++", "-std=c++17", "-shared", "-fPIC", "-ffp-contract=off", "-w"]
    command += [*options, "-pipe", "-", "-o", path]
    command += ["-nodefaultlibs", "-lm", "-lc", "-lgcc"]  # linking libstdc++ takes half the time
    subprocess.run(command, input=text.encode(), check=True)
    return path


@cache
def driver():
    """Once it is loaded, the bindings find it by its name."""
    state = Driver()

    def strictly(name):
        def call(*args):
            try:
                return getattr(state, name)(*args) or 0
            except Exception as error:
                state.faults.append(f"{name}: {error!r}")
                return INVALID

        return ctypes.CFUNCTYPE(c_int, *_SIGNATURES[name])(call)

    functions = {name.encode(): strictly(name) for name in _SIGNATURES}
    resolve = ctypes.CFUNCTYPE(c_void_p, c_char_p)(
        lambda name: ctypes.cast(functions.get(name), c_void_p).value
    )
    library = ctypes.CDLL(_built(_LIBRARY, "-Wl,-soname,libcuda.so.1"), ctypes.RTLD_GLOBAL)
    c_void_p.in_dll(library, "resolve").value = ctypes.cast(resolve, c_void_p).value
    state.keeps = functions, resolve, library
    return state


@contextmanager
def plugged(*cards):
    """While these cards are listed, their "machine code" is the path of a library."""

    def compiled(text, architecture):
        assert text.startswith(CUDA.preamble)
        text = CPP.preamble + text.removeprefix(CUDA.preamble) + LAUNCHER
        return bytes(_built(text)) + b"\0", ""

    state = driver()
    state.cards += cards
    with (
        mock.patch.object(state, "listed", cards),
        mock.patch.object(cuda, "_compiled", compiled),
        mock.patch.object(cuda, "cache", mock.Mock(read=lambda key: None, folder=lambda: None)),
    ):
        yield state
    faults, state.faults = state.faults, []
    assert not faults


@cache
def device():
    """One that stays, though it is listed nowhere. Build its kernels under `plugged()`."""
    with plugged(Card(uuid=b"Z" * 16)):
        return Device(0, "cuda", *cuda.devices())
