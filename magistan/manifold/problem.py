"""One discretised posterior: everything that stays fixed while the parameters are searched."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Floats, Ints, offsets
from magistan.manifold.grid import Grid, Sites
from magistan.manifold.likelihood import Likelihood, Misfit
from magistan.manifold.rows import Rows, X
from magistan.manifold.system import System

# A batch has about this many numbers in each work array, which bounds memory and suits the processor's cache.
BATCH_SIZE = 250_000


@dataclass(frozen=True)
class Problem:
    """Independent *units*, each with its own φ. A unit is a subject, or several that are pooled."""

    system: System
    nodes: Sites
    jumps: Sites
    observations: Sites
    rows: Rows
    misfit: Misfit

    @classmethod
    def on(cls, grid: Grid, rows: Rows, misfit: Misfit) -> "Problem":
        return cls(grid.system, grid.nodes, grid.jumps, grid.observations, rows, misfit)

    @property
    def units(self) -> int:
        return len(self.nodes.counts)

    @property
    def likelihood(self) -> Likelihood:
        """The misfit, where it must be the model's own."""
        assert isinstance(self.misfit, Likelihood)
        return self.misfit

    @cached_property
    def jump_weights(self) -> Floats:
        """(states, jumps): what each jump is multiplied by in its row."""
        return self.rows.weights[X, 0, :, 0][:, self.jumps.node]

    def take(self, units: Ints) -> "Problem":
        """These units alone, in this order. One may be taken many times."""
        if np.array_equal(units, np.arange(self.units)):
            return self
        shift = offsets(self.nodes.counts[units])[:-1] - self.nodes.edges[units]
        return Problem(
            self.system,
            self.nodes.take(units, shift),
            self.jumps.take(units, shift),
            self.observations.take(units, shift),
            self.rows.take(self.nodes.of_units(units)),
            self.misfit.take(self.observations.of_units(units)),
        )

    def batches(self) -> list[Ints]:
        """The units in runs that are quick to solve together."""
        variables = len(self.system.slope.function.variables)
        return self.nodes.runs(max(BATCH_SIZE // variables**2, 1000))

    def pooled(self) -> "Problem":
        """All units as one."""

        def pool(sites: Sites) -> Sites:
            return replace(sites, counts=np.array([len(sites.node)]))

        return replace(self, nodes=pool(self.nodes), jumps=pool(self.jumps), observations=pool(self.observations))
