"""A fit in ArviZ's container, under the user's own names."""

import warnings
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import class_rows
from magistan.core.clusters import cluster_rows
from magistan.core.likelihood import Likelihood
from magistan.core.numerics import numerics
from magistan.core.occasions import occasion_rows
from magistan.ode.solve import readings_at
from magistan.results.diagnostics.arviz_versions import from_groups
from magistan.results.estimates.quantities import natural_draws, quantities, working_slopes, working_values
from magistan.results.estimates.uncertainty import Gaussian, Samples, matrix_root
from magistan.results.prediction.generate import typical_phi
from magistan.results.prediction.individuals import FitWarning
from magistan.results.prediction.subjects import DRAWS, doubts
from magistan.results.result import Result
from magistan.version import __version__

# A Gaussian's independent draws are dealt into this many chains, since ArviZ's summaries expect several.
CHAINS = 4
_DIMENSIONS = ("chain", "draw", "subject", "observation")
_COORDINATES = ("time", "name", "row", "censored")
_TYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}


def _variable(name: str) -> str:
    """A name that one of the container's own does not hide, and that netCDF can store."""
    return name.replace("/", "_") + "_" * (name in _DIMENSIONS + _COORDINATES)


def _from_gaussian(result: Result, gaussian: Gaussian, random: np.random.Generator) -> tuple[Samples, Floats]:
    """Draws, and the population's quantities (quantities, chains, draws) as the fit's intervals have them."""
    layout = result.layout
    omega, phi = gaussian.draw(DRAWS, random, np.arange(len(result.study.subjects)))
    shared = np.setdiff1d(layout.fixed, layout.random)
    phi[shared] = typical_phi(layout, layout.within(omega))[shared, :, None]
    shift, values = omega - gaussian.omega, natural_draws(layout, layout.within(omega))
    working = layout.within(working_values(layout, gaussian.omega) + shift @ working_slopes(layout, gaussian.omega).T)
    for index, each in enumerate(result.estimates):
        if np.isfinite(each.se):
            values[index] = each.quantity.natural(working[:, index])
    standard = shift @ np.linalg.pinv(matrix_root(gaussian.covariance)).T
    shape = (CHAINS, DRAWS // CHAINS)
    samples = Samples(
        omega.reshape(*shape, layout.size),
        phi.swapaxes(0, 1).reshape(*shape, *gaussian.phi.shape),
        {"lp": -0.5 * np.square(standard).sum(axis=1).reshape(shape)},
    )
    return samples, values.reshape(layout.size, *shape)


def _individual(result: Result, samples: Samples) -> dict[str, Floats]:
    """Each subject's own parameters (chains, draws, subjects) on their natural scales."""
    system = result.layout.system
    theta = system.natural(np.moveaxis(samples.phi_draws, 2, 0))
    names = {index: f"individual({each.name})" for index, each in enumerate(system.parameters) if each.random}
    names |= {index: f"class({system.parameters[index].name})" for index in class_rows(system).tolist()}
    names |= {index: f"cluster_effect({system.parameters[index].effect_on})" for index in cluster_rows(system).tolist()}
    for (number, _), index in np.ndenumerate(occasion_rows(system)):
        names[index] = f"occasion_effect({system.parameters[index].effect_on},{number + 1})"
    for index, start in enumerate(system.free_starts, len(system.parameters)):
        names[index] = f"{system.spec.states[start.state]}(0)"
    return {_variable(name): theta[index] for index, name in names.items()}


def _pointwise(result: Result, samples: Samples, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Each observation's log-likelihood and a replicate of it, both (chains, draws, observations)."""
    layout, study = result.layout, result.study
    likelihood = Likelihood.of(layout.system.spec, study)
    noise = layout.values(samples.omega_draws)[..., layout.slices[2]]
    density, replicate = np.empty((2, *noise.shape[:2], len(likelihood.value)))
    for chain, phi in enumerate(samples.phi_draws):
        readings = readings_at(layout.system, study, phi.swapaxes(0, 1))
        for draw in range(len(phi)):
            density[chain, draw] = -likelihood.cost(readings.at(draw), noise[chain, draw])
            replicate[chain, draw] = likelihood.draw(readings.at(draw), noise[chain, draw], random)
    return density, replicate


def _observation_coordinates(result: Result) -> dict[str, np.ndarray]:
    study, observed = result.study, result.study.observations
    return {
        "subject": np.array(study.subjects)[study.records.subject[observed.record]],
        "time": study.records.time[observed.record],
        "name": np.array([each.name for each in result.layout.system.spec.endpoints])[observed.endpoint],
        "row": study.records.row[observed.record],
        "censored": observed.censored,
    }


def to_arviz(result: Result, seed: int) -> Any:
    """An `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x.

    A fit that is no sampler's gives independent draws from its Gaussian. The log-likelihood is given the
    subject's own parameters, so LOO leaves out one observation and not one subject.
    """
    layout, observed, random = result.layout, result.study.observations, np.random.default_rng(seed)
    with numerics():
        if isinstance(result.uncertainty, Gaussian):
            samples, values = _from_gaussian(result, result.uncertainty, random)
        else:
            samples, values = result.uncertainty, natural_draws(layout, result.uncertainty.omega_draws)
        density, replicate = _pointwise(result, samples, random)
        individual = _individual(result, samples)
    messages = ["The fit's draws cannot be trusted. See its warnings."] * bool(doubts(result))
    if failed := int((~np.isfinite(density)).any(axis=2).sum()):
        messages.append(f"In {failed:,} draws a curve could not be solved, so the log-likelihood holds NaN.")
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)

    endpoints = [_variable(each.name) for each in layout.system.spec.endpoints]
    # LOO wants all observations in one variable. With several endpoints, each has a dimension of its own too.
    whole = endpoints[0] if len(endpoints) == 1 else "all observations"
    members = {name: np.flatnonzero(observed.endpoint == index) for index, name in enumerate(endpoints)}
    prefixes = {name: f"{name}_" for name in endpoints} | {whole: ""}
    everything = members | {whole: np.arange(len(observed.value))}
    population = {_variable(each.label): draws for each, draws in zip(quantities(layout), values, strict=True)}
    groups = {
        "posterior": population | individual,
        "sample_stats": {key: each.astype(_TYPES.get(key, float)) for key, each in samples.statistics.items()},
        "log_likelihood": {whole: density},
        "posterior_predictive": {name: replicate[..., own] for name, own in members.items()},
        "observed_data": {name: observed.value[own] for name, own in members.items()},
    }
    coords = {f"{prefixes[name]}observation": own for name, own in everything.items()}
    dims = {name: [f"{prefix}observation"] for name, prefix in prefixes.items()}
    data = from_groups(
        groups, coords | {"subject": list(result.study.subjects)}, dims | {name: ["subject"] for name in individual}
    )
    facts = _observation_coordinates(result)
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        for name in groups[group]:
            for key, column in facts.items():
                data[group].coords[prefixes[name] + key] = dims[name], column[everything[name]]
    data["posterior"].attrs.update(inference_library="magistan", inference_library_version=__version__)
    return data
