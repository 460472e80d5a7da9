"""`magistan compare` and its Python form."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import magistan
from benchmarks.simulated import paper_study
from magistan.cli.main import main
from magistan.estimators.comparators import nlme
from tests.support import EXAMPLES

THEOPHYLLINE = str(EXAMPLES / "theophylline.toml")


def run(*arguments):
    return CliRunner().invoke(main, ["compare", *map(str, arguments)], catch_exceptions=False)


def test_each_method_has_its_own_fit_and_curve_error():
    study = paper_study("growth", 1)
    model = magistan.Model(**study.sections)
    comparison = magistan.compare(model, study.data, ["nlme", "laplace", "nlme"], engine="native")
    assert list(comparison.summary().index) == ["nlme", "laplace"]
    assert comparison.succeeded
    alone = model.fit(study.data, "nlme")
    assert comparison.estimates().estimate["theta", "nlme"] == alone.summary().estimate["theta"]
    rate, start = alone._result.uncertainty.phi[:, study.data.ID - 1]
    residuals = study.data.y - start * np.exp(-rate * study.data.TIME)
    assert comparison.summary()["curve_error(y)"]["nlme"] == pytest.approx(np.sqrt(np.mean(residuals**2)), rel=1e-4)
    titles = [panel.get_title() for panel in comparison.plot().axes]
    assert titles == ["theta", "sd(theta)", "additive(y)", "curve error(y)", "seconds"]


def test_a_refusal_is_a_row_in_the_json_and_the_plot_is_written(tmp_path):
    plot = tmp_path / "comparison.png"
    done = run(THEOPHYLLINE, "--methods", "numerical-map, nlme", "--engine", "native", "--json", "--plot", plot)
    methods = json.loads(done.stdout)["methods"]
    assert done.exit_code == 0
    assert [each["status"] for each in methods.values()] == ["refused", "converged"]
    assert "no native engine" in methods["numerical-map"]["error"]
    assert methods["nlme"]["log_likelihood"] == pytest.approx(-177.02, abs=0.01)
    assert 0.6 < methods["nlme"]["curve_error"]["conc"] < methods["nlme"]["noise"]["conc"]["additive"]["estimate"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_crash_is_a_row_and_the_later_methods_still_run(monkeypatch):
    def crash(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(nlme, "estimate", crash)
    done = run(THEOPHYLLINE, "--methods", "nlme,laplace", "--engine", "native")
    assert done.exit_code == 1
    assert [line.split()[:2] for line in done.stdout.splitlines()[1:3]] == [
        ["nlme", "failed"],
        ["laplace", "converged"],
    ]
    assert "nlme: LinAlgError: singular" in done.stdout


def test_with_no_fit_at_all_it_still_prints_and_draws(tmp_path):
    done = run(THEOPHYLLINE, "--methods", "nlme", "--engine", "stan", "--plot", tmp_path / "empty.svg")
    assert done.exit_code == 1
    assert "runs no Stan program" in done.stdout
    assert (tmp_path / "empty.svg").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "laplace,foce"], "'foce' is not known"),
        (["--methods", ","], "No method is named"),
        (["missing.csv", "--methods", "nlme"], "missing.csv"),
        (["--methods", "nlme", "--plot", "plot.docx"], ".png"),
        (["--methods", "nlme", "--chains", "0"], "chains"),
    ],
)
def test_bad_input_ends_the_run(arguments, message):
    done = run(THEOPHYLLINE, *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
