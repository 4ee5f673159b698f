import compileall
import gc
import inspect
import os
import shutil
import signal
import subprocess
import sys
import tempfile

import matplotlib
import pytest
from hypothesis import settings

CACHE = "DENGUE_JAX_CACHE"
NEVER_TRACED = tuple(
    f"dengue_jax.{x}" for x in ("_cli", "_data", "_papers", "_store", "_sweep", "_problem.job")
)
# The tests run XLA's code for far less time than it takes to optimise. test_vmap.py undoes these.
QUICK_XLA = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """A run starts with no kernels. Its workers and subprocesses inherit the folder."""
    # A shell's background job ignores Ctrl-C, and the tests' subprocesses would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        os.environ[CACHE] = folder = tempfile.mkdtemp(prefix="dengue-jax-kernels-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        # Where Python is told to write no bytecode, each subprocess would parse the package again.
        compileall.compile_dir(config.rootpath / "dengue_jax", quiet=2)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin
        os.environ["XLA_FLAGS"] = " ".join([*known(QUICK_XLA), os.environ.get("XLA_FLAGS", "")])


def known(flags):
    """XLA aborts at a flag that it does not know, and names it, so another process tries them."""
    trial = [sys.executable, "-c", "from jaxlib import xla_client; xla_client.CompileOptions()"]
    env = os.environ | {"XLA_FLAGS": " ".join(flags)}
    tried = subprocess.run(trial, env=env, capture_output=True, text=True, timeout=300)
    return [flag for flag in flags if flag not in tried.stderr]


def pytest_collection_finish():
    """Each full collection would search all of the libraries and every kernel's jaxpr."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(1_000_000, 20, 100)


def pytest_runtest_logfinish():
    """What outlives a test is mostly in a cache, so it is searched only this once."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def monkeypatch(monkeypatch):
    """A patch to traced code changes no kernel's key, so it turns the cache off."""
    set_attribute = monkeypatch.setattr

    def uncached(target, *args, **options):
        owner = (
            target
            if isinstance(target, str)
            else getattr(inspect.getmodule(target), "__name__", "")
        )
        if owner.startswith("dengue_jax") and not owner.startswith(NEVER_TRACED):
            monkeypatch.setenv(CACHE, "off")
        set_attribute(target, *args, **options)

    monkeypatch.setattr = uncached
    return monkeypatch


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
