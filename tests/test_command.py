import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dengue_jax as dj
from dengue_jax._cli.fit_posterior import summary
from dengue_jax._cli.main import main

MODEL_FILE = """
import dengue_jax as dj
flows = lambda t, y, p: [dj.death("X", p.k)]
drain = dj.Model("drain", flows, compartments={"X": 1}, params={"k": 0})
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(MODEL_FILE)
    (tmp_path / "broken.py").write_text("x = 1\nundefined\n")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_sweeps_a_users_model_over_ranges_lists_and_files(run, tmp_path):
    line = "sweep mine.py:drain --vary k=0.01:1:3:log --vary initial_X=1,2 --days 2 --store a.zarr"
    assert run(line)[0] == 0
    ds = xr.open_zarr("a.zarr", consolidated=False)
    np.testing.assert_allclose(ds.final_X, np.outer(np.exp([-0.02, -0.2, -2]), [1, 2]), rtol=1e-5)
    (tmp_path / "points.csv").write_text("k\n0\n0.5\n")
    code, out, _ = run("sweep mine.py --points points.csv --set initial_X=3 --days 2")
    assert code == 0
    assert [float(x) for x in out.splitlines()[-1].split()[1::2]] == pytest.approx(
        [3 / np.e, 3], 1e-5
    )


def test_r0_prints_its_square_the_elasticities_and_the_equilibria(run):
    code, out, _ = run("r0 saturated --preset endemic")
    assert code == 0
    for expected in ("76.251142", "beta_vh    +0.500000", "0.0132172389"):
        assert expected in out
    assert "averaged over time" not in out
    assert "averaged over time" in run("r0 seasonal_eip --set epsilon=0.1")[1]
    assert "There is no endemic state." in run("r0 saturated --preset disease_free")[1]


def test_two_ranges_give_a_chaos_map(run, tmp_path):
    code, out, _ = run(
        "bifurcation seasonal_eip --vary epsilon=0,0.9 --vary beta_h=0.01,0.5 --plot m.png"
    )
    assert code == 0
    assert out.splitlines()[1].split() == ["dies", "out", "2"]
    assert (tmp_path / "m.png").stat().st_size > 10_000


def test_a_transient_is_run_on_before_it_is_called_chaotic(run):
    ranges = "bifurcation seasonal_eip --vary epsilon=0.4:0.6:8 --vary beta_h=0.2:0.7:4"
    short, confirmed = (run(ranges + more) for more in (f" --days {300 * 365}", ""))
    assert "were run for 1,500" in confirmed[2]
    assert int(confirmed[1].split()[-1]) < int(short[1].split()[-1])


def test_an_unforced_orbit_diagram_has_local_maxima(run, tmp_path):
    assert (
        run("bifurcation two_strain --vary phi=0:0.3:3 --days 36500 --plot o.png --store o")[0] == 0
    )
    assert dj.open(tmp_path / "o").local_peak_I_1.notnull().any()


def test_failed_points_give_exit_code_one(run):
    code, _, err = run("sweep mine.py --vary k=0,1 --max-steps 20")
    assert code == 1
    assert "1 of 2 points failed" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("models sei_aesi", "Did you mean 'sei_asei'"),
        ("models nowhere.py", "no file nowhere.py"),
        ("models broken.py", "broken.py, line 2: NameError"),
        ("models mine.py:drian", "Did you mean 'drain'"),
        ("sweep sei_asei", "--vary"),
        ("sweep sei_asei --vary beta", "NAME=VALUE"),
        ("sweep sei_asei --vary beta=0:1", "FIRST:LAST:COUNT"),
        ("sweep sei_asei --vary beta=0:1:1e12", "COUNT must be"),
        ("sweep sei_asei --vary beta=0:1:5:log", "cannot reach or cross zero"),
        ("sweep sei_asei --vary beta=0.1,x", "'x' is not a number"),
        ("sweep sei_asei --vary beta=0.1 --vary beta=0.2", "given twice"),
        ("sweep sei_asei --vary beta=0.1 --preset chiang_mai", "Unknown preset"),
        ("sweep sei_asei --points none.csv", "none.csv"),
        ("info none.zarr", "does not exist"),
        ("r0 mine.py", "infection flow"),
        ("bifurcation seasonal_eip --vary epsilon=0:1:9 --plot no/x.png", "folder does not exist"),
        ("bifurcation seasonal_eip --plot x.png", "one or two ranges"),
    ],
)
def test_a_mistake_gets_a_message_and_exit_code_two(run, line, message):
    code, _, err = run(line)
    assert code == 2
    assert message in err


def test_help_loads_no_numerics():
    script = "import sys, dengue_jax._cli.main; assert not {'jax', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_posteriors_table_shortens_the_days_of_knots():
    names = ["b[60.833333333333336]", "b[a, 121.66666666666667]", "b[13.756331]", "b[1.0]"]
    draws = xr.Dataset(
        {"b": (("chain", "draw", "entry"), np.ones((2, 3, 4)))}
        | dict.fromkeys(["r_hat", "ess"], ("parameter", np.ones(4)))
        | dict.fromkeys(["status", "log_evidence", "log_evidence_error", "solves"], 0),
        {"parameter": names, "region": "town"},
        {"estimated": "b", "method": "", "model": "", "likelihood": ""},
    )
    shown = re.findall(r"b\[.*\]", summary(draws))
    assert shown == ["b[60.8333]", "b[a, 121.667]", *names[2:]]
