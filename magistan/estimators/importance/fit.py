"""Exact maximum likelihood: from the Laplace fit to the top of the likelihood itself."""

from dataclasses import replace

import numpy as np

from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.estimators.importance.optimum import ExactOptimum, find_exact_optimum
from magistan.estimators.importance.weights import posteriors
from magistan.estimators.laplace.checks import check_draws
from magistan.estimators.laplace.classes import class_warnings, of_subjects
from magistan.estimators.laplace.fit import Mode, conclude, find_mode, moves_of, outliers_of
from magistan.estimators.laplace.stable_rows import stabilise
from magistan.initial.warm import starts_for
from magistan.magi.curves import swept_readings
from magistan.magi.exact import ExactMarginal
from magistan.options import Options
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.result import Result
from magistan.tolerances import MONTE_CARLO_TOLERANCE

CHECKED_DRAWS = 40  # of each subject, against a numerical solution
NOISY_ABOVE = 3 * MONTE_CARLO_TOLERANCE


def _described(result: Result, mode: Mode, optimum: ExactOptimum) -> Result:
    """With each subject's own posterior, and what there is to say of the draws."""
    marginal, at, exact, gaussian = (
        optimum.stage.marginal,
        optimum.stage.optimum.at,
        optimum.integrals,
        result.uncertainty,
    )
    assert isinstance(marginal, ExactMarginal) and isinstance(gaussian, Gaussian)
    found = posteriors(marginal, at)
    scatter = found.scatter
    error = float(np.linalg.norm(moves_of(mode, result) @ exact.gradient_error, axis=1).max(initial=0))
    diagnostics = {
        "draws": found.draws,
        "monte_carlo_error": error,
        "log_likelihood_error": float(np.linalg.norm(found.value_error)),
        "min_ess": float(found.effective.min()),
        "max_pareto_k": float(found.shape.max()),
    }
    phi = at.phi[:, None] + scatter[:, :: scatter.shape[1] // CHECKED_DRAWS]
    departures = check_draws(optimum.stage, at.omega, phi, swept_readings(optimum.stage.mesh.grid, phi))
    warnings = list(departures)
    if poor := [result.study.subjects[index] for index in np.flatnonzero(found.poor)]:
        warnings.append(
            f"The importance weights are poor for {named('subject', poor)}, whose posterior is far from normal or has "
            "several modes. Their intervals may be too narrow. Check their data, or use --method nuts."
        )
    if error > NOISY_ABOVE:
        warnings.append(
            f"The Monte Carlo error is {error:.2g} standard errors with as many draws as can be afforded. Compare "
            "another --seed, or use fewer random effects."
        )
    return replace(
        result,
        uncertainty=replace(gaussian, scatter=scatter),
        diagnostics=diagnostics,
        log_likelihood=result.log_likelihood + float((exact.value - found.value).sum()),
        converged=result.converged and not departures,
        warnings=(*result.warnings, *warnings),
    )


def exact_optimum_of(mode: Mode, options: Options) -> ExactOptimum | None:
    """None if there is nothing to integrate, or no Laplace fit to start from."""
    if not (mode.stage.marginal.layout.system.varying and np.isfinite(mode.stage.optimum.at.value)):
        return None
    gaussian = conclude(mode, "native").uncertainty
    assert isinstance(gaussian, Gaussian)
    return find_exact_optimum(stabilise(mode.stage, gaussian), mode.stage.marginal, options.seed, options.report)


def estimate(system: System, study: Study, options: Options) -> Result:
    mode = first = find_mode(starts_for(system, study, options), options.report)
    if optimum := exact_optimum_of(mode, options):
        mode = replace(mode, stage=optimum.stage, slopes=optimum.slopes)
    notes = ("The method importance runs on the native engine.",) * (options.engine not in ("auto", "native"))
    result = replace(conclude(mode, "native", notes, options.se), stan_code=None)
    if optimum and np.isfinite(optimum.stage.optimum.at.value):
        options.report("drawing the subjects")
        result = _described(result, mode, optimum)
    result = replace(result, warnings=(*class_warnings(first.stage), *result.warnings))
    result = of_subjects(result, system, study, mode.stage.optimum.at.chances, options.seed)
    return result.with_outliers(outliers_of(first, options.report))
