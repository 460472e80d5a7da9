"""From pooled fits to starting values for the mixed-effects model, and the choice between rival optima."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.data.study import Study
from magistan.estimators.magnitudes import typical
from magistan.estimators.mesh import Accuracy, Mesh, adapt
from magistan.estimators.pooled import (
    NARROW,
    SAME_OPTIMUM,
    WIDE,
    PooledFit,
    RoughMisfit,
    loose_slack,
    sample_of,
)
from magistan.manifold.conditionals import multistep_weights, normalised_rows
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Layout
from magistan.manifold.problem import Problem
from magistan.manifold.system import System
from magistan.native.integrate import predictions
from magistan.native.marginal import Marginal
from magistan.native.modes import Modes, improve
from magistan.native.optimise import Optimum, minimise

FIRST_SD, SMALLEST_SD = 0.5, 0.1  # of random effects, in `Layout.sizes`
ROUGH = Accuracy(widest=0.03, slack=0.5, step=0.1)
ROUGH_TOLERANCE = 0.3  # standard errors
ROUGH_PATIENCE = 30
CONTEST_SUBJECTS, CONTEST_OBSERVATIONS = 32, 300  # rival optima are compared on a sample of this size
TIE = 0.1  # in log-likelihood


@dataclass(frozen=True)
class Start:
    layout: Layout
    omega: Floats
    mesh: Mesh
    log_likelihood: float = -np.inf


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
    population = replace(
        layout.population(layout.omega(mean, factor, np.ones(len(layout.noise)))), df=np.inf, heavy=0
    )
    z = np.zeros((factor.shape[1], len(study.subjects)))
    free = np.arange(len(system.parameters), len(mean))
    z[len(random) :] = ((pooled.phi - mean)[free] / factor[free].sum(axis=1))[:, None]
    mesh, misfit = Mesh.first(system, study, population.phi(z), z), RoughMisfit.of(system, study)
    grid, modes = mesh.grid, mesh.modes
    multistep = multistep_weights(grid, np.ones(len(grid.step), int))
    for slack in (*WIDE, 0.1) if pooled.wide else NARROW[:1]:
        problem = Problem.on(grid, normalised_rows(multistep, loose_slack(grid, modes.x, slack)), misfit)
        if slack == WIDE[0]:
            frozen = replace(population, mean=population.phi(z), factor=0 * factor)
            modes = Modes(improve(problem, frozen, Modes(modes.x, 0 * z), 2)[0].x, z)
        modes, _ = improve(problem, population, modes, 8)
    mesh, problem = adapt(replace(mesh, modes=modes), population, misfit, ROUGH)
    modes, _ = improve(problem, population, mesh.modes, 8)

    phi = population.phi(modes.z)
    mean = population.mean[:, 0].copy()
    shifted = np.intersect1d(random, layout.fixed)
    mean[shifted] = np.median(phi[shifted], axis=1)
    spread = np.sqrt(np.square(phi - mean[:, None]).mean(axis=1))
    factor[random, effects] = np.maximum(spread, SMALLEST_SD * layout.sizes)[random]
    omega = layout.omega(mean, factor, _first_noise(layout, study, predictions(mesh.grid, phi, modes.x)))
    z = modes.z.copy()
    z[effects] = (phi - layout.population(omega).mean)[random] / factor[random, effects][:, None]
    return Start(layout, omega, replace(mesh, modes=Modes(modes.x, z)))


def _first_noise(layout: Layout, study: Study, prediction: Floats) -> Floats:
    observed, noise = study.observations, []
    for term in layout.noise:
        own = observed.endpoint == term.endpoint
        value, fitted = observed.value[own], prediction[own]
        relative = term.power or term.name == "lognormal"
        terms = sum(other.endpoint == term.endpoint for other in layout.noise)
        scale = (np.abs(value) + np.abs(fitted)) / 2 if relative else np.ones(len(value))
        errors = np.nan_to_num((value - fitted) / scale)[~observed.censored[own]]
        if terms > 1:  # each term is read off the half of the data that it governs
            errors = errors[
                (np.abs(fitted) >= np.median(np.abs(fitted)))[~observed.censored[own]] == bool(relative)
            ]
        floor = 1e-3 * (1.0 if relative else layout.levels[term.endpoint])
        noise.append(max(1.2 * float(np.sqrt(np.mean(errors**2))), floor) if len(errors) else 100 * floor)
    return np.array(noise)


def rough_fit(start: Start) -> tuple[Start, Optimum]:
    """The mixed-effects optimum on a coarse grid."""
    layout, mesh, omega = start.layout, start.mesh, start.omega
    likelihood = Likelihood.of(layout.system.spec, mesh.grid.study)
    for _ in range(3):
        mesh, problem = adapt(mesh, layout.population(omega), likelihood, ROUGH)
        marginal = Marginal(problem, layout)
        optimum = minimise(
            marginal, marginal.start(omega, mesh.modes), ROUGH_TOLERANCE, patience=ROUGH_PATIENCE
        )
        moved = np.abs((optimum.at.omega - omega) / layout.steps).max(initial=0)
        omega, mesh = optimum.at.omega, replace(mesh, modes=optimum.at.modes)
        if moved < 1:  # otherwise the grid and slack were chosen for quite other curves
            break
    return Start(layout, omega, mesh, -optimum.at.value), optimum


def choose(system: System, study: Study, pooled: list[PooledFit]) -> list[Start]:
    """Starts at the distinct optima that `pooled` leads to, best first. Only the first holds every subject."""
    if len(pooled) == 1:
        return [individual_start(system, study, pooled[0])]
    sample = sample_of(study, CONTEST_SUBJECTS, CONTEST_OBSERVATIONS)
    rough = [(rough_fit(individual_start(system, sample, fit))[0], fit) for fit in pooled]
    rough.sort(key=lambda pair: -pair[0].log_likelihood)
    tied = sum(start.log_likelihood >= rough[0][0].log_likelihood - TIE for start, _ in rough)
    rough[:tied] = sorted(rough[:tied], key=lambda pair: _lingering(pair[0]))
    starts: list[Start] = []
    for start, _ in rough:
        fixed = start.layout.slices[0]
        gaps = [
            np.abs((start.omega - other.omega) / start.layout.steps)[fixed].max(initial=0) for other in starts
        ]
        if min(gaps, default=np.inf) > SAME_OPTIMUM:
            starts.append(start)
    if sample is not study:
        best, fit = rough[0]
        phi = best.layout.population(best.omega).phi(best.mesh.modes.z)
        whole = individual_start(system, study, replace(fit, phi=np.median(phi, axis=1)))
        starts[0] = replace(whole, log_likelihood=best.log_likelihood)
    return starts


def _lingering(start: Start) -> float:
    """How long the states stay near their peaks. Of two mirror solutions, absorption faster than elimination has less."""
    grid, size = start.mesh.grid, np.abs(start.mesh.modes.x)
    return float(
        (size / (grid.nodes.spread(grid.nodes.peak(size)) + 1e-300) * grid.step * grid.stretch).sum()
    )
