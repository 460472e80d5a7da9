"""Counts, categories and events, against likelihoods that are integrated here by quadrature."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import magistan
from benchmarks.outcomes import joint_study, visit_study, weibull_study
from tests.support import distance, errors_from, fit_of

KINDS = ["poisson", "negative_binomial", "bernoulli", "ordinal"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)


@cache
def fitted(kind, method="importance"):
    return fit_of(visit_study(0, kind), method=method)


def integrated(rows, subjects):
    """`rows` (nodes, rows) are log densities, at each node of a standard normal effect."""
    own = pd.DataFrame(rows.T).groupby(subjects.to_numpy()).sum()
    return special.logsumexp(own, b=WEIGHTS / WEIGHTS.sum(), axis=1).sum()


def exact_visits(kind, data, p):
    link = p.get("level", 0) + p["sd(level)"] * NODES[:, None] + p.effect * data.treated.to_numpy()
    y = data.y.to_numpy()
    if kind == "poisson":
        rows = stats.poisson.logpmf(y, np.exp(link))
    elif kind == "negative_binomial":
        rows = stats.nbinom.logpmf(y, 1 / p["dispersion(y)"], 1 / (1 + p["dispersion(y)"] * np.exp(link)))
    else:
        cuts = np.array([-np.inf, *(p.filter(like="cut_") if kind == "ordinal" else [0]), np.inf])
        rows = np.log(special.expit(cuts[y + 1] - link) - special.expit(cuts[y] - link))
    return integrated(rows, data.ID)


def assert_at_the_top(fit, exact):
    """The log-likelihood is the exact one, which has no slope there."""
    table = fit.summary()
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(exact(table.estimate), abs=0.03)
    for label in table.index:
        step = 0.01 * table.se * (table.index == label)
        assert abs(exact(table.estimate + step) - exact(table.estimate - step)) / 0.02 < 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_importance_reaches_the_exact_maximum(kind):
    study = visit_study(0, kind)
    assert_at_the_top(fitted(kind), lambda p: exact_visits(kind, study.data, p))
    assert errors_from(fitted(kind), study.truth).abs().max(skipna=False) < 3


@pytest.mark.parametrize("kind", KINDS)
def test_laplace_knows_its_own_error(kind):
    rough = fitted(kind, "laplace")
    assert rough.laplace_error == pytest.approx(distance(rough, fitted(kind)), abs=0.1)


@pytest.mark.parametrize("shape", [0.6, 1.8])
def test_a_weibull_hazard_may_start_at_zero_or_infinity(shape):
    data = weibull_study(0, shape).data

    def exact(p):
        risk, share = p.risk * np.exp(p["sd(risk)"] * NODES[:, None]), data.TIME.to_numpy() / 10
        return integrated(np.where(data.y, np.log(risk * p["shape"] * share ** (p["shape"] - 1) / 10), -risk), data.ID)

    assert_at_the_top(fit_of(weibull_study(0, shape), method="importance"), exact)


@pytest.mark.parametrize("survival", ["-(1 - y) * total", "log(exp(-(1 - y) * total))"])
def test_a_users_own_density_may_hold_a_cumulative_hazard(survival):
    study = weibull_study(0, 1.8)
    hazard = study.sections["observations"]["y"]["of"]
    own = {"y": {"log_likelihood": f"y * log({hazard}) + {survival}"}}
    fit, family = fit_of(study.changed(equations={"total": hazard}, observations=own)), fit_of(study)
    assert distance(fit, family) < 0.1 and fit.log_likelihood == pytest.approx(family.log_likelihood, abs=0.05)


def test_a_users_own_density_is_the_family_that_it_spells():
    own = "y * (level + effect * treated) - exp(level + effect * treated) - lgamma(y + 1)"
    study = visit_study(0, "poisson").changed(observations={"y": {"log_likelihood": own}})
    for method, engine in (("laplace", "stan"), ("importance", "native")):
        fit = fit_of(study, engine, method=method)
        assert distance(fit, fitted("poisson", method)) < 0.05
        assert fit.log_likelihood == pytest.approx(fitted("poisson", method).log_likelihood, abs=0.02)
    with pytest.raises(magistan.InputError, match="log_likelihood"):
        fit.simulate()


@pytest.mark.parametrize("kind", KINDS)
def test_nuts_agrees_with_the_exact_maximum(kind):
    fit = fit_of(visit_study(0, kind), "auto", method="nuts", chains=2, warmup=300, draws=500)
    assert distance(fit, fitted(kind)) < 0.6


def test_a_joint_model_gives_back_its_truth_and_so_does_its_own_simulation():
    study = joint_study(0)
    fit = fit_of(study, method="importance")
    assert fit.converged and errors_from(fit, study.truth).abs().max(skipna=False) < 3
    assert distance(fit_of(study, "auto", method="nuts", chains=2, warmup=200, draws=300), fit) < 0.5
    design = study.data.assign(TIME=study.data.TIME.where(study.data.relapse.isna(), 48))
    again = fit_of(replace(study, data=fit.simulate(design, seed=1)))
    assert again.converged and distance(again, fit) < 3


@pytest.mark.parametrize(
    "make", [*(lambda kind=kind: visit_study(1, kind) for kind in KINDS), lambda: weibull_study(1, 1.5)]
)
def test_simulation_residuals_report_and_saving(make, tmp_path):
    study = make()
    fit = fit_of(study)
    assert distance(fit_of(replace(study, data=fit.simulate(seed=2))), fit) < 3.5
    assert stats.kstest(fit.residuals().npde.dropna(), "norm").statistic < 0.1
    assert not fit.attention().item.str.contains("residuals").any()
    check = fit.predictive_check()
    assert check.observed.between(check.lower, check.upper).mean() > 0.8
    fit.save(tmp_path / "fit")
    opened = magistan.load(tmp_path / "fit")
    assert opened.to_dict() == fit.to_dict()
    opened.report(tmp_path / "report.html")
    assert "Predictive check" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        ("poisson", -1, "a count is a whole number"),
        ("negative_binomial", 1.5, "a count is a whole number"),
        ("bernoulli", 2, "a binary outcome is 0 or 1"),
    ],
)
def test_an_impossible_value_is_refused_by_its_row(kind, value, message):
    study = visit_study(0, kind)
    with pytest.raises(magistan.InputError, match=f"subject 2.*{message}"):
        fit_of(replace(study, data=study.data.assign(y=study.data.y.astype(float).mask(study.data.index == 7, value))))


def test_a_negative_hazard_is_refused():
    study = weibull_study(0, 1).changed(parameters={"risk": {"random": True}})
    for of in ("risk * (t - 0.01)", "-risk", "risk * (5 - t)"):
        with pytest.raises(magistan.InputError, match="hazard of y is negative"):
            fit_of(study.changed(observations={"y": {"of": of, "distribution": "event"}}))


@pytest.mark.parametrize("kind", ["bernoulli", "poisson", "ordinal"])
@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_complete_separation_is_not_convergence(kind, method):
    study = visit_study(0, kind)
    fit = fit_of(replace(study, data=study.data.assign(y=study.data.y * (1 - study.data.treated))), method=method)
    assert not fit.converged and any("complete separation, and effect" in each for each in fit.warnings)
