"""The data that `chunks/study.stan.jinja` declares. Stan counts from 1."""

from typing import Any

import numpy as np

from magistan.manifold.grid import Grid
from magistan.manifold.likelihood import Likelihood
from magistan.manifold.population import Layout
from magistan.stan.render import observation_groups


def study_data(grid: Grid, layout: Layout, likelihood: Likelihood) -> dict[str, Any]:
    mean, factor, _ = layout.template
    # A model without random effects gets one that acts on nothing, which spares the programs a special case.
    factor = factor if factor.shape[1] else np.zeros((len(mean), 1))
    groups = observation_groups(likelihood)
    bounded = (likelihood.side != 0) & np.isfinite(likelihood.far_limit)
    return {
        "S": len(grid.study.subjects), "N": len(grid.step), "J": len(grid.jumps.node),
        "O": len(likelihood.value), "M": len(grid.system.states), "P": len(mean), "Q": factor.shape[1],
        "W": layout.size,
        "jump_subject": grid.timeline.subject + 1,
        "observation_subject": grid.subject[grid.observation_node] + 1,
        "observation_node": grid.observation_node + 1,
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
