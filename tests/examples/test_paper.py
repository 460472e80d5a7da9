"""The scripts that reproduce the paper, each in its quick mode."""

import runpy
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.simulated import PAPER_DESIGNS
from tests.support import EXAMPLES

PAPER = EXAMPLES / "paper"
SCRIPTS = sorted(path for path in PAPER.glob("*.py") if "__main__" in path.read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(PAPER)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.mark.filterwarnings("ignore::magistan.FitWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_quick_mode(script, results, monkeypatch, capsys):
    replicated = "replicated=True" in script.read_text(encoding="utf-8")
    arguments = ["--quick", "--results", str(results), *["--jobs", "1"] * replicated]
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "| --- |" in printed
    assert not [status for status in (", failed:", ", timed out:") if status in printed]
    if script.stem.startswith("figure"):
        assert list(results.glob(f"quick/{script.stem}*.png"))
    if script.stem.startswith("table"):
        assert all(word in printed.lower() for word in ("simulated", "published", "`paper`", "`normalised`"))


def test_the_docs_give_every_command():
    page = (EXAMPLES.parent / "docs" / "paper.md").read_text(encoding="utf-8")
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
