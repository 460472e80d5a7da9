"""A study's records as segments: stretches of time on which every curve is smooth.

A dose, a reset, a change of infusion rate and a change of covariate each start a segment. An event whose time
depends on the parameters keeps its place among the other events, and the segments on its two sides stretch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magistan.arrays import Flags, Floats, Ints, offsets
from magistan.data.study import Study
from magistan.errors import InputError
from magistan.manifold.system import System

# Times closer than this, relative to their size, differ only by rounding.
SAME_TIME = 1e-11
MOST_GRID_POINTS = 5_000_000  # about 10 GB with two states

_RECORD, _DOSE, _INFUSION_END, _SWITCH = range(4)


class Clock(NamedTuple):
    """An event's `time` at the reference parameters, and as base + lagged × lag + length × bioavailability."""

    time: float
    base: float
    route: int = 0
    record: int = 0
    lagged: float = 0.0
    length: float = 0.0

    @property
    def moves(self) -> bool:
        return bool(self.lagged or self.length)


@dataclass(frozen=True)
class Timeline:
    """Segments, and in them the points that every grid must hold. A segment's first point is its start."""

    subject: Ints  # (segments,)
    reset: Flags  # (segments,)
    jump_record: Ints  # (segments,) whose covariates the jump uses
    amounts: Floats  # (routes, segments) the bolus at its start
    cycle: Ints  # (segments,) how many doses before a steady-state dose its start is, or 0
    record: Ints  # (segments,) whose covariates hold in it
    rates: Floats  # (routes, segments)
    moves: Flags  # (segments,)
    start: Floats  # (segments, fields of a Clock)
    end: Floats  # (segments, fields of a Clock)
    point_segment: Ints  # (points,)
    point_position: Floats  # (points,) time since the segment's start; 0 or 1 in one that moves
    observation_point: Ints  # (observations,)

    @property
    def span(self) -> Floats:
        """Each segment's length in the grid's coordinate; 1 where it has none."""
        length = self.end[:, 0] - self.start[:, 0]
        return np.where(self.moves | (length == 0), 1.0, length)


class _Builder:
    """Walks through events in order, and starts a segment only where one is needed."""

    def __init__(self, routes: int, regime: Ints) -> None:
        self.regime = regime.tolist()
        self.no_input = (0.0,) * routes
        self.segments: list[list] = []
        self.points: list[tuple[int, float]] = []
        self.now = Clock(0.0, 0.0)
        self.subject = self.record = 0
        self.rates = self.no_input
        self.fresh = self.broken = False

    def jump(self, record: int, reset: bool = False, amounts: tuple | None = None, cycle: int = 0) -> None:
        self.points.append((len(self.segments), 0.0))
        jump = [self.subject, reset, record, amounts or self.no_input, cycle]
        self.segments.append([*jump, self.record, self.rates, False, self.now, self.now])
        self.fresh, self.broken = True, False

    def advance(self, clock: Clock) -> None:
        moves = clock.moves or self.now.moves
        if moves:
            if clock[1:] == self.now[1:]:
                return
        elif clock.time - self.now.time <= SAME_TIME * abs(clock.time):
            return
        segment = self.segments[-1]
        changed = self.regime[segment[5]] != self.regime[self.record] or segment[6] != self.rates
        if not self.fresh and (moves or changed or self.broken):
            self.jump(self.record)
            segment = self.segments[-1]
        if self.fresh:
            segment[5:8] = self.record, self.rates, moves
        segment[9] = self.now = clock
        self.points.append((len(self.segments) - 1, 1.0 if moves else clock.time - segment[8].time))
        self.fresh, self.broken = False, moves


class _Events:
    """The events of each occasion, in the order that the reference parameters give them."""

    def __init__(self, system: System, study: Study, phi: Floats) -> None:
        records = study.records
        routes = system.spec.routes
        theta = system.natural(phi)[:, records.subject]
        no_states = np.empty((len(system.states), 0))
        with np.errstate(all="ignore"):
            dosing = system.dosing(no_states, theta, records.covariates).value
            self.switches = system.switches(no_states, theta, records.covariates).value.T.tolist()
        lag, share = np.zeros(len(records.time)), np.ones(len(records.time))
        doses = np.flatnonzero(records.route >= 0)
        lag[doses] = dosing[records.route[doses], doses]
        share[doses] = dosing[len(routes) + records.route[doses], doses]
        self.lag_moves = [system.is_estimated(route.lag) for route in routes]
        self.end_moves = [system.is_estimated(route.bioavailability) for route in routes]
        for key, values, moves in (("lag", lag, self.lag_moves), ("bioavailability", share, self.end_moves)):
            known = doses[~np.array(moves, bool)[records.route[doses]]]
            bad = known[~(np.isfinite(values[known]) & (values[known] >= 0))]
            if len(bad):
                raise InputError(
                    f"{study.origin}, row {records.row[bad[0]]} (subject "
                    f"{study.subjects[records.subject[bad[0]]]}): [doses] {key} comes to {values[bad[0]]:g}. "
                    "It must be zero or more: correct the expression or the columns that it uses."
                )
        self.lag, self.share = np.maximum(lag, 0).tolist(), np.maximum(share, 0).tolist()
        self.time, self.route = records.time.tolist(), records.route.tolist()
        self.amount, self.rate = records.amount.tolist(), records.rate.tolist()
        self.steady = records.steady.tolist()

    def of_occasion(self, first: int, stop: int, cycles: int) -> list[tuple]:
        """Tuples (time, rank among equal times, kind, clock, record, cycle)."""
        events: list[tuple] = []
        for cycle in range(cycles, 0, -1):
            events += self._dose(first, self.time[first] - cycle * self.steady[first], -cycle, cycle)
        for record in range(first, stop):
            time = self.time[record]
            if self.route[record] >= 0:
                events += self._dose(record, time, 3 * record, 0)
            events.append((time, 3 * record + 2, _RECORD, Clock(time, time), record, 0))
            for switch in self.switches[record]:
                if time <= switch and record + 1 < stop and switch < self.time[record + 1]:
                    events.append((switch, np.inf, _SWITCH, Clock(switch, switch), record, 0))
        events.sort(key=lambda event: event[:2])
        if any(self.lag[first:stop]):
            self._settle_ties(events)
        return events

    def _dose(self, record: int, time: float, rank: float, cycle: int) -> list[tuple]:
        route, lag = self.route[record], self.lag[record]
        lagged = float(self.lag_moves[route])
        start = Clock(time + lag, time + lag)
        if lagged:
            start = Clock(time + lag, time, route, record, lagged)
        rank = np.inf if lag > 0 else rank
        events = [(start.time, rank, _DOSE, start, record, cycle)]
        if self.rate[record] > 0:
            length = self.amount[record] / self.rate[record]
            duration = length * self.share[record]
            end = start._replace(time=start.time + duration, base=start.base + duration)
            if self.end_moves[route]:
                end = Clock(end.time, start.base, route, record, lagged, length)
            events.append((end.time, rank + 1, _INFUSION_END, end, record, cycle))
        return events

    @staticmethod
    def _settle_ties(events: list[tuple]) -> None:
        """Let rank, not rounding, order a lagged dose and a record at the same time."""
        for index in range(1, len(events)):
            before, time = events[index - 1][0], events[index][0]
            if time - before <= SAME_TIME * abs(time):
                events[index] = (before, *events[index][1:])
        events.sort(key=lambda event: event[:2])


def build_timeline(system: System, study: Study, phi: Floats, cycles: Ints) -> Timeline:
    """The timeline up to each occasion's last observation.

    φ (parameters, subjects) orders the events that move. A dose at steady state is a reset followed by
    `cycles` (subjects,) earlier doses.
    """
    records = study.records
    if int(cycles[records.subject[records.steady > 0]].sum()) > MOST_GRID_POINTS // 10:
        raise InputError(
            f"{study.origin}: reaching steady state would take over {MOST_GRID_POINTS // 10:,} doses in all. "
            "Mark only each occasion's first dose with SS = 1, or fit fewer subjects at once."
        )
    events = _Events(system, study, phi)
    in_equations = set().union(*(equation.free_symbols for equation in system.spec.equations))
    used = records.covariates[[covariate in in_equations for covariate in system.covariates]]
    regime = np.concatenate([[0], np.cumsum((np.diff(used) != 0).any(axis=0))])
    builder = _Builder(len(system.spec.routes), regime)
    observed = offsets(np.bincount(study.observations.record, minlength=len(records.time)))
    record_point = np.zeros(len(records.time), np.intp)
    firsts = np.flatnonzero(records.reset | (records.steady > 0))
    for first, stop in zip(firsts.tolist(), [*firsts[1:].tolist(), len(records.time)], strict=True):
        if observed[stop] == observed[first]:
            continue
        last = int(study.observations.record[observed[stop] - 1])
        builder.subject, builder.record, builder.rates = int(records.subject[first]), first, builder.no_input
        run_in = int(cycles[builder.subject]) if events.steady[first] else 0
        opening = events.time[first] - run_in * events.steady[first]
        builder.now = Clock(opening, opening)
        builder.jump(first, reset=True)
        _walk(builder, events, events.of_occasion(first, last + 1, run_in), last, record_point)
    return _as_arrays(builder, record_point[study.observations.record])


def _walk(builder: _Builder, events: _Events, occasion: list[tuple], last: int, record_point: Ints) -> None:
    running: dict[tuple[int, int], float] = {}
    for _, _, kind, clock, record, cycle in occasion:
        route = events.route[record]
        builder.advance(clock)
        if kind == _RECORD:
            builder.record = record
            record_point[record] = len(builder.points) - 1
            if record == last:
                return
        elif kind == _SWITCH:
            builder.broken = True
        elif events.rate[record] == 0:
            amounts = tuple(events.amount[record] * (route == index) for index in range(len(builder.no_input)))
            builder.jump(record, amounts=amounts, cycle=cycle)
        else:
            if kind == _INFUSION_END:
                del running[record, cycle]
            else:
                running[record, cycle] = events.rate[record]
                if cycle:
                    builder.jump(record, cycle=cycle)
            builder.rates = tuple(
                sum(rate for (source, _), rate in running.items() if events.route[source] == index)
                for index in range(len(builder.no_input))
            )


def _as_arrays(builder: _Builder, observation_point: Ints) -> Timeline:
    subject, reset, jump_record, amounts, cycle, record, rates, moves, start, end = map(
        np.array, zip(*builder.segments, strict=True)
    )
    point_segment, point_position = map(np.array, zip(*builder.points, strict=True))
    return Timeline(
        subject, reset, jump_record, amounts.T.astype(float), cycle, record, rates.T.astype(float), moves,
        start, end, point_segment, point_position, observation_point,
    )  # fmt: skip
