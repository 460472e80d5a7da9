"""What the data say about an unknown function: the range of its argument, and its amplitude and bandwidth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from magistan.arrays import Floats
from magistan.magi.grid import Grid
from magistan.spec.basis import Basis
from magistan.spec.functions import TIME

BANDWIDTHS = np.geomspace(2, 1 / 32, 7)  # as shares of the range
# The prior's variance over the data's, in the direction that they know best. At the least the function is flat.
SIGNALS = np.geomspace(1e-2, 1e9, 100)
NEGLIGIBLE = 1e-3  # a range that starts this share of its width from zero does so by the grid's error
SAME_VALUE = 1e-9  # an argument whose range is this share of its size does not vary


def along(grid: Grid, phi: Floats, x: Floats, expressions: Sequence[sympy.Expr]) -> Floats:
    """Return the expressions (expressions, nodes) on the curves `x` (states, nodes)."""
    timeline = grid.timeline
    constant = np.vstack([grid.study.records.covariates[:, timeline.record], timeline.last_doses[:2]])
    return grid.system.reading(expressions)(x, grid.theta(phi), grid.time[None], constant[:, grid.segment])


def basis_over(grid: Grid, argument: sympy.Expr, values: Floats, size: int) -> Basis | None:
    """Return a basis for an argument with these values at the nodes, or None if it does not vary.

    The doses that lead up to a steady state are not part of the range. Under repeated doses time keeps an even axis,
    on which a rhythm is as easy to follow late as early.
    """
    records = grid.study.records
    covered = values[(grid.timeline.start.cycle <= 0)[grid.segment] & np.isfinite(values)]
    observed = values[grid.observation_node]
    if not (len(covered) and np.ptp(covered) > SAME_VALUE * np.abs(covered).max()):
        return None
    is_repeated = np.bincount(records.subject, records.route >= 0).max() > 1
    low, high = float(covered.min()), float(covered.max())
    low = 0.0 if abs(low) < NEGLIGIBLE * (high - low) else low
    return Basis.over(low, high, observed[np.isfinite(observed)], size, argument == TIME and is_repeated)


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood of the cosines' coefficients c, less that of zero: pull · c - ½ cᵀ matrix c.

    The other fixed effects are at their best for each c.
    """

    pull: Floats
    matrix: Floats

    def first(self, size: int) -> "Quadratic":
        return Quadratic(self.pull[:size], self.matrix[:size, :size])

    def __call__(self, coefficients: Floats) -> Floats:
        return coefficients @ self.pull - (coefficients @ self.matrix * coefficients).sum(axis=-1) / 2

    def posterior(self, basis: Basis) -> tuple[Floats, Floats]:
        """Return the coefficients' mean and covariance under this basis's prior."""
        scale = np.outer(basis.spreads, basis.spreads)
        covariance = scale * np.linalg.inv(np.eye(basis.size) + scale * self.matrix)
        return covariance @ self.pull, covariance

    def evidence(self, basis: Basis) -> float:
        """Return the log marginal likelihood under this basis's prior, less that of a flat function."""
        return self.best(basis, basis.amplitude, [basis.bandwidth])[1]

    def best(
        self, basis: Basis, amplitude: float | None = None, bandwidths: Iterable[float] = BANDWIDTHS
    ) -> tuple[Basis, float]:
        """Return the basis with the bandwidth, and unless given the amplitude, of the greatest `evidence`, and that."""
        shapes = [replace(basis, amplitude=1.0, bandwidth=each) for each in bandwidths]
        spreads = np.array([each.spreads for each in shapes])
        values, vectors = np.linalg.eigh(spreads[:, :, None] * self.matrix * spreads[:, None])
        pulls = np.square(np.einsum("bk,bkd->bd", spreads * self.pull, vectors))
        largest = np.maximum(values[:, -1:], 1e-200)
        variances = np.full((len(shapes), 1), amplitude**2) if amplitude else SIGNALS / largest
        shrunk = 1 + variances[..., None] * np.maximum(values, 0)[:, None]
        evidence = (variances[..., None] * pulls[:, None] / shrunk - np.log(shrunk)).sum(axis=-1) / 2
        shape, size = np.unravel_index(np.argmax(evidence), evidence.shape)
        found = replace(shapes[shape], amplitude=float(np.sqrt(variances[shape, size])))
        return replace(found, bandwidth=float(found.bandwidth)), float(evidence[shape, size])
