"""The families of counts, categories and events, and of a user's own density."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import sympy
from scipy import special

from magistan.arrays import Floats
from magistan.core.families import COMPANION, KNOWN_SD, PREDICTION, VALUE, Family, family, noise_symbol
from magistan.core.limits import NEARLY_ZERO
from magistan.spec import noise as names
from magistan.spec.formula import Formula, apply, exp, larger, log, sqrt, step
from magistan.spec.functions import lgamma

UNWATCHED = 1 / NEARLY_ZERO  # the spread of a quantity whose accuracy does not matter
LOGISTIC_SPREAD = 2.0  # one over the root of the most information that a binary outcome has about its log-odds
LARGEST_MEAN = 1e15  # that NumPy draws a count from
_prediction, _companion, _value = map(Formula, (PREDICTION, COMPANION, VALUE))


def _outcome(cost: Formula, information: list, spread: Formula | float, **others: object) -> Family:
    return replace(family(cost, information, spread, spread, np.nan), **others)  # type: ignore[arg-type]


def _count_spread() -> Formula:
    return (_prediction + (1 - step(_value))) / sqrt(_prediction + _value + 1) + NEARLY_ZERO


def _counts(mean: Floats, random: np.random.Generator) -> Floats:
    sound = (mean >= 0) & (mean < LARGEST_MEAN)
    return np.where(sound, random.poisson(np.where(sound, mean, 0)), np.nan)


def _bracket(value: Floats, below: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    return np.where(value > 0, below(np.maximum(value - 1, 0)), 0.0), below(value)


def _poisson(first: int, terms: int) -> Family:
    log_mean = log(_prediction + NEARLY_ZERO)
    return _outcome(
        _prediction - _value * log_mean + apply(lgamma, _value + 1),
        [(log_mean, _prediction)],
        _count_spread(),
        draw=lambda mean, noise, random: _counts(mean, random),
        bracket=lambda value, mean, _, noise: _bracket(value, lambda count: special.pdtr(count, mean)),
    )


def _negative_binomial(first: int, terms: int) -> Family:
    dispersion = Formula(noise_symbol(first))
    size, odds, log_mean = dispersion**-1, dispersion * _prediction, log(_prediction + NEARLY_ZERO)
    ways = apply(lgamma, _value + size) - apply(lgamma, size) - apply(lgamma, _value + 1)
    by_mean = _prediction * (1 + dispersion * _value) / (1 + odds) ** 2

    def draw(mean: Floats, noise: Floats, random: np.random.Generator) -> Floats:
        return _counts(mean * random.gamma(1 / noise[first], noise[first], mean.shape), random)

    def bracket(value: Floats, mean: Floats, _: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return _bracket(
            value, lambda count: special.betainc(1 / noise[first], count + 1, 1 / (1 + noise[first] * mean))
        )

    return _outcome(
        (_value + size) * log(1 + odds) - _value * (log_mean + log(dispersion)) - ways,
        [(log_mean, by_mean), (log(dispersion), 0.5 * (odds / (1 + odds)) ** 2)],
        _count_spread(),
        draw=draw,
        bracket=bracket,
    )


def _logistic(odds: Formula) -> tuple[Formula, Formula]:
    """log(1 + exp(odds)) and its second derivative, neither of which overflows."""
    small = exp(-larger(odds, -odds))
    return larger(odds, 0) + log(1 + small), small / (1 + small) ** 2


def _levels(cuts: Callable[[Floats], Floats]) -> dict[str, Callable]:
    """`Family.draw` and `Family.bracket`, for levels that are counted from 0."""

    def draw(shift: Floats, noise: Floats, random: np.random.Generator) -> Floats:
        return np.searchsorted(cuts(noise), shift + random.logistic(size=shift.shape)) + 0 * shift

    def bracket(value: Floats, shift: Floats, _: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return _bracket(value, lambda level: special.expit(np.append(cuts(noise), np.inf)[level.astype(int)] - shift))

    return {"draw": draw, "bracket": bracket}


def _bernoulli(first: int, terms: int) -> Family:
    """Its value may be a fraction, which serves the search for starting values."""
    total, weight = _logistic(_prediction)
    cost = total - _value * _prediction
    return _outcome(cost, [(_prediction, weight)], LOGISTIC_SPREAD, **_levels(lambda noise: np.zeros(1)))


def _ordinal(first: int, terms: int) -> Family:
    """The chance of a level is logistic(upper - shift) × logistic(shift - lower) × (1 - exp(lower - upper))."""

    def cut(offset: int) -> Formula:
        own = [
            Formula(noise_symbol(first + at))
            * (step(_value - (at + offset - 0.5)) - step(_value - (at + offset + 0.5)))
            for at in range(terms)
        ]
        return sum(own[1:], own[0])

    upper, lower, has_upper, has_lower = cut(0), cut(1), step(terms - _value), step(_value)
    (over, over_weight), (under, under_weight) = _logistic(_prediction - upper), _logistic(lower - _prediction)
    both = has_upper * has_lower
    odds = both * exp(both * (lower - upper))
    information = [
        (_prediction - upper, has_upper * over_weight),
        (_prediction - lower, has_lower * under_weight),
        (upper - lower, odds / (1 - odds) ** 2),
    ]
    cost = has_upper * over + has_lower * under - log(1 - odds)
    return _outcome(cost, information, LOGISTIC_SPREAD, **_levels(lambda noise: noise[first : first + terms]))


def _event(first: int, terms: int) -> Family:
    """The hazards between a run's rows add up to the cumulative one at its last row, where `KNOWN_SD` is 1.

    The information is that of the number of events, and then of their times.
    """
    total, counts = larger(_companion, NEARLY_ZERO), Formula(KNOWN_SD)
    log_hazard = log(_value * _prediction + (1 - _value))

    def bracket(value: Floats, _: Floats, since: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return -np.expm1(-since), np.where(value > 0, -np.expm1(-since), 1.0)

    return _outcome(
        counts * _companion - log_hazard,
        [(log(total), counts * total), (log_hazard - log(total), _value * step(_companion))],
        larger(_prediction, NEARLY_ZERO) + UNWATCHED * (1 - _value),
        companion_spread=sqrt(total + 0.1).expression,
        bracket=bracket,
    )


def _custom(first: int, terms: int) -> Family:
    """Its information depends on the model: see `System.curvature_terms`."""
    return _outcome(-_companion, [], UNWATCHED, companion_spread=sympy.S.One)


_FAMILIES = {
    names.POISSON: _poisson,
    names.NEGATIVE_BINOMIAL: _negative_binomial,
    names.BERNOULLI: _bernoulli,
    names.ORDINAL: _ordinal,
    names.EVENT: _event,
    names.CUSTOM: _custom,
}


@cache
def outcome_family(distribution: str, first: int = 0, terms: int = 0) -> Family:
    """With so many noise terms, from this place among the model's."""
    return _FAMILIES[distribution](first, terms)
