"""Each subject's posterior as resampled draws, and whether its weights can be trusted."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats
from magistan.magi.exact import ExactMarginal, draws_of
from magistan.magi.marginal import Evaluation
from magistan.results.uncertainty import resampled

MOST_KEPT, FEWEST_KEPT, KEPT_IN_ALL = 1024, 256, 2**17  # draws of a subject, and of a large study
FEWEST_EFFECTIVE = 100
HEAVIEST_TAIL = 0.7  # Vehtari's limit on the shape of the weights' Pareto tail
OUTSTANDING = 10.0  # times its mean. A tail that stays under this is harmless, whatever its shape


def _tail_shape(weights: Floats) -> Floats:
    """Hill's estimate, for weights (subjects, draws)."""
    largest = np.log(np.sort(weights, axis=1)[:, -int(3 * np.sqrt(weights.shape[1])) :])
    return (largest[:, 1:] - largest[:, :1]).mean(axis=1)


def posterior_draws(marginal: ExactMarginal, at: Evaluation) -> tuple[Floats, Floats, Floats]:
    """φ less its mode (parameters, draws, subjects), and each subject's effective draws and tail shape."""
    subjects, proposal = marginal.problem.subjects, marginal.integrals(at).adapted
    kept = int(np.clip(2 ** np.floor(np.log2(KEPT_IN_ALL / subjects)), FEWEST_KEPT, MOST_KEPT))
    scatter, (effective, shape) = np.empty((len(at.phi), kept, subjects), np.float32), np.empty((2, subjects))
    for draws in draws_of(marginal, at, replace(proposal, counts=np.maximum(proposal.counts, kept // 2))):
        weights = draws.weights
        effective[draws.places] = 1 / np.square(weights).sum(axis=1)
        shape[draws.places] = _tail_shape(weights) * (weights.max(axis=1) * weights.shape[1] > OUTSTANDING)
        for subject, z, own in zip(draws.places, draws.z, weights, strict=True):
            chosen = z[:, resampled(own, kept)] - at.modes.z[:, [subject]]
            scatter[..., subject] = at.population.factor @ chosen
    return scatter, effective, shape


def are_poor(effective: Floats, shape: Floats) -> Floats:
    return ~((effective > FEWEST_EFFECTIVE) & (shape < HEAVIEST_TAIL))
