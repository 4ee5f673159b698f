"""A Python that has imported the libraries and started nothing, and forks itself on request.

Standard input is a socket. A process number is answered with its exit code, or null while it runs.
A command line, with a folder, an environment and three pipes, is answered with the number of a
process that runs it at the top level, and so ends just as Python does.
"""

import gc
import importlib
import json
import os
import runpy
import socket
import sys
import types
import warnings

LIBRARIES = "dask.array dengue_jax._cli.main dengue_jax._sweep.sweep pytest scipy.integrate zarr"


def serve(channel):
    """Only a child returns, with its command line."""
    while True:
        message, pipes, *_ = socket.recv_fds(channel, 2**20, 3)
        request = json.loads(message or sys.exit())
        if not pipes:
            ended, status = os.waitpid(request, os.WNOHANG)
            channel.send(json.dumps(os.waitstatus_to_exitcode(status) if ended else None).encode())
        elif not os.fork():
            line, folder, environment = request
            os.setsid()
            channel.send(b"%d" % os.getpid())
            for number, pipe in enumerate(pipes):
                os.dup2(pipe, number)
                os.close(pipe)
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(environment)
            return line
        for pipe in pipes:
            os.close(pipe)


def run(first, *rest):
    sys.path[0] = os.getcwd()
    if first == "-W":
        warnings.filterwarnings(*rest[0].split(":"))
        run(*rest[1:])
    elif first == "-c":
        sys.argv, sys.modules["__main__"] = [first, *rest[1:]], types.ModuleType("__main__")
        exec(rest[0], vars(sys.modules["__main__"]))
    elif first == "-m":
        sys.argv = list(rest)
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        sys.argv, sys.path[0] = [first, *rest], os.path.dirname(first)
        runpy.run_path(first, run_name="__main__")


if __name__ == "__main__":
    gc.disable()
    for name in LIBRARIES.split():
        importlib.import_module(name)
    gc.freeze()  # or a child's collector would copy every page
    gc.enable()
    assert not sys.modules["jax._src.xla_bridge"].backends_are_initialized()
    with socket.socket(fileno=os.dup(0)) as channel:
        channel.send(b"ready")
        line = serve(channel)
    run(*line)
