"""The `normalised` fit: refine the grid until the estimates stop moving."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.initial.settle import MOST_GRIDS, is_stuck, settle
from magistan.initial.starts import Start
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import lift
from magistan.magi.problem import Problem
from magistan.magi.refinement import Accuracy, Mesh, adapt, reordered
from magistan.magi.stage import Stage, solver_discrepancy
from magistan.options import Report
from magistan.tolerances import GRID_TOLERANCE, ODE_TOLERANCE, OPTIMUM_TOLERANCE, STEP_EFFECT, TIE

FINER = 4  # times smaller are each stage's errors than the last one's
CROSSING_SHIFTS = np.geomspace(0.1, 0.75, 5)  # in `ParameterMap.steps`, from a close sample to one at twice the time


def first_accuracy(subjects: int) -> Accuracy:
    """Errors that all subjects share do not average out, so more subjects need smaller ones.

    Their standard errors shrink a little faster than this, which at worst costs a very large study one more stage.
    """
    return Accuracy(step=STEP_EFFECT / np.cbrt(subjects))


def of_some(stage: Stage, chosen: Ints, is_mixed: bool = True) -> Stage:
    """Return the stage for some of its subjects, at the same estimates."""
    mesh, layout, at = stage.mesh, stage.marginal.layout, stage.optimum.at
    study = mesh.grid.study.select(chosen)
    mesh = Mesh.of(layout.system, study, mesh.order[:, chosen], at.modes.z[:, chosen], mesh.cycles[chosen])
    likelihood = Likelihood.of(layout.system.spec, study)
    mesh = adapt(mesh, layout.resolvable(at.omega), likelihood, first_accuracy(len(chosen)))
    marginal = Marginal(Problem(mesh.grid, likelihood, is_mixed=is_mixed), layout)
    return Stage(mesh, marginal, replace(stage.optimum, at=marginal.start(at.omega, mesh.modes)))


def _crossings(stage: Stage) -> Iterator[Floats]:
    """Yield values of ω that take a time which all subjects share, such as a lag, past the next sample each way."""
    layout, z = replace(stage.marginal.layout, limits=None), stage.optimum.at.modes.z
    system, strays = layout.system, len(reordered(stage.mesh, stage.optimum.at.phi))
    for (place, index), sign in product(enumerate(layout.fixed), (1, -1)):
        if system.theta[index] in system.timings.function.symbols and index not in system.varying:
            steps = sign * np.outer(CROSSING_SHIFTS, layout.steps * (np.arange(layout.size) == place))
            shifted = (layout.within(stage.omega + step) for step in steps)
            yield from islice(
                (each for each in shifted if len(reordered(stage.mesh, layout.population(each).phi(z))) > strays), 1
            )


def _level(stage: Stage) -> float:
    """Return the log posterior without the grid's error, or minus infinity if the curves are far from the solver's."""
    found = solver_discrepancy(stage)
    return found.gain - stage.optimum.at.value if found.distances.max() < ODE_TOLERANCE else -np.inf


def _crossed(stage: Stage, accuracy: Accuracy) -> Stage:
    """Return the stage, or a better one in a neighbouring order of events. Each sample can hold a shared time back."""
    layout = stage.marginal.layout
    for _ in range(MOST_GRIDS):
        for omega in _crossings(stage):
            mesh = stage.mesh.retimed(layout.population(omega).phi(stage.mesh.modes.z), stage.mesh.cycles)
            other = settle(Start(layout, omega, replace(mesh, visits={})), accuracy, OPTIMUM_TOLERANCE)
            if other.optimum.converged and _level(other) > _level(stage) + TIE / 2:
                stage = other
                break
        else:
            break
    return stage


def refine_until_stable(start: Start, report: Report) -> Stage:
    """Fit on ever finer grids, until the estimates stop moving and the curves are the solver's."""
    layout, insert = start.layout, start.layout.system.spec.settings.insert
    mesh = replace(start.mesh if insert is None else start.mesh.with_insert(insert), visits={})
    accuracy, worst = first_accuracy(len(mesh.cycles)), np.inf
    report(f"stage 1 of the grid, for {len(mesh.cycles):,} subjects")
    stage = settle(Start(layout, lift(layout, start.omega), mesh), accuracy, OPTIMUM_TOLERANCE)
    if stage.optimum.converged and layout.system.has_moving_events:
        stage = _crossed(stage, accuracy)
    for number in range(2, MOST_GRIDS):
        accuracy = replace(accuracy, step=accuracy.step / FINER)
        report(f"stage {number} of the grid, from {stage.mesh.grid.size:,} points")
        before, stage = stage, settle(Start(layout, stage.omega, stage.mesh), accuracy, OPTIMUM_TOLERANCE, stage)
        if not np.isfinite(stage.optimum.at.value):
            return before
        if is_stuck(before, stage):
            break
        if stage.moved < GRID_TOLERANCE:
            found = solver_discrepancy(stage)
            stage, last, worst = replace(stage, solver_discrepancy=found), worst, found.distances.max()
            # Small errors can add up along a curve. Refinement goes on for as long as it helps.
            # A ramp narrows only while its error could move the estimates: a narrow one puts kinks into Laplace's fit.
            blurred = bool(layout.system.ramps) and np.linalg.norm(found.distances) > 2 * GRID_TOLERANCE
            if insert is not None or not (blurred or worst > ODE_TOLERANCE) or not worst < last / np.sqrt(2):
                break
            accuracy = replace(accuracy, ramp_steps=FINER * accuracy.ramp_steps)
    return stage
