"""How each prediction responds to a change in the equations at each node, from the adjoint of the sweep."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from magistan.arrays import Floats
from magistan.magi.grid import Grid
from magistan.magi.rows import F, X


@dataclass(frozen=True)
class Response:
    """The derivatives of one subject's predictions. They are NaN if its curve could not be solved for."""

    nodes: slice
    observations: slice
    by_phi: Floats  # (observations, φ)
    in_equations: Floats  # (φ, observations, nodes) by an entry of φ, as the equations read it at one node
    in_reading: Floats  # (φ, observations) by an entry of φ, as the observation itself reads it
    by_input: Floats  # (states, observations, nodes) by a term that is added to an equation at one node


def _adjoint(weights: Floats, by_state: Floats, right: Floats) -> Floats:
    """Solve the transpose of the linearised value rows, for `right` (nodes, states, columns).

    `weights` (2, lags, nodes) are as `Grid.multistep`, and `by_state` (states, states, nodes) is the Jacobian of f.
    """
    (_, lags, nodes), states = weights.shape, len(by_state)
    row, column = np.indices((states, states))
    band = np.zeros(((lags + 1) * states - 1, nodes, states))
    for lag in range(min(lags, nodes)):
        block = (
            weights[F, lag, lag:] * by_state[..., : nodes - lag] + (row == column)[..., None] * weights[X, lag, lag:]
        )
        band[(lags - lag) * states - 1 + column - row, lag:, row] = block
    widths, flat = (states - 1, lags * states - 1), right.reshape(nodes * states, -1)
    try:
        found = scipy.linalg.solve_banded(widths, band.reshape(len(band), -1), flat, check_finite=False)
    except np.linalg.LinAlgError:
        found = np.full_like(flat, np.nan)
    return found.reshape(right.shape)


def responses(grid: Grid, phi: Floats, x: Floats) -> Iterator[Response]:
    """Yield each subject's, about the sweep's curves `x` (states, nodes) at φ (parameters, subjects)."""
    system, records, observed, states = grid.system, grid.study.records, grid.study.observations, len(x)
    theta, inputs, stretch, at = grid.theta(phi), grid.slope_inputs(), grid.stretch, grid.observation_node
    sites = records.time[None, observed.record], records.covariates[:, observed.record], grid.last_doses
    reading = system.prediction.jacobian(x[:, at], theta[:, at], *sites)[observed.endpoint, :, np.arange(len(at))]
    jumps = np.zeros((states, len(phi), grid.size))
    jumps[..., grid.jump_node] = system.jump.jacobian(
        np.zeros(states), theta[:, grid.jump_node], grid.timeline.jump_inputs
    )[:, states:]
    for subject in range(phi.shape[1]):
        nodes, own = (slice(*each.edges[subject : subject + 2]) for each in (grid.nodes, grid.observations))
        slope = grid.timeline.slope.jacobian(x[:, nodes], theta[:, nodes], inputs[:, nodes])
        weights, count = grid.multistep[..., nodes], own.stop - own.start
        right = np.zeros((weights.shape[2], states, count))
        right[at[own] - nodes.start, :, np.arange(count)] = reading[own, :states]
        adjoint = _adjoint(weights, slope[:, :states], right)
        by_slope = -weights[F, 0, :, None, None] * adjoint
        for lag in range(1, weights.shape[1]):
            by_slope[:-lag] -= weights[F, lag, lag:, None, None] * adjoint[lag:]
        in_equations, in_reading = (slope[:, states:].T @ by_slope).transpose(1, 2, 0), reading[own, states:].T
        by_phi = in_equations.sum(axis=2) + in_reading + np.tensordot(jumps[..., nodes], adjoint, ((2, 0), (0, 1)))
        yield Response(nodes, own, by_phi.T, in_equations, in_reading, by_slope.transpose(1, 2, 0) * stretch[nodes])
