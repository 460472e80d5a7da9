"""One patient's exact posterior, given a few samples and the population.

A few samples leave it skewed, so it is drawn from by adaptive importance sampling, with no Gaussian approximation and
no starting value. Its coordinates are the standardised effects z, and then the deviates of the population's values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, logsumexp, softmax

from magistan.arrays import Floats
from magistan.core.classes import class_rows
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap, Population
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.magi.classes import NEGLIGIBLE
from magistan.magi.lattice import standard_points
from magistan.ode.solve import readings_at
from magistan.results.estimates.uncertainty import matrix_root
from magistan.results.prediction.generate import phi_at
from magistan.results.prediction.levels import class_shares
from magistan.results.prediction.values import PopulationValues

POINTS = 2048  # in each round. They lie on a lattice, and so give a probability to about 0.004
EFFECTIVE = 1400  # draws that a posterior is to be worth, if no more are asked for
FEWEST_EFFECTIVE = 200  # with fewer, an interval's ends rest on five draws
ADAPTING_SHARE = 0.1  # weights are flattened until this share of a round is effective, so the proposal moves safely
MOST_ROUNDS = 40  # of adapting, of drawing, and of Newton's method
NUDGE, AT_MODE = 0.02, 0.01  # in posterior SDs: for differences above the solver's error, and Newton's last step
UNUSUAL = 1e-3  # the chance of a worse misfit, below which the data are more likely wrong

Density = Callable[[Floats], Floats]


def _effective(log_weights: Floats) -> float:
    return float(np.nan_to_num(1 / np.square(softmax(log_weights)).sum()))


def _flattening(log_weights: Floats) -> float:
    """Return the largest power of the weights, up to 1, that leaves `ADAPTING_SHARE` of the draws effective."""
    usable, power = log_weights[np.isfinite(log_weights)], 1.0
    while _effective(power * usable) < ADAPTING_SHARE * len(usable):
        power /= 2
    return power


def _climb(density: Density, z: Floats, root: Floats) -> Floats:
    """Return the mode near z, by Newton's method with differences along the columns of `root`."""
    size, best, step = len(z), -np.inf, np.zeros(len(z))
    axes, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    stencil = NUDGE * np.hstack([np.zeros((size, 1)), axes, -axes, axes[:, rows] + axes[:, columns]])
    for _ in range(MOST_ROUNDS):
        values = density(z[:, None] + root @ (step[:, None] + stencil))
        if not (np.isfinite(values).all() and values[0] > best):
            if np.linalg.norm(step := step / 2) < AT_MODE / 10:
                break
            continue
        z, best = z + root @ step, values[0]
        up, down, both = np.split(values[1:] - best, [size, 2 * size])
        hessian = np.diag(up + down)
        hessian[rows, columns] = hessian[columns, rows] = both - up[rows] - up[columns]
        roots, vectors = np.linalg.eigh(hessian / NUDGE**2)
        step = vectors @ (vectors.T @ (up - down) / (2 * NUDGE) / (np.abs(roots) + AT_MODE))
        if (length := np.linalg.norm(step)) < AT_MODE:
            return z + root @ step
        step /= max(length, 1)
    return z


@dataclass(frozen=True)
class Posterior:
    values: PopulationValues
    study: Study  # of this patient alone
    seed: int
    member: int | None = None  # the class of a mixture that the patient is taken to be in

    @cached_property
    def layout(self) -> ParameterMap:
        return self.values.layout.with_occasions(self.study.most_occasions)

    @cached_property
    def _population(self) -> Population:
        population = self.layout.population(self.values.omega)
        self._classify(population.mean)
        return population

    def _classify(self, phi: Floats) -> None:
        rows = class_rows(self.layout.system)
        phi[rows] = np.arange(len(rows))[:, None] == self.member

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self.layout.system.spec, self.study)

    @property
    def _size(self) -> int:
        return self._population.factor.shape[1]

    def _parameters(self, points: Floats) -> tuple[Floats, Floats]:
        """Return φ (parameters, draws) and the noise. Points with no deviates are at the population's values."""
        (z, deviates), layout = np.split(points, [self._size]), self.layout
        phi = self._population.phi(z)
        if not len(deviates):
            return phi, self._population.noise
        omega = self.values.omega_at(deviates)
        phi[: len(layout.system.parameters)] = phi_at(layout, omega, z[: len(layout.effects), :, None])[..., 0]
        self._classify(phi)
        return phi, layout.values(omega)[:, layout.slices[2]].T[..., None]

    def _density(self, points: Floats) -> Floats:
        phi, noise = self._parameters(points)
        cost = self._likelihood.cost(readings_at(self.layout.system, self.study, phi[..., None]), noise).sum(axis=1)
        cost += self._population.cost(points)
        if self.member is not None:
            omega = self.values.omega_at(points[self._size :]) if len(points) > self._size else self.values.omega[None]
            cost -= np.log(class_shares(self.layout, omega, self.study, np.zeros(1, int))[self.member, :, 0])
        return np.where(np.isfinite(cost), -cost, -np.inf)

    def _round(self, number: int, mean: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Return points from this proposal, and their log weights."""
        unit, log_density = standard_points(np.random.default_rng([self.seed, number]).random(len(mean)), POINTS)
        points = mean[:, None] + root @ unit
        return points, self._density(points) - log_density

    @cached_property
    def _proposal(self) -> tuple[Floats, Floats, Floats]:
        """Return the mean and the root of a covariance that suit the posterior, and some draws that are likely."""
        population, (centre, spread) = self._population, self.values.starts
        free, width = (
            slice(len(self.layout.effects), self._size),
            population.factor[len(self.layout.system.parameters) :],
        )
        mean, scale = np.outer([0, 1], np.ones(self._size + self.values.root.shape[1]))
        mean[free] = (centre - population.mean[len(population.mean) - len(width) :, 0]) / width.sum(axis=1)
        scale[free] = (2 * spread + np.abs(centre) / 2) / width.sum(axis=1)
        root, plain_rounds = np.diag(scale), 0
        for number in range(MOST_ROUNDS):
            points, log_weights = self._round(MOST_ROUNDS + number, mean, root)
            if np.isfinite(log_weights).sum() <= len(mean) + 1:
                raise self._refusal()
            weights = softmax((power := _flattening(log_weights)) * log_weights)
            mean = points @ weights
            root = matrix_root((points - mean[:, None]) * weights @ (points - mean[:, None]).T)
            # Moments from few effective draws are rough, and earn a second round.
            plain_rounds += (power == 1) + (_effective(log_weights) > POINTS / 4)
            if plain_rounds > 1:
                break
        return mean, root, points[: self._size, np.argsort(-weights)[: POINTS // 8]]

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.study.origin}: no parameters could be found that explain subject {self.study.subjects[0]}'s "
            "samples. Check their units and times and the doses, or add the subject to the study's data and fit again."
        )

    def weighted(self, effective: int = EFFECTIVE) -> tuple[Floats, Floats]:
        """Return draws of φ (parameters, draws) and their weights, worth so many independent ones if they can be."""
        mean, root, _ = self._proposal
        points, log_weights = self._round(0, mean, root)
        for number in range(1, MOST_ROUNDS):
            if _effective(log_weights) >= effective:
                break
            points, log_weights = map(
                np.hstack, zip((points, log_weights), self._round(number, mean, root), strict=True)
            )
        if _effective(log_weights) < FEWEST_EFFECTIVE:
            raise self._refusal()
        return self._parameters(points)[0], softmax(log_weights)

    @cached_property
    def log_evidence(self) -> float:
        """Return the log density of the samples, and of the class, but for a constant that all classes share."""
        try:
            mean, root, _ = self._proposal
        except InputError:
            return -np.inf
        return float(logsumexp(self._round(0, mean, root)[1]) + np.linalg.slogdet(root)[1])

    @cached_property
    def _mode(self) -> Floats:
        _, root, likely = self._proposal
        own = root[: self._size]
        if not len(own):
            return np.empty(0)
        return _climb(self._density, likely[:, self._density(likely).argmax()], matrix_root(own @ own.T))

    @property
    def mode(self) -> Floats:
        """Return the most probable φ, at the population's values."""
        return self._population.phi(self._mode[:, None])[:, 0]

    @property
    def is_unusual(self) -> bool:
        """Return whether the random effects and the residuals together are far larger than the model allows."""
        likelihood, population, z = self._likelihood, self._population, self._mode[: len(self.layout.effects), None]
        readings = readings_at(self.layout.system, self.study, self.mode[:, None, None]).at(0)
        squares = np.square(likelihood.innovations(likelihood.residuals(readings, population.noise), population.noise))
        squares = np.where(np.isfinite(likelihood.df), (likelihood.df + 1) * np.log1p(squares / likelihood.df), squares)
        return not chdtrc(len(squares), squares.sum() + 2 * population.cost(z)[0]) > UNUSUAL


class MixedPosterior:
    """A patient's posterior in a mixture: one in each class, weighted by how well that class explains the samples."""

    def __init__(self, values: PopulationValues, study: Study, seed: int) -> None:
        class_shares(values.layout, values.omega[None], study, np.zeros(1, int))  # which refuses impossible ones
        self.classes = [Posterior(values, study, seed, at) for at in range(len(values.layout.system.spec.shares))]
        self.layout = self.classes[0].layout

    @cached_property
    def chances(self) -> Floats:
        if not np.isfinite(max(evidence := [each.log_evidence for each in self.classes])):
            raise self.classes[0]._refusal()
        return softmax(evidence)

    @property
    def mode(self) -> Floats:
        """Return the most probable φ in the most probable class."""
        return self.classes[self.chances.argmax()].mode

    @property
    def is_unusual(self) -> bool:
        return self.classes[self.chances.argmax()].is_unusual

    def weighted(self, effective: int = EFFECTIVE) -> tuple[Floats, Floats]:
        chances = self.chances * (self.chances > NEGLIGIBLE)
        drawn = {at: self.classes[at].weighted(effective) for at in np.flatnonzero(chances).tolist()}
        weights = np.concatenate([chances[at] * own for at, (_, own) in drawn.items()])
        return np.hstack([phi for phi, _ in drawn.values()]), weights / chances.sum()
