"""A curve's peak, trough and area over a window, gathered from the solver's own steps."""

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.data.study import Records
from magistan.manifold.system import System
from magistan.results.curves.agenda import Schedule
from magistan.results.curves.flow import flow_of
from magistan.results.curves.march import Piece
from magistan.results.curves.solve import batches, run
from magistan.results.numerics import numerics

MEASURES = ("cmax", "tmax", "cmin", "auc")
# A later peak must be higher by this share to count. At steady state the solver's error would otherwise choose.
SAME_PEAK = 1e-4

_NODES = np.linspace(0, 1, 5)[:, None]
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SLOPES = (np.arange(5) * _NODES ** np.maximum(np.arange(5) - 1, 0)) @ np.linalg.inv(_NODES ** np.arange(5))
_FINE = np.linspace(0, 1, 17)[:, None]


def _nothing(*shape: int) -> Floats:
    """A *tally* of no time: the peak, its time, the lowest value since, the area, the lowest value of all."""
    return np.multiply.outer([-np.inf, np.nan, np.inf, 0.0, np.inf], np.ones(shape))


def _joined(earlier: Floats, later: Floats) -> Floats:
    peak, time, trough, area, lowest = earlier
    margin = SAME_PEAK * np.abs(peak)
    higher = later[0] > np.where(trough < peak - margin, peak + margin, peak)
    kept = np.where(higher, later[:3], [peak, time, np.minimum(trough, later[4])])
    return np.array([*kept, area + later[3], np.minimum(lowest, later[4])])


def _turn(piece: Piece, chosen: Ints, start: Floats, length: Floats) -> Floats:
    """The peak, its time, the lowest value since and the lowest of all, on steps where the curve turns."""
    time, lanes = start + _FINE * length, np.arange(len(chosen))
    value = piece.outputs(chosen, time)[0]
    for sign in (1, -1):  # move the best point to the vertex of the parabola through it and its neighbours
        best = (sign * value).argmax(axis=0)
        middle = np.clip(best, 1, len(_FINE) - 2)
        left, centre, right = (value[middle + shift, lanes] for shift in (-1, 0, 1))
        offset = np.clip(np.nan_to_num(0.5 * (left - right) / (left - 2 * centre + right)), -1, 1)
        vertex = start + (middle + offset) * _FINE[1] * length
        there = piece.outputs(chosen, vertex)[0]
        better = np.flatnonzero(sign * there > sign * value[best, lanes])
        time[best[better], better], value[best[better], better] = vertex[better], there[better]
    best = value.argmax(axis=0)
    since = np.where(time >= time[best, lanes], value, np.inf).min(axis=0)
    return np.array([value[best, lanes], time[best, lanes], since, value.min(axis=0)])


class _Watcher:
    def __init__(self, opens: Floats) -> None:
        self.opens, self.tally = opens, _nothing(len(opens))

    def __call__(self, piece: Piece) -> None:
        start = np.maximum(piece.front.time, self.opens[piece.front.lane])
        chosen = np.flatnonzero(piece.accepted & (piece.end > start))
        if not len(chosen):
            return
        lane, start, end = piece.front.lane[chosen], start[chosen], piece.end[chosen]
        value = piece.outputs(chosen, start + _NODES * (end - start))[0]
        first, last = value[0], value[-1]
        when = np.where(last > first, end, start)
        step = np.array([np.maximum(first, last), when, last, _BOOLE @ value * (end - start), np.minimum(first, last)])
        slopes = _SLOPES @ value
        turns = np.flatnonzero((slopes.min(axis=0) < 0) & (slopes.max(axis=0) > 0))
        if len(turns):
            step[np.array([[0], [1], [2], [4]]), turns] = _turn(
                piece, chosen[turns], start[turns], (end - start)[turns]
            )
        self.tally[:, lane] = _joined(self.tally.take(lane, axis=1), step)


@numerics()
def measures_at(system: System, records: Records, phi: Floats, output: sympy.Expr, window: Floats) -> Floats:
    """`MEASURES` (4, draws, subjects) at φ (parameters, draws, subjects), over `window` (2, subjects).

    Time must not start again within a subject. A dose at the window's start counts, and one at its end does not.
    """
    flow, schedule = flow_of(system, (output,), resolved=True), Schedule(system, records)
    inside = np.flatnonzero(records.time < window[1, records.subject])
    last = inside[np.diff(schedule.occasion[inside], append=-1) != 0]
    subject = records.subject[last]
    goes_on = np.diff(subject, append=-1) == 0
    end = np.where(goes_on, np.append(records.time, 0)[last + 1], window[1, subject])
    needed = end > np.maximum(window[0, subject], records.time[schedule.firsts[schedule.occasion[last]]])
    last, subject, end = last[needed], subject[needed], end[needed]
    total = _nothing(*phi.shape[1:])
    for which, draw, lanes in batches(schedule, phi, last, end):
        watcher = _Watcher(window[0, subject[which]])
        failed = np.isnan(run(flow, schedule, lanes, watcher)).any(axis=0)
        watcher.tally[3, failed] = np.nan
        for part in np.split(np.arange(len(which)), np.flatnonzero(np.diff(which)) + 1):
            place = slice(None), draw[part], subject[which[part]]
            total[place] = _joined(total[place], watcher.tally[:, part])
    return np.where(np.isfinite(total).all(axis=0), total[:4], np.nan)
