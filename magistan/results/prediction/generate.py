"""Drawing new subjects from a population, and observations from their predictions."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.ode.solve import readings_at


def typical_phi(layout: ParameterMap, omega: Floats) -> Floats:
    """The parameters (parameters, draws) of a subject without random effects, at ω (draws, ω)."""
    count = len(layout.system.parameters)
    mean = np.repeat(layout.template[0][:count, None], len(omega), axis=1)
    mean[layout.fixed] = layout.values(omega)[:, layout.slices[0]].T
    return mean


def new_phi(layout: ParameterMap, omega: Floats, starts: Floats, random: np.random.Generator | None) -> Floats:
    """φ (parameters, draws, subjects) of new subjects at ω (draws, ω); with no generator, of typical ones.

    The population says nothing of free initial values, so those are given: (free starts, draws or 1, subjects).
    """
    subjects, df = starts.shape[2], layout.system.spec.random.df
    phi = np.repeat(typical_phi(layout, omega)[..., None], subjects, axis=2)
    if random is not None:
        z = random.standard_normal((len(omega), len(layout.random), subjects))
        if df:
            z[:, : layout.between_subjects] /= np.sqrt(random.chisquare(df, (len(omega), 1, subjects)) / df)
        phi[layout.random] += (layout.random_factor(omega) @ z).transpose(1, 0, 2)
        later = layout.by_occasion[0][1:]
        phi[later] = layout.occasion_sds(omega)[..., None] * random.standard_normal(phi[later].shape)
    return np.concatenate([phi, np.broadcast_to(starts, (len(starts), len(omega), subjects))])


def simulate_observations(
    layout: ParameterMap, study: Study, omega: Floats, phi: Floats, random: np.random.Generator
) -> Floats:
    """Uncensored observations (draws, observations) at φ (parameters, draws, subjects).

    ω is (draws, ω), or (ω,) for all draws.
    """
    likelihood = Likelihood.of(layout.system.spec, study)
    readings = readings_at(layout.system, study, phi)
    noise = layout.values(omega)[..., layout.slices[2]]
    if omega.ndim == 1:
        return likelihood.draw(readings, noise, random)
    return np.array([likelihood.draw(readings.at(draw), own, random) for draw, own in enumerate(noise)])
