"""Bayesian spline collocation with an ODE penalty, after Liu, Wang, Nie and Cao (2019)."""

import numpy as np

from magistan.data.phrases import named
from magistan.data.study import Study
from magistan.estimators.anchored import Preparation, sample
from magistan.estimators.checks import ODE_TOLERANCE
from magistan.estimators.rivals import stan_engine
from magistan.manifold.system import System
from magistan.native.course import state_sizes
from magistan.native.splines import Knots
from magistan.options import Options
from magistan.results.result import Result
from magistan.stan.collocation import collocation_files
from magistan.stan.engines import StanFiles


def _program(prepared: Preparation) -> tuple[StanFiles, Knots]:
    course, anchor = prepared.course, prepared.anchor
    system = course.grid.system
    insert = system.spec.settings.insert
    # The paper has one knot at each observation. Its `insert` is MAGI-ME's grid, not the knots.
    insert = 0 if system.posterior == "paper" else insert
    knots = Knots.place(course, anchor.phi, prepared.noise, state_sizes(prepared.mesh), insert)
    return collocation_files(knots, course.likelihood, anchor, prepared.priors), knots


def _warnings(knots: Knots) -> list[str]:
    system, subjects = knots.grid.system, knots.grid.study.subjects
    paper, warnings = system.posterior == "paper", []
    if paper:
        warnings.append(
            "Under the paper posterior the ODE penalty is not a normalised density, so it acts as a hidden prior and "
            "biases the rates, at times badly. Use the normalised posterior, unless the aim is to reproduce the paper."
        )
    if coarse := [subjects[index] for index in np.flatnonzero(knots.errors > ODE_TOLERANCE)]:
        if paper:
            remedy = "The normalised posterior adds knots where they are needed."
        elif system.spec.settings.insert is not None:
            remedy = "Raise [settings] insert, or remove it so that knots are added where they are needed."
        else:
            remedy = "Look for a discontinuity in the equations, or use the method numerical-mcmc."
        warnings.append(
            f"The splines have too few knots to follow the equations for {named('subject', coarse)}, by up to "
            f"{knots.errors.max():.2g} noise SDs, so the estimates may be biased. {remedy}"
        )
    return warnings


def estimate(system: System, study: Study, options: Options) -> Result:
    engine = stan_engine(options)
    prepared = Preparation.of(system, study, options)
    files, knots = _program(prepared)
    note = f"Cubic splines with {len(knots.grid.step):,} knots for each state, over all subjects."
    return sample(prepared, files, engine, options, [note], _warnings(knots))


def stan_program(system: System, study: Study, options: Options) -> StanFiles:
    return _program(Preparation.of(system, study, options))[0]
