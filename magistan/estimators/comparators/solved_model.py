"""Predictions as a function of φ alone, for the estimators that solve the equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.magi.curves import solved_readings, swept_curves
from magistan.magi.error_weights import peaks
from magistan.magi.grid import Grid
from magistan.magi.information import Information
from magistan.magi.refinement import Mesh, point_grid, steady_cycles
from magistan.stan.anchor import Anchor
from magistan.stan.engines import StanFailure
from magistan.tolerances import FINE_SOLVER_TOLERANCE, RUN_IN_TOLERANCE

DIFFERENCE = 3e-4  # in `ParameterMap.sizes`. The error of a difference is its square, and the solver's error over it
# Predictions (lanes, observations) on a grid, from φ (parameters, lanes, subjects).
Predictor = Callable[[Grid, Floats], Floats]


def state_sizes(grid: Grid, phi: Floats) -> Floats:
    """The rough magnitude of each state, in the subject where it is smallest."""
    return peaks(swept_curves(grid, phi), grid.nodes).min(axis=1)


def by_solver(grid: Grid, phi: Floats) -> Floats:
    """A `Predictor`."""
    return solved_readings(grid, phi, FINE_SOLVER_TOLERANCE).prediction


@dataclass(frozen=True)
class SolvedModel:
    """The points of a timeline, and the means to predict on them."""

    grid: Grid
    cycles: Ints  # (subjects,) doses before one at steady state
    predictor: Predictor

    @classmethod
    def of(cls, mesh: Mesh, predictor: Predictor) -> "SolvedModel":
        grid = mesh.grid
        return cls(Grid.of_points(grid.study, replace(grid.timeline, width=None)), mesh.cycles, predictor)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood.of(self.grid.system.spec, self.grid.study)

    def _rebuilt(self, phi: Floats, cycles: Ints) -> "SolvedModel":
        return replace(self, grid=point_grid(self.grid.system, self.grid.study, phi, cycles), cycles=cycles)

    def ordered(self, phi: Floats) -> "SolvedModel":
        """With the events in the order that φ (parameters, subjects) gives them."""
        return self._rebuilt(phi, self.cycles) if self.grid.system.has_moving_events else self

    def predict(self, phi: Floats) -> Floats:
        """Predictions (observations,) at φ (parameters, subjects), with the events in this model's order."""
        return self.predictor(self.grid, phi[:, None])[0]

    def linearise(self, phi: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The predictions, and their derivatives (observations, parameters) by central differences."""
        steps = np.diag(DIFFERENCE * sizes)
        lanes = phi[:, None] + np.hstack([np.zeros((len(phi), 1)), steps, -steps])[..., None]
        values = self.predictor(self.grid, lanes)
        ahead, behind = np.split(values[1:], 2)
        return values[0], (ahead - behind).T / (2 * DIFFERENCE * sizes)

    def information(self, phi: Floats, noise: Floats, sizes: Floats) -> Information:
        """By Gauss-Newton about φ (parameters, subjects)."""
        prediction, slopes = self.linearise(phi, sizes)
        (score, weight), total = self.likelihood.slopes(prediction, noise), self.grid.observations.total
        matrix = total(weight * slopes.T[:, None] * slopes.T).transpose(2, 0, 1)
        return Information(matrix, np.einsum("spq,qs->sp", matrix, phi) - total(score * slopes.T).T)

    def anchor(self, layout: ParameterMap, omega: Floats, phi: Floats, curvature: Floats | None = None) -> Anchor:
        """`curvature` is that of ω's log density. Without it, each subject's effects are taken as known."""
        (fixed, entries, noise), population = layout.slices, layout.population(omega)
        information = self.information(phi, population.noise, layout.sizes)
        if not np.isfinite(information.matrix).all():
            raise StanFailure("the equations cannot be solved near its starting values")
        if curvature is not None:
            return Anchor.at(layout, omega, phi, information, curvature)
        counts = np.zeros(layout.size)
        counts[entries], counts[noise] = 2 * phi.shape[1], len(self.likelihood.value)
        curvature, slopes = np.diag(counts), layout.slopes(omega)[fixed]
        about_mean = information.about_mean(population.factor)[0][np.ix_(layout.fixed, layout.fixed)]
        curvature[fixed, fixed] = about_mean * np.outer(slopes, slopes)
        return Anchor.whitened(layout, omega, phi, information, curvature)

    def lateness(self, phi: Floats, noise: Floats) -> Floats:
        """The noise SDs that each subject's predictions move, with events reordered and run-ins doubled."""
        if not (self.grid.system.has_moving_events or self.grid.study.records.steady.any()):
            return np.zeros(len(self.cycles))
        better = self._rebuilt(phi, 2 * self.cycles).predict(phi)
        distance = np.abs(self.predict(phi) - better) / self.likelihood.spread(better, noise)
        return self.grid.observations.peak(distance)

    def settled(self, phi: Floats, noise: Floats) -> "SolvedModel":
        """In φ's order, with run-ins long enough to reach steady state."""
        if not self.grid.study.records.steady.any():
            return self.ordered(phi)
        return self._rebuilt(phi, steady_cycles(self.grid, self.cycles, self.likelihood, phi, noise, RUN_IN_TOLERANCE))
