"""What MAGI-ME's rivals share: refusals, and the subjects' uncertainty about a mode."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from magistan.arrays import Floats
from magistan.errors import InputError
from magistan.manifold.population import Layout
from magistan.native.course import Information
from magistan.options import Options
from magistan.results.uncertainty import Gaussian
from magistan.stan.engines import Point, Program, StanFailure, check_installed

NOT_CONVERGED = (
    "The fit did not converge: {}. The estimates are where it stopped, and have no intervals. Simplify the "
    "model, give the parameters a guess, or use the method laplace."
)


def stan_engine(options: Options) -> str:
    """The engine for a method that is a Stan program and nothing else."""
    if options.engine == "native":
        raise InputError(
            f"The method {options.method} runs in Stan, so it has no native engine. Use the engine auto, "
            "stan or cmdstan, or a method that has one: laplace or nlme."
        )
    check_installed(options.engine)
    return "stan" if options.engine == "auto" else options.engine


@contextmanager
def stan_failures(options: Options) -> Iterator[None]:
    """These methods have no other engine to fall back on, so Stan's failure is one message."""
    try:
        yield
    except StanFailure as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"Stan failed on this model under the method {options.method}: {reason}. Give the parameters a "
            "guess, or use the method laplace."
        ) from None


def density(program: Program, point: Point) -> tuple[float, Floats]:
    """The log density and its gradient; minus infinity where Stan cannot compute them."""
    try:
        value, gradient = program.log_density(point)
        if np.isfinite(value + gradient.sum()):
            return value, gradient
    except StanFailure:
        pass
    return -np.inf, np.full(sum(map(len, point.values())), np.nan)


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
    return Gaussian(omega, covariance, phi, np.nan_to_num(spread), np.nan_to_num(slope).reshape(-1, *phi.shape))
