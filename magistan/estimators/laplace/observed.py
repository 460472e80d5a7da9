"""Laplace's approximation with each subject's whole Hessian in place of Gauss-Newton's, as NONMEM's LAPLACE has it.

The two differ by a ratio of determinants. Its gradient would need the curves' third derivatives, so it is differenced.
"""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.magi.hessian import whitening
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.modes import Laplace, Modes
from magistan.magi.optimise import minimise
from magistan.magi.stage import Stage
from magistan.tolerances import DIFFERENCE_STEP, GOOD_ENOUGH, MODE_TOLERANCE

# Where a subject's mode is about to split in two its Hessian vanishes, and the approximation has a false pole that
# draws the fit in. So below this share of Gauss-Newton's, a curvature bends smoothly to a floor of half as much.
FLATTEST = 0.5


class _ObservedMarginal(Marginal):
    def __init__(self, usual: Marginal, curvature: Floats) -> None:
        super().__init__(usual.problem, usual.layout)
        self.usual, self.nudges = usual, DIFFERENCE_STEP * whitening(curvature, usual.layout.steps).T

    def _excess(self, at: Evaluation) -> float:
        """Return what the whole Hessian adds to the objective."""
        if not np.isfinite(at.value):
            return np.nan
        factor, identity = at.population.factor, np.eye(at.population.factor.shape[1])
        whole, partial = (
            identity + factor.T @ self.by_subject(at, each) @ factor
            for each in (at.laplace.hessian, at.laplace.information)
        )
        ratios = np.linalg.eigvals(np.linalg.solve(partial, whole)).real
        excess = np.log(np.where(ratios < FLATTEST, (FLATTEST + ratios**2 / FLATTEST) / 2, ratios)).sum(axis=1) / 2
        return float((self.weigh(at.population, at.laplace.value + excess)[0] - at.values).sum())

    def _evaluate(self, omega: Floats, modes: Modes, tolerance: float, near: Laplace | None) -> Evaluation:
        # The matrices are those of the last step but one, so the modes are found first.
        at = self.usual.move(omega, self.usual._evaluate(omega, modes, MODE_TOLERANCE, near))
        excess = self._excess(at)
        changes = [self._excess(self.usual.move(omega + each, at)) - excess for each in self.nudges]
        gradient = at.gradient + np.linalg.solve(self.nudges, changes)
        value = at.value + excess if np.isfinite(gradient).all() else np.inf
        return replace(at, value=value, gradient=gradient, log_likelihood=at.log_likelihood - excess)


def with_observed_curvature(stage: Stage) -> Stage:
    """Go on from the usual optimum. The result keeps the usual objective's value and gradient."""
    marginal, usual = _ObservedMarginal(stage.marginal, stage.optimum.curvature), stage.optimum
    found = minimise(marginal, marginal.move(usual.at.omega, usual.at), GOOD_ENOUGH, usual.curvature)
    at = replace(stage.marginal.move(found.at.omega, found.at), log_likelihood=found.at.log_likelihood)
    return replace(
        stage, mesh=replace(stage.mesh, modes=at.modes), optimum=replace(found, at=at), solver_discrepancy=None
    )
