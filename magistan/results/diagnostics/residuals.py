"""How well a model fits: predictions and residuals for each observation, and shrinkage."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy import special

from magistan.arrays import Flags, Floats, Ints
from magistan.core.clusters import cluster_numbers, cluster_rows
from magistan.core.likelihood import Likelihood, Readings
from magistan.core.numerics import numerics
from magistan.data.study import Study
from magistan.ode.solve import readings_at
from magistan.results.diagnostics.quantiles import drawn_residuals, posterior_readings, quantile_residuals, untruncated
from magistan.results.estimates.quantities import spread_of
from magistan.results.estimates.uncertainty import resampled
from magistan.results.prediction.courses import Courses
from magistan.results.prediction.events import endings, event_endpoints
from magistan.results.prediction.generate import typical_phi
from magistan.results.prediction.in_turn import drawn_in_turn
from magistan.results.prediction.levels import new_subjects
from magistan.results.prediction.subjects import MOST_VALUES, subject_draws
from magistan.results.result import Result
from magistan.spec.noise import NORMAL
from magistan.spec.occasions import occasion_covariate
from magistan.spec.previous import fed_back, observed_columns

if TYPE_CHECKING:
    import pandas as pd

REPLICATES = 1000  # simulated studies behind the NPDE, which they bound at ±3.3
KEPT_REPLICATES = 400  # of them, for the predictive check
MEDIAN_DRAWS = 200  # of a sampler's, for the individual predictions
NUDGE = 0.02  # SDs of a random effect, for central differences well above the solver's error


@dataclass(frozen=True)
class Diagnostics:
    """Arrays are (..., observations). A censored observation has no weighted residual.

    One that is not continuous has no `cwres`, and its others are randomised quantile residuals.
    """

    pred: Floats
    ipred: Floats
    iwres: Floats
    cwres: Floats
    npde: Floats
    simulated: Floats  # (replicates, observations), not censored


@numerics()
def diagnose(result: Result, seed: int) -> Diagnostics:
    """At the population's estimates."""
    random = np.random.default_rng([seed, 1])
    dropout = _dropout_endpoints(result)
    parts = [_diagnose(result, subjects, dropout, random, seed) for subjects in _runs(result.study)]
    return Diagnostics(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


@numerics()
def at_posterior_draw(result: Result, seed: int) -> Floats:
    """Return the predictions and quantile residuals (2, observations) at one draw from each subject's posterior."""
    random, noise = np.random.default_rng([seed, 5]), result.layout.population(result.uncertainty.omega).noise
    parts = []
    for subjects in _runs(result.study):
        likelihood = Likelihood.of(result.layout.system.spec, study := result.study.select(subjects))
        readings = posterior_readings(result, subjects, study, likelihood, random)
        parts.append([readings.prediction, drawn_residuals(likelihood, readings, noise, random)])
    return np.concatenate(parts, axis=-1)


def _dropout_endpoints(result: Result) -> Flags:
    """Return which endpoints are events that end the measurement of something that is no event."""
    spec = result.layout.system.spec
    ends = endings(spec, result.study, result.study.observations.value)
    return np.delete(ends, event_endpoints(spec), axis=1).sum(axis=1) > 0


def _runs(study: Study) -> Iterator[Ints]:
    counts = np.bincount(study.records.subject[study.observations.record])
    run = (np.cumsum(counts) - counts) // (MOST_VALUES // (4 * REPLICATES))
    yield from np.split(np.arange(len(counts)), np.flatnonzero(np.diff(run)) + 1)


def _diagnose(
    result: Result, subjects: Ints, dropout: Flags, random: np.random.Generator, seed: int
) -> tuple[Floats, ...]:
    layout, omega, study = result.layout, result.uncertainty.omega, result.study.select(subjects)
    system, observed, noise = layout.system, study.observations, layout.population(omega).noise
    likelihood, phi = Likelihood.of(system.spec, study), result.uncertainty.phi[:, subjects]

    def on_noise_scale(values: Floats) -> Floats:
        logged = likelihood.logarithmic
        return np.where(logged, np.log(np.maximum(values, 1e-300)), values) if logged.any() else values

    starts, effects = phi[len(system.parameters) :, None], len(layout.effects)
    typical, factor = (
        new_subjects(layout, omega[None], starts, None, study),
        layout.population(omega).factor[:, :effects],
    )
    nudges = NUDGE * np.hstack([np.zeros((len(phi), 1)), factor, -factor])
    readings = readings_at(system, study, np.hstack([typical, phi[:, None] + nudges[..., None]]))
    solved, individual = readings.prediction, readings.at(1)
    pred, ipred = solved[:2]
    up, down = on_noise_scale(solved[2:]).reshape(2, effects, len(pred))
    slopes = (up - down) / (2 * NUDGE)
    z = np.linalg.pinv(np.nan_to_num(factor)) @ (phi - typical[:, 0])
    owner = study.records.subject[observed.record]
    errors, kept = untruncated(likelihood, individual, noise, likelihood.value - on_noise_scale(ipred))
    slopes *= np.sqrt(kept)
    linearised = errors + (slopes * z[:, owner]).sum(axis=0)
    if not result.uncertainty.is_normal:
        draws = subject_draws(result, subjects, MEDIAN_DRAWS, 0)[1]
        individual = Readings(*np.median(readings_at(system, study, draws), axis=1))
    ipred, scale = individual.prediction, likelihood.scale(individual, noise)
    errors, _ = untruncated(likelihood, individual, noise, likelihood.value - on_noise_scale(ipred))
    iwres = np.where(observed.censored, np.nan, errors / scale)

    by_cluster = np.random.default_rng([seed, 7])
    drawn = new_subjects(layout, np.tile(omega, (REPLICATES, 1)), starts, random, result.study, subjects, by_cluster)
    if in_turn := bool(fed_back(system.spec)):
        replicates, simulated = drawn_in_turn(system, study, drawn, noise, random)
        *stayed, simulated = _given_dropout(likelihood, replicates, noise, owner, dropout, simulated)
        replicates = Readings(*stayed)
    else:
        replicates = Readings(*_given_dropout(likelihood, readings_at(system, study, drawn), noise, owner, dropout))
        simulated = likelihood.draw(replicates, noise, random)
    values = on_noise_scale(_imputed(study, simulated, random))
    variance, curves = np.square(likelihood.scale(replicates, noise)), on_noise_scale(replicates.prediction)
    if in_turn:  # the predictions hold earlier errors, so only the values show the covariance
        variance, curves = 0 * variance, on_noise_scale(simulated)
    cwres, npde = np.full((2, len(pred)), np.nan)
    continuous = np.flatnonzero(likelihood.continuous)
    values, curves, variance = (np.ascontiguousarray(each.T) for each in (values, curves, variance))
    rows = np.split(continuous, np.flatnonzero(np.diff(owner[continuous])) + 1)
    for own, alike in zip(rows, likelihood.correlations(noise, rows), strict=True):
        kept = ~observed.censored[own]
        seen = own[kept]
        cwres[seen] = _weighted(slopes[:, seen], scale[seen], alike[kept][:, kept], linearised[seen])
        npde[own] = _npde(values[own], curves[own], variance[own], alike)
    if (others := ~likelihood.continuous).any():
        share = random.random(len(pred))
        iwres[others] = quantile_residuals(likelihood.brackets(individual, noise), share)[others]
        if in_turn:  # each is judged given the recorded history, as its prediction is
            replicates = Readings(*_given_dropout(likelihood, readings_at(system, study, drawn), noise, owner, dropout))
        history = np.isin(observed.endpoint, [each for own in observed_columns(system.spec).values() for each in own])
        npde[others] = quantile_residuals(_marginal_brackets(likelihood, replicates, noise, owner, history), share)[
            others
        ]
    return pred, ipred, iwres, cwres, npde, simulated[:KEPT_REPLICATES].astype(np.float32)


def _given_dropout(
    likelihood: Likelihood, replicates: Readings, noise: Floats, owner: Ints, dropout: Flags, *drawn: Floats
) -> list[Floats]:
    """Resample each subject's replicates by the chance of its own dropout, for the observations that are no events.

    Where the hazard follows a subject's curve, those who are still measured late are not a fair sample of all.
    """
    rows = np.flatnonzero(dropout[likelihood.endpoint])
    if not len(rows):
        return [*replicates, *drawn]
    cost = np.zeros((owner[-1] + 1, REPLICATES))
    np.add.at(cost, owner[rows], np.fmin(likelihood.cost(replicates, noise)[:, rows].T, np.inf))
    chosen = np.array([resampled(np.nan_to_num(special.softmax(-own), nan=1 / REPLICATES), REPLICATES) for own in cost])
    chosen = np.where(likelihood.back[:, None] < 0, chosen[owner], np.arange(REPLICATES)).T
    return [np.take_along_axis(each, chosen, axis=0) for each in (*replicates, *drawn)]


def _marginal_brackets(
    likelihood: Likelihood, replicates: Readings, noise: Floats, owner: Ints, history: Flags
) -> Floats:
    """Over new subjects. For an event's row they are weighted by the earlier rows, since those decide who has it.

    Every row's are weighted by the subject's earlier rows of `history`, which `previous()` reads.
    """
    brackets, cost = likelihood.brackets(replicates, noise), likelihood.cost(replicates, noise)
    earlier = np.where(np.isfinite(brackets[0]), 0.0, np.inf)
    for row in np.flatnonzero(likelihood.back > 0):
        before = row - likelihood.back[row]
        earlier[:, row] += earlier[:, before] + np.fmin(cost[:, before], np.inf)
    for own in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1) if history.any() else ():
        known = np.where(history[own] & (likelihood.back[own] < 0), np.fmin(cost[:, own], np.inf), 0.0)
        earlier[:, own[1:]] += np.cumsum(known[:, :-1], axis=1)
    return (np.nan_to_num(brackets) * special.softmax(-earlier, axis=0)).sum(axis=1)


def _imputed(study: Study, simulated: Floats, random: np.random.Generator) -> Floats:
    """The observations and then their simulations (1 + replicates, observations).

    Where an observation is censored, it and the simulations in its interval are all drawn afresh from those
    simulations, so that they stay alike in distribution.
    """
    observed = study.observations
    values = np.vstack([observed.value, simulated])
    for index in np.flatnonzero(observed.censored):
        column = values[:, index]
        hidden = np.flatnonzero((column >= observed.lower[index]) & (column <= observed.upper[index]))
        if len(hidden) > 1:
            column[hidden] = random.choice(column[hidden[1:]], len(hidden))
    return values


def _weighted(slopes: Floats, scale: Floats, alike: Floats, values: Floats) -> Floats:
    """As `_whitened`, but by the symmetric root of the covariance, as in NONMEM's CWRES."""
    covariance = slopes.T @ slopes + alike * np.outer(scale, scale)
    if not (len(values) and np.isfinite(covariance).all()):
        return np.full_like(values, np.nan)
    roots, vectors = np.linalg.eigh(covariance)
    return vectors @ (vectors.T @ values / np.sqrt(np.maximum(roots, 1e-12 * (scale**2).min() + 1e-300)))


def time_after_dose(study: Study) -> Floats:
    """Each observation's, since the last dose was given. NaN before the first, and after a reset."""
    records, place = study.records, np.arange(len(study.records.time))
    last = np.maximum.accumulate(np.where((records.route >= 0) | records.reset, place, 0))
    return np.where(records.route[last] >= 0, records.time - records.time[last], np.nan)[study.observations.record]


def _whitened(shared: Floats, noise: Floats, values: Floats) -> Floats:
    """`values` (observations, ...) made uncorrelated, for a covariance of `shared` + `noise`."""
    covariance = shared + noise + np.diag(1e-10 * shared.diagonal() + 1e-300)
    if not (len(values) and np.isfinite(covariance).all()):
        return np.full_like(values, np.nan)
    return scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), values, lower=True, check_finite=False)


def _npde(values: Floats, curves: Floats, variance: Floats, alike: Floats) -> Floats:
    """Return one subject's, from arrays (observations, replicates). The `values` start with the observed ones.

    Noise enters the covariance by its formula, with the correlations `alike`, so any number of them can be whitened.
    """
    solved = np.isfinite(curves).all(axis=0)
    if solved.mean() < 0.5:
        return np.full(len(values), np.nan)
    if not solved.all():
        values, curves, variance = values[:, np.append(True, solved)], curves[:, solved], variance[:, solved]
    spread = curves - curves.mean(axis=1, keepdims=True)
    sds = np.sqrt(variance.mean(axis=1))
    white = np.ascontiguousarray(_whitened(spread @ spread.T / solved.sum(), alike * np.outer(sds, sds), values))
    observed, simulated = white[:, :1], white[:, 1:]
    rank = (simulated < observed).sum(axis=1) + 0.5 * (simulated == observed).sum(axis=1)
    return np.where(np.isfinite(white[:, 0]), special.ndtri((rank + 0.5) / white.shape[1]), np.nan)


def residual_table(result: Result, diagnostics: Diagnostics) -> "pd.DataFrame":
    import pandas as pd

    study, courses = result.study, Courses.of(result.study)
    observed, names = study.observations, [endpoint.name for endpoint in result.layout.system.spec.endpoints]
    return pd.DataFrame(
        {
            "subject": np.array(courses.labels, object)[courses.records.subject[observed.record]],
            "row": study.records.row[observed.record],
            "time": study.records.time[observed.record],
            "name": np.array(names, object)[observed.endpoint],
            "observed": observed.value,
            "censored": observed.censored,
        }
        | {name: getattr(diagnostics, name) for name in ("pred", "ipred", "iwres", "cwres", "npde")}
        | {"tad": time_after_dose(study)}
    )


@numerics()
def shrinkage(result: Result, diagnostics: Diagnostics) -> "pd.Series":
    """One less the ratio of the spread that was estimated to the one that the model says there is."""
    import pandas as pd

    layout, omega = result.layout, result.uncertainty.omega
    system, study, df = layout.system, result.study, layout.system.spec.random.df
    effects = result.uncertainty.phi[: len(system.parameters)] - typical_phi(layout, omega[None])
    spreads = np.sqrt(np.square(effects[layout.random]).mean(axis=1)) / _student_sd(df)
    if (row := occasion_covariate(system.spec)) is not None:  # over the occasions that have an observation
        seen = np.array([study.records.covariates[row], study.records.subject], int)[:, study.observations.record]
        occasion, subject = np.unique(seen, axis=1)
        own = effects[layout.by_occasion[0][occasion], subject[:, None]]
        spreads[layout.between_subjects :] = np.sqrt(np.square(own).mean(axis=0))
    first = np.unique(cluster_numbers(study), return_index=True)[1]
    spreads[list(layout.shared)] = np.sqrt(np.square(effects[cluster_rows(system)][:, first]).mean(axis=1))
    ratios = spreads / np.linalg.norm(layout.random_factor(omega), axis=1)
    found = {spread_of(system.parameters[row]).label: ratio for row, ratio in zip(layout.random, ratios, strict=True)}
    for index, endpoint in enumerate(layout.system.spec.endpoints):
        if endpoint.distribution != NORMAL:
            continue
        own = diagnostics.iwres[(result.study.observations.endpoint == index) & ~result.study.observations.censored]
        found[f"noise({endpoint.name})"] = np.sqrt(np.square(own).sum() / len(own)) / _student_sd(endpoint.df)
    return 1 - pd.Series(found, name="shrinkage", dtype=float)


def _student_sd(df: float | None) -> float:
    return 1.0 if df is None else np.sqrt(df / (df - 2)) if df > 2 else np.nan
