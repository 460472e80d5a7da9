"""A table split by the values of one column."""

import numpy as np

from magistan.data.columns.roles import Columns
from magistan.data.records.row_kinds import read_events
from magistan.data.records.subjects import natural_order, place_rows
from magistan.data.table import Table
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.spec.model import ModelSpec

MOST_GROUPS = 20  # more is a covariate, and 190 comparisons of each parameter


def split_table(spec: ModelSpec, table: Table, by: str) -> dict[str, Table]:
    """Return each group's rows. An empty cell has the value above it, as a covariate does."""
    if not isinstance(by, str):
        raise InputError(f"by = {by!r} cannot be used. Give the name of one column.")
    columns = Columns(spec, table)
    place, events = place_rows(columns), read_events(columns)
    column = columns.require(by, "by")
    columns.refuse_faults(column, np.ones(len(table), bool))
    labels = columns.labels(column)
    order = np.argsort(place.subject, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(place.subject[order])) + 1):
        given = np.flatnonzero(labels[rows] != "")
        if not len(given):
            columns.refuse_lacking(column, place.subject == place.subject[rows[0]], "Give its group, or remove it.")
        labels[rows] = labels[rows[given[np.maximum(np.searchsorted(given, np.arange(len(rows)), "right") - 1, 0)]]]
        parts = [rows[labels[rows] == label] for label in dict.fromkeys(labels[rows])]
        for index, part in enumerate(parts):
            # A period stands alone if it opens with a reset, or if the clock starts again for it.
            start = place.time[rows[events.dose[rows]]].min(initial=np.inf)
            start = min(start, np.nextafter(place.time[parts[index - 1]].max(), -np.inf))
            afresh = not index or events.reset[part[0]] or place.time[part].min() <= start
            if not afresh or (events.dose[rows].any() and not events.dose[part].any()):
                columns.refuse(
                    np.arange(len(table)) == part[0],
                    f"{by} changes within the subject, and a group fitted alone would lack what happened "
                    "before. Start each period with a reset (EVID = 3 or 4) and its own doses, or use the "
                    "column as a covariate.",
                )
    names = natural_order(set(labels))
    if not 2 <= len(names) <= MOST_GROUPS:
        raise InputError(
            f"{table.origin}: {by} has the {named('value', names)}, and a comparison needs from 2 to "
            f"{MOST_GROUPS} groups. Choose another column."
        )
    return {name: table.subset(labels == name) for name in names}
