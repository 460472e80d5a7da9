"""The values of the covariates that `spec/interpolation.py` adds, from the rows that give their columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.covariates import covariate_column, values_in
from magistan.data.columns.roles import Columns
from magistan.data.study import Records, take
from magistan.spec.interpolation import LINE, NEXT, part_name
from magistan.spec.model import Covariate


def _with_parts(covariates: Sequence[Covariate], *parts: str) -> Iterator[tuple[int, list[int]]]:
    """Yield the index of each covariate that has these parts, and theirs."""
    index = {each.name: at for at, each in enumerate(covariates)}
    for at, covariate in enumerate(covariates):
        if part_name(covariate, parts[0]) in index:
            yield at, [index[part_name(covariate, part)] for part in parts]


def stated_values(columns: Columns, kept: Flags) -> dict[int, Floats]:
    """Return the stated values, (rows,) with NaN for gaps, by the index of each covariate that has parts."""
    covariates = columns.spec.covariates
    return {
        at: values_in(columns, covariate_column(columns, covariates[at]), covariates[at], kept)
        for at, _ in (*_with_parts(covariates, NEXT), *_with_parts(covariates, *LINE))
        if not covariates[at].earlier
    }


def interpolated(
    columns: Columns, records: Records, stated: dict[int, Floats], occasion: Ints, time: Floats
) -> Records:
    """Fill in the parts of the records. `occasion` and `time` are (rows,), and no part looks past a reset."""
    covariates, values = columns.spec.covariates, records.covariates.copy()
    row = np.searchsorted(columns.rows, records.row)

    def neighbours(at: int) -> tuple[Ints, Flags, Ints, Flags]:
        """Find each record's last row with a value up to its time, the first after it, and whether they exist."""
        given = np.flatnonzero(~np.isnan(stated[at]))
        given = given[np.lexsort((time[given], occasion[given]))]
        # Complex numbers sort by their real parts, and then by the others.
        place = np.searchsorted(occasion[given] + 1j * time[given], occasion[row] + 1j * records.time, "right")
        before, after = (np.concatenate([[-1], given, [-1]])[place + step] for step in (0, 1))
        has_before, has_after = ((each >= 0) & (occasion[each] == occasion[row]) for each in (before, after))
        return before, has_before, after, has_after

    for at, (following,) in _with_parts(covariates, NEXT):
        if at in stated:
            *_, after, has_after = neighbours(at)
            values[following] = np.where(has_after & ~np.isnan(values[at]), stated[at][after], values[at])
    for at, line in _with_parts(covariates, *LINE):
        before, has_before, after, has_after = neighbours(at)
        level = np.where(has_before, stated[at][before], values[at])
        slope = np.divide(
            stated[at][after] - level, time[after] - time[before], 0 * level, where=has_before & has_after
        )
        since = np.where(slope == 0, 0.0, time[before] + 0 * level)
        own = ~np.isnan(stated[at][row]) & (time[row] == records.time)
        values[line], values[at] = (
            (level, slope, since),
            np.where(own, values[at], level + slope * (records.time - since)),
        )
    return replace(records, covariates=values)


def moved_on(covariates: Sequence[Covariate], values: Floats, time: Floats) -> Floats:
    """Return the values (covariates, times) of earlier records, as they are at these later times."""
    values = values.copy()
    for at, (level, slope, since) in _with_parts(covariates, *LINE):
        values[at] = values[level] + values[slope] * (time - values[since])
    for at, (left,) in _with_parts(covariates, NEXT):
        if covariates[at].earlier:
            values[at] = values[left]
    return values


def with_still_steady_states(covariates: Sequence[Covariate], records: Records) -> tuple[Records, Ints]:
    """Let the doses that a steady state stands for read its own record's values, and a second record take over.

    Also returns where each of the given records now is.
    """
    still, steady = records.covariates.copy(), records.steady > 0
    for at, (following,) in _with_parts(covariates, NEXT):
        still[following, steady] = still[at, steady]
    for at, (level, slope, _) in _with_parts(covariates, *LINE):
        still[level, steady], still[slope, steady] = still[at, steady], 0 * still[at, steady]
    slot = np.repeat(np.arange(len(steady)), 1 + (np.abs(still - records.covariates) > 0).any(axis=0))
    own = np.diff(slot, prepend=-1) > 0
    if own.all():
        return records, slot
    both = take(records, slot)
    both = replace(
        both, reset=own & both.reset, route=np.where(own, both.route, -1), amount=own * both.amount,
        rate=own * both.rate, steady=own * both.steady, covariates=np.where(own, still[:, slot], both.covariates),
    )  # fmt: skip
    return both, np.flatnonzero(own)
