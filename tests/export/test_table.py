"""A paper's table, in each format."""

import io
import shutil
import subprocess
from dataclasses import replace

import docx
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import magistan
from magistan.results.bootstrap import Bootstrap
from tests.support import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
HOSTILE = r"=a|b <i>*c*</i> \input{x} 5% & $_ [d](e) α"


def cells(markdown):
    """Return each row's cells, as a reader sees them."""
    rows = []
    for token in MarkdownIt().enable("table").parse(markdown.split("\n\n")[0]):
        rows += [[]] * (token.type == "tr_open")
        if token.type == "inline":
            rows[-1].append("".join(each.content for each in token.children if each.type == "text").strip())
    return rows


def test_one_fit_has_its_figures_and_its_bootstrap(example):
    fit = example("theophylline")
    fit = magistan.Fit(fit._result, fit._fitted.table, fit.method, 1, 0.0)
    replicates = np.outer(np.linspace(0.5, 1.5, 41), fit.summary().estimate).tolist()
    fit._adopt(replace(fit._fitted, bootstrap=Bootstrap(1, None, replicates, {})))
    header, *rows = cells((found := magistan.table(fit)).attrs["text"])
    row = dict(zip(header, next(each for each in rows if each[0] == "ka (log scale)"), strict=True))
    sd = fit.summary().loc["sd(ka)"]
    assert row["Estimate"] == f"{sd.estimate:.3f}" and row["RSE (%)"] == f"{100 * sd.se / sd.estimate:.1f}"
    assert row["CV (%)"] == f"{100 * np.sqrt(np.exp(sd.estimate**2) - 1):.1f}"
    assert row["Shrinkage (%)"] == f"{100 * fit.shrinkage()['sd(ka)']:.1f}"
    assert row["Bootstrap 95% CI"] == f"{0.525 * sd.estimate:.3f} to {1.475 * sd.estimate:.3f}"
    assert found.parameter.tolist() == fit.summary().index.tolist() and "41 of 41" in found.attrs["text"]


def test_several_fits_stand_side_by_side_with_what_is_fixed(example):
    model = magistan.Model.from_file(EXAMPLES / "theophylline.toml")
    parameters = model._sections["parameters"] | {"ke": {"value": 0.08}, "cl": {"sd": 0.2}}
    other = magistan.Model(**model._sections | {"parameters": parameters}).fit(model._spec.data.file, engine="native")
    rows = cells(magistan.table({"free": example("theophylline"), "held": other}).attrs["text"])
    by_name = {row[0]: row[1:] for row in rows}
    assert by_name["Parameter"] == ["free", "held"] and by_name["Log-likelihood"][0] == "-176.99"
    assert (by_name["ke"][1], by_name["cl (log scale)"][1]) == ("0.08 (fixed)", "0.200 (fixed)")


def test_a_fit_that_did_not_converge_says_so_in_the_table(example):
    fit = example("theophylline")
    failed = magistan.Fit(replace(fit._result, converged=False), fit._fitted.table, fit.method, 1, 0.0)
    assert ["Converged", "yes", "NO"] in cells(magistan.table([fit, failed]).attrs["text"])


def test_users_text_stays_text(example, tmp_path):
    fits = {HOSTILE: example("theophylline"), "two\nlines\x00": example("indomethacin")}
    for ending in ("md", "tex", "docx", "csv"):
        magistan.table(fits, out=tmp_path / f"table.{ending}")
    shown = cells((tmp_path / "table.md").read_text(encoding="utf-8"))
    assert shown[0] == ["Parameter", HOSTILE, "two lines"]
    assert [[cell.text for cell in row.cells] for row in docx.Document(tmp_path / "table.docx").tables[0].rows] == shown
    assert pd.read_csv(tmp_path / "table.csv").model[0] == f"'{HOSTILE}"
    assert r"\textbackslash{}input\{x\} 5\% \& \$\_ {[}d{]}(e) $\alpha$" in (tmp_path / "table.tex").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_the_latex_compiles(example, tmp_path):
    fits = {HOSTILE: example("theophylline"), "女 é": example("indomethacin")}
    assert "pdfLaTeX has no 女" in magistan.table(fits, out=tmp_path / "table.tex").attrs["warnings"][0]
    subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_the_command_and_the_estimates_beside_a_fit(run, tmp_path):
    run("fit", EXAMPLES / "theophylline.toml", "--engine", "native", "--out", tmp_path)
    printed = pd.read_csv(io.StringIO(run("table", tmp_path, "--to", "csv").stdout))
    saved = pd.read_csv(tmp_path / "estimates.csv")
    pd.testing.assert_frame_equal(printed[saved.columns], saved)
    np.testing.assert_allclose(saved.estimate, magistan.load(tmp_path).summary().estimate)
    for arguments, cause in [
        (["--to", "docx"], "cannot be printed"),
        (["--out", tmp_path / "table.pdf"], "names no format"),
        (["--to", "csv", "--out", tmp_path / "table.docx"], "Change one of them"),
        (["--out", tmp_path / "absent" / "table.md"], "cannot be written"),
    ]:
        assert cause in run("table", tmp_path, *arguments, status=2).stderr
