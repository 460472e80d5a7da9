"""How well a grid and a slack serve given curves, measured by their effect on the observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.manifold.conditionals import multistep_weights
from magistan.manifold.grid import Grid
from magistan.manifold.likelihood import Misfit
from magistan.manifold.rows import F, X, windows
from magistan.native.banded import backward_recursion, invert, times
from magistan.native.parallel import each

# A state's level is never under this share of its peak.
LEVEL_FLOOR = 0.01
# Past this step × rate the rows look back over one node only, which is stable at any step.
STIFF_ABOVE = 3.0
# Whatever the observations say, no step may err by more than this share of its state's peak.
COARSEST = 1e-2
RUN_NODES = 20_000  # examined together, by one thread


def peaks(size: Floats, counts: Ints) -> Floats:
    """The largest of `size` (states, nodes) in each unit. A state that stays at zero borrows from the others."""
    peak = np.maximum.reduceat(size, np.cumsum(counts) - counts, axis=1)
    usual = np.array([np.median(row[row > 0]) if (row > 0).any() else 0.0 for row in peak])
    usual = np.where(usual > 0, usual, usual.max() or 1.0)[:, None]
    return np.where(peak > 1e-9 * usual, peak, 1e-3 * usual)


def level_slack(x: Floats, counts: Ints) -> Floats:
    """Each row's SD at a slack of 1: the level of |x| around its node, over √nodes. `counts` are nodes by unit."""
    size = np.abs(x)
    level = size.copy()
    joined = np.ones(x.shape[1] - 1, bool)
    joined[np.cumsum(counts)[:-1] - 1] = False
    np.maximum(level[:, 1:], size[:, :-1] * joined, out=level[:, 1:])
    np.maximum(level[:, :-1], size[:, 1:] * joined, out=level[:, :-1])
    level += LEVEL_FLOOR * np.repeat(peaks(size, counts), counts, axis=1)
    return level / np.sqrt(np.repeat(counts, counts))


@dataclass(frozen=True)
class Survey:
    """Curves x (states, nodes) at φ (parameters, subjects), examined on their grid."""

    grid: Grid
    x: Floats
    phi: Floats
    misfit: Misfit
    noise: Floats

    def _in_runs(self, function: Callable[[slice], Floats]) -> Floats:
        """`function` of the nodes of a few whole subjects at a time, joined along the last axis."""
        nodes = self.grid.nodes
        runs = [slice(nodes.edges[units[0]], nodes.edges[units[-1] + 1]) for units in nodes.runs(RUN_NODES)]
        return np.concatenate(each(function, runs), axis=-1)

    @cached_property
    def _theta(self) -> Floats:
        return self.grid.nodes.spread(self.grid.system.natural(self.phi))

    @cached_property
    def _slope(self) -> tuple[Floats, Floats]:
        values = self.grid.system.slope(self.x, self._theta, self.grid.nodes.inputs, order=1)
        return values.value, np.nan_to_num(values.jacobian[:, : len(self.x)])

    @property
    def slope(self) -> Floats:
        return self._slope[0]

    @cached_property
    def multistep(self) -> Floats:
        jacobian = self._slope[1]
        rate = np.sqrt(np.abs(jacobian * jacobian.transpose(1, 0, 2))).sum(axis=1).max(axis=0)
        neighbours = min(self.grid.system.spec.settings.neighbours, int(np.bincount(self.grid.segment).max()))
        return multistep_weights(self.grid, np.where(self.grid.step * rate > STIFF_ABOVE, 1, neighbours))

    @cached_property
    def _implicit(self) -> Floats:
        """(I - step J / 2)⁻¹ at each node."""
        identity, step, jacobian = np.eye(len(self.x))[..., None], self.grid.step, self._slope[1]
        return self._in_runs(lambda run: invert(identity - 0.5 * step[run] * jacobian[..., run])[0])

    @cached_property
    def importance(self) -> Floats:
        """W (states, states, nodes): an error e at a node moves later predictions by √(eᵀWe) noise SDs in all."""
        grid, states = self.grid, len(self.x)
        sites, endpoint = grid.observations, self.misfit.endpoint
        values = grid.system.prediction(self.x[:, sites.node], self._theta[:, sites.node], sites.inputs, order=1)
        own = np.arange(len(endpoint))
        direction = values.jacobian[endpoint, :states, own].T
        weight = self.misfit.terms(values.value[endpoint, own], self.noise).weight
        direct = np.zeros((states, states, len(grid.step)))
        sites.add_to(direct, np.nan_to_num(weight * direction[:, None] * direction, posinf=0, neginf=0))
        carry = 2 * self._implicit - np.eye(states)[..., None]  # the trapezoid rule's step to each node
        carry[..., grid.jumps.node[grid.timeline.reset]] = 0.0

        def accumulate(run: slice) -> Floats:
            gain = np.ascontiguousarray(np.nan_to_num(np.roll(carry[..., run], -1, axis=2)).transpose(2, 1, 0))
            total = backward_recursion(np.ascontiguousarray(direct[..., run].transpose(2, 0, 1)), gain)
            return np.nan_to_num(total.transpose(1, 2, 0))

        return self._in_runs(accumulate)

    def effect(self, error: Floats, nodes: Ints | slice = slice(None)) -> Floats:
        """In noise SDs, of an error (states, nodes) in the curves."""
        return np.sqrt(np.abs((error * times(self.importance[..., nodes], error)).sum(axis=0)))

    def slack(self, widest: float, effect: float) -> Floats:
        """Each row's SD: `widest` by the state's level, or less, so that a state's slack adds up to `effect`."""
        counts = self.grid.nodes.counts
        by_level = level_slack(self.x, counts)
        importance = np.abs(np.einsum("ssn->sn", self.importance)) * np.repeat(counts, counts)
        return np.clip(effect / np.sqrt(importance + 1e-300), 1e-40 * by_level, widest * by_level)

    def excess(self, tolerance: float) -> Floats:
        """Each step's truncation error (nodes,) over what it is allowed: `tolerance` noise SDs.

        The error is the row's value on increments by Simpson's rule, so slack in the curves does not count.
        """
        grid, slope = self.grid, self.slope
        weights, width, implicit = self.multistep, self.multistep.shape[1], self._implicit

        def truncation(run: slice) -> Floats:
            step, own = grid.step[run], slope[:, run]
            middle = grid.interpolate(self.x, slope, grid.nodes.node[run], np.full(len(step), 0.5))
            inputs = grid.slope_inputs(grid.segment[run], grid.position[run] - step / 2)
            between = grid.system.slope(middle, self._theta[:, run], inputs).value
            increments = np.nan_to_num(step / 6 * (np.roll(own, 1, axis=1) + 4 * between + own))
            error = (np.cumsum(weights[X, :, run], axis=0) * windows(increments, width, back=True)).sum(axis=1)
            error += (weights[F, :, run] * windows(np.nan_to_num(own), width, back=True)).sum(axis=1)
            # The cubic overshoots along fast directions by (step × rate)², which two implicit steps undo.
            return times(implicit[..., run], times(implicit[..., run], error))

        error = self._in_runs(truncation)
        peak = grid.nodes.spread(peaks(np.abs(self.x), grid.nodes.counts))
        excess = np.maximum(self.effect(error) / tolerance, (np.abs(error) / peak).max(axis=0) / COARSEST)
        growth = grid.step * np.einsum("ssn->sn", self._slope[1]).max(axis=0)  # the rows are singular near 2
        return np.where(grid.starts, 0.0, np.nan_to_num(np.maximum(excess, np.maximum(growth, 0) ** 3), posinf=0))
