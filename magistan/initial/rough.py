"""A start fitted roughly as a mixed-effects model."""

from dataclasses import replace

import numpy as np

from magistan.core.likelihood import Likelihood
from magistan.initial.multistart import restart_subjects
from magistan.initial.starts import Start
from magistan.kernel.work import OutOfWork
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import Optimum, inner_tolerance, minimise
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, Accuracy, Mesh, adapt, is_in_order
from magistan.tolerances import DECISIVE, START_TOLERANCE

ROUGH_PATIENCE, ROUGH_FAILURES, ROUGH_ROUNDS = 30, 4, 4


def rough_posterior(start: Start, accuracy: Accuracy = ROUGH) -> tuple[Mesh, Marginal, Evaluation]:
    layout = start.layout
    likelihood = Likelihood.of(layout.system.spec, start.mesh.grid.study)
    mesh = adapt(start.mesh, layout.resolvable(start.omega), likelihood, accuracy)
    marginal = Marginal(Problem(mesh.grid, likelihood), layout)
    return mesh, marginal, marginal.start(start.omega, mesh.modes, inner_tolerance(marginal, 10.0))


def rough_fit(
    mesh: Mesh, marginal: Marginal, at: Evaluation, to_beat: float, accuracy: Accuracy = ROUGH
) -> tuple[Start, Optimum]:
    """The mixed-effects optimum on a coarse grid, unless it falls far short of the log-likelihood `to_beat`."""
    layout, likelihood = marginal.layout, marginal.problem.likelihood
    moving = layout.system.has_moving_events
    # A new order of events can still gain a few units for each subject.
    hopeless = 2 * DECISIVE + 3 * moving * len(mesh.cycles) - to_beat
    for remaining in range(ROUGH_ROUNDS - 1, -1, -1):
        optimum = minimise(marginal, at, START_TOLERANCE, None, ROUGH_PATIENCE, hopeless, ROUGH_FAILURES)
        moved = np.abs((optimum.at.omega - at.omega) / layout.steps).max(initial=0)
        at, mesh = optimum.at, replace(mesh, modes=optimum.at.modes)
        blocked = not optimum.converged and marginal.failures >= ROUGH_FAILURES
        if (hopeless < at.value < np.inf and not blocked) or not remaining:
            break
        try:
            if (moving or len(at.unsolved)) and (restarted := restart_subjects(mesh, likelihood, at)):
                mesh = restarted
            elif moved < 1 and not blocked and not len(at.unsolved) and is_in_order(mesh, at.phi):
                break  # otherwise the grid was made for quite other curves
            mesh = mesh.finer_for(at.unsolved) if len(at.unsolved) else mesh
            mesh, marginal, at = rough_posterior(Start(layout, at.omega, mesh), accuracy)
        except OutOfWork:
            break
    return Start(layout, at.omega, mesh, -at.value), optimum
