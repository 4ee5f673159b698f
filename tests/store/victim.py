"""Run sweeps that die by SIGKILL just before their n-th change to the disk.

Each line of input is a JSON list of the store, n and options, and is answered with an exit code.
The sweeps are forked from one process that has compiled, since starting each would take seconds.
"""

import gc
import itertools
import json
import os
import signal
import sys
import tempfile
import traceback

from helpers import sweep


def die_at(n):
    changes = itertools.count()

    def hook(event, args):
        if event in ("os.rename", "os.remove", "os.rmdir") and next(changes) == n:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


with tempfile.TemporaryDirectory() as folder:
    sweep(f"{folder}/warm.zarr")
gc.freeze()  # or a child's collector would copy every page
for line in sys.stdin:
    store, n, options = json.loads(line)
    if not (child := os.fork()):
        try:
            die_at(n)
            sweep(store, **options)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
