"""A study's observations, each with its family."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special

from magistan.arrays import Flags, Floats, Ints
from magistan.core.calculus import LocalFunction
from magistan.core.families import (
    COMPANION,
    DATA,
    ERROR,
    KINDS,
    KNOWN_SD,
    PREDICTION,
    Family,
    continuous_family,
    noise_symbol,
)
from magistan.core.outcomes import outcome_family
from magistan.core.residual_links import coloured, find_parents, linked_family, parent_symbols
from magistan.data.study import Study
from magistan.spec.model import ModelSpec
from magistan.spec.noise import CUT, EVENT, NOISE_MODELS, NORMAL
from magistan.spec.residual_links import CORRELATION_TIME, link_terms, parents_of


class NoiseTerm(NamedTuple):
    """One estimated parameter of an observation's distribution."""

    endpoint: int
    name: str
    is_summed: bool = False
    partner: int | None = None  # the observation whose residuals it correlates these with, which may be the same

    @property
    def is_correlation(self) -> bool:
        """Say whether it is the inverse tanh of a correlation between two observations."""
        return self.partner not in (None, self.endpoint)

    @property
    def is_size(self) -> bool:
        return self.partner is None and not self.is_cut

    def share(self, size: float, prediction: Floats, scale: Floats) -> Floats:
        """Return the derivative of the log `scale` by the logarithm of this term."""
        return self.is_size * np.abs(size * prediction**self.power / scale) ** (1 if self.is_summed else 2)

    @property
    def power(self) -> int:
        """Of the prediction that it multiplies."""
        return int(self.name == "proportional")

    @property
    def is_cut(self) -> bool:
        return self.name.startswith(CUT)


def noise_terms(spec: ModelSpec) -> tuple[NoiseTerm, ...]:
    """Return each observation's own terms, and then those that link residuals."""
    links = [
        NoiseTerm(own, CORRELATION_TIME if own == other else f"cor({spec.endpoints[other].name})", partner=other)
        for own, other in link_terms(spec)
    ]
    sizes = tuple(
        NoiseTerm(index, name, NOISE_MODELS[endpoint.error].summed)
        for index, endpoint in enumerate(spec.endpoints)
        for name in endpoint.terms
    )
    return (*sizes, *links)


class Readings(NamedTuple):
    """What the densities read from the curves, each (..., observations). See `Endpoint.companion`."""

    prediction: Floats
    companion: Floats

    @classmethod
    def of(cls, every: Floats, spec: ModelSpec, endpoint: Ints) -> "Readings":
        """From all of `System.readings` (readings, ..., observations)."""
        every, each = np.moveaxis(every, 0, -1), np.arange(len(endpoint))
        prediction = every[..., each, endpoint]
        return cls(prediction, every[..., each, endpoint + len(spec.endpoints)] if spec.has_companions else prediction)

    def at(self, index: Any) -> "Readings":
        return Readings(self.prediction[index], self.companion[index])


def has_no_density(spec: ModelSpec, study: Study, readings: Readings) -> Flags:
    """The observations whose noise is exactly zero in all of these readings (draws, observations)."""
    relative = np.array([NOISE_MODELS[each.error].needs_signal for each in spec.endpoints])
    given = np.array([each.distribution == NORMAL and each.companion is not None for each in spec.endpoints])
    endpoint, (prediction, companion) = study.observations.endpoint, ((each == 0).all(axis=0) for each in readings)
    return relative[endpoint] & prediction | given[endpoint] & companion


class Group(NamedTuple):
    """Observations of one endpoint that share a family."""

    endpoint: int
    family: Family


def family_of(spec: ModelSpec, endpoint: int, kind: str) -> Family:
    own, first = spec.endpoints[endpoint], sum(len(each.terms) for each in spec.endpoints[:endpoint])
    if own.distribution != NORMAL:
        return outcome_family(own.distribution, first * bool(own.terms), len(own.terms))
    sizes = tuple(noise_symbol(first + at) for at in range(len(own.terms)))
    given = KNOWN_SD if own.companion is None else COMPANION
    alone = continuous_family(own.error, own.df or 0, sizes or (given,), kind, own.truncated)
    return linked_family(spec, endpoint, alone) if parents_of(spec, endpoint) else alone


@cache
def _function(outputs: tuple[sympy.Expr, ...], noise: int, parents: int) -> LocalFunction:
    links = (each for part in zip(*map(parent_symbols, range(parents)), strict=True) for each in part)
    return LocalFunction(
        outputs, (), (), (PREDICTION, COMPANION, ERROR, *DATA, *links, *map(noise_symbol, range(noise)))
    )


def _earlier_rows(spec: ModelSpec, study: Study) -> Ints:
    """For an event's row, how far back its previous one in the run is, or 0. For any other, -1."""
    observed = study.observations
    back, run = np.full(len(observed.value), -1), study.records.runs[observed.record]
    for index, endpoint in enumerate(spec.endpoints):
        if endpoint.distribution == EVENT:
            own = np.flatnonzero(observed.endpoint == index)
            back[own] = np.diff(own, prepend=0) * (np.diff(run[own], prepend=-1) == 0)
    return back


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Arrays are (observations,). Readings may have further axes before that one.

    Predictions alone serve in place of `Readings` for families that read no companion.
    """

    groups: tuple[Group, ...]
    group: Ints
    data: Floats  # (`DATA`, observations)
    sites: Floats  # (1 + covariates, observations) the inputs of `System.prediction`
    noise_count: int
    logarithmic: Flags
    df: Floats  # infinite for normal noise, and NaN for an observation that is not continuous
    back: Ints  # from `_earlier_rows`
    levels: tuple[tuple[float, ...], ...]  # each endpoint's, which `data` counts from 0
    links: Ints  # (parents, observations) from `find_parents`

    @classmethod
    def of(cls, spec: ModelSpec, study: Study) -> "Likelihood":
        observed, endpoints = study.observations, spec.endpoints
        logarithmic = np.array([NOISE_MODELS[each.error].logarithmic for each in endpoints])[observed.endpoint]
        df = np.array([each.df or np.inf if each.distribution == NORMAL else np.nan for each in endpoints])
        side = np.where(observed.censored, np.where(observed.value == observed.upper, 1.0, -1.0), 0.0)
        value = observed.value.copy()
        far_limit = np.where(side > 0, observed.lower, np.where(side < 0, observed.upper, observed.truncation))
        with np.errstate(all="ignore"):
            value[logarithmic] = np.log(value[logarithmic])
            far_limit[logarithmic] = np.log(np.maximum(far_limit[logarithmic], 0))
        far_limit = np.where(far_limit == value, np.nextafter(value, -np.inf) - 1e-200, far_limit)
        for index, endpoint in enumerate(endpoints):
            if endpoint.levels:
                value = np.where(observed.endpoint == index, np.searchsorted(endpoint.levels, value), value)
        key = len(KINDS) * observed.endpoint + observed.censored
        present = np.flatnonzero(np.bincount(key))
        kinds = (divmod(each, len(KINDS)) for each in present.tolist())
        groups = tuple(Group(endpoint, family_of(spec, endpoint, KINDS[kind])) for endpoint, kind in kinds)
        back = _earlier_rows(spec, study)
        known_sd = np.where(np.isnan(observed.known_sd), back >= 0, observed.known_sd)
        known_sd[(np.arange(len(back)) - back)[back > 0]] = 0.0
        data = np.array([value, known_sd, side, np.where(np.isfinite(far_limit), far_limit, value)])
        sites = np.vstack([study.records.time[observed.record], study.records.covariates[:, observed.record]])
        return cls(
            groups, np.searchsorted(present, key), data, sites, len(noise_terms(spec)), logarithmic,
            df[observed.endpoint], back, tuple(each.levels for each in endpoints), find_parents(spec, study),
        )  # fmt: skip

    @property
    def value(self) -> Floats:
        """On the noise's own scale; a censored observation's limit."""
        return self.data[0]

    @property
    def continuous(self) -> Flags:
        return ~np.isnan(self.df)

    @cached_property
    def endpoint(self) -> Ints:
        return np.array([group.endpoint for group in self.groups], int)[self.group]

    @cached_property
    def members(self) -> list[Ints]:
        """Of each group."""
        return [np.flatnonzero(self.group == index) for index in range(len(self.groups))]

    @cached_property
    def inputs(self) -> Floats:
        """Those of the kernel's programs."""
        return np.vstack([self.sites, self.data])

    @cached_property
    def parents(self) -> Ints:
        """Return each row's (parents, observations), or the row itself for one that it lacks."""
        return self.links + np.arange(len(self.group))

    @cached_property
    def link_data(self) -> Floats:
        """Return whether each parent is present, and then the time since it (2 × parents, observations)."""
        return np.vstack([self.links != 0, self.sites[0] - self.sites[0][self.parents]])

    def tiled(self, count: int) -> "Likelihood":
        """For this many copies of the study, one after another."""
        arrays = ("group", "data", "sites", "logarithmic", "df", "back", "links")
        tiled: dict[str, Any] = {name: np.tile(getattr(self, name), count) for name in arrays}
        return replace(self, **tiled)

    def _by_row(self, readings: Readings | Floats) -> tuple[Readings, Floats]:
        """The readings and the data, with each event's row given its own share of the cumulative hazard."""
        if not isinstance(readings, Readings):
            assert not any(group.family.reads_companion for group in self.groups)
            return Readings(readings, readings), self.data
        if self.back.max(initial=0) <= 0:
            return readings, self.data
        data, total = self.data.copy(), readings.companion
        data[1, self.back >= 0] = 1.0
        before = np.where(self.back > 0, total[..., np.arange(len(self.back)) - np.maximum(self.back, 0)], 0.0)
        return Readings(readings.prediction, total - before), data

    def _evaluate(self, output: str, given: Readings | Floats, noise: Floats, error: Floats | None = None) -> Floats:
        """Infinite for a family that has no such `output`."""
        (prediction, companion), data = self._by_row(given)
        earlier = np.zeros(self.links.shape)
        if output == "cost" and len(self.links):
            residuals = self._evaluate("residual", given, noise)[..., self.parents]
            earlier = np.moveaxis(np.where(self.links != 0, residuals, 0), -2, 0)
        error = prediction if error is None else error
        arguments = prediction[None], companion[None], error[None], data, earlier, self.link_data
        noise, found = noise[: self.noise_count], np.full(prediction.shape, np.inf)
        for (_, family), own in zip(self.groups, self.members, strict=True):
            if getattr(family, output) is not None:
                function = _function((getattr(family, output),), self.noise_count, len(self.links))
                if len(self.groups) == 1:
                    return function(*arguments, noise)[0]
                found[..., own] = function(*(each[..., own] for each in arguments), noise)[0]
        return found

    def _regression(self, noise: Floats) -> tuple[Floats, Floats]:
        """Return each standardised residual's weights (parents, observations), and its variance given its parents."""
        weights, left, count = np.zeros(self.links.shape), np.ones(len(self.group)), len(self.links)
        for (_, family), own in zip(self.groups, self.members, strict=True):
            if family.weights:
                function = _function((*family.weights, family.left), self.noise_count, count)
                found = function(np.zeros(3 + len(DATA) + count), self.link_data[:, own], noise[: self.noise_count])
                weights[: len(found) - 1, own], left[own] = found[:-1], found[-1]
        return weights, left

    def innovations(self, residuals: Floats, noise: Floats) -> Floats:
        """Make standardised residuals (observations,) independent, by taking off what their parents foretell."""
        weights, left = self._regression(noise)
        return (residuals - np.where(weights, weights * residuals[self.parents], 0).sum(axis=0)) / np.sqrt(left)

    def correlations(self, noise: Floats, subjects: list[Ints]) -> Iterator[Floats]:
        """Yield the correlation matrix of the residuals in each of these sets of rows, which hold their parents."""
        weights, left = self._regression(noise)
        for own in subjects:
            root = np.eye(len(own))
            if len(self.links):
                np.subtract.at(root, (np.arange(len(own)), np.searchsorted(own, self.parents[:, own])), weights[:, own])
                root = np.linalg.inv(root) * np.sqrt(left[own])
            yield root @ root.T if len(self.links) else root

    def cost(self, readings: Readings | Floats, noise: Floats) -> Floats:
        """The negative log density."""
        return self._evaluate("cost", readings, noise)

    def slopes(self, prediction: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """`Family.score` and `Family.curvature`."""
        return self._evaluate("score", prediction, noise), self._evaluate("curvature", prediction, noise)

    def scale(self, readings: Readings | Floats, noise: Floats) -> Floats:
        """See `Family`."""
        return self._evaluate("scale", readings, noise)

    def spread(self, readings: Readings | Floats, noise: Floats) -> Floats:
        """See `Family`."""
        return self._evaluate("spread", readings, noise)

    def distance(self, own: Readings, other: Readings, noise: Floats) -> Floats:
        """How far `other` is from `own`, in noise SDs."""
        distance = np.abs(other.prediction - own.prediction) / self.spread(own, noise)
        if all(group.family.companion_spread is None for group in self.groups):
            return distance
        return distance + np.abs(other.companion - own.companion) / self._evaluate("companion_spread", own, noise)

    def centre(self, prediction: Floats) -> Floats:
        """On the noise's own scale."""
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, prediction, 1.0)), prediction)

    def residuals(self, readings: Readings, noise: Floats) -> Floats:
        """In units of `scale`, and zero if it is not continuous. A censored one's is to its nearest possible value."""
        (value, _, side, far_limit), centre = self.data, self.centre(readings.prediction)
        if side.any():
            far_limit = np.where(far_limit == value, np.copysign(np.inf, -side), far_limit)
            value = np.where(side, np.clip(centre, np.minimum(value, far_limit), np.maximum(value, far_limit)), value)
        return np.where((value == centre) | ~self.continuous, 0.0, (value - centre) / self.scale(readings, noise))

    def brackets(self, readings: Readings, noise: Floats) -> Floats:
        """`Family.bracket` (2, ..., observations), and NaN where there is none."""
        (prediction, companion), _ = self._by_row(readings)
        found = np.full((2, *prediction.shape), np.nan)
        for (_, family), own in zip(self.groups, self.members, strict=True):
            if family.bracket:
                found[..., own] = family.bracket(self.value[own], prediction[..., own], companion[..., own], noise)
        return found

    def draw(self, readings: Readings, noise: Floats, random: np.random.Generator) -> Floats:
        """Uncensored observations. NaN for events, whose times would be drawn, and for a user's own density."""
        prediction = readings.prediction
        error, heavy = random.standard_normal(prediction.shape), np.isfinite(self.df)
        error[..., heavy] = random.standard_t(self.df[heavy], error[..., heavy].shape)
        if len(self.links):
            error = coloured(error, self.parents, *self._regression(noise))
        values = self._evaluate("drawn", readings, noise, self._truncated(error, readings, noise, random))
        for (endpoint, family), own in zip(self.groups, self.members, strict=True):
            if family.draw:
                drawn, levels = family.draw(prediction[..., own], noise, random), self.levels[endpoint]
                values[..., own] = np.interp(drawn, np.arange(len(levels)), levels) if levels else drawn
        return values

    def truncation(self, readings: Readings, noise: Floats) -> tuple[Flags, Floats, Floats]:
        """Return the truncated rows, and for those the side of the bound and the prediction's height above it in SDs.

        The side is 1 where values lie above the bound, as those of a row with no value do, and otherwise -1.
        """
        value, _, _, far_limit = self.data
        own = np.array([group.family.truncated for group in self.groups])[self.group]
        own &= (far_limit != value) & ~np.isnan(far_limit)
        beyond = ((self.centre(readings.prediction) - far_limit) / self.scale(readings, noise))[..., own]
        return own, np.where(value < far_limit, -1.0, 1.0)[own], beyond

    def _truncated(self, error: Floats, readings: Readings, noise: Floats, random: np.random.Generator) -> Floats:
        """`error`, drawn again within the bounds of the truncated rows."""
        if any(group.family.truncated for group in self.groups):
            own, side, beyond = self.truncation(readings, noise)
            df = np.minimum(self.df[own], 1e9)
            share = special.stdtr(df, side * beyond) * (1 - random.random(beyond.shape))
            error[..., own] = -side * np.where(share > 0, special.stdtrit(df, share), side * beyond)
        return error
