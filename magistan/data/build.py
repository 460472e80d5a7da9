"""From a table and a model to a `Study`."""

from dataclasses import fields, replace

import numpy as np

from magistan.arrays import Flags
from magistan.data.columns.covariates import covariate_column
from magistan.data.columns.occasions import count_occasions, require_occasions
from magistan.data.columns.roles import Columns
from magistan.data.records.account import NO_OBSERVATIONS, tally, unobserved_warning
from magistan.data.records.clusters import read_clusters
from magistan.data.records.doses import read_doses
from magistan.data.records.measurements import read_measurements
from magistan.data.records.order import TableRows, covariates_change, lay_out
from magistan.data.records.outcomes import check_time_at_risk
from magistan.data.records.restarts import as_nonmem_places, with_restarts
from magistan.data.records.row_kinds import read_events
from magistan.data.records.subjects import place_rows, require_one_series
from magistan.data.records.unlikely_records import warn_of_surprises
from magistan.data.records.unread_columns import check_unread_columns
from magistan.data.study import Observations, Study, take
from magistan.data.table import Table
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.spec.model import ModelSpec


def build_study(spec: ModelSpec, table: Table, design: bool = False, amends: bool = False) -> Study:
    """Read a table as a model asks.

    With `design`, values are not read: each row that is no event is an observation of NaN for every endpoint
    whose `where` it meets, and subjects without observations stay. A table that `amends` a study, as a regimen does,
    has NaN for a covariate until a row gives it.
    """
    if not len(table):
        skipped = f" (skipped: {listed(reason for _, reason in table.skipped)})" if table.skipped else ""
        raise InputError(f"{table.origin} is empty: it has no records{skipped}. Add one row for each, under a header.")
    columns = Columns(spec, table)
    require_occasions(columns, np.zeros(len(columns), bool))
    for covariate in spec.covariates:
        if not covariate.earlier:
            covariate_column(columns, covariate)
    place = place_rows(columns)
    events = read_events(columns)
    if spec.data.is_nonmem:
        place = as_nonmem_places(columns, place, events.reset)
    require_one_series(columns, place, events)
    doses = read_doses(columns, events)
    measurements = read_measurements(columns, events, design)
    check_unread_columns(columns, doses, measurements)
    rows = with_restarts(columns, TableRows(place, events, doses, measurements, np.zeros(len(columns), bool)))
    place = rows.place

    observed = np.full(len(place.subjects), design or spec.data.of_patients)
    observed[place.subject[measurements.used.any(axis=0)]] = True
    kept = observed[place.subject]
    require_occasions(columns, kept & (events.any | measurements.used.any(axis=0) | amends))
    records, observations = lay_out(columns, rows, kept, amends)
    warn_of_surprises(columns, events, records, observations, amends)
    check_time_at_risk(columns, records, observations)
    records = replace(records, subject=(np.cumsum(observed) - 1)[records.subject])
    records, occasions = count_occasions(columns, records)

    left_out = list(table.skipped)
    for reason, own in (*measurements.left_out.items(), (NO_OBSERVATIONS, ~kept)):
        left_out += [(row, reason) for row in columns.rows[own].tolist()]
    names = np.array(place.subjects, dtype=object)
    if not observed.all():
        columns.warnings.append(unobserved_warning(table.origin, names[~observed].tolist()))
    return Study(
        subjects=tuple(names[observed]),
        records=records,
        observations=observations,
        account=tally(len(table) + len(table.skipped), records, observations, left_out),
        warnings=tuple(dict.fromkeys(columns.warnings)),
        origin=table.origin,
        occasions=dict(zip(names[observed], occasions, strict=False)),
        clusters={} if amends else read_clusters(columns, place, kept),
    )


def leave_out(study: Study, mask: Flags, reason: str) -> Study:
    """Drop the observations under `mask`, (observations,), and the subjects that are left with none.

    `reason` is a clause such as "the prediction is zero". A row moves in the account once nothing on it is in
    use. Records that no longer do anything go too, so indices into the old study do not hold in the new one.
    """
    mask = np.asarray(mask, dtype=bool)
    if not mask.any():
        return study
    records, names = study.records, np.array(study.subjects, dtype=object)
    lost, remaining = study.observations.record[mask], study.observations.record[~mask]
    rows = np.unique(records.row[lost]).tolist()
    place = f"{study.origin}, {named('row', rows)} ({named('subject', names[records.subject[lost]])})"
    if mask.all():
        raise InputError(f"{place}: every observation is left out, because {reason}. Check the model's doses.")
    warnings = [*study.warnings, f"{place}: left out, because {reason}."]

    observed = np.ones(len(names), bool)
    observed[records.subject[lost]] = False
    observed[records.subject[remaining]] = True
    if not observed.all():
        warnings.append(unobserved_warning(study.origin, names[~observed].tolist()))
    kept = np.ones(len(records.time), bool)
    kept[lost] = False
    kept[remaining] = True
    kept |= records.reset | (records.route >= 0) | covariates_change(records.subject, records.covariates)
    kept &= observed[records.subject]

    left_out = [(row, why) for why, numbers in study.account.left_out.items() for row in numbers]
    left_out += [(row, reason) for row in rows]
    left_out += [(row, NO_OBSERVATIONS) for row in records.row[~observed[records.subject]].tolist()]
    records = take(records, np.flatnonzero(kept))
    records = replace(records, subject=(np.cumsum(observed) - 1)[records.subject])
    arrays = {field.name: getattr(study.observations, field.name)[~mask] for field in fields(Observations)}
    observations = Observations(**arrays | {"record": (np.cumsum(kept) - 1)[remaining]})
    return Study(
        subjects=tuple(names[observed]),
        records=records,
        observations=observations,
        account=tally(study.account.read, records, observations, left_out),
        warnings=tuple(warnings),
        origin=study.origin,
        occasions=study.occasions,
        clusters=study.clusters,
    )
