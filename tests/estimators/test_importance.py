"""Exact maximum likelihood, and the two kinds of standard error."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import magistan
from benchmarks.trials import lag_study, oral_study
from tests.studies import STUDIES, study
from tests.support import SHARED, VARIETY, distance, errors_from, fit_of, needs_shared, reference


@cache
def fitted(name, method="importance", seed=1):
    return magistan.Model(**study(name).sections).fit(study(name).data, method, engine="native", seed=seed)


def assert_exact(fit, exact):
    found = fit.to_dict()
    (found["noise"],) = found["noise"].values() or [{}]
    assert found["converged"] and found["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=0.1)
    for kind in ("fixed", "random_sd", "occasion_sd", "noise"):
        for key, entry in exact.get(kind, {}).items():
            own = found[kind][key]
            scale, slope = (np.log, 1 / own["estimate"]) if entry["scale"] == "log" else (float, 1)
            assert abs(scale(own["estimate"]) - scale(entry["estimate"])) < 0.1 * entry["se"]
            assert own["se"] * slope == pytest.approx(entry["se"], rel=0.1)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[needs_shared] * (name == "warfarin")) for name in STUDIES])
def test_it_is_the_reference_and_laplace_knows_how_far_off_it_is(name):
    assert_exact(fitted(name), reference(name))
    rough, true = fitted(name, "laplace"), distance(fitted(name, "laplace"), fitted(name))
    assert rough.laplace_error == pytest.approx(true, abs=0.1, rel=1 / 3)


@needs_shared
@pytest.mark.parametrize(
    "name", ["epilepsy", "epilepsy_dispersed", "toenail", "wine", "granulomatous", "occasions", "zero_order"]
)
def test_published_counts_categories_and_events(name):
    exact = json.loads((SHARED / "reference.json").read_text(encoding="utf-8"))[name]
    assert_exact(magistan.Model.from_file(SHARED / "models" / f"{name}.toml").fit(method="importance"), exact)


def test_a_sample_of_a_large_study_gives_laplaces_error():
    simulated = oral_study(0, 900, times=np.array([0.5, 2, 6, 18]))
    rough = fit_of(simulated)
    assert rough.laplace_error == pytest.approx(distance(rough, fit_of(simulated, method="importance")), rel=1 / 3)


def test_a_seed_repeats_and_another_stays_within_the_monte_carlo_error():
    first, again, other = fitted("theophylline"), fitted.__wrapped__("theophylline"), fitted("theophylline", seed=2)
    pd.testing.assert_frame_equal(first.summary(), again.summary(), check_exact=True)
    assert 0 < distance(first, other) < 6 * first.to_dict()["diagnostics"]["monte_carlo_error"]


def test_a_saved_fit_keeps_each_subjects_true_posterior(tmp_path):
    fitted("phenobarbital").save(tmp_path)
    pd.testing.assert_frame_equal(magistan.load(tmp_path).subjects(), fitted("phenobarbital").subjects())


def test_a_random_lag_passes_samples():
    simulated = lag_study(0, 20)
    fit = fit_of(simulated, method="importance")
    assert fit.converged and errors_from(fit, simulated.truth).abs().max(skipna=False) < 3
    assert fit_of(simulated).laplace_error == pytest.approx(distance(fit_of(simulated), fit), rel=0.4)


@pytest.mark.parametrize("seed", [3, 6, 8])
def test_a_mode_where_the_dose_meets_a_sample_stays_there(seed):
    residuals = fit_of(lag_study(seed, 40)).residuals()
    assert residuals.iwres.abs().max() < 4


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_sandwich_errors_are_those_of_the_subjects_own_statistics(method):
    """In a balanced one-way design the estimates are means over subjects, whose errors need no model."""
    random = np.random.default_rng(0)
    values = random.normal(10, 2, (80, 1)) + random.standard_t(3, (80, 5))
    data = pd.DataFrame({"ID": np.repeat(range(80), 5), "TIME": np.tile(range(5), 80), "y": values.ravel()})
    model = magistan.Model(parameters={"level": {"scale": "identity", "random": True}}, observations={"y": "level"})
    robust, plain = (model.fit(data, method, se=se).summary() for se in ("sandwich", "hessian"))
    within = values.var(axis=1, ddof=1)
    assert robust.se["level"] == pytest.approx(values.mean(axis=1).std() / np.sqrt(80), rel=0.02)
    assert robust.se["additive(y)"] == pytest.approx(within.std() / np.sqrt(80 * within.mean()) / 2, rel=0.02)
    assert robust.se["additive(y)"] > 1.3 * plain.se["additive(y)"]


@pytest.mark.parametrize("name", ["occasions", "student"])
def test_occasions_and_student_effects(name):
    """These studies are rich enough for Laplace to lie close. `.ci/run` also runs this under the sanitizers."""
    exact, rough = (fit_of(VARIETY[name](), method=method) for method in ("importance", "laplace"))
    assert exact.converged and exact.log_likelihood == pytest.approx(rough.log_likelihood, abs=1)
