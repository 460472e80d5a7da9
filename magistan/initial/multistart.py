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
from magistan.magi.stage import Stage
from magistan.tolerances import SAME_OPTIMUM, TIE, WORTHWHILE

# The chance of a subject's misfit, were the model right. Linear equations seldom have local optima, unless doses move.
SUSPECT_BELOW, LINEAR_SUSPECT_BELOW = 1e-2, 1e-5
MOST_SUSPECTS = 100  # at once, which bounds the cost in a large study that the model fits badly
TRIED, IMPROVED = 48, 4  # random effects tried for each suspect, and how many of them are then improved
LAG_SHIFTS = (-0.4, 0.25, 0.6)  # in `ParameterMap.sizes`. Lags start short, so most are caught on that side


def _suspects(mesh: Mesh, problem: Problem, at: Evaluation, everyone: bool) -> Ints:
    """Return the subjects that fit too badly, or for `everyone` all that may have another mode, the worst first."""
    sites, noise, observed = mesh.grid.observations, at.population.noise, mesh.grid.study.observations
    likelihood = problem.likelihood
    squares = np.square(likelihood.residuals(at.readings, noise))
    squares = np.where(np.isfinite(likelihood.df), (likelihood.df + 1) * np.log1p(squares / likelihood.df), squares)
    if observed.censored.any():
        squares = np.where(observed.censored, 2 * likelihood.cost(at.readings, noise), squares)
    misfit = sites.total(squares) + np.square(at.modes.z).sum(axis=0)
    system = mesh.grid.system
    is_plain = system.is_linear and not system.has_moving_events
    counts, place = np.unique(sites.counts, return_inverse=True)
    excess = misfit / chdtri(counts, LINEAR_SUSPECT_BELOW if is_plain else SUSPECT_BELOW)[place]
    excess[at.unsolved] = np.inf
    excess = excess.reshape(-1, problem.copies).min(axis=1).repeat(problem.copies)  # one class that fits is enough
    return np.sort(np.argsort(-excess)[: min(MOST_SUSPECTS, (excess > (system.is_linear or not everyone)).sum())])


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
    z[list(population.shared)] = now[population.shared, None]
    phi = population.mean[..., None] + np.einsum("pq,qds->pds", population.factor, z)
    grid = coarse_grid(system, study, phi[:, 0], cycles)
    costs = Likelihood.of(system.spec, study).cost(swept_readings(grid, phi, rough=True), population.noise)
    cost = grid.observations.total(costs)
    cost[0] = -np.inf
    return z[:, np.argsort(cost, axis=0)[:IMPROVED], np.arange(now.shape[1])]


def _fresh_starts(stage: Stage, everyone: bool) -> Floats:
    """Return z with better modes for some subjects: far more probable ones, or close ones that hold more mass."""
    mesh, at, likelihood = stage.mesh, stage.optimum.at, stage.marginal.problem.likelihood
    system, population, z = mesh.grid.system, at.population, at.modes.z.copy()
    subjects = _suspects(mesh, stage.marginal.problem, at, everyone)
    if not len(subjects) or not len(z):
        return z
    now = mesh.grid.observations.total(likelihood.cost(at.readings, population.noise)) + population.cost(z)
    now[at.unsolved] = np.inf
    study, cycles, centres = mesh.grid.study.select(subjects), mesh.cycles[subjects], [z[:, subjects]]
    if system.lag_parameters:
        centres.append(with_short_lags(system, study, population, centres[0]))
        centres[1][list(population.shared)] = centres[0][list(population.shared)]
    starts = np.hstack([_promising(system, study, cycles, population, centre) for centre in centres])
    found, cost = _polish(system, study, cycles, population, starts)
    is_new = np.linalg.norm(found - centres[0][:, None], axis=0) > SAME_OPTIMUM
    cost = np.where(is_new | (cost < now[subjects] - WORTHWHILE), cost, np.inf) - now[subjects]
    other, loss = z.copy(), np.full(len(now), np.inf)
    other[:, subjects], loss[subjects] = found[:, cost.argmin(axis=0), np.arange(len(subjects))], cost.min(axis=0)
    is_better = loss < -WORTHWHILE
    if everyone and (is_close := np.abs(loss) < WORTHWHILE).any() and not system.has_moving_events:
        there = stage.marginal.start(at.omega, Modes(np.where(is_close, other, z)))
        is_better |= is_close & (there.laplace.value < at.laplace.value - 2 * TIE)
    return np.where(is_better, other, z)


def _other_orders(mesh: Mesh, population: Population, z: Floats) -> Floats:
    """z with each subject's lag on the best side of the observations around it, each of which can hold it back."""
    system, own = mesh.grid.system, np.delete(population.factor, population.shared, axis=1)
    varying = [index for index in system.lag_parameters if own[index].any()]
    if not varying:
        return z
    direction = np.linalg.pinv(population.factor[varying]) @ population.sizes[varying, None]
    starts = np.stack([z + shift * direction for shift in (0.0, *LAG_SHIFTS)], axis=1)
    found, cost = _polish(system, mesh.grid.study, mesh.cycles, population, starts)
    # The first stays where it is, so that the rough grid's own error moves nobody.
    better = cost.min(axis=0) < cost[0] - 2 * TIE
    return np.where(better, found[:, cost.argmin(axis=0), np.arange(z.shape[1])], z)


def restart_subjects(stage: Stage, everyone: bool) -> Mesh | None:
    """Return the mesh with better modes for some subjects, if any are found. It must be adapted to them."""
    mesh, at = stage.mesh, stage.optimum.at
    z = _other_orders(mesh, at.population, _fresh_starts(stage, everyone))
    restarted, mesh = (z != at.modes.z).any(axis=0), replace(mesh, modes=Modes(z))
    if not restarted.any():
        return None
    if mesh.grid.system.has_moving_events:
        return mesh.retimed(np.where(restarted, at.population.phi(z), mesh.order), mesh.cycles)
    return mesh
