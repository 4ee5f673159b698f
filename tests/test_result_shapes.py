"""Every figure and study, on every shape of result or grid: it works, or raises InputError."""

import warnings
from contextlib import suppress
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from problems import sir

import dengue_jax as dj

TRAJECTORY = ["I", "S", "total_cases", "strobe_I", "period", "steps"]
EVERYTHING = [*TRAJECTORY, "lyapunov", "r0", "endemic_eigenvalues"]
RUN = {"days": 5 * 365, "save_every": 365}
BETA, GAMMA = [0.3, 0.05, 0.2, 0.4, 0.5], [0.1, 0.15]
GRIDS = {
    "no axis": {},
    "one axis": {"beta": BETA},
    "one axis of length one": {"beta": [0.3]},
    "two axes": {"beta": BETA, "gamma": GAMMA},
    "two axes, one of length one": {"beta": BETA, "gamma": [0.1]},
    "three axes": {"beta": BETA, "gamma": GAMMA, "mu": [0, 1e-3]},
    "three axes, one of length one": {"beta": BETA, "mu": [1e-3], "gamma": GAMMA},
    "a table": dj.sample({"beta": (0.05, 0.5), "gamma": (0.1, 0.2)}, 8),
    "a table of one column": dj.points({"beta": [*BETA, 0.3]}),
    "a table of one row": dj.points({"beta": [0.3], "gamma": [0.1]}),
}


@pytest.fixture(autouse=True)
def allow_our_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dj.DengueJaxWarning)
        yield


@cache
def swept(grid, **options):
    outputs = TRAJECTORY if "dtype" in options else EVERYTHING
    if not GRIDS[grid]:
        return dj.simulate(sir, outputs=outputs, **RUN)
    return dj.sweep(sir, GRIDS[grid], outputs=outputs, **RUN, **options)


def partly_failed():
    result = swept("two axes", max_steps=int(swept("two axes").steps.median()))
    assert 0 < np.count_nonzero(result.status) < result.status.size
    return result


def stored(grid, folder):
    dj.sweep(sir, GRIDS[grid], outputs=EVERYTHING, **RUN, store=folder / "run.zarr")
    return dj.open(folder / "run.zarr")


def twice(grid, dim):
    return xr.concat([swept(grid)] * 2, dim, data_vars="all")


RESULTS = {
    **{grid: lambda _, grid=grid: swept(grid) for grid in GRIDS},
    "text axis": lambda _: twice("one axis", pd.Index(["wet", "$dry"], name="scenario")),
    "text beside a table": lambda _: swept("a table").assign_coords(
        town=("point", list("abcdefgh"))
    ),
    "dates": lambda _: twice("one axis", pd.date_range("2020", periods=2, name="begun")),
    "an axis without labels": lambda _: twice("one axis", "copy"),
    "repeated values": lambda _: twice("two axes", "beta"),
    "stacked axes": lambda _: swept("two axes").stack(run=["beta", "gamma"]),
    "some points failed": lambda _: partly_failed(),
    "every point failed": lambda _: swept("two axes", max_steps=1),
    "one time, cycle and mode": lambda _: swept("two axes").isel(time=[1], cycle=[0], mode=[0]),
    "a slice": lambda _: swept("three axes").isel(mu=0, time=1, cycle=0, mode=0),
    "nothing selected": lambda _: swept("two axes").isel(beta=[]),
    "float32": lambda _: swept("two axes", dtype="float32"),
    "a stored grid": lambda folder: stored("three axes, one of length one", folder),
    "a stored table": lambda folder: stored("a table", folder),
    "a scan": lambda _: dj.scan(sir, "beta", BETA, days=5 * 365, burn_in=0),
    "one variable": lambda _: swept("two axes").r0,
}
NAMES = ["I", "total_cases", "strobe_I", "endemic_eigenvalues", "status", "beta"]


CANVAS = FigureCanvasAgg()


def new_axes():
    """All on one canvas, whose renderer remembers the sizes of the labels that it has met."""
    CANVAS.figure = Figure()
    CANVAS.figure.set_canvas(CANVAS)
    return CANVAS.figure.add_subplot()


def attempts(result):
    """Each use of a result, as a function of the axes to draw on."""
    plot = dj.plot
    for name, log in product(NAMES, (False, True)):
        for draw in (plot.heatmap, plot.time_series, plot.orbit_diagram):
            yield draw, (result, name), {"log": log}
        yield plot.phase_portrait, (result, "S", name), {"log": log}
    for name in NAMES:
        if isinstance(result, xr.Dataset) and name in result:
            yield plot.tornado, (result[name],), {}
            yield plot.region_map, (result[name], {}), {}
    for name in set(plot.__all__) - {"heatmap", "phase_portrait", "region_map"}:
        yield getattr(plot, name), (result,), {}


@pytest.mark.parametrize("shape", RESULTS)
def test_figures_and_studies_of_a_result(shape, tmp_path):
    result, ax, rendered = RESULTS[shape](tmp_path), new_axes(), set()
    for draw, args, options in attempts(result):
        with suppress(dj.InputError):
            assert draw(*args, **options, ax=ax).has_data()
            if draw not in rendered and options.get("log", True):  # rendering is the slow part
                ax.figure.draw_without_rendering()
                rendered.add(draw)
            ax = new_axes()
    for name in NAMES:
        with suppress(dj.InputError):
            found = dj.prcc(result, name, drop_failed=True).prcc
            assert ((abs(found) <= 1) | (found.coords.get("time", 1) == 0)).all()
    with pytest.raises(dj.InputError):
        dj.fitted_params(result)


@pytest.mark.parametrize(
    ("shape", "draw", "name"),
    [
        ("one axis", dj.plot.heatmap, "I"),
        ("a table", dj.plot.heatmap, "strobe_I"),
        ("text axis", dj.plot.heatmap, "total_cases"),
        ("a stored grid", dj.plot.heatmap, "total_cases"),
        ("some points failed", dj.plot.heatmap, "total_cases"),
        ("a stored table", dj.plot.time_series, "I"),
        ("a table of one column", dj.plot.orbit_diagram, "strobe_I"),
        ("two axes, one of length one", dj.plot.orbit_diagram, "strobe_I"),
    ],
)
def test_what_can_be_drawn_is_not_refused(shape, draw, name, tmp_path):
    assert draw(RESULTS[shape](tmp_path), name).has_data()


@pytest.mark.parametrize("shape", GRIDS)
def test_studies_over_a_grid(shape):
    grid = GRIDS[shape]
    dims = dict(swept(shape).status.sizes)
    needed = dj.critical(sir, "initial_S", (0, 1), grid)
    assert dict(needed.sizes) == dims
    found = dj.attractors(sir, grid, starts=2, days=5 * 365, burn_in=0)
    assert dict(found.reached.sizes) == dims | {"start": 2}
    np.testing.assert_allclose(found.share.sum("attractor"), 1)
    for draw in (dj.plot.orbit_diagram, dj.plot.chaos_map, dj.plot.tornado):
        with suppress(dj.InputError):
            draw(needed if draw is dj.plot.tornado else found, ax=new_axes())
    with pytest.raises(dj.InputError, match="start and duration"):
        dj.cases_averted(sir, grid)
