"""Drawing new subjects from a population, and observations from their predictions."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.ode.solve import readings_at
from magistan.results.prediction.in_turn import drawn_in_turn
from magistan.spec.previous import fed_back


def typical_phi(layout: ParameterMap, omega: Floats) -> Floats:
    """The parameters (parameters, draws) of a subject without random effects, at ω (draws, ω)."""
    count = len(layout.system.parameters)
    mean = np.repeat(layout.template[0][:count, None], len(omega), axis=1)
    mean[layout.fixed] = layout.values(omega)[:, layout.slices[0]].T
    return mean


def phi_at(layout: ParameterMap, omega: Floats, z: Floats) -> Floats:
    """Return the parameters (parameters, draws, subjects) at ω (draws, ω) and z (effects, draws, subjects)."""
    phi, own = np.repeat(typical_phi(layout, omega)[..., None], z.shape[2], axis=2), len(layout.random)
    phi[layout.random] += (layout.random_factor(omega) @ z[:own].swapaxes(0, 1)).swapaxes(0, 1)
    later = layout.by_occasion[0][1:]
    phi[later] = layout.occasion_sds(omega)[..., None] * z[own:].reshape(phi[later].shape)
    return phi


def new_phi(layout: ParameterMap, omega: Floats, starts: Floats, random: np.random.Generator | None) -> Floats:
    """φ (parameters, draws, subjects) of new subjects at ω (draws, ω); with no generator, of typical ones.

    The population says nothing of free initial values, so those are given: (free starts, draws or 1, subjects).
    """
    subjects, df, own = starts.shape[2], layout.system.spec.random.df, len(layout.random)
    z = np.zeros((len(layout.effects), len(omega), subjects))
    if random is not None:
        z[:own] = random.standard_normal((len(omega), own, subjects)).swapaxes(0, 1)
        if df:
            z[: layout.between_subjects] /= np.sqrt(random.chisquare(df, (len(omega), subjects)) / df)
        z[own:] = random.standard_normal(z[own:].shape)
    return np.concatenate([phi_at(layout, omega, z), np.broadcast_to(starts, (len(starts), len(omega), subjects))])


def simulate_observations(
    layout: ParameterMap, study: Study, omega: Floats, phi: Floats, random: np.random.Generator
) -> Floats:
    """Uncensored observations (draws, observations) at φ (parameters, draws, subjects).

    ω is (draws, ω), or (ω,) for all draws.
    """
    noise = layout.values(omega)[..., layout.slices[2]]
    if fed_back(layout.system.spec):
        parts = [(phi, noise)] if omega.ndim == 1 else [(phi[:, [draw]], own) for draw, own in enumerate(noise)]
        return np.vstack([drawn_in_turn(layout.system, study, own, sizes, random)[1] for own, sizes in parts])
    likelihood = Likelihood.of(layout.system.spec, study)
    readings = readings_at(layout.system, study, phi)
    if omega.ndim == 1:
        return likelihood.draw(readings, noise, random)
    return np.array([likelihood.draw(readings.at(draw), own, random) for draw, own in enumerate(noise)])
