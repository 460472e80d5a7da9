"""Fisher's information with the model linearised in its random effects: the field's first-order, block-diagonal matrix.

An arm's observations are normal, with the covariance J Σ Jᵀ + I once each is divided by its residual SD. All that the
information needs of them is a sum of outer products, the arm's *moments*, whose size does not depend on their number.
So a sample is tried, or dropped, by adding or subtracting its own product.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy.special import ndtr, ndtri

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood, Readings
from magistan.core.population import COMPLEX_STEP, ParameterMap, Population
from magistan.core.system import System
from magistan.errors import InputError
from magistan.magi.lattice import uniform_points
from magistan.ode.solve import readings_at
from magistan.results.prediction.levels import put_in_classes
from magistan.results.prediction.limits import limits
from magistan.results.prediction.values import PopulationValues
from magistan.spec.noise import EVENT, ORDINAL
from magistan.workflows.design.samples import Design

STEP = 2e-3  # of central differences, in `ParameterMap.sizes`: far above the solver's error, and linear to 1e-6
UNRESOLVED = 1e-10  # of an observation's largest prediction: below that the solver's error would pass for information
VARIED_SUBJECTS = 16  # about whom a model is linearised in turn, where the typical subject alone would mislead
EVEN_SHARE = 0.25  # of those are spread evenly over a mixture's classes


def _curve_parts(system: System) -> list[sympy.Expr]:
    """Return all that a prediction depends on."""
    functions = (system.equations, system.jump, system.timings.function)
    return [*(part for each in functions for part in each.outputs), *(each.of for each in system.spec.endpoints)]


def _symbols(parts: Iterable[sympy.Expr]) -> set[sympy.Symbol]:
    return set().union(*(each.free_symbols for each in parts))


def unseen_variability(system: System) -> list[str]:
    """Name what the typical subject's curves do not show, although subjects differ by it."""
    parts, pairs = _curve_parts(system), list(zip(system.parameters, system.theta, strict=False))
    zeros = {name: sympy.S.Zero for each, name in pairs if each.random and each.value == 0}
    used, in_noise = _symbols(parts), _symbols(system.readings) - _symbols(parts)
    scaling = used - _symbols(each.xreplace(zeros) for each in parts)
    return [
        *(f"the random effect of {each.name} on the noise" for each, name in pairs if each.random and name in in_noise),
        *(
            f"{each.name}, which scales a random effect"
            for each, name in pairs
            if each.value is None and name in scaling
        ),
    ]


@dataclass(frozen=True)
class Linearised:
    """A population, as seen about the typical subject or about several `varied` ones.

    With `varied`, a limit of quantification takes its share of a sample's information, and a count or a category has
    the variance that gives its own. That is near enough to the exact information to compare designs by.
    """

    values: PopulationValues
    varied: bool
    shares: Floats | None = None  # of a mixture's classes, in which the varied subjects are taken to be known to be

    @property
    def layout(self) -> ParameterMap:
        return self.values.layout

    @cached_property
    def population(self) -> Population:
        return self.layout.population(self.values.omega)

    @cached_property
    def phi(self) -> Floats:
        """Return the subjects (parameters, points) about whom the model is linearised."""
        z, effects = np.zeros((self.population.factor.shape[1], 1)), len(self.layout.effects)
        if self.varied:
            z = z.repeat(VARIED_SUBJECTS, axis=1)
            z[:effects] = ndtri(uniform_points(np.full(effects, 0.5 / VARIED_SUBJECTS), VARIED_SUBJECTS))
        phi = self.population.phi(z)
        phi[len(self.layout.system.parameters) :] = self.values.starts[0][:, None]
        if self.shares is not None:
            # Even a rare class gets a subject, or its parameters would have no say. The lots are out of z's order.
            shares = (1 - EVEN_SHARE) * self.shares + EVEN_SHARE / len(self.shares)
            lots = (np.arange(VARIED_SUBJECTS) * 7 % VARIED_SUBJECTS + 0.5) / VARIED_SUBJECTS
            put_in_classes(phi[..., None], self.layout, shares[:, None, None], lots[:, None])
        return phi

    @cached_property
    def _in_noise(self) -> Ints:
        """Return the entries of ω that only the residual SDs depend on, among which a fixed effect may be."""
        system = self.layout.system
        in_curves = _symbols(_curve_parts(system))
        own = [place for place, row in enumerate(self.layout.fixed) if system.theta[row] not in in_curves]
        return np.array([*own, *range(self.layout.size)[self.layout.slices[2]]], int)

    @cached_property
    def _by_entries(self) -> Floats:
        """Return the derivative (entries of the factor, φ, φ) of Σ."""
        layout, omega, factor = self.layout, self.values.omega, self.population.factor
        slopes = np.zeros((len(layout.entries[0]), *factor.shape))
        nudged = omega + COMPLEX_STEP * 1j * np.eye(layout.size)[layout.slices[1]]
        slopes[:, *layout.cells] = layout.cell_values(nudged).imag / COMPLEX_STEP
        if layout.system.occasions > 1:
            slopes[:, *layout.by_occasion] = slopes[:, *layout.by_occasion][:, :1]
        return slopes @ factor.T + factor @ slopes.swapaxes(1, 2)

    def _precision(self, design: Design, likelihood: Likelihood, readings: Readings) -> tuple[Floats, Floats]:
        """Return each observation's information (points, observations) about its centre, and about its log SD."""
        noise, centre = self.population.noise, likelihood.centre(readings.prediction)
        scale, endpoints = likelihood.scale(readings, noise), self.layout.system.spec.endpoints
        location, spread = scale**-2, np.ones_like(scale) * likelihood.continuous
        if not self.varied:
            return location, spread
        bounds = limits(design.columns, design.study)[0]
        bounds = np.where(likelihood.logarithmic, np.log(np.maximum(bounds, 0)), bounds)
        for gap in np.clip((bounds[:, None] - centre) / scale * np.array([1, -1])[:, None, None], -30, 30):
            density = np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)
            location, spread = location * (ndtr(-gap) + density * (gap + density / ndtr(gap))), spread * ndtr(-gap)
        for index in np.unique(likelihood.endpoint[~likelihood.continuous]):
            own, endpoint = likelihood.endpoint == index, endpoints[index]
            location[:, own] = 0.0
            for point in range(len(location) * (endpoint.distribution != EVENT)):
                at, is_ordinal = readings.at(point), endpoint.distribution == ORDINAL
                # A count's curvature is linear in its value, so the mean serves for all of them.
                for value in range(len(endpoint.levels)) if is_ordinal else [at.prediction]:
                    given = replace(likelihood, data=np.vstack([value + 0 * at.prediction, likelihood.data[1:]]))
                    chance = np.exp(-given.cost(at, noise)) if is_ordinal else 1.0
                    location[point, own] += (chance * given.slopes(at, noise)[1])[own]  # type: ignore[arg-type, operator]
        return location, np.nan_to_num(spread)

    def terms(self, design: Design) -> Floats:
        """Return the vectors (points, observations, terms) whose outer products add up to the moments.

        Each is the product of (1, the slopes of the log variance) with (the scaled slopes of the centre by φ, 1).
        """
        layout, study, (rows, points) = self.layout, design.study, self.phi.shape
        likelihood, noise, steps = Likelihood.of(layout.system.spec, study), self.population.noise, STEP * layout.sizes
        phi = self.phi[:, None] + np.hstack([np.zeros((rows, 1)), np.diag(steps), -np.diag(steps)])[..., None]
        every = readings_at(layout.system, study, phi.reshape(rows, -1, 1).repeat(len(study.subjects), axis=2))
        every = Readings(*(each.reshape(2 * rows + 1, points, -1) for each in every))
        readings = every.at(0)
        if not np.isfinite(readings.prediction).any(axis=0).all():
            raise InputError(
                f"{layout.system.spec.origin}: the equations cannot be solved on this design: a curve grows without "
                "bound or is undefined. Check the values, and the design's doses and covariates."
            )

        def by_phi(values: Floats) -> Floats:
            return (values[1 : rows + 1] - values[rows + 1 :]) / (2 * steps[:, None, None])

        def by_noise(term: int) -> Floats:
            change, nudged = 1 + STEP * (np.arange(len(noise)) == term), np.log(1 + STEP)
            ratio = likelihood.scale(readings, noise * change) / likelihood.scale(readings, noise / change)
            return np.log(ratio) / nudged / noise[term]

        location, spread = self._precision(design, likelihood, readings)
        fixed = layout.fixed[self._in_noise[self._in_noise < len(layout.fixed)]]
        by_variance = [*(2 * by_phi(np.log(likelihood.scale(every, noise)))[fixed] if len(fixed) else ())]
        by_variance += map(by_noise, range(len(noise)))
        slopes = layout.slopes(self.values.omega)[self._in_noise, None, None]
        ones = np.ones((1, *location.shape))
        left = np.vstack([ones, np.nan_to_num(np.reshape(by_variance, (-1, *location.shape)) * slopes) * spread**0.5])
        right = np.vstack([by_phi(likelihood.centre(every.prediction)) * np.sqrt(location), ones])
        size, largest = np.abs(readings.prediction), np.zeros(len(layout.system.spec.endpoints))
        np.fmax.at(largest, likelihood.endpoint, np.fmax.reduce(size, axis=0))
        noise_size = np.where(likelihood.logarithmic, size, 1) * likelihood.scale(readings, noise)
        is_silent = likelihood.continuous & (noise_size <= UNRESOLVED * largest[likelihood.endpoint])
        usable = np.isfinite(right).all(axis=0) & ~is_silent
        return np.where(usable, left[:, None] * right, 0.0).reshape(-1, *location.shape).transpose(1, 2, 0)

    def _parts(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return the moments as (..., 1 + noise, 1 + noise, φ + 1, φ + 1), and the posterior covariance of φ."""
        factor, count = self.population.factor, 1 + len(self._in_noise)
        rows = len(factor)
        parts = moments.reshape(*moments.shape[:-2], count, rows + 1, count, rows + 1).swapaxes(-3, -2)
        precision = np.eye(factor.shape[1]) + factor.T @ parts[..., 0, 0, :rows, :rows] @ factor
        return parts, factor @ np.linalg.inv(precision) @ factor.T

    def information(self, moments: Floats) -> Floats:
        """Return one subject's information (..., ω, ω), from its moments (..., points, terms, terms)."""
        (parts, posterior), layout = self._parts(moments), self.layout
        rows, (fixed, entries, _), noise = len(layout.sizes), layout.slices, self._in_noise
        products, weighted = parts[..., 0, 0, :rows, :rows], parts[..., 0, 1:, :rows, :rows]
        kept = np.eye(rows) - posterior @ products
        marginal = products @ kept  # Jᵀ V⁻¹ J

        def traces(first: Floats, second: Floats) -> Floats:
            """Return half the trace of each product of one of the first matrices with one of the second."""
            first, second = (each.reshape(*each.shape[:-2], rows**2) for each in (first, second.swapaxes(-1, -2)))
            return 0.5 * first @ second.swapaxes(-1, -2)

        matrix, slopes = np.zeros((*moments.shape[:-2], layout.size, layout.size)), layout.slopes(self.values.omega)
        matrix[..., fixed, fixed] = marginal[..., layout.fixed[:, None], layout.fixed] * np.outer(*[slopes[fixed]] * 2)
        by_entries, by_noise = self._by_entries @ marginal[..., None, :, :], posterior[..., None, :, :] @ weighted
        matrix[..., entries, entries] = traces(by_entries, by_entries)
        kept = kept[..., None, :, :]
        matrix[..., entries, noise] = across = traces(self._by_entries, kept.swapaxes(-1, -2) @ weighted @ kept)
        matrix[..., noise, entries] = across.swapaxes(-1, -2)
        used = np.einsum("...pq,...abpq->...ab", posterior, parts[..., 1:, 1:, :rows, :rows])
        matrix[..., noise[:, None], noise] += 0.5 * parts[..., 1:, 1:, rows, rows] - used + traces(by_noise, by_noise)
        return matrix.mean(axis=-3)

    def total(self, design: Design) -> Floats:
        """Return the information (ω, ω) of the whole study."""
        return np.tensordot(design.sizes, self.information(arm_moments(design, self.terms(design))), 1)

    def shrinkage(self, design: Design, moments: Floats) -> Floats:
        """Return the shrinkage of each of `ParameterMap.random`, on the scale of SDs as a fit reports it."""
        layout, variance = self.layout, np.square(self.population.factor).sum(axis=1)
        explained = 1 - np.einsum("akpp->ap", self._parts(moments)[1]) / moments.shape[1] / variance
        own = design.sizes @ explained[:, layout.random[: layout.between_subjects]] / design.sizes.sum()
        # An occasion with no sample explains nothing, and is not counted.
        by_occasion = explained[:, layout.by_occasion[0]]
        weights = design.sizes[:, None, None] * (by_occasion > UNRESOLVED)
        return 1 - np.sqrt(np.abs([*own, *(weights * by_occasion).sum(axis=(0, 1)) / weights.sum(axis=(0, 1))]))


def moments_of(terms: Floats) -> Floats:
    """Return the moments (..., points, terms, terms) of observations whose terms are (points, ..., count, terms)."""
    return np.moveaxis(terms.swapaxes(-1, -2) @ terms, 0, -3)


def arm_moments(design: Design, terms: Floats) -> Floats:
    """Return each arm's moments (arms, points, terms, terms)."""
    return np.array([moments_of(own) for own in np.split(terms, 1 + np.flatnonzero(np.diff(design.arm)), axis=1)])
