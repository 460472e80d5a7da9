"""The outer objective: the negative log marginal posterior of ω, over all subjects."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.likelihood import Readings
from magistan.core.occasions import occasion_rows
from magistan.core.population import ParameterMap, Population
from magistan.magi.classes import NEGLIGIBLE, Classes
from magistan.magi.clusters import ClusterInformation
from magistan.magi.modes import Laplace, Modes, approximate
from magistan.magi.occasion_information import OccasionInformation
from magistan.magi.problem import Problem
from magistan.tolerances import MODE_TOLERANCE


@dataclass(frozen=True)
class Evaluation:
    """The objective at ω. It is infinite if any subject's inner problem was not solved."""

    omega: Floats
    population: Population
    value: float
    gradient: Floats
    log_likelihood: float
    modes: Modes
    laplace: Laplace
    tolerance: float  # of the inner search
    joined: OccasionInformation | None  # if `laplace` is of pieces
    values: Floats  # (subjects,) each one's part of `value`, less constants
    chances: Floats  # (subjects,) 1, or in a mixture the probability of this copy's class
    clustered: ClusterInformation | None  # if anything varies between clusters

    @property
    def matters(self) -> Flags:
        """Return the subjects that bear on the objective, as a copy in a class that its data rule out does not."""
        return ~(self.chances < NEGLIGIBLE)

    @cached_property
    def phi(self) -> Floats:
        return self.population.phi(self.modes.z)

    @property
    def prediction(self) -> Floats:
        return self.readings.prediction

    @property
    def readings(self) -> Readings:
        return Readings(*self.laplace.readings)

    @property
    def unsolved(self) -> Ints:
        return np.flatnonzero(~np.isfinite(self.laplace.value))

    def by_phi(self, array: Floats) -> Floats:
        """One of `laplace`'s vectors or square matrices, without the noise terms."""
        return array[(slice(len((self.joined or self.population).factor)),) * (array.ndim - 1)]

    @property
    def covariance(self) -> Floats:
        """As in `Laplace`, but always (φ, φ, subjects). So is `about_mean`."""
        return self.joined.covariance if self.joined else self.by_phi(self.laplace.covariance)

    @property
    def follows(self) -> Floats:
        """How φ moves with the population's mean: (subjects or pieces, φ, φ), as `laplace` has them."""
        if self.joined:
            return self.joined.follows
        if self.clustered:
            return self.by_phi(self.clustered.follows.T).T
        own, information = (self.by_phi(each).T for each in (self.laplace.covariance, self.laplace.information))
        return np.eye(len(own.T)) - own @ information

    @property
    def about_mean(self) -> Floats:
        """The occasions' effects have no mean to speak of, so their rows and columns are not to be read."""
        if not self.joined:
            return self.by_phi((self.clustered or self.laplace).about_mean)
        size, each = len(self.population.factor), self.joined.about_mean
        whole, rows = np.zeros((size, size, each.shape[2])), self.joined.pieces.phi.leading(size)
        whole[rows[:, None], rows] = each
        return whole


class Marginal:
    """Evaluates the objective and its gradient. With `weights` that average 1, each subject counts so many times.

    A mixture's subjects are copies, one in each class. Of those only the `possible` ones count, if that is given.
    """

    def __init__(
        self, problem: Problem, layout: ParameterMap, weights: Floats | None = None, possible: Flags | None = None
    ) -> None:
        self.problem, self.layout, self.weights = problem, layout, weights
        self.classes = Classes.of(layout, problem.grid.study, possible) if problem.copies > 1 else None

    def start(self, omega: Floats, modes: Modes, tolerance: float = MODE_TOLERANCE) -> Evaluation:
        """The objective at ω, with the inner search started from any effects and curves."""
        return self._evaluate(omega, modes, tolerance, None)

    def move(self, omega: Floats, near: Evaluation, tolerance: float = MODE_TOLERANCE) -> Evaluation:
        """The objective at ω, with the inner search started from the modes that `near` predicts."""
        return self._evaluate(omega, near.modes, tolerance, near.laplace)

    def again(self, at: Evaluation) -> Evaluation:
        """Return this objective where another has been evaluated, on the same problem."""
        return self.total(at.omega, at.population, at.modes, at.laplace, at.tolerance)

    def weigh(self, population: Population, values: Floats) -> tuple[Floats, Floats]:
        """Return an `Evaluation`'s `values` and `chances`, from the subjects' negative log-likelihoods."""
        return self.classes.weigh(population.mean, values) if self.classes else (values, np.ones(len(values)))

    def constant(self, population: Population) -> float:
        """What the subjects' values leave out of the objective."""
        rows, subjects = self.problem.rows, self.problem.subjects // self.problem.copies
        return subjects * (self.layout.template[2] + population.constant) + (rows.constant if rows else 0)

    def _evaluate(self, omega: Floats, modes: Modes, tolerance: float, near: Laplace | None) -> Evaluation:
        population = self.layout.population(omega)
        return self.total(omega, population, *approximate(self.problem, population, modes, tolerance, near), tolerance)

    def total(
        self, omega: Floats, population: Population, modes: Modes, laplace: Laplace, tolerance: float
    ) -> Evaluation:
        """Return the objective, from each subject's share of it."""
        layout, pieces = self.layout, self.problem.pieces
        weights = np.ones(self.problem.subjects) if self.weights is None else self.weights
        values, chances = self.weigh(population, laplace.value)
        value = misfit = float(values @ weights) + self.constant(population)
        weights = weights * chances
        by_piece = pieces.subjects.spread(weights) if pieces else weights
        if self.classes and not np.isfinite(laplace.value).all():  # a class that cannot give a subject's data
            for field in fields(Laplace)[1:-1]:
                getattr(laplace, field.name)[..., by_piece == 0] = 0.0
        gradient = layout.gradient(omega, laplace.by_mean @ by_piece, laplace.by_factor @ by_piece)
        if self.classes:
            gradient += self.classes.scores(omega, population.mean) @ weights
        if layout.has_prior:
            value, gradient = value - float(layout.log_prior(omega)), gradient - layout.prior_gradient(omega)
        if not np.isfinite(value + gradient.sum()):
            value = np.inf
        joined = OccasionInformation(pieces, population, laplace) if pieces else None
        clusters = self.problem.clusters
        clustered = ClusterInformation(clusters, population, laplace.information) if clusters else None
        return Evaluation(
            omega, population, value, gradient, -misfit, modes, laplace, tolerance, joined, values, chances, clustered
        )

    def by_subject(self, at: Evaluation, matrices: Floats) -> Floats:
        """One of `Laplace`'s as (subjects, φ, φ)."""
        own, pieces = at.by_phi(matrices), self.problem.pieces
        return (pieces.phi.total(own) if pieces else own).transpose(2, 0, 1)

    def scores(self, at: Evaluation) -> Floats:
        """Each subject's share (ω, subjects) of the gradient, without the prior's."""
        return self.copy_scores(at) * at.chances

    def copy_scores(self, at: Evaluation) -> Floats:
        """The same, were each subject's class known."""
        by_mean, by_factor = at.laplace.by_mean, at.laplace.by_factor
        if pieces := self.problem.pieces:
            by_mean, by_factor = map(pieces.subjects.total, (by_mean, by_factor))
        scores = self.layout.gradient(at.omega, by_mean, by_factor)
        return scores + self.classes.scores(at.omega, at.population.mean) if self.classes else scores

    def _about_factor(self, at: Evaluation, marginal: Floats) -> Floats:
        """Return Fisher's matrix for the factor's entries, from each subject's information about its mean."""
        layout, joined, laplace = self.layout, at.joined, at.laplace
        factor, (rows, columns), chain = (joined or at.population).factor, layout.cells, layout.cell_slopes(at.omega)
        if not joined and layout.system.occasions > 1:  # the later occasions have cells too, with the first one's SDs
            rows, columns = (
                np.append(own, later[1:]) for own, later in zip(layout.cells, layout.by_occasion, strict=True)
            )
            chain = np.hstack(
                [chain, np.tile(chain[:, -layout.by_occasion[0].shape[1] :], layout.system.occasions - 1)]
            )

        def parts(marginal: Floats, score: Floats, weights: Floats) -> Floats:
            cross = factor.T @ marginal
            effects, mixed = factor.T @ cross.swapaxes(0, 1), cross[rows[:, None], columns]
            both = marginal[rows[:, None], rows] * effects[columns[:, None], columns] + mixed * mixed.swapaxes(0, 1)
            # Near a variance of zero that term vanishes, and the slope in Σ itself is the curvature in its factor.
            slope = (marginal @ weights)[rows[:, None], rows] - (score * weights) @ score.T
            return np.array([both @ weights, slope * (columns[:, None] == columns)])

        score = laplace.score[rows]
        found = parts(marginal, joined.pieces.subjects.total(score) if joined else score, at.chances)
        if at.clustered:
            total, shared = at.clustered.clusters.total, np.isin(columns, layout.shared)
            of_clusters = parts(total(at.about_mean), total(score), np.ones(len(at.clustered.clusters.counts)))
            found = np.where(shared[:, None] & shared, of_clusters, found * (shared[:, None] == shared))
        among, by_covariance = found
        if joined:
            entry, parameter = np.nonzero(rows[:, None] == occasion_rows(layout.system)[0])
            information, slope = (each[parameter] for each in joined.fisher(rows, columns, at.chances))
            among[entry], among[:, entry], by_covariance[entry, entry] = information, information.T, slope
        return chain @ (among + _positive_part(by_covariance, layout.sizes[rows])) @ chain.T

    def fisher(self, at: Evaluation) -> Floats:
        """A cheap positive semi-definite stand-in for the Hessian, from the model linearised at the modes."""
        layout, factor, laplace, joined = self.layout, (at.joined or at.population).factor, at.laplace, at.joined
        fixed, entries, noise = layout.slices
        by_piece = joined.pieces.subjects.spread(at.chances) if joined else at.chances
        marginal, total = at.by_phi(laplace.about_mean), (at.clustered or laplace).about_mean @ by_piece
        if joined:
            marginal = np.where(at.chances > 0, joined.about_mean, 0.0)
            total[: len(factor), : len(factor)] = marginal @ at.chances
        matrix = np.zeros((layout.size, layout.size))
        matrix[fixed, fixed] = total[layout.fixed[:, None], layout.fixed]
        matrix[entries, entries] = self._about_factor(at, marginal)
        # Fitting the random effects uses up some of the observations. Combined noise has the same trouble near zero.
        observations = len(at.prediction) / self.problem.copies
        left = max(1 - np.vdot(laplace.covariance * by_piece, laplace.information) / observations, 0.1)
        signed = np.where(layout.signed_noise[noise], np.abs(at.gradient[noise] / at.population.noise), 0.0)
        matrix[noise, noise] = left * total[len(factor) :, len(factor) :] + np.diag(signed)
        if layout.cuts.any():  # which shift the predictions, as the fixed effects do
            located = np.flatnonzero((np.arange(layout.size) < fixed.stop) | layout.cuts)
            rows = np.append(layout.fixed, len(factor) + np.flatnonzero(layout.cuts[noise]))
            matrix[np.ix_(located, located)] = total[np.ix_(rows, rows)]
        slopes = layout.slopes(at.omega)
        matrix *= slopes[:, None] * slopes
        if self.classes:
            matrix = self.classes.information(matrix, at.omega, at.population.mean, self.copy_scores(at), at.chances)
        if layout.has_prior:
            nudges = np.diag(1e-6 * layout.steps)
            change = layout.prior_gradient(at.omega - nudges) - layout.prior_gradient(at.omega + nudges)
            matrix += _positive_part(change / (2e-6 * layout.steps[:, None]), layout.steps)
        return matrix


def _positive_part(matrix: Floats, steps: Floats) -> Floats:
    if not np.isfinite(matrix).all():
        return matrix
    scale = steps[:, None] * steps
    values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T) * scale)
    return (vectors * np.maximum(values, 0)) @ vectors.T / scale
