"""The data that `chunks/study.stan.jinja` declares. Stan counts from 1."""

from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.families import KINDS
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.magi.grid import Grid


def at_least_one_effect(array: Floats, axis: int) -> Floats:
    """A model without random effects gets one that acts on nothing, which spares the programs a special case."""
    return array if array.shape[axis] else np.insert(array, 0, 0.0, axis=axis)


def group_data(likelihood: Likelihood, endpoints: int) -> dict[str, Any]:
    count, key = len(likelihood.group), len(KINDS) * likelihood.endpoint + (likelihood.data[2] != 0)
    groups = [np.flatnonzero(key == each) for each in range(len(KINDS) * endpoints)]
    links = {"parent": np.where(likelihood.links, likelihood.parents, count) + 1, "links": likelihood.link_data.T}
    return {
        "group_size": list(map(len, groups)),
        **{f"group{number}": members + 1 for number, members in enumerate(groups, 1)},
        "ungroup": np.argsort(np.concatenate(groups)) + 1,
        "own_endpoint": likelihood.endpoint * count + np.arange(count) + 1,
        "measured": likelihood.data.T,
    } | (links if len(likelihood.links) else {})


def study_data(grid: Grid, layout: ParameterMap, likelihood: Likelihood) -> dict[str, Any]:
    mean, factor = layout.template[0], at_least_one_effect(layout.template[1], 1)
    return {
        "S": len(grid.nodes.counts), "N": grid.size, "J": len(grid.jump_node), "O": len(likelihood.group),
        "M": len(grid.system.states), "P": len(mean), "Q": factor.shape[1], "W": layout.size,
        "jump_subject": grid.timeline.subject + 1,
        "observation_subject": grid.observations.subject + 1,
        "observation_node": grid.observation_node + 1,
        "jumps_at_inputs": grid.timeline.jump_inputs,
        "endpoints_at_inputs": np.vstack([likelihood.sites, grid.last_doses]),
        **group_data(likelihood, len(layout.system.spec.endpoints)),
        "held_mean": mean,
        "held_factor": factor,
    }  # fmt: skip
