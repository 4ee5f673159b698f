"""dengue-jax fit, and the scripts that fit every province."""

import importlib
import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from problems import ROOT

import dengue_jax as dj
from dengue_jax._cli.main import main
from dengue_jax._data.readers.chiang_mai import chiang_mai_cases

THAILAND = ROOT.parent / "shared" / "data" / "thailand"
ZIP = THAILAND / "opendengue_Temporal_extract_SEARO_V1_3.zip"
PROVINCES, OUTLINES = THAILAND / "province_names.csv", THAILAND / "thailand_naturalearth.geojson"
needs_data = pytest.mark.skipif(not ZIP.exists(), reason="the public data is not in ../shared/data")
ONE_YEAR = ["fit", "--where", "year=2013"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(path="fit.zarr"):
    plain = xr.open_zarr(path).load()
    xr.testing.assert_identical(dj.open(path).load(), plain)
    return plain


def test_with_no_file_it_fits_chiang_mai(tmp_path, capsys):
    assert main(["fit", "--store", "fit.zarr", "--plot", "fit.png"]) == 0
    printed = capsys.readouterr().out
    assert "Bekoe" in printed and "13 series: 13 ok" in printed
    xr.testing.assert_equal(stored(), dj.fit(dj.models.sei_asei, chiang_mai_cases()))
    assert dj.fitted_params(stored().sel(year=2013))["N_h"] == 1646144
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.png", "fit.zarr"]


def test_flags_reach_the_fit(capsys):
    flags = "--free beta,epsilon=0:0.3 --free phase --free I0 --set c_m=0.01 --reporting 0.5"
    assert main([*ONE_YEAR, *flags.split(), "--hold-out-from", "9", "--store", "fit.zarr"]) == 0
    printed, fit = capsys.readouterr().out, stored()
    assert "0.3*" in printed and "Held out" in printed
    assert (fit["held_out"].sum(), fit["c_m"], fit.attrs["reporting"]) == (4, 0.01, 0.5)


def test_a_curve_with_a_shared_value(capsys):
    flags = "--spline beta=4 --smoothness 10 --shared b=0.2:1 --starts 1 --store fit.zarr"
    assert main([*ONE_YEAR, *flags.split()]) == 0
    printed, fit = capsys.readouterr().out, stored()
    assert "b is not identified, and trades against beta_values" in printed
    assert fit["beta_values"].sizes["beta_time"] == 4 and fit["beta_values_smoothness"] == 10
    assert main([*ONE_YEAR, "--posterior", "--shared", "b"]) == 2


def test_only_a_fit_is_replaced_and_only_when_asked(tmp_path, capsys):
    def refused(path, *flags):
        # The missing file would be the complaint, were the store not checked first.
        assert main(["fit", "absent.csv", "--store", path, *flags]) == 2
        return capsys.readouterr().err

    assert main([*ONE_YEAR, "--store", "fit.zarr"]) == 0
    assert "(--overwrite)" in refused("fit.zarr")
    assert main(["fit", "--where", "year=2010", "--store", "fit.zarr", "--overwrite"]) == 0
    assert stored()["year"].values.tolist() == [2010]
    stored().to_zarr("copy.zarr", consolidated=False)
    assert "left alone" in refused("copy.zarr", "--overwrite")
    (tmp_path / "fit.zarr" / "notes.txt").write_text("mine")
    assert main([*ONE_YEAR, "--store", "fit.zarr", "--overwrite"]) == 0
    assert (tmp_path / "fit.zarr" / "notes.txt").read_text() == "mine"
    assert "left alone" in refused("fit.zarr/notes.txt", "--overwrite")
    assert "Cannot write" in refused("fit.zarr/notes.txt/fit.zarr")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--free beta=low:1", "not a number"),
        ("--free beta --free beta", "given twice"),
        ("--cases DF", "need a case file"),
        ("--where year=1999", "1999"),
        ("--plot fit.doc", "must end in a format"),
    ],
)
def test_bad_flags_are_explained(flags, message, capsys):
    assert main(["fit", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_nothing_to_fit_is_a_failure(tmp_path, capsys):
    (tmp_path / "short.csv").write_text("date,cases\n2013-01-01,4\n2013-02-01,9\n2013-03-01,7\n")
    assert main(["fit", "short.csv", "--population", "1e6", "--plot", "fit.png"]) == 1
    assert "1 too_few_periods" in capsys.readouterr().out


def test_the_figure_adds_regions_up():
    year = chiang_mai_cases().tail(12)
    cases = pd.concat([year, year.assign(region="twin")])
    fit = dj.fit(dj.models.sei_asei, cases, hold_out=cases["start"].dt.month > 8)
    for selection, regions in ((fit, 2), (fit.sel(region="twin", year=2015), 1)):
        ax = dj.plot.fitted_cases(selection, ax=Figure().add_subplot())
        drawn = {line.get_label(): line.get_ydata() for line in ax.lines}
        np.testing.assert_allclose(drawn["fitted"], regions * fit["fitted_cases"][0, 0])
        np.testing.assert_allclose(drawn["held out"], regions * year["cases"][8:])


@needs_data
def test_provinces_are_fitted_and_mapped(capsys):
    where = "--where adm_0_name=THAILAND --where S_res=Admin1 --where Year=2013".split()
    assert main(["fit", str(ZIP), *where, "--population", str(PROVINCES), "--store", "f.zarr"]) == 0
    assert "77 series: 77 ok" in capsys.readouterr().out
    flags = ["--value", "beta", "--geojson", str(OUTLINES), "--plot", "beta.png"]
    assert main(["map", "f.zarr", *flags]) == 0
    assert (
        f"TH-50,{stored('f.zarr')['beta'].sel(region='TH-50').item():.6g}"
        in capsys.readouterr().out
    )


@needs_data
@pytest.mark.filterwarnings("ignore:The fit is no better than a constant")
def test_the_thailand_script(tmp_path, monkeypatch, capsys):
    script = runpy.run_path(str(ROOT / "sweeps" / "fit_thailand.py"))
    script["PROVINCES"]["Year"] = [2013, 2014]
    monkeypatch.setattr(sys, "argv", ["", str(ZIP), str(PROVINCES), "--geojson", str(OUTLINES)])
    script["main"]()
    assert "Fitted 154 of 154" in capsys.readouterr().out
    assert (tmp_path / "results" / "fit_thailand.png").exists()


def test_the_baselines_never_see_the_months_they_predict():
    forecasts = runpy.run_path(str(ROOT / "sweeps" / "fit_thailand.py"))["forecasts"]
    counts = xr.DataArray(
        np.outer([1.0, 2, 1, 6], np.arange(1, 13))[None],
        {"region": ["a"], "year": [2009, 2010, 2012, 2013], "period": np.arange(1, 13)},
    )
    table = forecasts(xr.Dataset({"observed_cases": counts, "fitted_cases": counts}))
    assert len(table) == 3 * 4
    assert table.loc[("a", 2009, 10), ["seasonal average", "scaled average"]].tolist() == [40, 10]


def test_the_seasonal_average_of_the_curves_script_never_sees_held_out_years():
    scores = runpy.run_path(str(ROOT / "sweeps" / "transmission_curve.py"))["scores"]
    dims, starts = ("region", "period"), pd.date_range("2010", periods=3, freq="YS")
    values = {
        "observed_cases": [10, 20, 45],
        "fitted_cases": [0, 0, 40],
        "held_out": starts > "2011",
    }
    fit = xr.Dataset(
        {name: (dims, [x]) for name, x in values.items()},
        {"region": ["TH-50"], "start": (dims, [starts])},
    )
    assert scores(fit).loc["Chiang Mai"].to_dict() == {"model": 5, "seasonal average": 30}


def test_the_benchmark_finds_fits_as_good_as_scipys(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")  # where SciPy's worker looks for it too
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    monkeypatch.setenv("DENGUE_JAX_CACHE", "off")  # as the script does, but undone afterwards
    monkeypatch.setattr(sys, "argv", ["", "--simulated", "4", "--sample", "2"])
    importlib.import_module("fitting").main()
    report = json.loads((tmp_path / "results" / "bench" / "fitting.json").read_text())
    assert report["dengue_jax"]["series"] == 4
    assert report["scipy"]["sample_better_fits"] == 0
