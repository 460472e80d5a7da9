"""Records with what decides their events: occasions, the run-in to steady state, and the timings at some φ."""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from magistan.arrays import Floats, Ints, ranges
from magistan.core.event_times import DURATION, LAG, RATE, ROUTE_TIMINGS, SHARE, SHARE_OVER_RATE
from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.superposition import layer_openers
from magistan.core.system import System
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE, Records
from magistan.tolerances import SAME_TIME

# Earlier doses at steady state that can still be on their way in. More means a draw with an absurd lag.
MOST_PENDING = 200
SHORTEST_INFUSION = 100 * SAME_TIME  # as a share of the latest time
MOST_INTERVALS = 24  # in the common period of steady states that are added together
UNBOUNDED = 1e300  # finite, since Stan's data are JSON


@dataclass(frozen=True)
class Events:
    """Each array is (..., events). An event's time is `base` plus `weights` times the system's moving timings."""

    kind: Ints
    copy: Ints  # which draw of φ it is for
    record: Ints
    occasion: Ints
    cycle: Ints  # how many doses before one at steady state it is, or 0
    time: Floats  # at that φ
    rank: Floats
    base: Floats
    weights: Floats  # (moving timings, events)
    amount: Floats  # that a jump adds to the record's route, or a rate event to its infusion rate
    bounds: Floats  # (2, events) on its time

    def take(self, chosen: Ints) -> "Events":
        return Events(*(getattr(self, field.name).take(chosen, axis=-1) for field in fields(self)))


def joined(parts: list[Events]) -> Events:
    return Events(*(np.concatenate([getattr(part, field.name) for part in parts], axis=-1) for field in fields(Events)))


def with_layers(system: System, records: Records) -> System:
    """Return the system with as many layers as these records need."""
    return _with_layers(system, len(layer_openers(system.spec, records)))


@lru_cache(PROGRAMS_KEPT)
def _with_layers(system: System, count: int) -> System:
    return system if count == system.layers else system.changed(layers=count)


@dataclass(frozen=True)
class Dosing:
    """How some doses come in. Arrays are (copies, doses), or (doses,) where they follow from the records alone."""

    lag: Floats
    rate: Floats  # 0 for a bolus
    length: Floats  # of an infusion: `weight` times the timing in the row `timing`
    timing: Ints
    weight: Floats


@dataclass(frozen=True)
class Schedule:
    """A dose at steady state is a reset and then `cycles` (subjects,) earlier doses.

    With `settles`, there are as many more as are still on their way in, for the solver. Events then keep the times of
    φ. A superposed steady state goes through its occasion's history again, with its own earlier doses added to that.
    """

    system: System
    records: Records
    phi: Floats  # (parameters, copies, subjects)
    cycles: Ints
    settles: bool

    @cached_property
    def occasion(self) -> Ints:
        """Each record's, where a reset and a steady state each open one."""
        return self.records.runs

    @cached_property
    def firsts(self) -> Ints:
        """Each occasion's first record."""
        return np.flatnonzero(np.diff(self.occasion, prepend=-1))

    @cached_property
    def history(self) -> Ints:
        """Each occasion's, which those that are superposed share with the one before."""
        return np.cumsum(~self.records.superposed[self.firsts] | self.records.reset[self.firsts]) - 1

    @cached_property
    def origins(self) -> Ints:
        """The record with which each occasion's history starts."""
        return self.firsts[np.searchsorted(self.history, self.history)]

    def replayed(self, record: Ints) -> tuple[Ints, Ints]:
        """These records and their occasions, and each again for every later occasion that has it in its history."""
        own = self.occasion[record]
        if not self.records.superposed.any():
            return record, own
        counts = np.searchsorted(self.history, self.history[own], "right") - own
        return np.repeat(record, counts), ranges(own, counts)

    @cached_property
    def openers(self) -> Ints:
        """The record (layers, records) that opens each of the system's layers in a record's history, or -1."""
        found = layer_openers(self.system.spec, self.records)
        openers = np.full((self.system.layers, found.shape[1]), -1)
        openers[: len(found)] = found
        return openers

    @cached_property
    def inlet(self) -> Ints:
        """Each dose's index into `System.inlets`, or -1. An added steady state goes into the last layer opened."""
        records, own = self.records, np.arange(len(self.records.time))
        layer = ((self.openers >= 0) & (self.openers <= own)).sum(axis=0) * (records.steady > 0)
        return np.where(records.route < 0, -1, records.route + layer * len(self.system.spec.routes))

    @cached_property
    def periods(self) -> Floats:
        """The time in which all of each occasion's earlier doses repeat themselves, or infinity if it is too long."""
        record, occasion = self.replayed(np.flatnonzero(self.records.steady > 0))
        longest, misses = np.zeros(len(self.firsts)), np.zeros((len(self.firsts), MOST_INTERVALS))
        np.maximum.at(longest, occasion, self.records.steady[record])
        doses = np.outer(longest[occasion] / self.records.steady[record], np.arange(1, MOST_INTERVALS + 1))
        np.add.at(misses, occasion, np.abs(doses - doses.round()) > SAME_TIME * doses)
        return np.where(misses.min(axis=1) > 0, np.inf, longest * (1 + misses.argmin(axis=1)))

    @cached_property
    def repeats(self) -> bool:
        """Whether the solver can reach steady states by repeating one period."""
        return self.settles and not self.system.is_timed and bool(np.isfinite(self.periods).all())

    @cached_property
    def moving(self) -> list[int]:
        return [] if self.settles else self.system.timings.moving

    @cached_property
    def given(self) -> Floats:
        """The timings' inputs (inputs, records)."""
        return np.vstack([self.records.covariates, self.records.amount])

    def timings(self, record: Ints) -> Floats:
        """`System.timings` (timings, copies, records)."""
        phi = self.phi[..., self.records.subject[record]]
        return self.system.stateless(self.system.timings.function, phi, self.given[:, record])

    def route_timings(self, record: Ints) -> Floats:
        """Those of each dose's own route (`ROUTE_TIMINGS`, copies, records)."""
        routes, timings = len(self.system.spec.routes), self.timings(record)
        by_route = timings[: ROUTE_TIMINGS * routes].reshape(ROUTE_TIMINGS, routes, *timings.shape[1:])
        return by_route[:, self.records.route[record], :, np.arange(len(record))].transpose(1, 2, 0)

    def dosing(self, record: Ints) -> Dosing:
        """NaN in `lag` marks a dose whose timings cannot be computed."""
        records, timings, own = self.records, np.maximum(self.route_timings(record), 0), np.arange(len(record))
        amount, written = records.amount[record], records.rate[record]
        by_duration, by_rate, constant = written == MODELLED_DURATION, written == MODELLED_RATE, amount == 0
        kind = np.where(by_duration, DURATION, np.where(by_rate, SHARE_OVER_RATE, SHARE))
        weight = np.divide(amount, written, where=written > 0, out=by_duration + by_rate * amount)
        length = np.where(constant, records.steady[record], weight * timings[kind, :, own].T)
        rate = np.where(by_rate, timings[RATE], np.maximum(written, 0))
        np.divide(timings[SHARE] * amount, length, where=by_duration & (length > 0), out=rate)
        # An infusion that would end within rounding of its start takes just long enough to be told apart from it.
        shortest = SHORTEST_INFUSION * np.abs(records.time).max()
        rate, length = rate * np.fmin(length / shortest, 1), np.maximum(length, shortest)
        lag = np.where(constant, 0.0, timings[LAG]) + 0 * (timings[SHARE] + length + rate)
        return Dosing(lag, rate, length, kind * len(self.system.spec.routes) + records.route[record], weight)

    @cached_property
    def opening(self) -> Floats:
        """When each occasion's initial values hold."""
        records, firsts = self.records, self.firsts
        cycles, steady = self.cycles[records.subject[firsts]].copy(), records.steady[firsts] > 0
        if self.settles and steady.any():
            dosing = self.dosing(firsts[steady])
            pending = np.fmax.reduce((dosing.lag + dosing.length) / records.steady[firsts[steady]], axis=0, initial=0)
            cycles[steady] += np.ceil(np.minimum(pending, MOST_PENDING)).astype(int)
        opening = records.time[firsts] - cycles * records.steady[firsts]
        if records.superposed.any():
            record, occasion = self.replayed(firsts)
            own = opening[self.occasion[record]]
            if self.repeats:  # the period that repeats ends one period before the history starts
                back = records.time[record] - records.time[self.origins[occasion]] + 2 * self.periods[occasion]
                own -= back * (self.origins != firsts)[occasion]
            np.minimum.at(opening, occasion, own)
        return opening

    @cached_property
    def run_ins(self) -> tuple[Ints, Ints, Ints]:
        """The records at steady state, the occasion that each is in, and how many earlier doses it has there."""
        records = self.records
        record, occasion = self.replayed(np.flatnonzero(records.steady > 0))
        counts = (records.time[record] - self.opening[occasion]) / records.steady[record]
        return record, occasion, np.floor(counts + 1e-6).astype(int)

    @cached_property
    def changes(self) -> Ints:
        """The records at which a covariate changes that the curves read. For the solver, so do its outputs."""
        read = [self.settles or each in self.system.equations.symbols for each in self.system.covariates]
        goes_on = np.diff(self.history[self.occasion]) == 0
        return np.flatnonzero(np.diff(self.records.covariates[read]).any(axis=0) & goes_on) + 1

    def weights(self, timing: Ints | int, weight: Floats | float = 1.0) -> Floats:
        """(moving timings, 1, records), for events that each rest on one timing."""
        return ((np.array(self.moving, int)[:, None] == timing) * weight)[:, None]

    def events(self, kind: Any, record: Ints, time: Floats, rank: Any, keep: Any = None, **others: Any) -> Events:
        """One for each copy and record, or those to `keep`. The arguments broadcast to (copies, records)."""
        shape = self.phi.shape[1], len(record)
        indices = {"kind": kind, "copy": np.arange(shape[0])[:, None], "record": record, "cycle": 0}
        indices["occasion"] = self.occasion[record]
        values = {"time": time, "rank": rank, "base": time, "weights": 0.0, "amount": 0.0}
        values["bounds"] = np.array([-UNBOUNDED, UNBOUNDED])[:, None, None]
        whole = {}
        for name, column in (indices | values | others).items():
            leading = {"weights": (len(self.moving),), "bounds": (2,)}.get(name, ())
            whole[name] = np.empty((*leading, *shape), int if name in indices else float)
            whole[name][...] = column
            whole[name] = whole[name].reshape(*leading, shape[0] * shape[1])
        return Events(**whole) if keep is None else Events(**whole).take(np.flatnonzero(np.broadcast_to(keep, shape)))
