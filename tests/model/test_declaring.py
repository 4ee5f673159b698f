import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from problems import sir, sir_flows

import dengue_jax as dj

SIR = {"compartments": {"S": 1, "I": 0.1, "R": 0}, "params": {"beta": 1, "gamma": 1, "mu": 0}}


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (
            lambda t, y, p: [dj.death("S", p.betta)],
            "Unknown parameter 'betta'. Did you mean 'beta'",
        ),
        (lambda t, y, p: [dj.death("S", y.i)], "Unknown compartment 'i'. Did you mean 'I'"),
        (lambda t, y, p: [dj.transition("S", "E", 1)], "Unknown transition target 'E'"),
        (lambda t, y, p: [dj.death("S", y[0])], "by its name"),
        (lambda t, y, p: [dj.death("S", np.sin(t))], "jax.numpy in place of numpy"),
        (lambda t, y, p: [dj.death("S", 1 if t > 3 else 0)], "jnp.where"),
        (lambda t, y, p: [dj.death("S", jnp.ones(2))], "must be one number"),
        (lambda t, y, p: [dj.death("S", 1, name="a/b")], "cannot name a flow"),
        (lambda t, y, p: [dj.death("S", 1, name="I")], "name that nothing else has"),
        (lambda t, y, p: {"S": 1}, "from_vector_field"),
        (lambda t, y, p: [[dj.death("S", 1)]], "flat list"),
    ],
)
def test_mistakes_in_the_flows_are_explained(flows, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Model("m", flows, **SIR)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"infected": ["J"]}, "Unknown infected compartment"),
        ({"infected": ["R"]}, "add it to infected"),
        ({"compartments": {"S": -1, "I": 0, "R": 0}}, "initial_S = -1 is out of range"),
        ({"compartments": ["S", "I", "R"]}, "must be a dict"),
        ({"params": {"beta": np.nan, "gamma": 1, "mu": 0}}, "beta is NaN"),
        ({"params": {"lambda": 1}}, "Python keyword"),
        ({"params": {"S": 1}}, "clashes"),
        ({"period": 0}, "period must be a positive"),
        ({"presets": {"a": {"beat": 1}}}, "Did you mean 'beta'"),
    ],
)
def test_mistakes_in_the_declaration_are_explained(change, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Model("m", sir_flows, **SIR | change)


def test_a_vector_field_must_cover_every_compartment():
    with pytest.raises(dj.InputError, match="no derivative for I, R"):
        dj.Model.from_vector_field("m", lambda t, y, p: {"S": 0}, **SIR)


def test_shows_itself_in_a_terminal():
    text = repr(dj.models.sei_asei)
    row = next(line.split() for line in text.splitlines() if line.startswith("  mu_m"))
    assert row[:3] == ["mu_m", "0.06", "1/day"]
    assert "transition  E_h   I_h  cases" in text
    assert "chiang_mai_2013" in text


def test_users_text_stays_text_in_a_notebook():
    params = SIR["params"] | {"beta": dj.Parameter(1, "<u>", "<script>x</script>")}
    page = dj.Model("<b>m", sir_flows, **SIR | {"params": params})._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "&lt;b&gt;m" in page


@pytest.mark.parametrize("name", dir(dj.models))
def test_every_built_in_model_counts_cases(name):
    model = getattr(dj.models, name)
    assert model.name == name
    assert "cases" in repr(model) or not model.infected
    assert all(parameter.unit and parameter.meaning for parameter in model.params.values())


def test_a_default_follows_other_parameters_until_it_is_set():
    def larvae(**params):
        run = dj.simulate(dj.models.sei_asei, days=1, params=params, outputs="A_m")
        return float(run.A_m[0])

    assert larvae(N_h=2e6) == pytest.approx(0.9675 * 1e6)
    assert larvae(N_h=2e6, C=100) == pytest.approx(96.75)


def test_a_changed_global_is_not_ignored():
    settings = {"rate": 0.1}
    model = dj.Model("m", lambda t, y, p: [dj.death("X", settings["rate"])], compartments={"X": 1})
    for settings["rate"] in (0.1, 0.2):
        final = dj.simulate(model, days=10, outputs="final_X").final_X
        assert final == pytest.approx(np.exp(-10 * settings["rate"]), rel=1e-5)


def test_pickles():
    assert repr(pickle.loads(pickle.dumps(sir))) == repr(sir)


def test_importing_loads_nothing_heavy_and_a_run_leaves_jax_alone():
    script = """
import sys, dengue_jax as dj
assert not {"jax", "xarray", "numpy"} & set(sys.modules)
assert dj.simulate(dj.models.saturated, days=2).I_h.dtype == "float64"
import jax
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def _filled(make):
    def field(t, y, p):
        slopes = make(1)
        slopes[0] = -y.S
        return {"S": slopes[0]}

    return field


def _unpacked(t, y, p):
    (s,) = y
    return {"S": -s}


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (_filled(np.zeros), r"line \d+ of test_declaring.py. A NumPy array cannot hold"),
        (_filled(jnp.zeros), r"x.at\[i\].set"),
        (lambda y, t, p: {"S": -y.S}, r"\(t, y, p\), in that order"),
        (lambda y, t, p: {"S": -y[0]}, r"\(t, y, p\), in that order"),
        (lambda y, t, p: {"S": -y["S"]}, r"\(t, y, p\), in that order"),
        (lambda y, t, p: {"S": sum(y)}, r"\(t, y, p\), in that order"),
        (lambda t, y, p: {"S": -p.n * y}, r"as in y.S"),
        (lambda t, y, p: {"S": jnp.sum(y)}, r"as in y.S"),
        (lambda t, y: {"S": -y.S}, "called with three arguments"),
        (lambda t, y, beta, gamma: {"S": -y.S}, "called with three arguments"),
        (_unpacked, "unpacking y"),
        (lambda t, y, p: [-y.S], "must return a dict"),
        (lambda t, y, p: {"S": sum(y.S for _ in range(p.n))}, "one model for each count"),
        (lambda t, y, p: {"S": sum(y.S for _ in range(int(p.n)))}, "one model for each count"),
        (lambda t, y, p: {"S": jnp.ones(p.n).sum()}, "one model for each count"),
        (lambda t, y, p: {"S": jnp.arange(p.n).sum()}, "one model for each count"),
        (lambda t, y, p: {"S": [1, 2][p.n]}, "index a jnp.array"),
        (lambda t, y, p: {"S": jnp.ones(3)[t // 7]}, r"astype\(int\)"),
        (lambda t, y, p: {"S": np.interp(t, [0, 1], [0, 1])}, "jnp.interp"),
        (lambda t, y, p: {"S": max(y.S, 0)}, "jnp.maximum"),
    ],
)
def test_habits_from_scipy_are_explained(field, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Model.from_vector_field("m", field, compartments={"S": 1}, params={"n": 3})


def test_an_error_of_the_users_own_is_left_as_it_is():
    with pytest.raises(AttributeError, match="no_such"):
        dj.Model("m", lambda t, y, p: [dj.death("S", np.no_such)], compartments={"S": 1})
