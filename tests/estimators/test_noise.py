"""Residual SDs that are expressions, and truncated values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import magistan
from benchmarks.trials import oral_study
from tests.support import distance, errors_from, fit_of, observed, with_sd


def test_an_sd_that_spells_combined_noise_is_that_fit():
    study = oral_study(0, 20, lambda curves, random: random.normal(curves, np.hypot(0.2, 0.1 * curves)))
    plain = fit_of(observed(study, error="combined"))
    spelt = fit_of(with_sd(study, "sqrt(a^2 + (b * central / v)^2)", a={}, b={}))
    assert spelt.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
    np.testing.assert_allclose(spelt.summary().estimate[["a", "b"]], plain.summary().estimate[-2:], rtol=0.005)


def test_an_sd_may_differ_by_assay_and_by_subject(tmp_path):
    sds = 0.3 * np.exp(np.random.default_rng(1).normal(0, 0.4, (40, 1))) * 2.0 ** (np.arange(40)[:, None] % 2)
    study = oral_study(0, 40, lambda curves, random: random.normal(curves, sds))
    study = with_sd(study, "s * ratio^(assay == 'new')", s={"random": True}, ratio={})
    study = replace(study, data=study.data.assign(assay=np.where(study.data.ID % 2, "old", "new")))
    assert "understates a random effect on the noise" in fit_of(study).warnings[-1]
    fit = fit_of(study, method="importance")
    assert fit.converged
    assert errors_from(fit, study.truth | {"s": 0.3, "sd(s)": 0.4, "ratio": 2}).abs().max(skipna=False) < 3
    assert fit.residuals().iwres.std() == pytest.approx(0.9, abs=0.1)
    assert distance(fit_of(replace(study, data=fit.simulate(seed=1)), method="importance"), fit) < 3.5
    fit.save(tmp_path / "fit")
    magistan.load(tmp_path / "fit").report(tmp_path / "report.html")


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_truncation_is_beals_m4(engine):
    values = stats.truncnorm.rvs(-1, np.inf, 1, 1, 400, random_state=0)
    below = values < 0.5
    data = pd.DataFrame({"ID": 1, "TIME": range(400), "y": np.maximum(values, 0.5), "CENS": below * 1, "LIMIT": 0})
    model = magistan.Model(parameters={"mean": {}}, observations={"y": {"of": "mean", "truncated": True}})
    fit = model.fit(data, engine=engine)
    mean, sd = fit.summary().estimate
    exact = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    assert fit.log_likelihood == pytest.approx(np.where(below, exact.logcdf(0.5), exact.logpdf(values)).sum(), abs=1e-3)
    assert errors_from(fit, {"mean": 1, "additive(y)": 1}).abs().max(skipna=False) < 3
    assert fit.simulate().y.min() > 0
