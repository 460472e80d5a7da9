"""Subjects who share their cluster's effects, and what they say together once the model is linearised.

The kernel takes a cluster for one of its subjects, whose pieces are the members. Each member's own effects are
eliminated first, here as there, so the work is linear in a cluster's size.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from magistan.arrays import Floats, Ints, offsets
from magistan.core.population import Population
from magistan.errors import InputError
from magistan.kernel.library import LANES

# Gauss-Hermite's points along each of a cluster's effects, by the number of those. All rules have a middle point.
POINTS = {1: 7, 2: 5, 3: 3, 4: 3}


@dataclass(frozen=True)
class Clusters:
    of: Ints  # (subjects,) each one's cluster

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.of)

    @cached_property
    def members(self) -> Ints:
        """Return the subjects of the first cluster, then of the second, and so on."""
        return np.argsort(self.of, kind="stable")

    @cached_property
    def edges(self) -> Ints:
        return offsets(self.counts)

    @cached_property
    def lanes(self) -> int:
        """Return how many of the kernel's lanes each cluster takes: one, or all if that leaves no more of them idle."""
        return LANES if np.ceil(self.counts / LANES).sum() <= np.sort(self.counts)[::-LANES].sum() else 1

    @property
    def lane_edges(self) -> Ints:
        """Return the `members` before each lane's. A cluster's first lane is never empty."""
        return offsets((self.counts[:, None] + np.arange(self.lanes)[::-1]).ravel() // self.lanes)

    def total(self, values: Floats, axis: int = -1) -> Floats:
        """Sum over each cluster's subjects."""
        return np.add.reduceat(values.take(self.members, axis), self.edges[:-1], axis)

    def divided(self, values: Floats) -> Floats:
        """Give each subject an equal part of its cluster's value."""
        return (values / self.counts)[self.of]


@dataclass(frozen=True)
class ClusterInformation:
    """Matrices are in φ and the noise terms, with the axis of subjects or clusters first."""

    clusters: Clusters
    population: Population
    information: Floats  # as `Laplace` has it

    @cached_property
    def _each(self) -> Floats:
        return self.information.transpose(2, 0, 1)

    @cached_property
    def _factor(self) -> Floats:
        return np.pad(self.population.factor, ((0, len(self.information) - len(self.population.factor)), (0, 0)))

    @cached_property
    def response(self) -> Floats:
        """Return how each subject's φ moves with its cluster's effects, as its own effects give way."""
        own = np.delete(self._factor, self.population.shared, axis=1)
        bend = own.T @ self._each
        return np.eye(len(own)) - own @ _inverse(np.eye(own.shape[1]) + bend @ own) @ bend

    @cached_property
    def _left(self) -> Floats:
        """Return each cluster's information, less what its subjects' own effects use up."""
        return self.clusters.total(self._each @ self.response, axis=0)

    @cached_property
    def covariance(self) -> Floats:
        """Return that of each cluster's standardised effects."""
        shared = self._factor[:, self.population.shared]
        return _inverse(np.eye(shared.shape[1]) + shared.T @ self._left @ shared)

    @cached_property
    def follows(self) -> Floats:
        """Return how each subject's φ moves with the population's mean."""
        shared = self._factor[:, self.population.shared]
        return self.response - self.response @ (shared @ self.covariance @ shared.T @ self._left)[self.clusters.of]

    @cached_property
    def about_mean(self) -> Floats:
        """Return each subject's part (φ, φ, subjects) of the information about that mean, with no effect known."""
        return (self._each @ self.follows).transpose(1, 2, 0)


def _inverse(matrices: Floats) -> Floats:
    """Invert positive definite matrices. That of a subject that was not solved is to spoil nothing but itself."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrices, posinf=0, neginf=0))


def quadrature(size: int, rough: bool) -> tuple[Floats, Floats]:
    """Return points (points, size) and their weights for a standard normal. A `rough` rule is exact for cubics only."""
    if rough:
        return np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, 0.5 / size)
    if size not in POINTS:
        raise InputError(
            f"The method importance integrates over at most {max(POINTS)} effects of a cluster, and this model has "
            f"{size}. Use laplace or nuts."
        )
    points, weights = np.polynomial.hermite_e.hermegauss(POINTS[size])
    every = np.array(list(product(range(len(points)), repeat=size)))
    return points[every], (weights / weights.sum())[every].prod(axis=1)
