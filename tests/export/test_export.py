"""The command, what it refuses, and the targets toml and nlmixr2."""

import json
import shutil
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.trials import ORAL, oral_study
from tests.support import EXAMPLES, ROOT, VARIETY, fit_of

pytestmark = pytest.mark.filterwarnings("ignore::magistan.FitWarning")
PEERS = ("nonmem", "nlmixr2")


def with_values(**changes):
    parameters = {name: {"value": value, "sd": 0.2} for name, value in {"ka": 1.5, "cl": 3, "v": 30}.items()}
    return magistan.Model(
        **ORAL | {"parameters": parameters, "observations": {"DV": {"of": "central", "sd": 1}}} | changes
    )


@pytest.mark.parametrize("name", ["phenobarbital_weight", "crossover", "mixture"])
def test_a_model_file_has_the_estimates_and_their_covariance(name, example, tmp_path):
    (fit := example(name)).export("toml", tmp_path)
    ours, theirs = fit._values(), magistan.Model.from_file(tmp_path / "model.toml")._values()
    np.testing.assert_allclose(list(theirs.values.values()), fit.summary().estimate, rtol=1e-6)
    np.testing.assert_allclose(theirs.root @ theirs.root.T, ours.root @ ours.root.T, atol=1e-7)
    assert theirs.covariates == ours.covariates
    assert [path.name for path in tmp_path.iterdir()] == ["model.toml"]
    assert "file" not in tomllib.loads((tmp_path / "model.toml").read_text()).get("data", {})


def test_a_model_file_gives_the_fits_doses_and_can_be_exported_again(example, tmp_path):
    (fit := example("phenobarbital_weight")).export("toml", tmp_path)
    model, patient = (
        magistan.Model.from_file(tmp_path / "model.toml"),
        pd.read_csv(EXAMPLES / "data" / "Phenobarb.csv")[:12],
    )
    ours, theirs = (each.dose(patient, "trough(conc) > 20", [3, 4], 12, steady=True) for each in (fit, model))
    np.testing.assert_allclose(theirs.probability, ours.probability, atol=0.01)
    model.export("toml", tmp_path / "again")
    first, second = (tomllib.loads((each / "model.toml").read_text()) for each in (tmp_path, tmp_path / "again"))
    assert first["values"]["fixed"] == second["values"]["fixed"] and first.keys() == second.keys()


@pytest.mark.parametrize("name", ["ordinal", "free initial values", "fixed SDs and bounds"])
def test_a_model_file_simulates_with_nothing_else(name, tmp_path):
    fit_of(study := VARIETY[name]()).export("toml", tmp_path)
    assert len(magistan.Model.from_file(tmp_path / "model.toml").simulate(study.data)) == len(study.data)


def test_a_streams_estimates_stay_free(tmp_path):
    text = (EXAMPLES / "run1.mod").read_text().replace("$OMEGA 0.1 0.1", "$OMEGA BLOCK(2) 0.09 0.03 0.04")
    (tmp_path / "run1.mod").write_text(text.replace("THETA(1)", "EXP(THETA(1))").replace("(0, 1)", "0.5"))
    written = magistan.Model.from_file(tmp_path / "run1.mod").export("toml", tmp_path)
    found = tomllib.loads((tmp_path / "model.toml").read_text())
    assert (
        found["parameters"]["CL"] == {"guess": 5, "random": True} and "initial estimates" in written.attrs["notes"][0]
    )
    assert found["values"] == {
        "fixed": {"KA": 1.648721, "CL": 5, "V": 50},
        "random_sd": {"CL": 0.3, "V": 0.2},
        "random_correlation": {"CL,V": 0.5},
        "noise": {"DV": {"proportional": 0.2}},
    }


@pytest.mark.parametrize("to", [*PEERS, "stan"])
@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"random": {"df": 4}}, r"\[random\] df"),
        ({"observations": {"DV": {"of": "central", "serial": True}}}, r"\[observations\] serial"),
        ({"observations": {"DV": {"of": "central", "sd": 1, "truncated": True}}}, r"\[observations\] truncated"),
        ({"observations": {"DV": {"of": "central + previous(DV, 0)", "sd": 1}}}, r"previous\(\)"),
        ({"observations": {"DV": {"of": "central * exp(smooth(t))", "sd": 1}}}, r"smooth"),
        ({"settings": {"posterior": "paper"}}, "the paper posterior"),
    ],
)
def test_what_a_target_is_not_given_is_refused_by_name(to, changes, named, tmp_path):
    with pytest.raises(magistan.InputError, match=f"cannot express .*{named}"):
        with_values(**changes).export(to, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_stream_with_no_data_gives_a_patient_the_same_parameters(tmp_path):
    (model := magistan.Model.from_file(EXAMPLES / "vancomycin.toml")).export("nonmem", tmp_path)
    patient = EXAMPLES / "data" / "vancomycin_patient.csv"
    ours, theirs = (each.subjects(patient) for each in (model, magistan.Model.from_file(tmp_path / "run.mod")))
    np.testing.assert_allclose(theirs[["CL_120", "VC_70", "VP"]], ours[["cl_120", "vc_70", "vp"]], rtol=1e-3)


def test_a_script_with_no_data_gets_a_header(tmp_path):
    written = magistan.Model.from_file(EXAMPLES / "vancomycin.toml").export("nlmixr2", tmp_path)
    data = pd.read_csv(written.file[1])
    assert data.empty and {"ID", "TIME", "AMT", "DV", "CLCR", "WT"} <= set(data)
    assert "has only its header" in written.attrs["warnings"][0]


def test_the_command_replaces_only_its_own_files(run, example, tmp_path):
    example("theophylline").save(fit := tmp_path / "fit")
    out = tmp_path / "out"
    said = json.loads(run("export", fit, "--to", "nonmem", "--out", out, "--json").stdout)
    assert said["files"] == [str(out / "run.mod"), str(out / "run.csv")] and not said["warnings"]
    assert not run("export", fit, "--to", "nlmixr2", "--out", out).stderr
    assert "has been replaced" in run("export", EXAMPLES / "crossover.toml", "--to", "nonmem", "--out", out).stderr
    (out / "run.mod").write_text("$PROBLEM mine")
    assert "did not export it" in run("export", fit, "--to", "nonmem", "--out", out, status=2).stderr
    assert (out / "run.mod").read_text() == "$PROBLEM mine"
    assert "cannot be written" in run("export", fit, "--to", "toml", "--out", out / "run.mod", status=2).stderr
    unfitted = run("export", EXAMPLES / "theophylline.toml", "--to", "nonmem", "--out", tmp_path / "new", status=2)
    assert "needs the population's values" in unfitted.stderr


def test_the_r_script_has_the_estimates_and_the_records(tmp_path):
    study = oral_study(0, 12).changed(random={"correlated": [["cl", "v"]]})
    (fit := fit_of(study)).export("nlmixr2", tmp_path)
    text, estimate = (tmp_path / "model.R").read_text(), fit.summary().estimate
    covariance = estimate["sd(cl)"] * estimate["sd(v)"] * estimate["cor(cl,v)"]
    assert f"tv.cl <- log({estimate['cl']:.7g})" in text and "d/dt(central) <- ka * gut - cl / v * central" in text
    assert f"eta.cl + eta.v ~ c({estimate['sd(cl)'] ** 2:.7g},\n      {covariance:.7g}, " in text
    columns = ["ID", "TIME", "AMT", "DV"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "model.csv")[columns], study.data.fillna({"AMT": 0})[columns])


def _has_nlmixr2():
    check = ["Rscript", "-e", "stopifnot(nzchar(system.file(package = 'nlmixr2')))"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


@pytest.mark.skipif(not _has_nlmixr2(), reason="R with nlmixr2 is not installed")
def test_nlmixr2_gives_our_likelihood(example, tmp_path):
    (fit := example("phenobarbital_weight")).export("nlmixr2", tmp_path)
    command = ["Rscript", ROOT / "benchmarks" / "peers" / "exported.R", tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(printed.split()[-1]) == pytest.approx(fit.log_likelihood, abs=0.1)


def test_a_trough_comes_before_its_dose_for_rxode2_too(tmp_path):
    rows = {"ID": 1, "TIME": [0, 12, 12, 12, 20], "AMT": [100, 0, 100, 0, 0], "DV": [np.nan, 1, np.nan, 2, 3]}
    pd.DataFrame(rows).to_csv(tmp_path / "study.csv", index=False)
    with_values(data={"file": str(tmp_path / "study.csv")}).export("nlmixr2", tmp_path)
    time = pd.read_csv(tmp_path / "model.csv").TIME
    assert time[1] == 12 < time[2] == time[3] < 12 + 1e-6 and time[4] == 20


@pytest.mark.parametrize("to", PEERS)
@pytest.mark.parametrize(
    ("changes", "columns", "named"),
    [
        ({"doses": {"into": "gut", "lag": 1, "bioavailability": "FED"}}, {"FED": [1, 0.5]}, "where FED changes"),
        ({"initial": {"central": 1}}, {"SS": [2, 0], "II": [12, 0]}, "SS = 2"),
        ({}, {"CENS": [0, 1], "LIMIT": [np.nan, 0.5]}, "censored on both sides"),
    ],
)
def test_records_that_a_peer_would_read_differently_are_refused(to, changes, columns, named, tmp_path):
    rows = {"ID": 1, "TIME": [0, 4], "AMT": [100, 0], "DV": [np.nan, 1]} | columns
    pd.DataFrame(rows).to_csv(tmp_path / "study.csv", index=False)
    with pytest.raises(magistan.InputError, match=named):
        with_values(**changes, data={"file": str(tmp_path / "study.csv")}).export(to, tmp_path / "out")
