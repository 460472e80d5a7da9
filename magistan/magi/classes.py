"""A mixture's likelihood, from that of each subject's copy in each class. Arrays are (..., copies of subjects)."""

from dataclasses import dataclass, field

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.core.classes import first_covariates
from magistan.core.population import ParameterMap
from magistan.data.study import Study

NEGLIGIBLE = 1e-4  # the probability of a class, below which that copy's curve need not be right
# Of the information that known classes would give, the share that is taken to be lost at most. Far from the optimum,
# Louis's formula can take away more than there is.
MOST_MISSING = 0.95


@dataclass(frozen=True)
class Classes:
    layout: ParameterMap
    covariates: Floats  # (covariates, subjects)
    possible: Flags | None = None  # the copies that are allowed, whose shares are then scaled to add up to 1
    _latest: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: ParameterMap, study: Study, possible: Flags | None = None) -> "Classes":
        return cls(layout, first_covariates(study.records)[:, :: len(layout.system.spec.shares)], possible)

    @property
    def count(self) -> int:
        return len(self.layout.system.spec.shares)

    def by_subject(self, values: Floats) -> Floats:
        """Return the values as (..., subjects, classes)."""
        return values.reshape(*values.shape[:-1], self.covariates.shape[1], self.count)

    def total(self, values: Floats) -> Floats:
        """Give each copy the sum over its subject's."""
        return self.by_subject(values).sum(axis=-1).repeat(self.count, axis=-1)

    def _at(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return the `shares`, and the gradient (fixed effects, copies) of their negative logarithms."""
        if (key := mean.tobytes()) not in self._latest:
            system, shape = self.layout.system, (self.count, self.covariates.shape[1])
            arguments = np.zeros(len(system.states)), system.natural(mean), self.covariates
            shares = np.broadcast_to(system.shares(*arguments), shape).T.ravel()
            shares = shares if self.possible is None else shares * self.possible
            slopes = system.shares.jacobian(*arguments)[:, len(system.states) + self.layout.fixed].swapaxes(0, 1)
            slopes = np.broadcast_to(slopes, (len(slopes), *shape)).swapaxes(1, 2).reshape(-1, len(shares)) * (
                shares > 0
            )
            total = self.total(shares)
            self._latest.clear()
            self._latest[key] = shares / total, self.total(slopes) / total - slopes / np.where(shares > 0, shares, 1)
        return self._latest[key]

    def shares(self, mean: Floats) -> Floats:
        """Return each copy's share of the population, whose mean φ (parameters, 1) is given."""
        return self._at(mean)[0]

    def weigh(self, mean: Floats, values: Floats) -> tuple[Floats, Floats]:
        """From each copy's negative log-likelihood, return its part of its subject's, and its probability."""
        logs = self.by_subject(np.log(self.shares(mean)) - np.fmin(values, np.inf))
        peak = logs.max(axis=1, keepdims=True)
        total = (odds := np.exp(logs - peak)).sum(axis=1, keepdims=True)
        chances = odds / total
        return np.where(np.isfinite(total), -chances * (peak + np.log(total)), np.inf).ravel(), chances.ravel()

    def scores(self, omega: Floats, mean: Floats) -> Floats:
        """Return the gradient (ω, copies) of the negative logarithm of each copy's share."""
        scores = np.zeros((self.layout.size, self.count * self.covariates.shape[1]))
        scores[self.layout.slices[0]] = self._at(mean)[1]
        return scores * self.layout.slopes(omega)[:, None]

    def rough_gains(self, mean: Floats, chances: Floats) -> Floats:
        """Return about what each class adds to the log-likelihood, with no fit that leaves it out.

        This rule of thumb is for normal classes. It rests on the share of the doubt about the members that data settle.
        """
        chances, shares = self.by_subject(chances), self.by_subject(self.shares(mean))
        settled = np.square(chances - shares).sum(axis=0) / (shares * (1 - shares)).sum(axis=0)
        return np.nan_to_num(0.4 * chances.sum(axis=0) * np.minimum(settled, 1) ** 4)

    def apart(self, scores: Floats, chances: Floats) -> Floats:
        """Return how each copy's gradient (ω, copies) differs from its subject's."""
        return scores - self.total(scores * chances)

    def information(self, known: Floats, omega: Floats, mean: Floats, scores: Floats, chances: Floats) -> Floats:
        """Return Fisher's matrix by Louis's formula, from what the copies' observations say if classes are `known`."""
        of_shares, apart = self.scores(omega, mean), self.apart(scores, chances)
        known = known + (of_shares * self.shares(mean)) @ of_shares.T
        if not (np.isfinite(known).all() and np.isfinite(apart).all()):
            return known
        steps = self.layout.steps[:, None]
        values, vectors = np.linalg.eigh(known * steps * steps.T)
        kept = values > np.finfo(float).eps * values.max(initial=0)
        root, vectors = np.sqrt(values[kept]), vectors[:, kept]
        white = (vectors / root).T @ (steps * apart)
        missing, axes = np.linalg.eigh((white * chances) @ white.T)
        axes = (vectors * root) @ axes / steps
        return (axes * (1 - np.minimum(missing, MOST_MISSING))) @ axes.T
