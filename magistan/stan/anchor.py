"""The coordinates of the joint Stan programs: `move` for the population, and `scatter` for the subjects.

Both are nearly standard normal about a first fit. `chunks/anchor_*.stan.jinja` hold the same map.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import ParameterMap, Population
from magistan.magi.hessian import whitening
from magistan.magi.information import Information
from magistan.stan.coordinates import free_slopes, to_free, to_omega
from magistan.stan.engines import Point


@dataclass(frozen=True)
class Anchor:
    layout: ParameterMap
    omega: Floats  # with every SD and noise term positive
    phi: Floats  # (parameters, subjects)
    information: Information
    directions: Floats  # (ω, ω) in the coordinates of `to_free`

    @classmethod
    def at(
        cls, layout: ParameterMap, omega: Floats, phi: Floats, information: Information, curvature: Floats
    ) -> "Anchor":
        """`curvature` is that of ω's log density."""
        back = np.linalg.inv(free_slopes(layout, omega))
        return cls.whitened(layout, omega, phi, information, back.T @ curvature @ back)

    @classmethod
    def whitened(
        cls, layout: ParameterMap, omega: Floats, phi: Floats, information: Information, curvature: Floats
    ) -> "Anchor":
        """The same, with `curvature` in the coordinates of `to_free`."""
        steps, fixed = np.ones(layout.size), layout.slices[0]
        steps[fixed] = np.where(np.isfinite(layout.bounds).any(axis=0), 1.0, layout.steps)[fixed]
        return cls(layout, to_omega(layout, to_free(layout, omega)), phi, information, whitening(curvature, steps))

    @property
    def data(self) -> dict[str, Any]:
        return {
            "anchor": to_free(self.layout, self.omega),
            "directions": self.directions,
            "information": self.information.matrix.reshape(self.phi.shape[1], -1),
            "pull": self.information.pull,
        }

    def _conditional(self, population: Population) -> tuple[Floats, Floats]:
        """The mean (subjects, effects) of z, and the upper Cholesky factors of its precision."""
        root = np.linalg.cholesky(self.information.curvature(population.factor), upper=True)
        return self.information.effects(population.mean, population.factor).T, root

    def point(self, omega: Floats, z: Floats) -> Point:
        """The coordinates of ω, whose SDs are positive, and of z (effects, subjects)."""
        move = np.linalg.solve(self.directions, to_free(self.layout, omega) - to_free(self.layout, self.omega))
        centre, root = self._conditional(self.layout.population(omega))
        scatter = np.einsum("sab,sb->as", root, z.T - centre)
        return {"move": move, "scatter": scatter.ravel() if len(z) else np.zeros(z.shape[1])}

    def omega_at(self, move: Floats) -> Floats:
        """ω (..., size) from `move` (..., size)."""
        return to_omega(self.layout, to_free(self.layout, self.omega) + move @ self.directions.T)

    def phi_at(self, omega: Floats, scatter: Floats) -> Floats:
        """φ (parameters, subjects) at one point."""
        population = self.layout.population(omega)
        centre, root = self._conditional(population)
        scatter = scatter.reshape(-1, len(centre))[: centre.shape[1]]
        return population.phi((centre + np.linalg.solve(root, scatter.T[..., None])[..., 0]).T)

    def effects(self, omega: Floats, phi: Floats) -> Floats:
        """The z (effects, subjects) that comes nearest to φ under ω."""
        population = self.layout.population(omega)
        units = self.layout.sizes[:, None]
        return np.linalg.pinv(population.factor / units) @ ((phi - population.mean) / units)
