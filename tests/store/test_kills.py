"""Real processes that are killed, interrupted or short of disk."""

import json
import os
import random
import resource
import select
import shutil
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from store.helpers import (
    GRID,
    MODEL,
    PATIENCE,
    assert_same_bits,
    command,
    contents,
    marks,
    preloaded_python,
    sweep,
    unbroken,
    wait_until,
    wait_until_busy,
)

import dengue_jax as dj


@pytest.fixture(scope="module")
def killed():
    """killed(store, n, **options) says whether the sweep lived to make its n-th change."""
    with preloaded_python("-W", "ignore", Path(__file__).with_name("victim.py")) as victim:

        def run(store, n, **options):
            print(json.dumps([str(store), n, options]), file=victim.stdin, flush=True)
            assert select.select([victim.stdout], [], [], PATIENCE)[0]
            code = int(victim.stdout.readline())
            assert code in (0, -signal.SIGKILL), victim.communicate(timeout=PATIENCE)
            return code != 0

        yield run


def moments(seed, longest_gap):
    """They cover the whole run, however many changes it makes."""
    random_numbers, n = random.Random(seed), -1
    while True:
        yield (n := n + random_numbers.randint(1, longest_gap))


def assert_nothing_wrong(path, expected):
    """It opens as finished only if it is, and whatever is marked done is right."""
    with suppress(dj.InputError):
        assert_same_bits(dj.open(path), expected)
    if (path / "zarr.json").exists():
        found = xr.open_zarr(path, chunks=None)
        done = found.status == 0
        xr.testing.assert_equal(found.where(done), expected.where(done))


def assert_resumes(path, capsys, **options):
    assert_same_bits(sweep(path, **options), unbroken())
    assert command(capsys, "verify", path)[0] == 0
    assert not list(path.rglob("*.partial"))


def test_a_new_store_survives_kills(killed, tmp_path, capsys, computed):
    expected, blocks_done = unbroken(), set()
    for n in moments(1, 2):
        path = tmp_path / f"{n}.zarr"
        if not killed(path, n):
            break
        assert_nothing_wrong(path, expected)
        assert command(capsys, "info", path)[0] in (0, 2)
        blocks_done.add(done := len(marks(path)))
        computed.clear()
        assert_resumes(path, capsys)
        assert len(computed) == 6 - done
    assert 0 in blocks_done and len(blocks_done) > 3


def test_a_store_survives_being_killed_again_and_again(killed, tmp_path, capsys):
    path, random_numbers, kills = tmp_path / "run.zarr", random.Random(2), 0
    while killed(path, random_numbers.randint(0, 10 + 3 * kills)):
        assert_nothing_wrong(path, unbroken())
        kills += 1
    assert kills > 2
    assert_resumes(path, capsys)


def test_a_killed_overwrite_never_mixes_two_sweeps(killed, tmp_path, capsys):
    old = sweep(tmp_path / "old.zarr", params={"n": 5}, outputs=["total_cases", "peak_I_h"]).load()
    for n in moments(3, 7):
        path = shutil.copytree(tmp_path / "old.zarr", tmp_path / f"{n}.zarr")
        if not killed(path, n, overwrite=True):
            break
        is_old = (path / "zarr.json").exists() and "peak_I_h" in xr.open_zarr(path)
        assert_nothing_wrong(path, old if is_old else unbroken())
        assert_resumes(path, capsys, overwrite=n == 0)
        assert not (path / "peak_I_h").exists()
    assert n > 50


def test_a_killed_rerun_with_a_higher_step_limit_is_unfinished(killed, tmp_path, capsys):
    with pytest.warns(dj.DengueJaxWarning, match="step limit"):
        sweep(tmp_path / "old.zarr", max_steps=5)
    for n in (1, 4, 13):
        path = shutil.copytree(tmp_path / "old.zarr", tmp_path / f"{n}.zarr")
        assert killed(path, n)
        with pytest.raises(dj.InputError, match=r"unfinished.*higher max_steps"):
            dj.open(path)
        with pytest.raises(dj.InputError, match="max_steps is 103000 there and 5 here"):
            sweep(path, max_steps=5)
        assert_resumes(path, capsys)


def test_a_killed_extension_loses_nothing(killed, store, tmp_path, capsys):
    """Both axes grow, so the blocks at two edges are written again."""
    wider = {name: [*x.tolist(), 0.6, 0.7] for name, x in GRID.items()}
    expected, old, unfinished = sweep(grid=wider), unbroken(), 0
    for n in moments(4, 11):
        path = shutil.copytree(store, tmp_path / f"{n}.zarr")
        if not killed(path, n, grid=wider, extend=True):
            break
        for found in (dj.open(path, allow_incomplete=True), xr.open_zarr(path, chunks=None)):
            assert_same_bits(found.isel(epsilon=slice(35), b=slice(29)), old)
        try:
            found = dj.open(path)
            assert_same_bits(found, expected if found.b.size > 29 else old)
        except dj.InputError as error:
            unfinished += "extend=True" in str(error)
        assert_same_bits(sweep(path, wider, extend=True), expected)
        assert command(capsys, "verify", path)[0] == 0
    assert unfinished > 2


def test_a_write_that_finds_no_room_loses_nothing(store, capsys):
    for mark in sorted(marks(store))[2:]:
        mark.unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The system refuses the time series part of the way through, as a full disk would.
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"(?s)could not be written.*run the same sweep again"):
            sweep(store)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(marks(store)) == 2
    assert_nothing_wrong(store, unbroken())
    assert_resumes(store, capsys)


def long_sweep(path, count):
    return [
        *("sweep", "seasonal_eip", "--vary", f"epsilon=0:0.5:{count}", "--vary", "b=0.2:0.4:500"),
        *("--days", "3650", "--output", "total_cases", "--store", path),
    ]


def test_the_command_is_locked_while_it_lives_and_resumes_after_sigkill(tmp_path, capsys):
    path = tmp_path / "run.zarr"
    line = long_sweep(path, 24)
    with preloaded_python("-m", "dengue_jax", *line) as process:
        wait_until(lambda: marks(path), process)
        time.sleep(random.Random(4).uniform(0, 0.05))
        process.send_signal(signal.SIGSTOP)  # so that it cannot finish while we look
        wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        before = contents(path)
        code, text = command(capsys, "info", path)
        assert code == 0 and "running" in text and "of 12,000 done" in text
        for extra in ([], ["--overwrite"]):
            code, text = command(capsys, *line, *extra)
            assert code == 2 and "in use by another run" in text
        assert contents(path) == before
        process.kill()
        process.wait()
    assert "unfinished" in command(capsys, "info", path)[1]
    code, text = command(capsys, *line)
    assert code == 0 and "were already there" in text
    grid = {"epsilon": np.linspace(0, 0.5, 24), "b": np.linspace(0.2, 0.4, 500)}
    assert_same_bits(dj.open(path), dj.sweep(MODEL, grid, days=3650, outputs=["total_cases"]))


@pytest.mark.parametrize("extra", [[], ["--workers", "2"]])
def test_ctrl_c_stops_with_advice(tmp_path, extra):
    path = tmp_path / "run.zarr"
    # Hours of work, and minutes in each block, so only a stop in the middle of one is in time.
    line = [*long_sweep(path, 20_000), "--dt", "0.001", *extra]
    with preloaded_python("-m", "dengue_jax", *line) as process:
        wait_until((path / "zarr.json").exists, process)
        wait_until_busy(process, 0.5)
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        _, errors = process.communicate(timeout=30)
        assert process.returncode == 130
        assert errors.splitlines() == [
            "dengue-jax: interrupted",
            f"The finished blocks are safe in {path}. To resume, run the same sweep again, "
            "without overwrite.",
        ]
        wait_until(lambda: not any(map(is_alive, family)))


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
