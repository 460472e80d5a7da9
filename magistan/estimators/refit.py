"""A fit for its estimates and log-likelihood alone, as a workflow needs many of."""

from dataclasses import dataclass

import numpy as np

from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.importance.fit import summit_of
from magistan.estimators.laplace.checks import check_fit
from magistan.estimators.laplace.fit import find_mode, with_curvature
from magistan.estimators.laplace.outcomes import check_hazards, separation
from magistan.estimators.laplace.stages import Stage, departure, tighten
from magistan.initial.warm import starts_for
from magistan.options import Options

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


def refit(system: System, study: Study, options: Options) -> Refit:
    starts = starts_for(system, study, options)
    if options.method == "importance":
        summit = summit_of(mode := find_mode(starts), options)
        stage = (summit or mode).stage
    elif system.spec.settings.curvature == "observed" or not options.parent:
        stage = with_curvature(find_mode(starts)).stage
    else:  # near a parent's optimum, which its Hessian has confirmed
        stage = tighten(starts[0], options.report)
    check_hazards(stage)
    converged, warnings = check_fit(stage, [])
    warnings = separation(stage, stage.optimum.curvature) or ([] if converged else warnings)
    value = stage.optimum.at.log_likelihood + (stage.departure or departure(stage)).gain
    return Refit(stage, float(value) if np.isfinite(value) else -np.inf, " ".join(warnings[:1]))
