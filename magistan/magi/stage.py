"""The optimum on one grid, and how far its curves are from the solver's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Readings
from magistan.core.population import ParameterMap
from magistan.magi.curves import solved_readings
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import Optimum, inner_tolerance, minimise
from magistan.magi.problem import Problem
from magistan.magi.refinement import Mesh, reordered
from magistan.ode.solve import readings_at
from magistan.tolerances import DECISIVE, ODE_TOLERANCE, OPTIMUM_TOLERANCE


class SolverDiscrepancy(NamedTuple):
    """Of the curves at the subjects' modes, from the solver's."""

    distances: Floats  # (subjects,) the largest, in noise SDs; infinite if either fails
    gains: Floats  # (subjects,) in log-likelihood, with the solver's curves in their place

    @property
    def gain(self) -> float:
        """Return the gain of the subjects whose curves are near enough for it to hold to first order."""
        return float(self.gains[self.distances < ODE_TOLERANCE].sum())


@dataclass(frozen=True)
class Stage:
    """The optimum of one discretised posterior."""

    mesh: Mesh
    marginal: Marginal
    optimum: Optimum
    moved: float = np.inf  # standard errors, since the stage before
    solver_discrepancy: SolverDiscrepancy | None = None  # from the function of that name, if it has been called

    @property
    def omega(self) -> Floats:
        return self.optimum.at.omega

    @property
    def is_poor(self) -> bool:
        """Return whether a system that runs by itself misses some endpoint by over half of that endpoint's SD.

        Such a system may oscillate, and a false optimum then goes through the middle of the swings.
        """
        observed, likelihood = self.mesh.grid.study.observations, self.marginal.problem.likelihood
        if self.marginal.layout.system.spec.routes or not self.marginal.layout.system.spec.has_equations:
            return False
        errors, usable = self.optimum.at.prediction - observed.value, likelihood.continuous & ~observed.censored
        usable &= self.mesh.grid.observations.spread(self.optimum.at.matters)
        members = (usable & (observed.endpoint == each) for each in np.unique(observed.endpoint[usable]))
        return any(np.sqrt(np.mean(errors[own] ** 2)) > observed.value[own].std() / 2 for own in members)

    def after(self, before: "Stage | None") -> "Stage":
        """Return this stage, with how far it has `moved` since that one."""
        if before is None:
            return self
        layout, moves = self.marginal.layout, np.abs(self.omega - before.omega) / self.optimum.errors
        return replace(
            self, moved=float(moves[~(layout.vanished(before.omega) & layout.vanished(self.omega))].max(initial=0))
        )


def fit_stage(
    mesh: Mesh,
    problem: Problem,
    layout: ParameterMap,
    omega: Floats,
    before: Stage | None = None,
    tolerance: float = OPTIMUM_TOLERANCE,
    retreat: Floats | None = None,
) -> Stage:
    """Find the optimum on this grid, from ω and the curvature of the stage `before`.

    That stage may have taken an event far past a sample, where its grid saw no harm. This one then tries `retreat`.
    """
    marginal = Marginal(problem, layout)
    at = marginal.start(omega, mesh.modes, inner_tolerance(marginal, tolerance**2))
    if before and retreat is not None and at.value > before.optimum.at.value + DECISIVE:
        at = min(at, marginal.start(retreat, mesh.modes, at.tolerance), key=lambda each: each.value)
    curvature = before.optimum.curvature if before and before.optimum.converged else None
    optimum = minimise(marginal, at, tolerance, curvature)
    return Stage(replace(mesh, modes=optimum.at.modes), marginal, optimum).after(before)


def solver_discrepancy(stage: Stage) -> SolverDiscrepancy:
    """Compare the fitted curves with the solver's, which are made afresh from the records.

    The solver shares neither the grid's stretched segments nor its run-in to steady state, so it sees a fault in those.
    """
    grid, at, likelihood = stage.mesh.grid, stage.optimum.at, stage.marginal.problem.likelihood
    solved = readings_at(grid.system, grid.study, at.phi[:, None]).at(0)
    noise, observations = stage.marginal.layout.resolvable(at.omega).noise, grid.observations

    def distances_from(readings: Readings) -> Floats:
        return observations.peak(np.fmin(likelihood.distance(at.readings, readings, noise), np.inf))

    distances = distances_from(solved)
    gains = observations.total(likelihood.cost(at.readings, noise) - likelihood.cost(solved, noise))
    if len(strays := reordered(stage.mesh, at.phi)):
        # A mode on the kink where a dose meets a sample keeps the grid's order, if that costs its fit little.
        on_kink = np.isin(np.arange(len(gains)), strays) & (gains > -DECISIVE)
        distances = np.where(on_kink, distances_from(solved_readings(grid, at.phi)), distances)
    return SolverDiscrepancy(np.where(at.matters, distances, 0.0), np.where(at.matters, gains * at.chances, 0.0))
