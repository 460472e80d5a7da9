"""Mistyped rows are named, with what they do to the estimates, and stay in the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.outliers import DESIGNS, SLIPS, mistyped, named_rows
from benchmarks.trials import oral_study
from magistan.estimators.laplace.outlier_screen import extremes
from tests.support import fit_of, observed

STUDY = oral_study(5, 20)
AT = 76  # subject 7 at time 2


def changed(study, place, column, factor):
    data = study.data.copy()
    data.loc[place, column] *= factor
    return replace(study, data=data)


TYPO = changed(STUDY, AT, "DV", 100)
OUTLIERS = [{"subject": "7", "time": 2.0, "name": "DV", "row": AT + 1}]


def test_a_typo_is_named_everywhere_with_the_estimates_without_it(tmp_path):
    fit, without = fit_of(TYPO), fit_of(replace(STUDY, data=STUDY.data.drop(AT)))
    assert fit.to_dict()["outliers"] == OUTLIERS and fit.to_dict()["observations"] == 220
    noise = [each.summary().estimate["additive(DV)"] for each in (fit, without)]
    for words in ("row 77 (subject 7, time 2,", "additive(DV) from {:.4g} to {:.4g}".format(*noise), "ignore", "df"):
        assert words in fit.warnings[0]
    fit.save(tmp_path / "fit")
    loaded = magistan.load(tmp_path / "fit")
    assert loaded.to_dict()["outliers"] == OUTLIERS
    with pytest.warns(magistan.FitWarning) as caught:
        loaded.exposure("DV", 0, 24, draws=40)
    assert any("includes outliers (row 77)" in str(each.message) for each in caught)
    loaded.report(tmp_path / "report.html")
    assert "<td>77</td><td>7</td><td>2</td><td>DV</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_with_df_a_typo_does_no_harm_and_is_not_named():
    fit = fit_of(observed(TYPO, df=4))
    assert not fit.to_dict()["outliers"] and fit.summary().estimate["v"] == pytest.approx(30, rel=0.15)


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("design", ["proportional", "lognormal", "censored", "wrong-error", "one-subject"])
def test_exactly_the_mistyped_rows_are_named(design, slip):
    study, rows = mistyped(DESIGNS[design](3), SLIPS[slip], 3)
    assert named_rows(study) == rows


@pytest.mark.parametrize("design", ["two-samples", "one-sample", "michaelis_menten"])
def test_a_typo_that_the_subjects_curve_bends_to(design):
    study, rows = mistyped(DESIGNS[design](2), (10,), 2)
    assert named_rows(study) == rows


def test_a_typo_that_a_single_curve_passes_through():
    times = np.array([0.5, 1, 2, 4, 6, 8, 12, 16])
    values = np.random.default_rng(0).normal(10 * np.exp(-0.15 * times), 0.2) * [100, *[1] * 7]
    model = magistan.Model(
        equations={"x": "-k * x"}, initial={"x": "a"}, parameters={"k": {}, "a": {}}, observations={"DV": "x"}
    )
    fit = model.fit(pd.DataFrame({"ID": 1, "TIME": times, "DV": values}), engine="native")
    assert [each["row"] for each in fit.to_dict()["outliers"]] == [1]


@pytest.mark.parametrize("factor", [10, 0.001])
def test_a_mistyped_dose_names_its_subject(factor):
    fit = fit_of(changed(STUDY, 24, "AMT", factor))
    assert "every row of subject 3 (from row 25)" in fit.warnings[0] and len(fit.to_dict()["outliers"]) == 11


def test_a_subject_with_many_rows():
    study = oral_study(0, 5, times=np.linspace(0.1, 24, 200))
    assert named_rows(changed(study, [20, 250], "DV", 100)) == {21, 251}


def test_nuts_takes_them_from_its_pilot_fit():
    study = changed(oral_study(5, 7), AT, "DV", 0.01)
    fit = fit_of(study, "stan", method="nuts", chains=1, warmup=20, draws=20)
    assert fit.to_dict()["outliers"] == OUTLIERS and "row 77" in fit.warnings[0]


def test_rosners_test_keeps_its_level_and_sees_through_masking():
    random = np.random.default_rng(0)
    assert np.mean([len(extremes(random.standard_normal(100), 0.05)[0]) > 0 for _ in range(1000)]) < 0.075
    assert set(extremes(np.append([9.0] * 8, random.standard_normal(40)), 0.001)[0]) == set(range(8))
