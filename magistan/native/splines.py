"""The knots of collocation's cubic splines, and the weights of their ODE penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Floats
from magistan.manifold.grid import Grid
from magistan.native.accuracy import COARSEST, Survey, peaks
from magistan.native.course import DIFFERENCE, Course
from magistan.native.integrate import solve_curves
from magistan.native.mesh import MOST_PARTS, MOST_ROUNDS, first_grid

# The penalty lets a curve stray from the equations by this share of its level, or by less, so that the effect
# on a subject's observations adds up to this many noise SDs.
WIDEST_SLACK, SLACK_EFFECT = 0.03, 0.5
# Knots are added until the splines' own errors move a subject's observations by under this many noise SDs in all.
SPLINE_EFFECT = 0.1
ERROR_ORDER = 5  # a step's error goes with this power of its length


@dataclass(frozen=True)
class Knots:
    """A grid whose nodes are the knots, with a numerical solution on it."""

    survey: Survey
    sizes: Floats  # (states,) their rough magnitudes

    @classmethod
    def place(cls, course: Course, phi: Floats, noise: Floats, sizes: Floats, insert: int | None) -> "Knots":
        """At each observation and event, with `insert` more between, or as many as φ's curves need."""

        def on(grid: Grid) -> Knots:
            return cls(
                Survey(grid, np.nan_to_num(solve_curves(grid, phi, sizes)), phi, course.likelihood, noise), sizes
            )

        knots = on(first_grid(course.grid, insert or 0))
        for _ in range(MOST_ROUNDS if insert is None else 0):
            parts = np.clip(np.ceil(knots._excess() ** (1 / ERROR_ORDER)), 1, MOST_PARTS)
            if parts.max() == 1:
                break
            knots = on(knots.grid.subdivide(parts)[0])
        return knots

    @property
    def grid(self) -> Grid:
        return self.survey.grid

    @cached_property
    def middle_inputs(self) -> Floats:
        """The inputs of `System.slope` halfway along the step to each knot."""
        return self.grid.slope_inputs(self.grid.segment, self.grid.position - self.grid.step / 2)

    @cached_property
    def _defect(self) -> Floats:
        """(states, knots): how far the cubic through the solution is from the equations over each step."""
        grid, x, slope = self.grid, self.survey.x, self.survey.slope
        middle = grid.interpolate(x, slope, grid.nodes.node, np.full(len(grid.step), 0.5))
        theta = grid.nodes.spread(grid.system.natural(self.survey.phi))
        between = grid.system.slope(middle, theta, self.middle_inputs).value
        rise = grid.step / 6 * (np.roll(slope, 1, axis=1) + 4 * between + slope)
        return np.nan_to_num(np.where(grid.starts, 0.0, x - np.roll(x, 1, axis=1) - rise), posinf=0, neginf=0)

    def _excess(self) -> Floats:
        """Each step's error (knots,) over what it is allowed."""
        nodes = self.grid.nodes
        peak = nodes.spread(peaks(np.abs(self.survey.x), nodes.counts))
        seen = self.survey.effect(self._defect) * np.sqrt(nodes.spread(nodes.counts)) / SPLINE_EFFECT
        return np.maximum(seen, (np.abs(self._defect) / peak).max(axis=0) / COARSEST)

    @property
    def errors(self) -> Floats:
        """(subjects,) roughly how far the splines' errors move the observations, in noise SDs in all."""
        return np.sqrt(self.grid.nodes.total(np.square(self.survey.effect(self._defect))))

    def residual_scales(self) -> tuple[Floats, Floats]:
        """The SDs (states, knots) that the penalty gives to x' - f at each knot, and to each step's defect.

        A step of length h with slack s has the weight λ = h / s², and Simpson's rule shares its ∫ (x' - f)²
        among its ends and its middle. The defect is 2h / 3 times x' - f at the middle. An SD is 0 where there
        is no step.
        """
        grid, slack = self.grid, self.survey.slack(WIDEST_SLACK, SLACK_EFFECT)
        at_end = np.square(grid.step / slack) / 6
        precision = at_end + np.roll(at_end, -1, axis=1)
        return np.where(precision > 0, precision, np.inf) ** -0.5, np.where(grid.starts, 0.0, slack * np.sqrt(2 / 3))

    def response(self, parameter_sizes: Floats) -> Floats:
        """The solution's derivative (parameters, states, knots) by φ."""
        grid, phi = self.grid, self.survey.phi
        return np.nan_to_num(
            [
                (solve_curves(grid, phi + step[:, None], self.sizes) - self.survey.x) / step.sum()
                for step in np.diag(DIFFERENCE * parameter_sizes)
            ]
        )
