"""Every derivative that the kernel gives, against finite differences on random models."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from magistan.core.population import ParameterMap
from magistan.magi.curves import swept_curves, swept_readings
from magistan.magi.marginal import Marginal
from magistan.magi.modes import Modes
from magistan.magi.problem import Problem
from magistan.magi.slack import Hyperparameters, paper_rows
from tests.kernel.random_models import random_case
from tests.plain import jumps, row_values, slopes

STEP = 1e-4


def well_spaced(seed, **options):
    """The first case from this seed on with no step so short that rounding in the paper's rows swamps a difference."""
    cases = (random_case(each, lags=False, **options) for each in count(seed, 100))
    return next(case for case in cases if (grid := case.grid(1)).step[~grid.starts].min() > 0.005)


def at_modes(case, slack=False):
    """The marginal objective, and its value near the truth."""
    system, (parameters, subjects) = case.system, case.phi.shape
    layout, grid = ParameterMap(system, np.ones(parameters), np.ones(1)), case.grid(1 if slack else 1e-2)
    factor = 0.4 * np.eye(parameters)[:, layout.random]
    omega = layout.omega(np.full(parameters, -0.7), factor, np.full(len(layout.noise), 0.3))
    modes, rows = Modes((case.phi[layout.random] + 0.7) / 0.4), None
    if slack:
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
@pytest.mark.parametrize("seed", range(15))
def test_the_gradient_of_laplaces_approximation(slack, seed):
    marginal, at = at_modes((well_spaced if slack else random_case)(seed, subjects=3), slack)
    assert np.isfinite(at.value)
    expected = differences(lambda omega: marginal.move(omega, at, 1e-13).value, at.omega, 1e-3)
    np.testing.assert_allclose(at.gradient, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(20))
def test_each_subjects_score_and_hessian(seed):
    marginal, at = at_modes(random_case(seed))
    grid, likelihood, phi = marginal.problem.grid, marginal.problem.likelihood, at.by_phi(at.laplace.phi)

    def cost(phi):
        return grid.observations.total(likelihood.cost(swept_readings(grid, phi), at.population.noise))

    # Where a mode has left the grid's order of events, a switch can make the cost jump.
    random, smooth = marginal.layout.random, grid.timeline.overshoot(phi) == 0
    score = differences(cost, phi, 1e-6)[:, smooth]
    np.testing.assert_allclose(at.by_phi(at.laplace.score)[:, smooth], score, atol=1e-6 * np.abs(score).max())
    hessian = differences(lambda phi: differences(cost, phi, 1e-3), phi, 1e-3)[random][..., smooth]
    np.testing.assert_allclose(
        at.by_phi(at.laplace.hessian)[random][..., smooth], hessian, atol=1e-3 * np.abs(hessian).max()
    )


@pytest.mark.parametrize("seed", range(8))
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
