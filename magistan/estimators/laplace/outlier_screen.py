"""A quick look for observations that may be outliers, in a fit that they may have bent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from magistan.arrays import Flags, Floats, Ints
from magistan.core.occasions import occasion_rows
from magistan.core.population import FINEST_NOISE
from magistan.magi.curves import swept_readings
from magistan.magi.optimise import definite
from magistan.magi.stage import Stage

LEVEL = 0.005  # the chance that a test finds a suspect in clean data, which costs one more fit
MOST_SUSPECT = 0.25  # the share of rows, or of subjects, that a test may pick
# Real noise has heavier tails than a normal's, so a significant residual must be gross as well: of this many SDs, or
# off by this factor, which a slip of the decimal point exceeds even after noise.
GROSS_SDS, GROSS_FACTOR = 8.0, 6.0
LIFTING_FACTOR = 3.0  # what is left of a tenfold slip once the subject's curve has bent to it
MOST_TOWERING = 2  # more values that dwarf the rest are a dose group, or else have large residuals
LENIENCE = 0.8  # of a limit, where a bent fit understates a suspect
FEWEST_PEERS, PEER_SHARE = 16, 0.1  # of an endpoint's rows, those that a row's residual is compared with
FROM_PEERS = 5.0  # SDs of their residuals, about the least that is significant among all the rows
APART = 3.0  # a residual of fewer SDs is ordinary
NUDGE = 1e-4  # in `ParameterMap.sizes`


def is_gross(sds: Floats, ratio: Floats, lenience: float = 1.0) -> Flags:
    """For values that lie so many SDs from those expected, and in this ratio to them."""
    factor = lenience * GROSS_FACTOR
    return (np.abs(sds) > lenience * GROSS_SDS) | (ratio > factor) | (ratio < 1 / factor)


def mean_covariance(stage: Stage, information: Floats) -> Floats:
    """That of the population's mean φ, given this information (parameters, parameters) about it."""
    layout, covariance = stage.marginal.layout, np.zeros_like(information)
    fixed = np.ix_(layout.fixed, layout.fixed)
    covariance[fixed] = np.linalg.inv(definite(information[fixed], layout.sizes[layout.fixed]))
    return covariance


@dataclass(frozen=True)
class Screen:
    """A fit's residuals, in the model linearised at the subjects' modes. Arrays are (observations,)."""

    stage: Stage

    @cached_property
    def noise(self) -> Floats:
        return self.stage.marginal.layout.resolvable(self.stage.omega).noise

    @cached_property
    def residuals(self) -> Floats:
        """Zero where there is no curve."""
        residuals = self.stage.marginal.problem.likelihood.residuals(self.stage.optimum.at.readings, self.noise)
        return np.where(np.isfinite(residuals), residuals, 0.0)

    @cached_property
    def freedom(self) -> Floats:
        """One less the leverage: the share of an observation's error that the fit does not follow."""
        at, pieces = self.stage.optimum.at, self.stage.marginal.problem.pieces
        grid, phi, sizes = self.stage.mesh.grid, at.phi, at.population.sizes
        shared = mean_covariance(self.stage, np.nansum(at.about_mean, axis=2))
        if pieces:
            own = pieces.phi.leading(len(sizes))
            grid, phi, sizes, shared = pieces.grid, pieces.phi.split(phi), sizes[own], shared[np.ix_(own, own)]
        nudges = np.hstack([np.zeros((len(sizes), 1)), np.diag(NUDGE * sizes)])
        near = swept_readings(grid, phi[:, None] + nudges[..., None]).prediction
        spread = self.stage.marginal.problem.likelihood.spread(at.readings, self.noise)
        slopes = (near[1:] - near[0]) / (NUDGE * sizes[:, None] * spread)
        follows = at.follows
        covariance = at.by_phi(at.laplace.covariance) + (follows @ shared @ follows.swapaxes(1, 2)).T
        leverage = sum(
            slope * (grid.observations.spread(row) * slopes).sum(axis=0)
            for slope, row in zip(slopes, covariance, strict=True)
        )
        return np.where(grid.study.observations.censored, 1.0, np.fmax(np.fmin(1 - leverage, 1), NUDGE))

    @cached_property
    def studentised(self) -> Floats:
        """Each observation's distance, in SDs, from what all the others predict."""
        return self.residuals / np.sqrt(self.freedom)

    def measured(self, endpoint: int) -> Ints:
        observed = self.stage.mesh.grid.study.observations
        return np.flatnonzero((observed.endpoint == endpoint) & ~observed.censored)

    def variance_near(self, prediction: float, among: Ints) -> float:
        """That of these rows' residuals; or of those at predictions like this one, if a wrong error model widens it."""
        predictions = self.stage.optimum.at.prediction
        own = among[np.argsort(predictions[among], kind="stable")]
        count = min(max(FEWEST_PEERS, int(PEER_SHARE * len(own))), len(own))
        first = min(max(int(np.searchsorted(predictions[own], prediction)) - count // 2, 0), len(own) - count)
        squares = np.square(self.studentised[own])
        return float(max(squares.mean(), squares[first : first + count].mean())) if count else 0.0

    def suspects(self) -> Flags:
        """Rows that stand out, and every row of a subject with an extreme random effect."""
        likelihood = self.stage.marginal.problem.likelihood
        flags = self.stage.mesh.grid.observations.spread(self._extreme_subjects())
        endpoints = np.unique(likelihood.endpoint[likelihood.continuous])
        for endpoint in endpoints:
            flags[self._extreme_rows(endpoint, LEVEL / len(endpoints))] = True
            flags[self._lifting_rows(endpoint)] = flags[self._towering_rows(endpoint)] = True
        return flags & np.isinf(likelihood.df)

    def _extreme_rows(self, endpoint: int, level: float) -> Ints:
        likelihood, prediction = self.stage.marginal.problem.likelihood, self.stage.optimum.at.prediction
        observed = self.stage.mesh.grid.study.observations
        own = np.flatnonzero((observed.endpoint == endpoint) & ~(observed.censored & (self.residuals == 0)))
        picked, sd = extremes(self.studentised[own], level)
        rows = own[picked]
        if not len(rows):
            return rows
        value, sizes = observed.central[rows], np.abs(self.studentised[rows])
        expected = value + (prediction[rows] - value) / self.freedom[rows]
        # Where the model fits exactly, the residuals are the grid's own errors.
        finest = likelihood.residuals(
            self.stage.optimum.at.readings, FINEST_NOISE * self.stage.marginal.layout.noise_sizes
        )[rows]
        gross = is_gross(sizes / sd, value / expected, LENIENCE) & (np.abs(finest) > APART)
        others = np.setdiff1d(self.measured(endpoint), rows[gross])
        usual = np.sqrt([self.variance_near(each, others) for each in expected[gross]])
        return rows[gross][sizes[gross] > FROM_PEERS * usual]

    def _lifting_rows(self, endpoint: int) -> Ints:
        """Large values that have lifted their subject's curve, which leaves its other values far below it."""
        own, grid = self.measured(endpoint), self.stage.mesh.grid
        owner = grid.observations.subject[own]
        value, fitted = np.abs(grid.study.observations.value[own]), np.abs(self.stage.optimum.at.prediction[own])
        other_values, other_fitted = (np.bincount(owner, each)[owner] - each for each in (value, fitted))
        large = value * (np.bincount(owner)[owner] - 1) > other_values
        lifting = value * other_fitted > LIFTING_FACTOR * fitted * other_values
        return own[large & lifting & (np.abs(self.studentised[own]) > LENIENCE * FROM_PEERS)]

    def _towering_rows(self, endpoint: int) -> Ints:
        """The few values that dwarf all the others. A small study's fit may pass right through them."""
        own = self.measured(endpoint)
        sizes = np.abs(self.stage.mesh.grid.study.observations.value[own])
        order = np.argsort(-sizes)[: min(MOST_TOWERING, int(MOST_SUSPECT * len(own))) + 1]
        gaps = np.flatnonzero(sizes[order[:-1]] > GROSS_FACTOR * sizes[order[1:]])
        return own[order[: gaps.max(initial=-1) + 1]]

    def _extreme_subjects(self) -> Flags:
        layout, at = self.stage.marginal.layout, self.stage.optimum.at
        flags, laplace = np.zeros(len(at.laplace.value), bool), at.laplace
        rows = layout.of_subject if layout.system.spec.random.df is None else layout.random[:0]
        score = at.joined.pieces.subjects.total(laplace.score) if at.joined else laplace.score
        about_mean = at.about_mean if at.joined else laplace.about_mean
        pulls = [(pull, np.arange(len(flags))) for pull in score[rows] / np.sqrt(about_mean[rows, rows])]
        if pieces := self.stage.marginal.problem.pieces:
            for own in occasion_rows(pieces.system).T:
                pull = laplace.score[own] / np.sqrt(laplace.about_mean[own, own])
                pulls.append((pull.ravel(), np.tile(pieces.phi.owner, len(own))))
        for pull, owner in pulls:
            if len(informed := np.flatnonzero(np.isfinite(pull))):
                centred = pull[informed] - np.median(pull[informed])
                flags[owner[informed[extremes(centred, LEVEL / len(pulls))[0]]]] = True
        return flags


def extremes(values: Floats, level: float) -> tuple[Ints, float]:
    """Rosner's test: the largest values, down to the last that is too large for the SD of the smaller, and that SD."""
    order, count = np.argsort(-np.abs(values), kind="stable"), len(values)
    if count < 3:
        return order[:0], np.nan
    squares, tail = np.square(values[order]), level / 2 / count
    variances = np.cumsum(squares[::-1])[::-1] / np.arange(count, 0, -1)  # of the values from each one on
    picked = np.arange(1, int(np.ceil(MOST_SUSPECT * count)) + 1)
    picked = picked[squares[picked - 1] > ndtri(tail) ** 2 * variances[picked]]  # spares most of Student's quantiles
    most = picked[squares[picked - 1] > stdtrit(count - picked, tail) ** 2 * variances[picked]].max(initial=0)
    return order[:most], float(np.sqrt(variances[most]))
