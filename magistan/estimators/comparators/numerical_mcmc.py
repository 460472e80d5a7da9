"""Numerical-MCMC: NUTS on the population parameters and the random effects, with Stan's ODE solvers."""

from magistan.core.system import System
from magistan.data.study import Study
from magistan.estimators.comparators.pilot_sampling import Preparation, sample
from magistan.estimators.comparators.solver_program import Solver, solver_files
from magistan.options import Options
from magistan.results.result import Result
from magistan.stan.engines import StanFiles, stan_engine


def _program(prepared: Preparation) -> tuple[StanFiles, Solver]:
    model, anchor, priors = prepared.model, prepared.anchor, prepared.priors
    solver = Solver.for_curves(prepared.mesh.grid, model.likelihood, anchor.phi, prepared.noise)
    return solver_files(model, anchor, solver, priors.context | {"sampler": True}, priors.data), solver


def estimate(system: System, study: Study, options: Options) -> Result:
    engine = stan_engine(options)
    prepared = Preparation.of(system, study, options)
    files, solver = _program(prepared)
    return sample(prepared, files, engine, options, [solver.note], [])


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    return _program(Preparation.of(system, study, options))[0]
