"""The data that `chunks/study.stan.jinja` declares. Stan counts from 1."""

from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.manifold.grid import Grid, Sites
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Layout
from magistan.manifold.problem import Problem
from magistan.stan.render import observation_groups


def subjects_of(sites: Sites) -> Ints:
    return sites.spread(np.arange(1, len(sites.counts) + 1))


def at_least_one_effect(array: Floats, axis: int) -> Floats:
    """A model without random effects gets one that acts on nothing, which spares the programs a special case."""
    return array if array.shape[axis] else np.insert(array, 0, 0.0, axis=axis)


def study_data(grid: Grid | Problem, layout: Layout, likelihood: Likelihood) -> dict[str, Any]:
    mean, factor = layout.template[0], at_least_one_effect(layout.template[1], 1)
    groups = observation_groups(likelihood)
    bounded = (likelihood.side != 0) & np.isfinite(likelihood.far_limit)
    return {
        "S": len(grid.nodes.counts), "N": len(grid.nodes.node), "J": len(grid.jumps.node),
        "O": len(likelihood.value), "M": len(grid.system.states), "P": len(mean), "Q": factor.shape[1],
        "W": layout.size,
        "jump_subject": subjects_of(grid.jumps),
        "observation_subject": subjects_of(grid.observations),
        "observation_node": grid.observations.node + 1,
        "jumps_at_inputs": grid.jumps.inputs,
        "endpoints_at_inputs": grid.observations.inputs,
        **{f"group{number}": group.members + 1 for number, group in enumerate(groups, 1)},
        "ungroup": np.argsort(np.concatenate([group.members for group in groups])) + 1,
        "value": likelihood.value,
        "known_sd": likelihood.known.sum(axis=0),
        "side": likelihood.side,
        "far_limit": np.where(bounded, likelihood.far_limit, likelihood.value),
        "bounded": bounded * 1.0,
        "held_mean": mean,
        "held_factor": factor,
    }  # fmt: skip
