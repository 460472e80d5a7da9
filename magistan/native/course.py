"""Predictions as a function of φ alone, for the estimators that solve the equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.manifold.grid import Grid
from magistan.manifold.likelihood import Likelihood
from magistan.native.accuracy import peaks
from magistan.native.mesh import MOST_CYCLES, Mesh, point_grid
from magistan.native.sweep import swept_curves
from magistan.ode.solve import predictions_on

# Predictions (lanes, observations) on a grid, from φ (parameters, lanes, subjects).
Predictor = Callable[[Grid, Floats], Floats]

# Differences go this far, in `Layout.sizes`. Their error is its square, and a solver's error over it.
DIFFERENCE, SOLVER_TOLERANCE = 3e-4, 1e-8
# A timeline serves a subject if a better one would move no prediction by more than this many noise SDs.
TIMELY = 0.01


def state_sizes(grid: Grid, phi: Floats) -> Floats:
    """The rough magnitude of each state, in the subject where it is smallest."""
    return peaks(swept_curves(grid, phi), grid.nodes).min(axis=1)


def by_solver(grid: Grid, phi: Floats) -> Floats:
    """A `Predictor`."""
    return predictions_on(grid, phi, SOLVER_TOLERANCE)


@dataclass(frozen=True)
class Course:
    """The points of a timeline, and the means to predict on them."""

    grid: Grid
    cycles: Ints  # (subjects,) doses before one at steady state
    predictor: Predictor

    @classmethod
    def of(cls, mesh: Mesh, predictor: Predictor) -> "Course":
        grid = mesh.grid
        return cls(Grid.of_points(grid.study, grid.timeline), mesh.cycles, predictor)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood.of(self.grid.system.spec, self.grid.study)

    def _rebuilt(self, phi: Floats, cycles: Ints) -> "Course":
        return replace(self, grid=point_grid(self.grid.system, self.grid.study, phi, cycles), cycles=cycles)

    def ordered(self, phi: Floats) -> "Course":
        """With the events in the order that φ (parameters, subjects) gives them."""
        return self._rebuilt(phi, self.cycles) if self.grid.system.has_moving_events else self

    def predict(self, phi: Floats) -> Floats:
        """Predictions (observations,) at φ (parameters, subjects), with the events in this course's order."""
        return self.predictor(self.grid, phi[:, None])[0]

    def linearise(self, phi: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The predictions, and their derivatives (observations, parameters) by central differences."""
        steps = np.diag(DIFFERENCE * sizes)
        lanes = phi[:, None] + np.hstack([np.zeros((len(phi), 1)), steps, -steps])[..., None]
        values = self.predictor(self.grid, lanes)
        ahead, behind = np.split(values[1:], 2)
        return values[0], np.nan_to_num((ahead - behind).T / (2 * DIFFERENCE * sizes), posinf=0, neginf=0)

    def lateness(self, phi: Floats, noise: Floats) -> Floats:
        """The noise SDs that each subject's predictions move, with events reordered and run-ins doubled."""
        if not (self.grid.system.has_moving_events or self.grid.study.records.steady.any()):
            return np.zeros(len(self.cycles))
        better = self._rebuilt(phi, 2 * self.cycles).predict(phi)
        distance = np.abs(self.predict(phi) - better) / self.likelihood.spread(better, noise)
        return self.grid.observations.peak(np.nan_to_num(distance))

    def settled(self, phi: Floats, noise: Floats) -> "Course":
        """In φ's order, with run-ins long enough to reach steady state."""
        course = self.ordered(phi)
        while (short := (course.lateness(phi, noise) > TIMELY) & (course.cycles < MOST_CYCLES)).any():
            course = course._rebuilt(phi, np.minimum(course.cycles * (1 + short), MOST_CYCLES))
        return course


@dataclass(frozen=True)
class Information:
    """Each subject's log-likelihood as a quadratic in φ: pull · φ - ½ φᵀ matrix φ, plus a constant."""

    matrix: Floats  # (subjects, parameters, parameters)
    pull: Floats  # (subjects, parameters)

    @classmethod
    def at(cls, course: Course, phi: Floats, noise: Floats, sizes: Floats) -> "Information":
        """By Gauss-Newton about φ (parameters, subjects)."""
        prediction, slopes = course.linearise(phi, sizes)
        score, weight = np.nan_to_num(course.likelihood.slopes(prediction, noise), posinf=0, neginf=0)
        total = course.grid.observations.total
        matrix = total(weight * slopes.T[:, None] * slopes.T).transpose(2, 0, 1)
        return cls(matrix, np.einsum("spq,qs->sp", matrix, phi) - total(score * slopes.T).T)

    def curvature(self, factor: Floats) -> Floats:
        """The precision (subjects, effects, effects) of z, where φ = mean + factor @ z."""
        return np.eye(factor.shape[1]) + factor.T @ self.matrix @ factor

    def spread(self, factor: Floats) -> Floats:
        """The covariance (subjects, parameters, parameters) of φ, given the population."""
        return factor @ np.linalg.inv(self.curvature(factor)) @ factor.T

    def effects(self, mean: Floats, factor: Floats) -> Floats:
        """The most probable z (effects, subjects), for a mean (parameters, 1)."""
        right = (self.pull - self.matrix @ mean[:, 0]) @ factor
        return np.linalg.solve(self.curvature(factor), right[..., None])[..., 0].T

    def about_mean(self, factor: Floats) -> tuple[Floats, Floats]:
        """The matrix and pull of the quadratic in the mean that is left without z."""
        kept = np.eye(len(factor)) - self.matrix @ self.spread(factor)
        return (kept @ self.matrix).sum(axis=0), np.einsum("spq,sq->p", kept, self.pull)
