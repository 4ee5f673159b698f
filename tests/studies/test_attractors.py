import numpy as np
import pytest

import dengue_jax as dj

bistable = dj.Model.from_vector_field(
    "bistable",  # folds at tilt = +-2 / sqrt(27) = +-0.385
    lambda t, y, p: {"x": (p.tilt + y.x - y.x**3) / 30},
    compartments={"x": -1},
    params={"tilt": 0},
)
SHORT = {"days": 3650, "burn_in": 1825}


def test_the_annual_and_the_three_year_cycle_coexist():
    ds = dj.attractors(dj.models.seasonal_eip, {"epsilon": [0.02, 0.2]})
    assert ds.share[0].values.tolist()[0] == 1
    found = ds.sel(epsilon=0.2).dropna("attractor")
    assert {1, 3} <= set(found.period.values)
    assert len(set(found.period.values)) == found.sizes["attractor"]
    assert found.share.sum() == pytest.approx(1)
    assert (found.lyapunov < 0).all()


def test_shares_are_those_of_the_basins():
    starts = {"x": np.linspace(-0.95, 2.95, 40)}
    ds = dj.attractors(bistable, {"tilt": [0, 1]}, starts=starts, **SHORT)
    np.testing.assert_allclose(ds.share, [[0.75, 0.25], [1, 0]])
    np.testing.assert_allclose(ds.strobe_x[0, :, -1], [1, -1], rtol=1e-5)
    np.testing.assert_array_equal(ds.reached[0], starts["x"] < 0)


def test_scattered_starts_reach_both_wells():
    ds = dj.attractors(bistable, starts=32, **SHORT)
    np.testing.assert_allclose(sorted(ds.strobe_x[:, -1]), [-1, 1], rtol=1e-5)


def test_a_scan_shows_hysteresis_between_the_folds():
    tilts = np.linspace(-0.6, 0.6, 13)
    x = dj.scan(bistable, "tilt", tilts[::-1], outputs=["strobe_x"], **SHORT).strobe_x[..., -1]
    np.testing.assert_array_equal(x.sel(direction="up") > 0, tilts > 0.385)
    np.testing.assert_array_equal(x.sel(direction="down") > 0, tilts > -0.385)


def test_a_scan_brings_the_infection_back_after_it_has_died_out():
    ds = dj.scan(
        dj.models.seasonal_eip,
        "beta_h",
        [0.001, 0.5],
        params={"mu_h": 1e-3},
        days=40 * 365,
        burn_in=30 * 365,
    )
    assert ds.period.values.tolist() == [[-1, 1], [-1, 1]]


def test_a_scan_must_stay_in_phase_with_the_forcing():
    with pytest.raises(dj.InputError, match="multiple of the forcing period"):
        dj.scan(dj.models.seasonal_eip, "epsilon", [0, 1], days=4000, burn_in=0)
