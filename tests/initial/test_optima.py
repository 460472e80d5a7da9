"""Studies with a false optimum, a mirror image or a renaming, each against its right value."""

import re

import numpy as np
import pytest

import magistan
from benchmarks.search_studies import simulated
from tests.support import ROOT, SHARED, needs_shared


def fitted(folder):
    (path,) = (each for each in (ROOT / "tests" / "faults" / folder).iterdir() if each.suffix in (".toml", ".mod"))
    return magistan.Model.from_file(path).fit(engine="native")


def warns(fit, text):
    return any(text in each for each in fit.warnings)


@pytest.mark.parametrize(
    ("folder", "name", "value", "objective"),
    [
        ("wrong-optimum-silent", "KA", 1.606, 18514.85),
        ("wrong-optimum-misnamed", "KA", 2.229, 2742.87),
        ("tte-hazard", "R", 7.206, 73.02),
    ],
)
def test_the_best_optimum_is_shown_alone(folder, name, value, objective):
    fit = fitted(folder)
    assert fit.converged and fit.to_dict()["nonmem"]["objective"] == pytest.approx(objective, abs=0.05)
    assert fit.summary().estimate[name] == pytest.approx(value, rel=0.003) and np.isfinite(fit.summary().se[name])
    assert not warns(fit, "Another solution")


def test_a_mirror_image_that_the_pool_cannot_see_is_found_and_named():
    fit = fitted("silent-flip-flop")
    assert fit.summary().estimate["v"] == pytest.approx(221, rel=0.01)
    (warning,) = (each for each in fit.warnings if "flip-flop" in each)
    assert float(re.search(r"log-likelihood (\S+)\)", warning)[1]) == pytest.approx(1.0, abs=0.15)


@needs_shared
def test_a_better_solution_that_is_no_mirror_image_is_shown():
    fit = magistan.Model.from_file(SHARED / "models" / "quinidine.toml").fit(engine="native")
    assert (fit.summary().estimate["ka"], fit.log_likelihood) == pytest.approx((0.757, -494.74), abs=0.01)


def test_the_whole_hessian_of_a_censored_subject_makes_no_false_pole():
    fit = fitted("m3-laplace")
    own = fit.summary().loc["CL"]
    assert fit.converged and abs(own.estimate - 5.36) < 0.3 * own.se and np.isfinite(fit.summary().se["W"])


def test_a_lagged_bolus_stays_between_its_samples():
    fit = fitted("steady-state-estimated-lag")
    assert fit.converged and fit.log_likelihood == pytest.approx(25.9, abs=0.1)
    assert 0.9 < fit.summary().estimate["lag"] < 2.6 and warns(fit, "only between two samples")


def test_compartments_that_swap_names_are_one_solution():
    fit = fitted("outlier-label-swap")
    assert warns(fit, "2 outliers") and not warns(fit, "Another solution")
    assert not re.search(r"\b[qv][23] from", " ".join(fit.warnings))


def test_replicates_that_cross_to_the_mirror_image_are_named_and_left_out():
    fit = fitted("bootstrap-flip-flop")
    with pytest.warns(magistan.FitWarning, match="crossed to the mirror image"):
        found = fit.bootstrap(40, jobs=1)
    assert found.lower["v"] > 120


def test_a_lag_gives_way_to_an_early_sample_that_the_first_subjects_lack():
    study = simulated(1037)
    fit = magistan.Model(**study.sections).fit(study.data, engine="native")
    first = study.data.TIME[study.data.TIME > 0].min()
    assert fit.converged and 0.95 * first < fit.summary().estimate["tlag"] < first
