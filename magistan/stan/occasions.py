"""Between-occasion variability in Stan, whose programs then take each piece of a subject's records for a subject.

`chunks/pieces*.stan.jinja` hold the other half. Stan counts from 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import first_covariates
from magistan.core.likelihood import Likelihood
from magistan.core.population import ParameterMap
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

    @classmethod
    def of(cls, problem: Problem, layout: ParameterMap) -> "InPieces":
        if (pieces := problem.pieces) is None:
            return cls(problem.grid, problem.likelihood, layout, None)
        return cls(pieces.grid, pieces.likelihood, layout.with_occasions(pieces.system.occasions), pieces)

    def phi(self, whole: Floats) -> Floats:
        return self.pieces.phi.split(whole) if self.pieces else whole

    def z(self, whole: Floats) -> Floats:
        return self.effects(self.pieces.z.split(whole) if self.pieces else whole, 0)

    def effects(self, values: Floats, axis: int) -> Floats:
        """With one more effect, which acts on nothing, if subjects have none: see `at_least_one_effect`."""
        own = self.pieces.own if self.pieces else 0
        return values if values.shape[axis] > own else np.insert(values, own, 0.0, axis=axis)

    @property
    def data(self) -> dict[str, Any]:
        data, pieces = study_data(self.grid, self.layout, self.likelihood), self.pieces
        if self.layout.system.spec.shares:
            covariates = first_covariates(self.grid.study.records)
            data |= {"C": covariates.shape[1], "shares_at_inputs": covariates}
        if pieces is None:
            return data
        factor, subjects = self.effects(self.layout.template[1], 1), pieces.subjects
        own, layer = self.layout.by_occasion[1].ravel(), np.arange(subjects.counts.max())[:, None]
        owned = np.where(layer < subjects.counts, subjects.edges[:-1] + layer, len(pieces.first))
        return data | {
            "Q": factor.shape[1], "held_factor": factor,
            "U": len(subjects.counts), "K": pieces.system.occasions, "V": len(layer),
            "own_first": np.append(own, np.delete(np.arange(factor.shape[1]), own)) + 1,
            "piece_owner": subjects.subject + 1,
            "piece_edge": subjects.edges,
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
