"""Curves of bifurcations in two parameters, against closed forms and separately computed values."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from studies.bifurcating import TURN, field, rings, treated

import dengue_jax as dj
from dengue_jax._cli.main import main


def along(result, kind, *names):
    chosen = result.isel(curve=(result.curve_kind == kind).values)
    assert chosen.sizes["curve"] == 1
    return [chosen[name].values[np.isfinite(chosen[names[0]].values)] for name in names]


def places(result):
    first, second = (result[f"event_{name}"].values for name in result.parameters.split())
    return sorted(zip(result.event_kind.values, first, second, strict=True))


def near(kind, first, second, within=1e-7):
    return kind, pytest.approx(first, abs=within), pytest.approx(second, abs=within)


def test_lorenz_84():
    def slopes(t, y, p):
        return {
            "X": -(y.Y**2) - y.Z**2 - 0.25 * y.X + 0.25 * p.F - 0.987 * y.U**2,
            "Y": y.X * y.Y - y.X * y.Z - y.Y + 0.25,
            "Z": y.X * y.Y + y.X * y.Z - y.Z,
            "U": -1.04 * y.U + 0.987 * y.U * y.X + p.T,
        }

    model = field(slopes, {"X": 1.0, "Y": 0.0, "Z": 0.0, "U": 0.0}, F=3.0, T=0.04)
    result = dj.bifurcation_curves(model, {"F": (2.7, 1.2), "T": (5e-5, 0.06)}, scans=1)
    assert places(result) == [
        near("bogdanov_takens", 1.44671670, 0.02094017),
        near("generalised_hopf", 2.37636009, 0.05019743),
        near("hopf_hopf", 2.53322111, 0.02627394),
        near("zero_hopf", 1.28341930, 0.00012654),
    ]


def test_generalised_hopf_point_and_the_coefficient_around_it():
    result = dj.bifurcation_curves(rings, {"a": (-1, 2), "b": (-1, 2)}, scans=1)
    b, coefficient, period = along(result, "hopf", "b", "lyapunov_coefficient", "period")
    assert coefficient == pytest.approx(2 * b, abs=1e-9)
    assert period == pytest.approx(TURN)
    assert places(result) == [near("generalised_hopf", 0, 0)]


@pytest.fixture(scope="module")
def backward():
    return dj.bifurcation_curves(treated, {"beta": (0.1, 0.5), "crowding": (0, 50)}, scans=1)


def test_backward_bifurcation_begins_on_the_line_where_r0_is_one(backward):
    beta, crowding = along(backward, "branch_point", "beta", "crowding")
    assert beta == pytest.approx(0.3, abs=1e-10)
    assert [crowding.min(), crowding.max()] == [0, 50]
    # There beta is level in the infectious share: 0.2 crowding = 0.3 (1 + 0.3 / 0.5).
    assert places(backward) == [near("cusp", 0.3, 2.4)]


def test_curves_lie_over_a_map_in_its_own_order(backward, tmp_path):
    backward.to_zarr(tmp_path / "curves", consolidated=False)
    saved = xr.open_zarr(tmp_path / "curves", consolidated=False)
    grid = {"crowding": [0.0, 10, 20], "beta": [0.2, 0.3, 0.4]}
    cases = xr.Dataset({"cases": (tuple(grid), np.ones((3, 3)))}, grid)
    ax = dj.plot.heatmap(cases, "cases", ax=Figure().add_subplot())
    limits = ax.get_xlim(), ax.get_ylim()
    dj.plot.curves(saved, ax=ax)
    assert ax.lines[-1].get_xydata()[0] == pytest.approx([2.4, 0.3])
    assert (ax.get_xlim(), ax.get_ylim()) == limits
    assert {"branch point", "fold", "cusp"} <= {x.get_text() for x in ax.get_legend().texts}
    other = dj.plot.heatmap(cases.rename(beta="gamma"), "cases", ax=Figure().add_subplot())
    with pytest.raises(dj.InputError, match="a map of the same parameters"):
        dj.plot.curves(saved, ax=other)


def test_branches_that_cross_with_nothing_absent():
    # The branch x = 2 + a b is crossed by another on the circle of radius 1/2.
    def slopes(t, y, p):
        gap = y.x - 2 - p.a * p.b
        return {"x": gap * (0.25 - p.a**2 - p.b**2 - gap)}

    model = field(slopes, {"x": 4.0}, b=0.0)
    result = dj.bifurcation_curves(model, {"a": (-2, 2), "b": (-2, 2)}, scans=1)
    a, b = along(result, "branch_point", "a", "b")
    assert np.hypot(a, b) == pytest.approx(0.5, abs=1e-8)
    assert "closes on itself" in result.curve_end.item()


def _forced(t, y, p):
    """A cusp in a moving frame, beside a mode that makes half a turn in each period."""
    x, c, s = y.x - jnp.sin(t), jnp.cos(t / 2), jnp.sin(t / 2)
    along, across = c * y.u + s * y.v, c * y.v - s * y.u
    grows = 0.1 * (x - 0.4 + p.b / 10) * along
    return {
        "x": jnp.cos(t) + 0.2 * (p.a + p.b * x - x**3),
        "u": c * grows + s * across - y.v / 2,
        "v": s * grows - c * across + y.u / 2,
    }


def test_folds_and_doublings_of_a_forced_orbit():
    model = field(_forced, {"x": -1.0, "u": 0.0, "v": 0.0}, TURN, b=0.0)
    result = dj.bifurcation_curves(model, {"a": (-0.3, 0.3), "b": (-0.1, 0.7)}, scans=1)
    a, b = along(result, "fold", "a", "b")
    assert 27 * a**2 == pytest.approx(4 * b**3, abs=1e-7)
    a, b = along(result, "period_doubling", "a", "b")
    x = 0.4 - b / 10
    assert a == pytest.approx(x**3 - b * x, abs=1e-7)
    x = (np.sqrt(148) - 10) / 6  # where also b = 3 x^2
    assert places(result) == [
        near("cusp", 0, 0, 1e-6),
        near("fold_flip", -2 * x**3, 3 * x**2, 1e-6),
    ]


def test_folds_of_a_doubled_orbit_end_on_the_doubling():
    def slopes(t, y, p):
        c, s, u = jnp.cos(t / 2), jnp.sin(t / 2), y.u - 2
        along, across = c * u + s * y.v, c * y.v - s * u
        grows = 0.3 * (p.a + p.b * along**2 - along**4) * along
        return {"u": c * grows + s * across - y.v / 2, "v": s * grows - c * across + u / 2}

    model, bounds = field(slopes, {"u": 2.1, "v": 0.1}, TURN, b=0.0), (-0.5, 1)
    result = dj.bifurcation_curves(model, {"a": (-0.4, 0.2), "b": bounds}, scans=1, doublings=1)
    a, b = along(result, "fold", "a", "b")
    assert a == pytest.approx(-(b**2) / 4, abs=1e-6)
    assert places(result) == [near("generalised_flip", 0, 0, 1e-4)]


def test_command(tmp_path, capsys):
    (tmp_path / "own.py").write_text("from studies.bifurcating import rings")
    start = ["bifurcation", f"{tmp_path / 'own.py'}:rings", "--plot", str(tmp_path / "x.png")]
    runs = ["--vary", "a=-0.1:0.1:3", "--days", "1500", "--cycles"]
    assert main([*start, *runs]) != 0
    assert not capsys.readouterr().out  # too short a run is refused before anything is followed
    assert main([*start, *runs, "--burn-in", "0"]) == 0
    assert "supercritical" in capsys.readouterr().out
    assert main([*start, "--vary", "a=-1:2", "--vary", "b=-1:2", "--curves", "--scans", "1"]) == 0
    assert "generalised_hopf" in capsys.readouterr().out
    assert main([*start, "--vary", "a=-1:2", "--curves"]) != 0
    assert "takes two --vary" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"a": (0, 1)}, {}, "ranges of two parameters"),
        ({"a": (0, 1), "c": (0, 1)}, {}, "Unknown parameter 'c'"),
        ({"a": (0, 1), "b": (1, 1)}, {}, "two different numbers"),
        ({"a": (0, 1), "b": (0, 1)}, {"params": {"b": 1}}, "given twice"),
        ({"a": (0, 1), "b": (0, 1)}, {"scans": 0}, "scans"),
        ({"a": (0, 1), "b": (0, 1)}, {"doublings": 1}, "apply to forced orbits"),
    ],
)
def test_refusals(bounds, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.bifurcation_curves(rings, bounds, **options)
