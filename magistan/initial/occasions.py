"""Starting values for between-occasion variability, from those of the same model without it."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.occasions import in_phi, in_z, occasion_rows, replaced
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.magi.refinement import Mesh
from magistan.spec.model import Parameter

FIRST_OCCASION_SD = 0.25  # in `ParameterMap.sizes`


def effect_size(system: System, plain: ParameterMap, effect: Parameter) -> float:
    """Return the size of an occasion's or a cluster's effect, which is that of the parameter that it shifts."""
    names = [each.name for each in plain.system.parameters]
    if effect.effect_on in names:
        return float(plain.sizes[names.index(effect.effect_on)])
    held = next(each for each in system.spec.parameters if each.name == effect.effect_on)
    return abs(held.value or 1.0) if held.scale == "identity" else 1.0


def widened(system: System, plain: ParameterMap, omega: Floats, mesh: Mesh) -> tuple[ParameterMap, Floats, Mesh]:
    """The layout, ω and mesh of `system`, from those `without_occasions`. Every occasion starts as a typical one."""
    rows, before = occasion_rows(system), plain.system
    sizes = [effect_size(system, plain, system.parameters[row]) for row in rows[0]]
    layout = ParameterMap(system, replaced(plain.sizes, in_phi(before), np.tile(sizes, len(rows))), plain.levels)
    population = plain.population(omega)
    mean, factor = replaced(population.mean[:, 0], in_phi(before), np.zeros(rows.size)), layout.template[1].copy()
    subject_rows, subject_columns = plain.entries
    factor[subject_rows, subject_columns] = population.factor[subject_rows, subject_columns]
    factor[layout.by_occasion] = FIRST_OCCASION_SD * layout.sizes[rows]
    omega = layout.omega(mean, factor, population.noise)
    z = replaced(mesh.modes.z, in_z(before), np.zeros((rows.size, len(mesh.cycles))))
    return layout, omega, Mesh.of(system, mesh.grid.study, layout.population(omega).phi(z), z, mesh.cycles)
