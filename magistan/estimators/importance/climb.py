"""Newton's method on the exact likelihood, with as many draws as each subject turns out to need."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.estimators.laplace.stages import Stage
from magistan.magi.exact import BATCHES, ExactMarginal, Integrals, Proposal, integrate
from magistan.magi.marginal import Evaluation
from magistan.magi.optimise import Optimum, Sensitivity, bfgs, damped_step, definite, lift, off_saddle, sensitivity
from magistan.options import Report
from magistan.tolerances import GOOD_ENOUGH, MONTE_CARLO_TOLERANCE, OPTIMUM_TOLERANCE

FIRST_DRAWS, MOST_DRAWS = 64, 2**15  # in each of a subject's batches
MOST_POINTS = 3e8  # grid points in one pass over all draws, which is about ten seconds
HESSIAN_SHARE = 4  # it takes this many times fewer draws, since their errors nearly cancel in a difference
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
    """The Monte Carlo errors (1 + ω, subjects) of the log-likelihood, and of the estimates in standard errors."""
    covariance = np.linalg.inv(curvature)
    return np.vstack([exact.value_error, covariance @ exact.gradient_error / np.sqrt(np.diag(covariance))[:, None]])


def _with_more_draws(exact: Integrals, curvature: Floats, nodes: Floats) -> Proposal | None:
    """None if there are enough, or as many as can be had."""
    proposal, errors = exact.adapted, np.square(_errors(exact, curvature))
    excess = errors.sum(axis=1) / MONTE_CARLO_TOLERANCE**2
    if excess.max() < 1:
        return None
    # One difference is a noisy measure of a subject's error, so its weights have a say too.
    seen, expected = errors[excess > 1].sum(axis=0), exact.effective**-2.0
    need = (seen / seen.mean() + expected / expected.mean()) * excess.max() / 2
    factor = np.where(need > 16, 4, np.where(need > 1, 2, 1))
    counts = np.minimum(proposal.counts * factor, MOST_DRAWS)
    return (
        replace(proposal, counts=counts)
        if (counts > proposal.counts).any() and BATCHES * counts @ nodes < MOST_POINTS
        else None
    )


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


def climb(stage: Stage, slopes: Sensitivity, seed: int, report: Report) -> Summit:
    """From a Laplace optimum, with the derivatives there."""
    problem, layout, at = stage.marginal.problem, stage.marginal.layout, stage.optimum.at
    proposal = Proposal.first(np.arange(problem.subjects), len(at.modes.z), FIRST_DRAWS, seed)
    marginal = ExactMarginal(problem, layout, integrate(stage.marginal, at, proposal).adapted)
    at, curvature = marginal.move(lift(layout, at.omega), at), stage.optimum.curvature
    anchor, steps, converged = np.full(layout.size, np.inf), 0, False  # where the Hessian was taken, and steps since

    def length(step: Floats) -> float:
        return float(np.sqrt(abs(step @ curvature @ step)))

    for number in range(1, MOST_STEPS + 1):
        if not np.isfinite(at.value):
            break
        report(f"exact likelihood, step {number}: {BATCHES * marginal.proposal.counts.sum():,} draws")
        exact, left = marginal.integrals(at), length(damped_step(layout, at, curvature))
        noise = float(np.linalg.norm(_errors(exact, curvature)[1:]))
        fresh = length(at.omega - anchor) < STALE_AFTER
        if left < max(NEAR, 2 * noise) and (more := _with_more_draws(exact, curvature, problem.grid.nodes.counts)):
            marginal = ExactMarginal(problem, layout, more)
            at = marginal.move(at.omega, at)
        elif steps >= STEPS_BETWEEN or (left < STALE_AFTER / 2 and not fresh):
            counts = np.maximum(marginal.proposal.counts // HESSIAN_SHARE, FIRST_DRAWS)
            rough = ExactMarginal(problem, layout, replace(exact.adapted, counts=counts))
            slopes, anchor, steps = sensitivity(rough, rough.move(at.omega, at), curvature), at.omega, 0
            if not np.isfinite(slopes.hessian).all():
                break
            curvature = definite(slopes.hessian, layout.steps)
            at = off_saddle(marginal, at, slopes.hessian) or at
        elif converged := left < OPTIMUM_TOLERANCE:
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
