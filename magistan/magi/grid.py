"""The discretisation set: the timeline's points and the nodes between them, for all subjects in one row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Flags, Floats, Ints, offsets, ranges
from magistan.core.likelihood import Readings
from magistan.core.system import System
from magistan.core.timeline import Timeline
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.rows import F, X

MOST_GRID_POINTS = 100_000_000  # about 4 GB
# The first rows of every table of value rows, as in `block.hpp`.
RESET_ROW, CARRY_ROW, TRAPEZOID_ROW = range(3)
FIRST_ROWS = np.array([[0, 0, 0], [0, 1, 0], [0.5, 1, 0.5]])
MOST_NEIGHBOURS = 32  # further nodes would have no weight to speak of


def neighbours_of(system: System) -> int:
    """How many nodes a value row of the normalised posterior may look back over."""
    return min(system.spec.settings.neighbours, MOST_NEIGHBOURS)


@dataclass(frozen=True)
class SubjectIndex:
    """Where one of the system's functions is evaluated. Every subject has at least one site."""

    edges: Ints  # (subjects + 1,)

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.edges)

    @property
    def subject(self) -> Ints:
        return self.spread(np.arange(len(self.counts)))

    def spread(self, values: Floats) -> Floats:
        """(..., subjects) to (..., sites)."""
        return np.repeat(values, self.counts, axis=-1)

    def total(self, values: Floats) -> Floats:
        """(..., sites) summed to (..., subjects)."""
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def peak(self, values: Floats) -> Floats:
        """The largest of (..., sites) in each subject."""
        return np.maximum.reduceat(values, self.edges[:-1], axis=-1)


@dataclass(frozen=True)
class Grid:
    """Nodes in order. The time of a jump appears twice: it ends one segment and starts the next.

    Each node has a value row of the normalised posterior, x = h f + Σ (a x + b f) over the nodes before it. A row of
    the table holds h, and then each a and b, for a step of 1.
    """

    study: Study
    timeline: Timeline
    nodes: SubjectIndex
    observations: SubjectIndex
    observation_node: Ints  # (observations,)
    segment: Ints  # (nodes,)
    position: Floats  # (nodes,) since the segment's start
    row: Ints  # (nodes,) in `rows`
    rows: Floats  # (rows, 1 + 2 neighbours)

    @classmethod
    def of_points(cls, study: Study, timeline: Timeline) -> "Grid":
        """On a timeline whose marks are the study's observations, with rows that look back over one node."""
        segment, subjects = timeline.point_segment, np.arange(len(study.subjects) + 1)
        nodes = SubjectIndex(np.searchsorted(timeline.subject[segment], subjects))
        observations = SubjectIndex(np.searchsorted(study.records.subject[study.observations.record], subjects))
        row = np.full(len(segment), TRAPEZOID_ROW, np.int32)
        row[np.diff(segment, prepend=-1) > 0] = np.where(timeline.reset, RESET_ROW, CARRY_ROW)
        return cls(
            study, timeline, nodes, observations, timeline.mark_point, segment.astype(np.int32),
            timeline.point_position, row, FIRST_ROWS,
        )  # fmt: skip

    @property
    def system(self) -> System:
        return self.timeline.system

    @property
    def size(self) -> int:
        return len(self.segment)

    @property
    def starts(self) -> Flags:
        """Which nodes start a segment."""
        return self.row < TRAPEZOID_ROW

    @cached_property
    def jump_node(self) -> Ints:
        return np.flatnonzero(self.starts)

    @cached_property
    def step(self) -> Floats:
        """The distance from the node before; 0 at a segment's start."""
        return np.where(self.starts, 0.0, np.diff(self.position, prepend=0.0))

    @property
    def stretch(self) -> Floats:
        """Time per unit of position at each node, at the timeline's reference parameters."""
        return np.where(self.timeline.moves, self.timeline.length, 1.0)[self.segment]

    @cached_property
    def time(self) -> Floats:
        return self.timeline.start.time[self.segment] + self.position * self.stretch

    @cached_property
    def multistep(self) -> Floats:
        """The value rows as weights (2, neighbours + 1, nodes) on x and f, by how many nodes back they look."""
        rows = self.rows[self.row].T
        weights = np.ones((2, len(rows) // 2 + 1, self.size))
        weights[X, 1:], weights[F] = -rows[1::2], -rows[::2] * self.step
        return weights

    @cached_property
    def arrays(self) -> Bundle:
        return Bundle(
            segments=self.timeline.arrays, node_edges=self.nodes.edges, observation_edges=self.observations.edges,
            observation_node=self.observation_node, segment=self.segment, position=self.position, row=self.row,
            rows=self.rows, neighbours=self.rows.shape[1] // 2,
        )  # fmt: skip

    @cached_property
    def jobs(self) -> Jobs:
        """One for each subject."""
        return Jobs(self.nodes.counts)

    def pooled(self, count: int) -> "Grid":
        """With every `count` subjects taken as one, which goes through their records in turn."""
        return replace(
            self,
            nodes=SubjectIndex(self.nodes.edges[::count]),
            observations=SubjectIndex(self.observations.edges[::count]),
        )

    def subdivide(self, parts: Floats) -> "Grid":
        """Cut the step up to each node into `parts`, with rows that look back over one node."""
        parts = np.where(self.starts, 1, parts)
        if parts.sum(dtype=float) > MOST_GRID_POINTS:
            raise InputError(
                f"{self.study.origin}: the grid would have {parts.sum(dtype=float):,.0f} points, and the limit "
                f"is {MOST_GRID_POINTS:,}. Lower [settings] insert, or fit fewer subjects or doses at once."
            )
        parts = parts.astype(np.intp)
        edges = offsets(parts)
        position = np.repeat(self.position, parts) + ranges(1 - parts, parts) * np.repeat(self.step / parts, parts)
        return Grid(
            self.study, self.timeline, SubjectIndex(edges[self.nodes.edges]), self.observations,
            edges[self.observation_node + 1] - 1, np.repeat(self.segment, parts), position,
            np.repeat(np.minimum(self.row, TRAPEZOID_ROW), parts), FIRST_ROWS,
        )  # fmt: skip

    def slope_inputs(self, nodes: Ints | slice = slice(None), back: float = 0.0) -> Floats:
        """Return those of `System.slope` (inputs, nodes), this share of each step before its node."""
        low, high = (limit[self.segment[nodes]] for limit in self.timeline.inside)
        inputs = self.timeline.slope_inputs[:, self.segment[nodes]]
        inputs[0] += np.clip(self.position[nodes] - back * self.step[nodes], low, high)
        return inputs

    @cached_property
    def last_doses(self) -> Floats:
        """`Timeline.last_doses` (inputs, observations)."""
        return self.timeline.last_doses[:, self.segment[self.observation_node]]

    def theta(self, phi: Floats) -> Floats:
        """At each node, from φ (parameters, ..., subjects)."""
        return self.nodes.spread(self.system.natural(phi))

    def readings(self, phi: Floats, x: Floats) -> Readings:
        """Each observation's (..., observations), from the states `x` (states, ..., observations) there."""
        records, observed = self.study.records, self.study.observations
        theta = self.observations.spread(self.system.natural(phi))
        sites = records.time[None, observed.record], records.covariates[:, observed.record], self.last_doses
        return Readings.of(self.system.prediction(x, theta, *sites), self.system.spec, observed.endpoint)
