"""A source's values as the truth of a new study, in which its parameters are estimated again."""

from dataclasses import replace
from typing import Any

import numpy as np

from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.initial.dimensional_analysis import typical
from magistan.model import Model
from magistan.results.prediction.simulation import generating_system
from magistan.results.prediction.values import PopulationValues, stated_values
from magistan.results.source import Source
from magistan.spec.noise import ORDINAL
from magistan.workflows.export.model_file import _values
from magistan.workflows.export.streams import with_stream_values


def estimable_values(source: Source) -> PopulationValues:
    """Return the source's values, in a layout that estimates just what a fit of its model would."""
    values = source._values()
    if values.layout.system.spec.smooths:
        raise InputError(
            f"{values.layout.system.spec.origin}: a new study cannot be planned or replicated from a model with "
            "smooth(x), which has no fixed set of parameters. Write a formula of the shape that it found, and fit that."
        )
    if not isinstance(source, Model):
        return values
    spec = with_stream_values(made) if (made := source._translation) else source._spec
    held = {each.name: spec.values.random_sd.get(each.name, each.sd) for each in spec.parameters if each.sd is not None}
    system = generating_system(spec)
    parameters = tuple(replace(each, sd=held.get(each.name)) for each in system.spec.parameters)
    if not made and parameters == system.spec.parameters:
        return values
    found = stated_values(system.changed(spec=replace(system.spec, parameters=parameters)))
    return replace(values, layout=found.layout, omega=found.omega, root=found.root)


def with_sizes(values: PopulationValues, occasions: int) -> PopulationValues:
    """Return the values for so many occasions, with true sizes for the parameters on the identity scale."""
    layout = values.layout.with_occasions(occasions)
    if values.fit is None:
        population, count = layout.population(values.omega), len(layout.system.parameters)
        own = np.hypot(population.mean[:count, 0], np.linalg.norm(population.factor[:count], axis=1))
        is_sized = (np.array(layout.system.scales[:count]) == "identity") & (own > 0)
        layout = replace(layout, sizes=np.append(np.where(is_sized, own, 1.0), layout.sizes[count:]))
    return replace(values, layout=layout)


def with_levels_of(layout: ParameterMap, study: Study) -> ParameterMap:
    """Return the layout with the magnitudes of this study's observations."""
    values, endpoint = study.observations.value, study.observations.endpoint
    return replace(layout, levels=np.array([typical(values[endpoint == at]) for at in range(len(layout.levels))]))


def with_values(values: PopulationValues) -> dict[str, Any]:
    """Return the sections of a model that has these values."""
    system, stated = values.layout.system, _values(values)
    sections = {name: own for name, own in system.spec.sections.items() if name != "simulation"}
    held = {each.name: each.value for each in system.spec.parameters if each.value is not None}
    stated["fixed"] = {name: held[name] for name in system.spec.values.fixed if name in held} | stated.get("fixed", {})
    stated["random_sd"] = {
        each.name: each.sd for each in system.spec.own_parameters if each.name in system.spec.values.random_sd
    } | stated.get("random_sd", {})
    observations = dict(sections["observations"])
    for each in system.spec.endpoints:
        if each.distribution == ORDINAL:
            observations[each.name] = {**observations[each.name], "levels": list(each.levels)}
    return sections | {"observations": observations, "values": stated}
