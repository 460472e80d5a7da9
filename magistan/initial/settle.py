"""Fitting from one start, on grids that are made again until one suits the optimum that it leads to."""

from dataclasses import replace
from itertools import product

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.initial.multistart import restart_subjects
from magistan.initial.starts import Start
from magistan.kernel.work import OutOfWork
from magistan.magi.optimise import Stop
from magistan.magi.problem import Problem
from magistan.magi.refinement import FIRST_CYCLES, MOST_CYCLES, ROUGH, STRAYED, Accuracy, Mesh, adapt, is_in_order
from magistan.magi.stage import Stage, fit_stage
from magistan.spec.functions import symbol
from magistan.tolerances import CONTENDING, DIFFERENCE_STEP, SAME_TIME, TIE

MOST_GRIDS = 8  # which lets a descent outrun its grid, or change the order of its events, several times


def _between_samples(layout: ParameterMap, omega: Floats, mesh: Mesh) -> ParameterMap:
    """Return the layout with each shared lag confined to the grid's order of events, if it makes a prediction jump.

    The likelihood then jumps too where the dose passes a sample, and the grid knows nothing of the other side.
    """
    layout, system, records = replace(layout, limits=None), layout.system, mesh.grid.study.records
    boluses = (
        system.spec.routes[route] for route in np.unique(records.route[(records.route >= 0) & (records.rate == 0)])
    )
    lags = (each.lag.free_symbols for each in boluses if symbol(each.state) in system.prediction.symbols)
    jumping, limits = set().union(*lags), layout.bounds.copy()

    def overshoot(place: int, shift: float) -> float:
        shifted = omega + shift * (np.arange(layout.size) == place)
        return mesh.grid.timeline.overshoot(layout.population(shifted).phi(mesh.modes.z)).sum()

    for (place, index), side in product(enumerate(layout.fixed), range(2)):
        if system.theta[index] in jumping and index not in system.varying and not system.passing:
            inside, step, before = 0.0, (2 * side - 1) * layout.steps[place] / DIFFERENCE_STEP, overshoot(place, 0)
            while abs(step := step / 2) > DIFFERENCE_STEP * layout.steps[place] / 2:
                inside += step * (overshoot(place, inside + step) <= before)
            inside = inside or step * SAME_TIME**0.5  # so that the limits never meet
            limits[side, place] = np.clip(omega[place] + inside, *layout.bounds[:, place])
    return replace(layout, limits=limits) if jumping else layout


def is_stuck(before: Stage, now: Stage) -> bool:
    """Return whether two descents in a row have failed. One can outrun its grid, so a large gain earns another."""
    has_gained = not before.optimum.at.value - CONTENDING < now.optimum.at.value < np.inf
    return not (before.optimum.converged or now.optimum.converged or has_gained)


def _tempered(layout: ParameterMap, omega: Floats) -> Floats:
    """Return ω with half the spread and twice the noise, which leaves each subject's mode easier to find.

    Lags are halved too, since under relative noise a sample that comes before its dose has no likelihood.
    """
    population, system = layout.population(omega), layout.system
    is_lag = np.isin(np.arange(len(system.scales)), system.lag_parameters) & (np.array(system.scales) == "log")
    noise = np.where(layout.sized[layout.slices[2]], 2, 1) * population.noise
    return layout.omega(population.mean[:, 0] - np.log(2) * is_lag, population.factor / 2, noise)


def settle(start: Start, accuracy: Accuracy, tolerance: float, before: Stage | None = None) -> Stage:
    """Find the optimum to within `tolerance` standard errors, restarting any subject that is caught in its own.

    A start that comes from the stage `before` has had its subjects restarted, unless the optimum now moves far.
    """
    layout, omega, mesh = start.layout, start.omega, start.mesh
    likelihood = Likelihood.of(layout.system.spec, mesh.grid.study)
    stages: list[Stage] = []
    before_restarts: Stage | None = None  # an optimum that suited its grid, whose subjects were then restarted
    retreat: Floats | None = None
    restarted: Mesh | None = None
    try:
        for _ in range(MOST_GRIDS):
            mesh = adapt(mesh, layout.resolvable(omega), likelihood, accuracy)
            layout = _between_samples(layout, omega, mesh) if layout.system.lag_parameters else layout
            made_for, last = layout.population(omega).phi(mesh.modes.z), stages[-1] if stages else before
            stage = fit_stage(mesh, Problem(mesh.grid, likelihood), layout, omega, last, tolerance, retreat)
            stages.append(stage)
            retreat = omega if layout.system.has_moving_events else None
            optimum, at = stage.optimum, stage.optimum.at
            if before_restarts and not (optimum.converged and at.value < before_restarts.optimum.at.value - TIE):
                return before_restarts.after(before)
            if optimum.stop is Stop.OUT_OF_WORK or (len(stages) > 1 and is_stuck(*stages[-2:])):
                break
            is_near = (np.abs(at.phi - made_for) < STRAYED * layout.sizes[:, None]).all()
            suits = optimum.converged and is_near and is_in_order(stage.mesh, at.phi)
            has_stayed = suits and stage.moved < 1 and not before_restarts
            # A mode on a kink leaves its order again after each restart, and only `adapt` can choose between the two.
            has_returned = restarted and not suits and abs(at.value - stages[-2].optimum.at.value) < TIE
            restarted = (
                None if has_stayed or has_returned else restart_subjects(stage, everyone=suits and accuracy != ROUGH)
            )
            if suits and not restarted:
                break
            mesh, omega, before_restarts = restarted or stage.mesh, at.omega, stage if suits else None
            if not is_near and mesh.cycles.max() == MOST_CYCLES:  # a run-in only grows, and may have for a wild start
                mesh = mesh.retimed(at.phi, np.full_like(mesh.cycles, FIRST_CYCLES))
            if optimum.stop is Stop.UNDEFINED and len(stages) > 1:
                omega = _tempered(layout, omega)
            mesh = mesh.finer_for(np.array(optimum.unsolved)) if optimum.unsolved else mesh
    except OutOfWork:
        if not stages:
            raise
        stages[-1] = replace(stages[-1], optimum=replace(stages[-1].optimum, stop=Stop.OUT_OF_WORK))
    defined = [each for each in stages if np.isfinite(each.optimum.at.value)]
    return (defined or stages)[-1].after(before)
