import jax.numpy as jnp
import numpy as np
import pytest
from problems import central_difference, piece_by_piece

import dengue_jax as dj


def crowded(root):
    def flows(t, y, p):
        return [
            dj.birth("E", p.eggs),
            dj.transition("E", "L", 0.5),
            dj.transition("L", "A", 0.2 / (1 + root(y.L, p))),
        ]

    model = dj.Model("m", flows, compartments=dict.fromkeys("ELA", 0), params={"eggs": 0, "k": 0.5})
    return model.force(eggs=dj.pulse(10, 1, 500))


def adults(level=500, larvae=0.0, k=0.5):
    def field(t, y, now):
        grown = 0.2 * y[1] / (1 + abs(y[1]) ** k)
        return [level * (10 < now < 11) - 0.5 * y[0], 0.5 * y[0] - grown, grown]

    return piece_by_piece(field, [0, larvae, 0], [0, 10, 11, 60])[2]


@pytest.mark.parametrize(
    ("root", "solver"),
    [(lambda x, p: jnp.sqrt(x), "auto"), (lambda x, p: x**p.k, "rodas5p")],
    ids=["sqrt", "power"],
)
def test_the_root_of_a_compartment_that_starts_empty(root, solver):
    names = ["final_A_gradient_eggs_level", "final_A_gradient_initial_L", "final_A_gradient_k"]
    run = dj.simulate(crowded(root), days=60, outputs=["final_A", *names], solver=solver)
    expected = [
        central_difference(adults, 500, 0.1),
        (adults(larvae=1e-5) - adults()) / 1e-5,
        central_difference(lambda k: adults(k=k), 0.5, 1e-3) * (solver == "rodas5p"),
    ]
    assert run.final_A == pytest.approx(adults(), rel=1e-5)
    np.testing.assert_allclose(run[names].to_dataarray(), expected, rtol=2e-3)


def test_a_slope_that_is_truly_infinite_gives_no_number():
    model = dj.Model(
        "m", lambda t, y, p: [dj.birth("Y", jnp.sqrt(y.X))], compartments={"X": 0, "Y": 0}
    )
    with pytest.warns(dj.DengueJaxWarning, match="NaN or infinity"):
        dj.simulate(model, days=1, outputs="final_Y_gradient_initial_X")


def test_r0_with_a_root_of_the_infected():
    def model(force):
        def flows(t, y, p):
            return [dj.infection("S", "I", p.beta * force(y.I)), dj.transition("I", "S", 0.1)]

        return dj.Model(
            "m", flows, compartments={"S": 1, "I": 0}, params={"beta": 0.3}, infected="I"
        )

    saturating = model(lambda x: x / (1 + jnp.sqrt(x)))
    run = dj.simulate(saturating, outputs=["r0", "r0_gradient_beta"])
    assert [run.r0, run.r0_gradient_beta] == pytest.approx([3, 10])
    with pytest.warns(dj.DengueJaxWarning, match="NaN or infinity"):
        dj.r0(model(jnp.sqrt))
