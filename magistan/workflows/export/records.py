"""A study as the event records that NONMEM and nlmixr2 read. It is written as it was understood."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from magistan.arrays import Flags, Floats
from magistan.core.system import System
from magistan.data.records.order import starts
from magistan.data.study import MODELLED_RATE, Study
from magistan.spec.interpolation import NEXT, part_name
from magistan.spec.model import ModelSpec
from magistan.spec.occasions import OCCASION
from magistan.workflows.export.scope import Scope
from magistan.workflows.export.statements import KNOWN_SD, LAST_DOSE, LAST_ROW, SINCE_DOSE, VALUE, Statements

DOSE_TIME = "(time of the last dose)"
OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)  # EVID
ITEMS = ("ID", "TIME", "EVID", "AMT", "RATE", "II", "SS", "route", "endpoint", "CENS", "ROW")


def item(label: str) -> str:
    """Return the key of a column that is no covariate."""
    return f"({label})"


def last_rows(study: Study) -> Flags:
    """Flag each endpoint's last observation before a reset or the subject's end."""
    observed = study.observations
    keys = pd.DataFrame({"run": study.records.runs[observed.record], "endpoint": observed.endpoint})
    return ~keys.duplicated(keep="last").to_numpy()


def censored_sides(study: Study) -> Floats:
    """Return 1 for each observation that is below its value, -1 for one above it, and 0 for one that is measured."""
    observed = study.observations
    return observed.censored * np.where(observed.value == observed.upper, 1, -1)


def covariate_values(spec: ModelSpec, study: Study) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return each covariate on each record, and as the equations read it from there to the next record."""
    records = study.records
    every = dict(zip((each.name for each in spec.covariates), records.covariates, strict=True))
    own = {each.name: every[each.name] + (each.name == OCCASION) for each in spec.covariates if not each.part}
    if spec.reads_doses:
        latest = np.maximum.accumulate(np.arange(len(records.time)) * (records.reset | (records.route >= 0)))
        own |= {DOSE_TIME: records.time[latest], LAST_DOSE: records.amount[latest]}
    following = {each.name: every.get(part_name(each, NEXT)) for each in spec.covariates}
    return own, own | {key: values for key, values in following.items() if values is not None}


def _in_equations(model: Statements) -> set[str]:
    """Return the names that the equations read, with the columns that stand for the last dose and the occasion."""
    read = model.reads(model.equations.values())
    read |= {DOSE_TIME, LAST_DOSE} if SINCE_DOSE in read else set()
    return read | ({OCCASION} if read & set(model.by_occasion) else set())


def event_table(model: Statements, covariates: Collection[str], reads_next: bool) -> pd.DataFrame:
    """Return a row for each dose, reset, change of covariate and observation, under the keys of `item` and `Names`.

    In each interval a target reads covariates from the record that ends it if it `reads_next`, and otherwise from the
    one that starts it. Where that record has other values than the equations read, a further row has those.
    """
    if (study := model.study) is None:
        return pd.DataFrame(columns=[*map(item, ITEMS), VALUE, KNOWN_SD, LAST_ROW, *covariates], dtype=float)
    records, observed, (own, between) = study.records, study.observations, covariate_values(model.spec, study)
    first, dosed = starts(records.subject), records.route >= 0
    reset = records.reset & ~first
    place = {item("ID"): subject_numbers(study)[records.subject], item("TIME"): records.time, item("ROW"): records.row}

    def rows(values: dict[str, Floats], **columns: object) -> pd.DataFrame:
        return pd.DataFrame(place | {key: values[key] for key in covariates} | {item(k): v for k, v in columns.items()})

    events = rows(
        own,
        EVID=np.select([reset & dosed, reset, dosed], [RESET_AND_DOSE, RESET, DOSE], OTHER),
        AMT=records.amount * dosed,
        RATE=records.rate,
        II=records.steady * (records.amount > 0),
        SS=(records.steady > 0) * (1 + records.superposed),
        route=records.route,
    )
    is_idle = ~reset & ~dosed & np.isin(events.index, observed.record)
    is_idle |= first & (np.diff(records.time, append=np.inf) == 0)
    wanted = {key: np.roll(values, reads_next) for key, values in between.items()}
    differs = np.any([0 * reset, *(wanted[key] != own[key] for key in _in_equations(model) & set(covariates))], axis=0)
    ends_interval = ~records.reset & (np.diff(records.time, prepend=np.inf) > 0)
    bridges = rows(wanted, EVID=OTHER)[differs & np.roll(ends_interval, reads_next - 1)]
    measured = rows(own, EVID=OBSERVATION).iloc[observed.record]
    measured = measured.assign(
        **{item("endpoint"): observed.endpoint, item("CENS"): censored_sides(study), VALUE: observed.value},
        **{KNOWN_SD: observed.known_sd, LAST_ROW: 1 * last_rows(study)},
    )
    parts = [bridges, events[~is_idle], measured] if reads_next else [events[~is_idle], measured, bridges]
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return table.fillna({item("route"): -1, item("endpoint"): -1}).fillna(0)


def subject_numbers(study: Study) -> Floats:
    """Return the subjects' IDs if all are plain whole numbers, and otherwise count them."""
    are_plain = all(re.fullmatch("[1-9][0-9]{0,8}", each) for each in study.subjects)
    return np.array(study.subjects, int) if are_plain else np.arange(len(study.subjects)) + 1


def data_notes(study: Study) -> list[str]:
    """Say how the data that are written differ from the user's."""
    notes = ["The data have the columns that the model reads, and each record's row in your data."]
    if left_out := sum(map(len, study.account.left_out.values())):
        notes.append(f"Rows that the fit leaves out are not written: {left_out:,} of {study.account.read:,}.")
    if tuple(map(str, subject_numbers(study))) != study.subjects:
        notes.append("The subjects are numbered from 1, in the order of their IDs.")
    return notes


def check_doses(model: Statements, scope: Scope) -> list[str]:
    """Refuse doses that these tools would give differently, and return a warning where that depends on the values."""
    spec, study, lagged = model.spec, model.study, {state for key, state in model.dosing if key == "lag"}
    if spec.reads_doses and lagged:
        raise scope.refusal(spec, "[doses] lag beside tad() or last_dose()")
    if study is None:
        return []
    records, own = study.records, covariate_values(spec, study)[0]
    if records.superposed.any() and (spec.initial or not System(spec, "normalised").is_linear):
        raise scope.refusal(spec, "SS = 2 in a model that is not linear, or has initial values")
    for (key, state), tree in model.dosing.items():
        # They take these from the records in force when the dose enters or while it runs, and we from the dose's own.
        if key != "lag" and (state in lagged or (key == "rate" and (records.rate == MODELLED_RATE).any())):
            read = model.reads([tree])
            read |= {OCCASION} if read & set(model.by_occasion) else set()
            doses = np.flatnonzero(records.route[:-1] == [each.state for each in spec.routes].index(state))
            for column in sorted(read & set(own)):
                if ((own[column][doses + 1] != own[column][doses]) & ~records.reset[doses + 1]).any():
                    raise scope.refusal(spec, f"[doses] {key} where {column} changes after a dose, which may be late")
    warning = (
        f"Where a steady state's lag is longer than its interval, {scope.title} predicts other values at first than "
        "the repeated doses would give. Check that no lag is."
    )
    steady = {spec.routes[route].state for route in records.route[records.steady > 0]}
    return [warning] * bool(steady & lagged)
