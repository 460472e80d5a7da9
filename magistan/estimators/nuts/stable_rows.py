"""Rows that stay stable wherever the sampler may go, and not only at the Laplace curves.

A row that looks back over several nodes blows up once step × rate passes about 7. A subject whose absorption
the data say little about can have ten times the rate of its mode, and would meet that as a wall in the posterior.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from magistan.arrays import Floats
from magistan.estimators.laplace.stages import Stage, first_accuracy, fit_stage
from magistan.magi.curves import swept_predictions
from magistan.magi.problem import Problem
from magistan.magi.refinement import Accuracy, refine
from magistan.results.estimates import working_errors, working_values
from magistan.results.uncertainty import Gaussian

REACH = 5.0  # posterior SDs of each subject's parameters, within which the rows are to be stable
PROBE = 2.5  # in `Layout.sizes`: where a likelihood is tried, to see whether it has levelled off
WIDEST_LOG_SD = 0.4  # the standard error that a log SD is taken to have at most; its upper tail is short
MARGIN = np.log(3.0)  # every grid is stable up to three times its curves' rates; in `Layout.sizes`
FARTHEST = 8.0  # in `Layout.sizes`: at 3,000 times a rate, every step that it bears on is stiff already


def _plateaus(stage: Stage, gaussian: Gaussian) -> Floats:
    """How far (2, parameters, subjects), up and down, the population alone bounds each subject's parameters.

    A likelihood that levels off, as it does once absorption is instant, leaves a tail that no curvature shows.
    """
    layout, grid, likelihood = stage.marginal.layout, stage.mesh.grid, stage.marginal.problem.likelihood
    effects = layout.slices[1].start + np.arange(len(layout.random))
    errors = np.minimum(working_errors(layout, gaussian.omega, gaussian.covariance)[effects], WIDEST_LOG_SD)
    widest = np.exp(working_values(layout, gaussian.omega)[effects] + 3 * errors)
    noise, reach = layout.resolvable(gaussian.omega).noise, np.zeros((2, *gaussian.phi.shape))
    stable = grid.subdivide(np.ones(grid.size))

    def cost(phi: Floats) -> Floats:
        return grid.observations.total(likelihood.cost(swept_predictions(stable, phi, rough=True), noise))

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
    if problem.rows or mesh.insert is not None or not len(extremes := _extremes(stage, gaussian)):
        return None
    accuracy, noise = Accuracy(first_accuracy(problem.subjects).step / 4), layout.resolvable(stage.omega).noise
    grid = refine(mesh.grid, problem.likelihood, np.concatenate([gaussian.phi[None], extremes]), noise, accuracy)
    again = fit_stage(replace(mesh, grid=grid), Problem(grid, problem.likelihood), layout, stage.omega, stage)
    return replace(again, moved=stage.moved) if np.isfinite(again.optimum.at.value) else None
