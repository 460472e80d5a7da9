"""A model with values, and their uncertainty if that is known. It needs no study."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import COMPLEX_STEP, ParameterMap
from magistan.core.system import System, to_estimation
from magistan.data.columns.roles import Columns
from magistan.errors import InputError
from magistan.results.estimates.quantities import Quantity, natural_draws, quantities, working_slopes, working_values
from magistan.results.estimates.uncertainty import Gaussian, Samples, matrix_root
from magistan.results.prediction.subjects import doubts
from magistan.results.result import Result
from magistan.spec.keys import suggest
from magistan.spec.model import CovariateRange
from magistan.spec.residual_links import CORRELATION
from magistan.spec.smooths import require_fitted

# A pivot of a correlation matrix within this of zero is zero: correlations are typed to a few digits only.
SINGULAR = 1e-9


@dataclass(frozen=True)
class PopulationValues:
    """They come from a model's `[values]`, a control stream or a `fit`. Only a fit's `layout` has true sizes."""

    layout: ParameterMap
    omega: Floats
    starts: Floats  # (2, free initial values) their means and SDs
    root: Floats  # (ω, directions) of the covariance of ω, with no column if that is not known
    fit: Result | None = None
    covariates: Mapping[str, CovariateRange] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    check: Callable[[Columns], None] | None = None  # refuses the patients that a control stream's code does not cover

    def omega_at(self, deviates: Floats) -> Floats:
        """Return draws (draws, ω) from standard normal `deviates` (directions, draws)."""
        return self.layout.within(self.omega + (self.root @ deviates).T)

    @property
    def values(self) -> dict[Quantity, float]:
        """The true value of everything that a fit estimates, on the scales of its `Estimate`s."""
        with np.errstate(all="ignore"):
            values = natural_draws(self.layout, self.omega).tolist()
        return dict(zip(quantities(self.layout), values, strict=True))


def stated_values(system: System, guesses: bool = True) -> PopulationValues:
    """Read `[values]`. A free initial value falls back on its prior, and with `guesses` a fixed effect on its guess.

    `system` must not hold a parameter that the section gives another value: see
    `simulation.generating_system`.
    """
    spec, stated = system.spec, system.spec.values
    require_fitted(spec)
    layout = ParameterMap(system, np.ones(len(system.theta)), np.ones(len(spec.endpoints)))
    missing: dict[str, list[str]] = {
        "fixed": [],
        "random_sd": [],
        "occasion_sd": [],
        "cluster_sd": [],
        "noise": [],
        "initial": [],
    }

    def need(key: str, value: float | None, example: str) -> float:
        if value is None:
            missing.setdefault(key, []).append(example)
        return 0.5 if value is None else value

    mean, spread = np.zeros((2, len(system.theta)))
    for index, each in enumerate(system.parameters):
        if each.value is None:
            value = need("fixed", stated.fixed.get(each.name, each.guess if guesses else None), f"{each.name} = …")
            mean[index] = to_estimation(each.scale, value)
        if shifted := each.effect_on:
            spread[index] = need(
                key := f"{each.level}_sd", getattr(stated, key).get(shifted, each.sd), f"{shifted} = …"
            )
        elif each.random:
            spread[index] = need("random_sd", stated.random_sd.get(each.name, each.sd), f"{each.name} = …")
    noise = np.empty(len(layout.noise))
    for at, term in enumerate(layout.noise):
        name, other = (spec.endpoints[each or 0].name for each in (term.endpoint, term.partner))
        if term.is_correlation:
            given = stated.noise_correlation.get(frozenset([name, other]))
            noise[at] = np.arctanh(need(CORRELATION, given, f'"{other},{name}" = …'))
        else:
            noise[at] = need("noise", stated.noise.get((name, term.name)), f"{name}.{term.name} = …")
    starts = []
    for start in system.free_starts:
        name, prior = spec.states[start.state], start.free.prior
        starts.append(stated.initial.get(name, prior.arguments if prior else None))
        if starts[-1] is None:
            missing["initial"].append(f"{name} = {{ mean = …, sd = … }}")
    if lines := [f"{key} = {{ {', '.join(found)} }}" for key, found in missing.items() if found]:
        raise InputError(
            f"{spec.origin}: this needs the population's values. Use a saved fit, or add these to [{stated.section}]: "
            f"{'; '.join(lines)}."
        )
    factor = np.zeros((len(mean), len(layout.random)))
    factor[layout.random] = spread[layout.random, None] * _correlation_factor(system)
    omega = layout.omega(mean, factor, np.where(noise == 0, 1e-300, noise))
    moments = np.array(starts, float).reshape(-1, 2).T
    sizes = np.append(np.ones(len(system.parameters)), np.hypot(*moments) + (moments == 0).all(axis=0))
    root = _stated_root(layout, omega)
    return PopulationValues(replace(layout, sizes=sizes), omega, moments, root, covariates=stated.covariates)


def _stated_root(layout: ParameterMap, omega: Floats) -> Floats:
    """Return a root of the covariance of ω. An estimate with only a standard error is taken to be independent."""
    spec, known = layout.system.spec, quantities(layout)
    labels, stated = [each.label for each in known], spec.values
    if not (stated.errors or stated.covariance):
        return np.empty((layout.size, 0))
    for label in {**stated.errors, **stated.covariance}.keys() - set(labels):
        raise InputError(
            f"{spec.origin}: [{stated.section}] gives an uncertainty for {label}, which the model does not estimate. "
            + suggest(label, labels)
        )
    working = zip(known, working_values(layout, omega) + COMPLEX_STEP * 1j, strict=True)
    errors = [stated.errors.get(each.label, 0) * COMPLEX_STEP / each.natural(at).imag for each, at in working]
    covariance, rows = np.diag(np.nan_to_num(errors) ** 2), [labels.index(each) for each in stated.covariance]
    covariance[np.ix_(rows, rows)] = np.reshape([*stated.covariance.values()], (len(rows), len(rows)))
    root = np.linalg.pinv(working_slopes(layout, omega)) @ matrix_root(covariance)
    return root[:, covariance.diagonal() > 0]


def _correlation_factor(system: System) -> Floats:
    """The Cholesky factor, by hand since libraries refuse a singular matrix."""
    spec = system.spec
    names = [name for block in spec.random.blocks for name in block]
    left = np.eye(len(names))
    for a, b in combinations(range(len(names)), 2):
        stated = spec.values.random_correlation.get(frozenset([names[a], names[b]]), 0.0)
        left[a, b] = left[b, a] = spec.random.known_correlations.get((names[a], names[b]), stated)
    factor = np.zeros_like(left)
    for index in range(len(names)):
        if left[index, index] > SINGULAR:
            factor[index:, index] = left[index:, index] / np.sqrt(left[index, index])
            left -= np.outer(factor[:, index], factor[:, index])
    if np.abs(left).max(initial=0) > SINGULAR**0.5:
        raise InputError(
            f"{spec.origin}: [{spec.values.section}] random_correlation: no random effects can have all of these "
            "correlations at once. A pair that is left out counts as 0. Make them consistent."
        )
    return factor


def fitted_values(result: Result, covariates: Mapping[str, CovariateRange] = {}) -> PopulationValues:
    """Take a fit's estimates. Free initial values are normal, with the mean and SD of the fitted subjects'."""
    known, root = result.uncertainty, np.empty((result.layout.size, 0))
    starts = known.phi[len(result.layout.system.parameters) :]
    if isinstance(known, Gaussian) and not doubts(result):
        root = matrix_root(known.covariance)
    elif isinstance(known, Samples) and not doubts(result) and len(root):
        root = matrix_root(np.atleast_2d(np.cov(np.concatenate(known.omega_draws).T)))
    moments = np.array([starts.mean(axis=1), starts.std(axis=1)])
    return PopulationValues(result.layout, known.omega, moments, root, result, covariates)
