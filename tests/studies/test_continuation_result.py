"""Saving and drawing the result."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from studies.bifurcating import treated

import dengue_jax as dj


@pytest.fixture(scope="module")
def result():
    return dj.continuation(treated, "beta", (0.1, 0.5))


@pytest.mark.parametrize("bounds", [(0.1, 0.5), (0.4, 0.5)], ids=["events", "no events"])
def test_round_trip_through_zarr(bounds, tmp_path):
    result = dj.continuation(treated, "beta", bounds)
    result.to_zarr(tmp_path / "branches.zarr", consolidated=False)
    saved = xr.open_zarr(tmp_path / "branches.zarr", consolidated=False).load()
    xr.testing.assert_identical(saved, result)
    assert dj.plot.branches(saved, ax=Figure().add_subplot()).get_ylabel() == "infectious (people)"


def test_figure_shows_stability_and_events(result):
    ax = dj.plot.branches(result, ax=Figure().add_subplot())
    assert ax.get_xlabel() == "beta: transmission rate (1/day)"
    keys = [text.get_text() for text in ax.get_legend().get_texts()]
    assert keys == ["stable", "unstable", "fold", "branch point (backward)"]
    fold = result.event_value[0]
    for style, expected in (("-", [(0.1, 0.3), (fold, 0.5)]), ("--", [(0.3, 0.5), (0.3, fold)])):
        ends = [x.get_xdata()[[0, -1]] for x in ax.lines if x.get_linestyle() == style]
        np.testing.assert_allclose(ends, expected)


def test_figure_of_one_branch(result):
    ax = dj.plot.branches(result.sel(branch=1), "R", ax=Figure().add_subplot())
    assert [x.get_label() for x in ax.lines if x.get_linestyle() == "None"] == ["fold"]


def test_figure_refuses_what_it_cannot_draw(result):
    with pytest.raises(dj.InputError, match="continuation returns"):
        dj.plot.branches(xr.Dataset())
    with pytest.raises(dj.InputError, match="Name a compartment"):
        dj.plot.branches(result, "eigenvalues")
    with pytest.raises(dj.InputError, match="Unknown variable"):
        dj.plot.branches(result, "Q")
