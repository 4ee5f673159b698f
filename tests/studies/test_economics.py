import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dengue_jax as dj


def table(**strategies):
    frame = pd.DataFrame(strategies, ["cost", "qalys"]).T.rename_axis("strategy")
    return frame.to_xarray()


def random_study(seed=0):
    rng, dims = np.random.default_rng(seed), ("draw", "strategy", "setting")
    means = rng.uniform(0, 5, (2, 1, 7, 30))
    cost, dalys = means + rng.normal(size=(2, 40, 7, 30))
    return xr.Dataset({"cost": (dims, cost), "dalys": (dims, dalys)}, {"strategy": [*"abcdefg"]})


def test_the_published_sick_sicker_table():
    """Alarid-Escudero et al., github.com/DARTH-git/cohort-modeling-tutorial-intro."""
    given = table(
        care=(151_579.87, 20.711331),
        A=(284_804.51, 21.498663),
        B=(259_100.41, 22.184465),
        AB=(378_875.20, 23.136844),
    )
    found = dj.cost_effectiveness(given, effect="qalys")
    assert found.verdict.values.tolist() == ["efficient", "dominated", "efficient", "efficient"]
    np.testing.assert_array_equal(found.icer.round(), [np.nan, np.nan, 72_988, 125_764])
    np.testing.assert_array_equal(found.added_cost.round()[2:], [107_521, 119_775])
    np.testing.assert_array_equal(found.added_effect.round(3)[2:], [1.473, 0.952])


@pytest.mark.parametrize("rounding", [0, 1e-14, -1e-14])
def test_extended_dominance_ties_and_savings(rounding):
    given = table(
        none=(0, 0), saves=(-5, 1), x=(1, 2), y=(2.5, 2.5), half=(3, 3), all=(11, 5), twin=(11, 5)
    )
    given = given + rounding * (given.strategy == "twin")
    found = dj.cost_effectiveness(given, effect="qalys", thresholds=[9, 4, 0])
    efficient, extended = "efficient", "extendedly dominated"
    verdicts = ["dominated", efficient, extended, extended, efficient, efficient, "dominated"]
    assert found.verdict.values.tolist() == verdicts
    assert found.icer.dropna("strategy").values == pytest.approx([4, 4])
    assert found.best.values.tolist() == ["saves", "saves", "all"]
    chances = np.array([[0, 1, 0, 0, 1, 1, 0], [0, 0, 0, 0, 0, 3, 0]]) / 3
    np.testing.assert_allclose(found.acceptability.sel(threshold=[4, 9]), chances)


def test_the_best_is_efficient_and_labels_may_be_those_of_points():
    given = table(none=(0, 0), free=(0, 1), dear=(4000, 1)).rename(strategy="plan")
    given = given.swap_dims(plan="point").expand_dims(cell=1).assign_coords(lat=("cell", [13.7]))
    found = dj.cost_effectiveness(given, effect="qalys", strategy="plan")
    assert set(found.best.values.ravel()) == {"free"} and found.lat == 13.7
    assert found.threshold[-1] == 6000  # with no ICER to go by


def test_the_frontier_holds_the_strategies_with_the_highest_net_benefit():
    given = random_study()
    found = dj.cost_effectiveness(given, dalys="dalys", thresholds=[0, 0.5, 3], level=0.5)
    for i in range(given.sizes["setting"]):
        cost, dalys, one = (
            given.cost[..., i].values,
            given.dalys[..., i].values,
            found.isel(setting=i),
        )
        worth = np.geomspace(1e-4, 1e4, 20_000)[:, None]
        chosen = (cost.mean(0) + worth * dalys.mean(0)).argmin(1)
        assert set(chosen) == set(np.flatnonzero(one.verdict == "efficient"))
        changes = np.flatnonzero(np.diff(chosen)) + 1
        np.testing.assert_allclose(one.icer[chosen[changes]], worth[changes, 0], rtol=2e-3)
        wins = np.bincount((cost + 0.5 * dalys).argmin(1), minlength=7) / len(cost)
        np.testing.assert_allclose(one.acceptability.sel(threshold=0.5), wins)
        np.testing.assert_allclose(one.effect_high, np.quantile(dalys[:, :1] - dalys, 0.75, 0))


def test_several_dims_of_strategies_and_draws_and_a_cell_with_no_input(tmp_path):
    rng, dims = np.random.default_rng(0), ("age", "chain", "cell", "coverage", "draw")
    given = xr.Dataset({x: (dims, rng.random((2, 3, 2, 2, 5))) for x in ("cost", "gain")})
    given = given.assign_coords(age=[6, 9], coverage=[0, 0.8]).where(given.cell == 0)
    found = dj.cost_effectiveness(given, effect="gain", strategy=["age", "coverage"])
    means = given.cost.isel(cell=0).mean(["chain", "draw"])
    one = found.cost.isel(cell=0).sel(strategy="age=9, coverage=0.0")
    assert one.item() == pytest.approx((means[1, 0] - means[0, 0]).item())
    assert found.sizes["draw"] == 15 and found.acceptability.isel(cell=1).isnull().all()
    assert set(found.best.isel(cell=1).values) == {""}
    dj.save(found, tmp_path / "found.zarr")
    xr.testing.assert_equal(dj.open(tmp_path / "found.zarr").load(), found)


@pytest.mark.parametrize(
    ("change", "options", "says"),
    [
        (None, {"effect": "dalys"}, "one measure of health"),
        (None, {"dalys": "daly"}, "Did you mean 'dalys'"),
        (None, {"strategy": "plan"}, "Unknown dim 'plan'"),
        (None, {"draws": "strategy"}, "named twice"),
        (None, {"draws": "setting"}, "dim draw is neither"),
        (None, {"strategy": None}, "must name a dim"),
        (None, {"draws": 5}, "must name a dim"),
        (None, {"dalys": np.ones(3)}, "name of a variable"),
        (lambda x: x.rename(setting="effect"), {}, "dim effect is neither"),
        (lambda x: x.where(x.strategy != "c"), {}, "No draw of c has"),
        (None, {"level": 95}, "between 0 and 1"),
        (None, {"thresholds": [-1]}, "0 or more"),
        (lambda x: x.cost, {}, "Expected a Dataset"),
        (lambda x: x.isel(strategy=[0]), {}, "at least two strategies"),
        (lambda x: x.isel(strategy=[0, 1, 0]), {}, "its own label"),
        (lambda x: x.rename(setting="time"), {}, "dim time is neither"),
        (lambda x: x.where(x.draw > 0), {}, r"210 runs .* result.dropna\('draw'\)"),
    ],
)
def test_bad_input(change, options, says):
    given = random_study()
    with pytest.raises(dj.InputError, match=says):
        dj.cost_effectiveness(change(given) if change else given, **{"dalys": "dalys"} | options)


def test_the_figures_show_the_frontier_and_the_curves():
    found = dj.cost_effectiveness(random_study(), dalys="dalys", thresholds=[0, 1, 5])
    one = found.isel(setting=3)
    lines = {x.get_label(): x for x in dj.plot.cost_effectiveness(one).lines}
    effects, costs = lines["efficient frontier"].get_data()
    np.testing.assert_allclose(
        np.diff(costs) / np.diff(effects), np.sort(one.icer.dropna("strategy"))
    )
    name = one.best.values[0]
    lines = {x.get_label(): x for x in dj.plot.acceptability(one).lines}
    np.testing.assert_array_equal(lines[name].get_ydata(), one.acceptability.sel(strategy=name))
    for draw in (dj.plot.acceptability, dj.plot.cost_effectiveness):
        with pytest.raises(dj.InputError, match=r"isel\(setting=0\)"):
            draw(found)
        with pytest.raises(dj.InputError, match=r"dj\.cost_effectiveness returns"):
            draw(random_study())
    pyplot.close("all")
