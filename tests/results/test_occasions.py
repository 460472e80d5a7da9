"""What is worked out from a fit with between-occasion variability."""

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.occasions import BY_OCCASION, DOSE, NOISE, SAMPLES, occasion_curves, occasion_study
from benchmarks.trials import SPREADS, TYPICAL
from magistan.errors import InputError
from tests.support import errors_from, fit_of

OPENING = ("reset", "carry", "steady")
STUDY = occasion_study(0, 40, OPENING, ragged=True)


@pytest.fixture(scope="module")
def fit():
    return fit_of(STUDY)


def test_curves_are_the_closed_form_at_each_occasions_parameters(fit):
    each = fit.occasions(draws=40).loc["3"].assign(v=fit.subjects(draws=40).v["3"]).to_dict("records")
    curve = fit.predict(times=(12 * np.arange(3)[:, None] + SAMPLES).ravel(), names="DV", subjects=3, draws=40)
    np.testing.assert_allclose(curve.estimate, occasion_curves(each, OPENING).ravel(), rtol=1e-4)
    np.testing.assert_allclose(fit.residuals().query("subject == '3'").ipred, curve.estimate, rtol=1e-4)


def clearance(source, subject, **columns):
    """On a dose at steady state after the study: the estimate, and the SD of its logarithm."""
    doses = pd.DataFrame({"TIME": [48], "AMT": DOSE, "SS": 1, "II": 12} | columns)
    row = source.exposure("DV", 48, 60, doses=doses, subjects=subject).iloc[0]
    return DOSE / row.auc, np.log(row.auc_upper / row.auc_lower) / 3.92


@pytest.mark.parametrize("subject", ["3", "2"])
def test_a_regimen_is_a_new_occasion_unless_it_names_a_known_one(fit, subject):
    own, first = fit.subjects().loc[subject], fit.occasions().loc[subject, "1"]
    spread = np.hypot(own.cl_se / own.cl, fit.summary().estimate["occasion_sd(cl)"])
    for columns in ({}, {"OCC": "next"}):
        assert clearance(fit, subject, **columns) == (pytest.approx(own.cl, rel=1e-4), pytest.approx(spread, rel=0.07))
    known = pytest.approx(first.cl, rel=1e-4), pytest.approx(first.cl_se / first.cl, rel=0.07)
    assert clearance(fit, subject, OCC=1) == known


def test_the_population_varies_by_subject_and_by_occasion(fit):
    doses = pd.DataFrame({"TIME": [48], "AMT": DOSE, "SS": 1, "II": 12})
    row, estimate = fit.exposure("DV", 48, 60, doses=doses, who="population").iloc[0], fit.summary().estimate
    spread = np.hypot(estimate["sd(cl)"], estimate["occasion_sd(cl)"])
    assert np.log(row.auc_upper / row.auc_lower) / 3.92 == pytest.approx(spread, rel=0.1)
    typical = fit.exposure("DV", 48, 60, doses=doses, who="typical", subjects=3).auc.item()
    assert typical == pytest.approx(DOSE / estimate["cl"], rel=1e-4)


def test_new_subjects_may_have_more_occasions_than_the_study(fit):
    study = occasion_study(1, 2, ("reset",) * 6, ragged=True)
    new = fit.new_subject(study.data)
    table = new.occasions()
    assert len(table) == len(study.subjects) == 9
    assert (np.abs(table.cl.to_numpy() - study.subjects.cl.to_numpy()) < 3 * table.cl_se.to_numpy()).all()
    assert (table.cl_se < 0.2 * table.cl).all()
    own = new.subjects().loc["2"]
    spread = np.hypot(own.cl_se / own.cl, fit.summary().estimate["occasion_sd(cl)"])
    assert clearance(new, 2, TIME=[48])[1] == pytest.approx(spread, rel=0.1)


def test_a_fitted_subject_taken_as_new_has_its_own_parameters(fit):
    known, new = fit.occasions().loc[["3"]], fit.new_subject(STUDY.data[STUDY.data.ID == 3]).occasions()
    assert (np.abs(new.cl - known.cl) < 0.25 * known.cl_se).all()
    np.testing.assert_allclose(new.cl_se, known.cl_se, rtol=0.15)


def test_residuals_are_standard_and_shrinkage_names_each_effect(fit):
    table = fit.residuals()[["cwres", "npde"]]
    assert table.mean().abs().max() < 0.15 and (table.std() - 1).abs().max() < 0.1
    assert 0 < fit.shrinkage()["occasion_sd(cl)"] < fit.shrinkage()["occasion_sd(ka)"] < 0.6


def test_simulation_needs_the_true_sds_and_gives_them_back(fit):
    truth = {"fixed": TYPICAL, "random_sd": SPREADS, "noise": {"DV": {"lognormal": NOISE}}}
    design = occasion_study(0, 50, (*OPENING, "reset", "reset")).data
    with pytest.raises(InputError, match=r"occasion_sd = { ka = …, cl = … }"):
        magistan.Model(**STUDY.sections, simulation=truth).simulate(design)
    model = magistan.Model(**STUDY.sections, simulation=truth | {"occasion_sd": BY_OCCASION})
    for data, values in (
        (model.simulate(design), STUDY.truth),
        (fit.simulate(design), fit.summary().estimate.to_dict()),
    ):
        assert errors_from(model.fit(data, engine="native"), values).abs().max(skipna=False) < 3


def test_it_is_saved_reported_and_handed_to_arviz(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = magistan.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.occasions(draws=40), fit.occasions(draws=40))
    assert loaded.to_dict() == fit.to_dict()
    small = fit_of(occasion_study(0, 6, OPENING))
    small.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Between-occasion SD" in page and "on each occasion" in page
    assert {"occasion_sd(cl)", "occasion_effect(cl,3)"} < set(small.to_arviz()["posterior"].data_vars)
