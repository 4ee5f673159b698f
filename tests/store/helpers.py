"""Small sweeps, and ways to run and compare them, that the store tests share."""

import atexit
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil

import dengue_jax as dj
from dengue_jax._cli.main import main

PATIENCE = 120  # seconds; only a hang takes this long
MODEL = dj.models.seasonal_eip
# Six blocks, with short ones at the edges.
GRID = {"epsilon": np.linspace(0, 0.5, 35), "b": np.linspace(0.2, 0.4, 29)}
OPTIONS = {"days": 30, "save_every": 10, "outputs": ["total_cases", "I_h"]}


def sweep(store=None, grid=GRID, model=MODEL, **options):
    return dj.sweep(model, grid, store=store, **OPTIONS | options)


@cache
def unbroken():
    return sweep()


def assert_same_bits(found, expected):
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        assert (found[name].dims, found[name].dtype) == (variable.dims, variable.dtype), name
        assert found[name].values.tobytes() == variable.values.tobytes(), name


def contents(folder):
    files = (x for x in folder.rglob("*") if x.is_file())
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in files}


def marks(store):
    return [x for x in (store / "status").glob("c.*") if x.suffix != ".partial"]


def flip_bit(path, at=None):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if at is None else at] ^= 1
    path.write_bytes(content)


def command(capsys, *args):
    """The exit code and all that is printed."""
    code = main([str(arg) for arg in args])
    return code, "".join(capsys.readouterr())


def threads_as_workers(count):
    from distributed import Client

    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(processes=False, n_workers=count, threads_per_worker=2, **loopback)


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def wait_until_busy(process, seconds):
    """Until it and its children have computed for that much longer, however loaded the machine."""
    family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]

    def used():
        return sum(x.cpu_times().user for x in family)

    before = used()
    wait_until(lambda: used() > before + seconds, process)


@contextmanager
def python(*args, **options):
    """A process in a group of its own, as a shell starts one. None of the group outlives this."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | options
    line = [sys.executable, *map(str, args)]
    with subprocess.Popen(line, text=True, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()


@cache
def _fork_server():
    atexit.register((stack := ExitStack()).close)
    channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        script = Path(__file__).with_name("forking.py")
        server = stack.enter_context(python(script, stdin=theirs))
    channel.settimeout(PATIENCE)
    assert stack.enter_context(channel).recv(64), server.communicate()
    return channel


def _ask(request, pipes=()):
    socket.send_fds(_fork_server(), [json.dumps(request).encode()], pipes)
    return json.loads(_fork_server().recv(64))


class _Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, *args, env=os.environ, cwd="."):
        self._request = [*map(str, args)], os.path.abspath(cwd), dict(env)
        self._stack, self.returncode = ExitStack(), None

    def __enter__(self):
        (its_input, feed), (output, its_output), (errors, its_errors) = (os.pipe() for _ in "012")
        streams = os.fdopen(feed, "w"), os.fdopen(output), os.fdopen(errors)
        self.stdin, self.stdout, self.stderr = map(self._stack.enter_context, streams)
        self._readers = self._stack.enter_context(ThreadPoolExecutor(2))
        self.pid = _ask(self._request, its := [its_input, its_output, its_errors])
        for pipe in its:
            os.close(pipe)
        return self

    def __exit__(self, *_):
        with self._stack:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self.wait()

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask(self.pid)
        return self.returncode

    def wait(self):
        wait_until(lambda: self.poll() is not None)

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout=None):
        self.stdin.close()
        texts = tuple(
            self._readers.map(lambda x: x.read(), [self.stdout, self.stderr], timeout=timeout)
        )
        self.wait()
        return texts


# As `python`, but seconds sooner, since the libraries are imported. JAX has read its variables.
preloaded_python = _Forked if sys.platform == "linux" else python
