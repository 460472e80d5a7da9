"""Rows that stay stable wherever the sampler may go, and not only at the Laplace curves.

A row that looks back over several nodes blows up once step × rate passes about 9. A subject whose absorption
the data say little about can have ten times the rate of its mode, and would meet that as a wall in the posterior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.estimators.stages import Stage, Work, first_accuracy, fit_stage
from magistan.manifold.conditionals import multistep_weights, normalised_rows
from magistan.manifold.problem import Problem
from magistan.native.accuracy import STIFF_ABOVE, Survey
from magistan.native.integrate import predictions, rough_curves
from magistan.native.mesh import MOST_PARTS, MOST_ROUNDS
from magistan.native.modes import Modes
from magistan.results.estimates import working_errors, working_values
from magistan.results.uncertainty import Gaussian

REACH = 5.0  # posterior SDs of each subject's parameters, within which the rows are to be stable
PROBE = 2.5  # in `Layout.sizes`: where a likelihood is tried, to see whether it has levelled off
WIDEST_LOG_SD = 0.4  # the standard error that a log SD is taken to have at most; its upper tail is short
MARGIN = np.log(3.0)  # every grid is stable up to three times its curves' rates; in `Layout.sizes`
FARTHEST = 8.0  # in `Layout.sizes`: at 3,000 times a rate, every step that it bears on is stiff already
FIRST_STEP = 0.5  # step × rate after a dose, at the extremes


@dataclass(frozen=True)
class _WarySurvey(Survey):
    """Its rows are stable at all of `extremes` (count, parameters, subjects) too."""

    extremes: Floats

    @cached_property
    def stiffness(self) -> Floats:
        """The largest step × rate (nodes,) at the extremes."""
        system, nodes, largest = self.grid.system, self.grid.nodes, np.zeros(len(self.grid.step))
        for phi in self.extremes:
            jacobian = system.slope(self.x, nodes.spread(system.natural(phi)), nodes.inputs, order=1).jacobian
            by_state = jacobian[:, : len(self.x)]
            largest = np.fmax(largest, np.sqrt(np.abs(by_state * by_state.swapaxes(0, 1))).sum(axis=1).max(axis=0))
        return largest * self.grid.step

    @cached_property
    def usual(self) -> Floats:
        return Survey(self.grid, self.x, self.phi, self.misfit, self.noise).multistep

    @cached_property
    def changed(self) -> Flags:
        """The rows that now look back over one node only."""
        return self.usual[:, 2:].any(axis=(0, 1)) & (self.stiffness > STIFF_ABOVE)

    @cached_property
    def multistep(self) -> Floats:
        weights = self.usual * ~self.changed
        weights[:, :2] += multistep_weights(self.grid, np.ones(len(self.changed), int)) * self.changed
        return weights

    def parts(self, tolerance: float) -> Floats:
        """What to cut each step into.

        Halving a segment's first step again and again leaves steps of every length, so that some step damps
        what a dose sets off, however fast that is.
        """
        parts = np.clip(np.ceil(np.cbrt(self.excess(tolerance) * self.changed)), 1, MOST_PARTS)
        return np.maximum(parts, 1 + (np.roll(self.grid.starts, 1) & (self.stiffness > FIRST_STEP)))


def _plateaus(stage: Stage, gaussian: Gaussian) -> Floats:
    """How far (2, parameters, subjects), up and down, the population alone bounds each subject's parameters.

    A likelihood that levels off, as it does once absorption is instant, leaves a tail that no curvature shows.
    """
    layout, grid, misfit = stage.marginal.layout, stage.mesh.grid, stage.marginal.problem.misfit
    effects = layout.slices[1].start + np.arange(len(layout.random))
    errors = np.minimum(working_errors(layout, gaussian.omega, gaussian.covariance)[effects], WIDEST_LOG_SD)
    widest = np.exp(working_values(layout, gaussian.omega)[effects] + 3 * errors)
    noise, reach = layout.resolvable(gaussian.omega).noise, np.zeros((2, *gaussian.phi.shape))

    def cost(phi: Floats) -> Floats:
        return grid.observations.total(misfit.terms(predictions(grid, phi, rough_curves(grid, phi)), noise).cost)

    best = cost(gaussian.phi)
    for (side, sign), (row, spread) in product(enumerate((1, -1)), zip(layout.random, widest, strict=True)):
        if REACH * spread > MARGIN * layout.sizes[row]:
            phi = gaussian.phi.copy()
            phi[row] += sign * min(REACH * spread, PROBE * layout.sizes[row])
            reach[side, row] = spread * np.sqrt(np.fmax(REACH**2 - 2 * np.maximum(cost(phi) - best, 0), 0))
    return reach


def _extremes(stage: Stage, gaussian: Gaussian) -> Floats:
    """φ (count, parameters, subjects) with one parameter at a time far out, less the margin."""
    shared = np.einsum("wps,wv,vps->ps", gaussian.phi_slope, gaussian.covariance, gaussian.phi_slope)
    spread = np.sqrt(np.abs(np.einsum("pps->ps", gaussian.phi_covariance) + shared))
    sizes, found = stage.marginal.layout.sizes[:, None], []
    for sign, reach in zip((1, -1), np.maximum(REACH * spread, _plateaus(stage, gaussian)), strict=True):
        shift = np.clip(reach / sizes - MARGIN, 0, FARTHEST) * sizes
        found.append(gaussian.phi + sign * (np.eye(len(shift))[..., None] * shift)[shift.any(axis=1)])
    return np.concatenate(found)


def stabilise(stage: Stage, gaussian: Gaussian) -> Stage | None:
    """The stage on rows that serve all of `gaussian`, with shorter steps where those are less accurate.

    None if its own rows serve already, or are not the product's to choose.
    """
    mesh, layout, problem = stage.mesh, stage.marginal.layout, stage.marginal.problem
    if not problem.rows.normalised or mesh.insert is not None:
        return None
    extremes, noise = _extremes(stage, gaussian), layout.resolvable(stage.omega).noise
    survey = _WarySurvey(mesh.grid, mesh.modes.x, gaussian.phi, problem.misfit, noise, extremes)
    accuracy = first_accuracy(problem.units).tighter()
    if not survey.changed.any() and survey.parts(accuracy.step).max() == 1:
        return None
    for _ in range(MOST_ROUNDS):
        parts = survey.parts(accuracy.step)
        if parts.max() == 1:
            break
        grid, node, along = survey.grid.subdivide(parts)
        x = survey.grid.interpolate(survey.x, np.nan_to_num(survey.slope), node, along)
        survey = replace(survey, grid=grid, x=x)
    rows = normalised_rows(survey.multistep, survey.slack(accuracy.widest, accuracy.slack))
    mesh = replace(mesh, grid=survey.grid, modes=Modes(survey.x, mesh.modes.z))
    again = fit_stage(mesh, Problem.on(survey.grid, rows, problem.misfit), layout, stage.omega, Work(), stage)
    return replace(again, moved=stage.moved) if np.isfinite(again.optimum.at.value) else None
