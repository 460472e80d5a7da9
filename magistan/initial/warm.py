"""A start at the estimates of a *parent* fit, of nearly the same model to the same subjects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.study import Study
from magistan.initial.selection import find_starts
from magistan.initial.starts import Start
from magistan.magi.refinement import Mesh
from magistan.options import Options


def as_parent(layout: ParameterMap, omega: Floats, phi: Floats, study: Study) -> dict[str, Any]:
    """In plain JSON types."""
    z = layout.population(omega).effects_near(phi)
    return {
        "omega": dict(zip(layout.names["omega"], omega.tolist(), strict=True)),
        "sizes": dict(zip(layout.names["phi"], layout.sizes.tolist(), strict=True)),
        "levels": layout.levels.tolist(),
        "z": dict(zip(study.subjects, z.T.tolist(), strict=True)),
    }


def warm_start(system: System, study: Study, parent: Mapping[str, Any]) -> Start:
    """A parameter that the parent lacks starts at zero on its estimation scale."""
    names = ParameterMap(system, np.ones(len(system.theta)), np.empty(0)).names
    layout = ParameterMap(
        system, np.array([parent["sizes"].get(name, 1.0) for name in names["phi"]]), np.array(parent["levels"])
    )
    omega = np.array([parent["omega"].get(name, 0.0) for name in names["omega"]])
    population = layout.population(omega)
    z = np.array([parent["z"].get(name, [0.0] * population.factor.shape[1]) for name in study.subjects]).T.copy()
    return Start(layout, omega, Mesh.of(system, study, population.phi(z), z))


def starts_for(system: System, study: Study, options: Options) -> list[Start]:
    return [warm_start(system, study, options.parent)] if options.parent else find_starts(system, study, options.report)
