"""The mixed BIC of Delattre, Lavielle and Poursat (2014), whose penalty depends on what each estimate describes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from magistan.core.population import ParameterMap
from magistan.data.study import Study
from magistan.spec.functions import CLOCKS, LAST_DOSE, symbol
from magistan.spec.keys import Entry, Place
from magistan.spec.model import ModelSpec
from magistan.spec.syntax import UNKNOWN, parse


def _names_in(spec: ModelSpec, keys: tuple[str, ...]) -> tuple[str, ...]:
    part: Any = spec.sections
    for key in keys:
        part = part[key] if isinstance(part, Mapping) else part  # an observation may be its expression alone
    return parse(Entry(part, Place(spec.origin)), UNKNOWN).names


def common_parameters(spec: ModelSpec) -> set[str]:
    """Return the parameters that are not just a part of some quantity with a random effect.

    A quantity is a parameter, or a definition that holds no state or time, that the rest of the model reads.
    """
    changing = {*map(symbol, spec.states), *CLOCKS, LAST_DOSE}
    quantities = {each.name: {each.name} for each in spec.parameters} | {
        name: {str(each) for each in value.free_symbols}
        for name, value in spec.definitions.items()
        if changing.isdisjoint(value.free_symbols)
    }
    readers = (keys for keys in spec.expression_keys if keys[0] != "definitions" or keys[1] not in quantities)
    read = {name for keys in readers for name in _names_in(spec, keys)} & quantities.keys()
    random = {each.effect_on or each.name for each in spec.parameters if each.random}
    parts = {name for own in read if not random.isdisjoint(quantities[own]) for name in quantities[own]}
    parts -= {name for own in read if random.isdisjoint(quantities[own]) for name in quantities[own]}
    weights = {each.name for each in spec.parameters} - set(spec.sections.get("parameters", {}))  # those of smooth(x)
    shares = {str(name) for share in spec.shares.values() for name in share.free_symbols}  # of the subjects' classes
    return {each.name for each in spec.parameters} - (parts - weights) - random - shares


def mixed_penalty(layout: ParameterMap, study: Study, count: float | None = None) -> float:
    """Return what the mixed BIC adds to -2 log-likelihood. `count` is the effective number of estimates, if fewer."""
    common = common_parameters(layout.system.spec)
    by_row = len(layout.noise) + sum(layout.system.parameters[index].name in common for index in layout.fixed)
    by_subject, total = layout.size - by_row, layout.size if count is None else count
    subjects, rows = np.log([len(study.subjects), len(study.observations.value)])
    return float(by_subject * subjects + (total - by_subject) * rows)
