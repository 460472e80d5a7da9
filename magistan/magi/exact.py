"""The marginal likelihood itself, by importance sampling about each subject's mode.

The proposal follows ω as the posterior of a linearised model would, and its standard points stay as they are, so the
result is smooth in ω. The gradient is the posterior mean of the joint density's. Terms of mean zero, by Stein's
identity, are taken off it. They leave no Monte Carlo error where the model is linear and normal, with one noise term.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from magistan.arrays import Floats, Ints, offsets, ranges
from magistan.core.occasions import in_phi, replaced
from magistan.core.population import Population
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.clusters import quadrature
from magistan.magi.curves import swept_readings
from magistan.magi.error_weights import with_noise
from magistan.magi.grid import SubjectIndex
from magistan.magi.lattice import EFFICIENCY, standard_points
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.modes import Laplace, Modes
from magistan.magi.problem import Problem
from magistan.tolerances import MONTE_CARLO_TOLERANCE

BATCHES = 2  # independent lattices for each subject, whose difference gives the Monte Carlo error
MOST_DRAWS = 2**15  # in a batch
MOST_NUMBERS = 100_000  # in one array of draws, which keeps it in the processor's cache
WIDENING = 2.0  # the most that a lone effect's variance gains, as a share; it leaves about half the draws effective
# Where the data say less than this share of what the population does, a centre is mostly noise. It is not kept, since
# it would be magnified if that effect's SD grew from near zero.
UNINFORMED = 0.01
MOST_TILT = 3.0  # SDs by which the centre of a cluster's effects may move at once
TRUSTED_DRAWS = 4.0  # a proposal moves halfway to a sample's moments if it has so many effective draws for each effect


@dataclass(frozen=True)
class Proposal:
    """For some subjects: z = centre + spread @ root @ standard point.

    The centre and the spread are the posterior's if the observations' log density were h·φ - φ·Iφ / 2. A subject's own
    mode would not do for them, since it can leap as ω moves.
    """

    subjects: Ints
    shifts: Floats  # (subjects, `BATCHES`, effects)
    anchor: Floats  # (subjects, φ, 1 + φ) h and then I; empty before the first draws, which are about the modes
    root: Floats  # (subjects, effects, effects)
    counts: Ints  # (subjects,) draws in each batch
    tilt: Floats  # (subjects, a cluster's effects) the slope of their log density at the mode, which moves their centre

    @classmethod
    def first(cls, subjects: Ints, population: Population, count: int, seed: int) -> "Proposal":
        size, effects = len(subjects), population.factor.shape[1] - len(population.shared)
        shifts = np.random.default_rng([seed, 2]).random((size, BATCHES, effects))
        roots = np.tile(np.eye(effects), (size, 1, 1))
        return cls(
            subjects, shifts, np.empty((size, 0)), roots, np.full(size, count), np.zeros((size, len(population.shared)))
        )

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


class _Frame:
    """What the `anchor` of a proposal gives in one population. The subjects' axis comes first."""

    def __init__(self, population: Population, anchor: Floats) -> None:
        factor, linear, information = population.factor, anchor[..., :1], anchor[..., 1:]
        self.population, self.bend = population, information @ factor  # the score's slope in z
        self.curvature = np.eye(factor.shape[1]) + factor.T @ self.bend
        self.spread = np.linalg.inv(np.linalg.cholesky(self.curvature)).swapaxes(1, 2)
        self.inverse = self.spread @ self.spread.swapaxes(1, 2)
        self.centre = self.inverse @ (factor.T @ (linear - information @ population.mean.T[..., None]))


def _anchor(marginal: Marginal, at: Evaluation, subjects: Ints, z: Floats) -> Floats:
    """Return the anchor that has the information at the modes, and its centre at z (subjects, effects, 1)."""
    population, information = at.population.of(subjects), marginal.by_subject(at, at.laplace.information)[subjects]
    bend = information @ population.factor
    informed = population.factor.T @ bend + UNINFORMED * np.eye(z.shape[1])
    linear = information @ population.mean.T[..., None] + bend @ (z + np.linalg.solve(informed, z))
    return np.concatenate([linear, information], axis=2)


@dataclass(frozen=True)
class Draws:
    """Of those at these `places` among a proposal's subjects. The last axis is the draws, batch after batch."""

    places: Ints
    frame: _Frame
    z: Floats  # (subjects, effects, draws)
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

    @cached_property
    def controls(self) -> tuple[Floats, Floats]:
        """Terms of mean zero: the *pull*, which is the joint density's gradient by z, and two that are made from it.

        The identity is the pull's covariance with z. The other two are parabolas in z, like the gradient by the noise.
        """
        frame, population, rows = self.frame, self.frame.population, len(self.frame.population.factor)
        pull = population.factor.T @ self.score[:, :rows] + population.pull(self.z.swapaxes(0, 1)).swapaxes(0, 1)
        informed = np.eye(pull.shape[1]) - frame.inverse
        square = (
            np.einsum("sen,sen->sn", self.z - frame.centre, informed @ pull) - np.einsum("see->s", informed)[:, None]
        )
        return pull, np.concatenate([square[:, None], frame.centre.swapaxes(1, 2) @ frame.inverse @ pull], axis=1)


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
    chosen, owners = ranges(pieces.subjects.edges[subjects], counts), SubjectIndex(offsets(counts))
    places = pieces.phi.only(chosen, owners)
    each = _swept_terms(problem, arrays, chosen, places.split(phi.swapaxes(1, 2)).swapaxes(1, 2), noise).swapaxes(1, 2)
    totals, own = owners.total(each), places.join(each[1:])[places.span]  # an occasion's effect is in one piece alone
    return np.concatenate([totals[:1], replaced(totals[1:], in_phi(pieces.system), own)]).swapaxes(1, 2)


def draws_of(marginal: Marginal, at: Evaluation, proposal: Proposal, scored: bool = True) -> Iterator[Draws]:
    """A draw whose curve cannot be solved, or whose density is undefined, has no weight."""
    problem, population, anchor = marginal.problem, at.population, proposal.anchor
    factor, arrays = population.factor, problem.for_draws(int(scored))
    if not anchor.size:
        anchor = _anchor(marginal, at, proposal.subjects, at.modes.z.T[proposal.subjects, :, None])
    for count in np.unique(proposal.counts).tolist():
        every, size = np.flatnonzero(proposal.counts == count), max(MOST_NUMBERS // (BATCHES * count * len(factor)), 1)
        for places in np.split(every, range(size, len(every), size)):
            subjects, frame = (
                proposal.subjects[places],
                _Frame(population.of(proposal.subjects[places]), anchor[places]),
            )
            root = frame.spread @ proposal.root[places]
            points, density = standard_points(proposal.shifts[places], count)
            z = frame.centre + root @ np.concatenate(points.swapaxes(0, 1), axis=-1)
            phi = frame.population.mean.T[..., None] + factor @ z
            terms = _terms(problem, arrays, subjects, phi.swapaxes(0, 1), population.noise)
            sound = np.isfinite(terms.sum(axis=0))
            volume = np.linalg.slogdet(root)[1][:, None] - 0.5 * factor.shape[1] * np.log(2 * np.pi)
            log_weights = volume - terms[0] - population.cost(z.swapaxes(0, 1)) - density.reshape(len(z), -1)
            score = np.where(sound, terms[1:], 0.0).swapaxes(0, 1)
            yield Draws(places, frame, z, np.where(sound, log_weights, -np.inf), score)


@dataclass(frozen=True)
class Integrals:
    """For a proposal's subjects, whose axis comes last. Each `…_error` is one draw of that figure's own error."""

    value: Floats  # as `Laplace.value`
    value_error: Floats
    gradient: Floats  # (ω, subjects)
    gradient_error: Floats
    effective: Floats  # draws
    adapted: Proposal  # with the moments of these draws
    chances: Floats  # as in `Evaluation`


def _regressed(values: Floats, controls: Floats, weights: Floats, prior: tuple[Any, Any] = (0, 0)) -> Floats:
    """Return the weighted regression coefficients (subjects, values, controls) over each subject's draws.

    The `prior` is added to the covariance of the values with the controls, and to the controls' own.
    """
    controls = controls - controls @ weights[..., None]
    weighted = (controls * weights[:, None]).swapaxes(1, 2)
    own = np.nan_to_num(controls @ weighted + prior[1])
    own += (1e-12 * np.einsum("sii->si", own) + 1e-100)[..., None] * np.eye(own.shape[1])
    return np.linalg.solve(own, (values @ weighted + prior[0]).swapaxes(1, 2)).swapaxes(1, 2)


def _gradient(marginal: Marginal, at: Evaluation, draws: Draws, batch: slice, other: slice) -> Floats:
    """Return one batch's share (ω, subjects) of the mean of the joint density's gradient.

    The terms of mean zero take their coefficients from the `other` batch, since the batch's own would bias the result.
    """
    frame, z, score, (pull, controls) = draws.frame, draws.z, draws.score, draws.controls
    (rows, effects), own = at.population.factor.shape, draws.weights[:, batch, None]
    rest = draws.weights[:, other] + 1e-300
    rest /= rest.sum(axis=1, keepdims=True)
    # The score and z follow the pull as in the linearised model, unless enough draws say otherwise.
    doubt = TRUSTED_DRAWS * effects * np.square(rest).sum(axis=1)[:, None, None]
    expected = np.concatenate([frame.bend, np.broadcast_to(np.eye(effects), frame.curvature.shape)], axis=1)
    values = np.concatenate([score[:, :rows, other], z[..., other]], axis=1)
    slopes = _regressed(values, pull[..., other], rest, (doubt * expected, doubt * frame.curvature))
    follows, moves = slopes[:, :rows], slopes[:, rows:]
    bends = _regressed(score[:, rows:, other], controls[..., other], rest)
    drift, weighted = pull[..., batch] @ own, z[..., batch].swapaxes(1, 2) * own
    by_mean = score[..., batch] @ own - np.concatenate([follows @ drift, bends @ (controls[..., batch] @ own)], axis=1)
    usual = score[:, :rows, other] @ rest[..., None] - follows @ (pull[..., other] @ rest[..., None])
    by_factor = score[:, :rows, batch] @ weighted - usual * (moves @ drift).swapaxes(1, 2)
    by_factor -= follows @ (pull[..., batch] @ weighted - own.sum(axis=1, keepdims=True) * np.eye(effects))
    if (known := frame.population.known) is not None:
        first = marginal.layout.shared[0]
        by_factor = np.dstack([by_factor[..., :first], by_mean[:, :rows] * known.T[:, None], by_factor[..., first:]])
    return marginal.layout.gradient(at.omega, by_mean[..., 0].T, by_factor.transpose(1, 2, 0))


def integrate(marginal: Marginal, at: Evaluation, proposal: Proposal) -> Integrals:
    size = len(proposal.subjects)
    value, value_error, effective = np.empty((3, size))
    gradient, gradient_error = np.empty((2, marginal.layout.size, size))
    centre, root = np.empty((*proposal.root.shape[:2], 1)), np.empty_like(proposal.root)
    for draws in draws_of(marginal, at, proposal):
        places, weights = draws.places, draws.weights
        batches = slice(half := weights.shape[1] // BATCHES), slice(half, None)
        (value[places], value_error[places]), effective[places] = draws.value, 1 / np.square(weights).sum(axis=1)
        first, second = _gradient(marginal, at, draws, *batches), _gradient(marginal, at, draws, *batches[::-1])
        gradient[:, places] = first + second
        gradient_error[:, places] = first - second - gradient[:, places] * value_error[places]
        centre[places], root[places] = _moments(draws, draws.frame.spread @ proposal.root[places])
    # On the points that it was fitted to, a proposal would give a biased result.
    shifts = np.random.default_rng((proposal.shifts.ravel()[:4] * 2**53).astype(np.uint64)).random(
        proposal.shifts.shape
    )
    anchor = _anchor(marginal, at, proposal.subjects, centre)
    root = np.linalg.solve(_Frame(at.population.of(proposal.subjects), anchor).spread, root)
    adapted = replace(proposal, shifts=shifts, anchor=anchor, root=root)
    return Integrals(value, value_error, gradient, gradient_error, effective, adapted, np.ones(size))


def given_clusters(at: Evaluation, proposal: Proposal, point: Floats | None = None) -> Evaluation:
    """Return `at` with the clusters' effects known: at their centre, or at this standard `point` of their posterior."""
    assert at.clustered
    shared, covariance = list(at.population.shared), at.clustered.covariance[at.clustered.clusters.of]
    moved = (covariance @ proposal.tilt[..., None])[..., 0]
    moved += 0 if point is None else np.linalg.cholesky(covariance) @ point
    population, size = at.population.given(at.modes.z[shared] + moved.T), len(at.phi)
    change = (at.clustered.response[:, :size, :size] @ at.population.factor[:, shared] @ moved[..., None])[..., 0]
    return replace(at, population=population, modes=Modes(population.effects_near(at.phi + change.T)))


def _over_clusters(marginal: Marginal, at: Evaluation, proposal: Proposal, rough: bool) -> Integrals:
    """Integrate over each cluster's effects by quadrature, with `integrate` for its subjects at each point.

    One sample of all of a cluster's effects at once would have ever less even weights as the cluster grew.
    """
    assert at.clustered
    clusters, root = at.clustered.clusters, np.linalg.cholesky(at.clustered.covariance)
    points, weights = quadrature(root.shape[1], rough)
    given = [given_clusters(at, proposal, point) for point in points]
    found = [integrate(marginal, each, proposal) for each in given]
    squares = np.array([np.square(each.population.known).sum(axis=0) for each in given])  # type: ignore[arg-type]
    costs = clusters.total(np.array([each.value for each in found]) + squares / clusters.counts[clusters.of] / 2)
    logs = np.square(points).sum(axis=1, keepdims=True) / 2 - np.fmin(costs, np.inf)
    total = logsumexp(logs, axis=0, b=weights[:, None])
    chances = (weights[:, None] * np.exp(logs - total))[:, None, clusters.of]

    def stacked(name: str) -> Floats:
        values = np.array([np.atleast_2d(getattr(each, name)) for each in found])
        return np.where(chances > 0, values, 0.0)

    gradients, errors = stacked("gradient"), stacked("value_error")
    gradient = (chances * gradients).sum(axis=0)
    apart = clusters.total(gradients - gradient)[..., clusters.of]
    slope = np.clip(np.nan_to_num((logs - total).T @ (weights[:, None] * points)), -MOST_TILT, MOST_TILT)
    tilt, middle = np.linalg.solve(root.swapaxes(1, 2), slope[..., None])[clusters.of, :, 0], found[len(found) // 2]
    return replace(
        middle,
        value=clusters.divided(-total - np.linalg.slogdet(root)[1]),
        value_error=(chances * errors).sum(axis=(0, 1)),
        gradient=gradient,
        gradient_error=(chances * (stacked("gradient_error") + apart * errors)).sum(axis=0),
        adapted=replace(middle.adapted, tilt=proposal.tilt + tilt),
    )


def exact_integrals(marginal: Marginal, at: Evaluation, proposal: Proposal, rough: bool = False) -> Integrals:
    """Return each subject's part of the objective. Subjects that are not independent must all be in the proposal."""
    if at.clustered:
        return _over_clusters(marginal, at, proposal, rough)
    own, classes = integrate(marginal, at, proposal), marginal.classes
    if classes is None:
        return own
    value, chances = marginal.weigh(at.population, own.value)
    gradient, gradient_error, value_error = (
        np.where(chances > 0, each, 0.0) for each in (own.gradient, own.gradient_error, own.value_error)
    )
    gradient += classes.scores(at.omega, at.population.mean)
    gradient_error += classes.apart(gradient, chances) * value_error
    value_error, gradient, gradient_error = (chances * each for each in (value_error, gradient, gradient_error))
    effective = np.where(chances > 0, own.effective / chances, np.inf)  # an unlikely class needs few draws
    return Integrals(value, value_error, gradient, gradient_error, effective, own.adapted, chances)


def _moments(draws: Draws, root: Floats) -> tuple[Floats, Floats]:
    """Return the mean of z and the root of its covariance, drawn towards the proposal's as far as the draws are few.

    Uneven weights show a posterior that is not normal. Its far tails would be missed, so the covariance is then widened
    towards the population's, by less where there are more effects.
    """
    weights, effects = np.nan_to_num(draws.weights)[:, None], root.shape[1]
    unevenness, mean = np.square(weights).sum(axis=2, keepdims=True), draws.z @ weights.swapaxes(1, 2)
    trust = (unevenness > 0) / (1 + TRUSTED_DRAWS * effects * unevenness)
    covariance = ((draws.z - mean) * weights) @ (draws.z - mean).swapaxes(1, 2)
    variances, axes = np.linalg.eigh(trust * covariance + (1 - trust) * root @ root.swapaxes(1, 2))
    lost = 1 - 1 / np.maximum(unevenness[:, 0] * weights.shape[2] * EFFICIENCY**effects, 1)
    gain, variances = np.minimum(2 * lost, 1) * WIDENING / np.sqrt(effects), np.abs(variances)
    variances *= np.maximum((1 + gain) / (1 + gain * variances), 1)
    return trust * mean + (1 - trust) * draws.frame.centre, axes * np.sqrt(variances)[:, None]


class ExactMarginal(Marginal):
    """The objective with `integrate` in place of Laplace's approximation, for a proposal that has every subject.

    The draws are centred on the modes of the `guide`, which may have a coarser grid.
    """

    def __init__(self, problem: Problem, guide: Marginal, proposal: Proposal) -> None:
        super().__init__(problem, guide.layout)
        self.guide, self.proposal, self._latest = guide, proposal, dict[bytes, Integrals]()

    def integrals(self, at: Evaluation) -> Integrals:
        if (key := at.omega.tobytes()) not in self._latest:
            self._latest = {key: exact_integrals(self, at, self.proposal)}
        return self._latest[key]

    def scores(self, at: Evaluation) -> Floats:
        return self.integrals(at).gradient

    def _evaluate(self, omega: Floats, modes: Modes, tolerance: float, near: Laplace | None) -> Evaluation:
        at = self.guide._evaluate(omega, modes, tolerance, near)
        if not np.isfinite(at.value):
            return at
        exact = self.integrals(at)
        change = float(exact.value.sum() - at.values.sum())
        gradient = at.gradient + (exact.gradient - super().scores(at)).sum(axis=1)
        value = at.value + change if np.isfinite(change + gradient.sum()) else np.inf
        laplace = replace(at.laplace, readings=np.array(swept_readings(self.problem.grid, at.phi)))
        at = replace(at, values=exact.value, chances=exact.chances, laplace=laplace)
        return replace(at, value=value, gradient=gradient, log_likelihood=at.log_likelihood - change)
