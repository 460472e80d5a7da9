"""Observation densities. A family is written once, in symbols, and the kernel, Stan and simulation all read that.

These are the continuous ones. `outcomes.py` has the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import sympy

from magistan.arrays import Floats
from magistan.core.calculus import derivative
from magistan.spec.formula import Formula, exp, larger, log, log_cdf, sqrt, standard_log_density, step
from magistan.spec.noise import NOISE_MODELS

PREDICTION, COMPANION, ERROR = map(sympy.Dummy, ("prediction", "companion", "error"))
# What each observation brings. Its value is on the noise's own scale, and is the limit if it is censored. The side is 1
# below that limit and -1 above it. The far limit is its interval's other end or its truncation, or else the value.
DATA = VALUE, KNOWN_SD, SIDE, FAR_LIMIT = tuple(map(sympy.Dummy, ("value", "known_sd", "side", "far_limit")))
MEASURED, CENSORED = KINDS = ("measured", "censored")

# Before a lagged dose the prediction is zero, and surely below a limit. To say so without dividing by zero, a
# censored observation's scale (or prediction, if logarithmic) is never under this share of its limit.
NEGLIGIBLE = 1e-6
ROUGH_SD = 0.2  # of `rough_family`'s residuals


class FisherTerm(NamedTuple):
    """One term of Fisher's information: `weight` times the outer product of the gradient of `statistic`."""

    statistic: sympy.Expr
    weight: sympy.Expr


@dataclass(frozen=True, eq=False)
class Family:
    """Expressions in `PREDICTION`, `COMPANION`, `DATA` and the symbols of `noise_symbol`."""

    cost: sympy.Expr  # the negative log density
    information: tuple[FisherTerm, ...]
    scale: sympy.Expr  # the noise's SD (the scale of a Student-t), on the noise's own scale
    spread: sympy.Expr  # how far the prediction may move before the observation tells
    drawn: sympy.Expr  # a simulated value, from a standard normal or Student-t `ERROR`
    truncated: bool = False
    companion_spread: sympy.Expr | None = None  # as `spread`, if its accuracy needs watching
    # Where there is no `drawn`: values from the predictions, the noise terms and a generator.
    draw: Callable[[Floats, Floats, np.random.Generator], Floats] | None = None
    # P(Y < value) and P(Y ≤ value) if it is not normal, from the values, predictions, companions and noise terms.
    bracket: Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]] | None = None

    residual: sympy.Expr | None = None  # in units of `scale`, if it is continuous
    # If it is given its parents' residuals: the weights on those, the variance that is left, and its family without.
    weights: tuple[sympy.Expr, ...] = ()
    left: sympy.Expr = sympy.S.One
    alone: "Family | None" = None

    @cached_property
    def reads_companion(self) -> bool:
        return self.cost.has_free(COMPANION)

    @property
    def score(self) -> sympy.Expr:
        """The cost's derivative by the prediction."""
        return derivative(self.cost, PREDICTION)

    @property
    def curvature(self) -> sympy.Expr:
        """Fisher's information about the prediction."""
        slopes = ((Formula(weight), derivative(statistic, PREDICTION)) for statistic, weight in self.information)
        terms = [weight * Formula(slope) ** 2 for weight, slope in slopes if slope != 0]
        return sum(terms[1:], terms[0]).expression


@cache
def noise_symbol(index: int) -> sympy.Symbol:
    """The estimated noise term with this place among the model's."""
    return sympy.Dummy(f"noise{index + 1}")


def family(cost: Formula, information: list[tuple[Formula, Formula | float]], *others: Formula | float) -> Family:
    terms = tuple(FisherTerm(statistic.expression, Formula(weight).expression) for statistic, weight in information)
    return Family(cost.expression, terms, *(Formula(each).expression for each in others))


@cache
def continuous_family(error: str, df: float, sizes: tuple[sympy.Symbol, ...], kind: str, truncated: bool) -> Family:
    """Normal noise, or with `df` Student-t, whose terms have these `sizes`."""
    model, (prediction, value, side) = NOISE_MODELS[error], map(Formula, (PREDICTION, VALUE, SIDE))

    def scale_at(level: Formula, *floor: Formula) -> Formula:
        if not any(model.powers[: len(sizes)]):
            return larger(Formula(COMPANION), -Formula(COMPANION)) if COMPANION in sizes else Formula(sizes[0])
        parts = [
            level * Formula(size) if power else Formula(size) for size, power in zip(sizes, model.powers, strict=False)
        ]
        if model.summed:
            parts = [parts[0] + larger(parts[1], -parts[1])]
        return sqrt(sum((part**2 for part in (*parts[1:], *floor)), parts[0] ** 2))

    scale = noise = scale_at(prediction)
    centre = size = prediction
    if kind == CENSORED:
        scale, limit = scale_at(prediction, NEGLIGIBLE * value), exp(value) if model.logarithmic else value
        centre = larger(prediction, NEGLIGIBLE * limit) if model.logarithmic else prediction
        # A value far below its limit says nothing of the curve there.
        size = step(side) * larger(prediction, limit) + (1 - step(side)) * prediction
    centre = log(centre) if model.logarithmic else centre
    cost, information = (_censored if kind == CENSORED else _measured)(centre, scale, df, truncated)
    residual = ((value - centre) / scale).expression
    if model.logarithmic:
        cost = cost if kind == CENSORED else cost + value
        spread, drawn = scale * larger(size, -size), prediction * exp(Formula(ERROR) * noise)
    else:
        spread, drawn = scale_at(size), prediction + Formula(ERROR) * noise
    return replace(family(cost, information, scale, spread, drawn), truncated=truncated, residual=residual)


def _shares(df: float) -> tuple[float, float]:
    """Fisher's information about the location, and about the log scale, at scale 1."""
    return (1 - 2 / (df + 3), 2 - 6 / (df + 3)) if df else (1, 2)


Density = tuple[Formula, list[tuple[Formula, Formula | float]]]  # the cost, and the statistics with their weights


def _truncation(centre: Formula, scale: Formula, df: float) -> tuple[Formula, Formula]:
    """The log probability of lying beyond the far limit, and the share of the information that knowing so takes."""
    gap = Formula(VALUE) - Formula(FAR_LIMIT)
    side = step(gap) - step(-gap)
    beyond = side * (centre - Formula(FAR_LIMIT)) / scale
    ratio = exp(standard_log_density(beyond, 0) - log_cdf(beyond, 0))
    return side**2 * log_cdf(beyond, df), side**2 * ratio * (ratio + beyond)


def _measured(centre: Formula, scale: Formula, df: float, truncated: bool) -> Density:
    location, log_scale = _shares(df)
    cost, weight = log(scale) - standard_log_density((Formula(VALUE) - centre) / scale, df), location * scale**-2
    if truncated:
        log_mass, taken = _truncation(centre, scale, df)
        cost, weight = cost + log_mass, weight * (1 - taken)
    return cost, [(centre, weight), (log(scale), log_scale)]


def _censored(centre: Formula, scale: Formula, df: float, truncated: bool) -> Density:
    """The probability of the interval. Its curvature is a normal's by location, which is never negative."""
    side, value, far_limit = map(Formula, (SIDE, VALUE, FAR_LIMIT))
    near, far = (side * (limit - centre) / scale for limit in (value, far_limit))
    bounded = step(side * (value - far_limit))

    def log_mass(df: float) -> Formula:
        return log_cdf(near, df) + log(1 - bounded * exp(log_cdf(far, df) - log_cdf(near, df)))

    at_near, at_far = (
        exp(standard_log_density(near, 0) - log_mass(0)),
        bounded * exp(standard_log_density(far, 0) - log_mass(0)),
    )
    cost, curvature = -log_mass(df), (at_near - at_far) ** 2 + at_near * near - at_far * far
    if truncated:
        log_beyond, taken = _truncation(centre, scale, df)
        cost, curvature = cost + log_beyond, curvature - taken
    return cost, [(near, _shares(df)[0] * larger(curvature, 0))]


@cache
def rough_family() -> Family:
    """Least squares on asinh(value / knee), which no prediction can make undefined or overwhelming.

    Its `VALUE` is on that scale, and its `KNOWN_SD` is the knee.
    """
    prediction, value, knee = map(Formula, (PREDICTION, VALUE, KNOWN_SD))
    sign, length = 2 * step(prediction) - 1, sqrt((prediction / knee) ** 2 + 1)
    centre = sign * log(sign * prediction / knee + length)
    cost = 0.5 * ((centre - value) / ROUGH_SD) ** 2
    return family(cost, [(centre, ROUGH_SD**-2)], ROUGH_SD, ROUGH_SD * knee * length, prediction)
