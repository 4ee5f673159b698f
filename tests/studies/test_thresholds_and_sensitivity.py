import jax.numpy as jnp
import numpy as np
import pytest
from problems import sir
from scipy import stats

import dengue_jax as dj

SEI_ASEI = dj.models.sei_asei


def test_the_control_that_brings_r0_to_one():
    assert float(dj.critical(SEI_ASEI, "c_m", (0, 5))) == pytest.approx(0.0362643, abs=5e-8)
    assert float(dj.critical(SEI_ASEI, "c_a", (0, 10))) == pytest.approx(2.669248, abs=5e-7)


def test_says_where_no_value_suffices_or_none_is_needed():
    with pytest.warns(
        dj.DengueJaxWarning, match="No value of gamma from 0.1 to 0.5.*1 of 3 points"
    ):
        found = dj.critical(sir, "gamma", (0.1, 0.5), {"beta": [0.05, 0.3, 0.9]})
    np.testing.assert_allclose(found, [np.nan, 0.3 - 4e-5, np.nan], rtol=1e-10)
    assert found.outcome.values.tolist() == ["always_below", "found", "always_above"]


def test_the_first_of_two_crossings_is_found():
    found = dj.critical(dj.models.sei_asei_temperature, "temperature", (0, 45))
    assert 17 < found < 25
    assert dj.r0(
        dj.models.sei_asei_temperature, params={"temperature": float(found)}
    ) == pytest.approx(1)


def ishigami_field(t, y, p):
    value = jnp.sin(p.a) + 7 * jnp.sin(p.b) ** 2 + 0.1 * p.c**4 * jnp.sin(p.a)
    return {"x": value + 0 * jnp.sqrt(p.c + 4)}


ishigami = dj.Model.from_vector_field(
    "ishigami", ishigami_field, compartments={"x": 0}, params=dict.fromkeys("abc", 0)
)


def test_sobol_indices_of_the_ishigami_function():
    ds = dj.sobol_indices(
        ishigami, dict.fromkeys("abc", (-np.pi, np.pi)), "final_x", days=1, n=8192
    )
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    for name, parts in (("first_order", [a, b, 0]), ("total_order", [a + ac, b, ac])):
        exact = np.array(parts) / (a + b + ac)
        np.testing.assert_allclose(ds[name], exact, atol=0.01)
        assert ((ds[f"{name}_low"] < exact) & (exact < ds[f"{name}_high"])).all()
        assert (ds[f"{name}_high"] - ds[f"{name}_low"] < 0.1).all()


def test_failed_points_are_never_silently_dropped():
    ranges = {"a": (0, 1), "c": (-5, 1)}
    with pytest.raises(dj.InputError, match=r"points failed(.|\n)*need every point"):
        dj.sobol_indices(ishigami, ranges, "final_x", days=1, n=64)
    with pytest.warns(dj.DengueJaxWarning):
        ds = dj.sweep(ishigami, dj.sample(ranges, 60, method="lhs"), days=1)
    with pytest.raises(dj.InputError, match="10 of 60 points failed"):
        dj.prcc(ds, "final_x")
    assert dj.prcc(ds, "final_x", drop_failed=True).attrs["dropped"] == 10


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_designs_put_one_point_in_each_stratum(method):
    design = dj.sample({"a": (2, 4), "b": stats.loguniform(1, 100)}, 32, method=method).values
    assert sorted(((design["a"] - 2) * 16).astype(int)) == list(range(32))
    assert sorted((np.log10(design["b"]) * 16).astype(int)) == list(range(32))


def test_prcc_matches_the_inverse_of_the_rank_correlation_matrix():
    ranges = {"beta": (0.2, 0.6), "gamma": (0.05, 0.15), "mu": (1e-5, 2e-5)}
    ds = dj.sweep(sir, dj.sample(ranges, 200, method="lhs"), outputs="r0")
    inverse = np.linalg.inv(
        stats.spearmanr(np.column_stack([ds[x] for x in [*ranges, "r0"]])).statistic
    )
    found = dj.prcc(ds, "r0")
    np.testing.assert_allclose(
        found.prcc, -inverse[3, :3] / np.sqrt(np.diag(inverse)[:3] * inverse[3, 3])
    )
    assert (found.p_value < 1e-3).values.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.sample({"a": (0, 1)}, 1000), "power of two; try 1024"),
        (lambda: dj.sample({"a": (1, 0)}, 8), "low < high"),
        (lambda: dj.sobol_indices(sir, {"beta": (0, 1)}, "I"), "not a scalar"),
        (lambda: dj.critical(sir, "beta", (0, 1), {"beta": [1]}), "being solved for"),
        (lambda: dj.critical(SEI_ASEI, "beta", (0, 2)), "out of range"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
