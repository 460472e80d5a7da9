"""What each subject's data say about its parameters, once the model is linearised."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats


@dataclass(frozen=True)
class Information:
    """Each subject's log-likelihood as a quadratic in φ: pull · φ - ½ φᵀ matrix φ, plus a constant."""

    matrix: Floats  # (subjects, parameters, parameters)
    pull: Floats  # (subjects, parameters)

    def curvature(self, factor: Floats) -> Floats:
        """The precision (subjects, effects, effects) of z, where φ = mean + factor @ z."""
        return np.eye(factor.shape[1]) + factor.T @ self.matrix @ factor

    def spread(self, factor: Floats) -> Floats:
        """The covariance (subjects, parameters, parameters) of φ, given the population."""
        return factor @ np.linalg.inv(self.curvature(factor)) @ factor.T

    def effects(self, mean: Floats, factor: Floats) -> Floats:
        """The most probable z (effects, subjects), for a mean (parameters, 1)."""
        right = (self.pull - self.matrix @ mean[:, 0]) @ factor
        return np.linalg.solve(self.curvature(factor), right[..., None])[..., 0].T

    def about_mean(self, factor: Floats) -> tuple[Floats, Floats]:
        """The matrix and pull of the quadratic in the mean that is left without z."""
        kept = np.eye(len(factor)) - self.matrix @ self.spread(factor)
        return (kept @ self.matrix).sum(axis=0), np.einsum("spq,sq->p", kept, self.pull)
