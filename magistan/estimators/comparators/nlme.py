"""The closed-form baseline: maximum likelihood by Lindstrom and Bates's algorithm, as in R's nlme."""

import numpy as np

from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.estimators.comparators.closed_form import OTHER_METHODS, check_solution, closed_form
from magistan.estimators.comparators.conclusion import NO_OPTIMUM, gaussian_about
from magistan.estimators.comparators.lindstrom_bates import alternate
from magistan.estimators.comparators.solved_model import SolvedModel, state_sizes
from magistan.estimators.laplace.checks import cautions
from magistan.initial.selection import find_starts
from magistan.options import Options
from magistan.results.estimates.confidence import assess
from magistan.results.result import Result
from magistan.spec.model import ModelSpec


def _refuse_what_is_not_normal(spec: ModelSpec, study: Study) -> None:
    """Least squares and the linear mixed model both assume normal noise and effects, measured exactly."""
    features = {
        f"censored observations, and {study.origin} has {study.observations.censored.sum()}": (
            study.observations.censored.any()
        ),
        "Student-t noise ([observations] df)": any(endpoint.df for endpoint in spec.endpoints),
        "Student-t random effects ([random] df)": bool(spec.random.df and spec.random.blocks),
    }
    for feature, present in features.items():
        if present:
            raise InputError(f"{spec.origin}: the method nlme cannot fit {feature}. Use {OTHER_METHODS}.")


def _unused_priors(spec: ModelSpec) -> list[str]:
    names = [each.name for each in spec.parameters if each.prior]
    names += [f"the noise of {each.name}" for each in spec.endpoints if each.prior]
    names += ["the random effects' covariance"] * bool(spec.random.prior)
    message = f"nlme is maximum likelihood, so it leaves out the priors on {listed(names)}."
    return [message] * bool(names)


def estimate(system: System, study: Study, options: Options) -> Result:
    if options.engine not in ("auto", "native"):
        raise InputError(
            f"The method nlme runs no Stan program, so it cannot use the engine {options.engine}. Use the "
            "engine auto or native."
        )
    predictor, source = closed_form(system)
    _refuse_what_is_not_normal(system.spec, study)
    starts = find_starts(system, study, options.report)
    start, layout = starts[0], starts[0].layout
    model, sizes = SolvedModel.of(start.mesh, predictor), state_sizes(start.mesh.grid, start.phi)
    check_solution(model, start.phi, layout.sizes, sizes)

    options.report("alternating least squares and a linear mixed model")
    found = alternate(model, start)
    linear, omega = found.linear, found.omega
    if found.converged:
        check_solution(linear.model, linear.phi, layout.sizes, sizes)
    confidence = assess(layout, omega, linear.hessian(omega), found.converged)
    information = linear.information(layout.population(omega).noise)
    log_likelihood = -linear.misfit(omega)[0]
    finite = bool(np.isfinite(log_likelihood))
    cause = "its two steps never agreed" if finite else "the closed form is undefined for some observations"
    return Result(
        study=study,
        layout=layout,
        uncertainty=gaussian_about(layout, omega, confidence.covariance, linear.phi, information),
        estimates=confidence.estimates,
        engine="native",
        converged=found.converged,
        log_likelihood=log_likelihood if finite else np.nan,
        warnings=(
            *[NO_OPTIMUM.format(cause)] * (not found.converged),
            *_unused_priors(system.spec),
            *cautions(system, study, linear.model.cycles, starts),
            *confidence.warnings,
        ),
        notes=(f"Closed form: {source}.",),
    )
