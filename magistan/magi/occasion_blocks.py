"""A subject's records as *pieces* that share no curve and no occasion, so that a fit's cost is linear in their number.

A piece ends where the states are emptied, by a reset or a dose at steady state, unless an occasion goes on past that.
Its φ has the subject's own entries, and the effects of only as many occasions as the longest piece spans.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.likelihood import Likelihood
from magistan.core.occasions import in_phi, in_z, occasion_rows, replaced, with_occasions
from magistan.core.population import Population
from magistan.core.system import System
from magistan.magi.grid import Grid, SubjectIndex
from magistan.spec.functions import symbol
from magistan.spec.model import Free
from magistan.spec.occasions import OCCASION, occasion_covariate


@dataclass(frozen=True)
class Places:
    """Where the entries of the pieces' φ, or of their z, are in their subjects'."""

    span: slice  # a subject's entries for its occasions
    own: Ints  # (a piece's own entries, pieces)
    used: Flags  # the same: False where a piece has fewer occasions than the longest
    owner: Ints  # (pieces,)

    def _every(self, size: int) -> tuple[Ints, Flags]:
        """`own` and `used` for all entries, where a subject has so many."""
        entries = np.repeat(np.arange(size)[:, None], len(self.owner), axis=1)
        return replaced(entries, self.span, self.own), replaced(entries >= 0, self.span, self.used)

    def _whole_size(self, size: int) -> int:
        return size - len(self.own) + self.span.stop - self.span.start

    def leading(self, size: int) -> Ints:
        """The entries of a subject that has so many, which a piece has if it spans the first occasions."""
        return replaced(np.arange(size), self.span, self.span.start + np.arange(len(self.own)))

    def split(self, values: Floats) -> Floats:
        """(entries, ..., subjects) as the pieces have them: (entries, ..., pieces)."""
        place, used = self._every(len(values))
        return np.moveaxis(np.moveaxis(values, 0, -2)[..., place, self.owner] * used, -2, 0)

    def join(self, values: Floats) -> Floats:
        """The inverse of `split`. An occasion that no piece reads has zero."""
        whole = np.zeros((self._whole_size(len(values)), *values.shape[1:-1], self.owner[-1] + 1))
        place, used = self._every(len(whole))
        entry, piece = np.nonzero(used)
        whole[place[entry, piece], ..., self.owner[piece]] = values[entry, ..., piece]
        return whole

    def only(self, pieces: Ints, subjects: SubjectIndex) -> "Places":
        """For some `subjects`, whose sites are these pieces."""
        return Places(self.span, self.own[:, pieces], self.used[:, pieces], subjects.subject)

    def total(self, matrices: Floats) -> Floats:
        """The sum (entries, entries, subjects) of the pieces' matrices, each in its place."""
        size = self._whole_size(len(matrices))
        (place, used), whole = self._every(size), np.zeros((size, size, self.owner[-1] + 1))
        np.add.at(whole, (place[:, None], place, self.owner), matrices * (used[:, None] & used))
        return whole


@dataclass(frozen=True)
class OccasionBlocks:
    """`grid` takes each piece for a subject. It and `likelihood` count occasions from the piece's first."""

    whole: System
    grid: Grid
    likelihood: Likelihood
    subjects: SubjectIndex  # whose sites are the pieces
    first: Ints  # (pieces,) each one's first occasion
    count: Ints  # (pieces,) and how many it spans

    @classmethod
    def of(cls, grid: Grid, likelihood: Likelihood) -> "OccasionBlocks":
        system, timeline, records = grid.system, grid.timeline, grid.timeline.schedule.records
        resets, row = np.flatnonzero(timeline.reset), occasion_covariate(system.spec)
        assert row is not None
        low, high = _occasions_read(grid, likelihood, row)
        # Counted through the study, no later run of segments may read an occasion that an earlier one has reached.
        before = timeline.subject[resets] * system.occasions
        reached, ahead = np.maximum.accumulate(before + high), np.minimum.accumulate((before + low)[::-1])[::-1]
        opens = np.flatnonzero(np.append(True, reached[:-1] < ahead[1:]))
        first, last, segment = np.minimum.reduceat(low, opens), np.maximum.reduceat(high, opens), resets[opens]
        nodes = SubjectIndex(np.append(grid.jump_node[segment], grid.size))
        observations = SubjectIndex(np.searchsorted(grid.observation_node, nodes.edges))

        covariates, sites = records.covariates.copy(), likelihood.sites.copy()
        piece = np.searchsorted(timeline.start.record[segment], np.arange(len(records.time)), "right") - 1
        covariates[row] -= first[piece]
        sites[1 + row] -= observations.spread(first)
        narrow = with_occasions(system, int((last - first).max()) + 1)
        schedule = replace(timeline.schedule, system=narrow, records=replace(records, covariates=covariates))
        cut = replace(grid, timeline=replace(timeline, schedule=schedule), nodes=nodes, observations=observations)
        subjects = SubjectIndex(np.searchsorted(nodes.edges, grid.nodes.edges))
        return cls(system, cut, replace(likelihood, sites=sites), subjects, first, last - first + 1)

    @property
    def system(self) -> System:
        return self.grid.system

    @cached_property
    def own(self) -> int:
        """How many entries of a piece's φ or z are its own."""
        return occasion_rows(self.system).size

    def _places(self, span: slice) -> Places:
        each, entry = self.own // self.system.occasions, np.arange(self.own)[:, None]
        used = entry < each * self.count
        return Places(span, span.start + (each * self.first + entry) * used, used, self.subjects.subject)

    @cached_property
    def phi(self) -> Places:
        return self._places(in_phi(self.whole))

    @cached_property
    def z(self) -> Places:
        return self._places(in_z(self.whole))

    def population(self, whole: Population) -> Population:
        """That of a piece."""
        rows, columns = self.phi.leading(len(whole.factor)), self.z.leading(whole.factor.shape[1])
        effects = whole.factor[:, self.z.span]
        assert np.count_nonzero(effects) == np.count_nonzero(effects[self.phi.span].diagonal())
        factor = whole.factor[np.ix_(rows, columns)]
        return replace(whole, mean=whole.mean[rows], factor=factor, sizes=whole.sizes[rows])

    def shared_first(self, size: int) -> Ints:
        """The order in which the kernel holds a piece's z, of this size: its own entries come last."""
        own = in_z(self.system)
        return np.r_[: own.start, own.stop : size, own]


def _occasions_read(grid: Grid, likelihood: Likelihood, row: int) -> tuple[Ints, Ints]:
    """The first and the last in each run of segments from a reset on."""
    timeline, spec = grid.timeline, grid.system.spec
    occasion, run = timeline.schedule.records.covariates[row].astype(int), np.cumsum(timeline.reset) - 1
    # A reset record often still has the occasion that it ends, and then only initial values can read that.
    starts_read = any(not isinstance(each, Free) and each.has(symbol(OCCASION)) for each in spec.initial.values())
    lasts = timeline.moves | (timeline.length > 0)
    readers = [
        (run[lasts], occasion[timeline.record[lasts]]),
        (run[timeline.moves], occasion[timeline.end.record[timeline.moves]]),
        (run[acts := ~timeline.reset | timeline.moves | starts_read], occasion[timeline.start.record[acts]]),
        (run[grid.segment[grid.observation_node]], likelihood.sites[1 + row].astype(int)),
    ]
    low, high = np.full(run[-1] + 1, grid.system.occasions), np.full(run[-1] + 1, -1)
    for reader, read in readers:
        np.minimum.at(low, reader, read)
        np.maximum.at(high, reader, read)
    return low, high
