"""The samplers' coordinates, their Jacobian, and the default priors."""

import numpy as np
import pytest

from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.spec.load import build_spec
from magistan.stan.coordinates import to_free, to_omega
from magistan.stan.priors import Priors


def layout_of(random_prior=None, noise_prior=None, unit=1.0):
    spec = build_spec(
        {
            "equations": {"x": "a - b * x - c * x^2"},
            "parameters": {
                "a": {"scale": "identity", "positive": True, "random": True},
                "b": {"random": True},
                "c": {"scale": "logit", "random": True},
            },
            "random": {"correlated": True} | ({"prior": random_prior} if random_prior else {}),
            "observations": {"y": {"of": "x", "error": "combined"} | ({"prior": noise_prior} if noise_prior else {})},
        }
    )
    return ParameterMap(System(spec, "normalised"), np.array([unit, 1, 1]), np.array([unit]))


def test_the_coordinates_keep_the_covariance_whatever_the_signs():
    layout, omega = layout_of(), np.random.default_rng(0).normal(size=(20, 11))
    back = to_omega(layout, to_free(layout, omega))
    covariances = [factor @ factor.swapaxes(1, 2) for factor in map(layout.random_factor, (omega, back))]
    assert covariances[1] == pytest.approx(covariances[0])
    assert back[:, -2:] == pytest.approx(np.abs(omega[:, -2:]))


def jacobian_errors(priors, stated):
    """The log Jacobian less that of `stated(free)` by differences, at a few points."""
    layout = priors.layout
    for free in np.random.default_rng(1).normal(0, 0.7, (5, layout.size)):
        slopes = [(stated(free + step) - stated(free - step)) / 2e-6 for step in 1e-6 * np.eye(layout.size)]
        with_it, without = (priors.as_layout(each).log_prior(to_omega(layout, free)) for each in (True, False))
        yield with_it - without - np.linalg.slogdet(slopes)[1]


@pytest.mark.parametrize("own", [False, True])
def test_the_jacobian_is_that_of_the_quantities_that_have_priors(own):
    layout = layout_of("inverse_wishart(4, 0.1)", "inverse_gamma(1, 1)") if own else layout_of()
    priors = Priors.weak(layout, np.ones(11))

    def stated(free):
        omega = to_omega(layout, free)
        values, factor = layout.values(omega), layout.random_factor(omega)
        covariance = factor @ factor.T
        if own:
            return np.concatenate([values[:3], covariance[np.tril_indices(3)], values[-2:] ** 2])
        spread = np.sqrt(np.diag(covariance))
        correlations = (covariance / np.outer(spread, spread))[np.tril_indices(3, -1)]
        return np.concatenate([values[:3], spread, correlations, values[-2:]])

    assert np.ptp([*jacobian_errors(priors, stated)]) < 1e-6


def test_the_jacobian_with_bounds_and_a_fixed_sd():
    parameters = {
        "a": {"scale": "identity", "positive": True, "random": True, "lower": 0.5},
        "b": {"sd": 0.3, "upper": 4},
        "c": {"scale": "logit", "random": True, "lower": 0.2, "upper": 0.7},
    }
    spec = build_spec(layout_of().system.spec.sections | {"parameters": parameters})
    layout = ParameterMap(System(spec, "normalised"), np.ones(3), np.ones(1))
    priors = Priors.weak(layout, np.full(10, 0.5))

    def stated(free):
        omega = to_omega(layout, free)
        assert to_free(layout, omega) == pytest.approx(free) and (layout.within(omega) == omega).all()
        values, factor = layout.values(omega), layout.random_factor(omega)
        spread = np.linalg.norm(factor, axis=1)
        assert spread[1] == pytest.approx(0.3)
        correlations = (factor @ factor.T / np.outer(spread, spread))[np.tril_indices(3, -1)]
        return np.concatenate([values[:3], spread[::2], correlations, values[-2:]])

    assert np.ptp([*jacobian_errors(priors, stated)]) < 1e-6


def test_the_defaults_are_the_same_in_other_units():
    def in_units(omega, unit):
        return (omega + np.log(unit) * (np.arange(11) == 0)) * np.where(np.isin(np.arange(11), [3, 9]), unit, 1)

    points, densities = np.random.default_rng(2).uniform(0.1, 0.9, (6, 11)), []
    for unit in (1.0, 1000.0):
        priors = Priors.weak(layout_of(unit=unit), in_units(points[0], unit))
        densities.append(priors.default_density(in_units(points, unit)))
    assert np.ptp(densities[0]) > 0.01
    assert np.ptp(densities[0] - densities[1]) < 1e-9


def test_only_what_the_user_left_open_gets_a_default():
    (note,) = Priors.weak(layout_of("inverse_wishart(4, 0.1)", "inverse_gamma(1, 1)"), np.zeros(11)).notes
    assert note == "Default priors: a ~ normal(1, 10) above 0; log(b) ~ normal(0, 2.5); logit(c) ~ normal(0, 2.5)."
