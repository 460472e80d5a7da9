"""The discretisation set: the timeline's points and the nodes between them, for all subjects in one row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.arrays import Flags, Floats, Ints, offsets, ranges
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.manifold.system import System
from magistan.manifold.timeline import MOST_GRID_POINTS, Timeline

# At a segment's ends the equations are read this far inside it, so that `t < 5` has the segment's own value.
INSIDE = 1e-9


@dataclass(frozen=True)
class Sites:
    """Where one of the system's functions is evaluated. Every unit has at least one site."""

    node: Ints  # (sites,) never decreasing
    inputs: Floats  # (inputs, sites)
    counts: Ints  # (units,)

    @cached_property
    def edges(self) -> Ints:
        return offsets(self.counts)

    @cached_property
    def _runs(self) -> Ints:
        return np.flatnonzero(np.diff(self.node, prepend=-1))

    def spread(self, values: Floats) -> Floats:
        """(..., units) to (..., sites)."""
        return np.repeat(values, self.counts, axis=-1)

    def total(self, values: Floats) -> Floats:
        """(..., sites) summed to (..., units)."""
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def peak(self, values: Floats) -> Floats:
        """The largest of (..., sites) in each unit."""
        return np.maximum.reduceat(values, self.edges[:-1], axis=-1)

    def add_to(self, at_nodes: Floats, values: Floats) -> None:
        """Add (..., sites) to (..., nodes)."""
        if len(self._runs) < len(self.node):
            values = np.add.reduceat(values, self._runs, axis=-1)
        at_nodes[..., self.node[self._runs]] += values

    def runs(self, size: int) -> list[Ints]:
        """The units in runs of about `size` sites."""
        run = self.edges[:-1] // size
        return np.split(np.arange(len(run)), np.flatnonzero(np.diff(run)) + 1)

    def of_units(self, units: Ints) -> Ints:
        return ranges(self.edges[units], self.counts[units])

    def take(self, units: Ints, shift: Ints) -> "Sites":
        """The sites of `units`, whose nodes have moved by `shift` (one for each)."""
        chosen = self.of_units(units)
        node = self.node[chosen] + np.repeat(shift, self.counts[units])
        return Sites(node, self.inputs[:, chosen], self.counts[units])


@dataclass(frozen=True)
class Grid:
    """Nodes in order. The time of a jump appears twice: it ends one segment and starts the next."""

    system: System
    study: Study
    timeline: Timeline
    segment: Ints  # (nodes,)
    position: Floats  # (nodes,) since the segment's start
    observation_node: Ints  # (observations,)

    @classmethod
    def of_points(cls, system: System, study: Study, timeline: Timeline) -> "Grid":
        return cls(system, study, timeline, timeline.point_segment, timeline.point_position, timeline.observation_point)

    @cached_property
    def starts(self) -> Flags:
        """Which nodes start a segment."""
        return np.diff(self.segment, prepend=-1) > 0

    @cached_property
    def step(self) -> Floats:
        """The distance from the node before; 0 at a segment's start."""
        return np.where(self.starts, 0.0, np.diff(self.position, prepend=0.0))

    @cached_property
    def subject(self) -> Ints:
        return self.timeline.subject[self.segment]

    @cached_property
    def stretch(self) -> Floats:
        """Time per unit of position at each node, at the timeline's reference parameters."""
        timeline = self.timeline
        return np.where(timeline.moves, timeline.end[:, 0] - timeline.start[:, 0], 1.0)[self.segment]

    @cached_property
    def time(self) -> Floats:
        return self.timeline.start[self.segment, 0] + self.position * self.stretch

    @cached_property
    def remembered(self) -> dict[bytes, Floats]:
        """The last of `multistep_weights` on this grid, which the next survey nearly always asks for again."""
        return {}

    def subdivide(self, parts: Ints) -> tuple["Grid", Ints, Floats]:
        """Cut the step up to each node into `parts`.

        Also returns, for each new node, the old node that ends its step and how far along that step it is.
        """
        parts = np.where(self.starts, 1, parts)
        if parts.sum(dtype=float) > MOST_GRID_POINTS:
            raise InputError(
                f"{self.study.origin}: the grid would have {parts.sum(dtype=float):,.0f} points, and the limit "
                f"is {MOST_GRID_POINTS:,}. Lower [settings] insert, or fit fewer subjects or doses at once."
            )
        parts = parts.astype(np.intp)
        old = np.repeat(np.arange(len(parts)), parts)
        along = ranges(np.ones_like(parts), parts) / parts[old]
        position = self.position[old] - (1 - along) * self.step[old]
        observation_node = (np.cumsum(parts) - 1)[self.observation_node]
        finer = Grid(self.system, self.study, self.timeline, self.segment[old], position, observation_node)
        return finer, old, along

    def _sites(self, node: Ints, inputs: list[Floats]) -> Sites:
        counts = np.bincount(self.subject[node], minlength=len(self.study.subjects))
        return Sites(node, np.vstack(inputs), counts)

    def slope_inputs(self, segment: Ints, position: Floats) -> Floats:
        """The inputs of `System.slope` at any positions."""
        timeline, covariates = self.timeline, self.study.records.covariates
        span = timeline.span[segment]
        if self.system.switches.function.outputs:
            position = np.clip(position, INSIDE * span, (1 - INSIDE) * span)
        constant = [covariates[:, timeline.record[segment]], timeline.rates[:, segment]]
        if not self.system.has_moving_events:
            return np.vstack([timeline.start[segment, 0] + position, *constant])
        clocks = []
        for clock in (timeline.start[segment], timeline.end[segment]):
            _, base, route, record, lagged, length = clock.T
            on_route = route == np.arange(len(timeline.rates))[:, None]
            clocks += [base, on_route * lagged, on_route * length, covariates[:, record.astype(np.intp)]]
        return np.vstack([position, *constant, span, *clocks])

    @cached_property
    def nodes(self) -> Sites:
        return self._sites(np.arange(len(self.segment)), [self.slope_inputs(self.segment, self.position)])

    @cached_property
    def jumps(self) -> Sites:
        timeline = self.timeline
        covariates = self.study.records.covariates[:, timeline.jump_record]
        inputs = [timeline.start[:, 0], covariates, timeline.reset, timeline.amounts]
        return self._sites(np.flatnonzero(self.starts), inputs)

    @cached_property
    def observations(self) -> Sites:
        records, record = self.study.records, self.study.observations.record
        return self._sites(self.observation_node, [records.time[record], records.covariates[:, record]])

    def interpolate(self, x: Floats, slope: Floats, node: Ints, along: Floats) -> Floats:
        """The cubic through values and slopes (states, nodes), `along` the steps that end at `node`."""
        before = np.maximum(node - 1, 0)
        rise, step = x[:, node] - x[:, before], self.step[node]
        bend = (1 - along) * (step * slope[:, before] - rise) - along * (step * slope[:, node] - rise)
        return x[:, node] - (1 - along) * rise + along * (1 - along) * bend
