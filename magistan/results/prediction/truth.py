"""The population that data are simulated from: a model's `[simulation]` section, or a fit's estimates."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import ParameterMap
from magistan.core.system import System, to_estimation
from magistan.errors import InputError
from magistan.results.estimates.quantities import Quantity, natural_draws, quantities
from magistan.results.result import Result

# A pivot of a correlation matrix within this of zero is zero: correlations are typed to a few digits only.
SINGULAR = 1e-9


@dataclass(frozen=True)
class Truth:
    """`layout`'s sizes and levels are placeholders when this comes from a model file."""

    layout: ParameterMap
    omega: Floats
    starts: Floats  # (2, free initial values) their means and SDs

    @property
    def values(self) -> dict[Quantity, float]:
        """The true value of everything that a fit estimates, on the scales of its `Estimate`s."""
        with np.errstate(all="ignore"):
            values = natural_draws(self.layout, self.omega).tolist()
        return dict(zip(quantities(self.layout), values, strict=True))


def stated_truth(system: System) -> Truth:
    """From `[simulation]`. A fixed effect falls back on its `guess`, and a free initial value on its prior.

    `system` must not hold a parameter that the section gives another value: see
    `simulation.generating_system`.
    """
    spec, stated = system.spec, system.spec.simulation
    layout = ParameterMap(system, np.ones(len(system.theta)), np.ones(len(spec.endpoints)))
    missing: dict[str, list[str]] = {"fixed": [], "random_sd": [], "occasion_sd": [], "noise": [], "initial": []}

    def need(key: str, value: float | None, example: str) -> float:
        if value is None:
            missing[key].append(example)
        return 0.5 if value is None else value

    mean, spread = np.zeros((2, len(system.theta)))
    for index, each in enumerate(system.parameters):
        if each.value is None:
            value = need("fixed", stated.fixed.get(each.name, each.guess), f"{each.name} = …")
            mean[index] = to_estimation(each.scale, value)
        if shifted := each.effect_on:
            spread[index] = need("occasion_sd", stated.occasion_sd.get(shifted, each.sd), f"{shifted} = …")
        elif each.random:
            spread[index] = need("random_sd", stated.random_sd.get(each.name, each.sd), f"{each.name} = …")
    terms = [(spec.endpoints[term.endpoint].name, term.name) for term in layout.noise]
    noise = np.array([need("noise", stated.noise.get(term), "{}.{} = …".format(*term)) for term in terms])
    starts = []
    for start in system.free_starts:
        name, prior = spec.states[start.state], start.free.prior
        starts.append(stated.initial.get(name, prior.arguments if prior else None))
        if starts[-1] is None:
            missing["initial"].append(f"{name} = {{ mean = …, sd = … }}")
    if lines := [f"{key} = {{ {', '.join(found)} }}" for key, found in missing.items() if found]:
        raise InputError(f"{spec.origin}: simulating needs true values. Add these to [simulation]: {'; '.join(lines)}.")
    factor = np.zeros((len(mean), len(layout.random)))
    factor[layout.random] = spread[layout.random, None] * _correlation_factor(system)
    omega = layout.omega(mean, factor, np.where(noise == 0, 1e-300, noise))
    return Truth(layout, omega, np.array(starts, float).reshape(-1, 2).T)


def _correlation_factor(system: System) -> Floats:
    """The Cholesky factor, by hand since libraries refuse a singular matrix."""
    spec = system.spec
    names = [name for block in spec.random.blocks for name in block]
    left = np.eye(len(names))
    for a, b in combinations(range(len(names)), 2):
        left[a, b] = left[b, a] = spec.simulation.random_correlation.get(frozenset([names[a], names[b]]), 0.0)
    factor = np.zeros_like(left)
    for index in range(len(names)):
        if left[index, index] > SINGULAR:
            factor[index:, index] = left[index:, index] / np.sqrt(left[index, index])
            left -= np.outer(factor[:, index], factor[:, index])
    if np.abs(left).max(initial=0) > SINGULAR**0.5:
        raise InputError(
            f"{spec.origin}: [simulation] random_correlation: no random effects can have all of these "
            "correlations at once. A pair that is left out counts as 0. Make them consistent."
        )
    return factor


def fitted_truth(result: Result) -> Truth:
    """A fit's estimates. Free initial values are normal, with the mean and SD of the fitted subjects'."""
    starts = result.uncertainty.phi[len(result.layout.system.parameters) :]
    return Truth(result.layout, result.uncertainty.omega, np.array([starts.mean(axis=1), starts.std(axis=1)]))
