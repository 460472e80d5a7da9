"""What MAGI-ME's rivals share: refusals, closing cautions, and the subjects' uncertainty about a mode."""

import numpy as np

from magistan.arrays import Floats
from magistan.data.phrases import listed, named
from magistan.errors import InputError
from magistan.manifold.population import Layout
from magistan.native.course import Course, Information
from magistan.native.mesh import MOST_CYCLES
from magistan.options import Options
from magistan.results.uncertainty import Gaussian
from magistan.stan.engines import check_installed

NOT_CONVERGED = (
    "The fit did not converge: {}. The estimates are where it stopped, and have no intervals. Simplify the model, "
    "give the parameters a guess, or use the method laplace."
)


def stan_engine(options: Options) -> str:
    """The engine for a method that is a Stan program and nothing else."""
    if options.engine == "native":
        raise InputError(
            f"The method {options.method} runs in Stan, so it has no native engine. Use the engine auto, stan or "
            "cmdstan, or a method that has one: laplace or nlme."
        )
    check_installed(options.engine)
    return "stan" if options.engine == "auto" else options.engine


def cautions(course: Course) -> list[str]:
    """Features of a model that every method handles only roughly."""
    system, subjects = course.grid.system, course.grid.study.subjects
    warnings = []
    if system.compared_parameters:
        warnings.append(
            f"A comparison holds {listed(system.compared_parameters)}, and the fit cannot see a comparison's effect "
            "on a parameter, so the estimates may be wrong. Use a steep tanh in its place, or [doses] lag."
        )
    if endless := [subjects[index] for index in np.flatnonzero(course.cycles >= MOST_CYCLES)]:
        warnings.append(
            f"Steady state was not reached within {MOST_CYCLES:,} doses for {named('subject', endless)}, so the "
            "estimates may be wrong. Check that every state that bears on the observations is eliminated."
        )
    return warnings


def gaussian_about(
    layout: Layout, omega: Floats, covariance: Floats, phi: Floats, information: Information
) -> Gaussian:
    """Each subject's φ (parameters, subjects) given ω, from the model linearised there."""

    def modes(omega: Floats) -> Floats:
        population = layout.population(omega)
        return population.phi(information.effects(population.mean, population.factor))

    steps = 1e-5 * layout.steps
    slope = [(modes(omega + step) - modes(omega - step)) / (2 * step.sum()) for step in np.diag(steps)]
    spread = information.spread(layout.population(omega).factor).transpose(1, 2, 0)
    return Gaussian(
        omega, covariance, phi, np.nan_to_num(spread), np.nan_to_num(slope).reshape(-1, *phi.shape)
    )
