"""Each study works on a model with arrays, or says that it cannot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dengue_jax as dj

leak = dj.Model(
    "leak",
    lambda t, y, p: [dj.death("X", p.k, name="cases")],
    dims={"place": ["a", "b"]},
    compartments={"X": dj.Compartment([1, 2], dims="place")},
    params={"k": dj.Parameter([0.1, 0.2], dims="place")},
    observables={"left": lambda t, y, p: y.X.sum()},
)


def test_campaigns_count_the_cases_of_all_places():
    ds = dj.cases_averted(leak, {"start": 1, "duration": 2, "k": 0}, days=5, rtol=1e-9)
    k = np.array([0.1, 0.2])
    assert_allclose(ds.cases_averted, (np.exp(-3 * k) - np.exp(-5 * k)) @ [1, 2], rtol=1e-7)


def test_an_element_can_be_solved_for_in_each_scenario():
    starts = {"initial_X": {"few": [0, 2], "many": [0, 4]}}
    found = dj.critical(leak, "k[b]", (0, 1), starts, output="final_left", level=1, days=5)
    assert_allclose(found.sel(initial_X=["few", "many"]), np.log([2, 4]) / 5, rtol=1e-6)


def test_sobol_indices_of_elements():
    ranges = {"initial_X[a]": (0, 1), "initial_X[b]": (0, 1)}
    ds = dj.sobol_indices(leak, ranges, "final_left", n=512, days=5)
    shares = np.exp([-1, -2])
    assert_allclose(ds.first_order, shares / shares.sum(), atol=0.01)


def test_a_scan_finds_the_period_and_the_exponent():
    def flows(t, y, p):
        return [dj.infection("S", "I", p.beta * y.I), dj.transition("I", "S", 0.1)]

    sis = dj.Model(
        "sis",
        flows,
        dims={"place": ["a", "b"]},
        compartments={
            "S": dj.Compartment(0.99, dims="place"),
            "I": dj.Compartment(0.01, dims="place"),
        },
        params={"beta": dj.Parameter([0.05, 0.02], dims="place")},
        infected=["I"],
    )
    ds = dj.scan(sis, "beta[a]", [0.08, 0.13], days=365 * 12, burn_in=365 * 4)
    # Each place keeps its total, and the slowest decay is at the rate |beta - 0.1|.
    assert ds.period.values.tolist() == [[-1, 1]] * 2
    assert_allclose(ds.lyapunov, [[-0.02, -0.03]] * 2, rtol=1e-3)
    reseeded = 1.00001  # the total, once the first run has died out
    assert_allclose(ds.strobe_I.sel(place="a")[:, 1], reseeded - 0.1 / 0.13, rtol=1e-6)


@pytest.mark.parametrize(
    "study",
    [
        lambda: dj.continuation(leak, "k[a]", (0.1, 0.2)),
        lambda: dj.attractors(leak),
        lambda: dj.fit(leak, pd.DataFrame()),
    ],
)
def test_what_cannot_take_arrays_says_so(study):
    with pytest.raises(dj.InputError, match="has arrays"):
        study()
