import math

import pytest
from scipy import stats

from magistan.spec.model import Prior
from magistan.spec.priors import log_density

CASES = [
    (Prior("normal", (1.0, 31.6)), stats.norm(1, 31.6)),
    (Prior("student_t", (3.0, -1.0, 2.5)), stats.t(3, -1, 2.5)),
    (Prior("cauchy", (0.5, 2.0)), stats.cauchy(0.5, 2)),
    (Prior("inverse_gamma", (0.01, 0.02)), stats.invgamma(0.01, scale=0.02)),
]


@pytest.mark.parametrize(("prior", "reference"), CASES)
@pytest.mark.parametrize("value", [0.05, 0.7, 12.0])
def test_density_and_complex_step(prior, reference, value):
    assert isinstance(log_density(prior, value), float)
    assert log_density(prior, value) == pytest.approx(reference.logpdf(value), rel=1e-12)
    slope = (reference.logpdf(value + 1e-6) - reference.logpdf(value - 1e-6)) / 2e-6
    assert log_density(prior, complex(value, 1e-30)).imag / 1e-30 == pytest.approx(slope, rel=1e-5)


def test_a_variance_of_zero_has_no_density():
    assert log_density(Prior("inverse_gamma", (1.0, 1.0)), 0.0) == -math.inf
