"""Between-occasion variability in Stan, whose programs then take each piece of a subject's records for a subject.

Clusters are the same one level up: a cluster stands for the subject, and its subjects for the pieces.
`chunks/pieces*.stan.jinja` hold the other half. Stan counts from 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.classes import first_covariates
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
from magistan.magi.clusters import Clusters
from magistan.magi.grid import Grid
from magistan.magi.occasion_blocks import OccasionBlocks
from magistan.magi.problem import Problem
from magistan.stan.study import study_data


@dataclass(frozen=True)
class InPieces:
    """A problem as the programs see it, which is as it stands unless it has `pieces`."""

    grid: Grid
    likelihood: Likelihood
    layout: ParameterMap
    pieces: OccasionBlocks | None
    clusters: Clusters | None

    @classmethod
    def of(cls, problem: Problem, layout: ParameterMap) -> "InPieces":
        if (pieces := problem.pieces) is None:
            return cls(problem.grid, problem.likelihood, layout, None, problem.clusters)
        return cls(pieces.grid, pieces.likelihood, layout.with_occasions(pieces.system.occasions), pieces, None)

    def phi(self, whole: Floats) -> Floats:
        return self.pieces.phi.split(whole) if self.pieces else whole

    def z(self, whole: Floats) -> Floats:
        return self.effects(self.pieces.z.split(whole) if self.pieces else whole, 0)

    def effects(self, values: Floats, axis: int) -> Floats:
        """With one more effect, which acts on nothing, if subjects have none: see `at_least_one_effect`."""
        others = self.pieces.own if self.pieces else len(self.layout.shared)
        return values if values.shape[axis] > others else np.insert(values, others, 0.0, axis=axis)

    @cached_property
    def own(self) -> Ints:
        """Return the entries of z that are a piece's own."""
        if self.clusters:
            return np.delete(np.arange(self.effects(self.layout.template[1], 1).shape[1]), self.layout.shared)
        return self.layout.by_occasion[1].ravel()

    @property
    def data(self) -> dict[str, Any]:
        data = study_data(self.grid, self.layout, self.likelihood)
        if self.layout.system.spec.shares:
            covariates = first_covariates(self.grid.study.records)
            data |= {"C": covariates.shape[1], "shares_at_inputs": covariates}
        if (wholes := Clusters(self.pieces.subjects.subject) if self.pieces else self.clusters) is None:
            return data
        factor, layer = self.effects(self.layout.template[1], 1), np.arange(wholes.counts.max())[:, None]
        owned = np.where(layer < wholes.counts, wholes.members.take(wholes.edges[:-1] + layer, mode="clip"), data["S"])
        return data | {
            "Q": factor.shape[1], "held_factor": factor,
            "U": len(wholes.counts), "K": self.layout.system.occasions, "V": len(layer),
            "own_first": np.append(self.own, np.delete(np.arange(factor.shape[1]), self.own)) + 1,
            "piece_owner": wholes.of + 1,
            "piece_edge": wholes.edges,
            "owned_piece": owned.ravel() + 1,
        }  # fmt: skip


def whole_draws(pieces: OccasionBlocks, layout: ParameterMap, omega: Floats, phi: Floats, seed: int) -> Floats:
    """Subjects' φ (chains, draws, φ, subjects) from the pieces', at ω (chains, draws, ω).

    An occasion that no observation bears on is drawn from the population.
    """
    whole, rows = pieces.phi.join(np.moveaxis(phi, 2, 0)), layout.by_occasion[0]
    read = pieces.phi.join(np.ones(phi.shape[2:]))[rows, None, None] > 0
    drawn = layout.occasion_sds(omega)[..., None] * np.random.default_rng(seed).standard_normal(whole[rows].shape)
    whole[rows] = np.where(read, whole[rows], drawn)
    return np.moveaxis(whole, 0, 2)
