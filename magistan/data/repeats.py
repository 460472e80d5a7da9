"""The times of the further doses that ADDL and II stand for."""

import numpy as np

from magistan.arrays import Floats, Ints, ranges
from magistan.data.study import Records

# Times this close, relative to their size, differ only by rounding: 3 × 0.1 is not 0.3 in binary.
_ROUNDING = 1e-12


def added_doses(records: Records, added: Ints, interval: Floats) -> tuple[Ints, Floats]:
    """The record that each further dose repeats, and its time.

    The doses stop at the next reset or dose at steady state. Where time starts again at the reset, they stop
    at the occasion's last record.
    """
    count = len(records.time)
    origin = np.repeat(np.arange(count), added)
    first = records.time[origin]
    time = first + ranges(np.ones(count, np.intp), added) * interval[origin]
    time = _snapped(records, origin, time, _ROUNDING * np.maximum(np.abs(first), np.abs(time)))

    stops = np.flatnonzero(records.reset | (records.steady > 0))
    following = np.searchsorted(stops, origin, side="right")
    stop = stops[np.minimum(following, len(stops) - 1)]
    stopped = (following < len(stops)) & (records.subject[stop] == records.subject[origin])
    keep = ~stopped | (time < np.maximum(records.time[stop], records.time[stop - 1]))
    # Time may run on past a reset that rounding puts just after the dose.
    keep &= ~(stopped & records.reset[stop] & np.isclose(time, records.time[stop], rtol=_ROUNDING, atol=0)) | (
        records.time[stop] < records.time[stop - 1]
    )
    return origin[keep], time[keep]


def _snapped(records: Records, origin: Ints, time: Floats, tolerance: Floats) -> Floats:
    """Move each time onto a record of its occasion, or another added dose, that is only rounding away."""
    count, occasion = len(records.time), np.cumsum(records.reset)
    occasion = np.concatenate([occasion, occasion[origin]])
    time = np.concatenate([records.time, time])
    order = np.lexsort((time, occasion))
    tolerance = np.concatenate([np.zeros(count), tolerance])[order]
    time, occasion, written = time[order], occasion[order], order < count
    apart = (np.diff(occasion) != 0) | (np.diff(time) > np.maximum(tolerance[1:], tolerance[:-1]))
    edges = np.flatnonzero(np.concatenate([[True], apart]))
    latest_written = np.maximum.reduceat(np.where(written, time, -np.inf), edges)
    common = np.where(np.isfinite(latest_written), latest_written, time[edges])
    snapped = np.empty(len(time))
    snapped[order] = np.repeat(common, np.diff(np.append(edges, len(time))))
    return snapped[count:]
