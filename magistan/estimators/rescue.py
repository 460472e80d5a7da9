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

# The chance of a subject's misfit, were the model right. Linear equations seldom have local optima, unless doses move.
SUSPECT_BELOW, LINEAR_SUSPECT_BELOW = 1e-2, 1e-5
MOST_SUSPECTS = 100
DRAWS, KEPT = 48, 4  # random effects tried for each suspect, and how many of them are then improved
LAG_SHIFTS = (-0.4, 0.25, 0.6)  # in `Layout.sizes`. Lags start short, so most are caught on that side
WORTHWHILE = 2.0  # in log density


def _suspects(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Ints:
    sites, noise = mesh.grid.observations, at.population.noise
    terms = likelihood.terms(at.prediction, noise)
    least = np.where(likelihood.side == 0, np.log(likelihood.scale(at.prediction, noise)) + likelihood.constant, 0)
    misfit = 2 * sites.total(terms.cost - least) + np.square(at.modes.z).sum(axis=0)
    system = mesh.grid.system
    chance = LINEAR_SUSPECT_BELOW if system.is_linear and not system.has_moving_events else SUSPECT_BELOW
    excess = np.nan_to_num(misfit / chdtri(sites.counts, chance), nan=np.inf)
    excess[at.unsolved] = np.inf
    return np.sort(np.argsort(-excess)[: min(MOST_SUSPECTS, (excess > 1).sum())])


def _cost(grid: Grid, likelihood: Likelihood, population: Population, prediction: Floats, z: Floats) -> Floats:
    """Each subject's Q, less its rows."""
    return grid.observations.total(likelihood.terms(prediction, population.noise).cost) + effect_cost(population, z)


def _polish(grid: Grid, likelihood: Likelihood, population: Population, modes: Modes) -> tuple[Modes, Floats]:
    """`improve`, for modes that hold one or more copies of the grid's subjects."""
    count = len(grid.nodes.counts)
    copies = modes.z.shape[1] // count
    multistep = multistep_weights(grid, np.ones(len(grid.step), int))
    slack = 0.1 * NARROW[-1] * level_slack(modes.x, np.tile(grid.nodes.counts, copies))
    problem = Problem.on(grid, normalised_rows(multistep, slack[:, : len(grid.step)]), likelihood)
    rows = normalised_rows(np.tile(multistep, copies), slack)
    return improve(replace(problem.take(np.tile(np.arange(count), copies)), rows=rows), population, modes, 12)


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
    modes, cost = _polish(grid, likelihood, population, Modes(x, z))
    best = cost.reshape(KEPT, count).argmin(axis=0) * count + np.arange(count)
    return modes.z[:, best], cost[best]


def _fresh_starts(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Floats:
    """z with better values for the subjects that fit worst."""
    grid, population, z = mesh.grid, at.population, at.modes.z.copy()
    subjects = _suspects(mesh, likelihood, at)
    if not len(subjects):
        return z
    now = np.nan_to_num(_cost(grid, likelihood, population, at.prediction, z), nan=np.inf)
    now[at.unsolved] = np.inf
    study, now, starts = grid.study.select(subjects), now[subjects], [z[:, subjects]]
    if grid.system.lag_parameters:
        starts.append(with_short_lags(grid.system, study, population, starts[0]))
    for start in starts:
        coarse = coarse_grid(grid.system, study, population.phi(start), mesh.cycles[subjects])
        found, cost = _best_effects(coarse, population, start)
        better = cost < now - WORTHWHILE
        z[:, subjects[better]], now[better] = found[:, better], cost[better]
    return z


def _other_orders(mesh: Mesh, likelihood: Likelihood, population: Population, z: Floats) -> Floats:
    """z with each subject's lag on the best side of the observations around it, each of which can hold it back."""
    system, study = mesh.grid.system, mesh.grid.study
    varying = [index for index in system.lag_parameters if population.factor[index].any()]
    if not varying:
        return z

    def curves_at(z: Floats) -> tuple[Grid, Floats]:
        grid = coarse_grid(system, study, population.phi(z), mesh.cycles)
        return grid, np.nan_to_num(rough_curves(grid, population.phi(z)))

    def cost_at(z: Floats) -> Floats:
        grid, x = curves_at(z)
        cost = _cost(grid, likelihood, population, predictions(grid, population.phi(z), x), z)
        return np.nan_to_num(cost, nan=np.inf)

    direction = np.linalg.pinv(population.factor[varying]) @ population.sizes[varying, None]
    trials = [z]
    for shift in (0.0, *LAG_SHIFTS):
        grid, x = curves_at(z + shift * direction)
        trials.append(_polish(grid, likelihood, population, Modes(x, z + shift * direction))[0].z)
    costs = np.array([cost_at(trial) for trial in trials])
    # The first two stay where they are, so that the coarse grid's own error moves nobody.
    better = costs[2:].min(axis=0) < costs[:2].min(axis=0) - WORTHWHILE / 10
    return np.where(better, np.array(trials)[costs.argmin(axis=0), :, np.arange(z.shape[1])].T, z)


def rescue(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Mesh | None:
    """The mesh with better modes for some subjects, if any are found."""
    grid = mesh.grid
    z = _other_orders(mesh, likelihood, at.population, _fresh_starts(mesh, likelihood, at))
    phi = at.population.phi(z)
    rescued = (z != at.modes.z).any(axis=0)
    if not rescued.any():
        return None
    if grid.system.has_moving_events:
        return replace(mesh, modes=Modes(mesh.modes.x, z)).retimed(phi, np.where(rescued, phi, mesh.order), mesh.cycles)
    x = np.where(rescued[grid.subject], np.nan_to_num(rough_curves(grid, phi)), at.modes.x)
    return replace(mesh, modes=Modes(x, z))
