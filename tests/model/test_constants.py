"""A model is what its functions compute now, whatever they read and however JAX caches them."""

import types
from functools import partial

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import dengue_jax as dj
from dengue_jax._model.model import equations_of
from dengue_jax._problem import running

held = types.SimpleNamespace(k=0.1)
array = np.array([0.1, 0.0])
table = pd.DataFrame({"k": [0.1]})


def set_all(k):
    held.k = array[0] = table.loc[0, "k"] = k


@jax.jit
def jitted(x):
    return held.k + 0 * x


@partial(jax.jit, inline=True)
def inlined(x):
    return held.k + 0 * x


helpers = types.SimpleNamespace(table={"rate": partial(inlined)})


def loop_body(_, x):
    return x + held.k


def branch(x):
    return held.k + 0 * x


READERS = {
    "attribute": lambda x: held.k,
    "table": lambda x: table.loc[0, "k"],
    "array changed in place": lambda x: jnp.interp(0 * x, jnp.arange(2.0), array),
    "jitted helper": jitted,
    "inlined helper": inlined,
    "inlined, behind an object": lambda x: helpers.table["rate"](x),
    "loop": lambda x: lax.fori_loop(0, 1, loop_body, 0 * x),
    "branch": lambda x: lax.cond(x > -1, branch, jnp.sin, x),
    "piecewise": lambda x: jnp.piecewise(x, [x > -1], [branch, 0.0]),
    "checkpoint": jax.checkpoint(branch),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_every_function_of_a_model_sees_a_changed_constant(read):
    model = dj.Model(
        "m",
        lambda t, y, p: [dj.death("X", read(p.a))],
        compartments={"X": lambda p: read(p.a)},
        params={"a": 1, "b": lambda p: read(p.a)},
        disease_free=lambda p: {"X": read(p.a)},
    )

    def values(equations):
        p = equations.resolve({})
        rate = equations.rates(0.0, [p["a"]], p, ())[0]
        return [rate, p["b"], p["initial_X"], equations.model.disease_free(p)["X"]]

    seen = []
    for k in (0.1, 0.2, 0.1):
        set_all(k)
        equations = equations_of(model)
        set_all(9)  # too late to matter
        with jax.enable_x64(True):
            assert list(map(float, jax.jit(partial(values, equations))())) == [k] * 4
        seen.append(equations)
    assert seen[0] == seen[2] != seen[1]


def test_code_is_compiled_again_only_after_a_change():
    model = dj.Model("m", lambda t, y, p: [dj.death("X", jitted(t))], compartments={"X": 1})
    before = running._trace.cache_info().misses
    for k in (0.1, 0.1, 0.2, 0.1):
        set_all(k)
        final = dj.simulate(model, days=10, outputs="final_X").final_X
        assert final == pytest.approx(np.exp(-10 * k), rel=1e-5)
    assert running._trace.cache_info().misses == before + 2


def test_a_changed_rule_for_a_derivative_is_another_model():
    doubled = jax.custom_jvp(lambda x: 2 * x)
    doubled.defjvps(lambda dx, y, x: held.k * dx)
    model = dj.Model("m", lambda t, y, p: [dj.death("X", doubled(y.X))], compartments={"X": 1})
    seen = [equations_of(model) for held.k in (1, 2, 1)]
    assert seen[0] == seen[2] != seen[1]


def test_a_worker_gets_the_same_equations_or_refuses():
    own = types.SimpleNamespace(k=0.1)
    model = dj.Model("m", lambda t, y, p: [dj.death("X", 1)], compartments={"X": lambda p: own.k})
    equations = equations_of(model)
    assert cloudpickle.loads(cloudpickle.dumps(equations)) == equations
    own.k = 0.2
    with pytest.raises(dj.InputError, match="values of the constants"):
        cloudpickle.loads(cloudpickle.dumps(equations))


def test_an_edited_built_in_model_is_not_taken_for_the_original():
    model = dj.models.sei_asei.force()
    model.params["beta"] = dj.Parameter(0.1)
    assert equations_of(model).model.params["beta"].default == 0.1
    assert equations_of(dj.models.sei_asei).jaxpr is equations_of(dj.models.sei_asei).jaxpr
