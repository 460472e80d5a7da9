"""Numerical-MCMC: NUTS on the population parameters and the random effects, with Stan's ODE solvers."""

from magistan.data.study import Study
from magistan.estimators.anchored import Preparation, sample
from magistan.estimators.rivals import stan_engine
from magistan.manifold.system import System
from magistan.options import Options
from magistan.results.result import Result
from magistan.stan.engines import StanFiles
from magistan.stan.solver import Solver, solver_files


def _program(prepared: Preparation) -> tuple[StanFiles, Solver]:
    course, anchor, priors = prepared.course, prepared.anchor, prepared.priors
    solver = Solver.for_curves(prepared.mesh.grid, course.likelihood, anchor.phi, prepared.noise)
    return solver_files(course, anchor, solver, priors.context | {"sampler": True}, priors.data), solver


def estimate(system: System, study: Study, options: Options) -> Result:
    engine = stan_engine(options)
    prepared = Preparation.of(system, study, options)
    files, solver = _program(prepared)
    return sample(prepared, files, engine, options, [solver.note], [])


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    return _program(Preparation.of(system, study, options))[0]
