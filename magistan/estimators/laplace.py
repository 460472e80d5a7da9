"""The Laplace fit: starting values, the native optimum, Stan's optimum, standard errors and the closing checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.checks import check_fit
from magistan.estimators.confidence import assess
from magistan.estimators.few_subjects import interval_widening
from magistan.estimators.paper import fit_paper
from magistan.estimators.pooled import search
from magistan.estimators.stages import STABLE, TOLERANCE, Stage, Work, tighten
from magistan.estimators.starts import Start, choose
from magistan.kernel.library import threads
from magistan.manifold.likelihood import noise_terms
from magistan.manifold.system import System
from magistan.native.optimise import Sensitivity, confirm
from magistan.options import Options
from magistan.results.result import Result
from magistan.results.uncertainty import Gaussian
from magistan.stan.engines import StanFailure, StanFiles, check_installed
from magistan.stan.marginal import MEMORY_BUDGET, embedded_memory, marginal_code, marginal_files, optimise_in_stan


@dataclass(frozen=True)
class Mode:
    """The optimum of the last stage, its derivatives, and the other optima that the search found."""

    stage: Stage
    slopes: Sensitivity
    starts: list[Start]


@contextmanager
def working(options: Options) -> Iterator[Work]:
    with threads(options.jobs or 1):
        yield Work(options.report)


def find_starts(system: System, study: Study, work: Work) -> list[Start]:
    if not noise_terms(system.spec) and not system.parameters:
        raise InputError(
            f"{system.spec.origin} leaves nothing to estimate: every parameter has a value and the noise has an sd. "
            "Remove one of them."
        )
    work.report("searching for starting values")
    return choose(system, study, search(system, study))


def find_mode(starts: list[Start], work: Work) -> Mode:
    """On the native engine, from the first of `starts`."""
    stage = (fit_paper if starts[0].layout.system.posterior == "paper" else tighten)(starts[0], work)
    work.report("standard errors")
    optimum, slopes = confirm(stage.marginal, stage.optimum, TOLERANCE)
    if (np.abs(optimum.at.omega - stage.omega) > STABLE * optimum.errors).any():
        stage = replace(stage, departure=None)
    return Mode(replace(stage, optimum=optimum, mesh=replace(stage.mesh, modes=optimum.at.modes)), slopes, starts)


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
    options.report("compiling and optimising in CmdStan" if engine == "cmdstan" else "optimising in Stan")
    try:
        found = optimise_in_stan(engine, stage.marginal, stage.optimum.at, mode.slopes)
    except StanFailure as error:
        reason = " ".join(str(error).split())[:300]
        if automatic:
            return mode, "native", (f"The native engine was used, since Stan failed: {reason}.",)
        raise InputError(f"The {engine} engine failed on this model: {reason}. Use the native engine.") from None
    stage = replace(stage, optimum=replace(stage.optimum, at=found.at), mesh=replace(stage.mesh, modes=found.at.modes))
    return replace(mode, stage=stage, slopes=found.slopes), engine, ()


def conclude(mode: Mode, engine: str, notes: tuple[str, ...] = ()) -> Result:
    stage, slopes = mode.stage, mode.slopes
    at, layout = stage.optimum.at, stage.marginal.layout
    converged, warnings = check_fit(stage, mode.starts)
    phi_covariance = at.by_phi(at.laplace.covariance)
    phi_slope = np.einsum("dw,dps->wps", np.linalg.inv(slopes.directions), slopes.phi)
    # The paper's posterior keeps the paper's normal intervals.
    widening = interval_widening(stage.marginal, at) if converged and layout.system.posterior != "paper" else 1.0
    confidence = assess(layout, at.omega, slopes.hessian, converged, stage.marginal.fisher(at), widening)
    covariance = confidence.covariance * np.outer(widening, widening)  # so that every draw agrees with the intervals
    gaussian = Gaussian(at.omega, covariance, at.phi, *map(np.nan_to_num, (phi_covariance, phi_slope)))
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
    with working(options) as work:
        mode, engine, notes = _in_stan(find_mode(find_starts(system, study, work), work), options)
        options.report("checking against the equations")
        return conclude(mode, engine, notes)


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    with working(options) as work:
        mode = find_mode(find_starts(system, study, work), work)
    return marginal_files(mode.stage.marginal, mode.stage.optimum.at, mode.slopes)
