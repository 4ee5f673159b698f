import argparse

import matplotlib.image
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from dengue_jax._cli import map as map_command
from dengue_jax._data.readers.chiang_mai import chiang_mai_cases
from dengue_jax._errors import DengueJaxWarning, InputError
from dengue_jax._studies.surveillance import describe_cases
from dengue_jax.plot._surveillance import region_map, seasonal_profile


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def run_map(three_squares, tmp_path, capsys):
    def run(file, *flags):
        parser = argparse.ArgumentParser()
        map_command.add_parser(parser.add_subparsers())
        plot = tmp_path / "map.png"
        words = ["map", file, "--geojson", three_squares, "--plot", plot, *flags]
        args = parser.parse_args(map(str, words))
        assert args.run(args) == 0
        assert matplotlib.image.imread(plot).std() > 0
        return dict(line.split(",") for line in capsys.readouterr().out.splitlines()[1:])

    return run


def test_each_value_lands_on_its_own_outline(three_squares, saved, ax):
    names = saved("code,thai\nTH-42,เลย\nTH-55,น่าน")
    with pytest.warns(DengueJaxWarning, match="1 of 4 regions.*Atlantis"):
        region_map(
            {"เลย": 3, "chiangmai": 1, "TH-55": 2, "Atlantis": 9}, three_squares, names=names, ax=ax
        )
    (regions,) = ax.collections
    west = [path.vertices[:, 0].min() for path in regions.get_paths()]
    assert dict(zip(west, regions.get_array(), strict=True)) == {98: 1, 99: 2, 100: 3}


def test_users_text_is_not_mathtext(three_squares, ax, tmp_path):
    text = r"$\nonsense$"
    costs = xr.DataArray([1.0], {"region": ["Nan"]}, name=text, attrs={"units": "baht"})
    region_map(costs, three_squares, ax=ax)
    region_map(costs.copy(data=[text]), three_squares, ax=ax)
    ax.figure.savefig(tmp_path / "map.png")
    assert ax.figure.axes[1].get_ylabel() == f"{text} (baht)"
    assert [entry.get_text() for entry in ax.get_legend().get_texts()] == [text, "no data"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"Atlantis": 1}, "No region"),
        ({"Thailand": 1}, "No region"),
        ({"Nan": 1, "TH-55": 2}, "the same region"),
        (xr.DataArray(np.ones((2, 2)), dims=("region", "year")), "region alone"),
    ],
)
def test_map_refusals(three_squares, ax, values, message):
    with pytest.raises(InputError, match=message):
        region_map(values, three_squares, ax=ax)


@pytest.mark.parametrize("text", ["", "[1]", '{"type": "Topology"}'])
def test_not_geojson(saved, ax, text):
    with pytest.raises(InputError, match="not a GeoJSON"):
        region_map({"Nan": 1}, saved(text), ax=ax)


def test_seasonal_profile(ax):
    description = describe_cases(chiang_mai_cases())
    seasonal_profile(description, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), description["monthly_incidence"])
    assert "per 100,000" in ax.get_ylabel()


def test_command_maps_a_case_file(run_map, saved):
    text = "province,year,Jan,Feb\nNan,2013,590,590\nLoei,2013,59,59\nNan,2015,1,1\nLoei,2015,2,1"
    flags = [saved(text), "--population", "100,000", "--where", "year=2010..2014"]
    assert run_map(*flags) == {"Loei": "730", "Nan": "7300"}
    assert run_map(*flags, "--value", "comparison") == {"Loei": "below", "Nan": "above"}
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        run_map(*flags, "--where", "2013")


def test_command_maps_a_store(run_map, tmp_path):
    store, dims = tmp_path / "fit.zarr", ("region", "year")
    flags = {"flag_values": [0, 1], "flag_meanings": "fine failed"}
    xr.Dataset(
        {"beta": (dims, [[1, 3], [5, np.nan]]), "status": (dims, [[0, 0], [0, 1]], flags)},
        {"region": np.array(["TH-50", "TH-55"], object), "year": [2012, 2013]},
    ).to_zarr(store, consolidated=False)
    assert run_map(store, "--value", "beta") == {"TH-50": "2", "TH-55": "5"}
    assert run_map(store, "--value", "beta", "--where", "year=2013") == {"TH-50": "3", "TH-55": ""}
    assert run_map(store, "--value", "status", "--where", "year=2013")["TH-55"] == "failed"
    for flags, message in (([], "beta, status"), (["--value", "status"], "cannot be averaged")):
        with pytest.raises(InputError, match=message):
            run_map(store, *flags)
