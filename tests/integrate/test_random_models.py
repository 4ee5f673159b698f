"""Runs, summaries, gradients and R0 of random models, against SciPy and finite differences.

For the long form, set DENGUE_JAX_RANDOM_MODELS to the number of models; each then has 150 points.
It is a search: near the threshold a run can magnify the solver's error past the bounds here, so try
what it reports again with a smaller `rtol`.
"""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from random_models import DAYS, SAVED, YEARS, Case, Mixture

import dengue_jax as dj

LONG = int(os.environ.get("DENGUE_JAX_RANDOM_MODELS", 0))
SEEDS, POINTS = (range(LONG), 150) if LONG else ([2, 5], 12)
NUDGE = 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model(seed):
    case = Case(seed)
    columns, days = case.points(POINTS), YEARS * 365 / case.unit
    outputs = [
        "total_cases",
        "mean_I",
        "peak_I",
        "peak_day_I",
        "min_S",
        "total_cases_elasticity_beta",
    ]
    outputs += ["total_cases_elasticity_height", *(f"final_{name}" for name in case.names)]
    outputs += ["r0", "r0_periodic"] * case.has_r0
    ds = dj.sweep(case.model, dj.points(columns), days=days, outputs=outputs)
    wrong = {}

    def compare(name, got, expected, rtol, atol=0):
        excess = np.abs(np.asarray(got) - expected) / (rtol * np.abs(expected) + atol + 1e-300)
        if not (excess <= 1).all():
            i = np.argmax(excess)
            point = {key: values[i] for key, values in columns.items()}
            wrong[name] = (
                f"{(excess > 1).sum()} points; {float(got[i])} for {expected[i]} at {point}"
            )

    times, states = case.run(columns, samples=600)
    infectious, negligible = states[case.names.index("I")], 1e-17 * columns["N"]
    for name, final in zip(case.names, states[..., -1], strict=False):
        compare(name, ds[f"final_{name}"], final, 1e-3, negligible)
    compare("total", ds.total_cases, states[-2, :, -1], 1e-4, negligible)
    compare("mean", ds.mean_I, states[-1, :, -1] / days, 1e-4, negligible)
    # The reference for these is the best of its samples.
    compare("peak", ds.peak_I, infectious.max(axis=1), 2e-3, negligible)
    compare("min", ds.min_S, states[0].min(axis=1), 1e-3)
    after = (times < ds.peak_day_I.values[:, None]).sum(axis=1)
    beside = [row[max(i - 1, 0) : i + 1].max() for i, row in zip(after, infectious, strict=True)]
    compare("peak day", beside, infectious.max(axis=1), 2e-4, negligible)

    moves = [(name, 1 + sign * NUDGE) for name in ("beta", "height") for sign in (1, -1)]
    nudged = {
        key: np.concatenate([values * (factor if key == name else 1) for name, factor in moves])
        for key, values in columns.items()
    }
    totals = np.log(case.run(nudged)[1][-2, :, -1] + 1e-300).reshape(2, 2, POINTS)
    for name, (up, down) in zip(("beta", "height"), totals, strict=True):
        slope = (up - down) / (2 * NUDGE)
        compare(f"slope in {name}", ds[f"total_cases_elasticity_{name}"], slope, 1e-3, 1e-4)

    if case.has_r0:
        compare("r0", ds.r0, case.r0(columns), 1e-6)
        # Growth changes sign within 1e-4 of the periodic threshold.
        both = {key: np.tile(values, 2) for key, values in columns.items()}
        growth = case.yearly_growth(both, np.outer([1 - 1e-4, 1 + 1e-4], ds.r0_periodic).ravel())
        compare("r0_periodic", -np.diff(np.sign(growth.reshape(2, -1)), axis=0)[0], [2] * POINTS, 0)
    assert not wrong, f"{case.shape} on {case.acts_on}, in units of {case.unit:g} days: {wrong}"


@pytest.mark.parametrize("seed", range(LONG) if LONG else [376])  # which has all but the rare ones
def test_a_mixture_of_features(seed):
    case = Mixture(seed)
    columns, is_single = case.points(3 if LONG else 1), "float32" in case.has
    summaries, by = ["final_C", "mean_I"], [] if is_single else ["day", "level", "alarm"]
    points = pd.DataFrame(columns).to_dict("records")
    runs = [case.run(p) for p in points]
    outputs = [*runs[0][0], "peak_day_I", *(f"{x}_elasticity_{y}" for x in summaries for y in by)]
    options = {"dtype": "float32"} if is_single else {}
    ds = dj.sweep(
        case.model, dj.points(columns), days=DAYS, t_eval=SAVED, outputs=outputs, **options
    )
    rtol, wrong = 3e-3 if is_single else 3e-5, {}

    def compare(i, name, found, expected, rtol, atol=0):
        if not np.allclose(found, expected, rtol, atol, equal_nan=True):
            wrong.setdefault(i, {})[name] = np.asarray(found), expected

    for i, (p, (expected, highest_beside)) in enumerate(zip(points, runs, strict=True)):
        found = ds.isel(point=i).transpose("time", ...)
        for name, value in expected.items():
            # An error in a rate of growth adds up over each e-fold of a trough.
            compare(
                i, name, found[name], value, rtol * (10 if name in ("I", "cases") else 1), 1e-14
            )
        compare(i, "peak_day_I", highest_beside(found.peak_day_I), expected["peak_I"], rtol)
        for name in by:
            nudged = (p | {name: p[name] * (1 + x)} for x in (1e-4, -1e-4))
            up, down = (case.run(x, extremes=False)[0] for x in nudged)
            for x in summaries:
                output, slope = f"{x}_elasticity_{name}", np.log(up[x] / down[x]) / 2e-4
                compare(i, output, found[output], slope, 1e-3, 1e-4)
    assert not wrong, f"{len(wrong)} runs of {sorted(case.has)}: {wrong}"
    if LONG and not is_single:
        check_in_halves_and_backwards(case, columns, ds)


def check_in_halves_and_backwards(case, columns, ds):
    """Labelled inputs, `after=` and reverse mode agree with what SciPy has vouched for."""
    labelled = {name: xr.DataArray(x, dims="draw") for name, x in columns.items()}
    first = dj.sweep(case.model, labelled, days=0.37 * DAYS, outputs=["state"])
    second = dj.sweep(case.model, {}, after=first, days=0.63 * DAYS, outputs=["final_C"])
    np.testing.assert_allclose(second.final_C, ds.final_C, rtol=6e-5)
    total = "final_C[sum]" if case.shape else "final_C"
    outputs = [f"{total}_gradient_{name}" for name in columns]
    backwards = dj.sweep(case.model, labelled, days=DAYS, outputs=outputs)
    for name in ("day", "level", "alarm"):
        change, size = (
            x.values.reshape(len(ds.point), -1).sum(axis=1)
            for x in (ds.final_C * ds[f"final_C_elasticity_{name}"], ds.final_C)
        )
        found = backwards[f"{total}_gradient_{name}"] * columns[name] / size
        np.testing.assert_allclose(found, change / size, rtol=1e-3, atol=1e-4, err_msg=name)
