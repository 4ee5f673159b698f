import re
import runpy
import shutil
import subprocess
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from pages import PAGES, ROOT, examples
from problems import shared_file

import dengue_jax as dj
from dengue_jax._problem.outputs import KINDS
from dengue_jax._status import Status

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
LARGEST_PICTURE = 150_000  # bytes


@each_page
def test_examples_run_and_draw_their_pictures(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dengue_jax._cli.devices._TIMED_SECONDS", 0)  # its rates are not read
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
    names = {"__name__": "__main__"}
    for example in examples(page):
        example.run(names)
        drawn = len(pyplot.get_fignums())
        if example.language != "sh":
            assert sum(not (tmp_path / x.name).exists() for x in example.pictures) <= drawn
        pyplot.close("all")


@pytest.mark.parametrize(("package", "result"), [("deSolve", "by_desolve"), ("odin2", "by_odin")])
def test_the_r_examples_agree(package, result, tmp_path):
    def rscript(code):
        (tmp_path / "example.R").write_text(code, "utf-8")
        return subprocess.run(["Rscript", tmp_path / "example.R"], capture_output=True, timeout=120)

    if not shutil.which("Rscript") or rscript(f"library({package})").returncode:
        pytest.skip(f"needs R with {package}")
    ours, *others = examples(ROOT / "docs" / "other-solvers.md")
    (theirs,) = (x for x in others if f"{result} <-" in x.code)
    ours.run(names := {})
    printed = rscript(theirs.code + f'cat("", sprintf("%.12g", {result}))').stdout.split()[-20:]
    np.testing.assert_allclose(names["ours"], list(map(float, printed)), rtol=1e-5)


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_each_picture_is_used_and_small():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    for picture in (ROOT / "docs" / "images").iterdir():
        assert f"images/{picture.name})" in text
        assert picture.stat().st_size < LARGEST_PICTURE, picture.name


def test_the_reference_pages_are_complete():
    api, outputs, statuses = (
        (ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in ("api", "outputs", "status")
    )
    public = [*dj.__all__, *(f"plot.{name}" for name in dj.plot.__all__)]
    assert [name for name in public if not re.search(rf"`{name}\b", api)] == []
    names = [kind.name.format("F" if kind.of == "flow" else "X") for kind in KINDS.values()]
    assert [name for name in names if f"`{name}`" not in outputs] == []
    assert all(f"| {status.value} | `{status.name.lower()}` |" in statuses for status in Status)
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}) |" not in readme] == ["index.md"]


def run_script(name, *args, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only postponed", dj.DengueJaxWarning)
        return runpy.run_path(str(ROOT / "sweeps" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    ("name", "size", "figure", "says"),
    [
        ("control_grid", 9, "control_grid", "729 points"),
        ("importation", 3, "importation", "one case starts an outbreak"),
        ("posterior_control", 500, "posterior_control", "cases averted in 2013"),
        ("r0_sensitivity", 64, "r0_sensitivity", "total_order"),
        ("seasonal_bifurcation", 5, "seasonal_map", "of the plane is chaotic"),
        ("spray_timing", 5, "spray_timing", "cases_postponed"),
        ("temperature", 4, "temperature", "R0 peaks at 30.0 C"),
        ("wolbachia", 5, "wolbachia", "0.07229"),
    ],
)
def test_scripts_run(name, size, figure, says, tmp_path, monkeypatch, capsys):
    for _ in range(2 if name == "control_grid" else 1):
        run_script(name, "--size", size, "--out", tmp_path / "new", monkeypatch=monkeypatch)
    assert says in capsys.readouterr().out
    assert (tmp_path / "new" / f"{figure}.png").stat().st_size > 10_000


def test_the_san_juan_forecasts(tmp_path, monkeypatch, capsys):
    cases = shared_file("san-juan/san_juan_testing_data.csv")
    few = "--fitted", 1, "--forecast", 1, "--size", 100, "--iterations", 3, "--out", tmp_path
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Raise particles", dj.DengueJaxWarning)
        run_script("forecast", cases, *few, monkeypatch=monkeypatch)
    assert "13 origins" in capsys.readouterr().out and (tmp_path / "forecast.png").exists()


def test_the_climate_script_shares_people_out_by_area(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_script("climate", "--size", 4, monkeypatch=monkeypatch)
    assert "synthetic" in capsys.readouterr().out
    time = xr.date_range("2020-01-01", periods=365, calendar="noleap")
    cube = xr.DataArray(
        np.zeros((365, 2, 2)), {"time": time, "latitude": [15.0, 5], "longitude": [5.0, 355]}
    )
    (cube + np.array([[283.0], [302]])).assign_attrs(units="K").to_netcdf("tas.nc")
    world = {"y": np.arange(-88.5, 90, 3), "x": np.arange(-178.5, 180, 3)}
    xr.DataArray(np.full((60, 120), 2.0), world, attrs={"units": "persons km-2"}).to_netcdf("p.nc")
    ds = run_script("climate", "tas.nc", "p.nc", monkeypatch=monkeypatch)["ds"]
    areas = 6371**2 * np.radians(10) * np.diff(np.sin(np.radians([0, 10, 20])))
    np.testing.assert_allclose(ds.people.sel(lon=-5), 2 * areas)
    assert ds.season_length.sel(warming=0, lon=5).values.tolist() == [365, 0]
    imported = 1e-4 * (365 - 1 / dj.models.sei_asei.params["theta_h"].default)  # % who fell ill
    assert ds.attack_rate.sel(warming=0, lon=5, lat=15) == pytest.approx(imported, 0.01)


def test_the_vaccine_study(tmp_path, monkeypatch):
    args = "--size", 2, "--years", 2, "--seroprevalence", 0.7, "--out", tmp_path
    run_script("vaccine", *args, monkeypatch=monkeypatch)
    table = pd.read_csv(tmp_path / "vaccine.csv", index_col="strategy")
    some, twice = table.loc[["age 9, 40%", "age 9, 80%"], "admissions averted"]
    assert some > 0 and twice == pytest.approx(2 * some, rel=1e-3)  # it prevents no infection
    unscreened, screened = table["seronegative cases averted"].filter(like="age 9, 80%")[:2]
    assert screened == pytest.approx((1 - 0.947) * unscreened, rel=1e-3)
    assert (tmp_path / "vaccine_economics.png").stat().st_size > 10_000


def test_the_san_juan_figures(tmp_path, monkeypatch, capsys):
    station = shared_file("san-juan/SanJuanRQW00011641.csv")
    run_script("temperature", station, "--size", 31, "--out", tmp_path, monkeypatch=monkeypatch)
    assert "periodic R0 is 1.17, and peaks at 1.35 with +2.4 C" in capsys.readouterr().out
