"""The population estimates that users read, with standard errors and 95% intervals on their natural scales."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from magistan.arrays import Floats
from magistan.core.population import COMPLEX_STEP, ParameterMap
from magistan.results.estimates.uncertainty import Samples
from magistan.spec.model import Parameter
from magistan.spec.residual_links import CORRELATION

LEVEL = 0.95
SPREADS = ("random_sd", "occasion_sd", "cluster_sd")  # the kinds of estimate that are SDs of random effects
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)

# From each working scale, on which an interval is symmetric, to the natural one. All accept complex numbers.
_NATURAL: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda value: value,
    "log": np.exp,
    "logit": lambda value: 1 / (1 + np.exp(-value)),
    "atanh": np.tanh,
}
_WORKING: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda value: value,
    "log": np.log,
    "logit": logit,
    "atanh": np.arctanh,
}


class Quantity(NamedTuple):
    """`kind` is `fixed`, one of the `SPREADS`, either correlation, or `noise`, which has a `term`."""

    kind: str
    name: str
    scale: str
    term: str = ""

    @property
    def label(self) -> str:
        """Such as `cl`, `sd(cl)`, `cor(cl,v)` or `additive(conc)`."""
        prefix = {
            "random_sd": "sd",
            "occasion_sd": "occasion_sd",
            "cluster_sd": "cluster_sd",
            "random_correlation": "cor",
            CORRELATION: "noise_cor",
        }.get(self.kind, self.term)
        return f"{prefix}({self.name})" if prefix else self.name

    def natural(self, working: Floats) -> Floats:
        return _NATURAL[self.scale](working)

    def working(self, natural: Floats) -> Floats:
        return _WORKING[self.scale](natural)


@dataclass(frozen=True)
class Estimate:
    """`se`, `lower` and `upper` are NaN where the fit cannot vouch for an interval."""

    quantity: Quantity
    estimate: float
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan

    def without_interval(self) -> "Estimate":
        return Estimate(self.quantity, self.estimate)

    def to_json(self) -> dict[str, float | None]:
        return interval_json(self.estimate, se=self.se, lower=self.lower, upper=self.upper)


def interval_json(estimate: float, **others: float) -> dict[str, float | None]:
    """JSON has no NaN, so a number that is not finite becomes null."""
    values = {"estimate": estimate, **others}
    return {key: float(value) if np.isfinite(value) else None for key, value in values.items()}


def _pairs(layout: ParameterMap) -> list[tuple[int, int]]:
    pairs = (pair for block in layout.blocks for pair in combinations(block.tolist(), 2))
    return [pair for pair in pairs if layout.random[pair[1]] not in layout.known_rows]


def spread_of(parameter: Parameter) -> Quantity:
    """The SD of a random parameter, which may be the effect of an occasion or a cluster."""
    return Quantity(
        f"{parameter.level}_sd" if parameter.effect_on else "random_sd", parameter.effect_on or parameter.name, "log"
    )


def quantities(layout: ParameterMap) -> tuple[Quantity, ...]:
    """One for each entry of ω."""
    parameters, endpoints = layout.system.parameters, layout.system.spec.endpoints
    effects = [parameters[index].name for index in layout.random]
    return (
        *(
            Quantity("fixed", parameters[index].name, "log" if positive else parameters[index].scale)
            for index, positive in zip(layout.fixed, layout.logarithmic, strict=False)
        ),
        *(spread_of(parameters[index]) for index in layout.random[layout.spreads]),
        *(Quantity("random_correlation", f"{effects[a]},{effects[b]}", "atanh") for a, b in _pairs(layout)),
        *(
            Quantity(CORRELATION, f"{endpoints[term.partner or 0].name},{endpoints[term.endpoint].name}", "atanh")
            if term.is_correlation
            else Quantity("noise", endpoints[term.endpoint].name, "identity" if term.is_cut else "log", term.name)
            for term in layout.noise
        ),
    )


def working_values(layout: ParameterMap, omega: Floats) -> Floats:
    """The `quantities` (..., quantities) on their working scales, at ω (..., ω), which may be complex."""
    fixed, _, noise = layout.slices
    factor = layout.random_factor(omega)
    covariance = factor @ np.swapaxes(factor, -1, -2)
    variance = np.diagonal(covariance, axis1=-2, axis2=-1) + 1e-300
    first, second = np.array(_pairs(layout), int).reshape(-1, 2).T
    correlation = covariance[..., first, second] / np.sqrt(variance[..., first]) / np.sqrt(variance[..., second])
    parts = [
        omega[..., fixed],
        0.5 * np.log(variance[..., layout.spreads]),
        np.arctanh(correlation * (1 - 1e-14)),
        np.where(~layout.signed_noise, omega, 0.5 * np.log(np.square(layout.values(omega)) + 1e-300))[..., noise],
    ]
    return np.concatenate(parts, axis=-1)


def working_slopes(layout: ParameterMap, omega: Floats) -> Floats:
    """The derivative (quantities, ω) of `working_values`."""
    return working_values(layout, omega + COMPLEX_STEP * 1j * np.eye(layout.size)).imag.T / COMPLEX_STEP


def working_errors(layout: ParameterMap, omega: Floats, covariance: Floats) -> Floats:
    """Standard errors on the working scales, by the delta method."""
    slopes = working_slopes(layout, omega)
    return np.sqrt(np.abs(np.einsum("qw,wv,qv->q", slopes, covariance, slopes)))


def wald_estimates(
    layout: ParameterMap, omega: Floats, covariance: Floats, widening: Floats | float = 1.0
) -> tuple[Estimate, ...]:
    """`widening` (ω,) multiplies the intervals' widths, but not the standard errors. An interval ends at a bound."""
    values, errors = working_values(layout, omega), working_errors(layout, omega, covariance)
    ends, estimates = layout.within(values + np.outer(ndtri(TAILS), errors * widening)).T, []
    with np.errstate(all="ignore"):
        for quantity, value, error, interval in zip(quantities(layout), values, errors, ends, strict=True):
            slope = quantity.natural(value + COMPLEX_STEP * 1j).imag / COMPLEX_STEP
            lower, upper = quantity.natural(interval).tolist()
            estimates.append(Estimate(quantity, float(quantity.natural(value)), float(slope * error), lower, upper))
    return tuple(estimates)


def natural_draws(layout: ParameterMap, omega: Floats) -> Floats:
    """The `quantities` (quantities, ...) on their natural scales, at ω (..., ω)."""
    values = np.moveaxis(working_values(layout, omega), -1, 0)
    return np.array([quantity.natural(value) for quantity, value in zip(quantities(layout), values, strict=True)])


def sampled_estimates(layout: ParameterMap, samples: Samples) -> tuple[Estimate, ...]:
    """Posterior medians, SDs and central intervals."""
    return tuple(
        Estimate(quantity, float(np.median(draws)), float(draws.std(ddof=1)), *np.quantile(draws, TAILS).tolist())
        for quantity, draws in zip(quantities(layout), natural_draws(layout, samples.omega_draws), strict=True)
    )


def estimates_json(estimates: Iterable[Estimate]) -> dict[str, dict]:
    tree: dict[str, dict] = {
        "fixed": {},
        "random_sd": {},
        "occasion_sd": {},
        "cluster_sd": {},
        "random_correlation": {},
        "noise": {},
    }
    for each in estimates:
        kind, name, _, term = each.quantity
        if term:
            tree[kind].setdefault(name, {})[term] = each.to_json()
        else:
            tree.setdefault(kind, {})[name] = each.to_json()
    return tree
