"""Each observation's negative log density as a function of its prediction.

Every formula here accepts complex numbers, so a tiny imaginary step gives its derivative to machine precision.
`stan_templates/chunks/noise.stan.jinja` holds the same formulas in Stan.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from magistan.arrays import Flags, Floats, Ints
from magistan.data.study import Study
from magistan.spec.model import ModelSpec
from magistan.spec.noise import NOISE_MODELS

COMPLEX_STEP = 1e-100
# Before a lagged dose the prediction is zero, and surely below a limit. To say so without dividing by zero, a
# censored observation's scale (or prediction, if logarithmic) is never under this share of its limit.
NEGLIGIBLE = 1e-6


class Terms(NamedTuple):
    """The negative log density, its derivative by the prediction, and its Gauss-Newton (Fisher) curvature."""

    cost: Floats
    score: Floats
    weight: Floats


class Misfit(Protocol):
    """What the inner solve needs to know about observations."""

    @property
    def endpoint(self) -> Ints: ...

    def terms(self, prediction: Floats, noise: Floats) -> Terms: ...

    def take(self, chosen: Ints) -> Self: ...


class NoiseTerm(NamedTuple):
    """One estimated noise parameter."""

    endpoint: int
    name: str
    power: int


def noise_terms(spec: ModelSpec) -> tuple[NoiseTerm, ...]:
    return tuple(
        NoiseTerm(index, name, power)
        for index, endpoint in enumerate(spec.endpoints)
        if endpoint.sd is None
        for name, power in zip(NOISE_MODELS[endpoint.error].terms, NOISE_MODELS[endpoint.error].powers, strict=True)
    )


def by_prediction(misfit: Misfit, prediction: Floats, noise: Floats) -> Terms:
    """The derivative of each term by the prediction."""
    return Terms(*(term.imag / COMPLEX_STEP for term in misfit.terms(prediction + COMPLEX_STEP * 1j, noise)))


@dataclass(frozen=True)
class Likelihood:
    """Arrays are (observations,) or (2, observations), for the SD's constant and proportional parts."""

    endpoint: Ints
    value: Floats  # on the noise's own scale; a censored observation's limit
    logarithmic: Flags
    df: Floats  # infinite for normal noise
    source: Ints  # the noise parameter that sets each part, or -1
    known: Floats  # each part where no parameter sets it
    side: Floats  # 1 if censored below `value`, -1 if above, otherwise 0
    far_limit: Floats  # the other end of a censored observation's interval, which may be infinite
    constant: Floats

    @classmethod
    def of(cls, spec: ModelSpec, study: Study) -> "Likelihood":
        observed = study.observations
        endpoint = observed.endpoint
        models = [NOISE_MODELS[each.error] for each in spec.endpoints]
        logarithmic = np.array([model.logarithmic for model in models])[endpoint]
        df = np.array([each.df or np.inf for each in spec.endpoints])[endpoint]
        source = np.full((2, len(endpoint)), -1)
        for index, term in enumerate(noise_terms(spec)):
            source[term.power, endpoint == term.endpoint] = index
        power = np.array([model.powers[0] for model in models])[endpoint]
        known = np.nan_to_num(observed.known_sd) * (power == np.arange(2)[:, None])
        side = np.where(observed.censored, np.where(observed.value == observed.upper, 1.0, -1.0), 0.0)
        far_limit = np.where(side > 0, observed.lower, observed.upper)
        with np.errstate(all="ignore"):
            value = np.where(logarithmic, np.log(observed.value), observed.value)
            far_limit = np.where(logarithmic, np.log(np.maximum(far_limit, 0)), far_limit)
        constant = np.where(side == 0, np.where(logarithmic, value, 0.0) + _normaliser(df), 0.0)
        return cls(endpoint, value, logarithmic, df, source, known, side, far_limit, constant)

    def take(self, chosen: Ints) -> "Likelihood":
        return Likelihood(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    @cached_property
    def _subsets(self) -> tuple[Ints, Ints, Ints]:
        return tuple(map(np.flatnonzero, (self.logarithmic, np.isfinite(self.df), self.side)))  # type: ignore[return-value]

    @cached_property
    def _least_variance(self) -> Floats:
        return np.square(NEGLIGIBLE * self.value * (self.side != 0) * ~self.logarithmic)

    @cached_property
    def information(self) -> tuple[Floats, Floats]:
        """Fisher's information about the location, and about the log scale, at scale 1."""
        return 1 - 2 / (self.df + 3), 2 - 6 / (self.df + 3)

    def parts(self, noise: Floats) -> Floats:
        """The SD's constant part and its factor on the prediction: (2, observations)."""
        return np.append(noise, 0.0)[self.source] + self.known

    def scale(self, prediction: Floats, noise: Floats) -> Floats:
        """The noise's SD (the scale of a Student-t), on the noise's own scale."""
        constant, factor = self.parts(noise)
        return np.sqrt(constant * constant + np.square(factor * prediction) + self._least_variance)

    def spread(self, prediction: Floats, noise: Floats) -> Floats:
        """`scale` in the units of the prediction."""
        return self.scale(prediction, noise) * np.where(self.logarithmic, np.abs(prediction), 1.0)

    def terms(self, prediction: Floats, noise: Floats) -> Terms:
        logarithmic, heavy, censored = self._subsets
        scale = self.scale(prediction, noise)
        growth = np.square(self.parts(noise)[1] / scale) * prediction  # d log scale / d prediction
        centre, pull = prediction, 1 / scale  # pull is d centre / d prediction, over the scale
        if len(logarithmic):
            centre = prediction.copy()
            least = np.where(self.side[logarithmic], NEGLIGIBLE * np.exp(self.value[logarithmic]), 0.0)
            positive = np.where(prediction[logarithmic].real > least, prediction[logarithmic], least)
            centre[logarithmic] = np.log(positive)
            pull[logarithmic] /= positive
        z = (self.value - centre) / scale
        cost, influence = 0.5 * z * z, z
        if len(heavy):
            df, influence = self.df[heavy], z.copy()
            cost[heavy] = 0.5 * (df + 1) * np.log(1 + z[heavy] ** 2 / df)
            influence[heavy] *= (df + 1) / (df + z[heavy] ** 2)
        location, log_scale = self.information
        terms = Terms(
            cost + np.log(scale) + self.constant,
            growth - influence * (pull + z * growth),
            location * pull * pull + log_scale * growth * growth,
        )
        if len(censored):
            parts = self._censored(*(part[censored] for part in (centre, scale, pull, growth)))
            for term, part in zip(terms, parts, strict=True):
                term[censored] = part
        return terms

    def _censored(self, centre: Floats, scale: Floats, pull: Floats, growth: Floats) -> Terms:
        """The probability of the interval. Its curvature is a normal's by location, which is never negative."""
        censored = self._subsets[2]
        side, df, far_limit = self.side[censored], self.df[censored], self.far_limit[censored]
        bounded = np.isfinite(far_limit)
        near = side * (self.value[censored] - centre) / scale
        far = side * (np.where(bounded, far_limit, self.value[censored]) - centre) / scale
        near_rate, far_rate = side * pull + near * growth, side * pull + far * growth
        log_mass, at_near, at_far = _interval(near, far, bounded, df)
        score = at_near * near_rate - at_far * far_rate
        if np.isfinite(df).any():
            _, at_near, at_far = _interval(near, far, bounded, np.full_like(df, np.inf))
        curvature = (at_near - at_far) ** 2 + at_near * near - at_far * far
        return Terms(-log_mass, score, self.information[0][censored] * curvature * near_rate**2)

    def by_noise(self, prediction: Floats, noise: Floats, index: int) -> Terms:
        """The derivative of each term by one noise parameter."""
        stepped = noise + COMPLEX_STEP * 1j * (np.arange(len(noise)) == index)
        return Terms(*(term.imag / COMPLEX_STEP for term in self.terms(prediction + 0j, stepped)))


def _normaliser(df: Floats) -> Floats:
    finite = np.where(np.isfinite(df), df, 1.0)
    student = 0.5 * np.log(finite) + special.betaln(0.5, finite / 2)
    return np.where(np.isfinite(df), student, 0.5 * np.log(2 * np.pi))


def _log_density(z: Floats, df: Floats) -> Floats:
    finite = np.where(np.isfinite(df), df, 1.0)
    kernel = np.where(np.isfinite(df), 0.5 * (finite + 1) * np.log(1 + z * z / finite), 0.5 * z * z)
    return -kernel - _normaliser(df)


def _log_cdf(z: Floats, df: Floats) -> Floats:
    value = special.log_ndtr(z.real)
    heavy = np.isfinite(df)
    tail = special.stdtr(df[heavy], -np.abs(z.real[heavy]))
    value[heavy] = np.where(z.real[heavy] < 0, np.log(tail), np.log1p(-tail))
    return value + 1j * z.imag * np.exp(_log_density(z.real, df) - value) if np.iscomplexobj(z) else value


def _interval(near: Floats, far: Floats, bounded: Flags, df: Floats) -> tuple[Floats, Floats, Floats]:
    """The log probability of (far, near), and the density at each end over that probability."""
    log_mass = _log_cdf(near, df)
    at_far = np.zeros_like(near)
    if bounded.any():
        log_mass[bounded] += np.log(-np.expm1(_log_cdf(far[bounded], df[bounded]) - log_mass[bounded]))
        at_far[bounded] = np.exp(_log_density(far[bounded], df[bounded]) - log_mass[bounded])
    return log_mass, np.exp(_log_density(near, df) - log_mass), at_far
