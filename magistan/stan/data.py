"""The data blocks of the Stan programs. Stan counts from 1."""

from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.manifold.conditionals import HALF_LOG_TWO_PI
from magistan.manifold.grid import Sites
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Layout
from magistan.manifold.problem import Problem
from magistan.native.joint import effect_derivatives
from magistan.native.marginal import Evaluation
from magistan.native.optimise import Sensitivity
from magistan.stan.render import observation_groups

# The band is factorised in groups of about this many unknowns: fewer make more calls, and more make more arithmetic.
GROUP_SIZE = 16
GAUSS_NEWTON_STEPS = 2  # with one, the density is too high a standard error from the anchor


def _subjects(sites: Sites) -> Ints:
    return sites.spread(np.arange(1, len(sites.counts) + 1))


def _at_least_one_effect(array: Floats, axis: int, fill: float = 0.0) -> Floats:
    """A model without random effects gets one that acts on nothing, which spares the programs a special case."""
    return array if array.shape[axis] else np.insert(array, 0, fill, axis=axis)


def model_data(problem: Problem, layout: Layout, omega: Floats) -> dict[str, Any]:
    """What `chunks/data.stan.jinja` declares."""
    likelihood, rows = problem.misfit, problem.rows
    assert isinstance(likelihood, Likelihood)
    _, kinds, states, width, nodes = rows.weights.shape
    mean, factor, flat_constant = layout.template
    factor = _at_least_one_effect(factor, 1)
    groups = observation_groups(likelihood)
    bounded = (likelihood.side != 0) & np.isfinite(likelihood.far_limit)
    z_curvature = effect_derivatives(
        layout.population(omega), np.zeros((factor.shape[1], 1)), np.zeros(1, bool)
    )[1]
    constant = rows.constant.sum() - nodes * states * HALF_LOG_TWO_PI + likelihood.constant.sum()
    return {
        "S": problem.units, "N": nodes, "J": len(problem.jumps.node), "O": len(likelihood.value), "M": states,
        "P": len(mean), "Q": factor.shape[1], "W": layout.size, "K": width, "R": kinds,
        "node_subject": _subjects(problem.nodes),
        "jump_subject": _subjects(problem.jumps),
        "observation_subject": _subjects(problem.observations),
        "observation_node": problem.observations.node + 1,
        "slopes_at_inputs": problem.nodes.inputs,
        "jumps_at_inputs": problem.jumps.inputs,
        "endpoints_at_inputs": problem.observations.inputs,
        "back": np.maximum(np.arange(nodes) - np.arange(width)[:, None], 0) + 1,
        "weight": rows.weights,
        "constant": constant + problem.units * flat_constant,
        **{f"group{number}": group.members + 1 for number, group in enumerate(groups, 1)},
        "ungroup": np.argsort(np.concatenate([group.members for group in groups])) + 1,
        "value": likelihood.value,
        "known_sd": likelihood.known.sum(axis=0),
        "side": likelihood.side,
        "far_limit": np.where(bounded, likelihood.far_limit, likelihood.value),
        "bounded": bounded * 1.0,
        "held_mean": mean,
        "held_factor": factor,
        "z_curvature": np.diag(z_curvature[..., 0]),
    }  # fmt: skip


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
    _, _, states, width, nodes = rows.weights.shape
    node_observation = _at_nodes(problem.observations, nodes)
    return model_data(problem, layout, at.omega) | _band_groups(nodes, states, width) | {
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
        "z_mode": _at_least_one_effect(at.modes.z, 0).ravel(),
        "z_slope": _at_least_one_effect(slopes.z, 1).reshape(layout.size, -1).T,
    }  # fmt: skip
