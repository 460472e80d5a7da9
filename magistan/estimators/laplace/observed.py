"""Laplace's approximation with each subject's whole Hessian in place of Gauss-Newton's, as NONMEM's LAPLACE has it.

The two differ by a ratio of determinants. Its gradient would need the curves' third derivatives, so it is differenced.
"""

from dataclasses import replace

import numpy as np

from magistan.estimators.laplace.stages import Stage
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import Optimum, bfgs, damped_step, whitening
from magistan.tolerances import GOOD_ENOUGH

NUDGE = 0.03  # standard errors
MOST_STEPS = 20


def _excess(marginal: Marginal, at: Evaluation) -> float:
    """What the whole Hessian adds to the objective."""
    factor, identity = at.population.factor, np.eye(at.population.factor.shape[1])
    whole, partial = (
        np.linalg.slogdet(identity + factor.T @ marginal.by_subject(at, matrix) @ factor)[1].sum()
        for matrix in (at.laplace.hessian, at.laplace.information)
    )
    return 0.5 * float(whole - partial)


def with_observed_curvature(stage: Stage) -> Stage:
    """From the usual optimum. The result's gradient stays the usual objective's."""
    marginal, at, curvature = stage.marginal, stage.optimum.at, stage.optimum.curvature
    directions, before, converged = whitening(curvature, marginal.layout.steps), None, False
    for _ in range(MOST_STEPS):
        excess = _excess(marginal, at)
        slopes = [
            (_excess(marginal, marginal.move(at.omega + NUDGE * each, at)) - excess) / NUDGE for each in directions.T
        ]
        whole = replace(at, gradient=at.gradient + np.linalg.solve(directions.T, slopes))
        if not np.isfinite(whole.gradient).all():
            break
        if before:
            curvature = bfgs(curvature, whole.omega - before.omega, whole.gradient - before.gradient)
        step, before = damped_step(marginal.layout, whole, curvature, 0.5), whole
        if not np.isfinite((new := marginal.move(at.omega + step, at)).value):
            break
        at = new
        if converged := bool(abs(step @ whole.gradient) < GOOD_ENOUGH**2):
            break
    at = replace(at, log_likelihood=at.log_likelihood - _excess(marginal, at))
    optimum = Optimum(at, curvature, converged)
    return replace(stage, mesh=replace(stage.mesh, modes=at.modes), optimum=optimum, departure=None)
