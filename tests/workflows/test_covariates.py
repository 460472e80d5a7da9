"""The stepwise search: what it finds, its tests against fits made by hand, and the model file that it writes."""

import json

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.workflows import CANDIDATES, TRUE_EFFECTS, covariate_study
from magistan.spec.writer import model_text
from tests.support import EXAMPLES, distance, fit_of
from tests.workflows.processes import started, wait_for

STUDY = covariate_study(1)


def search(data=STUDY.data, **options):
    return magistan.Model(**STUDY.sections).covariates(
        data, **{"on": "cl,v", "columns": CANDIDATES, "jobs": 1} | options
    )


@pytest.fixture(scope="module")
def found():
    return search()


def test_it_finds_the_true_effects(found):
    assert set(zip(found.selected.parameter, found.selected.covariate, strict=True)) == TRUE_EFFECTS
    assert found.selected.form.tolist() == ["power", "factor"]
    table = found.fit.summary()
    assert table.lower["cl_CRCL"] < 0.75 < table.upper["cl_CRCL"]
    assert "too narrow" in str(found)


def test_a_tests_figure_is_that_of_two_fits_from_scratch(found):
    equations = STUDY.sections["equations"] | {"central": "ka * gut - cl * (AGE / 50)^power / v * central"}
    larger = STUDY.changed(
        equations=equations, parameters=STUDY.sections["parameters"] | {"power": {"scale": "identity"}}
    )
    (figure,) = found.steps.query("step == 1 and parameter == 'cl' and covariate == 'AGE'").chi_square
    assert figure == pytest.approx(2 * (fit_of(larger).log_likelihood - fit_of(STUDY).log_likelihood), abs=0.05)


def test_a_killed_command_resumes_and_its_model_file_fits_as_it_stands(found, run, tmp_path):
    (model := tmp_path / "base.toml").write_text("# My own words.\n" + model_text(STUDY.sections), encoding="utf-8")
    STUDY.data.to_csv(data := tmp_path / "data.csv", index=False)
    command = ["covariates", model, data, "--on", "cl,v", "--try", ",".join(CANDIDATES), "--out", tmp_path / "final"]
    with started("-m", "magistan", *command, "--jobs", 1):
        wait_for(lambda: len(list(tmp_path.rglob("*.json"))) > 4)
    printed = json.loads(run(*command, "--jobs", 2, "--json").stdout)
    assert printed["selected"] == found.to_dict()["selected"]
    figures = [test["chi_square"] for step in printed["steps"] for test in step["tests"]]
    np.testing.assert_allclose(figures, found.steps.chi_square, atol=1e-3)
    assert (tmp_path / "final" / "model.toml").read_text(encoding="utf-8").startswith("# My own words.")
    again = magistan.Model.from_file(tmp_path / "final" / "model.toml").fit()
    assert distance(again, magistan.load(tmp_path / "final")) < 0.05


def test_values_at_or_below_zero_enter_exponentially_and_twins_are_named():
    data = STUDY.data.assign(Z=np.log(STUDY.data.CRCL / 90), TWIN=STUDY.data.AGE + STUDY.data.ID % 3)
    found = search(data, on="cl", columns="Z,AGE,TWIN")
    assert found.selected.to_numpy().tolist() == [["cl", "Z", "exponential"]]
    assert any("AGE and TWIN are nearly collinear" in each for each in found.warnings)


def test_the_backward_steps_remove_what_a_loose_forward_level_let_in():
    found = search(on="cl", columns="CRCL,AGE", forward=1)
    assert found.selected.covariate.tolist() == ["CRCL"]
    assert found.steps.query("chosen").covariate.tolist() == ["CRCL", "AGE", "AGE"]


def test_phenobarbital_has_weight_on_clearance_and_volume():
    model = magistan.Model.from_file(EXAMPLES / "phenobarbital.toml")
    expected = pd.DataFrame({"parameter": ["cl", "v"], "covariate": "Wt", "form": "power"})
    pd.testing.assert_frame_equal(model.covariates(on="cl,v", columns="Wt,Apgar", jobs=1).selected, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": "clearance"}, "no parameter or definition 'clearance'"),
        ({"columns": "HT"}, "not there"),
        ({"columns": ""}, "at least one column"),
        ({"forward": 5}, "Give a p-value"),
        ({"method": "nuts"}, "laplace or importance"),
        ({"data": STUDY.data.assign(WT=70)}, "WT has the same value throughout"),
        ({"data": STUDY.data.assign(WT=STUDY.data.WT.mask(STUDY.data.ID == 3))}, "subject 3"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, message):
    with pytest.raises(magistan.InputError, match=message):
        search(**options)
