"""The last passes: the log-likelihood to its tolerance, each subject's posterior, and whether its weights serve."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from magistan.arrays import Flags, Floats
from magistan.magi.exact import BATCHES, ExactMarginal, Proposal, draws_of, given_clusters
from magistan.magi.lattice import uniform_points
from magistan.magi.marginal import Evaluation
from magistan.results.estimates.uncertainty import resampled

MOST_KEPT, FEWEST_KEPT, KEPT_IN_ALL = 1024, 256, 2**17  # draws of a subject, and of a large study
MOST_POINTS = 2e8  # in one pass, which needs no derivatives
FEWEST_EFFECTIVE = 100
HEAVIEST_TAIL = 0.7  # Vehtari's limit on the shape of the weights' Pareto tail
OUTSTANDING = 10.0  # times their mean. Weights that stay under this are harmless, whatever their tail's shape


@dataclass(frozen=True)
class Posteriors:
    """Arrays are (..., subjects)."""

    scatter: Floats  # as in `Gaussian`
    value: Floats  # as in `Integrals`
    value_error: Floats
    effective: Floats
    shape: Floats
    draws: int

    @property
    def poor(self) -> Flags:
        return ~((self.effective > FEWEST_EFFECTIVE) & (self.shape < HEAVIEST_TAIL))


def _tail_shape(weights: Floats) -> Floats:
    """Hill's estimate, for weights (subjects, draws)."""
    largest = np.log(np.sort(weights, axis=1)[:, -int(3 * np.sqrt(weights.shape[1])) :])
    return (largest[:, 1:] - largest[:, :1]).mean(axis=1) * (weights.max(axis=1) * weights.shape[1] > OUTSTANDING)


def _posteriors(marginal: ExactMarginal, at: Evaluation, proposal: Proposal, kept: int) -> Posteriors:
    scatter = np.empty((len(at.phi), kept, len(proposal.subjects)), np.float32)
    figures = np.empty((4, len(proposal.subjects)))
    for draws in draws_of(marginal, at, proposal, scored=False):
        figures[:, draws.places] = *draws.value, 1 / np.square(draws.weights).sum(axis=1), _tail_shape(draws.weights)
        for subject, z, own in zip(draws.places, draws.z, draws.weights, strict=True):
            scatter[..., subject] = at.population.factor @ (z[:, resampled(own, kept)] - at.modes.z[:, [subject]])
    value, chances = marginal.weigh(at.population, figures[0])
    value_error, effective, shape = np.where(
        chances > 0, figures[1:] * [chances, 1 / chances, chances], np.array([[0], [np.inf], [0]])
    )
    return Posteriors(scatter, value, value_error, effective, shape, int(BATCHES * proposal.counts.sum()))


def posteriors(marginal: ExactMarginal, at: Evaluation) -> Posteriors:
    proposal, nodes = marginal.integrals(at).adapted, marginal.problem.grid.nodes.counts
    kept = int(np.clip(2 ** np.floor(np.log2(KEPT_IN_ALL / len(nodes))), FEWEST_KEPT, MOST_KEPT))
    whole, at = at, given_clusters(at, proposal) if at.clustered else at
    more: Proposal | None = replace(proposal, counts=np.maximum(proposal.counts, kept // BATCHES))
    while more:
        found = _posteriors(marginal, at, more, kept)
        more = more.enlarged(found.value_error[None], found.effective, nodes, MOST_POINTS)
    return _with_clusters(found, marginal, whole, at) if whole.clustered else found


def _with_clusters(found: Posteriors, marginal: ExactMarginal, at: Evaluation, given: Evaluation) -> Posteriors:
    """Add the spread of the clusters' effects, taken as normal, to what was found with those `given`."""
    assert at.clustered
    size, shared = len(at.phi), list(at.population.shared)
    root = np.linalg.cholesky(at.clustered.covariance)[at.clustered.clusters.of]
    response = at.clustered.response[:, :size, :size] @ at.population.factor[:, shared] @ root
    random, count = np.random.default_rng(0), found.scatter.shape[1]
    deviates = random.permutation(ndtri(uniform_points(random.random(len(shared)), count)), axis=1)
    scatter = found.scatter + (given.phi - at.phi)[:, None] + (response @ deviates).transpose(1, 2, 0)
    # The quadrature's value has the Monte Carlo error of its own draws, which the further ones take off.
    before = _posteriors(marginal, given, marginal.proposal, 1).value
    return replace(found, scatter=scatter.astype(np.float32), value=at.values + found.value - before)
