"""Starts for a model with `smooth(x)`: those of the same model with every such term at zero."""

from dataclasses import replace

import numpy as np

from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.initial.starts import Start
from magistan.magi.refinement import Mesh
from magistan.spec.smooths import flattened


def without_smooths(system: System) -> System:
    return system.changed(spec=flattened(system.spec))


def with_weights(system: System, start: Start) -> Start:
    """Carry a start over to a system that has further fixed effects, which begin at zero."""
    before, study = start.layout, start.mesh.grid.study
    names = ParameterMap(system, np.ones(len(system.theta)), before.levels).names
    sizes = dict(zip(before.names["phi"], before.sizes, strict=True))
    values = dict(zip(before.names["omega"], start.omega, strict=True))
    layout = ParameterMap(system, np.array([sizes.get(name, 1.0) for name in names["phi"]]), before.levels)
    omega, z = np.array([values.get(name, 0.0) for name in names["omega"]]), start.mesh.modes.z
    mesh = Mesh.of(system, study, layout.population(omega).phi(z), z, start.mesh.cycles)
    return replace(start, layout=layout, omega=omega, mesh=mesh)
