"""Every derivative that the kernel gives, against finite differences on random models."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from magistan.core.population import Layout
from magistan.magi.curves import swept_curves, swept_readings
from magistan.magi.marginal import Marginal
from magistan.magi.modes import Modes
from magistan.magi.problem import Problem
from magistan.magi.slack import Hyperparameters, paper_rows
from tests.kernel.random_models import random_case
from tests.plain import jumps, row_values, slopes

seeds = st.integers(0, 2**31)
STEP = 1e-4


def at_modes(case, slack=False):
    """The marginal objective, and its value near the truth."""
    system, (parameters, subjects) = case.system, case.phi.shape
    layout, grid = Layout(system, np.ones(parameters), np.ones(1)), case.grid(1 if slack else 1e-2)
    factor = 0.4 * np.eye(parameters)[:, layout.random]
    omega = layout.omega(np.full(parameters, -0.7), factor, np.full(len(layout.noise), 0.3))
    modes, rows = Modes((case.phi[layout.random] + 0.7) / 0.4), None
    if slack:
        assume(grid.step[~grid.starts].min() > 0.005)  # or rounding in the paper's rows swamps a finite difference
        process = Hyperparameters(*np.ones((2, len(system.states), subjects)))
        rows = paper_rows(grid, process, np.full((len(system.states), grid.size), 0.05))
        modes = replace(modes, x=swept_curves(grid, case.phi))
    marginal = Marginal(Problem(grid, case.likelihood, rows), layout)
    return marginal, marginal.start(omega, modes, 1e-13)


def differences(function, point, step=STEP):
    """By each entry of the first axis of `point`, for all subjects at once."""
    nudges = step * np.eye(len(point)).reshape(len(point), -1, *[1] * (point.ndim - 1))
    return np.array([function(point + nudge) - function(point - nudge) for nudge in nudges]) / (2 * step)


@pytest.mark.parametrize("slack", [False, True])
@settings(max_examples=15, derandomize=True, deadline=None)
@given(seeds)
def test_the_gradient_of_laplaces_approximation(slack, seed):
    marginal, at = at_modes(random_case(seed, subjects=3, lags=not slack), slack)
    assert np.isfinite(at.value)
    expected = differences(lambda omega: marginal.move(omega, at, 1e-13).value, at.omega, 1e-3)
    np.testing.assert_allclose(at.gradient, expected, atol=1e-4 * np.abs(expected).max())


@settings(max_examples=20, derandomize=True, deadline=None)
@given(seeds)
def test_each_subjects_score_and_hessian(seed):
    marginal, at = at_modes(random_case(seed))
    grid, likelihood, phi = marginal.problem.grid, marginal.problem.likelihood, at.by_phi(at.laplace.phi)

    def cost(phi):
        return grid.observations.total(likelihood.cost(swept_readings(grid, phi), at.population.noise))

    score, random = differences(cost, phi), marginal.layout.random
    np.testing.assert_allclose(at.by_phi(at.laplace.score), score, atol=1e-5 * np.abs(score).max())
    hessian = differences(lambda phi: differences(cost, phi, 1e-3), phi, 1e-3)
    np.testing.assert_allclose(
        at.by_phi(at.laplace.hessian)[random], hessian[random], atol=1e-3 * np.abs(hessian).max()
    )


@settings(max_examples=8, derandomize=True, deadline=None)
@given(seeds)
def test_curves_with_slack_are_at_a_mode_of_the_plain_density(seed):
    marginal, at = at_modes(random_case(seed, subjects=3, lags=False), slack=True)
    grid, problem, x = marginal.problem.grid, marginal.problem, at.modes.x
    random = np.random.default_rng(seed)
    by_x, by_z = 1e-3 * random.standard_normal(x.shape), 1e-3 * random.standard_normal(at.modes.z.shape)

    def cost(share):
        curves, z = x + share * by_x, at.modes.z + share * by_z
        phi = at.population.phi(z)
        rows = row_values(problem.rows, curves, slopes(grid, curves, phi), jumps(grid, phi))
        misfit = problem.likelihood.cost(grid.readings(phi, curves[:, grid.observation_node]), at.population.noise)
        return 0.5 * np.square(rows).sum() + misfit.sum() + at.population.cost(z).sum()

    below, here, above = map(cost, (-1e-2, 0, 1e-2))
    assert abs(above - below) < 1e-3 * (above + below - 2 * here)
