"""Array models in stores and on the command line. store/test_cluster.py sends one to workers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax._cli.main import main

SOURCE = """
import dengue_jax as dj

def build(places=("เชียงใหม่", "Hat Yai"), factor=1.0, seen=1.0):
    return dj.Model(
        "decay",
        lambda t, y, p: [dj.death("X", factor * p.k @ p.mix, name="lost")],
        dims={"place": places},
        compartments={"X": dj.Compartment([1, 2], dims="place")},
        params={
            "k": dj.Parameter([0.1, 0.2], dims="place"),
            "mix": dj.Parameter([[1, 0], [0, 1]], dims=("place", "place")),
        },
        observables={"left": lambda t, y, p: seen * y.X.sum()},
    )

model = build()
"""
exec(SOURCE, source := {})
build, PLACES = source["build"], ["เชียงใหม่", "Hat Yai"]
SWAP = np.array([[0.0, 1], [1, 0]])
GRID = {"k[Hat Yai]": np.linspace(0.1, 0.5, 150), "mix": {"own": np.eye(2), "swapped": SWAP}}
OPTIONS = {"days": 3, "outputs": ["total_lost", "left"]}


def check(ds):
    k = np.stack([np.full(ds["k[Hat Yai]"].size, 0.1), ds["k[Hat Yai]"]], -1)
    for label, mix in GRID["mix"].items():
        expected = [1, 2] * (1 - np.exp(-3 * k @ mix))
        assert_allclose(ds.total_lost.sel(mix=label, place=PLACES), expected, rtol=1e-6)


def test_a_store_keeps_dims_and_labels_and_resumes(tmp_path, capsys):
    path = tmp_path / "run.zarr"
    check(dj.sweep(build(), GRID, store=path, **OPTIONS))
    (path / "status" / "c.1.0").unlink()
    check(dj.sweep(build(), GRID, store=path, **OPTIONS))
    check(xr.open_zarr(path))
    assert main(["verify", str(path)]) == main(["info", str(path)]) == 0
    assert "k=(2,) values from 0.1 to 0.2" in capsys.readouterr().out
    dj.open(path).to_netcdf(tmp_path / "run.nc", engine="scipy")
    assert any(
        "Hat Yai" in x.read_text("utf-8") for x in dj.to_csv(dj.open(path), tmp_path / "csv")
    )

    moved = GRID | {"mix": {"own": np.eye(2), "swapped": SWAP * 1.001}}
    for model, grid, params, difference in [
        (build(factor=1.001), GRID, None, "rates"),
        (build(seen=2.0), GRID, None, "observables"),
        (build(places=("Lamphun", "Hat Yai")), GRID, None, "compartments"),
        (build(), moved, None, "grid axis mix"),
        (build(), GRID, {"k": [0.2, 0.1]}, "parameter k"),
    ]:
        with pytest.raises(dj.InputError, match=difference):
            dj.sweep(model, grid, params=params, store=path, **OPTIONS)


def test_a_table_of_points_may_set_elements(tmp_path):
    table = {"k[Hat Yai]": [0.3, 0.4], "initial_X[เชียงใหม่]": [5, 7]}
    dj.sweep(build(), dj.points(table), store=tmp_path / "run.zarr", **OPTIONS)
    ds = dj.open(tmp_path / "run.zarr")
    assert set(ds.coords) >= {"k[Hat_Yai]", "initial_X[เชียงใหม่]"}
    assert_allclose(ds.left[:, 0], [7, 9])


def test_the_command_takes_elements_tables_and_scenarios(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.py").write_text(SOURCE, "utf-8")
    pd.DataFrame(SWAP, pd.Index(PLACES, name="from"), PLACES).to_csv("swapped.csv")
    long = pd.DataFrame(np.eye(2), PLACES, PLACES).stack().rename_axis(["from", "to"])
    long.rename("value").to_csv("own.csv")
    pd.Series([9, 0.1], pd.Index(PLACES[::-1], name="place"), name="k").to_csv("k.csv")
    args = ["sweep", "decay.py", "--days", "3", "--set", "k=k.csv", "--store", "run.zarr"]
    args += ["--vary", "k[Hat Yai]=0.1:0.5:3", "--vary", "mix=own.csv,swapped.csv"]
    gradient = "final_left_gradient_mix[Hat Yai,Hat Yai]"
    assert main([*args, "--output", f"total_lost,{gradient}"]) == 0, capsys.readouterr().err
    check(ds := dj.open("run.zarr"))
    k = ds["k[Hat Yai]"]
    assert_allclose(ds[gradient].sel(mix="own"), -6 * k * np.exp(-3 * k), rtol=1e-5)
