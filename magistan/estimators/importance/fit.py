"""Exact maximum likelihood: from the Laplace fit to the top of the likelihood itself."""

from dataclasses import replace

import numpy as np

from magistan.core.system import System
from magistan.data.phrases import named
from magistan.data.study import Study
from magistan.estimators.importance.climb import Summit, climb
from magistan.estimators.importance.weights import are_poor, posterior_draws
from magistan.estimators.laplace.checks import check_draws
from magistan.estimators.laplace.fit import Mode, conclude, find_mode, moves_of, outliers_of
from magistan.estimators.laplace.stable_rows import stabilise
from magistan.initial.contest import find_starts
from magistan.magi.curves import swept_readings
from magistan.magi.exact import BATCHES, ExactMarginal
from magistan.options import Options
from magistan.results.result import Result
from magistan.results.uncertainty import Gaussian
from magistan.tolerances import MONTE_CARLO_TOLERANCE

CHECKED_DRAWS = 40  # of each subject, against a numerical solution
NOISY_ABOVE = 3 * MONTE_CARLO_TOLERANCE


def _moves_events(system: System) -> bool:
    """Whether a random effect does."""
    return not system.timings.function.symbols.isdisjoint(system.theta[index] for index in system.varying)


def _described(result: Result, mode: Mode, summit: Summit) -> Result:
    """With each subject's own posterior, and what there is to say of the draws."""
    marginal, at, exact, gaussian = summit.stage.marginal, summit.stage.optimum.at, summit.integrals, result.uncertainty
    assert isinstance(marginal, ExactMarginal) and isinstance(gaussian, Gaussian)
    scatter, effective, shape = posterior_draws(marginal, at)
    error = float(np.linalg.norm(moves_of(mode, result) @ exact.gradient_error, axis=1).max(initial=0))
    diagnostics = {
        "draws": int(BATCHES * marginal.proposal.counts.sum()),
        "monte_carlo_error": error,
        "log_likelihood_error": float(np.linalg.norm(exact.value_error)),
        "min_ess": float(effective.min()),
        "max_pareto_k": float(shape.max()),
    }
    phi = at.phi[:, None] + scatter[:, :: scatter.shape[1] // CHECKED_DRAWS]
    departures = check_draws(summit.stage, at.omega, phi, swept_readings(summit.stage.mesh.grid, phi))
    warnings = list(departures)
    if poor := [result.study.subjects[index] for index in np.flatnonzero(are_poor(effective, shape))]:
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
        converged=result.converged and not departures,
        warnings=(*result.warnings, *warnings),
    )


def estimate(system: System, study: Study, options: Options) -> Result:
    if _moves_events(system):
        system = System(system.spec, system.posterior, system.occasions, passing=True)
    mode = first = find_mode(find_starts(system, study, options.report), options.report)
    notes = ("The method importance runs on the native engine.",) * (options.engine not in ("auto", "native"))
    result = conclude(mode, "native", notes, options.se)
    assert isinstance(result.uncertainty, Gaussian)
    if not np.isfinite(mode.stage.optimum.at.value):
        unstarted = "Importance sampling was not run: no Laplace fit was found to start it from."
        return replace(result, warnings=(unstarted, *result.warnings))
    if system.varying:  # otherwise there is nothing to integrate
        stage = stabilise(mode.stage, result.uncertainty) or mode.stage
        summit = climb(stage, mode.slopes, options.seed, options.report)
        mode = replace(mode, stage=summit.stage, slopes=summit.slopes)
        result = conclude(mode, "native", notes, options.se)
        if np.isfinite(summit.stage.optimum.at.value):
            options.report("drawing the subjects")
            result = _described(result, mode, summit)
    return replace(result, stan_code=None).with_outliers(outliers_of(first, options.report))
