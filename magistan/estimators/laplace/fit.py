"""The Laplace fit: starting values, the native optimum, Stan's optimum, standard errors and the closing checks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import without_classes
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.laplace.checks import check_fit
from magistan.estimators.laplace.classes import class_warnings, in_likeliest_classes, of_subjects
from magistan.estimators.laplace.error import error_warnings, influence, laplace_error
from magistan.estimators.laplace.observed import with_observed_curvature
from magistan.estimators.laplace.outcomes import check_hazards, separation
from magistan.estimators.laplace.outliers import find_outliers
from magistan.estimators.laplace.paper import fit_paper
from magistan.estimators.laplace.refine import refine_until_stable
from magistan.estimators.laplace.student_intervals import interval_widening
from magistan.initial.selection import find_starts
from magistan.initial.starts import Start
from magistan.initial.warm import starts_for
from magistan.magi.hessian import Sensitivity, confirm, sensitivity
from magistan.magi.optimise import definite
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.options import Options, Report
from magistan.results.estimates.confidence import assess
from magistan.results.estimates.outliers import Outliers
from magistan.results.estimates.uncertainty import Gaussian
from magistan.results.result import Result
from magistan.stan.engines import StanFailure, StanFiles, check_installed
from magistan.stan.marginal import MEMORY_BUDGET, embedded_memory, marginal_code, marginal_files, optimise_in_stan
from magistan.tolerances import GRID_TOLERANCE, OPTIMUM_TOLERANCE

SANDWICH_SUBJECTS = 3  # for each estimate, below which there is a warning
SANDWICH_NOTE = "The standard errors are the sandwich's, from the {}' scores."


@dataclass(frozen=True)
class Mode:
    """The optimum of the last stage, its derivatives, and the other optima that the search found."""

    stage: Stage
    slopes: Sensitivity
    starts: list[Start]


def find_mode(starts: list[Start], report: Report = Options.report) -> Mode:
    """On the native engine, from the first of `starts`."""
    stage = (fit_paper if starts[0].layout.system.posterior == "paper" else refine_until_stable)(starts[0], report)
    report("standard errors")
    optimum, slopes = confirm(stage.marginal, stage.optimum, OPTIMUM_TOLERANCE)
    if (np.abs(optimum.at.omega - stage.omega) > GRID_TOLERANCE * optimum.errors).any():
        stage = replace(stage, solver_discrepancy=None)
    return Mode(replace(stage, optimum=optimum, mesh=replace(stage.mesh, modes=optimum.at.modes)), slopes, starts)


def with_curvature(mode: Mode) -> Mode:
    """As `[settings] curvature` asks."""
    stage, system = mode.stage, mode.stage.marginal.layout.system
    if system.spec.settings.curvature != "observed" or stage.marginal.problem.rows or not stage.optimum.converged:
        return mode
    stage = with_observed_curvature(stage)
    slopes = sensitivity(stage.marginal, stage.optimum.at, stage.optimum.curvature)
    # The Hessian is the usual objective's, which need not be convex away from its own optimum.
    is_convex = (
        np.linalg.eigvalsh(np.nan_to_num(slopes.directions.T @ slopes.hessian @ slopes.directions)).min(initial=1) > 0
    )
    return replace(mode, stage=stage, slopes=slopes if is_convex else mode.slopes)


def outliers_of(mode: Mode, report: Report) -> Outliers:
    def refit(study: Study) -> Stage:
        def again(message: str) -> None:
            report(f"without possible outliers: {message}")

        layout, mean = mode.stage.marginal.layout, mode.stage.optimum.at.population.mean
        starts = find_starts(layout.system, without_classes(layout.system.spec, study), again, mean[layout.fixed, 0])
        return in_likeliest_classes(find_mode(starts, again).stage)

    return find_outliers(in_likeliest_classes(mode.stage), refit)


def _in_stan(mode: Mode, options: Options) -> tuple[Mode, str, tuple[str, ...]]:
    """The mode as Stan finds it, the engine that gave the result, and why if that is not Stan."""
    stage, automatic = mode.stage, options.engine == "auto"
    if options.engine == "native" or not stage.marginal.layout.size:
        return mode, "native", ()
    if stage.marginal.layout.system.spec.settings.curvature == "observed":
        return mode, "native", ('The native engine was used: only it has curvature = "observed".',)
    if automatic and (memory := embedded_memory(stage.marginal)) > MEMORY_BUDGET:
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


def _scores(stage: Stage, se: str) -> tuple[Floats | None, list[str]]:
    """The subjects', if the standard errors are to be the sandwich's, and any warning."""
    problem, size = stage.marginal.problem, stage.marginal.layout.size
    subjects, noun = len(problem.units.counts), problem.grid.study.units
    if se != "sandwich" or not np.isfinite(stage.optimum.at.value):
        return None, []
    if subjects <= size:
        raise InputError(
            f"Sandwich standard errors need more {noun} than estimates, and there are {subjects} for {size}. "
            "Use the Hessian's."
        )
    warning = f"With {subjects} {noun} for {size} estimates, sandwich standard errors are noisy and often too small."
    return problem.units.total(stage.marginal.scores(stage.optimum.at)), [warning] * (
        subjects < SANDWICH_SUBJECTS * size
    )


def conclude(mode: Mode, engine: str, notes: tuple[str, ...] = (), se: str = Options.se) -> Result:
    found = mode.stage.solver_discrepancy or solver_discrepancy(mode.stage)
    stage, slopes = replace(mode.stage, solver_discrepancy=found), mode.slopes
    at, layout = stage.optimum.at, stage.marginal.layout
    check_hazards(stage)
    converged, warnings = check_fit(stage, mode.starts)
    if separated := separation(stage, slopes.hessian):
        converged, warnings = False, separated + (warnings if converged else warnings[1:])
    scores, few = _scores(stage, se)
    phi_slope = np.einsum("dw,dps->wps", np.linalg.inv(slopes.directions), slopes.phi)
    # The paper's posterior keeps the paper's normal intervals.
    widening = interval_widening(stage.marginal, at) if converged and layout.system.posterior != "paper" else 1.0
    confidence = assess(
        layout,
        at.omega,
        slopes.hessian,
        converged,
        None if any(layout.system.curvature_terms) else stage.marginal.fisher(at),  # which a user's density lacks
        widening,
        lambda omega: stage.marginal.start(omega, at.modes).value,
        scores,
    )
    # The grid's error moves the log-likelihood far more than the estimates, and to first order by this much.
    gain = found.gain if layout.system.posterior != "paper" else 0.0
    covariance = confidence.covariance * np.outer(widening, widening)  # so that every draw agrees with the intervals
    gaussian = Gaussian(at.omega, covariance, at.phi, at.covariance, phi_slope)
    return Result(
        study=stage.mesh.grid.study,
        layout=layout,
        uncertainty=gaussian,
        estimates=confidence.estimates,
        engine=engine,
        converged=converged,
        log_likelihood=float(at.log_likelihood + gain) if np.isfinite(at.value) else np.nan,
        warnings=(*warnings, *confidence.warnings, *few),
        notes=(*notes, *[SANDWICH_NOTE.format(stage.mesh.grid.study.units)] * (scores is not None)),
        stan_code=partial(marginal_code, layout),
    )


def moves_of(mode: Mode, result: Result) -> Floats:
    """The `influence` of a gradient on the result's estimates."""
    layout = result.layout
    covariance = np.linalg.inv(definite(mode.slopes.hessian, layout.steps))
    return influence(layout, mode.stage.omega, covariance, result.estimates)


def estimate(system: System, study: Study, options: Options) -> Result:
    check_installed(options.engine)
    mode = find_mode(starts_for(system, study, options), options.report)
    mode, engine, notes = _in_stan(with_curvature(mode), options)
    options.report("checking against the equations")
    result = conclude(mode, engine, notes, options.se)
    result = replace(result, warnings=(*class_warnings(mode.stage), *result.warnings))
    if result.converged and system.posterior != "paper":
        options.report("measuring Laplace's error")
        assert isinstance(result.uncertainty, Gaussian)
        error = laplace_error(mode.stage, result.uncertainty, moves_of(mode, result), options.seed)
        warnings = (*result.warnings, *error_warnings(error, result))
        result = replace(result, laplace_error=error if np.isfinite(error) else None, warnings=warnings)
    result = of_subjects(result, system, study, mode.stage.optimum.at.chances, options.seed)
    return result.with_outliers(outliers_of(mode, options.report))


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    mode = find_mode(find_starts(system, study))
    return marginal_files(mode.stage.marginal, mode.stage.optimum.at, mode.slopes)
