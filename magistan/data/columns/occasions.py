"""The column that tells a subject's occasions apart. Its values are names: one that comes back is the same occasion."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.columns.roles import Columns
from magistan.data.study import Records
from magistan.spec.occasions import occasion_covariate


def _column(columns: Columns) -> int:
    return columns.require(columns.spec.data.occasion or "", "[data] occasion")


def require_occasions(columns: Columns, needed: Flags) -> None:
    """Refuse a gap in the occasions. Filling it from the row above would be wrong on an occasion's first row."""
    if occasion_covariate(columns.spec) is not None:
        column = _column(columns)
        columns.refuse(
            needed & (columns.labels(column) == ""),
            f"the occasion is missing in {columns.name(column)}. Give it on every dose, reset and observation.",
        )


def occasion_codes(columns: Columns, rows: Flags) -> Floats:
    """Return each row's index into the column's sorted names, or NaN."""
    labels = columns.labels(_column(columns))
    return np.where(rows & (labels != ""), np.unique(labels, return_inverse=True)[1], np.nan)


def count_occasions(columns: Columns, records: Records) -> tuple[Records, list[tuple[str, ...]]]:
    """Count each subject's `occasion_codes` from 0 as they first come, and return the records and their names."""
    if (row := occasion_covariate(columns.spec)) is None:
        return records, []
    names, covariates = np.unique(columns.labels(_column(columns))), records.covariates.copy()
    pairs = records.subject * len(names) + covariates[row].astype(np.intp)
    distinct, first, inverse = np.unique(pairs, return_index=True, return_inverse=True)
    order, (subject, code) = np.argsort(first), np.divmod(distinct, len(names))
    covariates[row] = (np.argsort(order) - np.searchsorted(subject, subject))[inverse]
    by_subject = np.split(names[code[order]], np.flatnonzero(np.diff(subject)) + 1)
    return replace(records, covariates=covariates), list(map(tuple, by_subject))
