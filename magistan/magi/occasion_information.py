"""What a subject's pieces say together, once the model is linearised and each piece's own effects are integrated out.

Matrices are in a piece's φ, with the axis of pieces or subjects first. Nothing here but `covariance` takes more than
linear time in the number of pieces.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.occasions import occasion_rows
from magistan.core.population import Population
from magistan.magi.modes import Laplace
from magistan.magi.occasion_blocks import OccasionBlocks


@dataclass(frozen=True)
class OccasionInformation:
    pieces: OccasionBlocks
    population: Population  # a subject's
    laplace: Laplace

    @cached_property
    def factor(self) -> Floats:
        """A piece's."""
        return self.pieces.population(self.population).factor

    @cached_property
    def _own(self) -> Ints:
        return occasion_rows(self.pieces.system).ravel()

    def _each(self, matrices: Floats) -> Floats:
        return matrices[: len(self.factor), : len(self.factor)].transpose(2, 0, 1)

    def _total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.pieces.subjects.edges[:-1])

    @cached_property
    def _own_covariance(self) -> Floats:
        """Of each piece's own effects, given its subject's."""
        own, sd = self._own, self.factor[self._own].sum(axis=1)
        scaled = self._each(self.laplace.information)[:, own[:, None], own] * np.outer(sd, sd)
        # Only a subject that was not solved has no definite matrix, and it is to spoil nothing but its own results.
        solved = np.isfinite(self.laplace.value)[self.pieces.subjects.subject, None, None]
        return np.where(solved, np.linalg.inv(np.eye(len(own)) + np.where(solved, scaled, 0)), np.nan) * np.outer(
            sd, sd
        )

    @cached_property
    def _response(self) -> Floats:
        """How each piece's φ moves with its subject's effects, as its own effects give way."""
        response = np.tile(np.eye(len(self.factor)), (len(self.pieces.first), 1, 1))
        response[:, self._own] -= self._own_covariance @ self._each(self.laplace.information)[:, self._own]
        return response

    @cached_property
    def _left(self) -> Floats:
        """Each piece's information, less what its own effects use up."""
        return self._each(self.laplace.information) @ self._response

    @cached_property
    def _shared_covariance(self) -> Floats:
        """Of each subject's own effects."""
        covariance = self._each(self.laplace.covariance)[self.pieces.subjects.edges[:-1]]
        covariance[:, self._own] = covariance[:, :, self._own] = 0.0
        return covariance

    @cached_property
    def follows(self) -> Floats:
        """How each piece's φ moves with the population's mean."""
        used_up = self._shared_covariance @ self._total(self._left)
        return self._response - self._response @ used_up[self.pieces.subjects.subject]

    @cached_property
    def _about_shift(self) -> Floats:
        """The information between each piece's φ and that mean, with every effect integrated out."""
        return self._each(self.laplace.information) @ self.follows

    @cached_property
    def about_mean(self) -> Floats:
        """As `Laplace.about_mean` (φ, φ, subjects), for a mean that all of a subject's pieces share."""
        return self._total(self._about_shift).transpose(1, 2, 0)

    @property
    def covariance(self) -> Floats:
        """(φ, φ, subjects) of a subject's whole φ. An occasion that no piece reads has the population's."""
        pieces, own = self.pieces, self._own
        rows, factor = occasion_rows(pieces.whole).ravel(), self.population.factor
        apart = np.zeros((len(self.factor), len(self.factor), len(pieces.first)))
        apart[own[:, None], own] = (self._own_covariance - np.diag(self.factor[own].sum(axis=1) ** 2)).transpose(
            1, 2, 0
        )
        whole = pieces.phi.total(apart)
        whole[rows, rows] += np.square(factor[rows].sum(axis=1, keepdims=True))
        response = pieces.phi.join(self._response.transpose(1, 2, 0)).transpose(2, 0, 1)
        return whole + (response @ self._shared_covariance @ response.swapaxes(1, 2)).transpose(1, 2, 0)

    def fisher(self, rows: Ints, columns: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """For the SD of each parameter that varies by occasion: Fisher's information (those, entries) between it and
        these entries of the factor, and the slope (those,) of twice the objective in its square."""
        slots, owner = occasion_rows(self.pieces.system), self.pieces.subjects.subject

        def weighted(values: Floats, power: float) -> Floats:
            own = weights[owner].reshape(-1, *[1] * (values.ndim - 1))
            return np.where(own > 0, values, 0.0) * own**power

        sd, shift = self.factor[slots[0]].sum(axis=1), weighted(self._about_shift[:, slots], 0.5)
        found = np.einsum("jkae,jkae->ae", shift[..., rows], shift @ self.factor[:, columns])
        # Between two pieces, the information is -left × shared covariance × left. Within one it is the kernel's.
        left, within = self._left[:, slots], self._each(self.laplace.about_mean)[:, slots[..., None, None], slots]
        left, within = weighted(left, 0.25), weighted(within, 0.5)
        carried = left @ weighted(self._shared_covariance[owner, None], 0)
        gathered = self._total(np.einsum("jkap,jkaq->japq", left, carried))
        squares = np.einsum("sapq,sbqp->ab", gathered, gathered)
        squares += (np.square(within) - np.square(np.einsum("jkap,jlbp->jkalb", carried, left))).sum(axis=(0, 1, 3))
        entry, parameter = np.nonzero(rows[:, None] == slots[0])
        found[:, entry] = (squares * sd)[:, parameter]
        slope = (
            np.einsum("jkaka->a", weighted(within, 0.5))
            - np.square(self.laplace.score[slots]).sum(axis=0) @ weights[owner]
        )
        return 2 * sd[:, None] * found, slope
