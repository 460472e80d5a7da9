"""Starting values for variability between clusters, from those of the same model without it."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.clusters import cluster_numbers, cluster_rows
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.initial.occasions import FIRST_OCCASION_SD, effect_size
from magistan.magi.refinement import Mesh

LEAST_PART = 0.3  # of the subjects' whole SD, that each of the two levels starts with


def with_clusters(system: System, plain: ParameterMap, omega: Floats, mesh: Mesh) -> tuple[ParameterMap, Floats, Mesh]:
    """Return the layout, ω and mesh of `system`, from those `without_clusters`.

    A cluster's effect starts as the mean of its subjects' own, which keep the rest.
    """
    rows, study, before = cluster_rows(system), mesh.grid.study, plain.population(omega)
    at, names = np.full(len(rows), rows[0]), [each.name for each in plain.system.parameters]
    sizes = [effect_size(system, plain, system.parameters[row]) for row in rows]
    layout, cluster = ParameterMap(system, np.insert(plain.sizes, at, sizes), plain.levels), cluster_numbers(study)
    mean, phi = (np.insert(each, at, 0.0, axis=0) for each in (before.mean, before.phi(mesh.modes.z)))
    factor = np.insert(np.insert(before.factor, at, 0.0, axis=0), np.full(len(rows), layout.shared[0]), 0.0, axis=1)
    for row, column in zip(rows, layout.shared, strict=True):
        factor[row, column], name = FIRST_OCCASION_SD * layout.sizes[row], system.parameters[row].effect_on
        if name in names and system.parameters[own := names.index(name)].random:
            phi[row] = (np.bincount(cluster, phi[own] - mean[own]) / np.bincount(cluster))[cluster]
            phi[own] -= phi[row]
            whole = np.linalg.norm(factor[own])
            factor[row, column] = max(np.sqrt(np.mean(phi[row] ** 2)), LEAST_PART * whole)
            factor[own] *= max(np.sqrt(np.mean((phi[own] - mean[own]) ** 2)) / whole, LEAST_PART)
    omega = layout.omega(mean[:, 0], factor, before.noise)
    z = layout.population(omega).effects_near(phi)
    return layout, omega, Mesh.of(system, study, layout.population(omega).phi(z), z, mesh.cycles)
