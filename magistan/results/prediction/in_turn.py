"""Simulation row by row, for a model in which `previous()` reads the observations."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.likelihood import Likelihood, Readings
from magistan.core.system import System
from magistan.data.records.previous import RowWalk
from magistan.data.study import Observations, Study
from magistan.ode.solve import curves_at
from magistan.spec.functions import LAST_DOSE, SINCE_DOSE, TIME, symbol
from magistan.spec.interpolation import NEXT, part_name
from magistan.spec.model import Free
from magistan.spec.previous import fed_back, observed_columns


def _steers_curves(system: System) -> bool:
    """Say whether an observation changes the states, and not only the distribution of later observations."""
    spec = system.spec
    own = {symbol(name) for each in fed_back(spec) for name in (each.name, part_name(each, NEXT))}
    starts = (each for each in spec.initial.values() if not isinstance(each, Free))
    read = (*spec.equations, *starts, *(each for route in spec.routes for each in route.expressions))
    rules = [each.earlier for each in fed_back(spec) if each.earlier and each.earlier.copies]
    if any(rule.where is not None and rule.where.has(*own, *map(symbol, observed_columns(spec))) for rule in rules):
        return True
    return any(not own.isdisjoint(each.free_symbols) for each in read)


def _curves(system: System, study: Study, phi: Floats, record: Ints, covariates: Floats | None = None) -> Floats:
    """Return the states and the last dose (outputs, draws, `record`). Each draw may have its own `covariates`."""
    outputs, records = (*system.states, *(SINCE_DOSE, LAST_DOSE) * system.spec.reads_doses), study.records
    (record, place), (_, draws, subjects) = np.unique(record, return_inverse=True), phi.shape
    if covariates is not None:
        record = (len(records.time) * np.arange(draws)[:, None] + record).ravel()
        copies = study.select(np.tile(np.arange(subjects), draws)).records
        records, phi = replace(copies, covariates=covariates.reshape(len(covariates), -1)), phi.reshape(len(phi), 1, -1)
    found = curves_at(system, records, phi, outputs, record, records.time[record])
    return found.reshape(len(outputs), draws, -1)[..., place]


def drawn_in_turn(
    system: System, study: Study, phi: Floats, noise: Floats, random: np.random.Generator
) -> tuple[Readings, Floats]:
    """Return the readings and the uncensored observations (draws, observations) at φ (parameters, draws, subjects).

    The curves are solved once, unless the observations steer them.
    """
    spec, records, observed, count = system.spec, study.records, study.observations, len(system.states)
    walk, theta = RowWalk(spec, records, observed), system.natural(phi)
    function = system.compile(system.readings, (*(SINCE_DOSE, LAST_DOSE) * spec.reads_doses, TIME, *system.covariates))
    curves = None if _steers_curves(system) else _curves(system, study, phi, observed.record)
    prediction, companion, values = np.full((3, phi.shape[1], len(observed.record)), np.nan)
    carried = walk.empty(phi.shape[1])
    for rows in walk.walk(carried, values):
        if not len(own := np.flatnonzero(np.isin(walk.row, rows))):
            continue
        record = observed.record[own]
        x = _curves(system, study, phi, record, walk.covariates(carried)) if curves is None else curves[..., own]
        inputs = np.broadcast_arrays(*x[count:], records.time[record], *walk.found(carried, walk.row[own]), x[0])[:-1]
        every = function(x[:count], theta[..., records.subject[record]], np.array(inputs))
        prediction[:, own], companion[:, own] = readings = Readings.of(every, spec, observed.endpoint[own])
        now = Observations(**{name: each[own] for name, each in vars(observed).items()})
        values[:, own] = Likelihood.of(spec, replace(study, observations=now)).draw(readings, noise, random)
    return Readings(prediction, companion), values
