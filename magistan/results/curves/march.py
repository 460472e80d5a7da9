"""Marching lanes through their events, each at its own pace. One lane's failure spoils no other."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.results.curves.agenda import Agenda, Lanes, Schedule
from magistan.results.curves.flow import Flow
from magistan.results.curves.steppers import Step, explicit, implicit

TOLERANCE = 1e-6  # relative, for one step: far below any interval's Monte Carlo error
# A state that has been zero so far has no size of its own, and borrows this share of the largest one's.
BORROWED_SIZE = 1e-6
# Of the time, which is a little above rounding. Such a step is taken whatever its error, which gets past a
# discontinuity. Near time zero it is of `EARLIEST` times the lane's length.
SHORTEST_STEP, EARLIEST = 1e-13, 1e-7
# Of the lane's length, if the equations hold t: states at rest would otherwise step right over a pulse.
LONGEST_TIMED_STEP = 0.02
MOST_FORCED_STEPS = 200  # more is a curve on its way to infinity
MOST_STEPS = 20_000  # between two events
# A lane is stiff once so many explicit steps had step × fastest rate near the edge of stability, which is 3.3.
STIFF_STEPS, NEAR_EDGE = 15, 2.0


@dataclass
class Front:
    """The lanes that are still going. Each array is (..., lanes)."""

    lane: Ints
    x: Floats
    time: Floats
    given: Floats  # θ, covariates, rates
    peak: Floats  # each state's largest size so far
    step: Floats
    length: Floats  # from the lane's start to its end
    event: Ints  # the next one
    counts: Ints  # steps since the last event, forced steps, steps near the edge of stability

    def take(self, chosen: Ints) -> "Front":
        return Front(*(getattr(self, field.name).take(chosen, axis=-1) for field in fields(self)))


@dataclass(frozen=True)
class Piece:
    """One step of each lane of a front, which counts only where it is `accepted`. It may have no length."""

    flow: Flow
    front: Front
    powers: Floats
    end: Floats
    rank: Floats  # of the event at its end, or -1 if there is none
    accepted: Flags

    def outputs(self, chosen: Ints, time: Floats) -> Floats:
        """The flow's outputs (outputs, ..., chosen) at times (..., chosen) within these lanes' steps."""
        front = self.front
        start = front.time[chosen]
        share = (time - start) / np.maximum(self.end[chosen] - start, 1e-300)
        spread = (slice(None), *(None,) * (time.ndim - 1))
        powers = self.powers.take(chosen, axis=-1)
        x = powers[-1][spread] * share
        for power in powers[-2::-1]:
            x += power[spread]
            x *= share
        x += front.x.take(chosen, axis=-1)[spread]
        # An amount that is below zero by less than the solver's error is empty.
        np.maximum(x, 0.0, out=x, where=x > -TOLERANCE * front.peak.take(chosen, axis=-1)[spread])
        return self.flow.outputs(x, time[None], front.given.take(chosen, axis=-1)).value


def march(
    flow: Flow,
    schedule: Schedule,
    lanes: Lanes,
    agenda: Agenda,
    start: tuple[Floats, Floats],
    visit: Callable[[Piece], None] = lambda piece: None,
) -> Floats:
    """The states (states, lanes) at each lane's end, or NaN, from `start`: times and states.

    `visit` sees each step.
    """
    time, x = start
    count = len(time)
    length = np.where(np.isinf(agenda.rank), agenda.time, -np.inf).max(axis=0) - time
    rates = np.zeros((len(flow.route_state), count))
    given = np.vstack([lanes.theta, schedule.records.covariates[:, lanes.first], rates])
    front = Front(
        np.arange(count), x.copy(), time.copy(), given, np.abs(x), 0.01 * length, length,
        np.zeros(count, np.intp), np.zeros((3, count), np.intp),
    )  # fmt: skip
    final = np.full_like(x, np.nan)
    while len(front.lane):
        arrived, failed = _advance(flow, agenda, front, visit)
        done = arrived[np.isinf(agenda.rank[front.event[arrived], front.lane[arrived]])]
        final[:, front.lane[done]] = front.x[:, done]
        _happen(flow, schedule, agenda, front, arrived)
        failed[done] = True
        if failed.any():
            front = front.take(np.flatnonzero(~failed))
    return final


def _try(flow: Flow, front: Front, step: Floats) -> Step:
    stiff = front.counts[2] >= STIFF_STEPS
    arguments = (front.x, front.time, step, front.given)
    if stiff.all() or not stiff.any():
        return (implicit if stiff[0] else explicit)(flow.slope, *arguments)
    groups = np.flatnonzero(~stiff), np.flatnonzero(stiff)
    parts = [
        stepper(flow.slope, *(argument.take(group, axis=-1) for argument in arguments))
        for stepper, group in zip((explicit, implicit), groups, strict=True)
    ]
    back = np.empty(len(stiff), np.intp)
    back[np.concatenate(groups)] = np.arange(len(stiff))
    return Step(*(np.concatenate(pair, axis=-1).take(back, axis=-1) for pair in zip(*parts, strict=True)))


def _advance(flow: Flow, agenda: Agenda, front: Front, visit: Callable[[Piece], None]) -> tuple[Ints, Flags]:
    """Try one step. Returns the lanes that reached their next event, and which ones cannot go on."""
    place = front.event * agenda.time.shape[1] + front.lane
    goal = agenda.time.take(place)
    reaches = 1.05 * front.step >= goal - front.time
    step = np.where(reaches, goal - front.time, front.step)
    trial = _try(flow, front, step)

    size = np.maximum(np.abs(front.x), np.abs(trial.end))
    floor = np.where(front.peak > 0, flow.depth * front.peak, BORROWED_SIZE * size.max(axis=0))
    weight = 1 / (size + floor + 1e-290)
    error = np.abs(trial.error * weight).max(axis=0) / TOLERANCE
    finite = np.isfinite(error + size.sum(axis=0))
    shortest = SHORTEST_STEP * (np.abs(front.time) + EARLIEST * front.length)
    forced = (step <= 1.1 * shortest) & ~(error <= 1)
    accepted = finite & ((error <= 1) | forced)
    arrived = accepted & reaches
    end = np.where(reaches, goal, front.time + step)
    front.peak = np.where(accepted, np.maximum(front.peak, size), front.peak)
    visit(Piece(flow, front, trial.powers, end, np.where(reaches, agenda.rank.take(place), -1), accepted))

    factor = np.where(finite, np.clip(0.85 * np.maximum(error, 1e-10) ** -0.2, 0.1, 8.0), 0.1)
    proposed = np.clip(step * factor, shortest, LONGEST_TIMED_STEP * front.length + shortest if flow.timed else None)
    front.step = np.where(arrived & (factor > 1), np.maximum(front.step, proposed), proposed)
    front.x, front.time = np.where(accepted, trial.end, front.x), np.where(accepted, end, front.time)
    nudge, response = np.abs(trial.probe * weight).max(axis=1)
    front.counts[0] += 1
    front.counts[1] += forced
    front.counts[2] += accepted & (response > NEAR_EDGE * nudge) & (nudge > 1e-13)
    failed = (forced & ~finite) | (front.counts[0] > MOST_STEPS) | (front.counts[1] > MOST_FORCED_STEPS)
    return np.flatnonzero(arrived), failed


def _happen(flow: Flow, schedule: Schedule, agenda: Agenda, front: Front, arrived: Ints) -> None:
    at = front.event[arrived], front.lane[arrived]
    parameters, covariates = len(flow.system.theta), schedule.records.covariates
    if len(flow.route_state):
        front.x[flow.route_state[agenda.route[at]], arrived] += agenda.bolus[at]
        front.given[parameters + len(covariates) + agenda.route[at], arrived] += agenda.rate[at]
    record = agenda.record[at]
    changed = record >= 0
    front.given[parameters : parameters + len(covariates), arrived[changed]] = covariates[:, record[changed]]
    front.event[arrived] += 1
    front.counts[0, arrived] = 0
