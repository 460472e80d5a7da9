"""Fresh starts for subjects whose curves are caught in a local optimum of their own."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.core.population import Population
from magistan.core.system import System
from magistan.data.study import Study
from magistan.initial.dimensional_analysis import with_short_lags
from magistan.magi.curves import swept_readings
from magistan.magi.marginal import Evaluation
from magistan.magi.modes import Modes, improve
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, Mesh, coarse_grid, fit_roughly, refine
from magistan.tolerances import TIE, WORTHWHILE

# The chance of a subject's misfit, were the model right. Linear equations seldom have local optima, unless doses move.
SUSPECT_BELOW, LINEAR_SUSPECT_BELOW = 1e-2, 1e-5
MOST_SUSPECTS = 100  # at once, which bounds the cost in a large study that the model fits badly
TRIED, IMPROVED = 48, 4  # random effects tried for each suspect, and how many of them are then improved
LAG_SHIFTS = (-0.4, 0.25, 0.6)  # in `ParameterMap.sizes`. Lags start short, so most are caught on that side


def _suspects(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Ints:
    sites, noise, observed = mesh.grid.observations, at.population.noise, mesh.grid.study.observations
    squares = np.square(likelihood.residuals(at.readings, noise))
    squares = np.where(np.isfinite(likelihood.df), (likelihood.df + 1) * np.log1p(squares / likelihood.df), squares)
    if observed.censored.any():
        squares = np.where(observed.censored, 2 * likelihood.cost(at.readings, noise), squares)
    misfit = sites.total(squares) + np.square(at.modes.z).sum(axis=0)
    system = mesh.grid.system
    chance = LINEAR_SUSPECT_BELOW if system.is_linear and not system.has_moving_events else SUSPECT_BELOW
    counts, place = np.unique(sites.counts, return_inverse=True)
    excess = misfit / chdtri(counts, chance)[place]
    excess[at.unsolved] = np.inf
    return np.sort(np.argsort(-excess)[: min(MOST_SUSPECTS, (excess > 1).sum())])


def _polish(system: System, study: Study, cycles: Ints, population: Population, z: Floats) -> tuple[Floats, Floats]:
    """Rough modes from each of the starts z (effects, starts, subjects), and Q there with the events in their order."""
    shape, copies = z.shape, study.select(np.tile(np.arange(z.shape[2]), z.shape[1]))
    likelihood, cycles, z = (
        Likelihood.of(system.spec, copies),
        np.tile(cycles, shape[1]),
        z.reshape(len(z), len(copies.subjects)),
    )
    z, cost = fit_roughly(coarse_grid(system, copies, population.phi(z), cycles), likelihood, population, z)
    if system.has_moving_events:
        phi = population.phi(z)
        grid = refine(coarse_grid(system, copies, phi, cycles), likelihood, phi, population.noise, ROUGH)
        cost = improve(Problem(grid, likelihood), population, Modes(z), 0)[1]
    return z.reshape(shape), cost.reshape(shape[1:])


def _promising(system: System, study: Study, cycles: Ints, population: Population, now: Floats) -> Floats:
    """Starts (effects, `IMPROVED`, subjects): `now`, and the best of many draws."""
    random = len(now) - len(system.free_starts)
    z = np.repeat(now[:, None], TRIED, axis=1)
    z[:random, 1:] = np.random.default_rng(0).standard_normal((random, TRIED - 1, 1))
    z[:random, 1] = 0.0
    phi = population.mean[..., None] + np.einsum("pq,qds->pds", population.factor, z)
    grid = coarse_grid(system, study, phi[:, 0], cycles)
    costs = Likelihood.of(system.spec, study).cost(swept_readings(grid, phi, rough=True), population.noise)
    cost = grid.observations.total(costs)
    cost[0] = -np.inf
    return z[:, np.argsort(cost, axis=0)[:IMPROVED], np.arange(now.shape[1])]


def _fresh_starts(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Floats:
    """z with better values for the subjects that fit worst."""
    system, population, z = mesh.grid.system, at.population, at.modes.z.copy()
    subjects = _suspects(mesh, likelihood, at)
    if not len(subjects):
        return z
    now = mesh.grid.observations.total(likelihood.cost(at.readings, population.noise)) + population.cost(z)
    now[at.unsolved] = np.inf
    study, cycles, centres = mesh.grid.study.select(subjects), mesh.cycles[subjects], [z[:, subjects]]
    if system.lag_parameters:
        centres.append(with_short_lags(system, study, population, centres[0]))
    starts = np.hstack([_promising(system, study, cycles, population, centre) for centre in centres])
    found, cost = _polish(system, study, cycles, population, starts)
    better = np.flatnonzero(cost.min(axis=0) < now[subjects] - WORTHWHILE)
    z[:, subjects[better]] = found[:, cost.argmin(axis=0)[better], better]
    return z


def _other_orders(mesh: Mesh, population: Population, z: Floats) -> Floats:
    """z with each subject's lag on the best side of the observations around it, each of which can hold it back."""
    system = mesh.grid.system
    varying = [index for index in system.lag_parameters if population.factor[index].any()]
    if not varying:
        return z
    direction = np.linalg.pinv(population.factor[varying]) @ population.sizes[varying, None]
    starts = np.stack([z + shift * direction for shift in (0.0, *LAG_SHIFTS)], axis=1)
    found, cost = _polish(system, mesh.grid.study, mesh.cycles, population, starts)
    # The first stays where it is, so that the rough grid's own error moves nobody.
    better = cost.min(axis=0) < cost[0] - 2 * TIE
    return np.where(better, found[:, cost.argmin(axis=0), np.arange(z.shape[1])], z)


def restart_subjects(mesh: Mesh, likelihood: Likelihood, at: Evaluation) -> Mesh | None:
    """The mesh with better modes for some subjects, if any are found. It must be adapted to them."""
    z = _other_orders(mesh, at.population, _fresh_starts(mesh, likelihood, at))
    restarted, mesh = (z != at.modes.z).any(axis=0), replace(mesh, modes=Modes(z))
    if not restarted.any():
        return None
    if mesh.grid.system.has_moving_events:
        return mesh.retimed(np.where(restarted, at.population.phi(z), mesh.order), mesh.cycles)
    return mesh
