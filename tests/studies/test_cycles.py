"""The cycles of unforced models, against closed forms, SciPy and separately computed values."""

import runpy
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import ROOT
from scipy.integrate import solve_ivp
from studies.bifurcating import TURN, events, field, planar, rings, squared_incidence, wobbling

import dengue_jax as dj


def cycles_of(result):
    turning = result.branch.values[result.branch_periods > 0]
    return [result.sel(branch=i).isel(step=np.isfinite(result.a[i].values)) for i in turning]


@pytest.fixture(scope="module")
def bautin():
    return dj.continuation(rings, "a", (-0.4, 0.2), params={"b": 1}, cycles=True)


def test_subcritical_cycles_fold_and_become_stable(bautin):
    assert events(bautin) == [
        ("fold", pytest.approx(-0.25, abs=1e-8)),
        ("hopf", pytest.approx(0, abs=1e-10)),
    ]
    assert bautin.event_criticality.values.tolist() == ["", "subcritical"]
    assert bautin.event_lyapunov_coefficient[1] == pytest.approx(2)
    assert bautin.event_period.values == pytest.approx([TURN / 1.25, TURN])

    (cycle,) = cycles_of(bautin)
    square = cycle.peak_x.values**2
    period = TURN / (1 + square / 2)
    assert cycle.a.values == pytest.approx(square**2 - square, abs=1e-7)
    assert cycle.min_y.values == pytest.approx(-cycle.peak_x.values, abs=1e-7)
    assert cycle.period.values == pytest.approx(period, rel=1e-7)
    radial = np.exp(2 * square * (1 - 2 * square) * period)
    expected = np.sort([radial, np.ones_like(radial)], axis=0)[::-1].T
    assert cycle.multipliers.values[:, :2] == pytest.approx(expected, abs=1e-6)
    assert (cycle.stable == (square > 0.5001)).all()


def test_figure_draws_both_extremes_of_a_cycle(bautin):
    ax = dj.plot.branches(bautin, "x", ax=Figure().add_subplot())
    heights = np.concatenate([line.get_ydata() for line in ax.lines])
    assert [heights.min(), heights.max()] == pytest.approx([-1.082, 1.082], abs=1e-3)
    keys = {text.get_text() for text in ax.get_legend().texts}
    assert {"equilibrium", "cycle", "Hopf point (subcritical)", "fold"} <= keys


def test_cycles_between_two_hopf_points_are_followed_once():
    result = dj.continuation(rings, "a", (1.1, -0.1), params={"arch": 1}, cycles=True)
    assert result.event_criticality.values.tolist() == ["supercritical"] * 2
    (cycle,) = cycles_of(result)
    assert cycle.a.values[[0, -1]] == pytest.approx([1, 0], abs=1e-9)
    assert "shrinks into a Hopf point" in cycle.branch_end.item()


def test_degenerate_hopf_point_says_so_and_is_still_left():
    with pytest.warns(dj.DengueJaxWarning, match="cannot be told from zero"):
        result = dj.continuation(rings, "a", (-0.01, 0.01), params={"b": 0}, cycles=True)
    assert result.event_criticality.values.tolist() == ["degenerate"]
    assert cycles_of(result)[0].peak_x[-1] == pytest.approx(0.01**0.25)


def test_cycle_of_a_run_ends_where_its_period_is_unbounded():
    # The angle turns at 1 - a cos(angle) on the unit circle, and comes to a stop at a = 1.
    params = {"level": 2, "arch": 0, "gain": 0, "twist": 0, "drag": 1}
    start = dj.simulate(rings, params={**params, "a": 0.5}, days=5)
    result = dj.continuation(
        rings, "a", (0.4, 1.5), params=params, guess=start, at=0.5, cycles=True
    )
    (cycle,) = cycles_of(result)
    assert cycle.period.values == pytest.approx(TURN / np.sqrt(1 - cycle.a.values**2), rel=1e-4)
    assert cycle.a.values[[0, -1]] == pytest.approx([0.4, 1], abs=1e-3)
    assert "period grows without bound" in cycle.branch_end.item()
    assert not result.branch_lost.any()


def test_doubled_cycle_is_one_that_scipy_goes_round():
    def slopes(x, y, z, a):
        return {"x": -y - z, "y": x + 0.2 * y, "z": 0.2 + z * (x - a)}

    rossler = field(lambda t, y, p: slopes(y.x, y.y, y.z, p.a), {"x": 1.0, "y": 1.0, "z": 0.0})
    result = dj.continuation(rossler, "a", (2.7, 3), cycles=True, doublings=1, guess={"x": 2})
    assert [kind for kind, _ in events(result)] == ["period_doubling"]
    single, double = cycles_of(result)
    assert [single.branch_periods, double.branch_periods] == [1, 2]

    def after(cycle, share, nudge=0):
        start = np.array([cycle[name].item() for name in "xyz"]) + nudge
        span, a = (0, share * cycle.period.item()), cycle.a.item()
        run = solve_ivp(
            lambda t, y: [*slopes(*y, a).values()], span, start, "DOP853", rtol=1e-11, atol=1e-12
        )
        return run.y[:, -1] - start

    last, flip = double.isel(step=-1), single.isel(step=result.event_step.item())
    assert np.abs(after(last, 1)).max() < 1e-7 < 0.1 < np.abs(after(last, 0.5)).max()
    columns = [(after(flip, 1, x) - after(flip, 1, -x)) / 2e-4 for x in 1e-4 * np.eye(3)]
    assert np.linalg.eigvals(columns + np.eye(3)).real.min() == pytest.approx(-1, abs=1e-5)


def test_a_fold_is_told_from_a_doubling_right_beside_it():
    """In Hodgkin and Huxley's axon two of them are 8e-6 apart."""

    def slopes(t, y, p):
        def gate(x, opens, shuts):
            return opens * (1 - x) - shuts * x

        v, exp = y.V, jnp.exp
        return {
            "V": p.a - 120 * y.m**3 * y.h * (v - 115) - 36 * y.n**4 * (v + 12) - 0.3 * (v - 10.599),
            "m": gate(y.m, (2.5 - v / 10) / (exp(2.5 - v / 10) - 1), 4 * exp(-v / 18)),
            "h": gate(y.h, 0.07 * exp(-v / 20), 1 / (1 + exp(3 - v / 10))),
            "n": gate(y.n, (0.1 - v / 100) / (exp(1 - v / 10) - 1), exp(-v / 80) / 8),
        }

    axon = field(slopes, {"V": 0.0, "m": 0.05, "h": 0.6, "n": 0.32})
    result = dj.continuation(axon, "a", (0, 200), cycles=True)
    kinds = ["fold", "fold", "period_doubling", "period_doubling", "fold", "hopf", "hopf"]
    assert result.event_kind.values.tolist() == kinds
    assert len(cycles_of(result)) == 1
    doubling, fold = result.multipliers.real.values[1, result.event_step.values[3:5], :3]
    assert doubling[0] < -1 and sorted(doubling[1:]) == pytest.approx([-1, 1], abs=1e-3)
    assert fold[0] > 1 and fold[1:] == pytest.approx([1, 1], abs=1e-3)


def test_multipliers_near_a_homoclinic_orbit_follow_liouvilles_formula():
    model = planar("squared_incidence", x=0.8, y=0.1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the parameter hardly moves")
        result = dj.continuation(**model, bounds=(30, 1), cycles=True, guess={"x": 0.1, "y": 0.08})
    assert "period_doubling" not in result.event_kind  # which no flow in a plane can have
    (cycle,) = cycles_of(result)
    assert "period grows without bound" in cycle.branch_end.item()
    long = cycle.isel(step=int(np.argmax(cycle.period.values > 110)))
    a = long.a.item()

    def with_divergence(t, y):
        return [*squared_incidence(a, *y[:2]), a * y[1] * (2 * y[0] - y[1]) - 0.22]

    start, span = [long.x.item(), long.y.item(), 0], (0, long.period.item())
    run = solve_ivp(with_divergence, span, start, "DOP853", rtol=1e-13, atol=1e-15)
    assert np.log(long.multipliers.real.values[1]) == pytest.approx(run.y[2, -1], abs=0.05)


def test_a_cycle_with_a_spike_is_known_again():
    model = planar("brusselator", x=1, y=1)
    for options in ({}, {"at": 7.3}):
        assert len(cycles_of(dj.continuation(**model, bounds=(1, 9), cycles=True, **options))) == 1


def test_two_strains(tmp_path, monkeypatch):
    arguments = ["--size", "5", "--last", "1.1", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["two_strain_bifurcation", *arguments])
    names = runpy.run_path(str(ROOT / "sweeps" / "two_strain_bifurcation.py"))
    result = names["diagram"]
    kinds = ["hopf", "branch_point", "torus", "branch_point"]
    assert result.event_kind.values.tolist() == [*kinds, "fold"]
    values = [0.1132861, 0.4114480, 0.5506661, 0.9921480]
    assert result.event_value.values[:4] == pytest.approx(values, abs=1e-6)
    years = [25.18314, 13.05144, 12.14449, 12.93429]
    assert result.event_period.values[:4] / 365 == pytest.approx(years, abs=3e-5)
    assert result.event_criticality[0] == "supercritical"
    assert result.branch_periods.values.tolist().count(1) == 3  # one, and two mirror images

    # The second run of the scan settles on the symmetric cycle.
    run, cycle = names["peaks"].isel(phi=1), result.sel(branch=result.event_branch[1])
    cycle = cycle.isel(step=np.isfinite(cycle.phi.values))
    assert run.max() == pytest.approx(np.interp(run.phi, cycle.phi, cycle.peak_I_1), rel=0.01)
    assert (tmp_path / "two_strain_branches.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (wobbling, {}, "for unforced models"),
        (wobbling, {"forced": False}, "averaged over time"),
        (rings, {"periods": 2}, "apply to forced orbits"),
        (rings, {"at": 2}, "must lie in the range"),
        (rings, {"cycles": "yes"}, "True or False"),
        (rings, {"progress": "yes"}, "True, False or None"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.continuation(model, "a", (0, 1), **{"cycles": True, **options})
