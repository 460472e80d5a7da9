"""From pooled fits to starting values for the mixed-effects model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from magistan.arrays import Floats
from magistan.core.clusters import without_clusters
from magistan.core.likelihood import Readings, has_no_density
from magistan.core.occasions import without_occasions
from magistan.core.population import FINEST_NOISE, ParameterMap
from magistan.core.system import System
from magistan.data.study import Study
from magistan.initial.clusters import with_clusters
from magistan.initial.dimensional_analysis import short_lags, typical, with_short_lags
from magistan.initial.occasions import widened
from magistan.initial.pooled import NARROW, WIDE, PooledFit, loosen, rough_likelihood
from magistan.magi.modes import Modes, improve
from magistan.magi.optimise import lift
from magistan.magi.problem import Problem
from magistan.magi.refinement import ROUGH, Mesh, adapt, has_strayed
from magistan.spec.noise import CUT, DISPERSION, MOST_LEVELS
from magistan.tolerances import FIRST_NOISE

# In `ParameterMap.sizes`: the SD that lets each subject find its own curve, and the least that a fit starts from.
FIRST_SD, SMALLEST_SD = 0.5, 0.1


@dataclass(frozen=True)
class Start:
    layout: ParameterMap
    omega: Floats
    mesh: Mesh
    log_likelihood: float = -np.inf
    is_mirror: bool = False  # of the start that is shown
    cut_short: bool = False  # whether the search ran out of work
    relabels: bool = False  # whether it is the start that is shown, with other names for a mixture's classes

    @property
    def phi(self) -> Floats:
        return self.layout.population(self.omega).phi(self.mesh.modes.z)


def individual_start(system: System, study: Study, pooled: PooledFit, omega: Floats | None = None) -> Start:
    """Fit each subject near the pooled values. Read the spread and the noise off those fits, unless ω is given."""
    if omega is not None:
        start = individual_start(system, study, pooled)
        omega = lift(start.layout, omega)
        z = start.layout.population(omega).effects_near(start.phi)
        return replace(start, omega=omega, mesh=replace(start.mesh, modes=Modes(z)))
    if (plain := without_occasions(system)) is not system:
        start = individual_start(plain, study, pooled)
        return Start(*widened(system, start.layout, start.omega, start.mesh))
    if (plain := without_clusters(system)) is not system:
        start = individual_start(plain, study, pooled)
        return Start(*with_clusters(system, start.layout, start.omega, start.mesh))
    observed = study.observations
    levels = np.array(
        [typical(observed.value[observed.endpoint == index]) for index in range(len(system.spec.endpoints))]
    )
    layout = ParameterMap(system, pooled.sizes, levels)
    mean, factor, _ = layout.template
    mean, factor = mean.copy(), factor.copy()
    mean[layout.fixed] = pooled.phi[layout.fixed]
    random, effects = layout.random, np.arange(len(layout.random))
    factor[random, effects] = FIRST_SD * layout.sizes[random]
    population = replace(
        layout.population(layout.within(layout.omega(mean, factor, np.ones(len(layout.noise))))), df=np.inf, heavy=0
    )
    z = np.zeros((factor.shape[1], len(study.subjects)))
    free = np.arange(len(system.parameters), len(mean))
    z[len(random) :] = ((pooled.phi - mean)[free] / factor[free].sum(axis=1))[:, None]
    z = with_short_lags(system, study, population, z)
    mesh, likelihood = Mesh.of(system, study, population.phi(z), z), rough_likelihood(system, study)
    if pooled.wide:
        mesh = replace(
            mesh, modes=loosen(mesh.grid, likelihood, population, z, (*WIDE, np.sqrt(WIDE[-1] * NARROW), NARROW))[0]
        )
    modes, readings = mesh.modes, Readings(np.empty(0), np.empty(0))
    # Relative noise gives the smallest values as much say as any. They get it once the curves are near.
    whole = rough_likelihood(system, study, muted=0)
    for each in (likelihood, whole)[: 1 + (whole.data[1] < likelihood.data[1] / 2).any()]:
        for _ in range(2):
            mesh = adapt(mesh, population, each, ROUGH)
            modes, _, readings = improve(Problem(mesh.grid, each), population, mesh.modes)
            mesh, before = replace(mesh, modes=modes), mesh.modes.z
            if not has_strayed(population, modes.z, before):
                break

    if system.lag_parameters and has_no_density(system.spec, study, Readings(*np.array(readings)[:, None])).any():
        # Relative noise cannot explain a sample that comes before its dose has arrived.
        short, phi = short_lags(system, study), pooled.phi.copy()
        if (phi[system.lag_parameters] > short).any():
            phi[system.lag_parameters] = short
            return individual_start(system, study, replace(pooled, phi=phi))
    phi = population.phi(modes.z)
    mean = population.mean[:, 0].copy()
    shifted = np.intersect1d(random, layout.fixed)
    mean[shifted] = np.median(phi[shifted], axis=1)
    spread = np.sqrt(np.square(phi - mean[:, None]).mean(axis=1))
    factor[random, effects] = np.maximum(spread, SMALLEST_SD * layout.sizes)[random]
    omega = layout.within(layout.omega(mean, factor, _first_noise(layout, study, readings.prediction)))
    z, population = modes.z.copy(), layout.population(omega)
    z[effects] = (phi - population.mean)[random] / population.factor[random, effects][:, None]
    return Start(layout, omega, replace(mesh, modes=Modes(z)))


def _first_noise(layout: ParameterMap, study: Study, prediction: Floats) -> Floats:
    observed, noise = study.observations, list[float]()
    for term, size in zip(layout.noise, layout.noise_sizes, strict=True):
        own = observed.endpoint == term.endpoint
        value, fitted = observed.value[own], prediction[own]
        if term.partner is not None:  # no correlation, or little from one sample to the next
            gaps = np.diff(study.records.time[observed.record[own]])
            noise.append(0.0 if term.is_correlation else typical(gaps[gaps > 0]))
            continue
        if term.name == DISPERSION:
            noise.append(FIRST_SD**2)
            continue
        if term.is_cut:
            level = layout.system.spec.endpoints[term.endpoint].levels[number := int(term.name.removeprefix(CUT)) - 1]
            below = ((value <= level).sum() + (number + 1) / MOST_LEVELS) / (
                len(value) + 1
            )  # a sample may lack a level
            noise.append(np.nanmean(fitted) + logit(below))
            continue
        relative = term.power or term.name == "lognormal"
        terms = sum(other.endpoint == term.endpoint and other.is_size for other in layout.noise)
        scale = (np.abs(value) + np.abs(fitted)) / 2 if relative else np.ones(len(value))
        errors = (value - fitted) / scale
        usable = ~observed.censored[own] & np.isfinite(errors)
        if terms > 1:  # each term is read off the half of the data that it governs
            usable &= (np.abs(fitted) >= np.median(np.abs(fitted))) == bool(relative)
        errors = errors[usable]
        middle = np.median if layout.system.spec.endpoints[term.endpoint].df else np.mean  # which outliers would swamp
        noise.append(max(float(np.sqrt(middle(errors**2))), FINEST_NOISE * size) if len(errors) else FIRST_NOISE * size)
    return np.array(noise)
