"""Curves and predictions at draws of φ.

Work arrays have a fixed size, so only the result grows with the task.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.data.study import Records, Study
from magistan.manifold.system import System
from magistan.results.curves.agenda import Lanes, Schedule
from magistan.results.curves.flow import Flow, flow_of
from magistan.results.curves.march import Piece, march
from magistan.results.curves.steady import steady_states
from magistan.results.numerics import numerics

MOST_LANES = 16384  # in one batch: enough to hide Python's overhead, and few enough for the processor's cache
MOST_EVENTS = 1_000_000  # over one batch's lanes


def batches(schedule: Schedule, phi: Floats, last: Ints, end: Floats) -> Iterator[tuple[Ints, Ints, Lanes]]:
    """Every draw of φ on the occasions that end with the records `last`, at the times `end`.

    Yields each lane's index into `last`, its draw, and the lanes.
    """
    first, draws = schedule.firsts[schedule.occasion[last]], phi.shape[1]
    sizes = schedule.sizes(first, last + 1)
    done, total = 0, len(last) * draws
    while done < total:
        most = sizes[done // draws : (done + MOST_LANES) // draws + 1].max()
        stop = min(total, done + int(np.clip(MOST_EVENTS // most, 16, MOST_LANES)))
        which, draw = np.divmod(np.arange(done, stop), draws)
        theta = schedule.system.natural(phi[:, draw, schedule.records.subject[first[which]]])
        yield which, draw, Lanes(theta, first[which], last[which] + 1, end[which])
        done = stop


def run(flow: Flow, schedule: Schedule, lanes: Lanes, visit: Callable[[Piece], None]) -> Floats:
    """Show `visit` every step of these lanes.

    Returns the states at their ends, which are NaN after a failure.
    """
    x = np.zeros((len(flow.depth), len(lanes.first)))
    x[: len(flow.system.states)] = schedule.initial(lanes)
    steady = schedule.records.steady[lanes.first] > 0
    if steady.any():
        x[:, steady] = steady_states(flow, schedule, lanes.take(steady), x[:, steady])
    return march(flow, schedule, lanes, schedule.agenda(lanes), (schedule.records.time[lanes.first], x), visit)


class _Reader:
    """Reads each lane's outputs off its steps, at its own run of the wanted times."""

    def __init__(self, values: Floats, record: Ints, time: Floats, draw: Ints, span: Ints) -> None:
        self.values, self.draw = values, draw
        self.rank, self.time = np.append(record + 0.5, 0), np.append(time, np.inf)
        self.next, self.stop = span

    def __call__(self, piece: Piece) -> None:
        chosen = np.flatnonzero(piece.accepted)
        while True:
            lane, end = piece.front.lane[chosen], piece.end[chosen]
            wanted = self.next[lane]
            time = self.time[wanted]
            due = (time < end) | ((time == end) & (self.rank[wanted] < piece.rank[chosen]))
            due = np.flatnonzero(due & (wanted < self.stop[lane]))
            if not len(due):
                return
            chosen, lane = chosen[due], lane[due]
            self.values[:, wanted[due], self.draw[lane]] = piece.outputs(chosen, time[due])
            self.next[lane] += 1


@numerics()
def curves_at(
    system: System, records: Records, phi: Floats, outputs: Sequence[sympy.Expr], record: Ints, time: Floats
) -> Floats:
    """The `outputs` (outputs, draws, times) at φ (parameters, draws, subjects). NaN where the solver fails.

    Each time lies after its `record` has happened and before the subject's next one does, which settles the
    side of a dose. They are sorted by record and then by time.
    """
    flow, schedule = flow_of(system, tuple(outputs)), Schedule(system, records)
    values = np.full((len(outputs), len(time), phi.shape[1]), np.nan)
    edges = np.flatnonzero(np.diff(schedule.occasion[record], prepend=-1, append=-1))
    last = edges[1:] - 1
    for which, draw, lanes in batches(schedule, phi, record[last], time[last]):
        run(flow, schedule, lanes, _Reader(values, record, time, draw, edges[[which, which + 1]]))
    return values.transpose(0, 2, 1)


def predictions_at(system: System, study: Study, phi: Floats) -> Floats:
    """Each observation's prediction (draws, observations) at φ (parameters, draws, subjects).

    NaN on failure.
    """
    observed, outputs = study.observations, [endpoint.of for endpoint in system.spec.endpoints]
    record, place = np.unique(observed.record, return_inverse=True)
    values = curves_at(system, study.records, phi, outputs, record, study.records.time[record])
    return values[observed.endpoint, :, place].T
