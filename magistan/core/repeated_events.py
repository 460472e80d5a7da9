"""A timeline on which moving events can pass the fixed ones, as a sampler needs, whose grid cannot be rebuilt.

An event is repeated in each gap between fixed events that it may reach, with its time bounded by that gap. In every
gap but one the segments on one side of it have no length, and its dose is not due. At each fixed event that it may
pass, its effect on the infusion rate and on the last dose is taken back, for the next repeat to have again.
"""

from dataclasses import replace

import numpy as np

from magistan.arrays import Floats, ranges
from magistan.core.events import JUMP, RATE, RECALL, RESET
from magistan.core.schedule import UNBOUNDED, Events, Schedule, joined


def with_repeats(schedule: Schedule, events: Events, reach: Floats) -> Events:
    """For the times that the events have at `reach` (parameters, draws, subjects). Fixed events stay first."""
    moves = np.asarray(events.weights.any(axis=0))
    fixed, moving = events.take(np.flatnonzero(~moves)), events.take(np.flatnonzero(moves))
    moving = moving.take(np.lexsort((moving.rank, moving.time)))
    timings = replace(schedule, phi=reach).timings(moving.record)[schedule.moving]
    times = np.vstack([moving.time, moving.base + np.einsum("te,tde->de", moving.weights, timings)])
    # Complex numbers sort by their real parts, and then by the others.
    posts = np.unique((fixed.occasion + 1j * fixed.time)[fixed.kind != RESET])
    first, stop = (np.searchsorted(posts, moving.occasion + 1j * end.reduce(times)) for end in (np.fmin, np.fmax))
    counts = stop - first + 1
    source, gap = np.repeat(np.arange(len(counts)), counts), ranges(first, counts)
    edges = np.append(posts.imag, 0.0)
    low = np.where(gap > first[source], edges[gap - 1], -UNBOUNDED)
    high = np.where(gap < stop[source], edges[gap], UNBOUNDED)

    # Those that are held at a bound keep their own order, inside their gap.
    repeats, beyond = moving.take(source), np.abs(fixed.rank[np.isfinite(fixed.rank)]).max() + len(counts) + 1
    rank = np.select([repeats.time >= high, repeats.time <= low], [source - beyond, source + beyond + 1], repeats.rank)
    repeats = replace(repeats, time=np.clip(repeats.time, low, high), rank=rank, bounds=np.array([low, high]))
    passed = np.flatnonzero((high < UNBOUNDED) & np.isin(repeats.kind, (JUMP, RATE)))
    back = moving.take(source[passed])
    back = replace(
        back, kind=np.where(back.kind == RATE, RATE, RECALL), time=high[passed], base=high[passed],
        rank=np.full(len(passed), beyond), weights=0 * back.weights, amount=-back.amount,
    )  # fmt: skip
    return joined([replace(fixed, rank=np.minimum(fixed.rank, beyond - 1)), repeats, back])
