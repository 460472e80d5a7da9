"""The rows of the two posteriors, from the kernel's conditional distributions."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.manifold.grid import Grid
from magistan.manifold.kernel import joint_covariance
from magistan.manifold.rows import F, Rows, X, windows

# Under `normalised` the bandwidth is this many local steps.
BANDWIDTH_STEPS = 30.0
# A past step this many times shorter or longer than the current one makes the weights wild, and is dropped.
STEP_RATIO = 8.0
# Added to the correlation's diagonal, so that rounding cannot make it indefinite.
JITTER = 1e-14
HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Hyperparameters:
    """The paper's φ₁ and φ₂, each (states, subjects)."""

    variance: Floats
    bandwidth: Floats


def _reach(grid: Grid, neighbours: int, shortest: float, longest: float) -> tuple[Ints, Floats]:
    """How many past nodes each node is conditioned on, and their distances (neighbours + 1, nodes)."""
    steps = windows(grid.step, neighbours, back=True)
    usable = (steps > 0) & (steps >= shortest * grid.step) & (steps / longest <= grid.step)
    distances = np.vstack([np.zeros(len(grid.step)), np.cumsum(steps, axis=0)])
    return np.logical_and.accumulate(usable, axis=0).sum(axis=0), distances


def _distinct(times: Floats) -> tuple[Floats, Ints]:
    """The distinct rows of `times`, to rounding, and which one each row is."""
    key = np.round(np.arcsinh(1e3 * times), 9) @ np.sqrt(np.arange(2, times.shape[1] + 2) + np.pi)
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    return times[first], inverse


def multistep_weights(grid: Grid, neighbours: Ints) -> Floats:
    """The value rows (2, most neighbours + 1, nodes) before scaling, with at most `neighbours` at each node.

    The process's mean is an unknown quadratic, so that the rows are exact for one. With a mean of zero every step
    would shrink the curve a little, and a finer grid would do more harm.
    """
    key = neighbours.astype(np.int32).tobytes()
    if key not in grid.remembered:
        grid.remembered.clear()
        grid.remembered[key] = _multistep_weights(grid, neighbours)
        grid.remembered[key].setflags(write=False)
    return grid.remembered[key]


def _multistep_weights(grid: Grid, neighbours: Ints) -> Floats:
    most = int(neighbours.max())
    reach, distances = _reach(grid, most, 1 / STEP_RATIO, STEP_RATIO)
    reach = np.minimum(reach, neighbours)
    weights = np.zeros((2, most + 1, len(reach)))
    weights[X, 0] = 1.0
    weights[X, 1, grid.starts] = np.where(grid.timeline.reset, 0.0, -1.0)
    # Over one step, being exact for a quadratic leaves no choice: the row is the trapezoid rule.
    weights[X, 1, reach == 1] = -1.0
    weights[F, :2] = -0.5 * grid.step * (reach == 1)
    for count in np.unique(reach[reach > 1]):
        nodes = np.flatnonzero(reach == count)
        steps, inverse = _distinct(-(distances[count::-1, nodes] / grid.step[nodes]).T)
        row = _kriging_row(steps, grid.system.spec.settings.nu).T
        for lag in range(count + 1):
            weights[X, lag][nodes] = row[-1 - 2 * lag][inverse]
            weights[F, lag][nodes] = row[-2 - 2 * lag][inverse] * grid.step[nodes]
    return weights


def _kriging_row(steps: Floats, nu: float) -> Floats:
    """Weights on x'₀, x₀, … of the last value less its best prediction; times and slopes are in steps."""
    size = 2 * steps.shape[1]
    unit = np.tile([1 / BANDWIDTH_STEPS, 1.0], size // 2)
    covariance = joint_covariance(steps / BANDWIDTH_STEPS, nu) * np.outer(unit, unit)
    trend = np.zeros((len(steps), size, 3))
    trend[:, 1::2] = steps[..., None] ** np.arange(3)
    trend[:, 0::2, 1], trend[:, 0::2, 2] = 1.0, 2 * steps
    known = size - 1
    system = np.zeros((len(steps), known + 3, known + 3))
    system[:, :known, :known] = covariance[:, :known, :known] + JITTER * np.diag(unit[:known] ** 2)
    system[:, :known, known:] = trend[:, :known]
    system[:, known:, :known] = trend[:, :known].transpose(0, 2, 1)
    target = np.concatenate([covariance[:, :known, known], trend[:, known]], axis=1)
    best = np.linalg.solve(system, target[..., None])[:, :known, 0]
    return np.concatenate([-best, np.ones((len(steps), 1))], axis=1)


def normalised_rows(multistep: Floats, slack: Floats) -> Rows:
    """Value rows whose SD is `slack` (states, nodes)."""
    weights = multistep[:, None, None] / slack[:, None, :]
    return Rows(weights, np.full(slack.shape[1], len(slack) * HALF_LOG_TWO_PI), normalised=True)


def paper_rows(grid: Grid, hyperparameters: Hyperparameters, link_slack: Floats) -> Rows:
    """Terms (4) and (6) of the paper, as value rows, slope rows, and the process's prior on free initial values.

    At a segment's start the value row is the link to its jump, with SD `link_slack` (states, nodes).
    """
    settings = grid.system.spec.settings
    most = min(settings.neighbours, int(np.bincount(grid.segment).max()))
    reach, distances = _reach(grid, most, 1 / STEP_RATIO, np.inf)
    amplitude = np.sqrt(hyperparameters.variance)[:, grid.subject]
    bandwidth = hyperparameters.bandwidth[:, grid.subject]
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
    starts = np.flatnonzero(grid.starts)
    resets = starts[grid.timeline.reset]
    for free in grid.system.free_starts:
        weights[X, 2, free.state, 0, resets] = weights[X, 0, free.state, 0, resets]
    weights[:, 0, :, :, starts] = 0.0
    weights[X, 0, :, 0, starts] = 1 / link_slack[:, starts].T
    weights[X, 0, :, 1, starts] = -1 / link_slack[:, starts].T * ~grid.timeline.reset[:, None]
    scales = np.stack([weights[X, 0, :, 0], weights[F, 1, :, 0], weights[X, 2, :, 0]])
    present = scales != 0
    constant = (present * HALF_LOG_TWO_PI - np.log(np.where(present, scales, 1.0))).sum(axis=(0, 1))
    return Rows(weights if len(grid.system.free_starts) else weights[:, :2], constant, normalised=False)
