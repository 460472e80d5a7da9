"""From pooled fits to starting values for the mixed-effects model, and the choice between rival optima."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats
from magistan.data.study import Study
from magistan.estimators.confidence import WIDEST_ERROR
from magistan.estimators.magnitudes import typical, with_short_lags
from magistan.estimators.pooled import NARROW, SAME_OPTIMUM, WIDE, PooledFit, loosen, rough_likelihood, sample_of
from magistan.estimators.rescue import rescue
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Layout
from magistan.manifold.problem import Problem
from magistan.manifold.system import System
from magistan.native.marginal import Evaluation, Marginal
from magistan.native.mesh import ROUGH, Mesh, adapt, has_strayed, is_in_order
from magistan.native.modes import Modes, improve
from magistan.native.optimise import Optimum, inner_tolerance, minimise
from magistan.native.sweep import swept_curves
from magistan.results.estimates import working_errors

FIRST_SD, SMALLEST_SD = 0.5, 0.1  # of random effects, in `Layout.sizes`
ROUGH_TOLERANCE = 0.3  # standard errors
ROUGH_PATIENCE, ROUGH_FAILURES, ROUGH_ROUNDS = 30, 4, 4
CONTEST_SUBJECTS, CONTEST_OBSERVATIONS = 32, 300  # rival optima are compared on a sample of this size
LARGE = 1000  # subjects, whose final grid is so much finer than a rough one that the long steps are taken on that
# Leads in log-likelihood. Absorption is taken to be the faster process at odds of 10 to 1. A mirror image that
# switches off a random effect which the user asked for must lead by more than CLOSE, as must a sample's winner.
TIE, USUAL_ODDS, CLOSE = 0.1, np.log(10), np.log(1e4)


@dataclass(frozen=True)
class Start:
    layout: Layout
    omega: Floats
    mesh: Mesh
    log_likelihood: float = -np.inf

    @property
    def phi(self) -> Floats:
        return self.layout.population(self.omega).phi(self.mesh.modes.z)


def individual_start(system: System, study: Study, pooled: PooledFit) -> Start:
    """Fit each subject near the pooled values, and read the spread and the noise off those fits."""
    observed = study.observations
    levels = np.array(
        [typical(observed.value[observed.endpoint == index]) for index in range(len(system.spec.endpoints))]
    )
    layout = Layout(system, pooled.sizes, levels)
    mean, factor, _ = layout.template
    mean, factor = mean.copy(), factor.copy()
    mean[layout.fixed] = pooled.phi[layout.fixed]
    random, effects = layout.random, np.arange(len(layout.random))
    factor[random, effects] = FIRST_SD * layout.sizes[random]
    population = replace(layout.population(layout.omega(mean, factor, np.ones(len(layout.noise)))), df=np.inf, heavy=0)
    z = np.zeros((factor.shape[1], len(study.subjects)))
    free = np.arange(len(system.parameters), len(mean))
    z[len(random) :] = ((pooled.phi - mean)[free] / factor[free].sum(axis=1))[:, None]
    z = with_short_lags(system, study, population, z)
    mesh, likelihood = Mesh.of(system, study, population.phi(z), z), rough_likelihood(system, study)
    if pooled.wide:
        mesh = replace(mesh, modes=loosen(mesh.grid, likelihood, population, z, (*WIDE, 0.1, NARROW))[0])
    for _ in range(2):
        mesh = adapt(mesh, population, likelihood, ROUGH)
        modes, _, prediction = improve(Problem(mesh.grid, likelihood), population, mesh.modes, 12)
        mesh, before = replace(mesh, modes=modes), mesh.modes.z
        if not has_strayed(population, modes.z, before):
            break

    phi = population.phi(modes.z)
    mean = population.mean[:, 0].copy()
    shifted = np.intersect1d(random, layout.fixed)
    mean[shifted] = np.median(phi[shifted], axis=1)
    spread = np.sqrt(np.square(phi - mean[:, None]).mean(axis=1))
    factor[random, effects] = np.maximum(spread, SMALLEST_SD * layout.sizes)[random]
    omega = layout.omega(mean, factor, _first_noise(layout, study, prediction))
    z = modes.z.copy()
    z[effects] = (phi - layout.population(omega).mean)[random] / factor[random, effects][:, None]
    return Start(layout, omega, replace(mesh, modes=Modes(z)))


def _first_noise(layout: Layout, study: Study, prediction: Floats) -> Floats:
    observed, noise = study.observations, []
    for term, size in zip(layout.noise, layout.noise_sizes, strict=True):
        own = observed.endpoint == term.endpoint
        value, fitted = observed.value[own], prediction[own]
        relative = term.power or term.name == "lognormal"
        terms = sum(other.endpoint == term.endpoint for other in layout.noise)
        scale = (np.abs(value) + np.abs(fitted)) / 2 if relative else np.ones(len(value))
        errors = np.nan_to_num((value - fitted) / scale)[~observed.censored[own]]
        if terms > 1:  # each term is read off the half of the data that it governs
            errors = errors[(np.abs(fitted) >= np.median(np.abs(fitted)))[~observed.censored[own]] == bool(relative)]
        floor = 1e-3 * size
        noise.append(max(1.2 * float(np.sqrt(np.mean(errors**2))), floor) if len(errors) else 100 * floor)
    return np.array(noise)


def _rough_posterior(start: Start) -> tuple[Mesh, Marginal, Evaluation]:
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
    hopeless = 2 * CLOSE + 3 * moving * len(mesh.cycles) - to_beat
    for remaining in range(ROUGH_ROUNDS - 1, -1, -1):
        optimum = minimise(marginal, at, ROUGH_TOLERANCE, None, ROUGH_PATIENCE, hopeless, ROUGH_FAILURES)
        moved = np.abs((optimum.at.omega - at.omega) / layout.steps).max(initial=0)
        at, mesh = optimum.at, replace(mesh, modes=optimum.at.modes)
        blocked = not optimum.converged and marginal.failures >= ROUGH_FAILURES
        if (hopeless < at.value < np.inf and not blocked) or not remaining:
            break
        if (moving or len(at.unsolved)) and (rescued := rescue(mesh, likelihood, at)):
            mesh = rescued
        elif (
            moved < 1 and not blocked and is_in_order(mesh, at.phi)
        ):  # otherwise the grid was made for quite other curves
            break
        mesh, marginal, at = _rough_posterior(Start(layout, at.omega, mesh))
    return Start(layout, at.omega, mesh, -at.value), optimum


def choose(system: System, study: Study, pooled: list[PooledFit]) -> list[Start]:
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
        close = [each for each in entrants if each.start.log_likelihood > best - CLOSE]
        if all(abs(each.start.log_likelihood - best) <= TIE * size for each in close):
            whole = individual_start(system, study, entrants[0].pooled)
            if len(study.subjects) > LARGE:
                whole = rough_fit(*_rough_posterior(whole), -np.inf)[0]
            return [replace(whole, log_likelihood=best), *starts[1:]]
        pooled, size = [each.pooled for each in close], 4 * size


@dataclass(frozen=True)
class _Entrant:
    start: Start
    optimum: Optimum
    pooled: PooledFit  # moved to the optimum

    @property
    def collapsed(self) -> int:
        """How many random effects it has switched off."""
        layout = self.start.layout
        errors = working_errors(layout, self.start.omega, np.linalg.inv(self.optimum.curvature))
        return int((errors[layout.slices[1]][: len(layout.random)] > WIDEST_ERROR).sum())

    def lies_apart_from(self, other: "_Entrant") -> bool:
        """Whether some fixed effect is far outside the other's interval."""
        layout, gap = self.start.layout, np.abs(self.start.omega - other.start.omega)
        return bool((gap > np.maximum(SAME_OPTIMUM * layout.steps, 2 * other.optimum.errors))[layout.slices[0]].any())

    @cached_property
    def lingering(self) -> float:
        """How long the states that feed the observed ones stay full, which is less where absorption is fast."""
        grid = self.start.mesh.grid
        size = np.abs(swept_curves(grid, self.optimum.at.phi)[grid.system.upstream_states]).sum(axis=0)
        return float((size / (grid.nodes.spread(grid.nodes.peak(size)) + 1e-300) * grid.step * grid.stretch).sum())

    def is_preferred_to(self, likelier: "_Entrant") -> bool:
        """Whether this is the usual one of two mirror images, and the other's lead is too slight to count.

        Mirror images have the same curves, so only the shape of the random effects' distribution favours one.
        """
        lead = likelier.start.log_likelihood - self.start.log_likelihood
        if lead < TIE:
            return self.lingering < likelier.lingering
        if self.pooled.wide or self.lingering >= 0.8 * likelier.lingering or not self.mirrors(likelier):
            return False
        return lead < (CLOSE if likelier.collapsed > self.collapsed else USUAL_ODDS)

    def mirrors(self, other: "_Entrant") -> bool:
        """Whether both give the subjects the same curves, to well within the noise."""
        at, grid = self.optimum.at, self.start.mesh.grid
        spread = Likelihood.of(grid.system.spec, grid.study).spread(at.prediction, at.population.noise)
        return bool(np.mean(np.square((at.prediction - other.optimum.at.prediction) / spread)) < 0.25)


def _contest(system: System, study: Study, pooled: list[PooledFit]) -> list[_Entrant]:
    """The distinct optima, by likelihood but for a mirror image that `is_preferred_to` the likeliest."""
    entrants: list[_Entrant] = []
    first_looks = [(_rough_posterior(individual_start(system, study, fit)), fit) for fit in pooled]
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
