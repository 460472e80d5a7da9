"""The marginal objective against a closed form, and its gradient against finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from scipy.stats import t as student

import magistan
from benchmarks.trials import oral_study
from magistan.core.numerics import numerics
from magistan.kernel import library
from tests.support import VARIETY, fit_of, mode_of


@pytest.mark.parametrize("name", VARIETY)
def test_the_gradient_matches_finite_differences(name):
    study = VARIETY[name]()
    mode = mode_of(study.sections, study.data)
    marginal, directions = mode.stage.marginal, mode.slopes.directions
    with numerics():
        at = marginal.move(mode.stage.omega + directions.sum(axis=1) / 3, mode.stage.optimum.at)
        differences = [
            (marginal.move(at.omega + step, at).value - marginal.move(at.omega - step, at).value) / 2e-3
            for step in 1e-3 * directions.T
        ]
    assert np.abs(differences).max() > 0.1
    np.testing.assert_allclose(at.gradient @ directions, differences, atol=2e-3)


def test_the_likelihood_of_a_linear_mixed_model_is_exact():
    random, times = np.random.default_rng(0), np.arange(1.0, 7)
    design = np.column_stack([np.ones(6), times])
    values = random.normal(random.normal([10, 2], [2, 0.5], (15, 2)) @ design.T, 0.3)
    fit = magistan.Model(
        equations={"x": "slope"},
        parameters={name: {"scale": "identity", "random": True} for name in ("level", "slope")},
        initial={"x": "level"},
        random={"correlated": True},
        observations={"y": {"of": "x"}},
    ).fit(pd.DataFrame({"ID": np.repeat(range(15), 6), "TIME": np.tile(times, 15), "y": values.ravel()}))
    level, slope, *spreads, correlation, noise = fit.summary().estimate
    covariance = np.outer(spreads, spreads) * [[1, correlation], [correlation, 1]]
    exact = multivariate_normal(design @ [level, slope], design @ covariance @ design.T + noise**2 * np.eye(6))
    assert fit.log_likelihood == pytest.approx(exact.logpdf(values).sum(), abs=0.02)
    # In a balanced design the fixed effects are the mean of the subjects' own lines, with its standard error.
    lines = np.linalg.lstsq(design, values.T)[0]
    np.testing.assert_allclose([level, slope], lines.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(fit.summary().se[:2], lines.std(axis=1) / np.sqrt(15), rtol=0.01)
    # Their intervals are Student's, but for the small part of the variance that is noise.
    half_width = student.ppf(0.975, 14) * lines.std(axis=1, ddof=1) / np.sqrt(15)
    np.testing.assert_allclose(fit.summary().upper[:2] - [level, slope], half_width, rtol=0.01)


def test_batches_and_threads_change_nothing(monkeypatch):
    study = oral_study(0, 60)
    whole = fit_of(study).summary()
    monkeypatch.setattr(library, "CALL_SIZE", 1)
    one, two = (fit_of(study, jobs=jobs).summary() for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    pd.testing.assert_frame_equal(one, whole, rtol=1e-3)
