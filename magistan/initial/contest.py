"""The choice between the optima that the search finds, each fitted roughly as a mixed-effects model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.core.likelihood import Likelihood, noise_terms
from magistan.core.system import System
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.initial.flip_flop import absorbs_faster, have_same_curves, is_significant, lingering
from magistan.initial.multistart import restart_subjects
from magistan.initial.pooled import PooledFit, sample_of, search
from magistan.initial.starts import Start, individual_start
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import Optimum, inner_tolerance, minimise
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, Mesh, adapt, is_in_order
from magistan.options import Options, Report
from magistan.tolerances import DECISIVE, SAME_OPTIMUM, START_TOLERANCE, TIE

ROUGH_PATIENCE, ROUGH_FAILURES, ROUGH_ROUNDS = 30, 4, 4
CONTEST_SUBJECTS, CONTEST_OBSERVATIONS = 32, 300  # optima are compared on a sample of this size
LARGE = 1000  # subjects, whose final grid is so much finer than a rough one that the long steps are taken on that


def find_starts(system: System, study: Study, report: Report = Options.report) -> list[Start]:
    if not noise_terms(system.spec) and not system.parameters:
        raise InputError(
            f"{system.spec.origin} leaves nothing to estimate: every parameter has a value and the noise has an sd. "
            "Remove one of them."
        )
    report("searching for starting values")
    return _choose(system, study, search(system, study))


def rough_posterior(start: Start) -> tuple[Mesh, Marginal, Evaluation]:
    layout = start.layout
    likelihood = Likelihood.of(layout.system.spec, start.mesh.grid.study)
    mesh = adapt(start.mesh, layout.resolvable(start.omega), likelihood, ROUGH)
    marginal = Marginal(Problem(mesh.grid, likelihood), layout)
    return mesh, marginal, marginal.start(start.omega, mesh.modes, inner_tolerance(marginal, 10.0))


def rough_fit(mesh: Mesh, marginal: Marginal, at: Evaluation, to_beat: float) -> tuple[Start, Optimum]:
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
        if (moving or len(at.unsolved)) and (restarted := restart_subjects(mesh, likelihood, at)):
            mesh = restarted
        elif moved < 1 and not blocked and is_in_order(mesh, at.phi):
            break  # otherwise the grid was made for quite other curves
        mesh, marginal, at = rough_posterior(Start(layout, at.omega, mesh))
    return Start(layout, at.omega, mesh, -at.value), optimum


def _choose(system: System, study: Study, pooled: list[PooledFit]) -> list[Start]:
    """Starts at the distinct optima that `pooled` leads to, best first. The first holds every subject."""
    if len(pooled) == 1 and len(study.subjects) <= LARGE:
        return [individual_start(system, study, pooled[0])]
    size = 1
    while True:
        sample = sample_of(study, size * CONTEST_SUBJECTS, size * CONTEST_OBSERVATIONS)
        entrants = _contest(system, sample, pooled)
        starts, best = [each.start for each in entrants], entrants[0].start.log_likelihood
        if sample is study:
            return starts
        close = [each for each in entrants if each.start.log_likelihood > best - DECISIVE]
        if all(abs(each.start.log_likelihood - best) <= TIE * size for each in close):
            whole = individual_start(system, study, entrants[0].pooled)
            if len(study.subjects) > LARGE:
                whole = rough_fit(*rough_posterior(whole), -np.inf)[0]
            return [replace(whole, log_likelihood=best), *starts[1:]]
        pooled, size = [each.pooled for each in close], 4 * size


@dataclass(frozen=True)
class _Entrant:
    start: Start
    optimum: Optimum
    pooled: PooledFit  # moved to the optimum

    def lies_apart_from(self, other: "_Entrant") -> bool:
        """Whether some fixed effect is far outside the other's interval."""
        layout, gap = self.start.layout, np.abs(self.start.omega - other.start.omega)
        return bool((gap > np.maximum(SAME_OPTIMUM * layout.steps, 2 * other.optimum.errors))[layout.slices[0]].any())

    @cached_property
    def lingering(self) -> float:
        return lingering(self.start.mesh.grid, self.optimum.at.phi)

    def is_preferred_to(self, likelier: "_Entrant") -> bool:
        """Whether this is the usual side of a flip-flop, and the data do not speak for the other."""
        if likelier.start.log_likelihood - self.start.log_likelihood < TIE:
            return self.lingering < likelier.lingering
        at, other, grid = self.optimum.at, likelier.optimum.at, self.start.mesh.grid
        if self.pooled.wide or not absorbs_faster(self.lingering, likelier.lingering):
            return False
        likelihood = Likelihood.of(grid.system.spec, grid.study)
        same = have_same_curves(likelihood, at.population.noise, at.prediction, other.prediction)
        return same and not is_significant(at.laplace.value - other.laplace.value, other.value - at.value)


def _contest(system: System, study: Study, pooled: list[PooledFit]) -> list[_Entrant]:
    """The distinct optima, by likelihood but for a flip-flop that `is_preferred_to` the likeliest."""
    entrants: list[_Entrant] = []
    first_looks = [(rough_posterior(individual_start(system, study, fit)), fit) for fit in pooled]
    for posterior, fit in sorted(first_looks, key=lambda pair: pair[0][2].value):
        to_beat = max((each.start.log_likelihood for each in entrants), default=-np.inf)
        start, optimum = rough_fit(*posterior, to_beat)
        entrants.append(_Entrant(start, optimum, replace(fit, phi=np.median(optimum.at.phi, axis=1))))
    entrants.sort(key=lambda each: -each.start.log_likelihood)
    preferred = [each for each in entrants[1:] if each.is_preferred_to(entrants[0])]
    best = min(preferred, key=lambda each: each.lingering, default=entrants[0])
    distinct = [best]
    for each in entrants:
        if all(each.lies_apart_from(other) for other in distinct):
            distinct.append(each)
    return distinct
