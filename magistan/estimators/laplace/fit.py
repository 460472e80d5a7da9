"""The Laplace fit: starting values, the native optimum, Stan's optimum, standard errors and the closing checks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.laplace.checks import check_fit
from magistan.estimators.laplace.outliers import find_outliers
from magistan.estimators.laplace.paper import fit_paper
from magistan.estimators.laplace.stages import Stage, tighten
from magistan.estimators.laplace.student_intervals import interval_widening
from magistan.initial.contest import find_starts
from magistan.initial.starts import Start
from magistan.magi.optimise import Sensitivity, confirm
from magistan.options import Options, Report
from magistan.results.confidence import assess
from magistan.results.outliers import Outliers
from magistan.results.result import Result
from magistan.results.uncertainty import Gaussian
from magistan.stan.engines import StanFailure, StanFiles, check_installed
from magistan.stan.marginal import MEMORY_BUDGET, embedded_memory, marginal_code, marginal_files, optimise_in_stan
from magistan.tolerances import GRID_TOLERANCE, OPTIMUM_TOLERANCE


@dataclass(frozen=True)
class Mode:
    """The optimum of the last stage, its derivatives, and the other optima that the search found."""

    stage: Stage
    slopes: Sensitivity
    starts: list[Start]


def find_mode(starts: list[Start], report: Report = Options.report) -> Mode:
    """On the native engine, from the first of `starts`."""
    stage = (fit_paper if starts[0].layout.system.posterior == "paper" else tighten)(starts[0], report)
    report("standard errors")
    optimum, slopes = confirm(stage.marginal, stage.optimum, OPTIMUM_TOLERANCE)
    if (np.abs(optimum.at.omega - stage.omega) > GRID_TOLERANCE * optimum.errors).any():
        stage = replace(stage, departure=None)
    return Mode(replace(stage, optimum=optimum, mesh=replace(stage.mesh, modes=optimum.at.modes)), slopes, starts)


def outliers_of(mode: Mode, report: Report) -> Outliers:
    def refit(study: Study) -> Stage:
        def again(message: str) -> None:
            report(f"without possible outliers: {message}")

        return find_mode(find_starts(mode.stage.mesh.grid.system, study, again), again).stage

    return find_outliers(mode.stage, refit)


def _in_stan(mode: Mode, options: Options) -> tuple[Mode, str, tuple[str, ...]]:
    """The mode as Stan finds it, the engine that gave the result, and why if that is not Stan."""
    stage, automatic = mode.stage, options.engine == "auto"
    memory = embedded_memory(stage.marginal.problem)
    if options.engine == "native":
        return mode, "native", ()
    if automatic and memory > MEMORY_BUDGET:
        sizes = f"{memory / 2**30:.1f} GB, and its budget is {MEMORY_BUDGET / 2**30:.1f} GB"
        return mode, "native", (f"The native engine was used: the embedded Stan would need about {sizes}.",)
    if not stage.optimum.converged:
        return mode, "native", ("Stan was not run: the native engine found no optimum for it to start from.",)
    engine = "stan" if automatic else options.engine
    options.report("optimising in Stan")
    try:
        found = optimise_in_stan(engine, stage.marginal, stage.optimum.at, mode.slopes)
    except StanFailure as error:
        if automatic:
            return mode, "native", (f"The native engine was used, since Stan failed: {error.reason}.",)
        raise InputError(f"The {engine} engine failed on this model: {error.reason}. Use the native engine.") from None
    stage = replace(stage, optimum=replace(stage.optimum, at=found.at), mesh=replace(stage.mesh, modes=found.at.modes))
    return replace(mode, stage=stage, slopes=found.slopes), engine, ()


def conclude(mode: Mode, engine: str, notes: tuple[str, ...] = ()) -> Result:
    stage, slopes = mode.stage, mode.slopes
    at, layout = stage.optimum.at, stage.marginal.layout
    converged, warnings = check_fit(stage, mode.starts)
    phi_slope = np.einsum("dw,dps->wps", np.linalg.inv(slopes.directions), slopes.phi)
    # The paper's posterior keeps the paper's normal intervals.
    widening = interval_widening(stage.marginal, at) if converged and layout.system.posterior != "paper" else 1.0
    confidence = assess(
        layout,
        at.omega,
        slopes.hessian,
        converged,
        stage.marginal.fisher(at),
        widening,
        lambda omega: stage.marginal.start(omega, at.modes).value,
    )
    covariance = confidence.covariance * np.outer(widening, widening)  # so that every draw agrees with the intervals
    gaussian = Gaussian(at.omega, covariance, at.phi, at.covariance, phi_slope)
    return Result(
        study=stage.mesh.grid.study,
        layout=layout,
        uncertainty=gaussian,
        estimates=confidence.estimates,
        engine=engine,
        converged=converged,
        log_likelihood=float(at.log_likelihood) if np.isfinite(at.value) else np.nan,
        warnings=(*warnings, *confidence.warnings),
        notes=notes,
        stan_code=partial(marginal_code, layout),
    )


def estimate(system: System, study: Study, options: Options) -> Result:
    check_installed(options.engine)
    mode, engine, notes = _in_stan(find_mode(find_starts(system, study, options.report), options.report), options)
    options.report("checking against the equations")
    return conclude(mode, engine, notes).with_outliers(outliers_of(mode, options.report))


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    mode = find_mode(find_starts(system, study))
    return marginal_files(mode.stage.marginal, mode.stage.optimum.at, mode.slopes)
