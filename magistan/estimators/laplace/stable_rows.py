"""A grid that serves wherever a sampler may go, and not only at the Laplace curves.

A row that looks back over several nodes blows up once step × rate passes about 7. A subject whose absorption
the data say little about can have ten times the rate of its mode, and would meet that as a wall in the posterior.
And a dose that moves with the parameters must be able to pass the samples around it.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.occasions import occasion_rows
from magistan.core.system import System
from magistan.core.timeline import study_timeline
from magistan.estimators.laplace.refine import first_accuracy
from magistan.magi.curves import swept_readings
from magistan.magi.grid import Grid
from magistan.magi.marginal import Marginal
from magistan.magi.problem import Problem
from magistan.magi.refinement import Accuracy, first_grid, refine
from magistan.magi.stage import Stage
from magistan.results.estimates.quantities import working_errors
from magistan.results.estimates.uncertainty import Gaussian
from magistan.spec.occasions import occasion_covariate
from magistan.tolerances import STEP_EFFECT

REACH = 5.0  # posterior SDs of each subject's parameters, within which the rows are to be stable
PROBE = 2.5  # in `ParameterMap.sizes`: where a likelihood is tried, to see whether it has levelled off
WIDEST_LOG_SD = 0.4  # the standard error that a log SD is taken to have at most; its upper tail is short
MARGIN = np.log(3.0)  # every grid is stable up to three times its curves' rates; in `ParameterMap.sizes`
FARTHEST = 8.0  # in `ParameterMap.sizes`: at 3,000 times a rate, every step that it bears on is stiff already


def _together(system: System) -> Flags:
    """Return the groups (groups, parameters) that can be tried at once: a parameter's effects on all occasions."""
    group, rows = np.arange(len(system.theta)), occasion_rows(system)
    group[rows] = rows[0]
    return np.unique(group)[:, None] == group


def _plateaus(stage: Stage, gaussian: Gaussian) -> Floats:
    """How far (2, parameters, subjects), up and down, the population alone bounds each subject's parameters.

    A likelihood that levels off, as it does once absorption is instant, leaves a tail that no curvature shows.
    """
    layout, grid, likelihood = stage.marginal.layout, stage.mesh.grid, stage.marginal.problem.likelihood
    effects = layout.slices[1].start + np.arange(len(layout.spreads))
    errors = np.minimum(working_errors(layout, gaussian.omega, gaussian.covariance)[effects], WIDEST_LOG_SD)
    widest = np.linalg.norm(layout.random_factor(gaussian.omega), axis=1)
    widest[layout.spreads] *= np.exp(3 * errors)
    widest = np.append(widest, np.tile(widest[layout.between_subjects :], layout.system.occasions - 1))
    noise, reach = layout.resolvable(gaussian.omega).noise, np.zeros((2, *gaussian.phi.shape))
    stable = grid.subdivide(np.ones(grid.size))

    row = occasion_covariate(layout.system.spec)
    occasion = 0 * likelihood.group if row is None else likelihood.sites[1 + row].astype(int)

    def costs(phi: Floats) -> Floats:
        return likelihood.cost(swept_readings(stable, phi, rough=True), noise)

    best = costs(gaussian.phi)
    spreads, sizes = np.zeros((len(gaussian.phi), 1)), layout.sizes[:, None]
    spreads[layout.effects, 0] = widest
    spreads *= REACH * spreads > MARGIN * sizes
    for (side, sign), rows in product(enumerate((1, -1)), _together(layout.system)):
        if spreads[rows].any():
            rise = costs(gaussian.phi + sign * rows[:, None] * np.minimum(REACH * spreads, PROBE * sizes)) - best
            # Each occasion's effect answers for that occasion's observations.
            own = np.zeros((rows.sum(), reach.shape[2]))
            np.add.at(own, (occasion % len(own), grid.observations.subject), rise)
            reach[side, rows] = spreads[rows] * np.sqrt(np.fmax(REACH**2 - 2 * np.maximum(own, 0), 0))
    return reach


def _reach(stage: Stage, gaussian: Gaussian) -> Floats:
    """How far (2, parameters, subjects), up and down, each subject's parameters may go."""
    shared = np.einsum("wps,wv,vps->ps", gaussian.phi_slope, gaussian.covariance, gaussian.phi_slope)
    spread = np.sqrt(np.abs(np.einsum("pps->ps", gaussian.phi_covariance) + shared))
    return np.maximum(REACH * spread, _plateaus(stage, gaussian))


def _shifts(system: System, reach: Floats) -> Floats:
    """Changes of φ (count, parameters, subjects), each of one parameter by its `reach` up or down."""
    every = _together(system)[..., None] * (reach * np.array([1, -1])[:, None, None])[:, None]
    return every[every.any(axis=(2, 3))]


def _timing_shifts(stage: Stage, reach: Floats) -> Floats:
    """Those of the parameters that move events, one at a time and all together.

    A sample can pin a mode where a dose meets it, and the curvature there says nothing of its other side.
    """
    layout = stage.marginal.layout
    timed = np.array([name in layout.system.timings.function.symbols for name in layout.system.theta])[:, None]
    reach = timed * np.clip(reach, 0.5 * layout.sizes[:, None], PROBE * layout.sizes[:, None])
    return np.concatenate([_shifts(layout.system, reach), reach[:1], -reach[1:]])


def may_pass(grid: Grid) -> bool:
    """Whether draws can move a dose past a sample. Unless the system is `passing`, only random effects are drawn."""
    system = grid.system
    is_random = not system.timings.function.symbols.isdisjoint(system.theta[index] for index in system.varying)
    return bool(grid.timeline.moves.any()) and (system.passing or is_random)


def stable_grid(stage: Stage, gaussian: Gaussian, accuracy: Accuracy) -> Grid | None:
    """A grid that serves all of `gaussian`, with shorter steps where its rows are less accurate.

    None if its own grid serves already, or is not the product's to choose.
    """
    mesh, layout, problem = stage.mesh, stage.marginal.layout, stage.marginal.problem
    if problem.rows or mesh.insert is not None:
        return None
    system, phi, sizes, reach = layout.system, gaussian.phi, layout.sizes[:, None], _reach(stage, gaussian)
    extremes = phi + _shifts(system, np.clip(reach / sizes - MARGIN, 0, FARTHEST) * sizes)
    grid, noise = mesh.grid, layout.resolvable(stage.omega).noise
    if may_pass(grid):
        system = system if system.passing else system.changed(passing=True)
        shifts = _timing_shifts(stage, reach)
        timeline = study_timeline(system, grid.study, phi, mesh.cycles, (phi + shifts).swapaxes(0, 1))
        grid = first_grid(Grid.of_points(grid.study, timeline), None, accuracy)
        # Segments that have no length at the mode need steps for the draws that give them one.
        for share, shift in product((0.2, 0.5, 1.0), shifts[-2:]):
            grid = refine(grid, problem.likelihood, phi + share * shift, noise, Accuracy(STEP_EFFECT))
        extremes = np.concatenate([extremes, phi + shifts[-2:]])
    elif not len(extremes):
        return None
    return refine(grid, problem.likelihood, np.concatenate([phi[None], extremes]), noise, accuracy)


def stabilise(stage: Stage, gaussian: Gaussian) -> Stage:
    """The stage on its `stable_grid`, for draws. It keeps its optimum: where a dose can pass a sample, the density has
    a kink, on which no search for a mode could end.
    """
    problem = stage.marginal.problem
    if (grid := stable_grid(stage, gaussian, Accuracy(first_accuracy(problem.subjects).step / 4))) is None:
        return stage
    marginal = Marginal(Problem(grid, problem.likelihood), stage.marginal.layout)
    return replace(stage, mesh=replace(stage.mesh, grid=grid), marginal=marginal, solver_discrepancy=None)
