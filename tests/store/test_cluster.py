"""Sweeps on dask workers, which are real processes unless a test says otherwise."""

import importlib
import itertools
import os
import runpy
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import psutil
import pytest
import xarray as xr
from arrays import test_array_stores as arrays
from distributed import KilledWorker
from problems import ROOT, job_of
from store.helpers import (
    MODEL,
    PATIENCE,
    assert_same_bits,
    command,
    marks,
    preloaded_python,
    sweep,
    threads_as_workers,
    unbroken,
    wait_until,
)

import dengue_jax as dj
from dengue_jax._store.store import Store
from dengue_jax._sweep import local_cluster, worker
from dengue_jax._sweep.blocks import Batch
from dengue_jax._sweep.cluster import Cluster
from dengue_jax._sweep.grid import as_grid

ODD_GRID = {
    "epsilon": np.linspace(0, 0.5, 7),
    "b": np.linspace(0.2, 0.4, 11),
    "n": np.linspace(5, 10, 13),
}
TWENTY_BLOCKS = {"b": np.linspace(0.2, 0.4, 5120)}


def listening(processes):
    method = "net_connections" if psutil.version_info >= (6,) else "connections"
    connections = (x for process in processes for x in getattr(process, method)())
    return {x.laddr for x in connections if x.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def client():
    jnp.ones(2).block_until_ready()  # workers forked after this could hang
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(local_cluster, "available_cores", lambda: 4)  # two threads each
        with local_cluster.local_client(2) as client:
            yield client


def test_our_cluster_listens_on_loopback_only(client):
    workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    addresses = listening([psutil.Process(), *workers])
    assert len(addresses) >= 6  # a port for work and one for HTTP, on scheduler and workers
    assert {address.ip for address in addresses} == {"127.0.0.1"}


def test_each_worker_compiles_once(client, tmp_path):
    def count_compiles():
        from dengue_jax._backends.mapping import Mapped

        Mapped.made, begin = [], Mapped._begin  # whether it is traced or recalled from disk
        Mapped._begin = lambda *args: Mapped.made.append(begin(*args))

    def compiles():
        return len(sys.modules["dengue_jax._backends.mapping"].Mapped.made)

    client.run(count_compiles)
    sweep(tmp_path / "run.zarr", TWENTY_BLOCKS, client=client)
    assert len(marks(tmp_path / "run.zarr")) == 20
    assert list(client.run(compiles).values()) == [1, 1]


@pytest.mark.parametrize("name", ["run.zarr", None])
def test_workers_give_the_serial_float64_values(client, tmp_path, monkeypatch, solved, name):
    monkeypatch.chdir(tmp_path)  # not the workers' folder
    result = sweep(name, ODD_GRID, client=client)
    assert not solved and result.I_h.dtype == np.float64
    assert_same_bits(result, sweep(None, ODD_GRID))


def test_a_cluster_resumes_and_reruns_what_a_local_run_began(client, tmp_path):
    path = tmp_path / "run.zarr"
    with pytest.warns(dj.DengueJaxWarning, match="step limit"):
        sweep(path, max_steps=5)
    (path / "status/c.0.0").unlink()
    assert_same_bits(sweep(path, client=client), unbroken())


def test_studies_run_on_the_cluster(client, solved):
    def studies(**options):
        ranges = {"b": (0.2, 0.4), "epsilon": (0, 0.5)}
        return [
            dj.sobol_indices(MODEL, ranges, "total_cases", n=64, days=30, **options),
            dj.critical(MODEL, "b", (0.01, 1), {"epsilon": [0, 0.3]}, output="r0", **options),
        ]

    found = studies(client=client)
    assert not solved
    for there, here in zip(found, studies(), strict=True):
        assert there.identical(here)


def test_workers_get_the_arrays(client):
    arrays.check(dj.sweep(arrays.build(), arrays.GRID, client=client, **arrays.OPTIONS))


def test_tasks_in_flight_are_bounded(client):
    grid, taken, ahead = as_grid({"b": [0.3]}), [], []
    job = job_of(MODEL, grid.values, outputs=["total_cases", "I_h"], days=30, save_every=10)
    batches = (taken.append(i) or Batch(grid, {(i,): (slice(1),)}) for i in range(40))
    cluster = Cluster(client, job)
    list(cluster.run(lambda _: batches, 40, None, lambda n: ahead.append(len(taken) - n + 1)))
    assert len(ahead) == 40 and max(ahead) == 8


def test_a_model_beside_the_script_travels_with_its_helpers(client, tmp_path, monkeypatch):
    (tmp_path / "my_rates.py").write_text("def rate(p):\n    return 2 * p.k\n")
    (tmp_path / "my_model.py").write_text(
        "import dengue_jax as dj, my_rates\n"
        "def flows(t, y, p):\n    return [dj.death('X', my_rates.rate(p))]\n"
        "model = dj.Model('mine', flows, compartments={'X': 1.0}, params={'k': 0.1})\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("my_model").model
    result = dj.sweep(model, {"k": [0.1, 0.2]}, days=1, client=client)
    np.testing.assert_allclose(result.final_X, np.exp([-0.2, -0.4]), rtol=1e-6)


def test_a_model_that_cannot_travel_or_compile_costs_no_store(client, store):
    def model(rate):
        flows = lambda t, y, p: [dj.death("X", rate(p.k))]  # noqa: E731
        return dj.Model("mine", flows, compartments={"X": 1.0}, params={"k": 0.1})

    lock, options = threading.Lock(), {"store": store, "overwrite": True, "client": client}
    with pytest.raises(dj.InputError, match="cannot be sent to workers"):
        dj.sweep(model(lambda k: lock and k), {"k": [1]}, **options)
    unusual = model(lambda k: jax.scipy.special.zeta(2.0, k))
    with pytest.raises(dj.InputError, match="cannot compile"):
        dj.sweep(unusual, {"k": [1]}, backend="simd", **options)
    assert_same_bits(dj.open(store), unbroken())
    with pytest.warns(dj.DengueJaxWarning, match="'zeta'") as caught:
        dj.sweep(unusual, {"k": [1]}, days=1, solver="nsfd", client=client)
    assert len(caught) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_store_that_workers_cannot_see_is_refused_at_the_start(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dj.InputError, match=r"cannot be seen by the workers.*shared file system"):
        sweep("/proc/self/cwd/run.zarr", client=client)  # another folder in each process
    assert not os.listdir()


def test_a_worker_does_not_write_into_a_store_that_was_replaced(client, store):
    sweep(store, TWENTY_BLOCKS, overwrite=True, client=client)  # so the workers have it open
    old, grid = Store.at(store), as_grid({"b": [0.3]})
    expected = sweep(store, {"b": [0.4]}, overwrite=True).load()
    job = job_of(MODEL, grid.values, outputs=["total_cases", "I_h"], days=30, save_every=10)
    with pytest.raises(dj.InputError, match="finds another sweep there"):
        list(Cluster(client, job).run(lambda _: [Batch(grid, {(0,): (slice(1),)})], 1, old, None))
    assert_same_bits(dj.open(store), expected)


def test_the_command_takes_a_scheduler(client, tmp_path, capsys, solved):
    line = ["sweep", "seasonal_eip", "--vary", "b=0.2:0.4:300", "--output", "total_cases,I_h"]
    line += ["--days", "30", "--save-every", "10", "--store", tmp_path / "run.zarr", "--scheduler"]
    assert command(capsys, *line, client.scheduler.address)[0] == 0
    assert not solved and (dj.open(tmp_path / "run.zarr").status == 0).all()
    code, text = command(capsys, *line, "nonsense://127.0.0.1")
    assert code == 2 and "Cannot reach a dask scheduler" in text


def test_the_cluster_script_sends_its_own_model_to_workers(client, tmp_path):
    script = shutil.copy(ROOT / "sweeps/cluster_sweep.py", tmp_path)  # it defines it in __main__
    options = ["--size", "7", "--days", "200", "--scheduler", client.scheduler.address]
    strict = ["-W", "error", "-W", "ignore:'"]  # old matplotlib calls pyparsing by its old 'names'
    with preloaded_python(*strict, script, *options, cwd=tmp_path) as process:
        printed, errors = process.communicate(timeout=PATIENCE)
    assert (process.returncode, errors) == (0, "")
    result = dj.open(tmp_path / "results/cluster_sweep.zarr")
    assert "343 points" in printed and (result.status == 0).all()
    grid = {name: result[name].values for name in result.status.dims}
    outputs, model = ["total_cases", "peak_I_h"], runpy.run_path(script)["model"]
    assert_same_bits(result, dj.sweep(model, grid, days=200, outputs=outputs))


def test_a_killed_worker_costs_only_time(client, tmp_path):
    path, options = tmp_path / "run.zarr", {"days": 3650, "save_every": 365}
    pid = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sweep, path, TWENTY_BLOCKS, client=client, **options)
        wait_until(lambda: marks(path) or running.done())
        psutil.Process(pid).kill()
        assert len(marks(path)) < 20
        assert_same_bits(running.result(PATIENCE), sweep(None, TWENTY_BLOCKS, **options))
    client.wait_for_workers(2, PATIENCE)


def test_a_sweep_waits_for_workers_and_ends_plainly_if_the_scheduler_goes(tmp_path):
    path = tmp_path / "run.zarr"
    with threads_as_workers(0) as client, ThreadPoolExecutor(1) as pool:
        running = pool.submit(sweep, path, client=client)
        wait_until(lambda: client.cluster.scheduler.tasks or running.done())
        client.cluster.scale(1)
        assert_same_bits(running.result(PATIENCE), unbroken())

        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads() and not client.cluster.scheduler.tasks)
        running = pool.submit(sweep, path, client=client, overwrite=True)
        wait_until(lambda: client.cluster.scheduler.tasks or running.done())
        client.cluster.close()
        with pytest.raises(ConnectionError, match="scheduler was lost"):
            running.result(PATIENCE)
    assert_same_bits(dj.open(path), unbroken())


def test_a_block_that_dask_gives_up_on_is_submitted_again_but_not_for_ever(monkeypatch):
    compute, deaths = worker.compute, iter(range(3))

    def deadly(*args, **options):
        if next(deaths, None) is not None:
            raise KilledWorker("block", SimpleNamespace(address="worker"), 3)
        return compute(*args, **options)

    monkeypatch.setattr(worker, "compute", deadly)
    with threads_as_workers(1) as client:
        assert_same_bits(sweep(client=client), unbroken())
        deaths = itertools.count()
        with pytest.raises(ChildProcessError, match="Workers keep dying"):
            sweep(client=client)


@pytest.mark.parametrize("name", ["run.zarr", None])
def test_a_cluster_with_more_threads_than_blocks_is_filled(name, tmp_path, solved, monkeypatch):
    grid = {"epsilon": np.linspace(0, 0.5, 200), "b": np.linspace(0.2, 0.4, 400)}
    with threads_as_workers(1) as client:
        monkeypatch.setattr(client, "nthreads", lambda: {"many nodes": 64})
        result = sweep(path := name and tmp_path / name, grid, client=client)
    assert len(solved) >= 2 * 64 and sum(solved) == 80_000
    assert_same_bits(result, sweep(None, grid))
    assert not path or 20 <= len(marks(path)) < 30


def test_workers_may_be_threads_of_this_process(tmp_path):
    with threads_as_workers(1) as client:
        assert_same_bits(sweep(tmp_path / "run.zarr", client=client), unbroken())
        xr.testing.assert_identical(sweep(client=client), unbroken())
    with pytest.raises(dj.InputError, match="client is closed"):
        sweep(client=client)
    with pytest.raises(dj.InputError, match=r"must be a dask\.distributed Client"):
        sweep(client="tcp://127.0.0.1")
