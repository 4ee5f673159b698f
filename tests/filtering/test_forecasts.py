"""Forecasts use no later report, and their tables, scores and fans say what they should."""

import numpy as np
import pandas as pd
import pytest
from filtering.hidden import COUNTS, dated, forward, household, reports

import dengue_jax as dj

CASES = pd.concat([dated("north", "2020-01-01", COUNTS), dated("south", "2020-01-05", COUNTS[4:])])
ORIGINS = ["2020-01-10", "2020-01-21"]


def run(cases=CASES, grid=None, **options):
    return dj.particle_filter(household, cases, grid, particles=5000, dt=1, **options)


@pytest.fixture(scope="module")
def ahead():
    return run(grid={"beta": [0.6, 1]}, origins=ORIGINS, horizon=3, replicates=2)


def test_a_forecast_is_the_filter_without_the_later_reports(ahead):
    held = run(grid={"beta": [0.6, 1]}, hold_out=CASES["end"] > ORIGINS[0], replicates=2)
    first = ahead.sel(origin=ORIGINS[0])
    np.testing.assert_array_equal(first.forecast_cases, held.predicted_cases.sel(period=[6, 7, 8]))
    ours, theirs = (dj.forecast_scores(x).query("horizon <= 3") for x in (first, held))
    pd.testing.assert_frame_equal(
        ours, theirs[ours.columns].reset_index(drop=True), check_dtype=False
    )
    np.testing.assert_array_equal(
        ahead.log_likelihood, run(grid={"beta": [0.6, 1]}, replicates=2).log_likelihood
    )


def test_the_hubs_table_goes_past_the_last_report(ahead):
    table = dj.forecast_table(ahead.sel(beta=0.6, drop=True))
    layout = (
        "reference_date target horizon location target_end_date output_type output_type_id value"
    )
    assert list(table) == layout.split() and len(table) == 2 * 2 * 3 * 7
    last = table[table["reference_date"] == ORIGINS[1]].query(
        "location == 'north' and horizon == 3"
    )
    assert (last["target_end_date"] == "2020-01-26").all() and last["value"].is_monotonic_increasing


def test_a_forecast_from_the_first_report():
    table = dj.forecast_table(run(reports, origins=2, horizon=3))
    assert table["target_end_date"].unique().tolist() == [4, 6, 8]


def test_scores_follow_their_definitions(ahead, tmp_path):
    scores = dj.forecast_scores(ahead).query("beta == 0.6 and location == 'north'")
    assert scores["observed"].tolist() == [2, 5, 1, 3, 3]
    for row in scores[:3].itertuples():
        logs = forward(0.6, [*COUNTS[:5], *[np.nan] * (row.horizon - 1), row.observed])[0]
        assert row.log_score == pytest.approx(-logs[-1], abs=0.04)
        own = ahead.forecast_cases.sel(beta=0.6, region="north", horizon=row.horizon)
        q, y, alpha = own[:, 0].mean("replicate").values, row.observed, np.array([0.05, 0.2, 0.5])
        low, high = q[:3], q[:3:-1]
        intervals = high - low + 2 / alpha * (np.maximum(low - y, 0) + np.maximum(y - high, 0))
        assert row.wis == pytest.approx((abs(y - q[3]) / 2 + alpha / 2 @ intervals) / 3.5)
        assert row.coverage_50 == (low[2] <= y <= high[2])
    dj.forecast_table(ahead).to_csv(tmp_path / "hub.csv", index=False)
    again = dj.forecast_scores(pd.read_csv(tmp_path / "hub.csv"), CASES)
    np.testing.assert_allclose(
        again.query("beta == 0.6 and location == 'north'")["wis"], scores["wis"]
    )


def test_a_likelihood_of_ones_own_needs_a_draw_to_forecast():
    options = {"likelihood": lambda y, mean, p: -((y - mean) ** 2) / p.spread, "horizon": 1}
    options |= {
        "params": {"spread": 4},
        "outputs": ["forecast_cases", "observed_cases", "target_period"],
    }
    with pytest.raises(dj.InputError, match="without the noise of reporting"):
        dj.forecast_table(run(reports, **options))
    ds = run(reports, draw=lambda rng, mean, p: rng.uniform(0, p.spread), **options)
    table = dj.forecast_table(ds)
    np.testing.assert_allclose(table["value"], 4 * table["output_type_id"], atol=0.1)


def test_the_fan(ahead):
    point = ahead.sel(beta=1, region="north")
    ax = dj.plot.fan(point)
    assert len(ax.collections) == 2 * 3 and ax.get_title() == "beta = 1, region = north"
    median = point.filtered_I.sel(quantile=0.5).mean("replicate")
    np.testing.assert_array_equal(dj.plot.fan(point, "filtered_I").lines[0].get_ydata(), median)
    with pytest.raises(dj.InputError, match="Pick values first"):
        dj.plot.fan(ahead)
