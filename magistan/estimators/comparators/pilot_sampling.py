"""NUTS for the comparators: a pilot fit that chooses the coordinates, the run, and the draws as a `Result`."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.estimators.comparators.conclusion import gaussian_about
from magistan.estimators.comparators.solved_model import SolvedModel, by_solver
from magistan.estimators.laplace.checks import cautions
from magistan.estimators.laplace.fit import Mode
from magistan.estimators.laplace.refine import refine_until_stable
from magistan.estimators.nuts.convergence import conclude_sampling
from magistan.estimators.nuts.fit import refit
from magistan.initial.selection import find_starts
from magistan.initial.starts import Start
from magistan.magi.hessian import sensitivity
from magistan.magi.refinement import Mesh
from magistan.options import Options
from magistan.results.estimates.uncertainty import Samples, Uncertainty
from magistan.results.result import Result
from magistan.stan.anchor import Anchor
from magistan.stan.chains import Run
from magistan.stan.engines import StanFiles, load_program, stan_failures
from magistan.stan.priors import Priors

# The programs hold the events in one order, and the run-ins at one length. That fails a subject if more than
# one of these many draws would have other predictions, by this many noise SDs, on a timeline of its own.
CHECKED_DRAWS, MOST_LATENESS = 10, 0.5
MOVABLE_METHODS = "laplace, numerical-map or nlme"


@dataclass(frozen=True)
class Preparation:
    """What a pilot fit leaves for a sampler. Only the default priors' units bear on the posterior."""

    starts: list[Start]
    mesh: Mesh
    model: SolvedModel
    priors: Priors
    anchor: Anchor

    @classmethod
    def of(cls, system: System, study: Study, options: Options) -> "Preparation":
        starts = find_starts(system, study, options.report)
        # The normalised fit, since a sampler's mass is there under either name.
        stage = refine_until_stable(starts[0], options.report)
        priors = Priors.weak(starts[0].layout, stage.omega)
        plain = Mode(stage, sensitivity(stage.marginal, stage.optimum.at, stage.optimum.curvature), starts)
        stage = refit(plain, priors.as_layout(jacobian=True)).stage
        at, curvature, layout = stage.optimum.at, stage.optimum.curvature, priors.layout
        model = SolvedModel.of(stage.mesh, by_solver).ordered(at.phi)
        with stan_failures(options):
            anchor = model.anchor(layout, at.omega, at.phi, curvature)
        gaussian = gaussian_about(layout, at.omega, np.linalg.inv(curvature), at.phi, anchor.information)
        if study.records.steady.any():
            for phi in _some_draws(gaussian, len(study.subjects)):
                model = model.settled(phi, at.population.noise).ordered(at.phi)
        if system.has_moving_events and (late := _late(model, gaussian, at.population.noise)):
            raise InputError(
                f"{system.spec.origin}: the method {options.method} cannot move a dose past another record, "
                f"and the estimated lag or bioavailability may do so for {late}. Hold that parameter with "
                f"value, or use {MOVABLE_METHODS}."
            )
        return cls(starts, stage.mesh, model, priors, anchor)

    @property
    def noise(self) -> Floats:
        return self.anchor.layout.population(self.anchor.omega).noise


def _some_draws(uncertainty: Uncertainty, subjects: int) -> Floats:
    """φ (draws, parameters, subjects)."""
    return uncertainty.draw(CHECKED_DRAWS, np.random.default_rng(0), np.arange(subjects))[1].transpose(1, 0, 2)


def _late(model: SolvedModel, uncertainty: Uncertainty, noise: Floats) -> str:
    """The subjects whom the model's timeline does not serve, in words; empty if there are none."""
    subjects = model.grid.study.subjects
    misses = sum(~(model.lateness(phi, noise) <= MOST_LATENESS) for phi in _some_draws(uncertainty, len(subjects)))
    late = [subjects[index] for index in np.flatnonzero(np.greater(misses, 1))]
    return named("subject", late) if late else ""


def sample(
    prepared: Preparation, files: StanFiles, engine: str, options: Options, notes: list[str], warnings: list[str]
) -> Result:
    """Run a program whose parameters start with `move` and `scatter`, and are all nearly standard normal."""
    anchor, model, random = prepared.anchor, prepared.model, np.random.default_rng(options.seed)
    system, study = model.grid.system, model.grid.study
    starts = [
        {name: random.uniform(-1, 1, len(values)) for name, values in files.start.items()}
        for _ in range(options.chains)
    ]
    options.report("building the Stan program")
    with stan_failures(options):
        draws = load_program(engine, files).sample(Run(starts, options), ["move", "scatter"])
    options.report("diagnostics")
    omega = anchor.omega_at(draws.values["move"])
    phi = [list(map(anchor.phi_at, *chain)) for chain in zip(omega, draws.values["scatter"], strict=True)]
    samples = Samples(omega, np.array(phi), draws.statistics)
    warnings = [*warnings, *cautions(system, study, model.cycles, prepared.starts)]
    if late := _late(model, samples, prepared.noise):
        warnings.append(
            f"The posterior is wrong for {late}: some draws move a dose past another record, or need a "
            f"longer run-in to steady state, and the program can do neither. Use {MOVABLE_METHODS}."
        )
    result = conclude_sampling(study, prepared.priors, samples, engine, warnings, notes)
    return replace(result, converged=result.converged and not late, stan_code=files.code)
