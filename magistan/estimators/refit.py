"""A fit for its estimates and log-likelihood alone, as a workflow needs many of."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.importance.fit import exact_optimum_of
from magistan.estimators.laplace.checks import check_fit
from magistan.estimators.laplace.fit import find_mode, with_curvature
from magistan.estimators.laplace.outcomes import check_hazards, separation
from magistan.estimators.laplace.refine import refine_until_stable
from magistan.initial.warm import starts_for
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import damped_step, minimise
from magistan.magi.refinement import STRAYED, reordered
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.options import Options
from magistan.tolerances import GOOD_ENOUGH

METHODS = ("laplace", "importance")


@dataclass(frozen=True)
class Refit:
    stage: Stage
    log_likelihood: float
    failure: str  # why it did not converge, if so


def check_method(method: str, posterior: str, workflow: str) -> None:
    if method not in METHODS or posterior == "paper":
        raise InputError(
            f"{workflow} needs the method laplace or importance and the normalised posterior, and this is {method} "
            f"with the {posterior} one. Fit with those."
        )


def reweighted(stage: Stage, weights: Floats) -> Floats | None:
    """Return the optimum with these weights on the subjects, unless it is too far for this stage's grid to serve."""
    marginal, at = Marginal(stage.marginal.problem, stage.marginal.layout, weights), stage.optimum.at
    first = marginal.total(at.omega, at.population, at.modes, at.laplace, at.tolerance)
    found, layout = minimise(marginal, first, GOOD_ENOUGH, stage.optimum.curvature), marginal.layout
    is_near = (np.abs(found.at.phi - at.phi) < STRAYED * layout.sizes[:, None])[:, weights > 0].all()
    if not (found.converged and is_near and layout.limits is None) or len(reordered(stage.mesh, found.at.phi)):
        return None
    return found.at.omega + damped_step(layout, found.at, found.curvature, GOOD_ENOUGH)


def refit(system: System, study: Study, options: Options) -> Refit:
    starts = starts_for(system, study, options)
    if options.method == "importance":
        optimum = exact_optimum_of(mode := find_mode(starts), options)
        stage = (optimum or mode).stage
    elif system.spec.settings.curvature == "observed" or not options.parent:
        stage = with_curvature(find_mode(starts)).stage
    else:  # near a parent's optimum, which its Hessian has confirmed
        stage = refine_until_stable(starts[0], options.report)
    check_hazards(stage)
    converged, warnings = check_fit(stage, [])
    warnings = separation(stage, stage.optimum.curvature) or ([] if converged else warnings)
    value = stage.optimum.at.log_likelihood + (stage.solver_discrepancy or solver_discrepancy(stage)).gain
    return Refit(stage, float(value) if np.isfinite(value) else -np.inf, " ".join(warnings[:1]))
