"""The `normalised` fit: refine the grid until the estimates stop moving."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood, Readings
from magistan.core.population import Layout
from magistan.initial.multistart import restart_subjects
from magistan.initial.starts import Start
from magistan.magi.curves import solved_readings
from magistan.magi.marginal import Marginal
from magistan.magi.optimise import Optimum, inner_tolerance, lift, minimise
from magistan.magi.problem import Problem
from magistan.magi.refinement import Accuracy, Mesh, adapt, is_in_order, reordered
from magistan.ode.solve import readings_at
from magistan.options import Report
from magistan.tolerances import (
    CONTENDING,
    DECISIVE,
    GRID_TOLERANCE,
    MODE_TOLERANCE,
    ODE_TOLERANCE,
    OPTIMUM_TOLERANCE,
    STEP_EFFECT,
    TIE,
    WORTHWHILE,
)

MOST_STAGES = 7
MOST_RESTARTS = 4
CROSSING_SHIFTS = (0.1, 0.2, 0.35, 0.5, 0.75)  # in `Layout.steps`


class Departure(NamedTuple):
    """Of the curves at the subjects' modes, from the solver's."""

    distances: Floats  # (subjects,) the largest, in noise SDs; infinite if either fails
    gain: float  # in log-likelihood, with the solver's curves in their place


@dataclass(frozen=True)
class Stage:
    """The optimum of one discretised posterior."""

    mesh: Mesh
    marginal: Marginal
    optimum: Optimum
    moved: float = np.inf  # standard errors, since the stage before
    departure: Departure | None = None  # from the function of that name, if it has been called

    @property
    def omega(self) -> Floats:
        return self.optimum.at.omega


def fit_stage(mesh: Mesh, problem: Problem, layout: Layout, omega: Floats, before: Stage | None = None) -> Stage:
    marginal = Marginal(problem, layout)
    curvature = before.optimum.curvature if before and before.optimum.converged else None
    optimum = minimise(
        marginal,
        marginal.start(omega, mesh.modes, MODE_TOLERANCE if before else inner_tolerance(marginal, OPTIMUM_TOLERANCE)),
        OPTIMUM_TOLERANCE,
        curvature,
    )
    moves = np.abs(optimum.at.omega - omega) / optimum.errors
    moved = moves[~(layout.vanished(omega) & layout.vanished(optimum.at.omega))].max(initial=0) if before else np.inf
    return Stage(replace(mesh, modes=optimum.at.modes), marginal, optimum, float(moved))


def departure(stage: Stage) -> Departure:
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
    if grid.system.has_moving_events and (overshoot := grid.timeline.overshoot(at.phi)).any():
        # A mode on the kink where a dose meets a sample keeps the grid's order, if that costs its fit little.
        on_kink = (overshoot > 0) & (gains > -DECISIVE)
        distances = np.where(on_kink, distances_from(solved_readings(grid, at.phi)), distances)
    return Departure(distances, float(gains[distances < ODE_TOLERANCE].sum()))


def first_accuracy(subjects: int) -> Accuracy:
    """Errors that all subjects share do not average out, so more subjects need smaller ones.

    Their standard errors shrink a little faster than this, which at worst costs a very large study one more stage.
    """
    return Accuracy(step=STEP_EFFECT / np.cbrt(subjects))


def _restarted(stage: Stage, likelihood: Likelihood, accuracy: Accuracy) -> Stage:
    """The same stage, fitted again for as long as fresh starts for its worst subjects improve it."""
    layout = stage.marginal.layout
    for _ in range(MOST_RESTARTS):
        mesh = restart_subjects(stage.mesh, likelihood, stage.optimum.at)
        if mesh is None:
            break
        mesh = adapt(mesh, layout.resolvable(stage.omega), likelihood, accuracy)
        again = fit_stage(mesh, Problem(mesh.grid, likelihood), layout, stage.omega)
        if not again.optimum.at.value < stage.optimum.at.value - WORTHWHILE / 4:
            break
        stage = again
    return stage


def _crossings(stage: Stage) -> Iterator[Floats]:
    """Values of ω that take a time which all subjects share, such as a lag, just past the next sample each way."""
    layout, z = stage.marginal.layout, stage.optimum.at.modes.z
    system, strays = layout.system, len(reordered(stage.mesh, stage.optimum.at.phi))
    for (place, index), sign in product(enumerate(layout.fixed), (1, -1)):
        if system.theta[index] in system.timings.function.symbols and index not in system.varying:
            steps = sign * np.outer(CROSSING_SHIFTS, layout.steps * (np.arange(layout.size) == place))
            shifted = (layout.within(stage.omega + step) for step in steps)
            yield from islice(
                (each for each in shifted if len(reordered(stage.mesh, layout.population(each).phi(z))) > strays), 1
            )


def _level(stage: Stage) -> float:
    """The log posterior without the grid's error, or minus infinity if the curves are far from the solver's."""
    distances, gain = departure(stage)
    return gain - stage.optimum.at.value if distances.max() < ODE_TOLERANCE else -np.inf


def _crossed(stage: Stage, likelihood: Likelihood, accuracy: Accuracy) -> Stage:
    """The same stage, or a better one in a neighbouring order of events. Each sample can hold a shared time back."""
    layout = stage.marginal.layout

    for _ in range(MOST_RESTARTS):
        for omega in _crossings(stage):
            mesh = stage.mesh.retimed(layout.population(omega).phi(stage.mesh.modes.z), stage.mesh.cycles)
            mesh = adapt(replace(mesh, visits={}), layout.resolvable(omega), likelihood, accuracy)
            other = fit_stage(mesh, Problem(mesh.grid, likelihood), layout, omega)
            if other.optimum.converged and _level(other) > _level(stage) + TIE / 2:
                stage = other
                break
        else:
            break
    return stage


def _is_stuck(before: Optimum, now: Optimum) -> bool:
    """A descent can outrun its grid, so one that gained much on the last grid gets another."""
    return not (before.converged or now.converged or now.at.value < before.at.value - CONTENDING)


def tighten(start: Start, report: Report) -> Stage:
    layout, omega, study = start.layout, start.omega, start.mesh.grid.study
    insert = layout.system.spec.settings.insert
    mesh = replace(start.mesh if insert is None else start.mesh.with_insert(insert), visits={})
    likelihood = Likelihood.of(layout.system.spec, study)
    accuracy, tightenings = first_accuracy(len(study.subjects)), 0
    stage: Stage | None = None
    worst = np.inf
    omega = lift(layout, omega)
    for number in range(1, 2 * MOST_STAGES):
        mesh = adapt(mesh, layout.resolvable(omega), likelihood, accuracy)
        report(f"stage {number}: {mesh.grid.size:,} grid points")
        previous, stage = stage, fit_stage(mesh, Problem(mesh.grid, likelihood), layout, omega, stage)
        if stage.moved > 1 or not stage.optimum.converged:
            stage = _restarted(stage, likelihood, accuracy)
        if not previous and stage.optimum.converged and layout.system.has_moving_events:
            stage = _crossed(stage, likelihood, accuracy)
        if previous and not np.isfinite(stage.optimum.at.value):
            return previous
        mesh, omega = stage.mesh, stage.omega
        if len(unsolved := stage.optimum.at.unsolved):
            mesh = mesh.finer_for(unsolved)
        failing = previous and _is_stuck(previous.optimum, stage.optimum)
        ordered = is_in_order(mesh, stage.optimum.at.phi)
        if failing or tightenings == MOST_STAGES - 1:
            break
        if stage.moved < GRID_TOLERANCE and ordered:
            distances, _ = found = departure(stage)
            stage, before, worst = replace(stage, departure=found), worst, distances.max()
            # Small errors can add up along a curve. Refinement goes on for as long as it helps.
            # A ramp narrows only while its error could move the estimates: a narrow one puts kinks into Laplace's fit.
            blurred = bool(layout.system.ramps) and np.linalg.norm(distances) > 2 * GRID_TOLERANCE
            if insert is not None or not (blurred or worst > ODE_TOLERANCE) or not worst < 0.7 * before:
                break
            accuracy = replace(accuracy, ramp_steps=4 * accuracy.ramp_steps)
        if ordered or previous is None:  # otherwise the order of events is settled first
            accuracy, tightenings = replace(accuracy, step=accuracy.step / 4), tightenings + 1
    assert stage is not None
    return stage
