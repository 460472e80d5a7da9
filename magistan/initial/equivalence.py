"""Whether two solutions are the same but for names, or are the two sides of a flip-flop.

A flip-flop swaps the rate of absorption with one of disposition. Both sides give the same curves, so only the shape of
the random effects' distribution favours one. Absorption is taken to be the faster unless that evidence is significant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from magistan.arrays import Floats
from magistan.core.likelihood import Likelihood, Readings
from magistan.core.system import System, to_natural
from magistan.magi.curves import swept_curves
from magistan.magi.grid import Grid
from magistan.spec.model import is_users
from magistan.tolerances import SAME_CURVES, SAME_OPTIMUM

SIGNIFICANCE = 0.05
NEAR_FOLD = np.log(2)  # between two log rates, which is about two of the usual SDs between subjects


def may_flip(system: System) -> bool:
    """Return whether the model has states that only feed the observed ones, as a gut does."""
    return bool(system.spec.has_equations and system.upstream_states and system.observed_states)


@dataclass(frozen=True)
class Typical:
    """A solution's typical subject, with the records of the first subject on the `grid`."""

    grid: Grid
    phi: Floats  # (parameters,)

    @cached_property
    def _log_rates(self) -> tuple[Floats, Floats]:
        """Return the logarithms of the rates of absorption, and of all the rates, each sorted."""
        grid, system = self.grid, self.grid.system
        node, phi = grid.observation_node[grid.observations.edges[1:2] - 1], self.phi[:, None]
        x = np.zeros((len(system.states), 1))
        if not system.is_linear:
            x = swept_curves(grid, phi.repeat(len(grid.nodes.counts), axis=1), node, rough=True)
        jacobian = system.slope.jacobian(x, system.natural(phi), grid.slope_inputs(node))[..., 0] / grid.stretch[node]
        every = [index for index, name in enumerate(system.spec.states) if is_users(name)]
        blocks = (np.nan_to_num(jacobian[np.ix_(own, own)]) for own in (system.upstream_states, every))
        absorption, rates = (np.sort(np.abs(np.linalg.eigvals(block))) for block in blocks)
        return np.log(absorption), np.log(np.maximum(rates, np.finfo(float).tiny))

    @property
    def absorption(self) -> float:
        """Return the logarithm of the slowest rate among the states that only feed the observed ones."""
        return float(self._log_rates[0][0])

    @property
    def is_near_fold(self) -> bool:
        """Return whether absorption is so near another rate that the subjects may lie on both sides of a flip-flop."""
        if not may_flip(self.grid.system):
            return False
        absorption, rates = self._log_rates
        return bool(
            (np.abs(rates - absorption[0]) < NEAR_FOLD).sum() > (np.abs(absorption - absorption[0]) < NEAR_FOLD).sum()
        )

    def mirrors(self, other: "Typical") -> bool:
        """Return whether absorption has changed places with another rate, while the rates as a set have stayed."""
        if not may_flip(self.grid.system):
            return False
        change = np.abs(self._log_rates[1] - other._log_rates[1]).max()
        return bool(abs(self.absorption - other.absorption) > max(2 * change, SAME_OPTIMUM))

    def may_mirror(self, other: "Typical") -> bool:
        """Return whether it may be the other side of a flip-flop. In a nonlinear model the other rates move too."""
        system = self.grid.system
        is_rough = may_flip(system) and not system.is_linear and self.absorption > other.absorption + NEAR_FOLD
        return is_rough or self.mirrors(other)

    def renames(self, other: "Typical") -> bool:
        """Return whether the values are the other's, but for their order and signs, and this is no flip-flop."""
        scales = self.grid.system.scales
        own, others = (np.sort(np.abs(list(map(to_natural, scales, each.phi)))) for each in (self, other))
        return np.allclose(own, others, rtol=SAME_OPTIMUM, atol=0) and not self.mirrors(other)


def have_same_curves(likelihood: Likelihood, noise: Floats, own: Readings, other: Readings) -> bool:
    """Return whether two solutions give the subjects the same predictions, to well within the noise."""
    return bool(np.mean(np.square(likelihood.distance(own, other, noise))) < SAME_CURVES**2)


def is_significant(leads: Floats, lead: float) -> bool:
    """Apply Vuong's two-sided test to a `lead` in log-likelihood, by how much the subjects' own `leads` scatter."""
    count = len(leads)
    return count > 1 and not abs(lead) < stdtrit(count - 1, 1 - SIGNIFICANCE / 2) * np.sqrt(count) * leads.std(ddof=1)
