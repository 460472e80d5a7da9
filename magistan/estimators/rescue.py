"""Fresh starts for subjects whose curves are caught in a local optimum of their own."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from magistan.arrays import Floats, Ints
from magistan.estimators.magnitudes import with_short_lags
from magistan.estimators.pooled import NARROW
from magistan.manifold.conditionals import multistep_weights, normalised_rows
from magistan.manifold.grid import Grid
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Population
from magistan.manifold.problem import Problem
from magistan.native.accuracy import level_slack
from magistan.native.integrate import predictions, rough_curves
from magistan.native.joint import effect_cost
from magistan.native.marginal import Evaluation
from magistan.native.mesh import Mesh, coarse_grid
from magistan.native.modes import Modes, improve

SUSPECT_BELOW = 0.01  # the chance of a subject's misfit, were the model right
MOST_SUSPECTS = 100
DRAWS, KEPT = 48, 4  # random effects tried for each suspect, and how many of them are then improved
WORTHWHILE = 2.0  # in log density


def _suspects(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Ints:
    sites, noise = mesh.grid.observations, at.population.noise
    terms = likelihood.terms(at.prediction, noise)
    least = np.where(likelihood.side == 0, np.log(likelihood.scale(at.prediction, noise)) + likelihood.constant, 0)
    misfit = 2 * sites.total(terms.cost - least) + np.square(at.modes.z).sum(axis=0)
    excess = np.nan_to_num(misfit / chdtri(sites.counts, SUSPECT_BELOW), nan=np.inf)
    excess[at.unsolved] = np.inf
    return np.sort(np.argsort(-excess)[: min(MOST_SUSPECTS, (excess > 1).sum())])


def _best_effects(grid: Grid, population: Population, now: Floats) -> tuple[Floats, Floats]:
    """Each subject's best z from several starts, one of them `now`, and Q there."""
    system, study, count = grid.system, grid.study, now.shape[1]
    likelihood, random = Likelihood.of(system.spec, study), len(now) - len(system.free_starts)
    z = np.repeat(now[:, None], DRAWS, axis=1)  # the first draw stays where it is, with its curve solved afresh
    z[:random, 1:] = np.random.default_rng(0).standard_normal((random, DRAWS - 1, 1))
    z[:random, 1] = 0.0
    phi = population.mean[..., None] + np.einsum("pq,qds->pds", population.factor, z)
    x = rough_curves(grid, phi)
    costs = [likelihood.terms(each, population.noise).cost for each in predictions(grid, phi, x)]
    cost = np.nan_to_num(grid.observations.total(np.array(costs)), nan=np.inf)
    cost[0] = -np.inf
    kept = np.argsort(cost, axis=0)[:KEPT]
    x = np.nan_to_num(x[:, grid.nodes.spread(kept), grid.nodes.node]).reshape(len(x), -1)
    z = z[:, kept, np.arange(count)].reshape(len(z), KEPT * count)
    multistep = multistep_weights(grid, np.ones(len(grid.step), int))
    slack = 0.1 * NARROW[-1] * level_slack(x, np.tile(grid.nodes.counts, KEPT))
    problem = Problem.on(grid, normalised_rows(multistep, slack[:, : len(grid.step)]), likelihood)
    problem = replace(
        problem.take(np.tile(np.arange(count), KEPT)), rows=normalised_rows(np.tile(multistep, KEPT), slack)
    )
    modes, cost = improve(problem, population, Modes(x, z), 12)
    best = cost.reshape(KEPT, count).argmin(axis=0) * count + np.arange(count)
    return modes.z[:, best], cost[best]


def rescue(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Mesh | None:
    """The mesh with better modes for the subjects that fit worst, if any are found."""
    subjects = _suspects(mesh, likelihood, at)
    if not len(subjects):
        return None
    grid, population = mesh.grid, at.population
    now = grid.observations.total(likelihood.terms(at.prediction, population.noise).cost)
    now = np.nan_to_num(now + effect_cost(population, at.modes.z), nan=np.inf)
    now[at.unsolved] = np.inf
    study, z = grid.study.select(subjects), at.modes.z.copy()
    starts = [z[:, subjects]]
    if grid.system.lag_parameters:
        starts.append(with_short_lags(grid.system, study, population, starts[0]))
    rescued = np.zeros(len(now), bool)
    for start in starts:
        coarse = coarse_grid(grid.system, study, population.phi(start), mesh.cycles[subjects])
        found, cost = _best_effects(coarse, population, start)
        better = cost < now[subjects] - WORTHWHILE
        z[:, subjects[better]], now[subjects[better]], rescued[subjects[better]] = (
            found[:, better],
            cost[better],
            True,
        )
    if not rescued.any():
        return None
    phi = population.phi(z)
    if grid.system.has_moving_events:
        return replace(mesh, modes=Modes(mesh.modes.x, z)).retimed(phi, np.where(rescued, phi, mesh.order), mesh.cycles)
    x = np.where(rescued[grid.subject], np.nan_to_num(rough_curves(grid, phi)), at.modes.x)
    return replace(mesh, modes=Modes(x, z))
