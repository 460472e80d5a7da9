"""What happens to a subject, and when: each kind of record as events."""

from collections.abc import Callable

import numpy as np

from magistan.arrays import Floats, Ints, ranges
from magistan.core.event_times import LAG, ROUTE_TIMINGS
from magistan.core.schedule import UNBOUNDED, Events, Schedule, joined

# A jump adds to the states, perhaps nothing, and a reset empties them first. A break only ends a segment. After a
# recall, the dose of the last jump has not arrived after all. A copy keeps states for `previous()`.
RESET, JUMP, COPY, STEADY, BREAK, RATE, COVARIATES, MARK, RECALL = range(9)
# Events at one time go by rank. Each record has these, after its index times `RANKS`.
RANKS, OPENING, DOSING, MEASURING = 4, 0, 1, 3


def _openings(schedule: Schedule) -> list[Events]:
    firsts, records = schedule.firsts, schedule.records
    events = [schedule.events(RESET, schedule.origins, schedule.opening, -np.inf, occasion=np.arange(len(firsts)))]
    steady = firsts[records.steady[firsts] > 0]
    if schedule.system.spec.events and not schedule.settles:  # the time at risk starts
        events.append(schedule.events(BREAK, steady, records.time[steady], RANKS * steady + OPENING))
    if schedule.settles and len(steady):
        events.append(schedule.events(STEADY, steady, records.time[steady], RANKS * steady + OPENING))
    if len(steady) and schedule.repeats:
        # A jump of nothing marks the start of the period that the solver repeats, up to the next steady state.
        occasion = schedule.occasion[steady]
        origin, period = schedule.origins[occasion], schedule.periods[occasion]
        added = origin != steady
        end, rank = records.time[origin] - added * period, np.where(added, -UNBOUNDED, -1.5)
        events.append(schedule.events(JUMP, origin, end - period, rank, cycle=-1, occasion=occasion))
        events.append(schedule.events(STEADY, origin, end, rank, added, occasion=occasion))
    return events


def _doses(schedule: Schedule) -> list[Events]:
    records, timings = schedule.records, schedule.system.timings
    if not (records.route >= 0).any():
        return []
    # A constant infusion, which has no amount, ends at its record.
    record, occasion = schedule.replayed(np.flatnonzero((records.route >= 0) & (records.amount > 0)))
    steady, steady_occasion, counts = schedule.run_ins
    cycle = np.concatenate([0 * record, ranges(np.ones_like(counts), counts)])
    record, occasion = np.append(record, steady.repeat(counts)), np.append(occasion, steady_occasion.repeat(counts))
    given = np.maximum(records.time[record] - cycle * records.steady[record], schedule.opening[occasion])
    dosing, amount = schedule.dosing(record), records.amount[record]
    # A lag that cannot be computed spoils the curve, and does not merely drop the dose.
    sound = ~np.isnan(dosing.lag)
    lag, infused = np.where(sound, dosing.lag, 0.0), sound & (dosing.rate > 0)
    rank = np.where(cycle > 0, -cycle, RANKS * record + DOSING)
    lagging = schedule.weights(LAG * timings.routes + records.route[record], amount > 0)
    start = {"weights": lagging, "base": given + lag * ~lagging.any(axis=0), "occasion": occasion}

    def later(time: Floats, weights: Floats) -> dict[str, Floats]:
        return start | {"weights": lagging + weights, "base": start["base"] + time * ~weights.any(axis=0)}

    bolus = np.where(sound, amount * ~infused, np.nan)
    shown = ~infused | (cycle > 0) | schedule.system.spec.reads_doses
    events = [schedule.events(JUMP, record, given + lag, rank, shown, amount=bolus, cycle=cycle, **start)]
    if infused.any():
        length, rate = dosing.length, dosing.rate
        end = later(length, schedule.weights(dosing.timing, dosing.weight))
        events.append(schedule.events(RATE, record, given + lag, rank, infused, amount=rate, **start))
        events.append(schedule.events(RATE, record, given + lag + length, rank + 1, infused, amount=-rate, **end))
    for index, switch in enumerate(timings.switches, ROUTE_TIMINGS * timings.routes):
        if switch.after_dose:
            time = schedule.timings(record)[index]
            clock = later(time, schedule.weights(index))
            events.append(schedule.events(BREAK, record, given + lag + time, np.inf, time > 0, **clock))
    return events


def _covariates(schedule: Schedule) -> list[Events]:
    if not len(schedule.changes):
        return []
    record, occasion = schedule.replayed(schedule.changes)
    time, rank = schedule.records.time[record], RANKS * record + OPENING
    return [schedule.events(COVARIATES, record, time, rank, occasion=occasion)]


def _switches(schedule: Schedule) -> list[Events]:
    """A comparison with `t` flips at a time that follows from the covariates then in force."""
    timings, events = schedule.system.timings, []
    if all(switch.after_dose for switch in timings.switches):
        return []
    record, occasion = schedule.replayed(np.union1d(schedule.origins, schedule.changes))
    order = np.lexsort((record, occasion))
    record, occasion = record[order], occasion[order]
    since = schedule.records.time[record]
    until = np.where(np.diff(occasion, append=-1) == 0, np.roll(since, -1), np.inf)
    since = np.where(record == schedule.origins[occasion], schedule.opening[occasion], since)
    times = schedule.timings(record)
    for index, switch in enumerate(timings.switches, ROUTE_TIMINGS * timings.routes):
        time = times[index]
        clock = {"weights": schedule.weights(index), "base": time * (index not in schedule.moving)}
        inside = (since <= time) & (time < until) & (not switch.after_dose)
        events.append(schedule.events(BREAK, record, time, np.inf, inside, occasion=occasion, **clock))
    return events


def _copies(schedule: Schedule) -> list[Events]:
    flags = schedule.records.covariates[[when for *_, when in schedule.system.copies]]
    record = np.flatnonzero(flags.any(axis=0))
    rank = RANKS * record + MEASURING + 0.5
    return [schedule.events(COPY, record, schedule.records.time[record], rank)] if len(record) else []


SOURCES: tuple[Callable[[Schedule], list[Events]], ...] = (_openings, _doses, _covariates, _switches, _copies)


def all_events(schedule: Schedule, record: Ints, time: Floats) -> Events:
    """In no order, with first a mark at each `time`, which lies after its `record` and before the next."""
    marks = schedule.events(MARK, record, time, RANKS * record + MEASURING)
    return joined([marks, *(events for source in SOURCES for events in source(schedule))])
