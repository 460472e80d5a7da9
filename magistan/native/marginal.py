"""The outer objective: the negative log marginal posterior of ω, over all subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.manifold.population import Layout, Population
from magistan.manifold.problem import Problem
from magistan.native.banded import invert, times
from magistan.native.gradient import Laplace, laplace
from magistan.native.joint import effect_derivatives
from magistan.native.modes import Effort, Modes, best_of, find_modes
from magistan.native.parallel import each
from magistan.native.quadratic import sandwich


@dataclass(frozen=True)
class Batch:
    """Some subjects at their modes, with what predicts the modes at a nearby ω."""

    modes: Modes
    laplace: Laplace
    solved: Flags  # (units,)
    prediction: Floats  # (observations,)
    response: Floats  # (parameters, states, nodes) dx/dφ
    score: Floats  # (parameters, units)


@dataclass(frozen=True)
class Evaluation:
    """The objective at ω. It is infinite if any subject's inner problem was not solved."""

    omega: Floats
    population: Population
    value: float
    gradient: Floats
    log_likelihood: float
    batches: tuple[Batch, ...]
    tolerance: float  # of the inner search

    def gather(self, part: Callable[[Batch], Floats]) -> Floats:
        return np.concatenate([part(batch) for batch in self.batches], axis=-1)

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.gather(lambda batch: batch.modes.x), self.gather(lambda batch: batch.modes.z))

    @cached_property
    def phi(self) -> Floats:
        return self.population.phi(self.modes.z)

    @cached_property
    def prediction(self) -> Floats:
        return self.gather(lambda batch: batch.prediction)

    @property
    def unsolved(self) -> Ints:
        return np.flatnonzero(~self.gather(lambda batch: batch.solved & np.isfinite(batch.laplace.value)))


class Marginal:
    """Evaluates the objective and its gradient."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self._units = problem.batches()
        self._parts = each(problem.take, self._units)

    def start(self, omega: Floats, modes: Modes, tolerance: float = Effort.tolerance) -> Evaluation:
        """The objective at ω, with the inner search started from any curves and effects."""

        def settle(index: int, population: Population) -> Modes:
            part, own = self._parts[index], modes.take(self.problem, self._units[index])
            # Curves from another grid miss narrow rows by far, and one sweep mends what would take several steps.
            return _restored(part, population, replace(own, residuals=0 * own.x[None])) if part.rows.normalised else own

        return self._evaluate(omega, settle, Effort(tolerance, iterations=200))

    def move(self, omega: Floats, near: Evaluation, tolerance: float = Effort.tolerance) -> Evaluation:
        """The objective at ω, with the inner search started from the modes that `near` predicts."""

        def predict(index: int, population: Population) -> Modes:
            return _predict(self._parts[index], near.batches[index], near.population, population)

        return self._evaluate(omega, predict, Effort(tolerance))

    def _evaluate(self, omega: Floats, guess: Callable[[int, Population], Modes], effort: Effort) -> Evaluation:
        layout = self.layout
        population = layout.population(omega)

        def solve(index: int) -> Batch:
            part = self._parts[index]
            found = find_modes(part, population, guess(index, population), effort)
            point, newton = found.point, found.quadratic
            # The last step is too short to need checking, and `laplace` allows for it.
            last = found.solved & (newton.decrement < effort.tolerance)
            z_step, nodes = np.where(last, newton.z_step, 0.0), part.nodes.spread(last)
            x_step, aim = newton.move(part, population.factor @ z_step)
            x, rows = (point.curves.x + np.where(nodes, x_step, 0.0), np.where(nodes, aim, point.curves.residuals))
            modes = Modes(x, point.z + z_step, rows)
            approximation = laplace(part, population, found)
            return Batch(modes, approximation, found.solved, point.prediction, newton.response[:-1], newton.score)

        batches = tuple(each(solve, range(len(self._parts))))
        with np.errstate(all="ignore"):
            parts = [batch.laplace for batch in batches]
            misfit = sum(float(part.value.sum()) for part in parts) + self.problem.units * layout.template[2]
            gradient = sum(layout.pack(part.by_mean, part.by_factor, part.by_noise) for part in parts)
            value, gradient = misfit, gradient * layout.slopes(omega)
            if layout.has_prior:
                value, gradient = (value - float(layout.log_prior(omega)), gradient - layout.prior_gradient(omega))
        if not (all(batch.solved.all() for batch in batches) and np.isfinite(value + gradient.sum())):
            value = np.inf
        return Evaluation(omega, population, value, gradient, -misfit, batches, effort.tolerance)

    def fisher(self, at: Evaluation) -> Floats:
        """A cheap positive semi-definite stand-in for the Hessian, from the model linearised at the modes."""
        layout, factor = self.layout, at.population.factor
        marginal = information_about_mean(at)
        cross = factor.T @ marginal
        effects = np.einsum("pa,pbn->abn", factor, cross)
        rows, columns = layout.entries
        fixed, entries, noise = layout.slices
        matrix = np.zeros((layout.size, layout.size))
        matrix[fixed, fixed] = marginal.sum(axis=2)[np.ix_(layout.fixed, layout.fixed)]
        mixed = cross[np.ix_(rows, columns)]
        both = marginal[np.ix_(rows, rows)] * effects[np.ix_(columns, columns)] + mixed * mixed.transpose(1, 0, 2)
        # Near a variance of zero that term vanishes, and the slope in Σ itself is the curvature in its factor.
        score = at.gather(lambda batch: batch.score)
        by_covariance = (marginal.sum(axis=2) - score @ score.T)[np.ix_(rows, rows)]
        same_column = columns[:, None] == columns
        matrix[entries, entries] = both.sum(axis=2) + _positive_part(by_covariance * same_column, layout.steps[entries])
        matrix[noise, noise] = self._noise_information(at)
        slopes = layout.slopes(at.omega)
        matrix *= np.outer(slopes, slopes)
        if layout.has_prior:
            nudges = np.diag(1e-6 * layout.steps)
            change = layout.prior_gradient(at.omega - nudges) - layout.prior_gradient(at.omega + nudges)
            matrix += _positive_part(change / (2e-6 * layout.steps[:, None]), layout.steps)
        return matrix

    def _noise_information(self, at: Evaluation) -> Floats:
        likelihood, noise = self.problem.likelihood, at.population.noise
        powers = np.array([term.power for term in self.layout.noise], int)
        own = likelihood.source[powers] == np.arange(len(noise))[:, None]
        share = own * np.square(at.prediction ** powers[:, None] / likelihood.scale(at.prediction, noise))
        left = np.clip(1 - at.gather(lambda batch: batch.laplace.leverage), 0.1, 1.0) * (likelihood.side == 0)
        by_noise = share * noise[:, None]  # d log scale / d noise
        matrix = (by_noise * likelihood.information[1] * left) @ by_noise.T
        signed = ~self.layout.logarithmic[self.layout.slices[2]]
        return matrix + np.diag(signed * np.abs(at.gradient[self.layout.slices[2]] / noise))


def information_about_mean(at: Evaluation) -> Floats:
    """Each subject's (parameters, parameters, subjects), with its random effects integrated out."""
    information = at.gather(lambda batch: batch.laplace.information)
    shared = at.population.factor.T @ information  # (parameters, effects, units)
    gain = np.einsum("pan,abn->pbn", shared, at.gather(lambda batch: batch.laplace.covariance))
    return information - np.einsum("pan,qan->pqn", gain, shared)


def _positive_part(matrix: Floats, steps: Floats) -> Floats:
    scale = np.outer(steps, steps)
    values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T) * scale)
    return (vectors * np.maximum(values, 0)) @ vectors.T / scale


def _predict(problem: Problem, batch: Batch, old: Population, new: Population) -> Modes:
    """The modes under `new`, from each subject's quadratic model under `old`."""
    modes, information = batch.modes, batch.laplace.information
    phi = old.phi(modes.z)
    gradient, curvature = effect_derivatives(new, modes.z, np.zeros(problem.units, bool))
    gradient = gradient + new.factor.T @ (batch.score + times(information, new.phi(modes.z) - phi))
    z = modes.z - times(invert(curvature + sandwich(new.factor.T, information))[0], gradient)
    x = modes.x + np.einsum("psn,pn->sn", batch.response, problem.nodes.spread(new.phi(z) - phi))
    return _restored(problem, new, Modes(x, z, modes.residuals))


def _restored(problem: Problem, population: Population, modes: Modes) -> Modes:
    x, _ = best_of(problem, population, modes, np.full(problem.units, 1e-6), np.ones(problem.units, bool))
    return replace(modes, x=x)
