"""Lindstrom and Bates's algorithm: penalised least squares, then a linear mixed model, in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap, Population
from magistan.estimators.comparators.solved_model import SolvedModel
from magistan.initial.starts import Start
from magistan.magi.information import Information
from magistan.magi.optimise import definite, lift

MOST_ALTERNATIONS = 50
SETTLED = 2e-3  # standard errors, that an estimate may move in the last alternation
MOST_STEPS, MOST_HALVINGS = 12, 12  # of one penalised fit, and of one of its steps
SMALLEST_GAIN = 1e-7  # in log-likelihood, for which a penalised fit takes another step
DIFFERENCE = 1e-4  # in `ParameterMap.steps`, for the variances' Hessian


def _centre(likelihood: Likelihood, prediction: Floats) -> Floats:
    """The predictions on the noise's own scale."""
    return np.where(likelihood.logarithmic, np.log(prediction), prediction)


@dataclass(frozen=True)
class Linear:
    """The model linearised at φ: response = slopes · φ + noise, whose SD follows the `prediction` at φ."""

    model: SolvedModel
    layout: ParameterMap
    phi: Floats  # (parameters, subjects)
    prediction: Floats  # (observations,)
    slopes: Floats  # (parameters, observations)
    response: Floats  # (observations,)

    @classmethod
    def at(cls, model: SolvedModel, layout: ParameterMap, phi: Floats) -> "Linear":
        model = model.ordered(phi)
        prediction, slopes = model.linearise(phi, layout.sizes)
        likelihood = model.likelihood
        slopes = slopes.T / np.where(likelihood.logarithmic, prediction, 1)
        along = (slopes * model.grid.observations.spread(phi)).sum(axis=0)
        response = likelihood.value - _centre(likelihood, prediction) + along
        return cls(model, layout, phi, prediction, slopes, response)

    def fitted(self, phi: Floats) -> Floats:
        return (self.slopes * self.model.grid.observations.spread(phi)).sum(axis=0)

    def information(self, noise: Floats) -> Information:
        total = self.model.grid.observations.total
        weighted = self.slopes / np.square(self.model.likelihood.scale(self.prediction, noise))
        matrix = total(weighted[:, None] * self.slopes).transpose(2, 0, 1)
        return Information(matrix, total(weighted * self.response).T)

    def best_mean(self, population: Population, information: Information) -> Floats:
        """The mean (parameters, 1) by generalised least squares. What the data ignore stays put."""
        fixed, mean = self.layout.fixed, population.mean.copy()
        matrix, pull = information.about_mean(population.factor)
        curvature = definite(matrix[np.ix_(fixed, fixed)], self.layout.sizes[fixed])
        mean[fixed, 0] += np.linalg.solve(curvature, (pull - matrix @ mean[:, 0])[fixed])
        return mean

    def misfit(self, omega: Floats, profile: bool = False) -> tuple[float, Floats]:
        """The negative log-likelihood and its gradient; with `profile`, at the best mean."""
        layout, likelihood, sites = self.layout, self.model.likelihood, self.model.grid.observations
        population = layout.population(omega)
        factor, information = population.factor, self.information(population.noise)
        mean = self.best_mean(population, information) if profile else population.mean
        curvature, z = information.curvature(factor), information.effects(mean, factor)
        scale = likelihood.scale(self.prediction, population.noise)
        residual = (self.response - self.fitted(mean + factor @ z)) / scale
        value = 0.5 * (np.square(residual).sum() + np.square(z).sum() + np.linalg.slogdet(curvature)[1].sum())
        value += np.log(np.sqrt(2 * np.pi) * scale).sum() + likelihood.value[likelihood.logarithmic].sum()
        value += z.shape[1] * layout.template[2]

        score = sites.total(self.slopes * residual / scale)
        gain = factor @ np.linalg.inv(curvature)
        by_factor = (information.matrix @ gain).sum(axis=0) - score @ z.T
        spread = sites.spread((gain @ factor.T).transpose(1, 2, 0))
        leverage = np.einsum("po,pqo,qo->o", self.slopes, spread, self.slopes) / np.square(scale)
        by_log_scale = 1 - np.square(residual) - leverage
        by_noise = [
            (by_log_scale * term.share(size, self.prediction, scale))[likelihood.endpoint == term.endpoint].sum() / size
            for term, size in zip(layout.noise, population.noise, strict=True)
        ]
        return float(value), layout.gradient(omega, np.append(-score.sum(axis=1), by_noise), by_factor)

    def hessian(self, omega: Floats) -> Floats:
        """As in R's nlme: least squares for the fixed effects, and a separate block for the variances."""
        layout, population = self.layout, self.layout.population(omega)
        fixed, variances = layout.slices[0], slice(layout.slices[1].start, None)
        matrix = self.information(population.noise).about_mean(population.factor)[0]
        hessian, slopes = np.zeros((layout.size, layout.size)), layout.slopes(omega)[fixed]
        hessian[fixed, fixed] = matrix[np.ix_(layout.fixed, layout.fixed)] * np.outer(slopes, slopes)
        for index in range(variances.start, layout.size):
            step = DIFFERENCE * layout.steps * (np.arange(layout.size) == index)
            change = self.misfit(omega + step)[1] - self.misfit(omega - step)[1]
            hessian[index, variances] = change[variances] / (2 * step[index])
        return 0.5 * (hessian + hessian.T)


def _mixed_step(linear: Linear, omega: Floats) -> Floats:
    """ω with the variances that maximise the linear mixed model's likelihood."""
    first = linear.layout.slices[1].start
    units = linear.layout.steps[first:] / np.sqrt(linear.phi.shape[1])  # about a standard error, or more
    if not len(units):
        return omega

    def misfit(variances: Floats) -> tuple[float, Floats]:
        try:
            value, gradient = linear.misfit(np.concatenate([omega[:first], variances * units]), profile=True)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(units)
        return value if np.isfinite(value) else np.inf, gradient[first:] * units

    found = minimize(misfit, omega[first:] / units, jac=True, method="BFGS", options={"gtol": 1e-4})
    return np.concatenate([omega[:first], found.x * units])


def _own_steps(cost: Callable[[Floats], Floats], z: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Each subject's z, with its step halved for as long as that helps, and its cost.

    A subject whose step overshoots then neither swings to and fro nor holds the others back.
    """
    best, least = z + steps, cost(z + steps)
    for share in 0.5 ** np.arange(1, MOST_HALVINGS):
        costs = cost(z + share * steps)
        if not ((costs < least - SMALLEST_GAIN) | np.isinf(least)).any():
            break
        best, least = np.where(costs < least, z + share * steps, best), np.minimum(costs, least)
    return best, least


def _penalised_step(linear: Linear, omega: Floats) -> tuple[Linear, Floats]:
    """The fixed and random effects by Gauss-Newton, with the variances and the observations' weights held."""
    layout, model = linear.layout, linear.model
    population, likelihood = layout.population(omega), model.likelihood
    factor, mean, noise = population.factor, population.mean, population.noise
    weighing, scale = linear.prediction, likelihood.scale(linear.prediction, noise)
    positive = layout.fixed[layout.logarithmic[layout.slices[0]]]

    def cost(mean: Floats, z: Floats) -> Floats:
        phi = mean + factor @ z
        if not np.isfinite(phi).all() or (mean[positive] <= 0).any():
            return np.full(z.shape[1], np.inf)
        residual = (likelihood.value - _centre(likelihood, model.ordered(phi).predict(phi))) / scale
        total = model.grid.observations.total(np.square(residual)) + np.square(z).sum(axis=0)
        return np.fmin(total / 2, np.inf)

    # The variances have changed, so each subject starts from its old φ or from the linear model's, if that is better.
    starts = np.linalg.pinv(factor) @ (linear.phi - mean), linear.information(noise).effects(mean, factor)
    old, new = (cost(mean, z) for z in starts)
    z, now = np.where(new < old, starts[1], starts[0]), np.minimum(old, new)
    gain = np.inf
    for remaining in range(MOST_STEPS, -1, -1):
        linear = Linear.at(model, layout, mean + factor @ z)
        if not remaining or not gain > SMALLEST_GAIN:
            break
        information = replace(linear, prediction=weighing).information(noise)
        aim = linear.best_mean(replace(population, mean=mean), information)
        gain = 0.0
        centre = information.effects(mean, factor)
        for share in 0.5 ** np.arange(MOST_HALVINGS):
            trial_mean = mean + share * (aim - mean)
            following = z + information.effects(trial_mean, factor) - centre
            trial_z, costs = _own_steps(partial(cost, trial_mean), following, centre - z)
            if costs.sum() < now.sum() + SMALLEST_GAIN:
                mean, z, gain, now = trial_mean, trial_z, now.sum() - costs.sum(), costs
                break
    return linear, layout.omega(mean[:, 0], factor, noise)


@dataclass(frozen=True)
class Alternation:
    """Where the two steps came to rest."""

    linear: Linear
    omega: Floats
    converged: bool


def alternate(model: SolvedModel, start: Start) -> Alternation:
    layout, omega = start.layout, start.omega
    linear = Linear.at(model, layout, start.phi)
    share, before = 1.0, np.zeros(layout.size)
    for _ in range(MOST_ALTERNATIONS):
        noise = layout.population(omega).noise
        if not np.isfinite(linear.misfit(omega)[0]):
            break
        linear, fitted = _penalised_step(replace(linear, model=linear.model.settled(linear.phi, noise)), omega)
        if not np.isfinite(linear.misfit(fitted)[0]):
            break
        # The gradient cannot move a variance that is exactly zero, so the search starts just off it.
        proposed = _mixed_step(linear, lift(layout, fitted))
        move = _same_signs(layout, proposed, omega) - omega
        curvature = definite(linear.hessian(omega + move), layout.steps)
        if move @ curvature @ move < SETTLED**2:
            return Alternation(linear, omega + move, True)
        # The two steps have no common objective and can swing for ever. Shorter moves have the same resting point.
        swings = move @ curvature @ before < -0.5 * (before @ curvature @ before)
        share = share / 2 if swings else min(1.0, 1.2 * share)
        omega, before = omega + share * move, move
    return Alternation(linear, omega, False)


def _same_signs(layout: ParameterMap, omega: Floats, like: Floats) -> Floats:
    """The same model as ω, with the signs of noise terms and of the factor's columns as in `like`."""
    _, entries, noise = layout.slices
    omega, columns = omega.copy(), layout.entries[1]
    omega[entries] *= np.where(np.bincount(columns, omega[entries] * like[entries]) < 0, -1, 1)[columns]
    omega[noise] = np.where(layout.logarithmic[noise], omega[noise], np.copysign(omega[noise], like[noise]))
    return omega
