"""Quantile residuals, which are standard normal under the right model whatever the observation's distribution."""

import numpy as np
from scipy import special

from magistan.arrays import Floats, Ints
from magistan.core.classes import class_rows
from magistan.core.likelihood import Likelihood, Readings
from magistan.data.study import Study
from magistan.ode.solve import readings_at
from magistan.results.estimates.uncertainty import ByClass, Gaussian, matrix_root
from magistan.results.prediction.subjects import subject_draws
from magistan.results.result import Result

PROPOSALS = 100  # from a subject's normal approximation, of which one is chosen by its exact posterior
NORMAL_DF = 1e9  # stands in for infinite degrees of freedom


def quantile_residuals(brackets: Floats, share: Floats) -> Floats:
    """Dunn and Smyth's, which are standard normal if the model is right."""
    return special.ndtri(np.clip(brackets[0] + share * (brackets[1] - brackets[0]), 1e-12, 1 - 1e-12))


def untruncated(likelihood: Likelihood, readings: Readings, noise: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return the `errors` as they would be without truncation, and the share of its information that each one keeps.

    A truncated value's error becomes the one that has the same quantile in the whole distribution.
    """
    own, side, beyond = likelihood.truncation(readings, noise)
    scale, df = likelihood.scale(readings, noise)[own], np.minimum(likelihood.df[own], NORMAL_DF)
    further = special.stdtr(df, -side * errors[own] / scale) / special.stdtr(df, side * beyond)
    errors, kept = errors.copy(), np.ones(len(errors))
    errors[own] = -side * scale * special.stdtrit(df, np.clip(further, 1e-12, 1 - 1e-12))
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-side * beyond / np.sqrt(2))  # the inverse of Mills's
    kept[own] = np.clip(1 - ratio * (ratio + side * beyond), 0, 1)
    return errors, kept


def posterior_readings(
    result: Result, subjects: Ints, study: Study, likelihood: Likelihood, random: np.random.Generator
) -> Readings:
    """Return the readings at one draw from the posterior of each of these subjects, who make up `study`.

    Few samples leave a curved ridge, off which a draw from the normal approximation would bias the residuals.
    """
    system, uncertainty = result.layout.system, result.uncertainty
    if not isinstance(uncertainty, Gaussian):
        draws = [subject_draws(result, own, 1, int(random.integers(2**62)))[1][:, 1:] for own in subjects[:, None]]
        return readings_at(system, study, np.concatenate(draws, axis=-1)).at(0)
    population, owner = result.layout.population(uncertainty.omega), study.records.subject[study.observations.record]
    mean = population.mean.repeat(len(subjects), axis=1)
    if isinstance(uncertainty, ByClass):
        number = (random.random(len(subjects)) > np.cumsum(uncertainty.chances[:-1, subjects], axis=0)).sum(axis=0)
        subjects, uncertainty = len(uncertainty.chances) * subjects + number, uncertainty.each
        mean[class_rows(system)] = uncertainty.phi[class_rows(system)][:, subjects]
    inverse = np.linalg.pinv(np.nan_to_num(population.factor) / population.sizes[:, None]) / population.sizes
    idle = np.eye(len(inverse)) - inverse @ population.factor  # the effects whose SD is zero
    roots = matrix_root(inverse @ uncertainty.phi_covariance[..., subjects].T @ inverse.T + idle)
    unit = random.standard_normal((len(subjects), len(inverse), PROPOSALS))
    if shared := list(population.shared):  # which are drawn once, since a subject's own data are not all that tell them
        order = np.append(shared, np.delete(np.arange(len(inverse)), shared))
        roots[:, order] = np.linalg.qr(roots[:, order].swapaxes(1, 2)).R.swapaxes(1, 2)
        unit[:, : len(shared)] = unit[:, : len(shared), :1]
    z = (inverse @ (uncertainty.phi[:, subjects] - population.mean))[:, None] + (roots @ unit).transpose(1, 2, 0)
    readings = readings_at(system, study, mean[:, None] + np.tensordot(population.factor, z, 1))
    cost = np.add.reduceat(likelihood.cost(readings, population.noise), np.flatnonzero(np.diff(owner, prepend=-1)), 1)
    cost = np.fmin(cost + population.cost(z) - 0.5 * np.square(unit).sum(axis=1).T, np.inf)
    chosen = np.argmin(cost - random.gumbel(size=cost.shape), axis=0)  # each with a chance in proportion to its weight
    return readings.at((chosen[owner], np.arange(len(owner))))


def drawn_residuals(likelihood: Likelihood, readings: Readings, noise: Floats, random: np.random.Generator) -> Floats:
    """Return the quantile residuals of all observations, with a censored one's drawn within its interval.

    At `posterior_readings` and under the right model, they are independent of each other and of the predictions.
    Those at a subject's mode are not, since the mode follows the errors.
    """
    centre, scale = likelihood.centre(readings.prediction), likelihood.scale(readings, noise)
    (value, _, side, far_limit), df = likelihood.data, np.minimum(likelihood.df, NORMAL_DF)
    share = random.random(len(scale))
    near, far = (special.stdtr(df, side * (limit - centre) / scale) for limit in (value, far_limit))
    hidden = side * scale * special.stdtrit(df, np.maximum(near - share * (near - far * (far_limit != value)), 1e-12))
    errors, _ = untruncated(likelihood, readings, noise, np.where(side, hidden, value - centre))
    standard = likelihood.innovations(errors / scale, noise)
    brackets = np.where(likelihood.continuous, special.stdtr(df, standard), likelihood.brackets(readings, noise))
    return quantile_residuals(brackets, share)
