"""Simulated studies: the fit must find the values that they were simulated with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import magistan
from benchmarks.families import FAMILIES
from benchmarks.simulated import PAPER_DESIGNS, paper_study
from benchmarks.trials import (
    SPREADS,
    TYPICAL,
    chain_study,
    infusion_study,
    lag_study,
    oral_study,
    steady_study,
    target_mediated_study,
)
from magistan.core.numerics import numerics
from magistan.initial.selection import find_starts
from tests.support import distance, errors_from, fit_of, observed, prepared


def assert_recovers(study, engine="native", **more):
    fit = fit_of(study, engine)
    assert fit.converged and fit.engine == engine
    assert not [warning for warning in fit.warnings if "mirror" not in warning and "is rough" not in warning]
    if fit.laplace_error > 0.5:
        assert distance(fit, fit_of(study, method="importance")) > 0.4
    assert errors_from(fit, study.truth | more).abs().max(skipna=False) < 3
    return fit


@pytest.mark.parametrize(
    "simulate",
    [infusion_study, lag_study, lambda seed: lag_study(seed, lag_sd=0), steady_study],
    ids=["infusions", "varying lag", "common lag", "steady state"],
)
def test_dosing_studies(simulate):
    assert_recovers(simulate(0))


@pytest.mark.parametrize("seed", [6, 7])
def test_a_varying_lag_with_proportional_noise_and_a_limit(seed):
    assert_recovers(observed(lag_study(seed, 20, noise={"proportional": 0.15}), lower_limit=0.1))


def normal(additive=0.0, proportional=0.0):
    return lambda curve, random: random.normal(curve, np.hypot(additive, proportional * curve))


def student(curve, random):
    return curve + 0.3 * random.standard_t(4, curve.shape)


def log_normal(curve, random):
    return random.lognormal(np.log(curve), 0.2)


NOISES = {
    "proportional": (normal(0, 0.15), {"error": "proportional"}, {"proportional(DV)": 0.15}),
    "combined": (normal(0.2, 0.1), {"error": "combined"}, {"additive(DV)": 0.2, "proportional(DV)": 0.1}),
    "lognormal": (log_normal, {"error": "lognormal"}, {"lognormal(DV)": 0.2}),
    "student": (student, {"df": 4}, {"additive(DV)": 0.3}),
    "known": (normal(0.4), {"sd": 0.4}, {}),
    "censored": (normal(0.4), {"lower_limit": 2, "upper_limit": 9}, {"additive(DV)": 0.4}),
    "censored student": (student, {"df": 4, "lower_limit": 2}, {"additive(DV)": 0.3}),
    "censored lognormal": (log_normal, {"error": "lognormal", "lower_limit": 2}, {"lognormal(DV)": 0.2}),
}


@pytest.mark.parametrize("kind", NOISES)
def test_each_noise_model_recovers_its_own_parameters(kind):
    noisy, keys, truth = NOISES[kind]
    assert_recovers(oral_study(0, 30, noisy, keys), "stan", **truth)


def test_student_noise_fits_gross_outliers_better_than_normal_noise():
    def noisy(curve, random):
        return random.normal(curve, np.where(random.random(curve.shape) < 0.05, 8, 0.3))

    study = oral_study(0, 30, noisy)
    robust, plain = fit_of(observed(study, df=4)), fit_of(study)
    assert robust.log_likelihood > plain.log_likelihood + 100
    truth = np.log(study.subjects.to_numpy())
    errors = [fit._result.uncertainty.phi.T for fit in (robust, plain)]
    robust_error, plain_error = (((each - truth) ** 2).mean() for each in errors)
    assert robust_error < plain_error / 3


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_a_block_of_correlated_effects(engine):
    first, second, third = np.random.default_rng(0).standard_normal((3, 40))
    effects = {"ka": first, "cl": second, "v": 0.7 * second + np.sqrt(0.51) * third}
    subjects = pd.DataFrame({name: TYPICAL[name] * np.exp(SPREADS[name] * z) for name, z in effects.items()})
    study = oral_study(0, 40, subjects=subjects).changed(random={"correlated": [["cl", "v"]]})
    assert_recovers(study, engine, **{"cor(cl,v)": 0.7})


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_student_effects(engine):
    random = np.random.default_rng(0)
    effects = random.standard_normal((3, 40)) / np.sqrt(random.chisquare(4, 40) / 4)
    subjects = pd.DataFrame(
        {name: TYPICAL[name] * np.exp(SPREADS[name] * z) for name, z in zip(TYPICAL, effects, strict=True)}
    )
    assert_recovers(oral_study(0, 40, subjects=subjects).changed(random={"df": 4}), engine)


def test_subjects_with_a_single_observation_each():
    study = oral_study(0, 150)
    data = study.data
    kept = pd.concat([data[data.AMT.notna()], data[data.DV.notna()].groupby("ID").sample(random_state=0)])
    assert_recovers(replace(study, data=kept.sort_index()))


@pytest.mark.parametrize(
    "kind", ["oral", "two_compartments", "michaelis_menten", "logistic", "lotka_volterra", "epidemic"]
)
def test_no_starting_values_are_needed(kind):
    """The saturable study at this seed once left a subject's curve beyond the pole at -km."""
    study = FAMILIES[kind](np.random.default_rng(2))
    told = {name: keys | {"guess": study.truth[name]} for name, keys in study.sections["parameters"].items()}
    unaided, helped = fit_of(study), fit_of(study.changed(parameters=told))
    assert unaided.converged and not unaided.warnings
    assert distance(unaided, helped) < 0.1


@pytest.mark.parametrize("name", PAPER_DESIGNS)
@pytest.mark.parametrize("posterior", ["normalised", "paper"])
def test_the_papers_designs_converge(name, posterior):
    study = paper_study(name, 1, posterior)
    fit = fit_of(study)
    assert fit.converged
    means = study.subjects.mean()
    # The paper's posterior is biased: it has 0.237 for b = 0.2.
    allowed = 0.05 if posterior == "normalised" else 0.3
    np.testing.assert_allclose(fit.summary().estimate[means.index], means, rtol=allowed)


@pytest.mark.parametrize("name", ["van_der_pol", "fitzhugh_nagumo"])
@pytest.mark.parametrize("posterior", ["normalised", "paper"])
def test_a_singular_covariance_is_reached_without_a_prior(name, posterior):
    fit = fit_of(paper_study(name, 1, posterior).changed(random={"correlated": True}))
    correlations = fit.summary().query("kind == 'random_correlation'")
    assert fit.converged and (correlations.estimate > 0.99).all() and correlations.se.isna().all()
    assert any("singular" in warning for warning in fit.warnings)


def test_no_subjects_lag_is_held_back_by_an_observation():
    """The exact maximum is -293.9, by importance sampling on the closed form."""
    study = lag_study(4, 30)
    assert fit_of(study, method="importance").log_likelihood == pytest.approx(-293.9, abs=0.2)
    assert fit_of(study).residuals().iwres.abs().max() < 3.5


def test_a_long_transit_chain_needs_no_starting_values():
    study = chain_study(0, 10, count=4)
    assert abs(errors_from(fit_of(study), {"ktr": study.truth["ktr"]}).item()) < 3


def test_a_stiff_model_whose_curves_turn_sharply():
    assert_recovers(target_mediated_study(2))


def test_a_start_with_an_unstable_curve_does_not_win_by_a_false_likelihood():
    """On this data set a rival start leaves one subject on a curve that the slightest change throws far off."""
    sections = paper_study("fitzhugh_nagumo", 0).sections
    design = pd.DataFrame({"ID": np.repeat(np.arange(1, 26), 41), "TIME": np.tile(np.linspace(0, 20, 41), 25)})
    data = magistan.Model(**sections).simulate(design, seed=1242533450)
    with numerics():
        starts = find_starts(*prepared(sections, data))
    # With noise of SD 0.1, even curves through every observation would reach no more.
    assert 0 < starts[0].log_likelihood < 2 * len(design) * norm.logpdf(0, scale=0.1)
