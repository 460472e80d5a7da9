"""`Fit.to_arviz`, on whichever ArviZ is installed."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from scipy.stats import norm

import magistan
from benchmarks.simulated import paper_study
from magistan.results.diagnostics.arviz_versions import arviz
from magistan.results.estimates.uncertainty import Gaussian
from tests.support import EXAMPLES, fit_of

GROUPS = ("posterior", "sample_stats", "log_likelihood", "posterior_predictive", "observed_data")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto", "ignore:Passing a dict or None")


@pytest.fixture(scope="module", params=["laplace", "nuts"])
def both(request):
    model = magistan.Model.from_file(EXAMPLES / "theophylline.toml")
    fit = model.fit(method=request.param, draws=600)
    assert fit.converged, fit.warnings
    return fit, fit.to_arviz()


def test_the_posterior_is_the_fits_under_the_users_names(both):
    fit, data = both
    assert all(len(data[group].data_vars) for group in GROUPS)
    assert data["posterior"]["subject"].values.tolist() == [str(number) for number in range(1, 13)]
    for label, row in fit.summary().iterrows():
        quantiles = np.quantile(data["posterior"][label], [0.025, 0.5, 0.975])
        assert quantiles == pytest.approx([row.lower, row.estimate, row.upper], abs=0.3 * row.se)
    own = data["posterior"]["individual(ka)"].median(("chain", "draw")).values
    assert own == pytest.approx(fit.subjects().ka.to_numpy(), rel=0.04)


def test_the_log_likelihood_and_replicates_follow_the_closed_form(both):
    observed, draws = both[1]["observed_data"], both[1]["posterior"]
    study, subject = both[0]._result.study, observed["subject"].values
    dose, time = study.records.covariates[0, study.observations.record], observed["time"].values
    ka, cl = (draws[f"individual({name})"].sel(subject=subject).values for name in ("ka", "cl"))
    ke, noise = (draws[name].values[..., None] for name in ("ke", "additive(conc)"))
    curve = dose * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))
    exact = norm.logpdf(observed["conc"].values, curve, noise)
    assert np.abs(both[1]["log_likelihood"]["conc"].values - exact).max() < 1e-3
    standard = (both[1]["posterior_predictive"]["conc"].values - curve) / noise
    assert [standard.mean(), standard.std()] == pytest.approx([0, 1], abs=0.01)


def test_summary_trace_plot_loo_and_netcdf_work(both, tmp_path):
    matplotlib.use("Agg")
    fit, data = both
    summary = arviz.summary(data)
    assert {*fit.summary().index, "individual(ka)[12]"} <= set(summary.index)
    arviz.plot_trace(data, var_names=["ka", "sd(ka)"])
    assert matplotlib.pyplot.get_fignums()
    matplotlib.pyplot.close("all")
    loo = arviz.loo(data)
    # The model has 26 unknowns. LOO's count is noisy where one sample pins an effect.
    assert 13 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 60
    data.to_netcdf(str(tmp_path / "fit.nc"))
    assert arviz.from_netcdf(str(tmp_path / "fit.nc"))["posterior"]["ka"].equals(data["posterior"]["ka"])


def test_several_endpoints_and_names_that_arviz_uses_itself():
    study = paper_study("growth", 1)
    data = study.data[study.data.ID <= 5].assign(ID=lambda rows: "plot " + rows.ID.astype(str))
    data = data.assign(twice=(2 * data.y[::-1].to_numpy() * 0.02 + 2 * data.y).where(data.TIME < 0.5))
    study = replace(study, data=data).changed(
        equations={"x": "-draw * x"},
        simulation={},
        parameters={"draw": {"random": True}},
        observations={"y": {"of": "x"}, "twice": {"of": "2 * x", "lower_limit": 0.7}},
    )
    found = fit_of(study).to_arviz()
    assert {"draw_", "individual(draw)", "x(0)"} <= set(found["posterior"].data_vars)
    assert found["observed_data"]["twice"].shape == (50,)
    assert found["observed_data"]["twice_subject"].values[-1] == "plot 5"
    pointwise = found["log_likelihood"]["all observations"]
    assert pointwise.shape == (4, 500, 155)
    assert (pointwise.values[..., pointwise["censored"].values] <= 0).all() and pointwise["censored"].any()
    assert arviz.loo(found).n_data_points == 155


def test_a_subject_whose_mode_was_not_found_has_undefined_draws_and_spoils_no_other():
    covariance = np.stack([np.eye(2), np.full((2, 2), np.nan)], axis=-1)
    gaussian = Gaussian(np.zeros(1), np.eye(1), np.zeros((2, 2)), covariance, np.zeros((1, 2, 2)))
    phi = gaussian.draw(2000, np.random.default_rng(0), np.arange(2))[1]
    assert np.isnan(phi[..., 1]).all()
    np.testing.assert_allclose(np.cov(phi[..., 0]), np.eye(2), atol=0.1)
