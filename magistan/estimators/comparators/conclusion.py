"""What the comparators that find a mode say of it: the subjects' uncertainty, or that they found none."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import ParameterMap
from magistan.magi.information import Information
from magistan.results.estimates.uncertainty import Gaussian

NO_OPTIMUM = (
    "The fit did not converge: {}. The estimates are where it stopped, and have no intervals. Simplify the "
    "model, give the parameters a guess, or use the method laplace."
)


def gaussian_about(
    layout: ParameterMap, omega: Floats, covariance: Floats, phi: Floats, information: Information
) -> Gaussian:
    """Each subject's φ (parameters, subjects) given ω, from the model linearised there."""

    def modes(omega: Floats) -> Floats:
        population = layout.population(omega)
        return population.phi(information.effects(population.mean, population.factor))

    steps = 1e-5 * layout.steps
    slope = [(modes(omega + step) - modes(omega - step)) / (2 * step.sum()) for step in np.diag(steps)]
    spread = information.spread(layout.population(omega).factor).transpose(1, 2, 0)
    return Gaussian(omega, covariance, phi, spread, np.reshape(slope, (-1, *phi.shape)))
