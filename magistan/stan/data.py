"""The data of the marginal program. Stan counts from 1."""

from typing import Any

import numpy as np

from magistan.arrays import Ints
from magistan.manifold.conditionals import HALF_LOG_TWO_PI
from magistan.manifold.grid import Sites
from magistan.manifold.population import Layout
from magistan.manifold.problem import Problem
from magistan.native.joint import effect_derivatives
from magistan.native.marginal import Evaluation
from magistan.native.optimise import Sensitivity
from magistan.stan.study import at_least_one_effect, study_data, subjects_of

# The band is factorised in groups of about this many unknowns: fewer make more calls, and more make more arithmetic.
GROUP_SIZE = 16
GAUSS_NEWTON_STEPS = 2  # with one, the density is too high a standard error from the anchor


def _at_nodes(sites: Sites, nodes: int) -> Ints:
    """(layers, nodes): the sites at each node, and one past the last site where there is none."""
    layer = np.arange(len(sites.node)) - np.searchsorted(sites.node, sites.node)
    table = np.full((layer.max() + 1, nodes), len(sites.node))
    table[layer, sites.node] = np.arange(len(sites.node))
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


def marginal_data(problem: Problem, layout: Layout, at: Evaluation, slopes: Sensitivity) -> dict[str, Any]:
    """The marginal program's data, anchored at the modes of `at`."""
    rows = problem.rows
    _, kinds, states, width, nodes = rows.weights.shape
    node_observation = _at_nodes(problem.observations, nodes)
    z = at_least_one_effect(at.modes.z, 0)
    z_curvature = effect_derivatives(at.population, z[:, :1], np.zeros(1, bool))[1]
    constant = rows.constant.sum() - nodes * states * HALF_LOG_TWO_PI + problem.likelihood.constant.sum()
    return study_data(problem, layout, problem.likelihood) | _band_groups(nodes, states, width) | {
        "K": width,
        "R": kinds,
        "node_subject": subjects_of(problem.nodes),
        "slopes_at_inputs": problem.nodes.inputs,
        "back": np.maximum(np.arange(nodes) - np.arange(width)[:, None], 0) + 1,
        "weight": rows.weights,
        "constant": constant + problem.units * layout.template[2],
        "z_curvature": np.diag(z_curvature[..., 0]),
        "ahead": np.minimum(np.arange(nodes) + np.arange(width)[:, None], nodes - 1) + 1,
        "by_column": rows.by_column,
        "precision": rows.precision,
        "node_jump": _at_nodes(problem.jumps, nodes)[0],
        "layers": len(node_observation),
        "node_observation": node_observation,
        "node_edge": problem.nodes.edges,
        "observation_edge": problem.observations.edges,
        "steps": GAUSS_NEWTON_STEPS,
        "anchor": at.omega,
        "directions": slopes.directions,
        "x_mode": at.modes.x,
        "x_slope": slopes.x.transpose(1, 2, 0),
        "z_mode": z.ravel(),
        "z_slope": at_least_one_effect(slopes.z, 1).reshape(layout.size, -1).T,
    }  # fmt: skip
