"""A study's observations, each with its family."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.calculus import LocalFunction
from magistan.core.families import DATA, ERROR, KINDS, PREDICTION, Family, continuous_family, noise_symbol
from magistan.data.study import Study
from magistan.spec.model import ModelSpec
from magistan.spec.noise import NOISE_MODELS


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


class Group(NamedTuple):
    """Observations of one endpoint that share a family."""

    endpoint: int
    family: Family


def family_of(spec: ModelSpec, endpoint: int, kind: str) -> Family:
    own = spec.endpoints[endpoint]
    first = None if own.sd is not None else [term.endpoint for term in noise_terms(spec)].index(endpoint)
    return continuous_family(own.error, own.df or 0, first, kind)


@cache
def _function(family: Family, output: str, noise: int) -> LocalFunction:
    return LocalFunction(
        (getattr(family, output),), (), (), (PREDICTION, ERROR, *DATA, *map(noise_symbol, range(noise)))
    )


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Arrays are (observations,). Predictions may have further axes before that one."""

    groups: tuple[Group, ...]
    group: Ints
    data: Floats  # (`DATA`, observations)
    sites: Floats  # (1 + covariates, observations) the inputs of `System.prediction`
    noise_count: int
    logarithmic: Flags
    df: Floats  # infinite for normal noise

    @classmethod
    def of(cls, spec: ModelSpec, study: Study) -> "Likelihood":
        observed = study.observations
        logarithmic = np.array([NOISE_MODELS[each.error].logarithmic for each in spec.endpoints])[observed.endpoint]
        df = np.array([each.df or np.inf for each in spec.endpoints])[observed.endpoint]
        side = np.where(observed.censored, np.where(observed.value == observed.upper, 1.0, -1.0), 0.0)
        value, far_limit = observed.value.copy(), np.where(side > 0, observed.lower, observed.upper)
        with np.errstate(all="ignore"):
            value[logarithmic] = np.log(value[logarithmic])
            far_limit[logarithmic] = np.log(np.maximum(far_limit[logarithmic], 0))
        bounded = observed.censored & np.isfinite(far_limit)
        key = len(KINDS) * observed.endpoint + observed.censored
        present = np.flatnonzero(np.bincount(key))
        kinds = (divmod(each, len(KINDS)) for each in present.tolist())
        groups = tuple(Group(endpoint, family_of(spec, endpoint, KINDS[kind])) for endpoint, kind in kinds)
        known_sd = np.where(np.isnan(observed.known_sd), 0.0, observed.known_sd)
        data = np.array([value, known_sd, side, np.where(bounded, far_limit, value)])
        sites = np.vstack([study.records.time[observed.record], study.records.covariates[:, observed.record]])
        return cls(groups, np.searchsorted(present, key), data, sites, len(noise_terms(spec)), logarithmic, df)

    @property
    def value(self) -> Floats:
        """On the noise's own scale; a censored observation's limit."""
        return self.data[0]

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

    def tiled(self, count: int) -> "Likelihood":
        """For this many copies of the study, one after another."""
        arrays = ("group", "data", "sites", "logarithmic", "df")
        tiled: dict[str, Any] = {name: np.tile(getattr(self, name), count) for name in arrays}
        return replace(self, **tiled)

    def _evaluate(self, output: str, prediction: Floats, noise: Floats, error: Floats | None = None) -> Floats:
        arguments = prediction[None], (prediction if error is None else error)[None], self.data
        noise = noise[: self.noise_count]
        functions = [_function(group.family, output, self.noise_count) for group in self.groups]
        if len(functions) == 1:
            return functions[0](*arguments, noise)[0]
        found = np.empty(prediction.shape)
        for function, own in zip(functions, self.members, strict=True):
            found[..., own] = function(*(each[..., own] for each in arguments), noise)[0]
        return found

    def cost(self, prediction: Floats, noise: Floats) -> Floats:
        """The negative log density."""
        return self._evaluate("cost", prediction, noise)

    def slopes(self, prediction: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """`Family.score` and `Family.curvature`."""
        return self._evaluate("score", prediction, noise), self._evaluate("curvature", prediction, noise)

    def scale(self, prediction: Floats, noise: Floats) -> Floats:
        """See `Family`."""
        return self._evaluate("scale", prediction, noise)

    def spread(self, prediction: Floats, noise: Floats) -> Floats:
        """See `Family`."""
        return self._evaluate("spread", prediction, noise)

    def residuals(self, prediction: Floats, noise: Floats) -> Floats:
        """In units of `scale`. A censored observation's is to the nearest value that it may have."""
        value, _, side, far_limit = self.data
        centre = np.where(self.logarithmic, np.log(np.where(self.logarithmic, prediction, 1.0)), prediction)
        if not side.any():
            return (value - centre) / self.scale(prediction, noise)
        far_limit = np.where((side != 0) & (far_limit == value), np.copysign(np.inf, -side), far_limit)
        nearest = np.clip(centre, np.minimum(value, far_limit), np.maximum(value, far_limit))
        return np.where(nearest == centre, 0.0, (nearest - centre) / self.scale(prediction, noise))

    def draw(self, prediction: Floats, noise: Floats, random: np.random.Generator) -> Floats:
        """Uncensored observations."""
        error, heavy = random.standard_normal(prediction.shape), np.isfinite(self.df)
        error[..., heavy] = random.standard_t(self.df[heavy], error[..., heavy].shape)
        return self._evaluate("drawn", prediction, noise, error)
