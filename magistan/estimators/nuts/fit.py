"""MAGI-MCMC: NUTS on the joint program, started from a Laplace fit and preconditioned by it."""

from dataclasses import dataclass, replace

import numpy as np
import psutil

from magistan.arrays import Floats
from magistan.core.classes import known_classes
from magistan.core.likelihood import Readings
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.estimators.laplace.checks import cautions, check_draws, check_fit
from magistan.estimators.laplace.classes import class_warnings, of_subjects
from magistan.estimators.laplace.fit import Mode, conclude, find_mode, outliers_of
from magistan.estimators.laplace.outcomes import check_hazards
from magistan.estimators.laplace.stable_rows import stabilise
from magistan.estimators.nuts.tuning import Sampler, worth_more
from magistan.initial.selection import find_starts
from magistan.magi.hessian import confirm
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import lift, minimise
from magistan.options import Options
from magistan.results.estimates.uncertainty import Gaussian, Samples
from magistan.results.result import Result
from magistan.stan.coordinates import off_bounds
from magistan.stan.engines import StanFiles, stan_engine, stan_failures
from magistan.stan.joint import joint_files
from magistan.stan.occasions import whole_draws
from magistan.stan.priors import Priors
from magistan.tolerances import OPTIMUM_TOLERANCE

CHECKED_DRAWS = 200  # against a numerical solution


@dataclass(frozen=True)
class Pilot:
    """The default priors, and the Laplace fit under them whose mode is that of the sampler's coordinates."""

    priors: Priors
    mode: Mode
    plain: Mode  # under the user's priors alone
    system: System  # the user's own, as is the study
    study: Study

    @classmethod
    def of(cls, system: System, study: Study, options: Options) -> "Pilot":
        if not known_classes(system).theta:
            raise InputError(
                f"{system.spec.origin}: every parameter has a value, so there are no curves to sample. "
                "Remove a value, or use the method laplace."
            )
        passing = system.changed(passing=True) if known_classes(system).has_moving_events else system
        plain = find_mode(find_starts(passing, study, options.report), options.report)
        priors = Priors.weak(plain.stage.marginal.layout, plain.stage.omega)
        options.report("preparing the sampler")
        mode = refit(plain, priors.as_layout(jacobian=True))
        if mode.stage.optimum.converged:
            gaussian = conclude(mode, "native").uncertainty
            assert isinstance(gaussian, Gaussian)
            mode = replace(mode, stage=stabilise(mode.stage, gaussian))
        return cls(priors, mode, plain, system, study)

    def of_subjects(self, result: Result, chances: Floats, seed: int) -> Result:
        return of_subjects(result, self.system, self.study, chances, seed)

    @property
    def files(self) -> StanFiles:
        stage = self.mode.stage
        optimum = stage.optimum
        return joint_files(stage.marginal.problem, self.priors, optimum.at, optimum.curvature)


def refit(mode: Mode, layout: ParameterMap) -> Mode:
    """The optimum under `layout`'s priors, with the same grid and hyperparameters."""
    stage = mode.stage
    marginal = Marginal(stage.marginal.problem, layout)
    omega = off_bounds(layout, lift(layout, stage.omega))
    at = marginal.move(omega, stage.optimum.at)
    if not np.isfinite(at.value):
        at = marginal.start(omega, stage.mesh.modes)
    optimum, slopes = confirm(marginal, minimise(marginal, at, OPTIMUM_TOLERANCE), OPTIMUM_TOLERANCE)
    mesh = replace(stage.mesh, modes=optimum.at.modes)
    return replace(mode, stage=replace(stage, mesh=mesh, marginal=marginal, optimum=optimum), slopes=slopes)


def _check_memory(files: StanFiles, options: Options) -> None:
    """The embedded Stan holds every draw of every grid point twice."""
    needed = 16 * options.chains * options.draws * sum(map(len, files.start.values()))
    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"Sampling {files.data['N']:,} grid points would need {needed / 2**30:.1f} GB of memory, and "
            f"{free / 2**30:.1f} GB are free. Lower --draws, or sample a subset of the subjects."
        )


def _departures(mode: Mode, samples: Samples, sampled: Readings) -> list[str]:
    """`sampled` (chains, draws, observations) are the readings of the sampler's own curves."""
    chains, draws = sampled.prediction.shape[:2]
    chosen = np.divmod(np.unique(np.linspace(0, chains * draws - 1, CHECKED_DRAWS).astype(int)), draws)
    return check_draws(mode.stage, samples.omega, samples.phi_draws[chosen].transpose(1, 0, 2), sampled.at(chosen))


def sample(pilot: Pilot, engine: str, options: Options) -> Result:
    from magistan.estimators.nuts.convergence import conclude_sampling  # ArviZ takes seconds to import

    stage = pilot.mode.stage
    system, study = stage.mesh.grid.system, stage.mesh.grid.study
    check_hazards(pilot.plain.stage)
    if not np.isfinite(stage.optimum.at.value):
        result = conclude(pilot.mode, "native")
        unstarted = "NUTS was not run: no Laplace fit was found to start it from. The estimates are that search's."
        result = replace(result, layout=pilot.priors.layout, converged=False, warnings=(unstarted, *result.warnings))
        return pilot.of_subjects(result, stage.optimum.at.chances, options.seed)
    files, normalised = pilot.files, stage.marginal.problem.rows is None
    if engine == "stan":
        _check_memory(files, options)
    if normalised or not stage.optimum.converged:
        warnings = cautions(system, study, stage.mesh.cycles, pilot.mode.starts)
    else:
        warnings = check_fit(stage, pilot.mode.starts)[1]
    warnings += class_warnings(pilot.plain.stage)
    options.report("building the Stan program")
    length = f"{options.chains} × {options.draws:,} draws after {options.warmup:,} of warm-up"
    notes: list[str] = []
    read = (["prediction"] + ["companion"] * system.spec.has_companions) * normalised
    with stan_failures(options):
        sampler = Sampler(engine, files, options)
        for tuning in sampler.tunings():
            draws = sampler.run(tuning, ["omega", "phi", *read, *["chance"] * bool(system.spec.shares)])
            options.report("diagnostics")
            omega, phi = draws.values["omega"], draws.values["phi"].swapaxes(2, 3)
            if pieces := stage.marginal.problem.pieces:
                phi = whole_draws(pieces, pilot.priors.layout, omega, phi, options.seed)
            samples = Samples(omega, phi, draws.statistics)
            settings = f"NUTS: {length}, {tuning}."
            result = conclude_sampling(study, pilot.priors, samples, engine, warnings, [settings, *notes])
            if not worth_more(tuning, draws, result.converged):
                break
            notes.append(f"An earlier run ({tuning}) failed its diagnostics, and its draws were discarded.")
    departures = (
        _departures(pilot.mode, samples, Readings(draws.values[read[0]], draws.values[read[-1]])) if read else []
    )
    result = replace(result, converged=result.converged and not departures, warnings=(*departures, *result.warnings))
    return pilot.of_subjects(
        replace(result, stan_code=files.code), draws.values.get("chance", np.empty(0)), options.seed
    )


def estimate(system: System, study: Study, options: Options) -> Result:
    engine = stan_engine(options)
    pilot = Pilot.of(system, study, options)
    return sample(pilot, engine, options).with_outliers(outliers_of(pilot.plain, options.report))


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    return Pilot.of(system, study, options).files
