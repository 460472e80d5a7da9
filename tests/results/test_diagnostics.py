"""Residuals, the predictive check and ranking: quiet on the right model, and loud on a wrong one."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

import magistan
from magistan.results.predictive_check import time_bins
from tests.support import EXAMPLES


def outside(check):
    return ((check.observed < check.lower) | (check.observed > check.upper)).mean()


@pytest.fixture(scope="module")
def indomethacin():
    """Fits of two compartments and of one."""
    two = tomllib.loads((EXAMPLES / "indomethacin.toml").read_text(encoding="utf-8"))
    one = two | {
        "equations": {"plasma": "-k10 * plasma"},
        "parameters": {"c0": {"random": True}, "k10": {"random": True}},
    }
    data = EXAMPLES / "data" / "Indometh.csv"
    return {name: magistan.Model(**model).fit(data, engine="native") for name, model in [("one", one), ("two", two)]}


@pytest.mark.parametrize("limit", [None, 2.5])
def test_residuals_of_data_from_the_fitted_model(bolus, bolus_sections, limit):
    rows = [
        {"ID": subject, "TIME": time, "AMT": (100 + 100 * (subject % 2)) * (time == 0), "WT": 50 + subject / 3}
        for subject in range(120)
        for time in (0, 1, 2, 4, 8, 12, 16)
    ]
    sections = bolus_sections | {
        "observations": {"conc": bolus_sections["observations"]["conc"] | {"lower_limit": limit}}
    }
    fit = magistan.Model(**sections).fit(bolus.simulate(pd.DataFrame(rows)), engine="native")
    residuals, check = fit.residuals(), fit.predictive_check()
    # Three standard errors, of 720 standard normal values.
    assert abs(residuals.npde.mean()) < 0.11 and abs(residuals.npde.var() - 1) < 0.16
    assert residuals.censored.any() == bool(limit)
    assert residuals.cwres.isna().tolist() == residuals.censored.tolist()
    assert check.corrected.all() and outside(check) < 0.2
    if not limit:
        assert abs(residuals.cwres.mean()) < 0.11 and abs(residuals.cwres.var() - 1) < 0.16


def test_a_linear_model_has_its_known_residuals_and_shrinkage():
    random = np.random.default_rng(1)
    values = 5 + random.normal(0, 1, (40, 1)) + random.normal(0, 1, (40, 2))
    model = magistan.Model(
        equations={"x": "0"}, parameters={"a": {"random": True, "scale": "identity"}}, initial={"x": "a"},
        observations={"y": {"of": "x"}},
    )  # fmt: skip
    data = pd.DataFrame({"ID": np.repeat(range(40), 2), "TIME": [1, 2] * 40, "y": values.ravel()})
    fit = model.fit(data, engine="native")
    (mean, between, within), residuals = fit.summary().estimate, fit.residuals()
    factor = sqrtm(between**2 + within**2 * np.eye(2))
    np.testing.assert_allclose(residuals.cwres, np.linalg.solve(factor, (values - mean).T).T.ravel(), atol=2e-3)
    trust = between**2 / (between**2 + within**2 / 2)
    own = np.repeat(mean + trust * (values.mean(axis=1) - mean), 2)
    np.testing.assert_allclose(residuals.iwres, (values.ravel() - own) / within, atol=0.02)
    np.testing.assert_allclose(residuals.pred, mean)
    assert fit.shrinkage()["sd(a)"] == pytest.approx(1 - np.sqrt(trust), abs=0.01)
    assert (fit.aic, fit.bic) == pytest.approx(-2 * fit.log_likelihood + 3 * np.array([2, np.log(80)]))


def test_a_wrong_model_shows_in_the_predictive_check(indomethacin):
    one, two = (indomethacin[name].predictive_check().query("percentile == 50") for name in ("one", "two"))
    assert outside(one) > 0.3 and outside(two) < 0.1 and not one.corrected.any()


def test_bins_follow_scattered_sampling_times():
    planned = np.tile([0.5, 1, 2, 4, 8, 24], 30)
    time = planned * np.random.default_rng(1).uniform(0.95, 1.05, len(planned))
    assert (pd.Series(planned).groupby(time_bins(time, 6)).nunique() == 1).all()
    assert time_bins(planned).max() == 5 and time_bins(np.zeros(1)).tolist() == [0]


def test_rank_prefers_two_compartments(indomethacin, run, tmp_path):
    for name, fit in indomethacin.items():
        fit.save(tmp_path / name)
    best, other = json.loads(run("rank", tmp_path / "one", tmp_path / "two", "--json").stdout)["models"]
    assert best["model"].endswith("two") and best["weight"] > 0.999 and other["delta_bic"] > 10
    assert "two" in run("rank", tmp_path / "one", tmp_path / "two").stdout.splitlines()[1]


def test_rank_refuses_likelihoods_that_cannot_be_compared(indomethacin, theophylline):
    two = indomethacin["two"]
    result, observed = two._result, two._result.study.observations

    def changed(**fields):
        return magistan.Fit(replace(result, **fields), two._fitted.table, "other", 1, 0.0)

    paper = replace(result.layout, system=type(result.layout.system)(result.layout.system.spec, "paper"))
    rescaled = replace(result.study, observations=replace(observed, value=1000 * observed.value))
    for other, message in [
        (theophylline, r"different data \(66 and 132"),
        (changed(study=rescaled), "different data"),
        (changed(layout=paper), "paper posterior"),
        (changed(log_likelihood=np.nan), "gives no likelihood"),
    ]:
        with pytest.raises(magistan.InputError, match=message):
            magistan.rank([two, other])
    with pytest.warns(magistan.FitWarning):
        ranked = magistan.rank({"stuck": changed(converged=False), "one": indomethacin["one"]})
    assert list(ranked.index) == ["one", "stuck"] and np.isnan(ranked.weight["stuck"])


def test_a_fit_whose_estimates_are_lost_still_gives_its_tables(theophylline):
    result = theophylline._result
    lost = replace(result.uncertainty, omega=np.nan * result.uncertainty.omega)
    result = replace(result, converged=False, uncertainty=lost, diagnostics={"pareto_k": np.inf, "draws": 8})
    fit = magistan.Fit(result, theophylline._fitted.table, "importance", 1, 1.0)
    with pytest.warns(magistan.FitWarning, match="did not converge"):
        assert fit.residuals()[["pred", "cwres", "npde"]].isna().all(axis=None)
    assert "did not converge" in fit.attention()["item"][0]
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["diagnostics"] == {"pareto_k": None, "draws": 8}
