"""A study's events as segments: stretches of time on which every curve is smooth.

A dose, a reset, a switch, a change of infusion rate and a change of covariate each start a segment. An event whose time
depends on the parameters keeps its place among the other events, and the segments on its two sides stretch.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.calculus import LocalFunction
from magistan.core.event_times import DURATION
from magistan.core.events import BREAK, COPY, COVARIATES, JUMP, MARK, RATE, RECALL, RESET, STEADY, all_events
from magistan.core.repeated_events import with_repeats
from magistan.core.schedule import Events, Schedule
from magistan.core.system import System
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE, Study
from magistan.errors import InputError
from magistan.kernel.library import Bundle
from magistan.spec.functions import TIME
from magistan.tolerances import SAME_TIME

# At a segment's ends the equations are read this far inside it, so that `t < 5` has the segment's own value.
INSIDE = 1e-9
SHARP = 1e-5  # a ramp's width where the solver takes it, as a share of its segment's length
MOST_EARLIER_DOSES = 5_000_000  # that a fit's steady states may take in all


@dataclass(frozen=True)
class Timeline:
    """Segments, and in them the points that every grid must hold. A segment's first point is its start."""

    schedule: Schedule
    start: Events  # (segments,) whose kind, record and amount say what is added there
    end: Events
    record: Ints  # (segments,) whose covariates hold in it
    dose: Events | None  # (segments,) the last jump or reset, if the model reads it
    rates: Floats  # (inlets, segments) of the infusions that do not depend on the parameters
    inflows: list[tuple[Floats, Ints]]  # for each of `Timings.inflows`, the units that run and their record
    moves: Flags  # (segments,)
    point_segment: Ints  # (points,)
    point_position: Floats  # (points,) time since the segment's start; 0 or 1 in one that moves
    mark_point: Ints  # (copies × marks,)
    width: Floats | None = None  # (segments,) of the ramps, where a grid needs them wider than `SHARP`
    sides: Floats | None = None  # (comparisons, segments)

    @property
    def system(self) -> System:
        return self.schedule.system

    @cached_property
    def subject(self) -> Ints:
        return self.schedule.records.subject[self.start.record]

    @cached_property
    def reset(self) -> Flags:
        return self.start.kind == RESET

    @cached_property
    def length(self) -> Floats:
        """Each segment's, in time."""
        return self.end.time - self.start.time

    @cached_property
    def span(self) -> Floats:
        """Each segment's length in the grid's coordinate."""
        return np.where(self.moves, 1.0, self.length)

    @property
    def slope(self) -> LocalFunction:
        return self.system.slope if self.schedule.moving else self.system.equations

    @cached_property
    def inside(self) -> tuple[Floats, Floats]:
        """The positions in each segment between which the equations are read."""
        margin = INSIDE * bool(self.system.timings.switches) * self.span
        return margin, self.span - margin

    def _read(self, record: Ints) -> Floats:
        return self.schedule.given[self.system.timings.read][:, record]

    def _clock(self, events: Events, bounded: bool) -> list[Floats]:
        return [events.base, events.weights, self._read(events.record), events.bounds[: 2 * bounded]]

    @cached_property
    def last_doses(self) -> Floats:
        """The inputs (inputs, segments) of `System.prediction` that follow the covariates."""
        if (dose := self.dose) is None:
            return np.empty((0, len(self.record)))
        amount = self.schedule.records.amount[dose.record] * (dose.kind == JUMP)
        return np.vstack([dose.time, amount, *(self._clock(dose, False) if self.schedule.moving else ())])

    @cached_property
    def earliest(self) -> Floats:
        """The start of each segment's subject."""
        records = self.schedule.records
        return np.minimum.reduceat(records.time, np.flatnonzero(np.diff(records.subject, prepend=-1)))[self.subject]

    @cached_property
    def _constants(self) -> list[Floats]:
        """The inputs of `System.equations` that follow the time."""
        system, doses = self.system, self.last_doses
        constant = [self.schedule.records.covariates[:, self.record], doses[:2], self.rates]
        constant += [self.earliest] if system.is_timed else []
        constant += [SHARP * np.abs(self.length) if self.width is None else self.width] if system.ramps else []
        if system.spec.events:
            since = self.schedule.records.time[self.schedule.firsts[self.start.occasion]]
            constant.append(self.start.time >= since - SAME_TIME * np.abs(since))
        read = np.maximum(self.record, self.schedule.openers[:, self.record])
        return constant + [self.schedule.records.covariates[:, each] for each in read]

    def with_sides(self) -> "Timeline":
        """Return the timeline with each segment's `System.sides`, as they are just before its middle."""
        if not (self.schedule.moving and self.system.sides.outputs):
            return self
        time = self.start.time + self.length / 2 - INSIDE * np.abs(self.start.time) * (self.length == 0)
        phi, inputs = self.schedule.phi[:, 0, self.subject], np.vstack([time, *self._constants])
        return replace(self, sides=self.system.stateless(self.system.sides, phi, inputs))

    @cached_property
    def slope_inputs(self) -> Floats:
        """Those of `slope` (inputs, segments), at position 0."""
        system, doses, constant = self.system, self.last_doses, self._constants
        if not self.schedule.moving:
            return np.vstack([self.start.time, *constant])
        # A segment of no length may still hold a slope, which its rows ignore.
        inputs = [0 * self.span, *constant, doses[2:], np.where(self.span == 0, 1.0, self.span)]
        inputs += self._clock(self.start, system.passing) + self._clock(self.end, system.passing)
        inputs += [each for units, record in self.inflows for each in (units, self._read(record))]
        return np.vstack(inputs if self.sides is None else [*inputs, self.sides])

    @cached_property
    def copied(self) -> Floats:
        """Return whether each of `System.copies` is made at each segment's start, (copies, segments)."""
        flags = self.schedule.records.covariates[[when for *_, when in self.system.copies]]
        return flags[:, self.start.record] * (self.start.kind == COPY)

    @cached_property
    def jump_inputs(self) -> Floats:
        """Those of `System.jump` (inputs, segments)."""
        system, records, start = self.system, self.schedule.records, self.start
        on_inlet = self.schedule.inlet[start.record] == np.arange(len(self.rates))[:, None]
        amounts = np.where(on_inlet & (start.kind < BREAK), start.amount, 0.0)
        time = np.maximum(start.time, self.earliest) if TIME in system.jump.symbols else start.time
        if system.passing and not self.schedule.moving:
            start = replace(start, weights=np.zeros((len(system.timings.moving), len(time))))
        clock = self._clock(start, True) if system.passing else []
        return np.vstack([time, records.covariates[:, start.record], self.reset, amounts, self.copied, *clock])

    @cached_property
    def arrays(self) -> Bundle:
        low, high = self.inside
        return Bundle(low=low, high=high, slope_inputs=self.slope_inputs, jump_inputs=self.jump_inputs)

    def overshoot(self, phi: Floats) -> Floats:
        """For each subject, the time for which its segments run backwards at φ (parameters, subjects)."""
        schedule = replace(self.schedule, phi=phi[:, None])
        start, end = (
            each.base + (each.weights * schedule.timings(each.record)[schedule.moving][:, 0]).sum(axis=0)
            for each in (self.start, self.end)
        )
        return np.bincount(self.subject, self.moves * np.maximum(start - end, 0))

    @cached_property
    def signatures(self) -> Floats:
        """Return a number for each subject that changes with the order of its events.

        Its multipliers are transcendental, so that no time in a data file can stand in for a timing.
        """
        place = np.arange(len(self.subject)) - np.searchsorted(self.subject, self.subject)
        clocks = self.end.base + np.sqrt(np.arange(len(self.end.weights)) + np.e) @ self.end.weights
        return np.bincount(self.subject, clocks * np.sqrt(place + np.pi))


def study_timeline(
    system: System, study: Study, phi: Floats, cycles: Ints | int, reach: Floats | None = None
) -> Timeline:
    """The timeline with a mark at each observation, in the order that φ (parameters, subjects) gives the events.

    For a `passing` system, it also serves as far as each φ in `reach` (parameters, draws, subjects) moves them.
    """
    records, record = study.records, study.observations.record
    schedule = Schedule(system, records, phi[:, None], np.broadcast_to(cycles, len(study.subjects)), settles=False)
    if schedule.run_ins[2].sum() > MOST_EARLIER_DOSES:
        raise InputError(
            f"{study.origin}: reaching steady state would take over {MOST_EARLIER_DOSES:,} doses in all. "
            "Mark only each occasion's first dose with SS = 1, or fit fewer subjects at once."
        )
    marked = record
    if system.posterior == "paper" or system.spec.settings.insert is not None:
        # A grid that is not refined has a point at every record, which lets the data choose it.
        last = np.full(len(schedule.firsts), -1)
        last[schedule.occasion[record]] = record
        before = np.arange(len(records.time)) < last[schedule.occasion]
        marked = np.append(record, np.setdiff1d(np.flatnonzero(before & ~records.reset), record))
    timeline = build_timeline(schedule, marked, records.time[marked], reach)
    return replace(timeline, mark_point=timeline.mark_point[: len(record)]).with_sides()


def _latest(flags: Flags) -> Ints:
    """For each place, the last flagged one up to it."""
    return np.maximum.accumulate(np.arange(len(flags)) * flags)


def _in_order(schedule: Schedule, events: Events) -> tuple[Ints, Floats]:
    """Those up to each occasion's last mark, by time and then rank; and their times, equal if only rounded apart."""
    occasion = events.copy * len(schedule.firsts) + events.occasion
    order = np.lexsort((events.rank, events.time, occasion))
    time, occasion = events.time[order], occasion[order]
    apart = np.concatenate([[True], (np.diff(occasion) > 0) | ~(np.diff(time) <= SAME_TIME * np.abs(time[:-1]))])
    tied = time[_latest(apart)]
    if (tied != time).any():
        order = order[np.lexsort((events.rank[order], np.cumsum(apart)))]
    last_mark = np.full(occasion[-1] + 1, -1)
    marks = np.flatnonzero(events.kind[order] == MARK)
    last_mark[occasion[marks]] = marks
    needed = np.arange(len(order)) <= last_mark[occasion]
    return order[needed], tied[needed]


def _running(events: Events, chosen: Flags) -> Floats:
    """The rate of the `chosen` infusions after each event."""
    change = np.where(chosen, events.amount, 0.0)
    running, total = np.cumsum(np.sign(change)), np.cumsum(change)
    # Counting from the last time that none ran leaves no rounding behind.
    return total - total[_latest(running == running[_latest(events.kind == RESET)])]


def _rates(schedule: Schedule, events: Events) -> tuple[Floats, list[tuple[Floats, Ints]]]:
    """`Timeline.rates` and `Timeline.inflows` after each event.

    Infusions that overlap in one turn share the latest one's record, with units that make up for it at this φ.
    """
    records, timings, infused = schedule.records, schedule.system.timings, events.kind == RATE
    rates, inflows, inlets = np.zeros((len(schedule.system.inlets), len(infused))), [], schedule.inlet[events.record]
    for kind, inlet, turn, turns, _ in timings.inflows if schedule.moving else ():
        code = MODELLED_DURATION if kind == DURATION else MODELLED_RATE
        doses, chosen = np.flatnonzero((schedule.inlet == inlet) & (records.rate == code)), np.zeros_like(records.reset)
        read = schedule.given[timings.read][:, doses]
        chosen[doses] = np.cumsum(np.diff(read, prepend=read[:, :1]).any(axis=0)) % turns == turn
        own = infused & chosen[events.record]
        latest, infused = _latest(own & (events.amount > 0)), infused & ~own
        units = _running(events, own) / np.where(own[latest], events.amount[latest], 1.0)
        inflows.append(
            (units * (records.amount[events.record[latest]] if kind == DURATION else 1), events.record[latest])
        )
    for inlet in range(len(rates)) if infused.any() else ():
        rates[inlet] = _running(events, infused & (inlets == inlet))
    return rates, inflows


def _last_doses(events: Events) -> Ints:
    """For each event, the last reset or dose up to it that has not been recalled."""
    opens, count = (events.kind == RESET) | ((events.kind == JUMP) & (events.cycle >= 0)), len(events.kind)
    keys = np.cumsum(opens.astype(int) - (events.kind == RECALL)) * count + np.arange(count)
    opened = np.sort(keys[opens])
    return opened[np.searchsorted(opened, keys, "right") - 1] % count


def build_timeline(schedule: Schedule, record: Ints, time: Floats, reach: Floats | None = None) -> Timeline:
    """The timeline up to each occasion's last mark. A mark's `time` lies after its `record` and before the next."""
    events = all_events(schedule, record, time)
    events = events if reach is None else with_repeats(schedule, events, reach)
    order, tied = _in_order(schedule, events)
    events = events.take(order)
    moves = np.asarray(events.weights.any(axis=0))
    events = replace(events, time=tied, base=np.where(moves, events.base, tied))
    kind, (rates, inflows) = events.kind, _rates(schedule, events)
    in_force = events.record[_latest((kind == RESET) | (kind == COVARIATES))]

    # A step leads up to each event whose clock differs from that of the one before.
    differs = (np.diff(events.base) != 0) | np.diff(events.weights).any(axis=0) | np.diff(events.bounds).any(axis=0)
    differs |= moves[1:] & (np.diff(events.record) != 0)
    steps = np.flatnonzero(differs & (kind[1:] != RESET)) + 1
    stretches = moves[steps] | moves[steps - 1]
    jumps = kind <= STEADY

    def since_last_step(flags: Flags) -> Flags:
        return np.diff(np.cumsum(flags)[steps - 1], prepend=0) > 0

    # It goes on in the same segment unless something has changed, and a segment that has just started takes any.
    changed = stretches | np.roll(stretches, 1) | since_last_step((kind == BREAK) | (kind == COVARIATES))
    for flow in (*rates, *(each for inflow in inflows for each in inflow)):
        changed |= np.diff(flow[steps - 1], prepend=0) != 0
    # Ramps are then as narrow as the samples are close.
    changed |= bool(schedule.system.ramps)

    # Each event has up to three points: the start of a segment for its step, the end of that step, and its jump.
    present = np.zeros((len(kind), 3), bool)
    present[steps, 0], present[steps, 1], present[:, 2] = changed & ~since_last_step(jumps), True, jumps
    event, place = np.nonzero(present)
    opens, source = place != 1, event - (place == 0)
    segment, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    last = np.append(first[1:], len(event)) - 1
    start, end = events.take(source[first]), events.take(source[last])
    start = replace(start, kind=np.where(place[first] == 0, BREAK, start.kind), cycle=start.cycle * (place[first] > 0))
    inside = np.where(last > first, event[last] - 1, event[last])
    stretching = (last > first) & (moves[source[first]] | moves[source[last]])
    position = np.where(stretching[segment], ~opens, tied[source] - start.time[segment])
    mark_point = np.empty(schedule.phi.shape[1] * len(record), np.intp)
    mark_point[order[kind == MARK]] = (np.cumsum(present.sum(axis=1)) - 1)[kind == MARK]
    dose = events.take(_last_doses(events)[inside]) if schedule.system.spec.reads_doses else None
    return Timeline(
        schedule, start, end, in_force[inside], dose, rates[:, inside],
        [(units[inside], read[inside]) for units, read in inflows], stretching, segment, position, mark_point,
    )  # fmt: skip
