import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, minimize

import dengue_jax as dj
from dengue_jax._studies.optimal.descent import minimise


def flows(t, y, p):
    return [
        dj.infection("S", "I", 0.4 * y.I, name="cases"),
        dj.death("S", p.u),
        dj.death("I", 0.2 + p.v),
    ]


def cost(t, y, p):
    return y.I + p.price * p.u**2 + p.v**2


model = dj.Model(
    "sir",
    flows,
    compartments={"S": 0.99, "I": 0.01},
    params={"u": 0, "v": 0, "price": 10},
    infected="I",
    observables={"spending": cost},
)


@pytest.fixture(scope="module")
def best():
    grid = {"price": [10, 1e-3, 100]}
    return dj.optimal_control(model, {"u": (0, 0.05)}, cost, grid, days=60, intervals=60)


def test_the_optimum_of_pontryagins_principle(best):
    """The figures are from SciPy: solve_bvp for u, and L-BFGS-B on the same pieces for the cost."""
    assert best.converged.all()
    first = best.sel(price=10)
    assert_allclose([first.cost, first.baseline_cost], [1.1198974, 3.9637063], 1e-6)
    assert (first.u[:10] == 0.05).all()
    between = np.interp([15, 20, 30, 40], best.time + 0.5, first.u)
    assert_allclose(between, [0.030619, 0.018363, 0.006264, 0.001803], atol=1e-4)
    assert (np.diff(best.cost.sortby("price")) > 0).all()


def test_a_schedule_can_be_forced_and_drawn(best):
    first = best.sel(price=10)
    for forcing in (first.u, dj.series(first.u)):
        run = dj.simulate(model.force(u=forcing), days=60, outputs=["mean_spending", "total_cases"])
        assert_allclose(
            [60 * run.mean_spending, run.total_cases], [first.cost, first.total_cases], 1e-5
        )
    with pytest.raises(dj.InputError, match="one point"):
        model.force(u=best.u)
    lines = dj.plot.schedule(best).patches
    assert [line.get_label() for line in lines] == ["price = 10", "price = 0.001", "price = 100"]
    assert_allclose(lines[0].get_data().values, first.u)


def test_two_controls_with_an_event_and_cases_that_are_only_postponed():
    visited = model.with_events(visit=dj.event(lambda t, y, p: {"I": y.I + 0.01}, start=11))
    controls, options = {"u": (0, 0.01), "v": (0, 1)}, {"days": 20, "params": {"price": 500}}
    with pytest.warns(dj.DengueJaxWarning, match="only postponed"):
        ds = dj.optimal_control(visited, controls, cost, intervals=2, **options)
    steps = visited.force(u=dj.pulse(10, 10, 0)).force(v=dj.pulse(10, 10, 0))

    def by_sweep(x):
        names = ["u", "u_level", "v", "v_level"]
        table = dj.points(dict(zip(names, np.transpose([x * [0.01, 0.01, 1, 1]]), strict=True)))
        return (
            20
            * dj.sweep(
                steps, table, outputs="mean_spending", rtol=1e-11, **options
            ).mean_spending.item()
        )

    other = minimize(by_sweep, np.full(4, 0.2), bounds=[(0, 1)] * 4, tol=1e-8)
    assert_allclose(ds.cost, other.fun, 1e-6)
    assert_allclose(ds.v, other.x[2:], 1e-2)


def test_the_search_on_random_quadratics_a_kink_and_a_failure():
    rng = np.random.default_rng(0)
    roots, targets = rng.normal(size=(20, 30, 30)), rng.uniform(-0.5, 1.5, (20, 30))

    def quadratic(x, rows):
        residuals = np.einsum("kij,kj->ki", roots[rows], x - targets[rows])
        return (residuals**2).sum(axis=1), 2 * np.einsum("kij,ki->kj", roots[rows], residuals)

    found = minimise(quadratic, np.full((20, 30), 0.5))

    exact = [
        2 * lsq_linear(a, a @ x, (0, 1), "bvls").cost for a, x in zip(roots, targets, strict=True)
    ]
    assert found.converged.all()
    assert_allclose(found.value, exact, 1e-5)

    def awkward(x, rows):
        return np.where(rows == 0, 1 + np.abs(x - 0.3).sum(axis=1), np.nan), np.where(
            x < 0.3, -1.0, 1
        )

    assert not minimise(awkward, np.full((2, 3), 0.5)).converged.any()


@pytest.mark.parametrize(
    ("controls", "options", "says"),
    [
        ({"w": (0, 1)}, {}, "Unknown control"),
        ({"u": 0.2}, {}, "low, high"),
        (["u"], {}, "each control's range"),
        ({"u": (0, 1)}, {"grid": {"u": [0]}}, "in the grid"),
        ({"u": (0, 1)}, {"intervals": 10**6}, "the most is"),
        ({"u": (0, 1)}, {"cost": 3}, "must be a function"),
        ({"u": (0, 1)}, {"follow_up": -1}, "follow_up"),
        ({"u": (0, 1)}, {"burn_in": 3}, "sets burn_in"),
    ],
)
def test_mistakes_are_explained(controls, options, says):
    with pytest.raises(dj.InputError, match=says):
        dj.optimal_control(model, controls, **{"cost": cost, **options})
