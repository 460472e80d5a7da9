"""Rows with slack: the paper's, from the process's conditional distributions, and the normalised posterior's."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.magi.grid import Grid
from magistan.magi.matern import joint_covariance
from magistan.magi.rows import F, Rows, X, windows

# A past step this many times shorter than the current one makes the weights wild, and is dropped.
STEP_RATIO = 8.0
# Added to the correlation's diagonal, so that rounding cannot make it indefinite.
JITTER = 1e-14
HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Hyperparameters:
    """The paper's φ₁ and φ₂, each (states, subjects)."""

    variance: Floats
    bandwidth: Floats


def _reach(grid: Grid, neighbours: int) -> tuple[Ints, Floats]:
    """How many past nodes each node is conditioned on, and their distances (neighbours + 1, nodes)."""
    steps = windows(grid.step, neighbours, back=True)
    usable = (steps > 0) & (STEP_RATIO * steps >= grid.step)
    distances = np.vstack([np.zeros(len(grid.step)), np.cumsum(steps, axis=0)])
    return np.logical_and.accumulate(usable, axis=0).sum(axis=0), distances


def _distinct(times: Floats) -> tuple[Floats, Ints]:
    """The distinct rows of `times`, to rounding, and which one each row is."""
    key = np.round(np.arcsinh(1e3 * times), 9) @ np.sqrt(np.arange(2, times.shape[1] + 2) + np.pi)
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    return times[first], inverse


def normalised_rows(grid: Grid, slack: Floats) -> Rows:
    """The grid's value rows, with the SD `slack` (states, nodes). They serve to find modes, and not their density."""
    return Rows(grid.multistep[:, None, None] / slack[:, None, :])


def paper_rows(grid: Grid, hyperparameters: Hyperparameters, link_slack: Floats) -> Rows:
    """Terms (4) and (6) of the paper, as value rows, slope rows, and the process's prior on free initial values.

    At a segment's start the value row is the link to its jump, with SD `link_slack` (states, nodes).
    """
    settings = grid.system.spec.settings
    most = min(settings.neighbours, int(np.bincount(grid.segment).max()))
    reach, distances = _reach(grid, most)
    amplitude = np.sqrt(hyperparameters.variance)[:, grid.nodes.subject]
    bandwidth = hyperparameters.bandwidth[:, grid.nodes.subject]
    weights = np.zeros((2, 3, len(amplitude), most + 1, len(reach)))
    for state in range(len(amplitude)):
        for count in np.unique(reach):
            nodes = np.flatnonzero(reach == count)
            times, inverse = _distinct(-(distances[count::-1, nodes] / bandwidth[state, nodes]).T)
            covariance = joint_covariance(times, settings.nu) + JITTER * np.eye(2 * count + 2)
            last_rows = np.linalg.inv(np.linalg.cholesky(covariance))[inverse, :-3:-1]
            for kind in range(2):
                row = last_rows[:, kind] / amplitude[state, nodes, None]
                weights[X, kind, state, : count + 1, nodes] = row[:, ::-2]
                weights[F, kind, state, : count + 1, nodes] = row[:, -2::-2] * bandwidth[state, nodes, None]
    starts = grid.jump_node
    resets = starts[grid.timeline.reset]
    for free in grid.system.free_starts:
        weights[X, 2, free.state, 0, resets] = weights[X, 0, free.state, 0, resets]
    weights[:, 0, :, :, starts] = 0.0
    weights[X, 0, :, 0, starts] = 1 / link_slack[:, starts].T
    weights[X, 0, :, 1, starts] = -1 / link_slack[:, starts].T * ~grid.timeline.reset[:, None]
    scales = np.stack([weights[X, 0, :, 0], weights[F, 1, :, 0], weights[X, 2, :, 0]])
    present = scales != 0
    constant = (present * HALF_LOG_TWO_PI - np.log(np.where(present, scales, 1.0))).sum()
    constant -= amplitude.size * HALF_LOG_TWO_PI
    return Rows(weights if len(grid.system.free_starts) else weights[:, :2], float(constant))
