"""The derived solution of linear equations."""

import numpy as np
import pytest
from scipy.linalg import expm

from magistan.core.system import System
from magistan.estimators.comparators.matrix_exponential import exponential_less_one, obstacle
from magistan.spec.load import build_spec


def test_the_exponential_is_scipys_at_every_size():
    random = np.random.default_rng(1)
    matrices = random.normal(size=(40, 3, 3)) * np.geomspace(1e-3, 10, 40)[:, None, None]
    np.testing.assert_allclose(exponential_less_one(matrices) + np.eye(3), expm(matrices), rtol=1e-9, atol=1e-12)


def test_a_slow_rate_stays_exact_beside_a_very_fast_one():
    fast, slow = 1e12, 1e-3
    change = exponential_less_one(np.array([[[-fast, 0], [fast, -slow]]]))[0]
    np.testing.assert_allclose(change, [[-1, 0], [np.exp(-slow), np.expm1(-slow)]], rtol=1e-12)


@pytest.mark.parametrize(
    ("equation", "reason"),
    [
        ("-k * x + k^2 * WT", None),
        ("-k * (1 + (t > 2)) * x", None),
        ("-k * x^2", "not linear"),
        ("-k * max(x, 1)", "not linear"),
        ("-k * (x > 1)", "not linear"),
        ("-k * x + sin(t)", "depends on t"),
        ("-x * (t > k)", "depends on t"),
        ("-k * x * (sin(t) > 0)", "depends on t"),
    ],
)
def test_what_stands_in_the_way(equation, reason):
    sections = {"equations": {"x": equation}, "parameters": {"k": {}}, "observations": {"y": {"of": "x"}}}
    found = obstacle(System(build_spec(sections | {"initial": {"x": 1}}), "normalised"))
    assert found is None if reason is None else reason in found
