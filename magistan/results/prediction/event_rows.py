"""A simulated table with a row for each event."""

from typing import TYPE_CHECKING

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.baseline_covariates import positions
from magistan.data.columns.covariates import covariate_column
from magistan.data.columns.roles import Columns
from magistan.errors import InputError
from magistan.results.prediction.events import NEVER, FollowUp, moments

if TYPE_CHECKING:
    import pandas as pd


Events = tuple[FollowUp, Ints, Floats]  # with the runs and the times from its `draw`


def _stops(columns: Columns, events: list[Events], ends: Flags) -> np.ndarray:
    """Return the moment (endpoints, subjects) at which an event ends each follow-up."""
    stops = np.full((len(ends), len(events[0][0].study.subjects)), NEVER)
    firsts = stops.copy()
    for follow_up, which, time in events:
        own = firsts[columns.spec.endpoints.index(follow_up.endpoint)]
        np.minimum.at(own, follow_up.subject[which], follow_up.run[which] + 1j * time)
    for _ in range(2):  # an event that another has forestalled ends nothing
        stops = np.where(ends[..., None] & (firsts <= stops)[:, None], firsts[:, None], NEVER).min(axis=0)
    return stops


def with_events(
    table: "pd.DataFrame", columns: Columns, targets: Ints, events: list[Events], ends: Flags
) -> "pd.DataFrame":
    """`table` has 0 on the design's rows, in each event's column of `targets`. `ends` are the `endings`."""
    import pandas as pd

    names, table, parts = table.columns, table.set_axis(range(table.shape[1]), axis=1), []
    study, clock, stops = events[0][0].study, columns.roles["time"], _stops(columns, events, ends)
    records, observed, position = study.records, study.observations, positions(columns, study)
    opens = np.diff(records.subject, prepend=-1) > 0  # such a record has the position of the row after it
    apart = records.subject * 2 * len(table)
    latest = np.maximum.accumulate(apart + 2 * position - opens) - apart
    for follow_up, which, time in events:
        index, own = columns.spec.endpoints.index(follow_up.endpoint), observed.record[follow_up.rows]
        if not np.allclose(columns.parsed(clock)[0][position[own]], records.time[own]):
            raise InputError(f"{study.origin}: simulating events needs times that are plain numbers. Give them so.")
        # Each new row is like the run's last one of this endpoint, with the covariates then in force.
        last, stop = own[np.diff(records.runs[own], append=-1) != 0], stops[index, follow_up.subject]
        happened = follow_up.run[which] + 1j * time
        which, happened = which[happened <= stop[which]], happened[happened <= stop[which]]
        end = np.minimum(follow_up.run + 1j * follow_up.end, stop)
        has_row = np.isin(end, np.append(happened, records.runs[own] + 1j * records.time[own]))
        closing = np.flatnonzero((end.real == follow_up.run) & (end.imag >= follow_up.start) & ~has_row)
        values = np.repeat([1.0, 0.0], [len(which), len(closing)])
        which, time = np.append(which, closing), np.append(happened, end[closing]).imag
        added, before = table.iloc[position[last[which]]].copy(), latest[follow_up.record_at(which, time)]
        for column in {covariate_column(columns, each) for each in columns.spec.covariates if each.column}:
            added[column] = table[column].to_numpy()[(before + 1) // 2]
        for column in {*targets, *(columns.roles[role] for role in ("amount", "cens") if role in columns.roles)}:
            added[column] = np.nan
        added[targets[index]], added[clock] = values, time
        parts.append(added.assign(place=before + 0.25))
    # Where competing events have a column each, one row says which happened.
    added = pd.concat(parts)
    added = added.groupby([added.index, added[clock].to_numpy()], sort=False).first()
    owner, when = moments(study)
    is_after = when > stops[observed.endpoint, owner]
    after = position[observed.record[is_after]]
    for target in np.unique(targets):
        own = after[targets[observed.endpoint[is_after]] == target]
        table[target] = table[target].mask(np.isin(np.arange(len(table)), own))
    alone = table.iloc[after][list(set(targets))].isna().all(axis=1).to_numpy()
    dropped = after[alone & ~np.isin(after, position[(records.route >= 0) | records.reset & ~opens])]
    whole = pd.concat([table.assign(place=2.0 * np.arange(len(table))).drop(index=dropped), added], ignore_index=True)
    order = np.lexsort((whole[clock].astype(float), whole.pop("place")))
    return whole.iloc[order].reset_index(drop=True).set_axis(names, axis=1)
