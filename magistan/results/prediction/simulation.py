"""A simulated data set: a design's table with its measurements filled in."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.core.dose_limits import check_dosing
from magistan.core.system import System
from magistan.data.baseline_covariates import positions
from magistan.data.columns.roles import Columns
from magistan.data.records.measurements import read_measurements
from magistan.data.records.previous import RowWalk
from magistan.data.records.row_kinds import read_events
from magistan.data.study import Study
from magistan.data.table import Table
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.ode.solve import predictions_at
from magistan.options import check_whole
from magistan.results.prediction.event_rows import with_events
from magistan.results.prediction.events import FollowUp, endings, event_endpoints
from magistan.results.prediction.generate import simulate_observations
from magistan.results.prediction.levels import new_subjects
from magistan.results.prediction.limits import limits
from magistan.results.prediction.subjects import derived_parameters
from magistan.results.prediction.values import PopulationValues
from magistan.spec.functions import symbol
from magistan.spec.model import ModelSpec
from magistan.spec.noise import CUSTOM, EVENT, NOISE_MODELS, ORDINAL
from magistan.spec.occasions import by_occasion
from magistan.spec.previous import carried

if TYPE_CHECKING:
    import pandas as pd

SIMULATED_COLUMN = "simulated"  # a column of ones, so that a file says what it is wherever it goes


@dataclass(frozen=True)
class Simulation:
    data: "pd.DataFrame"
    truth: PopulationValues
    study: Study  # the design, whose subjects are in the order of `phi`
    phi: Floats  # (parameters, subjects) as `truth.layout.system` has them


def generating_system(spec: ModelSpec) -> System:
    """The model as it is simulated: by its equations, and with `[values]` over a held `value` or `sd`."""
    stated = spec.values
    parameters = tuple(
        replace(
            each,
            value=None if each.value is None else stated.fixed.get(each.name, each.value),
            sd=None if each.name in stated.random_sd else each.sd,
        )
        for each in spec.parameters
    )
    endpoints = list(spec.endpoints)
    for index, each in enumerate(endpoints):
        if each.distribution == ORDINAL and not each.levels:
            cuts = max(sum(name == each.name for name, _ in stated.noise), 1)
            endpoints[index] = replace(each, levels=tuple(map(float, range(1, cuts + 2))))
    return System(replace(spec, parameters=parameters, endpoints=tuple(endpoints)), "normalised")


def simulated_table(
    truth: PopulationValues, table: Table, study: Study, seed: int, fitted: Study | None, replicates: int | None,
    individual: bool,
) -> tuple["pd.DataFrame", list[str]]:  # fmt: skip
    """Return one data set or several, one under another, and any warnings. The first is the same either way."""
    import pandas as pd

    check_whole("replicates", count := 1 if replicates is None else replicates, 1)
    made = [simulate(truth, table, study, seed, fitted, number, individual) for number in range(count)]
    data = pd.concat([each.data for each in made], ignore_index=True)
    if replicates is not None:
        numbers = np.arange(1, count + 1).repeat([len(each.data) for each in made])
        data.insert(data.shape[1], _unused("replicate", data.columns), numbers)
    return data, list(dict.fromkeys([*truth.warnings, *(each for own in made for each in own.study.warnings)]))


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(f"{name}_simulated", taken) if name.casefold() in map(str.casefold, taken) else name


def _with_individuals(
    data: "pd.DataFrame", columns: Columns, study: Study, truth: PopulationValues, phi: Floats
) -> None:
    """Add the typical and the individual prediction at each observation, and the subject's parameters on each row."""
    system, observed, position = truth.layout.system, study.observations, positions(columns, study)
    typical = new_subjects(truth.layout, truth.omega[None], phi[len(system.parameters) :], None, study)
    predictions, endpoints = predictions_at(system, study, np.hstack([typical, phi])), system.spec.endpoints
    rows, added = position[observed.record], dict[str, Floats]()
    is_wide = len(np.unique(rows)) < len(rows)
    for kind, values in zip(("pred", "ipred"), predictions, strict=True):
        for index, endpoint in enumerate(endpoints):
            column = added.setdefault(f"{kind}_{endpoint.name}" if is_wide else kind, np.full(len(data), np.nan))
            column[rows[observed.endpoint == index]] = values[observed.endpoint == index]
    own = {each.name: symbol(each.name) for each in system.parameters if not each.effect_on}
    own |= by_occasion(system.spec) | derived_parameters(system)
    records, first = study.records, np.lexsort((study.records.reset, position))  # an opening reset borrows a row
    first = first[np.diff(position[first], prepend=-1) > 0]
    function = system.compile(own.values(), system.covariates)
    found = system.stateless(function, phi[:, 0, records.subject[first]], records.covariates[:, first])
    for name, values in zip(own, found, strict=True):
        added[name] = np.full(len(data), np.nan)
        added[name][position[first]] = values
    for name, values in added.items():
        data.insert(data.shape[1], _unused(name, data.columns), values)


def simulate(
    truth: PopulationValues, table: Table, study: Study, seed: int, fitted: Study | None = None, replicate: int = 0,
    individual: bool = False,
) -> Simulation:  # fmt: skip
    """New subjects, measured where `study`, which was built from `table`, has observations.

    The `fitted` study, or else the design, shows which events end follow-up.
    """
    check_whole("seed", seed, 0)
    truth = replace(truth, layout=truth.layout.with_occasions(study.most_occasions))
    seeds = [seed, 0, replicate] if replicate else [seed]
    layout, random = truth.layout, np.random.default_rng(seeds)
    spec, observed = layout.system.spec, study.observations
    for endpoint in spec.endpoints:
        if endpoint.distribution == CUSTOM:
            raise InputError(
                f"{spec.origin}: {endpoint.name} cannot be simulated, since a log_likelihood does not say which values "
                "are possible. Give it a distribution, or an sd that is an expression."
            )
    if not len(observed.record):
        raise InputError(
            f"{study.origin} has no row to simulate a measurement for. Add a row without a dose for each "
            "sampling time, with the columns that any `where` of [observations] reads."
        )
    mean, sd = truth.starts[:, :, None, None]
    starts = mean + sd * random.standard_normal((len(mean), 1, len(study.subjects)))
    phi = new_subjects(layout, truth.omega[None], starts, random, study)
    negative = check_dosing(layout.system, study.records, study.subjects, study.origin, phi)
    study = replace(study, warnings=(*study.warnings, *negative))
    values = simulate_observations(layout, study, truth.omega, phi, random)[0]
    values[np.array([each.distribution == EVENT for each in spec.endpoints])[observed.endpoint]] = 0.0
    if not np.isfinite(values).all():
        subjects = study.records.subject[observed.record[~np.isfinite(values)]]
        raise InputError(
            f"{spec.origin}: the equations cannot be solved for simulated "
            f"{named('subject', [study.subjects[index] for index in subjects])}: a curve grows without "
            "bound or is undefined. Check the true values, and that no random effect can make a rate "
            "or a mean count negative."
        )
    columns, study = Columns(spec, table), _with_history(spec, study, values)
    bounds, warnings = limits(columns, study)
    data, targets = _filled(columns, study, values, bounds)
    if individual:
        _with_individuals(data, columns, study, truth, phi)
    if spec.events:
        given, share = _design_values(columns, study, targets), np.random.default_rng([*seeds, 1]).random(phi.shape[1:])
        ends = endings(spec, study, given) if fitted is None else endings(spec, fitted, fitted.observations.value)
        seen = (FollowUp.of(spec, study, index, given, ends) for index in event_endpoints(spec))
        planned = (replace(each, end=each.planned_ends(share)[0]) for each in seen)
        events = [(each, *each.draw(layout.system, phi, random)) for each in planned]
        data = with_events(data, columns, targets, events, ends)
    return Simulation(data, truth, replace(study, warnings=(*study.warnings, *warnings)), phi[:, 0])


def _with_history(spec: ModelSpec, study: Study, values: Floats) -> Study:
    """Return the design with `previous()` reading these simulated values."""
    if not carried(spec):
        return study
    walk = RowWalk(spec, study.records, study.observations)
    records, counted = walk.at(values)
    on_events = counted[:, walk.row[np.isin(study.observations.endpoint, event_endpoints(spec))]].sum(axis=1)
    for each in carried(spec):
        if each.earlier and on_events[walk.rules.index(each.earlier)]:
            raise InputError(
                f"{spec.origin}: {each.name} reads the rows of events, whose times are yet to be drawn, so it cannot "
                "be simulated. Give it a condition that leaves those rows out."
            )
    return replace(study, records=records)


def _design_values(columns: Columns, study: Study, targets: Ints) -> Floats:
    """Return what the design holds at each observation, or NaN."""
    cells = [columns.parsed(at)[0] if at < len(columns.names) else np.full(len(columns), np.nan) for at in targets]
    return np.array(cells)[study.observations.endpoint, positions(columns, study)[study.observations.record]]


def _typed(columns: Columns, column: int) -> Any:
    """A column as numbers if that loses nothing, and otherwise as text."""
    cells = np.array(list(columns.table.cells[column]), dtype=object)
    numbers, text = columns.parsed(column)
    whole = bool((np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all())
    # An ID such as 007 or 1.10 is a name.
    renamed = column == columns.roles.get("subject") and not (
        whole and (numbers.astype(int).astype(str) == cells).all()
    )
    return cells if text.any() or renamed else numbers.astype(int) if whole else numbers.copy()


@np.errstate(all="ignore")
def _filled(columns: Columns, study: Study, values: Floats, bounds: Floats) -> tuple["pd.DataFrame", Ints]:
    """The table with these values in place of all that its endpoints' columns held, and those columns."""
    import pandas as pd

    spec, endpoint, position = (
        columns.spec,
        study.observations.endpoint,
        positions(columns, study)[study.observations.record],
    )
    names = list(columns.table.names)
    cells = [_typed(columns, column) for column in range(len(names))]

    def put(column: int | None, name: str, content: Any) -> int:
        if column is None and name not in names:
            names.append(name)
            cells.append(content)
        column = names.index(name) if column is None else column
        cells[column] = content
        return column

    low, high = bounds
    side = (values < low).astype(int) - (values > high)
    logarithmic = np.array([NOISE_MODELS[each.error].logarithmic for each in spec.endpoints])[endpoint]
    values = np.clip(values, low, high)
    values[logarithmic & (values <= 0)] = np.nan  # nothing can be measured on a log scale before the first dose
    # CENS speaks for a whole row, so a row with several measurements has the limit written in the cell.
    in_cells = bool(side.any()) and len(np.unique(position)) < len(position)
    written = values.astype(object) if in_cells else values
    for index in np.flatnonzero(side * in_cells):
        written[index] = f"{'<' if side[index] > 0 else '>'}{values[index]}".replace(".", spec.data.decimal or ".")
    sources = read_measurements(columns, read_events(columns), design=True).sources
    targets = np.array(
        [
            put(source, each.column, np.full(len(columns), np.nan, written.dtype))
            for source, each in zip(sources, spec.endpoints, strict=True)
        ]
    )
    for column in np.unique(targets):
        own = targets[endpoint] == column
        cells[column][position[own]] = written[own]
    if "cens" in columns.roles or (side.any() and not in_cells):
        cells[put(columns.roles.get("cens"), "CENS", np.zeros(len(columns), int))][position] = side * (not in_cells)
    if "mdv" in columns.roles:
        cells[columns.roles["mdv"]][position] = 0
    if "limit" in columns.roles:
        far = np.full(len(columns), np.nan)
        np.fmax.at(far, position, study.observations.truncation)
        put(columns.roles["limit"], "LIMIT", far)
    put(columns.find(SIMULATED_COLUMN), SIMULATED_COLUMN, np.ones(len(columns), int))
    return pd.DataFrame(dict(enumerate(cells))).set_axis(names, axis=1), targets
