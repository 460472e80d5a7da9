"""What happens to a subject, and when: each kind of record as events."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints, ranges
from magistan.core.system import System
from magistan.data.study import Records

# A jump adds to the states, perhaps nothing, and a reset empties them first. A break only ends a segment.
RESET, JUMP, STEADY, BREAK, RATE, COVARIATES, MARK = range(7)
# Events at one time go by rank. Each record has these, after its index times `RANKS`.
RANKS, OPENING, DOSING, MEASURING = 4, 0, 1, 3
# Earlier doses at steady state that can still be on their way in. More means a draw with an absurd lag.
MOST_PENDING = 200


@dataclass(frozen=True)
class Events:
    """Each array is (..., events). An event's time is `base` plus `weights` times the system's moving timings."""

    kind: Ints
    copy: Ints  # which draw of φ it is for
    record: Ints
    time: Floats  # at that φ
    rank: Floats
    base: Floats
    weights: Floats  # (moving timings, events)
    amount: Floats  # that a jump adds to the record's route, or a rate event to its infusion rate
    cycle: Ints  # how many doses before one at steady state it is, or 0

    def take(self, chosen: Ints) -> "Events":
        return Events(*(getattr(self, field.name).take(chosen, axis=-1) for field in fields(self)))


@dataclass(frozen=True)
class Schedule:
    """Records, with what decides their events.

    A dose at steady state is a reset and then `cycles` (subjects,) earlier doses. With `settles`, there are as many
    more as are still on their way in, and the solver repeats one interval. Events then keep the times of φ.
    """

    system: System
    records: Records
    phi: Floats  # (parameters, copies, subjects)
    cycles: Ints
    settles: bool

    @cached_property
    def occasion(self) -> Ints:
        """Each record's, where a reset and a steady state each open one."""
        return np.cumsum(self.records.reset | (self.records.steady > 0)) - 1

    @cached_property
    def firsts(self) -> Ints:
        """Each occasion's first record."""
        return np.flatnonzero(np.diff(self.occasion, prepend=-1))

    @cached_property
    def moving(self) -> list[int]:
        return [] if self.settles else self.system.moving

    def timings(self, record: Ints) -> Floats:
        """`System.timings` (timings, copies, records)."""
        phi = self.phi[..., self.records.subject[record]]
        return self.system.stateless(self.system.timings, phi, self.records.covariates[:, record])

    def dosing(self, record: Ints) -> tuple[Floats, Floats]:
        """The lag and the bioavailability (copies, records) of these doses."""
        route, own, timings = self.records.route[record], np.arange(len(record)), self.timings(record)
        lag, share = timings[route, :, own].T, timings[len(self.system.spec.routes) + route, :, own].T
        return lag, share

    @cached_property
    def run_in(self) -> Ints:
        """The earlier doses (occasions,) that each opens with."""
        records, steady = self.records, self.records.steady[self.firsts] > 0
        cycles = self.cycles[records.subject[self.firsts]] * steady
        if self.settles and steady.any():
            dose = self.firsts[steady]
            lag, share = self.dosing(dose)
            length = np.divide(records.amount[dose], records.rate[dose], where=records.rate[dose] > 0, out=0.0 * dose)
            pending = np.fmax.reduce((lag + share * length) / records.steady[dose], axis=0, initial=0)
            cycles[steady] += np.ceil(np.minimum(pending, MOST_PENDING)).astype(int)
        return cycles

    @cached_property
    def opening(self) -> Floats:
        """When each occasion's initial values hold."""
        return self.records.time[self.firsts] - self.run_in * self.records.steady[self.firsts]

    @cached_property
    def changes(self) -> Ints:
        """The records at which a covariate changes that the curves read. For the solver, so do its outputs."""
        read = [self.settles or each in self.system.equations.symbols for each in self.system.covariates]
        return np.flatnonzero(np.diff(self.records.covariates[read]).any(axis=0) & (np.diff(self.occasion) == 0)) + 1

    def weights(self, timing: Ints | int, weight: Floats | float = 1.0) -> Floats:
        """(moving timings, 1, records), for events that each rest on one timing."""
        return ((np.array(self.moving, int)[:, None] == timing) * weight)[:, None]

    def events(self, kind: Any, record: Ints, time: Floats, rank: Any, keep: Any = None, **others: Any) -> Events:
        """One for each copy and record, or those to `keep`. The arguments broadcast to (copies, records)."""
        shape = self.phi.shape[1], len(record)
        columns = {"kind": kind, "copy": np.arange(shape[0])[:, None], "record": record, "time": time, "rank": rank}
        columns |= {"base": time, "weights": 0.0, "amount": 0.0, "cycle": 0} | others
        whole = {}
        for name, column in columns.items():
            leading = (len(self.moving),) * (name == "weights")
            whole[name] = np.empty((*leading, *shape), int if name in ("kind", "copy", "record", "cycle") else float)
            whole[name][...] = column
            whole[name] = whole[name].reshape(*leading, shape[0] * shape[1])
        return Events(**whole) if keep is None else Events(**whole).take(np.flatnonzero(np.broadcast_to(keep, shape)))


def _openings(schedule: Schedule) -> list[Events]:
    firsts, records = schedule.firsts, schedule.records
    events = [schedule.events(RESET, firsts, schedule.opening, -np.inf)]
    if schedule.settles and len(steady := firsts[records.steady[firsts] > 0]):
        events.append(schedule.events(JUMP, steady, records.time[steady] - records.steady[steady], -1.5, cycle=-1))
        events.append(schedule.events(STEADY, steady, records.time[steady], RANKS * steady + OPENING))
    return events


def _doses(schedule: Schedule) -> list[Events]:
    records, run_in, routes = schedule.records, schedule.run_in, len(schedule.system.spec.routes)
    written = np.flatnonzero(records.route >= 0)
    if not len(written):
        return []
    record = np.concatenate([written, np.repeat(schedule.firsts, run_in)])
    cycle = np.concatenate([0 * written, ranges(np.ones_like(run_in), run_in)])
    given, route = records.time[record] - cycle * records.steady[record], records.route[record]
    amount, rate = records.amount[record], records.rate[record]
    lag, share = (np.maximum(values, 0) for values in schedule.dosing(record))
    # A lag that cannot be computed spoils the curve, and does not merely drop the dose.
    sound = ~np.isnan(lag + share)
    lag, share = np.where(sound, lag, 0.0), np.where(sound, share, 0.0)
    # A lagged dose comes after a record at the same time.
    rank = np.where(lag > 0, np.inf, np.where(cycle > 0, -cycle, RANKS * record + DOSING))
    weights = schedule.weights(route)
    start = {"weights": weights, "base": given + lag * ~weights.any(axis=0), "cycle": cycle}
    bolus = np.where(sound, amount * (rate == 0), np.nan)
    events = [
        schedule.events(
            JUMP, record, given + lag, rank, (bolus != 0) | (rate == 0) | (cycle > 0), amount=bolus, **start
        )
    ]
    if rate.any():
        length = np.divide(amount, rate, where=rate > 0, out=0.0 * rate)
        by_share = schedule.weights(routes + route, length)
        end = {"weights": weights + by_share, "base": start["base"] + length * share * ~by_share.any(axis=0)}
        events.append(schedule.events(RATE, record, given + lag, rank, rate > 0, amount=rate, **start))
        events.append(
            schedule.events(RATE, record, given + lag + length * share, rank + 1, rate > 0, amount=-rate, **end)
        )
    return events


def _covariates(schedule: Schedule) -> list[Events]:
    changes = schedule.changes
    if not len(changes):
        return []
    return [schedule.events(COVARIATES, changes, schedule.records.time[changes], RANKS * changes + OPENING)]


def _switches(schedule: Schedule) -> list[Events]:
    """A comparison with `t` flips at a time that follows from the covariates then in force."""
    system, events = schedule.system, []
    if not system.switches:
        return []
    record = np.union1d(schedule.firsts, schedule.changes)
    occasion, since = schedule.occasion[record], schedule.records.time[record]
    until = np.where(np.diff(occasion, append=-1) == 0, np.roll(since, -1), np.inf)
    since = np.where(record == schedule.firsts[occasion], schedule.opening[occasion], since)
    first = 2 * len(system.spec.routes)
    for index, time in enumerate(schedule.timings(record)[first:], first):
        clock = {"weights": schedule.weights(index), "base": time * (index not in schedule.moving)}
        events.append(schedule.events(BREAK, record, time, np.inf, (since <= time) & (time < until), **clock))
    return events


SOURCES: tuple[Callable[[Schedule], list[Events]], ...] = (_openings, _doses, _covariates, _switches)


def all_events(schedule: Schedule, record: Ints, time: Floats) -> Events:
    """In no order, with a mark at each `time`, which lies after its `record` and before the next."""
    parts = [schedule.events(MARK, record, time, RANKS * record + MEASURING)]
    parts += [events for source in SOURCES for events in source(schedule)]
    return Events(*(np.concatenate([getattr(part, field.name) for part in parts], axis=-1) for field in fields(Events)))
