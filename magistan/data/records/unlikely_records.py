"""Warnings about records that follow the rules, but to an effect that is seldom meant."""

import numpy as np
import sympy

from magistan.arrays import Flags, Ints
from magistan.data.columns.roles import Columns
from magistan.data.records.order import clock_starts, starts
from magistan.data.records.row_kinds import RowKinds
from magistan.data.study import Observations, Records
from magistan.spec.functions import symbol
from magistan.spec.model import Free, ModelSpec
from magistan.spec.probing import vanishes

_OCCASION_NAMES = ("occ", "occasion", "period")


def warn_of_surprises(
    columns: Columns, events: RowKinds, records: Records, observations: Observations, amends: bool
) -> None:
    def warn(chosen: Ints, problem: str) -> None:
        if len(chosen):
            columns.warn(np.isin(columns.rows, records.row[chosen]), problem)

    warn(
        _wiped_doses(records),
        "the dose is never given, since SS = 1 on a later row at the same time empties every compartment. To give "
        "both, put the row with SS = 1 first, and write SS = 2 on a second dose at steady state.",
    )
    if amends:  # a regimen has neither samples nor a start
        return
    position = np.searchsorted(columns.rows, records.row)
    warn(
        _undosed(records, observations, events.dose[position], events.reset[position]),
        "there are observations but no dose, while other subjects have doses. If this is no placebo, check the ID, "
        "the amount and any row that was left out.",
    )
    for column in () if columns.spec.data.is_nonmem else columns.usual(*_OCCASION_NAMES):  # NONMEM sorts no rows
        warn(
            _interleaved(records, columns.labels(column)[position]),
            f"{columns.name(column)} goes back to an earlier value as time runs on, so its periods are mixed into one "
            'curve. If each has its own clock, keep its rows together and set [data] restart = "occasion".',
        )
    if records.steady.any():
        warn(
            _troughs_without_doses(records, observations),
            "the sample comes just before a dose at steady state, so it sees none of the earlier doses that SS = 1 "
            "stands for. If it is their trough, put the SS = 1 dose one interval earlier, and give this dose "
            "without SS.",
        )
    if records.superposed.any() and not _starts_at_rest(columns.spec):
        warn(
            np.flatnonzero(records.superposed),
            "with SS = 2 the [initial] values hold before all the earlier doses, so nothing is left of an amount "
            "among them. Give such an amount as a dose.",
        )
    early = np.flatnonzero(records.time < 0)
    if len(early) and columns.spec.data.start is None and not _starts_at_rest(columns.spec):
        opening = early[np.diff(records.subject[early], prepend=-1) > 0]
        warn(
            opening[records.reset[opening]],
            "the time is before 0, so the [initial] values, and any dose among them, move to that time. If they "
            "belong at time 0, give this row MDV = 1 or give the dose in [doses]. If not, set [data] start.",
        )


def _undosed(records: Records, observations: Observations, dosing: Flags, resetting: Flags) -> Ints:
    """Find the first observation of each subject, or period that `restart` opens, with no dose, not even of zero."""
    if not (records.route >= 0).any():
        return np.empty(0, np.intp)
    course, sample = np.cumsum(starts(records.subject) | (clock_starts(records) & ~resetting)), observations.record
    sample = sample[~np.isin(course[sample], course[dosing])]
    return sample[starts(course[sample])]


def _interleaved(records: Records, labels: Ints) -> Ints:
    """Find the first record of each occasion at which a label comes back after another, leaving ADDL's doses aside."""
    written = np.sort(np.unique(records.row[~records.reset], return_index=True)[1])
    written = np.flatnonzero(~records.reset)[written]
    written = written[labels[written] != ""]
    occasion = np.cumsum(records.reset)[written]
    key = occasion * len(labels) + np.unique(labels[written].astype(str), return_inverse=True)[1]
    heads = np.flatnonzero(starts(key))
    again = np.delete(heads, np.unique(key[heads], return_index=True)[1])
    return written[again[starts(occasion[again])]]


def _doses_before(records: Records) -> Ints:
    """Find each record's last dose before it since the last reset, or -1."""
    index = np.arange(len(records.time))
    dose = np.maximum.accumulate(np.append(-1, np.where(records.route >= 0, index, -1)[:-1]))
    return np.where(dose >= np.maximum.accumulate(index * records.reset), dose, -1)


def _troughs_without_doses(records: Records, observations: Observations) -> Ints:
    """Find samples in the interval before a dose at steady state, where the records lack the dose that opens it."""
    steady, sample = np.flatnonzero(records.steady > 0), observations.record
    dose = steady[np.minimum(np.searchsorted(steady, sample), len(steady) - 1)]
    ahead, interval, earlier = records.time[dose] - records.time[sample], records.steady[dose], _doses_before(records)
    near = (dose > sample) & (records.subject[dose] == records.subject[sample]) & (ahead >= 0) & (2 * ahead < interval)
    covered = (earlier[sample] >= 0) & (records.time[dose] - records.time[earlier[sample]] < 2 * interval)
    return sample[near & ~covered]


def _wiped_doses(records: Records) -> Ints:
    steady = np.flatnonzero((records.steady > 0) & ~records.superposed)
    earlier = _doses_before(records)[steady]
    return earlier[(earlier >= 0) & (records.time[earlier] == records.time[steady])]


def _starts_at_rest(spec: ModelSpec) -> bool:
    """Say whether the time of the initial values does not matter: they stay as they are, or the data decide them."""
    given = {name: value for name, value in spec.initial.items() if not isinstance(value, Free) and value != 0}
    initial = {
        symbol(name): given.get(name, sympy.S.Zero) for name in spec.states if name in given or name not in spec.initial
    }
    # At rest is at rest under any one value of a covariate.
    plain = {(each.column, each.text): symbol(each.name) for each in spec.covariates if not each.part}
    for each in (each for each in spec.covariates if not each.earlier):
        initial[symbol(each.name)] = sympy.S.Zero if each.part == "slope" else plain[each.column, each.text]
    return not given or all(vanishes(equation.xreplace(initial)) for equation in spec.equations)
