import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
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


def test_scipys_newer_distributions():
    ranges = {"a": stats.Normal(mu=1, sigma=2), "b": stats.exp(stats.Uniform(a=0, b=1))}
    older = {"a": stats.norm(1, 2), "b": stats.loguniform(1, np.e)}
    for name, values in dj.sample(ranges, 16).values.items():
        np.testing.assert_allclose(values, dj.sample(older, 16).values[name])


def test_a_single_range_explains_everything():
    found = dj.sobol_indices(sir, {"beta": stats.Normal(mu=0.3, sigma=0.01)}, "r0", n=256)
    np.testing.assert_allclose([found.first_order, found.total_order], 1, atol=0.03)


# Neither R0 nor the final size depends on the latent period.
seir = dj.Model(
    "seir",
    lambda t, y, p: [
        dj.infection("S", "E", p.beta * y.I, name="cases"),
        dj.transition("E", "I", p.sigma),
        dj.death("I", 0.2),
    ],
    compartments={"S": 1, "E": 0, "I": 1e-6},
    params={"beta": 0.5, "sigma": 0.2, "unused": 1},
    infected=["E", "I"],
)
IDLE = {"sigma": (0.1, 0.5), "unused": (0, 1)}


@pytest.mark.parametrize(
    ("output", "options"),
    [
        ("r0", {}),
        ("r0_elasticity_sigma", {}),
        ("total_cases", {}),
        ("total_cases", {"rtol": 1e-3}),
    ],
)
def test_an_output_that_varies_only_by_error_is_refused(output, options):
    with pytest.raises(dj.InputError, match="same at every point"):
        dj.sobol_indices(seir, IDLE, output, n=64, days=3000, **options)
    ds = dj.sweep(seir, dj.sample(IDLE, 64), days=3000, outputs=output, **options)
    with pytest.raises(dj.InputError, match="same at every point"):
        dj.prcc(ds, output)


def test_a_small_effect_that_is_real_is_measured():
    ranges = {"beta": (0.5, 0.5 + 1e-8), **IDLE}
    found = dj.sobol_indices(seir, ranges, "r0", n=256)
    np.testing.assert_allclose(found.total_order, [1, 0, 0], atol=0.03)
    assert dj.prcc(dj.sweep(seir, dj.sample(ranges, 64), outputs="r0"), "r0").prcc[0] > 0.99


def test_solver_error_along_one_axis_of_a_grid_is_no_trend():
    grid = {"beta": [0.4, 0.5, 0.6], "sigma": np.linspace(0.1, 0.5, 20)}
    ds = dj.sweep(seir, grid, days=3000, outputs="total_cases")
    with pytest.warns(dj.DengueJaxWarning, match="taken as equal"):
        np.testing.assert_allclose(dj.prcc(ds, "total_cases").prcc, [1, 0], atol=1e-9)


@pytest.mark.parametrize("slope", [1, -1])
def test_parameters_that_move_together_have_no_prcc(slope):
    effort, beta, jitter = np.random.default_rng(0).uniform(0.2, 0.4, (3, 100))
    table = {"beta": beta, "gamma": effort, "mu": 0.01 * effort**slope}
    with pytest.warns(dj.DengueJaxWarning, match="gamma, mu rise or fall together"):
        found = dj.prcc(dj.sweep(sir, dj.points(table), outputs="r0"), "r0")
    assert found.to_dataarray().isnull().all("variable").values.tolist() == [False, True, True]
    table["mu"] += 0.02 * jitter * table["mu"]
    with pytest.warns(dj.DengueJaxWarning, match="almost together"):
        dj.prcc(dj.sweep(sir, dj.points(table), outputs="r0"), "r0")


def test_prcc_beside_text():
    ds = dj.sweep(sir, dj.sample({"beta": (0.2, 0.6), "gamma": (0.1, 0.2)}, 16), outputs="r0")
    labelled = ds.assign_coords(town=("point", list("abcdefghijklmnop")))
    xr.testing.assert_equal(dj.prcc(labelled, "r0"), dj.prcc(ds, "r0"))
    with pytest.raises(dj.InputError, match="scenario is not a number"):
        dj.prcc(xr.concat([ds, ds], pd.Index(["wet", "dry"], name="scenario")), "r0")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.sample({"a": (0, 1)}, 1000), "power of two; try 1024"),
        (lambda: dj.sample({"a": stats.Normal}, 8), "distribution of a"),
        (lambda: dj.sample({"a": stats.Normal(mu=0, sigma=-1)}, 8), "distribution of a"),
        (lambda: dj.sample({"a": stats.norm(np.arange(8))}, 8), "distribution of a"),
        (lambda: dj.sample({"a": (1, 0)}, 8), "low < high"),
        (lambda: dj.sobol_indices(sir, {"beta": (0, 1)}, "endemic_eigenvalues"), "real numbers"),
        (lambda: dj.critical(sir, "beta", (0, 1), {"beta": [1]}), "being solved for"),
        (lambda: dj.critical(SEI_ASEI, "beta", (0, 2)), "out of range"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
