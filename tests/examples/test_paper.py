"""The scripts that reproduce the paper, each in its quick mode."""

import re
import runpy
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.simulated import PAPER_DESIGNS
from tests.support import EXAMPLES, agrees

PAPER, PAGE = EXAMPLES / "paper", EXAMPLES.parent / "docs" / "background" / "paper.md"
TRUTH = {"η": 3, "η₁": 0.6, "η₂": 0.6, "η (MC error)": 3}  # by column, in the growth and van der Pol tables
SCRIPTS = sorted(path for path in PAPER.glob("*.py") if "__main__" in path.read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(PAPER)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


def run(script, monkeypatch, capsys, *arguments):
    replicated = "replicated=True" in script.read_text(encoding="utf-8")
    monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments), *["--jobs", "1"] * replicated])
    runpy.run_path(str(script), run_name="__main__")
    return capsys.readouterr().out


def tables(text):
    """Each as rows of cells, the header first."""
    found = [block.splitlines() for block in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE)]
    return [[[cell.strip() for cell in row[1:-1].split("|")] for row in (head, *rest)] for head, _, *rest in found]


@pytest.mark.filterwarnings("ignore::magistan.FitWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_quick_mode(script, results, monkeypatch, capsys):
    printed = run(script, monkeypatch, capsys, "--quick", "--results", results)
    for header, *rows in tables(printed):
        for row in (row for row in rows if "published" not in " ".join(row)):
            estimates = {name: float(cell.split()[0]) for name, cell in zip(header, row, strict=True) if name in TRUTH}
            assert estimates == pytest.approx({name: TRUTH[name] for name in estimates}, rel=0.25)
    assert "| --- |" in printed
    assert not [status for status in (", failed:", ", timed out:") if status in printed]
    if script.stem.startswith("figure"):
        assert list(results.glob(f"quick/{script.stem}*.png"))
    if script.stem.startswith("table"):
        assert all(word in printed.lower() for word in ("simulated", "published", "`paper`", "`normalised`"))


@pytest.mark.filterwarnings("ignore::magistan.FitWarning")
@pytest.mark.parametrize("name", ["table_s2", "table_3", "table_4", "table_5"])
def test_a_full_run_gives_the_figures_in_the_docs(name, results, monkeypatch, capsys):
    (script,) = PAPER.glob(f"{name}_*.py")
    found = tables(run(script, monkeypatch, capsys, "--results", results))[0]
    (shown,) = [each for each in tables(PAGE.read_text(encoding="utf-8")) if each[0] == found[0]]
    for theirs, ours in zip(shown, found, strict=True):
        for column, cell, other in zip(found[0], theirs, ours, strict=True):
            assert column == "CPU s" or agrees(cell, other), f"{column}: the page has {cell}, and a run {other}"


def test_the_docs_give_every_command():
    page = PAGE.read_text(encoding="utf-8")
    assert len(SCRIPTS) == 12
    assert not [script.name for script in SCRIPTS if f"python examples/paper/{script.name}" not in page]


@pytest.mark.parametrize("name", PAPER_DESIGNS)
def test_designs_agree_with_the_independent_simulator(name):
    import designs

    ours, theirs = getattr(designs, name.upper()), PAPER_DESIGNS[name]
    stated = ours.sections()["simulation"]
    np.testing.assert_allclose(ours.table().TIME, np.tile(theirs.times, theirs.subjects))
    assert stated["fixed"] == theirs.mean
    assert list(stated["random_sd"].values()) == theirs.spread
    assert list(stated["initial"].values()) == [{"mean": x, "sd": theirs.initial_sd} for x in theirs.initial]
    assert all(noise == {"additive": theirs.noise} for noise in stated["noise"].values())
    assert ours.model("paper", 81)._spec.settings.insert == 80 // (len(theirs.times) - 1) - 1


def test_indinavir_curves_solve_the_equation_and_repeat():
    from indinavir import SAMPLES, TREATMENTS, Subject

    curve = Subject(TREATMENTS["I"], ka=0.9, cl=20).concentration(SAMPLES)
    solved = solve_ivp(
        lambda t, c: -0.3 * c + 400 * 0.3 * 0.9 / 20 * np.exp(-0.9 * t),
        (0, 12),
        curve[:1],
        t_eval=SAMPLES,
        rtol=1e-9,
        atol=1e-9,
    )
    np.testing.assert_allclose(curve, solved.y[0], rtol=1e-6)
    assert curve[0] == pytest.approx(curve[-1])
