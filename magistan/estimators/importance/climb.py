"""Newton's method on the exact likelihood, with as many draws as each subject turns out to need."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.estimators.laplace.stages import Stage
from magistan.magi.exact import BATCHES, ExactMarginal, Integrals, Proposal, integrate
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import Optimum, Sensitivity, bfgs, damped_step, definite, lift, off_saddle, sensitivity
from magistan.options import Report
from magistan.tolerances import GOOD_ENOUGH, OPTIMUM_TOLERANCE

FIRST_DRAWS = 64  # in each of a subject's batches
MOST_POINTS = 3e7  # in one pass over all draws, which is a second or two
ADAPTING_ROUNDS = 2
# The Hessian needs a pass for each estimate. Past so many grid points in all it takes fewer draws, down to this share.
HESSIAN_POINTS, HESSIAN_SHARE = 2e7, 8
NEAR = 0.3  # standard errors from the top, where the draws are judged
STALE_AFTER = 0.07  # standard errors that the estimates may move before the Hessian is taken again
STEPS_BETWEEN = 6  # Hessians, at most
MOST_STEPS, MOST_SHORTENINGS = 60, 5


@dataclass(frozen=True)
class Summit:
    stage: Stage  # with an `ExactMarginal`
    slopes: Sensitivity
    integrals: Integrals


def _errors(exact: Integrals, curvature: Floats) -> Floats:
    """The Monte Carlo errors (ω, subjects) of the estimates, in standard errors."""
    covariance = np.linalg.inv(curvature)
    return covariance @ exact.gradient_error / np.sqrt(np.diag(covariance))[:, None]


def _slopes(marginal: ExactMarginal, at: Evaluation, curvature: Floats) -> Sensitivity:
    proposal = marginal.integrals(at).adapted
    excess = BATCHES * proposal.counts @ marginal.problem.grid.nodes.counts * len(curvature) / HESSIAN_POINTS
    share = min(2 ** int(np.log2(max(excess, 1))), HESSIAN_SHARE)
    proposal = replace(proposal, counts=np.maximum(proposal.counts // share, FIRST_DRAWS))
    rough = ExactMarginal(marginal.problem, marginal.guide, proposal)
    return sensitivity(rough, rough.move(at.omega, at), curvature)


def _step(marginal: ExactMarginal, at: Evaluation, curvature: Floats) -> Evaluation | None:
    """The value has Monte Carlo error of its own, so it only guards against a step that is plainly bad."""
    step = damped_step(marginal.layout, at, curvature, 1.0)
    allowed = 3 * np.linalg.norm(marginal.integrals(at).value_error) * np.sqrt(abs(at.gradient @ step)) + 1e-6
    for _ in range(MOST_SHORTENINGS):
        new = marginal.move(at.omega + step, at)
        if new.value < at.value + allowed:
            return new
        step = step / 3
    return None


def climb(stage: Stage, guide: Marginal, slopes: Sensitivity, seed: int, report: Report) -> Summit:
    """From the Laplace optimum of `guide`, with the derivatives there."""
    problem, layout, at = stage.marginal.problem, stage.marginal.layout, stage.optimum.at
    proposal = Proposal.first(np.arange(problem.subjects), len(at.modes.z), FIRST_DRAWS, seed)
    for _ in range(ADAPTING_ROUNDS):
        proposal = integrate(stage.marginal, at, proposal).adapted
    marginal = ExactMarginal(problem, guide, proposal)
    at, curvature = marginal.move(lift(layout, at.omega), at), stage.optimum.curvature
    anchor, steps, converged = np.full(layout.size, np.inf), 0, False  # where the Hessian was taken, and steps since

    nodes = problem.grid.nodes.counts

    def length(step: Floats) -> float:
        return float(np.sqrt(abs(step @ curvature @ step)))

    for number in range(1, MOST_STEPS + 1):
        if not np.isfinite(at.value):
            break
        report(f"exact likelihood, step {number}: {BATCHES * marginal.proposal.counts.sum():,} draws")
        exact, left = marginal.integrals(at), length(damped_step(layout, at, curvature))
        errors, fresh = _errors(exact, curvature), length(at.omega - anchor) < STALE_AFTER
        noise, more = float(np.linalg.norm(errors)), exact.adapted.enlarged(errors, exact.effective, nodes, MOST_POINTS)
        if more and left < max(NEAR, 2 * noise):
            marginal = ExactMarginal(problem, guide, more)
            at = marginal.move(at.omega, at)
        elif steps >= STEPS_BETWEEN or (left < STALE_AFTER / 2 and not fresh):
            slopes, anchor, steps = _slopes(marginal, at, curvature), at.omega, 0
            if not np.isfinite(slopes.hessian).all():
                break
            curvature = definite(slopes.hessian, layout.steps)
            at = off_saddle(marginal, at, slopes.hessian) or at
        elif converged := left < max(OPTIMUM_TOLERANCE, min(noise / 3, STALE_AFTER / 2)):
            break
        elif new := _step(marginal, at, curvature):
            at, steps, curvature = new, steps + 1, bfgs(curvature, new.omega - at.omega, new.gradient - at.gradient)
        elif fresh:
            converged = left < max(noise, GOOD_ENOUGH)
            break
        else:
            steps = STEPS_BETWEEN
    mesh, optimum = replace(stage.mesh, modes=at.modes), Optimum(at, curvature, converged)
    stage = replace(stage, mesh=mesh, marginal=marginal, optimum=optimum, departure=None)
    return Summit(stage, slopes, marginal.integrals(at))
