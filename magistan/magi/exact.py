"""The marginal likelihood itself, by importance sampling about each subject's mode.

The proposal follows the mode and its curvature as ω moves, and its standard points stay as they are, so the result is
smooth in ω. The gradient is the posterior mean of the joint density's. Two terms of mean zero are taken off it, which
leaves no Monte Carlo error at all where the model is linear and normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints, offsets, ranges
from magistan.core.occasions import in_phi, replaced
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.curves import swept_readings
from magistan.magi.grid import Sites
from magistan.magi.importance import with_noise
from magistan.magi.lattice import standard_points
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.modes import Laplace, Modes
from magistan.magi.problem import Problem
from magistan.tolerances import MONTE_CARLO_TOLERANCE

BATCHES = 2  # independent lattices for each subject, whose difference gives the Monte Carlo error
MOST_DRAWS = 2**15  # in a batch
MOST_NUMBERS = 1_000_000  # in one array of draws, which bounds memory
TRUSTED_DRAWS = 4.0  # a proposal moves halfway to a sample's moments if it has so many effective draws for each effect


@dataclass(frozen=True)
class Proposal:
    """For some subjects: z = mode + curvature^(-1/2) (centre + root @ standard point)."""

    subjects: Ints
    shifts: Floats  # (subjects, `BATCHES`, effects)
    centre: Floats  # (subjects, effects, 1)
    root: Floats  # (subjects, effects, effects)
    counts: Ints  # (subjects,) draws in each batch

    @classmethod
    def first(cls, subjects: Ints, effects: int, count: int, seed: int) -> "Proposal":
        size = len(subjects)
        shifts = np.random.default_rng([seed, 2]).random((size, BATCHES, effects))
        roots = np.tile(np.eye(effects), (size, 1, 1))
        return cls(subjects, shifts, np.zeros((size, effects, 1)), roots, np.full(size, count))

    def only(self, places: Ints) -> "Proposal":
        return Proposal(*(getattr(self, field.name)[places] for field in fields(self)))

    def enlarged(self, errors: Floats, effective: Floats, nodes: Ints, points: float) -> "Proposal | None":
        """With the draws that bring these errors (figures, subjects) within tolerance.

        None if there are enough, or if one pass over more would have over so many grid `points`.
        """
        excess = np.square(errors).sum(axis=1) / MONTE_CARLO_TOLERANCE**2
        if not excess.max(initial=0) > 1:
            return None
        # One difference is a noisy measure of a subject's error, so its weights have a say too.
        seen, expected = np.square(errors[excess > 1]).sum(axis=0), effective**-2.0
        need = (seen / seen.mean() + expected / expected.mean()) * excess.max() / 2
        counts = np.minimum(self.counts * np.where(need > 6, 4, np.where(need > 1, 2, 1)), MOST_DRAWS)
        affordable = BATCHES * counts @ nodes < points
        return replace(self, counts=counts) if affordable and (counts > self.counts).any() else None


@dataclass(frozen=True)
class Draws:
    """Of those at these `places` among a proposal's subjects. The last axis is the draws, batch after batch."""

    places: Ints
    standard: Floats  # (subjects, effects, draws) in units of the mode's curvature
    z: Floats
    inverse: Floats  # (subjects, effects, effects) of that curvature
    log_weights: Floats  # (subjects, draws)
    score: Floats  # (subjects, φ and noise terms, draws) of the observations' negative log density

    @property
    def value(self) -> tuple[Floats, Floats]:
        """As `Laplace.value`, and one draw of its Monte Carlo error."""
        weights = self.weights
        first, second = weights.reshape(len(weights), BATCHES, -1).sum(axis=2).T
        return np.log(weights.max(axis=1) * weights.shape[1]) - self.log_weights.max(axis=1), first - second

    @cached_property
    def weights(self) -> Floats:
        """They add up to 1 for each subject."""
        weights = np.exp(self.log_weights - self.log_weights.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)


def _swept_terms(problem: Problem, arrays: Bundle, chosen: Ints, phi: Floats, noise: Floats) -> Floats:
    """As `_terms`, for chosen pieces."""
    grid, draws = (problem.pieces or problem).grid, phi.shape[2]
    theta = with_noise(grid.system.natural(phi.reshape(len(phi), -1)), problem.likelihood, noise)
    terms = np.empty((1 + len(theta), len(chosen), draws))
    arguments = Bundle(subject=chosen, draws=draws, theta=theta, terms=terms)
    Jobs(grid.nodes.counts[chosen].repeat(draws), sort=False).run("score_draws", arrays, arguments)
    return terms


def _terms(problem: Problem, arrays: Bundle, subjects: Ints, phi: Floats, noise: Floats) -> Floats:
    """The observations' negative log density and then its gradient, at φ (parameters, subjects, draws)."""
    if (pieces := problem.pieces) is None:
        return _swept_terms(problem, arrays, subjects, phi, noise)
    counts = pieces.subjects.counts[subjects]
    chosen, owners = ranges(pieces.subjects.edges[subjects], counts), Sites(offsets(counts))
    places = pieces.phi.only(chosen, owners)
    each = _swept_terms(problem, arrays, chosen, places.split(phi.swapaxes(1, 2)).swapaxes(1, 2), noise).swapaxes(1, 2)
    totals, own = owners.total(each), places.join(each[1:])[places.span]  # an occasion's effect is in one piece alone
    return np.concatenate([totals[:1], replaced(totals[1:], in_phi(pieces.system), own)]).swapaxes(1, 2)


def draws_of(marginal: Marginal, at: Evaluation, proposal: Proposal, scored: bool = True) -> Iterator[Draws]:
    """A draw whose curve cannot be solved, or whose density is undefined, has no weight."""
    problem, population, information = marginal.problem, at.population, marginal.by_subject(at, at.laplace.information)
    factor, arrays = population.factor, problem.for_draws(int(scored))
    for count in np.unique(proposal.counts).tolist():
        every, size = np.flatnonzero(proposal.counts == count), max(MOST_NUMBERS // (BATCHES * count * len(factor)), 1)
        for places in np.split(every, range(size, len(every), size)):
            subjects, root = proposal.subjects[places], proposal.root[places]
            curvature = np.eye(factor.shape[1]) + factor.T @ information[subjects] @ factor
            spread = np.linalg.inv(np.linalg.cholesky(curvature)).swapaxes(1, 2)
            points, density = standard_points(proposal.shifts[places], count)
            standard = proposal.centre[places] + root @ np.concatenate(points.swapaxes(0, 1), axis=-1)
            z = at.modes.z.T[subjects, :, None] + spread @ standard
            terms = _terms(problem, arrays, subjects, (population.mean + factor @ z).swapaxes(0, 1), population.noise)
            sound = np.isfinite(terms.sum(axis=0))
            volume = np.linalg.slogdet(spread @ root)[1][:, None] - 0.5 * factor.shape[1] * np.log(2 * np.pi)
            log_weights = volume - terms[0] - population.cost(z.swapaxes(0, 1)) - density.reshape(len(z), -1)
            score = np.where(sound, terms[1:], 0.0).swapaxes(0, 1)
            yield Draws(
                places, standard, z, spread @ spread.swapaxes(1, 2), np.where(sound, log_weights, -np.inf), score
            )


@dataclass(frozen=True)
class Integrals:
    """For a proposal's subjects, whose axis comes last. Each `…_error` is one draw of that figure's own error."""

    value: Floats  # as `Laplace.value`
    value_error: Floats
    gradient: Floats  # (ω, subjects)
    gradient_error: Floats
    effective: Floats  # draws
    adapted: Proposal  # with the moments of these draws


def integrate(marginal: Marginal, at: Evaluation, proposal: Proposal) -> Integrals:
    layout, population, size = marginal.layout, at.population, len(proposal.subjects)
    factor, information = population.factor, marginal.by_subject(at, at.laplace.information)
    (value, value_error, effective), (gradient, gradient_error) = np.empty((3, size)), np.empty((2, layout.size, size))
    centre, root = proposal.centre.copy(), proposal.root.copy()
    for draws in draws_of(marginal, at, proposal):
        places, weights, score, rows = draws.places, draws.weights, draws.score, len(factor)
        # The joint density's gradient by z has mean zero, and the identity is its covariance with z.
        pull = factor.T @ score[:, :rows] + population.pull(draws.z.swapaxes(0, 1)).swapaxes(0, 1)
        follows = information[proposal.subjects[places]] @ factor @ draws.inverse
        score[:, :rows] -= follows @ pull

        def mean(weights: Floats, score: Floats = score, draws: Draws = draws, follows: Floats = follows) -> Floats:
            weighted = score * weights[:, None]
            by_factor = (
                weighted[:, : len(factor)] @ draws.z.swapaxes(1, 2) + follows * weights.sum(axis=1)[:, None, None]
            )
            return layout.gradient(at.omega, weighted.sum(axis=2).T, by_factor.transpose(1, 2, 0))

        signs = np.repeat([1.0, -1.0], weights.shape[1] // BATCHES)
        (value[places], value_error[places]), effective[places] = draws.value, 1 / np.square(weights).sum(axis=1)
        gradient[:, places] = mean(weights)
        gradient_error[:, places] = mean(weights * signs) - gradient[:, places] * value_error[places]
        centre[places], root[places] = _moments(draws, weights, centre[places], root[places])
    # On the points that it was fitted to, a proposal would give a biased result.
    shifts = np.random.default_rng((proposal.shifts.ravel()[:4] * 2**53).astype(np.uint64)).random(
        proposal.shifts.shape
    )
    adapted = replace(proposal, shifts=shifts, centre=centre, root=root)
    return Integrals(value, value_error, gradient, gradient_error, effective, adapted)


def _moments(draws: Draws, weights: Floats, centre: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Those of the weighted draws, drawn towards the proposal's own as far as the draws are few."""
    weights = np.nan_to_num(weights)[:, None]
    trust = np.where(
        weights.any(axis=2), 1 / (1 + TRUSTED_DRAWS * len(centre.T[0]) * np.square(weights).sum(axis=2)), 0
    )[..., None]
    mean = (draws.standard * weights).sum(axis=2, keepdims=True)
    covariance = ((draws.standard - mean) * weights) @ (draws.standard - mean).swapaxes(1, 2)
    covariance = trust * covariance + (1 - trust) * root @ root.swapaxes(1, 2)
    return trust * mean + (1 - trust) * centre, np.linalg.cholesky(covariance)


class ExactMarginal(Marginal):
    """The objective with `integrate` in place of Laplace's approximation, for a proposal that has every subject.

    The draws are centred on the modes of the `guide`, which may have a coarser grid.
    """

    def __init__(self, problem: Problem, guide: Marginal, proposal: Proposal) -> None:
        super().__init__(problem, guide.layout)
        self.guide, self.proposal, self._latest = guide, proposal, dict[bytes, Integrals]()

    def integrals(self, at: Evaluation) -> Integrals:
        if (key := at.omega.tobytes()) not in self._latest:
            self._latest = {key: integrate(self, at, self.proposal)}
        return self._latest[key]

    def scores(self, at: Evaluation) -> Floats:
        return self.integrals(at).gradient

    def _evaluate(self, omega: Floats, modes: Modes, tolerance: float, near: Laplace | None) -> Evaluation:
        at = self.guide._evaluate(omega, modes, tolerance, near)
        if not np.isfinite(at.value):
            return at
        exact = self.integrals(at)
        change = float(exact.value.sum() - at.laplace.value.sum())
        gradient = at.gradient + (exact.gradient - super().scores(at)).sum(axis=1)
        value = at.value + change if np.isfinite(change + gradient.sum()) else np.inf
        laplace = replace(at.laplace, readings=np.array(swept_readings(self.problem.grid, at.phi)))
        return replace(at, value=value, gradient=gradient, log_likelihood=at.log_likelihood - change, laplace=laplace)
