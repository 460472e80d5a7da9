"""The knots of collocation's cubic splines, and the weights of their ODE penalty."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood
from magistan.estimators.comparators.solved_model import DIFFERENCE, SolvedModel
from magistan.magi.curves import solved_curves
from magistan.magi.error_weights import effect, harmless_slack, importance, peaks
from magistan.magi.grid import Grid
from magistan.magi.refinement import first_grid
from magistan.stan.engines import StanFailure
from magistan.tolerances import FINE_SOLVER_TOLERANCE

# The penalty lets a curve stray from the equations by this share of its level, or by less, so that the effect
# on a subject's observations adds up to this many noise SDs.
WIDEST_SLACK, SLACK_EFFECT = 0.03, 0.5
# Knots are added until the splines' own errors move a subject's observations by under this many noise SDs in all.
SPLINE_EFFECT = 0.1
ERROR_ORDER = 5  # a step's error goes with this power of its length
COARSEST = 1e-2  # the share of a state's peak that no step's error may pass
MOST_PARTS, MOST_ROUNDS = 4, 8  # that a step is cut into at once, and of such cuts


@dataclass(frozen=True)
class Knots:
    """A grid whose nodes are the knots, with a numerical solution on it."""

    grid: Grid
    likelihood: Likelihood
    phi: Floats
    noise: Floats

    @classmethod
    def place(cls, model: SolvedModel, phi: Floats, noise: Floats, insert: int | None) -> "Knots":
        """At each observation and event, with `insert` more between, or as many as φ's curves need."""
        knots = cls(first_grid(model.grid, insert or 0), model.likelihood, phi, noise)
        for _ in range(MOST_ROUNDS if insert is None else 0):
            parts = np.clip(np.ceil(knots._excess() ** (1 / ERROR_ORDER)), 1, MOST_PARTS)
            if parts.max() == 1:
                break
            knots = replace(knots, grid=knots.grid.subdivide(parts))
        return knots

    @cached_property
    def x(self) -> Floats:
        return self._solved(self.phi)

    def _solved(self, phi: Floats) -> Floats:
        x = solved_curves(self.grid, phi, tolerance=FINE_SOLVER_TOLERANCE)
        if not np.isfinite(x).all():
            raise StanFailure("the equations cannot be solved near its starting values")
        return x

    @cached_property
    def _importance(self) -> Floats:
        return importance(self.grid, self.likelihood, self.phi, self.noise, self.x)

    @cached_property
    def _defect(self) -> Floats:
        """(states, knots): how far the cubic through the solution is from the equations over each step."""
        grid, x, theta = self.grid, self.x, self.grid.theta(self.phi)
        slope = grid.system.slope(x, theta, grid.slope_inputs())
        middle = (np.roll(x, 1, axis=1) + x) / 2 + grid.step / 8 * (np.roll(slope, 1, axis=1) - slope)
        between = grid.system.slope(middle, theta, grid.slope_inputs(back=0.5))
        rise = grid.step / 6 * (np.roll(slope, 1, axis=1) + 4 * between + slope)
        return np.where(grid.starts, 0.0, x - np.roll(x, 1, axis=1) - rise)

    def _excess(self) -> Floats:
        """Each step's error (knots,) over what it is allowed."""
        nodes = self.grid.nodes
        peak = nodes.spread(peaks(self.x, nodes))
        seen = effect(self._importance, self._defect) * np.sqrt(nodes.spread(nodes.counts)) / SPLINE_EFFECT
        return np.maximum(seen, (np.abs(self._defect) / peak).max(axis=0) / COARSEST)

    @property
    def errors(self) -> Floats:
        """(subjects,) roughly how far the splines' errors move the observations, in noise SDs in all."""
        return np.sqrt(self.grid.nodes.total(np.square(effect(self._importance, self._defect))))

    def residual_scales(self) -> tuple[Floats, Floats]:
        """The SDs (states, knots) that the penalty gives to x' - f at each knot, and to each step's defect.

        A step of length h with slack s has the weight λ = h / s², and Simpson's rule shares its ∫ (x' - f)²
        among its ends and its middle. The defect is 2h / 3 times x' - f at the middle. An SD is 0 where there
        is no step.
        """
        grid, slack = self.grid, harmless_slack(self.grid.nodes, self.x, self._importance, WIDEST_SLACK, SLACK_EFFECT)
        at_end = np.square(grid.step / slack) / 6
        precision = at_end + np.roll(at_end, -1, axis=1)
        return np.where(precision > 0, precision, np.inf) ** -0.5, np.where(grid.starts, 0.0, slack * np.sqrt(2 / 3))

    def response(self, parameter_sizes: Floats) -> Floats:
        """The solution's derivative (parameters, states, knots) by φ."""
        steps = DIFFERENCE * parameter_sizes
        moved = self._solved(self.phi[:, None] + np.diag(steps)[..., None])
        return (moved.swapaxes(0, 1) - self.x) / steps[:, None, None]
