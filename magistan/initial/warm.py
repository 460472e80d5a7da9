"""A start at the estimates of a *parent* fit, of nearly the same model to the same subjects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.classes import in_every_class, known_classes
from magistan.core.population import ParameterMap
from magistan.core.system import System
from magistan.data.study import Study
from magistan.initial.dimensional_analysis import typical
from magistan.initial.selection import find_starts
from magistan.initial.starts import Start
from magistan.magi.refinement import Mesh
from magistan.options import Options

NEW_SD, LEAST_SD = 0.2, 0.05  # in `ParameterMap.sizes`, where a random effect starts
SHRUNK = 0.95  # times its correlations, so that a start is never singular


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
    system, study = known_classes(system), in_every_class(system.spec, study)
    names = ParameterMap(system, np.ones(len(system.theta)), np.empty(0)).names
    layout = ParameterMap(
        system, np.array([parent["sizes"].get(name, 1.0) for name in names["phi"]]), np.array(parent["levels"])
    )
    omega = np.array([parent["omega"].get(name, 0.0) for name in names["omega"]])
    population = layout.population(omega)
    z = np.array([parent["z"].get(name, [0.0] * population.factor.shape[1]) for name in study.subjects]).T.copy()
    return Start(layout, omega, Mesh.of(system, study, population.phi(z), z))


def by_name(layout: ParameterMap, omega: Floats, phi: Floats, study: Study) -> dict[str, Any]:
    """Return estimates in a form that another model can start from, though its random effects are not the same.

    `typical`, `sizes` and the subjects' `deviations` are on the estimation scales.
    """
    system, population = layout.system, layout.population(omega)
    names, factor = [each.name for each in system.parameters], layout.random_factor(omega)
    random, mean = [names[row] for row in layout.random], population.mean
    noise = np.where([each.is_size for each in layout.noise], np.abs(population.noise), population.noise)
    return {
        "typical": dict(zip(names, mean[:, 0].tolist(), strict=False)),
        "sizes": dict(zip(names, layout.sizes.tolist(), strict=False)),
        "covariance": {
            a: dict(zip(random, row.tolist(), strict=True)) for a, row in zip(random, factor @ factor.T, strict=True)
        },
        "noise": dict(
            zip(
                _noise_names(layout),
                noise.tolist(),
                strict=True,
            )
        ),
        "subjects": list(study.subjects),
        "deviations": {names[row]: np.round((phi - mean)[row], 6).tolist() for row in layout.random},
    }


def _noise_names(layout: ParameterMap) -> list[str]:
    return [f"{term.name}({layout.system.spec.endpoints[term.endpoint].name})" for term in layout.noise]


def adapted_start(system: System, study: Study, values: Mapping[str, Any]) -> Start:
    """Start from the result of `by_name`, which must have every noise term. A new random effect gets a modest SD."""
    names, observed = [each.name for each in system.parameters], study.observations
    levels = [typical(observed.value[observed.endpoint == index]) for index in range(len(system.spec.endpoints))]
    sizes = [values["sizes"].get(each.effect_on or each.name, 1.0) for each in system.parameters]
    layout = ParameterMap(system, np.array(sizes + [max(levels)] * len(system.free_starts)), np.array(levels))
    mean, factor = (each.copy() for each in layout.template[:2])
    mean[layout.fixed] = [values["typical"].get(names[row], 0.0) for row in layout.fixed]
    for block in layout.blocks:
        rows, own = layout.random[block], [names[row] for row in layout.random[block]]
        covariance = np.array([[values["covariance"].get(a, {}).get(b, 0.0) for b in own] for a in own])
        least = np.where([name in values["covariance"] for name in own], LEAST_SD, NEW_SD) * layout.sizes[rows]
        sds = np.maximum(np.sqrt(covariance.diagonal()), least)
        covariance = SHRUNK * covariance + np.diag(sds**2 - SHRUNK * covariance.diagonal())
        factor[rows[:, None], block] = np.linalg.cholesky(covariance)
    omega = layout.within(
        layout.omega(mean, factor, np.array([values["noise"][each] for each in _noise_names(layout)]))
    )
    population, place = layout.population(omega), {name: at for at, name in enumerate(values["subjects"])}
    deviations, known = np.zeros((len(mean), len(study.subjects))), [place.get(name, -1) for name in study.subjects]
    for row in layout.random:
        if names[row] in values["deviations"] and not system.parameters[row].effect_on:
            deviations[row] = np.append(values["deviations"][names[row]], 0.0)[known]
    z = population.effects_near(population.mean + deviations)
    return Start(layout, omega, Mesh.of(system, study, population.phi(z), z))


def starts_for(system: System, study: Study, options: Options) -> list[Start]:
    return [warm_start(system, study, options.parent)] if options.parent else find_starts(system, study, options.report)
