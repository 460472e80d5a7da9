"""The rows against the paper's dense formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from magistan.core.likelihood import Likelihood
from magistan.magi.matern import joint_covariance, matern
from magistan.magi.refinement import Accuracy, point_grid, refine
from magistan.magi.rows import F, X, windows
from magistan.magi.slack import Hyperparameters, paper_rows
from tests.plain import row_values
from tests.support import prepared


def grid_at(times, **settings):
    system, study = prepared(
        {
            "equations": {"x": "-k * x"},
            "parameters": {"k": {}},
            "initial": {"x": "free"},
            "observations": {"y": {"of": "x"}},
            "settings": settings,
        },
        pd.DataFrame({"ID": 1, "TIME": times, "y": 1.0}),
    )
    return point_grid(system, study, np.zeros((2, 1)))


def value_rows(times, **settings):
    """The weights (2, neighbours + 1, nodes) on these very nodes, for a curve so slow that any row is stable."""
    grid = grid_at(times, **settings)
    likelihood = Likelihood.of(grid.system.spec, grid.study)
    return refine(grid, likelihood, np.array([[-20.0], [1]]), np.ones(1), Accuracy(1, most=1)).multistep


def test_the_kernel_has_its_closed_form_at_five_halves():
    lag = np.linspace(-3, 3, 13)
    scaled = np.sqrt(5) * np.abs(lag)
    np.testing.assert_allclose(matern(lag, 2.5), (1 + scaled + scaled**2 / 3) * np.exp(-scaled))


@pytest.mark.parametrize("nu", [2.01, 2.5, 4.0])
def test_the_kernels_derivatives_match_finite_differences(nu):
    times, step = np.array([0.0, 0.3, 1.1]), 1e-4
    below, at, above = (matern(times[:, None] - times + shift, nu) for shift in (-step, 0, step))
    joint = joint_covariance(times, nu)
    np.testing.assert_allclose(joint[::2, 1::2], (above - below) / (2 * step), atol=1e-6)
    np.testing.assert_allclose(joint[::2, ::2], (2 * at - above - below) / step**2, atol=1e-5)


@pytest.mark.parametrize("nu", [2.01, 2.5])
def test_with_all_neighbours_the_rows_are_the_papers_dense_density(nu):
    times, variance, bandwidth = np.array([0, 0.4, 1.0, 1.3, 2.2, 2.9, 3.3, 4.5]), 1.7, 2.0
    grid = grid_at(times, posterior="paper", neighbours=len(times), nu=nu)
    x, f = np.sin(times), np.cos(times) + 0.1 * times
    rows = paper_rows(grid, Hyperparameters(np.array([[variance]]), np.array([[bandwidth]])), np.ones((1, 8)))
    residuals = row_values(rows, x[None], f[None], x * (times == 0))  # the link to the initial value has an SD of 1
    by_rows = -0.5 * np.square(residuals).sum() - rows.constant - 0.5 * (len(times) - 1) * np.log(2 * np.pi)

    joint = variance * joint_covariance(times / bandwidth, nu)
    curve, cross, slope = joint[1::2, 1::2], joint[::2, 1::2] / bandwidth, joint[::2, ::2] / bandwidth**2
    mean = cross @ np.linalg.inv(curve)
    dense = multivariate_normal(cov=curve).logpdf(x) + multivariate_normal(mean @ x, slope - mean @ cross.T).logpdf(f)
    assert by_rows == pytest.approx(dense, abs=1e-7)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=8), st.integers(1, 5))
def test_value_rows_are_exact_for_a_quadratic_on_any_grid(steps, neighbours):
    times = np.cumsum([0, *steps])
    weights = value_rows(times, neighbours=neighbours)
    scaled = times / times[-1]
    x, f = 1 + scaled - 3 * scaled**2, (1 - 6 * scaled) / times[-1]
    width = weights.shape[1]
    rows = (weights[X] * windows(x, width, back=True) + weights[F] * windows(f, width, back=True)).sum(axis=0)
    np.testing.assert_allclose(rows[1:], 0, atol=1e-7)


@pytest.mark.parametrize("nu", [2.01, 2.5, 3.0])
def test_a_value_row_is_the_processes_best_prediction_with_an_unknown_cubic_mean(nu):
    times = np.array([0, 0.7, 1.9, 2.6, 3.6])
    found = value_rows(times, nu=nu, neighbours=3)[..., -1]
    lags, bandwidth, powers = times[1:] - times[-1], 30.0, np.arange(4)
    # Universal kriging of the last value. Slopes and values alternate, and a slope is per bandwidth.
    covariance = joint_covariance(lags / bandwidth, nu)
    trend = np.stack([bandwidth * powers * lags[:, None] ** np.maximum(powers - 1, 0), lags[:, None] ** powers], 1)
    trend = trend.reshape(-1, 4)
    matrix = np.block([[covariance[:-1, :-1], trend[:-1]], [trend[:-1].T, np.zeros((4, 4))]])
    weights = np.linalg.solve(matrix, np.append(covariance[:-1, -1], trend[-1]))[:-4]
    np.testing.assert_allclose(-found[X, 1:], weights[1::2][::-1], atol=2e-3)
    np.testing.assert_allclose(-found[F], bandwidth * weights[::2][::-1], atol=2e-3)


def test_a_fixed_grid_has_a_point_at_each_record_up_to_the_last_observation():
    data = pd.DataFrame({"ID": 1, "TIME": [0, 1, 2, 3, 4], "y": [1, None, None, 2, None], "EVID": [0, 2, 2, 0, 2]})
    sections = {"equations": {"x": "-k * x"}, "parameters": {"k": {}}, "observations": {"y": {"of": "x + 1"}}}
    grid = point_grid(*prepared(sections | {"settings": {"insert": 0}}, data), np.zeros((1, 1)))
    assert grid.time.tolist() == [0, 1, 2, 3]
    assert grid.observation_node.tolist() == [0, 3]
