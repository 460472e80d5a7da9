"""Curves, predictions and exposure at draws of φ, on the same timeline of events as a fit's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from magistan.arrays import Flags, Floats, Ints
from magistan.core.events import MEASURING, RANKS, STEADY
from magistan.core.likelihood import Readings
from magistan.core.schedule import Schedule, with_layers
from magistan.core.system import System
from magistan.core.timeline import Timeline, build_timeline
from magistan.data.study import Records, Study
from magistan.kernel.library import Bundle, Jobs
from magistan.ode.flow import curved_outputs, flow_of, is_affine
from magistan.tolerances import SAME_TIME, SOLVER_TOLERANCE

MEASURES = ("cmax", "tmax", "cmin", "auc", "minimum", "time_above_zero")
MOST_REPEATS = 2100  # a curve that has not settled after so many doses has no steady state
MOST_RECORDS = 200_000  # over the draws of one timeline, which bounds memory
EXACT_TIMES = 30  # in a segment; each costs a matrix exponential, so more are cheaper to interpolate between steps
STEPS_EACH = 20  # in a segment, roughly, to judge the size of a job by


def _run(
    routine: str,
    timeline: Timeline,
    runs: Ints,
    phi: Floats,
    tolerance: float,
    *bundles: Bundle,
    exact: Flags | bool = False,
) -> None:
    """Solves each run of segments from those in `runs` on, at each draw of φ (parameters, draws, subjects).

    The jobs go by run and then draw. A timeline with a copy for each draw has those copies' runs.
    The segments that are `exact` are each taken in one step.
    """
    system, start, count = timeline.system, timeline.start, len(timeline.reset)
    each = phi.shape[1] // timeline.schedule.phi.shape[1]
    first, stop = np.repeat(runs, each), np.repeat(np.append(runs[1:], count), each)
    draw = start.copy[first] + np.tile(np.arange(each), len(runs))
    # At a steady state the solver goes back to the mark one period before, if there is one.
    repeat, steady, marks = np.full(count, -1), np.flatnonzero(start.kind == STEADY), np.flatnonzero(start.cycle < 0)
    repeat[steady] = steady
    repeat[steady[np.searchsorted(steady, marks)]] = marks
    arguments = Bundle(
        segments=timeline.arrays, span=timeline.span, resets=timeline.reset.astype(int), repeat=repeat,
        first=first, stop=stop, draw=draw, draws=phi.shape[1], column=draw * phi.shape[2] + timeline.subject[first],
        theta=system.natural(phi), columns=phi.shape[1] * phi.shape[2], tolerance=tolerance, most_cycles=MOST_REPEATS,
        exact=np.full(count, exact, int), any_exact=bool(np.any(exact)),
    )  # fmt: skip
    Jobs(STEPS_EACH * (stop - first + MOST_REPEATS * bool(len(steady))), sort=False).run(routine, arguments, *bundles)


def curves_along(timeline: Timeline, phi: Floats, segment: Ints, position: Floats, tolerance: float) -> Floats:
    """x (states, points, draws) at φ (parameters, draws, subjects), at these positions in the timeline's segments."""
    timeline = timeline if timeline.width is None else replace(timeline, width=None)
    system, edges = timeline.system, np.searchsorted(segment, np.arange(len(timeline.reset) + 1))
    x = np.full((len(system.states), len(segment), phi.shape[1]), np.nan)
    wanted = Bundle(
        wanted_first=edges[:-1], wanted_stop=edges[1:], time=position, start=np.zeros(len(timeline.reset)),
        wanted_inputs=np.zeros((0, len(segment))), values=x,
    )  # fmt: skip
    flow = flow_of(system, timeline.slope, system.states)
    _run("solve_curves", timeline, np.flatnonzero(timeline.reset), phi, tolerance, flow, wanted)
    return x


def _over_draws(
    system: System,
    records: Records,
    phi: Floats,
    marks: tuple[Ints, Floats],
    solve: Callable[[Timeline, Floats], Floats],
) -> Floats:
    """`solve` (..., draws) on timelines up to these marks, for all draws of φ (parameters, draws, subjects)."""

    def timelines(cycles: int) -> Iterator[tuple[Timeline, Floats]]:
        moves, draws = system.has_moving_events, phi.shape[1]
        events = len(records.time) + cycles * int(np.count_nonzero(records.steady))
        size = max(1, MOST_RECORDS // events) if moves else draws
        for first in range(0, draws, size):
            own = phi[:, first : first + size]
            schedule = Schedule(system, records, own if moves else own[:, :1], np.full(phi.shape[2], cycles), True)
            yield build_timeline(schedule, *marks), own

    def with_run_in(cycles: int) -> Floats:
        parts = [solve(*each) for each in timelines(cycles)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    cycles, values = 1, with_run_in(1)
    if not records.steady.any() or Schedule(system, records, phi, np.ones(phi.shape[2], int), True).repeats:
        return values
    # No stretch of time repeats itself, so only a longer run-in comes closer.
    settled, done = np.full_like(values, np.nan), np.zeros(values.shape, bool)
    while not done.all() and (cycles := 4 * cycles) <= MOST_REPEATS:
        values, before = with_run_in(cycles), values
        now = ~done & ~(np.abs(values - before) > 100 * SOLVER_TOLERANCE * np.abs(values))
        settled[now], done = values[now], done | now
    return settled


def _lasts(records: Records, record: Ints) -> Ints:
    """The places in `record`, which is sorted, that are the last on their occasions."""
    return np.flatnonzero(np.diff(records.runs[record], append=-1))


@np.errstate(all="ignore")
def curves_at(
    system: System, records: Records, phi: Floats, outputs: Sequence[sympy.Expr], record: Ints, time: Floats
) -> Floats:
    """The `outputs` (outputs, draws, times) at φ (parameters, draws, subjects). NaN where the solver fails.

    Each time lies after its `record` has happened and before the subject's next one does, which settles the
    side of a dose. They are sorted by record and then by time.
    """
    system = with_layers(system, records)
    flow, last = flow_of(system, system.equations, tuple(outputs)), _lasts(records, record)
    inputs = np.vstack([time, records.covariates[:, record]])

    def solve(timeline: Timeline, phi: Floats) -> Floats:
        start, occasion = timeline.start, timeline.schedule.occasion
        # Complex numbers sort by their real parts, and then by the others.
        keys, own, rounding = occasion[record] + 1j * time, start.occasion, SAME_TIME * np.abs(start.time)
        low = np.searchsorted(keys, own + 1j * (start.time - rounding))
        high = np.searchsorted(keys, own + 1j * (start.time + rounding), "right")
        first = np.clip(np.searchsorted(RANKS * record + MEASURING, start.rank), low, high)
        ends = np.append(timeline.reset[1:], True)
        stop = np.where(ends, np.searchsorted(occasion[record], own, "right"), np.roll(first, -1))
        values = np.full((len(outputs), len(time), phi.shape[1]), np.nan)
        wanted = Bundle(
            wanted_first=first, wanted_stop=stop, time=time, start=start.time, wanted_inputs=inputs, values=values
        )
        exact = is_affine(system) and (stop - first).sum() < EXACT_TIMES * len(first)
        _run("solve_curves", timeline, np.flatnonzero(timeline.reset), phi, SOLVER_TOLERANCE, flow, wanted, exact=exact)
        return values

    if not len(time):
        return np.empty((len(outputs), phi.shape[1], 0))
    return _over_draws(system, records, phi, (record[last], time[last]), solve).transpose(0, 2, 1)


def readings_at(system: System, study: Study, phi: Floats) -> Readings:
    """Each observation's (draws, observations) at φ (parameters, draws, subjects). NaN on failure."""
    record, place = np.unique(study.observations.record, return_inverse=True)
    values = curves_at(system, study.records, phi, system.readings, record, study.records.time[record])
    return Readings.of(values[..., place], system.spec, study.observations.endpoint)


def predictions_at(system: System, study: Study, phi: Floats) -> Floats:
    return readings_at(system, study, phi).prediction


@np.errstate(all="ignore")
def measures_at(system: System, records: Records, phi: Floats, output: sympy.Expr, window: Floats) -> Floats:
    """`MEASURES` (6, draws, subjects) at φ (parameters, draws, subjects), over `window` (2, subjects).

    Time must not start again within a subject. A dose at the window's start counts, and one at its end does not.
    """
    system = with_layers(system, records)
    flow = flow_of(system, system.equations, (output,), resolved=True)
    inside = np.flatnonzero(records.time < window[1, records.subject])
    last = inside[_lasts(records, inside)]
    subject = records.subject[last]
    goes_on = np.diff(subject, append=-1) == 0
    end = np.where(goes_on, np.append(records.time, 0)[last + 1], window[1, subject])
    needed = end > window[0, subject]

    def solve(timeline: Timeline, phi: Floats) -> Floats:
        schedule, start = timeline.schedule, timeline.start
        opens = np.maximum(window[0, timeline.subject], records.time[schedule.firsts[start.occasion]])
        runs = np.flatnonzero(np.diff(start.copy * phi.shape[2] + timeline.subject, prepend=-1))
        copies, subjects = schedule.phi.shape[1], np.unique(timeline.subject)
        found = np.empty((len(MEASURES), copies, len(subjects), phi.shape[1] // copies))
        wanted = Bundle(opens=opens, start=start.time, measures=found)
        is_exact = is_affine(system) and not curved_outputs(system, (output,))
        before = is_exact & (timeline.end.time <= opens)
        _run("measure_exposure", timeline, runs, phi, SOLVER_TOLERANCE, flow, wanted, exact=before)
        measures = np.full((len(MEASURES), *phi.shape[:0:-1]), np.nan)
        measures[:, subjects] = found.swapaxes(1, 2).reshape(len(MEASURES), len(subjects), -1)
        return measures

    return _over_draws(system, records, phi, (last[needed], end[needed]), solve).transpose(0, 2, 1)
