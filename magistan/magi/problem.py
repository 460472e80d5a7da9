"""One discretised posterior: everything that stays fixed while the parameters are searched."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magistan.core.classes import copies
from magistan.core.clusters import cluster_numbers, cluster_rows
from magistan.core.likelihood import Likelihood
from magistan.core.occasions import occasion_rows
from magistan.kernel.library import Bundle, Jobs
from magistan.magi.clusters import Clusters
from magistan.magi.grid import Grid
from magistan.magi.observation_programs import local, observation_arrays, swept
from magistan.magi.occasion_blocks import OccasionBlocks
from magistan.magi.programs import banded_programs, sweep_programs
from magistan.magi.rows import Rows

KERNEL_SCALES = ("identity", "log", "logit")  # as `Scale` in `modes.hpp`


@dataclass(frozen=True)
class Problem:
    """With `rows`, the curves have slack about them. Without, they are the sweep's, on the grid's own value rows."""

    grid: Grid
    likelihood: Likelihood
    rows: Rows | None = None
    is_mixed: bool = True  # False for a mixture's subjects that are each in one class only

    @property
    def copies(self) -> int:
        """Return how many copies it has of each subject."""
        return copies(self.grid.system.spec) if self.is_mixed else 1

    @cached_property
    def units(self) -> Clusters:
        """Return the groups that are independent: the clusters, or else each subject with its copies."""
        return Clusters(cluster_numbers(self.grid.study, self.copies))

    @cached_property
    def clusters(self) -> Clusters | None:
        """Return the `units`, if anything varies between clusters."""
        return self.units if len(cluster_rows(self.grid.system)) else None

    @cached_property
    def jobs(self) -> Jobs:
        """Return those of `second_order`."""
        if (clusters := self.clusters) is None:
            return self.grid.jobs
        return Jobs(clusters.total(self.grid.nodes.counts).repeat(clusters.lanes) // clusters.lanes)

    @property
    def subjects(self) -> int:
        return len(self.grid.nodes.counts)

    @cached_property
    def pieces(self) -> OccasionBlocks | None:
        """Those that the kernel works on, if anything varies by occasion. Otherwise each subject is one."""
        return (
            OccasionBlocks.of(self.grid, self.likelihood)
            if occasion_rows(self.grid.system).size and not (self.rows or self.clusters)
            else None
        )

    @cached_property
    def first_order(self) -> Bundle:
        """For Gauss-Newton's steps, which take each subject alone."""
        return self._arrays(1)

    @cached_property
    def second_order(self) -> Bundle:
        """For Newton's steps, and the gradient of Laplace's approximation."""
        return self._arrays(2)

    def for_draws(self, order: int) -> Bundle:
        """For each piece's density, and with an `order` of 1 its gradient."""
        grid, likelihood = (self.pieces or self).grid, (self.pieces or self).likelihood
        observations = observation_arrays(swept, grid, likelihood, order)
        return Bundle(grid=grid.arrays, observations=observations, programs=sweep_programs(grid.system, order))

    def _arrays(self, order: int) -> Bundle:
        pieces, rows = self.pieces, self.rows
        grid, likelihood = (pieces or self).grid, (pieces or self).likelihood
        system, edges = grid.system, pieces.subjects.edges if pieces else np.arange(self.subjects + 1)
        scales = np.array([*map(KERNEL_SCALES.index, system.scales), *[0] * likelihood.noise_count], int)
        observations = observation_arrays(local if rows else swept, grid, likelihood, order)
        shared = {"grid": grid.arrays, "observations": observations, "scales": scales, "newton": order > 1}
        shared |= {"piece_edges": edges, "piece_order": np.arange(edges[-1]), "own": pieces.own if pieces else 0}
        shared["together"] = False
        if order > 1 and (clusters := self.clusters):
            own = len(system.varying) - len(cluster_rows(system))
            shared |= {"piece_edges": clusters.lane_edges, "piece_order": clusters.members, "own": own}
            shared["together"] = clusters.lanes > 1
        if rows is None:
            return Bundle(programs=sweep_programs(system, order), **shared)
        programs = banded_programs(system, len(scales), order)
        return Bundle(programs=programs, weights=rows.weights, width=rows.width, **shared)
