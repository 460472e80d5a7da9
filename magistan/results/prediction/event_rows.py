"""A simulated table with a row for each event."""

from typing import TYPE_CHECKING

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.data.columns import Columns
from magistan.data.covariates import covariate_column
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.results.prediction.events import FollowUp

if TYPE_CHECKING:
    import pandas as pd


def positions(columns: Columns, study: Study) -> Ints:
    """Each record's position in the table."""
    return np.searchsorted(columns.table.rows, study.records.row)


def with_events(
    table: "pd.DataFrame", columns: Columns, targets: Ints, events: list[tuple[FollowUp, Ints, Floats]]
) -> "pd.DataFrame":
    """`table` has 0 on the design's rows, in each endpoint's column of `targets`. `events` are from `FollowUp.draw`."""
    import pandas as pd

    names, table, parts, places = table.columns, table.set_axis(range(table.shape[1]), axis=1), [], []
    clock, kept = columns.roles["time"], np.ones(len(table), bool)
    for follow_up, which, time in events:
        study, target = follow_up.study, targets[columns.spec.endpoints.index(follow_up.endpoint)]
        records, position = study.records, positions(columns, study)
        own = study.observations.record[follow_up.rows]
        if not np.allclose(columns.parsed(clock)[0][position[own]], records.time[own]):
            raise InputError(f"{study.origin}: simulating events needs times that are plain numbers. Give them so.")
        # Each new row is like the run's last one of this endpoint, with the covariates then in force.
        last = own[np.diff(records.runs[own], append=-1) != 0]
        had = np.full(len(study.subjects), np.inf, complex)  # the run and the time of the only event
        had[follow_up.subject[which]] = np.inf if follow_up.repeated else follow_up.run[which] + 1j * time
        longer = np.flatnonzero((follow_up.end > records.time[last]) & np.isinf(had[follow_up.subject]))
        values = np.repeat([1.0, 0.0], [len(which), len(longer)])
        which, time = np.append(which, longer), np.append(time, follow_up.end[longer])
        added, before = table.iloc[position[last[which]]].copy(), follow_up.record_at(which, time)
        opens = np.diff(records.subject, prepend=-1) > 0  # such a record has the position of the row after it
        apart = records.subject * 2 * len(table)
        latest = (np.maximum.accumulate(apart + 2 * position - opens) - apart)[before]
        for column in {covariate_column(columns, each) for each in columns.spec.covariates}:
            added[column] = table[column].to_numpy()[(latest + 1) // 2]
        for column in {*targets, *(columns.roles[role] for role in ("amount", "cens") if role in columns.roles)}:
            added[column] = np.nan
        added[target], added[clock] = values, time
        parts.append(added)
        places.append(latest + 0.25)
        after = position[own[records.runs[own] + 1j * records.time[own] > had[records.subject[own]]]]
        table[target] = table[target].mask(np.isin(np.arange(len(table)), after))
        alone = table.iloc[after][list(set(targets))].isna().all(axis=1).to_numpy()
        kept[after[alone & ~np.isin(after, position[(records.route >= 0) | records.reset & ~opens])]] = False
    whole = pd.concat([table[kept], *parts], ignore_index=True)
    order = np.lexsort((whole[clock].astype(float), np.concatenate([2 * np.flatnonzero(kept), *places])))
    return whole.iloc[order].reset_index(drop=True).set_axis(names, axis=1)
