"""The model of serotypes, and the script for provinces."""

import json
import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import ROOT
from scipy.integrate import solve_ivp

import dengue_jax as dj


def test_two_serotypes_and_one_age_are_two_strain():
    options = {"days": 3650, "save_every": 365, "rtol": 1e-10, "params": {"phi": 0.7}}
    ours = dj.simulate(dj.serotype_model(2), **options).squeeze("age")
    theirs = dj.simulate(dj.models.two_strain, **options)
    for name, others in {
        "S": ["S"],
        "I_first": ["I_1", "I_2"],
        "C": ["R_1", "R_2"],
        "S_second": ["S_1", "S_2"],
        "I_second": ["I_21", "I_12"],
        "R": ["R"],
    }.items():
        expected = np.stack([theirs[x] for x in others], -1).squeeze()
        assert_allclose(ours[name], expected, rtol=1e-6)
    assert_allclose(ours.cases.sum("serotype"), theirs.cases, rtol=1e-6)


def test_the_vaccine_reaches_its_coverage_and_ages_keep_their_shares():
    model = dj.serotype_model(4, (0, 9, 10, 45))
    ds = dj.simulate(
        model,
        days=365 * 150,
        solver="tsit5",
        rtol=1e-9,
        params={"coverage[9-10]": 0.8, "beta": 0},
        outputs=[f"final_{name}" for name in model.compartments],
    )
    sizes = sum(x.sum(set(x.dims) - {"age"}) for name, x in ds.items() if "final" in name)
    leaving = 65 / np.array([9, 1, 35])
    reached = np.cumprod([1, *(leaving / (leaving + 1))])
    assert_allclose(sizes, reached / np.append(leaving + 1, 1), rtol=1e-6)
    assert_allclose((ds.final_S / sizes).sel(age="9-10"), 0.2, rtol=1e-6)


@pytest.mark.parametrize("options", [{"serotypes": 0}, {"ages": (5, 9)}, {"ages": (0, 9, 9)}])
def test_serotypes_and_ages_are_checked(options):
    with pytest.raises(dj.InputError, match=next(iter(options))):
        dj.serotype_model(**options)


def test_the_provinces_script(tmp_path, monkeypatch, capsys):
    def square(code, x):
        ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"ISO": code}, "geometry": geometry}

    features = [square("XX-1", 0), square("XX-2", 1), square("XX-3", 3)]
    (tmp_path / "map.json").write_text(json.dumps({"type": "", "features": features}))
    (tmp_path / "people.csv").write_text("code,population\nXX-3,1e5\nXX-1,9e5\nXX-2,2e5\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["provinces", "people.csv", "map.json"])
    runpy.run_path(str(ROOT / "sweeps" / "provinces.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "coupling is an assumption" in printed
    assert (tmp_path / "results" / "provinces.png").stat().st_size > 10_000

    people = np.array([9e5, 2e5, 1e5])
    pull = people / np.array([[np.inf, 1, 3], [1, np.inf, 2], [3, 2, np.inf]]) ** 2
    stay = 0.95 * np.eye(3) + 0.05 * pull / pull.sum(1, keepdims=True)

    def cases(control):
        def field(t, x):
            S, E, ill, V, W, Z = x.reshape(6, 3)
            contact, death = 0.2 / (people @ stay), 0.06 + control
            humans, mosquitoes = S * (stay @ (contact * Z)), V * contact * (ill @ stay)
            return np.concatenate(
                [
                    *(-humans, humans - E / 8, (E - ill) / 8),
                    0.06 * people - mosquitoes - death * V,
                    *(mosquitoes - (0.1 + death) * W, 0.1 * W - death * Z),
                ]
            )

        first = np.concatenate([people - [100, 0, 0], [0, 0, 0, 100, 0, 0], people, np.zeros(6)])
        return first[:3].sum() - solve_ivp(field, (0, 1825), first, rtol=1e-9).y[:6, -1].sum()

    best = printed.splitlines()[4].replace(",", "").split()
    assert best[0] == "XX-1"
    assert_allclose(float(best[2]), cases(0) - cases(np.array([0.03, 0, 0])), rtol=1e-4)
