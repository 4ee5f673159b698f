"""A name of the user's never gives way to one of ours."""

import pytest

import dengue_jax as dj


def model_with(compartment="B", flow="moved", parameter="k"):
    def flows(t, y, p):
        return [dj.transition("A", compartment, p[parameter], name=flow)]

    return dj.Model("m", flows, compartments={"A": 1, compartment: 0}, params={parameter: 1})


@pytest.mark.parametrize("kind", ["compartment", "flow"])
@pytest.mark.parametrize("name", ["status", "stiff", "time", "steps", "r0", "final_A", "period"])
def test_a_series_under_one_of_our_names_is_refused(kind, name):
    model = model_with(**{kind: name})
    for solver in ("auto", "tsit5"):
        with pytest.raises(dj.InputError, match=f"{name}.*Rename it"):
            dj.simulate(model, solver=solver)
        with pytest.raises(dj.InputError, match=f"{name}.*Rename it"):
            dj.sweep(model, {"k": [1]}, outputs=["A", name], solver=solver)


@pytest.mark.parametrize("name", ["status", "stiff", "time", "cycle", "mode", "final_A"])
def test_a_column_of_points_under_one_of_our_names_is_refused(name):
    outputs = ["A", "final_A", "strobe_A", "endemic_eigenvalues"]
    with pytest.raises(dj.InputError, match=f"two things called {name}"):
        dj.sweep(model_with(parameter=name), dj.points({name: [1]}), outputs=outputs)
    with pytest.raises(dj.InputError, match=f"two things called {name}"):
        dj.sweep(model_with(), dj.points({"k": [1], name: ["text"]}), outputs=outputs)


def test_a_name_that_does_not_reach_the_result_is_free():
    result = dj.sweep(model_with("status", "stiff", "time"), {"time": [0.5]}, days=2)
    assert result.final_status.item() == pytest.approx(0.632121, rel=1e-5) and not result.status
