"""The diagnostics that every sampler's result gets, on made-up draws with one fault each."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.trials import oral_study
from magistan.core.population import ParameterMap
from magistan.estimators.nuts.convergence import conclude_sampling
from magistan.results.estimates.uncertainty import Samples
from magistan.stan.priors import Priors
from tests.support import prepared


@pytest.fixture
def samples():
    random = np.random.default_rng(0)
    statistics = {"diverging": np.zeros((4, 1000)), "energy": random.normal(size=(4, 1000))}
    return Samples(random.normal(1, 0.1, (4, 1000, 7)), random.normal(size=(4, 1000, 3, 3)), statistics)


def conclude(samples):
    simulated = oral_study(1, count=3)
    system, study = prepared(simulated.sections, simulated.data)
    priors = Priors.weak(ParameterMap(system, np.ones(3), np.ones(1)), np.ones(7))
    return conclude_sampling(study, priors, samples, "stan")


def sticky(values):
    return lfilter([1], [1, -0.95], values - values.mean(), axis=1) / 3 + values.mean()


def test_independent_draws_converge(samples):
    result = conclude(samples)
    assert result.converged and not result.warnings
    assert result.diagnostics["min_ess"] == pytest.approx(4000, rel=0.15)
    assert result.diagnostics["min_e_bfmi"] == pytest.approx(2, rel=0.1)


def test_a_chain_that_stands_apart_is_named(samples):
    samples.omega_draws[0, :, 1] += 0.1
    result = conclude(samples)
    assert not result.converged
    assert "have not mixed for cl: R-hat" in result.warnings[0]


def test_a_subject_in_two_modes_is_named(samples):
    samples.phi_draws[0, :, 0, 2] += 3
    result = conclude(samples)
    assert not result.converged
    assert "parameters of subject 3" in result.warnings[0]


def test_too_few_effective_draws_are_a_fault(samples):
    samples.omega_draws[..., 0] = sticky(samples.omega_draws[..., 0])
    result = conclude(samples)
    assert not result.converged
    assert "too few effective draws of ka" in result.warnings[-1]


def test_one_divergence_is_a_fault(samples):
    samples.statistics["diverging"][2, 7] = 1
    result = conclude(samples)
    assert not result.converged
    assert result.warnings[0].startswith("1 of 4,000 draws ended in a divergence")


def test_a_low_energy_fraction_is_a_fault(samples):
    samples.statistics["energy"][:] = sticky(samples.statistics["energy"])
    result = conclude(samples)
    assert not result.converged
    assert result.warnings[0].startswith("E-BFMI is 0.")


def test_a_parameter_that_only_its_prior_bounds_is_named(samples):
    samples.omega_draws[..., 2] *= 20
    result = conclude(samples)
    assert result.converged
    assert result.warnings[0].startswith("The data say little about v,")


def test_chains_that_never_move_have_not_converged_and_print_as_json(samples):
    samples.omega_draws[:] = 1.0
    result = conclude(samples)
    assert not result.converged
    assert "divergences" in json.dumps(result.diagnostics, allow_nan=False)


def test_one_chain_is_judged_by_its_halves(samples):
    one = Samples(samples.omega_draws[:1], samples.phi_draws[:1], {})
    assert conclude(one).converged
    one.omega_draws[0, :500, 0] += 0.2
    assert not conclude(one).converged
