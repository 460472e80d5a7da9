"""The data of the marginal programs. Stan counts from 1."""

from typing import Any

import numpy as np

from magistan.arrays import Ints
from magistan.magi.hessian import Sensitivity
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.problem import Problem
from magistan.stan.lockstep import Lockstep, lanes_data
from magistan.stan.occasions import InPieces
from magistan.stan.study import group_data

# The predictions' derivatives are differences over this share of `ParameterMap.sizes`. Their errors are about that
# share of them by truncation, and a thousandth of it by rounding.
NUDGE = 1e-6
# The band is factorised in groups of about this many unknowns: fewer make more calls, and more make more arithmetic.
GROUP_SIZE = 16
GAUSS_NEWTON_STEPS = 2  # with one, the density is too high a standard error from the anchor


def _at_nodes(site_node: Ints, nodes: int) -> Ints:
    """(layers, nodes): the sites at each node, and one past the last site where there is none."""
    layer = np.arange(len(site_node)) - np.searchsorted(site_node, site_node)
    table = np.full((layer.max() + 1, nodes), len(site_node))
    table[layer, site_node] = np.arange(len(site_node))
    return table + 1


def _band_groups(nodes: int, states: int, width: int) -> dict[str, Any]:
    group = max(width - 1, GROUP_SIZE // states)
    groups = nodes // group + 1
    size = group * states
    row, column = np.indices((size + (width - 1) * states, size))
    row, column = np.maximum(row, column), np.minimum(row, column)
    lag = row // states - column // states
    place = ((column // states * width + lag) * states + row % states) * states + column % states
    pattern = np.where(lag < width, place, size * width * states) + 1
    identity = np.zeros((width, states, states))
    identity[0] = np.eye(states)
    return {
        "G": group,
        "groups": groups,
        "own_pattern": pattern[:size].ravel(),
        "next_pattern": pattern[size:].ravel(),
        "padding": np.tile(identity.ravel(), (groups * group - nodes, 1)),
    }


def row_data(problem: Problem) -> dict[str, Any]:
    """The paper's rows, for its marginal and its joint program."""
    assert problem.rows
    grid, (_, kinds, _, width, nodes) = problem.grid, problem.rows.weights.shape
    return {
        "K": width,
        "R": kinds,
        "node_subject": grid.nodes.subject + 1,
        "slopes_at_inputs": grid.slope_inputs(),
        "back": np.maximum(np.arange(nodes) - np.arange(width)[:, None], 0) + 1,
        "weight": problem.rows.weights,
    }


def _banded_data(problem: Problem, at: Evaluation, slopes: Sensitivity) -> dict[str, Any]:
    grid, rows = problem.grid, problem.rows
    assert rows
    node_observation = _at_nodes(grid.observation_node, grid.size)
    return row_data(problem) | _band_groups(grid.size, len(grid.system.states), rows.width) | {
        "ahead": np.minimum(np.arange(grid.size) + np.arange(rows.width)[:, None], grid.size - 1) + 1,
        "by_column": rows.by_column,
        "precision": rows.precision,
        "node_jump": _at_nodes(grid.jump_node, grid.size)[0],
        "layers": len(node_observation),
        "node_observation": node_observation,
        "node_edge": grid.nodes.edges,
        "steps": GAUSS_NEWTON_STEPS,
        "x_mode": at.modes.x,
        "x_slope": slopes.x.transpose(1, 2, 0),
    }  # fmt: skip


def _sweep_data(seen: InPieces, at: Evaluation) -> dict[str, Any]:
    grid, population = seen.grid, seen.layout.population(at.omega)
    subjects = len(grid.nodes.counts)
    reach = seen.effects(np.abs(population.factor) / population.sizes[:, None], 1).max(axis=0, initial=0.01)
    copy = np.arange(len(reach) + 1)[:, None]
    place = Lockstep(grid.nodes).place(copy, len(copy))
    data = lanes_data(grid, seen.phi(at.phi)) | {
        "nudge": NUDGE / reach,
        "lane_subject": np.tile(np.arange(subjects), len(copy)) + 1,
        "lane_copy": np.repeat(copy, subjects) + 1,
    }
    data |= group_data(seen.likelihood.tiled(len(copy)), len(grid.system.spec.endpoints))
    for name, node in (("jump", grid.jump_node), ("observation", grid.observation_node)):
        data[f"lane_{name}"] = np.tile(np.arange(len(node)), len(copy)) + 1
        data[f"{name}_lane"] = (copy * subjects + grid.nodes.subject[node]).ravel() + 1
        data[f"{name}_place"] = place[:, node].ravel()
    return data


def marginal_data(marginal: Marginal, at: Evaluation, slopes: Sensitivity) -> dict[str, Any]:
    """Anchored at the modes of `at`."""
    problem, population, seen = marginal.problem, at.population, InPieces.of(marginal.problem, marginal.layout)
    z, z_slope = seen.z(at.modes.z), seen.z(slopes.z.swapaxes(0, 1))
    heavy = np.arange(len(z)) < population.heavy
    own = _banded_data(problem, at, slopes) if problem.rows else _sweep_data(seen, at)
    return seen.data | own | {
        "anchor": at.omega,
        "directions": slopes.moves,
        "z_mode": z.ravel(),
        "z_slope": z_slope.swapaxes(0, 1).reshape(len(at.omega), z.size).T,
        "z_curvature": 1 - heavy * 2 / (population.df + population.heavy + 2),
        "observation_edge": seen.grid.observations.edges,
        "constant": marginal.constant(population),
    }  # fmt: skip
