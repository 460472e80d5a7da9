"""Random starts for the joint mode, each brought near its own optimum by least squares on a quick solver.

From a random point L-BFGS needs hundreds of solutions with sensitivities, and Gauss-Newton about twenty.
"""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats
from magistan.estimators.lindstrom_bates import Linear, penalised_step
from magistan.estimators.starts import FIRST_SD, SMALLEST_SD, Start
from magistan.manifold.grid import Grid
from magistan.native.course import Course
from magistan.native.sweep import swept_predictions

SCATTER = 0.5  # the SD of a random start's fixed effects about the automatic ones, in `Layout.steps`
ROUNDS = 3  # of least squares, with the noise estimated again before each
ENOUGH_GAIN = 0.1  # in log-likelihood, under which a round stops
MOST_EXTRA_NOISE = 100  # times the automatic start's


@dataclass(frozen=True)
class Restart:
    omega: Floats
    phi: Floats  # (parameters, subjects)
    misfit: float  # the observations' mean negative log density


def centres(starts: list[Start], count: int, seed: int) -> list[Floats]:
    """Fixed effects: the other optima that the search for starting values found, and then random ones."""
    layout, random = starts[0].layout, np.random.default_rng(seed)
    fixed = layout.slices[0]
    found = [start.omega[fixed] for start in starts[1 : count + 1]]
    while len(found) < count:
        found.append(random.normal(starts[0].omega[fixed], SCATTER * layout.steps[fixed]))
    return found


def _roughly(grid: Grid, phi: Floats) -> Floats:
    return swept_predictions(grid, phi, rough=True)


def restart(start: Start, centre: Floats) -> Restart | None:
    """From every subject at these fixed effects and its first initial values. None if no curve exists."""
    layout, mesh = start.layout, start.mesh
    course, observed = Course(mesh.grid, mesh.cycles, _roughly), mesh.grid.study.observations.value
    (fixed, entries, _), (rows, columns) = layout.slices, layout.entries
    diagonal, first_noise = rows == layout.random[columns], layout.population(start.omega).noise

    def with_noise(omega: Floats, prediction: Floats) -> Floats:
        errors = np.nan_to_num((observed - prediction) / course.likelihood.spread(prediction, first_noise))
        noise = first_noise * np.clip(np.sqrt(np.mean(errors**2)), 1, MOST_EXTRA_NOISE)
        population = layout.population(omega)
        return layout.omega(population.mean[:, 0], population.factor, noise)

    omega, z = start.omega.copy(), mesh.modes.z.copy()
    omega[fixed], omega[entries] = centre, FIRST_SD * layout.sizes[rows] * diagonal
    z[: len(layout.random)] = 0.0
    linear = Linear.at(course, layout, layout.population(omega).phi(z))
    for _ in range(ROUNDS):
        if not np.isfinite(linear.response).all():
            return None
        try:
            linear, omega = penalised_step(linear, with_noise(omega, linear.prediction), ENOUGH_GAIN)
        except np.linalg.LinAlgError:
            return None
    spread = np.sqrt(np.square(linear.phi - layout.population(omega).mean).mean(axis=1))
    omega[entries] = np.maximum(spread, SMALLEST_SD * layout.sizes)[rows] * diagonal
    omega = with_noise(omega, linear.prediction)
    misfit = course.likelihood.cost(linear.prediction, layout.population(omega).noise).mean()
    return Restart(omega, linear.phi, float(misfit)) if np.isfinite(misfit) else None
