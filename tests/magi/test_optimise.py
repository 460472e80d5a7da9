"""The optimiser on functions whose minima are known, and each reason that it gives for stopping."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from magistan.kernel.work import allowance, spend
from magistan.magi import optimise
from magistan.magi.optimise import Stop, minimise


class Objective:
    """A function and its gradient, as `minimise` sees a likelihood. Its guess at the curvature is the identity."""

    def __init__(self, function, gradient, size, bounds=(-np.inf, np.inf)):
        bounds = np.array(bounds)[:, None] * np.ones(size)
        self.layout = SimpleNamespace(steps=np.ones(size), bounds=bounds, at_bounds=lambda x: np.abs(x - bounds) < 1e-9)
        self.function, self.gradient, self.problem, self.tried = function, gradient, SimpleNamespace(subjects=1), []

    def move(self, omega, near=None, tolerance=0):
        spend(1)
        self.tried.append(omega)
        found = {"value": self.function(omega), "gradient": self.gradient(omega)}
        return SimpleNamespace(omega=omega, unsolved=np.empty(0, int), **found)

    def fisher(self, at):
        return np.eye(len(at.omega))

    def descend(self, *start, tolerance=1e-4):
        return minimise(self, self.move(np.array(start, float)), tolerance)


def bowl(matrix, centre, **keys):
    def gradient(x):
        return matrix @ (x - centre)

    return Objective(lambda x: (x - centre) @ gradient(x) / 2, gradient, len(centre), **keys)


@pytest.mark.parametrize("seed", range(10))
def test_a_quadratic_is_minimised_whatever_the_first_curvature(seed):
    random = np.random.default_rng(seed)
    root, centre = random.normal(size=(5, 5)) * random.uniform(0.5, 5, 5), random.normal(0, 3, 5)
    matrix = root @ root.T + np.eye(5)
    found = bowl(matrix, centre).descend(0, 0, 0, 0, 0)
    assert found.converged and found.at.value < 1e-6


def test_a_curved_valley_is_followed():
    found = Objective(rosen, rosen_der, 2).descend(-1.2, 1)
    assert found.converged and found.at.omega == pytest.approx([1, 1], abs=1e-3)


def test_no_step_leaves_the_bounds_and_the_minimum_lies_on_one():
    objective = bowl(np.array([[2.0, 1], [1, 2]]), np.array([3.0, 0]), bounds=(-2, 2))
    assert objective.descend(0, 0).at.omega == pytest.approx([2, 0.5], abs=1e-3)
    assert np.abs(objective.tried).max() <= 2 + 1e-12


def test_a_small_jump_is_crossed():
    objective = Objective(lambda x: x @ x / 2 + 0.3 * (x[0] < 0.5), lambda x: x, 1)
    assert objective.descend(0.7).at.omega == pytest.approx([0], abs=1e-3)


@pytest.mark.parametrize(
    ("function", "gradient", "stop"),
    [
        (lambda x: np.inf, lambda x: x, Stop.UNDEFINED),
        (lambda x: x[0] if x[0] >= 1 else np.inf, np.ones_like, Stop.BLOCKED),
        (lambda x: 5 * abs(x[0] - 1), lambda x: 5 + 0 * x, Stop.STALLED),
        (lambda x: 3 * x[0], lambda x: 3 + 0 * x, Stop.OUT_OF_STEPS),
    ],
)
def test_it_says_why_it_stopped(function, gradient, stop):
    found = Objective(function, gradient, 1).descend(1)
    assert found.stop is stop and not found.converged


def test_it_keeps_its_best_point_when_the_work_runs_out():
    with allowance(6):
        found = Objective(rosen, rosen_der, 2).descend(-1.2, 1)
    assert found.stop is Stop.OUT_OF_WORK and found.at.value < rosen([-1.2, 1])


def test_an_update_keeps_the_curvature_positive_definite():
    new = optimise.bfgs(np.eye(2), np.array([1.0, 0]), np.array([-3.0, 1]))
    assert np.linalg.eigvalsh(new).min() > 0
