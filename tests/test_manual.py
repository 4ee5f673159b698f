import re
import runpy
import shlex
import sys
import warnings

import pytest
from problems import ROOT, shared_file

import dengue_jax as dj
from dengue_jax._cli.main import main
from dengue_jax._point.outputs import KINDS
from dengue_jax._status import Status

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in re.findall(
        r"^```(python|bash)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            command, *args = shlex.split(line, comments=True)
            if command == "make":  # these build an environment; what they then run is tested here
                assert f"\n{args[0]}:" in (ROOT / "Makefile").read_text("utf-8")
                continue
            assert command == "dengue-jax"
            with pytest.raises(SystemExit, match=r"^0$"):
                sys.exit(main(args))


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_reference_pages_are_complete():
    api, outputs = (
        (ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in ("api", "outputs")
    )
    public = [*dj.__all__, *(f"plot.{name}" for name in dj.plot.__all__)]
    assert [name for name in public if not re.search(rf"`{name}\b", api)] == []
    names = [kind.name.format("F" if kind.of == "flow" else "X") for kind in KINDS.values()]
    assert [name for name in names if f"`{name}`" not in outputs] == []
    assert all(f"| {status.value} | `{status.name.lower()}` |" in outputs for status in Status)
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def run_script(name, *args, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only postponed", dj.DengueJaxWarning)
        return runpy.run_path(str(ROOT / "sweeps" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    ("name", "size", "figure", "says"),
    [
        ("control_grid", 9, "control_grid", "729 points"),
        ("importation", 3, "importation", "one case starts an outbreak"),
        ("r0_sensitivity", 64, "r0_sensitivity", "total_order"),
        ("seasonal_bifurcation", 5, "seasonal_map", "of the plane is chaotic"),
        ("spray_timing", 5, "spray_timing", "cases_postponed"),
        ("temperature", 4, "temperature", "R0 peaks at 30.0 C"),
        ("wolbachia", 5, "wolbachia", "0.07229"),
    ],
)
def test_scripts_run(name, size, figure, says, tmp_path, monkeypatch, capsys):
    for _ in range(2 if name == "control_grid" else 1):
        run_script(name, "--size", size, "--out", tmp_path / "new", monkeypatch=monkeypatch)
    assert says in capsys.readouterr().out
    assert (tmp_path / "new" / f"{figure}.png").stat().st_size > 10_000


def test_the_san_juan_figures(tmp_path, monkeypatch, capsys):
    station = shared_file("san-juan/SanJuanRQW00011641.csv")
    run_script("temperature", station, "--size", 31, "--out", tmp_path, monkeypatch=monkeypatch)
    assert "periodic R0 is 1.17, and peaks at 1.35 with +2.4 C" in capsys.readouterr().out
