"""What a reviewer asks for: precision, the list of what needs attention, and tables for other programs."""

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.outcomes import joint_study
from benchmarks.trials import infusion_study, oral_study, repeated_study
from benchmarks.workflows import covariate_study
from tests.support import fit_of, observed


def test_precision_and_correlation():
    fit = fit_of(oral_study(0))
    table, summary, correlation = fit.precision(), fit.summary(), fit.correlation()
    np.testing.assert_allclose(table.rse, 100 * summary.se / summary.estimate)
    assert table.cv["sd(cl)"] == pytest.approx(100 * np.sqrt(np.expm1(summary.estimate["sd(cl)"] ** 2)))
    assert correlation.attrs["condition_number"] == pytest.approx(np.linalg.cond(correlation))


def test_a_right_model_needs_no_attention():
    assert fit_of(oral_study(0)).attention().empty


def _one_compartment():
    parameters = {"cl": {"random": True}, "v1": {"random": True}}
    return infusion_study(0, 30).changed(equations={"central": "-cl / v1 * central"}, parameters=parameters)


@pytest.mark.parametrize(
    ("make", "words", "plot"),
    [
        (_one_compartment, "drift with time", "goodness"),
        (lambda: observed(infusion_study(0, 30), error="additive"), "grow as the prediction rises", "goodness"),
        (lambda: covariate_study(1), "cl goes with CRCL", "covariates"),
    ],
)
def test_a_wrong_model_is_pointed_out_with_its_plot(make, words, plot):
    fit = fit_of(make())
    items = fit.attention()
    assert items["plot"][items.item.str.contains(words)].tolist() == [plot]
    assert fit.plot(plot).axes


def test_the_check_by_time_after_dose_and_by_strata():
    study = repeated_study(0, 20, 40)
    fit = magistan.Model(**observed(study, lower_limit=6).sections).fit(study.data.assign(ARM=study.data.ID % 2))
    check = fit.predictive_check(against="dose", by="ARM", censored=True)
    assert sorted(set(check.time)) == [0.5, 2, 6, 11.5]
    shares = check[check.statistic == "censored"].observed
    assert len(shares) == 8 and shares.mean() == pytest.approx((study.data.DV.dropna() < 6).mean())


def test_the_datas_survival_curve_is_kaplan_and_meiers():
    study = joint_study(0)
    check, events = fit_of(study).predictive_check().query("name == 'relapse'"), study.data.query("relapse == 1").TIME
    np.testing.assert_allclose(check.observed, [1 - (events <= time).sum() / 120 for time in check.time])
    assert check.observed.between(check.lower, check.upper).mean() > 0.8


def test_tables_for_other_programs(tmp_path):
    fit = fit_of(covariate_study(1, 20))
    fit.save(tmp_path, tables=True)
    records, subjects = pd.read_csv(tmp_path / "records.csv"), pd.read_csv(tmp_path / "subjects.csv")
    np.testing.assert_allclose(records.cwres.dropna(), fit.residuals().cwres, rtol=1e-5)
    np.testing.assert_allclose(subjects["eta(cl)"], fit.effects()["eta(cl)"], rtol=1e-5)
    assert "CRCL" in records and "CRCL" in subjects
