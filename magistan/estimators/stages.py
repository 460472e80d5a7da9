"""The `normalised` fit: refine the grid until the estimates stop moving."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.estimators.rescue import WORTHWHILE, rescue
from magistan.estimators.starts import Start
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Layout
from magistan.manifold.problem import Problem
from magistan.native.marginal import Marginal
from magistan.native.mesh import Accuracy, Mesh, adapt, is_in_order
from magistan.native.modes import FINE_TOLERANCE
from magistan.native.optimise import Optimum, inner_tolerance, minimise
from magistan.ode.solve import predictions_on

STABLE = 0.05  # standard errors, that an estimate may move between the last two stages
TOLERANCE = 0.01  # standard errors, that a stage's optimum may be from the true one
ODE_TOLERANCE = 0.2  # noise SDs between the fitted curve and the solver's
MOST_STAGES = 7
MOST_RESCUES = 4


@dataclass(frozen=True)
class Work:
    """How a fit reports what it is doing."""

    report: Callable[[str], None] = lambda message: None


@dataclass(frozen=True)
class Stage:
    """The optimum of one discretised posterior."""

    mesh: Mesh
    marginal: Marginal
    optimum: Optimum
    moved: float = np.inf  # standard errors, since the stage before
    departure: Floats | None = None  # from the function of that name, if it has been called

    @property
    def omega(self) -> Floats:
        return self.optimum.at.omega


def fit_stage(
    mesh: Mesh, problem: Problem, layout: Layout, omega: Floats, work: Work, before: Stage | None = None
) -> Stage:
    marginal = Marginal(problem, layout)
    curvature = before.optimum.curvature if before and before.optimum.converged else None
    optimum = minimise(
        marginal,
        marginal.start(omega, mesh.modes, FINE_TOLERANCE if before else inner_tolerance(marginal, TOLERANCE)),
        TOLERANCE,
        curvature,
    )
    moves = np.abs(optimum.at.omega - omega) / optimum.errors
    moved = moves[~(layout.vanished(omega) & layout.vanished(optimum.at.omega))].max(initial=0) if before else np.inf
    return Stage(replace(mesh, modes=optimum.at.modes), marginal, optimum, float(moved))


def departure(stage: Stage) -> Floats:
    """Each subject's largest distance, in noise SDs, between its fitted predictions and an ODE solver's."""
    grid, at, likelihood = stage.mesh.grid, stage.optimum.at, stage.marginal.problem.likelihood
    spread = likelihood.spread(at.prediction, stage.marginal.layout.resolvable(at.omega).noise)
    distance = np.abs(predictions_on(grid, at.phi) - at.prediction) / spread
    return grid.observations.peak(np.nan_to_num(distance, nan=np.inf, posinf=np.inf))


def first_accuracy(subjects: int) -> Accuracy:
    """Errors that all subjects share do not average out, so more subjects need smaller ones.

    Their standard errors shrink a little faster than this, which at worst costs a very large study one more stage.
    """
    return Accuracy(step=0.003 / np.cbrt(subjects))


def lift(layout: Layout, omega: Floats) -> Floats:
    """Raise variances that wide slack may have pushed to zero, where the gradient could not move them."""
    omega = omega.copy()
    rows, columns = layout.entries
    diagonal = layout.slices[1].start + np.flatnonzero(rows == layout.random[columns])
    signed = layout.slices[2].start + np.flatnonzero(~layout.logarithmic[layout.slices[2]])
    for entries, floor in ((diagonal, 0.02), (signed, 0.002)):
        omega[entries] = np.copysign(np.maximum(np.abs(omega[entries]), floor * layout.steps[entries]), omega[entries])
    return omega


def _rescued(stage: Stage, likelihood: Likelihood, accuracy: Accuracy, work: Work) -> Stage:
    """The same stage, fitted again for as long as fresh starts for its worst subjects improve it."""
    layout = stage.marginal.layout
    for _ in range(MOST_RESCUES):
        mesh = rescue(stage.mesh, likelihood, stage.optimum.at)
        if mesh is None:
            break
        mesh = adapt(mesh, layout.resolvable(stage.omega), likelihood, accuracy)
        again = fit_stage(mesh, Problem(mesh.grid, likelihood), layout, stage.omega, work)
        if not again.optimum.at.value < stage.optimum.at.value - WORTHWHILE / 4:
            break
        stage = again
    return stage


def tighten(start: Start, work: Work) -> Stage:
    layout, omega, study = start.layout, start.omega, start.mesh.grid.study
    insert = layout.system.spec.settings.insert
    mesh = replace(start.mesh if insert is None else start.mesh.with_insert(insert), visits=Counter())
    likelihood = Likelihood.of(layout.system.spec, study)
    accuracy, tightenings = first_accuracy(len(study.subjects)), 0
    stage: Stage | None = None
    worst = np.inf
    omega = lift(layout, omega)
    for number in range(1, 2 * MOST_STAGES):
        mesh = adapt(mesh, layout.resolvable(omega), likelihood, accuracy)
        work.report(f"stage {number}: {mesh.grid.size:,} grid points")
        previous, stage = stage, fit_stage(mesh, Problem(mesh.grid, likelihood), layout, omega, work, stage)
        if stage.moved > 1 or not stage.optimum.converged:
            stage = _rescued(stage, likelihood, accuracy, work)
        if previous and not np.isfinite(stage.optimum.at.value):
            return previous
        mesh, omega = stage.mesh, stage.omega
        failing = previous and not previous.optimum.converged and not stage.optimum.converged
        ordered = is_in_order(mesh, stage.optimum.at.phi)
        if failing or tightenings == MOST_STAGES - 1:
            break
        if stage.moved < STABLE and ordered:
            distances = departure(stage)
            stage, before, worst = replace(stage, departure=distances), worst, distances.max()
            # Small errors can add up along a curve. Refinement goes on for as long as it helps.
            if insert is not None or not ODE_TOLERANCE < worst < 0.7 * before:
                break
        if ordered or previous is None:  # otherwise the order of events is settled first
            accuracy, tightenings = Accuracy(accuracy.step / 4), tightenings + 1
    assert stage is not None
    return stage
