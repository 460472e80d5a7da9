"""What the data cannot support is said in words, and gets no interval."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.trials import lag_study, oral_study
from tests.support import distance, errors_from, fit_of, observed, prepared

STUDY = oral_study(3, 12)
PARAMETERS = STUDY.sections["parameters"]
HELD = {"ka": {"value": 1.5}, "cl": {"value": 3}, "v": {"value": 30}}


def assert_doubts(fit, labels, words):
    table = fit.summary()
    assert set(table.index[table[["se", "lower", "upper"]].isna().all(axis=1)]) == set(labels)
    assert any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_bioavailability_cannot_be_told_from_volume_and_clearance(engine):
    fit = fit_of(
        STUDY.changed(parameters=PARAMETERS | {"f": {}}, doses={"into": "gut", "bioavailability": "f"}), engine
    )
    assert_doubts(fit, ["cl", "v", "f"], "cannot determine cl, v, f")
    assert "They determine only cl / f, v / f. Hold f with value" in fit.warnings[-1]
    assert fit.summary().se["ka"] == pytest.approx(fit_of(STUDY).summary().se["ka"], rel=0.02)


@pytest.mark.parametrize("scale", ["log", "identity"])
@pytest.mark.parametrize(
    ("clearance", "words"),
    [
        ("a + b", ("only a + b. Hold b", "only b + a. Hold a")),
        ("a * b", ("only a * b. Hold b", "only b * a. Hold a")),
        ("a * exp(b)", ("given. Hold a", "given. Hold b")),  # no product and no sum
    ],
)
def test_two_parameters_that_act_only_together(scale, clearance, words):
    parameters = {"ka": {"random": True}, "v": {"random": True}, "a": {"scale": scale}, "b": {"scale": scale}}
    fit = fit_of(STUDY.changed(parameters=parameters, definitions={"cl": clearance}))
    assert_doubts(fit, ["a", "b"], "cannot determine a, b")
    assert any(each in fit.warnings[-1] for each in words)


def test_two_ridges_need_two_parameters_held():
    parameters = {"ka": {"random": True}, "v": {"random": True}, "a": {}, "b": {}, "f": {}}
    doses = {"into": "gut", "bioavailability": "f"}
    fit = fit_of(STUDY.changed(parameters=parameters, definitions={"cl": "a * b"}, doses=doses))
    assert_doubts(fit, ["v", "a", "b", "f"], "only v / f, a * b / f. Hold b and f")


def test_a_parameter_that_nothing_uses():
    fit = fit_of(STUDY.changed(parameters=PARAMETERS | {"spare": {"random": True}}))
    assert_doubts(fit, ["spare", "sd(spare)"], "cannot determine spare")


def test_a_variance_at_zero():
    fit = fit_of(oral_study(3, 16, subjects=oral_study(3, 16).subjects.assign(v=30.0, ka=1.5)))
    assert_doubts(fit, ["sd(ka)", "sd(v)"], "at or near zero for ka, v")
    assert fit.converged and fit.to_dict()["random_sd"]["v"]["upper"] is None


def test_a_noise_term_at_zero():
    assert_doubts(fit_of(observed(oral_study(3, 16), error="combined")), ["proportional(DV)"], "at or near zero")


def test_data_without_noise():
    study = oral_study(3, 4, lambda curve, _: curve)
    fit = fit_of(study)
    assert_doubts(fit, ["additive(DV)"], "fits the data exactly")
    np.testing.assert_allclose(
        fit.summary().estimate[["ka", "cl", "v"]], np.exp(np.log(study.subjects).mean()), rtol=1e-3
    )


def test_a_fit_that_does_not_converge():
    fit = fit_of(replace(STUDY, data=STUDY.data.assign(DV=0 * STUDY.data.DV)), "auto")
    assert not fit.converged
    assert_doubts(fit, fit.summary().index, "did not converge")


def test_a_grid_too_coarse_fails_the_check_against_the_equations():
    fit = fit_of(STUDY.changed(settings={"insert": 0}))
    assert not fit.converged
    assert_doubts(fit, fit.summary().index, "departs from a numerical solution")


def test_a_parameter_inside_a_comparison():
    equations = STUDY.sections["equations"] | {"gut": "-ka * gut * (gut < most)"}
    fit = fit_of(STUDY.changed(equations=equations, parameters=PARAMETERS | {"most": {"guess": 5000}}))
    assert_doubts(fit, ["most"], "The data cannot determine most")


@pytest.mark.parametrize("error", ["proportional", "lognormal"])
def test_rows_before_the_first_dose_are_left_out_where_noise_needs_a_signal(error):
    study = oral_study(3, 8, lambda curve, random: random.lognormal(np.log(curve), 0.1), {"error": error})
    early = pd.DataFrame({"ID": [1], "TIME": [0.0], "DV": [0.1]})
    fit = fit_of(replace(study, data=pd.concat([early, study.data])))
    assert distance(fit, fit_of(study)) < 1e-6
    assert "row 1 (subject 1): left out, because the prediction is exactly zero" in fit.warnings[0]
    assert list(fit.to_dict()["rows"]["left_out"].values()) == [[1]]


def test_zeros_under_proportional_noise_are_refused_with_an_estimated_lag():
    with pytest.raises(magistan.InputError, match="lower_limit"):
        fit_of(lag_study(3, 4, noise={"proportional": 0.1}))


def test_a_subject_with_doses_and_no_observations_changes_nothing():
    fit = fit_of(replace(STUDY, data=pd.concat([STUDY.data, pd.DataFrame({"ID": [99], "TIME": [0], "AMT": [300]})])))
    assert distance(fit, fit_of(STUDY)) < 1e-6
    assert fit.to_dict()["subjects"] == 12 and "subject 99 has no observations" in fit.warnings[0]


@pytest.mark.parametrize("engine", ["native", "auto"])
def test_only_the_noise_may_be_left_to_estimate(engine):
    study = oral_study(3, 8, subjects=pd.DataFrame({name: [keys["value"]] * 8 for name, keys in HELD.items()}))
    assert abs(errors_from(fit_of(study.changed(parameters=HELD), engine), {"additive(DV)": 0.4}).item()) < 3


def test_a_model_with_nothing_to_estimate_is_refused():
    with pytest.raises(magistan.InputError, match="nothing to estimate"):
        fit_of(observed(STUDY.changed(parameters=HELD), sd=1))


def test_equations_that_are_undefined_everywhere_are_refused():
    with pytest.raises(magistan.InputError, match="no finite prediction"):
        fit_of(observed(STUDY, of="log(-1 - central) / v"))


def mirrored(study):
    """The same curves, with absorption and elimination swapped."""
    true = study.truth
    ka, cl = true["cl"] / true["v"], true["cl"]
    return {"ka": ka, "cl": cl, "v": cl / true["ka"]}


def test_of_two_equal_mirror_images_the_usual_one_is_shown_and_a_guess_gives_the_other():
    study = STUDY.changed(parameters={name: {} for name in PARAMETERS})
    usual = fit_of(study)
    other = fit_of(study.changed(parameters={name: {"guess": value} for name, value in mirrored(study).items()}))
    assert usual.summary().estimate["ka"] > 1 and "mirror" in usual.warnings[0]
    assert other.summary().estimate["ka"] < 0.2
    assert other.log_likelihood == pytest.approx(usual.log_likelihood, abs=0.05)


def test_slow_absorption_is_found_where_the_data_show_it():
    random = np.random.default_rng(0)
    spreads = {"ka": 0.5, "cl": 0.3, "v": 0.2}
    subjects = pd.DataFrame(
        {name: value * random.lognormal(0, spreads[name], 30) for name, value in mirrored(STUDY).items()}
    )
    assert errors_from(fit_of(oral_study(0, 30, subjects=subjects)), mirrored(STUDY)).abs().max(skipna=False) < 3


def test_a_positive_parameter_that_should_be_negative_says_so():
    study = oral_study(3, 16, subjects=oral_study(3, 16).subjects.assign(cl=np.linspace(5, 2, 16)))
    study = replace(study, data=study.data.assign(WT=50 + 3 * study.data.ID)).changed(
        parameters={"ka": {"random": True}, "v": {"random": True}, "base": {}, "power": {}},
        definitions={"cl": "base * (WT / 70)^power"},
    )
    assert_doubts(fit_of(study), ["power"], 'scale = "identity"')


def test_a_zero_under_proportional_noise_is_named():
    data = STUDY.data.assign(DV=STUDY.data.DV.abs().where(STUDY.data.index != 11, 0.0))
    fit = fit_of(observed(replace(STUDY, data=data), error="proportional"))
    assert "row 12 (subject 1): a value of 0 is taken as measured" in fit.warnings[0]


def test_one_subject_is_no_population():
    assert any("One subject" in each for each in fit_of(replace(STUDY, data=STUDY.data.query("ID == 1"))).warnings)


def test_a_model_that_nothing_enters_is_refused():
    with pytest.raises(magistan.InputError, match="every prediction is zero"):
        fit_of(replace(STUDY, data=STUDY.data.drop(columns="AMT")).changed(doses={}))


def test_a_spreadsheets_day_numbers_are_mentioned():
    study = replace(STUDY, data=STUDY.data.assign(TIME=45366 + STUDY.data.TIME / 24))
    assert "like a spreadsheet's dates" in prepared(study.sections, study.data)[1].warnings[0]
