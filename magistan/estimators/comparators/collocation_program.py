"""The collocation program and its data."""

from typing import Any

import numpy as np
import sympy

from magistan.core.likelihood import Likelihood
from magistan.core.system import System
from magistan.estimators.comparators.matrix_exponential import nonlinear_states
from magistan.estimators.comparators.splines import Knots
from magistan.stan.anchor import Anchor
from magistan.stan.engines import StanFiles
from magistan.stan.priors import Priors
from magistan.stan.render import Names, StanPrinter, render
from magistan.stan.study import study_data


def _jacobian(system: System, names: Names) -> dict[str, Any]:
    """∂f/∂x, row by row."""
    function, states = system.slope, range(len(system.states))
    entries = [function.first.get((row, column), sympy.S.Zero) for row in states for column in states]
    used = set().union(*(entry.free_symbols for entry in entries))
    sources = {state: f"x[{index}]" for index, state in enumerate(system.states, 1)}
    sources |= {name: f"col(theta, {index})" for index, name in enumerate(system.theta, 1)}
    sources |= {name: f"inputs[{index}]" for index, name in enumerate(function.inputs, 1)}
    variables = {name: names.of(name) for name in sources if name in used}
    terms, codes = StanPrinter(variables).vectors(entries, "n")
    return {
        "variables": [(local, sources[name]) for name, local in variables.items()],
        "terms": terms,
        "entries": codes,
    }


def collocation_files(knots: Knots, likelihood: Likelihood, anchor: Anchor, priors: Priors) -> StanFiles:
    grid, layout, names = knots.grid, anchor.layout, Names()
    system, nodes = grid.system, np.arange(grid.size)
    linear = not nonlinear_states(system)
    code = render(
        "collocation", layout, names,
        **priors.context, sampler=True, linear=linear, by_states=_jacobian(system, names),
    )  # fmt: skip
    resets = grid.jump_node[grid.timeline.reset]
    levels = max(1, int(np.diff(resets, append=len(nodes)).max() - 1).bit_length())
    knot_scale, defect_scale = knots.residual_scales()
    data = {
        "node_subject": grid.nodes.subject + 1,
        "node_jump": np.where(grid.starts, grid.segment, len(grid.jump_node)) + 1,
        "step": grid.step,
        "carries": ~np.isin(nodes, resets) * 1.0,
        "levels": levels,
        "back": np.maximum(nodes - 2 ** np.arange(levels)[:, None], 0) + 1,
        "knot_inputs": grid.slope_inputs(),
        "middle_inputs": grid.slope_inputs(back=0.5),
        "knot_scale": knot_scale,
        "defect_scale": defect_scale,
        "newton_steps": 1,
        "x_guess": knots.x,
    }
    if not linear:
        data |= {"phi_guess": anchor.phi.T, "response": knots.response(layout.sizes)}
    start = {
        **anchor.point(anchor.omega, anchor.effects(anchor.omega, anchor.phi)),
        "at_knots": np.zeros(knot_scale.size),
        "at_middles": np.zeros(knot_scale.size),
    }
    return StanFiles(code, study_data(grid, layout, likelihood) | anchor.data | priors.data | data, start)
