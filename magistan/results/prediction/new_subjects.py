"""Subjects that the fit has not seen, given a few samples, with the population held at its estimates.

A few samples leave a skewed posterior, so it is drawn from by adaptive importance sampling, with no Gaussian
approximation and no starting value.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood, has_no_density
from magistan.core.population import Population
from magistan.core.system import System
from magistan.data.build import build_study, leave_out
from magistan.data.columns.covariates import select
from magistan.data.columns.roles import Columns
from magistan.data.ignore import IGNORED
from magistan.data.records.row_kinds import read_events
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.ode.solve import readings_at
from magistan.results.estimates.uncertainty import Samples, matrix_root, resampled
from magistan.results.prediction.occasions import with_new_occasions
from magistan.results.prediction.partial_tables import has_column, read_partial
from magistan.results.result import Result
from magistan.spec.model import Endpoint, ModelSpec

PROPOSALS = 4000  # in each round
PROPOSAL_DF = 6  # heavier tails than the posterior's keep the weights bounded
ADAPTING_SHARE = 0.1  # weights are flattened until this share of a round is effective, so the proposal moves safely
MOST_ADAPTING_ROUNDS, MOST_FINAL_ROUNDS = 25, 25
KEPT = 4000  # draws, and the effective number that is aimed at
FEWEST_EFFECTIVE = 200  # with fewer, an interval's ends rest on five draws
UNUSUAL = 1e-4  # the chance of random effects as large, below which the data are more likely wrong


def condition(result: Result, source: Any, seed: int) -> Result:
    """The fit's result with these subjects in place of its own."""
    layout, omega = result.layout, result.uncertainty.omega
    study = _without_zero_predictions(result, _read(layout.system.spec, source))
    draws, warnings = [], []
    for index, name in enumerate(study.subjects):
        alone, random = study.select(np.array([index])), np.random.default_rng(seed)
        own = layout.with_occasions(alone.most_occasions)
        population = own.population(omega)
        target = _log_posterior(own.system, population, alone)
        z, effective = _sample(target, *_first_proposal(result, population), random)
        if effective < FEWEST_EFFECTIVE:
            raise InputError(
                f"{study.origin}: no parameters could be found that explain subject {name}'s samples. Check "
                "their units and times and the doses, or add the subject to the study's data and fit again."
            )
        effects = np.median(z[: len(own.effects)], axis=1)
        if len(effects) and stats.f.sf(np.mean(effects**2), len(effects), min(population.df, 1e6)) < UNUSUAL:
            warnings.append(
                f"Subject {name} is far outside the fitted population. Check the units of its doses, times and samples."
            )
        draws.append(with_new_occasions(own, omega[None], population.phi(z), study.most_occasions, random).T)
    samples = Samples(np.tile(omega, (1, KEPT, 1)), np.stack(draws, axis=-1)[None], {})
    layout = layout.with_occasions(study.most_occasions)
    return replace(result, study=study, layout=layout, uncertainty=samples, warnings=(*warnings, *result.warnings))


def _read(spec: ModelSpec, source: Any) -> Study:
    """Unlike a study, a new subject need not have every endpoint."""
    spec, table, _ = read_partial(spec, source, "new")
    if ignored := [row for row, reason in table.skipped if reason == IGNORED]:
        warning = f"{table.origin}, {named('row', ignored)}: left out by [data] ignore, as in the fit."
        table = replace(table, warnings=(*table.warnings, warning))
    columns = Columns(spec, table)
    events = read_events(columns)

    def is_measured(endpoint: Endpoint) -> bool:
        rows = ~events.any & ~events.unmeasured
        if has_column(table, endpoint.column):
            numbers, text = columns.parsed(columns.require(endpoint.column, endpoint.name))
            rows &= text | ~np.isnan(numbers)
        elif endpoint.where is None:  # with `where`, its values may be in DV
            return False
        return bool((rows if endpoint.where is None else select(columns, endpoint.where, rows)[0]).any())

    present = np.flatnonzero([len(spec.endpoints) == 1 or is_measured(each) for each in spec.endpoints])
    if not len(present):  # the data layer says what is missing
        present = np.arange(len(spec.endpoints))
    study = build_study(replace(spec, endpoints=tuple(spec.endpoints[index] for index in present)), table)
    return replace(study, observations=replace(study.observations, endpoint=present[study.observations.endpoint]))


def _without_zero_predictions(result: Result, study: Study) -> Study:
    """Less samples, such as one before any dose, whose prediction is zero at every fitted subject's φ."""
    system = result.layout.system
    phi = np.repeat(result.uncertainty.phi[:, :100, None], len(study.subjects), axis=2)
    zero = has_no_density(system.spec, study, readings_at(system, study, phi))
    return leave_out(study, zero, "the prediction is zero, where this noise model has no density")


def _log_posterior(system: System, population: Population, study: Study) -> Callable[[Floats], Floats]:
    """Of one subject's standardised effects z (effects, `PROPOSALS`), up to a constant."""
    likelihood = Likelihood.of(system.spec, study)

    def density(z: Floats) -> Floats:
        readings = readings_at(system, study, population.phi(z)[..., None])
        cost = likelihood.cost(readings, population.noise).sum(axis=1) + population.cost(z)
        return np.where(np.isfinite(cost), -cost, -np.inf)

    return density


def _first_proposal(result: Result, population: Population) -> tuple[Floats, Floats]:
    """The population's mean and root covariance of z; for free initial values, the fitted subjects'."""
    count, effects = np.subtract(population.factor.shape, len(result.layout.system.free_starts))
    starts = result.uncertainty.phi[len(result.layout.system.parameters) :]
    width = population.factor[count:, effects:].diagonal()
    mean = (starts.mean(axis=1) - population.mean[count:, 0]) / width
    spread = (2 * starts.std(axis=1) + 0.3 * population.sizes[count:]) / width
    return np.append(np.zeros(effects), mean), np.diag(np.append(np.ones(effects), spread))


def _effective(log_weights: Floats) -> float:
    return float(np.nan_to_num(1 / np.square(special.softmax(log_weights)).sum()))


def _sample(
    target: Callable[[Floats], Floats], mean: Floats, root: Floats, random: np.random.Generator
) -> tuple[Floats, float]:
    """`KEPT` draws (effects, draws) from `target`, and how many independent ones they are worth."""
    size = len(mean)
    if not size:
        return np.empty((0, KEPT)), KEPT

    def propose() -> tuple[Floats, Floats]:
        unit = random.standard_normal((size, PROPOSALS)) / np.sqrt(
            random.chisquare(PROPOSAL_DF, PROPOSALS) / PROPOSAL_DF
        )
        z = mean[:, None] + root @ unit
        return z, target(z) + 0.5 * (PROPOSAL_DF + size) * np.log1p(np.square(unit).sum(axis=0) / PROPOSAL_DF)

    for _ in range(MOST_ADAPTING_ROUNDS):
        z, log_weights = propose()
        if np.isfinite(log_weights).sum() <= size + 1:
            return z, 0.0
        power = _flattening(log_weights)
        weights = special.softmax(power * log_weights)
        mean = z @ weights
        root = matrix_root((z - mean[:, None]) * weights @ (z - mean[:, None]).T)
        if power == 1:
            break
    z, log_weights = propose()
    for _ in range(MOST_FINAL_ROUNDS):
        if _effective(log_weights) >= KEPT:
            break
        z, log_weights = map(np.hstack, zip((z, log_weights), propose(), strict=True))
    return z[:, resampled(special.softmax(log_weights), KEPT)], _effective(log_weights)


def _flattening(log_weights: Floats) -> float:
    """The largest power of the weights, up to 1, that leaves `ADAPTING_SHARE` of the draws effective."""
    usable = log_weights[np.isfinite(log_weights)]

    def surplus(log_power: float) -> float:
        return _effective(np.exp(log_power) * usable) - ADAPTING_SHARE * len(usable)

    return 1.0 if surplus(0.0) >= 0 else float(np.exp(optimize.brentq(surplus, -720.0, 0.0, xtol=0.01)))
