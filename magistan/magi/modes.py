"""The inner problem: each subject's most probable random effects and curves, at given population parameters."""

from dataclasses import dataclass, fields, replace

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Readings
from magistan.core.population import Population
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.problem import Problem
from magistan.tolerances import MODE_TOLERANCE, ROUGH_MODE_TOLERANCE

MOST_EVALUATIONS, MOST_FROM_NEAR, ROUGH_EVALUATIONS = 200, 60, 12  # in one search


@dataclass(frozen=True)
class Modes:
    z: Floats  # (effects, subjects)
    x: Floats | None = None  # (states, nodes), for curves with slack


@dataclass(frozen=True)
class Laplace:
    """Laplace's approximation for each subject, whose axis comes last. The noise terms are further entries of φ.

    Where a problem has `pieces`, φ and that axis are theirs, but for `value`. A cluster's subjects have equal parts of
    its `value`.
    """

    value: Floats  # the negative log marginal likelihood, less constants; infinite if the mode was not found
    by_mean: Floats  # its gradient
    by_factor: Floats
    phi: Floats  # where the next three hold, a last short step from the mode
    score: Floats  # the gradient of the observations' negative log density
    hessian: Floats  # right where its row or column has a random effect
    information: Floats  # Gauss-Newton's matrix
    about_mean: Floats  # the same, with the random effects integrated out
    covariance: Floats  # of φ, given the data
    readings: Floats  # (2, observations)


def _search(problem: Problem, jobs: Jobs, population: Population, modes: Modes, *bundles: Bundle) -> Modes:
    if (pieces := problem.pieces) is None and not population.shared:
        return _run(problem, jobs, population, modes, *bundles)
    population, z = (pieces.population(population), pieces.z.split(modes.z)) if pieces else (population, modes.z.copy())
    order = _shared_first(problem, population, len(z))
    population = replace(population, factor=population.factor[:, order])
    z[order] = _run(problem, jobs, population, Modes(z[order]), *bundles).z
    return Modes(pieces.z.join(z) if pieces else z)


def _shared_first(problem: Problem, population: Population, size: int) -> Ints:
    """Return the order in which the kernel holds z."""
    if problem.pieces:
        return problem.pieces.shared_first(size)
    return np.append(population.shared, np.delete(np.arange(size), population.shared))


def _run(problem: Problem, jobs: Jobs, population: Population, modes: Modes, *bundles: Bundle) -> Modes:
    noise = population.noise[: problem.likelihood.noise_count]
    (parameters, effects), columns = population.factor.shape, population.mean.shape[1]
    size = parameters + len(noise)
    mean, factor, sizes = np.empty((size, columns)), np.zeros((size, effects)), np.ones(size)
    mean[:parameters], factor[:parameters], sizes[:parameters] = population.mean, population.factor, population.sizes
    mean[parameters:] = noise[:, None]
    found = Modes(modes.z.copy(), modes.x.copy() if problem.rows and modes.x is not None else None)
    arguments = Bundle(
        mean=mean, shared_mean=columns == 1, factor=factor, sizes=sizes, heavy=population.heavy,
        df=population.df if population.heavy else 1.0, z=found.z, **({} if found.x is None else {"x": found.x}),
    )  # fmt: skip
    jobs.run("banded_modes" if problem.rows else "swept_modes", arguments, *bundles)
    return found


def improve(
    problem: Problem, population: Population, modes: Modes, evaluations: int = ROUGH_EVALUATIONS
) -> tuple[Modes, Floats, Readings]:
    """Rough modes by Gauss-Newton, with the negative log joint density Q (subjects,) and the readings there.

    The effects of clusters stay as they are.
    """
    if shared := list(population.shared):
        z, given = modes.z.copy(), modes.z[shared]
        own, cost, found = improve(problem, population.given(given), Modes(np.delete(z, shared, axis=0)), evaluations)
        z[np.delete(np.arange(len(z)), shared)] = own.z
        return Modes(z), cost + population.cost(given), found
    cost, readings = np.empty(problem.subjects), np.empty((2, len(problem.likelihood.group)))
    arguments = Bundle(tolerance=ROUGH_MODE_TOLERANCE, iterations=evaluations, value=cost, readings=readings)
    return (
        _search(problem, problem.grid.jobs, population, modes, problem.first_order, arguments),
        cost,
        Readings(*readings),
    )


def approximate(
    problem: Problem,
    population: Population,
    modes: Modes,
    tolerance: float,
    near: Laplace | None = None,
    **more: Floats,
) -> tuple[Modes, Laplace]:
    """The modes, found from `modes`, and Laplace's approximation there. `near` is that at `modes`, if known."""
    pieces, clusters = problem.pieces, problem.clusters
    (size, effects), count = (pieces.population(population) if pieces else population).factor.shape, problem.subjects
    size, columns = size + problem.likelihood.noise_count, len(pieces.first) if pieces else count
    shapes = [(size,), (size, effects), (size,), (size,), *[(size, size)] * 4]
    arrays = [
        np.empty(clusters.lanes * len(clusters.counts) if clusters else count),
        *(np.empty((*shape, columns)) for shape in shapes),
        np.empty((2, len(problem.likelihood.group))),
    ]
    outputs = {field.name: array for field, array in zip(fields(Laplace), arrays, strict=True)}
    start = {} if near is None else {"near": Bundle(phi=near.phi, score=near.score, hessian=near.hessian)}
    arguments = Bundle(
        tolerance=tolerance, iterations=MOST_FROM_NEAR if near else MOST_EVALUATIONS, **outputs, **start, **more
    )
    modes, laplace = (
        _search(problem, problem.jobs, population, modes, problem.second_order, arguments),
        Laplace(*arrays),
    )
    if pieces or clusters:
        laplace.by_factor[:, _shared_first(problem, population, effects)] = laplace.by_factor.copy()
    return modes, replace(laplace, value=clusters.divided(laplace.value[:: clusters.lanes])) if clusters else laplace


def curve_factors(problem: Problem, population: Population, modes: Modes) -> tuple[Floats, Floats]:
    """For curves with slack, at their modes: their response (parameters, states, nodes) to φ, and their precision.

    That is L D Lᵀ over the unknowns in the order (node, state), as (unknowns, diagonals): 1 / D, then L below it.
    """
    assert problem.rows and modes.x is not None
    (states, nodes), parameters = modes.x.shape, len(population.factor)
    response = np.empty((states, parameters + problem.likelihood.noise_count, nodes))
    factors = np.empty((states, states * problem.rows.width, nodes))
    approximate(problem, population, modes, MODE_TOLERANCE, response=response, factors=factors)
    return response[:, :parameters].swapaxes(0, 1), factors.transpose(2, 0, 1).reshape(states * nodes, -1)
