"""The two solutions of an oral model, which swap absorption and elimination.

They give the same curves, so only the shape of the random effects' distribution favours one. Absorption is taken to be
the faster process unless that evidence is significant.
"""

import numpy as np
from scipy.special import stdtrit

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood, Readings
from magistan.magi.curves import swept_curves
from magistan.magi.grid import Grid
from magistan.tolerances import SAME_CURVES

SIGNIFICANCE = 0.05
# Of the time that a dose takes to arrive. Two optima that differ less in it are no flip-flop.
FASTER = 0.8


def lingering(grid: Grid, phi: Floats) -> float:
    """How long the states that feed the observed ones stay full, which is less where absorption is fast."""
    size = np.abs(swept_curves(grid, phi)[grid.system.upstream_states]).sum(axis=0)
    return float((size / (grid.nodes.spread(grid.nodes.peak(size)) + 1e-300) * grid.step * grid.stretch).sum())


def absorbs_faster(own: float, other: float) -> bool:
    """Given each solution's `lingering`."""
    return own < FASTER * other


def have_same_curves(likelihood: Likelihood, noise: Floats, own: Readings, other: Readings) -> bool:
    """Whether two solutions give the subjects the same predictions, to well within the noise."""
    return bool(np.mean(np.square(likelihood.distance(own, other, noise))) < SAME_CURVES**2)


def is_significant(leads: Floats, lead: float) -> bool:
    """Vuong's two-sided test of a `lead` in log-likelihood, by how much the subjects' own `leads` scatter."""
    count = len(leads)
    return count > 1 and not abs(lead) < stdtrit(count - 1, 1 - SIGNIFICANCE / 2) * np.sqrt(count) * leads.std(ddof=1)
