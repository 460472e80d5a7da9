"""Whether the subjects' random effects fall into two groups, as they do when a mixture has been left out."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit

from magistan.arrays import Floats
from magistan.results.diagnostics.effects import random_effects
from magistan.results.result import Result

FIRST_SHARES, STEPS = np.array([0.1, 0.5, 0.9]), 60  # of the lower group; and of expectation and maximisation from each
FEWEST = 4  # subjects in a group, below which they are outliers
DEEPEST_DIP = (
    0.9  # the density between the modes, as a share of the lower one's, above which the effects are just skewed
)
# The share of an effect's SD that the subjects' estimates must show. With less, their shape is that of the design.
LEAST_SHOWN = 0.7


class TwoModes(NamedTuple):
    name: str
    share: float  # of the smaller group
    gap: float  # from the larger group's mean to its own, on the estimation scale


def _two_normals(values: Floats) -> tuple[float, float, float, float, float]:
    """Fit two normals with one SD. Return the gain in log-likelihood over one, the lower's share, the means and SD."""
    lower = (values < np.quantile(values, FIRST_SHARES)[:, None]) * 1.0
    for _ in range(STEPS):
        share = lower.mean(axis=1, keepdims=True)
        low, high = (own @ values[:, None] / own.sum(axis=1, keepdims=True) for own in (lower, 1 - lower))
        variance = (lower * (values - low) ** 2 + (1 - lower) * (values - high) ** 2).mean(axis=1, keepdims=True)
        logs = np.log([share, 1 - share]) - (values - np.array([low, high])) ** 2 / variance / 2 - np.log(variance) / 2
        lower = expit(logs[0] - logs[1])
    gains = np.nan_to_num(np.logaddexp(*logs).sum(axis=1) + len(values) * (1 + np.log(values.var())) / 2)
    best = gains.argmax()
    return gains[best], share[best, 0], low[best, 0], high[best, 0], np.sqrt(variance[best, 0])


def two_modes(result: Result, level: float) -> list[TwoModes]:
    """Return the effects that have two modes, with this chance of a false alarm among them all."""
    effects, found = random_effects(result), []
    sds = np.linalg.norm(result.layout.random_factor(result.uncertainty.omega), axis=1)
    for (name, values), whole in zip(effects.items(), sds, strict=False):
        if len(values) < 2 * FEWEST or not values.std() > LEAST_SHOWN * whole:
            continue
        gain, share, low, high, sd = _two_normals(values)
        between = np.linspace(low, high, 50)
        density = share * np.exp(-(((between - low) / sd) ** 2) / 2) + (1 - share) * np.exp(
            -(((between - high) / sd) ** 2) / 2
        )
        peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        is_clear = (density < DEEPEST_DIP * peaks).any() and min(share, 1 - share) * len(values) >= FEWEST
        if is_clear and chdtrc(2, 2 * gain) < level / len(effects):
            found.append(TwoModes(name, float(min(share, 1 - share)), float(low - high if share < 0.5 else high - low)))
    return found
