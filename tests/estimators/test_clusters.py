"""Clusters of subjects: against closed forms and quadrature, from fit to simulation, and what is refused."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp
from scipy.stats import multivariate_normal

import magistan
from benchmarks.levels import cluster_study
from tests.support import EXAMPLES, SHARED, distance, errors_from, fit_of, needs_shared

SECTIONS = tomllib.loads((EXAMPLES / "clusters.toml").read_text(encoding="utf-8")) | {"data": {"cluster": "SITE"}}
DATA = pd.read_csv(EXAMPLES / "data" / "clusters_simulated.csv", na_values=".")
# Exact maximum likelihood, from the closed form: each estimate and its standard error.
EXACT = {
    "ke": (0.19825, 0.0108),
    "v": (30.002, 30.002 * 0.0756),
    "sd(ke)": (0.03307, 0.03307 * 0.102),
    "sd(v)": (0.19483, 0.19483 * 0.101),
    "cluster_sd(ke)": (0.037393, 0.037393 * 0.223),
    "cluster_sd(v)": (0.26711, 0.26711 * 0.212),
    "lognormal(DV)": (0.10068, 0.10068 * 0.0565),
}
VALUES = {
    "fixed": {"ke": 0.2, "v": 30},
    "random_sd": {"ke": 0.03, "v": 0.3},
    "cluster_sd": {"ke": 0.02, "v": 0.4},
    "noise": {"DV": {"lognormal": 0.1}},
}


def model(**changes):
    return magistan.Model(**SECTIONS | changes)


@cache
def fitted(engine="native"):
    return model().fit(DATA, engine=engine)


def normal_of(p, rows):
    """The mean and covariance of a cluster's logarithms, which are linear in all random effects."""
    time, same = rows.TIME.to_numpy(), rows.ID.to_numpy()[:, None] == rows.ID.to_numpy()
    covariance = np.outer(time, time) * (p["cluster_sd(ke)"] ** 2 + same * p["sd(ke)"] ** 2)
    covariance += p["cluster_sd(v)"] ** 2 + same * p["sd(v)"] ** 2 + np.eye(len(time)) * p["lognormal(DV)"] ** 2
    return np.log(500 / p["v"]) - p["ke"] * time, covariance


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_the_fit_is_the_closed_forms(engine):
    fit, (estimate, se) = fitted(engine), np.array(list(EXACT.values())).T
    table, sites = fit.summary().loc[list(EXACT)], [rows for _, rows in DATA[DATA.AMT == 0].groupby("SITE")]
    assert fit.converged and not fit.warnings and fit.engine == engine
    assert np.abs((table.estimate - estimate) / se).max() < 0.1
    np.testing.assert_allclose(table.se, se, rtol=0.03)
    each = [multivariate_normal(*normal_of(table.estimate, rows)).logpdf(np.log(rows.DV)) for rows in sites]
    assert fit.log_likelihood == pytest.approx(sum(each) - np.log(DATA.DV).sum(), abs=0.1)
    assert list(fit.to_dict()["cluster_sd"]) == ["ke", "v"]


@needs_shared
@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_oats_agree_with_nlme(method):
    fit = magistan.Model.from_file(SHARED / "models" / "oats.toml").fit(method=method)
    np.testing.assert_allclose(fit.summary().estimate, [81.872, 73.667, 11.039, 12.897, 12.747], rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-302.11, abs=0.01)


def test_a_subjects_parameters_hold_its_clusters_effect(tmp_path):
    fitted().save(tmp_path / "fit")
    fit = magistan.load(tmp_path / "fit")
    p, rows, effects = fit.summary().estimate, DATA[(DATA.AMT == 0) & (DATA.SITE == 1)], fit.effects()
    mean, covariance = normal_of(p, rows)
    weights = np.linalg.solve(covariance, np.log(rows.DV) - mean)
    of_site, of_first = -(p["cluster_sd(v)"] ** 2) * weights.sum(), -(p["sd(v)"] ** 2) * weights[rows.ID == 1].sum()
    np.testing.assert_allclose(effects["cluster_eta(v)"][rows.ID.astype(str)], of_site, atol=1e-3)
    assert fit.subjects(draws=40).v["1"] == pytest.approx(p["v"] * np.exp(of_site + of_first), rel=1e-3)
    assert fit.attention().empty and 0 < fit.shrinkage()["cluster_sd(v)"] < 0.15


def test_a_cluster_that_takes_all_the_kernels_lanes_has_the_same_likelihood():
    data = DATA.assign(SITE=np.searchsorted([2, 37], DATA.ID))  # of 2, 35 and 43 subjects
    fit = model().fit(data, engine="native")
    p, sites = fit.summary().estimate, [rows for _, rows in data[data.AMT == 0].groupby("SITE")]
    each = [multivariate_normal(*normal_of(p, rows)).logpdf(np.log(rows.DV)) for rows in sites]
    assert fit.converged and fit.log_likelihood == pytest.approx(sum(each) - np.log(DATA.DV).sum(), abs=0.02)


def test_the_order_of_the_subjects_changes_nothing():
    shuffled = DATA.assign(
        ID=np.random.default_rng(0).permutation(80)[DATA.ID - 1], SITE="site " + DATA.SITE.astype(str)
    )
    assert distance(model().fit(shuffled, engine="native"), fitted()) < 0.02


@pytest.mark.parametrize("of_subject", [0, 1])
def test_importance_is_nested_quadrature_for_litters(of_subject):
    """Yes or no at three visits, for three pups in each of 25 litters. Laplace's approximation is poor here."""
    random, visits = np.random.default_rng(1), np.arange(3.0)
    levels = random.normal(0, 1.5, (25, 1, 1)) + of_subject * random.normal(0, 1.5, (25, 3, 1))
    y = random.random((25, 3, 3)) < expit(levels + 0.5 * visits - 0.5)
    data = pd.DataFrame({"ID": np.arange(75).repeat(3), "LITTER": np.arange(25).repeat(9), "TIME": [*visits] * 75})
    fit = magistan.Model(
        parameters={
            "level": {"scale": "identity", "random": bool(of_subject), "cluster": True},
            "slope": {"scale": "identity"},
        },
        observations={"y": {"of": "level + slope * t", "distribution": "bernoulli"}},
        data={"cluster": "LITTER"},
    ).fit(data.assign(y=y.ravel() * 1), "importance")
    points, weights = np.polynomial.hermite_e.hermegauss(30)

    def cost(p):
        logits = p[0] + p[-1] * points[:, None] + of_subject * p[2] * points + p[1] * visits[:, None, None]
        pups = log_expit((2 * y - 1)[..., None, None] * logits).sum(axis=2)
        litters = logsumexp(pups, axis=-1, b=weights / weights.sum()).sum(axis=1)
        return -logsumexp(litters, axis=-1, b=weights / weights.sum()).sum()

    table = fit.summary()
    exact = minimize(cost, table.estimate, tol=1e-3)
    assert fit.converged and np.abs((table.estimate - exact.x) / table.se).max() < 0.1
    assert fit.log_likelihood == pytest.approx(-exact.fun, abs=0.1)


def test_nuts_has_the_posterior_of_a_mean():
    random = np.random.default_rng(0)
    site = np.array([0, 1, 2, 3, 0, 1, 0, 0, 2, 4])
    y = random.normal(0, 2, 5)[site] + random.normal(0, 1, 10)
    known = magistan.Model(
        parameters={"m": {"scale": "identity", "sd": 1, "cluster_sd": 2, "prior": "normal(0, 10)"}},
        observations={"y": {"of": "m", "sd": 0.5}},
        data={"cluster": "SITE"},
        settings={"insert": 0},
    ).fit(pd.DataFrame({"ID": range(10), "TIME": 1, "SITE": site, "y": y}), "nuts", chains=1, warmup=200, draws=800)
    weights = np.linalg.solve(4 * (site[:, None] == site) + 1.25 * np.eye(10), np.ones(10))
    variance, (estimate, se) = 1 / (weights.sum() + 0.01), known.summary().loc["m", ["estimate", "se"]]
    assert estimate == pytest.approx(variance * weights @ y, abs=0.15) and se == pytest.approx(variance**0.5, rel=0.12)


def test_a_nonlinear_model_gives_back_its_truth():
    study = cluster_study(0)
    fit = fit_of(study)
    assert fit.converged and not fit.warnings and errors_from(fit, study.truth).abs().max(skipna=False) < 3


def test_the_bootstrap_and_the_sandwich_take_whole_clusters():
    """Even where no parameter varies by cluster. Taking subjects would give about half of these standard errors."""
    plain = model(parameters={"ke": {"scale": "identity", "random": True}, "v": {"random": True}})
    fit = plain.fit(DATA, engine="native", se="sandwich")
    resampled = fit.bootstrap(60, jobs=1)
    assert "Bootstrap of clusters" in str(fit) and "clusters' scores" in str(fit)
    for table in (fit.summary(), resampled, model().fit(DATA, engine="native").bootstrap(60, jobs=1)):
        np.testing.assert_allclose(table.se[["ke", "v"]], [EXACT["ke"][1], EXACT["v"][1]], rtol=0.3)
    with pytest.raises(magistan.InputError, match="ARM changes within a cluster"):
        plain.fit(DATA.assign(ARM=DATA.ID % 2), engine="native").bootstrap(10, "ARM")


def test_simulated_subjects_share_their_clusters_effect_and_a_patient_has_a_new_one():
    design = pd.DataFrame({"ID": np.arange(3000).repeat(2), "TIME": [0, 4] * 3000, "AMT": [500, 0] * 3000})
    stated = model(values=VALUES)
    made = stated.simulate(design.assign(SITE=design.ID % 1000), individual=True)
    logs = np.log(made.v[::2].to_numpy().reshape(3, -1))
    np.testing.assert_allclose(np.cov(logs), 0.16 + 0.09 * np.eye(3), atol=0.03)
    patient = stated.subjects(design[:1]).iloc[0]
    assert np.log(patient.v_upper / patient.v_lower) == pytest.approx(2 * 1.96 * 0.5, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "data", "message"),
    [
        ({"data": {}}, DATA, "nothing says which cluster"),
        ({}, DATA.drop(columns="SITE"), "SITE"),
        ({}, DATA.assign(SITE=1), "one value of SITE"),
        ({}, DATA.assign(SITE=DATA.SITE.where(DATA.ID != 3)), "SITE is missing on every row"),
        ({}, DATA.assign(SITE=DATA.SITE + (DATA.index == 2)), "SITE changes within the subject"),
        ({"random": {"df": 4}}, DATA, "cannot be combined with Student-t"),
        ({"mixture": {"a": 0.5, "b": 0.5}, "initial": {"central": "a"}}, DATA, "cannot be combined with a mixture"),
        ({"settings": {"curvature": "observed"}}, DATA, "cannot fit variability between clusters"),
        ({"settings": {"method": "nlme"}}, DATA, "nlme cannot fit clusters"),
        ({"settings": {"posterior": "paper"}}, DATA, "paper posterior cannot fit clusters"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, data, message):
    with pytest.raises(magistan.InputError, match=message):
        model(**changes).fit(data)
