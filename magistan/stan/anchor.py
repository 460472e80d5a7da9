"""The coordinates of the rivals' Stan programs: `move` for the population, and `scatter` for the subjects.

Both are nearly standard normal about a first fit. `chunks/anchor_*.stan.jinja` hold the same map.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.manifold.population import Layout, Population
from magistan.native.course import Course, Information
from magistan.native.optimise import whitening
from magistan.stan.coordinates import free_slopes, to_free, to_omega
from magistan.stan.engines import Point


@dataclass(frozen=True)
class Anchor:
    layout: Layout
    omega: Floats  # with every SD and noise term positive
    phi: Floats  # (parameters, subjects)
    information: Information
    directions: Floats  # (ω, ω) in the coordinates of `to_free`

    @classmethod
    def at(
        cls, course: Course, layout: Layout, omega: Floats, phi: Floats, curvature: Floats | None = None
    ) -> "Anchor":
        """`curvature` is that of ω's log density. Without it, each subject's effects are taken as known."""
        fixed, entries, noise = layout.slices
        population, free = layout.population(omega), to_free(layout, omega)
        information = Information.at(course, phi, population.noise, layout.sizes)
        if curvature is None:
            counts = np.zeros(layout.size)
            counts[entries], counts[noise] = 2 * phi.shape[1], len(course.likelihood.value)
            curvature = np.diag(counts)
            slopes = layout.slopes(omega)[fixed]
            about_mean = information.about_mean(population.factor)[0][np.ix_(layout.fixed, layout.fixed)]
            curvature[fixed, fixed] = about_mean * np.outer(slopes, slopes)
        else:
            back = np.linalg.inv(free_slopes(layout, omega))
            curvature = back.T @ curvature @ back
        steps = np.ones(layout.size)
        steps[fixed] = layout.steps[fixed]
        return cls(layout, to_omega(layout, free), phi, information, whitening(curvature, steps))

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
