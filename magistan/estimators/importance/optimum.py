"""The optimum of the exact likelihood, with as many draws as each subject turns out to need."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.magi.exact import BATCHES, ExactMarginal, Integrals, Proposal, exact_integrals
from magistan.magi.hessian import Sensitivity, confirm, sensitivity
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import lift, minimise
from magistan.magi.stage import Stage
from magistan.options import Report
from magistan.tolerances import OPTIMUM_TOLERANCE, START_TOLERANCE

FIRST_DRAWS = 64  # in each of a subject's batches
MOST_POINTS = 3e7  # in one pass over all draws, which is a second or two
ADAPTING_ROUNDS = 2
# The Hessian needs a pass for each estimate. Past so many grid points in all it takes fewer draws, down to this share.
HESSIAN_POINTS, HESSIAN_SHARE = 2e7, 8


@dataclass(frozen=True)
class ExactOptimum:
    stage: Stage  # with an `ExactMarginal`
    slopes: Sensitivity
    integrals: Integrals


def _errors(exact: Integrals, curvature: Floats) -> Floats:
    """The Monte Carlo errors (ω, subjects) of the estimates, in standard errors."""
    covariance = np.linalg.inv(curvature)
    return covariance @ exact.gradient_error / np.sqrt(np.diag(covariance))[:, None]


def _slopes(marginal: Marginal, at: Evaluation, curvature: Floats) -> Sensitivity:
    assert isinstance(marginal, ExactMarginal)
    proposal = marginal.integrals(at).adapted
    excess = BATCHES * proposal.counts @ marginal.problem.grid.nodes.counts * len(curvature) / HESSIAN_POINTS
    share = min(2 ** int(np.log2(max(excess, 1))), HESSIAN_SHARE)
    proposal = replace(proposal, counts=np.maximum(proposal.counts // share, FIRST_DRAWS))
    rough = ExactMarginal(marginal.problem, marginal.guide, proposal)
    return sensitivity(rough, rough.move(at.omega, at), curvature)


def find_exact_optimum(stage: Stage, guide: Marginal, seed: int, report: Report) -> ExactOptimum:
    """Find the exact optimum from the Laplace optimum of `guide`, with more draws for as long as they are needed."""
    problem, layout, optimum = stage.marginal.problem, stage.marginal.layout, stage.optimum
    proposal = Proposal.first(np.arange(problem.subjects), optimum.at.population, FIRST_DRAWS, seed)
    for _ in range(ADAPTING_ROUNDS):
        proposal = exact_integrals(stage.marginal, optimum.at, proposal).adapted
    omega, noise = lift(layout, optimum.at.omega), 0.0
    more: Proposal | None = proposal
    while more:
        report(f"exact likelihood: {BATCHES * more.counts.sum():,} draws")
        marginal = ExactMarginal(problem, guide, more)
        optimum = minimise(marginal, marginal.move(omega, optimum.at), max(START_TOLERANCE, noise), optimum.curvature)
        if not np.isfinite(optimum.at.value):
            break
        omega, exact = optimum.at.omega, marginal.integrals(optimum.at)
        errors = _errors(exact, optimum.curvature)
        noise = float(np.linalg.norm(errors))
        more = exact.adapted.enlarged(errors, exact.effective, problem.grid.nodes.counts, MOST_POINTS)
    # An optimum that is much finer than its Monte Carlo error would only cost passes over the draws.
    tolerance = max(OPTIMUM_TOLERANCE, noise / 2)
    optimum, slopes = confirm(
        marginal, minimise(marginal, optimum.at, tolerance, optimum.curvature), tolerance, _slopes
    )
    mesh = replace(stage.mesh, modes=optimum.at.modes)
    stage = replace(stage, mesh=mesh, marginal=marginal, optimum=optimum, solver_discrepancy=None)
    return ExactOptimum(stage, slopes, marginal.integrals(optimum.at))
