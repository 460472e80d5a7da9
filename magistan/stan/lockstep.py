"""Subjects side by side, so that one Stan operation takes them all from a node to the next. Stan counts from 1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.magi.curves import swept_curves
from magistan.magi.grid import CARRY_ROW, Grid, SubjectIndex, neighbours_of

NEWTON_STEPS = 2  # at each node of a nonlinear system, unless a check asks for more


@dataclass(frozen=True)
class Lockstep:
    """The nodes in the order (step, subject). A subject that has ended repeats its last node."""

    nodes: SubjectIndex

    @cached_property
    def node(self) -> Ints:
        """(steps, subjects)"""
        counts = self.nodes.counts
        return self.nodes.edges[:-1] + np.minimum(np.arange(counts.max())[:, None], counts - 1)

    @cached_property
    def live(self) -> Flags:
        """(steps, subjects) up to each subject's last node."""
        return np.arange(len(self.node))[:, None] < self.nodes.counts

    def place(self, copy: Ints | int = 0, copies: int = 1) -> Ints:
        """Stan's index (..., nodes) of each node, in lanes that hold this many copies of the subjects at each step."""
        nodes = self.nodes
        step = np.arange(nodes.edges[-1]) - nodes.spread(nodes.edges[:-1])
        return (step * copies + copy) * len(nodes.counts) + nodes.subject + 1


def with_idle(values: Floats, idle: float) -> Floats:
    """(..., nodes), and then the idle node's value."""
    return np.insert(values, values.shape[-1], idle, axis=-1)


def lanes_data(grid: Grid, phi: Floats) -> dict[str, Any]:
    """What `chunks/lanes_data.stan.jinja` declares, for curves near those at φ."""
    system, lanes, clock = grid.system, Lockstep(grid.nodes), grid.slope_inputs()[0]
    rows = np.pad(grid.rows, ((0, 0), (0, 1 + 2 * neighbours_of(system) - grid.rows.shape[1])))
    data = {
        "T": len(lanes.node),
        "step_node": np.where(lanes.live, lanes.node, grid.size) + 1,
        "row_count": len(rows),
        "row_weight": rows.T,
        "node_row": with_idle(grid.row, CARRY_ROW) + 1,
        "node_step": with_idle(grid.step, 0),
        "node_clock": with_idle(clock, clock[-1]),
        "node_jump": with_idle(grid.segment, grid.segment[-1]) + 1,
        "segment_inputs": grid.timeline.slope_inputs,
    }
    if system.copies:
        data["node_copied"] = with_idle(grid.timeline.copied[:, grid.segment] * grid.starts, 0)
    if all(map(system.is_linear_in, system.blocks)):
        return data
    # Newton starts from these curves' ratio where that shrinks, which keeps a sign, otherwise their difference.
    x = swept_curves(grid, phi)
    before = np.roll(x, 1, axis=1)
    share = np.divide(x, before, out=np.ones_like(x), where=(x * before > 0) & (np.abs(x) < np.abs(before)))
    share[:, grid.jump_node] = 0.0
    guess = {"guess_share": with_idle(share, 1), "guess_shift": with_idle(x - share * before, 0)}
    return data | guess | {"newton_steps": NEWTON_STEPS}
