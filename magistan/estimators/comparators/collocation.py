"""Bayesian spline collocation with an ODE penalty, after Liu, Wang, Nie and Cao (2019)."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.core.system import System
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.estimators.comparators.collocation_program import collocation_files
from magistan.estimators.comparators.matrix_exponential import nonlinear_states
from magistan.estimators.comparators.pilot_sampling import Preparation, sample
from magistan.estimators.comparators.splines import Knots
from magistan.options import Options
from magistan.results.result import Result
from magistan.stan.engines import StanFiles, density, load_program, stan_engine, stan_failures
from magistan.tolerances import ODE_TOLERANCE

# The counts of Newton steps that are tried, and at how many random points.
NEWTON_STEPS, PROBES = (1, 2, 3, 5, 8), 5
HOPELESS = 100.0  # in log density, below twice a typical point's depth: the sampler could not move
ENOUGH = 1.0  # in log density: what more steps may still gain at a typical point


def _with_enough_steps(files: StanFiles, system: System, engine: str) -> StanFiles:
    """Any count gives the same posterior, but with too few the sampler must follow a thin bent ridge."""
    if not nonlinear_states(system):
        return files
    random = np.random.default_rng(0)
    points = [
        {name: random.standard_normal(len(values)) for name, values in files.start.items()} for _ in range(PROBES)
    ]
    choices = [replace(files, data={**files.data, "newton_steps": count}) for count in NEWTON_STEPS]

    def heights(choice: StanFiles) -> Floats:
        program = load_program(engine, choice)
        return np.array([density(program, point)[0] for point in points])

    # A standard normal's typical points lie half its dimension below its peak.
    typical = density(load_program(engine, choices[-1]), files.start)[0] - sum(map(len, files.start.values()))
    best = heights(choices[-1])
    if not np.median(best) > typical - HOPELESS:
        raise InputError(
            f"{system.spec.origin}: the method collocation cannot sample this model: its equations are too "
            "stiff and nonlinear for the splines to follow the parameters. Use laplace, numerical-map or "
            "numerical-mcmc."
        )
    return next(choice for choice in choices if np.median(heights(choice)) > np.median(best) - ENOUGH)


def _program(prepared: Preparation, engine: str) -> tuple[StanFiles, Knots]:
    model, anchor = prepared.model, prepared.anchor
    system = model.grid.system
    insert = system.spec.settings.insert
    # The paper has one knot at each observation. Its `insert` is MAGI-ME's grid, not the knots.
    insert = 0 if system.posterior == "paper" else insert
    knots = Knots.place(model, anchor.phi, prepared.noise, insert)
    files = collocation_files(knots, model.likelihood, anchor, prepared.priors)
    return _with_enough_steps(files, system, engine), knots


def _warnings(knots: Knots) -> list[str]:
    system, subjects = knots.grid.system, knots.grid.study.subjects
    paper, warnings = system.posterior == "paper", []
    if paper:
        warnings.append(
            "Under the paper posterior the ODE penalty is not a normalised density, so it acts as a hidden "
            "prior and biases the rates, at times badly. Use the normalised posterior, unless the aim is "
            "to reproduce the paper."
        )
    if coarse := [subjects[index] for index in np.flatnonzero(knots.errors > ODE_TOLERANCE)]:
        if paper:
            remedy = "The normalised posterior adds knots where they are needed."
        elif system.spec.settings.insert is not None:
            remedy = "Raise [settings] insert, or remove it so that knots are added where they are needed."
        else:
            remedy = "Look for a discontinuity in the equations, or use the method numerical-mcmc."
        warnings.append(
            f"The splines have too few knots to follow the equations for {named('subject', coarse)}, by up "
            f"to {knots.errors.max():.2g} noise SDs, so the estimates may be biased. {remedy}"
        )
    return warnings


def estimate(system: System, study: Study, options: Options) -> Result:
    engine = stan_engine(options)
    prepared = Preparation.of(system, study, options)
    with stan_failures(options):
        files, knots = _program(prepared, engine)
    note = f"Cubic splines with {knots.grid.size:,} knots for each state, over all subjects."
    return sample(prepared, files, engine, options, [note], _warnings(knots))


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    with stan_failures(options):
        return _program(Preparation.of(system, study, options), "stan")[0]
