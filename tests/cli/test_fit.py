"""`magistan fit`: exit statuses, the two streams, the JSON, and messages about bad input."""

import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import magistan
from tests.support import EXAMPLES, ROOT

NATIVE = ("--engine", "native")
ESTIMATE = {"estimate", "se", "lower", "upper"}


def change(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def refusal(run, *arguments):
    """The one line that bad input gets."""
    result = run(*arguments, status=2)
    assert result.stdout == ""
    (message,) = result.stderr.splitlines()
    assert message.startswith("Error: ") and len(message) < 600
    return message


def test_a_good_fit_prints_its_table_and_nothing_else(run, model):
    result = run("fit", model)
    assert result.stdout.startswith("Converged") and "stan engine" in result.stdout
    assert "12 subjects, 132 observations" in result.stdout
    assert result.stderr == ""


def test_json_has_the_documented_keys(run, model):
    change(model, "[initial]", "[random]\ncorrelated = true\n\n[initial]")
    fit = json.loads(run("fit", model, "--json", *NATIVE).stdout)
    facts = {"converged": True, "method": "laplace", "engine": "native", "posterior": "normalised"}
    facts |= {"subjects": 12, "observations": 132, "warnings": []}
    assert {key: fit[key] for key in facts} == facts
    assert fit["seconds"] > 0 and fit["log_likelihood"] == pytest.approx(-177, abs=0.5)
    assert "diagnostics" not in fit
    groups = [fit["fixed"], fit["random_sd"], fit["random_correlation"], fit["noise"]["conc"]]
    assert list(map(list, groups)) == [["ke", "ka", "cl"], ["ka", "cl"], ["ka,cl"], ["additive"]]
    for entry in (entry for group in groups for entry in group.values()):
        assert set(entry) == ESTIMATE
        assert entry["lower"] < entry["estimate"] < entry["upper"] and entry["se"] > 0
    page = (ROOT / "docs" / "reference" / "commands.md").read_text(encoding="utf-8")
    assert [key for key in [*fit, *fit["rows"]] if f"`{key}`" not in page] == []


def test_json_by_groups(run, model, tmp_path):
    data = pd.read_csv(EXAMPLES / "data" / "Theoph.csv")
    data.assign(ARM=(data.Subject > 6).map({False: "I", True: "II"})).to_csv(tmp_path / "arms.csv", index=False)
    found = json.loads(run("fit", model, tmp_path / "arms.csv", "--by", "ARM", "--json", *NATIVE).stdout)
    assert {name: fit["subjects"] for name, fit in found["groups"].items()} == {"I": 6, "II": 6}
    assert found["greater"]["ka"]["I>II"] == pytest.approx(1 - found["greater"]["ka"]["II>I"])


def test_a_warning_goes_to_standard_error_and_the_status_stays_0(run, model):
    change(model, "ke = {}", "ke = {}\nspare = {}")
    result = run("fit", model, "--json", *NATIVE)
    fit = json.loads(result.stdout)
    (warning,) = fit["warnings"]
    assert "spare" in warning and result.stderr == f"Warning: {warning}\n"
    assert fit["fixed"]["spare"]["lower"] is None


def test_a_fit_that_does_not_converge_is_printed_and_saved_with_status_1(run, model, tmp_path):
    pd.read_csv(EXAMPLES / "data" / "Theoph.csv").assign(conc=0).to_csv(tmp_path / "zeros.csv", index=False)
    result = run("fit", model, tmp_path / "zeros.csv", "--out", tmp_path / "run", *NATIVE, status=1)
    assert result.stdout.startswith("DID NOT CONVERGE") and "Warning" not in result.stdout
    assert "Warning: The fit did not converge" in result.stderr
    assert magistan.load(tmp_path / "run").converged is False


def test_a_sampler_reports_its_diagnostics(run, model):
    short = ("--method", "nuts", "--chains", 2, "--warmup", 20, "--draws", 10, "--jobs", 1)
    fit = json.loads(run("fit", model, "--json", *short, status=1).stdout)
    assert {"max_r_hat", "min_ess", "divergences"} <= set(fit["diagnostics"])
    assert fit["converged"] is False and fit["log_likelihood"] is None


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        pytest.param("-ka * gut", "-ka * gutt", ["'gutt'", "Did you mean 'gut'"], id="unknown name"),
        pytest.param("ka = { random", "ka = { randon", ["model.toml", "randon", "'random'"], id="misspelt key"),
        pytest.param("[initial]", "[intial]", ["model.toml", "intial", "'initial'"], id="misspelt section"),
        pytest.param(
            "[initial]",
            '[definitions]\nfirst = "second"\nsecond = "first"\n[initial]',
            ["model.toml", "first", "second", "cycle"],
            id="cycle",
        ),
        pytest.param("conc = {", "level = {", ["Theoph.csv", "level", "Subject, Wt"], id="missing column"),
        pytest.param("Theoph.csv", "absent.csv", ["absent.csv", "no such"], id="missing data file"),
        pytest.param("ke = {}", "ke = {", ["model.toml", "line 7"], id="not TOML"),
        pytest.param("-ka * gut", "(" * 10_000 + "gut" + ")" * 10_000, ["[equations] gut", "nest"], id="deep nesting"),
    ],
)
def test_a_bad_model_gets_one_message(run, model, old, new, words):
    change(model, old, new)
    message = refusal(run, "fit", model)
    assert [word for word in words if word not in message] == [], message


HEADER = "Subject,time,dose,ADDL,II,conc\n"


@pytest.mark.parametrize(
    ("table", "words"),
    [
        pytest.param(HEADER + "A7,0,25,,,\nA7,2,,,,high\n", ["row 3", "A7", "high"], id="text for a number"),
        pytest.param(HEADER + "A7,0,25,1000000000,12,\nA7,2,,,,17\n", ["row 2", "A7", "ADDL"], id="huge ADDL"),
        pytest.param(HEADER, ["no records"], id="header only"),
        pytest.param("", ["empty"], id="empty file"),
    ],
)
def test_bad_data_get_one_message(run, tmp_path, table, words):
    (tmp_path / "study.csv").write_text(table, encoding="utf-8")
    message = refusal(run, "fit", EXAMPLES / "phenobarbital.toml", tmp_path / "study.csv")
    assert [word for word in ["study.csv", *words] if word not in message.replace(str(tmp_path), "")] == []


def test_the_real_process_gives_status_2_and_no_traceback(tmp_path):
    command = [sys.executable, "-m", "magistan", "fit", "absent.toml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(r"Error: absent\.toml: there is no such model file\.[^\n]*\n", done.stderr)


def test_an_unknown_choice_lists_the_known_ones(run, model):
    assert "numerical-map" in run("fit", model, "--method", "focei", status=2).stderr


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "magistan", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "Usage:" in done.stdout and "click" in imported
    assert not imported & {"numpy", "pandas", "scipy", "sympy", "matplotlib"}


def test_a_small_native_fit_imports_no_library_that_it_does_not_need():
    code = """
import sys, magistan
from threadpoolctl import threadpool_info
magistan.Model.from_file(sys.argv[1]).fit(engine="native")
assert not {"pandas", "jinja2", "matplotlib", "scipy.linalg", "scipy.optimize", "scipy.stats"} & set(sys.modules)
limited = len(threadpool_info())
import scipy.linalg
assert len(threadpool_info()) == limited, "SciPy's BLAS must be loaded by the time that the threads are limited."
"""
    subprocess.run([sys.executable, "-c", code, EXAMPLES / "theophylline.toml"], check=True)
